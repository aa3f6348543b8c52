"""Choosing series from a file's columns, sheets, files or arrays, by name."""

import re
import warnings
from collections.abc import Mapping, Sequence

from pensionjax.core.errors import InputError
from pensionjax.economy.scenarios.base import INFLATION
from pensionjax.io.tables.cells import name_of, words_of

Columns = Mapping[str, str] | Sequence[str] | Sequence[Sequence[str]]
Pairs = tuple[tuple[str, str], ...]

SCENARIO = r"(scen(ario)?|sim(ulation)?|trial|path|run|iteration)s?(id|no|nr|number)?"
SERIES = r"series|variable|asset|assetclass|parameter|name"
_USUAL_NAMES = {
    "stock": {"stock", "stocks", "equity", "equities", "shares"},
    "bond": {"bond", "bonds", "gilts"},
    "cash": {"cash", "bills", "tbills"},
    INFLATION: {INFLATION, "inflationrate", "cpi", "rpi", "priceinflation"},
}
_PRICES = re.compile(r"\b(cpi(|[uhw]|auc..)|rpi|hicp|infl|inflation|consumer prices?)\b")
_OTHER_PRICES = re.compile(r"link|protect|adjust|bond|gilt|real|plus|wage|salar|earning|hous|swap|expect|medical")
_NO_RETURNS = re.compile(r".*\b(volume|turnover)\b.*|vol|open|high|low|change|dividends|stock splits|capital gains")
_IN_DOUBT = re.compile(r"^price (index|level)$|(?<!high )yields?$|\b(deflator|exchange rate|gdp|unemployment|p e)\b")


def pairs(columns: Columns | None) -> Pairs | None:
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
    plain, words = name_of(heading), " ".join(words_of(heading))
    if _PRICES.search(words) and not _OTHER_PRICES.search(words):
        return INFLATION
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
    if names.count(INFLATION) > 1:
        raise InputError(f"has several {what}s of inflation among {', '.join(present):.600}. Choose with `columns`.")
    chosen = {
        name if names.count(name) == 1 else heading: find(heading, headings, what)
        for name, heading in zip(names, present, strict=True)
    }
    return dict(sorted(chosen.items(), key=lambda entry: {"stock": 0, "bond": 1}.get(entry[0], 2)))


def returns_among(headings: Sequence[str], source: str) -> list[str]:
    """`headings`, with "" for those that are no asset: a volume, or any of a day's quotes but its adjusted close."""
    words = [" ".join(words_of(re.sub(r"\(.*\)", "", heading))) for heading in headings]
    quotes = r"(open|high|low) .+" + r"|close\b.*" * any(own.startswith("adj close") for own in words)
    is_quoted = any(re.match(r"(adj )?close\b", own) for own in words)
    unused = [bool(_NO_RETURNS.fullmatch(own) or (is_quoted and re.fullmatch(quotes, own))) for own in words]
    for heading in (heading for heading, own in zip(headings, words, strict=True) if _IN_DOUBT.search(own)):
        advice = "Choose the series with `columns`, and name any price level as price_column."
        raise InputError(f"has a column {heading!r} that may be no asset. {advice}")
    if names := [heading for heading, is_unused in zip(headings, unused, strict=True) if is_unused]:
        warnings.warn(f"{source}: {', '.join(names)} left out, as no asset. `columns` chooses.", stacklevel=5)
    return ["" if is_unused else heading for heading, is_unused in zip(headings, unused, strict=True)]
