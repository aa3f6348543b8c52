"""The general grid: the best rule of any recursive problem, and the value of a given one.

The error is estimated by valuing the same decisions on every other node, and again with more outcomes of each normal
shock. By the envelope theorem, solving again would change that only to second order.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.core.trees import frozen
from pensionjax.numerics import newton
from pensionjax.numerics.interpolation import ContinuousAxis
from pensionjax.problem import dynamics, induction
from pensionjax.problem.bellman import Bellman
from pensionjax.problem.derivatives import with_derivatives
from pensionjax.problem.induction import START, Policy
from pensionjax.problem.mesh import Mesh, Size
from pensionjax.problem.model import Problem
from pensionjax.problem.recursive import Recursive
from pensionjax.problem.rules import GridRule
from pensionjax.problem.straightening import Straightening


class Valuation(NamedTuple):
    """A value on the grid, its error, and whether the problem was `undefined` at any node."""

    value: Array
    error: Array
    undefined: Array


def bellman_of(problem: Problem, size: Size, *, baseline: bool = False) -> Bellman:
    """The Bellman equation of the problem's objective, or of its `baseline`."""
    objective = dynamics.objective_of(problem)
    assert isinstance(objective, Recursive)
    objective = (objective.baseline() or objective) if baseline else objective
    return Bellman(problem, objective, Mesh.of(problem, size), (size.nodes,))


def _around_start(bellman: Bellman) -> Array:
    """Whether each node is the one nearest to the start, or next to that one."""
    near = jnp.array(True)
    for name, axis in zip(bellman.mesh.names, bellman.mesh.axes, strict=True):
        nearest = jnp.argmin(jnp.abs(axis.nodes.astype(float) - bellman.start[name].astype(float)))
        reach = isinstance(axis, ContinuousAxis)  # one node, but none along a discrete state
        near = near[..., None] & (jnp.abs(jnp.arange(len(axis.nodes)) - nearest) <= reach)
    return near.ravel()


def _score_error(bellman: Bellman, policy: Policy, score: Array) -> Array:
    """How far the score moves on every other node, and then with more outcomes of each normal shock."""
    (nodes,) = bellman.nodes
    more_nodes = nodes + 2 if nodes < 11 else 2 * nodes + 1  # evenly spaced outcomes converge slower than Gauss's
    mesh, policy = bellman.mesh.halved(), jax.tree.map(bellman.mesh.on_halved, policy)

    def on_halved_mesh(with_more_nodes: Array | bool) -> Bellman:
        return Bellman(bellman.problem, bellman.objective, mesh, (nodes, more_nodes), with_more_nodes)

    def first_scores(with_more_nodes: Array) -> Array:
        """Those at the first date's nodes, and at the start."""
        return induction.scores_under(on_halved_mesh(with_more_nodes), policy)[: START + 1]

    halved, with_more = jax.lax.map(first_scores, jnp.array([False, True]))
    mesh_error = jnp.abs(halved[START, 0] - score)
    # Across a kink the quadrature's error changes sign from state to state, so it could vanish at the start by chance.
    gaps = jnp.abs(with_more - halved)
    nearby = jnp.mean(gaps[0], where=_around_start(on_halved_mesh(False)) & jnp.isfinite(gaps[0]))
    quadrature_error = jnp.fmax(gaps[START, 0], nearby)
    return mesh_error + quadrature_error


def _valuation(
    problem: Problem, fixed: Bellman, size: Size, policy: Policy, score: Array, undefined: Array
) -> Valuation:
    """The value of `policy`, whose `score` at the start is known. `fixed` is the equation without derivatives."""
    objective, fixed_policy = dynamics.objective_of(problem), frozen(policy)
    assert isinstance(objective, Recursive)
    baseline = jnp.zeros(())  # its score, which is a log
    if objective.baseline() is not None:
        build = partial(bellman_of, size=size, baseline=True)
        scores = induction.scores_under(build(fixed.problem), fixed_policy)
        baseline, _ = with_derivatives(build, False, problem, policy.fractions, policy.option, scores)
    value = objective.reported(score - baseline)

    score, baseline = frozen((score, baseline))
    score_error = _score_error(fixed, fixed_policy, score)
    above, below = (fixed.objective.reported(score - baseline + sign * score_error) for sign in (1, -1))
    error = jnp.fmax(jnp.abs(above - value), jnp.abs(below - value))
    # Next to forbidden states the rougher grid may find no finite value at all.
    error = jnp.where(jnp.isfinite(error), error, jnp.abs(value))
    rounding = fixed.outline.dates * jnp.finfo(value.dtype).eps * jnp.abs(value)
    return Valuation(value, frozen(error + rounding), undefined)


def _option_table(straightening: Straightening, scores: Array) -> Array:
    """One date's table by option and node. An option that is ruled out at a node is put well below the rest."""
    table = straightening.forward(scores)
    finite = jnp.isfinite(table)
    worst, best = jnp.min(table, where=finite, initial=jnp.inf), jnp.max(table, where=finite, initial=-jnp.inf)
    return jnp.where(finite, table, 2 * worst - best - 1e-6 * jnp.abs(worst))


def solve(problem: Problem, size: Size) -> tuple[GridRule, Valuation]:
    """The best rule and its value."""
    bellman = bellman_of(frozen(problem), size)
    best = induction.optimum(bellman, size.scan)
    coordinates, option = best.chosen_coordinates, best.option
    scores = jnp.max(best.scores, axis=1)
    # `moves` are zeros, through which the best decisions get their derivatives.
    score, moves = with_derivatives(partial(bellman_of, size=size), True, problem, coordinates, option, scores)

    is_chosen = option[:, None, None] == jnp.arange(bellman.outline.options)[:, None]
    fractions = induction.by_date(newton.fraction(best.coordinates + is_chosen * moves[:, :, None]))
    straightening = jax.vmap(bellman.objective.straightening)(induction.by_date(scores))
    values = jax.vmap(_option_table)(straightening, induction.by_date(best.scores))
    rule = GridRule(
        problem=problem,
        mesh=bellman.mesh,
        fractions=fractions.reshape(*fractions.shape[:-1], *bellman.mesh.shape),
        values=values.reshape(*values.shape[:-1], *bellman.mesh.shape),
        straightening=straightening,
    )
    policy = Policy(newton.fraction(coordinates + moves), option)
    return rule, _valuation(problem, bellman, size, policy, score, best.undefined)


def evaluate(problem: Problem, rule: Any, size: Size) -> Valuation:
    """The value of `rule`."""
    bellman = bellman_of(problem, size)
    decisions_at = jax.checkpoint(partial(induction.decisions_of, rule, bellman))
    policy, sound = jax.lax.map(decisions_at, induction.stages(bellman.outline.dates))
    fixed = bellman_of(frozen(problem), size)
    scores = induction.scores_under(fixed, frozen(policy))
    score, _ = with_derivatives(partial(bellman_of, size=size), False, problem, *policy, scores)
    return _valuation(problem, fixed, size, policy, score, ~jnp.all(sound) | jnp.any(jnp.isnan(scores)))
