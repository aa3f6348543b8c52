"""The table reader behind life tables, zero curves, glide paths and member lists.

A caller says what its header looks like. Whatever stands above the header is a title, and notes below the last row of
numbers are dropped. Every other row must be read in full, or the error names it.
"""

import dataclasses
import functools
import re
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from pensionjax.core.errors import InputError
from pensionjax.io.tables.cells import Cell, Number, as_text, divided, name_of, parse_number, unit_of
from pensionjax.io.tables.sheets import SPACES, IsHeader, Row, Sheet, split_sheets
from pensionjax.io.text import PathLike, read_bytes

_NOTE = re.compile(r"(sources?|notes?|(grand )?totals?|sum|average|generated|exported|page|copyright)\b|[*©]", re.I)
_UNIT = re.compile(r"[(\[]?(-?|[%‰£$€]|gbp|usd|eur|years?|yrs|months|percent|per 1,?000|decimal)[)\]]?", re.I)
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$|\d+$)|//|[-=_|: ]{3,}$")


@dataclasses.dataclass
class Table:
    """A header, the rows below it and the title rows above it. `source` names the file and the sheet."""

    source: str
    sheet: Sheet
    title: list[Row]
    header: Row
    rows: list[Row]

    def error(self, problem: str, row: Row | None = None) -> InputError:
        """An error that says where it is."""
        return InputError(f"{self.source}{f', row {row.number}' if row else ''}: {problem}")

    def heading(self, column: int) -> str:
        """A column's name as the file has it."""
        return as_text(self.header.at(column))

    def find(self, names: Collection[str]) -> int | None:
        """The one column that has any of `names`, or None."""
        found = [column for column, cell in enumerate(self.header.cells) if name_of(cell) in names]
        if len(found) > 1:
            both = " and ".join(repr(self.heading(column)) for column in found)
            raise self.error(f"the columns {both} mean the same. Keep one.", self.header)
        return found[0] if found else None

    def column(self, what: str, names: Collection[str]) -> int:
        """The one column that has any of `names`. `what` is its usual name."""
        column = self.find(names)
        if column is None:
            present = ", ".join(as_text(cell) for cell in self.header.cells if cell != "")
            raise self.error(f"needs a column named {what}. The columns are: {present:.300}.", self.header)
        return column

    def numbers(self, column: int, *, amounts: bool = False) -> np.ndarray:
        """A column's numbers, with percentages as decimals. `amounts` are expected to run into thousands."""
        heading, written = self.heading(column), [self._number(row, column) for row in self.rows]
        unit, signed = unit_of(heading), any(number.divisor > 1 for number in written)
        marks = _marks(written)
        values = []
        for row, number in zip(self.rows, written, strict=True):
            value = self._resolved(number, row, column, marks, amounts) if number.ambiguous else number.value
            if signed and number.divisor == unit == 1 and value != 0:
                raise self.error(f"{heading} is {row.at(column)!r}, but other rows have a % sign. Use one form.", row)
            values.append(divided(value, number.divisor if number.divisor > 1 else unit))
        return np.array(values)

    def rates(self, column: int) -> np.ndarray:
        """A column of yearly rates, as decimals."""
        values, heading = self.numbers(column), self.heading(column)
        signed = any(as_text(row.at(column)).endswith("%") for row in self.rows)
        if unit_of(heading) == 100 and not signed and 0 < np.abs(values).max() < 0.0025:
            raise self.error(
                f"{heading!r} says percent, but its numbers look like decimals. "
                "Take the percent out of the header, or write a % sign in each cell of a CSV file.",
                self.header,
            )
        self.require(column, np.abs(values) <= 1, "must be a decimal: write 0.06 or 6%, or put % in the header")
        return values

    def require(self, column: int, holds: np.ndarray, problem: str) -> None:
        """Raise at the first row where `holds` is false."""
        if not holds.all():
            row = self.rows[int(np.argmin(holds))]
            raise self.error(f"{self.heading(column)} is {as_text(row.at(column))}, but {problem}.", row)

    def order(self, column: int, values: np.ndarray) -> np.ndarray:
        """The order that sorts `values`, after raising for one that is repeated."""
        first = np.zeros(len(values), bool)
        first[np.unique(values, return_index=True)[1]] = True
        self.require(column, first, "an earlier row has that too. Keep one of them")
        return np.argsort(values)

    def _number(self, row: Row, column: int) -> Number:
        self._check_shape(row)
        cell = row.at(column)
        number = parse_number(cell)
        if number is None:
            found = "empty" if cell == "" else f"{cell!r:.40}"
            raise self.error(f"{self.heading(column)} is {found}, where a number was expected.", row)
        return number

    def _check_shape(self, row: Row) -> None:
        width, delimiter = len(self.header.cells), self.sheet.delimiter
        spills = delimiter == "," and len(row.cells) > width and parse_number(row.cells[width]) is not None
        if spills or (delimiter in SPACES and len(row.cells) != width):
            advice = "A comma inside a number needs quotes around it." if spills else "Fill every cell, or use CSV."
            raise self.error(f"has {len(row.cells)} cells under a header of {width}. {advice}", row)
        last = as_text(row.cells[-1])
        if delimiter and "\n" in last and last.rpartition("\n")[2].count(delimiter) >= width - 1:
            raise self.error("has a quotation mark that is not closed.", row)

    @functools.cached_property
    def _all_marks(self) -> set[str]:
        return _marks([number for row in self.rows for cell in row.cells if (number := parse_number(cell))])

    def _resolved(self, number: Number, row: Row, column: int, marks: set[str], amounts: bool) -> float:
        """1,234 or 1.234, read as the rest of its column shows, or else as the rest of the table does."""
        marks = marks or self._all_marks
        if not marks and self.sheet.delimiter in (",", *SPACES) and (number.mark == "." or amounts):
            marks = {"."}
        if len(marks) != 1:
            raise self.error(
                f"{self.heading(column)} is {row.at(column)!r}, where {number.mark!r} may mark decimals or thousands. "
                "Remove thousands separators, or add a fourth decimal.",
                row,
            )
        return number.value if number.mark in marks else float(round(number.value * 1000))


def _marks(numbers: Sequence[Number]) -> set[str]:
    return {number.mark for number in numbers if number.mark and not number.ambiguous}


def _first(row: Row) -> Cell:
    return next(cell for cell in row.cells if cell != "")


def _is_note(row: Row) -> bool:
    first = as_text(_first(row))
    if _NOTE.match(first) or first.endswith(":") or first.lower().startswith("table #"):
        return True
    return not any(parse_number(cell) for cell in row.cells) and not re.fullmatch(r"\d+\+?", first)


def _with_units(header: Row, units: Row) -> Row:
    """`header` with the units in the row below it made part of its names."""
    given = [as_text(units.at(column)).strip("()[]-") for column in range(len(header.cells))]
    names = zip(header.cells, given, strict=True)
    return Row(header.number, [f"{as_text(name)} ({unit})" if unit else name for name, unit in names])


def _tables(sheet: Sheet, source: str, is_header: IsHeader) -> Iterator[Table]:
    def is_a_header(row: Row) -> bool:
        return parse_number(_first(row)) is None and is_header(row.cells)

    starts = [index for index, row in enumerate(sheet.rows) if is_a_header(row)]
    title = sheet.rows[: starts[0]] if starts else []
    table = None
    for start, end in zip(starts, [*starts[1:], len(sheet.rows)], strict=False):
        header = sheet.rows[start]
        rows = [row for row in sheet.rows[start + 1 : end] if not _COMMENT.match(as_text(_first(row)))]
        if rows and all(_UNIT.fullmatch(as_text(cell)) for cell in rows[0].cells):
            header = _with_units(header, rows.pop(0))
        last = len(rows)
        while last and _is_note(rows[last - 1]):
            last -= 1
        if table and not title and header.cells == table.header.cells:  # a header repeated on each page
            table.rows += rows[:last]
        elif last:
            if table:
                yield table
            table = Table(source, sheet, title, header, rows[:last])
        title = rows[last:] if last else [*title, header, *rows]
    if table:
        yield table


def split_tables(data: bytes, source: PathLike, is_header: IsHeader, expected: str) -> list[Table]:
    """Every table in the contents of a file. `expected` describes the header, for the error if there is none."""
    sheets = split_sheets(data, source, is_header)
    tables = [
        table
        for sheet in sheets
        for table in _tables(sheet, f"{source}, sheet {sheet.name!r}" if sheet.name else str(source), is_header)
    ]
    if tables:
        return tables
    rows = [row for sheet in sheets for row in sheet.rows]
    if not rows:
        raise InputError(f"{source}: is empty.")
    if any(is_header(row.cells) for row in rows):
        raise InputError(f"{source}: has a header, but no rows of numbers below it.")
    start = ", ".join(map(as_text, rows[0].cells))
    raise InputError(f"{source}: needs a header row with {expected}. Its row {rows[0].number} is {start!r:.120}.")


def read_table(path: PathLike, is_header: IsHeader, expected: str, sheet: str | int | None = None) -> Table:
    """The one table in a file, or in the chosen sheet of a workbook."""
    tables = split_tables(read_bytes(path), path, is_header, expected)
    names = list(dict.fromkeys(table.sheet.name for table in tables))
    if sheet is not None:
        tables = [table for table in tables if table.sheet.name.strip().casefold() == str(sheet).strip().casefold()]
    if not tables and names == [""]:
        raise InputError(f"{path}: is not a workbook, so leave out the sheet.")
    if not tables or (sheet is None and len(names) > 1):
        problem = "has several sheets" if tables else f"has no such table on a sheet {sheet!r}"
        raise InputError(f"{path}: {problem}. Choose a sheet from: {', '.join(names)}.")
    if len(tables) > 1:
        raise tables[1].error("starts a second table. Keep one table in each file or sheet.", tables[1].header)
    return tables[0]
