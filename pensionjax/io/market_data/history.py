"""Reading market history: a row for each year, quarter or month, and a column for each series."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pensionjax.core.errors import InputError
from pensionjax.economy.scenarios.base import INFLATION, PERIODS
from pensionjax.io.market_data.columns import Columns, choose, find, pairs, with_units
from pensionjax.io.market_data.conventions import Conventions, evidence, require_plausible, settle
from pensionjax.io.market_data.periods import Periods, is_date, label, parse_date, read_periods
from pensionjax.io.market_data.published import Layout, published_layout
from pensionjax.io.records import Record, report, spans
from pensionjax.io.tables.blocks import Table
from pensionjax.io.tables.cells import Cell, as_text, name_of, parse_number, unit_of
from pensionjax.io.tables.sheets import Row, Sheet

DATE_NAMES = {"date", "dates", "year", "month", "quarter", "period", "time", "yyyymm", "yearmonth", "observationdate"}
_ROW_NUMBERS = {"index", "id", "unnamed0", "no", "row"}
_NO_VALUE = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", ".", ".."}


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


def _dated_table(sheet: Sheet, date_column: str | None) -> Layout | None:
    """The table under the first header that has dates below it."""
    for place, header in enumerate(sheet.rows[:200]):
        names, below = [name_of(cell) for cell in header.cells], sheet.rows[place + 1 :]
        if len(names) < 2 or not below or parse_number(header.cells[-1]) or any(map(is_date, header.cells)):
            continue
        if len(below) > 1 and (fuller := with_units(header, below[0])):
            header, below = fuller, below[1:]
        wanted = DATE_NAMES if date_column is None else {name_of(date_column)}
        candidates = [column for column, name in enumerate(names) if name in wanted] + [0] * (date_column is None)
        date = next((column for column in candidates if is_date(below[0].at(column))), None)
        if date is None:
            continue
        last = max(index for index, row in enumerate(below) if is_date(row.at(date)))
        while last + 1 < len(below) and as_text(below[last + 1].at(date))[:1].isdigit() and below[last + 1].cells[1:]:
            if len(as_text(below[last + 1].at(date))) != len(as_text(below[last].at(date))):
                break  # such as the mean of 1928-2024
            last += 1  # a damaged date, which is refused later
        rows = [row for row in below[: last + 1] if row.cells != header.cells and not str(row.at(0)).startswith("#")]
        return Layout(sheet, header, rows, date)
    return None


def find_layout(sheets: Sequence[Sheet], date_column: str | None = None) -> Layout | None:
    """The one table of history among `sheets`, or None."""
    if date_column is None and (layout := published_layout(sheets)) is not None:
        return layout
    layouts = [layout for sheet in sheets if (layout := _dated_table(sheet, date_column))]
    if len(layouts) > 1:
        raise InputError(
            f"has several sheets of history. Choose a sheet from: {', '.join(x.sheet.name for x in layouts)}."
        )
    return layouts[0] if layouts else None


def _month_column(layout: Layout) -> int | None:
    names = [name_of(cell) for cell in layout.header.cells]
    return names.index("month") if names[layout.date] == "year" and "month" in names else None


def _dates(layout: Layout) -> list[Cell]:
    if (month := _month_column(layout)) is None:
        return [row.at(layout.date) for row in layout.rows]
    return [f"{as_text(row.at(layout.date))}-{as_text(row.at(month))}" for row in layout.rows]


def _headings(layout: Layout) -> list[str]:
    """The heading of each column that may hold a series, and "" for the others."""

    def heading(column: int) -> str:
        text = as_text(layout.header.at(column))
        is_key = column in (layout.date, _month_column(layout)) or name_of(text) in DATE_NAMES | _ROW_NUMBERS
        return "" if is_key or not any(parse_number(row.at(column)) for row in layout.rows) else text

    return [heading(column) for column in range(len(layout.header.cells))]


def _chosen(layout: Layout, columns: Columns | None) -> tuple[dict[str, tuple[int, ...]], Conventions]:
    """The columns whose sum is each series, and what their publisher says of them."""
    headings, known = _headings(layout), layout.series or {}
    if columns is None and known:
        return {name: known[name] for name in layout.usual}, layout.conventions
    if columns is None:
        return {name: (column,) for name, column in choose(None, headings).items()}, Conventions()
    chosen = {name: known.get(heading) or (find(heading, headings),) for name, heading in pairs(columns) or ()}
    if not set(chosen.values()) <= set(known.values()):
        return chosen, Conventions()
    return chosen | {name: known[name] for name in known.keys() - chosen.keys() & {INFLATION}}, layout.conventions


def _within(layout: Layout, years: Sequence[int] | None) -> Layout:
    """The rows of `years` and of a year on each side, so that a gap elsewhere does no harm."""
    if years is None:
        return layout

    def near(row: Row) -> bool:
        date = parse_date(row.at(layout.date)) or parse_date(row.at(layout.date), day_first=False)
        return date is None or years[0] - 1 <= date.year <= years[1] + 1

    rows = [row for row in layout.rows if near(row)]
    if not rows:
        raise InputError(f"has no rows in the years {years[0]} to {years[1]}.")
    return layout._replace(rows=rows)


def _filled(layout: Layout, columns: Sequence[int]) -> tuple[Table, Periods]:
    """The rows in order of date, from the first to the last in which all `columns` have a value."""

    def lacks(row: Row) -> list[int]:
        cells = {column: row.at(column) for column in columns}
        numbers = {column: number.value for column, cell in cells.items() if (number := parse_number(cell))}
        return [c for c in columns if as_text(cells[c]).lower() in _NO_VALUE or numbers.get(c) in layout.missing]

    periods = read_periods(_dates(layout))
    rows = [layout.rows[index] for index in periods.order]
    full = [index for index, row in enumerate(rows) if not lacks(row)]
    if not full:
        raise InputError("has no row in which every series has a value. Choose series with `columns`.")
    rows = rows[full[0] : full[-1] + 1]
    for row in filter(lacks, rows):
        heading, date = as_text(layout.header.at(lacks(row)[0])), as_text(row.at(layout.date))
        raise InputError(f"has a gap: {heading} has no value for {date}, in row {row.number}.")
    table = Table(
        f"sheet {layout.sheet.name!r}" if layout.sheet.name else "table", layout.sheet, [], layout.header, rows
    )
    return table, periods._replace(first=periods.first + full[0])


def _levels(table: Table, column: int) -> np.ndarray:
    levels = table.numbers(column, amounts=True)
    table.require(column, levels > 0, "an index must be above 0")
    return levels


def read_prices(layout: Layout, column: str | None) -> Returns:
    """Inflation from a table of price levels. A period's is its level over the level of the period before."""
    headings = _headings(layout)
    places = list(choose(None if column is None else [column], headings).values())
    if len(places) > 1:
        raise InputError(f"has several columns. Set price_column to one of: {', '.join(filter(None, headings))}.")
    table, periods = _filled(layout, places)
    levels = _levels(table, places[0])
    growth = levels[1:] / levels[:-1]
    if np.std(np.log(growth)) > 0.15 or len(growth) == 0:
        raise InputError(f"has a column {headings[places[0]]} that moves too much to be a price level.")
    return Returns({INFLATION: growth}, periods.first + 1, periods.frequency)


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


def read_returns(
    layout: Layout,
    path: Path,
    given: Conventions,
    columns: Columns | None,
    price_column: str | None,
    years: Sequence[int] | None,
) -> Returns:
    """The gross returns in a table of history. `price_column` holds price levels, whatever the others hold."""
    layout = _within(layout, years)
    chosen, stated = _chosen(layout, columns)
    prices = [] if price_column is None else [find(price_column, _headings(layout))]
    chosen = {name: own for name, own in chosen.items() if not prices or (name != INFLATION and own != (prices[0],))}
    if not chosen:
        raise InputError("has no column of returns.")
    used = [column for own in chosen.values() for column in own]
    table, periods = _filled(layout, used + (prices if given.values == "index" else []))
    headings = [" + ".join(map(table.heading, own)) for own in chosen.values()]

    def column_numbers(column: int) -> np.ndarray:
        """The table reads a column that is marked as percent into decimals, so those are put back."""
        return table.numbers(column, amounts=given.values == "index") * (100 if is_percent(column) else 1)

    def is_percent(column: int) -> bool:
        return unit_of(table.heading(column)) == 100 or any(str(row.at(column)).endswith("%") for row in table.rows)

    marked = [is_percent(column) for column in used]
    if any(marked) and not all(marked) and given.units != "percent":
        heading = table.heading(used[marked.index(False)])
        raise InputError(f"marks some columns as percent, but not {heading}. Mark all, or choose with `columns`.")
    numbers = np.column_stack([sum(map(column_numbers, own)) for own in chosen.values()])
    found = stated if stated.values else evidence(numbers[None], list(chosen), headings)
    found = found._replace(frequency=periods.frequency, units="percent" if all(marked) else found.units)
    conventions = settle(given, found, numbers.min())
    is_index = conventions.values == "index"
    for column in used * is_index:
        _levels(table, column)
    gross = conventions.gross(numbers)
    if not len(gross):
        raise InputError("has only one row of index levels.")
    require_plausible(gross, list(chosen), conventions)
    first = periods.first + (is_index and not (layout.opening or periods.opening))
    returns = Returns(dict(zip(chosen, gross.T, strict=True)), first, periods.frequency, conventions.money or "")
    if prices and is_index:
        levels = _levels(table, prices[0])
        returns.series[INFLATION] = levels[1:] / levels[:-1]
    elif prices:
        returns = with_inflation(returns, read_prices(layout, price_column), str(path))
    if len(table.rows) < len(layout.rows):
        warnings.warn(f"{path}: only {returns.span} is used, as some series have no more.", stacklevel=2)
    report(
        Record(
            file=path.name,
            kind="market history",
            sheet=layout.sheet.name,
            rows=spans(row.number for row in table.rows),
            columns=dict(zip(chosen, headings, strict=True))
            | dict.fromkeys([INFLATION] * len(prices), price_column or ""),
            units=dict.fromkeys(chosen, f"{conventions.money} {conventions.values}, {conventions.units}"),
            choices={"frequency": periods.frequency, "periods": returns.span},
            skipped=[f"column {h}" for c, h in enumerate(_headings(layout)) if h and c not in used + prices],
            notes=[f"Read in {layout.publisher}'s layout."] * bool(layout.publisher),
        )
    )
    return returns
