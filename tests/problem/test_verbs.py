"""Every verb works on a user's problem with no further code."""

import json
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import Array

import pensionjax as pj
from pensionjax.core.devices import double_precision
from pensionjax.core.trees import normalised

GRID, DISCOUNTS = pj.Grid(scan=8), 0.9 ** np.arange(3)


class LogCake(pj.Problem):
    """Eat a cake in three periods. The best shares are in proportion to the discount factors."""

    kind = "log_cake"
    size: Array = pj.parameter("The cake.", above=0)
    discount: Array = pj.parameter("The discount factor.", above=0)
    dates = range(3)
    states = {"cake": pj.Interval(0, 60)}
    resource = "size"

    def start(self):
        return {"cake": self.size}

    def choices(self, date, state):
        return {"consumption": pj.Interval(0, state.cake)}

    def step(self, date, state, choice, shock):
        return {"cake": state.cake - choice.consumption}

    def objective(self):
        return pj.Rewards(lambda date, state, choice: jnp.log(choice.consumption), self.discount)

    def summary(self, path):
        return {"first_slice": path.choice.consumption[0]}


class Shares(eqx.Module):
    logits: Array

    def __call__(self, state):
        return {"consumption": pj.Fraction(jax.nn.sigmoid(self.logits[state.date]))}


class Evenly(pj.Strategy):
    periods: Array = pj.parameter("Over which the cake is spread.")

    def rule(self, model):
        return lambda state: {"consumption": state.cake / (self.periods - state.date)}


CAKE = LogCake(size=30, discount=0.9)
BEST = DISCOUNTS @ np.log(30 * DISCOUNTS / DISCOUNTS.sum())


def test_a_cost_is_the_rise_in_the_resource():
    cost = pj.cost(CAKE, Evenly(periods=3), optimum=pj.solve(CAKE, GRID))
    assert cost.value == pytest.approx(DISCOUNTS.sum() * np.log(10))
    assert cost.percent == pytest.approx(100 * np.expm1(BEST / DISCOUNTS.sum() - np.log(10)), abs=1e-3)


def test_a_module_of_the_users_is_fitted_and_resumes(tmp_path):
    arguments = CAKE, Shares(jnp.array([0, 0, 9.0])), pj.GradientAscent(iterations=200, paths=4)
    fit = pj.optimise(*arguments, checkpoint=pj.io.Checkpoint(tmp_path))
    assert fit.value == pytest.approx(BEST, abs=1e-3)
    steps = []
    again = pj.optimise(*arguments, checkpoint=pj.io.Checkpoint(tmp_path), progress=lambda *step: steps.append(step))
    assert again.value == fit.value
    assert not steps


def test_sensitivities_hold_where_the_grid_has_infinite_rewards():
    slopes = pj.sensitivity(pj.Study(CAKE, GRID)).derivatives
    assert slopes["value"]["size"] == pytest.approx(DISCOUNTS.sum() / 30, rel=1e-4)
    assert slopes["first_slice"]["discount"] == pytest.approx(-30 * 2.8 / DISCOUNTS.sum() ** 2, rel=0.01)


@pytest.mark.slow
def test_sweep_and_calibrate():
    table = pj.sweep(pj.Study(CAKE, GRID), {"size": [30, 15, -1]})
    np.testing.assert_allclose(table["value"], [BEST, BEST - DISCOUNTS.sum() * np.log(2), np.nan], rtol=1e-6)
    found = pj.calibrate(pj.Study(CAKE, GRID), {"discount": (0.3, 1)}, {"consumption": {0: 30 / (1 + 0.6 + 0.36)}})
    assert found.parameters["discount"] == pytest.approx(0.6, abs=1e-3)


def test_a_run_is_saved_and_loaded_with_its_rule(tmp_path):
    run = pj.run(pj.Study(CAKE, GRID, sampling=pj.MonteCarlo(paths=4)))
    pj.io.save(run, tmp_path / "run")
    loaded = pj.io.load_run(tmp_path / "run")
    assert loaded.summary == run.summary
    assert loaded.solution.rule(CAKE.state(1, cake=19)).consumption == pytest.approx(10, rel=1e-3)
    assert loaded.solution.rule.value(CAKE.state(0)) == pytest.approx(BEST, rel=1e-5)


@pytest.mark.slow
@pytest.mark.optimised
def test_single_precision(example):
    model = jax.tree.map(np.asarray, example("persistent_income"))
    with double_precision(False):
        value = pj.solve(normalised(model)).value
    assert value.dtype == np.float32
    assert float(value) == pytest.approx(0.86468, rel=1e-4)  # test_examples.py says where this is from


ON_DEVICES = """
import json, sys, jax
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3)
sys.path.insert(0, sys.argv[1])
import pensionjax as pj, retirement_choice
model = retirement_choice.RetirementChoice(initial_wealth=150, disutility=1)
solve = lambda model: pj.solve(model, pj.Grid(points=101, scan=24)).value
value, slopes = jax.value_and_grad(solve)(model)
refined = pj.solve(model).value
print(json.dumps([len(value.sharding.device_set), float(value), float(slopes.disutility), float(refined)]))
"""


@pytest.mark.slow
def test_several_devices_match_one(example):
    model = example("retirement_choice")
    folder = sys.modules[type(model).__module__].__file__.removesuffix("retirement_choice.py")
    printed = subprocess.run([sys.executable, "-c", ON_DEVICES, folder], check=True, stdout=subprocess.PIPE).stdout
    value, slopes = jax.value_and_grad(lambda model: pj.solve(model, pj.Grid(points=101, scan=24)).value)(model)
    expected = [3, float(value), float(slopes.disutility), float(pj.solve(model).value)]
    assert json.loads(printed) == pytest.approx(expected, rel=1e-7)
