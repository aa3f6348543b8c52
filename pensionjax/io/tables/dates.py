"""Dates as people and spreadsheets write them. The order of day and month is never guessed."""

import datetime
import re
from collections.abc import Iterable

from pensionjax.core.errors import InputError
from pensionjax.io.tables.cells import Cell, as_text

DATE_ORDERS = ("dmy", "mdy")
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TIME = r"(?:[ T]\d\d?:\d\d.*)?"
_YEAR_FIRST = re.compile(r"(\d{4})([-/.]?)(\d\d|(?<!\d)\d)\2(\d\d|(?<!\d)\d)" + _TIME, re.ASCII)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)" + _TIME, re.ASCII)
_DAY_AND_NAME = re.compile(r"(?P<d>\d\d?)(?:st|nd|rd|th)?[-/. ]*(?P<m>[a-z]{3,9})[-/., ]*(?P<y>\d{4}|\d\d)", re.I)
_NAME_AND_DAY = re.compile(r"(?P<m>[a-z]{3,9})[-/. ]*(?P<d>\d\d?)(?:st|nd|rd|th)?[-/, ]+(?P<y>\d{4}|\d\d)", re.I)


def order_of(cells: Iterable[Cell]) -> str | None:
    """Whether a column's dates show the day first ("dmy") or the month first ("mdy"), or None if they do not say."""
    shown = set()
    for cell in cells:
        if parts := _YEAR_LAST.fullmatch(as_text(cell)):
            if int(parts[3]) > 12:
                shown.add("mdy")
            elif int(parts[1]) > 12 or parts[2] == ".":
                shown.add("dmy")
    return shown.pop() if len(shown) == 1 else None


def parse_date(cell: Cell, order: str | None = None, latest_year: int = 2068) -> datetime.date | None:
    """The date in a cell, or None if it holds none or could be either of two.

    Args:
        cell: such as 2025-03-31, 20250331, 31/03/2025 or 31 Mar 25.
        order: "dmy" or "mdy", for dates such as 01/02/2025.
        latest_year: the last year that two digits may stand for.
    """
    text = as_text(cell)
    if parts := _YEAR_FIRST.fullmatch(text):
        year, month, day = parts[1], int(parts[3]), int(parts[4])
    elif (parts := _YEAR_LAST.fullmatch(text)) and (order or int(parts[1]) == int(parts[3])):
        year, month, day = parts[4], int(parts[3 if order == "dmy" else 1]), int(parts[1 if order == "dmy" else 3])
    elif (parts := _DAY_AND_NAME.fullmatch(text) or _NAME_AND_DAY.fullmatch(text)) and parts["m"][:3].lower() in MONTHS:
        year, month, day = parts["y"], MONTHS.index(parts["m"][:3].lower()) + 1, int(parts["d"])
    else:
        return None
    try:
        return datetime.date(int(year) if len(year) == 4 else latest_year - (latest_year - int(year)) % 100, month, day)
    except ValueError:
        return None


def serial_date(cell: Cell) -> datetime.date | None:
    """The date for which a spreadsheet keeps a count of days, such as 45657."""
    is_serial = re.fullmatch(r"\d{5}", as_text(cell), re.ASCII)
    return datetime.date(1899, 12, 30) + datetime.timedelta(int(cell)) if is_serial else None


def given_order(order: str | None) -> str | None:
    """The option `date_order`."""
    if order not in (None, *DATE_ORDERS):
        raise InputError(f"date_order must be dmy or mdy (got {order!r}).")
    return order


def is_date(cell: Cell) -> bool:
    """Whether a cell holds a date in either order."""
    return any(parse_date(cell, order) for order in DATE_ORDERS)


def given_date(value: str | datetime.date, name: str) -> datetime.date:
    """The date that a user gave as the option `name`."""
    date = parse_date(str(value), order_of([str(value)]))
    if date is None:
        raise InputError(f"{name} must be a date with its year first, such as 2025-03-31 (got {value!r}).")
    return date
