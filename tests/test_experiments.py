"""A quick run of each script in experiments/ must give figures that are known by another route."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest

FOLDER = Path(__file__).parents[1] / "experiments"

# Ma's market, which Battocchio's config shares. Rows are the bond and the stock, and columns the two shocks.
REVERSION, RATE_VOLATILITY = 0.2, np.array([0.02, 0])
BOND_VOLATILITY = 0.02 * -np.expm1(-20 * REVERSION) / REVERSION
LOADINGS = np.array([[-BOND_VOLATILITY, 0], [0.02, 0.19]])
PRICE_OF_RISK = np.linalg.solve(LOADINGS, [0.15 * BOND_VOLATILITY, 0.06])
SALARY_EXPOSURE = np.array([0.014, 0.171])


@pytest.fixture
def run(monkeypatch):
    """Runs a script in this process, so that it shares compiled programs with the other tests."""
    monkeypatch.setenv("PENSIONJAX_CACHE", "off")
    monkeypatch.syspath_prepend(FOLDER)

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        with matplotlib.rc_context():
            runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")

    return run


@pytest.fixture
def quick(run, tmp_path):
    """Runs a script with --quick, counts its pictures, and gives its tables by name, indexed by their first column."""

    def quick(name, pictures):
        run(name, "--quick", "--out", tmp_path)
        assert len(list(tmp_path.glob("*.png"))) == pictures
        return {table.stem: pd.read_csv(table, index_col=0) for table in tmp_path.glob("*.csv")}

    return quick


def test_every_script_has_a_test():
    scripts = {path.stem for path in FOLDER.glob("*.py")} - {"common"}
    assert [script for script in scripts if not any(name.startswith(f"test_{script}_") for name in globals())] == []


def test_cairns_blake_dowd_gives_the_printed_costs(quick):
    tables = quick("cairns_blake_dowd", pictures=6)
    computed = tables["table_1"].set_index("source").loc["computed"]
    printed = {"S": 6.1, "M": 15.5, "B-10": 7.1, "B-5": 14.2, "A-10": 13.9, "A-5": 18.8}  # Table 1, R = 6 and T = 20
    assert computed[list(printed)].to_dict() == pytest.approx(printed, abs=0.4)
    assert computed["optimum"] == pytest.approx(0.169842, abs=5e-7)  # the paper's closed form
    # Without and with limits on weights. accumulation/conftest.py gives the method; the quick grid has 51 points.
    assert tables["table_1_unhedgeable_salary"]["optimum"].tolist() == pytest.approx([0.165, 0.16252], rel=1e-3)


def single_premium(aversion):
    """The mean and median of Ma's final ratio, from 0.05 at the outset. The optimum makes it lognormal."""
    years, duration, growth_premium, own_variance = 45, 3.5, 0.01, 0.01**2
    decay, excess = np.exp(-REVERSION * years), PRICE_OF_RISK - SALARY_EXPOSURE
    rate_variance = RATE_VOLATILITY @ RATE_VOLATILITY * (1 - decay**2) / (2 * REVERSION)
    # The ratio goes as its own price in each state to the power −1/R. `spread` is the variance of that price's log.
    spread = excess @ excess * years + 2 * duration * excess @ RATE_VOLATILITY * (1 - decay) / REVERSION
    spread += duration**2 * rate_variance
    drift = SALARY_EXPOSURE @ PRICE_OF_RISK - growth_premium + own_variance / 2
    log_median = np.log(0.05) + drift * years - duration * excess @ RATE_VOLATILITY * (1 - decay) / REVERSION
    log_median += -(duration**2) * rate_variance / 2 + spread * (1 / aversion - 1 / (2 * aversion**2))
    return np.exp(log_median + (spread / aversion**2 + own_variance * years) / 2), np.exp(log_median)


@pytest.mark.slow
def test_ma_gives_the_lognormal_mean_and_median(quick):
    tables = quick("ma", pictures=8)
    ratios = tables["final_ratio"].loc[[0.6, 2], ["mean", "median"]]
    np.testing.assert_allclose(ratios, [single_premium(0.6), single_premium(2)], rtol=1e-3)
    periods = tables["ten_periods"]
    assert periods["optimum"].tolist() == pytest.approx([1.57102, 1.08424], rel=2e-4)  # see accumulation/conftest.py
    assert (periods["ten periods"] < periods["optimum"]).all()


def test_battocchio_gives_the_three_components(quick):
    bond = quick("battocchio", pictures=1)["at_entry"]
    aversion, level = 4, 0.1
    speculative, salary = np.linalg.solve(LOADINGS.T, np.c_[PRICE_OF_RISK / aversion, SALARY_EXPOSURE])[0]
    assert bond.loc["Vasicek", "bond: speculative"] == pytest.approx(speculative, rel=1e-9)
    assert bond.loc["Vasicek", "bond: salary_hedge"] == pytest.approx(-level / (1 + level) * salary, rel=1e-9)
    # The bond matures at retirement, so it is the riskless asset of a Gaussian model.
    assert bond.loc[["Vasicek", "Hull-White"], "bond: rate_hedge"].tolist() == pytest.approx([1 - 1 / aversion] * 2)


@pytest.mark.slow
def test_blake_wright_zhang_gives_the_stated_models_values(quick):
    tables = quick("blake_wright_zhang", pictures=19)
    # The value, annuitisation ratio and first contribution. life_cycle/test_solver.py gives the method.
    known = {
        "Baseline": (1.36186, 89.58, 25.8),
        "R = 2": (1.6601, 55.41, 3.4),
        "ψ = 0.5": (1.69432, 98.72, 42.0),
        "b = 0": (1.68462, 98.94, 0.0),
        "b = 2.5": (0.98123, 77.09, 46.0),
        "β = 0.9": (1.16173, 79.76, 22.3),
        "β = 0.99": (1.73104, 93.73, 31.4),
    }
    values, ratios, contributions = np.array(list(known.values())).T
    np.testing.assert_allclose(tables["cases"].loc[list(known), "value"], values, rtol=2e-4)
    np.testing.assert_allclose(tables["table_3.2"].loc[list(known), "percent"], ratios, atol=0.2)
    np.testing.assert_allclose(tables["cases"].loc[list(known), "contribution_20"], contributions, atol=0.1)


@pytest.mark.slow
def test_cocco_gomes_maenhout_gives_the_fortrans_consumption_and_known_costs(quick):
    tables = quick("cocco_gomes_maenhout", pictures=3)
    fortran = [26.5, 29.75, 33.75, 23.5, 26, 30.25, 21, 24.75, 31]  # it searches in steps of 0.25
    np.testing.assert_allclose(tables["fortran_policies"]["consumption, ours for its model"], fortran, atol=0.125)
    costs = tables["table_6"].loc[["100 − age", "No equity"], ["stated", "Fortran"]]
    np.testing.assert_allclose(costs, [[1.243, 0.03], [6.25, 0.29]], atol=0.02)  # see life_cycle/test_income.py


@pytest.mark.slow
def test_menoncin_scaillet_gives_the_printed_pension_and_the_feasible_one(quick):
    tables = quick("menoncin_scaillet", pictures=6)
    pensions = tables["pension_per_contribution"]
    assert pensions.loc["Men", "by the paper's formula (23)"] == pytest.approx(10.97, abs=0.005)  # as printed
    assert pensions["pension"].tolist() == pytest.approx([24.4682, 21.14084], abs=5e-5)  # see fund/test_reserve.py
    gompertz = np.exp(np.exp((20 - 88.18) / 10.5) - np.exp((np.array([50, 60, 85, 100]) - 88.18) / 10.5))
    np.testing.assert_allclose(tables["survival"]["Men"], gompertz, rtol=1e-9)  # formula (20)
    stock = (0.016 + ((0.06 - 0.06 * 0.46) / 0.19 - 0.016) / 10) / 0.19  # equation (22), with no reserve yet
    assert tables["median_holdings"]["weight.stock"].iloc[0] == pytest.approx(stock, rel=1e-6)


@pytest.mark.slow
def test_readme_figure_gives_what_each_rule_is_worth(quick):
    worth = quick("readme_figure", pictures=1)["certainty_equivalents"]["certainty equivalent"]
    assert worth.tolist() == pytest.approx([0.41567, 0.3349], rel=2e-3)  # by the method in accumulation/conftest.py


@pytest.mark.slow
@pytest.mark.optimised
def test_calibration_recovers_preferences_from_simulated_profiles(quick):
    table = quick("calibration", pictures=1)["recovered_preferences"]
    truth = [5, 0.96, 1]  # Blake, Wright and Zhang's risk aversion, discount and bequest
    assert (table["start"] / truth).tolist() == pytest.approx([1.3, 0.7, 1.3])
    assert table["fitted"].tolist() == pytest.approx(truth, rel=0.01)


@pytest.mark.slow
@pytest.mark.optimised
def test_estimation_has_the_sampling_distribution_of_the_theory(quick):
    """Each bound is three standard errors of its statistic."""
    tables, surveys, freedom = quick("estimation", pictures=0), 30, 4
    table = tables["coverage"]
    # All surveys are fitted on the same lives, eight times as many as one has, so that noise does not average out.
    noise = table["mean standard error"] * np.sqrt(1 / surveys + 1 / 8)
    assert (abs(table["mean estimate"] - [5, 0.96]) < 3 * noise).all()
    spread = table["spread of estimates"] / table["mean standard error"]
    assert spread.tolist() == pytest.approx([1, 1], abs=3 / np.sqrt(2 * (surveys - 1)))
    assert tables["j_statistic"].index[0] == pytest.approx(freedom, abs=3 * np.sqrt(2 * freedom / surveys))  # χ²


@pytest.mark.optimised
@pytest.mark.slow
def test_population_recovers_the_mean_and_spread_of_patience_and_risk_aversion(quick):
    table = quick("population", pictures=0)["coverage"]
    assert (abs(table["mean estimate"] - [0.95, 0.02, 3]) < 3 * table["mean standard error"] / np.sqrt(5)).all()
    assert (table["mean standard error"] < [0.005, 0.005, 0.6]).all()


@pytest.mark.optimised
@pytest.mark.slow
def test_choice_estimation_recovers_the_true_values(run, capsys):
    run("choice_estimation")
    found = np.array(re.findall(r"([\d.]+) ± ([\d.]+)", capsys.readouterr().out), float)
    assert (abs(found[:, 0] - [0.6, 0.3]) < 3 * found[:, 1]).all()
    assert (found[:, 1] < 0.02).all()


@pytest.mark.optimised
@pytest.mark.slow
def test_duarte_fonseca_goodman_parker_agrees_with_the_grid_in_a_special_case(quick):
    tables = quick("duarte_fonseca_goodman_parker", pictures=1)
    ascent, grid = tables["special_case"].to_dict("records")
    short = grid["certainty equivalent"] - ascent["certainty equivalent"]
    assert -3 * ascent["error"] < short < ascent["gap"] + 3 * ascent["error"] < 0.02 * grid["certainty equivalent"]
    costs = tables["target_date_fund"]["cost, percent of consumption"]
    assert costs["in all savings"] > max(costs["in the account"], 0)


@pytest.mark.optimised
@pytest.mark.slow
def test_demo_prints_both_optima_and_six_costs(run, capsys):
    run("demo")
    printed = capsys.readouterr().out
    assert "0.16500" in printed  # see accumulation/conftest.py
    assert "by gradient ascent  0.1649" in printed
    assert all(cost in printed for cost in ("5.6%", "15.1%", "6.6%", "13.0%", "13.4%", "17.8%"))


@pytest.mark.parametrize(
    ("function", "slope"),
    [
        (lambda x: np.exp(3 * x), 3),
        (lambda x: 1 + 0.01 * x - 0.02 * np.minimum(x, 2e-6), -0.01),  # a bend that long steps cross
        (lambda x: np.round(1 + np.sin(x) + np.pi * x, 10), 1 + np.pi),  # rounding that drowns short steps
        (np.sqrt, np.nan),
    ],
    ids=["smooth", "bent", "rounded", "infinite"],
)
def test_the_check_of_derivatives_finds_a_slope_only_where_there_is_one(function, slope):
    script = runpy.run_path(str(FOLDER / "benchmarks" / "derivatives.py"))
    ladder = (function(script["LADDER"]) - function(0.0)) / script["LADDER"]
    assert script["settled"](ladder, function(0.0)) == pytest.approx(slope, rel=2e-3, nan_ok=True)
