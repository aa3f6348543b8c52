"""Ma (2008): Figures 1 to 7, with the ten-period rule by gradient ascent beside the full optimum."""

import jax
import numpy as np
import pandas as pd
from common import start
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import pensionjax as pj
from pensionjax.accumulation import weights

experiment = start("ma", __doc__)
paths = 200 if experiment.quick else 20_000
base = pj.load_model("ma")
# The single premium buys a replacement ratio of 0.05 at the outset.
single = pj.replace(base, {"plan.contribution_rate": 0, "plan.initial_wealth": 0.05 * np.exp(3 - 3.5 * 0.05)})
hedgeable = pj.replace(base, {"salary.unhedgeable_volatility": 0})
times = np.linspace(0, 45, 91)


def averse(model: pj.accumulation.Model, aversion: float) -> pj.accumulation.Model:
    """`model` at another risk aversion."""
    return pj.replace(model, {"preferences.risk_aversion": aversion})


def panels(title: str) -> tuple[Figure, list[tuple[Axes, int]]]:
    """A panel each for risk aversions of 2 and 6."""
    figure = Figure(figsize=(10, 4.2))
    figure.suptitle(title)
    pairs = list(zip(figure.subplots(1, 2, sharey=True), (2, 6), strict=True))
    for axes, aversion in pairs:
        axes.set(title=f"R = {aversion}", xlabel="Years", ylabel="Weight")
    return figure, pairs


def draw(axes: Axes, dates: np.ndarray, held: np.ndarray, suffix: str = "", **style: object) -> None:
    """Weights in cash, bond and stock."""
    for index, (name, weight) in enumerate(
        {"cash": 1 - held.sum(axis=1), "bond": held[:, 0], "stock": held[:, 1]}.items()
    ):
        axes.plot(dates, weight, color=f"C{index}", label=name + suffix, **style)


def speculative_part() -> None:
    """Figure 1."""
    aversions = np.linspace(0.5, 10, 39)
    parts = jax.jit(
        jax.vmap(lambda r: pj.solve(averse(single, r), pj.ClosedForm()).rule.components(single.state(0, 1)))
    )
    figure = Figure()
    axes = figure.subplots()
    axes.plot(aversions, parts(aversions).speculative, label=["bond", "stock"])
    axes.set(xlabel="Risk aversion", ylabel="Weight", title="Figure 1. The speculative component")
    axes.legend()
    experiment.figure("figure_1", figure)


def ratios(number: int, model: pj.accumulation.Model, title: str) -> None:
    """Figures 2 and 5."""
    figure = Figure()
    axes = figure.subplots()
    for index, aversion in enumerate((1, 2, 4, 6, 10)):
        member = averse(model, aversion)
        lives = pj.simulate(member, pj.solve(member).rule, paths=paths)
        axes.plot(lives.times, lives.means["outcome"], f"C{index}", label=f"R = {aversion}")
        axes.plot(lives.times, lives.quantiles("outcome", [0.5])[0], f"C{index}--")
    axes.set(xlabel="Years", ylabel="Replacement ratio: mean, and median dashed", title=f"Figure {number}. {title}")
    axes.set(yscale="log", ylim=(0.01, None))
    axes.legend()
    experiment.figure(f"figure_{number}", figure)


def peak() -> None:
    """The exact mean and median of the final ratio, beside what 100 paths make of the mean."""
    rows = []
    for aversion in (0.6, 2) if experiment.quick else (0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1, 1.5, 2, 4, 6):
        model = averse(single, aversion)
        rule = pj.solve(model).rule
        # The ratio is lognormal, so two certainty equivalents of the one rule give its median and its mean.
        log_median, at_two = (
            np.log(pj.evaluate(averse(model, r), rule, pj.MonteCarlo(paths=paths)).certainty_equivalent) for r in (1, 2)
        )
        sampled = np.asarray(pj.simulate(model, rule, paths=paths).outcomes)[::2].reshape(-1, 100).mean(axis=1)
        rows.append((aversion, np.exp(2 * log_median - at_two), np.exp(log_median), np.median(sampled)))
    table = pd.DataFrame(rows, columns=["R", "mean", "median", "typical mean of 100 paths"], dtype=float)
    experiment.table("final_ratio", table)
    figure = Figure()
    axes = figure.subplots()
    axes.loglog(table["R"], table.iloc[:, 1:], "o-", label=list(table.columns[1:]))
    axes.set(xlabel="Risk aversion", ylabel="Final replacement ratio", ylim=(1e-3, 1e5), title="The supposed peak")
    axes.minorticks_off()
    axes.set_xticks([0.2, 0.6, 1, 2, 6], ["0.2", "0.6", "1", "2", "6"])
    axes.legend()
    experiment.figure("final_ratio", figure)


def single_premium_weights(number: int, premium: float) -> None:
    """Figures 3 and 4."""
    figure, pairs = panels(
        f"Figure {number}. Optimal weights for a single premium, with an equity premium of {premium:.0%}"
    )
    for axes, aversion in pairs:
        model = pj.replace(averse(single, aversion), {"market.stock_premium": premium})
        draw(axes, times, np.asarray(weights(model, pj.solve(model).rule, time=times, wealth=1)))
    pairs[1][0].legend()
    experiment.figure(f"figure_{number}", figure)


def contribution_weights() -> None:
    """Figure 6."""
    figure, pairs = panels("Figure 6. Median weights of financial wealth, with hedgeable salary and contributions")
    for axes, aversion in pairs:
        model = averse(hedgeable, aversion)
        lives = pj.simulate(model, pj.solve(model).rule, paths=paths)
        draw(axes, lives.times[1:], medians(lives)[1:])
    pairs[1][0].legend()
    experiment.figure("figure_6", figure)


def medians(lives: pj.Simulation) -> np.ndarray:
    """The median weights of the bond and the stock."""
    return np.column_stack([lives.quantiles(f"weight.{name}", [0.5])[0] for name in ("bond", "stock")])


def ten_periods() -> None:
    """Figure 7."""
    figure, pairs = panels("Figure 7. The best ten-period rule, and the median weights of the full optimum")
    rows = []
    for axes, aversion in pairs:
        model = averse(base, aversion)
        method = pj.GradientAscent(rule="periods", gap=False, steps=90, iterations=20 if experiment.quick else 1500)
        fit, best = pj.solve(model, method), pj.solve(model)
        draw(axes, times, np.asarray(weights(model, fit.rule, time=times, wealth=1)), drawstyle="steps-post")
        if not experiment.quick:
            lives = pj.simulate(model, best.rule, paths=paths)
            draw(axes, lives.times[1:], medians(lives)[1:], ", optimum", ls="--")
        rows.append((aversion, best.certainty_equivalent, fit.certainty_equivalent))
    pairs[1][0].legend(ncols=2)
    experiment.figure("figure_7", figure)
    experiment.table("ten_periods", pd.DataFrame(rows, columns=["R", "optimum", "ten periods"], dtype=float))


speculative_part()
ratios(2, single, "A single premium")
peak()
single_premium_weights(3, 0.06)
single_premium_weights(4, 0.04)
ratios(5, hedgeable, "Contributions from a hedgeable salary")
contribution_weights()
ten_periods()
