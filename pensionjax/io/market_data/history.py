"""The gross returns in a table of market history."""

import dataclasses
import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pensionjax.core.errors import InputError
from pensionjax.economy.scenarios.base import INFLATION, PERIODS
from pensionjax.io.market_data.columns import Pairs, choose, find, returns_among
from pensionjax.io.market_data.conventions import Conventions, evidence, require_plausible, settle
from pensionjax.io.market_data.periods import Date, consecutive, is_daily, label, read_dates, whole_months
from pensionjax.io.market_data.published import Layout
from pensionjax.io.records import Record
from pensionjax.io.tables.cells import as_text, is_error, is_missing
from pensionjax.io.tables.sheets import Row
from pensionjax.io.tables.table import Table

_NO_VALUE = ("none", "-99.99", "-999")  # beside the usual marks


class Asked(NamedTuple):
    """The options of `read_scenarios` that bear on a history alone."""

    years: Sequence[int] | None = None
    price_column: str | None = None
    date_order: str | None = None
    levels_at: str | None = None


class Returns(NamedTuple):
    """Gross returns by series, over consecutive periods. The `first` is counted from the start of year 0."""

    series: dict[str, np.ndarray]
    first: int
    frequency: str
    money: str = ""

    @property
    def end(self) -> int:
        """The period after the last."""
        return self.first + len(next(iter(self.series.values())))

    @property
    def span(self) -> str:
        """The first and last periods, in words."""
        return " to ".join(label(period, PERIODS[self.frequency]) for period in (self.first, self.end - 1))

    def between(self, first: int, end: int) -> "Returns":
        """The part from `first` up to `end`."""
        first, end = max(first, self.first), max(min(end, self.end), self.first)
        series = {name: values[first - self.first : end - self.first] for name, values in self.series.items()}
        return self._replace(series=series, first=first)

    def compounded(self, frequency: str) -> "Returns":
        """The returns of longer periods."""
        size = PERIODS[self.frequency] // PERIODS[frequency]
        whole = self.between(-(-self.first // size) * size, self.end // size * size)
        series = {name: values.reshape(-1, size).prod(axis=1) for name, values in whole.series.items()}
        return Returns(series, whole.first // size, frequency, self.money)


class _Filled(NamedTuple):
    """The rows in order of date, from the first to the last in which all the chosen columns have a value."""

    table: Table
    dates: list[Date]
    cells: list[str]  # the dates as written
    is_whole: bool

    def levels(self, column: int) -> np.ndarray:
        levels = self.table.numbers(column, amounts=True)
        self.table.require(column, levels > 0, "an index must be above 0")
        return levels

    def returns(self, names: Sequence[str], gross: np.ndarray, opening: bool = False) -> Returns:
        """`gross` returns in their periods. Those from levels are one fewer than the rows, which may be `opening`."""
        if len(gross) and is_daily(self.dates):
            (gross, first), frequency = whole_months(gross, self.dates, self.cells), "monthly"
        else:
            first, frequency, _ = consecutive(self.dates, self.cells)
            first += len(gross) < len(self.dates) and not opening
        if not len(gross):
            raise InputError("has only one row of index levels, or no whole month.")
        return Returns(dict(zip(names, gross.T, strict=True)), first, frequency)


def _filled(layout: Layout, columns: Sequence[int], asked: Asked, are_levels: bool) -> _Filled:
    """Only the rows of the years asked for count, and of a year on each side, so that a gap elsewhere does no harm."""
    table, (first, last) = layout.table, asked.years or (0, 9999)
    table.refuse_errors([layout.date])
    dated = zip(read_dates([row.at(layout.date) for row in table.rows], asked.date_order), table.rows, strict=True)
    dated = sorted((pair for pair in dated if first - 1 <= pair[0].year <= last + 1), key=lambda pair: pair[0])
    if not dated:
        raise InputError(f"has no rows in the years {first} to {last}.")
    dataclasses.replace(table, rows=[row for date, row in dated if first <= date.year <= last]).refuse_errors(columns)

    def lacks(row: Row) -> list[int]:
        texts = {column: as_text(row.at(column)).lower() for column in columns}
        return [c for c, text in texts.items() if is_missing(text) or is_error(text) or text in _NO_VALUE]

    full = [index for index, (_, row) in enumerate(dated) if not lacks(row)]
    if not full:
        raise InputError("has no row in which every series has a value. Choose series with `columns`.")
    kept = dated[full[0] : full[-1] + 1]
    if are_levels and is_daily([date for date, _ in kept]):
        kept = [dated[index] for index in full]  # a holiday has no price
    for row in (row for _, row in kept if lacks(row)):
        heading, date = table.heading(lacks(row)[0]), as_text(row.at(layout.date))
        raise InputError(f"has a gap: {heading} has no value for {date}, in {table.place(row)}.")
    dates, rows = [date for date, _ in kept], [row for _, row in kept]
    cells, is_whole = [as_text(row.at(layout.date)) for row in rows], full[-1] - full[0] + 1 == len(dated)
    return _Filled(dataclasses.replace(table, rows=rows), dates, cells, is_whole)


def _chosen(layout: Layout, columns: Pairs | None, prices: int | None) -> tuple[dict[str, Any], Conventions]:
    """The columns whose sum is each series, and what their publisher says of them."""
    headings, known = layout.headings, layout.series or {}
    if columns is None and known:
        return {name: known[name] for name in layout.usual}, layout.conventions
    if columns is None:
        headings = returns_among([heading * (c != prices) for c, heading in enumerate(headings)], layout.table.source)
        return {name: (column,) for name, column in choose(None, headings).items()}, Conventions()
    if layout.left_out is not None and len(columns) == 1:  # the one series of a grid needs only a name
        return {columns[0][0]: (1,)}, Conventions()
    chosen = {name: known.get(heading) or (find(heading, headings),) for name, heading in columns}
    if not set(chosen.values()) <= set(known.values()):
        return chosen, Conventions()
    return chosen | {name: known[name] for name in known.keys() - chosen.keys() & {INFLATION}}, layout.conventions


def read_prices(layout: Layout, asked: Asked) -> Returns:
    """Inflation from a table of price levels. A period's is its level over the level of the period before."""
    places = [find(asked.price_column, layout.headings)] if asked.price_column else list(layout.named)
    if len(places) != 1:
        raise InputError(f"has several columns. Set price_column to one of: {', '.join(layout.named.values())}.")
    filled = _filled(layout, places, asked, True)
    levels = filled.levels(places[0])
    if len(levels) < 2 or np.std(np.diff(np.log(levels))) > 0.15:
        raise InputError(f"has a column {layout.named[places[0]]} that moves too much to be a price level.")
    return filled.returns([INFLATION], (levels[1:] / levels[:-1])[:, None])


def with_inflation(returns: Returns, prices: Returns, source: str) -> Returns:
    """`returns` with the series of `prices`, over the periods that both cover."""
    if PERIODS[prices.frequency] < PERIODS[returns.frequency]:
        raise InputError(f"has {returns.frequency} returns, which {prices.frequency} prices cannot deflate.")
    prices = prices.compounded(returns.frequency)
    if min(prices.end, returns.end) <= max(prices.first, returns.first):
        raise InputError(f"covers {returns.span}, and the prices cover none of that.")
    both = returns.between(prices.first, prices.end)
    if both.span != returns.span:
        warnings.warn(f"{source}: only {both.span} is used, as the prices cover no more.", stacklevel=2)
    return both._replace(series=both.series | prices.between(both.first, both.end).series)


def _opens(layout: Layout, dated_first: bool, levels_at: str | None) -> bool:
    """Whether a row's index level stands at the start of its period. A close does not, however it is dated."""
    closes = any(re.search(r"\b(close|closing|high(?! yield)|end)\b", text, re.I) for text in layout.named.values())
    if levels_at is None and dated_first and not closes and not layout.publisher:
        advice = 'If they are closing levels, give levels_at = "end"; "start" confirms this reading.'
        warnings.warn(f"{layout.table.source}: its levels are taken as of the first days. {advice}", stacklevel=4)
    return levels_at == "start" if levels_at else layout.opening or (dated_first and not closes)


def read_returns(layout: Layout, given: Conventions, columns: Pairs | None, asked: Asked) -> tuple[Returns, Record]:
    """The gross returns in a table of history. Its `price_column` holds price levels, whatever the others hold."""
    prices = None if asked.price_column is None else find(asked.price_column, layout.headings)
    chosen, stated = _chosen(layout, columns, prices)
    chosen = {name: own for name, own in chosen.items() if prices is None or (name != INFLATION and own != (prices,))}
    if not chosen:
        raise InputError("has no column of returns.")
    used, are_levels = [column for own in chosen.values() for column in own], (given.values or stated.values) == "index"
    filled = _filled(layout, used + [prices or 0] * (prices is not None and are_levels), asked, are_levels)
    table, daily = filled.table, is_daily(filled.dates)
    periods = None if daily else consecutive(filled.dates, filled.cells)
    # The table reads a column that is marked as percent into decimals, so those are put back.
    marked = {c: table.divisor(c) == 100 and stated.units != "decimal" for c in used}
    if any(marked.values()) and not all(marked.values()) and given.units != "percent":
        heading = table.heading(min(marked, key=marked.__getitem__))
        raise InputError(f"marks some columns as percent, but not {heading}. Mark all, or choose with `columns`.")
    written = {c: table.numbers(c, amounts=given.values == "index") * (100 if marked[c] else 1) for c in used}
    numbers = np.column_stack([sum(written[column] for column in own) for own in chosen.values()])
    headings = [" + ".join(map(table.heading, own)) for own in chosen.values()]
    found = stated if stated.values else evidence(numbers[None], list(chosen), headings)
    frequency = periods.frequency if periods else given.frequency or "monthly"
    found = found._replace(frequency=frequency, units="percent" if all(marked.values()) else found.units)
    conventions = settle(given, found, numbers.min())
    names, gross = list(chosen), conventions.gross(numbers)
    if are_levels:
        names += [INFLATION] * (prices is not None)
        levels = np.column_stack([filled.levels(column) for column in used + [prices or 0] * (prices is not None)])
        gross = levels[1:] / levels[:-1]
    elif INFLATION in chosen and _are_levels(numbers[:, names.index(INFLATION)]):
        heading = headings[names.index(INFLATION)]
        raise InputError(f'has a column {heading} that rises as a price level does. Give price_column = "{heading}".')
    if asked.levels_at and (daily or not are_levels):
        raise InputError("holds no monthly, quarterly or yearly index levels, so leave out levels_at.")
    opening = are_levels and _opens(layout, bool(periods and periods.opening), asked.levels_at)
    returns = filled.returns(names, gross, opening)
    checked = conventions._replace(frequency=returns.frequency)
    require_plausible(np.column_stack([returns.series[name] for name in chosen]), list(chosen), checked)
    returns = returns.compounded(frequency)._replace(money=conventions.money or "")
    if prices is not None and not are_levels:
        returns = with_inflation(returns, read_prices(layout, asked), table.source)
    if not filled.is_whole:
        warnings.warn(f"{table.source}: only {returns.span} is used, as some series have no more.", stacklevel=3)
    notes = [f"Read in {layout.publisher}'s layout."] * bool(layout.publisher)
    notes += ["Days or weeks were compounded by calendar month, and a part of a month at either end left out."] * daily
    return returns, table.record(
        "market history",
        {"date": layout.date, **chosen} | ({} if prices is None else {INFLATION: prices}),
        units=dict.fromkeys(chosen, f"{conventions.money} {conventions.values}, {conventions.units}"),
        choices={"frequency": frequency, "periods": returns.span},
        skipped=[f"columns: {', '.join(layout.left_out)}"] if layout.left_out else [],
        notes=notes,
    )


def _are_levels(inflation: np.ndarray) -> bool:
    """Whether supposed rates of inflation are positive and nearly always rise."""
    return bool(len(inflation) > 7 and inflation.min() > 1.5 and np.mean(np.diff(inflation) > 0) > 0.85)
