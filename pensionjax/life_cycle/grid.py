"""Functions of one ratio, such as wealth to income, held as cubics in its log.

The nodes are even in u = l/√(1 + (l/4.5)²), where l is the log of the ratio. They are close together where members
live, they reach ratios of e^±20, where every function here is linear in l, and a point's cell needs no search.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

DEFAULT_POINTS = 128
REACH = 20.0
FLOOR = float(np.exp(-REACH))  # the ratio that stands for zero
_SCALE = 4.5
_EDGE = REACH / float(np.hypot(1, REACH / _SCALE))


def node_slopes(widths: ArrayLike, rises: Array) -> Array:
    """Slopes at the nodes along the last axis, from the parabola through each node and its neighbours."""
    widths = jnp.asarray(widths)
    secants = rises / widths
    share = widths[:-1] / (widths[:-1] + widths[1:])
    inner = secants[..., :-1] + share * (secants[..., 1:] - secants[..., :-1])
    return jnp.concatenate([secants[..., :1], inner, secants[..., -1:]], axis=-1)


def hermite(part: Array, rise: Array, first: Array, last: Array) -> Array:
    """A cubic's rise `part` of the way across a cell, given its whole rise and its end slopes times the width."""
    return part * (rise + (1 - part) * ((1 - part) * (first - rise) + part * (rise - last)))


@dataclasses.dataclass(frozen=True)
class RatioGrid:
    """The nodes, and the fitting and reading of cubics on them."""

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

    def slopes(self, values: Array) -> Array:
        """Slopes in the log ratio, by differences."""
        return node_slopes(np.diff(self.logs), jnp.diff(values))

    def fit(self, values: Array, slopes: Array) -> Array:
        """Coefficients (..., points + 1, 4) in the distance from each cell's left node. The outer cells are lines."""
        widths = np.diff(self.logs)
        secants, first, last = jnp.diff(values) / widths, slopes[..., :-1], slopes[..., 1:]
        bends = (3 * secants - 2 * first - last) / widths, (first + last - 2 * secants) / widths**2
        lines = [jnp.concatenate([array[..., :1], array], axis=-1) for array in (values, slopes)]
        padding = [(0, 0)] * (values.ndim - 1) + [(1, 1)]
        return jnp.stack(lines + [jnp.pad(bend, padding) for bend in bends], axis=-1)

    def read(self, cubics: Array, logs: Array) -> list[Array]:
        """Several functions at `logs`, from their coefficients side by side, shape (rows, points + 1, 4 × functions).

        There is either one row, or a row for each along the first axis of `logs`.
        """
        fixed = jax.lax.stop_gradient(logs)
        even = fixed * jax.lax.rsqrt(1 + (fixed / _SCALE) ** 2)
        cell = jnp.clip((even + _EDGE) * ((self.points - 1) / (2 * _EDGE)) + 1, 0, self.points).astype(jnp.int32)
        rows = len(cubics)
        left = jnp.broadcast_to(np.append(self.logs[0], self.logs)[:, None], (rows, self.points + 1, 1))
        if rows > 1:
            cell += (self.points + 1) * np.arange(rows, dtype=np.int32).reshape(-1, *[1] * (logs.ndim - 1))
        table = jnp.concatenate([left, cubics], axis=-1).reshape(rows * (self.points + 1), -1)
        found = table.at[cell].get(mode="promise_in_bounds", wrap_negative_indices=False)
        start, *terms = jnp.unstack(found, axis=-1)
        gap = logs - start
        return [
            terms[i] + gap * (terms[i + 1] + gap * (terms[i + 2] + gap * terms[i + 3])) for i in range(0, len(terms), 4)
        ]

    def interpolate(self, values: Array, logs: Array) -> Array:
        """The cubic through one row of `values`, at `logs`."""
        return self.read(self.fit(values, self.slopes(values))[None], logs)[0]

    def roughness(self, values: Array) -> Array:
        """The largest fourth difference of each row between ratios of 0.05 and 50, to which errors are proportional."""
        central = np.flatnonzero(np.abs(self.logs[2:-2] - 0.45) < 3.45)
        return jnp.max(jnp.abs(jnp.diff(values, 4)[..., central[0] : central[-1] + 1]), axis=-1)
