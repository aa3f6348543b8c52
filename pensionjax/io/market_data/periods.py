"""Reading a column of dates as consecutive years, quarters or months, or as trading days."""

import calendar
import datetime
import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pensionjax.core.errors import InputError
from pensionjax.io.tables import dates as days
from pensionjax.io.tables.cells import Cell, as_text

_FREQUENCIES = {1: "monthly", 3: "quarterly", 12: "yearly"}
_LONGEST_CLOSURE = 14  # days between two rows of a daily or weekly history
_YEAR = r"(?P<year>[12]\d{3})"
_FORMS = (
    rf"{_YEAR}(?:[.,]0+)?",
    rf"{_YEAR}[.,](?P<hundredths>\d\d?)",  # 1871.1 is October
    rf"{_YEAR}(?:[-/m: ]|(?=\d\d))(?P<month>\d\d?)",
    rf"{_YEAR}[-: ]?q(?P<quarter>[1-4])",
    rf"q(?P<quarter>[1-4])[-/ ]?{_YEAR}",
    rf"(?P<month>\d\d?)[-/.]{_YEAR}",
    r"(?P<name>[a-z]{3})[a-z]*\.?(?:[- ](?P<year>[12]\d{3})|-(?P<short>\d\d))",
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
        first: the first period, counted in periods from the start of year 0.
        frequency: "yearly", "quarterly" or "monthly".
        opening: whether the dates are the first days of their periods.
    """

    first: int
    frequency: str
    opening: bool


@functools.lru_cache(maxsize=2**16)
def parse_date(cell: Cell, order: str = "dmy", serial: bool = False) -> Date | None:
    """The date in a cell, or None. A year of two digits is not in the future. Five digits may be a `serial` date."""
    text, this_year = as_text(cell).lower(), datetime.date.today().year
    match = next((found for form in _FORMS if (found := re.fullmatch(form, text))), None)
    if match is None:
        day = (serial and days.serial_date(cell)) or days.parse_date(cell, order, this_year)
        return Date(day.year, day.month, day.day) if day and day.year < 3000 else None
    parts = {name: part for name, part in match.groupdict().items() if part}
    year = int(parts.get("year") or this_year - (this_year - int(parts["short"])) % 100)
    month = int(parts.get("month") or parts.get("hundredths", "").ljust(2, "0")) + 3 * int(parts.get("quarter", 0))
    month += days.MONTHS.index(parts["name"]) + 1 if parts.get("name") in days.MONTHS else 0
    return Date(year, month) if len(parts) == 1 or 1 <= month <= 12 else None


def is_date(cell: Cell) -> bool:
    """Whether a cell holds a date, with the day or the month first."""
    return bool(parse_date(cell) or parse_date(cell, "mdy"))


def label(period: int, periods_per_year: int) -> str:
    """A period, counted from the start of year 0, in words."""
    year, part = divmod(period, periods_per_year)
    return {1: "", 4: f"Q{part + 1} ", 12: f"{calendar.month_name[part + 1]} "}[periods_per_year] + str(year)


def read_dates(cells: Sequence[Cell], order: str | None = None) -> list[Date]:
    """The dates of a column. Without an `order`, 01/02/2024 is read in the way that gives the most months."""
    if all(re.fullmatch(r"[12]\d{3}[1-4]", as_text(cell)) for cell in cells):  # 20241 is a quarter
        cells = [f"{as_text(cell)[:4]}q{as_text(cell)[4]}" for cell in cells]
    readings = [[parse_date(cell, way, True) for cell in cells] for way in ([order] if order else days.DATE_ORDERS)]
    if not (whole := [[date for date in dates if date] for dates in readings if all(dates)]):
        cell = cells[max(dates.index(None) for dates in readings)]
        raise InputError(f"has {as_text(cell)!r:.40} where a date was expected, such as 2024, 202401 or 2024-01-31.")
    return max(whole, key=lambda dates: len({date[:2] for date in dates}))


def _refuse_uneven(gaps: np.ndarray, least: int, most: int, cells: Sequence[Cell]) -> None:
    for place in np.flatnonzero((gaps < least) | (gaps > most))[:1]:
        before, after = map(as_text, cells[place : place + 2])
        if gaps[place] < least:
            raise InputError(f"has two rows for one period, {before} and {after}. Keep one.")
        raise InputError(f"has a gap between {before} and {after}. Fill it, or choose the years on one side of it.")


def consecutive(dates: Sequence[Date], cells: Sequence[Cell]) -> Periods:
    """The periods of `dates` that are in order, and were written as `cells`."""
    months = np.array([12 * date.year + max(date.month, 1) - 1 for date in dates])
    usual = int(np.median(np.diff(months))) if len(months) > 1 else 12
    if usual not in _FREQUENCIES:
        raise InputError("has dates that are not a year, a quarter or a month apart. Keep one row for each period.")
    _refuse_uneven(np.diff(months), usual, usual, cells)
    opening = all(0 < date.day <= 4 and (date.month - 1) % usual == 0 for date in dates)
    return Periods(int(months[0]) // usual, _FREQUENCIES[usual], opening)


def is_daily(dates: Sequence[Date]) -> bool:
    """Whether `dates` are days or weeks apart."""
    return all(date.day for date in dates) and len(set(dates)) > 2 * len({date[:2] for date in dates})


def whole_months(gross: np.ndarray, dates: Sequence[Date], cells: Sequence[Cell]) -> tuple[np.ndarray, int]:
    """Daily or weekly gross returns compounded by calendar month, and the first month that is whole.

    Returns that come from index levels are one fewer than the `dates`, and need a level in the month before.
    """
    import pandas as pd

    ends = np.array([datetime.date(*date) for date in dates], "datetime64[D]")
    gaps = np.diff(ends).astype(int)
    _refuse_uneven(gaps, 1, _LONGEST_CLOSURE, cells)
    slack = 1 if np.median(gaps) < 4 else 4  # the weekdays that a whole month may lack at either end
    start, end = ends[0].astype("datetime64[M]"), ends[-1].astype("datetime64[M]")
    first = start + int(len(gross) < len(ends) or np.busday_count(start, ends[0]) > slack)
    last = end - int(np.busday_count(ends[-1] + 1, end + 1) > slack)
    months = pd.DataFrame(gross, pd.DatetimeIndex(ends[-len(gross) :])).resample("MS").prod()
    return months.loc[str(first) : str(last)].to_numpy(), 12 * 1970 + int(first.astype(int))
