"""Cairns, Blake and Dowd (2006): Figures 1 to 6, Table 1, and that table with unhedgeable salary."""

import itertools

import jax
import numpy as np
import pandas as pd
from common import start
from matplotlib.figure import Figure

import pensionjax as pj
from pensionjax.accumulation import ConstantMix, amounts, weights

PRINTED = {
    (0.99, 20): (37.9, 37.8, 101.8, 86.7, 113.9, 92.3),
    (0.99, 40): (73.7, 73.6, 222.1, 196.7, 243.3, 206.4),
    (6, 20): (6.1, 15.5, 7.1, 14.2, 13.9, 18.8),
    (6, 40): (15.2, 25.8, 28.6, 40.4, 36.7, 46.8),
    (12, 20): (6.1, 20.8, 17.0, 37.7, 26.5, 44.0),
    (12, 40): (23.8, 31.7, 65.7, 97.2, 78.2, 107.7),
}
WEALTH = "Fund, in years of salary"

experiment = start("cairns_blake_dowd", __doc__)
grid = pj.Grid(points=51, steps=50) if experiment.quick else pj.Grid()
simple = pj.load_model("cairns_simple")
study = pj.load_config("cairns_vasicek")


def hedgeable_salary() -> None:
    """Figures 1 and 2."""
    model = pj.replace(simple, {"salary.unhedgeable_volatility": 0})
    rule = pj.solve(model).rule
    floor = -float(rule.future_contributions(model.state(0, 0)))
    figure = Figure(figsize=(9, 4))
    left, right = figure.subplots(1, 2)
    for wealth in (np.linspace(floor, -0.02, 200), np.linspace(0.02, 5, 200)):
        left.plot(wealth, weights(model, rule, time=0, wealth=wealth), "C0")
        right.plot(wealth, amounts(model, rule, time=0, wealth=wealth), "C0")
    left.axhline(0.375, color="grey", ls="--", label="limit for a large fund")
    left.set(xlabel=WEALTH, ylabel="Equity weight", ylim=(-2, 3))
    right.set(xlabel=WEALTH, ylabel="Equity, in years of salary")
    left.legend()
    figure.suptitle("Figure 1. The optimum 20 years from retirement, hedgeable salary")
    experiment.figure("figure_1", figure)

    paths = pj.simulate(model, rule, key=1, paths=40, history=True)
    early = np.argsort(paths.history["wealth"][:, 12:60].mean(axis=1))
    figure = Figure()
    axes = figure.subplots()
    held = np.where(paths.history["wealth"] > 0, paths.history["weight.stock"], np.nan)  # no weights while in debt
    axes.plot(paths.times, held[early[-4]], label="A: a good start")
    axes.plot(paths.times, held[early[3]], label="B: a poor start")
    axes.plot([0, 10, 20], [1, 1, 0], "k--", label="C: ten-year lifestyling")
    axes.set(xlabel="Years", ylabel="Equity weight", ylim=(0, 2.5), title="Figure 2. Stochastic lifestyling")
    axes.legend()
    experiment.figure("figure_2", figure)


def unhedgeable_salary() -> None:
    """Figures 3 and 4."""
    figure, wealth = Figure(figsize=(9, 4)), np.linspace(0, 2, 21)
    for axes, years in zip(figure.subplots(1, 2), (10, 20), strict=True):
        members = [pj.replace(simple, {"plan.horizon": years, "plan.initial_wealth": x}) for x in wealth]
        best = np.array([pj.solve(member, grid).certainty_equivalent for member in members])
        fixed = np.array([pj.evaluate(m, ConstantMix(weights=[0.375]), grid).certainty_equivalent for m in members])
        axes.plot(wealth, best**-5 / -5, label="optimal")
        axes.plot(wealth, fixed**-5 / -5, "--", label="37.5% in equity")
        axes.set(xlabel=WEALTH, ylabel="Expected utility", title=f"{years} years to retirement")
        axes.legend()
    figure.suptitle("Figure 3. Value functions with unhedgeable salary")
    experiment.figure("figure_3", figure)

    rule, figure = pj.solve(simple, grid).rule, Figure(figsize=(11, 3.8))
    panels = (
        (weights, np.linspace(0.02, 5, 200), "Equity weight"),
        (amounts, np.linspace(0, 5, 200), "Equity, in years of salary"),
        (amounts, np.linspace(0, 0.2, 200), "The same, magnified"),
    )
    for axes, (decision, wealth, label) in zip(figure.subplots(1, 3), panels, strict=True):
        for time, style in ((0, "-"), (10, "--"), (20, ":")):
            axes.plot(wealth, decision(simple, rule, time=time, wealth=wealth), style, label=f"t = {time}")
        axes.set(xlabel=WEALTH, ylabel=label, ylim=(0, 2 if decision is weights else None))
    figure.axes[0].legend()
    figure.suptitle("Figure 4. The optimum with unhedgeable salary")
    experiment.figure("figure_4", figure)


def scenarios(number: int, aversion: float) -> None:
    """Figures 5 and 6."""
    model = pj.replace(study.model, {"preferences.risk_aversion": aversion})
    rule = pj.solve(model).rule
    paths = pj.simulate(model, rule, key=3, paths=10, history=True)
    history = {name: series[::2] for name, series in paths.history.items()}  # one of each antithetic pair
    states = jax.vmap(model.state)(paths.times[1:], history["wealth"][0, 1:], history["rate"][0, 1:])
    shares, future = jax.jit(jax.vmap(lambda state: (rule.fund_shares(state), rule.future_contributions(state))))(
        states
    )
    figure = Figure(figsize=(7, 8))
    top, middle, bottom = figure.subplots(3, sharex=True)
    for axes, name, label in ((top, "wealth", WEALTH), (middle, "outcome", "Replacement ratio if retired now")):
        axes.plot(paths.times, history[name].T, "C0", lw=0.7)
        axes.plot(paths.times, history[name][0], "k", lw=1.8)
        axes.set(ylabel=label)
    top.plot(states.time, -future, "C3--", label="least solvent fund")
    for share, style, label in zip(shares, ("-", "--", ":"), ("A: salary", "B: annuity", "C: growth"), strict=True):
        bottom.plot(states.time, share, style, label=label)
    bottom.set(xlabel="Years", ylabel="Share of the bold path's fund", ylim=(-1.5, 2))
    top.legend()
    bottom.legend(ncols=3)
    figure.suptitle(f"Figure {number}. Five scenarios at a risk aversion of {aversion:,g}")
    experiment.figure(f"figure_{number}", figure)


def costs(changes: dict[str, object]) -> dict[str, float]:
    """The optimum's certainty equivalent, and each strategy's cost in percent."""
    model = pj.replace(study.model, changes)
    best = pj.solve(model, grid if model.salary.unhedgeable_volatility else None)
    found = {name: pj.cost(model, strategy, grid, optimum=best).percent for name, strategy in study.strategies.items()}
    return {name: float(x) for name, x in {"optimum": best.certainty_equivalent, **found}.items()}


def tables() -> None:
    """Table 1 beside the printed one, and the case that the paper leaves open."""
    first, open_case = [], []
    for (aversion, horizon), printed in (
        itertools.islice(PRINTED.items(), 2, 3) if experiment.quick else PRINTED.items()
    ):
        member, row = {"preferences.risk_aversion": aversion, "plan.horizon": horizon}, {"R": aversion, "T": horizon}
        first.append(row | {"source": "computed"} | costs(member))
        first.append(row | {"source": "printed"} | dict(zip(study.strategies, printed, strict=True)))
        for long_only in (False, True):
            changes = member | {"salary.unhedgeable_volatility": 0.05, "constraints.long_only": long_only}
            open_case.append(row | {"long_only": long_only} | costs(changes))
    experiment.table("table_1", pd.DataFrame(first))
    experiment.table("table_1_unhedgeable_salary", pd.DataFrame(open_case))


def lifestyling_in_funds() -> None:
    """The cost of B-10 if it switches from fund C to fund B, as the paper's text has it."""
    funds = pj.solve(study.model).rule.funds
    path = pj.accumulation.GlidePath(years_to_retirement=[0, 10], weights=[funds.annuity, funds.growth])
    experiment.table("lifestyling_in_funds", pd.DataFrame({"B-10": [float(pj.cost(study.model, path).percent)]}))


def sampling_error() -> None:
    """What a plain mean over paths makes of the cost of B-10, for the most risk-averse member."""
    model = pj.replace(study.model, {"preferences.risk_aversion": 12, "plan.horizon": 40})
    best, strategy = pj.solve(model).certainty_equivalent, study.strategies["B-10"]
    outcomes = np.asarray(pj.simulate(model, strategy, paths=2_000_000).outcomes)
    rows = []
    for size in (1_000, 10_000, 100_000):
        estimates = 100 * (best / np.mean(outcomes.reshape(-1, size) ** -11, axis=1) ** (-1 / 11) - 1)
        rows.append((size, *np.percentile(estimates, [25, 50, 75]), float(pj.cost(model, strategy).percent)))
    experiment.table("plain_sampling", pd.DataFrame(rows, columns=["paths", "lower", "median", "upper", "exact"]))


hedgeable_salary()
unhedgeable_salary()
scenarios(5, 6)
scenarios(6, 1_000)
tables()
if not experiment.quick:
    lifestyling_in_funds()
    sampling_error()
