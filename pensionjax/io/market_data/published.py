"""The layouts of the market histories that Shiller, Damodaran and French publish."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from pensionjax.io.market_data.conventions import Conventions
from pensionjax.io.market_data.periods import is_date
from pensionjax.io.tables.cells import as_text, name_of, parse_number
from pensionjax.io.tables.sheets import Row, Sheet


class Layout(NamedTuple):
    """A table of dated rows, and what is known of it.

    Attributes:
        sheet, header, rows: where it is. `date` is the place of its dates.
        publisher: whose layout it is, if anyone's.
        series: for each series that the publisher documents, the columns whose sum it is.
        usual: the series that are read unless others are asked for.
        conventions: what the publisher says of those series.
        opening: whether an index level stands at the start of its row's period.
        missing: the numbers that stand for a missing value.
    """

    sheet: Sheet
    header: Row
    rows: list[Row]
    date: int = 0
    publisher: str = ""
    series: dict[str, tuple[int, ...]] | None = None
    usual: tuple[str, ...] = ()
    conventions: Conventions = Conventions()
    opening: bool = False
    missing: tuple[float, ...] = ()


def _first_table(rows: Sequence[Row], below: int) -> list[Row]:
    """The dated rows under a header, up to whatever follows them: averages, a footnote or a second table."""
    return list(itertools.takewhile(_is_dated, rows[below + 1 :]))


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
    return Layout(
        sheet,
        Row(header.number, list(headings)),
        _first_table(sheet.rows, place),
        publisher="Shiller",
        series=series,
        usual=tuple(series),
        conventions=Conventions("index", "decimal", "real"),
        opening=True,
    )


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
    rows, conventions = _first_table(sheet.rows, place), Conventions("returns", "decimal", "nominal")
    return Layout(sheet, header, rows, publisher="Damodaran", series=series, usual=usual, conventions=conventions)


def _french(sheet: Sheet, place: int) -> Layout | None:
    header = sheet.rows[place]
    names = [name_of(cell) for cell in header.cells]
    if names[0] or not {"mktrf", "rf"} <= set(names):
        return None
    market, bills = names.index("mktrf"), names.index("rf")
    return Layout(
        sheet,
        header,
        _first_table(sheet.rows, place),
        publisher="French",
        series={"stock": (market, bills), "cash": (bills,)},
        usual=("stock", "cash"),
        conventions=Conventions("returns", "percent", "nominal"),
        missing=(-99.99, -999.0),
    )


def published_layout(sheets: Sequence[Sheet]) -> Layout | None:
    """The first table in a publisher's layout, or None."""
    headers = ((sheet, place) for sheet in sheets for place in range(min(len(sheet.rows), 40)))
    found = (layout(sheet, place) for sheet, place in headers for layout in (_shiller, _damodaran, _french))
    return next(filter(None, found), None)
