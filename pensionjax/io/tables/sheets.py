"""Rows of cells, and splitting text into them."""

import csv
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from pensionjax.core.errors import InputError
from pensionjax.io.tables.cells import Cell, clean, parse_number
from pensionjax.io.tables.dates import is_date

SPACES = (r"\s{2,}", r"\s+")

_DELIMITERS = ("\t", ";", ",", "|", *SPACES)
_SAMPLE_CHARACTERS, _SAMPLE_ROWS = 2**20, 500

IsHeader = Callable[[Sequence[Cell]], bool]


class Row(NamedTuple):
    """A row that is not empty, numbered as an editor or a spreadsheet shows it."""

    number: int
    cells: list[Cell]

    def at(self, column: int) -> Cell:
        """The cell in `column`, which is empty beyond the row's end."""
        return self.cells[column] if column < len(self.cells) else ""


class Sheet(NamedTuple):
    """A sheet of a workbook, which has a `name`, or a text file, which has a `delimiter`."""

    name: str
    delimiter: str
    rows: list[Row]
    path: str = ""
    others: Sequence[str] = ()  # the names of the workbook's other sheets
    hidden: bool = False
    where: Mapping[str, str] = {}  # the labels by which its rows were picked

    @property
    def source(self) -> str:
        """The file and the sheet, for messages."""
        return f"{self.path}, sheet {self.name!r}" if self.name else self.path


def split_text(text: str, path: str, is_header: IsHeader | None = None) -> Sheet:
    """Text, split at the first delimiter that gives rows of numbers and, if `is_header` is given, a header."""
    try:
        if delimiter := _delimiter(text[:_SAMPLE_CHARACTERS], is_header):
            return Sheet("", delimiter, list(_split(text, delimiter)), path)
    except csv.Error as error:
        raise InputError(f"{path}: is not a table ({error}). Look for a quotation mark that is not closed.") from None
    return Sheet("", "", list(itertools.islice(_split(text, "\n"), 5)), path)


def _delimiter(text: str, is_header: IsHeader | None) -> str:
    samples = {delimiter: list(itertools.islice(_split(text, delimiter), _SAMPLE_ROWS)) for delimiter in _DELIMITERS}
    if is_header is None:
        counts = {delimiter: sum(map(_has_figures, rows)) for delimiter, rows in samples.items()}
        if not _is_aligned(samples[SPACES[0]]):
            counts[SPACES[0]] = 0
        if not any(counts.values()):
            return next((delimiter for delimiter, rows in samples.items() if any(row.cells[1:] for row in rows)), "")
    else:
        counts = {}
        for delimiter, rows in samples.items():
            header = next((row for row in rows if is_header(row.cells)), None)
            if header and (delimiter != SPACES[0] or any(" " in str(cell) for cell in header.cells)):
                counts[delimiter] = sum(map(_has_figures, rows))
    return next((delimiter for delimiter, count in counts.items() if 2 * count >= max(counts.values())), "")


def _has_figures(row: Row) -> bool:
    """Whether a row has two numbers, or ends in one that follows a label such as `60 years` or `6M`."""
    numbers = [parse_number(cell) is not None for cell in row.cells[:40]]
    labelled = any(re.fullmatch(r"\D{0,8}\d[\d./-]* ?[^\d\s,;]*", str(cell)) for cell in row.cells[:-1][:5])
    return sum(numbers) >= 2 or (any(numbers[1:]) and (labelled or is_date(row.cells[0])))


def _is_aligned(rows: list[Row]) -> bool:
    """Whether the header has names of several words, and wide spaces split it as they do the figures below."""
    first = next((index for index, row in enumerate(rows) if _has_figures(row)), 0)
    header = rows[first - 1].cells if first else []
    return any(" " in str(cell) for cell in header) and len(header) == len(rows[first].cells)


def _row(number: int, cells: list[Cell]) -> Iterator[Row]:
    while cells and cells[-1] == "":
        cells.pop()
    if cells:
        yield Row(number, cells)


def _split(text: str, delimiter: str) -> Iterator[Row]:
    lines = (line[0] for line in re.finditer(r".*\n|.+", text))
    if delimiter in (*SPACES, "\n"):
        for number, line in enumerate(lines, 1):
            yield from _row(number, [clean(cell.strip('"')) for cell in re.split(delimiter, line.strip())])
        return
    reader, number = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    for cells in reader:
        yield from _row(number, list(map(clean, cells)))
        number = reader.line_num + 1


def numbered(grid: Iterable[list[Cell]]) -> list[Row]:
    """The rows of `grid` that are not empty, numbered from 1."""
    return [row for number, cells in enumerate(grid, 1) for row in _row(number, cells)]


def transposed(rows: Sequence[Row]) -> list[Row]:
    """The columns of `rows`."""
    return numbered([row.at(column) for row in rows] for column in range(max(len(row.cells) for row in rows)))
