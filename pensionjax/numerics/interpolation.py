"""Functions of several variables, held as tables and read by one-dimensional interpolation along each axis in turn."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.numerics.special import dot, within

TICKS = 2**14
_JUMP = 4.0  # a rise of so many times that of both cells beside it is a jump
_LEAST_JUMP = 1e-4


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
    if not jax.sharding.get_abstract_mesh().empty:
        table = table.reshape(1, *table.shape).reshape(table.shape)  # gives one from outside the type of `shard_map`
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


def blended(values: Sequence[Array], stencils: Sequence[Stencil]) -> Array:
    """The function at the stencils' points, from its `values` at every combination of their entries."""
    for _, width, blend in reversed(stencils):
        values = [blend(values[first : first + width]) for first in range(0, len(values), width)]
    return values[0]


def entries_of(stencils: Sequence[Stencil], sizes: Sequence[Array | int]) -> Array:
    """Every combination of the stencils' entries, along a last axis, as places in a flattened table of these sizes."""
    shifts = np.indices([stencil.width for stencil in stencils], np.int32).reshape(len(stencils), -1)
    entries = jnp.int32(0)
    for size, stencil, shift in zip(sizes, stencils, shifts, strict=True):
        entries = entries * size + jnp.clip(stencil.first[..., None] + shift, 0, size - 1)
    return entries


class DiscreteAxis(eqx.Module):
    """A variable that takes only the values `nodes`. Any other value reads as NaN."""

    nodes: Array

    @property
    def count(self) -> int:
        """How many nodes there are."""
        return len(self.nodes)

    def nearest(self, x: Array) -> tuple[Array, Array]:
        """The number of the nearest node, and whether `x` is that node."""
        gaps = jnp.abs(jnp.asarray(x, float)[..., None] - self.nodes.astype(float))
        matches = jnp.min(gaps, axis=-1) <= 1e-5 * jnp.abs(x * 1.0) + 1e-9
        return jnp.argmin(gaps, axis=-1).astype(jnp.int32), matches

    def hermite(self, x: Array) -> Stencil:
        """The stencil of the node at `x`."""
        node, matches = self.nearest(x)
        return Stencil(node, 1, lambda values: values[0] + jnp.where(matches, 0.0, jnp.nan))

    monotone = linear = unaveraged = hermite


def _asinh(x: Array) -> Array:
    """asinh x. The logarithm comes last, so that the compiler keeps the result for all its uses."""
    larger = jnp.abs(x) + jnp.sqrt(1 + x * x)
    return jnp.log(jnp.where(x < 0, 1 / larger, larger))


class Spacing(eqx.Module):
    """Uneven nodes, as some of the `TICKS` + 1 even marks along an axis.

    Attributes:
        ticks: the nodes' marks, rising from 0 to `TICKS`. The last is repeated if there is room for more nodes.
        cell_of: for each gap between two marks, the cell that it lies in.
        used: how many nodes there are, if that is to be traced.
    """

    ticks: Any
    cell_of: Any
    used: Any = None

    @classmethod
    def of(cls, ticks: Sequence[int], room: int | None = None) -> "Spacing":
        """These ticks, with `room` for so many."""
        cell_of = np.repeat(np.arange(len(ticks) - 1, dtype=np.int32), np.diff(ticks))
        padded = np.pad(np.array(ticks, np.int32), (0, (room or len(ticks)) - len(ticks)), mode="edge")
        return cls(padded, cell_of, None if room is None else np.int32(len(ticks)))


class ContinuousAxis(eqx.Module):
    """Nodes that are even in asinh(x/scale): evenly spaced well below the scale, and geometric well above it.

    With `cell_of` and `used`, they are those of a `Spacing` in that coordinate.
    """

    nodes: Array
    scale: Array
    cell_of: Array | None = None
    used: Array | None = None

    @classmethod
    def spanning(cls, low: Array, high: Array, scale: Array, points: int | Spacing) -> "ContinuousAxis":
        """The axis from `low` to `high`, with so many nodes or with their spacing."""
        scale = jnp.minimum(scale, 10 * jnp.maximum(jnp.abs(low), jnp.abs(high)))  # as good as even
        share = jnp.linspace(0, 1, points) if isinstance(points, int) else jnp.asarray(points.ticks, float) / TICKS
        nodes = scale * jnp.sinh((1 - share) * jnp.arcsinh(low / scale) + share * jnp.arcsinh(high / scale))
        nodes = jnp.where(share == 0, low, jnp.where(share == 1, high, nodes))
        if isinstance(points, int):
            return cls(nodes, scale)
        return cls(nodes, scale, jnp.asarray(points.cell_of), points.used)

    @property
    def count(self) -> Any:
        """How many nodes there are, which may be traced."""
        return len(self.nodes) if self.used is None else self.used

    def cell(self, x: Array) -> tuple[Array, Array, Array]:
        """The number of the cell nearest to `x`, its width, and the share of it that `x` has crossed."""

        # A point that rounding puts in the next cell gets the same answer, so single precision finds the cell.
        def position(x: Array) -> Array:
            return _asinh(jax.lax.stop_gradient(x * (1 / self.scale)).astype(jnp.float32))

        gaps = len(self.nodes) - 1 if self.cell_of is None else len(self.cell_of)
        first, last = position(self.nodes[:: len(self.nodes) - 1])
        gaps_passed = (position(x) - first) * (gaps / (last - first))
        gap = jnp.clip(gaps_passed.astype(jnp.int32), 0, gaps - 1)
        cell = gap if self.cell_of is None else gather(self.cell_of, gap)
        left, right = _pair_at(self.nodes[:-1], self.nodes[1:], cell)
        return cell, right - left, (x - left) / (right - left)

    def differences(self) -> "Differences":
        """How the slope at each node follows from the values at five nodes.

        It is that of the polynomial through them. By the barycentric formula, with Pⱼ the product of xⱼ − xₖ over the
        other neighbours k,

            slopeᵢ = Σⱼ weightᵢⱼ (yⱼ − yᵢ),   weightᵢⱼ = Pᵢ/(Pⱼ (xᵢ − xⱼ)).
        """
        numbers = jnp.arange(len(self.nodes), dtype=jnp.int32)
        inner = jnp.clip(numbers, 1, self.count - 2)
        first = jnp.clip(inner - 2, 0, self.count - 5)
        neighbours = first[:, None] + np.arange(5, dtype=np.int32)
        own, nodes = neighbours == inner[:, None], self.nodes[neighbours]
        span = nodes[:, -1:] - nodes[:, :1]
        x = (nodes - self.nodes[inner][:, None]) / span  # xⱼ − xᵢ, scaled against overflow
        products = jnp.prod(x[:, :, None] - x[:, None, :] + np.eye(5), axis=-1)
        own_product = jnp.sum(products * own, axis=-1, keepdims=True)
        weights = jnp.where(own, 0.0, own_product / (products * jnp.where(own, 1.0, -x))) / span
        return Differences(first - numbers, inner - first, numbers - inner, weights, 1 / jnp.diff(nodes))

    def hermite(self, x: Array) -> Stencil:
        """The cubic through the value y and the slope s at each end of the cell. Beyond the axis it is a line.

        y(t) = (1 − h) y₀ + width t (1 − t)² s₀ + h y₁ + width t² (t − 1) s₁,   h = 3t² − 2t³
        """
        cell, width, crossed = self.cell(x)
        t = within(crossed, 0.0, 1.0)
        beyond = crossed - t
        h = t * t * (3 - 2 * t)
        on_left_slope = width * (1 - t) * (t * (1 - t) + beyond)
        on_right_slope = width * t * (t * (t - 1) + beyond)
        return Stencil(cell, 4, lambda y: dot([1 - h, on_left_slope, h, on_right_slope], y))

    def linear(self, x: Array) -> Stencil:
        """The line between the two nodes around `x`. Beyond the axis it is level."""
        cell, _, crossed = self.cell(x)
        return Stencil(cell, 2, lambda y: y[0] + within(crossed, 0.0, 1.0) * (y[1] - y[0]))

    def _four_point(self, x: Array) -> tuple[Array, Array, Callable[[Sequence[Array]], "_Curve"]]:
        """The cell of `x`, the share of it that `x` has crossed, and the curve there from four values."""
        cell, width, crossed = self.cell(x)
        t = within(crossed, 0.0, 1.0)
        widths = jnp.pad(jnp.diff(self.nodes), 1)  # zero beyond the axis
        width_before, width_after = _pair_at(widths[:-2], widths[2:], cell)

        # Beyond the axis, the cell's own secant stands for that of the next.
        outer_widths = [jnp.where(outer > 0, outer, width) for outer in (width_before, width_after)]
        ratios, shares = [width / outer for outer in outer_widths], [width / (width + outer) for outer in outer_widths]

        def curve(y: Sequence[Array]) -> _Curve:
            """In units of t, in which the cell's secant is its `rise`."""
            rise = y[2] - y[1]
            before = jnp.where(width_before > 0, (y[1] - y[0]) * ratios[0], rise)
            after = jnp.where(width_after > 0, (y[3] - y[2]) * ratios[1], rise)
            # A parabola's slope at each end, less the secant. The cubic is monotone if its slopes are from 0 to 3 times
            # the secant (Fritsch and Carlson, 1980).
            least, most = jnp.minimum(2 * rise, -rise), jnp.maximum(2 * rise, -rise)
            left, right = (
                jnp.clip((x - rise) * share, least, most) for x, share in zip((before, after), shares, strict=True)
            )
            return _Curve(y[1] + t * (rise + (1 - t) * ((1 - t) * left - t * right)), before, rise, after)

        return cell, t, curve

    def monotone(self, x: Array) -> Stencil:
        """A cubic from four values alone, which stays between the two around `x`. Beyond the axis it is level."""
        cell, _, curve = self._four_point(x)
        return Stencil(cell - 1, 4, lambda y: curve(y).value)

    def unaveraged(self, x: Array) -> Stencil:
        """`monotone`, for a maximum and then its maximisers as rows, but never across a maximiser's jump.

        There each side goes on as a line, up to where the maximum's own two lines cross.
        """
        cell, t, curve = self._four_point(x)

        def blend(y: Sequence[Array]) -> Array:
            value, before, rise, after = curve(y)
            jumps = jnp.abs(rise) > _JUMP * jnp.maximum(jnp.abs(before), jnp.abs(after)) + _LEAST_JUMP
            has_kink = (before[0] < rise[0]) & (rise[0] < after[0])
            crossing = jnp.where(has_kink, (after[0] - rise[0]) / (after[0] - before[0]), 0.5)
            one_sided = jnp.where(t < crossing, y[1] + t * before, y[2] - (1 - t) * after)
            # Where a maximiser jumps, the maximum has a convex kink.
            return jnp.where(jumps & (after[0] > before[0]) & (np.arange(len(value)) > 0)[:, None], one_sided, value)

        return Stencil(cell - 1, 4, blend)


class _Curve(NamedTuple):
    """A function's value within a cell, and its secants before, in and after that cell, times the cell's width."""

    value: Array
    before: Array
    rise: Array
    after: Array


class Differences(NamedTuple):
    """What gives the slope at each node of an axis. An end node has the five neighbours of the node beside it."""

    first: Array  # how far off the first of the five is
    centre: Array  # the place among them of the node itself, or of the one beside an end
    end: Array  # −1 at the first node, 1 at the last and else 0
    weights: Array
    reciprocal_widths: Array  # of their four cells

    def slopes(self, values: Sequence[Array]) -> Array:
        """The slopes, from the `values` at the five neighbours.

        They are of fourth order where the function is smooth. Beside a kink or a jump they are limited, so that the
        cubics do not ring: a search would find and exploit every bump.
        """

        def centred(three: Sequence[Array]) -> Array:
            return jnp.where(self.centre == 1, three[0], jnp.where(self.centre == 2, three[1], three[2]))

        own = centred(values[1:4])
        slope = dot(self.weights.T, [value - own for value in values])
        secants = [(values[i + 1] - values[i]) * self.reciprocal_widths[:, i] for i in range(4)]
        before, after = centred(secants[:3]), centred(secants[1:])
        slope = jnp.clip(slope, jnp.minimum(before, after), jnp.maximum(before, after))

        # Hyman's limit, relaxed by the least change of secant nearby so that it spares a smooth peak.
        least_change = reduce(jnp.minimum, [jnp.abs(secants[i + 1] - secants[i]) for i in range(3)])
        most = 3 * jnp.minimum(jnp.abs(before), jnp.abs(after)) + least_change
        slope = jnp.clip(slope, -most, most)

        # No curvature at either end, where the function goes on as a line.
        return jnp.where(self.end == 0, slope, 1.5 * jnp.where(self.end < 0, before, after) - 0.5 * slope)


Axis = ContinuousAxis | DiscreteAxis
