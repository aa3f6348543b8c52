"""The right-hand side of the Bellman equation, for many states and trial decisions at once.

It is taken in two stages, as `outline` explains. `continuation` does all that no decision affects, and `scores` the rest.
Arrays have the shape (outcomes, trials, points), or the end of it.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.numerics.blocks import in_blocks
from pensionjax.numerics.interpolation import exactly, read
from pensionjax.problem import dynamics
from pensionjax.problem.mesh import Mesh
from pensionjax.problem.model import Problem
from pensionjax.problem.objectives import Recursive
from pensionjax.problem.outline import outline_of
from pensionjax.problem.record import Record


class Points(NamedTuple):
    """States at which to decide. Each has the `option` that is taken, and its `row` of the continuation."""

    state: Record
    option: Array
    row: Array


class Bellman:
    """One problem on one mesh, with `nodes` outcomes in each normal factor."""

    def __init__(self, problem: Problem, objective: Recursive, mesh: Mesh, nodes: int) -> None:
        self.problem, self.objective, self.mesh, self.nodes = problem, objective, mesh, nodes
        self.outline, self.shocks = outline_of(problem), dynamics.shocks_of(problem)
        self.dates, (self.start, _) = jnp.asarray(dynamics.dates_of(problem)), dynamics.start_of(problem)
        self.exogenous_axes = len(self.outline.exogenous)
        self.rows = math.prod(mesh.shape[: self.exogenous_axes])
        self.counts = {
            name: dynamics.outcome_count(shock, nodes, self.dates[0], self.start) for name, shock in self.shocks.items()
        }
        self.inner_outcomes = math.prod(self.counts[name] for name in self.outline.inner)

    def outcomes(self, names: tuple[str, ...]) -> Array:
        """Every combination of these shocks' outcomes, by their numbers: shape (combinations, shocks)."""
        shape = [self.counts[name] for name in names]
        return jnp.asarray(np.indices(shape).reshape(len(shape), math.prod(shape)).T, jnp.int32)

    def transition(
        self, date: Array, state: Record, choice: Record, numbers: dict[str, Array], weighed: tuple[str, ...]
    ) -> tuple[Record, dict[str, Array], Record, Array]:
        """The next state, which of its entries are sound, the shocks, and the probability of those that are `weighed`."""
        drawn = {
            name: dynamics.outcome(shock, self.nodes, date, state, numbers.get(name, jnp.int32(0)))
            for name, shock in self.shocks.items()
        }
        shock = Record({name: value for name, (value, _) in drawn.items()})
        probability = math.prod((drawn[name][1] for name in weighed), start=jnp.ones(()))
        return *dynamics.advance(self.problem, date, state, choice, shock), shock, probability

    def points(self, states: Record, options: Array) -> Points:
        """`states`, which has an entry for each node, with one of `options` each, or with each row of them in turn."""
        row = np.arange(self.mesh.count, dtype=np.int32) // (self.mesh.count // self.rows)
        return jax.tree.map(lambda x: jnp.broadcast_to(x, options.shape).ravel(), Points(states, options, row))

    def continuation(self, date: Array, later: Array, states: Record) -> Array:
        """The next date's value by inner outcome, present exogenous state and next endogenous state, with its slopes.

        `later` and `states` have an entry for each node. The first axis has one entry unless `outline.shared`.
        """
        outline, split, mesh = self.outline, self.exogenous_axes, self.mesh
        table = later.reshape(*mesh.shape[:split], -1)
        if split:
            table = self._over_outer_shocks(date, table, jax.tree.map(lambda x: x.reshape(self.rows, -1)[:, 0], states))
        table = table.reshape(self.inner_outcomes if outline.shared else 1, self.rows, *mesh.shape[split:])
        for number, axis in enumerate(mesh.axes[split:], 2):
            table = axis.with_slopes(table, number)
        return table

    def _over_outer_shocks(self, date: Array, table: Array, states: Record) -> Array:
        outline, axes = self.outline, self.mesh.axes[: self.exogenous_axes]
        floor = self.objective.floor(table, tuple(range(len(axes))))
        for number, axis in enumerate(axes):
            table = axis.with_slopes(table, number)
        inner = outline.inner if outline.shared else ()
        choice = dynamics.choose_at(self.problem, date, self.start, None, 0).choice  # no exogenous state reads it

        def moved(outer_numbers: Array, inner_numbers: Array, state: Record) -> tuple[list[Array], Array]:
            numbers = dict(zip(outline.outer + inner, [*outer_numbers, *inner_numbers], strict=True))
            next_state, sound, _, probability = self.transition(date, state, choice, numbers, outline.outer)
            return [jnp.where(sound[name], next_state[name], jnp.nan) for name in outline.exogenous], probability

        def averaged(block: tuple[Array, Record]) -> Array:
            each = jax.vmap(jax.vmap(moved, (None, 1, 0)), (0, None, None))
            exogenous, probabilities = each(self.outcomes(outline.outer), *block)
            stencils = [axis.hermite(x[..., None]) for axis, x in zip(axes, exogenous, strict=True)]
            values = read(table, [*stencils, exactly(jnp.arange(table.shape[-1], dtype=jnp.int32))])
            return self.objective.average(jnp.maximum(values, floor), probabilities[..., None]).T

        shared = self.outcomes(inner)
        cases = jnp.repeat(shared, self.rows, axis=0).T, jax.tree.map(lambda x: jnp.tile(x, len(shared)), states)
        return in_blocks(averaged, cases, len(self.outcomes(outline.outer)) * table.shape[-1]).T

    def scores(self, row: Array, continuation: Array, points: Points, fractions: Array) -> Array:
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
        outcomes = jax.vmap(jax.vmap(jax.vmap(outcome, (None, 0, 0)), (None, None, 0)), (0, None, None))
        endogenous, ending, probabilities = outcomes(self.outcomes(outline.inner), points.state, choice)
        stencils = [axis.hermite(x) for axis, x in zip(self.mesh.axes[self.exogenous_axes :], endogenous, strict=True)]
        shared = jnp.arange(len(continuation), dtype=jnp.int32)[:, None, None]
        later = read(continuation, [exactly(shared), exactly(points.row), *stencils])
        # No probability depends on the decisions, so one trial's serve all.
        scores = objective.bellman(current, jnp.broadcast_to(later, probabilities.shape), ending, probabilities[:, :1])
        return jnp.where(allowed, jnp.where(sound, scores, jnp.nan), -jnp.inf)
