"""Scoring rules on paths that they were not fitted to, and comparing them on the same paths."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.analysis import views
from pensionjax.analysis.verbs import as_key, as_rule
from pensionjax.core.compiled import compiled
from pensionjax.core.display import Shown
from pensionjax.core.errors import InputError
from pensionjax.core.methods import MonteCarlo
from pensionjax.core.parts import real
from pensionjax.core.trees import checked, frozen, with_values
from pensionjax.economy.scenarios import VAR, History, Lognormal, ScenarioFunction
from pensionjax.numerics.roots import divide_by_slope
from pensionjax.problem import sample, standard_error
from pensionjax.projection.model import Model
from pensionjax.projection.objectives import Figures
from pensionjax.projection.rules import Schedule

USUAL_PATHS = 131_072
_MOST_LOG_FACTOR = 4.0  # no cost is looked for beyond 55 times the saving, or a 55th of it
_MOST_TRIALS = 40
_TRAINING_STREAM = 2**21  # folded into the key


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
    figures, estimate = found.outcomes, found.estimate()
    assert estimate.influence is not None
    met = jnp.zeros((1, 0)) if model.limits is None else model.limits.bounds.met(figures.limited)
    return Appraisal(
        value=estimate.value,
        error=estimate.error,
        influence=estimate.influence,
        figures=figures,
        mean=jnp.mean(figures.outcome),
        risk=model.objective.risk(figures.outcome),
        success_rate=jnp.mean(figures.success),
        chances=jnp.mean(met, axis=0, dtype=float),
        sound=found.sound,
    )


def appraise(model: Model, rule: Any, key: Array, training: bool = False, most: int = USUAL_PATHS) -> Appraisal:
    """`rule` on the paths of comparisons, or on paths of the kind that it was fitted to."""
    if training:
        key = jax.random.fold_in(key, _TRAINING_STREAM)
        # These draw both kinds of path alike, so another key is enough, and saves a compilation.
        training = type(model.scenarios) not in (Lognormal, VAR, ScenarioFunction)
    return _appraise(model, rule, scoring(model, most, training), key, training)


class _Search(NamedTuple):
    trial: Array  # the next log factor to try
    last: Array  # the one before
    last_excess: Array
    slope: Array
    low: Array  # the bracket
    high: Array
    trials: Array


@compiled
def log_cost(model: Model, rule: Any, sampling: MonteCarlo, key: Array, own: Array, best: Array) -> tuple[Array, Array]:
    """The log of the factor on saving that raises the rule's `own` value to `best`, or NaN, and the value's slope."""
    sign = model.objective.sign

    def excess(log_factor: Array) -> Array:
        outcomes = sample(model.enriched(jnp.exp(log_factor)), rule, sampling, key).outcomes.outcome
        return sign * (model.objective.value(outcomes) - best)

    gap = frozen(sign * (own - best))  # the excess at a factor of one
    tolerance = jnp.finfo(best.dtype).eps ** 0.4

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
            return (jnp.abs(now.trial - now.last) > tolerance) & (now.trials < _MOST_TRIALS)

        low, high = jnp.where(gap < 0, start, -_MOST_LOG_FACTOR), jnp.where(gap < 0, _MOST_LOG_FACTOR, start)
        first = _Search(
            trial=-0.1 * jnp.sign(gap),
            last=start,
            last_excess=gap,
            slope=jnp.ones_like(gap),
            low=low,
            high=high,
            trials=jnp.int32(0),
        )
        last = jax.lax.while_loop(unfinished, step, first)
        is_root = jnp.abs(last.last_excess) <= 1e-3 * jnp.abs(gap) + 8 * tolerance * jnp.abs(last.slope)
        is_inside = jnp.abs(last.trial) < 0.99 * _MOST_LOG_FACTOR
        return last.trial, (last.slope, real(is_root & is_inside))

    root, (slope, found) = jax.lax.custom_root(excess, jnp.zeros_like(gap), search, divide_by_slope, has_aux=True)
    return jnp.where(found > 0, root, jnp.nan), frozen(slope)


class Comparison(Shown):
    """Rules on the same held-out paths. Each attribute maps a rule's name to a number.

    Attributes:
        objective: its objective.
        objective_error: the standard error of that.
        difference: its objective less the first rule's.
        difference_error: the standard error of that paired gap.
        cost_percent: the extra saving, in percent, with which it would match the first. NaN if none would.
        cost_percent_error: the standard error of that, in percentage points.
        mean_outcome: the mean of the objective's outcome.
        risk: the objective's measure of that outcome's risk.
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

    _view = views.of_comparison


@jax.jit
def _paired_error(first: Array, second: Array) -> Array:
    return standard_error(first - second)


def compared(model: Model, rules: Mapping[str, Any], key: Array) -> tuple[Comparison, Array]:
    """`compare`, unchecked, and whether every rule gave numbers."""
    found = {name: appraise(model, rule, key) for name, rule in rules.items()}
    first, *others = found
    best = found[first]
    errors = {name: _paired_error(found[name].influence, best.influence) for name in others}
    sampling = scoring(model, USUAL_PATHS)
    roots = {name: log_cost(model, rules[name], sampling, key, found[name].value, best.value) for name in others}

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
    if isinstance(source, History) and source.sampling == "windows":
        return source.window_starts(len(model.dates))
    return None


def sustainable_withdrawals(model: Model, rule: Any, key: Array) -> Array | None:
    """The level withdrawal that each scored path just sustains, for weights that depend on the date alone."""
    if model.plan.withdrawal is None or not isinstance(rule, Schedule):
        return None
    return appraise(with_values(model, {"plan.withdrawal": real(0.0)}), rule, key).figures.sustainable
