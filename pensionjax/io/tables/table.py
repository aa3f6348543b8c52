"""A table that has been found in a file: the numbers in its columns, its errors, and the record of its reading."""

import dataclasses
import functools
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pensionjax.core.errors import InputError
from pensionjax.io.records import MOST_LISTED, Record, spans
from pensionjax.io.tables.cells import (
    Cell,
    Number,
    Percent,
    as_text,
    divided,
    is_error,
    letter_of,
    name_of,
    parse_number,
    unit_name,
    unit_of,
)
from pensionjax.io.tables.notes import reads_as_note, text_of
from pensionjax.io.tables.sheets import SPACES, Row, Sheet


@dataclasses.dataclass
class Table:
    """A header, the rows below it and the title rows above it.

    Attributes:
        skipped: the comments and notes among and below the rows.
        turned: whether the file has this table's rows as its columns.
    """

    sheet: Sheet
    title: list[Row]
    header: Row
    rows: list[Row]
    skipped: list[Row] = dataclasses.field(default_factory=list)
    turned: bool = False

    @property
    def source(self) -> str:
        """The file and the sheet, for messages."""
        return self.sheet.source

    @property
    def picked_by(self) -> list[int]:
        """The columns that `where` names."""
        return [c for c, cell in enumerate(self.header.cells) if name_of(cell) in map(name_of, self.sheet.where)]

    def place(self, row: Row) -> str:
        """Where the file has `row`."""
        return f"column {letter_of(row.number - 1)}" if self.turned else f"row {row.number}"

    def error(self, problem: str, row: Row | None = None) -> InputError:
        """An error that says where it is."""
        return InputError(f"{self.source}{f', {self.place(row)}' if row else ''}: {problem}")

    def heading(self, column: int) -> str:
        """A column's name as the file has it."""
        return as_text(self.header.at(column))

    def numbers(self, column: int, *, amounts: bool = False) -> np.ndarray:
        """A column's numbers, with percentages as decimals. `amounts` are expected to run into thousands."""
        self.check_shape()
        cells = [row.at(column) for row in self.rows]
        first_rows = dict(zip(reversed(cells), reversed(self.rows), strict=True))
        written = {cell: self._number(first_rows[cell], column) for cell in dict.fromkeys(cells)}
        heading, marks = self.heading(column), _marks(written.values())
        unit = unit_of(heading)
        signed = any(number.divisor > 1 and not isinstance(cell, Percent) for cell, number in written.items())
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
        return f"{heading} ({place})" if place and heading not in ("", place) else heading or place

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
        skipped += [f"sheets: {some_of(self.sheet.others)}"] * bool(self.sheet.others)
        rows = spans(row.number for row in self.rows)
        if self.turned:
            rows = f"across the page, from {self.place(self.rows[0])} to {self.place(self.rows[-1])}"
        described = {name: " + ".join(map(self.describe, found)) for name, found in used.items()}
        skipped += details.pop("skipped", ())
        details["choices"] = {**self.sheet.where, **details.get("choices", {})}
        return Record(Path(self.sheet.path).name, kind, self.sheet.name, rows, described, skipped=skipped, **details)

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
            raise self.error(f"{self.heading(column)} is {as_text(row.at(column)) or 'empty'}, but {problem}.", row)

    def refuse_errors(self, columns: Collection[int]) -> None:
        """Raise at a spreadsheet's error value in `columns`, even in a row that it left with no number."""
        for row in sorted([*self.rows, *(row for row in self.skipped if not reads_as_note(row))]):
            for column in columns:
                if is_error(row.at(column)):
                    problem = f"is {row.at(column)}, a spreadsheet's error value. Mend its formula, or give the number."
                    raise self.error(f"{self.describe(column)} {problem}", row)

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
            self.refuse_errors([column])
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


def some_of(names: Sequence[str], most: int = MOST_LISTED) -> str:
    """The first of `names`, and how many are left."""
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)
