"""How every reader opens a file: its sheets, with only the rows that were asked for."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar

from pensionjax.core.errors import InputError
from pensionjax.io.tables.cells import as_text, parse_number
from pensionjax.io.tables.choices import best_named, listed, matching
from pensionjax.io.tables.sheets import IsHeader, Row, Sheet, numbered, split_text
from pensionjax.io.tables.workbooks import grids, is_workbook
from pensionjax.io.text import MAX_FILE_BYTES, PathLike, decode, read_bytes

Where = Mapping[str, str | float] | None
T = TypeVar("T")


class File(NamedTuple):
    """A file, and the options of its reader that bear on its cells."""

    path: PathLike
    sheet: str | int | None = None
    where: Where = None
    unit: str | None = None
    limit: int = MAX_FILE_BYTES

    def sheets(self, is_header: IsHeader | None = None, data: bytes | None = None) -> list[Sheet]:
        """The file's sheets, or those of its `data` if that has been read. None is hidden once a sheet is named."""
        data, path = read_bytes(self.path, self.limit) if data is None else data, str(self.path)
        if not is_workbook(data):
            return self.picked([_unjoined(split_text(decode(data, path), path, is_header))])
        found = grids(data, path, formats=str(self.unit).casefold() != "decimal")
        names = {name: name + " (hidden)" * hidden for name, hidden, _ in found}
        others = {name: [names[other] for other in names if other != name] for name in names}
        sheets = (Sheet(n, "", numbered(rows), path, others[n], hide and not self.sheet) for n, hide, rows in found)
        return self.picked(list(sheets))

    def picked(self, sheets: list[Sheet]) -> list[Sheet]:
        """The `sheets` that have the columns of `where`, with only the rows that have its values."""
        if not isinstance(self.where, Mapping | None):
            raise InputError(f'where must be a table such as {{"country": "USA"}} (got {self.where!r:.60}).')
        for name, value in (self.where or {}).items():
            labelled = [(sheet, labels) for sheet in sheets if (labels := _labels(sheet.rows, str(name)))]
            if not labelled:
                raise InputError(f"{self.path}: has no column {name!r}, so leave that out of where.")
            values = list(dict.fromkeys(label for _, labels in labelled for label in labels.values() if label))
            if not (wanted := matching(values, str(name).casefold(), as_text(value))):
                raise InputError(f"{self.path}: has no {name} {value!r}. Choose from: {listed(values)}.")
            sheets = [
                sheet._replace(
                    rows=[row for row in sheet.rows if row.number not in labels or labels[row.number] in wanted],
                    where={**sheet.where, str(name): wanted[0]},
                )
                for sheet, labels in labelled
            ]
        return sheets


def _labels(rows: list[Row], name: str) -> dict[int, str]:
    """Each row of figures' cell in the column `name`. A label that is written only once reaches down, as if merged."""
    for place, header in enumerate(rows[:200]):
        for column in best_named(name, [[as_text(cell)] for cell in header.cells] * (len(header.cells) > 1))[:1]:
            below = [r for r in rows[place + 1 :] if r.cells != header.cells and any(map(parse_number, r.cells))]
            labels, above = {row.number: as_text(row.at(column)) for row in below}, ""
            written = [label for label in labels.values() if label]
            is_merged = len(set(written)) == len(written) <= len(labels) / 2
            return {number: (above := label or above) for number, label in labels.items()} if is_merged else labels
    return {}


def _unjoined(sheet: Sheet) -> Sheet:
    """Eurostat's tables join their keys by commas in the first column, and put letters for flags after numbers."""
    if not sheet.rows or not re.fullmatch(r"(\w+,)+\w+\\\w+", str(sheet.rows[0].cells[0])):
        return sheet
    lines = [(number, list(map(str, cells))) for number, cells in sheet.rows]
    rows = [Row(n, [*x[0].split("\\")[0].split(","), *(re.sub(" [a-z]+$", "", c) for c in x[1:])]) for n, x in lines]
    return sheet._replace(rows=rows)


def found_in(sheets: Sequence[Sheet], find: Callable[[Sheet], Iterable[T]]) -> list[T]:
    """What `find` gives on the sheets that can be seen or, if that is nothing, on the hidden ones."""
    seen = [found for sheet in sheets if not sheet.hidden for found in find(sheet)]
    return seen or [found for sheet in sheets if sheet.hidden for found in find(sheet)]
