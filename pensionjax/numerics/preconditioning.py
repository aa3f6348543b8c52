"""Adam in the axes along which a network's gradients vary independently (Vyas and co-authors, 2024).

For each matrix of weights with gradient G, those are the eigenvectors of the running means of G Gᵀ and Gᵀ G. A rule's
inputs and hidden units move together, and plain Adam crawls along the valleys that this makes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.numerics.network import Network

_MOMENTUM, _MEMORY = 0.9, 0.99  # the share of a running mean that is kept at each step: of gradients, and of squares
_REFRESH = 20  # steps between findings of the axes
_MOST_SURPRISE = 6.0  # a gradient is cut to this many times the usual size


class _Axes(NamedTuple):
    """For the rows of a matrix, and for its columns."""

    products: tuple[Array, Array]
    vectors: tuple[Array, Array]


class Memory(NamedTuple):
    """What is kept between steps. The lists have an entry for each array of the rule."""

    steps: Array
    size: Array  # the running mean of the gradient's norm
    means: list[Array]
    squares: list[Array]  # along the axes
    axes: list[_Axes | None]


def _product(*matrices: Array) -> Array:
    return jnp.linalg.multi_dot(matrices, precision="highest")


def init(free: Any) -> Memory:
    """The memory before the first step."""

    def axes_of(node: Any) -> list[_Axes | None]:
        def unturned(matrix: Array) -> _Axes:
            rows, columns = (jnp.eye(size, dtype=matrix.dtype) for size in matrix.shape)
            return _Axes((0 * rows, 0 * columns), (rows, columns))

        return [unturned(x) if isinstance(node, Network) and x.ndim == 2 else None for x in jax.tree.leaves(node)]

    nodes = jax.tree.leaves(free, is_leaf=lambda node: isinstance(node, Network))
    zeros = [jnp.zeros_like(leaf) for leaf in jax.tree.leaves(free)]
    return Memory(jnp.int32(0), jnp.zeros(()), zeros, zeros, [axes for node in nodes for axes in axes_of(node)])


def _refreshed(axes: _Axes, slope: Array, count: Array) -> _Axes:
    latest = _product(slope, slope.T), _product(slope.T, slope)
    rows, columns = (_MEMORY * old + (1 - _MEMORY) * new for old, new in zip(axes.products, latest, strict=True))

    def found() -> tuple[Array, Array]:
        return jnp.linalg.eigh(rows)[1], jnp.linalg.eigh(columns)[1]

    return _Axes((rows, columns), jax.lax.cond(count % _REFRESH == 0, found, lambda: axes.vectors))


def update(gradient: Any, memory: Memory, params: Any = None) -> tuple[Any, Memory]:
    """The step that descends `gradient` at a learning rate of one, and the next memory. `params` are not needed."""
    slopes, structure = jax.tree.flatten(gradient)
    count, norm = memory.steps + 1, jnp.sqrt(sum(jnp.sum(slope**2) for slope in slopes))
    # One path near zero wealth can give a huge gradient, which the momentum would follow for many steps.
    allowed = jnp.where(memory.size > 0, jnp.minimum(norm, _MOST_SURPRISE * memory.size), norm)
    size = memory.size + jnp.maximum(1 / count, 1 - _MOMENTUM**0.5) * (allowed - memory.size)
    steps, kept = [], []
    for slope, mean, square, axes in zip(slopes, memory.means, memory.squares, memory.axes, strict=True):
        slope = slope * jnp.where(norm > 0, allowed / norm, 0.0)
        along = mean = _MOMENTUM * mean + (1 - _MOMENTUM) * slope
        if axes is not None:
            axes = _refreshed(axes, slope, count)
            slope, along = (_product(axes.vectors[0].T, each, axes.vectors[1]) for each in (slope, mean))
        square = _MEMORY * square + (1 - _MEMORY) * slope**2
        step = along / (1 - _MOMENTUM**count) / (jnp.sqrt(square / (1 - _MEMORY**count)) + 1e-6 * size + 1e-30)
        step = jnp.clip(step, -1, 1)  # just after the axes turn, a square may be that of another direction
        steps.append(-(step if axes is None else _product(axes.vectors[0], step, axes.vectors[1].T)))
        kept.append((mean, square, axes))
    means, squares, all_axes = map(list, zip(*kept, strict=True))
    return structure.unflatten(steps), Memory(count, size, means, squares, all_axes)
