"""Reading a glide path: the weight of each asset, by years to retirement or by age."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pensionjax.accumulation import GlidePath
from pensionjax.core.errors import InputError
from pensionjax.io.records import report
from pensionjax.io.scheme.glide_dates import (
    SIGNED_YEARS,
    Given,
    band_end,
    joined_bands,
    parse_band,
    until_retirement,
    years_to_go,
)
from pensionjax.io.tables.blocks import NoTableError, read_table
from pensionjax.io.tables.cells import Cell, as_text, name_of, parse_number, words_of
from pensionjax.io.tables.choices import ColumnChoice, Columns, parse_columns
from pensionjax.io.tables.files import File, Where
from pensionjax.io.tables.named import YEARS_TO_RETIREMENT, in_plain_units, named_columns, one_of, require_used
from pensionjax.io.tables.sheets import transposed
from pensionjax.io.tables.table import Table
from pensionjax.io.text import PathLike

_AGES = {"age", "ages", "memberage", "ageband", "agegroup", "agerange", "currentage", "participantage"}
_ASSETS = {
    "stock": {"stocks", "equity", "equities", "shares"},
    "bond": {"bonds", "gilts", "fixedincome", "fixedinterest"},
    "cash": {"moneymarket", "cashequivalents"},
}
_USUAL_ASSETS = ("stock", "bond")
_ABOUT_A_WEIGHT = {"weight", "weights", "weighting", "allocation", "fund", "pct", "percent", "in"}
_NO_WEIGHTS = re.compile(r"return|volatil|risk|fee|charge|expense|\b(ter|ocf|amc|year|date|vintage)\b")


class NamedPath(NamedTuple):
    """A glide path, with the names of its columns of weights."""

    path: GlidePath
    assets: list[str]


def read_glide_path(
    path: PathLike,
    assets: Sequence[str],
    *,
    sheet: str | None = None,
    column: ColumnChoice = None,
    retirement_age: float | None = None,
    where: Where = None,
) -> GlidePath:
    """The glide path in a table of years to retirement, or of ages, and one column of weights per asset.

    Cash may be left out. A column of weights that is none of `assets` is refused. Dates after retirement are skipped.

    Args:
        path: a CSV, TSV, text, xlsx or xls file.
        assets: the names of the risky assets in the model's order, which is `model.market.assets`.
        sheet: the name of a workbook's sheet.
        column: what columns mean, as "stock=Global equity" or {"stock": ["UK", "Overseas"]}. Those given one meaning
            are added up. The meanings are the assets, cash, years_to_retirement, age and ignore. A bare name chooses
            between columns that mean the same. "bond=rest" gives an asset whatever the file's weights leave.
        retirement_age: for a table by age.
        where: the rows to read from a stacked file, as {"fund": "Default"}.

    Returns:
        A path whose `weights`, shape (dates, assets), are shares of the fund. The rest is cash.
    """
    return read_named_path(path, assets, sheet=sheet, column=column, retirement_age=retirement_age, where=where).path


def read_named_path(path: PathLike, assets: Sequence[str] | None = None, **options: Any) -> NamedPath:
    """`read_glide_path`. Without `assets`, every column of weights but cash is one."""
    sheet, column, retirement_age, where = map(options.get, ("sheet", "column", "retirement_age", "where"))
    if retirement_age is not None and not (np.isreal(retirement_age) and 0 < retirement_age < 150):
        raise InputError(f"retirement_age must be an age in years, such as 65 (got {retirement_age!r}).")
    chosen = parse_columns(column, [*(assets or _USUAL_ASSETS), "cash", "years_to_retirement", "age", "ignore"])
    table = _table(File(path, sheet, where), assets, chosen)
    is_free = "rest" not in map(name_of, table.header.cells)
    rest = next((name for name, own in chosen.meanings.items() if own == ["rest"] and is_free), None)
    chosen.meanings.pop(rest or "", None)
    table, given = joined_bands(table, named_columns(table, chosen))
    given["ignore"] = given.get("ignore", []) + table.picked_by
    dates, by_age = _date_column(table, chosen, given)
    if by_age and retirement_age is None:
        raise table.error(
            "is by age, so it needs a retirement age (--retirement-age, or retirement_age).", table.header
        )
    columns = _asset_columns(table, assets, chosen, given, dates, rest)
    require_used(table, chosen, [dates, *(one for own in columns.values() for one in own)])
    risky = [name for name in columns if name != "cash"]
    weights, unit = _weights(table, columns)
    weights = weights + np.outer(1 - weights.sum(axis=1), [name == rest for name in columns])
    notes = [f"Ages were counted back from retirement at {retirement_age:g}."] if by_age else []
    years, is_stepped = years_to_go(
        table, dates, retirement_age if by_age else None, weights[:, : len(risky)], risky, notes
    )
    order = table.order(dates, years)
    years, weights = years[order], weights[order, : len(risky)]
    after = [table.rows[index] for index in order[years < 0]]
    years, weights = until_retirement(table, years, weights, is_stepped, notes)
    notes += ["Each band's weights are held throughout it."] * is_stepped
    notes += [f"{(rest or 'cash').capitalize()} is whatever the other weights leave."] * ("cash" not in columns)
    used = dataclasses.replace(table, rows=[row for row in table.rows if row not in after] or table.rows)
    skipped = [f"{table.place(row)}, which is after retirement" for row in after]
    described = {"age" if by_age else "years_to_retirement": dates} | {k: own for k, own in columns.items() if own}
    report(used.record("glide path", described, units={"weights": unit}, notes=notes, skipped=skipped))
    interpolation = "step" if is_stepped else "linear"
    return NamedPath(GlidePath(years_to_retirement=years, weights=weights, interpolation=interpolation), risky)


def heads_a_glide_path(cells: Sequence[Cell]) -> bool:
    """Whether a row names years to retirement, or names dates and one of the usual assets."""
    names = {band_end(cell)[1] for cell in cells}
    has_asset = any(set(words_of(cell)) & {usual, *words} for cell in cells for usual, words in _ASSETS.items())
    return len(cells) > 1 and bool(names & YEARS_TO_RETIREMENT or (names & (_AGES | SIGNED_YEARS) and has_asset))


def _is_a_date_heading(cell: Cell, chosen: Columns) -> bool:
    is_given = chosen.given_as("age", [cell]) or chosen.given_as("years_to_retirement", [cell])
    return band_end(cell)[1] in YEARS_TO_RETIREMENT | SIGNED_YEARS | _AGES or bool(is_given)


def _table(file: File, assets: Sequence[str] | None, chosen: Columns) -> Table:
    """The table with a row for each date, whichever way the file has it."""

    def is_across(cells: Sequence[Cell]) -> bool:
        return len(cells) > 2 and _is_a_date_heading(cells[0], chosen) and all(map(parse_band, cells[1:]))

    def is_down(cells: Sequence[Cell]) -> bool:
        is_named = len(cells) > 1 and any(_is_a_date_heading(cell, chosen) for cell in cells)
        return is_named and not any(map(parse_number, cells)) and not is_across(cells)

    def needed(cells: Sequence[Cell]) -> list[int]:
        known = [_is_a_date_heading(cell, chosen) or _asset_named(cell, assets or _USUAL_ASSETS) for cell in cells]
        return [column for column, is_known in enumerate(known) if is_known]

    expected = f"years_to_retirement or age, and {', '.join(assets or ['the weights'])}"
    try:
        return read_table(file, is_down, expected, needed)
    except NoTableError as error:
        try:
            table = read_table(file, is_across, expected)
        except NoTableError:
            raise error from None
    table.check_shape()
    header, *rows = transposed([table.header, *table.rows])
    return dataclasses.replace(table, header=header, rows=rows, title=table.title + table.skipped, turned=True)


def _date_column(table: Table, chosen: Columns, given: Given) -> tuple[int, bool]:
    """The column of dates, and whether they are ages."""
    free = [c for c in range(len(table.header.cells)) if not any(c in columns for columns in given.values())]
    by_years = [c for c in free if name_of(table.heading(c)) in YEARS_TO_RETIREMENT | SIGNED_YEARS]
    by_age = [c for c in free if name_of(table.heading(c)) in _AGES]
    picked = [c for c in chosen.picked(table.header.cells) if c in by_years + by_age]
    options = given.get("years_to_retirement") or given.get("age") or picked or by_years or by_age
    column = one_of(table, "years_to_retirement", options, chosen)
    return in_plain_units(table, column), column in given.get("age", by_age)


def _asset_named(cell: Cell, assets: Sequence[str]) -> str | None:
    """The asset that a heading names. The model's own names come before other words for them."""
    spellings = {
        name_of(cell),
        "".join(w for w in words_of(re.sub(r"\(.*\)", "", as_text(cell))) if w not in _ABOUT_A_WEIGHT),
    }
    own = [asset for asset in (*assets, "cash") if name_of(asset) in spellings]
    other = [
        asset
        for asset in (*assets, "cash")
        for usual, words in _ASSETS.items()
        if name_of(asset) in {usual, *words} and spellings & {usual, *words}
    ]
    return next(iter(own + other), None)


def _has_weights(table: Table, column: int) -> bool:
    """Whether a column that was not recognised could hold money that would otherwise pass for cash."""
    cells = [row.at(column) for row in table.rows]
    name = name_of(table.heading(column))
    if name in {"total", "sum", "id", "index", "unnamed0"} | _AGES | YEARS_TO_RETIREMENT | SIGNED_YEARS:
        return False
    if not name and [as_text(cell) for cell in cells] in (
        [str(n + start) for n in range(len(cells))] for start in (0, 1)
    ):
        return False
    return any(
        number.value != 0 if (number := parse_number(cell)) else re.search(r"\d ?%", str(cell)) for cell in cells
    )


def _asset_columns(
    table: Table, assets: Sequence[str] | None, chosen: Columns, given: Given, dates: int, rest: str | None
) -> dict[str, list[int]]:
    """The columns of each asset in the model's order, and then those of cash if there are any."""
    width = max(len(row.cells) for row in (table.header, *table.rows))
    free = [c for c in range(width) if c != dates and not any(c in columns for columns in given.values())]
    found = {
        name: list(columns) for name, columns in given.items() if name not in ("years_to_retirement", "age", "ignore")
    }
    names = {column: _asset_named(table.heading(column), assets or _USUAL_ASSETS) for column in free}
    for asset in dict.fromkeys(filter(None, names.values())):
        same = [column for column in free if names[column] == asset]
        found[asset] = found[asset] + same if asset in found else [one_of(table, asset, same, chosen)]
    others = [column for column in free if names[column] is None and _has_weights(table, column)]
    others = [column for column in others if not _is_plainly_no_weight(table, column, found)]
    if assets is None:
        found |= {table.heading(column) or table.describe(column): [column] for column in others}
        assets, others = [name for name in dict.fromkeys([*found, rest or "cash"]) if name != "cash"], []
        if not assets:
            raise table.error("needs a column of weights for an asset other than cash.", table.header)
    if others:
        heading = table.heading(others[0]) or table.describe(others[0])
        listed = ", ".join(repr(table.heading(column) or table.describe(column)) for column in others)
        raise table.error(
            f"{listed} {'is not one' if len(others) == 1 else 'are none'} of the model's assets: "
            f"{', '.join(assets)}, cash. "
            f"Add it to the model, or say what it counts as with a column such as '{assets[-1]}={heading}'. "
            f"If it is no weight, give 'ignore={heading}'.",
            table.header,
        )
    if (rest in found and rest != "cash") or (rest and rest not in (*assets, "cash")):
        raise table.error(f"{rest} cannot be the rest, which is for an asset that has no column.", table.header)
    for asset in (asset for asset in assets if asset not in found and rest is None):
        advice = f"If it holds what the others leave, give '{asset}=rest'. If it holds nothing, give 'cash=rest'."
        one_of(table, asset, [], chosen, advice * bool(found))
    ordered = {asset: found.get(asset, []) for asset in assets}
    return ordered | ({"cash": found["cash"]} if "cash" in found else {})


def _is_plainly_no_weight(table: Table, column: int, found: dict[str, list[int]]) -> bool:
    """Whether a column's name says it is a fee, a return or a year, and the assets leave no room for it."""
    if not found or not _NO_WEIGHTS.search(" ".join(words_of(table.heading(column)))):
        return False
    totals = sum(_filled(table, own) for columns in found.values() for own in columns)
    return bool(np.all(np.abs(totals - 1) <= 0.0101) or np.all(np.abs(totals - 100) <= 1.01))


def _filled(table: Table, column: int) -> np.ndarray:
    """A column of weights, in which a dash or an empty cell is none."""
    cells = [0.0 if re.fullmatch("[-—]*", str(row.at(column))) else row.at(column) for row in table.rows]
    table.check_shape()
    return table.with_cells(column, cells).numbers(column)


def _weights(table: Table, columns: dict[str, list[int]]) -> tuple[np.ndarray, str]:
    """A row of weights for each date and a column for each entry of `columns`, and the unit that they were in."""
    every, complete = [column for own in columns.values() for column in own], "cash" in columns
    none = np.zeros(len(table.rows))
    weights = np.column_stack([sum((_filled(table, column) for column in own), none) for own in columns.values()])
    totals, in_percent = weights.sum(axis=1), any(table.divisor(column) == 100 for column in every)
    if np.all(np.abs(totals - 100) <= 1.01):
        weights, totals, in_percent = weights / 100, totals / 100, True
    elif not complete and 0 < totals.max() <= 0.0101 and in_percent:
        raise table.error("the header says percent, but the weights look like decimals. Change one.", table.header)
    wrong = np.abs(totals - 1) > 0.0101 if complete else totals > 1.0101
    if wrong.any():
        advice = "they must add up to 100%" if complete else "add % signs, or a negative cash column for borrowing"
        raise table.error(f"the weights add up to {totals[wrong][0]:.1%}: {advice}.", table.rows[int(wrong.argmax())])
    for row, total in zip(table.rows, totals, strict=True):
        empty = [column for column in every if row.at(column) == ""]
        if empty and abs(total - 1) > 0.0101:
            raise table.error(
                f"{table.heading(empty[0])} is empty, and the other weights are not 100%. Fill it in.", row
            )
    rounded = (np.abs(totals - 1) > 1e-12) & (complete | (totals > 1))
    return weights / np.where(rounded, totals, 1)[:, None], "percent" if in_percent else "decimal"
