"""Derivatives of the grid's results. The search itself is never differentiated.

By the envelope theorem the value moves as it would if every decision stayed at the same fraction of its limits. The
best decisions move by the implicit function theorem, −H⁻¹ × the change in the gradient. Both come from one more
backward pass, which is traced only when a derivative is taken.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.numerics import newton
from pensionjax.numerics.special import within
from pensionjax.problem.bellman import Bellman
from pensionjax.problem.induction import START, Stage, stage_scores, stages, states_at
from pensionjax.problem.mesh import edge_offset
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


def _linearised(bellman: Bellman, place: Array, option: Array, scores: Array, is_best: bool) -> tuple[Array, Array]:
    """What `with_derivatives` gives, by a backward pass that adds each score's change to its known value."""
    size = bellman.outline.fractions
    spacing = float(jnp.finfo(scores.dtype).eps ** 0.22)  # of second differences, well clear of rounding

    @jax.checkpoint
    def earlier(later: Array, known: tuple[Stage, Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        stage, place, option, scores = known
        states = bellman.mesh.inside(states_at(bellman, stage))
        # A node with no finite score would give 0 × ∞, so the best node stands in for it, with no derivative.
        finite = jnp.isfinite(scores)
        stand_in = jnp.argmax(jnp.where(finite, scores, -jnp.inf))
        points, place = jax.tree.map(
            lambda x: jnp.where(finite, x, x[..., stand_in, None]), (bellman.points(states, option), place)
        )
        trials = newton.fraction(place[:, None] + spacing * _offsets(size)) if is_best else place[:, None]
        trials = within(trials, edge_offset(), 1 - edge_offset())
        found = stage_scores(bellman, stage, later, states, points, trials)
        changes = jnp.where(finite & jnp.isfinite(found), _change(found), 0.0)
        if is_best and size:
            values = jax.lax.stop_gradient(found)
            change = _change_at_peak(values, changes, size)
            step, _ = newton.newton_step(values, newton.gradient_of(changes, size))  # −H⁻¹ × the gradient's change
            move = spacing * step
        else:
            change, move = changes[0], jnp.zeros_like(place)
        scores = jnp.where(finite, scores, -jnp.inf) + change
        return jnp.where(stage.is_start, later, scores), (scores[0], move)

    known = stages(bellman.outline.dates), place, option, scores
    _, (first_scores, moves) = jax.lax.scan(earlier, jnp.ones(bellman.mesh.count), known, reverse=True)
    return first_scores[START], moves


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def with_derivatives(
    build: Builder, is_best: bool, problem: Problem, place: Array, option: Array, scores: Array
) -> tuple[Array, Array]:
    """The score at the start, and zeros that carry the derivatives of the best decisions' coordinates.

    Args:
        build: gives the problem's Bellman equation.
        is_best: whether the policy is the optimum. Then `place` holds the search's coordinates, and else fractions.
        problem: the problem.
        place: the continuous decisions, shape (stages, decisions, nodes).
        option: the discrete ones, shape (stages, nodes).
        scores: the policy's scores, of the same shape.
    """
    return scores[START, 0], jnp.zeros_like(place)


@with_derivatives.defjvp
def _derivatives(build: Builder, is_best: bool, given: Any, changes: Any) -> tuple[Any, Any]:
    problem, place, option, scores = given

    def results(problem: Problem, place: Array) -> tuple[Array, Array]:
        return _linearised(build(problem), place, option, scores, is_best)

    return jax.jvp(results, (problem, place), tuple(changes[:2]))
