"""Reading a life table from any supported file, and choosing among those that it holds."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import numpy as np

from pensionjax.core.errors import InputError
from pensionjax.economy.mortality import LifeTable
from pensionjax.economy.stochastic_mortality import MortalitySurface
from pensionjax.io.life_tables import cohorts, contents, layouts, soa
from pensionjax.io.life_tables.files import open_by_age
from pensionjax.io.life_tables.rates import MEASURES, Column, death_rates
from pensionjax.io.life_tables.scales import scale_for
from pensionjax.io.records import report
from pensionjax.io.tables.cells import divisor_named
from pensionjax.io.tables.choices import (
    Candidate,
    Choice,
    ColumnChoice,
    by_year,
    narrow,
    only,
    parse_columns,
    values_of,
)
from pensionjax.io.tables.files import File, Where
from pensionjax.io.tables.labels import period_of
from pensionjax.io.text import PathLike

_YOUNGEST_CLOSE = 89


class Reading(NamedTuple):
    """A life table as read and closed: the last of `qx` is one. `notes` say what was converted or added."""

    ages: list[int]
    qx: list[float]
    labels: dict[str, str]
    notes: list[str]


class Cohort(NamedTuple):
    """Whose rates are wanted, and the scale that leads to them. The fields are arguments of `read_life_table`."""

    birth_year: int | None = None
    base_year: int | None = None
    improvement: PathLike | None = None
    improvement_sheet: str | None = None
    improvement_column: ColumnChoice = None
    improvement_unit: str | None = None


def read_life_table(
    path: PathLike,
    *,
    sex: str | None = None,
    year: int | str | None = None,
    sheet: str | None = None,
    table: int | str | None = None,
    column: ColumnChoice = None,
    select_age: int | None = None,
    measure: str | None = None,
    unit: str | None = None,
    birth_year: int | None = None,
    improvement: PathLike | None = None,
    base_year: int | None = None,
    improvement_sheet: str | None = None,
    improvement_column: ColumnChoice = None,
    improvement_unit: str | None = None,
    where: Where = None,
) -> LifeTable:
    """The life table in a file of death rates, survivors or central rates by single years of age.

    If the file holds several, the error lists the choices. If the last rate is below one, whoever outlives the table
    dies in the year after its last age.

    Args:
        path: an XTbML, CSV, TSV, text, xlsx or xls file.
        sex: "male" or "female".
        year: a year, or a period such as "2018-2020".
        sheet: the name of a workbook's sheet.
        table: the number or the label of a table, where nothing else tells them apart.
        column: the column to read, by its heading, some words of it, or its letter. "age=NAME" names the ages.
        select_age: in a select-and-ultimate table, the age at selection. By default only ultimate rates are used.
        measure: what the column holds, if the file does not say: "qx", "px", "lx", "mx" (central rates, converted by
            q = 1 − exp(−m)) or "mu" (forces of mortality).
        unit: "decimal", "percent", "per 1000" or "per 100000", if the file does not say.
        birth_year: gives the rates of those born in this year, by `improvement` or from a table of calendar years.
        improvement: a file with a scale of mortality improvement, by age or by age and year.
        base_year: the calendar year of the table's rates, from which the scale applies. By default `year`.
        improvement_sheet: `sheet`, for the scale's file.
        improvement_column: `column`, for the scale's file.
        improvement_unit: `unit`, for the scale's file.
        where: the rows to read from a stacked file, as {"country": "USA"}.

    Returns:
        A table whose `qx`, shape (ages,), are yearly probabilities of death from `first_age` on.
    """
    cohort = Cohort(birth_year, base_year, improvement, improvement_sheet, improvement_column, improvement_unit)
    choices = {"sex": sex, "year": year, "sheet": sheet, "table": table, "column": column, "where": where}
    reading = read_rates(path, select_age=select_age, measure=measure, unit=unit, **choices, **cohort._asdict())
    return LifeTable(first_age=reading.ages[0], qx=reading.qx)


def read_rates(path: PathLike, *, select_age: int | None = None, **choices: Any) -> Reading:
    """`read_life_table`, as plain numbers and with notes."""
    cohort = Cohort(**{name: choices.pop(name) for name in Cohort._fields if name in choices})
    for name, value in (("select_age", select_age), ("birth_year", cohort.birth_year), ("base_year", cohort.base_year)):
        if isinstance(value, bool) or not isinstance(value, int | np.integer | None):
            raise InputError(f"{name} must be a whole number (got {value!r}).")
    _check(cohort)
    found = _tables(path, select_age, choices)
    rates, labels = _rates(found, cohort, choices.get("year"), path)
    return _closed(rates, labels, path)


def _tables(path: PathLike, select_age: int | None, choices: dict[str, Any]) -> list[Candidate[Column]]:
    """The tables in a file that meet the `choices`, which are options of `read_life_table`."""
    measure, unit = choices.get("measure"), choices.get("unit")
    if measure not in (None, *MEASURES):
        raise InputError(f"measure must be one of {', '.join(MEASURES)} (got {measure!r}).")
    columns = parse_columns(choices.get("column"), ["age"])
    opened = open_by_age(File(path, choices.get("sheet"), choices.get("where"), unit), columns)
    request = contents.Request(measure, divisor_named(unit), select_age)
    is_soa = isinstance(opened, soa.Document)
    found = list(soa.life_tables(opened, request)) if is_soa else layouts.candidates(opened, request)
    if not found:
        raise InputError(f"{path}: has ages, but no column of rates beside them.")
    found = narrow(found, choices | {"column": columns.one()}, path)
    if found[0].passed_over == contents.NOT_RATES and measure is None:
        raise InputError(f"{found[0].header}: {contents.NOT_RATES}")
    return found


def read_mortality_surface(
    path: PathLike, *, ages: tuple[int, int], years: tuple[int, int] | None = None, **options: Any
) -> MortalitySurface:
    """The rates in a file of life tables for consecutive years, to which a model of uncertain mortality can be fitted.

    Args:
        path: any file that `read_life_table` takes.
        ages: the first and the last age.
        years: the first and the last calendar year. By default all.
        **options: `sex`, `sheet`, `table`, `column`, `measure`, `unit` and `where`, as for `read_life_table`.
    """
    for name in options.keys() - {"sex", "sheet", "table", "column", "measure", "unit", "where"}:
        raise InputError(f"read_mortality_surface has no option {name!r}.")
    for name, span in (("ages", ages), ("years", years or (0, 0))):
        if np.shape(span) != (2,) or not all(isinstance(end, int | np.integer) for end in span) or span[0] > span[1]:
            raise InputError(f"{name} must be the first and the last, as two whole numbers (got {span!r:.60}).")
    found = _tables(path, None, options)
    if len(values_of(found, "year")) < 2:
        raise InputError(f"{path}: has no tables for several calendar years.")
    tables = by_year(found, path, "life tables")
    first, last = years or (min(tables), max(tables))
    wanted_ages, wanted_years, rates = np.arange(ages[0], ages[1] + 1), np.arange(first, last + 1), []
    for year in wanted_years.tolist():
        if year not in tables:
            raise InputError(f"{path}: has no table for {year}. Its years run from {min(tables)} to {max(tables)}.")
        table = death_rates(tables[year].read())
        if not np.isin(wanted_ages, table.ages).all():
            raise InputError(f"{path}: has the ages {table.ages[0]:g} to {table.ages[-1]:g} only in {year}.")
        rates.append(table.values[np.searchsorted(table.ages, wanted_ages)])
    return MortalitySurface(wanted_ages, wanted_years, np.stack(rates, axis=1))


def _check(cohort: Cohort) -> None:
    for name in ("birth_year", "base_year"):
        if (year := getattr(cohort, name)) is not None and period_of(str(year)) is None:
            raise InputError(f"{name} must be a calendar year, such as 1960 (got {year!r}).")
    given = [name for name, value in cohort._asdict().items() if value is not None and name != "birth_year"]
    if given and cohort.improvement is None:
        raise InputError(f"{given[0]} needs improvement, the file of an improvement scale.")
    if given and cohort.birth_year is None:
        raise InputError("An improvement scale needs birth_year, the year of birth of the lives that it is for.")


def _rates(
    found: list[Candidate[Column]], cohort: Cohort, year: Choice, path: PathLike
) -> tuple[Column, dict[str, str]]:
    """The death rates that were asked for, and the labels of their table."""
    is_diagonal = cohort.birth_year is not None and cohort.base_year is None and len(values_of(found, "year")) > 1
    years = by_year(found, path, "life tables") if is_diagonal else {}
    chosen = years[max(years)] if years else only(found, path, "life tables")
    labels = dict(chosen.labels)
    if cohort.birth_year is None:
        return death_rates(chosen.read()), labels
    scale = None
    if cohort.improvement is not None:
        file = File(cohort.improvement, cohort.improvement_sheet, unit=cohort.improvement_unit)
        scale, sex = scale_for(file, labels.get("sex"), {}, cohort.improvement_column)
        if {sex, labels.get("sex")} == {"male", "female"}:
            warnings.warn(f"{path}: the table is {labels['sex']}, but the improvement scale is {sex}.", stacklevel=4)
    labels["birth_year"] = str(cohort.birth_year)
    if years:
        varying = [label for label in chosen.labels if len(values_of(years.values(), label)) > 1]
        return cohorts.diagonal(years, cohort.birth_year, scale), {k: v for k, v in labels.items() if k not in varying}
    if scale is None:
        raise InputError(f"{path}: gives one table, so a year of birth needs an improvement scale, or several years.")
    period = period_of(labels.get("year", "")) if year is not None else None
    base_year = cohort.base_year or (sum(period) // 2 if period and sum(period) % 2 == 0 else None)
    if base_year is None:
        raise InputError(f"{path}: an improvement scale needs base_year, the calendar year of this table's rates.")
    return cohorts.improved(death_rates(chosen.read()), scale, base_year, cohort.birth_year), labels


def _closed(column: Column, labels: dict[str, str], path: PathLike) -> Reading:
    rates, last = column.values.tolist(), int(column.ages[-1])
    if rates[-1] < 1:
        rates.append(1.0)
        note = f"The rates end at age {last} with q below 1, so the table is closed with q = 1 at {last + 1}."
        column = column.noted(note)
        if last < _YOUNGEST_CLOSE:
            warnings.warn(f"{path}: {note} That is young: annuities will be too cheap.", stacklevel=4)
    choices = {label: value for label, value in labels.items() if label != "sheet"} | column.record.choices
    report(dataclasses.replace(column.record, choices=choices))
    ages = (int(column.ages[0]) + np.arange(len(rates))).tolist()
    return Reading(ages, rates, labels, column.record.notes)
