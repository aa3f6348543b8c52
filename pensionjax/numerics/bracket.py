"""The local maxima of many functions of one variable at once, from the first-order condition.

Slopes come from autodiff. The secant method finds where they vanish, within a bracket that values and slopes narrow.
Where that stalls, as it does at a kink, the next trial is where the tangents at the bracket's two ends cross.

Coordinates and shapes are those of `newton`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.numerics.blocks import materialised
from pensionjax.numerics.newton import Functions, Maximum, fraction, nan_as_lowest

_NEGLIGIBLE_GAIN = 1e-9  # relative to the value
_MOST_STEPS = 30
_OFF_FACE = 1e-4  # the slope in the coordinate is zero on a face, so it is read this far inside
_NARROWEST = 1e-6


class _Trial(NamedTuple):
    x: Array
    value: Array
    slope: Array  # NaN where it is not known

    def unless(self, condition: Array, other: "_Trial") -> "_Trial":
        return _Trial(*(jnp.where(condition, new, old) for old, new in zip(self, other, strict=True)))


class _Search(NamedTuple):
    best: _Trial
    low: _Trial  # the bracket
    high: _Trial
    last: _Trial
    next_x: Array
    done: Array
    steps: Array


def _narrowed(now: _Search, trial: _Trial, noise: Array) -> tuple[_Trial, _Trial, _Trial]:
    """The best trial and the bracket. The worse of two trials is one end, and the better's slope gives the other."""
    is_best = (trial.value > now.best.value) | (trial.x == now.best.x)
    best, worse = now.best.unless(is_best, trial), trial.unless(is_best, now.best)
    is_lower = worse.value < best.value - noise
    low = now.low.unless(is_lower & (worse.x < best.x) & (worse.x >= now.low.x), worse)
    high = now.high.unless(is_lower & (worse.x > best.x) & (worse.x <= now.high.x), worse)
    is_near_top = trial.value >= best.value - noise
    return best, low.unless(is_near_top & (trial.slope > 0), trial), high.unless(is_near_top & (trial.slope < 0), trial)


def _after(now: _Search, trial: _Trial, reach: Array, unit: float) -> _Search:
    eps = float(jnp.finfo(trial.value.dtype).eps)
    size = jnp.abs(now.best.value) + unit
    best, low, high = _narrowed(now, trial, 8 * eps * size)
    width, moved = high.x - low.x, trial.x - now.last.x

    curvature = (now.last.slope - trial.slope) / moved
    first_step = jnp.sign(trial.slope) * reach / 8
    secant = trial.x + jnp.where(now.steps == 0, first_step, trial.slope / curvature)
    is_quick = (now.steps < 2) | (jnp.abs(trial.slope) < jnp.abs(now.last.slope) / 2)
    is_trusted = is_quick & (secant > low.x) & (secant < high.x)

    crossing = (high.value - low.value - high.slope * width) / (low.slope - high.slope)
    has_tangents = (low.slope > 0) & (high.slope < 0) & (crossing > 0) & (crossing < width)
    roomier = jnp.where(best.x - low.x > high.x - best.x, low.x, high.x)
    careful = jnp.where(
        has_tangents, low.x + jnp.clip(crossing, width / 200, width * 199 / 200), (best.x + roomier) / 2
    )

    # How far off the peak may be. A secant from far away can be too steep, so its own step is not proof.
    distance = jnp.where(curvature > 0, jnp.maximum(jnp.abs(secant - trial.x), jnp.abs(moved) / 16), width)
    negligible = max(_NEGLIGIBLE_GAIN, 2 * eps) * size
    gain = jnp.abs(trial.slope) * jnp.minimum(distance, width)
    is_peak = (gain < negligible) & (trial.value >= best.value - negligible)
    done = now.done | is_peak | (width < _NARROWEST)
    next_x = jnp.where(is_trusted, secant, careful)
    return _Search(best.unless(now.done, now.best), low, high, trial, next_x, done, now.steps + 1)


def bracketed_maximum(functions: Functions, start: Maximum, reach: Array, unit: float) -> Maximum:
    """The local maxima within `reach` of `start`, wherever its value is finite. The rest is as in `search.maximise`."""

    def iterate(now: _Search) -> _Search:
        value, slope = jax.jvp(lambda x: functions(fraction(x)[None, None])[0], (now.next_x,), (jnp.ones_like(x),))
        trial = _Trial(now.next_x, nan_as_lowest(value), jnp.where(jnp.isfinite(value + slope), slope, jnp.nan))
        return _after(now, materialised(trial, now.steps), reach, unit)

    def unfinished(now: _Search) -> Array:
        return ~jnp.all(now.done) & (now.steps < _MOST_STEPS)

    x, unknown = start.point[0], jnp.full_like(start.value, jnp.nan)
    best = _Trial(x, start.value, unknown)
    low, high = (_Trial(jnp.clip(end, 0, 1), unknown, unknown) for end in (x - reach, x + reach))
    first = _Search(
        best, low, high, best, jnp.clip(x, _OFF_FACE, 1 - _OFF_FACE), ~jnp.isfinite(start.value), jnp.int32(0)
    )
    best = jax.lax.while_loop(unfinished, iterate, first).best
    return Maximum(best.x[None], best.value)
