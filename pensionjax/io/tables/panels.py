"""Tables that are known by one column, such as ages or maturities, whatever their other headings say.

That column is the axis. The rows that have a value in it are the body, and the rows just above them are the header,
which may have several tiers. Each axis, with the columns beside it, is a panel.
"""

import dataclasses
import functools
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from pensionjax.io.tables.cells import (
    Cell,
    as_text,
    is_error,
    is_missing,
    letter_of,
    parse_number,
    unit_name,
    unit_of,
    words_of,
)
from pensionjax.io.tables.labels import period_of
from pensionjax.io.tables.notes import is_comment, reads_as_note, text_of
from pensionjax.io.tables.sheets import SPACES, Row, Sheet, transposed
from pensionjax.io.tables.table import Table

_MOST_TIERS = 5
_LONGEST_WORD = 30


class Axis(NamedTuple):
    """How an axis is known.

    Attributes:
        rank: how surely a heading names the axis: 0 if it does not, 1 if it may, and 2 if it does.
        value: the value of a cell on the axis, or None.
        by_contents: the columns of some rows that hold the axis, for a sheet on which no heading names it.
    """

    rank: Callable[[Cell], int]
    value: Callable[[Cell], float | None]
    by_contents: Callable[[list[Row]], list[int]]


@dataclasses.dataclass
class Panel:
    """An axis and the columns beside it.

    Attributes:
        table: the body, under a header of one name for each column.
        axis: the column of the axis.
        columns: the other columns that have anything in them.
        tiers: each column's headings, from the top down.
        titles: the lines of text above the table, and then those that head its sheet.
        is_named: whether a heading names the axis.
    """

    table: Table
    axis: int
    columns: list[int]
    tiers: list[list[str]]
    titles: tuple[list[str], list[str]]
    is_named: bool

    @property
    def title(self) -> str:
        """All the text that stands over the table."""
        return " ".join([*self.titles[1], *self.titles[0]])

    @property
    def where(self) -> str:
        """The file, sheet and row of the header."""
        return f"{self.table.source}, {self.table.place(self.table.header)}"

    def label(self, column: int) -> str:
        """The name by which a column is offered."""
        return self.table.heading(column) or letter_of(column)

    def names(self, column: int) -> tuple[str, ...]:
        """Whatever else a column may be called."""
        return (*self.tiers[column], " ".join(self.tiers[column]))

    @functools.cached_property
    def numeric(self) -> list[int]:
        """The columns that have numbers in them."""
        return [column for column in self.columns if any(parse_number(row.at(column)) for row in self.table.rows)]


@dataclasses.dataclass
class _Block:
    above: list[Row]
    axes: list[int]
    body: list[Row] = dataclasses.field(default_factory=list)
    skipped: list[Row] = dataclasses.field(default_factory=list)
    seen: set[float | None] = dataclasses.field(default_factory=set)
    subtitle: list[Row] = dataclasses.field(default_factory=list)


def find_panels(sheet: Sheet, axis: Axis) -> list[Panel]:
    """The panels of a sheet."""
    blocks = list(_blocks(sheet.rows, axis, []))
    if not blocks and (columns := axis.by_contents(sheet.rows)):
        blocks = list(_blocks(sheet.rows, axis, columns))
    panels: list[Panel] = []
    for block in blocks:
        panels += _panels(block, sheet, axis, panels[0].titles[0] if panels else [])
    return panels


def turned_panels(sheet: Sheet, top: int, axis: Axis, name: str) -> list[Panel]:
    """The panel of a sheet whose axis, called `name`, runs along its row `top`, with labelled rows below it."""
    header, title, below = sheet.rows[top], sheet.rows[:top], sheet.rows[top + 1 :]
    start = next(column for column, cell in enumerate(header.cells) if axis.value(cell) is not None)
    rows = {row.number: row for row in below if any(map(parse_number, row.cells[start:]))}
    if start == 0 or not rows:
        return []
    labels = [" ".join(as_text(cell) for cell in row.cells[:start] if cell != "") for row in rows.values()]
    body = [Row(1, [name, *labels]), *(row for row in transposed([header, *rows.values()]) if row.number > start)]
    panels = find_panels(sheet._replace(rows=body), axis)
    for panel in panels:
        panel.table.title = title + [row for row in below if row.number not in rows]
        panel.table.turned, panel.titles = True, ([text_of(row) for row in title], [])
    return panels


def _named_axes(row: Row, axis: Axis) -> list[int]:
    """The columns that a row names as axes. Of neighbours, the first is the axis."""
    ranks = [axis.rank(cell) for cell in row.cells]
    columns = [column for column, rank in enumerate(ranks) if rank == max(ranks) > 0]
    return [column for column in columns if column - 1 not in columns]


def _numbers_in(row: Row, axes: Sequence[int]) -> list[float]:
    cells = (cell for column, cell in enumerate(row.cells) if column not in axes)
    return [number.value for cell in cells if (number := parse_number(cell))]


def _numbers_the_columns(row: Row) -> bool:
    cells = [as_text(cell).strip("()") for cell in row.cells if cell != ""]
    return len(cells) > 2 and cells == [str(number + 1) for number in range(len(cells))]


def _has_data(row: Row, axes: Sequence[int]) -> bool:
    """Whether a row has numbers other than the years or the durations that head columns."""
    numbers = _numbers_in(row, axes)
    is_long = len(numbers) > (1 if row.at(axes[0]) == "" else 3)
    counts = is_long and numbers[0] % 1 == 0 and all(b == a + 1 for a, b in itertools.pairwise(numbers))
    return not counts and not all(period_of(as_text(number)) for number in numbers)


def _is_mistyped(row: Row, axes: Sequence[int]) -> bool:
    """Whether a row at the edge of the body has data, and only a slip in its axis keeps it out."""
    cell = as_text(row.at(axes[0]))
    slipped = is_missing(cell) or is_error(cell) or (len(cell) <= 12 and bool(re.search(r"\d|^inf$", cell)))
    return slipped and _has_data(row, axes) and not reads_as_note(row) and not _numbers_the_columns(row)


def _close(block: _Block, following: list[Row]) -> _Block:
    """`block`, with the rows after it: mistyped ones to be refused by name, and the rest as skipped."""
    while following and following[0].number == block.body[-1].number + 1 and _is_mistyped(following[0], block.axes):
        block.body.append(following.pop(0))
    block.skipped += following
    return block


def _blocks(rows: list[Row], axis: Axis, axes: list[int]) -> Iterator[_Block]:
    """The bodies of a sheet, each with the rows above it. Without `axes`, headings say where they are."""
    by_name, block, between = not axes, None, []
    for row in rows:
        values = [axis.value(row.at(column)) for column in axes]
        if all(value is None for value in values) or _numbers_the_columns(row):
            axes = (by_name and not is_comment(row) and _named_axes(row, axis)) or axes
            axes = axes or (_named_axes(row, axis) if by_name else [])
            between.append(row)
            continue
        if block is None:
            block = _Block(between, axes)
        elif between:
            block, finished = _after_a_break(block, between, axes, values[0], axis)
            yield from finished
        block.body.append(row)
        block.seen.add(values[0])
        between = []
    if block:
        yield _close(block, between)


def _after_a_break(
    block: _Block, between: list[Row], axes: list[int], value: float | None, axis: Axis
) -> tuple[_Block, list[_Block]]:
    """The block that goes on after the rows `between`, and the one that they end, if any."""
    repeated = [row.cells for row in block.above]
    new = [row for row in between if row.cells not in repeated and not reads_as_note(row)]
    is_header = [bool(_named_axes(row, axis)) or (len(row.cells) > 1 and not _has_data(row, axes)) for row in between]
    has_header = any(is_header[i] for i, row in enumerate(between) if not reads_as_note(row))
    if value not in block.seen and not (has_header and new):
        for row in between:
            (block.body if row in new and _has_data(row, axes) else block.skipped).append(row)
        return block, []
    finished = _close(block, between)
    if has_header and any(_named_axes(row, axis) for row in between) >= any(_named_axes(r, axis) for r in block.above):
        return _Block(between, axes), [finished]
    return _Block(block.above, axes, subtitle=between), [finished]


def _header_rows(block: _Block, sheet: Sheet, axis: Axis) -> list[Row]:
    """The tiers of a block's header: from the row that names the axis down, and spanning rows above that."""
    first, width = block.axes[0], max(len(row.cells) for row in block.body[:50])
    named = [index for index, row in enumerate(block.above) if axis.rank(row.at(first))]

    def is_tier(row: Row) -> bool:
        heads = len(row.cells) > first + 1 or sum(cell != "" for cell in row.cells) > 1
        return heads and not _numbers_the_columns(row) and not _has_data(row, block.axes)

    if named:
        top = named[-1]
    else:
        tiers = [index for index, row in enumerate(block.above) if is_tier(row)][-_MOST_TIERS:]
        full = [
            index for index in tiers if block.above[index].at(first) != "" and len(block.above[index].cells) == width
        ]
        if not tiers:
            return []
        top = full[-1] if full else tiers[-1]
    rows = [block.above[top], *(row for row in block.above[top + 1 :] if is_tier(row) and not is_comment(row))]
    for row in reversed(block.above[:top]):
        own = [cell for cell in rows[0].cells if cell != ""]
        is_alone = len(rows[-1].cells) == first + 1 and row.number + 1 == rows[0].number  # as pandas names an index
        spans = "" in row.cells[first:] or ((is_alone or len(set(own)) < len(own)) and len(row.cells) == width)
        if len(rows) >= _MOST_TIERS or sheet.delimiter in SPACES or not (is_tier(row) and spans):
            break
        rows.insert(0, row)
    return rows


def _tiers(header: list[Row], filled: list[bool]) -> list[list[str]]:
    """Each column's headings. One in an upper tier reaches to the next, or to an empty column."""
    tiers: list[list[str]] = [[] for _ in filled]
    for depth, row in enumerate(header):
        reaching = ""
        for column, is_filled in enumerate(filled):
            reaches = row is not header[-1] and (is_filled or header[-1].at(column) != "")
            reaching = " ".join(as_text(row.at(column)).split()) or (reaching if reaches else "")
            is_headed = any(lower.at(column) != "" for lower in header[depth:])
            tiers[column] += [reaching] * bool(reaching and is_headed)
    return tiers


def _short_names(tiers: list[list[str]], columns: list[int]) -> list[Cell]:
    """A name for each column: its headings, less those that are common to all or add nothing, and with its unit."""
    common = set.intersection(*(set(tiers[column]) for column in columns)) if len(columns) > 1 else set()
    lowest = [tiers[column][-1] for column in columns if tiers[column]]
    names: list[Cell] = []
    for own in tiers:
        parts = [tier for tier in own if tier not in common and not _is_code(tier)] or own[-1:]
        stands_alone = parts and len(words_of(parts[-1])) > 2 and lowest.count(parts[-1]) == 1
        name = " ".join(parts[-1:] if stands_alone else parts)
        unit = max(map(unit_of, own), default=1)
        names.append(name if unit_of(name) == unit else f"{name} ({unit_name(unit)})")
    return names


def _is_code(heading: str) -> bool:
    return " " not in heading and len(heading) > _LONGEST_WORD


def _panels(block: _Block, sheet: Sheet, axis: Axis, sheet_title: list[str]) -> Iterator[Panel]:
    header = _header_rows(block, sheet, axis)
    rest = [row for row in block.above if row not in header]
    below = [row for row in rest if header and row.number > header[-1].number and _is_mistyped(row, block.axes)]
    title = [row for row in rest if row not in below] + block.subtitle
    body = below + block.body
    width = max(len(row.cells) for row in (*header, *body))
    filled = [any(row.at(column) != "" for row in body) for column in range(width)]
    tiers = _tiers(header, filled)
    axes = [column for column in block.axes if any(axis.value(row.at(column)) is not None for row in body)]
    names = _short_names(tiers, [column for column in range(width) if filled[column] and column not in axes])
    if header:
        names = names[: max(len(row.cells) for row in header)]
    number = next((row for row in header if axis.rank(row.at(axes[0]))), (header or body)[0]).number
    table = Table(sheet, title, Row(number, names), body, block.skipped)
    starts = [0] + [
        next((column for column in range(right, left, -1) if not filled[column]), right)
        for left, right in itertools.pairwise(axes)
    ]
    own_title = [text_of(row) for row in block.subtitle or title]
    for column, start, end in zip(axes, starts, [*starts[1:], width], strict=True):
        columns = [other for other in range(start, end) if filled[other] and other != column]
        rows = [row for row in body if any(row.at(other) != "" for other in (column, *columns))]
        is_named = any(axis.rank(row.at(column)) for row in header)
        yield Panel(dataclasses.replace(table, rows=rows), column, columns, tiers, (own_title, sheet_title), is_named)


def stacked(panel: Panel, columns: dict[int, Callable[[Cell], str]]) -> dict[tuple[str, ...], list[Row]]:
    """A panel's rows, grouped by their labels in `columns`. An empty cell has the label above it, as if merged."""
    groups: dict[tuple[str, ...], list[Row]] = {}
    labels = dict.fromkeys(columns, "")
    for row in panel.table.rows:
        for column, label in columns.items():
            labels[column] = label(row.at(column)) if row.at(column) != "" else labels[column]
            if not labels[column]:
                raise panel.table.error(f"{panel.label(column)} is empty. Fill it in on every row.", row)
        groups.setdefault(tuple(labels.values()), []).append(row)
    return groups


def separating_columns(panel: Panel, known: dict[int, Callable[[Cell], str]]) -> list[int]:
    """The columns of labels, beyond those `known`, that tell apart rows with the same value on the axis."""

    def repeats(columns: Sequence[int]) -> int:
        groups = stacked(panel, known | dict.fromkeys(columns, as_text)).values()
        return sum(len(rows) - len({row.at(panel.axis) for row in rows}) for rows in groups)

    found: list[int] = []
    left, rows = repeats(found), panel.table.rows
    for column in sorted(set(panel.columns) - set(known), key=lambda column: (column in panel.numeric, column)):
        cells = {row.at(column) for row in rows} if left else set()
        is_label = all(number.value % 1 == 0 for cell in cells if (number := parse_number(cell)))
        fits = 1 < len(cells) <= max(len(rows) // 2, 2) and is_label and rows[0].at(column) != ""
        if fits and 2 * (left - (fewer := repeats([*found, column]))) >= min(left, len(rows) // len(cells)):
            found.append(column)
            left = fewer
    return found
