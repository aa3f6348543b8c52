"""What a model says of its own runs, and helpers for saying it.

A family's `narrate` gives a `Narrative`. The report adds the costs, the assumptions and the accuracy.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pensionjax.analysis.content import Fact, Fan, Histogram, Lines, Listing, Section, percent
from pensionjax.analysis.study import Run

PERCENTILES = (5, 25, 50, 75, 95)


class Narrative(NamedTuple):
    """One model's part of a story.

    Attributes:
        answer: a sentence or two that stand first.
        facts: the headline figures.
        sections: what comes before the costs.
        resource: costs are "a rise in" this.
        measure: what the solution's `certainty_equivalent` is called.
        checks: further (measure, value) rows for the table of accuracy.
        accuracy: the paragraph above that table, if the usual one does not apply.
        simulation_checks: show the simulation's own value even if it has no effective sample size.
    """

    answer: str
    facts: Sequence[Fact]
    sections: Sequence[Section]
    resource: str
    measure: str = "Certainty equivalent"
    checks: Sequence[tuple[str, str]] = ()
    accuracy: str = ""
    simulation_checks: bool = False


def percentiles(paths: Any, weights: Any = None) -> np.ndarray:
    """`PERCENTILES` over the first axis. Any `weights` have the shape of `paths`."""
    if weights is None:
        return np.percentile(np.asarray(paths, float), PERCENTILES, axis=0)
    weights = np.asarray(weights, float)
    return np.percentile(np.asarray(paths, float), PERCENTILES, axis=0, weights=weights, method="inverted_cdf")


def series_percentiles(run: Run) -> dict[str, np.ndarray]:
    """`PERCENTILES` of every series, shape (5, dates)."""
    history, alive = run.simulation.history, run.simulation.alive
    return run.percentiles or {name: percentiles(paths, alive) for name, paths in history.items()}


class Simulated:
    """A run's simulated series, from the date numbered `first` until the time `last`."""

    def __init__(self, run: Run, x_label: str, last: float = np.inf, first: int = 0) -> None:
        times = np.asarray(run.simulation.times)
        self.history, self.stored, self.x_label = run.simulation.history, run.percentiles, x_label
        self.alive = run.simulation.alive
        self.shown = slice(first, max(int(np.sum(times <= last)), 1))
        self.x = times[self.shown]

    def spread(self, series: str) -> np.ndarray:
        """`PERCENTILES` of a series, shape (5, dates)."""
        if self.stored:
            return self.stored[series][:, self.shown]
        return percentiles(self.history[series], self.alive)[:, self.shown]

    def median(self, series: str) -> np.ndarray:
        """The median of a series on each date."""
        return self.spread(series)[2]

    def fan(self, series: str, title: str, as_percent: bool = False, name: str | None = None) -> Fan:
        """The chart of `spread`."""
        name = name or series.partition(".")[0]
        return Fan(name, title, self.x, self.spread(series), x_label=self.x_label, percent=as_percent)

    def allocation(self, assets: Sequence[str], title: str) -> Lines:
        """The medians of the series `weight.ASSET`, with the rest in cash."""
        risky = {asset: self.median(f"weight.{asset}") for asset in assets}
        series = {**dict(reversed(risky.items())), "cash": 1 - np.sum(list(risky.values()), axis=0)}
        return Lines("glide_path", title, self.x, series, allocation=True, x_label=self.x_label, percent=True)


def dated(x_label: str, x: np.ndarray, shares: dict[str, np.ndarray]) -> Listing:
    """Shares on about six of the dates `x`."""
    dates = np.unique(np.linspace(0, len(x) - 1, 6).round().astype(int))
    rows = [[f"{round(float(x[i]), 1):g}", *(percent(values[i], 0) for values in shares.values())] for i in dates]
    return Listing([x_label, *(name[:1].upper() + name[1:] for name in shares)], rows)


def chances(run: Run, heading: str, show: Callable[[Any], str]) -> Listing:
    """`PERCENTILES` of the outcomes, each written by `show`."""
    cases = ("Poor: 1 in 20 do worse", "1 in 4 do worse", "Median", "1 in 4 do better", "Good: 1 in 20 do better")
    values = percentiles(run.simulation.outcomes)
    return Listing(["Case", heading], [[case, show(value)] for case, value in zip(cases, values, strict=True)])


def histogram(run: Run, title: str, x_label: str, as_percent: bool) -> Histogram:
    """The chart of the outcomes."""
    outcomes = np.asarray(run.simulation.outcomes[:1_000_000])
    return Histogram("outcomes", title, outcomes, x_label=x_label, percent=as_percent)


def gearing_note(chart: Lines) -> str:
    """A sentence to add if an allocation has negative shares."""
    geared = min(values.min() for values in chart.series.values()) < -0.005
    return " A share below zero means borrowing or selling short." * bool(geared)
