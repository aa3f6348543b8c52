"""The life tables in rows and columns: one for each column of rates, and each sex and year stacked in its rows.

A heading says what a column is where it can, and the column's numbers say it otherwise. Every column that could be
the one is offered. The others can still be chosen by name.
"""

import dataclasses
import functools
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from pensionjax.core.errors import InputError
from pensionjax.io.life_tables.columns import read_column, sample_of
from pensionjax.io.life_tables.headings import Meaning, duration_of, meaning_of, parse_age, sexes_by_contrast
from pensionjax.io.life_tables.rates import MEASURES, Column, joined, measure_by_contents, sharpened
from pensionjax.io.life_tables.select import ULTIMATE_NOTE, Select, selected
from pensionjax.io.tables.blocks import Table
from pensionjax.io.tables.cells import Cell, as_text, letter_of, name_of, unit_of
from pensionjax.io.tables.choices import Candidate
from pensionjax.io.tables.labels import PERIOD, period_of, sex_in, sex_named
from pensionjax.io.tables.panels import Panel, separating_columns, stacked
from pensionjax.io.tables.sheets import Row

NO_RATES = "no column is plainly of death rates or survivors. Choose one by name, with its measure and unit."
NOT_RATES = "it has rates of improvement, which are not death rates. Give it as the improvement to a table of qx."

_CENTRAL = re.compile(
    r"central (death |mortality )?rates|death rates \((period|cohort)|(?<![a-z])m\(?x\)?(?![a-z])", re.I
)
_PROBABILITIES = re.compile(r"(?<![a-z])q[(\[]?x|probabilit", re.I)
_BY_BIRTH = re.compile(r"year of birth|birth[ _]?year|\(cohort \dx|^cohort$|g[ée]n[ée]rations?\b|geburtsjahr", re.I)
_BY_SELECT_AGE = re.compile(r"issue|entry|select|\[x\]", re.I)
_SCALE_TITLE = re.compile(r"(improvement|reduction|projection) (factor|scale|rate)s?|^scale \w+|^improvement", re.I)


class Request(NamedTuple):
    """What the user says of the column to be read: its measure, the divisor of its unit, and a select age."""

    measure: str | None = None
    divisor: int | None = None
    select_age: int | None = None


class Found(NamedTuple):
    """A column of a panel: its meaning, whether that came from its contents, and why it is not offered, if so."""

    column: int
    meaning: Meaning
    by_contents: bool = False
    passed_over: str = ""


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
    record = dataclasses.replace(records[0], columns=names, rows=rows, skipped=skipped)
    return dataclasses.replace(joined(columns), record=record).noted(f"The table runs on through {len(reads)} panels.")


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
    groups = stacked(panel, known | dict.fromkeys(others, _label))
    columns = [column for column in panel.numeric if column not in (*known, *others)]
    shared = _panel_labels(panel)
    by_birth = bool(_BY_BIRTH.search(panel.title) or ("year" in named and _BY_BIRTH.search(panel.label(named["year"]))))
    by_birth |= any(_BY_BIRTH.search(tier) for column in columns[:1] for tier in panel.tiers[column])
    kinds: dict[tuple[str, ...], list[Found]] = {}
    for group, rows in sorted(groups.items(), key=lambda item: -len(item[1])):
        if group[len(named) :] not in kinds:
            kinds[group[len(named) :]] = _classified(panel, columns, rows, group[len(named) :], request)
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
            yield (
                ages,
                Candidate(labels, read, panel.names(found.column), letter, panel.where, number, found.passed_over),
            )


def _classified(
    panel: Panel, columns: list[int], rows: list[Row], kind: tuple[str, ...], request: Request
) -> list[Found]:
    """What each column holds, and which are offered."""
    meanings = [meaning_of((*kind, *panel.tiers[column])) for column in columns]
    contrasts = sexes_by_contrast([panel.table.heading(column) for column in columns])
    has_women = any(meaning.life == "y" for meaning in meanings)
    found = []
    for column, meaning, contrast in zip(columns, meanings, contrasts, strict=True):
        by_life = {"x": "male", "y": "female"}.get(meaning.life, "") if has_women else ""
        if contrast and name_of(panel.label(column)) in ("m", "f", "h"):
            meaning = meaning._replace(measure="", is_bare=True)
        found.append(
            _settled(panel, rows, Found(column, meaning._replace(sex=meaning.sex or by_life or contrast)), request)
        )
    return [one._replace(passed_over=one.passed_over or _outdone(panel, one, found)) for one in found]


def _settled(panel: Panel, rows: list[Row], found: Found, request: Request) -> Found:
    """`found`, with the measure that the title or the contents give where its heading gives none."""
    meaning = found.meaning
    if meaning.measure == "other":
        return found._replace(passed_over=NO_RATES)
    if meaning.measure == "scale" or (not meaning.life and _is_a_scale(panel, rows, found)):
        return found._replace(meaning=meaning._replace(measure="scale"), passed_over=NOT_RATES)
    if meaning.measure and (meaning.life or meaning.measure != "lx"):
        return found
    ages, values = sample_of(rows, panel.axis, found.column)
    if meaning.measure:  # a pensioner's survivors are not lx
        return (
            found._replace(meaning=meaning._replace(measure="qx"))
            if measure_by_contents(ages, values) == "qx"
            else found
        )
    about = f"{panel.title} {panel.table.sheet.name} {Path(panel.table.path).stem}"
    divisor = request.divisor or max(unit_of(panel.label(found.column)), _title_divisor(panel, values.max(initial=0)))
    is_central = _CENTRAL.search(about) and not _PROBABILITIES.search(panel.title)
    values = (values.clip(max=divisor) if is_central else values) / divisor
    measure = measure_by_contents(ages, values, 1.1 if panel.is_named else 2.0)
    is_known = meaning.is_bare or duration_of(panel.label(found.column)) or (is_central and meaning.sex)
    if not measure and not (is_known and panel.is_named):
        return found._replace(passed_over=NO_RATES)
    measure = "mx" if is_central and measure in ("", "qx") else measure or "qx"
    return found._replace(meaning=meaning._replace(measure=measure), by_contents=not is_central)


def _is_a_scale(panel: Panel, rows: list[Row], found: Found) -> bool:
    """Whether the title says that these are rates of improvement, and the numbers do not deny it."""
    if not any(_SCALE_TITLE.search(line) for line in (panel.table.sheet.name, *panel.titles[0])):
        return False
    ages, values = sample_of(rows, panel.axis, found.column)
    return not (measure_by_contents(ages, values) == "qx" and values.max() > 0.1) and not found.meaning.measure


def _title_divisor(panel: Panel, largest: float) -> int:
    """The unit that the title gives, for values too large to be decimals."""
    return unit_of(panel.title) if largest > 1 and not re.search(r"\d ?(%|per ?cent)", panel.title) else 1


def _beside(panel: Panel, found: Found, others: list[Found]) -> list[Found]:
    """The other columns that are of the same lives as `found`."""

    def lives(one: Found) -> tuple[object, ...]:
        tiers = panel.tiers[one.column]
        upper = tuple(tier for tier in tiers[:-1] if not meaning_of((tier,)).measure and re.search(r"\w\w", tier))
        return one.meaning.sex, one.meaning.year, upper

    return [other for other in others if other.column != found.column and lives(other) == lives(found)]


def _select_columns(panel: Panel, group: list[Found]) -> tuple[Found, dict[int, Found]] | None:
    """The ultimate column of a group and its select ones by duration, if it has both."""
    durations = [(one, duration_of((panel.tiers[one.column] or [""])[-1])) for one in group]
    select = {duration.number: one for one, duration in durations if duration and not duration.is_ultimate}
    ultimate = [one for one, duration in durations if duration and duration.is_ultimate]
    ultimate = ultimate or [
        one for one, duration in durations if not duration and one.meaning.life and not one.passed_over
    ]
    return (ultimate[0], select) if select and len(ultimate) == 1 else None


def _select_group(panel: Panel, found: Found, others: list[Found]) -> tuple[Found, dict[int, Found]] | None:
    if not any(duration_of((panel.tiers[one.column] or [""])[-1]) for one in others[:40]):
        return None
    alike = [one for one in others if (one.meaning.sex, one.meaning.year) == (found.meaning.sex, found.meaning.year)]
    return _select_columns(panel, [found, *_beside(panel, found, others)]) or _select_columns(panel, alike)


def _is_years_lived(panel: Panel, found: Found) -> bool:
    """In actuarial notation Lx is years lived, so beside lx it is not the survivors."""
    return bool(re.search(r"(?<![A-Za-z])n?L[ _(]?x", " ".join(panel.tiers[found.column])))


def _outdone(panel: Panel, found: Found, others: list[Found]) -> str:
    """Why a column is not offered although it gives rates: another gives the same ones more directly."""

    def rank(one: Found) -> tuple[int, bool]:
        return MEASURES.index(one.meaning.measure), _is_years_lived(panel, one)

    if (group := _select_group(panel, found, others)) and found in group[1].values():
        return "it has select rates only."
    if rank(found) == (0, False) and not found.by_contents:
        return ""
    rivals = [other for other in _beside(panel, found, others) if not other.passed_over]
    is_whole_table = {"qx", "lx"} <= {other.meaning.measure for other in rivals if other.meaning.life}
    if found.by_contents and is_whole_table:
        return "it stands beside a whole life table."
    if not found.by_contents:
        rivals = [other for other in rivals if not other.by_contents]
    return "another column gives its rates." if any(rank(other) < rank(found) for other in rivals) else ""


def _values(panel: Panel, table: Table, found: Found, ragged: bool, request: Request) -> Column:
    measure = request.measure or (found.meaning.measure if found.meaning.measure in (*MEASURES, "scale") else "qx")
    column = read_column(table, panel.axis, found.column, measure, ragged)
    stated = table.divisor(found.column)
    if request.divisor and stated not in (1, request.divisor):
        raise table.error(
            f"{panel.label(found.column)} is in {table.unit(found.column)}, so leave out the unit.", table.header
        )
    divisor = request.divisor or (_title_divisor(panel, column.values.max()) if measure != "lx" else 1)
    if stated == 1 and divisor > 1:
        column = column.per(divisor, f"Rates were given per {divisor:,}.")
    if (
        found.by_contents
        and not request.measure
        and not found.meaning.is_bare
        and not _PROBABILITIES.search(panel.title)
    ):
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
    ragged = len(others) > 1 or table.turned
    column = dataclasses.replace(_values(panel, table, found, ragged, request), by_birth_year=by_birth)
    labelled = {label: table.describe(place) for label, place in named.items()}
    column = dataclasses.replace(
        column, record=dataclasses.replace(column.record, columns=column.record.columns | labelled)
    )
    group = _select_group(panel, found, others)
    if group and group[0].column == found.column:
        return _with_select(panel, table, column, group, request)
    if request.select_age is not None:
        raise InputError(f"{table.source}: has no select rates, so leave out the select age.")
    survivors = [one for one in _beside(panel, found, others) if one.meaning.measure == "lx"]
    survivors.sort(key=lambda one: _is_years_lived(panel, one))
    if column.measure == "qx" and survivors and not found.passed_over:
        try:
            return sharpened(column, read_column(table, panel.axis, survivors[0].column, "lx", ragged))
        except InputError:
            return column.noted("The survivors lx could not be read, so qx was not checked against them.")
    return column


def _with_select(
    panel: Panel, table: Table, ultimate: Column, group: tuple[Found, dict[int, Found]], request: Request
) -> Column:
    """The ultimate rates by attained age or, given a select age, the rates of a life selected then."""
    durations = [duration_of(panel.tiers[one.column][-1]) for one in (group[0], *group[1].values())]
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
    return dataclasses.replace(life, record=dataclasses.replace(life.record, columns=columns))
