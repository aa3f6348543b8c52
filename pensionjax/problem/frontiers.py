"""The frontier of reward against risk: the rules that maximise  trade-off × E[X] − penalty,  fitted as one batch."""

import dataclasses
import math
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.analysis.ascent import ascend
from pensionjax.analysis.checkpoints import Progress
from pensionjax.analysis.frontier import Frontier
from pensionjax.analysis.optimise import starting_rule
from pensionjax.analysis.steps import Batch
from pensionjax.core.compiled import compiled
from pensionjax.core.errors import InputError, SolverError
from pensionjax.core.methods import GradientAscent, MonteCarlo
from pensionjax.core.parts import real
from pensionjax.core.registry import family_of
from pensionjax.core.trees import slope_of
from pensionjax.problem import dynamics
from pensionjax.problem.model import Problem
from pensionjax.problem.objectives import standard_error
from pensionjax.problem.scores import USUAL_PATHS, appraise, sampled, scoring

_ITERATIONS = 300  # unless they are given. All points are one batch, so none can stop by itself.
_PILOT = MonteCarlo(paths=4_096)
_FIRST_RANGE = (0.005, 10.0)  # of trade-offs, as multiples of that between extreme rules


def _refuse_chances(likelihood: Array) -> Array:
    raise InputError(
        "A frontier cannot follow a discrete decision, or how decisions move the chances of a discrete shock. Sweep "
        "the objective."
    )


def _on_trade_off(rule: Any, data: tuple[Problem, MonteCarlo, Array], smoothing: Array, key: Array) -> Batch:
    model, sampling, trade_off = data
    found = sampled(model, rule, sampling, key, True, smoothing)
    outcomes, penalty = jax.tree.leaves(found.outcomes)[0], dynamics.stated(model, "objective").penalty
    merit = trade_off * jnp.mean(outcomes) - penalty(outcomes, smoothing)
    merit += slope_of(found.likelihood, function=_refuse_chances)  # which is called only if the rule moves them
    return Batch(merit, jnp.mean(jnp.abs(outcomes)), found.limited)


@compiled
def _typical_trade_off(model: Problem, start: Any, key: Array) -> Array:
    """The range of the penalty over the range of the mean, among the family's extreme rules."""
    family: Any = family_of(model)

    def mean_and_penalty(rule: Any) -> Array:
        outcomes = jax.tree.leaves(sampled(model, rule, _PILOT, key, training=True).outcomes)[0]
        return jnp.stack([jnp.mean(outcomes), dynamics.stated(model, "objective").penalty(outcomes, real(0.0))])

    rules = jax.tree.map(lambda *leaves: jnp.stack(leaves), *family.extreme_rules(model, start))
    found = jax.lax.map(mean_and_penalty, rules)
    mean, penalty = jnp.nanmax(found, axis=0) - jnp.nanmin(found, axis=0)
    return jnp.where((mean > 0) & (penalty > 0), penalty / mean, 1.0)


@compiled
def _fit_all(model: Problem, start: Any, method: GradientAscent, trade_offs: Array, key: Array) -> tuple[Any, Array]:
    """Every point's rule, along the first axis, and its mean outcome. All points see the same training paths."""
    limits = dynamics.limits_of(model)
    bounds = limits and limits.bounds.with_margin(scoring(model, USUAL_PATHS, training=True).paths)

    def fit(trade_off: Array) -> tuple[Any, Array]:
        fitted = ascend(
            _on_trade_off, start, (model, MonteCarlo(paths=method.usual_paths), trade_off), method, key, bounds
        )
        rule = family_of(model).limited(model, fitted.rule)
        return rule, jnp.mean(jax.tree.leaves(sampled(model, rule, _PILOT, key, training=True).outcomes)[0])

    return eqx.filter_vmap(fit)(trade_offs)


def frontier(model: Problem, method: GradientAscent, points: int, key: Array, report: Progress) -> Frontier:
    """`pensionjax.frontier` for a problem whose objective is a `Criterion`."""
    start_key, training_key, _ = jax.random.split(key, 3)
    start = starting_rule(model, method, start_key)
    half = dataclasses.replace(method, iterations=math.ceil((method.iterations or _ITERATIONS) / 2))

    report("Frontier", 0, 2)
    typical = float(_typical_trade_off(model, start, training_key))
    log_trade_offs = np.log(typical * np.geomspace(*_FIRST_RANGE, points))
    _, means = _fit_all(model, start, half, real(np.exp(log_trade_offs)), training_key)
    means = np.maximum.accumulate(means)  # they rise with the trade-off, but for noise

    report("Frontier", 1, 2)
    if means[-1] > means[0]:
        even_means = means[0] + (means[-1] - means[0]) * np.linspace(0, 0.999, points)
        log_trade_offs = np.interp(even_means, means, log_trade_offs)
    batch, _ = _fit_all(model, start, half, real(np.exp(log_trade_offs)), training_key)
    rules = [jax.tree.map(lambda leaf, point=point: leaf[point], batch) for point in range(points)]
    found = [appraise(model, rule, jax.random.fold_in(key, 2)) for rule in rules]
    report("Frontier", 2, 2)
    if not all(each.sound and np.isfinite(each.value) for each in found):
        raise SolverError("A rule on the frontier is not finite. Use float64 or a smaller solver.learning_rate.")

    def each(field: str) -> Array:
        return jnp.stack([getattr(appraisal, field) for appraisal in found])

    if (limits := dynamics.limits_of(model)) is not None:
        for point, index in np.argwhere(np.asarray(each("chances")) < limits.bounds.probability)[:1]:
            warnings.warn(f"Point {point + 1} of the frontier does not give {limits.in_words(index)}.", stacklevel=4)
    return Frontier(
        model=model,
        rules=rules,
        mean_outcome=each("mean"),
        mean_outcome_error=jnp.stack([standard_error(appraisal.outcomes) for appraisal in found]),
        risk=each("risk"),
        objective=each("value"),
        success_rate=each("success_rate"),
        limit_probabilities=each("chances"),
        risk_words=dynamics.stated(model, "objective").risk_words,
        can_fail=found[0].can_fail,
    )
