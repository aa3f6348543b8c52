"""Finding the table of a history: dates down the page, dates across it, or a grid of years by months."""

import dataclasses
import datetime
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from pensionjax.core.errors import InputError
from pensionjax.io.market_data.columns import SCENARIO, SERIES, series_name
from pensionjax.io.market_data.periods import is_date, parse_date
from pensionjax.io.market_data.published import Layout, published_layout
from pensionjax.io.tables.cells import Cell, as_text, name_of, parse_number
from pensionjax.io.tables.choices import Candidate, Choice, listed, narrow, only
from pensionjax.io.tables.dates import MONTHS
from pensionjax.io.tables.files import found_in
from pensionjax.io.tables.notes import UNIT
from pensionjax.io.tables.panels import Axis, Panel, find_panels, separating_columns, turned_panels
from pensionjax.io.tables.sheets import Row, Sheet

_RANKS = dict.fromkeys(["month", "quarter", "period", "time"], 1) | {"year": 2}
_RANKS |= dict.fromkeys(["date", "dates", "yyyymm", "yyyyq", "yearmonth", "observationdate"], 3)
_ROW_NUMBERS = {"index", "id", "unnamed0", "no", "row"}
_PARTS = ([*MONTHS], ["q1", "q2", "q3", "q4"], [str(month) for month in range(1, 13)])


def _is_past(cells: Sequence[Cell]) -> bool:
    return all(date.year <= datetime.date.today().year for date in map(parse_date, cells) if date)


def _across(sheet: Sheet, axis: Axis, rows: str | None) -> list[Panel]:
    """The panel of a sheet with a row of dates, if the rows below are series and not scenarios."""
    is_dated = (sum(map(is_date, row.cells)) > max(len(row.cells) / 2, 2) for row in sheet.rows[:50])
    top = next((index for index, found in enumerate(is_dated) if found), None)
    if top is None or is_date(sheet.rows[top].at(0)):
        return []
    corner, labels = name_of(sheet.rows[top].at(0)), [row.at(0) for row in sheet.rows[top + 1 :][:50] if row.cells[1:]]
    is_named = re.fullmatch(SERIES, corner) or any(series_name(label) != label for label in map(as_text, labels))
    if rows is None and not (is_named or {"stock", "bond"} & {*labels}):
        is_scenario = [parse_number(x) or re.match(rf"{SCENARIO}(\d+|[a-z])?$", name_of(x)) for x in (corner, *labels)]
        if any(is_scenario) or not _is_past(sheet.rows[top].cells):
            return []
        if len({re.sub(r"\d+$", "", as_text(label)) for label in labels}) == 1 < len(labels):
            raise InputError('has rows that may be series or scenarios. Give rows = "series" or "scenarios".')
    return turned_panels(sheet, top, axis, "date")


def panels_on(sheet: Sheet, date_column: str | None, rows: str | None) -> list[Panel]:
    """The blocks of a sheet that have a header with dates right below it, and no numbered scenarios."""
    ranks = _RANKS if date_column is None else {name_of(date_column): 3}

    def axis(serial: bool) -> Axis:
        def value(cell: Cell) -> float | None:
            date = parse_date(cell, "dmy", serial) or parse_date(cell, "mdy")
            return date and date.year + date.month / 13 + date.day / 416

        def first_column(found: list[Row]) -> list[int]:
            starts = (next(column for column, cell in enumerate(row.cells) if cell != "") for row in found)
            return [min(starts, default=0)] * (date_column is None)

        return Axis(lambda cell: ranks.get(name_of(cell), 0) if isinstance(cell, str) else 0, value, first_column)

    def is_history(panel: Panel) -> bool:
        table = panel.table
        is_dated = panel.numeric and axis(panel.is_named).value(table.rows[0].at(panel.axis)) is not None
        names = [tiers[-1] for column in panel.numeric if (tiers := panel.tiers[column])]
        return bool(is_dated and names and (_parts(panel) or not (parse_number(names[-1]) or any(map(is_date, names)))))

    is_named = any(axis(True).rank(cell) for row in sheet.rows[:200] for cell in row.cells[:20])
    down = [] if rows else list(filter(is_history, find_panels(sheet, axis(is_named))))
    return down or list(filter(is_history, _across(sheet, axis(False), rows) if date_column is None else []))


def _parts(panel: Panel) -> dict[int, str]:
    """The month or the quarter of each column, if the panel is a grid of years by those."""
    names = {column: name_of((panel.tiers[column] or [""])[-1]) for column in panel.columns}
    names = {column: re.sub(r"^(m|month)?0?(?=\d)", "", name)[:3] for column, name in names.items()}
    years = [row.at(panel.axis) for row in panel.table.rows]
    for parts in _PARTS if re.fullmatch(r"\d{4}", as_text(years[0])) else ():
        found = {column: name for column, name in names.items() if name in parts}
        if list(found.values()) == parts and (parts[0] != "1" or ("13" not in names.values() and _is_past(years))):
            return found
    return {}


def _heading(panel: Panel, column: int) -> str:
    """A column's lowest heading, with any unit below that, unless another column has the same."""

    def lowest(column: int) -> str:
        *upper, last = panel.tiers[column] or [""]
        return f"{upper[-1]} ({last.strip('()[]')})" if upper and UNIT.fullmatch(last) else last

    is_own = [*map(lowest, panel.columns)].count(lowest(column)) <= 1 and len(panel.tiers[panel.axis]) < 3
    return lowest(column) if is_own else panel.table.heading(column)


def _layout(panel: Panel, beside: Sequence[Panel]) -> Layout:
    """A panel as a row for each date. The series `beside` it have the same dates."""
    table, date = panel.table, panel.axis
    rows = list(table.rows)
    while not is_date(last := as_text(rows[-1].at(date))) and len(rows) > 1 and not last.isdecimal():
        if last[:1] == "#" or (last[:1].isdigit() and len(last) == len(as_text(rows[-2].at(date)))):
            break  # a damaged date, which is refused later
        rows.pop()  # such as the mean of 1928-2024
    table = dataclasses.replace(table, rows=rows, skipped=table.skipped + table.rows[len(rows) :])
    names = {name_of(table.heading(column)): column for column in panel.columns}
    part = names.get("month", names.get("quarter")) if name_of(table.heading(date)) == "year" else None
    known: dict[int, Any] = {} if part is None else {part: as_text}
    for column in separating_columns(dataclasses.replace(panel, table=table), known)[:1]:
        name, labels = panel.label(column), list(dict.fromkeys(as_text(row.at(column)) for row in rows))
        advice = f'Choose one, as where = {{"{name}": "{labels[0]}"}}'
        raise table.error(f"has a history for each {name}: {listed([x for x in labels if x])}. {advice}.", table.header)
    if parts := _parts(panel):
        name = table.sheet.name or Path(table.sheet.path).stem
        cells = [Row(row.number, [f"{as_text(row.at(date))}-{parts[c]}", row.at(c)]) for row in rows for c in parts]
        left_out = [table.describe(column) for column in panel.numeric if column not in parts]
        unit = " (%)" * any("%" in table.heading(column) for column in (date, *parts))
        header = Row(table.header.number, ["date", name + unit])
        return Layout(dataclasses.replace(table, header=header, rows=cells), 0, {1: name}, left_out=left_out)
    if part is not None:
        mark = "" if part == names.get("month") else "q"
        dates = [f"{as_text(row.at(date))}-{mark}{as_text(row.at(part)).lstrip('Qq')}" for row in rows]
        table = table.with_cells(date, dates)
    keys = {*_RANKS, *_ROW_NUMBERS, *map(name_of, table.sheet.where), ""}
    headings = {column: _heading(one, column) for one in (panel, *beside) for column in one.numeric}
    headings = {column: heading for column, heading in headings.items() if name_of(heading) not in keys}
    header = Row(table.header.number, [headings.get(column, cell) for column, cell in enumerate(table.header.cells)])
    return Layout(dataclasses.replace(table, header=header), date, headings)


def find_layout(sheets: Sequence[Sheet], date_column: str | None, rows: str | None, table: Choice) -> Layout:
    """The one history among `sheets`, which hold at least one."""
    if date_column is None and table is None and (layout := published_layout(sheets)) is not None:
        return layout

    def months(panel: Panel) -> list[object]:
        return [(parse_date(cell) or cell,) for row in panel.table.rows if (cell := row.at(panel.axis)) != ""]

    def on(sheet: Sheet) -> Iterator[Candidate[Layout]]:
        groups: dict[object, list[Panel]] = {}
        for panel in panels_on(sheet, date_column, rows):
            groups.setdefault((panel.table.rows[0].number, *months(panel)), []).append(panel)
        for first, *beside in groups.values():
            labels = {"sheet": sheet.name} if sheet.name else {}
            yield Candidate(labels, lambda first=first, beside=beside: _layout(first, beside), header=first.where)

    found, path = found_in(sheets, on), sheets[0].path
    return only(narrow(found, {"table": table}, path), path, "histories").read()
