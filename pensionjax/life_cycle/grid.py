"""Functions of one ratio, such as wealth to income, held as piecewise cubics.

The nodes are even in u = l/√(1 + (l/4.5)²), where l is the log of the ratio. They are close together where members
live, they reach ratios of e^±20, which stand for zero and infinity, and a point's cell needs no search.

A table has a row for each cell, with four coefficients for each function, in the fraction of the cell that has been
crossed. The two outer cells continue the function as a line. Fitting is a fixed
stencil on four neighbouring nodes, so that it compiles to a single kernel.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.numerics.interpolation import gather

DEFAULT_POINTS = 96
REACH = 20.0
FLOOR = float(np.exp(-REACH))
_SCALE = 4.5
_EDGE = REACH / float(np.hypot(1, REACH / _SCALE))


class _Stencils(NamedTuple):
    """Linear maps from the four nodes around a cell to its coefficients, each of shape (4, cells, 4)."""

    values: np.ndarray  # of a function's values, where its slopes are given too
    slopes: np.ndarray  # of those slopes
    alone: np.ndarray  # of its values, where each slope is that of the parabola through three nodes
    cells: np.ndarray  # where each cell starts, and one over its width; shape (cells, 2)


def _stencils(nodes: np.ndarray) -> _Stencils:
    gaps = np.diff(nodes)
    widths = np.concatenate([gaps[:1], gaps, gaps[-1:]])  # with the two outer cells
    is_inner = np.pad(np.ones(len(gaps)), 1)

    def hermite(left: np.ndarray, right: np.ndarray, left_slope: np.ndarray, right_slope: np.ndarray) -> np.ndarray:
        """a + b t + c t² + d t³ with these values and slopes at t = 0 and 1. The lowest cell has only a right end."""
        rise, first, last = right - left, left_slope * widths, right_slope * widths
        a = np.hstack([right[:, :1], left[:, 1:]])
        b = np.hstack([last[:, :1], first[:, 1:]])
        c = is_inner * (3 * rise - 2 * first - last)
        d = is_inner * (first + last - 2 * rise)
        return np.stack([a, b, c, d], axis=-1)

    # A parabola's slope at a node is a weighted mean of the secants before and after it.
    weight_after = np.concatenate([[1], gaps[:-1] / (gaps[:-1] + gaps[1:]), [0]])
    before = (1 - weight_after) / np.append(1, gaps)
    after = weight_after / np.append(gaps, 1)
    parabola = np.stack([-before, before - after, after])

    left, right = np.eye(4)[1:3, :, None] * np.ones(len(widths))  # these pick out a cell's own two nodes
    nothing = np.zeros_like(left)
    return _Stencils(
        values=hermite(left, right, nothing, nothing),
        slopes=hermite(nothing, nothing, left, right),
        alone=hermite(left, right, np.pad(parabola, ((0, 1), (1, 0))), np.pad(parabola, ((1, 0), (0, 1)))),
        cells=np.stack([np.append(nodes[0], nodes), 1 / widths], axis=-1),
    )


@dataclasses.dataclass(frozen=True)
class RatioGrid:
    """The nodes, and the fitting and reading of cubics in the log of the ratio."""

    points: int

    @functools.cached_property
    def logs(self) -> np.ndarray:
        """The log ratio at each node."""
        even = np.linspace(-_EDGE, _EDGE, self.points)
        return even / np.sqrt(1 - (even / _SCALE) ** 2)

    @functools.cached_property
    def ratios(self) -> np.ndarray:
        """The ratio at each node."""
        return np.exp(self.logs)

    @functools.cached_property
    def _stencils(self) -> _Stencils:
        return _stencils(self.logs)

    def fit(self, *functions: Array | tuple[Array, Array]) -> Array:
        """The table for functions given along their last axis by values, or by values and slopes."""
        stencils, table = self._stencils, jnp.zeros(())
        for number, function in enumerate(functions):
            if isinstance(function, tuple):
                terms = [(stencils.values, function[0]), (stencils.slopes, function[1])]
            else:
                terms = [(stencils.alone, function)]
            other_columns = 4 * number, 4 * (len(functions) - 1 - number)  # before and after this function's
            for stencil, at_nodes in terms:
                stencil = np.pad(stencil, ((0, 0), (0, 0), other_columns))
                padded = jax.lax.pad(at_nodes, jnp.zeros(()), [(0, 0, 0)] * (jnp.ndim(at_nodes) - 1) + [(2, 2, 0)])
                for neighbour in np.flatnonzero(stencil.any(axis=(1, 2))):
                    table = table + stencil[neighbour] * padded[..., neighbour : neighbour + self.points + 1, None]
        return table

    def place(self, where: Array) -> Array:
        """The number of the node at the log ratios `where`, with its fraction, in single precision."""
        logs = jax.lax.stop_gradient(where).astype(jnp.float32)
        even = logs * jax.lax.rsqrt(1 + (logs / _SCALE) ** 2)
        return (even + _EDGE) * ((self.points - 1) / (2 * _EDGE))

    def read(self, table: Array, where: Array) -> list[Array]:
        """Each function at the log ratios `where`. A stack of tables is matched to its first axis."""
        # A point put in the next cell by rounding gets the same answer, so single precision finds the cell.
        cell = jnp.clip((self.place(where) + 1).astype(jnp.int32), 0, self.points)
        start, scale = jnp.unstack(gather(jnp.asarray(self._stencils.cells), cell), axis=-1)
        rows = table.reshape(-1, table.shape[-1])
        if len(rows) > self.points + 1:
            first_rows = np.arange(0, len(rows), self.points + 1, dtype=np.int32)  # of each table in the stack
            cell += first_rows.reshape(-1, *[1] * (where.ndim - 1))
        terms = jnp.unstack(gather(rows, cell), axis=-1)
        cubics = [terms[first : first + 4] for first in range(0, len(terms), 4)]
        t = (where - start) * scale
        return [a + t * (b + t * (c + t * d)) for a, b, c, d in cubics]
