"""Figures 1.1, 2.1 and 3.1 to 3.17, and Table 3.2, of Blake, Wright and Zhang (2008), from the model as they state it.

The printed results do not follow from that model, so they are shown beside ours: see docs/replication.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from common import Experiment, start
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import pensionjax as pj

R, EIS, B, BETA = (f"preferences.{name}" for name in ("risk_aversion", "eis", "bequest", "discount"))
SALARY_RISK = float(np.hypot(0.05, 0.02))
CASES: dict[str, dict[str, float]] = {
    "Baseline": {},
    "At least 5%": {"plan.min_contribution_rate": 0.05},
    "R = 2": {R: 2},
    "ψ = 0.5": {EIS: 0.5},
    "R = 2, ψ = 0.5": {R: 2, EIS: 0.5},
    "b = 0": {B: 0},
    "b = 2.5": {B: 2.5},
    "β = 0.9": {BETA: 0.9},
    "β = 0.99": {BETA: 0.99},
    # The paper does not say how it lowers the correlation. Here the salary's total risk is kept.
    "Correlation 0.7": {"salary.exposure": 0.7 * SALARY_RISK, "salary.unhedgeable_volatility": 0.51**0.5 * SALARY_RISK},
    "Salary growth 5%": {"salary.growth": 0.05},
    "Correlation 0, b = 0.25": {"salary.exposure": 0, "salary.unhedgeable_volatility": SALARY_RISK, B: 0.25},
}
# The figures of mean contribution rate and mean equity share that compare some cases with the baseline.
COMPARISONS = [
    ("3.7", "3.8", ["At least 5%"]),
    ("3.9", "3.10", ["R = 2", "R = 2, ψ = 0.5", "ψ = 0.5"]),
    ("3.11", "3.12", ["b = 0", "b = 2.5"]),
    ("3.13", "3.14", ["β = 0.9", "β = 0.99"]),
    ("3.15", "3.16", ["Correlation 0.7"]),
    (None, "3.17", ["Salary growth 5%"]),
]
PRINTED_ANNUITISATION = {
    "Baseline": 94.72,
    "R = 2": 93.17,
    "ψ = 0.5": 95.88,
    "b = 0": 99.35,
    "b = 2.5": 90.03,
    "β = 0.9": 87.66,
    "β = 0.99": 96.43,
}
PRINTED_CONTRIBUTIONS = {20: 0.08, 35: 0.01, 48: 0.15}
LABELS = {"contribution_rate": "Contribution rate", "equity_share": "Equity share"}
MONEY = "Multiples of the salary at 20"
AGES, WORKING = np.arange(20, 120), slice(45)


class Case(NamedTuple):
    """A solved and simulated model."""

    model: Any
    solution: Any
    lives: pj.Simulation


def percent(share: float, _: int) -> str:
    """A tick's label."""
    return f"{round(100 * share, 2):g}%"


def draw(experiment: Experiment, number: str, title: str, unit: str, curves: dict[str, Any], *extras: Any) -> None:
    """Write one figure of `curves` by age. Each of `extras` may add to its axes."""
    figure = Figure()
    axes = figure.subplots()
    for label, curve in curves.items():
        axes.plot(AGES[: len(curve)], curve, label=label)
    axes.set(title=f"Figure {number}: {title}", xlabel="Age", ylabel=unit)
    for extra in extras:
        extra(axes)
    if unit in LABELS.values():
        axes.yaxis.set_major_formatter(percent)
    if len(axes.lines) > 1:
        axes.legend()
    experiment.figure(f"figure_{number}", figure)


def baseline_figures(experiment: Experiment, baseline: Case) -> None:
    """The mean life, and the spread of choices around it."""
    means = {name: np.asarray(mean) for name, mean in baseline.lives.means.items()}
    plot = functools.partial(draw, experiment)
    capital, fund = means["human_capital"][WORKING], means["wealth"][WORKING]
    plot("1.1", "total wealth", MONEY, {"Total": capital + fund, "Human capital": capital, "Pension fund": fund})
    low, high = np.asarray(baseline.lives.quantiles("income", (0.05, 0.95)))[:, WORKING]
    plot("2.1", "salary", MONEY, {"Mean": means["income"][WORKING], "95th percentile": high, "5th percentile": low})
    flows = {name.capitalize(): means[name] for name in ("wealth", "consumption", "income")}
    plot("3.2", "mean wealth, consumption and income", MONEY, flows)
    plot("3.3", "mean consumption", MONEY, {"Consumption": means["consumption"]})
    plot("3.4", "mean human capital", MONEY, {"Human capital": capital})

    def printed_shares(axes: Axes) -> None:
        axes.plot([20, 40], [1, 1], "k--", label="Printed")

    def printed_rates(axes: Axes) -> None:
        axes.plot(*zip(*PRINTED_CONTRIBUTIONS.items(), strict=True), "ko", label="Printed mean")

    levels = (0.95, 0.75, 0.5, 0.25, 0.05)
    for number, name, printed in (("3.5", "equity_share", printed_shares), ("3.6", "contribution_rate", printed_rates)):
        quantiles = np.asarray(baseline.lives.quantiles(name, levels))[:, WORKING]
        curves = {f"{100 * level:.0f}th percentile": row for level, row in zip(levels, quantiles, strict=True)}
        plot(number, f"optimal {LABELS[name].lower()}", LABELS[name], {"Mean": means[name][WORKING]} | curves, printed)


def last_share_figure(experiment: Experiment, selfish: Case) -> None:
    """Without a bequest nothing is saved at 119, so the last portfolio is chosen at 118."""
    wealth = np.geomspace(0.3, 1_000, 200)
    rule = selfish.solution.rule
    shares = jax.jit(jax.vmap(lambda w: rule(pj.life_cycle.State(118, w, 1.0)).equity_share))(wealth)
    figure = Figure()
    axes = figure.subplots()
    axes.semilogx(wealth, shares, label="Optimal")
    axes.axhline(0.04 / (5 * 0.2**2), color="k", linestyle="--", label="μ/(Rσ²)")
    axes.set(title="Figure 3.1: the last equity share, with no bequest", xlabel="Wealth over pension", ylim=(0, 1.05))
    axes.set_ylabel(LABELS["equity_share"])
    axes.yaxis.set_major_formatter(percent)
    axes.legend()
    experiment.figure("figure_3.1", figure)


def summary(name: str, case: Case) -> dict[str, Any]:
    """The figures that the paper's text quotes."""
    means = {series: 100 * np.asarray(case.lives.means[series]) for series in LABELS}
    return (
        {"case": name, "value": float(case.solution.value)}
        | {f"contribution_{age}": means["contribution_rate"][age - 20] for age in (20, 35, 48, 64)}
        | {f"equity_{age}": means["equity_share"][age - 20] for age in (20, 35, 48, 64)}
    )


def main() -> None:
    """Solve every case, and write the figures and tables."""
    experiment = start("blake_wright_zhang", __doc__)
    baseline = pj.load_model("blake_wright_zhang")
    cases = {}
    for name, changes in CASES.items():
        model = pj.replace(baseline, changes)
        solution = pj.solve(model)
        cases[name] = Case(
            model, solution, pj.simulate(model, solution.rule, paths=256 if experiment.quick else 200_000)
        )
    baseline_figures(experiment, cases["Baseline"])
    last_share_figure(experiment, cases["b = 0"])
    for *numbers, others in COMPARISONS:
        for number, (series, label) in zip(numbers, LABELS.items(), strict=True):
            if number is not None:
                curves = {name: np.asarray(cases[name].lives.means[series])[WORKING] for name in ["Baseline", *others]}
                draw(experiment, number, f"mean {label.lower()}", label, curves)
    ratios = [
        {"case": name, "printed_percent": printed, "percent": 100 * float(cases[name].solution.annuitisation_ratio)}
        for name, printed in PRINTED_ANNUITISATION.items()
    ]
    experiment.table("table_3.2", pd.DataFrame(ratios))
    experiment.table("cases", pd.DataFrame([summary(name, case) for name, case in cases.items()]))


if __name__ == "__main__":
    main()
