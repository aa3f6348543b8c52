"""Reading a life table from any supported file, and choosing among those that it holds."""

import re
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pensionjax.core.errors import InputError
from pensionjax.economy.mortality import LifeTable
from pensionjax.io.life_tables import layouts, soa
from pensionjax.io.life_tables.layouts import PERIOD, sex_named, title_of
from pensionjax.io.life_tables.rates import Candidate, death_rates
from pensionjax.io.tables.blocks import split_tables
from pensionjax.io.tables.cells import Cell, clean
from pensionjax.io.tables.sheets import is_workbook
from pensionjax.io.text import PathLike, decode, read_bytes

Choice = str | int | None

_NOT_RATES = re.compile(r"(improvement|reduction|projection) (factor|scale|rate)s?", re.I)


class Reading(NamedTuple):
    """A life table as read and closed: the last of `qx` is one. `notes` say what was converted or added."""

    ages: list[int]
    qx: list[float]
    labels: dict[str, str]
    notes: list[str]


def read_life_table(
    path: PathLike,
    *,
    sex: str | None = None,
    year: int | str | None = None,
    sheet: str | None = None,
    table: int | None = None,
    select_age: int | None = None,
) -> LifeTable:
    """The life table in a file from the SOA, the HMD, the ONS or the US SSA, or in a plain table of age and qx or lx.

    If the file holds several, the error lists the choices. If the last rate is below one, whoever outlives the table
    dies in the year after its last age.

    Args:
        path: an XTbML, CSV, TSV, text, xlsx or xls file.
        sex: "male" or "female".
        year: a year, or a period such as "2018-2020".
        sheet: the name of a workbook's sheet.
        table: the number of a table, where nothing else tells them apart.
        select_age: in a select-and-ultimate table, the age at selection. By default only ultimate rates are used.
    """
    reading = read_rates(path, sex=sex, year=year, sheet=sheet, table=table, select_age=select_age)
    return LifeTable(first_age=reading.ages[0], qx=reading.qx)


def read_rates(path: PathLike, *, select_age: Choice = None, **choices: Choice) -> Reading:
    """`read_life_table`, as plain numbers and with notes."""
    if not isinstance(select_age, int | None):
        raise InputError(f"select_age must be a whole number (got {select_age!r}).")
    chosen = _choose(list(_candidates(path, select_age)), choices, path)
    column = death_rates(chosen.read())
    rates, notes, last = column.values.tolist(), list(column.notes), int(column.ages[-1])
    if rates[-1] < 1:
        rates.append(1.0)
        notes.append(f"The rates end at age {last} with q below 1, so the table is closed with q = 1 at {last + 1}.")
        if last < 89:
            warnings.warn(f"{path}: {notes[-1]} That is young: annuities will be too cheap.", stacklevel=3)
    ages = (int(column.ages[0]) + np.arange(len(rates))).tolist()
    return Reading(ages, rates, dict(chosen.labels), notes)


def _is_header(cells: Sequence[Cell]) -> bool:
    return soa.is_header(cells) or layouts.is_header(cells)


def _candidates(path: PathLike, select_age: int | None) -> Iterator[Candidate]:
    data = read_bytes(path)
    if not is_workbook(data) and (text := decode(data, path)).lstrip().startswith("<"):
        yield from soa.from_xml(text, str(path), select_age)
        return
    tables = split_tables(data, path, _is_header, layouts.EXPECTED)
    if soa.is_header(tables[0].header.cells):
        yield from soa.from_export(tables, str(path), select_age)
        return
    if select_age is not None:
        raise InputError(f"{path}: has no select rates, so leave out the select age.")
    for table in tables:
        named = _NOT_RATES.search(title_of(table))
        if named and not any(table.heading(i).lower().startswith(("q", "l")) for i in range(len(table.header.cells))):
            raise table.error(f"its title speaks of {named[0]}, which are not death rates. Use a table of qx or lx.")
        yield from layouts.candidates(table)


def _values(candidates: list[Candidate], label: str) -> list[str]:
    return list(dict.fromkeys(candidate.labels[label] for candidate in candidates if label in candidate.labels))


def _listed(values: list[str]) -> str:
    if len(values) > 8 and all(map(str.isdecimal, values)):
        numbers = sorted(map(int, values))
        if numbers == list(range(numbers[0], numbers[-1] + 1)):
            return f"{numbers[0]} to {numbers[-1]}"
    return ", ".join(values)


def _matching(values: list[str], label: str, wanted: str) -> list[str]:
    """The values that `wanted` names. A year names the periods that hold it, unless one is that very year."""

    def standard(value: str) -> str:
        value = clean(value)
        return sex_named(value) if label == "sex" else value.casefold().replace(" ", "")

    exact = [value for value in values if standard(value) == standard(wanted)]
    if exact or label != "year" or not wanted.isdecimal():
        return exact
    periods = [period for value in values if (period := PERIOD.fullmatch(value)) and period[2]]
    return [period[0] for period in periods if int(period[1]) <= int(wanted) <= int(period[2])]


def _choose(candidates: list[Candidate], choices: dict[str, Choice], path: PathLike) -> Candidate:
    for label in ("sheet", "year", "sex", "table"):
        if label == "table" and len(_values(candidates, label)) == 0 and _are_alike(candidates):
            candidates = [Candidate({**c.labels, label: str(n)}, c.read) for n, c in enumerate(candidates, 1)]
        if choices.get(label) is None:
            continue
        wanted, values = str(choices[label]), _values(candidates, label)
        if not values:
            raise InputError(f"{path}: does not label its rates by {label}, so leave out the {label}.")
        matches = _matching(values, label, wanted)
        if not matches:
            raise InputError(f"{path}: has no {label} {wanted!r}. Choose the {label} from: {_listed(values)}.")
        candidates = [candidate for candidate in candidates if candidate.labels.get(label) in matches]
    if len(candidates) == 1:
        return candidates[0]
    open_choices = {label: _values(candidates, label) for label in ("sex", "year", "sheet", "table")}
    if open_choices["sheet"] == open_choices["year"]:
        del open_choices["sheet"]
    lines = [f"\n  {label}: {_listed(values)}" for label, values in open_choices.items() if len(values) > 1]
    advice = "Choose" + "".join(lines) if lines else "Label each by sex or year, or keep only one."
    raise InputError(f"{path}: holds {len(candidates)} life tables. {advice}")


def _are_alike(candidates: list[Candidate]) -> bool:
    """Whether two candidates have the same labels, so that only a number can tell them apart."""
    return len({tuple(sorted(candidate.labels.items())) for candidate in candidates}) < len(candidates)
