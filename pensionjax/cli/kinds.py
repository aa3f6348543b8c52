"""Telling what kind of table a file holds, for a user who has not said."""

from collections.abc import Sequence

from pensionjax.core.errors import InputError
from pensionjax.io.life_tables import contents, headings, layouts, soa
from pensionjax.io.life_tables.columns import age_panels
from pensionjax.io.market_data.curve_headings import LONGEST_MATURITY
from pensionjax.io.market_data.curve_layouts import curves
from pensionjax.io.moments import heads_moments
from pensionjax.io.scheme import careers, glide_paths, member_columns, members
from pensionjax.io.tables.cells import Cell, as_text, parse_number
from pensionjax.io.tables.files import File
from pensionjax.io.tables.sheets import Sheet
from pensionjax.io.tables.workbooks import is_workbook
from pensionjax.io.text import PathLike, decode, read_bytes

_SAMPLE_CHARACTERS = 2**17


def kind_of(path: PathLike) -> str | None:
    """One of "life_table", "improvement", "curve", "glide_path", "members", "career" and "moments", or None."""
    data = read_bytes(path, members.MAX_LIST_BYTES)
    if not is_workbook(data):
        text = decode(data, path)
        if text.lstrip().startswith("<"):
            return "improvement" if soa.from_xml(text, str(path)).is_scale else "life_table"
        data = (text if len(text) <= _SAMPLE_CHARACTERS else text[:_SAMPLE_CHARACTERS].rpartition("\n")[0]).encode()
    sheets = File(path).sheets(data=data)
    rows = [row.cells for sheet in sheets for row in sheet.rows[:200]]
    if any(map(soa.is_header, rows)):
        is_scale = any(str(row[0]).startswith("Content Type") and "Scale" in str(row[-1]) for row in rows)
        return "improvement" if is_scale else "life_table"
    for row in rows:
        meanings = set(map(member_columns.meaning_of, row)) - {None}
        if meanings <= {"age", "fund", "salary", "weight"} and heads_moments(row) and not _names_mortality(row):
            return "moments"
        is_career = meanings <= {"age", "salary", "weight"} and careers.heads_a_career(row)
        if is_career and not _names_mortality(row) and not glide_paths.heads_a_glide_path(row):
            return "career"
        if len(meanings) > 1 and meanings & {"fund", "salary", "contribution_rate", "date_of_birth"}:
            return "members"
    if any(map(glide_paths.heads_a_glide_path, rows)):
        return "glide_path"
    return _by_axis(sheets)


def _names_mortality(cells: Sequence[Cell]) -> bool:
    """Whether a row has the heading of death rates or their improvement, which may be by income or have errors."""
    return any(headings.meaning_of((as_text(cell),)).measure not in ("", "other") for cell in cells)


def _by_axis(sheets: Sequence[Sheet]) -> str | None:
    """The kind of a table by age or by maturity."""
    panels = age_panels(sheets)
    try:
        reasons = {candidate.passed_over for candidate in layouts.candidates(panels, contents.Request())}
    except InputError:
        return "life_table"
    if "" in reasons:
        return "life_table"
    if contents.NOT_RATES in reasons:
        return "improvement"
    if any(panel.is_named for panel in panels):
        return "life_table"
    for candidate in curves(sheets, None)[:100]:
        quotes = candidate.read()
        times = [number.value for row in quotes.table.rows if (number := parse_number(row.at(quotes.maturity)))]
        if times and min(times) <= LONGEST_MATURITY:
            return "curve"
    return None
