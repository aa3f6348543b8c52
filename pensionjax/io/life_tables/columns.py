"""Finding the ages on a sheet, and reading one column of values beside them."""

import dataclasses
import itertools
import re
from collections.abc import Sequence

import numpy as np

from pensionjax.io.life_tables.headings import age_rank, parse_age
from pensionjax.io.life_tables.rates import VERY_OLD, Column
from pensionjax.io.records import spans
from pensionjax.io.tables.cells import Cell, as_text, is_missing, parse_number, unit_name
from pensionjax.io.tables.choices import columns_named
from pensionjax.io.tables.files import found_in
from pensionjax.io.tables.panels import Axis, Panel, find_panels, turned_panels
from pensionjax.io.tables.sheets import Row, Sheet
from pensionjax.io.tables.table import Table

_NOT_AGES = re.compile(r"matur|tenor|\bterm|duration|month|retire|horizon|^(years?|id|t|no\.?|period)$", re.I)
_SHORTEST_RUN = 5


def _age(cell: Cell) -> float | None:
    return written.age if (written := parse_age(cell)) else None


def _counts_years(cells: Sequence[Cell], least: int = _SHORTEST_RUN) -> bool:
    """Whether most of the numbers among `cells` are whole and a year apart from the next that differs."""
    ages = [age for age, _ in itertools.groupby(_age(cell) for cell in cells if parse_number(cell) or parse_age(cell))]
    steps = [
        later - age for age, later in itertools.pairwise(ages) if age is not None and later is not None and age % 1 == 0
    ]
    run = max(steps.count(1), steps.count(-1) if len(steps) > 20 else 0)
    return run >= least - 1 and run >= 0.8 * (len(ages) - 1)


def _ages_by_contents(rows: list[Row]) -> list[int]:
    """The columns that count years of age. A row number beside one is not among them."""
    sample = rows[:400]
    width = min(max((len(row.cells) for row in sample), default=0), 300)
    first = {
        column: min(age for row in sample if (age := _age(row.at(column))) is not None)
        for column in range(width)
        if _counts_years([row.at(column) for row in sample])
    }

    def yields_to(column: int, other: int) -> bool:
        return other in first and (first[column] <= 1, first[column], column) > (first[other] <= 1, first[other], other)

    return [column for column in first if not yields_to(column, column - 1) and not yields_to(column, column + 1)]


def age_panels(sheets: Sequence[Sheet], age_column: str | None = None) -> list[Panel]:
    """Every block of values by age in a file, with its ages down the page or across it."""

    def is_chosen(cell: Cell) -> int:
        return 2 * len(columns_named(str(age_column), [cell])) if isinstance(cell, str) and age_column != "A" else 0

    def by_letter(rows: list[Row]) -> list[int]:
        return columns_named(str(age_column), [""] * 702)

    axis = Axis(age_rank, _age, _ages_by_contents) if age_column is None else Axis(is_chosen, _age, by_letter)

    def on(sheet: Sheet) -> list[Panel]:
        panels = [panel for panel in find_panels(sheet, axis) if panel.numeric]
        if age_column is None:
            panels = [p for p in panels if p.is_named or not _NOT_AGES.search(p.table.heading(p.axis))]
        top = next((index for index, row in enumerate(sheet.rows[:50]) if _counts_years(row.cells[1:], 10)), None)
        if panels or top is None or _NOT_AGES.search(re.sub(r"(?i)^year$", "", as_text(sheet.rows[top].at(0)))):
            return panels
        return turned_panels(sheet, top, axis, "age")

    return found_in(sheets, on)


def _with_values(table: Table, age: int, column: int, measure: str, ragged: bool) -> slice:
    """The rows in which a column has values. It may stop in old age and, if `ragged`, start or stop anywhere."""
    filled = [index for index, row in enumerate(table.rows) if not is_missing(row.at(column))] or [0]
    ages = [_age(row.at(age)) or 0 for row in table.rows]
    last = next(
        (index for index, later in itertools.pairwise(filled) if later > index + 1 and ages[index] >= 100), filled[-1]
    )
    final = parse_number(table.rows[last].at(column))
    closed = final is not None and final.value == (1 if measure == "qx" else 0)
    return slice(filled[0] if ragged else 0, last + 1 if ragged or closed or ages[last] >= VERY_OLD else None)


def _single_age(table: Table, row: Row, column: int) -> Cell:
    written = parse_age(row.at(column))
    if written and written.end is not None and written.end not in (written.age, written.age + 1):
        raise table.error(f"the ages {row.at(column)} are a group. A life needs a rate at every single age.", row)
    return float(written.age) if written and parse_number(row.at(column)) is None else row.at(column)


def read_column(table: Table, age: int, column: int, measure: str, ragged: bool) -> Column:
    """One column by age, as decimals if its heading or its cells give a unit."""
    table.refuse_errors([age, column])
    rows = table.rows[_with_values(table, age, column, measure, ragged)]
    kept = {row.number for row in rows}
    empty = spans(
        int(years) for row in table.rows if row.number not in kept and (years := _age(row.at(age))) is not None
    )
    table = dataclasses.replace(table, rows=rows)
    table = table.with_cells(age, [_single_age(table, row, age) for row in rows])
    ages, values = table.numbers(age), table.numbers(column, amounts=measure == "lx")
    divisor = table.divisor(column)
    record = table.record(
        "life table",
        {"age": age, measure: column},
        units={measure: "lives" if measure == "lx" else unit_name(divisor)},
        notes=[f"Rates were given per {divisor:,}."] * (divisor > 1 and measure != "lx"),
        skipped=[f"ages {empty}, which this column leaves out"] * bool(empty),
    )
    return Column(table.source, [table.place(row) for row in rows], ages, values, record, measure)


def sample_of(rows: Sequence[Row], age: int, column: int) -> tuple[np.ndarray, np.ndarray]:
    """The ages and values that a column plainly has, for judging what it holds."""
    pairs = [(_age(row.at(age)), parse_number(row.at(column))) for row in rows]
    found = [(years, number) for years, number in pairs if years is not None and number]
    has_thousands = all(number.ambiguous or number.value % 1 == 0 for _, number in found)
    values = [
        number.value * (1000 if has_thousands and number.ambiguous else 1) / number.divisor for _, number in found
    ]
    return np.array([years for years, _ in found]), np.array(values)
