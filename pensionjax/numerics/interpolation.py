"""Functions of several variables, held as tables and read by one-dimensional interpolation along each axis in turn."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.numerics.special import dot


class Stencil(NamedTuple):
    """Which entries along one axis a point needs, and how they `blend` into its value."""

    entries: Sequence[Array]
    blend: Callable[[Sequence[Array]], Array]


def exactly(entry: Array) -> Stencil:
    """The stencil that picks one entry."""
    return Stencil([entry], lambda values: values[0])


def gather(table: Array, rows: Array) -> Array:
    """`table[rows]`, for rows that are known to exist."""
    return table.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def read(table: Array, stencils: Sequence[Stencil]) -> Array:
    """The function at the points that `stencils`, one for each axis of `table`, were made for. They broadcast."""
    flat = table.ravel()

    def along(axis: int, offset: Array | int) -> Array:
        if axis == table.ndim:
            return gather(flat, jnp.asarray(offset))
        entries, blend = stencils[axis]
        return blend([along(axis + 1, offset * table.shape[axis] + entry) for entry in entries])

    return along(0, 0)


class DiscreteAxis(eqx.Module):
    """A variable that takes only the values `nodes`. Any other value reads as NaN."""

    nodes: Array

    def nearest(self, x: Array) -> tuple[Array, Array]:
        """The number of the nearest node, and whether `x` is that node."""
        gaps = jnp.abs(jnp.asarray(x, float)[..., None] - self.nodes.astype(float))
        return jnp.argmin(gaps, axis=-1).astype(jnp.int32), jnp.min(gaps, axis=-1) <= 1e-5 * jnp.abs(x * 1.0) + 1e-9

    def with_slopes(self, table: Array, axis: int) -> Array:
        """`table` itself."""
        return table

    def hermite(self, x: Array) -> Stencil:
        """The stencil of the node at `x`."""
        node, matches = self.nearest(x)
        return Stencil([node], lambda values: values[0] + jnp.where(matches, 0.0, jnp.nan))

    monotone = linear = hermite

    def halved(self) -> "DiscreteAxis":
        """The axis itself."""
        return self


def _stretched(x: Array) -> Array:
    """asinh x, in a form that compiles to quick code."""
    return jnp.sign(x) * jnp.log(jnp.abs(x) + jnp.sqrt(1 + x * x))


class ContinuousAxis(eqx.Module):
    """Nodes that are even in asinh(x/scale): evenly spaced well below the scale, and geometric well above it."""

    nodes: Array
    scale: Array

    @classmethod
    def spanning(cls, low: Array, high: Array, scale: Array, points: int) -> "ContinuousAxis":
        """The axis with so many nodes from `low` to `high`."""
        scale = jnp.minimum(scale, 10 * jnp.maximum(jnp.abs(low), jnp.abs(high)))  # as good as even
        nodes = scale * jnp.sinh(jnp.linspace(jnp.arcsinh(low / scale), jnp.arcsinh(high / scale), points))
        return cls(nodes.at[0].set(low).at[-1].set(high), scale)

    def halved(self) -> "ContinuousAxis":
        """Every other node. Their number must be odd."""
        return ContinuousAxis(self.nodes[::2], self.scale)

    def _cell(self, x: Array) -> Array:
        # A point that rounding puts in the next cell gets the same answer, so single precision finds the cell.
        def position(x: Array) -> Array:
            return _stretched(jax.lax.stop_gradient(x * (1 / self.scale)).astype(jnp.float32))

        first, last, cells = position(self.nodes[0]), position(self.nodes[-1]), len(self.nodes) - 1
        return jnp.clip(((position(x) - first) * (cells / (last - first))).astype(jnp.int32), 0, cells - 1)

    def _slope_weights(self) -> tuple[np.ndarray, Array]:
        """For each node, its five neighbours, and their weights in the slope of the polynomial through them."""
        points = len(self.nodes)
        size = min(points, 5)
        neighbours = np.clip(np.arange(points) - size // 2, 0, points - size)[:, None] + np.arange(size)
        own = neighbours == np.arange(points)[:, None]
        x = (self.nodes[neighbours] - self.nodes[:, None]) / (self.nodes[-1] - self.nodes[0]) * points
        products = jnp.prod(x[:, :, None] - x[:, None, :] + np.eye(size), axis=-1)
        weights = jnp.sum(products * own, axis=-1, keepdims=True) / (products * jnp.where(own, 1.0, -x))
        return neighbours, jnp.where(own, 0.0, weights) * points / (self.nodes[-1] - self.nodes[0])

    def with_slopes(self, table: Array, axis: int) -> Array:
        """`table` with each value along `axis` followed by its slope, as `hermite` reads it.

        Slopes are of fourth order where the function is smooth. Beside a kink or a jump they are limited, so that the
        cubics do not ring: a search would find and exploit every bump.
        """
        values = jnp.moveaxis(table, axis, -1)
        neighbours, weights = self._slope_weights()
        slopes = jnp.sum(weights * (values[..., neighbours] - values[..., None]), axis=-1)[..., 1:-1]
        secants = jnp.diff(values) / jnp.diff(self.nodes)
        before, after = secants[..., :-1], secants[..., 1:]
        slopes = jnp.clip(slopes, jnp.minimum(before, after), jnp.maximum(before, after))
        # Hyman's limit, relaxed by the least bend nearby so that it spares a smooth peak.
        bends = jnp.pad(jnp.abs(after - before), [(0, 0)] * (values.ndim - 1) + [(1, 1)], mode="edge")
        least_bend = jnp.minimum(bends[..., 1:-1], jnp.minimum(bends[..., :-2], bends[..., 2:]))
        most = 3 * jnp.minimum(jnp.abs(before), jnp.abs(after)) + least_bend
        slopes = jnp.clip(slopes, -most, most)
        # No curvature at either end, where the function goes on as a line.
        first, last = (1.5 * secants[..., end] - 0.5 * slopes[..., end] for end in (np.s_[:1], np.s_[-1:]))
        slopes = jnp.concatenate([first, slopes, last], axis=-1)
        return jnp.moveaxis(jnp.stack([values, slopes], axis=-1).reshape(*values.shape[:-1], -1), -1, axis)

    def hermite(self, x: Array) -> Stencil:
        """The cubic through the values and slopes at the two nodes around `x`. Beyond the ends it is a line."""
        cell = self._cell(x)
        left = gather(self.nodes, cell)
        width = gather(self.nodes, cell + 1) - left
        crossed = (x - left) / width
        t = jnp.where(crossed < 0, 0.0, jnp.where(crossed > 1, 1.0, crossed))
        rise = t * t * (3 - 2 * t)
        beyond = crossed - t
        first, last = width * (1 - t) * (t * (1 - t) + beyond), width * t * (t * (t - 1) + beyond)
        return Stencil([2 * cell + entry for entry in range(4)], lambda y: dot([1 - rise, first, rise, last], y))

    def linear(self, x: Array) -> Stencil:
        """The line between the two nodes around `x`. Beyond the ends it is level."""
        cell = self._cell(x)
        left = gather(self.nodes, cell)
        t = jnp.clip((x - left) / (gather(self.nodes, cell + 1) - left), 0, 1)
        return Stencil([cell, cell + 1], lambda y: y[0] + t * (y[1] - y[0]))

    def monotone(self, x: Array) -> Stencil:
        """A cubic from four values alone, which stays between the two around `x`. Beyond the ends it is level."""
        cell = self._cell(x)
        entries = [jnp.clip(cell + shift, 0, len(self.nodes) - 1) for shift in (-1, 0, 1, 2)]
        earlier, left, right, later = (gather(self.nodes, entry) for entry in entries)
        width, crossed = right - left, (x - left) / (right - left)
        t = jnp.where(crossed < 0, 0.0, jnp.where(crossed > 1, 1.0, crossed))

        def excess_rise(rise: Array, outer_rise: Array, outer_width: Array) -> Array:
            """How far the parabola's slope at one end, kept monotone, would take the cell beyond its own rise."""
            outer = jnp.where(outer_width > 0, outer_rise * width / jnp.where(outer_width > 0, outer_width, 1.0), rise)
            slope = rise + (outer - rise) * width / (width + outer_width)
            return jnp.clip(slope, jnp.minimum(3 * rise, 0), jnp.maximum(3 * rise, 0)) - rise

        def blend(y: Sequence[Array]) -> Array:
            rise = y[2] - y[1]
            first, last = excess_rise(rise, y[1] - y[0], left - earlier), excess_rise(rise, y[3] - y[2], later - right)
            return y[1] + t * (rise + (1 - t) * ((1 - t) * first - t * last))

        return Stencil(entries, blend)


Axis = ContinuousAxis | DiscreteAxis
