"""Finding the life tables in rows and columns: plain tables and those of the HMD, the ONS and the US SSA."""

import dataclasses
import functools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from pensionjax.io.life_tables.rates import Candidate, Column
from pensionjax.io.tables.blocks import Table
from pensionjax.io.tables.cells import Cell, as_text, name_of, parse_number, unit_of
from pensionjax.io.tables.sheets import Row

EXPECTED = "age, and qx or lx"
PERIOD = re.compile(r"(1[6-9]\d\d|2[0-4]\d\d)(?:\s*(?:-|to)\s*(\d{4}))?")

_AGE = {"age", "x", "agex", "ages", "exactage", "attainedage", "ageyears", "ageinyears", "alter", "edad", "âge"}
_MEASURES = {
    "qx": {"qx", "q", "1qx", "nqx", "deathprobability", "probabilityofdeath", "probabilityofdying", "mortalityrate"},
    "px": {"px", "survivalprobability"},
    "lx": {"lx", "ix", "survivors", "numberoflives", "numbersurviving"},
    "mx": {"mx", "centraldeathrate", "mux"},
}
_SEXES = {
    "male": ("male", "males", "men", "man", "m"),
    "female": ("female", "females", "women", "woman", "f"),
    "both": ("both", "total", "unisex", "persons", "all"),
}


def sex_named(word: str) -> str:
    """The standard name for a sex, or else `word` in lower case."""
    return next((sex for sex, words in _SEXES.items() if word.casefold() in words), word.casefold())


def sex_in(text: str) -> str | None:
    """The sex that a title speaks of, if it speaks of just one."""
    found = {sex_named(word) for word in re.findall(r"(?<![a-z])((?:fe)?males?|(?:wo)?men)(?![a-z])", text.casefold())}
    return found.pop() if len(found) == 1 else None


@functools.lru_cache(maxsize=4096)
def _meaning(cell: Cell) -> tuple[str, dict[str, str]] | None:
    """What a column measures, and the sex or year in its name. A sex or a year alone heads rates."""
    text, labels = as_text(cell), {}
    if (period := PERIOD.search(text)) and unit_of(cell) == 1:
        text, labels = text.replace(period[0], ""), {"year": period[0]}
    name = name_of(text)
    forms = [(name, labels)] + [
        (rest, {**labels, "sex": sex})
        for sex, words in _SEXES.items()
        for word in words
        for rest in (name.removeprefix(word), name.removesuffix(word))
        if rest != name and (rest or len(word) > 1)
    ]
    for rest, found in forms:
        if rest == "" and found.get("sex", "both") != "both":
            return "qx", found
        for measure, names in _MEASURES.items():
            if rest in names:
                return measure, {**found, "sex": sex} if (sex := sex_in(text)) else found
    if name == "" and (sex := sex_in(text)):
        labels = {**labels, "sex": sex}
    return ("qx", labels) if name == "" and labels else None


def _has_ages_across(cells: Sequence[Cell]) -> bool:
    return len(cells) > 10 and name_of(cells[0]) == "year" and all(as_text(cell).isdigit() for cell in cells[1:])


def is_header(cells: Sequence[Cell]) -> bool:
    """Whether a row heads a life table."""
    return (any(name_of(cell) in _AGE for cell in cells) and any(map(_meaning, cells))) or _has_ages_across(cells)


def title_of(table: Table) -> str:
    """All the text above a table."""
    return " ".join(as_text(cell) for row in table.title for cell in row.cells if cell != "")


def candidates(table: Table) -> Iterator[Candidate]:
    """Each life table within `table`: one for every column of rates, and every sex and year stacked in its rows."""
    labels = {"sheet": table.sheet.name} if table.sheet.name else {}
    if sex := sex_in(table.sheet.name) or sex_in(title_of(table)):
        labels["sex"] = sex
    if PERIOD.fullmatch(table.sheet.name.strip()):
        labels["year"] = table.sheet.name.strip()
    if _has_ages_across(table.header.cells):
        for row in table.rows:
            yield Candidate({**labels, "year": as_text(row.at(0))}, functools.partial(_read_across, table, row))
        return
    stacked = {"sex": table.find({"sex", "gender"}), "year": table.find({"year", "period", "calendaryear", "cohort"})}
    groups: dict[tuple[tuple[str, str], ...], list[Row]] = {}
    for row in table.rows:
        group = tuple((label, _label(table, row, column)) for label, column in stacked.items() if column is not None)
        groups.setdefault(group, []).append(row)
    columns = list(_columns(table))
    for age, column, measure, own in columns:
        for group, rows in groups.items():
            part = dataclasses.replace(table, rows=rows)
            read = functools.partial(read_column, part, age, column, measure, len(columns) > 1)
            yield Candidate({**labels, **own, **dict(group)}, read)


def _label(table: Table, row: Row, column: int) -> str:
    cell = row.at(column)
    if cell == "":
        raise table.error(f"{table.heading(column)} is empty. Fill it in on every row.", row)
    return sex_named(as_text(cell).removesuffix(".0"))


def _columns(table: Table) -> Iterator[tuple[int, int, str, dict[str, str]]]:
    """The best column for each sex and year, with the column of ages that goes with it."""
    ages = [column for column, cell in enumerate(table.header.cells) if name_of(cell) in _AGE]
    found: dict[tuple[object, ...], list[tuple[int, int, str, dict[str, str]]]] = {}
    for column, cell in enumerate(table.header.cells):
        if meaning := _meaning(cell):
            age = max((age for age in ages if age < column), default=ages[0])
            labels = {**_sex_above(table, column), **meaning[1]}
            found.setdefault((age, *sorted(labels.items())), []).append((age, column, meaning[0], labels))
    for options in found.values():
        measure = min((option[2] for option in options), key=list(_MEASURES).index)
        best = [option for option in options if option[2] == measure]
        # In actuarial notation Lx is years lived, so beside lx it is not the survivors.
        yield from [option for option in best if not table.heading(option[1]).startswith("L")] or best


def _sex_above(table: Table, column: int) -> dict[str, str]:
    """The sex in the nearest title that spans `column`, where a title row names both."""
    for row in reversed(table.title[-3:]):
        sexes = [(start, sex) for start, cell in enumerate(row.cells) if (sex := sex_in(as_text(cell)))]
        if len({sex for _, sex in sexes}) > 1:
            return next(({"sex": sex} for start, sex in reversed(sexes) if start <= column), {})
    return {}


def read_column(table: Table, age: int, column: int, measure: str, ragged: bool) -> Column:
    """One column by age. It may be empty once nobody is left and, if `ragged`, start or end apart from others."""
    if measure == "mx":
        raise table.error(
            f"{table.heading(column)} holds central rates or forces of mortality, which give qx only under an "
            "assumption. Add a column qx, such as mx / (1 + mx / 2).",
            table.header,
        )
    filled = [index for index, row in enumerate(table.rows) if row.at(column) != ""] or [0]
    final = parse_number(table.rows[filled[-1]].at(column))
    closed = final is not None and final.value == (1 if measure == "qx" else 0)
    kept = slice(filled[0] if ragged else 0, filled[-1] + 1 if ragged or closed else None)
    rows = [_without_open_end(table, row, age) for row in table.rows[kept]]
    table = dataclasses.replace(table, rows=rows)
    unit = unit_of(table.heading(column))
    notes = (f"Rates were given per {unit:,}.",) if unit > 1 and measure != "lx" else ()
    ages, values = table.numbers(age), table.numbers(column, amounts=measure == "lx")
    return Column(table.source, [f"row {row.number}" for row in rows], ages, values, measure, notes)


def _without_open_end(table: Table, row: Row, age: int) -> Row:
    """`row` with an age such as 110+ or 64-65 as its first year."""
    cell = row.at(age)
    if isinstance(cell, str) and parse_number(cell) is None:
        span = re.fullmatch(r"(\d{1,3}) ?(?:\+|(?:and|or) (?:over|older)|(?:-|to) ?(\d{1,3}))", cell, re.I)
        if span and span[2] and int(span[2]) != int(span[1]) + 1:
            raise table.error(f"the ages {cell} are a group. A life needs a rate at every single age.", row)
        if span:
            return Row(row.number, [*row.cells[:age], span[1], *row.cells[age + 1 :]])
    return row


def _read_across(table: Table, row: Row) -> Column:
    one_row, columns = dataclasses.replace(table, rows=[row]), range(1, len(table.header.cells))
    ages = np.array([float(table.heading(column)) for column in columns])
    values = np.concatenate([one_row.numbers(column) for column in columns])
    return Column(table.source, [f"row {row.number}"] * len(ages), ages, values)
