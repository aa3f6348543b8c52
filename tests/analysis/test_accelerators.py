"""What can be tested without an accelerator: lowering for one, float32, and that values cause no compilation."""

import equinox as eqx
import jax
import jax.export
import jax.numpy as jnp
import pytest

import pensionjax as pj
from pensionjax.core.devices import double_precision

CIR = {"market.rate.kind": "cir", "constraints.long_only": True}
CASES = {
    "closed form": ("cairns_vasicek", {}, pj.ClosedForm()),
    "grid": ("ma", {}, pj.Grid()),
    "grid with a rate": ("cairns_vasicek", CIR, None),
    "gradient ascent": ("cairns_simple", {}, pj.GradientAscent()),
    "life cycle": ("blake_wright_zhang", {}, None),
    "fund": ("menoncin_scaillet", {}, None),
}


@pytest.mark.parametrize("case", CASES)
def test_solver_simulator_and_gradient_lower_for_cuda_and_tpu(case):
    name, changes, method = CASES[case]
    leaves, structure = jax.tree.flatten(pj.load_model(name, changes))

    def results(leaves):
        model = structure.unflatten(leaves)
        solution = pj.solve(model, method)
        return solution.certainty_equivalent + pj.simulate(model, solution.rule, paths=64).outcomes.mean()

    exported = jax.export.export(jax.jit(jax.value_and_grad(results)), platforms=["cuda", "tpu"])(leaves)
    assert "callback" not in exported.mlir_module()


@pytest.mark.parametrize("case", ["closed form", "grid", pytest.param("grid with a rate", marks=pytest.mark.slow)])
def test_float32_stays_within_a_thousandth(case):
    name, changes, method = CASES[case]

    def values():
        study = pj.load_config(name, changes)
        solution = pj.solve(study.model, method)
        if case != "grid":
            return jnp.stack([solution.certainty_equivalent])
        sampled = pj.evaluate(study.model, solution.rule, pj.MonteCarlo(paths=512))
        cost = pj.cost(study.model, study.strategies["B-10"], optimum=solution)
        return jnp.stack([solution.certainty_equivalent, sampled.certainty_equivalent, 100 + cost.percent])

    with double_precision(False):
        single = values()
    assert single.dtype == jnp.float32
    assert single.tolist() == pytest.approx(values().tolist(), rel=1e-3)


@pytest.mark.parametrize("name", ["ma", "blake_wright_zhang", "menoncin_scaillet"])
def test_a_new_value_compiles_nothing(name, compilations):
    model = pj.load_model(name)

    def work(model):
        solution = pj.solve(model)
        return pj.simulate(model, solution.rule, paths=64).certainty_equivalent.item()

    changed = [pj.replace(model, {"preferences.risk_aversion": value}) for value in (3, 3.5)]
    changed.append(eqx.tree_at(lambda model: model.preferences.risk_aversion, model, 4))
    values = [work(model)]
    compilations.clear()
    values += map(work, changed)
    assert not compilations
    jax.jit(lambda x: x + 1)(1)
    assert compilations
    assert len(set(values)) == 4
