"""Solving a study at many parameter values."""

import contextlib
import dataclasses
import itertools
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.analysis.batches import map_rows, plan_rows
from pensionjax.analysis.checkpoints import JOB, Progress, Store, claim, digest_of
from pensionjax.analysis.optimise import solve
from pensionjax.analysis.study import Study, as_study, flat, summarise, with_sizes
from pensionjax.core.code import afresh, code_digest, has_users_code
from pensionjax.core.errors import InputError, ParameterError
from pensionjax.core.parts import Part
from pensionjax.core.registry import family_of
from pensionjax.core.results import Status
from pensionjax.core.signatures import NoSignatureError, signature
from pensionjax.core.trees import field_at, replace, with_values

if TYPE_CHECKING:
    import pandas as pd

MAX_POINTS = 10_000_000
_ROW = "#"  # a column that is always there, even when only settings vary


def _point(study: Study, row: dict[str, Array]) -> dict[str, Array]:
    model = with_values(study.model, {key: value for key, value in row.items() if key != _ROW})
    solution = solve(model, study.method, key=study.seed)
    summary, status = summarise(dataclasses.replace(study, model=model), solution)
    results = flat(summary) | {"error": solution.error}
    return {name: jnp.where(status == 0, value, jnp.nan) for name, value in results.items()} | {"status": status}


def _columns(vary: Mapping[str, Any], product: bool) -> dict[str, list[Any]]:
    """The value of each key at each point."""
    lists = {}
    for key, values in vary.items():
        values = values.tolist() if hasattr(values, "tolist") else values
        if isinstance(values, str) or not isinstance(values, Sequence) or not values:
            raise ParameterError(key, f"needs a list of one or more values to sweep over (got {values!r})")
        lists[key] = list(values)
    if not lists:
        raise InputError("A sweep needs at least one key to vary.")
    lengths = [len(values) for values in lists.values()]
    count = math.prod(lengths) if product else max(lengths)
    if count > MAX_POINTS:
        raise InputError(f"This sweep has {count:,} points, and the limit is {MAX_POINTS:,}. Vary fewer values.")
    if product:
        return dict(zip(lists, map(list, zip(*itertools.product(*lists.values()), strict=True)), strict=True))
    if min(lengths) != count:
        raise InputError(f"With product=False every key needs the same number of values, but they have {lengths}.")
    return lists


def _numbers(model: Part, key: str, values: list[Any]) -> np.ndarray | None:
    """The values of a parameter as one array, or None for a key that changes the model's structure."""
    spec, current = field_at(model, key)
    if spec.role != "parameter" or any(value is None for value in values):
        return None
    for value in values:
        if not all(isinstance(x, numbers.Real) and not isinstance(x, bool) for x in np.ravel(np.array(value, object))):
            raise ParameterError(key, f"takes numbers (got {value!r})")
    shape = np.shape(values[0]) if current is None else current.shape
    return np.array(values, float) if all(np.shape(value) == shape for value in values) else None


def identities_of(values: list[Any]) -> list[Any]:
    """`values`, with a digest in place of each part or array, whose `repr` does not give all its numbers."""
    distinct = {id(value): value for value in values}
    digests = {at: digest_of(x) for at, x in distinct.items() if isinstance(x, Part | Array | np.ndarray)}
    # What the user's code computes does not show in those, so no two such parts are taken for one.
    digests |= {at: (n, digests.get(at)) for n, (at, x) in enumerate(distinct.items()) if has_users_code(x)}
    return [digests.get(id(value), value) for value in values]


def _with_traced_setting(study: Study, columns: dict[str, list[Any]]) -> Part:
    """The model, with the setting that is swept as a parameter if its family can trace that.

    A second setting might change the solver, and users' code may count on a setting being a Python number.
    """
    settings = [key for key in columns if field_at(study.model, key)[0].role != "parameter"]
    if len(settings) != 1 or not all(type(value) is int for value in columns[settings[0]]):
        return study.model
    try:
        signature(study)
    except NoSignatureError:
        return study.model
    return family_of(study.model).with_traced_setting(study.model, study.method, settings[0])


def _reason(model: Part, point: Mapping[str, Any], status: Status) -> str:
    try:
        replace(model, point)
    except InputError as error:
        return str(error)
    return status.message


def in_table_order(results: Iterable[str]) -> list[str]:
    """The names of results, as a sweep's table has them after its keys."""
    return sorted(results, key=lambda name: (name == "error", "." in name, name))


@afresh
def sweep(
    study: Study | Part,
    vary: Mapping[str, Any],
    *,
    product: bool = True,
    chunk_size: int | None = None,
    progress: Progress | None = None,
    checkpoint: Store | None = None,
) -> "pd.DataFrame":
    """Solve a study at many values of its model's keys, over all devices.

    All values of the parameters share one compilation, and so do the life cycle's retirement ages. Each combination of
    other settings, such as `constraints.long_only`, needs its own.

    Args:
        study: a study, or a model.
        vary: the values of each key, such as {"preferences.risk_aversion": [2, 4, 6]}.
        product: take every combination. Otherwise the lists are read side by side.
        chunk_size: points solved between reports and checkpoints, and at most at once. Results do not depend on it.
        progress: called as `progress(label, done, total)`.
        checkpoint: where to keep finished work, so that the same call resumes after being killed.

    Returns:
        A row per point: the keys, the summary, `error`, `status` and `message`. A failed point's results are NaN.
    """
    import pandas as pd

    study = as_study(study)
    columns = _columns(vary, product)
    count = len(next(iter(columns.values())))
    base = _with_traced_setting(study, columns)
    traced = {key: x for key, values in columns.items() if (x := _numbers(base, key, values)) is not None}
    settings = [key for key in columns if key not in traced]
    groups: dict[str, list[int]] = {}
    identities = [identities_of(columns[key]) for key in settings]
    for row in range(count):
        groups.setdefault(repr([column[row] for column in identities]), []).append(row)
    if checkpoint is not None:
        claim(checkpoint, (study, traced, np.frombuffer(repr((settings, groups)).encode(), np.uint8)))
        for number, rows in enumerate(groups.values()):
            with contextlib.suppress(ParameterError):  # then those points fail in their turn
                own = dataclasses.replace(study, model=replace(base, {key: columns[key][rows[0]] for key in settings}))
                if code := code_digest(own):
                    claim(checkpoint, code, f"{JOB}_{number}")
    results = {"status": np.full(count, Status.INVALID_INPUT.value)}
    refusals: dict[int, InputError] = {}
    done = 0
    for number, rows in enumerate(map(np.array, groups.values())):
        left = rows
        try:
            model = replace(base, {key: columns[key][rows[0]] for key in settings})
            inputs = {_ROW: rows} | {key: values[rows] for key, values in traced.items()}
            spans = {key: (np.min(values[rows]), np.max(values[rows])) for key, values in traced.items()}
            shared = with_sizes(dataclasses.replace(study, model=model), spans)
            plan = plan_rows(_point, shared, inputs, chunk_size, "Lower the sizes under solver.")
            for chunk in map_rows(plan, shared, inputs, checkpoint, f"points_{number}"):
                solved, left = np.split(left, [len(chunk["status"])])
                for name, values in chunk.items():
                    results.setdefault(name, np.full(count, np.nan))[solved] = values
                done += len(solved)
                if progress is not None:
                    progress("Sweep", done, count)
        except InputError as error:  # these settings cannot be solved at any value
            refusals |= dict.fromkeys(left.tolist(), error)
            done += len(left)
    if len(refusals) == count:
        raise refusals[0]
    statuses = [Status(code) for code in results.pop("status")]
    messages = [""] * count
    for row in np.flatnonzero(statuses).tolist():
        point = {key: values[row] for key, values in columns.items()}
        messages[row] = str(refusals.get(row) or _reason(study.model, point, statuses[row]))
    results = {name: results[name] for name in in_table_order(results)}
    table = pd.DataFrame(columns | results | {"status": [s.name.lower() for s in statuses], "message": messages})
    table.attrs["varied"] = list(columns)  # for `plot`
    return table
