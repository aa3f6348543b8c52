"""Derivatives of the grid's results. The search itself is never differentiated.

By the envelope theorem the value moves as it would if every decision stayed at the same fraction of its limits. The
best decisions move by the implicit function theorem, −H⁻¹ × the change in the gradient. Both come from one more
backward pass, which is traced only when a derivative is taken.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.numerics import newton
from pensionjax.numerics.blocks import in_blocks
from pensionjax.numerics.mesh import edge_offset
from pensionjax.numerics.special import within
from pensionjax.problem.grid.bellman import Bellman, Stage
from pensionjax.problem.grid.induction import START, Policy, stages, states_at
from pensionjax.problem.model import Problem

Builder = Callable[[Problem], Bellman]


def _change(x: Array) -> Array:
    """Zero, with the derivative of `x`."""
    return x - jax.lax.stop_gradient(x)


def _offsets(size: int) -> np.ndarray:
    """Newton's `neighbours`, then two steps up each coordinate, and then two steps down each."""
    neighbours = newton.neighbours(size)
    return np.concatenate([neighbours, 2 * neighbours[:, 1 : 2 * size + 1]], axis=1)


def _change_at_peak(scores: Array, changes: Array, size: int) -> Array:
    """How a maximum changes, from the scores at `_offsets` and their changes.

    At a kink the two sides change differently, and the peak slides along with it. Weighting each side by the other's
    slope allows for that, and at a smooth peak gives the change at the peak itself. The sharpest coordinate is taken.
    """
    up, down = newton.up_and_down(scores, size)
    two_up, two_down = scores[-2 * size : -size], scores[-size:]
    fall, rise = up - two_up, down - two_down  # the slopes after the peak and before it
    is_peak = jnp.isfinite(fall + rise) & (fall > 0) & (rise > 0)
    sharpness = jnp.where(is_peak, fall + rise, 0.0)
    weight_up = jnp.where(is_peak, rise / jnp.where(is_peak, sharpness, 1.0), 0.0)
    change_up, change_down = newton.up_and_down(changes, size)
    by_coordinate = jnp.where(is_peak, weight_up * change_up + (1 - weight_up) * change_down, changes[0])
    return jnp.take_along_axis(by_coordinate, jnp.argmax(sharpness, axis=0)[None], axis=0)[0]


class Carried(NamedTuple):
    """The `score` at the start, and zeros that carry the derivatives of each branch's coordinates and of its score."""

    score: Array
    moves: Array
    changes: Array


def _linearised(bellman: Bellman, policy: Policy, scores: Array, is_best: bool) -> Carried:
    """What `with_derivatives` gives, by a backward pass that adds each score's change to its known value."""
    size, mesh = bellman.outline.fractions, bellman.mesh
    spacing = float(jnp.finfo(scores.dtype).eps ** 0.22)  # of second differences, well clear of rounding
    nodes = jnp.arange(mesh.count, dtype=jnp.int32)

    @jax.checkpoint
    def earlier(later: Array, known: tuple[Stage, Policy, Array]) -> tuple[Array, Carried]:
        stage, (place, option, log_chances), scores = known
        points, shape = bellman.points(stage, nodes, option.astype(jnp.int32)), scores.shape
        points, place = points._replace(state=mesh.inside(points.state)), place.reshape(size, scores.size)
        # A node with no finite score would give 0 × ∞, so the best node stands in for it, with no derivative.
        finite = jnp.isfinite(scores).ravel()
        stand_in = jnp.argmax(jnp.where(finite, scores.ravel(), -jnp.inf))
        points, place = jax.tree.map(lambda x: jnp.where(finite, x, x[..., stand_in, None]), (points, place))
        trials = newton.fraction(place[:, None] + spacing * _offsets(size)) if is_best else place[:, None]
        trials = within(trials, edge_offset(), 1 - edge_offset())
        scored = functools.partial(bellman.scores, stage.row, bellman.continuation(stage, later))
        found = in_blocks(lambda block: scored(*block), (points, trials), 8 * trials.shape[1] * bellman.inner_outcomes)
        changes = jnp.where(finite & jnp.isfinite(found), _change(found), 0.0)
        if is_best and size:
            values = jax.lax.stop_gradient(found)
            change = _change_at_peak(values, changes, size)
            step, _ = newton.newton_step(values, newton.gradient_of(changes, size))  # −H⁻¹ × the gradient's change
            move = spacing * step
        else:
            change, move = changes[0], jnp.zeros_like(place)
        change = change.reshape(shape)
        scores = jnp.where(finite.reshape(shape), scores, -jnp.inf) + change
        combined = bellman.combined(stage.row, states_at(bellman, stage, nodes), scores, log_chances)
        return jnp.where(stage.is_start, later, combined), Carried(combined[0], move.reshape(size, *shape), change)

    known = stages(bellman.outline.dates), policy, scores
    _, carried = jax.lax.scan(earlier, jnp.ones(mesh.count), known, reverse=True)
    return carried._replace(score=carried.score[START])


def with_derivatives(
    build: Builder, is_best: bool, problem: Problem, policy: Policy, scores: Array, score: Array
) -> Carried:
    """The `score` at the start, with its derivatives and those of the best decisions.

    Args:
        build: gives the problem's Bellman equation.
        is_best: whether the policy is the optimum. Then it holds the search's coordinates in the place of fractions.
        problem: the problem.
        policy: the decisions at every stage and node.
        scores: those of its branches, shape (stages, branches, nodes).
        score: that at the start.
    """
    return _carried(build, is_best, problem, policy._replace(option=policy.option.astype(float)), scores, score)


def _batched_alike(carried: Carried, given: Any) -> Carried:
    """`carried`, batched whenever anything `given` is. JAX needs a function and its derivative to agree on that."""
    zero = sum(jnp.where(jnp.any(jnp.ravel(x)[:1]), 0.0, 0.0) for x in jax.tree.leaves(given))
    return jax.tree.map(lambda x: x + zero, carried)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _carried(build: Builder, is_best: bool, problem: Problem, policy: Policy, scores: Array, score: Array) -> Carried:
    zeros = jnp.zeros_like(policy.fractions), jnp.zeros_like(scores)
    return _batched_alike(Carried(score, *zeros), (problem, policy, scores, score))


@_carried.defjvp
def _derivatives(build: Builder, is_best: bool, given: Any, changes: Any) -> tuple[Any, Any]:
    problem, policy, scores, _ = given

    def results(problem: Problem, policy: Policy) -> Carried:
        return _batched_alike(_linearised(build(problem), policy, scores, is_best), given)

    return jax.jvp(results, (problem, policy), tuple(changes[:2]))
