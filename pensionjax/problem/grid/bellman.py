"""The right-hand side of the Bellman equation, for many states and trial decisions at once.

With exogenous states z, endogenous states x, decisions a, and the objective's own average E over shocks,

    C(z, x')       = E_outer[ V'(z', x') | z ]                                   `continuation`, once for each date
    score(z, x, a) = reward(z, x, a) + discount × E_inner[ C(z, x'(z, x, a)) ]   `scores`, for every trial decision

That is the form for `Rewards`. For utility a score is the log of a certainty equivalent, and the sums are power means.
`outline` says which states and shocks are of which kind. Arrays have the shape (outcomes, trials, points), or the end
of it.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.numerics.mesh import Cubics, Mesh
from pensionjax.problem import dynamics
from pensionjax.problem.grid.quadratures import Numbers, Quadratures
from pensionjax.problem.grid.sizes import Layout, mesh_of
from pensionjax.problem.model import Problem
from pensionjax.problem.outline import Outline, outline_of
from pensionjax.problem.record import Record
from pensionjax.problem.recursive import Recursive
from pensionjax.problem.straightening import Straightening
from pensionjax.problem.tastes import Tastes


class Stage(NamedTuple):
    """The number of a date, and whether the start stands in the place of every node."""

    row: Array
    is_start: Array


class Points(NamedTuple):
    """States at which to decide. Each has the `option` that is taken and, if it is a node, its `indices`."""

    state: Record
    option: Array
    indices: dict[str, Array]


class Table(NamedTuple):
    """Scores, as `cubics` through their `straightening`."""

    cubics: Cubics
    straightening: Straightening

    def at(self, point: dict[str, Array], indices: dict[str, Array]) -> Array:
        """The scores at `point`, as in `Cubics.at`."""
        return self.straightening.back(self.cubics.at(point, indices))


def over_trials(function: Callable[..., Any], points: Any, trials: Any) -> Any:
    """`function(point, trial)`, where the arrays of `points` and `trials` begin with (points,) and (trials, points)."""
    count = len(jax.tree.leaves(trials)[0])
    return jax.vmap(jax.vmap(function), in_axes=(None, 0), axis_size=count)(points, trials)


@dataclasses.dataclass(frozen=True)
class Bellman:
    """One problem, with its prepared objective, on one mesh."""

    problem: Problem
    objective: Recursive
    outline: Outline
    mesh: Mesh
    quadratures: Quadratures
    dates: Array
    start: Record

    @classmethod
    def of(cls, problem: Problem, layout: Layout, *, baseline: bool = False, biased: bool = True) -> "Bellman":
        """The Bellman equation of the problem's objective, or of its `baseline`, with any bias if it is `biased`."""
        objective = dynamics.objective_of(problem)
        assert isinstance(objective, Recursive)
        objective = (objective.baseline() or objective) if baseline else objective
        objective = objective if biased else objective.changed(present_bias=None)
        mesh = mesh_of(problem, layout.points, layout.rooms[0])
        quadratures = Quadratures(problem, dict(layout.ladders), layout.rungs)
        dates, (start, _) = jnp.asarray(dynamics.dates_of(problem)), dynamics.start_of(problem)
        return cls(problem, objective, outline_of(problem), mesh, quadratures, dates, start)

    @property
    def is_biased(self) -> bool:
        """Whether decisions are made by another objective than welfare is judged by."""
        return self.objective.present_bias is not None

    @property
    def deciding(self) -> "Bellman":
        """The equation that decisions are made by."""
        return dataclasses.replace(self, objective=self.objective._tempted()) if self.is_biased else self

    def log_chances(self, row: Array, states: Record, scores: Array) -> Array:
        """Those with which options are chosen by their `scores`, as `combined` takes them."""

        def at(state: Record, scores: Array) -> Array:
            return Tastes.at(self.problem, self.dates[row], state).choose(scores)[1]

        return jax.vmap(at, in_axes=-1, out_axes=-1)(states, scores)

    def welfare(self, row: Array, states: Record, scores: Array, deciding: Array) -> Array:
        """`combined`, where the options are chosen by their `deciding` scores."""
        if self.outline.has_taste:
            return self.combined(row, states, scores, self.log_chances(row, states, deciding))
        return jnp.take_along_axis(scores, jnp.argmax(deciding, axis=0)[None], axis=0)[0]

    @property
    def inner_outcomes(self) -> int:
        """How many outcomes `scores` takes at once."""
        return self.quadratures.least(self.outline.inner)

    def states_at(self, stage: Stage, values: dict[str, Any], count: int) -> Record:
        """`count` states with these `values`, and else as at the start."""
        own = {name: jnp.where(stage.is_start, x, values.get(name, x)) for name, x in self.start.items()}
        return Record({name: jnp.broadcast_to(x, count) for name, x in own.items()})

    def points(self, stage: Stage, nodes: Array, options: Array) -> Points:
        """The nodes with these numbers, with each row of `options` in turn."""
        indices = self.mesh.indices(nodes)
        states = self.states_at(stage, self.mesh.values(indices), len(nodes))
        shape = len(options), len(nodes)
        return jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), Points(states, options, indices))

    def table(self, mesh: Mesh, scores: Array, names: tuple[str, ...]) -> Table:
        """`scores` at the nodes of `mesh`, to be read along the axes `names`."""
        straightening = self.objective.straightening(mesh.masked(scores))
        return Table(Cubics.through(mesh, straightening.forward(scores), names), straightening)

    def continuation(self, stage: Stage, later: Array) -> Table:
        """C(z, x'), from the next date's scores at each node."""
        outline, mesh, date = self.outline, self.mesh, self.dates[stage.row]
        if not outline.exogenous:
            return self.table(mesh, later, outline.endogenous)
        cubics, straightening = self.table(mesh, later, outline.exogenous)
        choice = dynamics.choose_at(self.problem, date, self.start, None, 0).choice  # no exogenous state reads it

        def averaged(nodes: Array) -> Array:
            states, _, indices = self.points(stage, nodes, jnp.zeros((1, 1), jnp.int32))

            def move(numbers: Numbers, state: Record) -> tuple[dict[str, Array], Array]:
                shock, probability = self.quadratures.drawn(date, state, numbers)
                return dynamics.coordinates(self.problem, date, state, choice, shock, outline.exogenous)[0], probability

            def outcome(numbers: Numbers) -> tuple[Array, Array]:
                exogenous, probability = jax.vmap(move, (None, 0))(numbers, states)
                # Beyond the range a line may fall below zero, where a positive table cannot.
                floor = jnp.where(straightening.is_positive, cubics.least_around(exogenous, indices) / 10, -jnp.inf)
                return straightening.back(jnp.maximum(cubics.at(exogenous, indices), floor)), probability

            average = self.objective.average
            return straightening.forward(self.quadratures.expectation(outline.outer, outcome, average, average))

        table = mesh.tabulate(
            averaged, self.quadratures.least(outline.outer) * 4 ** len(outline.exogenous), spread=False
        )
        return Table(Cubics.through(mesh, table, outline.endogenous), straightening)

    def expected(
        self, continuation: Table, indices: dict[str, Array], move: Callable[[Numbers], Any], reduce: Callable[..., Any]
    ) -> Any:
        """`reduce(C(z, x'), ending, probabilities)` over the inner shocks, for which `move` gives x' and those two."""

        def outcome(numbers: Numbers) -> tuple[tuple[Array, Any], Array]:
            endogenous, ending, probabilities = move(numbers)
            later = jnp.broadcast_to(continuation.at(endogenous, indices), probabilities.shape)
            return (later, ending), probabilities[:1]  # no probability depends on the decisions, so one trial's serve

        average = self.objective.average if self.objective._is_separable else None
        return self.quadratures.expectation(self.outline.inner, outcome, lambda x, p: reduce(*x, p), average)

    def decided(self, row: Array, points: Points, fractions: Array) -> tuple[Record, Any, Callable[[Array], Array]]:
        """The decisions at `fractions` of shape (decisions, trials, points), the `current` terms, and a check.

        The check makes scores −∞ for an option that is not allowed, and NaN where no decision can be made.
        """

        def decide(point: Points, fractions: Array) -> tuple[Record, Any, Array, Array]:
            chosen = dynamics.choose_at(self.problem, self.dates[row], point.state, fractions, point.option)
            return chosen.choice, self.objective.current(row, point.state, chosen.choice), chosen.sound, chosen.allowed

        choice, current, sound, allowed = over_trials(decide, points, jnp.moveaxis(fractions, 0, -1))
        return choice, current, lambda scores: jnp.where(allowed, jnp.where(sound, scores, jnp.nan), -jnp.inf)

    def scores(self, row: Array, continuation: Table, points: Points, fractions: Array, rise: Any = 0.0) -> Array:
        """The score of each trial at each point, as in `decided`, if every later score were higher by `rise`."""
        objective, date = self.objective, self.dates[row]
        choice, current, checked = self.decided(row, points, fractions)

        def move(numbers: Numbers) -> Any:
            def step(state: Record, trial: tuple[Record, Array]) -> tuple[dict[str, Array], Any, Array]:
                shock, probability = self.quadratures.drawn(date, state, numbers)
                endogenous, later = dynamics.coordinates(
                    self.problem, date, state, trial[0], shock, self.outline.endogenous
                )
                return endogenous, objective.ending(row, state, trial[0], shock, later), probability

            return over_trials(step, points.state, (choice, jnp.zeros(fractions.shape[1:])))

        def expected(reduce: Callable[..., Any]) -> Any:
            return self.expected(continuation, points.indices, move, lambda later, *rest: reduce(later + rise, *rest))

        if not objective._is_separable:
            return checked(expected(lambda *outcomes: objective.bellman(current, *outcomes)))
        prospect = objective._prospect(objective._stakes(current), *expected(objective._averages))
        return checked(objective._total(current, prospect))

    def combined(self, row: Array, states: Record, scores: Array, log_chances: Array | None = None) -> Array:
        """The score of each state, from `scores` of shape (options, states).

        The options are chosen at their best, or with `log_chances` of shape (decisions, options, states).
        """
        if log_chances is None and not self.outline.has_taste:
            return jnp.max(scores, axis=0)

        def at(state: Record, scores: Array, log_chances: Array | None) -> Array:
            tastes = Tastes.at(self.problem, self.dates[row], state)
            return tastes.choose(scores)[0] if log_chances is None else tastes.followed(scores, log_chances)

        return jax.vmap(at, in_axes=-1)(states, scores, log_chances)
