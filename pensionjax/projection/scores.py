"""Scoring rules on paths that they were not fitted to, and comparing them on the same paths."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.analysis.verbs import as_key, as_rule
from pensionjax.core.compiled import compiled
from pensionjax.core.errors import InputError
from pensionjax.core.methods import MonteCarlo
from pensionjax.core.parts import real
from pensionjax.core.trees import checked, frozen, with_values
from pensionjax.economy.scenarios import VAR, History, Lognormal, ScenarioFunction
from pensionjax.problem import sample, standard_error
from pensionjax.projection.model import Model
from pensionjax.projection.objectives import Figures
from pensionjax.projection.rules import Schedule

USUAL_PATHS = 131_072
_MOST_LOG_FACTOR = 4.0  # no cost is looked for beyond 55 times the saving, or a 55th of it


def scoring(model: Model, most: int | None = None, training: bool = False) -> MonteCarlo:
    """The paths on which rules are scored, up to `most`."""
    available = model.source.over(len(model.dates)).available(training)
    counts = [model.scored_paths or available or USUAL_PATHS, available, most]
    return MonteCarlo(paths=max(min(count for count in counts if count is not None), 4))


class Appraisal(NamedTuple):
    """One rule on one set of paths.

    Attributes:
        value, error: the objective, and its standard error.
        influence: what each path adds to the value, to first order.
        figures: each path's `Figures`.
        mean, risk: of the outcome.
        success_rate: the chance that no withdrawal is cut while the member lives.
        chances: the probability that each limit is about.
        sound: whether the rule gave numbers on every path.
    """

    value: Array
    error: Array
    influence: Array
    figures: Figures
    mean: Array
    risk: Array
    success_rate: Array
    chances: Array
    sound: Array


@compiled
def _appraise(model: Model, rule: Any, sampling: MonteCarlo, key: Array, training: bool) -> Appraisal:
    found = sample(model, rule, sampling, key, training=training)
    figures, (value, error, influence, _) = found.outcomes, found.estimate()
    assert influence is not None
    met = jnp.zeros((1, 0)) if model.limits is None else model.limits.bounds.met(figures.limited)
    mean, risk = jnp.mean(figures.outcome), model.objective.risk(figures.outcome)
    chances = jnp.mean(met, axis=0, dtype=float)
    return Appraisal(value, error, influence, figures, mean, risk, jnp.mean(figures.success), chances, found.sound)


def appraise(model: Model, rule: Any, key: Array, training: bool = False, most: int = USUAL_PATHS) -> Appraisal:
    """`rule` on the paths of comparisons, or on paths of the kind that it was fitted to."""
    alike = type(model.scenarios) in (Lognormal, VAR, ScenarioFunction)
    if training:
        key, training = jax.random.fold_in(key, 2**21), not alike  # which saves a compilation
    return _appraise(model, rule, scoring(model, most, training), key, training)


class _Search(NamedTuple):
    trial: Array
    last: Array
    last_excess: Array
    slope: Array
    low: Array
    high: Array
    trials: Array


@compiled
def log_cost(model: Model, rule: Any, sampling: MonteCarlo, key: Array, own: Array, best: Array) -> tuple[Array, Array]:
    """The log of the factor on saving that raises the rule's `own` value to `best`, or NaN, and the value's slope."""
    sign = model.objective.sign

    def excess(log_factor: Array) -> Array:
        outcomes = sample(model.enriched(jnp.exp(log_factor)), rule, sampling, key).outcomes.outcome
        return sign * (model.objective.value(outcomes) - best)

    gap, tolerance = frozen(sign * (own - best)), jnp.finfo(best.dtype).eps ** 0.4

    def search(function: Any, start: Array) -> tuple[Array, tuple[Array, Array]]:
        """The secant method, kept within the bracket that it has found."""

        def step(now: _Search) -> _Search:
            found = function(now.trial)
            slope = (found - now.last_excess) / (now.trial - now.last)
            low, high = jnp.where(found < 0, now.trial, now.low), jnp.where(found < 0, now.high, now.trial)
            secant = now.trial - jnp.clip(found / slope, -1, 1)
            trial = jnp.where((slope > 0) & (secant >= low) & (secant <= high), secant, (low + high) / 2)
            return _Search(trial, now.trial, found, slope, low, high, now.trials + 1)

        def unfinished(now: _Search) -> Array:
            return (jnp.abs(now.trial - now.last) > tolerance) & (now.trials < 40)

        low, high = jnp.where(gap < 0, start, -_MOST_LOG_FACTOR), jnp.where(gap < 0, _MOST_LOG_FACTOR, start)
        first = _Search(-0.1 * jnp.sign(gap), start, gap, jnp.ones_like(gap), low, high, jnp.int32(0))
        last = jax.lax.while_loop(unfinished, step, first)
        found = jnp.abs(last.last_excess) <= 1e-3 * jnp.abs(gap) + 8 * tolerance * jnp.abs(last.slope)
        return last.trial, (last.slope, real(found & (jnp.abs(last.trial) < 0.99 * _MOST_LOG_FACTOR)))

    root, (slope, found) = jax.lax.custom_root(
        excess, jnp.zeros_like(gap), search, lambda g, y: y / g(jnp.ones_like(y)), has_aux=True
    )
    return jnp.where(found > 0, root, jnp.nan), frozen(slope)


class Comparison(eqx.Module):
    """Rules on the same held-out paths. Each attribute maps a rule's name to a number.

    Attributes:
        objective, objective_error: its objective, and the standard error.
        difference, difference_error: its objective less the first rule's, and the standard error of that paired gap.
        cost_percent, cost_percent_error: the extra saving with which it would match the first. NaN if none would.
        mean_outcome, risk: the mean of the objective's outcome, and the objective's measure of its risk.
        success_rate: the chance that no withdrawal is cut while the member lives.
        limit_probabilities: the probability that each limit is about, shape (limits,).
    """

    objective: dict[str, Array]
    objective_error: dict[str, Array]
    difference: dict[str, Array]
    difference_error: dict[str, Array]
    cost_percent: dict[str, Array]
    cost_percent_error: dict[str, Array]
    mean_outcome: dict[str, Array]
    risk: dict[str, Array]
    success_rate: dict[str, Array]
    limit_probabilities: dict[str, Array]


@jax.jit
def _paired_error(first: Array, second: Array) -> Array:
    return standard_error(first - second)


def compared(model: Model, rules: Mapping[str, Any], key: Array) -> tuple[Comparison, Array]:
    """`compare`, unchecked, and whether every rule gave numbers."""
    found = {name: appraise(model, rule, key) for name, rule in rules.items()}
    (best, *_), others = found.values(), list(found)[1:]
    errors = {name: _paired_error(found[name].influence, best.influence) for name in others}
    paths = scoring(model, USUAL_PATHS), key
    roots = {name: log_cost(model, rules[name], *paths, found[name].value, best.value) for name in others}

    def each(field: str) -> dict[str, Array]:
        return {name: getattr(appraisal, field) for name, appraisal in found.items()}

    comparison = Comparison(
        objective=each("value"),
        objective_error=each("error"),
        difference={name: found[name].value - best.value for name in others},
        difference_error=errors,
        cost_percent={name: 100 * jnp.expm1(root) for name, (root, _) in roots.items()},
        cost_percent_error={
            name: 100 * jnp.exp(root) * errors[name] / jnp.abs(slope) for name, (root, slope) in roots.items()
        },
        mean_outcome=each("mean"),
        risk=each("risk"),
        success_rate=each("success_rate"),
        limit_probabilities=each("chances"),
    )
    return comparison, jnp.all(jnp.array(list(each("sound").values())))


def compare(model: Model, rules: Mapping[str, Any], *, key: Array | int = 0) -> Comparison:
    """Score rules on the same held-out paths, and set each against the first.

    Args:
        model: a projection.
        rules: rules or strategies by name, such as {"fitted": fit.rule, "lifestyle": Lifestyle(switch_years=10)}.
        key: a JAX key or a seed.
    """
    if not isinstance(model, Model) or not isinstance(rules, Mapping) or not rules:
        raise InputError("compare takes a projection and a dict of one or more rules by name.")
    model = checked(model)
    comparison, sound = compared(model, {name: as_rule(model, rule) for name, rule in rules.items()}, as_key(key))
    if not isinstance(sound, jax.core.Tracer) and not sound:  # pyright: ignore[reportAttributeAccessIssue]
        raise InputError("A rule gives NaN on some path. Pass each to `evaluate`, which says where.")
    return comparison


def window_starts(model: Model) -> np.ndarray | None:
    """When each scored path starts, if the paths are windows of history."""
    source = model.source
    return (
        source.window_starts(len(model.dates)) if isinstance(source, History) and source.sampling == "windows" else None
    )


def sustainable_withdrawals(model: Model, rule: Any, key: Array) -> Array | None:
    """The level withdrawal that each scored path just sustains, for weights that depend on the date alone."""
    if model.plan.withdrawal is None or not isinstance(rule, Schedule):
        return None
    return appraise(with_values(model, {"plan.withdrawal": real(0.0)}), rule, key).figures.sustainable
