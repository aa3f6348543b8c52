"""Choosing the general grid's sizes, by refining what its error comes from until that meets a tolerance.

Every round runs the same compiled program, with its sizes as data. The rounds depend on no clock, so a result does not
depend on the machine.
"""

import dataclasses
import math
import warnings
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from pensionjax.core.methods import Grid
from pensionjax.core.parts import real
from pensionjax.core.results import Result, Status
from pensionjax.numerics.mesh import GROWTH
from pensionjax.numerics.search import MOST_STEPS, most_trials
from pensionjax.problem.grid.error_sources import AFTER, SEARCH, SHOCK, sources_of
from pensionjax.problem.grid.rule import GridRule
from pensionjax.problem.grid.sizes import (
    MOST_POINTS,
    Layout,
    Room,
    Sizes,
    even_ticks,
    given_nodes,
    given_points,
    node_counts,
    numbers_held,
    sizes_of,
)
from pensionjax.problem.outline import Outline

R = TypeVar("R", bound=Result)

_TOLERANCES = {0: 5e-5, 1: 5e-5, 2: 3e-4, 3: 2e-3}  # by the number of continuous states
_WORK = 2e8  # the most in a round on one state; ten times that for a tolerance that was asked for
_MOST_NUMBERS = 1.2e8  # that a program may hold
_MOST_ROUNDS = 8
_NODES = (3, 5, 7, 11, 15, 23, 31, 47, 63, 95, 127, 191, 255, 383, 511, 767)
_MOST_OUTCOMES = 1_000  # of one shock
_MOST_SECTIONS = 32


def _work(outline: Outline, sizes: Sizes, is_solve: bool) -> float:
    """About how many numbers one round interpolates."""
    nodes, (states, after) = dict(sizes.nodes), node_counts(outline, sizes.counts())
    outcomes = {shock.name: shock.outcomes * nodes[shock.name] ** shock.factors for shock in outline.shocks}
    inner, outer = (math.prod(outcomes[name] for name in names) for names in (outline.inner, outline.outer))

    def trials(decisions: int, scan: int) -> int:
        climb = 10 if decisions == 1 else min(sizes.steps, 10) * decisions**2 * (decisions + 1)
        return most_trials(decisions, scan) * (sizes.sections + (decisions > 1)) + climb

    if not is_solve:
        each_date = states * inner
    elif outline.split and sizes.is_split:
        late = len(outline.split.late)
        early_trials = trials(outline.fractions - late, sizes.scan)
        each_date = states * outline.options * (early_trials + inner) + after * trials(late, sizes.late_scan) * inner
    else:
        each_date = states * outline.options * trials(outline.fractions, sizes.scan) * inner
    return outline.dates * (each_date + states * outer) * 2 ** len(outline.moved)


def _denser(ticks: tuple[int, ...], errors: np.ndarray, factor: float) -> tuple[int, ...]:
    """Ticks for about `factor` times the cells. Most new ones go where the `errors` are, and to the cells beside those.

    Cells are cut into whole pieces, so that a small change in the errors moves few nodes.
    """
    cells = len(ticks) - 1
    need = np.convolve(np.sqrt(errors), [1, 2, 3, 2, 1])[2:-2]
    extra = min(factor * cells, MOST_POINTS - 1) - cells
    pieces = 1 + np.maximum(np.round(extra * (0.2 / cells + 0.8 * need / need.sum())), need > need.max() / 2)
    finer = np.interp(np.arange(pieces.sum() + 1), np.cumsum(np.append(0, pieces)), ticks)
    finer = np.unique(finer.round().astype(int))
    return tuple(finer.tolist()) if len(finer) <= MOST_POINTS else ticks


def _halved(ticks: Any) -> Any:
    """Every second one of the `ticks` and the last, unless they are few already."""
    return (*ticks[:-1:2], ticks[-1]) if len(ticks) > 24 else ticks


def _ladder(first: int, factors: int) -> tuple[int, ...]:
    more = [nodes for nodes in _NODES if nodes > first]
    return (first, *([nodes for nodes in more if nodes**factors <= _MOST_OUTCOMES] or more[:1]))


class _Round(NamedTuple):
    error: float
    value: float
    room: Room


class Refinement:
    """The rounds of one solve, or of one valuation of a rule.

    Args:
        outline: the problem's.
        method: the user's, whose own sizes stay as they are.
        is_solve: whether there is a search.
    """

    def __init__(self, outline: Outline, method: Grid, is_solve: bool) -> None:
        self.outline, self.asked, self.is_solve = outline, method, is_solve
        # Under present bias an error in the rule moves the value at first order, so the finest tolerance is aimed at.
        self.tolerance = method.tolerance or _TOLERANCES[1 if outline.is_biased else len(outline.continuous)]
        self.open_states = [name for name in outline.continuous if name not in given_points(outline, method)]
        self.open_shocks = [shock for shock in outline.shocks if shock.name not in given_nodes(outline, method)]
        self.is_search_open = is_solve and method.scan is None and outline.fractions > 0
        self.errors: list[float] = []  # of each round
        self.sources: dict[str, float] = {}  # of the last one's
        self.is_last = False  # whether the next round has all the work that is allowed
        self.tried: dict[Sizes, _Round] = {}  # under present bias
        self.is_retreating = False  # whether finer sizes have been given up
        self._begin(may_split=is_solve)

    @property
    def is_needed(self) -> bool:
        """Whether any size is left to choose."""
        is_open = self.open_states or self.open_shocks or self.is_search_open
        return bool(is_open) and self.asked._sizes is None and self.asked._layout is None

    @property
    def usual_sizes_serve(self) -> bool:
        """Whether the usual fixed sizes are so fine that choosing others is not worth a second compilation."""
        return len(self.outline.continuous) < 2 and self.asked.tolerance is None

    def _begin(self, may_split: bool) -> None:
        sizes = sizes_of(self.outline, self.asked, to_refine=True, may_split=may_split)
        is_open = {name: name in self.open_states or name not in self.outline.continuous for name, _ in sizes.points}
        points = tuple((name, even_ticks(x) if is_open[name] and isinstance(x, int) else x) for name, x in sizes.points)
        self.sizes = sizes._replace(points=points)
        if self.outline.options > 1:
            self.sizes = self.sizes._replace(sections=self._wary_sections)
        self.room = self._room_for(
            self.sizes, {shock.name: dict(sizes.nodes)[shock.name] for shock in self.open_shocks}
        )

    @property
    def _wary_sections(self) -> int:
        """The least once the value may not be concave.

        A peak that is missed at a few nodes looks like an error of interpolation, and one state is cheap to search.
        """
        is_cheap = self.is_search_open and len(self.outline.continuous) == 1
        return sizes_of(self.outline, self.asked).scan // self.sizes.scan if is_cheap else 1

    def _room_for(self, sizes: Sizes, least_nodes: dict[str, int]) -> Room:
        counts = sizes.counts()
        points = {name: min(GROWTH * counts[name], MOST_POINTS) for name, x in sizes.points if not isinstance(x, int)}
        states, after = node_counts(self.outline, counts)
        most = max(int(_MOST_NUMBERS / numbers_held(self.outline, 1)), states)
        ladders = {shock.name: _ladder(least_nodes[shock.name], shock.factors) for shock in self.open_shocks}
        return Room(points, min(GROWTH * states, most) if self.open_states else None, GROWTH * after or None, ladders)

    @property
    def method(self) -> Grid:
        """That of the next round."""
        return dataclasses.replace(
            self.asked, _layout=Layout.of(self.outline, self.sizes, self.room, self.asked.tolerance)
        )

    @property
    def chosen(self) -> Grid:
        """The method with the last round's sizes, fixed."""
        return dataclasses.replace(self.asked, _sizes=self.sizes)

    def _finer(self, errors: dict[str, np.ndarray], excess: dict[str, float]) -> Sizes:
        """Sizes that should divide the error from each source by its `excess`."""
        points, nodes, sections = dict(self.sizes.points), dict(self.sizes.nodes), self.sizes.sections
        most = 4.0 if len(self.outline.continuous) == 1 else 2.5
        # The post-decision mesh only steers the search, so its error falls twice as fast as a state's.
        factors = {
            name: min(max(round(2 * x ** (0.2 if name == AFTER else 0.4)) / 2, 1.5), most) for name, x in excess.items()
        }
        points |= {name: _denser(points[name], errors[name], factors[name]) for name in points.keys() & excess}
        # The post-decision mesh is even, and keeps up with the states'.
        finest = max((len(points[name]) for name in self.open_states if name in self.outline.moved), default=0)
        for name in points.keys() - set(self.outline.continuous):
            cells = (len(points[name]) - 1) * factors.get(AFTER, 1)
            cells *= 1.5 ** max(math.floor(math.log(max(finest, 1) / cells / 1.5, 1.5)), 0)
            points[name] = even_ticks(min(round(cells) + 1, MOST_POINTS))
        for name, ladder in self.room.ladders.items():
            if SHOCK.format(name) in excess:
                wanted = nodes[name] * min(excess[SHOCK.format(name)] ** 0.5, 4)
                nodes[name] = next((count for count in ladder[:-1] if count >= wanted), ladder[-2])
        steps = MOST_STEPS if SEARCH in excess else self.sizes.steps
        if SEARCH in excess:
            sections = min(math.ceil(sections * min(excess[SEARCH], 3)), _MOST_SECTIONS)
        sections = max(sections, self._wary_sections)
        return self.sizes._replace(
            points=tuple(points.items()), nodes=tuple(nodes.items()), sections=sections, steps=steps
        )

    def _is_affordable(self, sizes: Sizes) -> bool:
        most_work = _WORK * max(len(self.outline.continuous), 1) ** 1.5 * (10 if self.asked.tolerance else 1)
        is_held = numbers_held(self.outline, node_counts(self.outline, sizes.counts())[0]) <= _MOST_NUMBERS
        return is_held and _work(self.outline, sizes, self.is_solve) <= most_work

    def _fits(self, sizes: Sizes) -> bool:
        counts, room = sizes.counts(), self.room
        states, after = node_counts(self.outline, counts)
        on_axes = all(counts[name] <= most for name, most in room.points.items())
        return on_axes and states <= (room.states or states) and after <= (room.after or after)

    def advance(self, result: Result) -> bool:
        """Choose the next round's sizes from this one's `result`, or say that there is none."""
        if not (self.outline.is_biased and self.is_solve):
            return self._refine(result)
        # A saver who foresees her bias acts on the slope of a value that is no maximum, so wiggles in it can grow from
        # date to date unless shocks smooth them. A finer grid has faster wiggles, so it may be the worse one.
        sizes, room, is_repeat = self.sizes, self.room, self.sizes in self.tried
        has_finer = self._refine(result)
        if self.sizes.is_split != sizes.is_split:
            return has_finer
        error = self.errors[-1] if self.sources and int(result.status) == Status.OK else math.inf
        self.tried[sizes] = _Round(error, float(result.value), room)
        # More nodes must earn their place, as they also roughen derivatives.
        best = min(self.tried, key=lambda each: self.tried[each].error * sum(each.counts().values()))
        if has_finer and best == sizes and not self.is_retreating:
            return True
        self.is_retreating = True
        coarsest = min(self.tried, key=lambda each: sum(each.counts().values()))
        halved = ((name, _halved(x) if name in self.open_states else x) for name, x in coarsest.points)
        coarser = coarsest._replace(points=tuple(halved))
        is_met = self.tried[best].error <= self.tolerance and len(self.tried) > 1  # `finished` compares two
        is_done = is_repeat or is_met or coarser in self.tried
        self.sizes, self.room = best if is_done else coarser, self.tried[best if is_done else coarsest].room
        return self.sizes != sizes

    def _refine(self, result: Result) -> bool:
        status, survey = int(result.status), getattr(result, "error_sources", None)
        if status in (Status.UNDEFINED, Status.NOT_FINITE, Status.NOTHING_LEFT) and self.sizes.is_split:
            self._begin(may_split=False)  # the post-decision mesh has corners that no decision leads to
            return True
        if survey is None or status not in (Status.OK, Status.NOT_CONVERGED):
            return False
        errors = sources_of(jax.device_get(survey), self.outline, self.sizes)
        self.sources = totals = {name: float(np.sum(x)) for name, x in errors.items()}
        self.errors.append(sum(totals.values()))
        is_stuck = len(self.errors) > 2 and min(self.errors[-2:]) > 0.8 * min(self.errors[:-2])
        is_open = [*self.open_states, *(SHOCK.format(shock.name) for shock in self.open_shocks), AFTER]
        reducible = {
            name: x for name, x in totals.items() if name in is_open or (name == SEARCH and self.is_search_open)
        }
        # What cannot be brought down sets how far it is worth bringing down the rest.
        fixed = self.errors[-1] - sum(reducible.values())
        allowed = max(self.tolerance - fixed, fixed / 2, self.tolerance / 4)
        if self.errors[-1] <= self.tolerance or is_stuck or self.is_last or len(self.errors) == _MOST_ROUNDS:
            return False
        excess = {}
        if sum(reducible.values()) > allowed:
            share = 0.7 * allowed / sum(x > allowed / (2 * len(reducible)) for x in reducible.values())
            excess = {name: x / share for name, x in reducible.items() if x > max(share, max(reducible.values()) / 10)}
        # If that is too much work, less is asked of every source, and so nothing of the least.
        while not self._is_affordable(finer := self._finer(errors, excess)) and excess:
            self.is_last = True
            excess = {name: x / 1.5 for name, x in excess.items() if x > 1.5}
        if finer == self.sizes or not self._is_affordable(finer):
            return False
        if not self._fits(finer):
            self.room = self._room_for(finer, {name: ladder[0] for name, ladder in self.room.ladders.items()})
        self.sizes = finer
        return True

    def finished(self, result: R) -> R:
        """The last round's `result`, as if its sizes had been fixed."""

        def is_rule(node: Any) -> bool:
            return isinstance(node, GridRule)

        result = jax.tree.map(lambda x: x._without_room() if is_rule(x) else x, result, is_leaf=is_rule)
        if getattr(result, "error_sources", None) is None:
            return result
        if self.asked.tolerance and self.errors and self.errors[-1] > self.tolerance:
            worst = max(self.sources, key=self.sources.__getitem__)
            warnings.warn(
                f"The grid's relative error of {self.errors[-1]:.2g} could not be brought down to {self.tolerance:g}. "
                f"Most of it comes from {worst.strip('()')}.",
                stacklevel=5,
            )
        sources, others = self.sources, [each for sizes, each in self.tried.items() if sizes != self.sizes]
        if others and math.isfinite((other := min(others, key=lambda each: each.error)).error):
            # The residuals are those of following the rule. What its own error does shows between two rounds.
            value = self.tried[self.sizes].value
            sources = sources | {"(rule)": abs(value - other.value) / (abs(value) or 1.0)}
            result = dataclasses.replace(result, error=result.error + sources["(rule)"] * abs(result.value))
        return dataclasses.replace(result, error_sources={name: real(x) for name, x in sources.items()})
