"""Reading a scale of mortality improvement, by age or by age and year."""

import dataclasses
import itertools
from typing import Any

import numpy as np

from pensionjax.core.errors import InputError
from pensionjax.economy.improvement import ImprovementScale
from pensionjax.io.life_tables import contents, layouts, soa
from pensionjax.io.life_tables.files import open_by_age
from pensionjax.io.life_tables.rates import Column, by_single_years
from pensionjax.io.records import report
from pensionjax.io.tables.cells import divisor_named
from pensionjax.io.tables.choices import (
    Candidate,
    ColumnChoice,
    Columns,
    by_year,
    narrow,
    only,
    parse_columns,
    values_of,
)
from pensionjax.io.tables.files import File, Where
from pensionjax.io.tables.labels import period_of
from pensionjax.io.text import PathLike

_LARGEST_RATE = 0.2


def read_improvement_scale(
    path: PathLike,
    *,
    sex: str | None = None,
    sheet: str | None = None,
    column: ColumnChoice = None,
    table: int | str | None = None,
    unit: str | None = None,
    where: Where = None,
) -> ImprovementScale:
    """The yearly rates at which mortality falls, from a table by age, or by age and calendar year.

    Args:
        path: an XTbML, CSV, TSV, text, xlsx or xls file.
        sex: "male" or "female".
        sheet: the name of a workbook's sheet.
        column: the column of rates, by its heading or letter. "age=NAME" names the ages.
        table: the number of a table, where nothing else tells them apart.
        unit: "decimal" or "percent", if the file does not say.
        where: the rows to read from a stacked file, as {"country": "USA"}.

    Returns:
        A scale whose `rates` are yearly decimals, shape (ages,) or (ages, years).
    """
    return scale_for(File(path, sheet, where, unit), None, {"sex": sex, "table": table}, column)[0]


def _candidates(file: File, columns: Columns) -> list[Candidate[Column]]:
    """The columns of a file. Those that are said to be a scale are offered, or else all are."""
    opened = open_by_age(file, columns)
    if isinstance(opened, soa.Document):
        if file.unit is not None:
            raise InputError(f"{file.path}: states its own unit, so leave that out.")
        return list(soa.scales(opened))
    found = layouts.candidates(opened, contents.Request("scale", divisor_named(file.unit)))
    said = [candidate.passed_over == contents.NOT_RATES for candidate in found]
    reason = "that is not its improvement scale." if any(said) else ""
    return [
        dataclasses.replace(one, passed_over="" if is_scale else reason)
        for one, is_scale in zip(found, said, strict=True)
    ]


def scale_for(
    file: File, base_sex: str | None, choices: dict[str, Any], column: ColumnChoice
) -> tuple[ImprovementScale, str | None]:
    """The scale in a file and its sex. Where the file has several sexes, `base_sex` chooses."""
    path, columns = file.path, parse_columns(column, ["age"])
    found = narrow(_candidates(file, columns), choices | {"sheet": file.sheet, "column": columns.one()}, path)
    if base_sex in values_of(found, "sex"):
        found = [candidate for candidate in found if candidate.labels.get("sex") == base_sex]
    years = by_year(found, path, "improvement scales") if len(values_of(found, "year")) > 1 else {}
    chosen = list(years.values()) or [only(found, path, "improvement scales")]
    if any(period_of(year) is None for year in values_of(chosen, "year")):
        raise InputError(f"{path}: its years are not calendar years, so it cannot be applied to a year of birth.")
    for year, later in itertools.pairwise(years):
        if later != year + 1:
            raise InputError(f"{path}: has no rates between {year} and {later}. A scale needs every year.")
    read = [_checked(candidate.read()) for candidate in chosen]
    if any(not np.array_equal(one.ages, read[0].ages) for one in read):
        raise InputError(f"{path}: its years do not all have the same ages.")
    rates = np.column_stack([one.values for one in read])
    if rates.max() <= 0 and rates.min() < 0:
        raise InputError(f"{path}: has mortality rising at every age. Give a fall in mortality as a positive rate.")
    labels = {label: value for label, value in chosen[0].labels.items() if label in ("sex", "table")}
    record = dataclasses.replace(read[0].record, kind="improvement scale", choices={**read[0].record.choices, **labels})
    if years:
        skipped = [what for what in record.skipped if not what.startswith("columns")]
        record = dataclasses.replace(record, columns={"years": f"{min(years)} to {max(years)}"}, skipped=skipped)
    report(record)
    first_year = min(years) if years else None
    scale = ImprovementScale(
        first_age=int(read[0].ages[0]), first_year=first_year, rates=rates if years else rates[:, 0]
    )
    return scale, labels.get("sex")


def _checked(column: Column) -> Column:
    column = by_single_years(column)
    column.require(
        np.abs(column.values) <= _LARGEST_RATE,
        "{value} at age {age} is no yearly rate of improvement, such as 0.015. If the scale is in percent, give that "
        "as its unit. For a reduction factor such as 0.985, the rate is one less the factor.",
    )
    return column
