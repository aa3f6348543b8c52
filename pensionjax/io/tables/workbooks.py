"""The cells of a workbook as it shows them: with percent signs, and with the error values of failed formulas."""

import io
import re
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

from pensionjax.core.errors import InputError
from pensionjax.io.tables.cells import Cell, Percent, clean
from pensionjax.io.text import PathLike

MAX_UNZIPPED_BYTES = 256 * 2**20
MAX_CELLS = 20_000_000

_ZIP, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]{1,3})(\d{1,9})["'][^>]*(?<!/)>""")
_LITERAL = r'"[^"]*"|\\.'

Grid = tuple[str, bool, list[list[Cell]]]  # a sheet's name, whether it is hidden, and its rows


def is_workbook(data: bytes) -> bool:
    """Whether `data` starts as a workbook does, whatever the file is called."""
    return data.startswith((_ZIP, _XLS))


def grids(data: bytes, source: PathLike, formats: bool) -> list[Grid]:
    """The sheets of a workbook. Without `formats`, a cell that shows 8% is the 0.08 that it holds."""
    try:
        return list(_zipped(data, source, formats) if data.startswith(_ZIP) else _xls(data, formats))
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException as error:  # a panic in the Rust reader is no Exception
        remedy = "Remove any password, and save it as xlsx or CSV."
        raise InputError(f"{source}: cannot be read as a workbook ({error}). {remedy}") from None


def _cell(value: object, code: str = "") -> Cell:
    """A value under a format's `code`. A % sign in quotes, or after a backslash, does not multiply by 100."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return value if isinstance(value, Percent) else clean(str(value))
    if "%" not in code.replace("_%", ""):  # that one is only a space
        return float(value)
    return Percent(f"{value * (100 if '%' in re.sub(_LITERAL, '', code) else 1):.15g}%")


def _xls(data: bytes, formats: bool) -> Iterator[Grid]:
    import xlrd

    book: Any = xlrd.open_workbook(file_contents=data, formatting_info=True, logfile=io.StringIO())
    codes = {n: book.format_map[style.format_key].format_str or "" for n, style in enumerate(book.xf_list) if formats}

    def shown(cell: Any) -> Cell:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE and 0 < cell.value < 1e6:
            return str(xlrd.xldate_as_datetime(cell.value, book.datemode)).removesuffix(" 00:00:00")
        value = bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value
        return _cell(value, codes.get(cell.xf_index, ""))

    for sheet in book.sheets():
        yield sheet.name, sheet.visibility > 0, [list(map(shown, row)) for row in sheet.get_rows()]


def _zipped(data: bytes, source: PathLike, formats: bool) -> Iterator[Grid]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check_unzipped(archive, source)
        workbook, parts = CalamineWorkbook.from_filelike(io.BytesIO(data)), {p.lower(): p for p in archive.namelist()}

        def xml(part: str) -> bytes:
            return archive.read(parts[part]) if part in parts else b"<none/>"

        def elements(part: str, path: str) -> list[dict[str, str]]:
            found = ElementTree.fromstring(xml(part)).iterfind(path)
            return [{key.rpartition("}")[2]: value for key, value in one.attrib.items()} for one in found]

        custom = {one["numFmtId"]: one["formatCode"] for one in elements("xl/styles.xml", "{*}numFmts/*")}
        known, styles = {"9": "0%", "10": "0.00%"} | custom, elements("xl/styles.xml", "{*}cellXfs/*")
        codes = {str(n): known.get(style.get("numFmtId", ""), "") for n, style in enumerate(styles)}
        codes = {style: code for style, code in codes.items() if formats and "%" in code}
        links = {link["Id"]: link["Target"].lower() for link in elements("xl/_rels/workbook.xml.rels", "*")}
        targets = {sheet["name"]: links[sheet["id"]] for sheet in elements("xl/workbook.xml", "{*}sheets/*")}
        for sheet in (sheet for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet):
            grid: Any = workbook.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)
            _overlay(grid, xml("xl/" + targets.get(sheet.name, "").removeprefix("/").removeprefix("xl/")), codes)
            yield sheet.name, sheet.visible != SheetVisibleEnum.Visible, [list(map(_cell, row)) for row in grid]


def _overlay(grid: list[list[Any]], xml: bytes, codes: dict[str, str]) -> None:
    """Put into `grid` the errors and the percent formats, by style, which calamine leaves out."""
    if not re.search(rf"""\s(t=["']e|s=["']({"|".join(codes)}))["']""".encode(), xml):
        return
    row = 0
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if element.tag.rpartition("}")[2] == "row":
            row, column = int(element.get("r", row + 1)), 0
            for cell in element:
                column = _column_number(cell.get("r", "").rstrip("0123456789").encode()) or column + 1
                error, code = cell.get("t") == "e" and cell.findtext("{*}v"), codes.get(cell.get("s", "0"))
                if (error or code) and row <= len(grid) and column <= len(cells := grid[row - 1]):
                    cells[column - 1] = error or _cell(cells[column - 1], code or "")
            element.clear()


def _check_unzipped(archive: zipfile.ZipFile, source: PathLike) -> None:
    """Refuse a workbook that is small on disk but would fill memory."""
    remedy = "Copy the table into a workbook of its own, or save it as CSV."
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
