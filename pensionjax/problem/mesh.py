"""The grid's nodes, and its default sizes."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core.errors import InputError
from pensionjax.core.methods import Grid
from pensionjax.core.parts import known, real
from pensionjax.numerics.interpolation import Axis, ContinuousAxis
from pensionjax.problem import dynamics
from pensionjax.problem.model import Problem
from pensionjax.problem.outline import Outline, outline_of
from pensionjax.problem.ranges import Interval, Options
from pensionjax.problem.record import Record

# Nodes on each continuous endogenous and exogenous state, by how many there are of each.
_POINTS = {
    (1, 0): (257, 0), (1, 1): (65, 13), (1, 2): (41, 11),
    (2, 0): (41, 0), (2, 1): (21, 11), (3, 0): (17, 0),
    (0, 1): (0, 129), (0, 2): (0, 41), (0, 3): (0, 21),
}  # fmt: skip
_LEAST_POINTS = 5


class Size(NamedTuple):
    """How finely a problem is solved: `points` on each continuous state, `nodes` in each normal factor, and `scan`."""

    points: tuple[tuple[str, int], ...]
    nodes: int
    scan: int


def _is_small(outline: Outline) -> bool:
    return len(outline.continuous) <= 1 and outline.inner_factors <= 1


def _default_points(outline: Outline, state: str) -> int:
    if len(outline.continuous) == 1 and outline.inner_factors > 1:
        return 129
    exogenous = sum(name in outline.exogenous for name in outline.continuous)
    on_endogenous, on_exogenous = _POINTS.get((len(outline.continuous) - exogenous, exogenous), (0, 0))
    return on_exogenous if state in outline.exogenous else on_endogenous


def _default_nodes(outline: Outline) -> int:
    if _is_small(outline):
        return 61 if outline.has_terminal else 21
    if len(outline.continuous) + outline.inner_factors <= 3:
        return 7
    return 5 if outline.inner_factors < 4 else 3


def _default_scan(outline: Outline) -> int:
    for_one_decision = 96 if _is_small(outline) else 24
    return for_one_decision if outline.fractions == 1 else for_one_decision // 2


def size_of(problem: Problem, method: Grid) -> Size:
    """The sizes that `method` or the states give, and else defaults that shrink as the problem grows."""
    outline, spans = outline_of(problem), dynamics.states_of(problem)
    points = []
    for number, name in enumerate(outline.continuous):
        asked = method.points if number == 0 else method.other_points
        count = asked or getattr(spans[name], "points", None) or _default_points(outline, name)
        if type(count) is not int or count < _LEAST_POINTS:
            raise InputError(f"The points of {name} must be a whole number of at least {_LEAST_POINTS} (got {count}).")
        points.append((name, count | 1))  # odd, so that every other node makes a grid too
    return Size(tuple(points), method.nodes or _default_nodes(outline), method.scan or _default_scan(outline))


def _axis(name: str, span: Interval | Options, points: int) -> Axis:
    if isinstance(span, Options):
        return span.axis
    low, high = real(span.low), real(span.high)
    unless_from_zero = jnp.where(low > 0, jnp.maximum(low, high / 1000), -2 * low)
    usual = jnp.where(low == 0, high / 200, unless_from_zero)
    scale = usual if span.scale is None else real(span.scale)
    if low.ndim or high.ndim or scale.ndim:
        raise InputError(f"The range of {name} needs one number at each end.")
    sound = (low < high) & (scale > 0) & jnp.isfinite(high - low)
    if (seen := known(sound)) is not None and not seen:
        raise InputError(f"The range of {name} must be finite with low below high, and its scale above 0.")
    # The grid stays where it is under differentiation.
    return ContinuousAxis.spanning(*jax.lax.stop_gradient((low, high, jnp.where(sound, scale, jnp.nan))), points)


class Mesh(eqx.Module):
    """An axis for each state, the exogenous ones first."""

    names: tuple[str, ...] = eqx.field(static=True)
    axes: tuple[Axis, ...]

    @classmethod
    def of(cls, problem: Problem, size: Size) -> "Mesh":
        """The mesh of `problem`."""
        outline, spans, points = outline_of(problem), dynamics.states_of(problem), dict(size.points)
        names = outline.exogenous + outline.endogenous
        return cls(names, tuple(_axis(name, spans[name], points.get(name, 0)) for name in names))

    @property
    def shape(self) -> tuple[int, ...]:
        """The nodes on each axis."""
        return tuple(len(axis.nodes) for axis in self.axes)

    @property
    def count(self) -> int:
        """The nodes in all."""
        return math.prod(self.shape)

    def nodes(self, like: Record) -> Record:
        """Every node's state, with entries of shape (count,) in the order of `like`."""
        indices = np.indices(self.shape).reshape(len(self.shape), -1)
        values = {name: axis.nodes[row] for name, axis, row in zip(self.names, self.axes, indices, strict=True)}
        return Record({name: values[name] for name in like})

    def inside(self, state: Record) -> Record:
        """`state`, moved very slightly off the ends of the grid, where many functions are singular."""
        moved = {}
        for name, axis in zip(self.names, self.axes, strict=True):
            if isinstance(axis, ContinuousAxis):
                x = state[name]
                (low, second), high = axis.nodes[:2], axis.nodes[-1]
                offset = edge_offset() * (second - low + jnp.abs(x))
                moved[name] = x + jnp.where(x == low, offset, jnp.where(x == high, -offset, 0.0))
        return state | moved

    def halved(self) -> "Mesh":
        """Every other node of each continuous axis."""
        return Mesh(self.names, tuple(axis.halved() for axis in self.axes))

    def on_halved(self, array: Array) -> Array:
        """`array`, whose last axis runs over the nodes, at those of `halved`."""
        kept: list[Any] = [slice(None, None, 2 if isinstance(axis, ContinuousAxis) else 1) for axis in self.axes]
        leading = array.shape[:-1]
        return array.reshape(*leading, *self.shape)[(..., *kept)].reshape(*leading, self.halved().count)


def edge_offset() -> float:
    """A relative step away from a limit, which is well above rounding and moves no result."""
    return float(jnp.finfo(jnp.result_type(float)).eps ** 0.7)


def numbers_held(problem: Problem, outline: Outline, size: Size) -> int:
    """Roughly the most numbers that a solve holds at once."""
    spans = dynamics.states_of(problem).values()
    discrete = math.prod(len(span.axis.nodes) for span in spans if isinstance(span, Options))
    count = discrete * math.prod(points for _, points in size.points)
    tables = 4 * (outline.dates + 1) * outline.options * (outline.fractions + 1)
    shared_outcomes = size.nodes**outline.inner_factors if outline.shared else 1
    cubics = 8 * 2 ** len(size.points) * shared_outcomes
    return count * (tables + cubics)
