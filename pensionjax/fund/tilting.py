"""Importance sampling for the value of a fund's rule.

Paths are drawn with 1 − R times the loadings of the log value added to the drift of Z, and are weighted back. That
puts them where utility is decided, and leaves no noise at all if real disposable wealth is lognormal. Weights are
carried as their log over 1 − R, which adds to the log outcome and is finite at R = 1.
"""

import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.fund import motion
from pensionjax.fund.model import Model
from pensionjax.numerics.special import dot, safe_sqrt

_MAX_TILT = 3.0  # standard deviations a year


def value_slopes(model: Model, ages: Array, masses: Array) -> Array:
    """Roughly the gradient of the log value in the point after each step, from one tilted path without shocks."""

    def step(point: Array, data: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        age, later_age, nudge = data
        lean = ratio * motion.real_price_of_risk(model, age, point) * jnp.sqrt(later_age - age)
        moved = motion.advance(model, age, later_age, point, lean) + nudge
        return moved, motion.growth(model, age, later_age, (point + moved) / 2)

    def gains(nudges: Array) -> Array:
        return jnp.cumsum(jax.lax.scan(step, start, (ages[:-1], ages[1:], nudges))[1])

    start, ratio = motion.start(model), model.preferences.power / model.preferences.risk_aversion
    total, pull_back = jax.vjp(gains, jnp.zeros((len(ages) - 1, len(start))))
    logs = model.preferences.power * total
    shares = masses[1:] if model.plan.horizon is not None else masses[1:] * jnp.exp(logs - jnp.max(logs))
    slopes = pull_back(shares)[0] / (jnp.cumsum(shares[::-1])[::-1, None] + 1e-12)
    return jnp.pad(slopes, ((0, 1), (0, 0)))


def tilted(
    model: Model, exposure: Array, point: Array, length: Array, shocks: Array, log_weight: Array
) -> tuple[Array, Array]:
    """The shocks moved towards what decides utility, and the log weight that makes up for it."""
    power, root = model.preferences.power, safe_sqrt(length)
    real_exposure = model.market.scaled(exposure - motion.price_volatility(model), point[0])
    lean = jnp.append(real_exposure, -model.inflation.unhedgeable_volatility)
    lean = lean * _MAX_TILT / jnp.sqrt(jnp.maximum(power**2 * dot(lean, lean), _MAX_TILT**2))
    return shocks + power * root * lean, log_weight - root * dot(lean, shocks) - power * dot(lean, lean) * length / 2
