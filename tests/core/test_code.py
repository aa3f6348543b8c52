"""Nothing that is kept outlives a change in what the user's code reads."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import pensionjax as pj
from pensionjax import projection as pr
from pensionjax.core.code import code_digest

READ = {}  # what the functions below read
PATHS = pj.MonteCarlo(paths=4)


@jax.jit
def under_jit(x):
    return x * READ["number"]


def scanned(x, _):
    return x * READ["number"], None


@jax.custom_jvp
def with_jvp(x):
    return x


with_jvp.defjvps(lambda tangent, *_: tangent * READ["number"])


@jax.custom_vjp
def with_vjp(x):
    return x


with_vjp.defvjp(lambda x: (x, None), lambda _, slope: (slope * READ["number"],))


def by_callback(x):
    number = np.float64(READ["number"])
    return x * jax.pure_callback(lambda: number, jax.ShapeDtypeStruct((), float))


SOURCES = {  # each multiplies by the number
    "global": lambda x: x * READ["number"],
    "series": lambda x: x * jnp.asarray(READ["series"].to_numpy())[1],
    "file": lambda x: x * float(READ["file"].read_text()),
    "environment": lambda x: x * float(os.environ["TEST_NUMBER"]),
    "jit": under_jit,
    "scan": lambda x: jax.lax.scan(scanned, x, length=1)[0],
    "callback": by_callback,
}


@pytest.fixture
def changed(tmp_path, monkeypatch):
    """Sets the number, wherever it is read from, to the next of a seeded series."""
    random = np.random.default_rng(0)

    def change():
        number = round(random.uniform(1, 2), 6)
        READ.update(number=number, series=pd.Series([0, number]), file=tmp_path / "number.txt")
        READ["file"].write_text(str(number))
        monkeypatch.setenv("TEST_NUMBER", str(number))
        return number

    return change


def problem(in_step=lambda x: x, in_reward=lambda x: x, in_start=lambda x: x):
    class Once(pj.Problem):
        fund: jax.Array = pj.parameter("The value, times the number.", default=1.0)
        dates, states = range(1), {"wealth": pj.Interval()}

        def start(self):
            return {"wealth": in_start(self.fund)}

        def choices(self, date, state):
            return {"kept": pj.Interval(1, 1)}

        def step(self, date, state, choice, shock):
            return {"wealth": in_step(state.wealth)}

        def objective(self):
            return pj.Rewards(terminal=lambda state: in_reward(state.wealth))

    return Once()


def keep(state):
    return {"kept": 1.0}


@pytest.mark.slow  # since a change drops every program, those of other tests too
@pytest.mark.parametrize("source", SOURCES)
def test_a_verb_follows_a_change_and_a_checkpoint_refuses_it(source, changed, tmp_path):
    place = ("in_step", "in_reward", "in_start")[list(SOURCES).index(source) % 3]
    model = problem(**{place: SOURCES[source]})
    for _ in range(2):
        number = changed()
        assert pj.evaluate(model, keep).value == pytest.approx(number)
    study = pj.Study(model, pj.GradientAscent(rule="by_date", iterations=1, paths=4, gap=False))
    checkpoint = pj.io.Checkpoint(tmp_path / "work")
    assert pj.sweep(study, {"fund": [2]}, checkpoint=checkpoint)["value"][0] == pytest.approx(2 * number)
    number = changed()
    with pytest.raises(pj.InputError, match="different job"):
        pj.sweep(study, {"fund": [2]}, checkpoint=checkpoint)
    assert pj.sweep(study, {"fund": [2]})["value"][0] == pytest.approx(2 * number)


@pytest.mark.parametrize("function", [*SOURCES.values(), with_jvp, with_vjp], ids=[*SOURCES, "jvp", "vjp"])
def test_the_digest_changes_just_when_the_number_does(function, changed):
    model = problem(in_step=function)
    changed()
    first, again = code_digest(model), code_digest(model)
    changed()
    assert (first == again, code_digest(model) == again) == (function is not by_callback, False)


@pytest.mark.slow
@pytest.mark.parametrize("function", [with_jvp, with_vjp])
def test_a_derivative_follows_a_change_in_its_rule(function, changed):
    model = problem(in_step=function)
    for _ in range(2):
        number = changed()
        assert jax.grad(lambda model: pj.evaluate(model, keep).value)(model).fund == pytest.approx(number)


@pytest.mark.slow
def test_scenarios_parts_strategies_rules_and_optimisers_are_followed_too(changed):
    scenarios = pr.ScenarioFunction(
        names=("stock",),
        money="real",
        frequency="yearly",
        function=lambda key, steps: jnp.full((steps, 1), READ["number"]),
    )
    plan = pr.Plan(entry_age=64, retirement_age=65, initial_wealth=1)
    account = pr.Model(scenarios=scenarios, plan=plan, objective=pr.Custom())

    class Heavier(pj.GompertzMakeham):
        def _survival(self, age, later_age):
            return super()._survival(age, later_age) ** READ["number"]

    class Share(pj.Part):
        def __call__(self, state):
            return jnp.array([READ["number"] / 4])

    class Steady(pj.Strategy):
        def rule(self, model):
            return pj.accumulation.ConstantMix(weights=[READ["number"] / 4])

    life, saver = pj.load_model("liquid_saver"), pj.load_model("cairns_simple")
    own = pj.replace(life, {"mortality": Heavier(mode=88, scale=10)})
    optimiser = optax.sgd(lambda count: READ["number"])
    start, once = (
        pj.accumulation.ConstantMix(weights=[0.2]),
        pj.GradientAscent(iterations=1, paths=4, steps=2, gap=False),
    )
    steps = []
    for _ in range(2):
        number = changed()
        assert pj.evaluate(account, pr.ConstantMix(weights=[1]), PATHS).value == pytest.approx(number)
        plain = pj.replace(life, {"mortality": pj.GompertzMakeham(mode=88 - 10 * np.log(number), scale=10)})
        assert pj.solve(own).value == pytest.approx(float(pj.solve(plain).value), rel=1e-9)
        for rule in (Share(), Steady()):
            assert pj.simulate(saver, rule, paths=4, steps=2).means["weight.stock"][0] == pytest.approx(number / 4)
        steps.append((pj.optimise(saver, start, once, optimiser=optimiser).trained.weights[0] - 0.2) / number)
    assert steps[0] == pytest.approx(float(steps[1]))


def test_unchanged_code_compiles_nothing(changed, compilations):
    model = problem(in_step=under_jit)
    changed()
    pj.evaluate(model, keep)
    compilations.clear()
    pj.evaluate(model, keep)
    assert not compilations
