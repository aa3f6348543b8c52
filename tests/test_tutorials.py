import ast
import json
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.optimize import brentq

import pensionjax as pj

FOLDER = Path(__file__).parents[1] / "docs" / "tutorials"


def notebook(name):
    return json.loads((FOLDER / f"{name}.ipynb").read_text("utf-8"))


def run_cells(name):
    """The names that the cells define, after showing each cell's last value as Jupyter would."""
    names, figures = {"__name__": "__main__"}, 0
    for cell in notebook(name)["cells"]:
        if cell["cell_type"] == "code":
            code = ast.parse("".join(cell["source"]))
            last = code.body.pop().value if isinstance(code.body[-1], ast.Expr) else None
            exec(compile(code, name, "exec"), names)
            value = last and eval(compile(ast.Expression(last), name, "eval"), names)
            if isinstance(value, Figure):
                assert value._repr_png_().startswith(b"\x89PNG")
                figures += 1
            elif value is not None:
                assert "<table" in value._repr_html_()
    assert figures
    return names


@pytest.fixture(autouse=True)
def outside_the_checkout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", ["first-answer", "own-model", "default-fund", "population"])
def test_a_notebook_is_clean_and_its_links_lead_somewhere(name):
    found = notebook(name)
    assert (found["nbformat"], found["nbformat_minor"], found["metadata"]["kernelspec"]["name"]) == (4, 5, "python3")
    assert len({cell["id"] for cell in found["cells"]}) == len(found["cells"])
    for cell in found["cells"]:
        if cell["cell_type"] == "code":
            assert (cell["outputs"], cell["execution_count"]) == ([], None)
        else:
            for target in re.findall(r"\]\(([^)#]+)", "".join(cell["source"])):
                assert (FOLDER / target).exists()


def test_the_first_answer_is_the_papers():
    names = run_cells("first-answer")
    # Cairns, Blake and Dowd (2006), Table 1, for R = 6 and T = 20. Theirs are simulated.
    printed = {"S": 6.1, "M": 15.5, "B-10": 7.1, "B-5": 14.2, "A-10": 13.9, "A-5": 18.8}
    costs = {name: float(cost) for name, cost in names["run"].summary["cost_percent"].items()}
    assert costs == pytest.approx(printed, abs=0.4)
    assert names["lifestyling"].percent > costs["B-10"]
    # The pension is proportional to the contribution rate, and to exp(−annuity.level).
    elasticities = names["found"].elasticities["certainty_equivalent"]
    assert elasticities["plan.contribution_rate"] == pytest.approx(1)
    assert elasticities["annuity.level"] == pytest.approx(-3)
    assert Path("first-answer.html").is_file()


def test_the_retiree_with_no_pension_is_samuelsons():
    names = run_cells("own-model")
    nodes, chances = np.polynomial.hermite_e.hermegauss(40)
    excess, chances, aversion = np.exp(0.04 + 0.18 * nodes) - 1.01, chances / chances.sum(), 4
    share = brentq(lambda share: chances @ (excess * (1.01 + share * excess) ** -aversion), 0, 1)
    # With no pension the value is u(wealth) × K^R, where K = 1 + (β p E[return^(1−R)])^(1/R) × next year's K.
    moment = chances @ (1.01 + share * excess) ** (1 - aversion)
    weights = 0.97 ** np.arange(20) * np.asarray(pj.PMA92().survival(80, np.arange(80, 100)))
    k = np.sum((weights * moment ** np.arange(20)) ** (1 / aversion))
    level = 200 * (k**aversion / weights.sum()) ** (1 / (1 - aversion))
    assert names["known"].certainty_equivalent == pytest.approx(level, rel=1e-4)
    assert names["known"].rule(names["alone"].state(85, wealth=50))["equity"] == pytest.approx(share, abs=1e-3)
    # Doubling savings and pension doubles all consumption, so Euler's theorem ties their derivatives to the value.
    slopes = names["slopes"]
    assert 200 * slopes.savings + 10 * slopes.pension == pytest.approx(float(names["best"].value), rel=1e-3)


def simulated_pensions(path, years, fund, contribution_rate, count=100_000, steps=100):
    """Pensions as shares of final salary, by Euler's method in NumPy, in the market of the third tutorial."""
    loadings, prices, exposure = np.array([[0.1, 0], [0.1, 0.2]]), np.array([0.2, 0.3]), np.array([0.02, 0.02])
    generator, step = np.random.default_rng(0), years / steps
    wealth, rate = np.full(count, fund), np.full(count, 0.06)
    for left in years - step * (np.arange(steps) + 0.5):
        risk = np.array([np.interp(left, path.years_to_retirement, w) for w in np.asarray(path.weights).T]) @ loadings
        shocks = generator.normal(0, np.sqrt(step), (count // 2, 2))
        shocks, paid = np.vstack([shocks, -shocks]), contribution_rate * step / 2
        drift = risk @ prices - 0.004 - (risk @ risk - exposure @ exposure) / 2
        wealth = (wealth + paid) * np.exp(drift * step + shocks @ (risk - exposure)) + paid
        rate += 0.25 * (0.06 - rate) * step - 0.02 * shocks[:, 0]
    # Vasicek's bond prices, at the risk-neutral mean, for a pension paid at the start of each year from 65.
    alive = np.cumprod(np.append(1, 1 - np.round(0.009 * 1.105 ** np.arange(46), 5)))
    terms, mean = np.arange(len(alive)), 0.06 + 0.02 * 0.2 / 0.25
    duration = (1 - np.exp(-0.25 * terms)) / 0.25
    log_level = (mean - 0.02**2 / (2 * 0.25**2)) * (duration - terms) - 0.02**2 * duration**2 / (4 * 0.25)
    return wealth / (np.exp(log_level - np.outer(rate, duration)) @ alive)


@pytest.mark.slow
def test_the_default_fund_is_worth_what_a_plain_simulation_finds():
    design = run_cells("default-fund")["design"]
    for appraisal in (design.default, design.provider):
        pensions = simulated_pensions(appraisal.path, years=5, fund=230 / 48, contribution_rate=0.12)
        assert appraisal.certainty_equivalent[-1] == pytest.approx(np.mean(pensions**-4) ** -0.25, rel=2e-3)
    assert design.default.mean_loss_percent < 1 < design.provider.mean_loss_percent
    assert design.default.path.weights[0, 0] > 0.5  # it ends mostly in bonds, as the text says
    assert re.search(rf"provider +{float(design.provider.mean_cost_percent):.6g} ", repr(design))


@pytest.mark.slow
@pytest.mark.optimised
def test_the_populations_estimates_are_near_the_truth():
    fit = run_cells("population")["fit"]
    spreads = 0.0036, 0.0033, 0.41  # of the estimates over the 100 surveys of experiments/population.py
    for key, true, spread in zip(fit.parameters, (0.95, 0.015 * np.sqrt(2), 3), spreads, strict=True):
        assert abs(fit.parameters[key] - true) < 3 * fit.standard_errors[key]
        assert float(fit.standard_errors[key]) == pytest.approx(spread, rel=0.5)
