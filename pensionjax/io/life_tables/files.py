"""Opening a file of values by age, whichever way it is laid out."""

from pensionjax.io.life_tables import soa
from pensionjax.io.life_tables.columns import age_panels
from pensionjax.io.life_tables.headings import age_rank
from pensionjax.io.tables.blocks import no_table, tables_in
from pensionjax.io.tables.choices import Columns
from pensionjax.io.tables.files import File, found_in
from pensionjax.io.tables.panels import Panel
from pensionjax.io.tables.workbooks import is_workbook
from pensionjax.io.text import decode, read_bytes


def open_by_age(file: File, columns: Columns) -> soa.Document | list[Panel]:
    """A file of the SOA's, or the panels of any other."""
    path, data, ages = str(file.path), read_bytes(file.path), next(iter(columns.meanings.get("age", [])), None)
    if not is_workbook(data) and (text := decode(data, path)).lstrip().startswith("<") and not file.where:
        return soa.from_xml(text, path)
    sheets = file.sheets(data=data)
    if any(soa.is_header(row.cells) for sheet in sheets for row in sheet.rows[:200]):
        if tables := found_in(file.sheets(soa.is_header, data), lambda sheet: tables_in(sheet, soa.is_header)):
            return soa.from_export(tables, path)
        raise no_table(sheets, path, soa.is_header, "Row\\Column")
    if panels := age_panels(sheets, ages):
        return panels
    expected = f"the column {ages!r}" if ages else "age, and qx or lx. If it has ages, give their column as age=NAME"
    raise no_table(sheets, path, lambda cells: len(cells) > 1 and any(map(age_rank, cells)) and not ages, expected)
