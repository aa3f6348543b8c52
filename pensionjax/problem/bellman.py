"""The right-hand side of the Bellman equation, for many states and trial decisions at once.

It is taken in two stages, as `outline` explains. `continuation` does all that no decision affects, and `scores` the
rest. Arrays have the shape (outcomes, trials, points), or the end of it.
"""

import math
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.economy.shocks import Quadrature
from pensionjax.numerics.blocks import in_blocks
from pensionjax.numerics.interpolation import Cubics
from pensionjax.problem import dynamics
from pensionjax.problem.mesh import Mesh
from pensionjax.problem.model import Problem
from pensionjax.problem.objectives import Recursive
from pensionjax.problem.outline import outline_of
from pensionjax.problem.record import Record
from pensionjax.problem.straightening import Straightening


class Points(NamedTuple):
    """States at which to decide. Each has the `option` that is taken, and its `row` of the continuation."""

    state: Record
    option: Array
    row: Array


class Continuation(NamedTuple):
    """The next date's scores, as `cubics` through their `straightening`."""

    cubics: Cubics
    straightening: Straightening


class Bellman:
    """One problem on one mesh.

    Args:
        problem: the problem.
        objective: its objective, prepared.
        mesh: the nodes.
        nodes: the outcomes of each normal factor. If there are two numbers, `second` says which is in force, so that
            one compiled program serves both.
        second: a flag, which may be traced.
    """

    def __init__(
        self, problem: Problem, objective: Recursive, mesh: Mesh, nodes: tuple[int, ...], second: Array | bool = False
    ) -> None:
        self.problem, self.objective, self.mesh, self.nodes, self.second = problem, objective, mesh, nodes, second
        self.outline, self.shocks = outline_of(problem), dynamics.shocks_of(problem)
        self.dates, (self.start, _) = jnp.asarray(dynamics.dates_of(problem)), dynamics.start_of(problem)
        self.exogenous_axes = len(self.outline.exogenous)
        self.rows = math.prod(mesh.shape[: self.exogenous_axes])
        self.counts = {name: len(self._quadrature(name, self.dates[0], self.start)[1]) for name in self.shocks}
        self.inner_outcomes = math.prod(self.counts[name] for name in self.outline.inner)

    def _quadrature(self, name: str, date: Array, state: Record) -> Quadrature:
        first, *others = (dynamics.quadrature(self.shocks[name], nodes, date, state) for nodes in self.nodes)
        if not others or len(others[0].probabilities) == len(first.probabilities):
            return first
        first = first._replace(probabilities=jnp.where(self.second, 0.0, first.probabilities))
        second = others[0]._replace(probabilities=jnp.where(self.second, others[0].probabilities, 0.0))
        return jax.tree.map(lambda *both: jnp.concatenate(both), first, second)

    def outcomes(self, names: tuple[str, ...]) -> Array:
        """Every combination of these shocks' outcomes, by their numbers: shape (combinations, shocks)."""
        shape = [self.counts[name] for name in names]
        return jnp.asarray(np.indices(shape).reshape(len(shape), math.prod(shape)).T, jnp.int32)

    def transition(
        self, date: Array, state: Record, choice: Record, numbers: dict[str, Array], weighed: tuple[str, ...]
    ) -> tuple[Record, dict[str, Array], Record, Array]:
        """The next state, which of its entries are sound, the shocks, and the probability of those `weighed`."""
        drawn = {
            name: jax.tree.map(itemgetter(numbers.get(name, 0)), self._quadrature(name, date, state))
            for name in self.shocks
        }
        shock = Record({name: value for name, (value, _) in drawn.items()})
        probability = math.prod((drawn[name][1] for name in weighed), start=jnp.ones(()))
        return *dynamics.advance(self.problem, date, state, choice, shock), shock, probability

    def points(self, states: Record, options: Array) -> Points:
        """`states`, which has an entry for each node, with one of `options` each, or with each row of them in turn."""
        row = np.arange(self.mesh.count, dtype=np.int32) // (self.mesh.count // self.rows)
        return jax.tree.map(
            lambda x: jnp.broadcast_to(x, options.shape).ravel(), Points(states, options, jnp.asarray(row))
        )

    def continuation(self, date: Array, later: Array, states: Record) -> Continuation:
        """The next date's score in the endogenous states, for each present exogenous state.

        `later` and `states` have an entry for each node. If `outline.shared`, there is one for each inner outcome too.
        """
        split, mesh, straightening = self.exogenous_axes, self.mesh, self.objective.straightening(later)
        table = straightening.forward(later).reshape(*mesh.shape[:split], -1)
        if split:
            by_row = jax.tree.map(lambda x: x.reshape(self.rows, -1)[:, 0], states)
            table = self._over_outer_shocks(date, table, straightening, by_row)
        return Continuation(Cubics.through(table.reshape(-1, *mesh.shape[split:]), mesh.axes[split:]), straightening)

    def _over_outer_shocks(self, date: Array, table: Array, straightening: Straightening, states: Record) -> Array:
        outline, axes = self.outline, self.mesh.axes[: self.exogenous_axes]
        cubics = Cubics.through(table[None], axes)
        # Beyond the range a line may fall below zero, where a positive table cannot.
        floor = jnp.where(straightening.is_positive, jnp.min(table, axis=tuple(range(len(axes)))) / 10, -jnp.inf)
        inner = outline.inner if outline.shared else ()
        choice = dynamics.choose_at(self.problem, date, self.start, None, 0).choice  # no exogenous state reads it

        def moved(outer_numbers: Array, inner_numbers: Array, state: Record) -> tuple[list[Array], Array]:
            numbers = dict(zip(outline.outer + inner, [*outer_numbers, *inner_numbers], strict=True))
            next_state, sound, _, probability = self.transition(date, state, choice, numbers, outline.outer)
            return [jnp.where(sound[name], next_state[name], jnp.nan) for name in outline.exogenous], probability

        def averaged(block: tuple[Array, Record]) -> Array:
            each = jax.vmap(jax.vmap(moved, (None, 1, 0)), (0, None, None))
            exogenous, probabilities = each(self.outcomes(outline.outer), *block)
            scores = straightening.back(jnp.maximum(cubics.at(jnp.int32(0), exogenous), floor))
            mean = self.objective.average(scores, probabilities[..., None])
            return jnp.where(jnp.isnan(mean), jnp.nan, straightening.forward(mean)).T

        shared = self.outcomes(inner)
        cases = jnp.repeat(shared, self.rows, axis=0).T, jax.tree.map(lambda x: jnp.tile(x, len(shared)), states)
        return in_blocks(averaged, cases, len(self.outcomes(outline.outer)) * table.shape[-1] * 2 ** len(axes)).T

    def scores(self, row: Array, continuation: Continuation, points: Points, fractions: Array) -> Array:
        """The score of each trial at each point, given `fractions` of shape (decisions, trials, points).

        It is −∞ for an option that is not allowed, and NaN where the problem is undefined.
        """
        outline, objective, date = self.outline, self.objective, self.dates[row]

        def trial(state: Record, option: Array, fractions: Array) -> tuple[Record, Any, Array, Array]:
            chosen = dynamics.choose_at(self.problem, date, state, fractions, option)
            return chosen.choice, objective.current(row, state, chosen.choice), chosen.sound, chosen.allowed

        def outcome(numbers: Array, state: Record, choice: Record) -> tuple[list[Array], Any, Array]:
            named = dict(zip(outline.inner, numbers, strict=True))
            next_state, sound, shock, probability = self.transition(date, state, choice, named, outline.inner)
            endogenous = [jnp.where(sound[name], next_state[name], jnp.nan) for name in outline.endogenous]
            return endogenous, objective.ending(row, state, choice, shock, next_state), probability

        trials = jax.vmap(jax.vmap(trial, (0, 0, 1)), (None, None, 1))
        choice, current, sound, allowed = trials(points.state, points.option, fractions)
        on_points = jax.vmap(outcome, (None, 0, 0))
        outcomes = jax.vmap(jax.vmap(on_points, (None, None, 0), axis_size=fractions.shape[1]), (0, None, None))
        endogenous, ending, probabilities = outcomes(self.outcomes(outline.inner), points.state, choice)
        shared = jnp.arange(self.inner_outcomes if outline.shared else 1, dtype=jnp.int32)[:, None, None]
        later = continuation.straightening.back(continuation.cubics.at(shared * self.rows + points.row, endogenous))
        # No probability depends on the decisions, so one trial's serve all.
        scores = objective.bellman(current, jnp.broadcast_to(later, probabilities.shape), ending, probabilities[:, :1])
        return jnp.where(allowed, jnp.where(sound, scores, jnp.nan), -jnp.inf)
