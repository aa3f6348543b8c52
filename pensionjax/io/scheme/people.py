"""Reading the people of a population."""

from collections.abc import Sequence

import numpy as np

from pensionjax.io.records import report
from pensionjax.io.scheme.members import MAX_LIST_BYTES
from pensionjax.io.tables.blocks import read_table
from pensionjax.io.tables.cells import Cell, as_text, parse_number
from pensionjax.io.tables.files import File, Where
from pensionjax.io.tables.notes import TOTAL, label_of
from pensionjax.io.text import PathLike


def read_people(path: PathLike, *, sheet: str | None = None, where: Where = None) -> dict[str, np.ndarray]:
    """The columns of a table of people, for `Population`. Those mostly of numbers are numbers, and `id` is text.

    Args:
        path: a CSV, TSV, text, xlsx or xls file.
        sheet: the name of a workbook's sheet.
        where: the rows to read from a stacked file, as {"wave": "2022"}.
    """
    file = File(path, sheet, where, limit=MAX_LIST_BYTES)
    rows = [row.cells for each in file.sheets() for row in each.rows[:50]]
    widest = max((cells for cells in rows if not any(map(parse_number, cells))), key=len, default=None)

    def is_header(cells: Sequence[Cell]) -> bool:
        return list(cells) == widest

    table, columns = read_table(file, is_header, "a name for each column"), {}
    used = {name.partition(" (")[0]: c for c, cell in enumerate(table.header.cells) if (name := as_text(cell))}
    if len(used) < sum(cell != "" for cell in table.header.cells):
        raise table.error("has two columns of one name. Keep one.", table.header)
    table.refuse_errors(used.values())
    if TOTAL.fullmatch(label_of(table.rows[-1])):
        raise table.error("looks like a total, and not a person. Delete it, or give it another name.", table.rows[-1])
    for name, column in used.items():
        cells = [row.at(column) for row in table.rows]
        is_text = name.casefold() == "id" or 2 * sum(parse_number(cell) is None for cell in cells) > len(cells)
        found = np.array(list(map(as_text, cells))) if is_text else table.numbers(column, amounts=True)
        columns[name] = found if is_text or np.any(found % 1) else found.astype(int)
    report(table.record("people", used))
    return columns
