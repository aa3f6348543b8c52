"""`read_scenarios`: any file of market history or of a generator's scenarios."""

import dataclasses
import functools
import hashlib
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core.errors import InputError
from pensionjax.core.parts import real, setting
from pensionjax.economy.scenarios.base import INFLATION, PERIODS
from pensionjax.economy.scenarios.history import History
from pensionjax.economy.scenarios.sets import FiniteScenarios, require_gross
from pensionjax.economy.scenarios.statistics import yearly_statistics
from pensionjax.io.market_data import dated, frames, generated
from pensionjax.io.market_data.columns import Columns, Pairs, find, pairs
from pensionjax.io.market_data.conventions import Conventions, evidence, require_plausible, settle
from pensionjax.io.market_data.history import Asked, read_prices, read_returns, with_inflation
from pensionjax.io.market_data.published import Layout, published_layout
from pensionjax.io.market_data.spool import Spool
from pensionjax.io.records import Record, report
from pensionjax.io.tables.cells import as_text
from pensionjax.io.tables.dates import given_order
from pensionjax.io.tables.files import File, Where
from pensionjax.io.tables.workbooks import is_workbook
from pensionjax.io.text import PathLike

_TURNED_AT_ONCE = 128  # scenarios, so few that transposing them stays in the cache
_MOST_PICKED_BYTES = 2**30  # of a history, or of a file whose rows are picked: both are read whole
_ROWS = ("scenarios", "periods", "series")
_TABLES = (".csv", ".tsv", ".txt", ".dat", ".parquet", ".xlsx", ".xls")


class _Request(NamedTuple):
    """How a generator's file is to be read. The fields are those of `ScenarioFile`."""

    file: str
    columns: Pairs | None
    where: Pairs | None
    sheet: str | None
    scenario_column: str | None
    date_column: str | None
    rows: str | None
    values: str | None
    units: str | None
    money: str | None
    frequency: str | None


class _Store(NamedTuple):
    """Gross returns: the first `periods` of each scenario in `spool`."""

    spool: Spool
    periods: int
    names: tuple[str, ...]
    conventions: Conventions
    record: Record


@contextmanager
def _about(path: PathLike) -> Iterator[None]:
    """Name `path` in any error that does not."""
    try:
        yield
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(str(path)) else f"{path}: {error}") from None


def _files(path: Path) -> list[Path]:
    """The file itself, or the tables in a folder."""
    if not path.is_dir():
        return [path]
    return sorted(file for file in path.iterdir() if file.suffix.lower() in _TABLES and file.name[0] not in ".~")


def _stamp(path: Path, sampled: bool = False) -> str:
    """A digest of the files' names and contents. A saved result may hold one that `sampled` 64 MB of each."""
    digest = hashlib.sha256()
    for file in _files(path):
        frames.first_bytes(file, 1)
        size = file.stat().st_size
        digest.update(f"{file.name if path.is_dir() else ''} {size}".encode())
        with file.open("rb") as opened:
            for start in range(0, size, max(size // 64 * sampled, 2**20)):
                opened.seek(start)
                digest.update(opened.read(2**20))
    return digest.hexdigest()[:16]


def _is_arrays(path: Path) -> bool:
    if frames.first_bytes(path, 6) == b"\x93NUMPY" or path.suffix.lower() == ".npz":
        return True
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return all(name.endswith(".npy") for name in archive.namelist())


def _tables(file: File, whole: bool = False) -> dict[str, frames.Frames]:
    """A file's tables, by the name of the sheet or else of the file. Their heads may be the `whole` of them."""
    path, whole = Path(file.path), whole or bool(file.where)
    start = frames.first_bytes(path, 8)
    if not start:
        raise InputError("is empty.")
    if file.sheet is not None and not is_workbook(start):
        raise InputError("is not a workbook, so leave out the sheet.")
    if start.startswith(b"PAR1"):
        table = frames.of_parquet(path, whole)
        return {path.stem: frames.of_sheet(file.picked([table.head])[0]) if whole else table}
    if not (whole or is_workbook(start) or path.stat().st_size < frames.HEAD):
        return {path.stem: frames.of_text(path)}
    sheets = [each for each in file.sheets(frames.is_wide) if each.rows or not each.name]
    if file.sheet is not None:
        sheets = [sheets[find(str(file.sheet), [each.name for each in sheets], "sheet")]]
    return {each.name or path.stem: frames.of_sheet(each) for each in sheets}


def _only_table(file: File) -> frames.Frames:
    tables = [table for table in _tables(file).values() if not table.head.hidden]
    if len(tables) != 1:
        raise InputError(f"has {len(tables)} sheets, where one was expected.")
    return tables[0]


def _history_layout(file: File, date_column: str | None, rows: str | None, table: int | None) -> Layout | None:
    """The table of history in a file, or None if it holds scenarios."""
    if (path := Path(file.path)).is_dir() or _is_arrays(path):
        return None
    sheets = [each.head for each in _tables(file).values()]
    heads = [each._replace(rows=each.rows[:250]) for each in sheets]
    seen = [each for each in heads if not each.hidden]
    if any(generated.long_header(each, None, date_column) for each in seen):
        return None
    if any(generated.scenarios_across(row) for each in seen for row in each.rows[:50]):
        return None
    if not published_layout(heads) and not any(dated.panels_on(each, date_column, rows) for each in heads):
        return None
    sheets = sheets if sheets[0].name else [each.head for each in _tables(file, whole=True).values()]
    return dated.find_layout(sheets, date_column, rows, table)


def _raw(request: _Request) -> generated.Raw:
    path, keys = Path(request.file), (request.scenario_column, request.date_column)
    opened = File(path, request.sheet, dict(request.where or ()), request.units)
    if path.is_dir():
        if not (files := _files(path)):
            raise InputError("is a folder without tables.")
        stems = tuple(
            (name, Path(file).stem if Path(file).suffix.lower() in _TABLES else file)
            for name, file in request.columns or ()
        )
        readers = {file.stem: functools.partial(_only_table, opened._replace(path=file)) for file in files}
        if len(readers) < len(files):
            raise InputError("has files whose names differ only in their endings. Keep one of each.")
        return generated.read_grids(readers, stems or None, request.rows, "file")
    if _is_arrays(path):
        _refuse({"where": request.where, "sheet": request.sheet}, "arrays")
        return generated.read_arrays(path, request.columns)
    tables, named = _tables(opened), {heading for _, heading in request.columns or ()}
    if hidden := [name for name, table in tables.items() if table.head.hidden and name not in named]:
        warnings.warn(f"{path}: its hidden sheets are left out unless named: {', '.join(hidden)}.", stacklevel=2)
    tables = {name: table for name, table in tables.items() if name not in hidden}
    long = {name: header for name, table in tables.items() if (header := generated.long_header(table.head, *keys))}
    if len(long) > 1:
        raise InputError(f"has several sheets of scenarios. Choose a sheet from: {', '.join(long)}.")
    for name, header in long.items():
        return generated.read_long(tables[name], header, request.columns, *keys)
    columns = request.columns
    if len(tables) == 1 and columns is not None and len(columns) == 1:  # one table needs only a name
        columns = ((columns[0][0], next(iter(tables))),)
    readers = {name: functools.partial(tables.__getitem__, name) for name in tables}
    raw = generated.read_grids(readers, columns, request.rows, "sheet")
    return raw._replace(skipped=[*raw.skipped, *(f"the hidden sheet {name}" for name in hidden)])


def _convert(request: _Request) -> _Store:
    """Read a generator's numbers, and turn them into gross returns where they lie."""
    raw = _raw(request)
    spool, least = raw.spool, np.inf
    for block in spool.blocks():
        least = np.fmin(least, np.fmin.reduce(spool.view()[block], axis=None))
    if least == np.inf:
        raise InputError("holds no numbers.")
    sample = np.array(spool.view()[next(spool.blocks())])
    shown = evidence(np.nan_to_num(sample, nan=least), raw.names, raw.headings)
    found = shown._replace(units=raw.found.units or shown.units, frequency=raw.found.frequency)
    conventions = settle(Conventions(request.values, request.units, request.money, request.frequency), found, least)
    # Generators often write the start as a period, with no return.
    skip = int(conventions.values != "index" and len(sample) > 1 and _is_start(sample[:, 0], conventions))
    periods = spool.shape[1] - skip - (conventions.values == "index")
    if periods < 1:
        raise InputError("holds no period of returns.")
    for block in spool.blocks():
        view = spool.view()[block]
        gross = conventions.gross(view[:, skip:])
        require_gross(gross, raw.names, block.start)
        if block.start == 0:
            require_plausible(gross, raw.names, conventions)
        view[:, :periods] = gross
    sample, frequency = spool.view()[next(spool.blocks()), :periods], conventions.frequency or ""
    span = f"{periods} periods of {'the first ' * (len(sample) < spool.shape[0])}{len(sample):,} scenarios"
    record = Record(
        file=Path(request.file).name,
        kind="scenarios",
        sheet=request.sheet or "",
        columns=dict(zip(raw.names, raw.headings, strict=True)),
        units=dict.fromkeys(raw.names, f"{conventions.money} {conventions.values}, {conventions.units}"),
        choices={"scenarios": f"{spool.shape[0]:,}", "periods": f"{periods} {conventions.frequency}"},
        skipped=["the first period, which has no return in any scenario"] * skip + [*raw.skipped],
        series=yearly_statistics(sample, raw.names, frequency, span),
    )
    return _Store(spool, periods, tuple(raw.names), conventions, record)


def _is_start(first: np.ndarray, conventions: Conventions) -> bool:
    return bool(np.all(np.isnan(first) | (first == (conventions.values == "gross"))))


_RECENT: dict[tuple[_Request, str], _Store] = {}
_MOST_KEPT = 4


def _store(request: _Request, stamp: str) -> _Store:
    """The converted file. The last few are kept, and another is read again."""
    if (request, stamp) not in _RECENT:
        with _about(request.file):
            if all(_stamp(Path(request.file), sampled) != stamp for sampled in (True, False)):
                raise InputError("has changed since it was first read. Read it again.")
            _keep(request, stamp, _convert(request))
    return _RECENT[request, stamp]


def _keep(request: _Request, stamp: str, store: _Store) -> None:
    _RECENT[request, stamp] = store
    while len(_RECENT) > _MOST_KEPT:
        del _RECENT[next(iter(_RECENT))]


class ScenarioFile(FiniteScenarios):
    """A generator's scenarios, as `read_scenarios` gives them. A large set stays on disk, and is read in batches.

    It holds the file's name and how to read it, so a saved result stays small and needs the file only to run again.
    """

    kind = "file"
    from_file = "scenarios"
    names: tuple[str, ...] = eqx.field(static=True, kw_only=True)
    step: str = eqx.field(static=True, default="yearly", kw_only=True)
    file: str = setting("The file, or a folder with a file for each series.")
    columns: tuple[tuple[str, str], ...] | None = setting("Each series' name and heading.", default=None)
    where: tuple[tuple[str, str], ...] | None = setting("The labels of the rows that are read.", default=None)
    sheet: str | None = setting("The workbook's sheet.", default=None)
    scenario_column: str | None = setting("The column that numbers the scenarios.", default=None)
    date_column: str | None = setting("The column of dates or periods.", default=None)
    rows: str | None = setting("What the rows of a grid are.", default=None, choices=("scenarios", "periods"))
    values: str = setting("What the numbers are.")
    units: str = setting("Whether they are decimals or percent.")
    risk_free_rate: float | None = setting("The sure yearly return of one more asset, 'cash'.", default=None)
    size: tuple[int, int] = eqx.field(static=True, kw_only=True)
    stamp: str = eqx.field(static=True, kw_only=True)

    @property
    def series(self) -> tuple[str, ...]:
        """The file's series, and then any cash."""
        return self.names if self.risk_free_rate is None else (*self.names, "cash")

    @property
    def shape(self) -> tuple[int, ...]:
        """(scenarios, periods, series)."""
        return (*self.size, len(self.series))

    @property
    def returns(self) -> np.ndarray:
        """All the file's gross returns, shape (scenarios, periods, series). A large set is mapped from disk."""
        request = _Request(*(getattr(self, name) for name in _Request._fields))
        view = _store(request, self.stamp).spool.view()[:, : self.size[1]]
        view.flags.writeable = False
        return view

    def fetch(self, scenarios: Array, periods: int) -> Array:
        """The scenarios' gross returns, shape (periods, series, scenarios)."""
        dtype = jnp.result_type(float)

        def from_disk(scenarios: Any) -> np.ndarray:
            found, scenarios = np.empty((periods, len(self.names), len(scenarios)), dtype), np.asarray(scenarios)
            returns = self.returns
            for start in range(0, len(scenarios), _TURNED_AT_ONCE):
                part = slice(start, start + _TURNED_AT_ONCE)
                found[..., part] = np.moveaxis(returns[scenarios[part], :periods], 0, -1)
            return found

        if not isinstance(returns := self.returns, np.memmap):
            return real(np.moveaxis(returns[:, :periods], 0, -1))[..., scenarios]
        try:
            jax.local_devices(backend="cpu")
        except RuntimeError:
            raise InputError(
                "These scenarios are so many that they are read from disk as they are needed, which takes JAX's CPU "
                "backend. Add it to JAX_PLATFORMS, as in JAX_PLATFORMS=cuda,cpu."
            ) from None
        shape = jax.ShapeDtypeStruct((periods, len(self.names), len(scenarios)), dtype)
        return jax.pure_callback(from_disk, shape, scenarios, vmap_method="sequential")

    def read(self, fetched: Array, period: Array, series: int) -> Array:
        """The scenarios' gross returns in one period and series."""
        if series < len(self.names):
            return fetched[period, series]
        return jnp.full(fetched.shape[-1], (1 + (self.risk_free_rate or 0.0)) ** (1 / PERIODS[self.frequency]))


def _refuse(options: dict[str, Any], what: str) -> None:
    for name in (name for name, value in options.items() if value is not None):
        raise InputError(f"holds {what}, so leave out {name}.")


def read_scenarios(
    path: PathLike,
    *,
    columns: Columns | None = None,
    column: str | None = None,
    values: str | None = None,
    units: str | None = None,
    money: str | None = None,
    frequency: str | None = None,
    sheet: str | None = None,
    date_column: str | None = None,
    risk_free_rate: float | None = None,
    held_out: float | Sequence[int] | None = None,
    sampling: str | None = None,
    block_years: float | None = None,
    years: Sequence[int] | None = None,
    price_file: PathLike | None = None,
    price_column: str | None = None,
    scenario_column: str | None = None,
    rows: str | None = None,
    where: Where = None,
    table: int | None = None,
    date_order: str | None = None,
    levels_at: str | None = None,
) -> History | ScenarioFile:
    """The market history, or the generator's scenarios, in a file. What the file does not show must be given.

    Args:
        path: a text file, a workbook, a Parquet, npz or npy file, or a folder with a file for each series.
        columns: the series to read, as {name: heading} or a list of headings. A heading is that of a column, a sheet,
            a file or an array. By default all are read. The name "inflation" marks the growth of prices.
        column: one heading, in place of `columns`.
        values: "returns" (0.06), "gross" (1.06), "log", or "index" for levels and cumulative factors.
        units: "decimal" or "percent".
        money: "real" or "nominal".
        frequency: "yearly", "quarterly" or "monthly". A daily or weekly history is compounded to it.
        sheet: the name of a workbook's sheet.
        date_column: the column of dates or periods, if its name is unusual.
        risk_free_rate: the sure yearly return of one more asset, "cash".
        held_out: what is kept from fitting: a share of the scenarios, or the first and last year of a span of history.
        sampling: for history, "bootstrap", "windows" or "var".
        block_years: for history, the mean length of the bootstrap's blocks.
        years: for history, the first and last year to read.
        price_file: for history, a file of price levels that gives inflation.
        price_column: for history, the column of price levels: in `price_file`, or else in the file itself.
        scenario_column: for a long table, the column that numbers the scenarios, if its name is unusual.
        rows: for a grid, whether its rows are "scenarios", "periods" or the "series" of a history.
        where: the rows to read from a stacked file, as {"country": "USA"}.
        table: for history, the number of a block, where a sheet has several.
        date_order: for history, "dmy" or "mdy", if the dates do not show it.
        levels_at: for history, whether an index level is that at the "start" or the "end" of its row's period.

    Returns:
        Gross returns, such as 1.06. A `History` holds them with shape (periods, series). A generator's scenarios
        are read from the file as they are needed.
    """
    path, given = Path(path).expanduser(), Conventions(values, units, money, frequency)
    with _about(path):
        if column is not None and columns is not None:
            raise InputError("was given both column and columns. Give one.")
        if risk_free_rate is not None and not abs(risk_free_rate) < 1:
            raise InputError(f"risk_free_rate must be a decimal: write 0.01 for 1% (got {risk_free_rate}).")
        if years is not None and (len(years) != 2 or years[0] > years[1]):
            raise InputError(f"years must be a first and a last year, such as [1926, 2020] (got {years}).")
        for name, value, known in (("rows", rows, _ROWS), ("levels_at", levels_at, ("start", "end"))):
            if value not in (None, *known):
                raise InputError(f"{name} must be one of {', '.join(known)} (got {value!r}).")
        wanted = pairs(columns if column is None else [column])
        file = File(path, sheet, where, "decimal" if values == "index" else units, _MOST_PICKED_BYTES)
        is_generated = scenario_column or rows in _ROWS[:2]
        layout = None if is_generated else _history_layout(file, date_column, rows, table)
        asked = Asked(years, price_column, given_order(date_order), levels_at)
        fields: dict[str, Any] = {"sampling": sampling, "block_years": block_years}
        if layout is None:
            history_only = {"price_file": price_file, "table": table, "rows": rows if rows == "series" else None}
            _refuse(fields | asked._asdict() | history_only, "no dated rows of history")
            labels = tuple((str(name), as_text(value)) for name, value in dict(where or {}).items()) or None
            request = _Request(str(path.resolve()), wanted, labels, sheet, scenario_column, date_column, rows, *given)
            return _scenario_file(request, risk_free_rate, held_out)
        own = asked._replace(price_column=None) if price_file else asked
        returns, record = read_returns(layout, given, wanted, own)
        if price_file is not None:
            with _about(price_file):
                if (prices := _history_layout(File(price_file), None, None, None)) is None:
                    raise InputError("needs a column of dates and a column of price levels.")
                inflation = read_prices(prices, Asked(price_column=price_column))
            returns = with_inflation(returns, inflation, str(path))
        periods = PERIODS[returns.frequency]
        if years is not None:
            returns = returns.between(years[0] * periods, (years[1] + 1) * periods)
        if set(returns.series) == {INFLATION}:
            raise InputError("holds only inflation. Name it as the price_file of a file of returns.")
        names, layers = list(returns.series), list(returns.series.values())
        found = yearly_statistics(np.column_stack(layers)[None], names, returns.frequency, returns.span, returns.first)
        report(dataclasses.replace(record, series=found))
        if price_file is not None:
            report(Record(Path(price_file).name, "price index", choices={"periods": returns.span}))
        if risk_free_rate is not None:
            names.append("cash")
            layers.append(np.full(len(layers[0]), (1 + risk_free_rate) ** (1 / periods)))
        fields["held_out"] = held_out
        return History(
            names=tuple(names),
            returns=np.column_stack(layers),
            money=returns.money,
            frequency=returns.frequency,
            first_year=returns.first // periods,
            first_period=returns.first % periods + 1,
            **{name: value for name, value in fields.items() if value is not None},
        )


def _scenario_file(request: _Request, risk_free_rate: float | None, held_out: Any) -> ScenarioFile:
    stamp, store = _stamp(Path(request.file)), _convert(request)
    request = request._replace(**store.conventions._asdict())
    _keep(request, stamp, store)
    report(store.record)
    return ScenarioFile(
        **request._asdict(),
        names=store.names,
        risk_free_rate=risk_free_rate,
        size=(store.spool.shape[0], store.periods),
        stamp=stamp,
        **({} if held_out is None else {"held_out": held_out}),
    )
