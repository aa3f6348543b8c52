"""What the headings and titles of a yield curve say: its maturities, what its numbers are, and how they compound."""

import re

import numpy as np

from pensionjax.io.tables.cells import Cell, as_text, name_of, parse_number, unit_of, words_of
from pensionjax.io.tables.sheets import Row
from pensionjax.io.tables.table import Table

LONGEST_MATURITY = 200
_MATURITY_WORDS = {"maturity", "maturities", "term", "tenor", "laufzeit", "restlaufzeit", "looptijd", "maturité", "ttm"}
_TIME_WORDS = {"duration", "years", "year", "t", "months", "month", "days", "time", "horizon"}
_QUALIFIERS = {"in", "to", "yrs", "y", "residual", "remaining", "jahre", "jaren"}
_PER_YEAR = {"y": 1.0, "j": 1.0, "m": 12.0, "w": 365 / 7, "d": 365.0}
_TENOR = r"(?P<count>\d+(?:[.,]\d+)?)[ _-]?(?P<unit>y|yrs?|years?|jahre?|m|mos?|mths?|months?|w|wks?|weeks?|d|days?)"
_TENOR_HEADING = re.compile(rf"(?P<before>\D*?){_TENOR}(?![a-z])(?P<after>\D*)", re.I)
_SERIES = re.compile(r"(?P<before>sveny|svenpy|svenf|dgs)(?P<count>\d\d?)", re.I)
_QUOTES = {
    "forward": r"forward|\bfwds?\b|\bsvenf\b",
    "discount": r"discount(?! rates?\b)|\bdfs?\b",
    "par": r"\bpar\b|\bcmt\b|constant maturity|\bsvenpy\b|\b(dgs|bc|py)\b|\bytm\b|yields? to maturity|redemption",
    "zero": r"zero|\bspot\b|\bzc\b|\bsveny\b|\brfr\b",
    "swap": r"\bswaps?\b|\birs\b|treasury",
}


def maturity_rank(cell: Cell) -> int:
    """2 if a heading names maturities, 1 if it only names a time, and 0 otherwise."""
    words = set(words_of(re.sub(r"\(.*\)", "", cell))) - _QUALIFIERS if isinstance(cell, str) else set()
    if not words or not words <= _MATURITY_WORDS | _TIME_WORDS:
        return int(name_of(cell) in ("maturityyears", "termyears"))
    return 2 if words & _MATURITY_WORDS else 1


def _tenor(cell: Cell) -> re.Match[str] | None:
    return re.fullmatch(_TENOR, cell, re.I) if isinstance(cell, str) else None


def parse_maturity(cell: Cell) -> float | None:
    """A maturity in years if the cell gives its unit, or else its bare number."""
    if tenor := _tenor(cell):
        return float(tenor["count"].replace(",", ".")) / _PER_YEAR[tenor["unit"][0].lower()]
    number = parse_number(cell)
    return number.value if number and number.divisor == 1 else None


def stated_quote(*texts: str) -> str:
    """What the first of `texts` that is clear on it says the numbers are."""
    for text in texts:
        words = " ".join(words_of(text))
        said = [kind for kind, pattern in _QUOTES.items() if re.search(pattern, words)]
        if said == ["swap"] or len(firm := [kind for kind in said if kind != "swap"]) == 1:
            return said[0]
        if "zero" in firm:
            return "zero"
    return ""


def stated_compounding(heading: str, title: str) -> str:
    kinds = r"(continuous|semi-? ?annual|quarterly|monthly|annual(?!i))"
    stated = (
        re.search(r"(continuous|semi-? ?annual|annual(?!i))", " ".join(words_of(heading)), re.I)
        or re.search(rf"{kinds}(?:ly)?[ -](?:compound|zero|coupon|effective)", title, re.I)
        or re.search(rf"(?:compound(?:ed|ing)|effective)\W+{kinds}", title, re.I)
    )
    return re.sub(r"[- ]", "", stated[1].lower()) if stated else ""


def stated_divisor(title: str) -> int | None:
    return None if unit_of(title) == 1 or re.search(r"\d ?(%|per ?cent|bps?|basis)", title, re.I) else unit_of(title)


def with_tenors(table: Table, column: int, heading: str) -> tuple[Table, np.ndarray]:
    """`table` with bare numbers for maturities such as 6M, and how many of each one's unit make a year."""
    usual = 12.0 if "month" in heading.lower() else 365.0 if "day" in heading.lower() else 1.0
    tenors = [_tenor(row.at(column)) for row in table.rows]
    cells = [
        float(t["count"].replace(",", ".")) if t else row.at(column) for t, row in zip(tenors, table.rows, strict=True)
    ]
    return table.with_cells(column, cells), np.array([_PER_YEAR[t["unit"][0].lower()] if t else usual for t in tenors])


def headed_maturities(row: Row) -> dict[str, dict[int, Cell]]:
    """The maturities across a row, by column, for each series that its headings name."""
    series: dict[str, dict[int, Cell]] = {}
    for column, cell in enumerate(row.cells):
        if written := _SERIES.fullmatch(as_text(cell)) or _TENOR_HEADING.fullmatch(as_text(cell)):
            parts = written.groupdict()
            name = " ".join(filter(None, (parts["before"].strip(" _-"), parts.get("after", "").strip(" _-"))))
            series.setdefault(name, {})[column] = parts["count"] + parts.get("unit", "y")
    bare = {column: cell for column, cell in enumerate(row.cells) if parse_number(cell)}
    values = [parse_maturity(cell) or 0 for cell in bare.values()]
    labels = row.cells[: min(bare, default=0)]
    is_labelled = any(maturity_rank(cell) or name_of(cell) in ("date", "dates") for cell in labels) or not any(labels)
    is_labelled |= len(values) > 2 and values[0] <= 1 and all(value % 0.25 == 0 for value in values)
    if not series and is_labelled and all(np.diff(values) > 0) and max(values, default=0) <= 1200:
        series[""] = bare
    return {name: columns for name, columns in series.items() if len(set(columns.values())) == len(columns) >= 2}
