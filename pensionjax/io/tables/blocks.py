"""A table under a header that its reader knows by name, and the numbers in its columns.

Whatever stands above the header is a title. A row that has the table's numbers is data, whatever its words say. A
comment or a closing note that lacks them is skipped and recorded. Any other row is read in full, or the error names it.
"""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

from pensionjax.core.errors import InputError
from pensionjax.io.tables.cells import (
    Cell,
    as_text,
    parse_number,
)
from pensionjax.io.tables.notes import (
    is_figure,
    is_note,
    label_of,
    numeric_columns,
    reads_as_note,
    stands_apart,
)
from pensionjax.io.tables.sheets import IsHeader, Row, Sheet, is_workbook, split_sheets
from pensionjax.io.tables.table import Table
from pensionjax.io.text import MAX_FILE_BYTES, PathLike, read_bytes

Needed = Callable[[Sequence[Cell]], Collection[int]]

_UNIT = re.compile(r"[(\[]?(-?|[%‰£$€]|gbp|usd|eur|years?|yrs|months|percent|per 1,?000|decimal)[)\]]?", re.I)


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
        named = needed(header.cells) if needed else ()
        columns = [column for column in named if any(is_figure(row.at(column)) for row in below)]
        columns = columns or numeric_columns(below)
        rows, comments = [], []
        for row in below:
            (comments if stands_apart(row, columns) else rows).append(row)
        if rows and all(_UNIT.fullmatch(as_text(cell)) for cell in rows[0].cells):
            header = _with_units(header, rows.pop(0))
        last = len(rows)
        while last and is_note(rows[last - 1], columns):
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
        title = (
            sorted([*rows[last:], *(row for row in comments if row > rows[last - 1])])
            if last
            else [*title[-20:], header, *rows]
        )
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
