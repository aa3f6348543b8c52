"""A couple with two accounts. The references are a dynamic programme in NumPy, and a linear programme."""

import dataclasses

import jax
import numpy as np
import pytest

import pensionjax as pj
from pensionjax import projection as pr

SURE = {"mortality": "none", "partner.mortality": "none", "assets": ["cash"], "scenarios.risk_free_rate": 0.02}


def first_year(order, amount, changes=None):
    """What is drawn from the pension, taxed and spent at 70."""
    model = pj.load_model("retired_couple", changes)
    rule = pr.ConstantMix(weights=[0.5, 0.5], spending=pr.Level(amount=amount), order=order).rule(model)
    choice = jax.jit(lambda rule, state: rule(state))(rule, model.state(70))
    return float(choice["withdrawal.pension"]), float(choice["spending"])


def test_each_order_pays_for_the_same_spending():
    """Pensions of 34 leave 32.2 after tax. The mortgage takes 6, and the basic band has room for 46."""
    pension_first, savings_first = (pr.InOrder(accounts=x) for x in (["pension", "savings"], ["savings", "pension"]))
    assert first_year(pension_first, 50) == pytest.approx((46 + (56 - 0.8 * 46) / 0.6, 82.2))
    assert first_year(savings_first, 50) == pytest.approx((0, 82.2))
    assert first_year(savings_first, 160) == pytest.approx((16 / 0.8, 192.2))
    assert first_year(pr.Proportional(), 20) == pytest.approx((26 / (0.8 + 150 / 800), 52.2))
    assert first_year(pr.FillBand(band=1), 5) == pytest.approx((46, 37.2))
    assert first_year(pr.FillBand(band=1), 200) == pytest.approx((46 + (206 - 0.8 * 46 - 150) / 0.6, 232.2))


def test_accounts_are_keys_like_any_other():
    study = pj.load_config("retired_couple", {"accounts.savings.initial": 10, "incomes.legacy": "none"})
    model = pj.replace(study.model, {"accounts.pension.initial": 500, "tax.rates[1]": 0.5})
    assert (model.accounts.pension.initial, model.accounts.savings.initial) == (500, 10)
    assert model.incomes.names == ("company_pension",)
    assert "accounts.pension.initial" in pj.parameters(model) and "accounts.pension.initial" in str(model)
    again = pj.io.from_config(pj.io.to_config(dataclasses.replace(study, model=model))).model
    jax.tree.map(np.testing.assert_array_equal, again, model)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"accounts.pension.initial": -1}, "accounts.pension.initial must be at least 0"),
        ({"accounts.pension.intial": 1}, "nearest is accounts.pension.initial"),
        ({"accounts.items.initial": 1}, "accounts.items needs another name"),
        ({"accounts.savings.growth_tax": 0.2}, 'goes with tax = "growth"'),
        ({"tax.rates": [20, 40]}, "write 0.06 for 6%"),
        ({"tax.rates": [0.2]}, "one rate for each threshold"),
        ({"plan.initial_wealth": 5}, "give accounts.NAME.initial"),
        ({"plan.account": "pensoin"}, "plan.account must be the name"),
        ({"plan.step": "monthly"}, "must be yearly"),
        ({"incomes.legacy.age": 8}, "incomes.legacy falls on no date"),
        ({"incomes.legacy.indexed": False}, "inflation is needed"),
        ({"partner": "none", "accounts.savings.owner": "partner"}, "needs a partner"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(pj.InputError, match=message):
        pj.load_model("retired_couple", changes)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_retired_couple_meets_its_optimum_and_costs_each_order(tmp_path):
    run = pj.run(pj.load_config("retired_couple"))
    model, fit = run.study.model, run.solution
    assert pj.evaluate(model, fit.rule, pj.MonteCarlo(paths=2**19), key=5).value == pytest.approx(48.76, rel=3e-3)
    costs = run.summary["cost_percent"]
    assert (
        abs(costs["fill_basic_band"])
        < 0.5
        < costs["proportional"]
        < min(costs["pension_first"], costs["savings_first"])
    )
    pj.io.save(run, tmp_path / "run")
    loaded = pj.io.load_run(tmp_path / "run")
    assert pr.ledger(loaded.study.model, loaded.solution.rule).equals(pr.ledger(model, fit.rule))

    # The derivative holds the rule still, and the differences fit it again.
    sampling, brief = pj.MonteCarlo(paths=2**15), pj.GradientAscent(iterations=400, learning_rate=0.01, gap=False)

    def value(rate, method):
        return pj.optimise(pj.replace(model, {"tax.rates[0]": rate}), fit, method, score=sampling).value

    slope = jax.grad(value)(0.2, brief)
    assert slope == pytest.approx(float(value(0.22, brief) - value(0.18, brief)) / 0.04, rel=0.01)


@pytest.mark.slow
@pytest.mark.optimised
def test_with_no_risk_it_finds_the_most_that_can_always_be_spent():
    objective = {"kind": "utility", "outcome": "lowest_income", "risk_aversion": 1}
    model = pj.load_model("retired_couple", SURE | {"objective": objective})
    assert pj.solve(model).value == pytest.approx(65.3925, rel=3e-3)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_poorer_couple_with_a_means_tested_benefit_meets_its_optimum():
    changes = {"accounts.pension.initial": 400, "accounts.savings.initial": 50, "objective.risk_aversion": 3}
    changes["benefit"] = {"amount": 8, "income_threshold": 15, "income_taper": 0.5}
    model = pj.load_model("retired_couple", changes)
    found = pj.evaluate(model, pj.solve(model).rule, pj.MonteCarlo(paths=2**19), key=5)
    # By a separate dynamic programme in both accounts, extrapolated from grids of 37 and 73 points.
    assert found.value == pytest.approx(41.786, rel=3e-3)
