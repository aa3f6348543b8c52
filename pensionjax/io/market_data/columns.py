"""Choosing series from a file's columns, sheets, files or arrays, by name."""

import re
from collections.abc import Mapping, Sequence

from pensionjax.core.errors import InputError
from pensionjax.economy.scenarios.base import INFLATION
from pensionjax.io.tables.cells import as_text, name_of
from pensionjax.io.tables.sheets import Row

Columns = Mapping[str, str] | Sequence[str] | Sequence[Sequence[str]]

_USUAL_NAMES = {
    "stock": {"stock", "stocks", "equity", "equities", "shares"},
    "bond": {"bond", "bonds", "gilts"},
    "cash": {"cash", "bills", "tbills"},
    INFLATION: {INFLATION, "inflationrate", "cpi", "rpi", "priceinflation"},
}


def pairs(columns: Columns | None) -> tuple[tuple[str, str], ...] | None:
    """`columns` as (series, heading) pairs. A heading alone names its own series."""
    if columns is None:
        return None
    entries = list(
        columns.items() if isinstance(columns, Mapping) else [columns] if isinstance(columns, str) else columns
    )
    found = [(series_name(entry), entry) if isinstance(entry, str) else tuple(entry) for entry in entries]
    if not found or not all(len(pair) == 2 and all(isinstance(word, str) for word in pair) for pair in found):
        raise InputError('columns must be a list of names, or a table such as {stock = "S&P 500"}.')
    return tuple((pair[0], pair[1]) for pair in found)


def series_name(heading: str) -> str:
    """The name of a series: the heading itself, or "stock" for the likes of "Equities, real return (%)"."""
    plain = name_of(heading)
    for word in ("nominal", "real", "total", "returns", "return", "index"):
        plain = plain.replace(word, "")
    return next((name for name, others in _USUAL_NAMES.items() if plain in others), heading)


def find(wanted: str, headings: Sequence[str], what: str = "column") -> int:
    """The place of the one heading that is `wanted`: exactly, or else apart from case, punctuation and units."""
    places = [place for place, heading in enumerate(headings) if heading == wanted.strip()]
    places = places or [
        place for place, heading in enumerate(headings) if heading and name_of(heading) == name_of(wanted)
    ]
    if len(places) != 1:
        problem = f"has {len(places)} {what}s named" if places else f"has no {what}"
        raise InputError(f"{problem} {wanted!r}. Its {what}s are: {', '.join(filter(None, headings)):.600}.")
    return places[0]


def choose(columns: Columns | None, headings: Sequence[str], what: str = "column") -> dict[str, int]:
    """The place of each chosen series among `headings`.

    By default all are chosen, with any stock and bond first, as strategies expect whatever the file's order.
    """
    if (wanted := pairs(columns)) is not None:
        return {name: find(heading, headings, what) for name, heading in wanted}
    present = [heading for heading in headings if heading]
    if not present:
        raise InputError(f"has no {what} of returns.")
    names = [series_name(heading) for heading in present]
    chosen = {
        name if names.count(name) == 1 else heading: find(heading, headings, what)
        for name, heading in zip(names, present, strict=True)
    }
    return dict(sorted(chosen.items(), key=lambda entry: {"stock": 0, "bond": 1}.get(entry[0], 2)))


def with_units(header: Row, below: Row) -> Row | None:
    """`header` with the units in the row `below` it made part of its names, or None if that is no row of units."""
    units = [as_text(below.at(column)).strip("()[]-") for column in range(len(header.cells))]
    if not all(re.fullmatch(r"|%|percent|decimal|years?|months?|index|date", unit, re.I) for unit in units):
        return None
    names = zip(header.cells, units, strict=True)
    return Row(below.number, [f"{as_text(name)} ({unit})" if unit else name for name, unit in names])
