"""The loop over dates that every simulator uses, and running one in chunks of bounded memory, over all devices."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.core.devices import platform
from pensionjax.core.memory import available_bytes, bytes_of, require_memory
from pensionjax.core.methods import MonteCarlo
from pensionjax.numerics import sharding
from pensionjax.numerics.shocks import normals
from pensionjax.numerics.special import safe_sqrt

KEPT_PATHS = 4_096  # enough for fans of quantiles
_LEAST_CHUNK = 256  # paths; a chunk that does not fit in memory is cut down as far as this

Series = dict[str, Array]
S = TypeVar("S")


class Paths(NamedTuple):
    """What is left of a simulation. Paths 2k and 2k + 1 are an antithetic pair."""

    finals: Any  # the simulator's per-path results, shape (paths,)
    means: Series  # shape (dates,)
    mean_errors: Series
    history: Series  # shape (kept paths, dates)


def on_every_path(state: S, pairs: Array) -> S:
    """One path's `state`, repeated along a new last axis for both paths of each pair."""
    return jax.tree.map(lambda x: jnp.broadcast_to(jnp.asarray(x)[..., None], (*jnp.shape(x), 2 * len(pairs))), state)


def walk(
    step: Callable[[S, Any, Any], tuple[S, Any]],
    start: S,
    inputs: Any,
    *,
    key: Array,
    pairs: Array,
    shocks: int | Callable[[S, Array], tuple[S, Any]],
    input_axes: Any = None,
    every: int | None = None,
    recompute: bool = False,
    merged: bool = False,
) -> tuple[S, Any]:
    """Move paths through the dates.

    Args:
        step: `step(state, inputs, normals)` gives one path's next state and what it records on that date.
        start: the first states, with paths along the last axis of each array. See `on_every_path`.
        inputs: a pytree of arrays with dates along the first axis, of which `step` gets one date's.
        key, pairs: which random numbers the paths get. See `shocks.normals`.
        shocks: how many independent standard normals each path gets on each date. For any other shocks, a function
            of (all paths' states, the date's number) that gives the states again and every path's shocks.
        input_axes: for inputs that differ between paths, their axis of paths, as in `vmap`.
        every: record the state after every so many steps, in place of what `step` records. It divides the dates.
        recompute: save memory in reverse-mode derivatives by computing each step again.
        merged: follow the Brownian paths of a walk with twice the dates, by merging its shocks in twos.

    Returns:
        The last states, and the records with shape (dates, ..., paths).
    """

    def draw(states: S, index: Array) -> tuple[S, Any]:
        if callable(shocks):
            return shocks(states, index)
        if not merged:
            return states, normals(key, pairs, index, shocks)
        first, second = (normals(key, pairs, 2 * index + half, shocks) for half in (0, 1))
        return states, (first + second) / math.sqrt(2)

    def on_date(states: S, dated: tuple[Array, Any]) -> tuple[S, Any]:
        index, own = dated
        states, drawn = draw(states, index)
        return jax.vmap(step, (-1, input_axes, -1), -1)(states, own, drawn)

    move = jax.checkpoint(on_date) if recompute else on_date
    dated = jnp.arange(len(jax.tree.leaves(inputs)[0])), inputs
    if every is None:
        return jax.lax.scan(move, start, dated)

    def between_records(states: S, dated: tuple[Array, Any]) -> tuple[S, S]:
        states = jax.lax.scan(move, states, dated)[0]
        return states, states

    return jax.lax.scan(between_records, start, jax.tree.map(lambda x: x.reshape(-1, every, *x.shape[1:]), dated))


def default_chunk_size() -> int:
    """Paths per device: few enough for a CPU's cache, or enough to fill an accelerator."""
    return 4_096 if platform() == "cpu" else 262_144


def _by_pair(values: Array) -> Array:
    """(..., draws then mirror images) → (pairs, 2, ...)."""
    return jnp.moveaxis(values.reshape(*values.shape[:-1], 2, -1), (-1, -2), (0, 1))


def run_paths(simulator: Callable[[Array], tuple[Any, Series]], sampling: MonteCarlo, keep: int = KEPT_PATHS) -> Paths:
    """Run `simulator` on all paths, keeping the histories of the first `keep`.

    `simulator(pairs)` takes the pair numbers that `shocks.normals` needs. It returns a pytree of per-path results of
    shape (2 × len(pairs),) and a dict of series of shape (dates, 2 × len(pairs)). An odd last path counts in `finals`
    and `history` only.
    """
    devices = sharding.device_count()
    pairs = math.ceil(sampling.paths / 2)
    whole_pairs = sampling.paths // 2
    keep, chunk_size = min(keep, sampling.paths), sampling.chunk_size or default_chunk_size()
    simulator = jax.jit(simulator)  # so that it is traced once, for its shapes and for the run
    while True:
        chunks = math.ceil(pairs / (devices * (chunk_size // 2)))
        width = math.ceil(pairs / (devices * chunks))
        kept_chunks = min(chunks, math.ceil(keep / (2 * width)))
        final_shapes, shapes = jax.eval_shape(simulator, jnp.arange(width))
        recorded = sum(shape.size for shape in shapes.values())
        numbers = recorded * (2 * kept_chunks * devices + 3 + chunks / width) + 64 * width
        numbers += 4 * sampling.paths * len(jax.tree.leaves(final_shapes))
        if bytes_of(numbers) <= available_bytes() or 2 * width <= _LEAST_CHUNK:
            break
        chunk_size = max(width // 2, _LEAST_CHUNK)
    require_memory(numbers, "Lower simulation.paths or simulation.steps, or do without the whole history.")

    def on_device(device: Array) -> Any:
        def chunk(index: Array) -> Any:
            ids = (index * devices + device[0]) * width + jnp.arange(width)
            finals, series = simulator(ids)
            counted = ids < whole_pairs
            count = jnp.sum(counted).astype(float)
            moments = {}
            for name, values in series.items():
                paired = (values[:, :width] + values[:, width:]) / 2
                mean = jnp.sum(jnp.where(counted, paired, 0), axis=1) / jnp.maximum(count, 1)
                moments[name] = mean, jnp.sum(jnp.where(counted, paired - mean[:, None], 0) ** 2, axis=1)
            return series, (jax.tree.map(_by_pair, finals), count, moments)

        def keep_first(buffer: Series, index: Array) -> Any:
            series, rest = chunk(index)
            slot = jnp.minimum(index, kept_chunks)  # the last slot takes what is not kept
            return {name: buffer[name].at[slot].set(series[name]) for name in buffer}, rest

        step = jax.checkpoint if chunks > 1 else lambda function: function
        if kept_chunks == chunks:
            kept, rest = jax.lax.map(step(chunk), jnp.arange(chunks))
        else:
            empty = {name: jnp.zeros((kept_chunks + 1, *s.shape), s.dtype) for name, s in shapes.items()}
            kept, rest = jax.lax.scan(step(keep_first), empty, jnp.arange(chunks))
        kept = {name: jax.vmap(_by_pair)(values[:kept_chunks]) for name, values in kept.items()}
        return jax.tree.map(lambda x: x[None], (kept, rest))

    kept, (finals, counts, moments) = sharding.gathered(sharding.spread(on_device)(jnp.arange(devices)))

    def in_order(values: Array) -> Array:
        return jnp.swapaxes(values, 0, 1).reshape(-1, *values.shape[4:])

    means, errors = {}, {}
    for name, (mean, squares) in moments.items():
        means[name] = jnp.sum(counts[..., None] * mean, axis=(0, 1)) / whole_pairs
        squares = jnp.sum(squares + counts[..., None] * (mean - means[name]) ** 2, axis=(0, 1))
        errors[name] = safe_sqrt(squares / (whole_pairs * (whole_pairs - 1.0)))
    return Paths(
        jax.tree.map(lambda values: in_order(values)[: sampling.paths], finals),
        means,
        errors,
        {name: in_order(values)[:keep] for name, values in kept.items()},
    )
