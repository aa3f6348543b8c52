"""The record of how a file was read, and its way from a reader to whoever wants it.

A reader calls `report`. A caller that wants to show or save the records reads within `recording`.
"""

import contextlib
import contextvars
import dataclasses
import json
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

MOST_LISTED = 20


@dataclasses.dataclass(frozen=True)
class Record:
    """How one file was read, as plain data.

    Attributes:
        file: the file's name, without its folder.
        kind: what it was read as, such as "life table".
        sheet: the sheet of a workbook.
        rows: the rows that were read, numbered as an editor shows them, such as "7 to 107".
        columns: for each quantity, the column that gave it.
        units: for each quantity, the unit that its numbers were taken to be in.
        choices: what tells this table from the others in the file, such as its sex and year.
        skipped: the rows, columns and sheets that were not used.
        notes: what was converted, assumed or added.
        series: for returns, each series' span and frequency, and the mean, deviation and worst of its whole years.
    """

    file: str
    kind: str
    sheet: str = ""
    rows: str = ""
    columns: dict[str, str] = dataclasses.field(default_factory=dict)
    units: dict[str, str] = dataclasses.field(default_factory=dict)
    choices: dict[str, str] = dataclasses.field(default_factory=dict)
    skipped: list[str] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)
    series: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)

    def to_json(self) -> str:
        """The record as one line of JSON, which is how a study holds it."""
        return json.dumps(dataclasses.asdict(self))


_OPEN: contextvars.ContextVar[tuple[list[Record], ...]] = contextvars.ContextVar("open recordings", default=())


@contextlib.contextmanager
def recording() -> Iterator[list[Record]]:
    """A list that gains a `Record` for each file read within the block. Blocks may be nested."""
    records: list[Record] = []
    token = _OPEN.set((*_OPEN.get(), records))
    try:
        yield records
    finally:
        _OPEN.reset(token)


def report(record: Record) -> None:
    """Give `record` to every open recording."""
    for records in _OPEN.get():
        records.append(record)


def spans(numbers: Iterable[int]) -> str:
    """Whole numbers as ranges, such as "2 to 9, 12"."""
    ordered = np.unique(np.fromiter(numbers, int))
    if len(ordered) == 0:
        return ""
    breaks = np.flatnonzero(np.diff(ordered) > 1)
    starts, ends = ordered[np.append(0, breaks + 1)], ordered[np.append(breaks, -1)]
    if len(starts) > MOST_LISTED:
        return f"{len(ordered):,} from {ordered[0]} to {ordered[-1]}"
    return ", ".join(
        f"{start} to {end}" if end > start else f"{start}" for start, end in zip(starts, ends, strict=True)
    )
