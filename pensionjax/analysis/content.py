"""What a summary says, as plain data. The terminal, the figures and the HTML page each show it in their own way."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pensionjax.core.views import Listing as Listing
from pensionjax.core.views import printable as printable

Columns = Mapping[str, Any]
"""A table to save: columns of one length, by name."""


class Fact(NamedTuple):
    """A headline figure."""

    label: str
    value: str
    note: str = ""


@dataclasses.dataclass(frozen=True)
class Chart:
    """A figure. `name` is its file's stem, and `percent` says that its values are shares."""

    name: str
    title: str
    _: dataclasses.KW_ONLY
    x_label: str = ""
    percent: bool = False


@dataclasses.dataclass(frozen=True)
class Lines(Chart):
    """Series over time. An `allocation` is stacked wherever nothing is borrowed or sold short."""

    x: np.ndarray
    series: dict[str, np.ndarray]
    allocation: bool = False


@dataclasses.dataclass(frozen=True)
class Curves(Chart):
    """Labelled curves against any quantity, such as a policy on several dates or a frontier.

    Attributes:
        curves: each curve's (x, y). NaN leaves a gap, and a curve of one point is a dot.
        x_percent: whether x is a share.
        markers: whether to mark every point.
    """

    curves: dict[str, tuple[np.ndarray, np.ndarray]]
    y_label: str = ""
    x_percent: bool = False
    markers: bool = False


@dataclasses.dataclass(frozen=True)
class HeatMap(Chart):
    """`values`, of shape (len(y), len(x)), as colours in cells centred on `x` and `y`. NaN leaves a cell empty."""

    x: np.ndarray
    y: np.ndarray
    values: np.ndarray
    y_label: str = ""
    y_percent: bool = False


@dataclasses.dataclass(frozen=True)
class Fan(Chart):
    """The 5th, 25th, 50th, 75th and 95th percentiles over time."""

    x: np.ndarray
    percentiles: np.ndarray


@dataclasses.dataclass(frozen=True)
class Histogram(Chart):
    """A sample, and optionally the weight of each value."""

    values: np.ndarray
    weights: np.ndarray | None = None


@dataclasses.dataclass(frozen=True)
class Bars(Chart):
    """Named values, from the top down."""

    values: dict[str, float]


class Section(NamedTuple):
    """A heading, with a paragraph, figures and a table."""

    heading: str
    text: str
    charts: Sequence[Chart] = ()
    listing: Listing | None = None


class Story(NamedTuple):
    """A result as it is told: the answer, the headline figures, and then the sections."""

    title: str
    answer: str
    facts: Sequence[Fact]
    sections: Sequence[Section]
    warnings: Sequence[str] = ()

    @property
    def charts(self) -> list[Chart]:
        """The figures of every section."""
        return [chart for section in self.sections for chart in section.charts]


def number(value: Any, digits: int = 4, trim: bool = False) -> str:
    """`value` to about so many significant digits. `trim` drops zeros at the end of the decimals."""
    value = float(value)
    if not math.isfinite(value):
        return "n/a"
    if value == 0 or not 1e-4 <= abs(value) < 1e12:
        return f"{value + 0:.{min(digits, 3)}g}"
    text = f"{value:,.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"
    return text.rstrip("0").rstrip(".") if trim and "." in text else text


def percent(value: Any, decimals: int = 1) -> str:
    """A share as a percentage, never as minus zero."""
    return f"{float(value):z,.{decimals}%}" if math.isfinite(value) else "n/a"


def file_stem(name: str) -> str:
    """A user's name for something, made fit to name a file."""
    return "".join(letter if letter.isalnum() else "_" for letter in name)[:60]
