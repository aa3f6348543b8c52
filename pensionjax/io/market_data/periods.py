"""Reading a column of dates as consecutive years, quarters or months."""

import calendar
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pensionjax.core.errors import InputError
from pensionjax.io.tables.cells import Cell, as_text
from pensionjax.io.tables.dates import MONTHS

_FREQUENCIES = {1: "monthly", 3: "quarterly", 12: "yearly"}
_YEAR = r"(?P<year>[12]\d{3})"
_TIME = r"(?:[ t]\d\d?:\d\d.*)?"
_FORMS = (
    rf"{_YEAR}(?:[.,]0+)?",
    rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)?",
    rf"{_YEAR}[.,](?P<hundredths>\d\d?)",  # 1871.1 is October
    rf"{_YEAR}[-/.m: ](?P<month>\d\d?)(?:[-/.](?P<day>\d\d?){_TIME})?",
    rf"{_YEAR}[- ]?q(?P<quarter>[1-4])",
    rf"q(?P<quarter>[1-4])[- ]?{_YEAR}",
    rf"(?P<month>\d\d?)[-/.]{_YEAR}",
    rf"(?P<first>\d\d?)[-/.](?P<second>\d\d?)[-/.]{_YEAR}{_TIME}",
    rf"(?:(?P<day>\d\d?)[- ])?(?P<name>[a-z]{{3}})[a-z]*\.?[- ]{_YEAR}",
    rf"(?P<name>[a-z]{{3}})[a-z]*\.? (?P<day>\d\d?),? {_YEAR}",
    rf"{_YEAR}[- ](?P<name>[a-z]{{3}})[a-z]*",
)


class Date(NamedTuple):
    """A date as written. A month or a day that is not written is 0."""

    year: int
    month: int = 0
    day: int = 0


class Periods(NamedTuple):
    """Consecutive periods.

    Attributes:
        order: the order that sorts the rows by date.
        first: the first period, counted in periods from the start of year 0.
        frequency: "yearly", "quarterly" or "monthly".
        opening: whether the dates are the first days of their periods.
    """

    order: np.ndarray
    first: int
    frequency: str
    opening: bool


def parse_date(cell: Cell, day_first: bool = True) -> Date | None:
    """The date in a cell, or None."""
    text = as_text(cell).lower()
    match = next((found for form in _FORMS if (found := re.fullmatch(form, text))), None)
    if match is None:
        return None
    parts = {name: part for name, part in match.groupdict().items() if part}
    month, day = int(parts.get("month", 0)), int(parts.get("day", 0))
    if "first" in parts:
        day, month = (int(parts["first"]), int(parts["second"]))[:: 1 if day_first else -1]
    elif "hundredths" in parts:
        month = int(parts["hundredths"].ljust(2, "0"))
    elif "quarter" in parts:
        month = 3 * int(parts["quarter"])
    elif "name" in parts:
        month = MONTHS.index(parts["name"]) + 1 if parts["name"] in MONTHS else 0
    return Date(int(parts["year"]), month, day) if len(parts) == 1 or (1 <= month <= 12 and day <= 31) else None


def is_date(cell: Cell) -> bool:
    """Whether a cell holds a date, with the day or the month first."""
    return bool(parse_date(cell) or parse_date(cell, day_first=False))


def label(period: int, periods_per_year: int) -> str:
    """A period, counted from the start of year 0, in words."""
    year, part = divmod(period, periods_per_year)
    return {1: "", 4: f"Q{part + 1} ", 12: f"{calendar.month_name[part + 1]} "}[periods_per_year] + str(year)


def _consecutive(dates: Sequence[Date], cells: Sequence[Cell]) -> Periods:
    months = np.array([12 * date.year + max(date.month, 1) - 1 for date in dates])
    order = np.argsort(months, kind="stable")
    gaps = np.diff(months[order])
    usual = int(np.median(gaps)) if len(gaps) else 12
    if usual not in _FREQUENCIES:
        raise InputError("has dates that are not a year, a quarter or a month apart. Keep one row for each period.")
    for place in np.flatnonzero(gaps != usual)[:1]:
        before, after = (as_text(cells[row]) for row in order[place : place + 2])
        if gaps[place] < usual:
            raise InputError(f"has two rows for one period, {before} and {after}. Keep one.")
        raise InputError(f"has a gap between {before} and {after}. Fill it, or choose the years on one side of it.")
    opening = all(0 < date.day <= 4 and (date.month - 1) % usual == 0 for date in dates)
    return Periods(order, int(months.min()) // usual, _FREQUENCIES[usual], opening)


def read_periods(cells: Sequence[Cell]) -> Periods:
    """The periods of a column of dates, in any order. 01/02/2024 is read in the way that leaves no gap."""
    readings = [[parse_date(cell, day_first) for cell in cells] for day_first in (True, False)]
    whole = [[date for date in dates if date] for dates in readings if all(dates)]
    if not whole:
        cell = cells[max(dates.index(None) for dates in readings)]
        raise InputError(f"has {as_text(cell)!r:.40} where a date was expected, such as 2024, 202401 or 2024-01-31.")
    whole.sort(key=lambda dates: -len({date[:2] for date in dates}))
    return _consecutive(whole[0], cells)
