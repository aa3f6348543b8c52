"""The yield curves in a file: a column for each with maturities down the page, or a row for each with them across."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pensionjax.io.tables.blocks import Table, about_sheet, some_of, text_of
from pensionjax.io.tables.cells import Cell, as_text, is_missing, letter_of, name_of, parse_number, unit_of, words_of
from pensionjax.io.tables.choices import Candidate, columns_named
from pensionjax.io.tables.dates import is_date, order_of, parse_date
from pensionjax.io.tables.panels import Axis, Panel, find_panels, separating_columns, stacked
from pensionjax.io.tables.sheets import Row, Sheet
from pensionjax.io.text import PathLike

NO_RATES = "needs a column named rate or discount factor, or else the choice of a column."
FORWARDS = "holds forward rates, not zero rates. Choose a sheet or a column of zero rates or discount factors."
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
    "par": r"\bpar\b|\bcmt\b|constant maturity|\bsvenpy\b|\bdgs\b|\bytm\b|yields? to maturity|redemption",
    "zero": r"zero|\bspot\b|\bzc\b|\bsveny\b|\brfr\b",
    "swap": r"\bswaps?\b|\birs\b|treasury",
}
_TREASURY_HEADING = re.compile(r"[\d.]+ (Mo|Month|Yr)", re.I)


class Quotes(NamedTuple):
    """One curve, as its file gives it.

    Attributes:
        table: a row for each maturity.
        maturity: the column of maturities.
        column: the column of quotes.
        per_year: how many of the unit of each row's maturity make a year.
        quoted: "zero", "par", "swap", "discount" or "forward" if the file says, or else "".
        compounding: "continuous", "semiannual" and so on if the file says, or else "".
        largest: the largest number among the curves of its table that are in its unit.
        divisor: what the title says that its numbers are divided by, or None.
        discounts: the column of the same curve's discount factors, if any.
        skipped: what its table's record does not show was left out.
    """

    table: Table
    maturity: int
    column: int
    per_year: np.ndarray
    quoted: str
    compounding: str
    largest: float
    divisor: int | None
    discounts: int | None = None
    skipped: Sequence[str] = ()


def maturity_rank(cell: Cell) -> int:
    """2 if a heading names maturities, 1 if it only names a time, and 0 otherwise."""
    words = set(words_of(re.sub(r"\(.*\)", "", cell))) - _QUALIFIERS if isinstance(cell, str) else set()
    if not words or not words <= _MATURITY_WORDS | _TIME_WORDS:
        return int(name_of(cell) in ("maturityyears", "termyears"))
    return 2 if words & _MATURITY_WORDS else 1


def _tenor(cell: Cell) -> re.Match[str] | None:
    return re.fullmatch(_TENOR, cell, re.I) if isinstance(cell, str) else None


def _maturity(cell: Cell) -> float | None:
    """A maturity in years if the cell gives its unit, or else its bare number."""
    if tenor := _tenor(cell):
        return float(tenor["count"].replace(",", ".")) / _PER_YEAR[tenor["unit"][0].lower()]
    number = parse_number(cell)
    return number.value if number and number.divisor == 1 else None


def _maturities_by_contents(rows: list[Row]) -> list[int]:
    """The first column of rising numbers that starts and ends as maturities do."""
    for column in range(min(4, max((len(row.cells) for row in rows), default=0))):
        values = [value for row in rows if (value := _maturity(row.at(column))) is not None]
        beside = [_maturity(row.at(column + 1)) for row in rows if _maturity(row.at(column)) is not None]
        is_index = values == list(range(len(values))) and all(value and value % 0.25 == 0 for value in beside)
        rises = len(values) >= 2 and all(np.diff(values) > 0) and not is_index
        if rises and 0 <= values[0] <= 5 and 1 < values[-1] <= LONGEST_MATURITY:
            return [column]
    return []


def _quoted(*texts: str) -> str:
    """What the first of `texts` that is clear on it says the numbers are."""
    for text in texts:
        words = " ".join(words_of(text))
        said = [kind for kind, pattern in _QUOTES.items() if re.search(pattern, words)]
        if said == ["swap"] or len(firm := [kind for kind in said if kind != "swap"]) == 1:
            return said[0]
        if "zero" in firm:
            return "zero"
    return ""


def _compounding(heading: str, title: str) -> str:
    kinds = r"(continuous|semi-? ?annual|quarterly|monthly|annual(?!i))"
    stated = (
        re.search(r"(continuous|semi-? ?annual|annual(?!i))", " ".join(words_of(heading)), re.I)
        or re.search(rf"{kinds}(?:ly)?[ -](?:compound|zero|coupon|effective)", title, re.I)
        or re.search(rf"(?:compound(?:ed|ing)|effective)\W+{kinds}", title, re.I)
    )
    return re.sub(r"[- ]", "", stated[1].lower()) if stated else ""


def _title_divisor(title: str) -> int | None:
    return None if unit_of(title) == 1 or re.search(r"\d ?(%|per ?cent|bps?|basis)", title, re.I) else unit_of(title)


def _largest(cells: Iterator[Cell]) -> float:
    return max((abs(number.value) / number.divisor for cell in cells if (number := parse_number(cell))), default=0.0)


def _with_tenors(table: Table, column: int, heading: str) -> tuple[Table, np.ndarray]:
    """`table` with bare numbers for maturities such as 6M, and how many of each one's unit make a year."""
    usual = 12.0 if "month" in heading.lower() else 365.0 if "day" in heading.lower() else 1.0
    tenors = [_tenor(row.at(column)) for row in table.rows]
    cells = [
        float(t["count"].replace(",", ".")) if t else row.at(column) for t, row in zip(tenors, table.rows, strict=True)
    ]
    return table.with_cells(column, cells), np.array([_PER_YEAR[t["unit"][0].lower()] if t else usual for t in tenors])


def curves(sheets: Sequence[Sheet], path: PathLike, maturity_column: str | None) -> list[Candidate[Quotes]]:
    """Every curve in a file. `maturity_column` names the maturities, if the user did."""
    axis = Axis(maturity_rank, _maturity, _maturities_by_contents)
    if maturity_column is not None:
        axis = Axis(
            lambda cell: 2 * len(columns_named(maturity_column, [cell])) * (maturity_column != "A"),
            _maturity,
            lambda rows: columns_named(maturity_column, [""] * 702),
        )
    found = []
    for sheet in sheets:
        about = about_sheet(sheet, sheets, path)
        across = [] if maturity_column else list(_across(sheet, about))
        found += across or [curve for panel in find_panels(sheet, axis, **about) for curve in _down(panel)]
    return found


def _date_labels(cells: Sequence[Cell]) -> dict[Cell, str]:
    """Each date with its year first, or as written if the order of day and month is not clear."""
    order = order_of(cells)
    return {cell: str(parse_date(cell, order) or as_text(cell)) for cell in cells}


def _kind_by_contents(panel: Panel, column: int) -> str:
    """What a column's numbers could be: "discount", "rate", or "" for neither."""
    numbers = [number for row in panel.table.rows if (number := parse_number(row.at(column)))]
    values = np.array([number.value / max(number.divisor, unit_of(panel.label(column))) for number in numbers])
    words = " ".join(words_of(" ".join(panel.tiers[column])))
    if not words or re.search(r"price|shock|\bid\b|index|unnamed|volatil|spread|\bq ?x\b|weight", words):
        return "rate" if not words and len(panel.numeric) == 1 and np.abs(values).max() <= 0.25 else ""
    if len(values) > 2 and 0.9 < values[0] < 1.05 and values[-1] < values[1] < 1.05 and values.min() > 0:
        return "discount" if np.mean(np.diff(values) < 0) > 0.7 else "rate"
    counts = len(values) > 2 and np.all(values % 1 == 0) and np.all(np.diff(values) > 0) and values[-1] > 9
    is_named = re.search(r"rate|yield", words)
    return "rate" if is_named or (len(values) > 1 and np.abs(values).max() <= 50 and not counts) else ""


def _down(panel: Panel) -> Iterator[Candidate[Quotes]]:
    """The curves of a panel: one for each column, and each date or name stacked in its rows."""
    if re.search(r"\bage|retire", panel.label(panel.axis), re.I):
        return
    dated = [column for column in panel.columns if all(is_date(row.at(column)) for row in panel.table.rows)]
    dates = {c: _date_labels([row.at(c) for row in panel.table.rows]) for c in dated}
    dated = [c for c in dated if len(set(dates[c].values())) <= max(1, len(panel.table.rows) // 2)][:1]
    known = {column: dates[column].__getitem__ for column in dated}
    others = separating_columns(panel, dict(known))
    columns = [
        column for column in panel.numeric if column not in (*dates, *others) and not maturity_rank(panel.label(column))
    ]
    context = (panel.title, panel.table.sheet.name, Path(panel.table.path).stem)
    said = {column: _quoted(*panel.tiers[column][::-1]) for column in columns}
    kinds = {column: said[column] or _kind_by_contents(panel, column) for column in columns}
    rates = [column for column in columns if kinds[column] == "zero"] or [c for c in columns if kinds[c] == "rate"]
    discounts = [column for column in columns if kinds[column] == "discount"]
    best = [column for column in columns if kinds[column] in ("zero", "rate")] if rates else discounts
    best = best or [column for column in columns if kinds[column] in ("par", "swap")]
    plain = [column for column in best if panel.table.divisor(column) == 1]
    largest = _largest(row.at(column) for row in panel.table.rows for column in plain)
    is_eiopa = all(re.search(word, panel.title + " ".join(panel.tiers[-1])) for word in ("UFR", "LLP"))
    for group, rows in stacked(panel, known | dict.fromkeys(others, as_text)).items():
        labels = {"sheet": panel.table.sheet.name, "date": "".join(group[: len(dated)])}
        for column in columns:
            heading = " ".join(panel.tiers[column])
            stacked_name = " ".join(group[len(dated) :])
            quoted = "discount" if kinds[column] == "discount" else said[column] or _quoted(stacked_name, *context)
            quoted = (
                "zero"
                if is_eiopa or (quoted == "discount" and kinds[column] != "discount" and largest < 0.25)
                else quoted
            )
            about = Quotes(
                dataclasses.replace(panel.table, rows=rows),
                panel.axis,
                column,
                np.ones(0),
                quoted,
                "annual" if is_eiopa else _compounding(heading, panel.title),
                largest if column in plain else 0.0,
                1 if is_eiopa else _title_divisor(panel.title),
                discounts[0] if len(discounts) == len(rates) == 1 and column in rates else None,
            )
            name = f"{stacked_name} {panel.label(column)}" if len(best) > 1 else stacked_name or panel.label(column)
            passed_over = FORWARDS if quoted == "forward" else "" if column in best else NO_RATES
            yield Candidate(
                {label: value for label, value in (labels | {"column": name.strip()}).items() if value},
                functools.partial(_read_down, about, len(columns) > 1),
                (*panel.names(column), *group[len(dated) :]),
                letter_of(column),
                panel.where,
                passed_over=passed_over,
            )


def _read_down(quotes: Quotes, ragged: bool) -> Quotes:
    table = quotes.table
    blank = [row for row in table.rows if ragged and is_missing(row.at(quotes.column))]
    table = dataclasses.replace(
        table, rows=[row for row in table.rows if row not in blank], skipped=table.skipped + blank
    )
    table, per_year = _with_tenors(table, quotes.maturity, table.heading(quotes.maturity))
    return quotes._replace(table=table, per_year=per_year)


def _headed_maturities(row: Row) -> dict[str, dict[int, Cell]]:
    """The maturities across a row, by column, for each series that its headings name."""
    series: dict[str, dict[int, Cell]] = {}
    for column, cell in enumerate(row.cells):
        if written := _SERIES.fullmatch(as_text(cell)) or _TENOR_HEADING.fullmatch(as_text(cell)):
            parts = written.groupdict()
            name = " ".join(filter(None, (parts["before"].strip(" _-"), parts.get("after", "").strip(" _-"))))
            series.setdefault(name, {})[column] = parts["count"] + parts.get("unit", "y")
    bare = {column: cell for column, cell in enumerate(row.cells) if parse_number(cell)}
    values = [_maturity(cell) or 0 for cell in bare.values()]
    labels = row.cells[: min(bare, default=0)]
    is_labelled = any(maturity_rank(cell) or name_of(cell) in ("date", "dates") for cell in labels) or not any(labels)
    if not series and is_labelled and all(np.diff(values) > 0) and max(values, default=0) <= 1200:
        series[""] = bare
    return {name: columns for name, columns in series.items() if len(set(columns.values())) == len(columns) >= 2}


def _across(sheet: Sheet, about: dict[str, Any]) -> Iterator[Candidate[Quotes]]:
    """The curves of a sheet that has a row of maturities, and below it a row for each date or name."""
    top = next((index for index, row in enumerate(sheet.rows[:30]) if _headed_maturities(row)), None)
    if top is None:
        return
    while (
        top + 1 < len(sheet.rows)
        and maturity_rank(sheet.rows[top + 1].at(0))
        and _headed_maturities(sheet.rows[top + 1])
    ):
        top += 1  # months, and then years
    header, title, below = sheet.rows[top], sheet.rows[:top], sheet.rows[top + 1 :]
    series = _headed_maturities(header)
    start = min(min(columns) for columns in series.values())
    has_quotes = [any(map(parse_number, row.cells[start:])) for row in below]
    rows = list(itertools.compress(below, has_quotes))
    is_bare = any(map(parse_number, header.cells))
    if not rows or (is_bare and any(_maturity(c) is not None and not is_date(c) for c in rows[0].cells[:start])):
        return
    if is_bare and start == 0 and (len(header.cells) < 4 or len(rows) > 1):
        return
    notes = [row for row, is_data in zip(below, has_quotes, strict=True) if not is_data]
    whole = Table(sheet=sheet, title=title, header=header, rows=rows, skipped=notes, **about)
    dated = next((column for column in range(start) if is_date(rows[0].at(column))), None)
    dates = _date_labels([row.at(dated) for row in rows]) if dated is not None else {}
    words = " ".join(map(text_of, title))
    for name, maturities in series.items():
        largest = _largest(row.at(column) for row in rows for column in maturities)
        is_treasury = not name and all(_TREASURY_HEADING.fullmatch(whole.heading(column)) for column in maturities)
        usual = _quoted(name, words, sheet.name, Path(whole.path).stem)
        usual = "par" if is_treasury and usual in ("", "swap") else usual
        compounding = _compounding(name, words) or (
            "semiannual" if usual == "par" and (is_treasury or name.upper() in ("DGS", "SVENPY")) else ""
        )
        for row in rows:
            own = " ".join(
                as_text(cell) for column, cell in enumerate(row.cells[:start]) if column != dated and cell != ""
            )
            own = "" if start > 3 and dated is not None else own
            quoted = _quoted(own) or usual
            labels = {"sheet": sheet.name, "date": dates.get(row.at(dated or 0), ""), "column": f"{own} {name}".strip()}
            quotes = Quotes(
                whole, 0, 1, np.ones(0), quoted, _compounding(own, "") or compounding, largest, _title_divisor(words)
            )
            yield Candidate(
                {label: value for label, value in labels.items() if value},
                functools.partial(_read_across, quotes, row, maturities, f"{own} {name}".strip(), start),
                (own, name),
                header=f"{whole.source}, row {header.number}",
                passed_over=FORWARDS if quoted == "forward" else "",
            )


def _read_across(quotes: Quotes, row: Row, maturities: dict[int, Cell], name: str, start: int) -> Quotes:
    """One row as a table of its own, with a line for each maturity that has a quote."""
    whole = quotes.table
    dataclasses.replace(whole, rows=[row]).check_shape()
    unit = " ".join(as_text(cell) for cell in whole.header.cells[:start] if maturity_rank(cell))
    quoted = {column: maturity for column, maturity in maturities.items() if not is_missing(row.at(column))}
    table = dataclasses.replace(
        whole,
        header=Row(1, [f"{unit or 'maturity'} (row {whole.header.number})", f"{name or 'quote'} (row {row.number})"]),
        rows=[Row(column + 1, [maturity, row.at(column)]) for column, maturity in quoted.items()],
        title=whole.title + whole.skipped,
        turned=True,
    )
    table, per_year = _with_tenors(table, 0, unit)
    blank = [whole.heading(column) for column in maturities if column not in quoted]
    skipped = [f"maturities with no quote: {some_of(blank)}"] * bool(blank)
    skipped += [f"the curves in {len(whole.rows) - 1:,} other rows"] * (len(whole.rows) > 1)
    return quotes._replace(table=table, per_year=per_year, skipped=skipped)
