"""Telling a row of data from a comment, a total or a note. A row that has the table's numbers is always data."""

import re
from collections.abc import Collection

from pensionjax.io.tables.cells import Cell, as_text, parse_number
from pensionjax.io.tables.sheets import Row

UNIT = re.compile(
    r"[(\[]?(-?|[%‰£$€]|gbp|usd|eur|years?|yrs|months?|index|date|percent|per 1,?000|decimal)[)\]]?", re.I
)
TOTAL = re.compile(r"((grand|sub|scheme|weighted)[ -]?)?(totals?|sum|average|mean)( \(.*\)| members)?:?", re.I)
_NOTE = re.compile(
    r"(sources?|notes?|(grand )?totals?|sum|average|generated|exported|page|copyright)\b|[*©]|table #", re.I
)
_FIGURE = re.compile(r"[<>≤≥£$€]?=? ?\d.{0,24}|[A-Za-z]{3,9}\.? \d{1,2},? \d{4}")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$|\d+$)|//|[-=_|: ]{3,}$")


def text_of(row: Row) -> str:
    """The words and numbers of a row, on one line."""
    return " ".join(word for cell in row.cells for word in as_text(cell).split())


def label_of(row: Row) -> str:
    """The first cell of a row that is not empty."""
    return as_text(next(cell for cell in row.cells if cell != ""))


def with_units(header: Row, below: Row) -> Row | None:
    """`header` with the units in the row `below` it made part of its names, or None if that is no row of units."""
    if not all(UNIT.fullmatch(as_text(cell)) for cell in below.cells):
        return None
    units = [as_text(below.at(column)).strip("()[]-") for column in range(len(header.cells))]
    names = zip(header.cells, units, strict=True)
    return Row(header.number, [f"{as_text(name)} ({unit})" if unit else name for name, unit in names])


def is_comment(row: Row) -> bool:
    """Whether a row starts as a comment or a ruled line does."""
    return bool(_COMMENT.match(label_of(row)))


def reads_as_note(row: Row) -> bool:
    """Whether a row starts as a comment, a source or a total does. Its numbers may still make it data."""
    label = label_of(row)
    return bool(_NOTE.match(label) or TOTAL.fullmatch(label)) or label.endswith(":") or is_comment(row)


def is_figure(cell: Cell) -> bool:
    """Whether a cell holds a number, a date or a band such as 25+."""
    return bool(_FIGURE.fullmatch(str(cell))) or parse_number(cell) is not None


def numeric_columns(rows: list[Row]) -> list[int]:
    sample = [row for row in rows[:200] if not reads_as_note(row) and any(map(is_figure, row.cells))] or rows[:200]
    width = max((len(row.cells) for row in sample), default=0)
    return [column for column in range(width) if 2 * sum(is_figure(row.at(column)) for row in sample) > len(sample)]


def is_note(row: Row, needed: Collection[int]) -> bool:
    """Whether a row lacks the table's numbers, and is no row of data with a cell missing or mistyped either."""
    figures = sum(is_figure(row.at(column)) for column in needed)
    if figures == len(needed) > 0:
        return False
    if not any(map(is_figure, row.cells)) or TOTAL.fullmatch(label_of(row)):
        return True
    label_column = next(column for column, cell in enumerate(row.cells) if cell != "")
    displaces_a_number = label_column in needed and not is_figure(row.at(label_column))
    return reads_as_note(row) and (displaces_a_number or 2 * figures < len(needed))


def stands_apart(row: Row, needed: Collection[int]) -> bool:
    """Whether a row is a comment, a subtotal or a subheading, which may stand anywhere among the rows of data."""
    label = label_of(row)
    is_subheading = len(row.cells) == 1 and 0 in needed and len(needed) > 1 and label[0].isalpha()
    return bool(is_subheading or _COMMENT.match(label) or TOTAL.fullmatch(label)) and is_note(row, needed)
