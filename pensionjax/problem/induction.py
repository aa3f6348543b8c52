"""Backward induction on the grid: finding the best decisions, and valuing given ones.

Each loop has one stage more than there are dates. Stage 1 is the first date again, with the start in the place of every
node, so that the value at the start is never interpolated.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.numerics import newton, search
from pensionjax.numerics.blocks import in_blocks
from pensionjax.problem.bellman import Bellman, Points
from pensionjax.problem.record import Record

START = 1


class Stage(NamedTuple):
    """The number of a stage's date, and whether it is the start's."""

    row: Array
    is_start: Array


def stages(dates: int) -> Stage:
    """Every stage."""
    return Stage(jnp.asarray(np.append(0, np.arange(dates))), jnp.asarray(np.arange(dates + 1) == START))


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


class Optimum(NamedTuple):
    """The best continuous decisions under each option.

    Attributes:
        coordinates: those of `numerics.search`, shape (stages, decisions, options, nodes).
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


def optimum(bellman: Bellman, scan: int) -> Optimum:
    """The best decisions at every stage."""
    outline, count = bellman.outline, bellman.mesh.count
    every_option = jnp.broadcast_to(jnp.arange(outline.options, dtype=jnp.int32)[:, None], (outline.options, count))

    def earlier(later: tuple[Array, Array], stage: Stage) -> tuple[tuple[Array, Array], Optimum]:
        (values, guesses), states = later, states_at(bellman, stage)
        continuation = bellman.continuation(bellman.dates[stage.row], values, states)

        def best(block: tuple[Points, Array]) -> tuple[newton.Maximum, Array]:
            points, guess = block
            scores = partial(bellman.scores, stage.row, continuation, points)
            return search.maximise(scores, guess, scan, unit=float(outline.is_utility))

        numbers = search.most_trials(outline.fractions, scan) * bellman.inner_outcomes
        starts = jnp.where(stage.is_start, 0.5, guesses)
        found, undefined = in_blocks(best, (bellman.points(states, every_option), starts), numbers)
        scores = found.value.reshape(outline.options, count)
        now = jnp.max(scores, axis=0), found.point
        kept = jax.tree.map(lambda old, new: jnp.where(stage.is_start, old, new), later, now)
        return kept, Optimum(found.point.reshape(outline.fractions, *scores.shape), scores, jnp.any(undefined))

    beyond = jnp.ones(count), jnp.full((outline.fractions, outline.options * count), 0.5)  # these values get no weight
    found = jax.lax.scan(earlier, beyond, stages(outline.dates), reverse=True)[1]
    return found._replace(undefined=jnp.any(found.undefined))


def stage_scores(bellman: Bellman, stage: Stage, later: Array, states: Record, points: Points, trials: Array) -> Array:
    """The scores of `trials`, of shape (decisions, trials, nodes), given the next date's."""
    continuation = bellman.continuation(bellman.dates[stage.row], later, states)
    numbers = 8 * trials.shape[1] * bellman.inner_outcomes
    return in_blocks(lambda block: bellman.scores(stage.row, continuation, *block), (points, trials), numbers)


def scores_under(bellman: Bellman, policy: Policy) -> Array:
    """The score of following `policy` from every stage and node."""

    def earlier(later: Array, planned: tuple[Stage, Policy]) -> tuple[Array, Array]:
        stage, (fractions, option) = planned
        states = states_at(bellman, stage)
        scores = stage_scores(bellman, stage, later, states, bellman.points(states, option), fractions[:, None])[0]
        values = jnp.where(jnp.isnan(scores), -jnp.inf, scores)
        return jnp.where(stage.is_start, later, values), scores

    return jax.lax.scan(earlier, jnp.ones(bellman.mesh.count), (stages(bellman.outline.dates), policy), reverse=True)[1]
