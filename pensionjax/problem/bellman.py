"""The right-hand side of the Bellman equation, for many states and trial decisions at once.

With exogenous states z, endogenous states x, decisions a, and the objective's own average E over shocks,

    C(z, x')       = E_outer[ V'(z', x') | z ]                                   `continuation`, once for each date
    score(z, x, a) = reward(z, x, a) + discount × E_inner[ C(z, x'(z, x, a)) ]   `scores`, for every trial decision

That is the form for `Rewards`. For utility a score is the log of a certainty equivalent, and the sums are power means.
`outline` says which states and shocks are of which kind. Arrays have the shape (outcomes, trials, points), or the end
of it.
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
from pensionjax.problem.outline import outline_of
from pensionjax.problem.record import Record
from pensionjax.problem.recursive import Recursive
from pensionjax.problem.straightening import Straightening


class Points(NamedTuple):
    """States at which to decide. Each has the `option` that is taken, and the number of its exogenous node."""

    state: Record
    option: Array
    exogenous_node: Array


class Continuation(NamedTuple):
    """The next date's scores, as `cubics` through their `straightening`."""

    cubics: Cubics
    straightening: Straightening


class _Transition(NamedTuple):
    next_state: Record
    sound: dict[str, Array]
    shock: Record
    probability: Array

    def coordinates(self, names: tuple[str, ...]) -> list[Array]:
        """These entries of the next state, with NaN for any that is not sound."""
        return [jnp.where(self.sound[name], self.next_state[name], jnp.nan) for name in names]


class Bellman:
    """One problem on one mesh.

    Args:
        problem: the problem.
        objective: its objective, prepared.
        mesh: the nodes.
        nodes: the outcomes of each normal factor. With two numbers, one compiled program serves both quadratures.
        use_second: whether the second is in force. It may be traced.
    """

    def __init__(
        self,
        problem: Problem,
        objective: Recursive,
        mesh: Mesh,
        nodes: tuple[int, ...],
        use_second: Array | bool = False,
    ) -> None:
        self.problem, self.objective, self.mesh = problem, objective, mesh
        self.nodes, self.use_second = nodes, use_second
        self.outline = outline_of(problem)
        self.shocks = dynamics.shocks_of(problem)
        self.dates = jnp.asarray(dynamics.dates_of(problem))
        self.start, _ = dynamics.start_of(problem)
        self.exogenous_axes = len(self.outline.exogenous)
        self.exogenous_nodes = math.prod(mesh.shape[: self.exogenous_axes])
        self.outcome_counts = {
            name: len(self._quadrature(name, self.dates[0], self.start).probabilities) for name in self.shocks
        }
        self.inner_outcomes = math.prod(self.outcome_counts[name] for name in self.outline.inner)

    def _quadrature(self, name: str, date: Array, state: Record) -> Quadrature:
        """A shock's outcomes. Two quadratures are joined, with no probability on the one that is not in force."""
        first, *others = (dynamics.quadrature(self.shocks[name], nodes, date, state) for nodes in self.nodes)
        if not others or len(others[0].probabilities) == len(first.probabilities):
            return first
        first = first._replace(probabilities=jnp.where(self.use_second, 0.0, first.probabilities))
        second = others[0]._replace(probabilities=jnp.where(self.use_second, others[0].probabilities, 0.0))
        return jax.tree.map(lambda *both: jnp.concatenate(both), first, second)

    def outcomes(self, names: tuple[str, ...]) -> Array:
        """Every combination of these shocks' outcomes, by their numbers: shape (combinations, shocks)."""
        shape = [self.outcome_counts[name] for name in names]
        return jnp.asarray(np.indices(shape).reshape(len(shape), math.prod(shape)).T, jnp.int32)

    def _transition(
        self, date: Array, state: Record, choice: Record, numbers: dict[str, Array], averaged: tuple[str, ...]
    ) -> _Transition:
        """One step under the outcomes with these `numbers`, and the probability of those of the shocks `averaged`."""
        drawn = {
            name: jax.tree.map(itemgetter(numbers.get(name, 0)), self._quadrature(name, date, state))
            for name in self.shocks
        }
        shock = Record({name: outcome.values for name, outcome in drawn.items()})
        probability = math.prod((drawn[name].probabilities for name in averaged), start=jnp.ones(()))
        next_state, sound = dynamics.advance(self.problem, date, state, choice, shock)
        return _Transition(next_state, sound, shock, probability)

    def points(self, states: Record, options: Array) -> Points:
        """`states`, which has an entry for each node, with one of `options` each, or with each row of them in turn."""
        endogenous_nodes = self.mesh.count // self.exogenous_nodes
        exogenous_node = jnp.asarray(np.arange(self.mesh.count, dtype=np.int32) // endogenous_nodes)
        return jax.tree.map(
            lambda x: jnp.broadcast_to(x, options.shape).ravel(), Points(states, options, exogenous_node)
        )

    def continuation(self, date: Array, later: Array, states: Record) -> Continuation:
        """C(z, x'): a function of the next endogenous states for each present exogenous node.

        `later`, the next date's scores, and `states` have an entry for each node. If `outline.shared`, there is a
        function for each inner outcome too.
        """
        split, mesh = self.exogenous_axes, self.mesh
        straightening = self.objective.straightening(later)
        table = straightening.forward(later).reshape(*mesh.shape[:split], -1)
        if split:
            exogenous = jax.tree.map(lambda x: x.reshape(self.exogenous_nodes, -1)[:, 0], states)
            table = self._over_outer_shocks(date, table, straightening, exogenous)
        cubics = Cubics.through(table.reshape(-1, *mesh.shape[split:]), mesh.axes[split:])
        return Continuation(cubics, straightening)

    def _over_outer_shocks(self, date: Array, table: Array, straightening: Straightening, states: Record) -> Array:
        """E_outer[V'(z', x') | z], with a row for each shared outcome and z in `states`, and a column for each x'."""
        outline, axes = self.outline, self.mesh.axes[: self.exogenous_axes]
        cubics = Cubics.through(table[None], axes)
        # Beyond the range a line may fall below zero, where a positive table cannot.
        floor = jnp.where(straightening.is_positive, jnp.min(table, axis=tuple(range(len(axes)))) / 10, -jnp.inf)
        shared_shocks = outline.inner if outline.shared else ()
        outer_outcomes, shared_outcomes = self.outcomes(outline.outer), self.outcomes(shared_shocks)
        choice = dynamics.choose_at(self.problem, date, self.start, None, 0).choice  # no exogenous state reads it

        def next_exogenous(outer_numbers: Array, shared_numbers: Array, state: Record) -> tuple[list[Array], Array]:
            numbers = dict(zip(outline.outer + shared_shocks, [*outer_numbers, *shared_numbers], strict=True))
            step = self._transition(date, state, choice, numbers, outline.outer)
            return step.coordinates(outline.exogenous), step.probability

        def averaged(block: tuple[Array, Record]) -> Array:
            over_cases = jax.vmap(next_exogenous, in_axes=(None, 1, 0))
            exogenous, probabilities = jax.vmap(over_cases, in_axes=(0, None, None))(outer_outcomes, *block)
            scores = straightening.back(jnp.maximum(cubics.at(jnp.int32(0), exogenous), floor))
            mean = self.objective.average(scores, probabilities[..., None])
            return jnp.where(jnp.isnan(mean), jnp.nan, straightening.forward(mean)).T

        # A case is one shared outcome at one exogenous node.
        case_outcomes = jnp.repeat(shared_outcomes, self.exogenous_nodes, axis=0).T
        case_states = jax.tree.map(lambda x: jnp.tile(x, len(shared_outcomes)), states)
        numbers_each = len(outer_outcomes) * table.shape[-1] * 2 ** len(axes)
        return in_blocks(averaged, (case_outcomes, case_states), numbers_each).T

    def scores(self, row: Array, continuation: Continuation, points: Points, fractions: Array) -> Array:
        """The score of each trial at each point, given `fractions` of shape (decisions, trials, points).

        It is −∞ for an option that is not allowed, and NaN where the problem is undefined.
        """
        outline, objective, date = self.outline, self.objective, self.dates[row]

        def decide(state: Record, option: Array, fractions: Array) -> tuple[Record, Any, Array, Array]:
            chosen = dynamics.choose_at(self.problem, date, state, fractions, option)
            return chosen.choice, objective.current(row, state, chosen.choice), chosen.sound, chosen.allowed

        def move(numbers: Array, state: Record, choice: Record) -> tuple[list[Array], Any, Array]:
            step = self._transition(date, state, choice, dict(zip(outline.inner, numbers, strict=True)), outline.inner)
            ending = objective.ending(row, state, choice, step.shock, step.next_state)
            return step.coordinates(outline.endogenous), ending, step.probability

        # The decisions a, and the reward.
        over_points = jax.vmap(decide, in_axes=(0, 0, 1))
        over_trials = jax.vmap(over_points, in_axes=(None, None, 1))
        choice, current, sound, allowed = over_trials(points.state, points.option, fractions)

        # x' after each inner outcome.
        over_points = jax.vmap(move, in_axes=(None, 0, 0))
        over_trials = jax.vmap(over_points, in_axes=(None, None, 0), axis_size=fractions.shape[1])
        over_outcomes = jax.vmap(over_trials, in_axes=(0, None, None))
        endogenous, ending, probabilities = over_outcomes(self.outcomes(outline.inner), points.state, choice)

        # C(z, x').
        shared_outcome = jnp.arange(self.inner_outcomes if outline.shared else 1, dtype=jnp.int32)[:, None, None]
        function = shared_outcome * self.exogenous_nodes + points.exogenous_node
        later = continuation.straightening.back(continuation.cubics.at(function, endogenous))

        # No probability depends on the decisions, so one trial's serve all.
        scores = objective.bellman(current, jnp.broadcast_to(later, probabilities.shape), ending, probabilities[:, :1])
        return jnp.where(allowed, jnp.where(sound, scores, jnp.nan), -jnp.inf)
