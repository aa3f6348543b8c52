"""A table under a header that its reader knows by name, and the numbers in its columns.

Whatever stands above the header is a title. A row that has the table's numbers is data, whatever its words say. A
comment or a closing note that lacks them is skipped and recorded. Any other row is read in full, or the error names it.
"""

from collections.abc import Callable, Collection, Iterator, Sequence

from pensionjax.core.errors import InputError
from pensionjax.io.tables import notes
from pensionjax.io.tables.cells import Cell, as_text, parse_number
from pensionjax.io.tables.files import File, found_in
from pensionjax.io.tables.sheets import IsHeader, Row, Sheet
from pensionjax.io.tables.table import Table
from pensionjax.io.text import PathLike

Needed = Callable[[Sequence[Cell]], Collection[int]]


def _as_header(row: Row, is_header: IsHeader) -> Row | None:
    """`row` if it is a header, or else its part before an empty cell, since a note may stand beside it."""
    gaps = [column for column in range(2, len(row.cells)) if row.cells[column] == ""] if "" in row.cells else []
    parts = (Row(row.number, row.cells[:end]) for end in (None, *gaps[:1]))
    return next((part for part in parts if is_header(part.cells) and not parse_number(notes.label_of(row))), None)


def tables_in(sheet: Sheet, is_header: IsHeader, needed: Needed | None = None) -> Iterator[Table]:
    """Every table on a sheet. The arguments are those of `read_table`."""
    headers = {index: header for index, row in enumerate(sheet.rows) if (header := _as_header(row, is_header))}
    starts, table = list(headers), None
    title = sheet.rows[: starts[0]] if starts else []
    for start, end in zip(starts, [*starts[1:], len(sheet.rows)], strict=False):
        header, below = headers[start], sheet.rows[start + 1 : end]
        named = needed(header.cells) if needed else ()
        columns = [column for column in named if any(notes.is_figure(row.at(column)) for row in below)]
        columns = columns or notes.numeric_columns(below)
        rows, comments = [], []
        for row in below:
            (comments if notes.stands_apart(row, columns) else rows).append(row)
        if rows and (fuller := notes.with_units(header, rows[0])):
            header, rows = fuller, rows[1:]
        if beside := sheet.rows[start].cells[len(header.cells) :]:
            comments.append(Row(header.number, beside))
        last = len(rows)
        while last and notes.is_note(rows[last - 1], columns):
            last -= 1
        if table and header.cells == table.header.cells and all(map(notes.reads_as_note, title)):  # the next page
            table.rows += rows[:last]
            table.skipped += [header, *comments, *rows[last:]]
        elif last:
            if table:
                yield table
            table = Table(sheet, title, header, rows[:last], comments + rows[last:])
        elif table:
            table.skipped += [header, *below]
        else:
            title += [header, *below]
            continue
        closing = [*rows[last:], *(row for row in comments if row.number > rows[last - 1].number)] if last else []
        title = sorted(closing) if last else [*title[-20:], header, *rows]
    if table:
        yield table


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
    problem = f"needs a header row with {expected}. Its row {header.number} has: {cells:.300}."
    return NoTableError(f"{sheet.source}: {problem}")


def _is_figures(row: Row, following: list[Row]) -> bool:
    return all(len(one.cells) > 1 and any(map(parse_number, one.cells)) for one in (row, *following))


def read_table(file: File, is_header: IsHeader, expected: str, needed: Needed | None = None) -> Table:
    """The one table in a file, or in its chosen sheet.

    Args:
        file: the file.
        is_header: whether the cells of a row are a header.
        expected: the header in words, for the error if there is none.
        needed: from a header's cells, the columns in which a row of data has numbers. By default, those where most do.
    """
    path, sheet = file.path, file.sheet
    tables = found_in(file.sheets(is_header), lambda sheet: tables_in(sheet, is_header, needed))
    if not tables:
        raise no_table(file._replace(where=None).sheets(), path, is_header, expected)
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
