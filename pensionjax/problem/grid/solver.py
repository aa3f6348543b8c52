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
from pensionjax.problem.grid.derivatives import Carried, with_derivatives
from pensionjax.problem.grid.induction import START, Optimum, Policy
from pensionjax.problem.grid.residuals import Survey
from pensionjax.problem.grid.rule import GridRule
from pensionjax.problem.grid.sizes import Layout
from pensionjax.problem.model import Problem, starts_of, without_starts
from pensionjax.problem.ranges import Interval
from pensionjax.problem.recursive import Recursive
from pensionjax.problem.results import Coverage, coverage_of
from pensionjax.problem.straightening import Straightening

_BIASED_ERROR = 5e-5  # the least under present bias, where the search's own error moves the value at first order


class Valuation(NamedTuple):
    """A value on the grid.

    Attributes:
        value: the value.
        error: an estimate of its absolute error.
        undefined: whether the problem was so at any node, or on any path.
        coverage: how paths kept to the grid.
        survey: what a refinement needs to know of the error, or None outside one.
        values: that of each person, if the problem has their starts.
    """

    value: Array
    error: Array
    undefined: Array
    coverage: dict[str, Coverage]
    survey: Survey | None
    values: Array | None


class _Induction(NamedTuple):
    """A `policy`, the `combined` scores under it and the `score` at the start, both with their derivatives."""

    policy: Policy
    combined: Array
    score: Array
    undefined: Array


def _at_starts(bellman: Bellman, problem: Problem, combined: Array) -> Array:
    """Each person's score, from those at every stage and node. It is NaN off the grid."""
    mesh, (states, rows, sound) = bellman.mesh, dynamics.peoples_starts(problem)

    def on_date(found: Array, dated: tuple[Array, Array]) -> tuple[Array, None]:
        """By the same cubics as those whose error is measured."""
        table = bellman.table(mesh, dated[1], mesh.names)
        return jnp.where(rows == dated[0], table.at(dict(states), {}), found), None

    dated = jnp.arange(bellman.outline.dates), induction.by_date(combined)
    scores = jax.lax.scan(jax.checkpoint(on_date), jnp.zeros(len(rows)), dated)[0]
    for name, span in dynamics.states_of(problem).items():
        sound &= not isinstance(span, Interval) or (states[name] >= span.low) & (states[name] <= span.high)
    return jnp.where(sound, scores, jnp.nan)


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
    baseline, tables = jnp.zeros(()), found.combined  # its score is a log
    if objective.baseline() is not None:
        build = partial(Bellman.of, layout=layout, baseline=True)
        scores, combined = induction.scores_under(build(fixed.problem), frozen(found.policy))
        carried = with_derivatives(build, False, problem, found.policy, scores, combined[START, 0])
        baseline, tables = carried.score, tables - combined - carried.combined
    value, values = objective.reported(found.score - baseline), None
    if starts_of(problem) is not None:
        rows = dynamics.peoples_starts(problem)[1]
        values = jax.vmap(objective._reported_from)(rows, _at_starts(fixed, problem, tables))

    paths = probes.followed(fixed.problem, outline, rule, key)
    follow = best or (lambda row, state: induction.policy_of(rule, fixed, row, state)[0])
    probed = residuals.residuals_of(fixed, layout, frozen(found.combined), follow, best is not None, paths)
    score, size = frozen((found.score - baseline, jnp.abs(value)))
    score_error = residuals.score_error(probed, outline)
    above, middle, below = (fixed.objective.reported(score + sign * score_error) for sign in (1, 0, -1))
    error = jnp.fmax(jnp.abs(above - middle), jnp.abs(below - middle))
    error = jnp.where(jnp.isfinite(error), error, size)
    survey = Survey(error / size, probed) if layout.is_refined else None
    # A few paths cannot vouch for what happens on the rarest.
    error = jnp.maximum(error, layout.least_error * size * bool(outline.continuous and not outline.is_certain))
    error = jnp.maximum(error, _BIASED_ERROR * size * outline.is_biased)
    rounding = outline.dates * jnp.finfo(value.dtype).eps * size
    undefined = found.undefined | ~jnp.all(paths.sound)
    return Valuation(value, error + rounding, undefined, coverage_of(fixed.problem, paths.usual), survey, values)


def _option_table(straightening: Straightening, scores: Array) -> Array:
    """One date's table by option and node. An option that is ruled out at a node is put well below the rest."""
    table = straightening.forward(scores)
    finite = jnp.isfinite(table)
    worst, best = jnp.min(table, where=finite, initial=jnp.inf), jnp.max(table, where=finite, initial=-jnp.inf)
    return jnp.where(finite, table, jax.lax.stop_gradient(2 * worst - best - 1e-6 * jnp.abs(worst)))


def _decided(
    problem: Problem, layout: Layout, biased: bool, beliefs: Array | None
) -> tuple[Bellman, Optimum, Policy, Carried]:
    """The equation, its optimum, the branches that bear on the value, and their derivatives."""
    build = partial(Bellman.of, layout=layout, biased=biased)
    bellman = build(frozen(problem))
    best, outline = induction.optimum(bellman, layout, frozen(beliefs)), bellman.outline
    # Without taste shocks only the best option matters to the value.
    if outline.has_taste or outline.options == 1:
        every_option = jnp.arange(outline.options, dtype=jnp.int32)[:, None]
        policy, scores = Policy(best.coordinates, jnp.broadcast_to(every_option, best.scores.shape)), best.welfare
    else:
        option = jnp.argmax(best.scores, axis=1, keepdims=True).astype(jnp.int32)
        policy, scores = (
            Policy(jnp.take_along_axis(best.coordinates, option[:, None], 2), option),
            best.combined[:, None],
        )
    carried = with_derivatives(build, True, problem, policy, scores, best.combined[START, 0], beliefs)
    return bellman, best, policy, carried


def solve(problem: Problem, layout: Layout, key: Array) -> tuple[GridRule, Valuation]:
    """The best rule and its value. Its error is measured on paths that are drawn from `key`."""
    beliefs = None
    if getattr(dynamics.objective_of(problem), "naive", False):
        _, unbiased, _, carried = _decided(problem, layout, False, None)
        beliefs = induction.following(unbiased.combined + carried.combined)
    bellman, best, policy, (score, moves, changes, rises) = _decided(problem, layout, True, beliefs)
    outline, mesh = bellman.outline, bellman.mesh

    def by_date(table: Array) -> Array:
        return mesh.masked(induction.by_date(table))

    is_taken = policy.option == jnp.arange(outline.options, dtype=jnp.int32)[:, None]
    fractions = newton.fraction(induction.by_date(best.coordinates + is_taken[:, None] * moves))
    held = by_date(best.combined)
    held = jnp.concatenate([held, jnp.max(by_date(best.scores), axis=1)], axis=1) if bellman.is_biased else held
    straightening, tabled = jax.vmap(bellman.objective.straightening)(held), jax.vmap(_option_table)
    values = tabled(straightening, by_date(best.scores + changes if outline.has_taste else best.scores))
    welfare = tabled(straightening, by_date(best.combined[:, None])) if bellman.is_biased else None
    rule = GridRule._of(without_starts(problem), mesh, fractions, values, straightening, welfare)
    policy = policy._replace(fractions=newton.fraction(policy.fractions + moves))
    found, fixed_rule = _Induction(policy, best.combined + rises, score, best.undefined), frozen(rule)
    branches = None if bellman.is_biased else fixed_rule._branches
    return rule, _valuation(problem, bellman, layout, found, fixed_rule, branches, key)


def evaluate(problem: Problem, rule: Any, layout: Layout, key: Array) -> Valuation:
    """The value of `rule`. Its error is measured on paths that are drawn from `key`."""
    build = partial(Bellman.of, layout=layout)
    bellman, fixed = build(problem), build(frozen(problem))
    decisions_at = jax.checkpoint(partial(induction.decisions_of, rule, bellman))
    policy, sound = jax.lax.map(decisions_at, induction.stages(bellman.outline.dates))
    scores, combined = induction.scores_under(fixed, frozen(policy))
    carried = with_derivatives(build, False, problem, policy, scores, combined[START, 0])
    undefined = ~jnp.all(sound) | jnp.any(jnp.isnan(combined))
    found = _Induction(policy, newton.nan_as_lowest(combined) + carried.combined, carried.score, undefined)
    return _valuation(problem, fixed, layout, found, lambda state: frozen(rule(state)), None, key)
