"""Running one function on many rows of parameters: one compilation, bounded memory, all devices."""

import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import chain, pairwise
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from pensionjax.analysis.checkpoints import Store
from pensionjax.analysis.study import Study
from pensionjax.core import devices
from pensionjax.core.compiled import compiled
from pensionjax.core.errors import ParameterError
from pensionjax.core.memory import available_bytes, shortage
from pensionjax.core.parts import real
from pensionjax.core.registry import family_of
from pensionjax.numerics import sharding

Columns = dict[str, np.ndarray]
RowFunction = Callable[[Any, dict[str, Array]], dict[str, Array]]

_CPU_ROWS, _ACCELERATOR_ROWS = 50, 256  # between reports; on an accelerator, for each device
_USABLE = 0.8  # of the memory; the rest is for what the caller holds


class Batching(NamedTuple):
    """A function that is compiled for rows, and how they are taken.

    Attributes:
        program: the compiled `_rows_at_once`.
        chunk: the rows between reports and checkpoints.
        width: the rows that one call takes.
        threads: the calls that are made at once.
    """

    function: RowFunction
    program: Callable[..., dict[str, Array]]
    chunk: int
    width: int
    threads: int


def _even_size(count: int, most: int) -> int:
    """The size of the fewest equal parts, of at most `most`, that hold `count`."""
    return math.ceil(count / math.ceil(count / most))


def _is_brief(function: RowFunction, shared: Any, *_: Any) -> bool:
    return isinstance(shared, Study) and family_of(shared.model).is_brief(shared.model, shared.method)


@partial(compiled, quickly=_is_brief)
def _rows_at_once(function: RowFunction, shared: Any, rows: dict[str, Array], in_turn: bool) -> dict[str, Array]:
    def each(row: dict[str, Array]) -> dict[str, Array]:
        return function(shared, row)

    # One row at a time stays in a CPU's cache and skips branches not taken. An accelerator wants them all at once.
    on_device = (lambda rows: jax.lax.map(each, rows)) if in_turn else jax.vmap(each)
    return sharding.gathered(sharding.spread(on_device)(rows))


def _arguments(function: RowFunction, shared: Any, rows: Columns, start: int, stop: int, width: int) -> tuple[Any, ...]:
    """Those of `_rows_at_once`, with the last row repeated to fill `width`."""
    index = np.minimum(np.arange(start, start + width), stop - 1)
    home = devices.home_of(shared)
    shared = shared if home is None else devices.moved_to(shared, home)
    return function, shared, {key: real(column[index]) for key, column in rows.items()}, devices.platform() == "cpu"


def _compile(arguments: tuple[Any, ...]) -> tuple[Any, float]:
    """The program, and the bytes that the compiler says a call holds on each device."""
    try:
        return _rows_at_once.executable(*arguments)
    except jax.errors.JaxRuntimeError as error:  # an accelerator's compiler may itself find that there is no room
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        return None, 2 * available_bytes()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def plan_rows(function: RowFunction, shared: Any, rows: Columns, chunk_size: int | None, remedy: str) -> Batching:
    """Compile `function` for as many rows at a time as fit in memory. If not even one does, raise with `remedy`."""
    if chunk_size is not None and (type(chunk_size) is not int or chunk_size < 1):
        raise ParameterError("chunk_size", f"must be a whole number of at least 1 (got {chunk_size!r})")
    with devices.staying_with(shared):
        count, on_cpu, spread = len(next(iter(rows.values()))), devices.platform() == "cpu", sharding.device_count()
        chunk = _even_size(count, chunk_size or (_CPU_ROWS if on_cpu else _ACCELERATOR_ROWS * spread))
        threads = _cores() if on_cpu and spread == 1 else 1
        room, share = _USABLE * available_bytes(), math.ceil(chunk / (spread * threads))
        each = share
        while True:
            program, needed = _compile(_arguments(function, shared, rows, 0, count, each * spread))
            if needed <= room:
                return Batching(function, program, chunk, each * spread, min(threads, int(room // max(needed, 1))))
            if each == 1 or on_cpu:
                raise shortage(needed / _USABLE, remedy)
            each = _even_size(share, max(int(each * room / needed), 1))


def map_rows(
    plan: Batching, shared: Any, rows: Columns, checkpoint: Store | None = None, name: str = ""
) -> Iterator[Columns]:
    """Yield the planned function of `shared` and each row, a chunk at a time, from `checkpoint` where it has them."""
    count, is_double = len(next(iter(rows.values()))), real(0).dtype == np.float64

    def call(arguments: tuple[Any, ...]) -> Columns:
        with devices.double_precision(is_double):  # a thread does not inherit it
            return jax.tree.map(np.asarray, plan.program(*arguments))

    def begun(start: int, stop: int) -> Callable[[], Columns]:
        """What gives a chunk's results. With several threads, work on it starts now."""
        record = f"{name}_{start}_{stop}"
        if checkpoint is not None and (saved := checkpoint.load(record)) is not None:
            return lambda: dict(saved)
        with devices.staying_with(shared):
            firsts = range(start, stop, plan.width)
            calls = [_arguments(plan.function, shared, rows, first, stop, plan.width) for first in firsts]
        coming = map(call, calls) if plan.threads == 1 else pool.map(call, calls)

        def finished() -> Columns:
            with devices.staying_with(shared):
                parts = list(coming)
            results = {key: np.concatenate([part[key] for part in parts])[: stop - start] for key in parts[0]}
            if checkpoint is not None:
                checkpoint.save(record, results)
            return results

        return finished

    # The next chunk is begun before this one is awaited, so that no core is idle between them.
    pool, chunks = ThreadPoolExecutor(plan.threads), range(0, count, plan.chunk)
    try:
        started = chain((begun(start, min(start + plan.chunk, count)) for start in chunks), [None])
        for finished, _ in pairwise(started):
            assert finished is not None
            yield finished()
    finally:
        pool.shutdown(cancel_futures=True)
