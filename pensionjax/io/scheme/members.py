"""Reading a list of members as a scheme holds it."""

import datetime
from collections.abc import Collection, Mapping, Sequence

from pensionjax.analysis.members import Members
from pensionjax.core.errors import InputError
from pensionjax.io.scheme.member_columns import ADDED_UP, MEANINGS, MemberTable, Rule, meaning_of
from pensionjax.io.tables.blocks import read_table
from pensionjax.io.tables.cells import Cell, divided, parse_number
from pensionjax.io.tables.choices import ColumnChoice, Columns, columns_named, parse_columns
from pensionjax.io.tables.dates import given_date, given_order, is_date
from pensionjax.io.tables.files import File, Where
from pensionjax.io.tables.table import Table
from pensionjax.io.text import PathLike

MAX_LIST_BYTES = 2**30

_DEFAULTS = ("years_to_retirement", "age", "retirement_age", *ADDED_UP, "risk_aversion", "weight")


def read_members(
    path: PathLike,
    *,
    sheet: str | None = None,
    column: ColumnChoice = None,
    defaults: Mapping[str, float | str] | None = None,
    retirement_age: float | None = None,
    valuation_date: str | datetime.date | None = None,
    date_order: str | None = None,
    where: Where = None,
) -> Members:
    """The members in a table with a row for each member, or for each group of like members.

    A row needs a fund, a salary, a contribution rate, a risk aversion and the time to retirement. That comes from
    years_to_retirement, from an age or a date of birth with a retirement age, or from a retirement date. Without a
    column weight, all rows count equally. A column headed like "member id" or "group" is kept as text. Other columns,
    such as names, are skipped.

    Args:
        path: a CSV, TSV, text, xlsx or xls file.
        sheet: the name of a workbook's sheet.
        column: what columns mean, as "salary=Pensionable pay" or {"fund": ["Pot", "AVCs"]}. Funds, salaries and
            contribution rates in several columns are added up. "ignore=NAME" skips a column, and a bare name
            chooses between columns that mean the same.
        defaults: one value for any column that is missing and for its empty cells, as {"risk_aversion": 4}.
        retirement_age: the default retirement age.
        valuation_date: the date from which dates of birth and of retirement are counted, such as "2025-03-31".
        date_order: "dmy" or "mdy", if no date in the file shows whether 01/02/1980 is in January or February.
        where: the rows to read from a stacked file, as {"status": "active"}.

    Returns:
        Arrays of shape (members,). Funds and yearly salaries are in the file's money, and rates are decimals.
    """
    chosen = parse_columns(column, [*MEANINGS, "ignore"])
    today = None if valuation_date is None else given_date(valuation_date, "valuation_date")
    defaults = _checked(defaults, retirement_age)
    table = _table(File(path, sheet, where, limit=MAX_LIST_BYTES), chosen, defaults)
    listing = MemberTable(table, chosen, defaults, today, given_order(date_order))
    years = listing.years_to_retirement()
    fund = listing.numbers("fund", Rule(lambda value: value >= 0, "cannot be negative"))
    salary = listing.numbers("salary", Rule(lambda value: value > 0, "must be above 0"))
    paid = listing.numbers(
        "contribution_rate", Rule(lambda value: (value >= 0) & (value < 1), "must be at least 0 and below 100%")
    )
    aversion = listing.numbers("risk_aversion", Rule(lambda value: value > 0, "must be above 0"))
    listing.require("fund", (fund > 0) | (paid > 0), "this member pays nothing in either. Remove the row")
    weight = listing.weights()
    ids, retirement = listing.ids(), listing.retirement_ages(years)
    listing.warn_of_totals(fund, salary)
    listing.report()
    return Members(
        years_to_retirement=years,
        fund=fund,
        salary=salary,
        contribution_rate=paid,
        risk_aversion=aversion,
        weight=weight,
        retirement_age=retirement,
        id=ids,
    )


def _checked(defaults: Mapping[str, float | str] | None, retirement_age: float | None) -> dict[str, float]:
    given = dict(defaults or {})
    if retirement_age is not None:
        if "retirement_age" in given:
            raise InputError("Give the retirement age once, and not as a default too.")
        given["retirement_age"] = retirement_age
    numbers = {}
    for name, value in given.items():
        if name not in _DEFAULTS:
            raise InputError(f"A default can be given for {', '.join(_DEFAULTS)}, but not for {name!r}.")
        number = parse_number(str(value).strip())
        if number is None or (number.ambiguous and number.mark == ","):
            raise InputError(f"The default {name} must be a number with no thousands separator (got {value!r}).")
        numbers[name] = divided(number.value, number.divisor)
    return numbers


def _table(file: File, chosen: Columns, defaults: Collection[str]) -> Table:
    named = [name for meaning, names in chosen.meanings.items() if meaning not in ("ignore", "id") for name in names]

    def known(cells: Sequence[Cell]) -> list[int]:
        ignored = [column for name in chosen.meanings.get("ignore", ()) for column in columns_named(name, cells)]
        headed = [column for column, cell in enumerate(cells) if meaning_of(cell) and column not in ignored]
        return sorted({*headed, *(column for name in named for column in columns_named(name, cells))})

    def needed(cells: Sequence[Cell]) -> list[int]:
        optional = [
            c for meaning in defaults for name in chosen.meanings.get(meaning, ()) for c in columns_named(name, cells)
        ]
        return [c for c in known(cells) if meaning_of(cells[c]) not in defaults and c not in optional]

    def is_header(cells: Sequence[Cell]) -> bool:
        if len(cells) < 2 or any(map(parse_number, cells)):
            return False
        meanings = {meaning_of(cell) for cell in cells} - {None}
        is_named = len(known(cells)) > 1 or bool(meanings & {"years_to_retirement", "salary"})
        return is_named and not any(map(is_date, cells))

    expected = "years_to_retirement (or age, or date of birth), fund, salary and contribution_rate"
    return read_table(file, is_header, expected, needed)
