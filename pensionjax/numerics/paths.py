"""Running a simulator in chunks of bounded memory, over all devices."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.core.devices import platform
from pensionjax.core.memory import available_bytes, bytes_of, require_memory
from pensionjax.core.methods import MonteCarlo
from pensionjax.core.results import Score, Simulation
from pensionjax.numerics import sharding
from pensionjax.numerics.special import safe_sqrt

KEPT_PATHS = 4_096  # enough for fans of quantiles
ALIVE = "(alive)"  # the name of a series that is the weight of each path in all the others
_LEAST_CHUNK = 256  # paths; a chunk that does not fit in memory is cut down as far as this

Series = dict[str, Array]
Simulator = Callable[[Array], tuple[Any, Series]]


class Paths(NamedTuple):
    """What is left of a simulation. Paths 2k and 2k + 1 are an antithetic pair."""

    finals: Any  # the simulator's per-path results, shape (paths,)
    means: Series  # shape (dates,)
    mean_errors: Series
    history: Series  # shape (kept paths, dates)
    alive: Array | None = None  # the weights of those, if there are any

    def simulation(self, score: Score, outcomes: Array, times: Array) -> Simulation:
        """The result of `simulate`, with these series and the worth of the rule as its `score` gives that."""
        worth = score.certainty_equivalent, score.error, score.status, score.effective_sample_size
        return Simulation(*worth, outcomes, times, self.means, self.mean_errors, self.history, self.alive)


def default_chunk_size() -> int:
    """Paths per device: few enough for a CPU's cache, or enough to fill an accelerator."""
    return 4_096 if platform() == "cpu" else 262_144


def _by_pair(values: Array) -> Array:
    """(..., draws then mirror images) → (pairs, 2, ...)."""
    return jnp.moveaxis(values.reshape(*values.shape[:-1], 2, -1), (-1, -2), (0, 1))


def _in_order(values: Array) -> Array:
    """(devices, chunks, pairs, 2, ...) → (paths, ...). Chunks are dealt to the devices in turn."""
    return jnp.swapaxes(values, 0, 1).reshape(-1, *values.shape[4:])


def _written(kept: Series, series: Series, rows: Array) -> Series:
    """The histories that are `kept`, with a chunk's `series` in these `rows`. Rows beyond the last are dropped."""
    paths = {name: _by_pair(values).reshape(len(rows), *values.shape[:-1]) for name, values in series.items()}
    return {name: kept[name].at[rows].set(paths[name], mode="drop", unique_indices=True) for name in kept}


class _Layout(NamedTuple):
    chunks: int  # on each device
    width: int  # the pairs in a chunk
    kept_chunks: int  # whose histories are kept
    series_shapes: dict[str, jax.ShapeDtypeStruct]  # in a chunk


def _layout(simulator: Simulator, sampling: MonteCarlo, keep: int) -> _Layout:
    """Equal chunks, as large as `sampling` asks for and as memory allows."""
    devices, pairs = sharding.device_count(), math.ceil(sampling.paths / 2)
    chunk_size = sampling.chunk_size or default_chunk_size()
    while True:
        chunks = math.ceil(pairs / (devices * (chunk_size // 2)))
        width = math.ceil(pairs / (devices * chunks))
        kept_chunks = min(chunks, math.ceil(keep / (2 * width)))
        final_shapes, series_shapes = jax.eval_shape(simulator, jnp.arange(width))
        # A rough count of the numbers held: copies of a chunk's series, its working state, and every path's results.
        copies = 2 * kept_chunks * devices + 3 + chunks / width
        numbers = copies * sum(shape.size for shape in series_shapes.values()) + 64 * width
        numbers += 4 * sampling.paths * len(jax.tree.leaves(final_shapes))
        if bytes_of(numbers) <= available_bytes() or 2 * width <= _LEAST_CHUNK:
            break
        chunk_size = max(width // 2, _LEAST_CHUNK)
    require_memory(numbers, "Lower simulation.paths or simulation.steps, or do without the whole history.")
    return _Layout(chunks, width, kept_chunks, series_shapes)


class _Moments(NamedTuple):
    """A series over one chunk, in which each antithetic pair's average is one observation. Shape (dates,)."""

    mean: Array
    squares: Array  # Σ (observation − mean)²


class _WeightedMoments(NamedTuple):
    """The same with weights. A pair has the mean weight b, and the mean r of weight × (value − `mean`)."""

    mean: Array
    weight: Array  # Σ b
    squares: Array  # Σ r²
    products: Array  # Σ r b
    weight_squares: Array  # Σ b²


class _Chunk(NamedTuple):
    """What is left of every chunk, whether or not its history is kept."""

    finals: Any
    whole_pairs: Array
    moments: dict[str, _Moments | _WeightedMoments]


def _moments(values: Array, counted: Array, count: Array) -> _Moments:
    width = len(counted)
    paired = (values[:, :width] + values[:, width:]) / 2
    mean = jnp.sum(jnp.where(counted, paired, 0), axis=1) / jnp.maximum(count, 1)
    return _Moments(mean, jnp.sum(jnp.where(counted, paired - mean[:, None], 0) ** 2, axis=1))


def _weighted_moments(values: Array, weights: Array, counted: Array) -> _WeightedMoments:
    def paired(x: Array) -> Array:
        return jnp.where(counted, x[:, : len(counted)] + x[:, len(counted) :], 0) / 2

    pair_weights = paired(weights)
    weight = jnp.sum(pair_weights, axis=1)
    mean = jnp.sum(paired(weights * values), axis=1) / jnp.where(weight == 0, 1, weight)
    gaps = paired(weights * (values - mean[:, None]))
    return _WeightedMoments(
        mean, weight, *(jnp.sum(x, axis=1) for x in (gaps**2, gaps * pair_weights, pair_weights**2))
    )


def _pooled_with_weights(moments: _WeightedMoments, pairs: int) -> tuple[Array, Array]:
    """The weighted mean over devices and chunks, and its standard error as a ratio of two means."""
    weight = jnp.sum(moments.weight, axis=(0, 1))
    mean = jnp.sum(moments.weight * moments.mean, axis=(0, 1)) / weight
    shift = moments.mean - mean
    squares = jnp.sum(moments.squares + shift * (2 * moments.products + shift * moments.weight_squares), axis=(0, 1))
    return mean, safe_sqrt(jnp.maximum(squares, 0) * (pairs / (pairs - 1.0))) / weight


def _pooled(moments: _Moments, counts: Array, pairs: int) -> tuple[Array, Array]:
    """The mean over devices and chunks, and its standard error. Squares add up within chunks and between them."""
    mean = jnp.sum(counts[..., None] * moments.mean, axis=(0, 1)) / pairs
    squares = jnp.sum(moments.squares + counts[..., None] * (moments.mean - mean) ** 2, axis=(0, 1))
    return mean, safe_sqrt(squares / (pairs * (pairs - 1.0)))


def run_paths(simulator: Simulator, sampling: MonteCarlo, keep: int = KEPT_PATHS) -> Paths:
    """Run `simulator` on all paths, keeping the histories of the first `keep`.

    `simulator(pairs)` takes the pair numbers that `shocks.normals` needs. It returns a pytree of per-path results of
    shape (2 × len(pairs),) and a dict of series of shape (dates, 2 × len(pairs)). An odd last path counts in `finals`
    and `history` only. If one series is named `ALIVE`, the means of the others are weighted by it.
    """
    devices, whole_pairs = sharding.device_count(), sampling.paths // 2
    keep = min(keep, sampling.paths)
    simulator = jax.jit(simulator)  # so that it is traced once, for its shapes and for the run
    chunks, width, kept_chunks, shapes = _layout(simulator, sampling, keep)

    def on_device(device: Array) -> tuple[Series, _Chunk]:
        def run_chunk(index: Array) -> tuple[Series, _Chunk]:
            pairs = (index * devices + device[0]) * width + jnp.arange(width)
            finals, series = simulator(pairs)
            counted = pairs < whole_pairs
            count = jnp.sum(counted).astype(float)
            moments = {
                name: _weighted_moments(x, series[ALIVE], counted) if ALIVE in series else _moments(x, counted, count)
                for name, x in series.items()
                if name != ALIVE
            }
            return series, _Chunk(jax.tree.map(_by_pair, finals), count, moments)

        def keep_first(kept: Series, index: Array) -> tuple[Series, _Chunk]:
            series, chunk = run_chunk(index)
            written = partial(_written, series=series, rows=2 * width * index + jnp.arange(2 * width))
            if kept_chunks == chunks:
                return written(kept), chunk
            return jax.lax.cond(index < kept_chunks, written, dict, kept), chunk

        # Each chunk's histories go straight to their place, while they are still in the cache.
        rows = keep if devices == 1 else 2 * width * kept_chunks
        empty = {name: jnp.zeros((rows, *s.shape[:-1]), s.dtype) for name, s in shapes.items()}
        results = jax.lax.scan(jax.checkpoint(keep_first) if chunks > 1 else keep_first, empty, jnp.arange(chunks))
        return jax.tree.map(lambda x: x[None], results)

    def in_order(kept: Array) -> Array:
        return kept[0] if devices == 1 else _in_order(kept.reshape(devices, -1, width, 2, *kept.shape[2:]))[:keep]

    kept, every_chunk = sharding.gathered(sharding.spread(on_device)(jnp.arange(devices)))
    means, errors = {}, {}
    for name, moments in every_chunk.moments.items():
        if isinstance(moments, _WeightedMoments):
            means[name], errors[name] = _pooled_with_weights(moments, whole_pairs)
        else:
            means[name], errors[name] = _pooled(moments, every_chunk.whole_pairs, whole_pairs)
    history = {name: in_order(values) for name, values in kept.items()}
    alive = history.pop(ALIVE, None)
    return Paths(
        finals=jax.tree.map(lambda values: _in_order(values)[: sampling.paths], every_chunk.finals),
        means=means,
        mean_errors=errors,
        history=history,
        alive=alive,
    )
