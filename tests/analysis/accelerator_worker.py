"""Prints, as JSON, what the batched verbs give on three CPU devices that pass for small GPUs."""

import json
from unittest import mock

import jax
import numpy as np

import pensionjax as pj
from pensionjax.analysis import batches
from pensionjax.numerics import paths

SMALL = pj.Grid(points=33, steps=24)


class Saver(pj.Problem):
    wage: jax.Array = pj.parameter("Income.", default=1.0)
    dates = range(3)

    @property
    def states(self):
        return {"wealth": pj.Interval(0, 20)}

    @property
    def shocks(self):
        return {"market": pj.Normal()}

    def start(self):
        return {"wealth": 2.0}

    def choices(self, date, state):
        return {"consumption": pj.Interval(0, state.wealth + self.wage)}

    def step(self, date, state, choice, shock):
        return {"wealth": (state.wealth + self.wage - choice.consumption) * jax.numpy.exp(0.1 * shock.market)}

    def objective(self):
        return pj.ExpectedUtility(pj.PowerUtility(risk_aversion=3), discount=0.97)


def members():
    ones = np.ones(4)
    years, rates = [5, 10, 15, 20], 0.1 * ones
    return pj.Members(
        years_to_retirement=years, fund=ones, salary=ones, contribution_rate=rates, risk_aversion=4 * ones, weight=ones
    )


def swept(model):
    table = pj.sweep(pj.Study(model, SMALL), {"preferences.risk_aversion": np.linspace(1, 7, 24)})
    return table["certainty_equivalent"].tolist()


def simulated(model):
    return pj.simulate(model, pj.accumulation.Lifestyle(switch_years=10, end="cash"), paths=6000, steps=20).outcomes


def in_other_models():
    life = pj.load_model("blake_wright_zhang", {"plan.entry_age": 58, "plan.final_age": 70})
    fund, mix = pj.load_model("menoncin_scaillet"), pj.fund.ConstantMix(weights=[0.6, 0.4])
    account = pj.load_model("target_date", {"plan.entry_age": 61, "scored_paths": 512})
    return {
        "retirement": pj.sweep(life, {"plan.retirement_age": [60, 62, 65, 67]})["value"].tolist(),
        "lives": pj.simulate(life, pj.life_cycle.AgeProfile.neutral(life), paths=64).outcomes.tolist(),
        "fund": pj.simulate(fund, mix, paths=64, steps=20).outcomes.tolist(),
        "ascent": [float(pj.solve(account, pj.GradientAscent(iterations=3, paths=64)).value)],
        "default": pj.design(account, members(), iterations=2).to_frame()["objective"].tolist(),
    }


def results():
    model = pj.load_model("cairns_simple")
    return in_other_models() | {
        "sweep": swept(model),
        "simulate": simulated(model).tolist(),
        "design": pj.design(model, members(), iterations=2).default.cost_percent.tolist(),
        "problem": [float(pj.solve(Saver(), pj.Grid(points=32)).value)],
    }


def with_memory(limit, job):
    with (
        mock.patch.object(batches, "available_bytes", lambda: limit),
        mock.patch.object(paths, "available_bytes", lambda: limit),
    ):
        return job()


def main():
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 3)
    model, second = pj.load_model("cairns_simple"), jax.devices()[1]
    with mock.patch.object(jax, "default_backend", lambda: "gpu"):
        with mock.patch.object(batches, "_compile", wraps=batches._compile) as compile_rows:
            found = results()
            compile_rows.reset_mock()
            swept(model)
            needed = batches._compile(*compile_rows.call_args_list[0].args)[1]
            compile_rows.reset_mock()
            found["tight sweep"] = with_memory(needed, lambda: swept(model))
            widths = [len(call.args[0][2]["#"]) for call in compile_rows.call_args_list]
        jax.clear_caches()
        found["tight simulate"] = with_memory(1e6, lambda: simulated(model)).tolist()
        steps, refusal = [], None
        try:
            with_memory(100, lambda: pj.design(model, members(), progress=lambda *step: steps.append(step)))
        except pj.InputError as error:
            refusal = str(error)
    placed = simulated(jax.device_put(model, second))
    with jax.default_device(second):
        chosen = simulated(model)
    found |= {"placed simulate": placed.tolist(), "placed sweep": swept(jax.device_put(model, second))}
    homes = [[device.id for device in outcomes.devices()] for outcomes in (placed, chosen)]
    print(json.dumps({"found": found, "widths": widths, "refusal": refusal, "steps": steps, "homes": homes}))


if __name__ == "__main__":
    main()
