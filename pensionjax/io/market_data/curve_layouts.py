"""The yield curves in a file: a column for each with maturities down the page, or a row for each with them across."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pensionjax.io.market_data import curve_headings as headings
from pensionjax.io.market_data.curve_headings import LONGEST_MATURITY, maturity_rank, parse_maturity, stated_quote
from pensionjax.io.tables.cells import Cell, as_text, is_missing, letter_of, parse_number, unit_of, words_of
from pensionjax.io.tables.choices import Candidate, columns_named
from pensionjax.io.tables.dates import is_date, order_of, parse_date
from pensionjax.io.tables.files import found_in
from pensionjax.io.tables.notes import text_of
from pensionjax.io.tables.panels import Axis, Panel, find_panels, separating_columns, stacked
from pensionjax.io.tables.sheets import Row, Sheet
from pensionjax.io.tables.table import Table, some_of

NO_RATES = "needs a column named rate or discount factor, or else the choice of a column."
FORWARDS = "holds forward rates, not zero rates. Choose a sheet or a column of zero rates or discount factors."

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


def _maturities_by_contents(rows: list[Row]) -> list[int]:
    """The first column of rising numbers that starts and ends as maturities do."""
    for column in range(min(4, max((len(row.cells) for row in rows), default=0))):
        values = [value for row in rows if (value := parse_maturity(row.at(column))) is not None]
        beside = [parse_maturity(row.at(column + 1)) for row in rows if parse_maturity(row.at(column)) is not None]
        is_index = values == list(range(len(values))) and all(value and value % 0.25 == 0 for value in beside)
        rises = len(values) >= 2 and all(np.diff(values) > 0) and not is_index
        if rises and 0 <= values[0] <= 5 and 1 < values[-1] <= LONGEST_MATURITY:
            return [column]
    return []


def _largest(cells: Iterator[Cell]) -> float:
    return max((abs(number.value) / number.divisor for cell in cells if (number := parse_number(cell))), default=0.0)


def curves(sheets: Sequence[Sheet], maturity_column: str | None) -> list[Candidate[Quotes]]:
    """Every curve in a file. `maturity_column` names the maturities, if the user did."""
    axis = Axis(maturity_rank, parse_maturity, _maturities_by_contents)
    if maturity_column is not None:
        axis = Axis(
            lambda cell: 2 * len(columns_named(maturity_column, [cell])) * (maturity_column != "A"),
            parse_maturity,
            lambda rows: columns_named(maturity_column, [""] * 702),
        )

    def on(sheet: Sheet) -> list[Candidate[Quotes]]:
        across = [] if maturity_column else list(_across(sheet))
        return across or [curve for panel in find_panels(sheet, axis) for curve in _down(panel)]

    return found_in(sheets, on)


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
    context = (panel.title, panel.table.sheet.name, Path(panel.table.sheet.path).stem)
    said = {column: stated_quote(*panel.tiers[column][::-1]) for column in columns}
    kinds = {column: said[column] or _kind_by_contents(panel, column) for column in columns}
    rates = [column for column in columns if kinds[column] == "zero"] or [c for c in columns if kinds[c] == "rate"]
    discounts = [column for column in columns if kinds[column] == "discount"]
    best = [column for column in columns if kinds[column] in ("zero", "rate")] if rates else discounts
    best = best or [column for column in columns if kinds[column] in ("par", "swap")]
    plain = [column for column in best if panel.table.divisor(column) == 1]
    largest = _largest(row.at(column) for row in panel.table.rows for column in plain)
    is_eiopa = all(re.search(word, panel.title + " ".join(panel.tiers[-1])) for word in ("UFR", "LLP"))
    headed_dates = _date_labels([name for column in columns if is_date(name := " ".join(panel.tiers[column]))])
    for group, rows in stacked(panel, known | dict.fromkeys(others, as_text)).items():
        labels = {"sheet": panel.table.sheet.name, "date": "".join(group[: len(dated)])}
        for column in columns:
            heading = " ".join(panel.tiers[column])
            stacked_name = " ".join(group[len(dated) :])
            quoted = "discount" if kinds[column] == "discount" else said[column] or stated_quote(stacked_name, *context)
            if is_eiopa or (quoted == "discount" and kinds[column] != "discount" and largest < 0.25):
                quoted = "zero"
            about = Quotes(
                dataclasses.replace(panel.table, rows=rows),
                panel.axis,
                column,
                np.ones(0),
                quoted,
                "annual" if is_eiopa else headings.stated_compounding(heading, panel.title),
                largest if column in plain else 0.0,
                1 if is_eiopa else headings.stated_divisor(panel.title),
                discounts[0] if len(discounts) == len(rates) == 1 and column in rates else None,
            )
            name = f"{stacked_name} {panel.label(column)}" if len(best) > 1 else stacked_name or panel.label(column)
            passed_over = FORWARDS if quoted == "forward" else "" if column in best else NO_RATES
            own = {"column": name.strip()} | ({"date": headed_dates[heading]} if heading in headed_dates else {})
            yield Candidate(
                {label: value for label, value in (labels | own).items() if value},
                functools.partial(_read_down, about, len(best) > 1),
                (*panel.names(column), *group[len(dated) :]),
                letter_of(column),
                panel.where,
                passed_over=passed_over,
            )


def _read_down(quotes: Quotes, ragged: bool) -> Quotes:
    table = quotes.table
    table.refuse_errors([quotes.maturity, quotes.column])
    blank = [row for row in table.rows if ragged and is_missing(row.at(quotes.column))]
    table = dataclasses.replace(
        table, rows=[row for row in table.rows if row not in blank], skipped=table.skipped + blank
    )
    table, per_year = headings.with_tenors(table, quotes.maturity, table.heading(quotes.maturity))
    return quotes._replace(table=table, per_year=per_year)


def _across(sheet: Sheet) -> Iterator[Candidate[Quotes]]:
    """The curves of a sheet that has a row of maturities, and below it a row for each date or name."""
    top = next((index for index, row in enumerate(sheet.rows[:30]) if headings.headed_maturities(row)), None)
    if top is None:
        return
    for row in sheet.rows[top + 1 :]:
        if not (maturity_rank(row.at(0)) and headings.headed_maturities(row)):
            break
        top += 1  # months, and then years
    header, title, below = sheet.rows[top], sheet.rows[:top], sheet.rows[top + 1 :]
    series = headings.headed_maturities(header)
    start = min(min(columns) for columns in series.values())
    has_quotes = [any(map(parse_number, row.cells[start:])) for row in below]
    rows = list(itertools.compress(below, has_quotes))
    is_bare = any(map(parse_number, header.cells))
    first_cells = (cell for row in rows[:30] for cell in row.cells[:start])
    if not rows or (is_bare and any(parse_maturity(cell) is not None and not is_date(cell) for cell in first_cells)):
        return
    if is_bare and start == 0 and (len(header.cells) < 4 or len(rows) > 1):
        return
    notes = [row for row, is_data in zip(below, has_quotes, strict=True) if not is_data]
    whole = Table(sheet, title, header, rows, notes)
    dated = next((column for column, cell in enumerate(rows[0].cells) if is_date(cell)), None)
    dates = _date_labels([row.at(dated) for row in rows]) if dated is not None else {}
    words = " ".join(map(text_of, title))
    for name, maturities in series.items():
        largest = _largest(row.at(column) for row in rows for column in maturities)
        is_treasury = not name and all(_TREASURY_HEADING.fullmatch(whole.heading(column)) for column in maturities)
        is_treasury |= name.upper() in ("DGS", "SVENPY", "BC")
        usual = stated_quote(name, words, sheet.name, Path(sheet.path).stem)
        usual = "par" if is_treasury and usual in ("", "swap") else usual
        compounding = headings.stated_compounding(name, words) or (
            "semiannual" if usual == "par" and is_treasury else ""
        )
        is_in_percent = re.search(r"^UK .*(spot|forward) curve", words) or (is_treasury and largest > 0.15)
        divisor = headings.stated_divisor(words) or (100 if is_in_percent else None)
        for row in rows:
            texts = [as_text(cell) for column, cell in enumerate(row.cells[:start]) if column != dated]
            own = " ".join(text for text in texts if not is_missing(text) and (dated is None or not parse_number(text)))
            quoted = stated_quote(own) or usual
            labels = {"sheet": sheet.name, "date": dates.get(row.at(dated or 0), ""), "column": f"{own} {name}".strip()}
            quotes = Quotes(
                whole, 0, 1, np.ones(0), quoted, headings.stated_compounding(own, "") or compounding, largest, divisor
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
        rows=[
            Row(column + 1, [maturity, row.at(column)])
            for column, maturity in sorted(quoted.items(), key=lambda item: parse_maturity(item[1]) or 0)
        ],
        title=whole.title + whole.skipped,
        turned=True,
    )
    table, per_year = headings.with_tenors(table, 0, unit)
    blank = [whole.heading(column) for column in maturities if column not in quoted]
    skipped = [f"maturities with no quote: {some_of(blank)}"] * bool(blank)
    skipped += [f"the curves in {len(whole.rows) - 1:,} other rows"] * (len(whole.rows) > 1)
    return quotes._replace(table=table, per_year=per_year, skipped=skipped)
