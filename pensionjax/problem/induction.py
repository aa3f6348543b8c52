"""Backward induction on the grid: finding the best decisions, and valuing given ones.

    V(date, state) = the most, over decisions, of score(date, state, decisions; V(next date, ·))

Each loop has one stage more than there are dates. Stage 1 is the first date again, with the start in the place of every
node, so that the value at the start is never interpolated.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.numerics import newton, search
from pensionjax.numerics.blocks import in_blocks
from pensionjax.problem import dynamics
from pensionjax.problem.bellman import Bellman, Points
from pensionjax.problem.record import Record

START = 1


class Stage(NamedTuple):
    """The number of a stage's date, and whether it is the start's."""

    row: Array
    is_start: Array


def stages(dates: int) -> Stage:
    """Every stage."""
    rows = np.append(0, np.arange(dates))
    return Stage(row=jnp.asarray(rows), is_start=jnp.asarray(np.arange(dates + 1) == START))


def by_date(array: Array) -> Array:
    """`array`, whose first axis runs over the stages, without the start's."""
    return jnp.delete(array, START, axis=0)


def states_at(bellman: Bellman, stage: Stage) -> Record:
    """The nodes, or the start as many times."""
    nodes = bellman.mesh.nodes(bellman.start)
    return jax.tree.map(lambda start, node: jnp.where(stage.is_start, start, node), bellman.start, nodes)


class Policy(NamedTuple):
    """Decisions at every stage and node: `fractions` (stages, decisions, nodes) and an `option` (stages, nodes)."""

    fractions: Array
    option: Array


def decisions_of(rule: Any, bellman: Bellman, stage: Stage) -> tuple[Policy, Array]:
    """The decisions of `rule` at each node of one stage, and whether they could be made there."""

    def at(state: Record) -> tuple[Policy, Array]:
        chosen = dynamics.choose(bellman.problem, bellman.dates[stage.row], state, rule)
        return Policy(*chosen.place), chosen.sound

    return jax.vmap(at, out_axes=-1)(bellman.mesh.inside(states_at(bellman, stage)))


class Optimum(NamedTuple):
    """The best continuous decisions under each option.

    Attributes:
        coordinates: those of `numerics.newton`, shape (stages, decisions, options, nodes).
        scores: shape (stages, options, nodes).
        undefined: whether the problem gave NaN, or had empty limits, at any node.
    """

    coordinates: Array
    scores: Array
    undefined: Array

    @property
    def option(self) -> Array:
        """The best option, shape (stages, nodes)."""
        return jnp.argmax(self.scores, axis=1).astype(jnp.int32)

    @property
    def chosen_coordinates(self) -> Array:
        """The coordinates under the best option, shape (stages, decisions, nodes)."""
        return jnp.take_along_axis(self.coordinates, self.option[:, None, None], axis=2)[:, :, 0]


class _Later(NamedTuple):
    """What one date hands to the date before."""

    scores: Array  # shape (nodes,)
    coordinates: Array  # of its best decisions, which are the first guess; shape (decisions, options × nodes)


def optimum(bellman: Bellman, scan: int) -> Optimum:
    """The best decisions at every stage."""
    outline, nodes = bellman.outline, bellman.mesh.count
    every_option = jnp.broadcast_to(jnp.arange(outline.options, dtype=jnp.int32)[:, None], (outline.options, nodes))
    numbers_each = search.most_trials(outline.fractions, scan) * bellman.inner_outcomes

    def earlier(later: _Later, stage: Stage) -> tuple[_Later, Optimum]:
        states = states_at(bellman, stage)
        continuation = bellman.continuation(bellman.dates[stage.row], later.scores, states)

        def maximise(block: tuple[Points, Array]) -> tuple[newton.Maximum, Array]:
            points, guess = block
            scores = partial(bellman.scores, stage.row, continuation, points)
            return search.maximise(scores, guess, scan, unit=float(outline.is_utility))

        guesses = jnp.where(stage.is_start, 0.5, later.coordinates)
        best, undefined = in_blocks(maximise, (bellman.points(states, every_option), guesses), numbers_each)
        scores = best.value.reshape(outline.options, nodes)
        now = _Later(jnp.max(scores, axis=0), best.point)
        # The start's stage hands on what it got, for the first date's nodes to use too.
        handed_on = jax.tree.map(lambda old, new: jnp.where(stage.is_start, old, new), later, now)
        return handed_on, Optimum(best.point.reshape(outline.fractions, *scores.shape), scores, jnp.any(undefined))

    # Nobody outlives the last date, so the scores after it get no weight.
    after_last = _Later(jnp.ones(nodes), jnp.full((outline.fractions, outline.options * nodes), 0.5))
    _, found = jax.lax.scan(earlier, after_last, stages(outline.dates), reverse=True)
    return found._replace(undefined=jnp.any(found.undefined))


def stage_scores(bellman: Bellman, stage: Stage, later: Array, states: Record, points: Points, trials: Array) -> Array:
    """The scores of `trials`, of shape (decisions, trials, nodes), given the next date's."""
    continuation = bellman.continuation(bellman.dates[stage.row], later, states)
    numbers = 8 * trials.shape[1] * bellman.inner_outcomes
    return in_blocks(lambda block: bellman.scores(stage.row, continuation, *block), (points, trials), numbers)


def scores_under(bellman: Bellman, policy: Policy) -> Array:
    """The score of following `policy` from every stage and node."""

    def earlier(later: Array, planned: tuple[Stage, Policy]) -> tuple[Array, Array]:
        stage, decided = planned
        states = states_at(bellman, stage)
        points = bellman.points(states, decided.option)
        scores = stage_scores(bellman, stage, later, states, points, trials=decided.fractions[:, None])[0]
        return jnp.where(stage.is_start, later, newton.nan_as_lowest(scores)), scores

    after_last = jnp.ones(bellman.mesh.count)
    _, scores = jax.lax.scan(earlier, after_last, (stages(bellman.outline.dates), policy), reverse=True)
    return scores
