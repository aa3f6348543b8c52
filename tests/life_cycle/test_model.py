"""Hard cases give a right answer or a refusal that names the cause."""

import jax
import numpy as np
import pytest

import pensionjax as pj
from pensionjax.core.devices import double_precision
from pensionjax.core.trees import normalised
from pensionjax.life_cycle import State

R, EIS, B = (f"preferences.{name}" for name in ("risk_aversion", "eis", "bequest"))
pytestmark = pytest.mark.filterwarnings("ignore:The policy jumps")
PREMIUM = "market.equity_premium"

HARD = [
    {PREMIUM: 0},
    {PREMIUM: -0.02},
    {PREMIUM: 0, "salary.exposure": 0, B: 0},
    {B: 0.001},
    {"salary.exposure": 0, "salary.unhedgeable_volatility": 0},
    {R: 1},
    {R: 0.5},
    {R: 1, EIS: 1, B: 0},
    {EIS: 1.5},
    {EIS: 1.5, B: 0},
    {R: 20},
    {R: 20, B: 0},
    {R: 20, B: 0.25},
    {"plan.initial_wealth": 1e12},
    {"plan.min_contribution_rate": 0.1, "plan.max_contribution_rate": 0.1},
    {"salary.initial": 30_000},
]


@pytest.mark.slow
@pytest.mark.parametrize("changes", HARD, ids=str)
def test_hard_cases_agree_with_a_fine_grid_and_in_float32(baseline, changes):
    model = pj.replace(baseline, changes)
    solution, fine = pj.solve(model), pj.solve(model, pj.Grid(points=300))
    assert solution.value == pytest.approx(float(fine.value), rel=1e-4)
    assert abs(solution.value - fine.value) < 2 * solution.error
    assert solution.annuitisation_ratio == pytest.approx(float(fine.annuitisation_ratio), abs=0.005)
    with double_precision(False):
        single = pj.solve(normalised(jax.tree.map(np.asarray, model)))
    assert single.value.dtype == np.float32
    assert float(single.value) == pytest.approx(float(solution.value), rel=1e-4)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((solution, single)))


@pytest.mark.parametrize(
    ("changes", "known"),
    [
        ({R: 0.9, B: 0}, 5.755e-59),
        ({R: 0.5, B: 0}, None),
        ({R: 20, B: 0}, None),
        ({R: 0.57, EIS: 0.57, B: 0, "market.risk_free_rate": 0.058, "salary.unhedgeable_volatility": 0.135}, None),
        ({R: 18, EIS: 1.55, B: 0, "plan.max_contribution_rate": 0.4, "preferences.discount": 0.98}, None),
    ],
    ids=str,
)
def test_the_stated_error_is_true_where_wealth_piles_up(baseline, changes, known):
    model = pj.replace(baseline, changes)
    solution, fine = pj.solve(model), pj.solve(model, pj.Grid(points=300))
    assert abs(solution.value - fine.value) < 2 * solution.error < 0.01 * solution.value
    assert known is None or fine.value == pytest.approx(known, rel=1e-4, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("premium", [0, -0.02])
def test_no_equity_is_held_without_a_premium(baseline, premium):
    model = pj.replace(baseline, {PREMIUM: premium})
    assert pj.simulate(model, pj.solve(model).rule).history["equity_share"].max() < 1e-6


def test_the_value_at_log_risk_aversion_is_the_limit(baseline):
    below, at, above = (pj.solve(pj.replace(baseline, {R: aversion})).value for aversion in (0.999, 1, 1.001))
    assert below > at > above
    assert at == pytest.approx(float((below + above) / 2), rel=1e-7)


def test_the_value_at_unit_elasticity_is_the_limit_where_there_is_one(liquid):
    below, at, above = (pj.solve(pj.replace(liquid, {EIS: eis, B: 1})).value for eis in (0.999, 1, 1.001))
    assert below < at < above
    assert at == pytest.approx(float((below + above) / 2), rel=1e-6)


def test_expected_log_utility_has_its_closed_form(liquid, decisions):
    """So rich a member that salary is nothing to her consumes a known share of wealth, and holds no equity."""
    solution = pj.solve(pj.replace(liquid, {R: 1, EIS: 1, PREMIUM: 0, "plan.initial_wealth": 1e12}))
    weights = 0.96 ** np.arange(81)
    path = 1e12 / weights.sum() * (0.96 * 1.02) ** np.arange(81)
    assert decisions(solution.rule, 20, [1e12], 1).consumption[0] == pytest.approx(path[0], rel=1e-5)
    assert solution.value == pytest.approx(np.exp(np.average(np.log(path), weights=weights)), rel=5e-5)


@pytest.mark.slow
def test_a_table_that_ends_early_ends_the_life(late_joiner):
    rates = [0.1, 0.1, 0.1, 0.2, 1.0]
    short, long = (
        pj.solve(pj.replace(late_joiner, {"mortality": pj.LifeTable(first_age=62, qx=[*rates, *more]), B: 0}))
        for more in ([1.0, 1.0], [0.3, 0.3])
    )
    assert short.value == pytest.approx(float(long.value), rel=1e-9)
    assert short.rule(State(66, 2.0, 1.0)).consumption == pytest.approx(3.0)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({EIS: 1}, "preferences.eis of 1 leaves the value without a limit"),
        ({EIS: 1, R: 1}, "preferences.eis of 1"),
        ({R: 1, B: 0}, "preferences.risk_aversion of 1 leaves the value without a limit"),
        ({R: 1, B: 2}, "preferences.risk_aversion of 1"),
        ({"market.volatility": 0.25}, "market.volatility .* 'lognormal'"),
        ({"salary.exposure": -0.25}, "salary.exposure .* 'lognormal'"),
        ({"salary.profile_hump": 3}, "salary.profile_hump"),
        ({"plan.max_contribution_rate": 0}, "nothing to bequeath"),
        ({"plan.min_contribution_rate": 0.2, "plan.max_contribution_rate": 0.1}, "at least min_contribution_rate"),
        ({"plan.min_contribution_rate": 0.05, "plan.liquid": True}, "savings can be drawn"),
        ({"plan.retirement_age": 20}, "above entry_age"),
        ({"plan.entry_age": 18}, "plan.entry_age must be at least 20"),
        ({"plan.initial_wealth": 1e9, EIS: 1.5}, "plan.initial_wealth .* beyond the grid"),
        ({"plan.fee": 1.5}, "decimal"),
        ({"mortality.multiplier": 1e5}, "nobody reaches"),
    ],
    ids=str,
)
def test_refusals_name_the_cause(baseline, changes, cause):
    with pytest.raises(pj.ParameterError, match=cause):
        pj.replace(baseline, changes)


def test_a_value_beyond_floating_point_is_refused(baseline):
    with pytest.raises(pj.SolverError, match="too large or too small"):
        pj.solve(pj.replace(baseline, {EIS: 0.99999}))


@pytest.mark.parametrize("method", [pj.ClosedForm(), pj.MonteCarlo(), pj.Grid(steps=100)], ids=type)
def test_methods_that_do_not_apply_are_refused(baseline, method):
    with pytest.raises(pj.ParameterError, match=r"solver\.method|steps"):
        pj.solve(baseline, method)


def test_a_rule_refuses_an_age_that_it_was_not_solved_for(baseline, decisions):
    rule = pj.solve(baseline).rule
    with pytest.raises(pj.ParameterError, match="age must be from 20 to 119"):
        rule(State(19, 1.0, 1.0))
    assert np.isnan(decisions(rule, [120], 1, 1).consumption)


@pytest.mark.parametrize(("aversion", "eis"), [(2, 1.1), (0.5, 0.2)])
def test_a_plan_with_no_funding_is_refused_at_any_preferences(baseline, aversion, eis):
    changes = {"plan.max_contribution_rate": 0, "preferences.risk_aversion": aversion, "preferences.eis": eis}
    with pytest.raises(pj.ParameterError, match="nothing to bequeath"):
        pj.replace(baseline, changes)
