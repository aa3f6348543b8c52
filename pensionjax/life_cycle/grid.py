"""Functions of one ratio, such as wealth to income, held as piecewise cubics.

The nodes are even in u = l/√(1 + (l/4.5)²), where l is the log of the ratio. They are close together where members
live, they reach ratios of e^±20, which stand for zero and infinity, and a point's cell needs no search.

A table has a row for each cell, with four coefficients for each function, in the fraction of the cell that has been
crossed. The two outer cells continue the function as a line. Fitting is a fixed
stencil on four neighbouring nodes, so that it compiles to a single kernel.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

DEFAULT_POINTS = 96
REACH = 20.0
FLOOR = float(np.exp(-REACH))
_SCALE = 4.5
_EDGE = REACH / float(np.hypot(1, REACH / _SCALE))


def gather(table: Array, rows: Array) -> Array:
    """`table[rows]`, for rows that are known to exist."""
    return table.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _stencils(nodes: np.ndarray) -> dict[str, np.ndarray]:
    """Maps from four neighbours to a cell's coefficients, shape (neighbours, cells, coefficients)."""
    widths = np.diff(nodes)
    share = np.concatenate([[1], widths[:-1] / (widths[:-1] + widths[1:]), [0]])
    before, after = (1 - share) / np.append(1, widths), share / np.append(widths, 1)
    parabola = np.stack([-before, before - after, after])  # the slope at a node, from it and its neighbours
    width = np.concatenate([widths[:1], widths, widths[-1:]])
    inner = np.pad(np.ones(len(widths)), 1)
    left, right = np.eye(4)[1:3, :, None] * np.ones(len(width))

    def cubic(start: np.ndarray, end: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        rise, first, last = end - start, first * width, last * width
        lines = [np.hstack([b[:, :1], a[:, 1:]]) for a, b in ((start, end), (first, last))]
        return np.stack([*lines, inner * (3 * rise - 2 * first - last), inner * (first + last - 2 * rise)], axis=-1)

    return {
        "cells": np.stack([np.append(nodes[0], nodes), 1 / width], axis=-1),
        "alone": cubic(left, right, np.pad(parabola, ((0, 1), (1, 0))), np.pad(parabola, ((1, 0), (0, 1)))),
        "values": cubic(left, right, 0 * left, 0 * right),
        "slopes": cubic(0 * left, 0 * right, left, right),
    }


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
    def _stencils(self) -> dict[str, np.ndarray]:
        return _stencils(self.logs)

    def fit(self, *functions: Array | tuple[Array, Array]) -> Array:
        """The table for functions given along their last axis by values, or by values and slopes."""
        table = jnp.zeros(())
        for number, function in enumerate(functions):
            columns = 4 * number, 4 * (len(functions) - 1 - number)
            given = (
                {"values": function[0], "slopes": function[1]} if isinstance(function, tuple) else {"alone": function}
            )
            for name, array in given.items():
                stencil = np.pad(self._stencils[name], ((0, 0), (0, 0), columns))
                padded = jax.lax.pad(array, jnp.zeros(()), [(0, 0, 0)] * (jnp.ndim(array) - 1) + [(2, 2, 0)])
                for shift in np.flatnonzero(stencil.any(axis=(1, 2))):
                    table = table + stencil[shift] * padded[..., shift : shift + self.points + 1, None]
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
        start, scale = jnp.unstack(gather(jnp.asarray(self._stencils["cells"]), cell), axis=-1)
        rows = table.reshape(-1, table.shape[-1])
        if len(rows) > self.points + 1:
            cell += np.arange(0, len(rows), self.points + 1, dtype=np.int32).reshape(-1, *[1] * (where.ndim - 1))
        terms = jnp.unstack(gather(rows, cell), axis=-1)
        part = (where - start) * scale
        return [a + part * (b + part * (c + part * d)) for a, b, c, d in zip(*[iter(terms)] * 4, strict=True)]
