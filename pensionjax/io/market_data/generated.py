"""The layouts in which generators write scenarios: one long table, a grid for each series, or NumPy arrays."""

import contextlib
import itertools
import math
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from pensionjax.core.errors import InputError
from pensionjax.economy.scenarios.base import PERIODS
from pensionjax.io.market_data.columns import SCENARIO, SERIES, Columns, choose, pairs
from pensionjax.io.market_data.conventions import Conventions
from pensionjax.io.market_data.frames import Frames, numbers, units_shown
from pensionjax.io.market_data.periods import consecutive, is_date, read_dates
from pensionjax.io.market_data.spool import BLOCK, Spool
from pensionjax.io.tables.cells import Cell, as_text, name_of, parse_number
from pensionjax.io.tables.notes import with_units
from pensionjax.io.tables.sheets import Row, Sheet

_PERIOD = r"(proj(ection)?)?(year|month|quarter|date|t|time|step|timestep|period)s?"


class Raw(NamedTuple):
    """A generator's numbers as written, with each series' name and heading, and what the layout says of them."""

    spool: Spool
    names: list[str]
    headings: list[str]
    found: Conventions = Conventions()
    skipped: Sequence[str] = ()


def _raw(spool: Spool, chosen: Mapping[str, int], headings: Sequence[str], found: Conventions) -> Raw:
    unused = [heading for place, heading in enumerate(headings) if heading and place not in chosen.values()]
    return Raw(spool, list(chosen), [headings[place] for place in chosen.values()], found, unused)


def _key(header: Row, given: str | None, pattern: str) -> int | None:
    wanted = pattern if given is None else re.escape(name_of(given))
    return next((place for place, cell in enumerate(header.cells) if re.fullmatch(wanted, name_of(cell))), None)


def long_header(head: Sheet, scenario_column: str | None, date_column: str | None) -> Row | None:
    """The header of a table that has a row for each scenario and period, or None."""
    for row, below in itertools.pairwise([*head.rows[:50], Row(0, ["none"])]):
        if None not in (_key(row, scenario_column, SCENARIO), _key(row, date_column, _PERIOD)):
            return Row(below.number, fuller.cells) if (fuller := with_units(row, below)) else row
    if scenario_column is not None:
        start = ", ".join(map(as_text, head.rows[0].cells)) if head.rows else ""
        problem = f"needs a header with {scenario_column!r} and a column of periods, which date_column can name"
        raise InputError(f"{problem}. It starts: {start:.200}.")
    return None


def scenarios_across(header: Row) -> bool:
    """Whether a header numbers the scenarios, as "Scenario 1" and "Scenario 2" do."""
    return len(header.cells) > 2 and all(re.fullmatch(SCENARIO + r"\d+", name_of(cell)) for cell in header.cells[1:])


def _frequency(labels: Sequence[Cell], heading: str) -> tuple[np.ndarray, str | None]:
    """The order of the periods, after raising for a gap, and their frequency if the labels show it."""
    unit = next((word for word in ("year", "quarter", "month") if word in name_of(heading)), None)
    if all(map(is_date, labels)) and (unit == "year" or not all(re.fullmatch(r"\d{4}", as_text(x)) for x in labels)):
        with contextlib.suppress(InputError) if unit == "year" else contextlib.nullcontext():
            dates = read_dates(labels)
            order = sorted(range(len(dates)), key=dates.__getitem__)
            return np.array(order), consecutive(sorted(dates), [labels[place] for place in order]).frequency
    for cell in itertools.filterfalse(parse_number, labels):
        raise InputError(f"has {cell!r:.40} among its periods, where a number or a date was expected.")
    times = np.array([number.value for cell in labels if (number := parse_number(cell))])
    order = np.argsort(times)
    gaps = np.diff(times[order])
    if len(gaps) == 0:
        return order, None
    for place in np.flatnonzero(gaps > 1.2 * gaps.min())[:1]:
        raise InputError(f"has a gap between the periods {times[order[place]]:g} and {times[order[place + 1]]:g}.")
    if unit is None:
        return order, None
    per_year = PERIODS[unit + "ly"] / gaps.mean()
    frequency = next((name for name, count in PERIODS.items() if abs(per_year / count - 1) < 0.02), None)
    if frequency is None:
        raise InputError(f"has periods {gaps.mean():g} {unit}s apart, and not a year, a quarter or a month.")
    return order, frequency


def read_long(
    table: Frames, header: Row, columns: Columns | None, scenario_column: str | None, date_column: str | None
) -> Raw:
    """A row for each scenario and period, in any order. The series are columns, or are named in a column."""
    import pandas as pd

    found = _key(header, scenario_column, SCENARIO), _key(header, date_column, _PERIOD), _key(header, None, SERIES)
    keys = [place for place in found if place is not None]
    body = [row for row in table.head.rows if row.number > header.number]

    def heading(place: int) -> str:
        """That of a column which may hold a series, or ""."""
        cells = [row.at(place) for row in body if row.at(place) != ""]
        is_key = place in keys or name_of(header.at(place)) in map(name_of, table.head.where)
        is_key = is_key or re.fullmatch(_PERIOD + r"|index|unnamed\d", name_of(header.at(place)))
        return "" if is_key or (cells and not any(map(parse_number, cells))) else as_text(header.at(place))

    headings = [heading(place) for place in range(len(header.cells))]

    def frames(values: Sequence[int]) -> Iterator[Any]:
        for frame in table.read(body[0].number if body else header.number + 1, [*keys, *values], keys):
            frame = frame[frame.iloc[:, 1:].notna().any(axis=1)]  # a note fills the first column alone
            for number in frame.index[frame[keys].isna().any(axis=1)][:1]:
                raise InputError(f"does not say which scenario and period row {number} belongs to.")
            yield frame

    def labels(cells: Any) -> list[str]:
        """Text that is the same whichever type a run of rows was read as."""
        return [as_text(float(x) if isinstance(x, int | float | np.number) else str(x).strip()) for x in cells]

    places: list[dict[str, int]] = [{} for _ in keys]
    for frame in frames([]):
        for key, seen in zip(keys, places, strict=True):
            for text in labels(frame[key].unique()):
                seen.setdefault(text, len(seen))
    if not places[0]:
        raise InputError("has a header, but no rows of numbers below it.")
    periods = list(places[1])
    order, frequency = _frequency(periods, as_text(header.at(keys[1])))
    places[1] = {periods[index]: place for place, index in enumerate(order)}
    if stacked := len(keys) == 3:
        values = list(choose(None, headings).values())
        if len(values) > 1:
            raise InputError(f"names its series in {header.at(keys[2])}, so it needs just one column of numbers.")
        chosen = choose(columns, list(places[2]), "name")
        headings = [f"{name} {headings[values[0]]}" for name in places[2]]
        layers = list(chosen.values())
        places[2] = {name: layers.index(place) if place in layers else -1 for name, place in places[2].items()}
    else:
        chosen = choose(columns, headings)
        values = list(chosen.values())
    spool = Spool((len(places[0]), len(periods), len(chosen)))
    filled, signs = np.zeros(spool.shape[: len(keys)], bool), set()
    for frame in frames(values):
        coded = [pd.factorize(frame[key]) for key in keys]
        at = [
            np.array([p[x] for x in labels(texts)], int)[codes] for p, (codes, texts) in zip(places, coded, strict=True)
        ]
        wanted = at[-1] >= 0
        frame, flat = frame[wanted], np.ravel_multi_index([index[wanted] for index in at], filled.shape)
        for row in np.flatnonzero(filled.flat[flat] | pd.Index(flat).duplicated())[:1]:
            raise InputError(f"repeats in row {frame.index[row]} a scenario and period that an earlier row has.")
        filled.flat[flat] = True
        written, signed = numbers(frame[values], table.head.delimiter)
        spool.view().reshape(filled.size, -1)[flat] = written
        signs |= {signed} if len(frame) else set()
    if not filled.all():
        scenario, period, *series = np.unravel_index(np.argmin(filled), filled.shape)
        what = f" of {list(chosen)[series[0]]}" if stacked else ""
        where = f"period {periods[order[period]]}{what} in scenario {list(places[0])[scenario]}"
        raise InputError(f"has a gap: there is no row for {where}. Every scenario must cover the same periods.")
    conventions = Conventions(units=units_shown(signs), frequency=frequency)
    return _raw(spool, chosen, headings, conventions)


def _are_labels(cells: Sequence[Cell]) -> bool:
    """Whether cells are text, or count up in equal whole steps, as no returns do."""
    found = [number.value for cell in cells if (number := parse_number(cell))]
    if len(found) <= len(cells) / 2:
        return any(cell != "" for cell in cells)
    steps = set(np.diff(found))
    return len(found) > 2 and len(steps) == 1 and found[1] > found[0] and all(value.is_integer() for value in found)


class _Grid(NamedTuple):
    """Where a table's numbers are, and what its labels say."""

    first: int
    columns: range
    across: bool  # whether each scenario is a column
    frequency: str | None


def _grid(head: Sheet, rows: str | None) -> _Grid:
    width = max((len(row.cells) for row in head.rows), default=0)
    body = list(itertools.dropwhile(lambda row: len(row.cells) <= width // 2, head.rows))
    header = body.pop(0) if body and _are_labels(body[0].cells[width > 3 :]) else None
    if not body or not any(map(parse_number, body[0].cells)):
        raise InputError("holds neither dated rows, nor columns of scenarios and periods, nor a grid of numbers.")
    corner = name_of(header.at(0)) if header else ""
    if header and rows is None and not all(re.search(r"\d", as_text(cell)) for cell in header.cells[1:]):
        raise InputError(
            f"has named columns, but neither a column of scenarios nor one of dates such as 2024, 202401 or "
            f"2024-01-31: its first row starts {as_text(body[0].at(0))!r:.40}. See scenario_column and date_column."
        )
    labelled = _are_labels([row.at(0) for row in body if len(row.cells) > 1])
    labelled |= bool(re.fullmatch(f"{SCENARIO}|{_PERIOD}", corner))
    shown = header is not None and (scenarios_across(header) or bool(re.fullmatch(_PERIOD, corner)))
    across = shown if rows is None else rows == "periods"
    words = " ".join(map(as_text, header.cells)).lower() if header and not across else ""
    units = [word + "ly" for word in ("year", "quarter", "month") if word in words]
    frequency = units[0] if len(units) == 1 else None
    if across and labelled:
        frequency = _frequency([row.at(0) for row in body if len(row.cells) > 1], corner)[1]
    elif header is not None and not across:
        periods = [re.sub(r"^[a-z_ ]+(?=\d+$)", "", as_text(cell).lower()) for cell in header.cells[labelled:]]
        if all(parse_number(cell) or is_date(cell) for cell in periods):
            order, frequency = _frequency(periods, frequency or "")
            if (np.diff(order) < 0).any():
                raise InputError("has periods that do not run forward from left to right.")
    return _Grid(body[0].number, range(int(labelled), width), across, frequency)


def read_grids(tables: Mapping[str, Callable[[], Frames]], columns: Columns | None, rows: str | None, what: str) -> Raw:
    """A file or a sheet (`what`) for each series, with a row for each scenario unless its labels or `rows` say not."""
    headings = list(tables)
    chosen, spool, signs, frequencies = choose(columns, headings, what), None, set(), set()
    for layer, heading in enumerate(headings[place] for place in chosen.values()):
        try:
            table = tables[heading]()
            grid = _grid(table.head, rows)

            def frames(table: Frames = table, grid: _Grid = grid) -> Iterator[Any]:
                for frame in table.read(grid.first, grid.columns, ()):
                    yield frame[frame.iloc[:, 1:].notna().any(axis=1) | (frame.shape[1] == 1)]  # not notes

            shape = (sum(map(len, frames())), len(grid.columns))[:: -1 if grid.across else 1]
            spool = spool or Spool((shape[0], shape[1], len(chosen)))
            if shape != spool.shape[:2]:
                sizes = "{:,} scenarios of {} numbers"
                raise InputError(f"has {sizes.format(*shape)}, and the first has {sizes.format(*spool.shape[:2])}.")
            start = 0
            for frame in frames():
                written, signed = numbers(frame, table.head.delimiter)
                view = spool.view()[:, :, layer]
                (view.T if grid.across else view)[start : (start := start + len(frame))] = written
                signs.add(signed)
            frequencies.add(grid.frequency)
        except InputError as error:
            raise InputError(f"its {what} {heading!r} {error}" if len(tables) > 1 else str(error)) from None
    if len(frequencies - {None}) > 1:
        raise InputError(f"has {what}s with periods of different lengths.")
    assert spool is not None
    found = Conventions(units=units_shown(signs), frequency=next(iter(frequencies - {None}), None))
    return _raw(spool, chosen, headings, found)


class _Array(NamedTuple):
    shape: tuple[int, ...]
    by_column: bool
    dtype: np.dtype[Any]


def _array_header(file: IO[bytes]) -> _Array:
    old = np.lib.format.read_magic(file) == (1, 0)
    return _Array(*(np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file))


def _copy(file: IO[bytes], target: Callable[[], np.ndarray]) -> None:
    """Stream an array into a view of the same shape, along the axis in which the file holds it."""
    array = _array_header(file)
    shape = array.shape[:: -1 if array.by_column else 1]
    rows = max(BLOCK // math.prod(shape[1:]), 1)
    for start in range(0, shape[0], rows):
        part = (target().T if array.by_column else target())[start : start + rows]
        part[:] = np.frombuffer(file.read(part.size * array.dtype.itemsize), array.dtype).reshape(part.shape)


def read_arrays(path: Path, columns: Columns | None) -> Raw:
    """An npz or npy file: an array of shape (scenarios, periods) a series, or one with the series on a third axis."""
    try:
        with contextlib.ExitStack() as stack:
            archive = stack.enter_context(zipfile.ZipFile(path)) if zipfile.is_zipfile(path) else None

            def opened(name: str) -> IO[bytes]:
                return stack.enter_context(archive.open(name + ".npy") if archive else path.open("rb"))

            members = [name.removesuffix(".npy") for name in archive.namelist()] if archive else [path.stem]
            return _arrays({name: _array_header(opened(name)) for name in members}, opened, columns)
    except InputError:
        raise
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"is damaged or cut short ({error}). Write it again with numpy.savez.") from None


def _arrays(arrays: dict[str, _Array], opened: Callable[[str], IO[bytes]], columns: Columns | None) -> Raw:
    shapes = {name: array.shape for name, array in arrays.items() if array.dtype.kind in "fiu"}
    flat, deep = ([name for name, shape in shapes.items() if len(shape) == size] for size in (2, 3))
    if flat and not deep:
        chosen = {name: flat[place] for name, place in choose(columns, flat, "array").items()}
        if len(sizes := {shapes[name] for name in chosen.values()}) > 1:
            raise InputError(f"has arrays of the shapes {sorted(sizes)}. Choose those of one shape, with `columns`.")
        scenarios, periods = sizes.pop()
        spool = Spool((scenarios, periods, len(chosen)))
        for layer, name in enumerate(chosen.values()):
            _copy(opened(name), lambda layer=layer: spool.view()[:, :, layer])
        return Raw(spool, list(chosen), list(chosen.values()))
    if len(deep) != 1:
        raise InputError("needs an array of shape (scenarios, periods) a series, or one (scenarios, periods, series).")
    scenarios, periods, size = shapes[deep[0]]
    texts = [name for name, array in arrays.items() if array.dtype.kind in "US" and array.shape == (size,)]
    if len(texts) == 1:
        headings = np.lib.format.read_array(opened(texts[0])).astype(str).tolist()
    elif len(headings := [heading for _, heading in pairs(columns) or ()]) != size:
        raise InputError(f"has {size} series without names. List their names in order, in `columns`.")
    chosen = choose(columns, headings, "name")
    whole = Spool((scenarios, periods, size))
    _copy(opened(deep[0]), whole.view)
    spool, layers = whole, list(chosen.values())
    if layers != list(range(size)):
        spool = Spool((scenarios, periods, len(layers)))
        for block in whole.blocks():
            spool.view()[block] = whole.view()[block][:, :, layers]
    return _raw(spool, chosen, headings, Conventions())
