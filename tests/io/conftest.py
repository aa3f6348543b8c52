import codecs
import re
import struct
import zipfile
from xml.sax.saxutils import escape

import pytest


def _lines(rows, delimiter=",", end="\n"):
    return "".join(delimiter.join(row) + end for row in rows)


def _commas(rows):
    return [[cell.replace(".", ",") for cell in row] for row in rows]


def _is_number(cell):
    return bool(re.fullmatch(r"-?[\d.]+", cell))


def write_xlsx(path, sheets, extra=""):
    """A minimal workbook from {name: rows of text}, with numbers and error values stored as such."""
    main = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
    office = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    links = '<Relationships xmlns="http://schemas.openxmlformats.org/package/2006/relationships">{}</Relationships>'

    def cell(place, text):
        if _is_number(text):
            return f'<c r="{place}"><v>{text}</v></c>'
        if re.fullmatch(r"#N/A|#[A-Z/0]+[!?]", text):
            return f'<c r="{place}" t="e"><f>A1/0</f><v>{text}</v></c>'
        return f'<c r="{place}" t="inlineStr"><is><t>{escape(text)}</t></is></c>' if text else ""

    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        listed = "".join(f'<sheet name="{name}" sheetId="{i + 1}" r:id="r{i}"/>' for i, name in enumerate(sheets))
        archive.writestr("xl/workbook.xml", f'<workbook {main} xmlns:r="{office}"><sheets>{listed}</sheets></workbook>')
        link = '<Relationship Id="r{}" Type="' + office + '/{}" Target="{}"/>'
        archive.writestr("_rels/.rels", links.format(link.format(0, "officeDocument", "xl/workbook.xml")))
        targets = "".join(link.format(i, "worksheet", f"worksheets/sheet{i}.xml") for i in range(len(sheets)))
        archive.writestr("xl/_rels/workbook.xml.rels", links.format(targets))
        for i, rows in enumerate(sheets.values()):
            data = "".join(
                f'<row r="{r}">{"".join(cell(f"{chr(65 + c)}{r}", text) for c, text in enumerate(row))}</row>'
                for r, row in enumerate(rows, 1)
            )
            sheet = f"<worksheet {main}><sheetData>{data}{extra}</sheetData></worksheet>"
            archive.writestr(f"xl/worksheets/sheet{i}.xml", sheet)
    return path


def write_xls(path, rows):
    """A minimal Excel 97 workbook: BIFF8 records in one stream of a compound file."""

    def record(code, body=b""):
        return struct.pack("<HH", code, len(body)) + body

    def begin(kind):
        return record(0x809, struct.pack("<HHHHII", 0x600, kind, 0, 0, 0, 0))

    def cell(r, c, text):
        if _is_number(text):
            return record(0x203, struct.pack("<HHHd", r, c, 0, float(text)))
        return record(0x204, struct.pack("<HHHHB", r, c, 0, len(text), 1) + text.encode("utf-16-le"))

    def book(offset):
        return begin(5) + record(0x85, struct.pack("<IBBBB", offset, 0, 0, 1, 0) + b"A") + record(0xA)

    def entry(name, kind, child, start, size):
        label = name.encode("utf-16-le")
        links = struct.pack("<HBBiii", len(label) + 2, kind, 1, -1, -1, child)
        return label.ljust(64, b"\0") + links + bytes(36) + struct.pack("<iQ", start, size)

    cells = b"".join(cell(r, c, text) for r, row in enumerate(rows) for c, text in enumerate(row))
    stream = (book(len(book(0))) + begin(16) + cells + record(0xA)).ljust(4096, b"\0")
    assert len(stream) == 4096
    header = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(16) + struct.pack("<5H6x", 0x3E, 3, 0xFFFE, 9, 6)
    header += struct.pack("<10i", 0, 1, 1, 0, 4096, -2, 0, -2, 0, 0)
    chain = struct.pack("<10i", -3, -2, *range(3, 10), -2)
    directory = entry("Root Entry", 5, 1, -2, 0) + entry("Workbook", 2, -1, 2, 4096)
    path.write_bytes(header.ljust(512, b"\xff") + chain.ljust(512, b"\xff") + directory.ljust(512, b"\0") + stream)
    return path


FORMS = {
    "clean": lambda rows: _lines(rows).encode(),
    "byte-order mark": lambda rows: codecs.BOM_UTF8 + _lines(rows).encode(),
    "utf-16": lambda rows: _lines(rows, "\t", "\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda rows: _lines(rows).encode("utf-16-be"),
    "cp1252 title": lambda rows: _lines([["Données – “révisées”"], [], *rows]).encode("cp1252"),
    "semicolons and decimal commas": lambda rows: _lines(_commas(rows), ";").encode(),
    "separator line": lambda rows: ("sep=;\n" + _lines(_commas(rows), ";")).encode(),
    "quoted decimal commas": lambda rows: _lines([[f'"{cell}"' for cell in row] for row in _commas(rows)]).encode(),
    "title with commas": lambda rows: _lines([["Scheme A", " 2024", " by age"], ["", ""], *rows]).encode(),
    "empty rows": lambda rows: _lines([[], rows[0], [], rows[1], [""] * len(rows[0]), *rows[2:], []]).encode(),
    "upper case": lambda rows: _lines(rows).upper().encode(),
    "spaces": lambda rows: _lines([[f" {cell}\u00a0 " for cell in row] for row in rows]).encode(),
    "aligned with spaces": lambda rows: _lines([[cell.rjust(22) for cell in row] for row in rows], "").encode(),
    "windows line ends": lambda rows: _lines(rows, end="\r\n").encode(),
    "old mac line ends": lambda rows: _lines(rows, end="\r").encode(),
    "footnote": lambda rows: _lines([*rows, [], ["Source: the scheme actuary", " 2024"]]).encode(),
    "repeated header": lambda rows: _lines([*rows[:2], rows[0], *rows[2:]]).encode(),
    "margins": lambda rows: _lines([["", *row, "", ""] for row in rows]).encode(),
    "columns reversed": lambda rows: _lines([row[::-1] for row in rows]).encode(),
}


@pytest.fixture(params=[*FORMS, "xlsx", "xls"])
def saved_as(request, tmp_path):
    """Writes rows of text in one of the forms in which people save a table."""

    def write(rows):
        if request.param == "xlsx":
            return write_xlsx(tmp_path / "table.xlsx", {"Notes": [["Read me"]], "Data": [["Title"], [], *rows]})
        if request.param == "xls":
            return write_xls(tmp_path / "table.xls", rows)
        (tmp_path / "table.csv").write_bytes(FORMS[request.param](rows))
        return tmp_path / "table.csv"

    return write


@pytest.fixture(scope="session")
def forms():
    return FORMS


@pytest.fixture
def workbook(tmp_path):
    return lambda sheets, extra="": write_xlsx(tmp_path / "book.xlsx", sheets, extra)


@pytest.fixture(scope="session")
def file(tmp_path_factory):
    """Writes text or bytes to a file. It lasts the session, so that property-based tests can use it."""
    folder = tmp_path_factory.mktemp("files")

    def write(content, name="table.csv"):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return folder / name

    return write
