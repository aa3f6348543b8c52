"""Limits, frontiers and statistics on a user's own problem, against closed forms."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import pensionjax as pj

pytestmark = pytest.mark.optimised
ASCENT = pj.GradientAscent(rule="tabulated", iterations=800, paths=2_048, learning_rate=0.02)


class OneYear(pj.Problem):
    """The fund is 1 + share × (premium + 0.2 Z), so a limit fixes the share."""

    premium: jax.Array = pj.parameter("Stock's.", default=0.05)
    objective: pj.Criterion = pj.section("The objective.")
    limits: pj.Limits | None = pj.section("The limits.", default=None)
    dates = range(1)
    states = {"wealth": pj.Interval(0, 3)}
    shocks = {"market": pj.Normal()}

    def start(self):
        return {"wealth": 1.0}

    def choices(self, date, state):
        return {"share": pj.Interval(0, 1)}

    def step(self, date, state, choice, shock):
        return {"wealth": state.wealth * (1 + choice.share * (self.premium + 0.2 * shock.market))}


LIMIT = pj.Limits(outcome="wealth", at_least=0.9, probability=0.9)


def best_share(premium, at_least, probability):
    return (1 - at_least) / (0.2 * norm.ppf(probability) - premium)


def mean_less_variance(share, premium):
    return 1 + share * premium - 0.1 * (0.2 * share) ** 2


def shortfall_from_four(share, premium):  # which the fund never reaches
    return np.hypot(3 - share * premium, 0.2 * share)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("objective", "value"),
    [(pj.MeanVariance(aversion=0.1), mean_less_variance), (pj.Shortfall(target=4), shortfall_from_four)],
)
def test_sensitivities_count_what_a_limit_costs(objective, value):
    study = pj.Study(OneYear(objective=objective, limits=LIMIT), ASCENT, {"cash": lambda state: {"share": 0.0}})
    keys = ["premium", "limits.at_least", "limits.probability"]
    found, point = pj.sensitivity(study, keys), np.array([0.05, 0.9, 0.9])
    assert 0.9 < found.results["limit_probability.fitted"] < 0.91
    for key, step in zip(keys, 1e-5 * np.eye(3), strict=True):
        up, down = (value(best_share(*at), at[0]) for at in (point + step, point - step))
        assert found.derivatives["objective"][key] == pytest.approx((up - down) / 2e-5, rel=0.06), key
        assert found.derivatives["difference.cash"][key] == pytest.approx((down - up) / 2e-5, rel=0.06), key


@pytest.mark.slow
def test_a_limit_that_cannot_be_met_raises_or_is_a_status():
    model = OneYear(objective=pj.MeanVariance(aversion=0.1), limits=pj.replace(LIMIT, {"at_least": 1.1}))
    short = dataclasses.replace(ASCENT, iterations=30)
    with pytest.raises(pj.LimitError, match=r"90\.0% that wealth is at least 1\.1") as refusal:
        pj.solve(model, short)
    assert 0 <= refusal.value.rule(model.state(0))["share"] <= 1
    hidden = jax.jit(lambda model: pj.solve(model, short))(model)
    assert (int(hidden.status), np.isnan(hidden.value)) == (pj.Status.LIMIT_NOT_MET, True)


class Insured(OneYear):
    """Care lowers the chance of losing half the fund, at a price. Only that chance moves the limit."""

    dates = range(2)
    states = {"wealth": pj.Interval(0, 3), "care": pj.Interval(0, 1)}
    shocks = {"loss": pj.Discrete([0, 1], lambda date, state: jnp.stack([1 - (q := 0.4 - 0.35 * state.care), q]))}

    def start(self):
        return {"wealth": 2.0, "care": 0.0}

    def step(self, date, state, choice, shock):
        return {"wealth": state.wealth - jnp.where(date == 0, 0.6 * choice.share, shock.loss), "care": choice.share}


def test_a_decision_that_moves_a_discrete_chance_is_followed_or_refused():
    model = Insured(
        objective=pj.MeanVariance(aversion=1e-6), limits=pj.replace(LIMIT, {"at_least": 1.2, "probability": 0.8})
    )
    method = pj.GradientAscent(rule="by_date", iterations=600, paths=2_048)
    assert pj.solve(model, method).rule(model.state(0))["share"] == pytest.approx(0.205 / 0.35, abs=0.04)
    with pytest.raises(pj.InputError, match="chances of a discrete shock"):
        pj.frontier(model, method)


def test_the_frontier_of_one_year_is_the_line_from_cash_to_stock():
    found = pj.frontier(
        OneYear(objective=pj.MeanVariance(aversion=1)), dataclasses.replace(ASCENT, iterations=300), points=5
    )
    frame = pj.io.to_frame(found)
    np.testing.assert_allclose(frame.mean_outcome, 1 + frame.risk * 0.05 / 0.2, atol=1e-3)
    assert (len(frame), frame.risk[0] < 0.01, frame.risk[4] > 0.19, frame.risk.diff().min() > 0.01) == (5, *[True] * 3)
    assert pj.plot(found).axes[0].get_xlabel() == "Standard deviation"


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (
            lambda: pj.solve(OneYear(objective=pj.Shortfall(target=1, outcome="pot"))),
            "no outcome 'pot'. Choose from wealth",
        ),
        (lambda: pj.solve(OneYear(objective=pj.Shortfall(target=1, outcome=lambda path: path.date))), "one number"),
        (lambda: pj.solve(OneYear(objective=pj.Shortfall(target=1), limits=LIMIT), pj.Grid()), "no Bellman equation"),
        (lambda: pj.solve(OneYear(objective=pj.MeanCVaR(), limits=[LIMIT, LIMIT])), "must give one Limits"),
        (lambda: pj.solve(OneYear(objective=pj.projection.LifetimeUtility(risk_aversion=2))), "a projection's"),
        (lambda: pj.frontier(pj.load_model("liquid_saver")), "this objective has neither"),
        (lambda: pj.frontier(pj.load_model("cairns_simple")), "tilted"),
        (lambda: pj.compare(pj.load_model("cairns_simple"), {}), "tilted"),
        (lambda: pj.load_model("cairns_simple", {"objective.kind": "mean_cvar"}), "tilted"),
    ],
)
def test_what_cannot_work_says_why(attempt, message):
    with pytest.raises(pj.InputError, match=message):
        attempt()


def test_a_problems_own_use_of_these_names_is_left_alone():
    class Older(OneYear.__base__):
        member: jax.Array = pj.parameter("Her age.", default=60)
        dates, states, shocks, start, step = (
            getattr(OneYear, x) for x in ("dates", "states", "shocks", "start", "step")
        )
        premium = 0.05

        def limits(self):
            return 0, 0.5

        def choices(self, date, state):
            return {"share": pj.Interval(*self.limits())}

        def objective(self):
            return pj.Rewards(terminal=lambda state: state.wealth)

    assert pj.solve(Older(), pj.Grid(points=17, nodes=3)).value == pytest.approx(1.025)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("objective", "reference", "tolerance"),
    [
        ({"kind": "shortfall", "target": 70}, 18.457, 0.005),
        ({"kind": "mean_cvar", "level": 0.05, "mean_weight": 0.25}, 50.237, 0.01),
        ({"kind": "loss_aversion", "target": 55, "aversion": 2.25, "curvature": 0.88}, 10.603, 0.005),
    ],
)
def test_target_date_as_a_problem_meets_dynamic_programming(example, objective, reference, tolerance):
    """The references are those of tests/projection/test_fitting.py."""
    model = example("target_date", {"objective": objective})
    score = pj.evaluate(model, pj.solve(model).rule, pj.MonteCarlo(paths=2**22), key=1)
    assert score.value == pytest.approx(reference, rel=tolerance)


@pytest.mark.slow
def test_target_date_as_a_problem_has_a_frontier(example):
    found = pj.frontier(example("target_date"), dataclasses.replace(ASCENT, iterations=600), points=3)
    assert np.all(np.diff(found.mean_outcome) > 0) and np.all(np.diff(found.risk) > 0)
    assert found.risk[0] == pytest.approx(18.457, rel=0.02)
    assert found.mean_outcome[-1] == pytest.approx(np.sum(1.06 ** np.arange(1, 31)), rel=0.01)  # all in stock


@pytest.mark.slow
def test_the_limit_on_poverty_binds_and_holds_on_fresh_paths(example):
    model, free = example("poverty_limit"), example("means_test")
    best, fit = pj.solve(free), pj.solve(model)

    def poverty(rule):
        spending = pj.simulate(free, rule, paths=65_536, key=7, history=True).history["consumption"]
        return np.mean(np.min(spending[:, 85 - 67 : 96 - 67], axis=1) < 40)

    assert 0.03 < poverty(fit.rule) < 0.05 < 0.2 < poverty(best.rule)
    assert 0.95 * best.value < fit.value < best.value
