import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import lsq_linear

import pensionjax as pj
from pensionjax.accumulation import Amounts, Constraints, LifeAnnuity, amounts, weights

SINGLE_PREMIUM = {"plan.contribution_rate": 0, "plan.initial_wealth": 1}


# The optimum is the paper's closed form. The costs are not the printed ones, but those of an independent NumPy solver
# whose method is not on record. To make all six rows again, to the digits given: solve the equation described in
# conftest.py, on the same points, with each rule's weights in place of the best.
@pytest.mark.parametrize(
    ("aversion", "horizon", "optimum", "costs"),
    [
        (0.99, 20, 0.416258, [37.8, 37.7, 104.5, 88.9, 117.6, 95.1]),
        (0.99, 40, 2.831698, [75.0, 74.8, 229.8, 203.5, 252.1, 213.7]),
        (6, 20, 0.169842, [5.8, 15.2, 7.1, 13.9, 13.9, 18.6]),
        (6, 40, 0.453936, [15.1, 25.6, 30.4, 43.5, 37.9, 49.2]),
        (12, 20, 0.155446, [6.0, 20.8, 18.4, 37.8, 27.6, 45.9]),
        (12, 40, 0.378827, [21.2, 31.8, 74.8, 111.3, 87.0, 123.4]),
    ],
)
def test_cairns_table_1(aversion, horizon, optimum, costs):
    study = pj.load_config("cairns_vasicek", {"preferences.risk_aversion": aversion, "plan.horizon": horizon})
    assert pj.solve(study.model).certainty_equivalent == pytest.approx(optimum, abs=5e-7)
    found = [pj.cost(study.model, study.strategies[name]).percent for name in ("S", "M", "B-10", "B-5", "A-10", "A-5")]
    np.testing.assert_allclose(found, costs, atol=0.2)


def test_with_a_fund_already_the_cost_is_a_root(cairns):
    model, strategy = pj.replace(cairns, {"plan.initial_wealth": 2}), pj.accumulation.Lifestyle(switch_years=10)
    cost = pj.cost(model, strategy)
    richer = pj.replace(model, {"plan.contribution_rate": 0.1 * (1 + cost.percent / 100)})
    best = pj.solve(model).certainty_equivalent
    assert pj.cost(richer, strategy).certainty_equivalent == pytest.approx(float(best), rel=1e-8)
    assert cost.percent > 150 * (best / cost.certainty_equivalent - 1)


def test_unhedgeable_salary(unhedgeable):
    model, value, expected = unhedgeable
    solution = pj.solve(model)
    assert solution.certainty_equivalent == pytest.approx(value, rel=2e-4)
    assert 0 < solution.error < 5e-4 * value
    np.testing.assert_allclose(weights(model, solution.rule, time=0, wealth=[1, 5]), expected, atol=0.005)


def test_the_amount_at_risk_is_twice_the_root_of_contribution_times_wealth(risky):
    wealth = np.array([0.001, 0.002])
    held = amounts(risky, pj.solve(risky).rule, time=0, wealth=wealth)
    at_risk = np.linalg.norm(held @ risky.market.volatility - wealth[:, None] * risky.salary.exposure, axis=1)
    np.testing.assert_allclose(at_risk, 2 * np.sqrt(0.1 * wealth), rtol=0.15)


def test_the_error_falls_at_second_order_and_is_estimated(risky):
    single = pj.replace(risky, SINGLE_PREMIUM | {"preferences.risk_aversion": 2})
    sizes = np.array([50, 100, 200])
    for model, exact in ((single, pj.solve(single)), (risky, pj.solve(risky, pj.Grid(points=1601, steps=1600)))):
        solutions = [pj.solve(model, pj.Grid(points=n + 1, steps=n, extrapolate=False)) for n in sizes]
        errors = np.array([abs(each.certainty_equivalent - exact.certainty_equivalent) for each in solutions])
        assert -np.polyfit(np.log(sizes), np.log(errors), 1)[0] == pytest.approx(2, abs=0.2)
        assert solutions[0].error > 0.8 * errors[0]
        np.testing.assert_allclose([each.error for each in solutions[1:]], errors[1:], rtol=0.2)


@pytest.mark.parametrize(
    ("rate", "changes"),
    [
        ("vasicek", {}),
        pytest.param("hull_white", {"plan.target": "wealth", "constraints.long_only": True}, marks=pytest.mark.slow),
    ],
)
def test_the_grid_in_wealth_and_rate_agrees_with_the_grid_in_wealth(risky, rates, rate, changes):
    model = pj.replace(risky, {"market.rate": rates[rate]} | changes)
    line, plane = pj.solve(model), pj.solve(model, pj.Grid(rate_points=25))
    assert plane.certainty_equivalent == pytest.approx(float(line.certainty_equivalent), rel=5e-4)
    state = model.state(8.0, 1.5, 0.07)
    np.testing.assert_allclose(plane.rule(state), line.rule(state), atol=0.005)
    assert plane.rule.value(state) == pytest.approx(float(line.rule.value(state)), rel=5e-4)


@pytest.mark.parametrize("target", ["replacement_ratio", "wealth"])
@pytest.mark.slow
def test_the_grid_agrees_with_the_closed_form_under_cir(risky, rates, target):
    model = pj.replace(risky, SINGLE_PREMIUM | {"market.rate": rates["cir"], "plan.target": target})
    exact, grid = pj.solve(model), pj.solve(model, pj.Grid())
    assert grid.certainty_equivalent == pytest.approx(float(exact.certainty_equivalent), rel=2e-4)
    state = model.state(8.0, 1.5, 0.07)
    np.testing.assert_allclose(grid.rule(state), exact.rule(state), atol=0.005)


def test_a_life_annuity_at_a_constant_rate_divides_by_its_price():
    simple = pj.load_model("cairns_simple", {"market.rate.initial": np.log(1.02)})
    changes = {"plan.target": "replacement_ratio", "annuity": LifeAnnuity(), "mortality": pj.PMA92(year=2010)}
    assert pj.solve(pj.replace(simple, changes)).certainty_equivalent == pytest.approx(2.23857 / 15.8688, rel=2e-5)


def test_limits_give_the_nearest_exposure_and_not_the_clipped_weight(risky):
    limits = Constraints(min_weights=[-0.1, 0], max_weights=[2, 0.2], max_leverage=1.5)
    free = pj.replace(risky, SINGLE_PREMIUM)
    model = pj.replace(free, {"constraints": limits})
    wanted, volatility = np.array(pj.solve(free).rule(free.state(5.0, 1.0))), np.array(free.market.volatility)
    nearest = lsq_linear(volatility.T, wanted @ volatility, bounds=([-0.1, 0], [2, 0.2]), method="bvls").x
    np.testing.assert_allclose(pj.solve(model).rule(model.state(5.0, 1.0)), nearest, atol=1e-4)
    assert abs(nearest[0] - wanted[0]) > 0.1


@pytest.mark.slow
def test_five_assets_reduce_to_one(cairns):
    """With a riskless salary and a constant rate, only the market's Sharpe ratio matters."""
    one = pj.load_model("cairns_simple", {"salary.exposure": [0]})
    volatility = 0.1 * np.eye(5) + 0.03 * np.tri(5)
    market = pj.Market(volatility=volatility, price_of_risk=np.full(5, 0.2 / 5**0.5))
    limits = Constraints(min_weights=-500, max_weights=500)
    five = pj.replace(one, {"market": market, "salary.exposure": np.zeros(5), "constraints": limits})
    small = pj.Grid(points=51, steps=50)
    assert pj.solve(five, small).certainty_equivalent == pytest.approx(
        float(pj.solve(one, small).certainty_equivalent), rel=1e-6
    )


def test_a_rule_that_can_be_ruined_is_refused(cairns, risky):
    small = pj.Grid(points=17, steps=8)
    with pytest.raises(pj.SolverError, match="fall to zero"):
        pj.evaluate(risky, Amounts(lambda state: jnp.array([0.0, 0.5])), small)
    with pytest.raises(pj.SolverError, match="fall to zero"):
        pj.evaluate(risky, pj.solve(cairns).rule, small)


def test_ruin_is_found_in_a_short_spell(risky):
    rule = Amounts(lambda state: jnp.array([0.0, 2.0]) * (state.time > 1.5) * (state.time < 2))
    with pytest.raises(pj.SolverError, match="fall to zero"):
        pj.evaluate(risky, rule, pj.Grid(points=17, steps=8))


def test_a_step_rule_is_valued_smoothly_in_its_dates():
    """For a single premium the value is exact: each spell earns its own certainty-equivalent rate."""
    path = pj.accumulation.GlidePath(years_to_retirement=[5, 10], weights=[[0.3], [1.0]], interpolation="step")
    model = pj.load_model("cairns_simple", SINGLE_PREMIUM)
    late, early = (0.01 + 0.05**2 + u * 0.15 - 3 * (u * u + 0.05**2) for u in (0.2 * 0.3 - 0.05, 0.2 - 0.05))

    def log_value(horizon):
        return jnp.log(pj.evaluate(pj.replace(model, {"plan.horizon": horizon}), path).certainty_equivalent)

    for horizon in (20.0, 27.0, 37.0):
        value, slope = jax.jvp(log_value, (horizon,), (1.0,))
        assert value == pytest.approx(5 * late + (horizon - 5) * early, abs=1e-4)
        assert slope == pytest.approx(early, rel=0.01)


def test_a_member_about_to_retire_has_a_cost(cairns):
    model = pj.replace(cairns, {"plan.horizon": 1 / 12, "plan.initial_wealth": 15, "plan.contribution_rate": 0.03})
    cost, best = pj.cost(model, pj.accumulation.Lifestyle(switch_years=10)), pj.solve(model).certainty_equivalent
    assert cost.percent / 100 * 0.03 / 12 / 15 == pytest.approx(float(best / cost.certainty_equivalent - 1), rel=0.01)


def test_a_function_is_traced_again_when_what_it_reads_has_changed(risky):
    mix, small = np.array([0.2, 0.2]), pj.Grid(points=17, steps=8)

    def rule(state):
        return mix

    before = pj.evaluate(risky, rule, small).certainty_equivalent
    mix = np.array([0.5, 0.5])
    after = pj.evaluate(risky, rule, small).certainty_equivalent
    expected = pj.evaluate(risky, pj.accumulation.ConstantMix(weights=mix), small).certainty_equivalent
    assert after == pytest.approx(float(expected), rel=1e-12)
    assert after > 1.05 * before


def test_an_optimum_is_not_used_beyond_its_horizon(risky):
    with pytest.raises(pj.SolverError, match="left the grid"):
        pj.evaluate(pj.replace(risky, {"plan.horizon": 40}), pj.solve(risky).rule, pj.Grid(points=17, steps=8))
