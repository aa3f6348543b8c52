"""Cases in which a stated error was too small. experiments/benchmarks/errors.py draws many more."""

import pytest

import pensionjax as pj


def ratio(result, truth):
    return abs(float(result.certainty_equivalent) - truth) / float(result.error)


def test_errors_in_time_and_wealth_that_cancel():
    changes = {
        "preferences.risk_aversion": 5.5152,
        "plan": {"horizon": 45.8024, "contribution_rate": 0.2687, "fee": 0.014},
        "salary": {"exposure": [-0.0127, -0.0056], "unhedgeable_volatility": 0.0025, "growth_premium": -0.0107},
        "market.price_of_risk": [0.24, 0.1137],
        "market.rate": {"kind": "vasicek", "initial": 0.0773, "mean": 0.0784, "reversion": 0.1056},
        "market.rate.volatility": [-0.0074, 0],
        "annuity.duration": 1.2972,
    }
    model, rule = pj.load_model("cairns_vasicek", changes), pj.accumulation.Lifestyle(switch_years=5)
    truth = pj.evaluate(model, rule, pj.Grid(points=801, steps=800)).certainty_equivalent
    assert ratio(pj.evaluate(model, rule), float(truth)) < 3


def test_a_jump_in_time_between_the_dates_is_in_the_error():
    model = pj.load_model("cairns_simple")
    table = pj.accumulation.GlidePath(years_to_retirement=[0, 7.07, 50], weights=[[0], [0], [1]], interpolation="step")
    called = pj.evaluate(model, lambda state: table(state))  # the grid averages the table itself exactly
    assert 0.1 < ratio(called, float(pj.evaluate(model, table).certainty_equivalent)) < 3


@pytest.mark.optimised
def test_the_bias_of_time_steps_is_in_a_simulated_error():
    model = pj.load_model("cairns_vasicek", {"plan.target": "wealth", "market.rate.reversion": 0})
    best = pj.solve(model, pj.Grid())
    sampled = pj.evaluate(model, best.rule, pj.MonteCarlo(paths=8192, steps=120))
    assert sampled.certainty_equivalent < 0.99 * best.certainty_equivalent  # ten standard errors
    assert 0.5 < ratio(sampled, float(best.certainty_equivalent)) < 2


def test_the_bias_of_time_steps_is_in_a_funds_error():
    model = pj.load_model("menoncin_scaillet")
    best = pj.solve(model)
    sampled = pj.evaluate(model, best.rule, pj.MonteCarlo(paths=64, steps=24))
    assert 0.02 < ratio(sampled, float(best.certainty_equivalent)) < 3


@pytest.mark.slow
@pytest.mark.optimised
def test_a_fine_grid_in_the_rate_is_stable():
    rate = {"kind": "cir", "initial": 0.0687, "mean": 0.0549, "reversion": 0.5443, "volatility": [-0.0097, 0]}
    model = pj.load_model("cairns_vasicek", {"market.rate": rate, "plan.horizon": 41, "constraints.long_only": True})
    finer = pj.solve(model, pj.Grid(rate_points=73))
    assert ratio(pj.solve(model), float(finer.certainty_equivalent)) < 1


def test_losing_the_right_to_borrow_is_said():
    changes = {"annuity": {"kind": "life"}, "mortality.kind": "pma92", "plan.horizon": 2}
    with pytest.warns(UserWarning, match="never borrows"):
        pj.solve(pj.load_model("cairns_vasicek", changes), pj.Grid(points=17, steps=8, rate_points=9))
