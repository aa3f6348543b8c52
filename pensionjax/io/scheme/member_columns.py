"""The columns of a list of members: what their headings mean, and their values with defaults filled in."""

import copy
import dataclasses
import datetime
import difflib
import functools
import itertools
import re
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pensionjax.core.errors import InputError
from pensionjax.io.records import report
from pensionjax.io.tables.cells import Cell, as_text, is_missing, name_of, parse_number, unit_of, words_of
from pensionjax.io.tables.choices import Columns, columns_named
from pensionjax.io.tables.dates import is_date, order_of, parse_date, serial_date
from pensionjax.io.tables.named import YEARS_TO_RETIREMENT, in_plain_units, named_columns, one_of, require_used
from pensionjax.io.tables.notes import TOTAL, label_of
from pensionjax.io.tables.table import Table

_QUALIFIER = "(?:current|total|annual|yearly|gross|basic|pensionable|members?|pension|dc|opening|closing)*"
_PAID = "(?:contributions?|contrib|conts?)(?:rate)?"
_NAMES = {
    "years_to_retirement": "|".join(sorted(YEARS_TO_RETIREMENT)),
    "age": "(?:current|member|attained)?age(?:years|lastbirthday|nearest|atvaluation(?:date)?)?",
    "date_of_birth": "dob|dateofbirth|birthdate|birthday|born|geburtsdatum",
    "year_of_birth": "yob|yearofbirth|birthyear",
    "retirement_age": "(?:normal|target|selected|planned|expected)?(?:retirement|pension|ret)age|nra|npa|tra|sra",
    "retirement_date": "(?:normal|target|selected|planned|expected)?retirementdate|dateofretirement|nrd|trd",
    "valuation_date": "valuationdate|asat(?:date)?|asof(?:date)?|effectivedate|extractdate",
    "fund": f"{_QUALIFIER}(?:fund|pot|(?:account)?balance|wealth|savings|accountvalue)(?:value|size|balance)?",
    "salary": f"{_QUALIFIER}(?:salary|pay|earnings|wage|compensation)(?:pa)?",
    "contribution_rate": "(?:total|combined)?(?:contributions?|contrib)(?:rate)?",
    "employee_rate": f"(?:employee|member|ee)s?{_PAID}|(?:employee|ee)rate|deferralrate",
    "employer_rate": f"(?:employer|company|er)s?(?:{_PAID}|match)|(?:employer|er)rate",
    "risk_aversion": "(?:relative)?riskaversion|c?rra",
    "weight": "weights?|weighting",
    "count": "count|headcount|members|lives|(?:number|no|num|n)(?:of)?(?:members|lives)|membercount",
}
_HINTS = {
    "fund": r"\b(fund|pot|balance|avcs?)\b",
    "salary": r"salary|\bpay\b|earnings",
    "contribution_rate": r"contrib|\bconts?\b|employer|\bmatch",
    "weight": r"^(n|freq|frequency)$|\bcount\b",
    "risk_aversion": r"aversion",
    "retirement_age": r"retire.*\bage\b|\bage\b.*retire",
}
ADDED_UP = ("fund", "salary", "contribution_rate")
_DATES = ("date_of_birth", "retirement_date", "valuation_date")
MEANINGS = [name for name in _NAMES if name not in ("employee_rate", "employer_rate", "count")] + ["id"]
_ID = "(?:member|employee|staff|policy|participant|scheme|account)?(?:id|ref|reference|no|num|number|identifier)|group"
_DAYS_A_YEAR = 365.25


class Rule(NamedTuple):
    """What a quantity's values must satisfy, and the words for one that does not."""

    holds: Callable[[np.ndarray], np.ndarray]
    problem: str


_RETIREMENT_AGE = Rule(lambda age: (age > 0) & (age < 130), "must be an age in years")


@functools.lru_cache(maxsize=4096)
def meaning_of(cell: Cell) -> str | None:
    """The quantity that a heading names, if any."""
    if unit_of(cell) == 100 and name_of(cell) in ("ee", "employee", "member", "er", "employer"):
        return "employer_rate" if name_of(cell) in ("er", "employer") else "employee_rate"
    return next((meaning for meaning, names in _NAMES.items() if re.fullmatch(names, name_of(cell))), None)


class MemberTable:
    """A table of members as it is read. It keeps the columns, units and notes that go into its record."""

    def __init__(
        self, table: Table, chosen: Columns, defaults: dict[str, float], today: datetime.date | None, order: str | None
    ) -> None:
        self.table, self.chosen, self.defaults, self.today, self.order = table, chosen, defaults, today, order
        self.given = named_columns(table, chosen)
        taken = {column for columns in self.given.values() for column in columns}
        self.free = [column for column in range(len(table.header.cells)) if column not in taken]
        self.used: dict[str, list[int]] = {}
        self.units: dict[str, str] = {}
        self.notes: list[str] = []
        self.unused_defaults = set(defaults)
        table.check_shape()

    def headed(self, meaning: str) -> list[int]:
        """The columns whose headings have `meaning`. One of names, such as a fund's, yields to one of numbers."""
        table = self.table
        found = [column for column in self.free if meaning_of(table.header.at(column)) == meaning]
        numeric = [column for column in found if any(parse_number(row.at(column)) for row in table.rows[:1000])]
        return numeric or (found if meaning != "count" else [])

    def columns(self, meaning: str) -> list[int]:
        """The columns that add up to a quantity. There are none if the file lacks it."""
        if meaning in self.given:
            many = meaning in ADDED_UP
            return self.given[meaning] if many else [one_of(self.table, meaning, self.given[meaning], self.chosen)]
        if meaning == "contribution_rate":
            return self._contribution_columns()
        found = self.headed(meaning) or (self.headed("count") if meaning == "weight" else [])
        return [one_of(self.table, meaning, found, self.chosen)] if found else []

    def _contribution_columns(self) -> list[int]:
        """The whole rate, or the employee's and the employer's. One that may be either is asked about."""
        whole, employee, employer = map(self.headed, ("contribution_rate", "employee_rate", "employer_rate"))
        totals = [column for column in whole if re.match("total|combined", name_of(self.table.heading(column)))]
        picked = [
            c
            for name in self.chosen.names
            for c in columns_named(name, self.table.header.cells)
            if c in whole + employee + employer
        ]
        if picked or totals or not (employee or employer):
            found = picked or totals or whole
            return [one_of(self.table, "contribution_rate", found, self.chosen)] if found else []
        if len(employee) == len(employer) == 1 and not whole:
            return employee + employer
        listed = ", ".join(self.table.heading(column) for column in whole + employee + employer)
        raise self.table.error(
            f"it is not clear which of {listed} make up the whole contribution rate. Give a column "
            "contribution_rate=NAME for each that counts.",
            self.table.header,
        )

    def require(self, meaning: str, holds: np.ndarray, problem: str) -> None:
        """Raise at the first member for whom `holds` is false."""
        if holds.all():
            return
        row = self.table.rows[int(np.argmin(holds))]
        if meaning in self.used and not all(is_missing(row.at(column)) for column in self.used[meaning]):
            self.table.require(self.used[meaning][0], holds, problem)
        raise self.table.error(f"the default {meaning} is {self.defaults[meaning]:g}, but {problem}.", row)

    def numbers(self, meaning: str, rule: Rule) -> np.ndarray:
        """A quantity for every member, from its columns and its default."""
        table, columns = self.table, self.columns(meaning)
        if columns:
            self.used[meaning] = columns
            values = functools.reduce(np.add, (self._numbers(meaning, column, columns) for column in columns))
            self.notes += [f"{meaning} is the sum of {len(columns)} columns."] * (len(columns) > 1)
        else:
            self._require_absent(meaning)
            values = np.full(len(table.rows), np.nan)
        if (lacking := np.isnan(values)).any():
            values[lacking] = self.defaults[meaning]
            whom = "every member" if lacking.all() else f"{lacking.sum():,} with no value"
            self.notes.append(f"{meaning} is the default of {self.defaults[meaning]:g} for {whom}.")
            self.unused_defaults.discard(meaning)
        self.require(meaning, rule.holds(values), rule.problem)
        return values

    def _numbers(self, meaning: str, column: int, columns: list[int]) -> np.ndarray:
        """One column's numbers. With a default, a member who has nothing in any of `columns` has NaN."""
        table = self.table
        in_plain_units(table, column)
        values = np.full(len(table.rows), np.nan)
        kept = np.ones(len(values), bool)
        if meaning in self.defaults or len(columns) > 1:
            kept = np.array([not is_missing(row.at(column)) for row in table.rows])
            others = [any(not is_missing(table.rows[i].at(c)) for c in columns) for i in np.flatnonzero(~kept)]
            values[~kept] = np.where(others, 0.0, np.nan)
            kept |= np.isnan(values) & (meaning not in self.defaults)  # to be refused by name
            table = dataclasses.replace(table, rows=list(itertools.compress(table.rows, kept)))
        if meaning == "contribution_rate":
            self.units[meaning] = table.unit(column)
            values[kept] = table.rates(column) if table.rows else ()
        else:
            values[kept] = table.numbers(column, amounts=meaning in ("fund", "salary", "weight"))
        return values

    def _require_absent(self, meaning: str) -> None:
        """Refuse a missing quantity that has no default, or whose default may hide a column of another name."""
        table = self.table
        if meaning not in self.defaults:
            headings = ", ".join(as_text(cell) for cell in table.header.cells if cell != "")
            raise table.error(
                f"needs a column named {meaning}. Give one value for all (--default {meaning}=VALUE, or defaults), "
                f"or its column (--column {meaning}=NAME). The columns are: {headings:.400}.",
                table.header,
            )
        for doubt in self._doubts(meaning):
            raise table.error(doubt, table.header)

    def _doubts(self, meaning: str) -> Iterator[str]:
        """A sentence on each column of numbers that is not understood, but whose heading hints at `meaning`."""
        table = self.table
        for column in self.free:
            heading = table.heading(column)
            hinted = meaning in _HINTS and re.search(_HINTS[meaning], " ".join(words_of(heading)))
            if hinted and not meaning_of(heading) and any(parse_number(row.at(column)) for row in table.rows[:1000]):
                yield f"{heading!r} may hold {meaning}. Give the column as '{meaning}={heading}' or 'ignore={heading}'."

    def dates(self, meaning: str) -> np.ndarray:
        """A column of dates, as day numbers."""
        table = self.table
        (column,) = self.used[meaning] = self.columns(meaning)
        cells = dict.fromkeys(row.at(column) for row in table.rows)
        dated = [c for name in _DATES for c in self.columns(name)]
        order = self.order or order_of(cells) or order_of(row.at(c) for c in dated for row in table.rows[:10_000])
        this_year = (self.today or datetime.date.today()).year
        days = {cell: _day(cell, order, this_year + 70 * (meaning == "retirement_date")) for cell in cells}
        values = np.array([days[row.at(column)] for row in table.rows], float)
        unclear = order is None and any(np.isnan(day) and is_date(cell) for cell, day in days.items())
        problem = (
            "may have its day or its month first. Give the date order as dmy or mdy" if unclear else "must be a date"
        )
        table.require(column, ~np.isnan(values), problem)
        if order and any(parse_date(cell) is None and is_date(cell) for cell in cells):
            self.units[meaning] = "day first" if order == "dmy" else "month first"
        return values

    def valuation_days(self) -> np.ndarray:
        """The valuation date, as a day number."""
        if self.today is not None:
            self.notes.append(f"Dates were counted from {self.today}.")
            return np.array(float(self.today.toordinal()))
        if self.columns("valuation_date"):
            return self.dates("valuation_date")
        raise self.table.error(
            "has dates, so it needs a valuation date (--valuation-date, or valuation_date).", self.table.header
        )

    def ages(self) -> tuple[str, np.ndarray]:
        """What gives each member's age, and the ages. A date of birth is the most exact."""
        has_date = self.today is not None or bool(self.columns("valuation_date"))
        for meaning in ("date_of_birth", "year_of_birth"):
            yields_to_age = self.columns("age") and (not has_date or meaning == "year_of_birth" or "age" in self.given)
            if not self.columns(meaning) or yields_to_age:
                continue
            if meaning == "date_of_birth":
                ages = _years_between(self.dates(meaning), self.valuation_days())
            else:
                born = self.numbers(meaning, Rule(lambda year: (year >= 1800) & (year <= 2400), "must be a year"))
                ages = _in_years(self.valuation_days()) - (born + 0.5)
                self.notes.append("Members were taken to be born in the middle of their year of birth.")
            self.require(meaning, (ages >= 0) & (ages < 130), "gives no possible age at the valuation date")
            return meaning, ages
        return "age", self.numbers("age", Rule(lambda age: (age >= 0) & (age < 130), "must be an age in years"))

    def years_to_retirement(self) -> np.ndarray:
        """From the first that the file has of years to retirement, a retirement date, and an age."""
        is_aged = any(map(self.columns, ("age", "date_of_birth", "year_of_birth"))) or "age" in self.defaults
        asks_for_age = bool({"age", "date_of_birth", "year_of_birth", "retirement_age"} & set(self.given))
        has_date = self.today is not None or bool(self.columns("valuation_date"))
        by_age = (
            is_aged
            and (asks_for_age or not has_date)
            and (self.columns("retirement_age") or "retirement_age" in self.defaults)
        )
        if self.columns("years_to_retirement") or not (is_aged or self.columns("retirement_date")):
            rule = Rule(lambda years: (years > 0) & (years <= 100), "must be above 0 and at most 100")
            return self.numbers("years_to_retirement", rule)
        if self.columns("retirement_date") and not by_age:
            meaning, years = "retirement_date", _years_between(self.valuation_days(), self.dates("retirement_date"))
        else:
            meaning, ages = self.ages()
            if not self.columns("retirement_age") and "retirement_age" not in self.defaults:
                raise self.table.error(
                    "has ages, so it needs a retirement age: one for everyone (--retirement-age, or retirement_age), "
                    "or a column of them (--column retirement_age=NAME).",
                    self.table.header,
                )
            years = self.numbers("retirement_age", _RETIREMENT_AGE) - ages
        retired = (
            f"that is at or past retirement, as it is for {np.sum(years <= 0):,} in all. List only those yet to retire"
        )
        self.require(meaning, years > 0, retired)
        self.require(meaning, years <= 100, "that is more than 100 years from retirement")
        return years

    def retirement_ages(self, years: np.ndarray) -> np.ndarray | None:
        """Those given, or else ages plus the `years` to go. If the years do not rest on them, they may be faulty."""
        reading = copy.deepcopy((self.used, self.notes))
        try:
            if self.columns("retirement_age") or "retirement_age" in self.defaults:
                return self.numbers("retirement_age", _RETIREMENT_AGE)
            is_aged = any(map(self.columns, ("age", "date_of_birth", "year_of_birth")))
            return self.ages()[1] + years if is_aged else None
        except InputError as error:
            self.used, self.notes = reading
            self.notes.append(f"Retirement ages could not be read, so the model's will be used. {error}")
            warnings.warn(self.notes[-1], stacklevel=3)
            return None

    def ids(self) -> tuple[str, ...] | None:
        """Each member's number as it is written, from the column named or else the first that is headed so."""
        headed = [column for column in self.free if re.fullmatch(_ID, name_of(self.table.heading(column)))]
        if columns := (self.columns("id") if "id" in self.given else headed[:1]):
            self.used["id"] = columns
        return tuple(as_text(row.at(columns[0])) for row in self.table.rows) if columns else None

    def weights(self) -> np.ndarray:
        """How much each row counts."""
        table = self.table
        if not self.columns("weight") and "weight" not in self.defaults:
            for column in self.free:
                if difflib.get_close_matches(name_of(table.heading(column)), ["weight"], cutoff=0.8):
                    raise table.error(
                        f"{table.heading(column)!r} is not a known column; the nearest is weight.", table.header
                    )
            return np.ones(len(table.rows))
        weights = self.numbers("weight", Rule(lambda value: value >= 0, "cannot be negative"))
        self.require("weight", np.full(len(weights), weights.sum() > 0), "at least one must be above 0")
        return weights

    def warn_of_totals(self, fund: np.ndarray, salary: np.ndarray) -> None:
        """A last row that has all a member's numbers is a member, even if it is called a total. Say so."""
        row = self.table.rows[-1]
        adds_up = len(fund) > 2 and np.isclose(fund[-1], fund[:-1].sum()) and np.isclose(salary[-1], salary[:-1].sum())
        if len(fund) > 1 and (TOTAL.fullmatch(label_of(row)) or (adds_up and "salary" in self.used)):
            note = f"Row {row.number} may be a total, but has all of a member's numbers, so it was counted as one."
            self.notes.append(note)
            warnings.warn(f"{self.table.source}: {note}", stacklevel=3)

    def report(self) -> None:
        """Refuse a column that would change the meaning of those read, and then record the reading."""
        table = self.table
        for column in self.free:
            heading = table.heading(column)
            if re.search(r"(pay|salary|payroll) (frequency|period|basis)", " ".join(words_of(heading))):
                is_yearly = all(
                    re.fullmatch("annual(ly)?|yearly|year|p.?a.?", str(r.at(column)), re.I) for r in table.rows
                )
                if not is_yearly and not re.search(
                    "annual|yearly", table.heading(self.used.get("salary", [column])[0]), re.I
                ):
                    raise table.error(
                        f"{heading!r} suggests that salaries are not yearly. If they are, give 'ignore={heading}'.",
                        table.header,
                    )
        require_used(table, self.chosen, [column for columns in self.used.values() for column in columns])
        for meaning in ("fund", "contribution_rate", "weight"):
            for doubt in () if meaning in self.given else self._doubts(meaning):
                self.notes.append(f"A column was skipped: {doubt}")
                warnings.warn(f"{table.source}: {self.notes[-1]}", stacklevel=3)
        self.notes += [f"The default {name} was not needed." for name in sorted(self.unused_defaults)]
        if self.today is not None and not {*_DATES, "year_of_birth"} & set(self.used):
            self.notes.append("The valuation date was not needed.")
        report(table.record("members", self.used, units=self.units, notes=list(dict.fromkeys(self.notes))))


def _day(cell: Cell, order: str | None, latest_year: int) -> float:
    """The day number of a date, which may be a spreadsheet's count of days, or NaN."""
    date = serial_date(cell) or parse_date(cell, order, latest_year)
    return date.toordinal() if date else np.nan


def _in_years(days: np.ndarray) -> np.ndarray:
    """Day numbers as years, such that every anniversary is a whole number of them later."""
    dates = np.datetime64("0001-01-01") + (days.astype(int) - 1).astype("timedelta64[D]")
    months = dates.astype("datetime64[M]")
    return 1970 + months.astype(int) / 12 + (dates - months).astype(int) / _DAYS_A_YEAR


def _years_between(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    return np.round(_in_years(end) - _in_years(start), 9)
