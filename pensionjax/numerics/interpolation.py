"""Functions of several variables, held as tables and read by one-dimensional interpolation along each axis in turn."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.numerics.special import dot, within


class Stencil(NamedTuple):
    """How points are read along one axis: the `width` entries from the `first` on `blend` into their values."""

    first: Array
    width: int
    blend: Callable[[Sequence[Array]], Array]


def exactly(entry: Array) -> Stencil:
    """The stencil that picks one entry."""
    return Stencil(entry, 1, lambda values: values[0])


def gather(table: Array, rows: Array) -> Array:
    """`table[rows]`, for rows that are known to exist."""
    return table.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def cell(position: Array, points: int) -> tuple[Array, Array]:
    """The node below a fractional index, and the share of the way to the next. Beyond the ends, the end."""
    position = within(position, 0, points - 1)  # not `clip`, which halves the derivative at its ends
    index = jnp.minimum(position.astype(jnp.int32), points - 2)
    return index, position - index


def lookup(table: Array, position: Array) -> Array:
    """Linear interpolation along the first axis of `table`."""
    if len(table) == 1:
        return table[0]
    index, share = cell(position, len(table))
    below, above = gather(table, index), gather(table, index + 1)
    return below + share * (above - below)


def cubic(nodes: Array, values: Array, position: Array, point: Array) -> Array:
    """The cubic through the four nodes around `position`, at `point`. Values run along the last axis."""
    first = jnp.clip(jax.lax.stop_gradient(position).astype(jnp.int32) - 1, 0, len(nodes) - 4)
    nodes = jax.lax.dynamic_slice_in_dim(nodes, first, 4, axis=-1)
    values = jax.lax.dynamic_slice_in_dim(values, first, 4, axis=-1)
    # Lagrange's basis: Π (point − x_j)/(x_i − x_j) over j ≠ i.
    diagonal = jnp.eye(4, dtype=bool)
    gaps = jnp.where(diagonal, 1.0, nodes[:, None] - nodes)
    ratios = jnp.where(diagonal, 1.0, (point - nodes) / gaps)
    basis = ratios[:, 0] * ratios[:, 1] * ratios[:, 2] * ratios[:, 3]
    return jnp.sum(values * basis, axis=-1)


def _pair_at(first: Array, second: Array, rows: Array) -> tuple[Array, ...]:
    """`first[rows]` and `second[rows]`, by one look-up."""
    return jnp.unstack(gather(jnp.stack([first, second], axis=1), rows), axis=-1)


def _blended(window: Array, stencils: Sequence[Stencil]) -> Array:
    """The values, from a last axis that runs over every combination of the stencils' entries."""
    values: Sequence[Array] = jnp.unstack(window, axis=-1)
    for _, width, blend in reversed(stencils):
        values = [blend(values[first : first + width]) for first in range(0, len(values), width)]
    return values[0]


def read(table: Array, stencils: Sequence[Stencil]) -> Array:
    """The function at the points that `stencils`, one for each axis of `table`, were made for. They broadcast."""
    shifts = np.indices([stencil.width for stencil in stencils], np.int32).reshape(len(stencils), -1)
    entries = jnp.int32(0)  # places in the flattened table
    for size, stencil, shift in zip(table.shape, stencils, shifts, strict=True):
        entries = entries * size + jnp.clip(stencil.first[..., None] + shift, 0, size - 1)
    return _blended(gather(table.ravel(), entries), stencils)


class DiscreteAxis(eqx.Module):
    """A variable that takes only the values `nodes`. Any other value reads as NaN."""

    nodes: Array

    def nearest(self, x: Array) -> tuple[Array, Array]:
        """The number of the nearest node, and whether `x` is that node."""
        gaps = jnp.abs(jnp.asarray(x, float)[..., None] - self.nodes.astype(float))
        matches = jnp.min(gaps, axis=-1) <= 1e-5 * jnp.abs(x * 1.0) + 1e-9
        return jnp.argmin(gaps, axis=-1).astype(jnp.int32), matches

    def hermite(self, x: Array) -> Stencil:
        """The stencil of the node at `x`."""
        node, matches = self.nearest(x)
        return Stencil(node, 1, lambda values: values[0] + jnp.where(matches, 0.0, jnp.nan))

    monotone = linear = hermite

    def halved(self) -> "DiscreteAxis":
        """The axis itself."""
        return self


def _asinh(x: Array) -> Array:
    """asinh x. The logarithm comes last, so that the compiler keeps the result for all its uses."""
    larger = jnp.abs(x) + jnp.sqrt(1 + x * x)
    return jnp.log(jnp.where(x < 0, 1 / larger, larger))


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

    def _cell(self, x: Array) -> tuple[Array, Array, Array]:
        """The number of the cell nearest to `x`, its width, and the share of it that `x` has crossed."""

        # A point that rounding puts in the next cell gets the same answer, so single precision finds the cell.
        def position(x: Array) -> Array:
            return _asinh(jax.lax.stop_gradient(x * (1 / self.scale)).astype(jnp.float32))

        cells = len(self.nodes) - 1
        first, last = position(self.nodes[::cells])
        cells_passed = (position(x) - first) * (cells / (last - first))
        cell = jnp.clip(cells_passed.astype(jnp.int32), 0, cells - 1)
        left, right = _pair_at(self.nodes[:-1], self.nodes[1:], cell)
        return cell, right - left, (x - left) / (right - left)

    def _slope_weights(self) -> tuple[np.ndarray, Array]:
        """For each node i, its five neighbours j, and their weights in the slope of the polynomial through them.

        By the barycentric formula, with Pⱼ the product of xⱼ − xₖ over the other neighbours k,

            slopeᵢ = Σⱼ weightᵢⱼ (yⱼ − yᵢ),   weightᵢⱼ = Pᵢ/(Pⱼ (xᵢ − xⱼ)).
        """
        points, span = len(self.nodes), self.nodes[-1] - self.nodes[0]
        size = min(points, 5)
        first_neighbour = np.clip(np.arange(points) - size // 2, 0, points - size)
        neighbours = first_neighbour[:, None] + np.arange(size)
        own = neighbours == np.arange(points)[:, None]
        x = (self.nodes[neighbours] - self.nodes[:, None]) / span * points  # xⱼ − xᵢ in mean cells, against overflow
        products = jnp.prod(x[:, :, None] - x[:, None, :] + np.eye(size), axis=-1)
        own_product = jnp.sum(products * own, axis=-1, keepdims=True)
        weights = own_product / (products * jnp.where(own, 1.0, -x))
        return neighbours, jnp.where(own, 0.0, weights) * points / span

    def slopes(self, values: Array) -> Array:
        """The slopes at the nodes of functions that are given along the last axis.

        Slopes are of fourth order where the function is smooth. Beside a kink or a jump they are limited, so that the
        cubics do not ring: a search would find and exploit every bump.
        """
        neighbours, weights = self._slope_weights()
        slopes = jnp.sum(weights * (values[..., neighbours] - values[..., None]), axis=-1)[..., 1:-1]
        secants = jnp.diff(values) / jnp.diff(self.nodes)
        before, after = secants[..., :-1], secants[..., 1:]
        slopes = jnp.clip(slopes, jnp.minimum(before, after), jnp.maximum(before, after))

        # Hyman's limit, relaxed by the least change of secant nearby so that it spares a smooth peak.
        changes = jnp.pad(jnp.abs(after - before), [(0, 0)] * (values.ndim - 1) + [(1, 1)], mode="edge")
        least_change = jnp.minimum(changes[..., 1:-1], jnp.minimum(changes[..., :-2], changes[..., 2:]))
        most = 3 * jnp.minimum(jnp.abs(before), jnp.abs(after)) + least_change
        slopes = jnp.clip(slopes, -most, most)

        # No curvature at either end, where the function goes on as a line.
        first = 1.5 * secants[..., :1] - 0.5 * slopes[..., :1]
        last = 1.5 * secants[..., -1:] - 0.5 * slopes[..., -1:]
        return jnp.concatenate([first, slopes, last], axis=-1)

    def hermite(self, x: Array) -> Stencil:
        """The cubic through the value y and the slope s at each end of the cell. Beyond the axis it is a line.

        y(t) = (1 − h) y₀ + width t (1 − t)² s₀ + h y₁ + width t² (t − 1) s₁,   h = 3t² − 2t³
        """
        cell, width, crossed = self._cell(x)
        t = within(crossed, 0.0, 1.0)
        beyond = crossed - t
        h = t * t * (3 - 2 * t)
        on_left_slope = width * (1 - t) * (t * (1 - t) + beyond)
        on_right_slope = width * t * (t * (t - 1) + beyond)
        return Stencil(cell, 4, lambda y: dot([1 - h, on_left_slope, h, on_right_slope], y))

    def linear(self, x: Array) -> Stencil:
        """The line between the two nodes around `x`. Beyond the axis it is level."""
        cell, _, crossed = self._cell(x)
        return Stencil(cell, 2, lambda y: y[0] + within(crossed, 0.0, 1.0) * (y[1] - y[0]))

    def monotone(self, x: Array) -> Stencil:
        """A cubic from four values alone, which stays between the two around `x`. Beyond the axis it is level."""
        cell, width, crossed = self._cell(x)
        t = within(crossed, 0.0, 1.0)
        widths = jnp.pad(jnp.diff(self.nodes), 1)  # zero beyond the axis
        width_before, width_after = _pair_at(widths[:-2], widths[2:], cell)

        def excess_slope(rise: Array, outer_rise: Array, outer_width: Array) -> Array:
            """The parabola's slope at one end of the cell, less the secant. In units of t the secant is `rise`."""
            has_outer = outer_width > 0
            outer_secant = jnp.where(has_outer, outer_rise * width / jnp.where(has_outer, outer_width, 1.0), rise)
            slope = rise + (outer_secant - rise) * width / (width + outer_width)
            # The cubic is monotone if its slopes are from 0 to 3 times the secant (Fritsch and Carlson, 1980).
            return jnp.clip(slope, jnp.minimum(3 * rise, 0), jnp.maximum(3 * rise, 0)) - rise

        def blend(y: Sequence[Array]) -> Array:
            before, left, right, after = y
            rise = right - left
            left_excess = excess_slope(rise, left - before, width_before)
            right_excess = excess_slope(rise, after - right, width_after)
            return left + t * (rise + (1 - t) * ((1 - t) * left_excess - t * right_excess))

        return Stencil(cell - 1, 4, blend)


Axis = ContinuousAxis | DiscreteAxis


class Cubics(eqx.Module):
    """Several functions of the same variables, as piecewise cubics that are quick to read many times.

    Each row of `cells` holds all the values and slopes at one cell's corners, so a point costs one look-up.
    """

    axes: tuple[Axis, ...]
    cells: Array  # shape (functions, *cells on each axis, *rest, numbers in a cell)

    @classmethod
    def through(cls, table: Array, axes: Sequence[Axis]) -> "Cubics":
        """The cubics through a `table` of shape (functions, *nodes on each axis, *rest). The rest is read whole."""
        continuous = [(number, axis) for number, axis in enumerate(axes, 1) if isinstance(axis, ContinuousAxis)]
        for number, axis in continuous:
            values = jnp.moveaxis(table, number, -1)
            table = jnp.moveaxis(jnp.stack([values, axis.slopes(values)], axis=-1), -2, number)
        # Each axis now has a pair (value, slope) at the end, which becomes those at both ends of a cell.
        for pair, (number, _) in enumerate(continuous, -len(continuous)):
            left = jax.lax.slice_in_dim(table, 0, -1, axis=number)
            right = jax.lax.slice_in_dim(table, 1, None, axis=number)
            table = jnp.concatenate([left, right], axis=pair)
        return cls(tuple(axes), table.reshape(*table.shape[: table.ndim - len(continuous)], -1))

    def at(self, function: Array, point: Sequence[Array]) -> Array:
        """The values of the functions numbered `function` at `point`, which has an array for each axis."""
        rest = self.cells.shape[len(self.axes) + 1 : -1]
        stencils = [
            axis.hermite(x.reshape(*x.shape, *[1] * len(rest))) for axis, x in zip(self.axes, point, strict=True)
        ]
        row = function  # of `cells`, once its functions and cells are flattened
        for size, stencil, x in zip(self.cells.shape[1:], stencils, point, strict=False):
            row = row * size + stencil.first.reshape(x.shape)
        return _blended(gather(self.cells.reshape(-1, *rest, self.cells.shape[-1]), row), stencils)
