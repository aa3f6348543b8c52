"""Reading the moments that `calibrate` is to match, with their covariance and weights."""

import dataclasses
import re
import warnings
from collections.abc import Sequence

import numpy as np

from pensionjax.analysis.measures import NAME
from pensionjax.analysis.moments import Moments, When
from pensionjax.core.errors import InputError
from pensionjax.io.records import report, spans
from pensionjax.io.tables.blocks import read_table
from pensionjax.io.tables.cells import Cell, as_text, is_missing, letter_of, name_of, parse_number, words_of
from pensionjax.io.tables.choices import ColumnChoice, Columns, parse_columns
from pensionjax.io.tables.files import File, Where
from pensionjax.io.tables.named import headed, named_columns, one_of, require_used
from pensionjax.io.tables.notes import TOTAL, is_comment
from pensionjax.io.tables.sheets import Row
from pensionjax.io.tables.table import Table, some_of
from pensionjax.io.text import PathLike

_NAMES = {
    "moment": {"moment", "moments", "name", "series", "target", "variable"},
    "date": {"date", "age", "ages", "ageband", "agegroup", "time", "period"},
    "value": {"value", "mean", "estimate", "data"},
    "standard_error": {"standarderror", "se", "stderr", "stderror", "sterr"},
    "weight": {"weight", "weights"},
    "statistic": {"statistic", "stat"},
    "group": {"group", "where"},
}
_ERROR_OF = re.compile(r"(.+)_(?:se|standard_error|stderr)")


def read_moments(
    path: PathLike,
    *,
    covariance: PathLike | None = None,
    weights: PathLike | None = None,
    sheet: str | None = None,
    column: ColumnChoice = None,
    where: Where = None,
) -> Moments:
    """The moments in a table, which has either of two layouts.

    * A row for each moment: `moment`, `value`, and optionally `age` (or `date`), `standard_error` and `weight`. The age
      is left empty for a summary result, and may be a band such as 30-39. A column `statistic` may give median, p25 or
      "> 0", and a column `group` such as "sex = female".
    * A row for each age: `age`, and a column for each series, with its standard errors in `NAME_se`. A cell that is
      empty, or has a mark such as n/a, gives no moment and is listed as skipped in the file's `Record`. The moments
      are in order of series, and within each in the order of the rows.

    A spreadsheet's error value, such as #DIV/0! or #N/A, is refused.

    Args:
        path: a CSV, TSV, text, xlsx or xls file.
        covariance: a file with the covariance matrix of the moments, in their order. Labels are optional.
        weights: a file with the weighting matrix, likewise.
        sheet: the name of a workbook's sheet.
        column: what columns mean, as "value=Sample mean". "ignore=NAME" skips a column.
        where: the rows to read from a stacked file, as {"wave": "2022"}.
    """
    chosen = parse_columns(column, [*_NAMES, "ignore"])

    def is_header(cells: Sequence[Cell]) -> bool:
        given = chosen.given_as("moment", cells) or chosen.given_as("date", cells)
        names = set(map(name_of, cells))
        is_long = names & _NAMES["moment"] and names & _NAMES["value"]
        return len(cells) > 1 and bool(given or is_long or names & _NAMES["date"]) and not any(map(parse_number, cells))

    def needed(cells: Sequence[Cell]) -> list[int]:
        return headed(cells, _NAMES["value"]) or headed(cells, _NAMES["date"])

    table = read_table(File(path, sheet, where), is_header, "moment and value, or age and the names of series", needed)
    columns = _columns(table, chosen)
    try:
        moments = _by_moment(table, columns) if "moment" in columns else _by_date(table, columns, chosen)
    except InputError as error:
        raise error if str(error).startswith(table.source) else table.error(str(error)) from None
    for field, own, file in (("covariance", "standard errors", covariance), ("weights", "weights", weights)):
        if file is not None and getattr(moments, field) is not None:
            raise table.error(f"has {own} of its own, so leave out either those or {field}=.", table.header)
        if file is not None:
            moments = dataclasses.replace(moments, **{field: _read_matrix(file, moments)})
    return moments


def heads_moments(cells: Sequence[Cell]) -> bool:
    """Whether a row is plainly the header of moments, and not that of market data by date."""
    has = {key for key, names in _NAMES.items() if names & set(map(name_of, cells))}
    keys = set(map(_key, cells))
    if {"moment", "value"} <= has:
        return bool(keys & {"moment", "moments", "target"}) or "standard_error" in has
    has_errors = any(found[1] in keys for key in keys if (found := _ERROR_OF.fullmatch(key)))
    return ("date" in has and has_errors) or ("age" in keys and bool(keys & {"wealth", "consumption"}))


def _columns(table: Table, chosen: Columns) -> dict[str, int]:
    """The column of each meaning that the table has."""
    given, cells = named_columns(table, chosen), table.header.cells
    free = [number for number in range(len(cells)) if not any(number in taken for taken in given.values())]
    found = {key: given.get(key) or [n for n in free if name_of(cells[n]) in names] for key, names in _NAMES.items()}
    found |= {} if found["moment"] else {"statistic": [], "group": []}
    columns = {key: one_of(table, key, numbers, chosen) for key, numbers in found.items() if numbers}
    if "moment" in columns:
        columns["value"] = one_of(table, "value", found["value"], chosen)
        require_used(table, chosen, list(columns.values()))
    return columns


def _key(cell: Cell) -> str:
    """A result's name from a heading such as "Equity share (%)". One that is written as a key is kept as it is."""
    if NAME.fullmatch(_ERROR_OF.sub(r"\1", as_text(cell))):
        return as_text(cell)
    text = re.sub(r"\s*(\(.*\)|\[%\]|%)$", "", as_text(cell)).rstrip(".")
    return text if "." in text or re.fullmatch(r"[a-z][a-z0-9_]*", text) else "_".join(words_of(text))


def _only(table: Table, kept: Sequence[bool]) -> Table:
    return dataclasses.replace(table, rows=[row for row, keep in zip(table.rows, kept, strict=True) if keep])


def _each(table: Table, column: int) -> np.ndarray:
    """A column in which each row has a unit of its own, so that only some may have a % sign."""
    signed, values = np.array([as_text(row.at(column)).endswith("%") for row in table.rows]), np.zeros(len(table.rows))
    for kept in (signed, ~signed):
        values[kept] = _only(table, list(kept)).numbers(column)
    return values


def _dates(table: Table, column: int) -> list[When]:
    """Dates, and bands of them such as 30-39."""
    bands = [re.fullmatch(r"(\d+) ?(?:-|to) ?(\d+)", as_text(row.at(column))) for row in table.rows]
    single = iter(_only(table, [not band for band in bands]).numbers(column).tolist())
    return [(float(band[1]), float(band[2])) if band else next(single) for band in bands]


def _named(table: Table, row: Row, columns: dict[str, int]) -> str:
    """A row's moment, with any statistic (median, p25, > 0) and group (sex = female) that have columns of their own."""
    statistic, group = (as_text(row.at(columns[key])) if key in columns else "" for key in ("statistic", "group"))
    name, statistic = _key(row.at(columns["moment"])), statistic.lower() or "mean"
    name, statistic = (f"{name} {statistic}", "share") if statistic.startswith(">") else (name, statistic)
    if "=" in group:
        return f"{statistic}({name} | {group})"
    if not is_missing(group) and group.lower() not in ("all", "total"):
        advice = f'If it picks people, write it as "COLUMN = {group}".'
        warnings.warn(f"{table.source}: the group {group!r} is taken for everybody. {advice}", stacklevel=5)
    return name if statistic == "mean" else f"{statistic}({name})"


def _variances(table: Table, column: int, errors: np.ndarray) -> np.ndarray:
    table.require(column, errors > 0, "a standard error must be above 0")
    return errors**2


def _without_total(table: Table, name: int, value: int) -> Table:
    """`table` less a last row that is called a total and is the sum of the others. Any other could be a moment."""
    if len(table.rows) < 2 or not TOTAL.fullmatch(as_text(table.rows[-1].at(name))):
        return table
    *others, last = _each(table, value)
    if not np.isclose(last, sum(others), rtol=1e-6, atol=0):
        return table
    return dataclasses.replace(table, rows=table.rows[:-1], skipped=[*table.skipped, table.rows[-1]])


def _is_remarks(table: Table, column: int) -> bool:
    """Whether a column has words, and nothing that could be a figure or the failure to compute one."""
    texts = [as_text(row.at(column)) for row in table.rows]
    return not all(map(is_missing, texts)) and not any(re.search(r"\d|^#", text) for text in texts)


def _by_moment(table: Table, columns: dict[str, int]) -> Moments:
    table.refuse_errors(columns.values())
    table = _without_total(table, columns["moment"], columns["value"])
    names = [_named(table, row, columns) for row in table.rows]
    table.require(columns["moment"], np.array(names) != "", "each moment needs a name")
    dates: list[When | None] = [None] * len(names)
    notes = []
    if "date" in columns:
        dated = [not is_missing(row.at(columns["date"])) for row in table.rows]
        numbers = iter(_dates(_only(table, dated), columns["date"]))
        dates = [next(numbers) if has_one else None for has_one in dated]
        if undated := [name for name, has_one in zip(names, dated, strict=True) if not has_one]:
            notes = [f"With no age or date, these are taken for summary results: {some_of(undated)}."]
    error, weight = columns.get("standard_error"), columns.get("weight")
    moments = Moments(
        names,
        dates,
        _each(table, columns["value"]),
        None if error is None else _variances(table, error, _each(table, error)),
        None if weight is None else table.numbers(weight),
    )
    report(table.record("moments", columns, notes=notes))
    return moments


def _by_date(table: Table, columns: dict[str, int], chosen: Columns) -> Moments:
    date, cells = one_of(table, "date", [columns["date"]] if "date" in columns else [], chosen), table.header.cells
    skipped = {date, *table.picked_by, *named_columns(table, chosen).get("ignore", ())}
    picked = chosen.picked(cells)
    skipped |= {
        number
        for number, cell in enumerate(cells)
        if number not in picked and not _ERROR_OF.fullmatch(_key(cell)) and _is_remarks(table, number)
    }
    keys = {number: _key(cell) for number, cell in enumerate(cells) if number not in skipped and cell != ""}
    errors = {found[1]: number for number, key in keys.items() if (found := _ERROR_OF.fullmatch(key))}
    series = {number: key for number, key in keys.items() if number not in errors.values()}
    if picked:
        series = {number: key for number, key in series.items() if number in picked}
    elif strays := errors.keys() - set(series.values()):
        raise table.error(f"has standard errors of {min(strays)}, but no column of that name.", table.header)
    if not series or set(columns.values()) & set(series):
        raise table.error("needs a column named moment, or columns that are named after series.", table.header)
    if (lacking := set(series.values()) - errors.keys()) and lacking != set(series.values()):
        advice = f"so it needs {min(lacking)}_se too. If that column is no series, skip it as ignore=NAME."
        raise table.error(f"has standard errors for some series, {advice}", table.header)
    used = {key: [number, *([] if lacking else [errors[key]])] for number, key in series.items()}
    table.refuse_errors([date, *(number for numbers in used.values() for number in numbers)])
    table.check_shape()
    names, dates, values, variances, gaps = [], [], [], [], []
    for number, key in series.items():
        present = _only(table, [not is_missing(row.at(number)) for row in table.rows])
        if absent := spans(row.number for row in table.rows if is_missing(row.at(number))):
            rows = "row" if absent.isdigit() else "rows"
            gaps.append(f"{rows} {absent} of {table.describe(number)}, where no figure is given")
        if not present.rows:
            continue
        names += [key] * len(present.rows)
        dates += _dates(present, date)
        values += present.numbers(number).tolist()
        if not lacking:
            if present.divisor(number) != present.divisor(errors[key]):
                raise table.error(f"{key} and its standard errors are in different units. Use one.", table.header)
            variances += _variances(present, errors[key], present.numbers(errors[key])).tolist()
    if not names:
        raise table.error(f"has no figure under {some_of([table.describe(number) for number in series])}.")
    report(table.record("moments", {"date": date} | used, skipped=gaps))
    return Moments(names, dates, np.array(values), None if lacking else np.array(variances))


def _read_matrix(path: PathLike, moments: Moments) -> np.ndarray:
    """The square matrix that ends a file's first sheet. What stands above it and to its left is taken for labels."""
    sheets, size = [sheet for sheet in File(path).sheets() if not sheet.hidden], len(moments.names)
    rows = [row for row in sheets[0].rows if not is_comment(row)] if sheets else []
    above, rows = rows[:-size], rows[-size:]
    widths = {len(row.cells) for row in rows}
    if len(rows) < size or len(widths) > 1 or min(widths) < size:
        raise InputError(f"{path}: needs {size} rows of {size} numbers, one for each moment.")
    first = min(widths) - size
    counting = [[str(start + number) for number in range(size)] for start in (0, 1)]
    for row in above:
        cells = row.cells[-size:]
        numbers_columns = list(map(as_text, cells)) in counting and not any(map(parse_number, row.cells[:-size]))
        if len(cells) == size and all(map(parse_number, cells)) and not numbers_columns:
            raise InputError(f"{path}: has more than {size} rows of numbers, but there are {size} moments.")
    for row, name, label in zip(rows, moments.names, moments.labels, strict=True):
        words = set(words_of(" ".join(map(as_text, row.cells[:first]))))
        others = [other for other in moments.labels if set(words_of(other)) <= words | {"at"}]
        names = {other for other in moments.names if set(words_of(other)) <= words}
        if (others and label not in others) or (names and name not in names):
            raise InputError(f"{path}, row {row.number}: is labelled as another moment than {label}. Use one order.")
    header = Row(0, [f"column {letter_of(number)}" for number in range(first + size)])
    table = Table(sheets[0], above, header, rows)
    matrix = np.column_stack([table.numbers(first + number) for number in range(size)])
    report(table.record("matrix", {"matrix": range(first, first + size)}))
    return matrix
