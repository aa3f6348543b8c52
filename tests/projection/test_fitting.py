import dataclasses

import numpy as np
import pytest
from scipy import optimize, stats

import pensionjax as pj
from pensionjax import projection as pr

pytestmark = pytest.mark.optimised

SHORT = {"plan.entry_age": 60, "scored_paths": 131_072, "solver.iterations": 400, "solver.paths": 1_024}
LOG_VARIANCE = np.log1p((0.18 / 1.06) ** 2)


def solved(changes):
    study = pj.load_config("target_date", SHORT | changes)
    return study.model, pj.solve(study.model, study.method)


def test_mean_variance_has_its_closed_form_which_its_rule_and_ascent_reach():
    unlimited = {"objective": {"kind": "mean_variance", "aversion": 0.2}, "constraints.long_only": False}
    with pytest.warns(UserWarning, match="closed_form"):
        model, fit = solved(unlimited)
    exact = pj.solve(model)
    by_hand = np.sum(1.01 ** np.arange(1, 6)) + ((1 + (0.05 / 0.18) ** 2) ** 5 - 1) / 0.8
    assert (exact.value, exact.error) == (pytest.approx(by_hand), 0)
    simulated = pj.evaluate(model, exact.rule)
    assert simulated.value == pytest.approx(by_hand, abs=3 * float(simulated.error))
    assert fit.value == pytest.approx(by_hand, rel=2e-3)


def test_a_limit_binds_as_it_does_in_one_period_or_is_refused_with_the_best_found():
    def within(at_least, probability):
        limits = {"outcome": "money_back", "at_least": at_least, "probability": probability}
        changes = {"plan.entry_age": 64, "solver.rule": "constant_mix", "objective.target": 3, "limits": limits}
        return solved(changes)

    model, fit = within(0.9, 0.925)
    chance = pr.compare(model, {"": fit.rule}, key=5).limit_probabilities[""].item()
    assert 0.925 <= chance < 0.935
    worst = np.exp(np.log(1.06) - LOG_VARIANCE / 2 + stats.norm.ppf(1 - chance) * LOG_VARIANCE**0.5)
    assert fit.rule.weights[0, 0, 0] == pytest.approx(0.11 / (1.01 - worst), abs=0.005)
    with pytest.raises(pr.LimitError, match="The best found has a chance of") as refusal:
        within(1.1, 0.925)
    assert refusal.value.probabilities[0] < 0.5


@pytest.mark.slow
def test_fitted_withdrawals_and_weights_are_those_of_samuelson():
    changes = {"plan.final_age": 71, "plan.withdrawal": "none", "constraints.max_weights": [1, 0.9]}
    changes |= {"objective": {"kind": "lifetime_utility", "risk_aversion": 3, "discount": 0.9}}
    model = pj.load_model("drawdown", changes)
    fit = pj.solve(model, pj.GradientAscent(rule="glide_path", iterations=400, paths=1_024))
    returns, chances = model.source.quadrature(9, 0, None)
    returns, chances = {name: np.asarray(values) for name, values in returns.items()}, np.asarray(chances)
    best = optimize.minimize_scalar(lambda w: chances @ (w * returns["stock"] + (1 - w) * returns["bond"]) ** -2.0)
    years = np.sum((0.9 * best.fun) ** (np.arange(6) / 3))
    assert fit.value == pytest.approx((years**3 / np.sum(0.9 ** np.arange(6))) ** -0.5, rel=1e-3)
    at_67 = fit.rule({"date": 67, "wealth": 1.0})["withdrawal"]
    assert 1 / at_67 == pytest.approx(np.sum((0.9 * best.fun) ** (np.arange(4) / 3)), rel=0.02)
    assert fit.rule.weights[0, 0, 0] == pytest.approx(best.x, abs=0.03)


@pytest.mark.slow
def test_a_rule_that_learnt_a_few_scenarios_is_called_overfitted():
    returns = np.exp(np.random.default_rng(3).normal(0.03, 0.2, (48, 5, 4)))
    scenarios = pr.ScenarioSet(names=tuple("abcd"), returns=returns, money="real", frequency="yearly", held_out=0.5)
    study = pj.load_config("target_date", SHORT | {"objective.target": 6, "solver.rule": "table"})
    with pytest.warns(UserWarning) as caught:
        pj.run(dataclasses.replace(study, model=dataclasses.replace(study.model, scenarios=scenarios), strategies={}))
    assert {"There are only 24 scenario", "The rule may be overfitted"} <= {str(w.message)[:26] for w in caught}


@pytest.mark.slow
def test_the_grid_and_ascent_agree():
    model, fit = solved({"objective.target": 6})
    assert fit.value == pytest.approx(pj.solve(model, pj.Grid()).value.item(), rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("objective", "reference", "tolerance"),
    [
        ({"kind": "mean_cvar", "level": 0.05, "mean_weight": 0.25}, 50.237, 0.01),
        ({"kind": "loss_aversion", "target": 55, "aversion": 2.25, "curvature": 0.88}, 10.603, 0.005),
    ],
)
def test_target_date_meets_dynamic_programming(objective, reference, tolerance):
    """The references are from NumPy code that shares nothing with the package.

    Backward induction gives them again, to 0.11% and 0.02%, with linear interpolation on 1,500 points of wealth, 41
    shares, 61 even nodes within five deviations, and for CVaR an outer search for the threshold.
    """
    study = pj.load_config("target_date", {"objective": objective})
    fit = pj.solve(study.model, study.method)
    assert fit.value == pytest.approx(reference, rel=tolerance)
    assert fit.error < 0.002 * reference
