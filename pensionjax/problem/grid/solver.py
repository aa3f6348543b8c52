"""The best rule of a recursive problem on the grid, and the value of a given one."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.core.trees import frozen
from pensionjax.numerics import newton
from pensionjax.problem import dynamics
from pensionjax.problem.grid import induction, probes, residuals
from pensionjax.problem.grid.bellman import Bellman
from pensionjax.problem.grid.derivatives import with_derivatives
from pensionjax.problem.grid.induction import START, Policy
from pensionjax.problem.grid.residuals import Survey
from pensionjax.problem.grid.rule import GridRule
from pensionjax.problem.grid.sizes import Layout
from pensionjax.problem.model import Problem
from pensionjax.problem.recursive import Recursive
from pensionjax.problem.results import Coverage, coverage_of
from pensionjax.problem.straightening import Straightening


class Valuation(NamedTuple):
    """A value on the grid.

    Attributes:
        value: the value.
        error: an estimate of its absolute error.
        undefined: whether the problem was so at any node, or on any path.
        coverage: how paths kept to the grid.
        survey: what a refinement needs to know of the error, or None outside one.
    """

    value: Array
    error: Array
    undefined: Array
    coverage: dict[str, Coverage]
    survey: Survey | None


class _Induction(NamedTuple):
    """A `policy`, the `combined` scores under it, and the `score` at the start with its derivatives."""

    policy: Policy
    combined: Array
    score: Array
    undefined: Array


def _valuation(
    problem: Problem,
    fixed: Bellman,
    layout: Layout,
    found: _Induction,
    rule: Any,
    best: Callable[..., Policy] | None,
    key: Array,
) -> Valuation:
    """The value of `rule`. `fixed` is the equation without derivatives, and `best` the optimum's branches, if it is."""
    objective, outline = dynamics.objective_of(problem), fixed.outline
    assert isinstance(objective, Recursive)
    baseline = jnp.zeros(())  # its score, which is a log
    if objective.baseline() is not None:
        build = partial(Bellman.of, layout=layout, baseline=True)
        scores, combined = induction.scores_under(build(fixed.problem), frozen(found.policy))
        baseline = with_derivatives(build, False, problem, found.policy, scores, combined[START, 0]).score
    value = objective.reported(found.score - baseline)

    paths = probes.followed(fixed.problem, outline, rule, key)
    follow = best or (lambda row, state: induction.policy_of(rule, fixed, row, state)[0])
    probed = residuals.residuals_of(fixed, layout, found.combined, follow, best is not None, paths)
    score, size = frozen((found.score - baseline, jnp.abs(value)))
    score_error = residuals.score_error(probed, outline)
    above, middle, below = (fixed.objective.reported(score + sign * score_error) for sign in (1, 0, -1))
    error = jnp.fmax(jnp.abs(above - middle), jnp.abs(below - middle))
    error = jnp.where(jnp.isfinite(error), error, size)
    survey = Survey(error / size, probed) if layout.is_refined else None
    # A few paths cannot vouch for what happens on the rarest.
    error = jnp.maximum(error, layout.least_error * size * bool(outline.continuous and not outline.is_certain))
    rounding = outline.dates * jnp.finfo(value.dtype).eps * size
    undefined = found.undefined | ~jnp.all(paths.sound)
    return Valuation(value, error + rounding, undefined, coverage_of(fixed.problem, paths.usual), survey)


def _option_table(straightening: Straightening, scores: Array) -> Array:
    """One date's table by option and node. An option that is ruled out at a node is put well below the rest."""
    table = straightening.forward(scores)
    finite = jnp.isfinite(table)
    worst, best = jnp.min(table, where=finite, initial=jnp.inf), jnp.max(table, where=finite, initial=-jnp.inf)
    return jnp.where(finite, table, jax.lax.stop_gradient(2 * worst - best - 1e-6 * jnp.abs(worst)))


def solve(problem: Problem, layout: Layout, key: Array) -> tuple[GridRule, Valuation]:
    """The best rule and its value. Its error is measured on paths that are drawn from `key`."""
    bellman = Bellman.of(frozen(problem), layout)
    best, outline, mesh = induction.optimum(bellman, layout), bellman.outline, bellman.mesh
    # Without taste shocks only the best option matters to the value.
    every_option = jnp.arange(outline.options, dtype=jnp.int32)[:, None]
    if outline.has_taste or outline.options == 1:
        policy, scores = Policy(best.coordinates, jnp.broadcast_to(every_option, best.scores.shape)), best.scores
    else:
        option = jnp.argmax(best.scores, axis=1, keepdims=True).astype(jnp.int32)
        policy, scores = (
            Policy(jnp.take_along_axis(best.coordinates, option[:, None], 2), option),
            best.combined[:, None],
        )
    build = partial(Bellman.of, layout=layout)
    score, moves, changes = with_derivatives(build, True, problem, policy, scores, best.combined[START, 0])

    is_taken = policy.option == every_option
    fractions = newton.fraction(induction.by_date(best.coordinates + is_taken[:, None] * moves))
    straightening = jax.vmap(bellman.objective.straightening)(mesh.masked(induction.by_date(best.combined)))
    scores = best.scores + changes if outline.has_taste else best.scores
    values = jax.vmap(_option_table)(straightening, mesh.masked(induction.by_date(scores)))
    rule = GridRule._of(problem, mesh, fractions, values, straightening)
    policy = policy._replace(fractions=newton.fraction(policy.fractions + moves))
    found, fixed_rule = _Induction(policy, best.combined, score, best.undefined), frozen(rule)
    return rule, _valuation(problem, bellman, layout, found, fixed_rule, fixed_rule._branches, key)


def evaluate(problem: Problem, rule: Any, layout: Layout, key: Array) -> Valuation:
    """The value of `rule`. Its error is measured on paths that are drawn from `key`."""
    build = partial(Bellman.of, layout=layout)
    bellman, fixed = build(problem), build(frozen(problem))
    decisions_at = jax.checkpoint(partial(induction.decisions_of, rule, bellman))
    policy, sound = jax.lax.map(decisions_at, induction.stages(bellman.outline.dates))
    scores, combined = induction.scores_under(fixed, frozen(policy))
    score = with_derivatives(build, False, problem, policy, scores, combined[START, 0]).score
    found = _Induction(policy, newton.nan_as_lowest(combined), score, ~jnp.all(sound) | jnp.any(jnp.isnan(combined)))
    return _valuation(problem, fixed, layout, found, lambda state: frozen(rule(state)), None, key)
