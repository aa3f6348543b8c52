"""The life tables in rows and columns: one for each column of rates, and each sex and year stacked in its rows."""

import dataclasses
import functools
import re
from collections.abc import Callable, Iterator, Sequence

from pensionjax.core.errors import InputError
from pensionjax.io.life_tables import contents
from pensionjax.io.life_tables.columns import read_column
from pensionjax.io.life_tables.contents import Found, Request
from pensionjax.io.life_tables.headings import meaning_of, parse_age
from pensionjax.io.life_tables.rates import MEASURES, Column, death_rates, joined, sharpened
from pensionjax.io.life_tables.select import ULTIMATE_NOTE, Select, selected
from pensionjax.io.tables.cells import Cell, as_text, letter_of, name_of
from pensionjax.io.tables.choices import Candidate
from pensionjax.io.tables.labels import PERIOD, period_of, sex_in, sex_named
from pensionjax.io.tables.panels import Panel, separating_columns, stacked
from pensionjax.io.tables.table import Table

_BY_BIRTH = re.compile(r"year of birth|birth[ _]?year|\(cohort \dx|^cohort$|g[ée]n[ée]rations?\b|geburtsjahr", re.I)
_BY_SELECT_AGE = re.compile(r"issue|entry|select|\[x\]", re.I)


def candidates(panels: Sequence[Panel], request: Request) -> list[Candidate[Column]]:
    """Each life table or improvement scale in `panels`. One that runs on into another panel is joined up."""
    parts: dict[object, list[tuple[set[float], Candidate[Column]]]] = {}
    for number, panel in enumerate(panels):
        for ages, candidate in _in_panel(panel, number, request):
            parts.setdefault(tuple(sorted(candidate.labels.items())), []).append((ages, candidate))
    found = []
    for alike in parts.values():
        ages = sorted(age for own, _ in alike for age in own)
        if len(alike) > 1 and ages == [ages[0] + years for years in range(len(ages))]:
            reads = [candidate.read for _, candidate in alike]
            passed_over = min(candidate.passed_over for _, candidate in alike)
            found.append(
                dataclasses.replace(alike[0][1], read=functools.partial(_join, reads), passed_over=passed_over)
            )
        else:
            found += [candidate for _, candidate in alike]
    headed = {one.labels.get("sheet") for one in found if not one.passed_over and one.labels["column"] != one.letter}
    return [
        dataclasses.replace(one, passed_over=one.passed_over or "it has no heading.")
        if not any(one.names) and one.labels.get("sheet") in headed
        else one
        for one in found
    ]


def _join(reads: list[Callable[[], Column]]) -> Column:
    columns = [read() for read in reads]
    records = [column.record for column in columns]
    names = {
        name: " then ".join(dict.fromkeys(r.columns.get(name, "") for r in records)) for name in records[0].columns
    }
    skipped = [what for what in records[0].skipped if not what.startswith("columns")]
    rows = " then ".join(record.rows for record in records)
    whole = joined(columns).recorded(columns=names, rows=rows, skipped=skipped)
    return whole.noted(f"The table runs on through {len(reads)} panels.")


def _panel_labels(panel: Panel) -> dict[str, str]:
    """The sheet, and the sex and year that its name or the title gives."""
    name, (own, above) = panel.table.sheet.name, panel.titles
    nearest = own[::-1] if above else []
    sex = sex_in(name) or sex_in(" ".join(own)) or next(filter(None, map(sex_in, nearest)), None)
    periods = [line for line in (name.strip(), *own[::-1]) if period_of(line)]
    if not periods and (short := [line for line in (name, *own[-1:]) if len(line.split()) <= 3]):
        periods = [period[0] for line in short if (period := PERIOD.search(line)) and sex_in(line)]
    labels = {"sheet": name, "sex": sex or (sex_in(" ".join(above)) if not own else ""), "year": "".join(periods[:1])}
    return {label: value for label, value in labels.items() if value}


def _label_columns(panel: Panel) -> dict[str, int]:
    """The columns that give each row's sex and year."""
    found: dict[str, int] = {}
    for column in panel.columns:
        name = name_of(panel.table.heading(column))
        cells = {as_text(row.at(column)) for row in panel.table.rows} - {""}
        if name in ("sex", "gender") or all(sex_named(cell) in ("male", "female", "both") for cell in cells):
            found.setdefault("sex", column)
        elif name in ("year", "period", "calendaryear", "cohort") or all(map(period_of, cells)):
            is_constant_at_an_age = len(cells) <= max(len(panel.table.rows) // 2, 2)
            if is_constant_at_an_age:
                found.setdefault("year", column)
    return found


def _label(cell: Cell) -> str:
    return as_text(cell).removesuffix(".0")


def _in_panel(panel: Panel, number: int, request: Request) -> Iterator[tuple[set[float], Candidate[Column]]]:
    named = _label_columns(panel)
    known = {
        column: (lambda cell: sex_named(_label(cell))) if label == "sex" else _label for label, column in named.items()
    }
    others = separating_columns(panel, known)
    for column in sorted(set(panel.columns) - {*known, *others, *panel.numeric}):  # one measure, named on each row
        cells = {as_text(row.at(column)) for row in panel.table.rows}
        others += [column] * (len(cells) == 1 and meaning_of((*cells,)).measure in MEASURES)
    groups = stacked(panel, known | dict.fromkeys(others, _label))
    columns = [column for column in panel.numeric if column not in (*known, *others)]
    shared = _panel_labels(panel)
    by_birth = bool(_BY_BIRTH.search(panel.title) or ("year" in named and _BY_BIRTH.search(panel.label(named["year"]))))
    by_birth |= any(_BY_BIRTH.search(tier) for column in columns[:1] for tier in panel.tiers[column])
    kinds: dict[tuple[str, ...], list[Found]] = {}
    for group, rows in sorted(groups.items(), key=lambda item: -len(item[1])):
        if group[len(named) :] not in kinds:
            kinds[group[len(named) :]] = contents.classified(panel, columns, rows, group[len(named) :], request)
    for group, rows in groups.items():
        own, kind = dict(zip(named, group, strict=False)), kinds[group[len(named) :]]
        if others:
            own["table"] = " ".join(group[len(named) :])
        table = dataclasses.replace(panel.table, rows=rows)
        ages = {written.age for row in rows if (written := parse_age(row.at(panel.axis)))}
        for found in kind:
            said = {"sex": found.meaning.sex, "year": found.meaning.year, "column": panel.label(found.column)}
            labels = shared | {label: value for label, value in said.items() if value} | own
            read = functools.partial(_read, panel, table, found, kind, request, by_birth, named)
            letter = "" if table.turned else letter_of(found.column)
            names = (*panel.names(found.column), *group[len(named) :])
            yield ages, Candidate(labels, read, names, letter, panel.where, number, found.passed_over)


def _values(panel: Panel, table: Table, found: Found, ragged: bool, request: Request) -> Column:
    measure = request.measure or (found.meaning.measure if found.meaning.measure in (*MEASURES, "scale") else "qx")
    column = read_column(table, panel.axis, found.column, measure, ragged)
    stated = table.divisor(found.column)
    if request.divisor and stated not in (1, request.divisor):
        raise table.error(
            f"{panel.label(found.column)} is in {table.unit(found.column)}, so leave out the unit.", table.header
        )
    divisor = request.divisor or (contents.title_divisor(panel, column.values.max()) if measure != "lx" else 1)
    if stated == 1 and divisor > 1:
        column = column.per(divisor, f"Rates were given per {divisor:,}.")
    if found.passed_over == contents.NO_RATES and not request.measure:
        return column.noted("The column was read as qx because it was chosen, though nothing shows that it is that.")
    is_said = request.measure or found.meaning.is_bare or contents.PROBABILITIES.search(panel.title)
    if found.by_contents and not is_said:
        column = column.noted(f"No heading says what the column is, and its numbers were taken for {measure}.")
    return column


def _read(
    panel: Panel,
    table: Table,
    found: Found,
    others: list[Found],
    request: Request,
    by_birth: bool,
    named: dict[str, int],
) -> Column:
    group = contents.select_group(panel, found, others)
    ragged = bool(group or table.turned) or any(not one.passed_over for one in others if one != found)
    column = dataclasses.replace(_values(panel, table, found, ragged, request), by_birth_year=by_birth)
    labelled = {label: table.describe(place) for label, place in named.items()}
    column = column.recorded(columns=column.record.columns | labelled)
    if group and group[0].column == found.column:
        return _with_select(panel, table, column, group, request)
    if request.select_age is not None:
        raise InputError(f"{table.source}: has no select rates, so leave out the select age.")
    survivors = [one for one in contents.beside(panel, found, others) if one.meaning.measure == "lx"]
    survivors.sort(key=lambda one: contents.is_years_lived(panel, one))
    if column.measure in ("qx", "px") and survivors and not found.passed_over:
        column = death_rates(column) if column.measure == "px" else column
        try:
            return sharpened(column, read_column(table, panel.axis, survivors[0].column, "lx", ragged))
        except InputError:
            return column.noted("The survivors lx could not be read, so qx was not checked against them.")
    return column


def _with_select(
    panel: Panel, table: Table, ultimate: Column, group: tuple[Found, dict[int, Found]], request: Request
) -> Column:
    """The ultimate rates by attained age or, given a select age, the rates of a life selected then."""
    durations = [contents.duration_in(panel, one) for one in (group[0], *group[1].values())]
    stated = {duration.by_select_age for duration in durations if duration} - {None}
    by_select_age = stated.pop() if len(stated) == 1 else bool(_BY_SELECT_AGE.search(panel.label(panel.axis)))
    if by_select_age and durations[0]:
        years = len(group[1])
        note = f"Rows are by age at selection, so each ultimate rate is for an age {years} years later."
        ultimate = dataclasses.replace(ultimate, ages=ultimate.ages + years).noted(note)
    if request.select_age is None:
        return ultimate.noted(ULTIMATE_NOTE)
    as_ultimate = request._replace(measure=ultimate.measure)
    reads = {
        number: functools.partial(_values, panel, table, one, True, as_ultimate) for number, one in group[1].items()
    }
    life = selected(ultimate, Select(reads, not by_select_age), request.select_age)
    columns = life.record.columns | {"select": ", ".join(table.describe(one.column) for one in group[1].values())}
    return life.recorded(columns=columns)
