"""What each column of a panel holds, and which are offered as life tables.

A heading says what a column is where it can, and the column's numbers say it otherwise. Every column that could be
the one is offered. The others can still be chosen by name.
"""

import re
from pathlib import Path
from typing import NamedTuple

from pensionjax.io.life_tables.columns import sample_of
from pensionjax.io.life_tables.headings import Duration, Meaning, duration_of, meaning_of, sexes_by_contrast
from pensionjax.io.life_tables.rates import MEASURES, measure_by_contents
from pensionjax.io.tables.cells import name_of, unit_of, words_of
from pensionjax.io.tables.panels import Panel
from pensionjax.io.tables.sheets import Row

NO_RATES = "no column is plainly of death rates or survivors. Choose one by name, with its measure and unit."
NOT_RATES = "it has rates of improvement, which are not death rates. Give it as the improvement to a table of qx."
_CENTRAL = re.compile(
    r"central (death |mortality )?rates|death rates \((period|cohort)|(?<![a-z])m\(?x\)?(?![a-z])", re.I
)
PROBABILITIES = re.compile(r"(?<![a-z])q[(\[]?x|probabilit", re.I)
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


def classified(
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
    about = f"{panel.title} {panel.table.sheet.name} {Path(panel.table.sheet.path).stem}"
    divisor = request.divisor or max(unit_of(panel.label(found.column)), title_divisor(panel, values.max(initial=0)))
    is_central = _CENTRAL.search(about) and not PROBABILITIES.search(panel.title)
    values = (values.clip(max=divisor) if is_central else values) / divisor
    measure = measure_by_contents(ages, values, 1.1 if panel.is_named else 2.0)
    is_known = meaning.is_bare or duration_in(panel, found) or (is_central and meaning.sex)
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


def title_divisor(panel: Panel, largest: float) -> int:
    """The unit that the title gives, for values too large to be decimals."""
    return unit_of(panel.title) if largest > 1 and not re.search(r"\d ?(%|per ?cent)", panel.title) else 1


def beside(panel: Panel, found: Found, others: list[Found]) -> list[Found]:
    """The other columns that are of the same lives as `found`."""

    def lives(one: Found) -> tuple[object, ...]:
        tiers = panel.tiers[one.column]
        upper = tuple(tier for tier in tiers[:-1] if not meaning_of((tier,)).measure and re.search(r"\w\w", tier))
        return one.meaning.sex, one.meaning.year, upper

    def qualifier(one: Found) -> str:
        """The word after a symbol, as in qx_smoker."""
        words = words_of(re.sub(r"\(.*\)", "", (panel.tiers[one.column] or [""])[-1]))
        return words[1] if len(words) == 2 and re.fullmatch("[qplm]x", words[0]) and len(words[1]) > 1 else ""

    beside = [other for other in others if other.column != found.column and lives(other) == lives(found)]
    return [other for other in beside if len({qualifier(other), qualifier(found)} - {""}) < 2]


def duration_in(panel: Panel, found: Found) -> Duration | None:
    """A column's place in a select table, from its lowest heading that gives one."""
    return next(filter(None, map(duration_of, panel.tiers[found.column][::-1])), None)


def _select_columns(panel: Panel, group: list[Found]) -> tuple[Found, dict[int, Found]] | None:
    """The ultimate column of a group and its select ones by duration, if it has both."""
    durations = [(one, duration_in(panel, one)) for one in group]
    select = {duration.number: one for one, duration in durations if duration and not duration.is_ultimate}
    ultimate = [one for one, duration in durations if duration and duration.is_ultimate]
    ultimate = ultimate or [
        one for one, duration in durations if not duration and one.meaning.life and not one.passed_over
    ]
    return (ultimate[0], select) if select and len(ultimate) == 1 else None


def select_group(panel: Panel, found: Found, others: list[Found]) -> tuple[Found, dict[int, Found]] | None:
    if not any(duration_in(panel, one) for one in others[:40]):
        return None
    alike = [one for one in others if (one.meaning.sex, one.meaning.year) == (found.meaning.sex, found.meaning.year)]
    return _select_columns(panel, [found, *beside(panel, found, others)]) or _select_columns(panel, alike)


def is_years_lived(panel: Panel, found: Found) -> bool:
    """In actuarial notation Lx is years lived, so beside lx it is not the survivors."""
    return bool(re.search(r"(?<![A-Za-z])n?L[ _(]?x", " ".join(panel.tiers[found.column])))


def _outdone(panel: Panel, found: Found, others: list[Found]) -> str:
    """Why a column is not offered although it gives rates: another gives the same ones more directly."""

    def rank(one: Found) -> tuple[int, bool]:
        return MEASURES.index(one.meaning.measure), is_years_lived(panel, one)

    if (group := select_group(panel, found, others)) and found in group[1].values():
        return "it has select rates only."
    if rank(found) == (0, False) and not found.by_contents:
        return ""
    rivals = [other for other in beside(panel, found, others) if not other.passed_over]
    is_whole_table = {"qx", "lx"} <= {other.meaning.measure for other in rivals if other.meaning.life}
    if found.by_contents and is_whole_table:
        return "it stands beside a whole life table."
    if not found.by_contents:
        rivals = [other for other in rivals if not other.by_contents]
    return "another column gives its rates." if any(rank(other) < rank(found) for other in rivals) else ""
