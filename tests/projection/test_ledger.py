"""Every series and outcome against `plain_ledger`, over seeded combinations of a plan's options."""

import importlib.util
from pathlib import Path

import jax
import numpy as np
import pytest

import pensionjax as pj
from pensionjax import projection as pr
from pensionjax.problem.scores import sampled

_spec = importlib.util.spec_from_file_location("plain_ledger", Path(__file__).with_name("plain_ledger.py"))
plain = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(plain)

PATHS, YEARS, MIX = 12, 10, [0.7, 0.3]
RETURNS = np.exp(np.random.default_rng(0).normal([0.03, 0.01], [0.25, 0.05], (PATHS, YEARS, 2)))
SCENARIOS = pr.ScenarioSet(names=("stock", "bond"), returns=RETURNS, money="real", frequency="yearly", held_out=1)
SPENDING = {
    "level": (pr.Level(rate=0.25), lambda age, fund, last: 0.25 * fund if age == 63 else last),
    "share": (pr.Share(rate=0.2), lambda age, fund, last: 0.2 * fund),
    "fixed": (None, lambda age, fund, last: 30.0),
}


def job(random):
    return {
        "contribution_rate": random.uniform(0, 0.1),
        "employer_rate": random.uniform(0, 0.1),
        "state_pension": random.uniform(5, 10),
        "retirement_age": 63,
        "state_pension_age": int(random.integers(63, 66)),
    }


def salary(random):
    return {"initial": random.uniform(20, 60), "growth": random.uniform(0, 0.03)}


def gompertz(random):
    return {"kind": "gompertz_makeham", "mode": random.uniform(64, 72), "scale": random.uniform(5, 9)}


def shared_tables(random):
    plan = job(random) | {"entry_age": 60, "final_age": 60 + YEARS, "fee": random.uniform(0, 0.02)}
    annuity = {"share": random.uniform(0.2, 1), "interest": 0.03, "loading": 0.05, "indexed": bool(random.integers(2))}
    annuity["age"] = int(random.choice([63, 66]))
    return {
        "plan": plan,
        "salary": salary(random),
        "inflation": 0.04,
        "mortality": gompertz(random),
        "annuity": annuity,
    }


def built(tables, outcomes):
    objective = {"kind": "mean_variance", "aversion": 1, "outcome": "retirement_fund"}
    limits = {"outcome": list(outcomes), "at_least": [0] * len(outcomes), "probability": [0.5] * len(outcomes)}
    scenarios = {"kind": "lognormal", "names": ["stock", "bond"], "means": [0, 0], "deviations": [0, 0]}
    config = tables | {"model": "projection", "scenarios": scenarios, "objective": objective, "limits": limits}
    return pj.replace(pj.io.from_config(config).model, {"scenarios": SCENARIOS})


@jax.jit
def followed(model, rule):
    found = sampled(model, rule, pj.MonteCarlo(paths=PATHS), jax.random.key(0))
    return pj.simulate(model, rule, paths=PATHS).history, found.limited, found.figures, jax.tree.leaves(found.outcomes)


def require_adds_up(table):
    def total(*names):
        return sum(table[name] for name in names if name in table)

    incomes = total("salary", "other_income", "benefit", "withdrawals")
    np.testing.assert_allclose(incomes, total("saved", "tax", "expenses", "spending"), atol=1e-9)
    for name in {column.partition(".")[0] for column in table if "." in column}:
        rises = total(*(f"{name}.{part}" for part in ("opening", "paid_in", "growth")))
        falls = total(*(f"{name}.{part}" for part in ("drawn", "growth_tax", "annuitised")))
        np.testing.assert_allclose(rises - falls, table[f"{name}.closing"], atol=1e-9)
        np.testing.assert_allclose(table[f"{name}.opening"][1:], table[f"{name}.closing"][:-1], atol=1e-9)


@pytest.mark.parametrize("seed", [*range(3), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 12))])
def test_one_member(seed):
    random = np.random.default_rng(seed)
    tables, (spending, wanted) = shared_tables(random), list(SPENDING.values())[seed % 3]
    tables["plan"] |= {"initial_wealth": 100} | ({"withdrawal": 30} if spending is None else {})
    if seed % 4 == 1:  # no drawdown
        tables["plan"] = {key: x for key, x in tables["plan"].items() if key not in ("final_age", "withdrawal")}
        tables["annuity"]["age"], spending = 63, None
    elif seed % 4 == 3:
        del tables["annuity"]
    expected = [plain.member(tables, returns @ MIX, wanted) for returns in RETURNS]
    model, strategy = built(tables, expected[0][1]), pr.ConstantMix(weights=MIX, spending=spending)
    history, outcomes, figures, _ = followed(model, strategy.rule(model))
    found = history, dict(zip(expected[0][1], outcomes.T, strict=True)), figures
    for part, ours in enumerate(found):
        for name in expected[0][part]:
            np.testing.assert_allclose(ours[name], [path[part][name] for path in expected], atol=1e-9, err_msg=name)
    require_adds_up(table := pr.ledger(model, strategy, 5))
    np.testing.assert_allclose(table["fund.opening"], history["wealth"][5])


def household_tables(seed):
    random = np.random.default_rng(seed)
    tables, other = shared_tables(random), "member" if seed % 3 == 2 else "partner"
    if other == "partner":
        tables["partner"] = job(random) | {"age": 58, "salary": salary(random), "mortality": gompertz(random)}
        tables["annuity"]["survivor_share"] = random.uniform()
    if seed % 4 == 3:
        del tables["annuity"]
    least = {"least_ages": [65, 68], "least_rates": [0.1, 0.3]}
    second = {"tax": "withdrawals"} if seed % 2 else {"tax": "growth", "growth_tax": 0.15}
    tables["accounts"] = {
        "pension": {"initial": 200, "tax": "withdrawals", "taxed_share": 0.75, "earliest_age": 62, "max_deposit": 22}
        | least,
        "second": {"initial": 80, "owner": other, "deposits_until": 50} | second,
        "savings": {"initial": 150} | ({"tax": "growth", "growth_tax": 0.25} if seed % 2 else {"tax": "nothing"}),
    }
    tables["incomes"] = {
        "company": {"amount": 9, "person": "member", "age": 62, "survivor_share": 0.5, "indexed": False},
        "rent": {"amount": 4, "until": 67},
        "legacy": {"amount": 30, "person": other, "age": 64, "once": True, "taxed": False},
    }
    tables["expenses"] = {"mortgage": {"amount": 2, "until": 64, "indexed": False}}
    flags = dict(zip(("split", "indexed"), map(bool, random.integers(2, size=2)), strict=True))
    tables["tax"] = {"thresholds": [10, 30, 55], "rates": [0.2, 0.45, 0.35]} | flags
    tapers = {"income_threshold": 20, "income_taper": 0.2, "asset_threshold": 80, "asset_taper": 0.03}
    return tables | {"benefit": {"amount": 9, "age": 63} | tapers}


FRACTIONS = {"withdrawal": 0.15, "deposit": 0.5, "spending": 0.4}


class ByFractions(pj.Part):
    def __call__(self, state):
        names = ("withdrawal.pension", "withdrawal.second", "deposit.pension", "spending")
        return {name: pj.Fraction(FRACTIONS[name.partition(".")[0]]) for name in names} | {"weights": np.array(MIX)}


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 8))])
def test_a_household(seed):
    tables = household_tables(seed)
    model = pj.replace(built(tables, ["fund", "lowest_income"]), {"objective": pr.LifetimeUtility(risk_aversion=3)})
    history, outcomes, _, (levels, *_) = followed(model, ByFractions())
    whos = np.asarray(history.get("alive", np.ones((PATHS, YEARS))), int)
    assert "partner" not in tables or set(whos.ravel()) == {0, 1, 2}
    for path, who in enumerate(whos):
        series, fund = plain.household(
            tables, RETURNS[path] @ MIX, who, lambda what, least, most: least + FRACTIONS[what] * (most - least)
        )
        for name, values in series.items():
            np.testing.assert_allclose(history[name][path], values, atol=1e-9, err_msg=name)
        assert list(outcomes[path]) == pytest.approx([fund, series["spending"][3:].min()])
        ages = 60 + np.arange(YEARS)
        dying = [1 - plain.survival(tables["mortality"], ages, ages + 1), np.ones(YEARS)]
        if "partner" in tables:
            dying[1] = 1 - plain.survival(tables["partner"]["mortality"], ages - 2, ages - 1)
        weights = np.cumprod([1, *(0.98 * (1 - np.choose(who, [dying[0] * dying[1], *dying])))[:-1]])
        lived = series["spending"] / np.where(who == 0, 1.5, 1)
        assert levels[path] == pytest.approx((weights @ lived**-2 / weights.sum()) ** -0.5)
    require_adds_up(table := pr.ledger(model, ByFractions(), 3))
    np.testing.assert_allclose(table["spending"], history["spending"][3])
