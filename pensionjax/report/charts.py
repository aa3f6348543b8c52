"""Drawing charts with Matplotlib. No global setting is changed, and no window opens unasked."""

import contextlib
import io
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import FuncFormatter, MaxNLocator

from pensionjax.analysis.content import Bars, Chart, Curves, Fan, HeatMap, Histogram, Lines, number, percent, printable
from pensionjax.core.views import shortened

INK, MUTED, RULE = "#1b2a38", "#566573", "#dde3e8"
BLUE, AMBER, CASH = "#1f5f8b", "#d98b2b", "#a9b6c0"
_COLOURS = (BLUE, AMBER, "#3d9970", "#8e5ea2", "#c0504d", "#4bacc6", "#7f6a3d")
_ASSET_COLOURS = {"stock": BLUE, "bond": AMBER, "cash": CASH}
_WIDTH = 5.2  # inches: legible on a phone, and two abreast on a desk
_TITLE_LENGTH = 52  # characters that fit in that width

_STYLE: Any = {
    "font.family": "DejaVu Sans",
    "font.size": 11,
    "text.color": INK,
    "text.parse_math": False,
    "text.usetex": False,
    "axes.edgecolor": RULE,
    "axes.labelcolor": MUTED,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.spines.left": False,
    "axes.axisbelow": True,
    "grid.color": RULE,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "xtick.major.size": 0,
    "ytick.major.size": 0,
    "xtick.major.pad": 7,
    "ytick.major.pad": 6,
    "svg.fonttype": "none",
    "svg.hashsalt": "pensionjax",
}


@contextlib.contextmanager
def _styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def _ticks(axis: Any, as_percent: bool) -> None:
    axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    scale, sign = (100, "%") if as_percent else (1, "")
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{round(value * scale, 12) + 0:,.10g}{sign}"))


def _legend(axes: Axes, handles: list[Any], labels: list[str]) -> None:
    style: Any = {"frameon": False, "handlelength": 1.1, "columnspacing": 1.2, "borderaxespad": 0}
    shown = [shortened(label, 24) for label in labels]
    columns = 3 if len(shown) != 4 else 4 if max(map(len, shown)) <= 8 else 2
    axes.legend(handles, shown, loc="lower left", bbox_to_anchor=(0, 1.01), ncols=columns, **style)


def _over_time(axes: Axes, chart: Lines | Fan, values: np.ndarray) -> None:
    axes.margins(x=0)
    axes.xaxis.set_inverted(bool(chart.x[0] > chart.x[-1]))
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=bool(np.ptp(chart.x) >= 2)))
    axes.grid(axis="y")
    _ticks(axes.yaxis, chart.percent)
    # Weights are unbounded while the fund is tiny, and would flatten the rest.
    settled = values[:, len(chart.x) // 7 :] if chart.percent and np.abs(values).max() > 4 else values
    low, high = min(settled.min(), 0), max(settled.max(), 1e-9)
    reach = 0.04 if settled is values else 0.15
    axes.set_ylim(low - reach * (high - low) * (low < 0), high + reach * (high - low))


def _lines(axes: Axes, chart: Lines) -> None:
    names, values = list(chart.series), np.nan_to_num(np.array(list(chart.series.values())))
    usual = set(names) <= set(_ASSET_COLOURS)
    colours = [
        _ASSET_COLOURS[name] if usual or name == "cash" else _COLOURS[i % len(_COLOURS)] for i, name in enumerate(names)
    ]
    _over_time(axes, chart, values)
    if chart.allocation and values.min() > -0.005:
        handles: list[Any] = axes.stackplot(chart.x, np.maximum(values, 0), colors=colours, linewidth=0)
        axes.set_ylim(0, 1)
    else:
        axes.axhline(0, color=MUTED, linewidth=0.8)
        handles = [axes.plot(chart.x, row, color=c, linewidth=2.2)[0] for row, c in zip(values, colours, strict=True)]
    _legend(axes, handles, [name[:1].upper() + name[1:] for name in names])


def _curves(axes: Axes, chart: Curves) -> None:
    handles = []
    for index, (x, y) in enumerate(chart.curves.values()):
        is_dot = np.size(x) == 1
        marks: Any = {"marker": "o" if chart.markers or is_dot else "", "markersize": 8 if is_dot else 4}
        dashes = "" if is_dot else ("-", "--", ":")[index // len(_COLOURS) % 3]
        handles += axes.plot(x, y, color=_COLOURS[index % len(_COLOURS)], linewidth=2, linestyle=dashes, **marks)
    low, high = axes.get_ylim()
    if high - low < 1e-3 * abs(high):  # a level curve, whose rounding errors would fill the chart
        axes.set_ylim(low - 0.05 * abs(low), high + 0.05 * abs(high))
    axes.set_ylabel(printable(chart.y_label))
    axes.grid(axis="y")
    _ticks(axes.xaxis, chart.x_percent)
    _ticks(axes.yaxis, chart.percent)
    _legend(axes, handles, list(chart.curves))


def _heat_map(axes: Axes, chart: HeatMap) -> None:
    cells = axes.pcolormesh(chart.x, chart.y, np.ma.masked_invalid(chart.values), shading="nearest", cmap="Blues")
    cells.set_rasterized(True)
    scale: Any = axes.figure.colorbar(cells, ax=axes)
    scale.outline.set_visible(False)
    axes.set_ylabel(printable(chart.y_label))
    axes.xaxis.set_inverted(bool(chart.x[0] > chart.x[-1]))
    for axis, as_percent in ((axes.xaxis, False), (axes.yaxis, chart.y_percent), (scale.ax.yaxis, chart.percent)):
        _ticks(axis, as_percent)


def _fan(axes: Axes, chart: Fan) -> None:
    low, lower, median, upper, high = values = np.where(np.isfinite(chart.percentiles), chart.percentiles, np.nan)
    outer = axes.fill_between(chart.x, low, high, color=BLUE, alpha=0.14, linewidth=0)
    inner = axes.fill_between(chart.x, lower, upper, color=BLUE, alpha=0.3, linewidth=0)
    line = axes.plot(chart.x, median, color=BLUE, linewidth=2.2)[0]
    _over_time(axes, chart, np.nan_to_num(values))
    _legend(axes, [line, inner, outer], ["Median", "Middle half", "9 in 10"])


def _histogram(axes: Axes, chart: Histogram) -> None:
    weights = np.ones(len(chart.values)) if chart.weights is None else chart.weights
    low, median, high = np.quantile(chart.values, [0.001, 0.5, 0.99], weights=weights, method="inverted_cdf")
    spare = max(0.02 * (high - low), 1e-3 * abs(median), 1e-9)
    bins = int(np.clip(np.sqrt(len(weights)), 10, 40))
    shares, edges = np.histogram(chart.values, bins, (low - spare, high + spare), weights=weights / weights.sum())
    axes.bar(edges[:-1], shares, 0.9 * np.diff(edges), align="edge", color=BLUE, alpha=0.75)
    line = axes.axvline(median, color=AMBER, linewidth=2.2)
    _legend(axes, [line], [f"Median {percent(median) if chart.percent else number(median, 3)}"])
    axes.set_yticks([])
    _ticks(axes.xaxis, chart.percent)


def _bars(axes: Axes, chart: Bars) -> None:
    values = np.nan_to_num(np.array(list(chart.values.values())))
    bars = axes.barh(range(len(values)), values, 0.62, color=[BLUE if value >= 0 else AMBER for value in values])
    axes.bar_label(bars, [percent(v) if chart.percent else f"{v:z.3f}" for v in values], padding=4, fontsize=10)
    axes.set_yticks(range(len(values)), [shortened(name, 34) for name in chart.values], color=INK, fontsize=10)
    low, high = min(values.min(), 0), max(values.max(), 0)
    spare = (0.5 if low < 0 else 0.3) * (high - low) or 1
    axes.set(xlim=(low - spare * (low < 0), high + spare), ylim=(len(values) - 0.5, -0.5), xticks=[])
    axes.axvline(0, color=MUTED, linewidth=0.8)
    axes.spines["bottom"].set_visible(False)


_PAINTERS: dict[type, Any] = {
    Lines: _lines,
    Curves: _curves,
    HeatMap: _heat_map,
    Fan: _fan,
    Histogram: _histogram,
    Bars: _bars,
}


class _Figure(Figure):
    """A figure that keeps its style wherever it is drawn, and shows without having been made by pyplot.

    Pyplot would show it a second time at the end of a notebook's cell, and would keep it in memory for ever.
    """

    def draw(self, renderer: Any) -> None:
        with _styled():
            super().draw(renderer)

    def show(self, warn: bool = True) -> None:
        """Show the figure as `pyplot.show` does: in a window, or in a notebook at this point of the cell."""
        from matplotlib import pyplot

        if not pyplot.fignum_exists(getattr(self.canvas.manager, "num", -1)):
            adopt: Any = lambda **_: self  # noqa: E731
            pyplot.figure(FigureClass=adopt)
        pyplot.show()
        if not pyplot.isinteractive():
            pyplot.close(self)

    def _repr_png_(self) -> bytes:
        with io.BytesIO() as buffer:
            self.savefig(buffer, format="png", dpi="figure")
            return buffer.getvalue()


def _size(chart: Chart, titled: bool) -> tuple[float, float]:
    """The width and the height, in inches."""
    if isinstance(chart, Bars):
        return _WIDTH + 0.5 * (max(map(len, chart.values)) > 20), 0.6 + 0.33 * len(chart.values) + 0.3 * titled
    return _WIDTH, 3.4 + 0.3 * titled


def _paint(panel: FigureBase, chart: Chart, title: str) -> None:
    _PAINTERS[type(chart)](panel.add_subplot(xlabel=printable(chart.x_label)), chart)
    if title:
        lines = textwrap.fill(printable(title), _TITLE_LENGTH, max_lines=3, placeholder="…")
        panel.suptitle(lines, x=0.012, ha="left", fontsize=11, fontweight="bold")


def draw(chart: Chart, titled: bool = True) -> Figure:
    """The figure for `chart`."""
    with _styled():
        figure = _Figure(figsize=_size(chart, titled), layout="constrained", facecolor="white")
        _paint(figure, chart, chart.title * titled)
    return figure


def draw_together(charts: Sequence[Chart], note: str = "") -> Figure:
    """One figure with `charts` two abreast, and a `note` below them."""
    if len(charts) == 1:
        return draw(charts[0])
    widths, heights = zip(*(_size(chart, titled=True) for chart in charts), strict=True)
    rows = [max(heights[first : first + 2]) + 0.2 for first in range(0, len(charts), 2)]
    with _styled():
        layout = ConstrainedLayoutEngine(w_pad=0.12, h_pad=0.07)
        figure = _Figure(figsize=(2 * max(widths) + 0.3, sum(rows)), layout=layout, facecolor="white")
        grid = figure.add_gridspec(len(rows), 2, height_ratios=rows)
        for position, chart in enumerate(charts):
            _paint(figure.add_subfigure(grid[divmod(position, 2)]), chart, chart.title)
        if note:
            figure.supxlabel(textwrap.fill(printable(note), 130, max_lines=3), x=0.006, ha="left", size=10, color=MUTED)
    return figure


def png(chart: Chart) -> bytes:
    """`chart` with its title, for slides and documents."""
    with _styled(), io.BytesIO() as buffer:
        draw(chart).savefig(buffer, format="png", dpi=200)
        return buffer.getvalue()


def svg(chart: Chart) -> bytes:
    """`chart` without its title, in the reader's own typeface."""
    with _styled(), io.BytesIO() as buffer:
        draw(chart, titled=False).savefig(buffer, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
        return buffer.getvalue().replace(b"'DejaVu Sans'", b"system-ui, 'Segoe UI', Helvetica, Arial, sans-serif")
