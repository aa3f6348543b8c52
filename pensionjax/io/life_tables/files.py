"""Opening a file of values by age, whichever way it is laid out."""

from pensionjax.io.life_tables import soa
from pensionjax.io.life_tables.columns import age_panels
from pensionjax.io.life_tables.headings import age_rank
from pensionjax.io.tables.blocks import no_table, split_tables
from pensionjax.io.tables.panels import Panel
from pensionjax.io.tables.sheets import is_workbook, split_sheets
from pensionjax.io.text import PathLike, decode, read_bytes


def open_by_age(path: PathLike, age_column: str | None = None) -> soa.Document | list[Panel]:
    """A file of the SOA's, or the panels of any other."""
    data = read_bytes(path)
    if not is_workbook(data) and (text := decode(data, path)).lstrip().startswith("<"):
        return soa.from_xml(text, str(path))
    sheets = split_sheets(data, path)
    if any(soa.is_header(row.cells) for sheet in sheets for row in sheet.rows[:200]):
        return soa.from_export(split_tables(data, path, soa.is_header, "Row\\Column"), str(path))
    if panels := age_panels(sheets, path, age_column):
        return panels
    expected = (
        f"the column {age_column!r}"
        if age_column
        else "age, and qx or lx. If it has ages, give their column as age=NAME"
    )
    raise no_table(
        sheets, path, lambda cells: len(cells) > 1 and any(map(age_rank, cells)) and not age_column, expected
    )
