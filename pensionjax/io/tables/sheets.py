"""Splitting a text file or a workbook into rows of cells."""

import csv
import io
import itertools
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from pensionjax.core.errors import InputError
from pensionjax.io.tables.cells import Cell, clean, parse_number
from pensionjax.io.text import PathLike, decode

MAX_UNZIPPED_BYTES = 256 * 2**20
MAX_CELLS = 20_000_000
SPACES = (r"\s{2,}", r"\s+")

_DELIMITERS = ("\t", ";", ",", "|", *SPACES)
_SAMPLE_CHARACTERS, _SAMPLE_ROWS = 2**20, 500
_ZIP, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]{1,3})(\d{1,9})["'][^>]*(?<!/)>""")
_ERROR_CELL = re.compile(
    rb"""<(?:\w+:)?c(?=[^<>]*\st=["']e["'])[^<>]*?\sr=["']([A-Z]{1,3})(\d{1,9})["'][^<>]*>\s*"""
    rb"""(?:<(?:\w+:)?f\b[^<>]*>[^<]*(?:</(?:\w+:)?f>\s*)?)?<(?:\w+:)?v>(#[^<]{1,20})<"""
)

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


def is_workbook(data: bytes) -> bool:
    """Whether `data` starts as a workbook does, whatever the file is called."""
    return data.startswith((_ZIP, _XLS))


def split_sheets(data: bytes, source: PathLike, is_header: IsHeader | None = None) -> list[Sheet]:
    """The sheets of a file.

    Text is split at the first delimiter that gives rows of numbers and, if `is_header` is given, a header.
    """
    if is_workbook(data):
        return _workbook(data, source)
    text = decode(data, source)
    try:
        delimiter = _delimiter(text[:_SAMPLE_CHARACTERS], is_header)
        if delimiter:
            return [Sheet("", delimiter, list(_split(text, delimiter)))]
    except csv.Error as error:
        raise InputError(f"{source}: is not a table ({error}). Look for a quotation mark that is not closed.") from None
    return [Sheet("", "", list(itertools.islice(_split(text, "\n"), 5)))]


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
    return sum(numbers) >= 2 or (any(numbers[1:]) and labelled)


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


def _cell(value: object) -> Cell:
    return float(value) if isinstance(value, int | float) and not isinstance(value, bool) else clean(str(value))


def transposed(rows: Sequence[Row]) -> list[Row]:
    """The columns of `rows`, each numbered from 1."""
    columns = range(max(len(row.cells) for row in rows))
    return [turned for column in columns for turned in _row(column + 1, [row.at(column) for row in rows])]


def _check_unzipped(data: bytes, source: PathLike) -> None:
    """Refuse a workbook that is small on disk but would fill memory."""
    remedy = "Copy the table into a workbook of its own, or save it as CSV."
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_UNZIPPED_BYTES:
            raise InputError(f"{source}: unzips to more than the limit of {MAX_UNZIPPED_BYTES // 2**20} MB. {remedy}")
        for entry in archive.infolist():
            rows, letters = 0, b""
            for cell in _FILLED_CELL.finditer(archive.read(entry)):
                rows, letters = max(rows, int(cell[2])), max(letters, cell[1].rjust(3, b"@"))
            if rows * _column_number(letters) > MAX_CELLS:
                raise InputError(f"{source}: has a sheet that spans more than {MAX_CELLS:,} cells. {remedy}")


def _column_number(letters: bytes) -> int:
    """The number of a spreadsheet's column, from 1 for A."""
    return sum((letter - ord("@")) * 26**place for place, letter in enumerate(reversed(letters)))


def _tags(xml: bytes, name: bytes) -> list[dict[bytes, bytes]]:
    """The attributes of each element called `name`, with no namespaces."""
    tags = re.findall(rb"<(?:\w+:)?%b(\s[^<]*)" % name, xml)
    return [{key: value for key, _, value in re.findall(rb"""\b(\w+)=(["'])(.*?)\2""", tag)} for tag in tags]


def _error_cells(data: bytes, names: Sequence[str]) -> Iterator[tuple[str, int, int, str]]:
    """The sheet, row, column and text of each error value in an xlsx file, which calamine gives as an empty cell."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = {part.lower(): part for part in archive.namelist()}
        if not {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} <= parts.keys():
            return
        links = _tags(archive.read(parts["xl/_rels/workbook.xml.rels"]), b"Relationship")
        targets = {link.get(b"Id"): link.get(b"Target", b"").decode().lower() for link in links}
        for name, sheet in zip(names, _tags(archive.read(parts["xl/workbook.xml"]), b"sheet"), strict=False):
            part = parts.get("xl/" + targets.get(sheet.get(b"id"), "").removeprefix("/").removeprefix("xl/"))
            xml = archive.read(part) if part else b""
            for cell in _ERROR_CELL.finditer(xml) if b't="e"' in xml or b"t='e'" in xml else ():
                yield name, int(cell[2]) - 1, _column_number(cell[1]) - 1, cell[3].decode()


def _workbook(data: bytes, source: PathLike) -> list[Sheet]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    try:
        if data.startswith(_ZIP):
            _check_unzipped(data, source)
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = [sheet.name for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        grids = {name: workbook.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
        for name, row, column, text in _error_cells(data, workbook.sheet_names) if data.startswith(_ZIP) else ():
            if row < len(grid := grids.get(name, [])) and column < len(grid[row]):
                grid[row][column] = text
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException as error:  # a panic in the Rust reader is no Exception
        raise InputError(
            f"{source}: cannot be read as a workbook ({error}). Remove any password, and save it as xlsx or CSV."
        ) from None
    return [
        Sheet(name, "", [row for number, cells in enumerate(grid, 1) for row in _row(number, list(map(_cell, cells)))])
        for name, grid in grids.items()
    ]
