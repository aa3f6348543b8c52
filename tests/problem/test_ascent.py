"""Ascent that starts and stops by itself, against closed forms and the grid."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pensionjax as pj
from pensionjax.analysis import optimise as optimising

AVERSION = "preferences.risk_aversion"
BRIEF = pj.GradientAscent(iterations=60, gap=False)
pytestmark = pytest.mark.optimised


class Spender(pj.Problem):
    """Samuelson's problem on four dates."""

    kind = "ascent_spender"
    preferences: pj.PowerUtility = pj.section("Attitude to risk.")
    dates = range(4)
    states = {"wealth": pj.Interval(0, 400)}
    shocks = {"market": pj.Normal(0.05, 0.15)}

    def start(self):
        return {"wealth": 100.0}

    def choices(self, date, state):
        return {"consumption": pj.Interval(0, state.wealth), "equity": pj.Interval(0, 1)}

    def step(self, date, state, choice, shock):
        return {"wealth": (state.wealth - choice.consumption) * (1 + choice.equity * jnp.expm1(shock.market))}

    def objective(self):
        return pj.ExpectedUtility(self.preferences, discount=0.8)


def spender(aversion):
    return Spender(preferences=pj.PowerUtility(risk_aversion=aversion))


def samuelson(aversion):
    """The best certainty equivalent, and the first consumption."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    growths = 1 + np.linspace(0, 1, 1001)[:, None] * np.expm1(0.05 + 0.15 * nodes)
    sure = np.max((growths ** (1 - aversion) @ weights / weights.sum()) ** (1 / (1 - aversion)))
    years = np.sum((0.8 * sure ** (1 - aversion)) ** (np.arange(4) / aversion))
    return 100 * (years**aversion / np.sum(0.8 ** np.arange(4))) ** (1 / (1 - aversion)), 100 / years


@pytest.fixture(scope="module")
def fit():
    return pj.solve(spender(1.5), pj.GradientAscent())


def test_it_stops_by_itself_at_the_optimum_and_sits_on_limits(fit):
    optimum, model = samuelson(1.5)[0], spender(1.5)
    assert fit.value == pytest.approx(optimum, rel=1e-4)
    assert len(fit.trace) < 3_000
    assert 0 < fit.gap < 0.003 * optimum
    assert fit.rule(model.state(1, wealth=70))["equity"] == 1
    assert fit.rule(model.state(3, wealth=25))["consumption"] == 25


def test_a_fit_cut_short_warns_and_its_gap_covers_the_distance():
    with pytest.warns(UserWarning, match="may fall short of the optimum"):
        short = pj.solve(spender(1.5), pj.GradientAscent(iterations=2, paths=1_024))
    distance = samuelson(1.5)[0] - short.value
    assert len(short.trace) == 2
    assert 0.005 * short.value < distance < short.gap < 3 * distance


def test_a_killed_fit_resumes_to_the_same_rule(fit, tmp_path):
    def kill(label, done, total):
        if done > 300:  # within the second round
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        pj.solve(spender(1.5), pj.GradientAscent(), progress=kill, checkpoint=pj.io.Checkpoint(tmp_path))
    seen = []
    options = {"progress": lambda label, done, total: seen.append(done), "checkpoint": pj.io.Checkpoint(tmp_path)}
    resumed = pj.solve(spender(1.5), pj.GradientAscent(), **options)
    assert min(seen) > 300
    jax.tree.map(np.testing.assert_array_equal, resumed, fit)


def test_ctrl_c_keeps_the_best_so_far_and_a_later_fit_starts_from_it():
    def interrupt(label, done, total):
        if done > 300:
            raise KeyboardInterrupt

    with pytest.warns(UserWarning, match="interrupted after"):
        kept = pj.solve(spender(1.5), pj.GradientAscent(), progress=interrupt)
    assert kept.gap is None
    assert kept.value == pytest.approx(samuelson(1.5)[0], rel=1e-3)
    still = pj.GradientAscent(iterations=1, paths=1_024, learning_rate=1e-9, gap=False)
    for start in (kept, kept.rule):
        assert pj.optimise(spender(1.5), start, still).value == pytest.approx(float(kept.value), rel=1e-8)


@pytest.mark.slow
def test_the_gap_is_in_the_summary_the_report_and_the_saved_run(fit, tmp_path):
    run = pj.run(pj.Study(spender(1.5), pj.GradientAscent(), sampling=pj.MonteCarlo(paths=64)))
    assert run.summary["gap"] == fit.gap
    pj.report.write_report(run, tmp_path / "report.html")
    assert "may fall short of the optimum by about" in (tmp_path / "report.html").read_text()
    pj.io.save(run, tmp_path / "run")
    jax.tree.map(np.testing.assert_array_equal, pj.io.load_run(tmp_path / "run").solution, fit)


def test_an_objective_that_is_not_recursive_has_no_gap_and_says_why():
    class Cautious(Spender):
        def objective(self):
            return pj.MeanCVaR(outcome=lambda path: path.choice.consumption.min())

    model = Cautious(preferences=pj.PowerUtility(risk_aversion=2))
    fit = pj.solve(model, pj.GradientAscent(rule="by_date", iterations=3))
    assert fit.gap is None
    assert "because the objective is not recursive" in optimising.gap_in_words(model, fit)


def test_it_steps_back_from_where_the_reward_is_undefined():
    """log c + log(1.1 − c) is greatest at 0.55, and steps this long land beyond 1.1."""

    class Ledge(pj.Problem):
        dates, states = range(1), {"unused": pj.Interval()}

        def start(self):
            return {"unused": 0.0}

        def choices(self, date, state):
            return {"c": pj.Interval(0, 40)}

        def step(self, date, state, choice, shock):
            return state

        def objective(self):
            return pj.Rewards(lambda date, state, choice: jnp.log(choice.c) + jnp.log(1.1 - choice.c))

    start = lambda logit: pj.problem.NeuralRule(  # noqa: E731
        by_date=[[logit]], dates=[0], centre=[0], spread=[1], shapes=(("c", ()),)
    )
    with pytest.warns(UserWarning, match="taken back"):
        pj.optimise(Ledge(), start(-8.0), pj.GradientAscent(iterations=20, learning_rate=8, gap=False))
    with warnings.catch_warnings(action="ignore"):
        fit = pj.optimise(Ledge(), start(-8.0), pj.GradientAscent(iterations=400, learning_rate=8, gap=False))
    assert np.isfinite(fit.trace).all()
    assert fit.rule({"date": 0, "unused": 0.0})["c"] == pytest.approx(0.55, abs=0.05)


def test_a_gradient_that_is_never_finite_is_an_error_and_no_fit():
    class Trapped(Spender):
        def objective(self):
            return pj.Rewards(lambda date, state, choice: jnp.where(date < 9, choice.equity, jnp.sqrt(-choice.equity)))

    with pytest.raises(pj.SolverError, match="could take no step"):
        pj.solve(Trapped(preferences=pj.PowerUtility(risk_aversion=2)), pj.GradientAscent(rule="by_date", iterations=3))


class Worker(pj.Problem):
    """Work or retire for good on five dates. Care, which she pays for, makes illness less likely."""

    taste: jax.Array = pj.parameter("The scale of the taste shocks.")
    dates = range(5)
    states = {
        "wealth": pj.Interval(0, 20),
        "care": pj.Interval(0, 0.5),
        "retired": pj.Options([False, True]),
        "ill": pj.Options([0, 1]),
    }

    @property
    def shocks(self):
        def chances(date, state):
            ill = 0.6 * jnp.exp(-6 * state.care)
            return jnp.stack([1 - ill, ill])

        return {"market": pj.Normal(0.03, 0.25), "ill": pj.Discrete([0, 1], chances)}

    def start(self):
        return {"wealth": 3.0, "care": 0.0, "retired": False, "ill": 0}

    def cash(self, state, choice):
        return state.wealth + 0.6 + choice.work - choice.spent

    def choices(self, date, state):
        return {
            "work": pj.Options([False, True], allowed=[True, ~state.retired], taste=self.taste),
            "spent": pj.Interval(0, 0.5),
            "consumption": lambda choice: pj.Interval(0, self.cash(state, choice)),
        }

    def step(self, date, state, choice, shock):
        wealth = (self.cash(state, choice) - choice.consumption) * jnp.exp(shock.market)
        return {"wealth": wealth, "care": choice.spent, "retired": ~choice.work, "ill": shock.ill}

    def objective(self):
        def reward(date, state, choice):
            return 2 + jnp.log(choice.consumption) - choice.work * (0.35 + 0.1 * date) - state.ill

        return pj.Rewards(reward, discount=0.95)


@pytest.mark.slow
@pytest.mark.parametrize("taste", [0.0, 0.3])
def test_discrete_decisions_and_chances_that_decisions_move_agree_with_the_grid(taste):
    model = Worker(taste=taste)
    best, fit = pj.solve(model, pj.Grid(points=41, other_points=11, nodes=5)), pj.solve(model, pj.GradientAscent())
    assert fit.value == pytest.approx(float(best.value), rel=1e-3)
    assert fit.rule(model.state(0))["spent"] == pytest.approx(float(best.rule(model.state(0))["spent"]), abs=0.03)
    assert not fit.rule(model.state(2, retired=True, wealth=0.1))["work"]


@pytest.mark.slow
def test_it_finds_the_date_to_retire(example):
    """Trying every date gives 42.8966, after six years of work."""
    model = example("retirement_choice", {"initial_wealth": 250})
    fit = pj.solve(model, pj.GradientAscent(iterations=400, paths=64, gap=False))
    assert fit.value == pytest.approx(42.8966, rel=1e-3)


def test_discrete_decisions_need_to_know_what_each_path_adds():
    class Ranked(Worker):
        def choices(self, date, state):
            return super().choices(date, state) | {"work": pj.Options([False, True])}

        def objective(self):
            return pj.PathObjective(lambda path: path.final.wealth, jnp.median)

    with pytest.raises(pj.InputError, match="cannot choose work for a statistic"):
        pj.solve(Ranked(taste=0), BRIEF)


@pytest.mark.slow
def test_one_fit_serves_a_sweep_and_a_calibration(monkeypatch):
    method, fits, climbed = (
        pj.GradientAscent(iterations=400, over={AVERSION: (2, 8)}, gap=False),
        [],
        optimising._climbed,
    )
    monkeypatch.setattr(optimising, "_climbed", lambda *given, **more: fits.append(1) or climbed(*given, **more))
    study, values = pj.Study(spender(4), method, sampling=pj.MonteCarlo(paths=64)), [2, 3.3, 8]
    table = pj.sweep(study, {AVERSION: values})
    np.testing.assert_allclose(table["certainty_equivalent"], [samuelson(x)[0] for x in values], rtol=2e-4)
    found = pj.calibrate(study, {AVERSION: (2, 8)}, {"consumption": {0: samuelson(3)[1]}})
    assert found.parameters[AVERSION] == pytest.approx(3, rel=0.05)
    assert len(fits) == 2
    with pytest.raises(pj.ParameterError, match="beyond its range"):
        pj.sweep(study, {AVERSION: [2, 9]})
    rule = pj.solve(spender(4), method).rule
    assert pj.evaluate(spender(8), rule).value == pytest.approx(samuelson(8)[0], rel=2e-4)
    with pytest.raises(pj.ParameterError, match="fitted over 2 to 8 only"):
        pj.evaluate(spender(9), rule)


def test_ranges_are_checked_and_a_config_can_give_them():
    for over in ({AVERSION: (8, 2)}, {AVERSION: 3}, [AVERSION], [(AVERSION, 2, 3)] * 2):
        with pytest.raises(pj.ParameterError, match="over"):
            pj.GradientAscent(over=over)
    with pytest.raises(pj.ParameterError, match="problems and life cycles"):
        pj.solve(pj.load_model("cairns_vasicek"), pj.GradientAscent(over={AVERSION: (2, 8)}))
    changes = {"solver.method": "gradient_ascent", "solver.over": [[AVERSION, 2, 8]]}
    assert pj.load_config("blake_wright_zhang", changes).method.over == ((AVERSION, 2, 8),)


@pytest.mark.slow
def test_it_stops_by_itself_under_jit_too(fit):
    hidden = jax.jit(lambda model: pj.solve(model, pj.GradientAscent()))(spender(1.5))
    assert hidden.value == pytest.approx(float(fit.value), rel=1e-5)
    assert hidden.gap == pytest.approx(float(fit.gap), rel=0.05)
    assert np.all(hidden.trace[len(fit.trace) :] == hidden.trace[len(fit.trace) - 1])


@pytest.mark.slow
def test_the_gap_of_a_rigid_form_is_to_the_optimum_of_all(example):
    with pytest.warns(UserWarning, match="may fall short"):
        fit = pj.solve(example("means_test"), dataclasses.replace(BRIEF, rule="by_date", iterations=300, gap=True))
    assert 51.194 - fit.value < fit.gap < 3 * (51.194 - fit.value)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "changes", "optimum"),
    [
        ("habit", {"form": "difference"}, 2.42282),
        ("guarantee", {}, 100.004),
        ("retirement", {}, 66.0517),
        ("retirement_choice", {"initial_wealth": 250}, 42.896618),
        ("decumulation", {}, 1568.5),
    ],
)
def test_hard_problems_meet_their_references(example, name, changes, optimum):
    """experiments/benchmarks/ascent.py has more of them, and where each reference is from."""
    model = example(name, changes)
    fit = pj.solve(model, pj.GradientAscent())
    score = pj.evaluate(model, fit.rule, pj.MonteCarlo(paths=2**21), key=1)
    assert score.value == pytest.approx(optimum, rel=3e-3 if name == "decumulation" else 2e-3)
    assert name == "decumulation" or optimum - score.value - 2 * score.error < fit.gap < 0.005 * optimum
