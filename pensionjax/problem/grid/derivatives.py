"""Derivatives of the grid's results. The search itself is never differentiated.

By the envelope theorem the value moves as it would if every decision stayed at the same fraction of its limits. The
best decisions move by the implicit function theorem, −H⁻¹ × the change in the gradient. Both come from one more
backward pass, which is traced only when a derivative is taken. Under present bias the decisions do not maximise the
value, so it also changes by its slope in them times their move.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core.errors import InputError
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
    """The `score` at the start, and zeros that carry the derivatives of what is at each stage and node.

    Those are each branch's coordinates, the score that it is chosen by, and the node's `combined` score.
    """

    score: Array
    moves: Array
    changes: Array
    combined: Array


def _linearised(bellman: Bellman, policy: Policy, scores: Array, is_best: bool, beliefs: Array | None) -> Carried:
    """What `with_derivatives` gives, by a backward pass that adds each score's change to its known value."""
    size, mesh = bellman.outline.fractions, bellman.mesh
    spacing = float(jnp.finfo(scores.dtype).eps ** 0.22)  # of second differences, well clear of rounding
    nodes = jnp.arange(mesh.count, dtype=jnp.int32)
    is_biased = is_best and bellman.is_biased
    if is_biased and (sure := set(bellman.outline.discrete) - set(bellman.outline.tasted)):
        raise InputError(
            f"Under present bias the value jumps where {min(sure)} does, so there is no derivative. Use sweep, or "
            "smooth it with pj.Options(..., taste=...)."
        )

    @jax.checkpoint
    def earlier(later: Array, known: tuple[Stage, Policy, Array, Array | None]) -> tuple[Array, Carried]:
        stage, (place, option, log_chances), scores, belief = known
        points, shape = bellman.points(stage, nodes, option.astype(jnp.int32)), scores.shape
        points, place = points._replace(state=mesh.inside(points.state)), place.reshape(size, scores.size)
        # A node with no finite score would give 0 × ∞, so the best node stands in for it, with no derivative.
        finite = jnp.isfinite(scores).ravel()
        stand_in = jnp.argmax(jnp.where(finite, scores.ravel(), -jnp.inf))
        points, place = jax.tree.map(lambda x: jnp.where(finite, x, x[..., stand_in, None]), (points, place))
        trials = newton.fraction(place[:, None] + spacing * _offsets(size)) if is_best else place[:, None]
        trials = within(trials, edge_offset(), 1 - edge_offset())

        def scored(equation: Bellman, later: Array) -> tuple[Array, Array]:
            at = functools.partial(equation.scores, stage.row, bellman.continuation(stage, later))
            found = in_blocks(lambda block: at(*block), (points, trials), 8 * trials.shape[1] * bellman.inner_outcomes)
            return jax.lax.stop_gradient(found), jnp.where(finite & jnp.isfinite(found), _change(found), 0.0)

        values, changes = scored(bellman.deciding if is_biased else bellman, later if belief is None else belief)
        if is_best and size:
            change = _change_at_peak(values, changes, size)
            step, _ = newton.newton_step(values, newton.gradient_of(changes, size))  # −H⁻¹ × the gradient's change
        else:
            change, step = changes[0], jnp.zeros_like(place)
        own, states = change, states_at(bellman, stage, nodes)
        if is_biased:
            welfare, direct = scored(bellman, later)
            slopes = newton.gradient_of(welfare, size)
            own = direct[0] + jnp.sum(jnp.where(finite & jnp.isfinite(slopes), slopes, 0.0) * step, axis=0)
            deciding = (jnp.where(finite, values[0], -jnp.inf) + change).reshape(shape)
            log_chances = bellman.log_chances(stage.row, states, deciding) if bellman.outline.has_taste else None
        scores = jnp.where(finite.reshape(shape), scores, -jnp.inf) + own.reshape(shape)
        combined = bellman.combined(stage.row, states, scores, log_chances)
        rises = jnp.where(jnp.isfinite(combined), _change(combined), 0.0)
        carried = Carried(combined[0], (spacing * step).reshape(size, *shape), change.reshape(shape), rises)
        return jnp.where(stage.is_start, later, combined), carried

    known = stages(bellman.outline.dates), policy, scores, beliefs
    _, carried = jax.lax.scan(earlier, jnp.ones(mesh.count), known, reverse=True)
    return carried._replace(score=carried.score[START])


def with_derivatives(
    build: Builder, is_best: bool, problem: Problem, policy: Policy, scores: Array, score: Array, beliefs: Any = None
) -> Carried:
    """The `score` at the start, with its derivatives and those of the best decisions.

    Args:
        build: gives the problem's Bellman equation.
        is_best: whether the policy is the optimum. Then it holds the search's coordinates in the place of fractions.
        problem: the problem.
        policy: the decisions at every stage and node.
        scores: those of its branches, shape (stages, branches, nodes).
        score: that at the start.
        beliefs: as in `induction.optimum`.
    """
    policy = policy._replace(option=policy.option.astype(float))
    return _carried(build, is_best, problem, policy, beliefs, scores, score)


def _batched_alike(carried: Carried, given: Any) -> Carried:
    """`carried`, batched whenever anything `given` is. JAX needs a function and its derivative to agree on that."""
    zero = sum(jnp.where(jnp.any(jnp.ravel(x)[:1]), 0.0, 0.0) for x in jax.tree.leaves(given))
    return jax.tree.map(lambda x: x + zero, carried)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _carried(
    build: Builder, is_best: bool, problem: Problem, policy: Policy, beliefs: Any, scores: Array, score: Array
) -> Carried:
    zeros = jnp.zeros_like(policy.fractions), jnp.zeros_like(scores), jnp.zeros_like(scores[:, 0])
    return _batched_alike(Carried(score, *zeros), (problem, policy, beliefs, scores, score))


@_carried.defjvp
def _derivatives(build: Builder, is_best: bool, given: Any, changes: Any) -> tuple[Any, Any]:
    def results(problem: Problem, policy: Policy, beliefs: Any) -> Carried:
        return _batched_alike(_linearised(build(problem), policy, given[3], is_best, beliefs), given)

    return jax.jvp(results, tuple(given[:3]), tuple(changes[:3]))
