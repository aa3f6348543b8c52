"""The layouts of the market histories that Shiller, Damodaran and French publish."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from pensionjax.io.market_data.conventions import Conventions
from pensionjax.io.market_data.periods import is_date
from pensionjax.io.tables.cells import as_text, name_of, parse_number
from pensionjax.io.tables.sheets import Row, Sheet
from pensionjax.io.tables.table import Table


class Layout(NamedTuple):
    """A table of dated rows, and what is known of it.

    Attributes:
        date: the column of its dates.
        named: the heading of each column that may hold a series.
        publisher: whose layout it is, if anyone's.
        series: for each series that the publisher documents, the columns whose sum it is.
        usual: the series that are read unless others are asked for.
        conventions: what the publisher says of those series.
        opening: whether an index level stands at the start of its row's period.
        left_out: for a grid of years by months, its other columns.
    """

    table: Table
    date: int
    named: dict[int, str]
    publisher: str = ""
    series: dict[str, tuple[int, ...]] | None = None
    usual: tuple[str, ...] = ()
    conventions: Conventions = Conventions()
    opening: bool = False
    left_out: list[str] | None = None

    @property
    def headings(self) -> list[str]:
        """`named` by column, with "" for the others."""
        return [self.named.get(column, "") for column in range(len(self.table.header.cells))]


def _first_table(sheet: Sheet, place: int, header: Row) -> tuple[Table, int, dict[int, str]]:
    """The dated rows under a header, up to whatever follows them: averages, a footnote or a second table."""
    rows = list(itertools.takewhile(_is_dated, sheet.rows[place + 1 :]))
    numeric = (c for c, cell in enumerate(header.cells) if c and any(parse_number(row.at(c)) for row in rows))
    return Table(sheet, [], header, rows), 0, {column: as_text(header.at(column)) for column in numeric}


def _is_dated(row: Row) -> bool:
    """A row of numbers counts even if its date is damaged, so that it is refused and does not end the table."""
    return is_date(row.at(0)) or all(parse_number(row.at(column)) for column in (1, 2, 4))


def _shiller(sheet: Sheet, place: int) -> Layout | None:
    header = sheet.rows[place]
    if [name_of(cell) for cell in header.cells[:5]] != ["date", "p", "d", "e", "cpi"]:
        return None
    stacked = [row for row in sheet.rows[:place] if row.number >= header.number - 3] + [header]
    headings = [" ".join(" ".join(as_text(row.at(i)) for row in stacked).split()) for i in range(len(header.cells))]
    names = [name_of(heading) for heading in headings]
    wanted = {"stock": "realtotalreturnprice", "bond": "realtotalbondreturns"}
    series = {name: (names.index(heading),) for name, heading in wanted.items() if heading in names}
    series["inflation"] = (4,)
    found = _first_table(sheet, place, Row(header.number, list(headings)))
    return Layout(*found, "Shiller", series, tuple(series), Conventions("index", "decimal", "real"), opening=True)


_DAMODARAN = {
    "stock": ("sp500",),
    "bond": ("ustbond", "10yeartbond"),
    "cash": ("3monthtbill",),
    "inflation": ("inflationrate",),
    "small_cap": ("ussmallcap",),
    "corporate_bond": ("baacorporatebond",),
    "real_estate": ("realestate",),
    "gold": ("gold",),
}


def _damodaran(sheet: Sheet, place: int) -> Layout | None:
    header = sheet.rows[place]
    names = [name_of(cell) for cell in header.cells]
    if names[:2] != ["year", "sp500"] or not {"3monthtbill", "stocksbills"} <= set(names):
        return None
    # The nominal returns come first. Later columns repeat their names for cumulative values and real returns.
    series = {
        name: (min(places),)
        for name, headings in _DAMODARAN.items()
        if (places := [names.index(heading) for heading in headings if heading in names])
    }
    usual = tuple(name for name in ("stock", "bond", "cash", "inflation") if name in series)
    conventions = Conventions("returns", "decimal", "nominal")
    return Layout(*_first_table(sheet, place, header), "Damodaran", series, usual, conventions)


def _french(sheet: Sheet, place: int) -> Layout | None:
    header = sheet.rows[place]
    names = [name_of(cell) for cell in header.cells]
    if names[0] or not {"mktrf", "rf"} <= set(names):
        return None
    series = {"stock": (names.index("mktrf"), names.index("rf")), "cash": (names.index("rf"),)}
    conventions = Conventions("returns", "percent", "nominal")
    return Layout(*_first_table(sheet, place, header), "French", series, tuple(series), conventions)


def published_layout(sheets: Sequence[Sheet]) -> Layout | None:
    """The first table in a publisher's layout, or None."""
    headers = ((sheet, place) for sheet in sheets for place in range(min(len(sheet.rows), 40)))
    found = (layout(sheet, place) for sheet, place in headers for layout in (_shiller, _damodaran, _french))
    return next(filter(None, found), None)
