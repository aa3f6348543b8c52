"""Figures that a person would act on, each with its value by hand."""

import dataclasses

import numpy as np
import pytest

import pensionjax as pj
from pensionjax import projection as pr

MORTALITY = pj.GompertzMakeham(mode=89, scale=9.5)
NOTHING = pr.Lognormal(names=["stock"], means=[0], deviations=[0], risk_free_rate=0)
HALF = pr.ConstantMix(weights=[0.5, 0.5])


def retiree(outcome, plan, **parts):
    """A fund of 100 at 65, with no real return."""
    plan = pr.Plan(**{"entry_age": 65, "retirement_age": 65, "initial_wealth": 100} | plan)
    usual = {"scenarios": NOTHING, "mortality": MORTALITY, "scored_paths": 8}
    return pr.Model(plan=plan, objective=pr.Custom(outcome=outcome), **usual | parts)


def scores(model, strategy=HALF):
    return pj.compare(model, {"own": strategy})


def test_an_annuitants_income_is_that_of_her_whole_life():
    plan = {"entry_age": 64, "state_pension": 10, "state_pension_age": 66}
    assert pj.evaluate(retiree("income", plan, annuity=pr.Annuity(interest=0.02)), HALF).value == pytest.approx(
        15.397, abs=5e-4
    )
    level = retiree("income", {"entry_age": 64}, annuity=pr.Annuity(interest=0.05, indexed=False), inflation=0.03)
    assert pj.evaluate(level, HALF).value == pytest.approx(5.622, abs=5e-4)


def test_a_fund_that_an_annuity_takes_whole_is_no_objective():
    changes = {"annuity": {"interest": 0.02}, "mortality": {"kind": "gompertz_makeham", "mode": 89, "scale": 9.5}}
    for method in (None, pj.GradientAscent(), pj.Grid()):
        with pytest.raises(pj.ParameterError, match="always 0 once the annuity"):
            pj.solve(pj.load_model("target_date", changes), method)


def test_an_annuity_that_takes_over_the_withdrawals_is_no_ruin():
    scenarios = pr.Lognormal(names=["stock"], means=[0.06], deviations=[0.18], risk_free_rate=0.01)
    parts = {"scenarios": scenarios, "annuity": pr.Annuity(age=75, interest=0.02), "scored_paths": 4_096}
    model = retiree("lowest_income", {"final_age": 100, "withdrawal": 4}, **parts)
    short = np.asarray(pj.simulate(model, HALF, paths=4_096).outcomes) < 4 - 1e-9
    assert 0.005 < short.mean() < 0.1
    assert scores(model).success_rate["own"] == pytest.approx(
        1 - short.mean() * float(MORTALITY.survival(65, 75)), abs=1e-3
    )


@pytest.mark.parametrize("retirement_age", [65, 67])
def test_a_debt_does_not_become_a_fund_in_a_second_crash(retirement_age):
    returns = np.tile([0.5, 1.0], (4, 2, 1))
    scenarios = pr.ScenarioSet(names=("stock", "cash"), returns=returns, money="real", frequency="yearly", held_out=1)
    parts = {"scenarios": scenarios, "mortality": None, "constraints": pr.Constraints(long_only=False)}
    model, draws = retiree("fund", {"retirement_age": retirement_age, "final_age": 67}, **parts), retirement_age == 65
    found = scores(model, pr.ConstantMix(weights=[3, -2], spending=pr.Share(rate=0.04) if draws else None))
    assert found.objective["own"] == pytest.approx(-48 if draws else -50)
    assert not draws or found.success_rate["own"] == 0


@pytest.mark.parametrize("step", ["yearly", "monthly"])
def test_rounding_is_no_ruin(step):
    model = retiree("surplus", {"final_age": 85, "withdrawal": 5, "step": step}, mortality=None)
    found = scores(model)
    assert (found.success_rate["own"], found.objective["own"] >= 0) == (1, True)
    assert scores(pj.replace(model, {"plan.withdrawal": 5.0001})).success_rate["own"] == 0


@pytest.mark.slow
def test_a_run_says_who_outlives_the_plan_and_how_deep_the_cuts_are(tmp_path):
    """Spending 4% of a fund with no return cuts it by 4% a year, and by over 30% from 74."""
    model = dataclasses.replace(retiree("income", {"final_age": 90}), objective=pr.LifetimeUtility(risk_aversion=2))
    share = pr.ConstantMix(weights=[0.5, 0.5], spending=pr.Share(rate=0.04))
    method = pj.GradientAscent(rule="constant_mix", iterations=1, paths=4)
    run = pj.run(pj.Study(model, method, {"share": share}, pj.MonteCarlo(paths=8)))
    assert run.summary["outlive_probability"] == pytest.approx(0.357, abs=5e-4)
    found = [run.summary[name]["share"] for name in ("cut_probability", "deep_cut_probability", "cut_years")]
    alive = np.asarray(MORTALITY.survival(65, np.arange(66, 90)))
    assert found == pytest.approx([alive[0], alive[8], alive.sum()])
    pj.report.write_report(run, tmp_path / "report.html")
    assert "provides for nothing after 90, is 35.7%" in (tmp_path / "report.html").read_text()


def test_a_mix_is_described_as_it_ran():
    model = pj.load_model("target_date", {"constraints.max_weights": [0.6, 1]})
    assert pr.ConstantMix(weights=[0.8, 0.2]).describe(model).endswith("which the limits make 60% stock, 40% cash")
    assert pr.ConstantMix(weights=[0.5, 0.5]).describe(model) == "Always 50% stock, 50% cash"


def test_a_fee_in_percent_is_warned_of():
    with pytest.warns(UserWarning, match="75% a year. Write 0.0075"):
        pj.solve(pj.load_model("cairns_simple", {"plan.fee": 0.75}))


@pytest.mark.slow
def test_a_limit_that_held_out_scenarios_break_is_refused():
    """Every second pair of scenarios is held out."""
    good, bad = np.tile([1.1, 1.0], (200, 6, 1)), np.tile([0.7, 0.9], (200, 6, 1))
    parts = {"money": "real", "frequency": "yearly", "held_out": 0.5}
    scenarios = pr.ScenarioSet(
        names=("stock", "cash"), returns=np.concatenate([good, bad], axis=1).reshape(800, 3, 2), **parts
    )
    limits = pr.Limits(outcome="fund", at_least=95, probability=0.9)
    model = retiree("fund", {"entry_age": 62}, scenarios=scenarios, limits=limits, scored_paths=None)
    with pytest.raises(pj.LimitError, match=r"but only 0\.0% on those held out"):
        pj.solve(model, pj.GradientAscent(rule="constant_mix", iterations=20))


@pytest.mark.slow
def test_a_costs_error_is_its_spread_over_seeds():
    study = pj.load_config("whole_life", {"scored_paths": 4_096})
    rules = {name: study.strategies[name] for name in ("life_expectancy", "lifestyle")}
    found = [pj.compare(study.model, rules, key=seed) for seed in range(40)]
    costs, errors = (
        [float(getattr(x, name)["lifestyle"]) for x in found] for name in ("cost_percent", "cost_percent_error")
    )
    assert np.mean(errors) == pytest.approx(np.std(costs, ddof=1), rel=0.35)
