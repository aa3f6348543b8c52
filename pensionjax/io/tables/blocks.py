"""A table under a header that its reader knows by name, and the numbers in its columns.

Whatever stands above the header is a title. A row that has the table's numbers is data, whatever its words say. A
comment or a closing note that lacks them is skipped and recorded. Any other row is read in full, or the error names it.
"""

import dataclasses
import functools
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pensionjax.core.errors import InputError
from pensionjax.io.records import MOST_LISTED, Record, spans
from pensionjax.io.tables.cells import (
    Cell,
    Number,
    as_text,
    divided,
    letter_of,
    name_of,
    parse_number,
    unit_name,
    unit_of,
)
from pensionjax.io.tables.sheets import SPACES, IsHeader, Row, Sheet, is_workbook, split_sheets
from pensionjax.io.text import MAX_FILE_BYTES, PathLike, read_bytes

Needed = Callable[[Sequence[Cell]], Collection[int]]

TOTAL = re.compile(r"((grand|sub|scheme|weighted)[ -]?)?(totals?|sum|average|mean)( \(.*\)| members)?:?", re.I)
_NOTE = re.compile(
    r"(sources?|notes?|(grand )?totals?|sum|average|generated|exported|page|copyright)\b|[*©]|table #", re.I
)
_UNIT = re.compile(r"[(\[]?(-?|[%‰£$€]|gbp|usd|eur|years?|yrs|months|percent|per 1,?000|decimal)[)\]]?", re.I)
_FIGURE = re.compile(r"[<>≤≥]?=? ?\d.{0,24}|[A-Za-z]{3,9}\.? \d{1,2},? \d{4}")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$|\d+$)|//|[-=_|: ]{3,}$")


@dataclasses.dataclass
class Table:
    """A header, the rows below it and the title rows above it.

    Attributes:
        source: the file and the sheet, for messages.
        skipped: the comments and notes among and below the rows.
        path: the file.
        other_sheets: the names of the workbook's other sheets.
        turned: whether the file has this table's rows as its columns.
    """

    source: str
    sheet: Sheet
    title: list[Row]
    header: Row
    rows: list[Row]
    skipped: list[Row] = dataclasses.field(default_factory=list)
    path: str = ""
    other_sheets: Sequence[str] = ()
    turned: bool = False

    def place(self, row: Row) -> str:
        """Where the file has `row`."""
        return f"column {letter_of(row.number - 1)}" if self.turned else f"row {row.number}"

    def error(self, problem: str, row: Row | None = None) -> InputError:
        """An error that says where it is."""
        return InputError(f"{self.source}{f', {self.place(row)}' if row else ''}: {problem}")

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
        self.check_shape()
        cells = [row.at(column) for row in self.rows]
        first_rows = dict(zip(reversed(cells), reversed(self.rows), strict=True))
        written = {cell: self._number(first_rows[cell], column) for cell in dict.fromkeys(cells)}
        heading, marks = self.heading(column), _marks(written.values())
        unit, signed = unit_of(heading), any(number.divisor > 1 for number in written.values())
        values = {}
        for cell, number in written.items():
            row = first_rows[cell]
            value = self._resolved(number, row, column, marks, amounts) if number.ambiguous else number.value
            if signed and number.divisor == unit == 1 and value != 0:
                raise self.error(f"{heading} is {cell!r}, but other rows have a % sign. Use one form.", row)
            values[cell] = divided(value, number.divisor if number.divisor > 1 else unit)
        return np.fromiter(map(values.__getitem__, cells), float, len(cells))

    def divisor(self, column: int) -> int:
        """What the heading or the signs in the cells say that a column's numbers are divided by."""
        signs = (number.divisor for row in self.rows[:1000] if (number := parse_number(row.at(column))))
        return next((divisor for divisor in signs if divisor > 1), unit_of(self.heading(column)))

    def unit(self, column: int) -> str:
        """The unit that a column of rates or shares states, such as percent."""
        return unit_name(self.divisor(column))

    def with_cells(self, column: int, cells: Sequence[Cell]) -> "Table":
        """The table with `cells` in place of a column."""

        def changed(row: Row, cell: Cell) -> Row:
            padded = [*row.cells, *[""] * (column - len(row.cells))]
            return Row(row.number, [*padded[:column], cell, *padded[column + 1 :]])

        rows = [
            row if row.at(column) == cell else changed(row, cell) for row, cell in zip(self.rows, cells, strict=True)
        ]
        return dataclasses.replace(self, rows=rows)

    def describe(self, column: int) -> str:
        """A column's heading and its place."""
        place = "" if self.turned else f"column {letter_of(column)}"
        heading = " ".join(self.heading(column).split())
        return f"{heading} ({place})" if heading and place else heading or place

    def record(self, kind: str, columns: Mapping[str, int | Sequence[int]], **details: Any) -> Record:
        """How this table was read, given the column or columns of each quantity. `details` are fields of `Record`."""
        used = {name: [found] if isinstance(found, int) else list(found) for name, found in columns.items()}
        unused = [
            self.describe(column)
            for column, cell in enumerate(self.header.cells)
            if cell != "" and not any(column in found for found in used.values())
        ]
        notes = sorted([*self.title, *self.skipped] if not self.turned else self.title)
        skipped = [f"row {row.number}: {text_of(row)!r:.80}" for row in notes[:MOST_LISTED]]
        skipped += [f"rows {spans(row.number for row in notes[MOST_LISTED:])}"] * (len(notes) > MOST_LISTED)
        skipped += [f"{'rows' if self.turned else 'columns'}: {some_of(unused)}"] * bool(unused)
        skipped += [f"sheets: {some_of(self.other_sheets)}"] * bool(self.other_sheets)
        rows = spans(row.number for row in self.rows)
        if self.turned:
            rows = f"across the page, from {self.place(self.rows[0])} to {self.place(self.rows[-1])}"
        described = {name: " + ".join(map(self.describe, found)) for name, found in used.items()}
        skipped += details.pop("skipped", ())
        return Record(Path(self.path).name, kind, self.sheet.name, rows, described, skipped=skipped, **details)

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
        cell = row.at(column)
        number = parse_number(cell)
        if number is None:
            found = "empty" if cell == "" else f"{cell!r:.40}"
            raise self.error(f"{self.heading(column)} is {found}, where a number was expected.", row)
        return number

    def check_shape(self) -> None:
        """Raise at a line of text whose cells may have slipped from under their headings."""
        if problem := self._misshapen:
            raise self.error(*problem)

    @functools.cached_property
    def _misshapen(self) -> tuple[str, Row] | None:
        width, delimiter = len(self.header.cells), self.sheet.delimiter
        for row in self.rows if delimiter and not self.turned else ():
            spills = delimiter == "," and len(row.cells) > width and parse_number(row.cells[width]) is not None
            if spills or (delimiter in SPACES and len(row.cells) != width):
                advice = "A comma inside a number needs quotes around it." if spills else "Fill every cell, or use CSV."
                return f"has {len(row.cells)} cells under a header of {width}. {advice}", row
            if any("\n" in cell and _holds_a_row(cell, delimiter, width) for cell in map(str, row.cells)):
                return "has a quotation mark that is not closed.", row
        return None

    @functools.cached_property
    def _all_marks(self) -> set[str]:
        return _marks(number for row in self.rows for cell in row.cells if (number := parse_number(cell)))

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


def _marks(numbers: Iterable[Number]) -> set[str]:
    return {number.mark for number in numbers if number.mark and not number.ambiguous}


def _holds_a_row(cell: str, delimiter: str, width: int) -> bool:
    parts = re.split(f"[{delimiter}\n]", cell)
    return len(parts) >= width and any(parse_number(part.strip()) for part in parts)


def text_of(row: Row) -> str:
    """The words and numbers of a row, on one line."""
    return " ".join(word for cell in row.cells for word in as_text(cell).split())


def some_of(names: Sequence[str], most: int = MOST_LISTED) -> str:
    """The first of `names`, and how many are left."""
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def label_of(row: Row) -> str:
    """The first cell of a row that is not empty."""
    return as_text(next(cell for cell in row.cells if cell != ""))


def is_comment(row: Row) -> bool:
    """Whether a row starts as a comment or a ruled line does."""
    return bool(_COMMENT.match(label_of(row)))


def reads_as_note(row: Row) -> bool:
    """Whether a row starts as a comment, a source or a total does. Its numbers may still make it data."""
    label = label_of(row)
    return bool(_NOTE.match(label) or TOTAL.fullmatch(label)) or label.endswith(":") or is_comment(row)


def _is_figure(cell: Cell) -> bool:
    """Whether a cell holds a number, a date or a band such as 25+."""
    return parse_number(cell) is not None or bool(_FIGURE.fullmatch(str(cell)))


def _numeric_columns(rows: list[Row]) -> list[int]:
    sample = [row for row in rows[:200] if not reads_as_note(row) and any(map(_is_figure, row.cells))] or rows[:200]
    width = max((len(row.cells) for row in sample), default=0)
    return [column for column in range(width) if 2 * sum(_is_figure(row.at(column)) for row in sample) > len(sample)]


def _is_note(row: Row, needed: Collection[int]) -> bool:
    """Whether a row lacks the table's numbers, and is no row of data with a cell missing or mistyped either."""
    figures = sum(_is_figure(row.at(column)) for column in needed)
    if figures == len(needed) > 0:
        return False
    if not any(map(_is_figure, row.cells)) or TOTAL.fullmatch(label_of(row)):
        return True
    label_column = next(column for column, cell in enumerate(row.cells) if cell != "")
    displaces_a_number = label_column in needed and not _is_figure(row.at(label_column))
    return reads_as_note(row) and (displaces_a_number or 2 * figures < len(needed))


def _with_units(header: Row, units: Row) -> Row:
    """`header` with the units in the row below it made part of its names."""
    given = [as_text(units.at(column)).strip("()[]-") for column in range(len(header.cells))]
    names = zip(header.cells, given, strict=True)
    return Row(header.number, [f"{as_text(name)} ({unit})" if unit else name for name, unit in names])


def _tables(sheet: Sheet, is_header: IsHeader, needed: Needed | None, **about: Any) -> Iterator[Table]:
    starts = [index for index, row in enumerate(sheet.rows) if is_header(row.cells) and not parse_number(label_of(row))]
    title = sheet.rows[: starts[0]] if starts else []
    table = None
    for start, end in zip(starts, [*starts[1:], len(sheet.rows)], strict=False):
        header, below = sheet.rows[start], sheet.rows[start + 1 : end]
        columns = (needed(header.cells) if needed else ()) or _numeric_columns(below)
        rows, comments = [], []
        for row in below:
            (comments if is_comment(row) and _is_note(row, columns) else rows).append(row)
        if rows and all(_UNIT.fullmatch(as_text(cell)) for cell in rows[0].cells):
            header = _with_units(header, rows.pop(0))
        last = len(rows)
        while last and _is_note(rows[last - 1], columns):
            last -= 1
        if table and header.cells == table.header.cells and all(map(reads_as_note, title)):  # the next page
            table.rows += rows[:last]
            table.skipped += [header, *comments, *rows[last:]]
        elif last:
            if table:
                yield table
            table = Table(
                sheet=sheet, title=title, header=header, rows=rows[:last], skipped=comments + rows[last:], **about
            )
        elif table:
            table.skipped += [header, *below]
        else:
            title += [header, *below]
            continue
        title = rows[last:] if last else [*title[-20:], header, *rows]
    if table:
        yield table


def about_sheet(sheet: Sheet, sheets: Sequence[Sheet], path: PathLike) -> dict[str, Any]:
    """The fields of a `Table` that say which file and sheet it is in."""
    source = f"{path}, sheet {sheet.name!r}" if sheet.name else str(path)
    return {"source": source, "path": str(path), "other_sheets": [other.name for other in sheets if other is not sheet]}


class NoTableError(InputError):
    """A file that holds no table of the kind that was looked for."""


def no_table(sheets: Sequence[Sheet], path: PathLike, is_header: IsHeader, expected: str) -> NoTableError:
    """The error for a file without the table that was `expected`. It shows the row most like a header."""
    filled = [sheet for sheet in sheets if sheet.rows]
    if not filled:
        return NoTableError(f"{path}: is empty.")
    if any(is_header(row.cells) for sheet in filled for row in sheet.rows[:500]):
        return NoTableError(f"{path}: has a header, but no rows of numbers below it.")
    sheet = max(filled, key=lambda sheet: sum(bool(parse_number(row.cells[-1])) for row in sheet.rows[:500]))
    rows = sheet.rows[:500]
    first = next((index for index, row in enumerate(rows) if _is_figures(row, rows[index + 1 : index + 2])), len(rows))
    header = max(reversed(rows[:first] or rows[:1]), key=lambda row: sum(cell != "" for cell in row.cells))
    cells = ", ".join(as_text(cell) for cell in header.cells if cell != "")
    source = about_sheet(sheet, sheets, path)["source"]
    return NoTableError(f"{source}: needs a header row with {expected}. Its row {header.number} has: {cells:.300}.")


def _is_figures(row: Row, following: list[Row]) -> bool:
    return all(len(one.cells) > 1 and any(map(parse_number, one.cells)) for one in (row, *following))


def split_tables(
    data: bytes, source: PathLike, is_header: IsHeader, expected: str, needed: Needed | None = None
) -> list[Table]:
    """Every table in the contents of a file.

    Args:
        data: the contents.
        source: the file.
        is_header: whether the cells of a row are a header.
        expected: the header in words, for the error if there is none.
        needed: from a header's cells, the columns in which a row of data has numbers. By default, those where most do.
    """
    sheets = split_sheets(data, source, is_header)
    tables = [
        table for sheet in sheets for table in _tables(sheet, is_header, needed, **about_sheet(sheet, sheets, source))
    ]
    if not tables:
        raise no_table(sheets if is_workbook(data) else split_sheets(data, source), source, is_header, expected)
    return tables


def read_table(
    path: PathLike,
    is_header: IsHeader,
    expected: str,
    sheet: str | int | None = None,
    *,
    needed: Needed | None = None,
    limit: int = MAX_FILE_BYTES,
) -> Table:
    """The one table in a file of at most `limit` bytes, or in the chosen sheet of a workbook."""
    tables = split_tables(read_bytes(path, limit), path, is_header, expected, needed)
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
