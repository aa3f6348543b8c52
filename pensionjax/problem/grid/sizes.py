"""How finely the general grid solves a problem: the sizes that are given, the usual ones, and their traced form."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from pensionjax.core.errors import InputError
from pensionjax.core.methods import Grid
from pensionjax.core.parts import known, real
from pensionjax.numerics.interpolation import TICKS, Axis, ContinuousAxis, Spacing
from pensionjax.numerics.mesh import Mesh
from pensionjax.numerics.search import MOST_STEPS
from pensionjax.problem import dynamics
from pensionjax.problem.model import Problem
from pensionjax.problem.outline import Outline, outline_of
from pensionjax.problem.ranges import Interval, Options

# Nodes on each continuous endogenous and exogenous state, by how many there are of each.
_POINTS = {
    (1, 0): (257, 0), (1, 1): (65, 13), (1, 2): (41, 11),
    (2, 0): (41, 0), (2, 1): (21, 11), (3, 0): (17, 0),
    (0, 1): (0, 129), (0, 2): (0, 41), (0, 3): (0, 21),
}  # fmt: skip
_LEAST_POINTS = 5
_AFTER_POINTS, _LEAST_AFTER_POINTS = 41, 17  # beyond the first, a post-decision state has half a state's nodes
MOST_POINTS = TICKS // 4 + 1  # on an axis that is not given
_LATE_SCAN = 5
_FIRST_STEPS = 5
_LEAST_ERROR = 1e-5

Points = int | tuple[int, ...]  # so many even nodes, or the ticks of a `Spacing`


class Sizes(NamedTuple):
    """How finely a problem is solved.

    Attributes:
        points: the nodes on each continuous state and, if the search is split, on each post-decision state.
        nodes: the outcomes of each normal factor, by shock.
        scan: the trials along each decision in a section of the search.
        late_scan: the same for the decisions that follow a post-decision state.
        sections: how many sections the search has.
        steps: the most of Newton's for each decision.
        is_split: whether the search is split at the post-decision state.
    """

    points: Any
    nodes: Any
    scan: int
    late_scan: int
    sections: int
    steps: int
    is_split: bool

    def counts(self) -> dict[str, int]:
        """How many nodes each axis has."""
        return {name: points if isinstance(points, int) else len(points) for name, points in self.points}


def even_ticks(count: int) -> tuple[int, ...]:
    """The ticks of so many nodes that are as even as they can be."""
    return tuple(np.linspace(0, TICKS, count).round().astype(int).tolist())


def given_points(outline: Outline, method: Grid) -> dict[str, int]:
    """The nodes that `method` or the states' own ranges ask for."""
    given = {}
    for number, (name, own) in enumerate(zip(outline.continuous, outline.points, strict=True)):
        if (count := (method.other_points if number else method.points) or own) is None:
            continue
        if type(count) is not int or count < _LEAST_POINTS:
            raise InputError(f"The points of {name} must be a whole number of at least {_LEAST_POINTS} (got {count}).")
        given[name] = count | 1
    return given


def given_nodes(outline: Outline, method: Grid) -> dict[str, int]:
    """The outcomes that `method` or the shocks themselves ask for. A shock with no normal factor has its own."""
    asked = {shock.name: shock.nodes or method.nodes if shock.factors else 1 for shock in outline.shocks}
    suited = () if method.nodes else [shock.name for shock in outline.shocks if shock.factors]
    return {name: x for name, x in asked.items() if x and not (name in suited and name in outline.suited_shocks)}


def _is_small(outline: Outline) -> bool:
    return len(outline.continuous) <= 1 and outline.inner_factors <= 1


def _usual_points(outline: Outline, state: str) -> int:
    if state in (suited := dict(outline.suited_points)):
        return suited[state]
    if len(outline.continuous) == 1 and outline.inner_factors > 1:
        return 129
    exogenous = sum(name in outline.exogenous for name in outline.continuous)
    on_endogenous, on_exogenous = _POINTS[len(outline.continuous) - exogenous, exogenous]
    return on_exogenous if state in outline.exogenous else on_endogenous


def _usual_nodes(outline: Outline) -> int:
    if _is_small(outline):
        return 61 if outline.has_terminal else 21
    if len(outline.continuous) + outline.inner_factors <= 3:
        return 7
    return 5 if outline.inner_factors < 4 else 3


def _usual_scan(outline: Outline) -> int:
    for_one_decision = 96 if _is_small(outline) else 24
    return for_one_decision if outline.fractions == 1 else for_one_decision // 2


def sizes_of(outline: Outline, method: Grid, *, to_refine: bool = False, may_split: bool = True) -> Sizes:
    """The sizes that are given, and else the usual ones, which shrink as the problem grows.

    Those that are `to_refine` start smaller.
    """
    if (chosen := method._sizes) is not None:
        axes = {*outline.continuous, *(outline.split.axes if outline.split and chosen.is_split else ())}
        if set(dict(chosen.points)) != axes or set(dict(chosen.nodes)) != {shock.name for shock in outline.shocks}:
            raise InputError("This grid was sized for a problem with other states or shocks. Call `sized` on this one.")
        return chosen
    points = {name: _usual_points(outline, name) for name in outline.continuous}
    nodes, scan, split = _usual_nodes(outline), _usual_scan(outline), outline.split if may_split else None
    shocks = {shock.name: shock.nodes or nodes for shock in outline.shocks}
    if to_refine:
        points, scan = {name: min(count, 97) for name, count in points.items()}, min(scan, 12)
        shocks = dict.fromkeys(shocks, 5 if outline.inner_factors < 2 else 3)
    points |= given_points(outline, method)
    if split and split.axes:
        finest = max(count for name, count in points.items() if name in outline.endogenous)
        count = max(finest // 2 + 1, min(finest, _AFTER_POINTS), _LEAST_AFTER_POINTS)
        is_small = to_refine and not given_points(outline, method)
        points |= dict.fromkeys(split.axes, min(count if is_small else 3 * count // 2, MOST_POINTS))
    shocks |= given_nodes(outline, method)
    steps = _FIRST_STEPS if to_refine and outline.has_slopes and method.scan is None else MOST_STEPS
    late_scan = method.scan or (_LATE_SCAN if to_refine else 2 * _LATE_SCAN)
    return Sizes(
        tuple(points.items()), tuple(shocks.items()), method.scan or scan, late_scan, 1, steps, split is not None
    )


class Room(NamedTuple):
    """The most that one compiled program can hold.

    Attributes:
        points: the nodes on each axis that may be refined.
        states: those of the whole mesh, or None if none of its axes may be.
        after: the same for the post-decision mesh.
        ladders: the outcomes that each shock's normal factors may have, in rising order.
    """

    points: dict[str, int]
    states: int | None
    after: int | None
    ladders: dict[str, tuple[int, ...]]


class Layout(eqx.Module):
    """`Sizes` as a program takes them. With a `Room` they are traced, so that refining compiles nothing.

    Attributes:
        points: for each axis, a count or a `Spacing`.
        rungs: each shock's place on its ladder. The error is checked two rungs higher, or on the last.
        least_error: the least relative error that is ever stated for a problem with shocks.
    """

    points: dict[str, Any]
    rungs: dict[str, Any]
    sections: Any
    steps: Any
    least_error: Any
    ladders: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    rooms: tuple[int | None, int | None] = eqx.field(static=True)
    scans: tuple[int, int] = eqx.field(static=True)
    is_split: bool = eqx.field(static=True)
    is_refined: bool = eqx.field(static=True)

    @classmethod
    def of(cls, outline: Outline, sizes: Sizes, room: Room | None = None, tolerance: float | None = None) -> "Layout":
        """The layout of `sizes`."""
        held, nodes = room or Room({}, None, None, {}), dict(sizes.nodes)
        points = {name: x if isinstance(x, int) else Spacing.of(x, held.points.get(name)) for name, x in sizes.points}
        ladders, rungs = {}, {}
        for name, factors, *_ in outline.shocks:
            finer = 2 * nodes[name] + 1 if factors <= 2 else nodes[name] + 2
            ladders[name] = held.ladders.get(name, (nodes[name], finer) if factors else (1,))
            rungs[name] = np.int32(ladders[name].index(nodes[name])) if name in held.ladders else 0
        sections, steps = (count if room is None else np.int32(count) for count in (sizes.sections, sizes.steps))
        rooms, scans = (held.states, held.after), (sizes.scan, sizes.late_scan)
        least_error = np.asarray(min(_LEAST_ERROR, (tolerance or 1) / 2), jnp.result_type(float))
        return cls(
            points,
            rungs,
            sections,
            steps,
            least_error,
            tuple(ladders.items()),
            rooms,
            scans,
            sizes.is_split,
            bool(room),
        )


def layout_of(problem: Problem, method: Grid) -> Layout:
    """The layout that `method` has been given, or that of its sizes."""
    return method._layout or Layout.of(
        outline_of(problem), sizes_of(outline_of(problem), method), None, method.tolerance
    )


def _axis(name: str, span: Interval | Options, points: Any) -> Axis:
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


def mesh_of(problem: Problem, points: Mapping[str, Any], room: int | None = None) -> Mesh:
    """An axis for each state, the exogenous ones first."""
    outline, spans = outline_of(problem), dynamics.states_of(problem)
    names = outline.exogenous + outline.endogenous
    return Mesh(names, tuple(_axis(name, spans[name], points.get(name)) for name in names), room)


def node_counts(outline: Outline, counts: Mapping[str, int]) -> tuple[int, int]:
    """The nodes of the states' mesh and of the post-decision one, given the `counts` on their continuous axes."""
    every, split = dict(outline.discrete_states) | dict(counts), outline.split
    states = math.prod(every[name] for name in outline.exogenous + outline.endogenous)
    if split is None or not counts.keys() >= set(split.axes):
        return states, 0
    return states, math.prod(every[name] for name in split.states + split.axes) * outline.options**split.reads_option


def numbers_held(outline: Outline, nodes: int) -> int:
    """Roughly the most numbers that a solve on so many nodes holds at once."""
    tables = 4 * (outline.dates + 1) * outline.options * (outline.fractions + 1)
    return nodes * (tables + 8 * 2 ** len(outline.continuous))
