"""Finding the column of each quantity in a table whose reader knows its headings, or is told them."""

import re
from collections.abc import Collection, Sequence

from pensionjax.io.tables.cells import Cell, as_text, name_of
from pensionjax.io.tables.choices import Columns, columns_named
from pensionjax.io.tables.table import Table, some_of

YEARS_TO_RETIREMENT = {
    f"{years}{to}{retirement}"
    for years in ("years", "yrs", "time", "term")
    for to in ("to", "until", "till", "before")
    for retirement in ("retirement", "retire", "retirementdate", "retirementage", "target", "targetdate", "nra", "go")
} | {"yearsleft", "yearsremaining", "ytr", "horizon"}


def headed(cells: Sequence[Cell], names: Collection[str]) -> list[int]:
    """The columns of a header that have any of `names`."""
    return [column for column, cell in enumerate(cells) if name_of(cell) in names]


def _headings(table: Table) -> str:
    return some_of([as_text(cell) for cell in table.header.cells if cell != ""], 60)


def named_columns(table: Table, chosen: Columns) -> dict[str, list[int]]:
    """The columns that the user gave each meaning. A name that the table lacks or has twice is refused."""

    def column_of(name: str) -> int:
        found = columns_named(name, table.header.cells)
        if len(found) > 1:
            raise table.error(f"has {len(found)} columns named {name!r}. Give the letter of one.", table.header)
        if not found:
            raise table.error(f"has no column {name!r}. The columns are: {_headings(table)}.", table.header)
        return found[0]

    for name in chosen.names:
        column_of(name)
    given = {meaning: list(dict.fromkeys(map(column_of, names))) for meaning, names in chosen.meanings.items()}
    every = [column for columns in given.values() for column in columns]
    if twice := [column for column in every if every.count(column) > 1]:
        raise table.error(f"{table.describe(twice[0])} was given two meanings.", table.header)
    return given


def one_of(table: Table, meaning: str, columns: Sequence[int], chosen: Columns, otherwise: str = "") -> int:
    """The one of `columns` that has `meaning`: the only one, or the one that the user named."""
    found = [column for column in chosen.picked(table.header.cells) if column in columns] or columns
    if not found:
        advice = f"Give its column as {meaning}=NAME. The columns are: {_headings(table)}. {otherwise}".strip()
        raise table.error(f"needs a column named {meaning}. {advice}", table.header)
    if len(found) > 1:
        both = " and ".join(map(table.describe, found))
        raise table.error(f"the columns {both} mean the same. Choose the column by name or letter.", table.header)
    return found[0]


def require_used(table: Table, chosen: Columns, used: Sequence[int]) -> None:
    """Refuse a column that was chosen by its bare name but has no known meaning."""
    for name in chosen.names:
        if not set(columns_named(name, table.header.cells)) & set(used):
            raise table.error(f"say what the column {name!r} means, as MEANING={name}.", table.header)


def in_plain_units(table: Table, column: int) -> int:
    """`column`, after refusing a heading that speaks of thousands, months and the like."""
    heading = table.heading(column)
    if re.search(r"000|thousand|million|month|week|days|hour|[£$€(\[ _][km]\b", heading, re.I):
        raise table.error(f"{heading!r} is in another unit. Give whole amounts, and times in years.", table.header)
    return column
