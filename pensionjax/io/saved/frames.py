"""Results as tidy tables, for CSV files and for pandas."""

import csv
import dataclasses
import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from pensionjax.analysis.content import Columns
from pensionjax.analysis.designs import DesignResult
from pensionjax.analysis.frontier import Frontier
from pensionjax.analysis.narrative import PERCENTILES, percentiles
from pensionjax.analysis.sensitivities import Sensitivities
from pensionjax.analysis.study import Run, flat
from pensionjax.core.errors import InputError
from pensionjax.core.parts import Part
from pensionjax.core.registry import family_of
from pensionjax.core.results import Result, Simulation
from pensionjax.core.trees import parameters, scalars

if TYPE_CHECKING:
    import pandas as pd


def _series(simulation: Simulation, stored: Mapping[str, Any] | None = None) -> Columns:
    names, times = list(simulation.means), np.asarray(simulation.times)
    spread = np.concatenate(
        [stored[name] if stored else percentiles(simulation.history[name], simulation.alive) for name in names], axis=1
    )
    return {
        "series": np.repeat(names, len(times)),
        "time": np.tile(times, len(names)),
        "mean": np.concatenate([simulation.means[name] for name in names]),
        "mean_error": np.concatenate([simulation.mean_errors[name] for name in names]),
        **{f"p{level:02}": row for level, row in zip(PERCENTILES, spread, strict=True)},
    }


def _outcomes(simulation: Simulation) -> Columns:
    levels = np.arange(1, 100)
    return {"percentile": levels, "outcome": np.percentile(np.asarray(simulation.outcomes), levels)}


def _panel(simulation: Simulation) -> Columns:
    """A row for each kept path and date, from the person's own first date on."""
    history, times = {name: np.asarray(x) for name, x in simulation.history.items()}, np.asarray(simulation.times)
    path, row = np.indices(next(iter(history.values())).shape).reshape(2, -1)
    own = {} if simulation.people is None else simulation.people.columns()
    person = path * len(own["id"]) // (path[-1] + 1) if own else path
    own = {f"first_{name}" if name in (*history, "date") else name: np.asarray(x)[person] for name, x in own.items()}
    columns = {"id": path, "path": path} | own | {"date": times[row]} | {name: x.ravel() for name, x in history.items()}
    columns |= {} if simulation.alive is None else {"weight": np.ravel(simulation.alive)}
    return {name: x[times[row] >= own.get("first_date", -np.inf) - 1e-6] for name, x in columns.items()}


def _parameters(model: Part) -> Columns:
    values = scalars(parameters(model))
    return {"key": list(values), "value": [float(value) for value in values.values()]}


def run_tables(run: Run) -> dict[str, Columns]:
    """The tables of a run, by name."""
    summary, rule = flat(run.summary), family_of(run.study.model).rule_table(run.study.model, run.solution.rule)
    return {
        "summary": {"result": list(summary), "value": [float(value) for value in summary.values()]},
        "series": _series(run.simulation, run.percentiles),
        "outcomes": _outcomes(run.simulation),
        "parameters": _parameters(run.study.model),
        **({} if rule is None else {"rule": rule}),
    }


def _tables(result: Any, wanted: str | None) -> dict[str, Columns]:
    if wanted == "panel" and isinstance(result, Run | Simulation):
        return {"panel": _panel(getattr(result, "simulation", result))}  # pyright: ignore[reportArgumentType]
    if isinstance(result, Run):
        return run_tables(result)
    if isinstance(result, Simulation):
        return ({"series": _series(result)} if result.means else {}) | {"outcomes": _outcomes(result)}
    if isinstance(result, Result):
        values = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
        alike = {name: v for name, v in values.items() if eqx.is_array(v) and v.shape == result.status.shape}
        return {"summary": {name: np.ravel(x) for name, x in alike.items()}, **getattr(result, "tables", dict)()}
    if isinstance(result, Sensitivities | DesignResult):
        return {"summary": dict(result.to_frame())}
    if isinstance(result, Frontier):
        return result.tables()
    if isinstance(result, Part):
        return {"parameters": _parameters(result)}
    raise InputError(f"to_frame takes a result or a model, not a {type(result).__name__}.")


def to_frame(result: Any, table: str | None = None) -> "pd.DataFrame":
    """A result as a tidy pandas table.

    Args:
        result: a run, a simulation, a frontier, any other result (a row for each case under `vmap`), or a model.
        table: which of its tables, by default the first. A run has "summary", "series", "outcomes" and "parameters".
            A run or a simulation also has "panel", with a row for each kept path and date.
    """
    import pandas as pd

    tables = _tables(result, table)
    if table is not None and table not in tables:
        raise InputError(f"There is no table {table!r}. Choose from {', '.join(tables)}.")
    return pd.DataFrame({name: np.asarray(column) for name, column in tables[table or next(iter(tables))].items()})


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gains an apostrophe, and NaN is an empty cell."""
    if isinstance(value, str):
        is_formula = value.startswith(("\t", "\r", "\n")) or value.lstrip().startswith(tuple("=+-@＝＋－＠"))
        return "'" + value if is_formula else value
    return "" if isinstance(value, float | np.floating) and math.isnan(value) else value


def write_csv(path: Path, columns: Columns) -> None:
    """Write columns of one length, with every digit of each number."""
    with path.open("w", newline="", encoding="utf-8", errors="replace") as file:
        # Text is quoted, so that a spreadsheet which splits at semicolons finds no formula inside it either.
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerow(map(_cell, columns))
        rows = zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)
        writer.writerows(map(_cell, row) for row in rows)


def write_tables(folder: Path, tables: Mapping[str, Columns]) -> None:
    """Write each table as a CSV file of its name."""
    for name, columns in tables.items():
        write_csv(folder / f"{name}.csv", columns)
