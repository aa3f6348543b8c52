"""Choosing among the tables and columns of a file. Nothing is picked unasked, and an error lists what can be."""

import dataclasses
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Generic, NamedTuple, TypeVar

from pensionjax.core.errors import InputError
from pensionjax.io.tables.cells import Cell, as_text, clean, letter_of, name_of, words_of
from pensionjax.io.tables.labels import period_of, sex_named
from pensionjax.io.tables.table import some_of
from pensionjax.io.text import PathLike

Choice = str | int | None
ColumnChoice = str | int | Sequence[str] | Mapping[str, str | Sequence[str]] | None
T = TypeVar("T")

_MOST_CHOICES = 60


class Columns(NamedTuple):
    """What `column=` says: the `names` that were chosen, and the names that were given each of the `meanings`."""

    names: list[str]
    meanings: dict[str, list[str]]

    def one(self) -> str | None:
        """The name that was chosen, where only one column can be read."""
        if len(self.names) > 1:
            raise InputError(f"Choose one column, not {' and '.join(map(repr, self.names))}.")
        return self.names[0] if self.names else None

    def picked(self, cells: Sequence[Cell]) -> list[int]:
        """The columns of a header that were chosen by a bare name."""
        return [column for name in self.names for column in columns_named(name, cells)]

    def given_as(self, meaning: str, cells: Sequence[Cell]) -> list[int]:
        """The columns of a header that were given `meaning`."""
        return [column for name in self.meanings.get(meaning, ()) for column in columns_named(name, cells)]


def parse_columns(column: ColumnChoice, meanings: Collection[str]) -> Columns:
    """Names such as "Euro", and pairs such as "salary=Pay" or {"salary": "Pay"} that give one of `meanings`."""
    found = Columns([], {})
    if isinstance(column, Mapping):
        for meaning, names in column.items():
            if meaning not in meanings:
                raise InputError(f"A column can be given as {', '.join(meanings)}, but not as {meaning!r}.")
            found.meanings[meaning] = [str(names)] if isinstance(names, str | int) else list(names)
        return found
    for entry in [] if column is None else [column] if isinstance(column, str | int) else column:
        meaning, _, name = (part.strip() for part in str(entry).partition("="))
        if name and meaning in meanings:
            found.meanings.setdefault(meaning, []).append(name)
        else:
            found.names.append(str(entry))
    return found


def _spelling(name: Cell) -> str:
    return re.sub(r"[^\w+]+|_", "", clean(as_text(name))).casefold()


def best_named(wanted: str, names: Sequence[Sequence[str]], *, in_part: bool = False) -> list[int]:
    """Which entries of `names` are called `wanted`, by the closest way of spelling it that fits any.

    Each entry lists the names of one column. With `in_part`, some of the words of a name are enough.
    """
    ways: list[Callable[[Cell], str]] = [as_text, _spelling, name_of]
    for way in ways:
        if way(wanted) and (found := [i for i, own in enumerate(names) if way(wanted) in map(way, own)]):
            return found
    words = set(words_of(wanted))
    return [i for i, own in enumerate(names) if in_part and words and words <= set(words_of(" ".join(own)))]


def columns_named(wanted: str, cells: Sequence[Cell]) -> list[int]:
    """The columns of a header that `wanted` names, by heading or else by letter."""
    by_heading = best_named(wanted, [[as_text(cell)] for cell in cells])
    return by_heading or [column for column in range(len(cells)) if letter_of(column) == wanted]


@dataclasses.dataclass(frozen=True)
class Candidate(Generic[T]):
    """One of the tables in a file.

    Attributes:
        labels: what tells it from the others, such as its sheet, column, sex and year.
        read: reads it.
        names: whatever else `column` may call it.
        letter: its column's letter.
        header: the file, sheet and row of its header, for messages.
        panel: which block of its sheet it is in.
        passed_over: why it is read only if asked for by name. Empty if it is offered.
    """

    labels: Mapping[str, str]
    read: Callable[[], T]
    names: tuple[str, ...] = ()
    letter: str = ""
    header: str = ""
    panel: int = 0
    passed_over: str = ""


def offered(candidates: Iterable[Candidate[T]]) -> list[Candidate[T]]:
    """Those that are offered, or all if none is."""
    every = list(candidates)
    return [candidate for candidate in every if not candidate.passed_over] or every


def values_of(candidates: Iterable[Candidate[T]], label: str) -> list[str]:
    """The different values of a label."""
    return list(dict.fromkeys(candidate.labels[label] for candidate in candidates if label in candidate.labels))


def listed(values: list[str]) -> str:
    if len(values) > 8 and all(map(str.isdecimal, values)):
        numbers = sorted(map(int, values))
        if numbers == list(range(numbers[0], numbers[-1] + 1)):
            return f"{numbers[0]} to {numbers[-1]}"
    if len(values) > 12 and all(re.fullmatch(r"\d{4}-\d\d-\d\d", value) for value in values):
        return f"{min(values)} to {max(values)}"
    return some_of([f'"{value}"' if "," in value else value for value in values], _MOST_CHOICES)


def matching(values: list[str], label: str, wanted: str) -> list[str]:
    """The values that `wanted` names. A year names the periods that hold it, unless one is that very year."""

    def standard(value: str) -> object:
        value = clean(value)
        return sex_named(value) if label == "sex" else (label == "year" and period_of(value)) or _spelling(value)

    exact = [value for value in values if value == wanted] or [v for v in values if standard(v) == standard(wanted)]
    if exact or label != "year" or not wanted.isdecimal():
        return exact
    return [value for value in values if (period := period_of(value)) and period[0] <= int(wanted) <= period[1]]


def _in_column(candidates: list[Candidate[T]], wanted: str) -> list[Candidate[T]]:
    names = [(candidate.labels.get("column", ""), *candidate.names) for candidate in candidates]
    found = best_named(wanted, [own[:1] for own in names]) or best_named(wanted, names)
    found = found or [index for index, candidate in enumerate(candidates) if candidate.letter == wanted]
    return [candidates[index] for index in found or best_named(wanted, names, in_part=True)]


def _numbered(candidates: list[Candidate[T]]) -> list[Candidate[T]]:
    """`candidates`, with a number for a label wherever nothing else tells two apart."""
    shown = offered(candidates)
    if len({tuple(sorted(candidate.labels.items())) for candidate in shown}) == len(shown):
        return candidates
    return [dataclasses.replace(one, labels={**one.labels, "table": str(n)}) for n, one in enumerate(shown, 1)]


def _where(candidates: list[Candidate[T]], path: PathLike) -> str:
    headers = {candidate.header for candidate in offered(candidates)}
    return (headers.pop() if len(headers) == 1 else "") or str(path)


def narrow(candidates: list[Candidate[T]], choices: Mapping[str, Choice], path: PathLike) -> list[Candidate[T]]:
    """The candidates that bear out every choice. One that the file does not bear out is refused."""
    for label in ("sheet", "column", "date", "year", "sex", "table"):
        if label == "table":
            candidates = _numbered(candidates)
        if choices.get(label) is None:
            continue
        wanted, values = str(choices[label]), values_of(candidates, label)
        if not values:
            raise InputError(f"{path}: does not label its rates by {label}, so leave out the {label}.")
        if label == "column":
            kept = _in_column(candidates, wanted)
        else:
            matches = matching(values, label, wanted)
            kept = [candidate for candidate in candidates if candidate.labels.get(label) in matches]
        if not kept:
            advice = f"Choose the {label} from: {listed(values_of(offered(candidates), label) or values)}."
            raise InputError(f"{_where(candidates, path)}: has no {label} {wanted!r}. {advice}")
        if label == "sex":  # a block whose columns name no sex may be the one that was meant
            sheets = {candidate.labels.get("sheet") for candidate in kept}
            named = {(one.labels.get("sheet"), one.panel) for one in candidates if "sex" in one.labels}
            unnamed = [one for one in candidates if (one.labels.get("sheet"), one.panel) not in named]
            kept += [one for one in unnamed if one.labels.get("sheet") in sheets]
        candidates = kept
    candidates = offered(candidates)
    if candidates[0].passed_over and choices.get("column") is None and choices.get("table") is None:
        columns = listed(values_of(candidates, "column"))
        raise InputError(f"{_where(candidates, path)}: {candidates[0].passed_over} The columns are: {columns}.")
    return candidates


def only(candidates: list[Candidate[T]], path: PathLike, plural: str) -> Candidate[T]:
    """The one candidate, or an error that lists the choices that would leave one."""
    if len(candidates) == 1:
        return candidates[0]
    lines, needed = [], []

    def groups(labels: list[str]) -> int:
        return len({tuple(candidate.labels.get(label) for label in labels) for candidate in candidates})

    for label in ("sex", "year", "date", "sheet", "table", "column"):
        values = values_of(candidates, label)
        is_partial = any(label not in candidate.labels for candidate in candidates)
        adds = groups([*needed, label]) > groups(needed)
        if len(values) > 1 and (adds or (label == "column" and needed == ["table"])):
            lines.append(f"\n  {label}: {listed(values)}")
            needed += [label] * (not is_partial)
    advice = "Choose" + "".join(lines) if lines else "Label each by sex or year, or keep only one."
    if len(lines) == 1:
        advice = advice.replace("\n  sheet:", " a sheet from:")
    raise InputError(f"{_where(candidates, path)}: holds {len(candidates):,} {plural}. {advice}")


def by_year(candidates: list[Candidate[T]], path: PathLike, plural: str) -> dict[int, Candidate[T]]:
    """The one candidate of each year, in order. A period counts as its middle year."""
    groups: dict[int, list[Candidate[T]]] = {}
    for candidate in candidates:
        year = candidate.labels.get("year", "")
        first, last = period_of(year) or (int(year) if year.isdecimal() else 0,) * 2
        groups.setdefault((first + last) // 2, []).append(candidate)
    if 0 in groups:
        only(candidates, path, plural)
    return {year: only(group, path, f"{plural} for {year}") for year, group in sorted(groups.items())}
