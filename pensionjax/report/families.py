"""What is said of each model family: its answer, its glide path and its outcomes."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pensionjax.analysis.study import Run
from pensionjax.io.saved.frames import percentiles
from pensionjax.report.content import Fact, Fan, Histogram, Lines, Listing, Section, number, percent


class Telling(NamedTuple):
    """One family's part of a story. Costs are a rise in `resource`."""

    answer: str
    facts: list[Fact]
    glide_path: Section
    outcomes: Section
    resource: str


class _Paths:
    """A run's simulated series, from the date numbered `first` until the time `last`."""

    def __init__(self, run: Run, x_label: str, last: float = np.inf, first: int = 0) -> None:
        times = np.asarray(run.simulation.times)
        self.history, self.x_label = run.simulation.history, x_label
        self.shown = slice(first, max(int(np.sum(times <= last)), 1))
        self.x = times[self.shown]

    def spread(self, series: str) -> np.ndarray:
        return percentiles(np.asarray(self.history[series])[:, self.shown])

    def median(self, series: str) -> np.ndarray:
        return self.spread(series)[2]

    def fan(self, series: str, title: str, as_percent: bool = False) -> Fan:
        name = series.partition(".")[0]
        return Fan(name, title, self.x, self.spread(series), x_label=self.x_label, percent=as_percent)

    def allocation(self, assets: Sequence[str], title: str) -> Lines:
        risky = {asset: self.median(f"weight.{asset}") for asset in assets}
        series = {**dict(reversed(risky.items())), "cash": 1 - np.sum(list(risky.values()), axis=0)}
        return Lines("glide_path", title, self.x, series, allocation=True, x_label=self.x_label, percent=True)


def dated(x_label: str, x: np.ndarray, shares: dict[str, np.ndarray]) -> Listing:
    """Shares on about six of the dates `x`."""
    dates = np.unique(np.linspace(0, len(x) - 1, 6).round().astype(int))
    rows = [[f"{round(float(x[i]), 1):g}", *(percent(values[i], 0) for values in shares.values())] for i in dates]
    return Listing([x_label, *(name[:1].upper() + name[1:] for name in shares)], rows)


def _chances(run: Run, heading: str, show: Callable[[Any], str]) -> Listing:
    cases = ("Poor: 1 in 20 do worse", "1 in 4 do worse", "Median", "1 in 4 do better", "Good: 1 in 20 do better")
    values = percentiles(run.simulation.outcomes)
    return Listing(["Case", heading], [[case, show(value)] for case, value in zip(cases, values, strict=True)])


def _histogram(run: Run, title: str, x_label: str, as_percent: bool) -> Histogram:
    outcomes = np.asarray(run.simulation.outcomes[:1_000_000])
    return Histogram("outcomes", title, outcomes, x_label=x_label, percent=as_percent)


def _gearing(chart: Lines) -> str:
    geared = min(values.min() for values in chart.series.values()) < -0.005
    return " A share below zero means borrowing or selling short." * bool(geared)


_TARGETS = {
    "replacement_ratio": ("a pension", " of final salary", "Pension as a share of final salary"),
    "wealth_to_salary": ("a fund", " times final salary", "Fund in years of final salary"),
    "wealth": ("a fund", " times today's salary", "Fund in years of today's salary"),
}


def _accumulation(run: Run) -> Telling:
    model: Any = run.study.model
    (thing, unit, heading), is_ratio = _TARGETS[model.plan.target], model.plan.target == "replacement_ratio"
    show = percent if is_ratio else lambda value: number(value, 3)
    low, _, median, _, high = percentiles(run.simulation.outcomes)
    sure, paths, last = run.solution.certainty_equivalent, _Paths(run, "Years from now"), model.market.assets[-1]
    tiny_start = bool(max(abs(paths.median(f"weight.{asset}")[0]) for asset in model.market.assets) > 4)
    tiny_start &= bool(model.plan.initial_wealth < 1 and model.plan.contribution_rate > 0) and len(paths.x) > 2
    invested = _Paths(run, paths.x_label, first=int(tiny_start))
    mix = invested.allocation(model.market.assets, "The typical member's mix")
    return Telling(
        f"Under the best rule, the typical member retires after {float(model.plan.horizon):g} years with {thing} of "
        f"{show(median)}{unit}. Allowing for risk, that prospect is worth a sure {show(sure)}.",
        [
            Fact(
                "Certainty equivalent",
                percent(sure, 2) if is_ratio else number(sure),
                "The sure outcome of equal worth",
            ),
            Fact("Median outcome", show(median), heading),
            Fact(
                "Likely range",
                "–".join(percent(x, 0) if is_ratio else show(x) for x in (low, high)),
                "Holds 9 in 10 outcomes",
            ),
        ],
        Section(
            "Glide path",
            "The best mix can depend on how the fund has done, so these are medians over simulated members."
            + _gearing(mix)
            + " Early shares are extreme because the fund is then tiny beside the contributions to come." * tiny_start,
            [mix, invested.fan(f"weight.{last}", f"How the {last} share varies among members", True)],
            dated(paths.x_label, mix.x, mix.series),
        ),
        Section(
            "Outcomes",
            f"What {len(run.simulation.outcomes):,} simulated members get by following the best rule.",
            [paths.fan("wealth", "The fund, in years of salary"), _histogram(run, "At retirement", heading, is_ratio)],
            _chances(run, heading, show),
        ),
        "contributions" if model.plan.contribution_rate > 0 else "the starting fund",
    )


def _life_cycle(run: Run) -> Telling:
    model: Any = run.study.model
    retirement, ratio = model.plan.retirement_age, run.summary["annuitisation_ratio"]
    life, work = _Paths(run, "Age", max(100, retirement + 10)), _Paths(run, "Age", retirement - 1)
    paid, equity, median = (
        work.median("contribution_rate"),
        work.median("equity_share"),
        percentiles(run.simulation.outcomes)[2],
    )
    annuity = f"spends {percent(ratio, 0)} of the fund on an annuity" if ratio > 0 else "buys no annuity"
    heading = "Spending over last salary"
    flows = {name: life.median(name) for name in ("income", "consumption")}
    return Telling(
        f"Under the best plan, the typical member saves {percent(paid.mean(), 0)} of salary in an average year and "
        f"{annuity} at {retirement}. Spending in retirement then starts at {percent(median, 0)} of the last salary.",
        [
            Fact("Value", number(run.summary["value"], 6), "Lifetime utility, in units of yearly spending"),
            Fact("Annuitisation ratio", percent(ratio), "The share of the fund that buys an annuity"),
            Fact("Median outcome", percent(median), "First retired year's spending over last salary"),
        ],
        Section(
            "Glide path",
            "How much to save, and how much of the fund to hold in equity; the rest is cash. Both depend on how the "
            "fund and the salary have done. The table gives medians."
            + f" From {retirement}, the fund is what remains after buying the annuity." * bool(ratio > 0)
            + " A contribution below zero is a withdrawal." * bool(work.spread("contribution_rate").min() < -0.005),
            [
                Fan(
                    "glide_path",
                    "Share of the fund in equity",
                    life.x,
                    life.spread("equity_share"),
                    x_label="Age",
                    percent=True,
                ),
                work.fan("contribution_rate", "Share of salary paid in", True),
            ],
            dated("Age", work.x, {"equity share": equity, "contribution rate": paid}),
        ),
        Section(
            "Outcomes",
            f"What {len(run.simulation.outcomes):,} simulated members have while they live, in the money in which "
            f"the first salary is {float(model.salary.initial):,g}. The table is for the first year of retirement.",
            [
                life.fan("wealth", "The fund"),
                Lines("spending", "Median income and consumption", life.x, flows, x_label="Age"),
                life.fan("human_capital", "The worth of salaries to come"),
                _histogram(run, "The first year of retirement", heading, True),
            ],
            _chances(run, heading, percent),
        ),
        "lifetime income",
    )


def _fund(run: Run) -> Telling:
    model: Any = run.study.model
    plan, summary = model.plan, run.summary
    paths = _Paths(run, "Age", max(100, float(plan.retirement_age) + 10))
    benefit = {"life_annuity": "a pension for life of", "withdrawals": "withdrawals of", "lump_sum": "a lump sum of"}
    paid, pension = (number(summary[name], trim=True) for name in ("contribution", "pension"))
    yearly = "" if plan.benefit == "lump_sum" else " a year"
    mix = paths.allocation(model.market.assets, "The fund's typical mix")
    owed = Fan(
        "liability", "Benefits owed less contributions to come", paths.x, -paths.spread("reserve")[::-1], x_label="Age"
    )
    ruined, real = float(run.simulation.means["insolvent"][-1]), "Real disposable wealth"
    heading = "Steady equivalent" if plan.horizon is None else "At the horizon"
    return Telling(
        f"Contributions of {paid} a year from age {float(plan.entry_age):g} to "
        f"{float(plan.retirement_age):g} pay for {benefit[plan.benefit]} {pension}{yearly}.",
        [
            Fact(
                "Pension per contribution",
                number(summary["pension_per_contribution"], 5),
                "At which the fund breaks even",
            ),
            Fact(
                "Certainty equivalent",
                number(summary["certainty_equivalent"]),
                "Sure real disposable wealth of equal worth",
            ),
            Fact("Chance of insolvency", percent(ruined), "Among the simulated paths"),
        ],
        Section(
            "Glide path",
            "The best portfolio hedges the promised payments against interest rates, and invests what is left for "
            "growth and against inflation. Shares are of the fund's assets, and are medians." + _gearing(mix),
            [mix, owed],
            dated("Age", paths.x, mix.series),
        ),
        Section(
            "Outcomes",
            "Disposable wealth is the fund's assets and the contributions to come, less the benefits owed. It is "
            f"shown after inflation, on {len(run.simulation.outcomes):,} simulated paths."
            + " A path's steady equivalent is the constant amount that would be as good."
            * (plan.horizon is None),
            [paths.fan("real_disposable_wealth", real), _histogram(run, "Each path's outcome", heading, False)],
            _chances(run, heading, lambda value: number(value, 3)),
        ),
        "disposable wealth at entry",
    )


TELLERS: dict[str, Callable[[Run], Telling]] = {"accumulation": _accumulation, "life_cycle": _life_cycle, "fund": _fund}
