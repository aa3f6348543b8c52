"""Gradual annuities, survival as a discount, a luxury bequest, several assets and partial strategies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import pensionjax as pj
from pensionjax import life_cycle
from pensionjax.life_cycle import FixedContribution, FixedInvestment, Lifestyle, State

R, EIS, B = (f"preferences.{name}" for name in ("risk_aversion", "eis", "bequest"))


@pytest.mark.parametrize(("bequest", "value", "ratio"), [(1, 1.362025, 0.812), (0, 1.685276, 0.828)])
def test_gradual_annuitisation_meets_an_independent_solver(baseline, bequest, value, ratio):
    """The value iteration described in test_solver.py, with a search for the purchase at every age from 65."""
    solution = pj.solve(pj.replace(baseline, {"annuity": life_cycle.GradualAnnuitisation(), B: bequest}))
    assert solution.value == pytest.approx(value, rel=5e-6)
    assert solution.annuitisation_ratio == pytest.approx(ratio, abs=0.002)


def test_annuities_are_priced_on_the_table_that_is_given(late_joiner):
    table = pj.LifeTable(first_age=60, qx=[0.1] * 7)  # whoever reaches 67 dies in that year
    gradual, deferred = (
        pj.replace(late_joiner, {"annuity": kind(mortality=table, loading=0.03)}).annuity_offers()
        for kind in (life_cycle.GradualAnnuitisation, life_cycle.DeferredAnnuitisation)
    )
    v = 0.9 / 1.02
    np.testing.assert_allclose(gradual.price[3:5], 1.03 * np.array([1 + v + v**2, 1 + v]))
    np.testing.assert_allclose(deferred.price[:4], 1.03 * (1 + v + v**2) * v ** np.arange(3, -1, -1))
    assert gradual.on_sale.tolist() == [False] * 3 + [True] * 2 + [False] * 2
    with pytest.raises(pj.ParameterError, match=r"annuity\.mortality must cover"):
        pj.replace(late_joiner, {"annuity.mortality": pj.LifeTable(first_age=66, qx=[0.1])})


def test_at_unit_elasticity_the_policy_is_the_limit_though_the_value_has_none(liquid, decisions):
    rules = [pj.solve(pj.replace(liquid, {EIS: eis})).rule for eis in (0.999, 1, 1.001)]
    below, at, above = (np.array(decisions(rule, [25, 60, 90], 6.0, 1.0)[:2]) for rule in rules)
    np.testing.assert_allclose(at, (below + above) / 2, rtol=1e-5)
    assert np.abs(above - below).max() < 1e-3


def test_the_jump_across_unit_elasticity_is_warned_of(baseline, recwarn):
    pj.solve(baseline)
    assert not recwarn
    for changes, key in (({EIS: 0.99}, "eis"), ({EIS: 1.01}, "eis"), ({R: 0.9, B: 0}, "risk_aversion")):
        with pytest.warns(UserWarning, match=f"jumps as preferences.{key} crosses 1.*'outside'"):
            pj.solve(pj.replace(baseline, changes))


def test_survival_outside_agrees_under_expected_utility_and_is_continuous(late_joiner, decisions):
    outside = pj.replace(late_joiner, {"preferences.survival": "outside"})
    inside = pj.solve(pj.replace(late_joiner, {EIS: 0.25}))
    assert pj.solve(pj.replace(outside, {EIS: 0.25})).value == pytest.approx(float(inside.value), rel=1e-9)
    for key in (EIS, R):
        rules = [pj.solve(pj.replace(outside, {key: x})).rule for x in (0.99, 1, 1.01)]
        below, at, above = (np.array(decisions(rule, [65, 66, 67], 3.0, 0.2)) for rule in rules)
        np.testing.assert_allclose(at, (below + above) / 2, atol=2e-4)


@pytest.fixture(scope="module")
def everything(late_joiner):
    """Every option of the fast solver at once."""
    changes = {
        "preferences.survival": "outside",
        "preferences.bequest_threshold": 0.7,
        "market.equity_premium": [0.04, 0.012],
        "market.volatility": [0.2, 0.09],
        "market.correlation": 0.25,
        "market.names": ["equity", "bonds"],
        "salary.transitory_volatility": 0.15,
        "salary.unemployment_probability": 0.03,
        "salary.unemployment_income": 0.4,
        "salary.shocks": "lognormal",
        "salary.career": life_cycle.PolynomialCareer(coefficients=[0, 0.02]),
        "annuity": life_cycle.GradualAnnuitisation(loading=0.03, mortality=pj.GompertzMakeham(mode=73, scale=6)),
    }
    return pj.replace(late_joiner, changes)


@pytest.mark.slow
def test_the_last_year_with_several_assets_and_a_luxury_bequest_against_direct_search(everything, decisions):
    (first, a), (second, b) = (np.polynomial.hermite_e.hermegauss(count) for count in (9, 5))
    z1, z2, chances = np.repeat(first, 5), np.tile(second, 9), np.outer(a, b).ravel() / a.sum() / b.sum()
    excess = np.stack([0.04 + 0.2 * z1, 0.012 + 0.09 * np.clip(0.25 * z1 + 0.9375**0.5 * z2, first[0], first[-1])])

    def loss(choice, cash):
        estate = (cash - choice[0]) * 0.99 * (1.02 + choice[1:] @ excess) + 0.7
        return np.log(choice[0] ** -1.5 + 0.96 * 1.5**2.5 * (chances @ estate**-3) ** 0.5)

    wealth = np.array([0.0, 1.0, 3.0, 30.0])
    chosen = decisions(pj.solve(everything).rule, 68, wealth, 1.0)
    for cash, consumption, shares in zip(wealth + 1, *chosen[:2], strict=True):
        limits = {
            "bounds": [(0.1, cash), (0, 1), (0, 1)],
            "constraints": {"type": "ineq", "fun": lambda x: 1 - x[1:].sum()},
        }
        best = minimize(loss, [cash / 2, 0.3, 0.3], args=(cash,), tol=1e-14, **limits).x
        assert consumption == pytest.approx(best[0], rel=1e-3)
        np.testing.assert_allclose(shares, best[1:], atol=0.005)


@pytest.mark.slow
def test_every_option_agrees_with_the_general_grid(everything):
    fast, general = pj.solve(everything), pj.solve(everything, pj.Grid(general=True, points=25, nodes=3))
    assert general.value == pytest.approx(float(fast.value), rel=1e-4)
    assert pj.evaluate(everything, fast.rule).value == pytest.approx(float(fast.value), rel=2e-5)


@pytest.mark.slow
def test_every_option_has_the_derivatives_of_finite_differences(everything):
    @jax.jit
    def results(model):
        solution = pj.solve(model)
        chosen = solution.rule(State(66, 3.0, 0.5))
        return jnp.stack(
            [solution.value, chosen.consumption, *chosen.equity_share, solution.rule(State(65, 3.0, 0.2))[2]]
        )

    slopes = jax.jit(jax.jacrev(results))(everything)
    keys = [R, EIS, B, "preferences.bequest_threshold", "market.correlation", "market.equity_premium[1]"]
    keys += ["market.volatility[0]", "salary.career.coefficients[1]", "annuity.mortality.mode"]
    keys += [f"salary.{name}" for name in ("transitory_volatility", "unemployment_probability", "unemployment_income")]
    for key in keys:
        name, _, index = key.rstrip("]").partition("[")
        at, slope = (pj.parameters(tree)[name][(..., *map(int, index))] for tree in (everything, slopes))
        up, down = (results(pj.replace(everything, {key: at + step})) for step in (1e-5, -1e-5))
        np.testing.assert_allclose(slope, (up - down) / 2e-5, rtol=0.01, atol=2e-4, err_msg=key)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"market.volatility": 0.2}, "one entry for each"),
        ({"market.correlation": 1.0}, "positive definite"),
        ({"market.correlation": [[1, 0.2], [0.3, 1]]}, "symmetric"),
        ({"market.names": ["equity", "cash"]}, "different name"),
        ({"market.volatility": [0.2, 0.3]}, "wipe out the fund"),
    ],
    ids=str,
)
def test_refusals_name_the_cause(everything, changes, cause):
    with pytest.raises(pj.ParameterError, match=cause):
        pj.replace(everything, changes)


@pytest.mark.slow
def test_what_lifestyling_costs_and_what_its_parts_do(baseline, decisions):
    def cost(strategy, changes=None):
        return float(pj.cost(pj.replace(baseline, changes or {}), strategy).percent)

    whole = Lifestyle(contribution_rate=0.08, switch_years=10)
    steady = Lifestyle(contribution_rate=0.08, switch_years=10, initial_share=0.2, final_share=0.2)
    costs = [cost(whole), cost(Lifestyle(contribution_rate=0.2, switch_years=10)), cost(steady)]
    costs += [cost(whole, {"plan.initial_wealth": 0.25}), cost(whole, {B: 0}), cost(steady, {B: 0})]
    np.testing.assert_allclose(costs, [123, 12, 98, 61, 66, 19.5], atol=0.5)
    parts = whole.parts(baseline)
    assert 0 < cost(parts["investment"]) < cost(parts["contributions"]) < costs[2]
    chosen = decisions(parts["investment"].rule(baseline), [20, 55, 56, 60, 64], 3.0, 2.0)
    np.testing.assert_allclose(chosen.equity_share, [1, 1, 0.9, 0.5, 0.1])


def test_a_fixed_contribution_is_the_optimum_of_a_plan_that_allows_no_other(baseline):
    forced = pj.replace(baseline, {"plan.min_contribution_rate": 0.15, "plan.max_contribution_rate": 0.15})
    value = pj.cost(baseline, FixedContribution(contribution_rate=0.15)).certainty_equivalent
    assert value == pytest.approx(float(pj.solve(forced).value), rel=2e-5)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"equity_share": [1, 0]}, "one entry for each of ages"),
        ({"equity_share": [1, 0], "ages": [60, 50]}, "must rise"),
        ({"equity_share": [[0.7, 0.7]], "ages": [60]}, "sums to over 1"),
    ],
)
def test_a_bad_path_of_shares_is_refused(fields, cause):
    with pytest.raises(pj.ParameterError, match=cause):
        FixedInvestment(**fields)
