"""Reading a salary profile by age."""

import re
from collections.abc import Sequence

import numpy as np

from pensionjax.io.records import report
from pensionjax.io.tables.blocks import read_table
from pensionjax.io.tables.cells import Cell, as_text, parse_number, words_of
from pensionjax.io.tables.choices import ColumnChoice, Columns, parse_columns
from pensionjax.io.tables.files import File, Where
from pensionjax.io.tables.named import headed, named_columns, one_of, require_used
from pensionjax.io.tables.table import Table
from pensionjax.io.text import PathLike
from pensionjax.life_cycle import TabulatedCareer

_AGES = {"age", "ages", "ageband", "agegroup", "agerange", "ageyears"}
_PAY = {"salary", "salaries", "earnings", "income", "wage", "wages", "pay", "profile", "scale"}
_CHANGES = {"growth", "increase", "increases", "rise", "change", "sd", "se", "variance", "deviation", "share"}
_BAND = re.compile(r"(\d+) ?(?:-|to) ?(\d+)")


def read_career(
    path: PathLike, *, sheet: str | None = None, column: ColumnChoice = None, where: Where = None
) -> TabulatedCareer:
    """The salary profile in a table of ages and salaries, in any unit.

    A band of ages such as 25-29 stands for its middle, and the first and last bands are level out to their ends. A
    column whose heading says log holds natural logarithms.

    Args:
        path: a CSV, TSV, text, xlsx or xls file.
        sheet: the name of a workbook's sheet.
        column: the column of salaries, by its heading or letter, or what columns mean, as "age=Years".
        where: the rows to read from a stacked file, as {"education": "college"}.
    """
    chosen = parse_columns(column, ["age", "salary"])

    def is_header(cells: Sequence[Cell]) -> bool:
        return len(cells) > 1 and bool(chosen.given_as("age", cells) or headed(cells, _AGES))

    table = read_table(File(path, sheet, where), is_header, "age and salary")
    given = named_columns(table, chosen)
    age = one_of(table, "age", given.get("age", headed(table.header.cells, _AGES)), chosen)
    pay = one_of(table, "salary", given.get("salary") or _salary_columns(table, age, chosen), chosen)
    require_used(table, chosen, [age, pay])
    if (words := set(words_of(table.heading(pay)))) & _CHANGES:
        raise table.error(f"{table.heading(pay)!r} is not the level of the salary, which is needed.", table.header)

    table.refuse_errors([age, pay])
    first, last = _bands(table, age)
    is_log = bool(words & {"log", "ln"})
    salaries = np.exp(table.numbers(pay)) if is_log else table.numbers(pay, amounts=True)
    table.require(pay, (salaries > 0) & np.isfinite(salaries), "a salary must be above 0 and finite")
    order = table.order(age, (first + last) / 2)
    ages, salaries = ((first + last) / 2)[order], salaries[order]
    ends = np.unique([first.min(), *ages, last.max()])
    notes = ["Each band stands for its middle age."] * bool(np.any(first < last)) + ["Salaries are logs."] * is_log
    report(table.record("salary profile", {"age": age, "salary": pay}, notes=notes))
    return TabulatedCareer(ages=ends, salaries=np.interp(ends, ages, salaries))


def heads_a_career(cells: Sequence[Cell]) -> bool:
    """Whether a row names ages and some kind of pay. A bare "scale" or "profile" could be of anything."""
    has_pay = any(set(words_of(cell)) & (_PAY - {"profile", "scale"}) for cell in cells)
    return has_pay and bool(headed(cells, _AGES))


def _salary_columns(table: Table, age: int, chosen: Columns) -> list[int]:
    """The columns that may hold the salary: those that were chosen, else those named so, else all with numbers."""
    cells = table.header.cells
    others = [number for number, cell in enumerate(cells) if number != age and cell != ""]
    picked = [number for number in chosen.picked(cells) if number in others]
    named = [n for n in others if set(words_of(cells[n])) & _PAY and not set(words_of(cells[n])) & _CHANGES]
    return picked or named or [n for n in others if any(parse_number(row.at(n)) for row in table.rows)]


def _bands(table: Table, column: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's first and last age."""
    cells = [row.at(column) for row in table.rows]
    bands = [_BAND.fullmatch(as_text(cell)) for cell in cells]
    first, last = (
        table.with_cells(
            column, [band[end] if band else cell for band, cell in zip(bands, cells, strict=True)]
        ).numbers(column)
        for end in (1, 2)
    )
    table.require(column, (first >= 0) & (first <= last) & (last <= 150), "an age must be from 0 to 150")
    return first, last
