"""The dates of a glide path: ages or years to retirement, as points or bands, before retirement or after it."""

import dataclasses
import re
from typing import NamedTuple

import numpy as np

from pensionjax.io.tables.cells import Cell, as_text, is_missing, name_of, parse_number, words_of
from pensionjax.io.tables.table import Table

Given = dict[str, list[int]]  # the columns that were given each meaning

SIGNED_YEARS = {"years", "yearsfromretirement", "yearsrelativetoretirement", "yearsfromtargetdate"}
_ENDS = {"from": -1, "start": -1, "min": -1, "to": 1, "until": 1, "end": 1, "max": 1}
_NUMBER = r"[-+]?\d+(?:[.,]\d+)?"
_DATE = re.compile(
    rf"(?:(?P<at_least>>=|≥)|(?P<over>>|over|above|more than)|(?P<at_most><=|≤|up to)"
    r"|(?P<under><|under|below|less than))?"
    rf" ?(?P<first>{_NUMBER})(?: ?(?:-|to) ?(?P<last>{_NUMBER}))? ?(?:years?|yrs?)? ?"
    r"(?:(?P<or_more>\+|(?:and|or|&) (?:more|over|above|older))"
    r"|(?P<or_less>(?:and|or|&) (?:less|fewer|under|below|younger))"
    r"|(?P<after>(?:after|past|into|in)(?: retirement)?)|before(?: retirement)?)? ?(?:years?|yrs?)?",
    re.I,
)
_AT_RETIREMENT = re.compile(r"(at )?(retirement|target)( date| age)?", re.I)
_IN_RETIREMENT = re.compile(r"(in|after|post)[ -]retirement|retired", re.I)


class Band(NamedTuple):
    """The ages or years that a row is for. An end that is open is infinite, and `point` is the one that is written."""

    low: float
    high: float
    point: float


def parse_band(cell: Cell) -> Band | None:
    """The dates in a cell such as 25, 25+, 10-14, `under 30` or `5 years after`."""
    text = as_text(cell)
    if number := parse_number(cell):
        return Band(number.value, number.value, number.value) if number.divisor == 1 else None
    written = _DATE.fullmatch(text)
    if not written:
        return (
            Band(np.nan, np.nan, np.nan) if _AT_RETIREMENT.fullmatch(text) or _IN_RETIREMENT.fullmatch(text) else None
        )
    first, last = (float(written[end].replace(",", ".")) if written[end] else None for end in ("first", "last"))
    first, sign = first or 0.0, -1 if written["after"] else 1
    if last is not None:
        low, high = sorted((sign * first, sign * last))
        return Band(low, high, low)
    if written["at_least"] or written["over"] or written["or_more"]:
        return Band(first, np.inf, first)
    if written["at_most"] or written["under"] or written["or_less"]:
        return Band(-np.inf, first, first)
    return Band(sign * first, sign * first, sign * first)


def band_end(heading: Cell) -> tuple[int, str]:
    """−1 for a heading such as "From age", 1 for "Age to" and 0 for any other, with the name that is left."""
    words = words_of(heading)
    for end, others in ((words[:1], words[1:]), (words[-1:], words[:-1])):
        if end and end[0] in _ENDS:
            return _ENDS[end[0]], re.sub("^year$", "years", "".join(others))
    return 0, name_of(heading)


def joined_bands(table: Table, given: Given) -> tuple[Table, Given]:
    """`table` with its columns of first and last dates, if it has them, as one of bands. ±999 is an open end."""
    ends = {band_end(cell): column for column, cell in enumerate(table.header.cells)}
    name = next((name for end, name in ends if end == 1 and (-1, name) in ends), None)
    if name is None or not (pair := {ends[-1, name], ends[1, name]}) - {*given.get("ignore", ())}:
        return table, given
    meaning = next((key for key in ("age", "years_to_retirement") if pair & {*given.get(key, ())}), None)
    if meaning is None and not re.search("age|year", name):
        return table, given

    def band(*cells: Cell) -> str:
        first, last = ("" if (x := parse_number(cell)) and abs(x.value) >= 99 else as_text(cell) for cell in cells)
        is_open_below = not first and not re.match(r"\d", as_text(cells[0]))
        return f"{first} to {last}" if first and last else f"≤{last}" if is_open_below else f"≥{first or last}"

    start, end = ends[-1, name], ends[1, name]
    table = table.with_cells(end, [band(row.at(start), row.at(end)) for row in table.rows])
    headings = [name or cell if column == end else cell for column, cell in enumerate(table.header.cells)]
    ignored = [start, *(column for column in given.get("ignore", ()) if column != end)]
    given = given | {"ignore": ignored} | ({meaning: [end]} if meaning else {})
    return dataclasses.replace(table, header=table.header._replace(cells=headings)), given


def _bands_to_go(table: Table, column: int, retirement_age: float | None) -> list[Band]:
    """Each row's dates, in years to retirement."""
    bands = []
    for row in table.rows:
        cell, band = row.at(column), parse_band(row.at(column))
        if band is None:
            found = "empty" if is_missing(cell) else f"{cell!r:.40}"
            raise table.error(f"{table.heading(column)} is {found}, where a number or a band was expected.", row)
        if np.isnan(band.point):
            band = Band(0, 0, 0) if _AT_RETIREMENT.fullmatch(str(cell)) else Band(-np.inf, 0, 0)
        elif retirement_age is not None:
            band = Band(retirement_age - band.high, retirement_age - band.low, retirement_age - band.point)
        bands.append(band)
    return bands


def years_to_go(
    table: Table, column: int, retirement_age: float | None, weights: np.ndarray, assets: list[str], notes: list[str]
) -> tuple[np.ndarray, bool]:
    """Each row's date in years to retirement, and whether its weights are held from then until the next row's."""
    bands = _bands_to_go(table, column, retirement_age)
    points = np.array([band.point for band in bands])
    if retirement_age is None and -points.min() > max(points.max(), 0):
        if name_of(table.heading(column)) in SIGNED_YEARS:
            notes.append("Negative years were taken to be before retirement.")
            bands = [Band(-band.high, -band.low, -band.point) for band in bands]
        elif points.max() <= 0 or _stock_rises(points, weights, assets):
            raise table.error(
                f"{table.heading(column)} is mostly negative. Years before retirement must be positive.", table.header
            )
    is_stepped = any(np.isfinite([band.low, band.high]).all() and band.low < band.high for band in bands)
    years = np.array([band.high if is_stepped and np.isfinite(band.high) else band.point for band in bands], float)
    for index, band in enumerate(bands):  # an open band lies beyond any row that shares its end
        if np.sum(years == years[index]) > 1 and np.isinf([band.low, band.high]).any():
            years[index] += 1 if np.isinf(band.high) else -1
    table.require(column, np.abs(years) <= 100, "must be within 100 years of retirement")
    return years + 0.0, is_stepped


def _stock_rises(years: np.ndarray, weights: np.ndarray, assets: list[str]) -> bool:
    """Whether more is in stock at the least of `years` than at the greatest, as when they count up to retirement."""
    stock = weights[:, assets.index("stock") if "stock" in assets else -1]
    return bool(stock[years.argmin()] > stock[years.argmax()])


def until_retirement(
    table: Table, years: np.ndarray, weights: np.ndarray, is_stepped: bool, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The rows up to retirement, with one for that date if the path runs through it between two."""
    if years[-1] < 0:
        raise table.error("has no date at or before retirement.", table.header)
    kept = years >= 0
    if kept.all() or is_stepped or 0 in years:
        return years[kept], weights[kept]
    notes.append("The weights at retirement lie between those of the dates on either side.")
    at_retirement = [np.interp(0, years, asset) for asset in weights.T]
    return np.append(0.0, years[kept]), np.vstack([at_retirement, weights[kept]])
