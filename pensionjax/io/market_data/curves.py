"""Reading a yield curve: from zero rates, discount factors or par yields to continuously compounded zero rates."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np

from pensionjax.core.errors import InputError, ParameterError
from pensionjax.economy.curve import ZeroCurve
from pensionjax.io.market_data.curve_headings import LONGEST_MATURITY, maturity_rank
from pensionjax.io.market_data.curve_layouts import FORWARDS, Quotes, curves
from pensionjax.io.records import report
from pensionjax.io.tables.blocks import no_table
from pensionjax.io.tables.cells import divided, divisor_named, name_of, unit_name
from pensionjax.io.tables.choices import ColumnChoice, narrow, only, parse_columns, values_of
from pensionjax.io.tables.dates import order_of, parse_date
from pensionjax.io.tables.files import File, Where
from pensionjax.io.text import PathLike

_COMPOUNDING = {"continuous": None, "annual": 1, "semiannual": 2, "quarterly": 4, "monthly": 12}
_QUOTED = ("zero", "discount", "par")
_HIGHEST_RATE = 0.25


class QuotedCurve(NamedTuple):
    """A curve, with the `quotes` at the `maturities` that its file gives: decimals or discount factors."""

    curve: ZeroCurve
    maturities: np.ndarray
    quotes: np.ndarray


def read_zero_curve(
    path: PathLike,
    *,
    compounding: str | None = None,
    sheet: str | None = None,
    column: ColumnChoice = None,
    date: str | int | datetime.date | None = None,
    table: int | None = None,
    quoted: str | None = None,
    unit: str | None = None,
    where: Where = None,
) -> ZeroCurve:
    """The curve in a table of zero rates, discount factors or par yields, with maturities down the page or across it.

    If the file holds several, the error lists the choices. Par yields are bootstrapped by `ZeroCurve.from_par_yields`.

    Args:
        path: a CSV, TSV, text, xlsx or xls file.
        compounding: "continuous", "annual", "semiannual", "quarterly" or "monthly". By default as the file says, or
            else continuous. For par yields it is how often coupons are paid.
        sheet: the name of a workbook's sheet.
        column: the curve to read, such as a currency, by its heading or letter. "maturity=NAME" names the maturities.
        date: the date of the curve, such as "2025-03-31".
        table: the number of a table, where nothing else tells them apart.
        quoted: "zero", "discount" or "par", if the file does not say what its numbers are.
        unit: "decimal", "percent" or "bp", if the file does not say.
        where: the rows to read from a stacked file, as {"currency": "EUR"}.

    Returns:
        Continuously compounded zero rates, as decimals, at maturities in years. Both have shape (maturities,).
    """
    choices = {"sheet": sheet, "column": column, "date": date, "table": table, "where": where}
    return read_quotes(path, compounding=compounding, quoted=quoted, unit=unit, **choices).curve


def read_quotes(path: PathLike, **choices: Any) -> QuotedCurve:
    """`read_zero_curve`, with the quotes that it started from."""
    compounding, quoted, unit, date = map(choices.get, ("compounding", "quoted", "unit", "date"))
    for name, value, known in (("compounding", compounding, _COMPOUNDING), ("quoted", quoted, _QUOTED)):
        if value not in (None, *known):
            raise InputError(f"{name} must be one of {', '.join(known)} (got {value!r}).")
    columns = parse_columns(choices.get("column"), ["maturity"])
    sheets = File(path, choices.get("sheet"), choices.get("where"), unit).sheets()
    found = curves(sheets, next(iter(columns.meanings.get("maturity", [])), None))
    if not found:
        expected = "maturity and rate. If it has maturities, give their column as maturity=NAME"
        raise no_table(sheets, path, lambda cells: len(cells) > 1 and max(map(maturity_rank, cells)) == 2, expected)
    wanted = None if date is None else _date_among(str(date), values_of(found, "date"))
    chosen = only(narrow(found, choices | {"column": columns.one(), "date": wanted}, path), path, "curves")
    quotes = chosen.read()
    if quotes.quoted == "forward" and quoted is None:
        raise InputError(f"{chosen.header}: {FORWARDS}")
    stated = quotes._replace(quoted=quoted or quotes.quoted, compounding=compounding or quotes.compounding)
    if stated.quoted == "discount" and compounding is not None:
        raise quotes.table.error("holds discount factors, which do not compound. Leave out the compounding.")
    return _curve(stated, divisor_named(unit), {key: value for key, value in chosen.labels.items() if key != "sheet"})


def _date_among(wanted: str, dates: list[str]) -> str:
    """`wanted` as the file's dates are labelled."""
    if wanted in dates:
        return wanted
    date = parse_date(wanted, order_of([wanted]))
    if date is None and re.fullmatch(r"\d\d?[/-]\d\d?[/-]\d{2,4}", wanted):
        raise InputError(f"The date {wanted} may have its day or its month first. Write its year first, as 2025-03-31.")
    return str(date or wanted)


def _curve(quotes: Quotes, divisor: int | None, choices: dict[str, str]) -> QuotedCurve:
    table, column = quotes.table, quotes.column
    if len(table.rows) < 2:
        raise table.error("needs rates at two maturities or more.")
    times = table.numbers(quotes.maturity) / quotes.per_year
    table.require(
        quotes.maturity, (times >= 0) & (times <= LONGEST_MATURITY), f"must be from 0 to {LONGEST_MATURITY} years"
    )
    table.require(quotes.maturity, np.diff(times, prepend=-1) > 0, "maturities must increase: sort the curve")
    later = times > 0
    if later.sum() < 2:
        raise table.error("needs rates at two maturities or more.")
    if not quotes.quoted and divisor is None and _may_be_prices(quotes, times):
        advice = "Give quoted as 'zero' or 'discount'."
        raise table.error(f"{table.describe(column)} may be rates or discount factors. {advice}")
    if quotes.quoted == "discount":
        values, unit, notes = table.numbers(column) / (divisor or 1), "price of one unit", []
        table.require(column, (values > 0) & (values < 2), "must be the price of one unit, such as 0.97")
        curve = ZeroCurve(maturities=times[later], rates=-np.log(values[later]) / times[later])
    else:
        values, unit, notes = _as_decimals(quotes, divisor, times)
        curve, note = _from_rates(quotes, times[later], values[later], times, values)
        notes.append(note)
    names = {"zero": "zero rate", "discount": "discount factor", "": "zero rate"}
    name = names.get(quotes.quoted, "par yield")
    skipped = [*quotes.skipped, *["the quote at maturity 0"] * (not later.all())]
    spans = ({1: "years", 12: "months", 365: "days"}.get(n, "weeks") for n in np.unique(quotes.per_year))
    units, used = {"maturity": " and ".join(spans), name: unit}, {"maturity": quotes.maturity, name: column}
    report(table.record("curve", used, units=units, choices=choices, notes=notes, skipped=skipped))
    return QuotedCurve(curve, times[later], values[later])


def _may_be_prices(quotes: Quotes, times: np.ndarray) -> bool:
    """Whether numbers that nothing calls rates would, as discount factors, give a curve such as markets have."""
    table, values = quotes.table, quotes.table.numbers(quotes.column)[times > 0]
    is_said = quotes.divisor or quotes.compounding or table.divisor(quotes.column) > 1 or quotes.discounts is not None
    if is_said or re.search("rate|yield", table.heading(quotes.column), re.I) or values.min() <= 0:
        return False
    rates = -np.log(values) / times[times > 0]
    return bool(values.max() > 0.5 and np.ptp(rates) < 0.04 and rates.min() > -0.02 and rates.max() < 0.2)


def _from_rates(
    quotes: Quotes, times: np.ndarray, rates: np.ndarray, all_times: np.ndarray, all_rates: np.ndarray
) -> tuple[ZeroCurve, str]:
    """The curve of zero rates or par yields, and a note of how it was found."""
    table = quotes.table
    if quotes.quoted in ("par", "swap"):
        coupons = _COMPOUNDING.get(quotes.compounding)
        if coupons is None:
            raise table.error(
                "holds par yields, which are not zero rates. To bootstrap them, give the compounding as annual or "
                "semiannual, which is how often coupons are paid. If they are zero rates, give quoted as 'zero'."
            )
        try:
            curve = ZeroCurve.from_par_yields(times, rates, coupons)
        except ParameterError as error:
            raise table.error(f"its par yields cannot be bootstrapped: {error}") from None
        note = f"Par yields with {quotes.compounding} coupons were bootstrapped, being linear between maturities."
        return curve, note
    if not quotes.compounding and quotes.discounts is not None:
        quotes = quotes._replace(compounding=_implied_compounding(quotes, all_times, all_rates))
    if per_year := _COMPOUNDING.get(quotes.compounding):
        note = f"Zero rates with {quotes.compounding} compounding were converted to continuous ones."
        return ZeroCurve(maturities=times, rates=per_year * np.log1p(rates / per_year)), note
    said = "" if quotes.compounding else " The file does not say how they compound."
    note = f"The rates were taken as continuously compounded zero rates.{said}"
    return ZeroCurve(maturities=times, rates=rates), note


def _log_prices(quotes: Quotes) -> np.ndarray | None:
    """The logs of the discount factors beside a column of rates, if it has any that can be read."""
    try:
        prices = None if quotes.discounts is None else quotes.table.numbers(quotes.discounts)
    except InputError:
        return None
    return np.log(prices) if prices is not None and np.all((prices > 0) & (prices < 2)) else None


def _implied_compounding(quotes: Quotes, times: np.ndarray, rates: np.ndarray) -> str:
    """The compounding under which rates come nearest to the discount factors beside them."""
    log_prices = _log_prices(quotes)
    if log_prices is None:
        return ""
    continuous = {name: n * np.log1p(rates / n) if n else rates for name, n in _COMPOUNDING.items()}
    misses = {name: np.abs(log_prices + rate * times).max() for name, rate in continuous.items()}
    if min(misses.values()) > 0.02:
        raise quotes.table.error(
            "its rates and its discount factors do not agree. Choose the discount factors, or give the compounding."
        )
    return min(misses, key=misses.__getitem__)


def _as_decimals(quotes: Quotes, given: int | None, times: np.ndarray) -> tuple[np.ndarray, str, list[str]]:
    """A column's rates as decimals, the unit that they were in, and any note on how that is known."""
    table, column = quotes.table, quotes.column
    stated, notes = table.divisor(column), []
    if stated > 1:
        if given not in (None, stated):
            raise table.error(f"{table.heading(column)} is in {unit_name(stated)}, so leave out the unit.")
        values, divisor = table.numbers(column) if given else table.rates(column), stated
    else:
        written = table.numbers(column)
        divisor = given or _inferred_divisor(quotes, times, written)
        notes += [f"No heading gives the unit, and the rates were taken to be in {unit_name(divisor)}."] * (
            not given and divisor > 1
        )
        values = np.array([divided(value, divisor) for value in written])
    table.require(column, np.abs(values) < 1, "must be a decimal: write 0.06 or 6%, or give the unit as percent")
    if not given and quotes.divisor != 1:
        problem = "is over 25% as a decimal. Give the unit as percent, or as decimal if that is meant"
        table.require(column, np.abs(values) <= _HIGHEST_RATE, problem)
    return values, unit_name(divisor), notes


def _inferred_divisor(quotes: Quotes, times: np.ndarray, written: np.ndarray) -> int:
    """The unit of bare rates, where discount factors, the title or their size settle it."""
    table, size = quotes.table, np.abs(written)
    log_prices = _log_prices(quotes)
    if log_prices is not None and log_prices.any():
        ratio = np.abs(written * times).sum() / np.abs(log_prices).sum()
        return min((1, 100, 10_000), key=lambda divisor: abs(np.log(max(ratio, 1e-9) / divisor)))
    largest = max(size.max(), quotes.largest)
    if quotes.divisor is not None and (quotes.divisor == 1 or largest > _HIGHEST_RATE or table.turned):
        return quotes.divisor
    is_own_format = name_of(table.heading(quotes.column)) == "rate" and not table.turned
    if not is_own_format and 0.12 < size.max() <= _HIGHEST_RATE and largest <= 1 and np.ptp(written) > 0.08:
        raise table.error("its rates may be low ones in percent, or high ones as decimals. Give the unit.")
    if largest <= 1 or is_own_format:
        return 1
    pairs = np.sort(np.column_stack([size[:-1], size[1:]]))
    if np.any((pairs[:, 1] > 1) & (pairs[:, 0] > 0) & (pairs[:, 1] > 50 * pairs[:, 0])):
        return 1  # a slip in one cell, which is then refused by name
    if size.max() <= _HIGHEST_RATE and not table.turned:
        raise table.error(
            f"{table.heading(quotes.column)} could be decimals, but other columns are in percent. Give the unit.",
            table.header,
        )
    return 100
