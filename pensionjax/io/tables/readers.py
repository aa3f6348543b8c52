"""Reading zero curves, glide paths and member lists."""

import difflib
import re
from collections.abc import Collection, Sequence

import numpy as np

from pensionjax.accumulation import GlidePath
from pensionjax.analysis.members import Members
from pensionjax.core.errors import InputError
from pensionjax.economy.curve import ZeroCurve
from pensionjax.io.tables.blocks import Table, read_table
from pensionjax.io.tables.cells import Cell, as_text, name_of, parse_number, unit_of
from pensionjax.io.tables.sheets import IsHeader, Row
from pensionjax.io.text import PathLike

_MATURITY = {"maturity", "maturities", "maturityyears", "term", "termyears", "tenor", "years", "year", "t", "months"}
_RATE = {"rate", "rates", "zero", "zerorate", "zerorates", "spot", "spotrate", "yield", "zeroyield", "zerocouponrate"}
_DISCOUNT = {"discount", "discountfactor", "df"}
_COMPOUNDING = {"continuous": None, "annual": 1, "semiannual": 2}
_YEARS = {"yearstoretirement", "yearstoretire", "yearsbeforeretirement", "yearstogo", "yearsleft", "ytr", "horizon"}
_ASSETS = {"stock": {"stocks", "equity", "equities", "shares"}, "bond": {"bonds", "gilts", "fixedincome"}}
_MEMBERS = {
    "years_to_retirement": _YEARS,
    "fund": {"fund", "fundvalue", "pot", "potsize", "balance", "wealth"},
    "salary": {"salary", "annualsalary", "pay", "earnings"},
    "contribution_rate": {"contributionrate", "contribution", "contributions"},
    "risk_aversion": {"riskaversion", "relativeriskaversion", "rra"},
}
_WEIGHT = {"weight", "weights", "count", "headcount", "members", "numberofmembers"}


def _has(names: Collection[str]) -> IsHeader:
    """A header has one of `names` and something more, and no numbers."""

    def is_header(cells: Sequence[Cell]) -> bool:
        return len(cells) > 1 and any(name_of(cell) in names for cell in cells) and not any(map(parse_number, cells))

    return is_header


def _in_plain_units(table: Table, column: int) -> int:
    heading = table.heading(column)
    if re.search(r"000|thousand|million|month|week|days|[£$€(\[ _][km]\b", heading, re.I):
        raise table.error(f"{heading!r} is in another unit. Give whole amounts, and times in years.", table.header)
    return column


def read_zero_curve(path: PathLike, *, compounding: str | None = None, sheet: str | None = None) -> ZeroCurve:
    """The curve in a table of maturities, in years or as 6M and 10Y, and of zero rates or discount factors.

    Args:
        path: a CSV, TSV, xlsx or xls file.
        compounding: "continuous", "annual" or "semiannual". By default as the file says, or else continuous.
        sheet: the name of a workbook's sheet.
    """
    if compounding not in (None, *_COMPOUNDING):
        raise InputError(f"compounding must be one of {', '.join(_COMPOUNDING)} (got {compounding!r}).")
    table = read_table(path, _has(_MATURITY | _RATE | _DISCOUNT), "maturity and rate", sheet)
    column = table.column("maturity", _MATURITY)
    maturities = _maturities(table, column)
    table.require(column, (maturities >= 0) & (maturities <= 200), "must be from 0 to 200 years")
    table.require(column, np.diff(maturities, prepend=-1) > 0, "maturities must increase: sort the curve")
    if table.find(_RATE) is None and (discounts := table.find(_DISCOUNT)) is not None:
        prices = table.numbers(discounts)
        table.require(discounts, (prices > 0) & (prices < 2), "must be the price of one unit, such as 0.97")
        rates = -np.log(prices) / np.where(maturities > 0, maturities, 1)
    else:
        column = table.column("rate", _RATE)
        rates = table.rates(column)
        table.require(column, np.abs(rates) <= 0.25, "is over 25% as a decimal. If it is in percent, add a % sign")
        if times := _COMPOUNDING[compounding or _stated_compounding(table, column)]:
            rates = times * np.log1p(rates / times)
    if np.sum(maturities > 0) < 2:
        raise table.error("needs rates at two maturities or more.")
    return ZeroCurve(maturities=maturities[maturities > 0], rates=rates[maturities > 0])


def _maturities(table: Table, column: int) -> np.ndarray:
    heading = table.heading(column).lower()
    usual = 12 if "month" in heading else 365 if "day" in heading else 1
    per_year, rows = [], []
    for row in table.rows:
        tenor = re.fullmatch(r"([\d.,]+) ?(y|yrs?|years?|m|mo|months?|w|weeks?)", as_text(row.at(column)).lower())
        per_year.append({"y": 1, "m": 12, "w": 365 / 7}[tenor[2][0]] if tenor else usual)
        rows.append(Row(row.number, [*row.cells[:column], tenor[1], *row.cells[column + 1 :]]) if tenor else row)
    return Table(table.source, table.sheet, table.title, table.header, rows).numbers(column) / per_year


def _stated_compounding(table: Table, column: int) -> str:
    title = " ".join(as_text(cell) for row in table.title for cell in row.cells)
    stated = re.search(r"continuous|semi-?annual|annual(?!i)", table.heading(column), re.I) or re.search(
        r"(continuous|semi-?annual|annual)(?=(ly)? compound)|(?<=compounded )(continuous|semi-?annual|annual)",
        title,
        re.I,
    )
    return stated[0].lower().replace("-", "") if stated else "continuous"


def read_glide_path(path: PathLike, assets: Sequence[str], *, sheet: str | None = None) -> GlidePath:
    """The glide path in a table of years to retirement and one column of weights per asset. Cash may be left out.

    Args:
        path: a CSV, TSV, xlsx or xls file.
        assets: the names of the risky assets in the model's order, which is `model.market.assets`.
        sheet: the name of a workbook's sheet.
    """
    table = read_table(path, _has({*_YEARS, "years"}), f"years_to_retirement, {', '.join(assets)}", sheet)
    column = _in_plain_units(table, table.column("years_to_retirement", {*_YEARS, "years"}))
    years = table.numbers(column)
    table.require(column, (years >= 0) & (years <= 100), "must be from 0 to 100")
    order = table.order(column, years)
    names = [{name_of(asset)} | (_ASSETS.get(asset, set()) - set(map(name_of, assets))) for asset in assets]
    columns = [table.column(asset, aliases) for asset, aliases in zip(assets, names, strict=True)]
    cash = table.find({"cash"})
    for other in set(range(len(table.header.cells))) - {column, cash, *columns}:
        is_numeric = all(parse_number(row.at(other)) for row in table.rows)
        if is_numeric and name_of(table.heading(other)) not in ("", "total", "sum", "age", "id", "index", "unnamed0"):
            known = ", ".join([*assets, "cash"])
            raise table.error(f"{table.heading(other)!r} is not one of the model's assets: {known}.", table.header)
    weights = _weights(table, columns if cash is None else [*columns, cash], complete=cash is not None)
    return GlidePath(years_to_retirement=years[order], weights=weights[order, : len(assets)])


def _weights(table: Table, columns: list[int], complete: bool) -> np.ndarray:
    weights = np.column_stack([table.numbers(column) for column in columns])
    totals = weights.sum(axis=1)
    if np.all(np.abs(totals - 100) <= 1.01):
        weights, totals = weights / 100, totals / 100
    if not complete and 0 < totals.max() <= 0.0101 and any(unit_of(table.heading(i)) == 100 for i in columns):
        raise table.error("the header says percent, but the weights look like decimals. Change one.", table.header)
    wrong = np.abs(totals - 1) > 0.0101 if complete else totals > 1.0101
    if wrong.any():
        advice = "they must add up to 100%" if complete else "add % signs, or a negative cash column for borrowing"
        raise table.error(f"the weights add up to {totals[wrong][0]:.1%}: {advice}.", table.rows[int(wrong.argmax())])
    rounded = (np.abs(totals - 1) > 1e-12) & (complete | (totals > 1))
    return weights / np.where(rounded, totals, 1)[:, None]


def read_members(path: PathLike, *, sheet: str | None = None) -> Members:
    """The members in a table of years_to_retirement, fund, salary, contribution_rate, risk_aversion and weight.

    Without a weight column all rows count equally. Other columns, such as names, are ignored.
    """
    table = read_table(path, _has(_YEARS | _MEMBERS["salary"]), ", ".join(_MEMBERS), sheet)
    years, fund, salary, paid, aversion = (
        _in_plain_units(table, table.column(name, aliases)) for name, aliases in _MEMBERS.items()
    )
    values = {
        "years_to_retirement": table.numbers(years),
        "fund": table.numbers(fund, amounts=True),
        "salary": table.numbers(salary, amounts=True),
        "contribution_rate": table.rates(paid),
        "risk_aversion": table.numbers(aversion),
        "weight": _member_weights(table),
    }
    horizon, rate = values["years_to_retirement"], values["contribution_rate"]
    table.require(years, (horizon > 0) & (horizon <= 100), "must be above 0 and at most 100")
    table.require(fund, values["fund"] >= 0, "cannot be negative")
    table.require(salary, values["salary"] > 0, "must be above 0")
    table.require(paid, (rate >= 0) & (rate < 1), "must be at least 0 and below 100%")
    table.require(aversion, values["risk_aversion"] > 0, "must be above 0")
    table.require(fund, (values["fund"] > 0) | (rate > 0), "this member pays nothing in either. Remove the row")
    return Members(**values)


def _member_weights(table: Table) -> np.ndarray:
    column = table.find({"weight", "weights"})
    column = table.find(_WEIGHT) if column is None else column
    if column is None:
        for cell in table.header.cells:
            if difflib.get_close_matches(name_of(cell), ["weight"], cutoff=0.8):
                raise table.error(f"{cell!r} is not a known column; the nearest is weight.", table.header)
        return np.ones(len(table.rows))
    weights = table.numbers(column, amounts=True)
    table.require(column, weights >= 0, "cannot be negative")
    table.require(column, np.full(len(weights), weights.sum() > 0), "at least one must be above 0")
    return weights
