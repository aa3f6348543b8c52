"""Running one function on many rows of parameters: one compilation, bounded memory, all devices."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from pensionjax.analysis.checkpoints import Store
from pensionjax.core.errors import ParameterError
from pensionjax.core.memory import require_memory
from pensionjax.core.methods import Method
from pensionjax.core.parts import Part, real
from pensionjax.core.registry import family_of
from pensionjax.numerics import sharding

Columns = dict[str, np.ndarray]
RowFunction = Callable[[Any, dict[str, Array]], dict[str, Array]]


def _is_cpu() -> bool:
    return jax.default_backend() == "cpu"


def chunk_rows(model: Part, method: Method | None, rows: int, chunk_size: int | None) -> int:
    """How many of `rows` rows to take at a time. It refuses a number that cannot fit in memory."""
    if chunk_size is not None and (type(chunk_size) is not int or chunk_size < 1):
        raise ParameterError("chunk_size", f"must be a whole number of at least 1 (got {chunk_size!r})")
    most = chunk_size or (50 if _is_cpu() else 256 * sharding.device_count())
    size = -(-rows // -(-rows // most))  # even chunks, so that little is padding
    at_once = 1 if _is_cpu() else -(-size // sharding.device_count())
    require_memory(at_once * family_of(model).memory(model, method), "Lower chunk_size or solver.points.")
    return size


@eqx.filter_jit
def _chunk(function: RowFunction, shared: Any, rows: dict[str, Array]) -> dict[str, Array]:
    def each(row: dict[str, Array]) -> dict[str, Array]:
        return function(shared, row)

    # One row at a time stays in a CPU's cache and skips branches not taken. An accelerator wants them all at once.
    on_device = (lambda rows: jax.lax.map(each, rows)) if _is_cpu() else jax.vmap(each)
    return sharding.gathered(sharding.spread(on_device)(rows))


def map_rows(
    function: RowFunction, shared: Any, rows: Columns, size: int, checkpoint: Store | None = None, name: str = ""
) -> Iterator[Columns]:
    """Yield `function(shared, row)` for `size` rows at a time, from `checkpoint` where it already has them."""
    count, devices = len(next(iter(rows.values()))), sharding.device_count()
    padded = -(-size // devices) * devices
    for start in range(0, count, size):
        stop = min(start + size, count)
        record = f"{name}_{start}_{stop}"
        saved = None if checkpoint is None else checkpoint.load(record)
        if saved is None:
            index = np.minimum(np.arange(start, start + padded), stop - 1)
            results = _chunk(function, shared, {key: real(column[index]) for key, column in rows.items()})
            saved = {key: np.asarray(column)[: stop - start] for key, column in results.items()}
            if checkpoint is not None:
                checkpoint.save(record, saved)
        yield dict(saved)
