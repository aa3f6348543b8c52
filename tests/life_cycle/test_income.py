"""Salary profiles, transitory shocks and unemployment, against an independent solver of the standard calibration.

The value iteration described in test_solver.py, in cash over permanent income and with 9 nodes for each of the three
shocks, gives its values, costs and consumption to one in the last digit, and its shares to 0.002. The Fortran's
policies are those that the project econ-ark/CGMPortfolio records, from a search in steps of 0.25 and 0.01.
"""

import jax
import numpy as np
import pytest

import pensionjax as pj
from pensionjax.life_cycle import FixedInvestment, PolynomialCareer, State, TabulatedCareer, TransitoryState

PENSION = 0.68212
UNEMPLOYMENT = {"salary.unemployment_probability": 0.005, "salary.unemployment_income": 0.1}
FORTRAN = {"salary.unhedgeable_volatility": 0, "salary.transitory_volatility": 0.08445**0.5}
# Consumption and the equity share at ages 20, 45, 65 and 80, with cash of 2, 4 and 10 permanent salaries.
RETIRED = [(0.8056, 1), (0.9346, 0.823), (1.2417, 0.465), (0.8656, 1), (1.0357, 0.693), (1.462, 0.381)]
BASELINE = [(0.8138, 1), (0.9183, 0.971), (1.1837, 0.511), (0.6125, 1), (0.7117, 0.719), (0.9781, 0.406), *RETIRED]
UNEMPLOYED = [(0.8085, 1), (0.9143, 0.967), (1.1798, 0.509), (0.61, 1), (0.7094, 0.715), (0.9759, 0.405), *RETIRED]


@pytest.fixture(scope="module")
def study():
    return pj.load_config("cocco_gomes_maenhout")


@pytest.mark.parametrize(
    ("changes", "value", "cost", "policies"),
    [({}, 0.780206, 1.243, BASELINE), (UNEMPLOYMENT, 0.739951, 0.941, UNEMPLOYED)],
)
def test_the_standard_calibration(study, decisions, changes, value, cost, policies):
    model = pj.replace(study.model, changes)
    solution = pj.solve(model)
    ages, cash = np.repeat([20, 45, 65, 80], 3), np.tile([2, 4, 10], 4)
    income = np.where(ages > 65, PENSION, 1)
    chosen = decisions(solution.rule, ages, cash - income, income)
    assert solution.value == pytest.approx(value, rel=2e-5)
    np.testing.assert_allclose(chosen.consumption, np.array(policies)[:, 0], rtol=3e-4)
    np.testing.assert_allclose(chosen.equity_share, np.array(policies)[:, 1], atol=0.003)
    rule = study.strategies["hundred_minus_age"]
    assert pj.cost(model, rule, optimum=solution).percent == pytest.approx(cost, abs=0.005)


def test_the_fortran_is_the_model_with_no_permanent_shock(study, decisions):
    ages, cash = np.repeat([30, 55, 75], 3), np.tile([50, 100, 200], 3)
    income = np.where(ages > 65, PENSION, 1) * study.model.salary.career.level(np.minimum(ages, 65))
    chosen = decisions(pj.solve(pj.replace(study.model, FORTRAN)).rule, ages, cash - income, income)
    np.testing.assert_allclose(chosen.consumption, [26.5, 29.75, 33.75, 23.5, 26, 30.25, 21, 24.75, 31], atol=0.125)
    shares = np.array([1, 1, 0.89, 1, 1, 0.68, 1, 0.74, 0.47])
    np.testing.assert_allclose(np.delete(chosen.equity_share, 2), np.delete(shares, 2), atol=0.005)
    assert chosen.equity_share[2] == pytest.approx(0.914, abs=0.002)  # as HARK has it too


def test_no_equity_costs_what_an_independent_solver_finds(study):
    none = FixedInvestment(ages=[0, 100], equity_share=[0, 0])
    assert pj.cost(study.model, none).percent == pytest.approx(6.25, abs=0.01)
    assert pj.cost(pj.replace(study.model, FORTRAN), none).percent == pytest.approx(0.29, abs=0.01)


@pytest.mark.slow
def test_simulated_incomes_have_the_stated_moments(study):
    model = pj.replace(study.model, {"salary.unemployment_probability": 0.05, "salary.unemployment_income": 0.3})
    lives = pj.simulate(model, pj.solve(model).rule, paths=4096)
    income, permanent = (np.asarray(lives.history[name]) for name in ("income", "permanent_income"))
    factors, growth = (income / permanent)[:, 1:46], np.diff(np.log(permanent[:, :46]))
    unemployed = np.isclose(factors, 0.3, rtol=1e-9)
    assert unemployed.mean() == pytest.approx(0.05, abs=0.002)
    assert np.log(factors[~unemployed]).var() == pytest.approx(0.0738, rel=0.015)
    assert growth.var(axis=0).mean() == pytest.approx(0.01065, rel=0.015)
    np.testing.assert_allclose(growth.mean(axis=0), np.diff(np.log(model.salary.career.level(np.arange(20, 66)))))
    np.testing.assert_allclose(income[:, 46], PENSION * permanent[:, 45])
    reach = np.cumprod(np.append(1, (1 - model.death_probabilities[:45]) / 1.02))
    assert lives.means["human_capital"][0] == pytest.approx(float(lives.means["income"][:46] @ reach), rel=0.005)


def test_with_savings_that_can_be_drawn_only_cash_and_permanent_income_count(study):
    rule = jax.jit(lambda rule, state: rule(state))
    solved = pj.solve(study.model).rule
    np.testing.assert_allclose(rule(solved, TransitoryState(40.0, 5.0, 1.0, 2.0)), rule(solved, State(40.0, 4.0, 2.0)))


def test_a_table_and_a_polynomial_give_the_same_salaries(late_joiner):
    ages = np.arange(62, 65)
    careers = PolynomialCareer(coefficients=[-50, 1], logarithmic=False), TabulatedCareer(ages=ages, salaries=ages - 50)
    for career in careers:
        salary = pj.life_cycle.Salary(career=career)
        np.testing.assert_allclose(salary.mean_growth(ages[:2]), [13 / 12, 14 / 13])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"salary.shocks": "normal"}, "salary.centre has no force"),
        ({"salary.shocks": "normal", "salary.centre": "mean"}, "transitory_volatility lets a normal shock"),
        ({"salary.unemployment_probability": None}, "unemployment_income has no force"),
        ({"salary.unemployment_probability": 0.1, "plan.liquid": False}, "leaves nothing to consume"),
        ({"salary.career": TabulatedCareer(ages=[25, 70], salaries=[1, 2])}, "every working age, from 20 to 65"),
        ({"salary.career.coefficients": [0.000019704, -0.00323371, 0.16818, 0.530339]}, "starts with its constant"),
    ],
    ids=str,
)
def test_refusals_name_the_cause(study, changes, cause):
    with pytest.raises(pj.ParameterError, match=cause):
        pj.replace(study.model, changes)
