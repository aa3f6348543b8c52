"""Backward induction on the grid: finding the best decisions, and valuing given ones.

    V(date, state) = the most, over decisions, of score(date, state, decisions; V(next date, ·))

Under present bias (Laibson, 1997), decisions maximise a score with β on the future, and V is their score without it. A
saver who foresees her bias decides against that V. A naive one decides against the V of an unbiased saver.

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
from pensionjax.problem import dynamics, tastes
from pensionjax.problem.grid.bellman import Bellman, Points, Stage
from pensionjax.problem.grid.post_decision import PostDecision
from pensionjax.problem.grid.sizes import Layout
from pensionjax.problem.record import Record

START = 1


def stages(dates: int) -> Stage:
    """Every stage."""
    rows = np.append(0, np.arange(dates)).astype(np.int32)
    return Stage(row=jnp.asarray(rows), is_start=jnp.asarray(np.arange(dates + 1) == START))


def by_date(array: Array) -> Array:
    """`array`, whose first axis runs over the stages, without the start's."""
    return array[START:].at[0].set(array[0])


def states_at(bellman: Bellman, stage: Stage, nodes: Array) -> Record:
    """The nodes with these numbers, or the start as many times."""
    return bellman.points(stage, nodes, jnp.zeros((1, 1), jnp.int32)).state


class Policy(NamedTuple):
    """The branches that may be taken in a state: one, or under taste shocks one for each combination of options.

    On the grid each array has the stages along a first axis too, and the nodes along a last.

    Attributes:
        fractions: the continuous decisions, shape (decisions, branches).
        option: the combination of discrete ones, shape (branches,).
        log_chances: each discrete decision's, shape (discrete decisions, branches). With None the best is taken.
    """

    fractions: Array
    option: Array
    log_chances: Array | None = None


def policy_of(rule: Any, bellman: Bellman, row: Array, state: Record) -> tuple[Policy, Array]:
    """The decisions of `rule` in one state, and whether they could be made there."""
    problem, date = bellman.problem, bellman.dates[row]
    if not bellman.outline.has_taste:
        chosen = dynamics.choose(problem, date, state, rule)
        return Policy(*(x[..., None] for x in chosen.place)), chosen.sound

    def branch(option: Array) -> tuple[Policy, Array]:
        chosen, log_chances = tastes.given_option(problem, date, state, rule, option)
        return Policy(*chosen.place, log_chances), chosen.sound | jnp.any(log_chances == -jnp.inf)

    policy, sound = jax.vmap(branch, out_axes=-1)(jnp.arange(bellman.outline.options, dtype=jnp.int32))
    return policy, jnp.all(sound)


def decisions_of(rule: Any, bellman: Bellman, stage: Stage) -> tuple[Policy, Array]:
    """`policy_of` at each node of one stage."""

    def at(nodes: Array) -> tuple[Policy, Array]:
        states = bellman.mesh.inside(states_at(bellman, stage, nodes))
        return jax.vmap(partial(policy_of, rule, bellman, stage.row), out_axes=-1)(states)

    policy, sound = bellman.mesh.tabulate(at, 1)
    return policy, bellman.mesh.masked(sound, True)


class Optimum(NamedTuple):
    """The best continuous decisions under each option.

    Attributes:
        coordinates: those of `numerics.newton`, shape (stages, decisions, options, nodes).
        scores: those that options are chosen by, shape (stages, options, nodes).
        welfare: the same without any present bias.
        combined: the score of each node, shape (stages, nodes).
        undefined: whether the problem gave NaN, or had empty limits, at any node.
    """

    coordinates: Array
    scores: Array
    welfare: Array
    combined: Array
    undefined: Array


class _Later(NamedTuple):
    """What one date hands to the date before. Its best decisions' coordinates are the first guess."""

    scores: Array
    coordinates: Array
    late_coordinates: Any  # None unless the search is split


def following(combined: Array) -> Array:
    """For each stage, the scores of the date after it, from those of every stage."""
    later = jnp.concatenate([combined[START + 1 :], jnp.ones_like(combined[:1])])
    return jnp.concatenate([later[:1], later])


def optimum(bellman: Bellman, layout: Layout, beliefs: Array | None = None) -> Optimum:
    """The best decisions at every stage. A naive saver has `beliefs` of the scores that follow each."""
    outline, mesh, deciding = bellman.outline, bellman.mesh, bellman.deciding
    after = PostDecision.of(deciding, layout) if layout.is_split else None
    effort, late_effort = (
        search.Search(scan, layout.sections, float(outline.is_utility), outline.has_slopes, layout.steps)
        for scan in layout.scans
    )
    every_option = jnp.arange(outline.options, dtype=jnp.int32)[:, None]
    trials = search.most_trials(len(after.early) if after else outline.fractions, effort.scan)
    numbers_each = outline.options * (max if after else np.multiply)(trials, bellman.inner_outcomes)

    def earlier(later: _Later, given: tuple[Stage, Array | None]) -> tuple[_Later, Optimum]:
        stage, belief = given
        continuation = bellman.continuation(stage, later.scores)
        believed = continuation if belief is None else bellman.continuation(stage, belief)
        prospects = after and after.prospects(stage, believed, later.late_coordinates, late_effort)

        def maximise(nodes: Array, guess: Array) -> Optimum:
            points, shape = bellman.points(stage, nodes, every_option), guess.shape
            scores, guess = (
                partial(deciding.scores, stage.row, believed, points),
                guess.reshape(len(guess), len(points.option)),
            )
            if after and prospects:
                coordinates, undefined = after.maximise(stage.row, prospects, points, guess, effort)
                best = newton.nan_as_lowest(scores(newton.fraction(coordinates)[:, None])[0])
            else:
                (coordinates, best), undefined = search.maximise(scores, guess, effort)
            best, undefined = best.reshape(shape[1:]), undefined.reshape(shape[1:])
            states, welfare = states_at(bellman, stage, nodes), best
            if bellman.is_biased:
                own = bellman.scores(stage.row, continuation, points, newton.fraction(coordinates)[:, None])[0]
                welfare = newton.nan_as_lowest(own).reshape(shape[1:])
                combined = bellman.welfare(stage.row, states, welfare, best)
            else:
                combined = bellman.combined(stage.row, states, best)
            undefined = jnp.any(undefined, axis=0) | jnp.isnan(combined)
            return Optimum(coordinates.reshape(shape), best, welfare, combined, undefined)

        found = mesh.tabulate(maximise, int(numbers_each), jnp.where(stage.is_start, 0.5, later.coordinates))
        now = _Later(found.combined, found.coordinates, prospects and prospects.coordinates)
        # The start's stage hands on what it got, for the first date's nodes to use too.
        handed_on = jax.tree.map(lambda old, new: jnp.where(stage.is_start, old, new), later, now)
        return handed_on, found._replace(undefined=jnp.any(mesh.masked(found.undefined, False)))

    # Nobody outlives the last date, so the scores after it get no weight.
    guess = jnp.full((outline.fractions, outline.options, mesh.length), 0.5, float)
    late_guess = after and jnp.full((len(after.split.late), after.mesh.length), 0.5, float)
    _, found = jax.lax.scan(
        earlier, _Later(jnp.ones(mesh.length), guess, late_guess), (stages(outline.dates), beliefs), reverse=True
    )
    return found._replace(undefined=jnp.any(found.undefined))


def scores_at(bellman: Bellman, row: Array, continuation: Any, points: Points, trials: Array) -> Array:
    """`Bellman.scores`, for `trials` of shape (decisions, trials, branches, nodes)."""
    flat = trials.reshape(*trials.shape[:2], len(points.option))
    return bellman.scores(row, continuation, points, flat).reshape(trials.shape[1:])


def scores_under(bellman: Bellman, policy: Policy) -> tuple[Array, Array]:
    """The score of following `policy` from every stage and node: on each branch, and combined."""
    mesh = bellman.mesh

    def earlier(later: Array, planned: tuple[Stage, Policy]) -> tuple[Array, tuple[Array, Array]]:
        stage, decided = planned
        continuation = bellman.continuation(stage, later)

        def at(nodes: Array, decided: Policy) -> tuple[Array, Array]:
            points = bellman.points(stage, nodes, decided.option)
            scores = scores_at(bellman, stage.row, continuation, points, decided.fractions[:, None])[0]
            return scores, bellman.combined(stage.row, states_at(bellman, stage, nodes), scores, decided.log_chances)

        scores, combined = mesh.tabulate(at, 8 * len(decided.option) * bellman.inner_outcomes, decided)
        combined = mesh.masked(combined, 0.0)
        return jnp.where(stage.is_start, later, newton.nan_as_lowest(combined)), (scores, combined)

    return jax.lax.scan(earlier, jnp.ones(mesh.length), (stages(bellman.outline.dates), policy), reverse=True)[1]
