"""The account and the usual strategies, against a plain loop over the same scenarios."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pensionjax as pj
from pensionjax import projection as pr

RANDOM = np.random.default_rng(0)
MONTHS = np.exp(RANDOM.normal([0.006, 0.003, 0.002], [0.08, 0.02, 0.003], (40, 96, 3)))
SET = pr.ScenarioSet(
    names=("stock", "bond", "inflation"), returns=MONTHS, money="nominal", frequency="monthly", held_out=1
)
MORTALITY = pj.GompertzMakeham(mode=66, scale=6)


def member(step="yearly", **changes):
    plan = {"initial_wealth": 1, "contribution_rate": 0.06, "employer_rate": 0.04, "fee": 0.01, "state_pension": 0.1}
    return pr.Model(
        scenarios=SET,
        plan=pr.Plan(entry_age=60, retirement_age=62, final_age=68, state_pension_age=64, step=step, **plan),
        salary=pr.Salary(initial=2, growth=0.03),
        annuity=pr.Annuity(share=0.3, age=63, interest=0.02, loading=0.05, indexed=False),
        mortality=MORTALITY,
        **{"objective": pr.LifetimeUtility(risk_aversion=3, discount=0.9, bequest=2)} | changes,
    )


def alive(age, since=62):
    return np.exp(np.exp((since - 66) / 6) - np.exp((age - 66) / 6))


def by_hand(wanted, periods):
    """Funds, incomes and cuts, of shape (dates, scenarios), when 60% is held in stock."""
    returns = MONTHS.reshape(40, 8 * periods, -1, 3).prod(axis=2)
    terms = np.arange(67 * periods) / periods
    price = 1.05 * np.sum(alive(63 + terms, 63) * 1.02**-terms) / periods
    fund, annuity, last, rows = np.ones(40), np.zeros(40), None, []
    for date, age in enumerate(60 + np.arange(8 * periods) / periods):
        if age == 63:
            fund, annuity = 0.7 * fund, 0.3 * fund / price
        last = wanted(age, fund, last) if age >= 62 else np.zeros(40)
        paid = np.minimum(last, fund * periods)
        rows.append([fund, paid + annuity + 0.1 * (age >= 64), last - paid - annuity > 1e-12])
        stock, bond, prices = returns[:, date].T
        flow = (0.2 * 1.03 ** (age - 60) * (age < 62) - paid) / periods
        fund = (fund + flow) * (0.6 * stock + 0.4 * bond) / prices * 0.99 ** (1 / periods)
        annuity = annuity / prices
    return *np.moveaxis(rows, 1, 0), fund


def guarded(age, fund, last):
    if age == 62 or age % 1:
        return 0.2 * fund if age == 62 else last
    return last * np.where(last > 0.24 * fund, 0.9, np.where(last < 0.16 * fund, 1.1, 1))


SPENDING = {
    "level": (pr.Level(rate=0.15), lambda age, fund, last: 0.15 * fund if age == 62 else last),
    "amount": (pr.Level(amount=0.2), lambda age, fund, last: np.full(40, 0.2)),
    "share": (pr.Share(rate=0.2), lambda age, fund, last: 0.2 * fund),
    "guardrails": (pr.Guardrails(rate=0.2), guarded),
    "life": (pr.LifeExpectancy(), lambda age, fund, last: fund / alive(np.arange(age, 130), age).sum()),
}


@pytest.mark.parametrize(("name", "periods"), [*((name, 1) for name in SPENDING), ("guardrails", 12)])
def test_the_account_follows_its_equation(name, periods):
    spending, wanted = SPENDING[name]
    model = member("yearly" if periods == 1 else "monthly")
    found = pj.simulate(model, pr.ConstantMix(weights=[0.6, 0.4], spending=spending))
    funds, incomes, cuts, last = by_hand(wanted, periods)
    for series, expected in {"wealth": funds, "income": incomes, "ruined": cuts}.items():
        np.testing.assert_allclose(found.history[series], expected.T, atol=1e-10)

    ages, later = model.dates[2 * periods :, None], slice(2 * periods, None)
    living, discounts = alive(ages), 0.9 ** (ages - 62)
    deaths = -np.diff(living, axis=0, append=0) * discounts * 0.9 ** (1 / periods) * 2
    estates = 0.1 + np.vstack([funds[1:], last])[later] / 2
    total = (living * discounts / periods * incomes[later] ** -2.0 + deaths * estates**-2.0).sum(axis=0)
    expected = (total.mean() / (living * discounts / periods + deaths).sum()) ** -0.5
    assert found.value == pytest.approx(expected, rel=1e-9)


def test_success_allows_for_death_and_a_cost_makes_up_the_gap():
    model = member()
    rules = {name: pr.ConstantMix(weights=[0.6, 0.4], spending=SPENDING[name][0]) for name in ("share", "amount")}
    found = pr.compare(model, rules)
    assert f"{float(found.objective['share']):.6g}" in repr(found) and "limit_probabilities" not in repr(found)
    cuts = by_hand(SPENDING["amount"][1], 1)[2][2:]
    assert 0 < cuts[-1].mean() < 1
    assert found.success_rate["amount"] == pytest.approx(1 - (cuts * alive(np.arange(62, 68))[:, None]).max(0).mean())
    richer = model.enriched(1 + found.cost_percent["amount"] / 100)
    assert pr.compare(richer, {"": rules["amount"]}).objective[""] == pytest.approx(
        float(found.objective["share"]), rel=1e-6
    )


def test_every_outcome():
    names = ("fund", "retirement_fund", "money_back", "income", "lowest_income", "replacement_ratio", "surplus")
    model = member(limits=pr.Limits(outcome=names, at_least=0, probability=0.5))
    rule = pr.ConstantMix(weights=[0.6, 0.4], spending=pr.Level(amount=0.2)).rule(model)
    found = pj.problem.sample(model, rule, pj.MonteCarlo(), jax.random.key(0)).outcomes.limited
    funds, incomes, _, last = by_hand(SPENDING["amount"][1], 1)
    income = np.average(incomes[2:], axis=0, weights=alive(np.arange(62, 68)))
    unpaid = np.maximum(0.2 - incomes[2:] + 0.1 * (np.arange(62, 68) >= 64)[:, None], 0).sum(axis=0)
    expected = [last, funds[2], funds[2] / 1.406, income, incomes[2:].min(axis=0), income / 2.06, last - unpaid]
    np.testing.assert_allclose(found, np.transpose(expected), atol=1e-10)


def test_derivatives_agree_with_finite_differences():
    model, strategy = member(), pr.Lifestyle(switch_years=3, spending=pr.Share(rate=0.2))
    keys = ("plan.fee", "salary.growth", "annuity.share", "mortality.mode", "objective.risk_aversion")
    start = jnp.array([pj.parameters(model)[key] for key in keys])

    def value(numbers):
        return pj.evaluate(pj.replace(model, dict(zip(keys, numbers, strict=True))), strategy).value

    differences = [(value(start + step) - value(start - step)) / 2e-6 for step in 1e-6 * np.eye(len(keys))]
    np.testing.assert_allclose(jax.grad(value)(start), differences, rtol=1e-5)


def test_windows_give_exact_counts_and_the_lowest_sustainable_withdrawal():
    returns = np.exp(RANDOM.normal([0.04, 0.01], [0.2, 0.06], (41, 2)))
    history = pr.History(
        names=("stock", "bond"), returns=returns, money="real", frequency="yearly", first_year=1900, sampling="windows"
    )
    study = pj.load_config("drawdown", {"plan.final_age": 75, "plan.withdrawal": 0.1, "solver.iterations": 5})
    study = dataclasses.replace(study, model=dataclasses.replace(study.model, scenarios=history))
    with pytest.warns(UserWarning, match="History is one sample|same years"):
        run = pj.run(study)
    mixed = returns.mean(axis=1)
    most = np.array([1 / (1 + np.sum(1 / np.cumprod(mixed[start : start + 9]))) for start in range(32)])
    assert 0 < np.mean(most >= 0.1) < 1
    assert run.summary["success_rate"]["balanced"] == np.mean(most >= 0.1)
    assert run.summary["sustainable_withdrawal"]["balanced"] == pytest.approx(most.min(), rel=1e-12)
    assert run.summary["worst_start"]["balanced"] == 1900 + most.argmin()


def test_a_source_serves_any_problem():
    class Holder(pj.Problem):
        dates = range(3)
        states = {"wealth": pj.Interval()}
        shocks = {"market": SET}

        def start(self):
            return {"wealth": 1.0}

        def choices(self, date, state):
            return {"share": pj.Interval(0, 1)}

        def step(self, date, state, choice, shock):
            return {"wealth": state.wealth * choice.share * shock.market["stock"]}

        def objective(self):
            return pj.PathObjective(lambda path: path.final.wealth)

    assert pj.evaluate(Holder(), lambda state: {"share": 1.0}).value == pytest.approx(MONTHS[:, :36, 0].prod(1).mean())


@pytest.mark.parametrize(
    ("config", "changes", "message"),
    [
        ("drawdown", {"scenarios.money": "nominal"}, "inflation is needed to make nominal returns real"),
        ("drawdown", {"assets": ["stock", "gold"]}, "among the scenarios' assets: stock, bond"),
        ("drawdown", {"constraints.max_weights": 0.4}, "add up to less than 1"),
        ("target_date", {"objective.outcome": "income"}, "needs an income"),
        ("target_date", {"plan.withdrawal": 0.04}, "never paid"),
        ("target_date", {"annuity.interest": 0.01}, "would pay nothing"),
        ("target_date", {"strategies.balanced.weights": [60, 40]}, "must sum to 1"),
        ("target_date", {"limits": {"outcome": "fund", "at_least": 30}}, "probability or percentile"),
    ],
)
def test_a_model_that_cannot_be_is_refused(config, changes, message):
    with pytest.raises(pj.InputError, match=message):
        pj.load_config(config, changes)


def test_a_strategy_must_agree_with_the_plan_on_who_decides_withdrawals():
    with pytest.raises(pj.InputError, match="does not say how to draw down"):
        pj.evaluate(member(), pr.ConstantMix(weights=[1]))
    with pytest.raises(pj.InputError, match="fixes the withdrawals"):
        pj.evaluate(pj.load_model("drawdown"), pr.ConstantMix(weights=[1], spending=pr.Share(rate=0.1)))


def test_a_glide_path_in_steps_holds_each_row_until_the_next():
    path = pr.GlidePath(years_to_retirement=[1, 2, -3], weights=[[0.5, 0.5], [1, 0], [0, 1]], interpolation="step")
    assert path.weights_at(member())[:, 0].tolist() == [1, 0.5, 0.5, 0.5, 0.5, 0, 0, 0]
