import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pensionjax as pj
from pensionjax.core.registry import family_of
from pensionjax.life_cycle import State

R, EIS, B = (f"preferences.{name}" for name in ("risk_aversion", "eis", "bequest"))
LIMITED = {"plan.min_contribution_rate": 0.08, "plan.max_contribution_rate": 0.28, "plan.initial_wealth": 0.5, EIS: 0.3}
STEPS = {"mortality.year": 1e-2, R: 1e-4, "plan.initial_wealth": 1e-4}


@jax.jit
def results(model):
    """The value, the annuitisation ratio, two policies and three simulated means."""
    solution = pj.solve(model)
    chosen = solution.rule(State(58, 6.0, 1.0))
    means = pj.simulate(model, solution.rule, paths=64).means
    simulated = means["wealth"][40], means["contribution_rate"][30], means["consumption"][60]
    return jnp.stack([solution.value, solution.annuitisation_ratio, *chosen[:2], *simulated])


@jax.jit
def pulled_back(model, weights):
    return jax.vjp(results, model)[1](weights)[0]


def jacobian(model):
    rows = [pj.parameters(pulled_back(model, weights)) for weights in np.eye(7)]
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def test_reference_derivatives(baseline):
    """Central differences of the value iteration in test_solver.py give these to 0.2%, at steps 0.0005, 0.05, 0.001."""
    slopes = jacobian(baseline)
    np.testing.assert_allclose(slopes["market.equity_premium"][:2], [0.1203, -1.6252], rtol=0.01)
    np.testing.assert_allclose(slopes[R][:2], [-0.0935, 0.0292], rtol=0.01)
    np.testing.assert_allclose(slopes["preferences.discount"][:2], [5.913, 1.4655], rtol=0.01)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        pytest.param({B: 0}, marks=pytest.mark.slow),
        pytest.param({R: 1}, marks=pytest.mark.slow),
        pytest.param(LIMITED, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_reverse_mode_matches_finite_differences_in_every_parameter(baseline, changes):
    model = pj.replace(baseline, changes)
    slopes, at = jacobian(model), results(model)
    assert all(np.isfinite(slope).all() for slope in slopes.values())
    for key, value in pj.parameters(model).items():
        # At R = 1 the young save less than the grid resolves, and a minimum starts to bind among those savings.
        unresolved = changes == {R: 1} and key == "plan.min_contribution_rate"
        if key not in family_of(model).without_derivative(model) and not unresolved:
            step = STEPS.get(key, -1e-6 if value == 1 else 1e-5 if value == 0 else 1e-6)
            difference = (results(pj.replace(model, {key: value + step})) - at) / step
            np.testing.assert_allclose(
                slopes[key], difference, rtol=0.01, atol=2e-6 if value > 1e3 else 2e-4, err_msg=key
            )


@pytest.mark.parametrize("changes", [{R: 20}, {R: 1, EIS: 1, B: 0}, {"market.equity_premium": 0}, {EIS: 1.5}], ids=str)
def test_derivatives_are_finite_in_hard_cases(baseline, changes):
    slopes = pulled_back(pj.replace(baseline, changes), np.ones(7))
    assert all(np.isfinite(leaf) for leaf in jax.tree.leaves(slopes))


def test_the_first_penny_is_worth_what_the_next_is(baseline):
    """With no bequest and no fund the young save nothing, and so sit on the grid's lowest node."""
    poor, richer = (pj.replace(baseline, {B: 0, "plan.initial_wealth": wealth}) for wealth in (0, 1e-3))
    difference = float(pj.solve(richer).value - pj.solve(poor).value) / 1e-3
    assert pulled_back(poor, np.eye(7)[0]).plan.initial_wealth == pytest.approx(difference, rel=0.01)


@pytest.mark.slow
def test_the_gradient_of_a_batch_is_that_of_its_members(late_joiner):
    def value(aversion):
        return pj.solve(pj.replace(late_joiner, {R: aversion})).value

    aversions = np.array([2.0, 7.0])
    differences = [(value(each + 1e-4) - value(each - 1e-4)) / 2e-4 for each in aversions]
    np.testing.assert_allclose(jax.grad(lambda x: jax.vmap(value)(x).sum())(aversions), differences, rtol=1e-3)


def test_a_rule_may_capture_what_is_differentiated(late_joiner):
    def wealth(rate):
        def rule(state):
            return pj.life_cycle.Decision((1 - rate) * state.income, 0.0)

        return pj.simulate(late_joiner, rule, paths=4, series="wealth", value=False).means["wealth"][1]

    cash = (1 + late_joiner.market.risk_free_rate) * (1 - late_joiner.plan.fee)
    assert jax.grad(wealth)(0.1) == pytest.approx(float(late_joiner.salary.initial * cash))
