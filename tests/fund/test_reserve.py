import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.integrate import quad

import pensionjax as pj
from pensionjax import fund
from pensionjax.economy.mortality import PMA92, GompertzMakeham


def test_published_pensions_and_reserves(example):
    """By adaptive quadrature to age 120 of survival times Vasicek's bond price, at a risk-neutral mean of 0.073."""
    woman = pj.replace(example, {"mortality.mode": 92.63, "mortality.scale": 8.78})
    assert example.contract().pension_per_contribution == pytest.approx(24.4682, abs=5e-6)
    assert woman.contract().pension == pytest.approx(21.14084, abs=5e-6)
    np.testing.assert_allclose(example.reserve([45, 65, 80], 0.05), [-47.1048, -259.1452, -170.3337], atol=5e-5)


def test_sensitivity_is_the_slope_of_the_reserve(example):
    ages = [45, 65, 80]
    slope = (example.reserve(ages, 0.0501) - example.reserve(ages, 0.0499)) / 2e-4
    np.testing.assert_allclose(example.reserve_sensitivity(ages, 0.05), slope, rtol=1e-6)


def test_a_defined_benefit_is_the_same_contract_read_backwards(example):
    defined = pj.replace(example, {"plan.contribution": None, "plan.pension": 3 * example.contract().pension})
    assert defined.contract().contribution == pytest.approx(3, rel=1e-12)


@pytest.mark.parametrize(
    "benefit",
    [
        {"benefit": "life_annuity", "pension_volatility": [0.5]},
        {"benefit": "withdrawals", "withdrawal_years": 20},
        {"benefit": "lump_sum"},
    ],
    ids=lambda benefit: benefit["benefit"],
)
def test_each_benefit_at_constant_interest_and_mortality(benefit):
    terms = {"contribution_volatility": [0.25], "profit_sharing": 0.25, "share_before_retirement": False}
    model = fund.Model(
        plan=fund.Plan(entry_age=30, retirement_age=60, initial_wealth=1, contribution=2, **terms, **benefit),
        market=pj.Market(rate=pj.ConstantRate(initial=0.05), volatility=[[0.2]], price_of_risk=[0.2]),
        mortality=GompertzMakeham(mode=199, scale=1, accident_rate=0.02),
        preferences=fund.Preferences(risk_aversion=3),
    )
    saved = 2 * (1 - 0.25 * 0.2) * np.expm1(0.07 * 30) / 0.07
    price = {
        "life_annuity": (1 - 0.5 * 0.2) * -np.expm1(-0.06 * 70) / 0.06,
        "withdrawals": -np.expm1(-0.04 * 20) / 0.04,
        "lump_sum": 1,
    }
    assert model.contract().pension == pytest.approx(saved / price[benefit["benefit"]], rel=1e-10)
    last = {"life_annuity": 130, "withdrawals": 80, "lump_sum": 60}[benefit["benefit"]]
    np.testing.assert_allclose(model.reserve([30, 60 - 1e-9, last]), [0, -saved, 0], atol=1e-6)


def test_a_curve_and_a_life_table_price_the_contract(example, rates):
    model = pj.replace(example, {"market.rate": rates["hull_white"], "mortality": PMA92(), "plan.retirement_age": 62.5})
    curve, mortality = model.market.rate.curve, model.mortality
    value = jax.jit(lambda age: mortality.survival(25, age) * jax.numpy.exp(curve.log_discount(age - 25)))
    paid, owed = (quad(value, *ages, limit=200, epsrel=1e-7)[0] for ages in ((25, 62.5), (62.5, 121)))
    assert model.contract().pension == pytest.approx(paid / owed, rel=2e-5)


def test_the_papers_own_formula_gives_its_printed_pension(example, monkeypatch):
    experiments = Path(__file__).parents[2] / "experiments"
    monkeypatch.syspath_prepend(experiments)
    appendix_ratio = runpy.run_path(str(experiments / "menoncin_scaillet.py"))["appendix_ratio"]
    assert appendix_ratio(example) == pytest.approx(10.96856, abs=5e-6)


@pytest.mark.parametrize("padding", [0, 29])
def test_a_table_that_closes_early_is_integrated_to_its_own_end(padding):
    rates = np.asarray(pj.PMA92().death_probability(np.arange(20.0, 91)))
    table = pj.LifeTable(first_age=20, qx=np.append(rates, np.ones(padding)))
    model = pj.replace(pj.load_model("menoncin_scaillet"), {"mortality": table})
    terms = np.linspace(0, 7, 1401)
    annuity = np.trapezoid(table.survival(85, 85 + terms) * model.market.bond_price(terms, rate=0.05), terms)
    expected = -float(model.contract().pension * annuity)
    assert model.reserve(age=85, rate=0.05) == pytest.approx(expected, rel=1e-4)
