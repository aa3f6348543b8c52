"""Discrete decisions with taste shocks, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import Array
from scipy.special import expit, logsumexp

import pensionjax as pj
from pensionjax.problem.tastes import Tastes

GRID = pj.Grid(points=33, nodes=11, scan=4)


class Offer(pj.Problem):
    """Take a wage that is first 0 and then normal, or turn it down. Taking one is final."""

    cost: Array = pj.parameter("Of taking it.", default=0.2)
    taste: Array = pj.parameter("The scale.", default=0.5)
    dates = range(2)
    states = {"wage": pj.Interval(-3, 3, scale=30), "taken": pj.Options([False, True])}
    shocks = {"wage": pj.Normal(deviation=0.5)}

    def start(self):
        return {"wage": 0.0, "taken": False}

    def choices(self, date, state):
        return {"take": pj.Options([False, True], allowed=[True, ~state.taken], taste=self.taste)}

    def step(self, date, state, choice, shock):
        return {"wage": shock.wage, "taken": state.taken | choice.take}

    def objective(self):
        return pj.Rewards(lambda date, state, choice: choice.take * (state.wage - self.cost))


def exact(cost, taste):
    """The value, and the shares that take the offer at each date."""
    wages, chances = np.polynomial.hermite_e.hermegauss(61)
    gains, chances = (0.5 * wages - cost) / taste, chances / chances.sum()
    waiting = taste * chances @ np.logaddexp(0, gains)
    first = expit((-cost - waiting) / taste)
    return np.array([taste * np.logaddexp(waiting / taste, -cost / taste), first, (1 - first) * chances @ expit(gains)])


def test_the_value_and_the_probabilities_are_the_logits():
    model, (value, first, _) = Offer(), exact(0.2, 0.5)
    best = pj.solve(model, GRID)
    assert best.value == pytest.approx(value, abs=1e-4)
    np.testing.assert_allclose(best.rule.probabilities(model.state(0)).take, [1 - first, first], atol=1e-4)
    assert pj.evaluate(model, best.rule, GRID).value == pytest.approx(value, abs=1e-4)
    assert pj.evaluate(model, lambda state: {"take": True}, pj.MonteCarlo(paths=8)).value == pytest.approx(-0.2)
    with pytest.warns(UserWarning, match="may be out by"):  # with no shocks to smooth the kink
        assert pj.solve(Offer(taste=0), GRID).value == pytest.approx(exact(0.2, 1e-3)[0], abs=0.01)
    with pytest.raises(pj.InputError, match="taste of take must be at least 0"):
        pj.solve(Offer(taste=-1), GRID)


def test_simulated_shares_have_the_right_derivatives():
    def results(values):
        model = Offer(cost=values[0], taste=values[1])
        paths = pj.simulate(model, pj.solve(model, GRID).rule, paths=100_000)
        return (found := jnp.append(paths.value, paths.means["take"])), found

    values = np.array([0.2, 0.5])
    slopes, found = jax.jit(jax.jacrev(results, has_aux=True))(values)
    np.testing.assert_allclose(found, exact(*values), atol=0.004)
    differences = [(exact(*values + step) - exact(*values - step)) / 2e-4 for step in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(slopes.T, differences, atol=0.012)


def test_the_likelihood_of_a_panel_is_the_logits():
    panel = pd.DataFrame({"date": [0, 1, 1, 1], "wage": [0, 0.7, 0.7, 1], "taken": [0, 0, 1, 1], "take": [1, 0, 0, 1]})
    expected = [np.log(exact(0.2, 0.5)[1]), np.log(expit(-1)), 0, -np.inf]
    np.testing.assert_allclose(pj.log_likelihood(Offer(), panel, GRID), expected, atol=1e-3)
    for column, wrong in {"date": 5, "wage": 4, "taken": 2, "take": np.nan}.items():
        with pytest.raises(pj.InputError, match=f"In row 2 of the panel, {column} is {wrong}"):
            pj.log_likelihood(Offer(), panel.assign(**{column: panel[column].where(panel.index != 2, wrong)}), GRID)
    with pytest.raises(pj.InputError, match="no column 'wage'"):
        pj.log_likelihood(Offer(), panel.drop(columns="wage"), GRID)


def test_several_decisions_are_nested_in_their_order_with_the_sure_ones_last():
    values = np.random.default_rng(0).normal(size=(2, 3, 2))
    value, logs = Tastes([2, 3, 2], [0.7, None, 0.2]).choose(jnp.asarray(values.T.ravel()))
    inner = 0.2 * logsumexp(values.max(axis=1) / 0.2, axis=1)
    assert value == pytest.approx(0.7 * logsumexp(inner / 0.7))
    assert np.exp(logs.sum(axis=0)).sum() == pytest.approx(1)
    assert Tastes([2, 3, 2], [0.7, None, 0.2]).followed(jnp.asarray(values.T.ravel()), logs) == pytest.approx(
        float(value)
    )


def test_taste_shocks_add_to_expected_utility_and_are_refused_with_others():
    def consumption(date, state, choice):
        return jnp.exp(choice.take * (state.wage - 0.2))

    class Logs(Offer):
        def objective(self):
            return pj.ExpectedUtility(pj.PowerUtility(risk_aversion=1), consumption=consumption)

    class Recursive(Offer):
        def objective(self):
            return pj.RecursiveUtility(pj.EpsteinZin(risk_aversion=2, eis=0.5, discount=0.9), consumption=consumption)

    assert pj.solve(Logs(), GRID).value == pytest.approx(np.exp(exact(0.2, 0.5)[0] / 2), rel=1e-4)
    with pytest.raises(pj.InputError, match="need Rewards or ExpectedUtility"):
        pj.solve(Recursive(), GRID)


def test_without_them_the_grid_refuses_a_derivative_in_a_rules_threshold():
    class Plain(Offer):
        def choices(self, date, state):
            return {"take": pj.Options([False, True])}

    def value(threshold):
        return pj.evaluate(Plain(), lambda state: {"take": state.wage > threshold}, GRID).value

    with pytest.raises(pj.InputError, match="no derivative in this rule's own numbers"):
        jax.make_jaxpr(jax.grad(value))(0.1)


@pytest.mark.slow
@pytest.mark.optimised
def test_in_retirement_the_slopes_of_simulated_means_are_those_of_differences(example):
    model = example("retirement", {"taste": 0.3})
    grid = pj.sized(model)

    def means(effort):
        changed = pj.replace(model, {"effort": effort})
        found = pj.simulate(changed, pj.solve(changed, grid).rule, paths=65_536).means
        return jnp.stack([found["work"].sum(), found["wealth"][10]])

    both = jax.jit(lambda effort: jax.jvp(means, (effort,), (1.0,)))
    np.testing.assert_allclose(both(0.6)[1], (both(0.62)[0] - both(0.58)[0]) / 0.04, rtol=0.05)
