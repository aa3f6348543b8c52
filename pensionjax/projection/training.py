"""Gradient ascent on scenarios, within limits on probabilities.

A limit P(Y ≥ y) ≥ p says that the (1 − p) quantile of Y is at least y. Ascent climbs the Lagrangian

    merit + Σ multiplier × a smooth quantile,

while each multiplier rises or falls with the gap between p and the batch's exact probability. Kinks in the objective
are smoothed at first and sharpened as ascent goes on, which lets the rule move them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.analysis.ascent import Optimiser, ascend
from pensionjax.core.compiled import compiled
from pensionjax.core.methods import GradientAscent, MonteCarlo
from pensionjax.core.parts import real
from pensionjax.core.trees import frozen
from pensionjax.problem import sample
from pensionjax.projection.forms import as_rule
from pensionjax.projection.limits import Bounds
from pensionjax.projection.model import Model
from pensionjax.projection.tails import smooth_quantile

_FIRST_SMOOTHING, _LAST_SMOOTHING = 0.1, 0.003
_SHARPENING = 0.8  # the share of the iterations over which the smoothing falls
_WARM_UP = 10  # iterations over which the learning rate rises
_MULTIPLIER_PACE = 30.0  # how far the log of a multiplier could move over a whole ascent, at its first speed
_DAMPING = 1.0  # how far a batch's own gap moves the log of a multiplier, for that batch only
_MOST_LOG_MULTIPLIER = 7.0


class Batch(NamedTuple):
    """What a batch of training paths says of a rule.

    Attributes:
        merit: what is climbed.
        size: a typical size of the outcome that it is made of.
        limited: the outcomes of the limits, shape (paths, limits), or None.
    """

    merit: Array
    size: Array
    limited: Any


Sampler = Callable[[Any, Any, Array, Array], Batch]
"""`sampler(rule, data, smoothing, key)`."""


def on_training_paths(rule: Any, data: tuple[Model, MonteCarlo], smoothing: Array, key: Array) -> Batch:
    """The model's own objective."""
    model, sampling = data
    found = sample(model, rule, sampling, key, training=True)
    figures = found.outcomes
    merit = model.objective.merit(figures.outcome, smoothing) + jnp.where(found.sound, 0.0, jnp.nan)
    return Batch(merit, jnp.mean(jnp.abs(figures.outcome)), figures.limited)


class _Candidate(NamedTuple):
    rule: Any
    log_multipliers: Array
    done: Array  # the share of the iterations


def _lagrangian(candidate: _Candidate, given: tuple[Sampler, Any, Bounds | None], key: Array) -> Array:
    """The merit, with the gradient of the Lagrangian in the rule, and the limits' gaps as that in the multipliers."""
    sampler, data, bounds = given
    progress = jax.lax.stop_gradient(candidate.done)
    smoothing = jnp.maximum(_FIRST_SMOOTHING * (1 - progress / _SHARPENING), _LAST_SMOOTHING)
    batch = sampler(as_rule(candidate.rule), data, smoothing, key)
    # Each term is divided by the size of its outcome, so that the multipliers have no unit.
    lagrangian = batch.merit / frozen(batch.size + 1e-30)
    if bounds is not None:
        wanted = bounds.probability
        chances = jnp.mean(bounds.met(batch.limited), axis=0, dtype=float)
        gaps = jnp.clip((wanted - chances) / jnp.minimum(wanted, 1 - wanted), -1, 1)
        multipliers = frozen(jnp.exp(candidate.log_multipliers + _DAMPING * gaps))
        quantiles = jax.vmap(smooth_quantile, in_axes=(1, 0))(batch.limited, 1 - wanted)
        sizes = jnp.mean(frozen(jnp.abs(batch.limited)), axis=0) + 1e-30
        lagrangian += jnp.sum(multipliers * quantiles / sizes)
        lagrangian /= 1 + jnp.sum(multipliers)
        lagrangian += jnp.sum(candidate.log_multipliers * gaps)
    return frozen(batch.merit) + (lagrangian - frozen(lagrangian))


class _Stepper(eqx.Module):
    """An optimiser for the rule, with plain steps for the multipliers."""

    method: GradientAscent
    given: Optimiser | None = eqx.field(static=True)

    def _for_rule(self) -> Any:
        import optax

        def schedule(count: Any) -> Array:
            decay = 0.505 + 0.495 * jnp.cos(jnp.pi * count / self.method.iterations)  # from 1 to 0.01
            return self.method.learning_rate * jnp.minimum(1, (count + 1) / _WARM_UP) * decay

        return optax.with_extra_args_support(self.given or optax.adam(schedule, b2=0.99, eps=1e-12))

    def init(self, candidate: _Candidate) -> Any:
        return self._for_rule().init(candidate.rule)

    def update(self, slope: _Candidate, memory: Any, candidate: _Candidate, **loss: Any) -> tuple[_Candidate, Any]:
        def value_fn(rule: Any) -> Array:
            return loss["value_fn"](candidate._replace(rule=rule))

        extras = {"value": loss["value"], "grad": slope.rule, "value_fn": value_fn}
        step, memory = self._for_rule().update(slope.rule, memory, candidate.rule, **extras)
        share = 1 / self.method.iterations
        moved = candidate.log_multipliers - min(_MULTIPLIER_PACE * share, 0.1) * slope.log_multipliers
        moved = jnp.clip(moved, -_MOST_LOG_MULTIPLIER, _MOST_LOG_MULTIPLIER)
        return _Candidate(rule=step, log_multipliers=moved - candidate.log_multipliers, done=real(share)), memory


@compiled
def _fitted_rule(candidate: Any) -> Any:
    return as_rule(candidate)


def climb(
    sampler: Sampler,
    start: Any,
    data: Any,
    bounds: Bounds | None,
    method: GradientAscent,
    key: Array,
    *,
    optimiser: Optimiser | None = None,
    **options: Any,
) -> tuple[Any, Array]:
    """The fitted rule, and each iteration's merit. `options` are those of `ascend`."""
    import optax

    stepper = _Stepper(frozen(method), optimiser)
    steps: Any = optax.GradientTransformationExtraArgs(stepper.init, stepper.update)  # pyright: ignore[reportArgumentType]
    limits = 0 if bounds is None else len(bounds.at_least)
    first = _Candidate(rule=start, log_multipliers=jnp.zeros(limits), done=real(0.0))
    last, trace = ascend(_lagrangian, first, (sampler, data, bounds), method, key, optimiser=steps, **options)
    return _fitted_rule(last.rule), trace
