"""Functions of one ratio, such as wealth to income, held as cubics through their values and slopes.

The nodes are even in u = l/√(1 + (l/4.5)²), where l is the log of the ratio. They are close together where members
live, they reach ratios of e^±20, which stand for zero and infinity, and a point's cell needs no search. Beyond either
end a function goes on as a line in l.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from pensionjax.numerics.interpolation import gather
from pensionjax.numerics.kernels import flat, once
from pensionjax.numerics.special import dot, within

DEFAULT_POINTS = 96
REACH = 20.0
FLOOR = float(np.exp(-REACH))
_SCALE = 4.5
_EDGE = REACH / float(np.hypot(1, REACH / _SCALE))


class Curve(NamedTuple):
    """a + b g + c g² + d g³ in each cell, where g is the log ratio less that at the cell's start."""

    a: Array  # at each point, of one curve after another
    bcd: Array  # every b, then every c, then every d. A curve's last is for beyond its last node.


class Place(NamedTuple):
    """Where some points lie among the nodes."""

    cell: Array
    gap: Array  # g
    shape: tuple[int, ...]

    def read(self, curve: Curve) -> Array:
        """The function at the points."""
        return _cubic(*curve, self.cell, self.gap).reshape(self.shape)


def _upper_terms(bcd: Array, cell: Array) -> list[Array]:
    return [gather(bcd, cell + power * (len(bcd) // 3)) for power in range(3)]


def _beyond_start(g: Array) -> Array:
    """Zero below the first node, where a curve goes on along its tangent."""
    return jnp.where(g > 0, g, 0.0)


def _read(a: Array, bcd: Array, cell: Array, g: Array) -> Array:
    b, c, d = _upper_terms(bcd, cell)
    return gather(a, cell) + g * (b + _beyond_start(g) * (c + g * d))


def _filled(tangent: Any, like: Array) -> Array:
    return jnp.zeros_like(like) if isinstance(tangent, SymbolicZero) else tangent


@jax.custom_jvp
def _cubic(a: Array, bcd: Array, cell: Array, g: Array) -> Array:
    return once(_read(a, bcd, cell, g))


@functools.partial(_cubic.defjvp, symbolic_zeros=True)
def _cubic_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The slope is one more reading, where automatic differentiation would keep each term that was looked up."""
    (a, bcd, cell, g), (of_a, of_bcd, _, of_gap) = primals, tangents
    change = jnp.zeros_like(g)
    if not isinstance(of_gap, SymbolicZero):
        b, c, d = _upper_terms(bcd, cell)
        change += once(b + _beyond_start(g) * (2 * c + 3 * g * d)) * of_gap
    if not (isinstance(of_a, SymbolicZero) and isinstance(of_bcd, SymbolicZero)):
        change += _read(_filled(of_a, a), _filled(of_bcd, bcd), cell, g)
    return _cubic(*primals), change


def _slope_weights(nodes: np.ndarray, reach: int, uneven: float = 0.5) -> np.ndarray:
    """Row k weighs the chord of the cell k − `reach` on, in each node's slope.

    It is the slope of the polynomial through the neighbours within `reach`, or through fewer where the cells widen
    quickly. At an end it is the chord.
    """
    weights, widths = np.zeros((2 * reach, len(nodes))), np.diff(nodes)
    for node in range(len(nodes)):
        side = min(reach, node, len(nodes) - 1 - node)
        while side > 1 and np.ptp(np.log(widths[node - side : node + side])) > uneven:
            side -= 1
        near = np.arange(max(node - max(side, 1), 0), min(node + max(side, 1) + 1, len(nodes)))
        unit = widths[near[0]]
        on_values = np.linalg.inv(np.vander((nodes[near] - nodes[node]) / unit, increasing=True))[1] / unit
        weights[near[:-1] - node + reach, node] = -np.cumsum(on_values)[:-1] * widths[near[:-1]]
    return weights


def _shifts(values: Array, before: int, after: int, length: int) -> list[Array]:
    """`length` of `values` along the last axis, from each of `before` places earlier to `after` later. Zeros pad it."""
    padding = before, after + length - values.shape[-1], 0
    padded = once(jax.lax.pad(values, jnp.zeros(()), [(0, 0, 0)] * (values.ndim - 1) + [padding]))
    return [padded[..., shift : shift + length] for shift in range(before + after + 1)]


@dataclasses.dataclass(frozen=True)
class RatioGrid:
    """The nodes, and the fitting and reading of cubics in the log of the ratio."""

    points: int

    @property
    def logs(self) -> np.ndarray:
        """The log ratio at each node."""
        even = np.linspace(-_EDGE, _EDGE, self.points)
        return even / np.sqrt(1 - (even / _SCALE) ** 2)

    @property
    def ratios(self) -> np.ndarray:
        """The ratio at each node."""
        return np.exp(self.logs)

    @property
    def widths(self) -> np.ndarray:
        """Of the cells, in the log ratio."""
        return np.diff(self.logs)

    def _hermite(self) -> np.ndarray:
        """The weights of a cell's first slope, chord and last slope in its b, c and d. The outer cell is straight."""
        inner = np.array([[1, -2, 1], [0, 3, -2], [0, -1, 1]])[..., None] / self.widths ** np.arange(3)[:, None]
        return np.dstack([inner, np.outer([1, 0, 0], [1, 0, 0])])

    def _curve(self, values: Array, weights: np.ndarray, slopes: list[Array]) -> Curve:
        return Curve(flat(values), flat(dot(list(np.expand_dims(weights, tuple(range(2, values.ndim + 1)))), slopes)))

    def _chords(self, values: Array, reach: int) -> list[Array]:
        return _shifts((values[..., 1:] - values[..., :-1]) * (1 / self.widths), reach, reach, self.points)

    def curve(self, values: Array, slopes: Array) -> Curve:
        """The cubics with these `values`, and these `slopes` in the log ratio."""
        (chord,), (last,) = self._chords(values, 0), _shifts(slopes[..., 1:], 0, 0, self.points)
        return self._curve(values, self._hermite(), [slopes, chord, last])

    def through(self, values: Array, reach: int = 2) -> Curve:
        """The curve through `values` alone, with slopes from the nodes within `reach` of each."""
        return self._curve(values, _weights_on_chords(self, reach), self._chords(values, reach))

    def slopes_in_ratio(self, chords: Array) -> Array:
        """A function's slope in the ratio itself at each node, from its `chords` in that."""
        _, before, after, _ = near = _shifts(chords, 2, 1, self.points)
        slopes = dot(list(_slope_weights(self.ratios, 2, uneven=2.0)), near)
        return within(slopes, jnp.minimum(before, after), jnp.maximum(before, after))

    def number(self, where: Array) -> Array:
        """The number of the node at the log ratios `where`, with its fraction, in single precision."""
        logs = jax.lax.stop_gradient(where).astype(jnp.float32)
        even = logs / jnp.sqrt(1 + (logs / _SCALE) ** 2)
        return (even + _EDGE) * ((self.points - 1) / (2 * _EDGE))

    def place(self, where: Array, curves: int = 1) -> Place:
        """That of the log ratios `where`. If there are several `curves`, they go with its first axis."""
        # A point put in the next cell by rounding gets the same answer, so single precision finds the cell.
        cell = jnp.clip(self.number(where), 0, self.points - 1).astype(jnp.int32)
        cell = flat(cell + self.points * np.arange(curves, dtype=np.int32).reshape(-1, *[1] * (where.ndim - 1)))
        return Place(cell, once(flat(where) - gather(jnp.asarray(np.tile(self.logs, curves)), cell)), where.shape)

    def terms(self, curve: Curve) -> list[Array]:
        """a, b, c and d, each of shape (curves, cells)."""
        return [term.reshape(-1, self.points)[:, :-1] for term in (curve.a, *curve.bcd.reshape(3, -1))]

    def errors(self, curve: Curve) -> Array:
        """Of one curve near each inner node: h⁴/384 times the fourth derivative, which is the change in the third."""
        cubes, d = self.widths**3, jax.lax.stop_gradient(curve.bcd[2 * self.points : -1])
        return (jnp.abs(d[1:] - d[:-1]) * (cubes[1:] + cubes[:-1]) / 128).astype(jnp.float32)

    def coefficients(self, values: Array) -> Array:
        """A rule's table of shape (..., points + 1, 4). It is in shares of a cell, with a line beyond each end."""
        powers = np.append(self.widths, self.widths[-1]) ** np.arange(1, 4)[:, None]
        on_chords = np.pad((_weights_on_chords(self, 1) * powers).swapaxes(1, 2), [(0, 0), (1, 0), (1, 0)])
        on_chords[2, 0] = on_chords[1, 1]  # the line below the first node is its tangent
        chords = _shifts(jnp.diff(values) * (1 / self.widths), 2, 0, self.points + 1)
        starts = once(jnp.concatenate([values[..., :1], values], axis=-1))
        return starts[..., None] * np.eye(4)[0] + dot(list(on_chords), [chord[..., None] for chord in chords])

    def read_coefficients(self, table: Array, columns: int, row: Array, where: Array) -> list[Array]:
        """At the log ratios `where`, the functions with `coefficients` side by side in a `row` of a flat table."""
        cell = once(jnp.clip((self.number(where) + 1).astype(jnp.int32), 0, self.points))
        starts, widths = np.append(self.logs[0], self.logs), np.pad(self.widths, 1, mode="edge")
        t = (where - gather(jnp.asarray(starts), cell)) * gather(jnp.asarray(1 / widths), cell)
        terms = [gather(table, (row * (self.points + 1) + cell) * columns + column) for column in range(columns)]
        cubics = (terms[first : first + 4] for first in range(0, columns, 4))
        return [once(a + t * (b + t * (c + t * d))) for a, b, c, d in cubics]


@functools.cache
def _weights_on_chords(grid: RatioGrid, reach: int) -> np.ndarray:
    """Those of the chords from `reach` cells before to `reach` after, in each cell's b, c and d."""
    on_first, on_chord, on_last = grid._hermite()
    slopes = _slope_weights(grid.logs, reach)[:, None]
    weights = np.zeros((2 * reach + 1, *on_chord.shape))
    weights[:-1] += on_first * slopes
    weights[reach] += on_chord
    weights[1:] += on_last * np.roll(slopes, -1, axis=-1)
    return weights
