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


def value_slopes(model: Model, ages: Array, utility_weights: Array) -> Array:
    """Roughly the gradient of the log value in the point after each step, shape (dates, entries of the point).

    On one tilted path without shocks, it is the derivative of ∫c in a perturbation of the point, averaged over the
    later dates by the share of each in utility.
    """
    start, preferences = motion.start(model), model.preferences
    tilt_per_price = preferences.power / preferences.risk_aversion

    def step(point: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        age, later_age, perturbation = inputs
        tilt = tilt_per_price * motion.real_price_of_risk(model, age, point) * jnp.sqrt(later_age - age)
        later_point = motion.advance(model, age, later_age, point, tilt) + perturbation
        return later_point, motion.growth(model, age, later_age, (point + later_point) / 2)

    def growth_from_entry(perturbations: Array) -> Array:
        _, growth = jax.lax.scan(step, start, (ages[:-1], ages[1:], perturbations))
        return jnp.cumsum(growth)

    growth, pull_back = jax.vjp(growth_from_entry, jnp.zeros((len(ages) - 1, len(start))))
    shares = utility_weights[1:]
    if model.plan.horizon is None:
        log_utilities = preferences.power * growth
        shares = shares * jnp.exp(log_utilities - jnp.max(log_utilities))
    later_shares = jnp.cumsum(shares[::-1])[::-1, None]
    slopes = pull_back(shares)[0] / (later_shares + 1e-12)
    return jnp.pad(slopes, ((0, 1), (0, 0)))


def tilted(
    model: Model, exposure: Array, point: Array, length: Array, shocks: Array, log_weight: Array
) -> tuple[Array, Array]:
    """The shocks moved towards what decides utility, and the log weight that makes up for it.

    With v = (exposure − σ_π, −σ_0) the loadings of the real log value, each standard normal ε gains (1 − R) v √Δt, and
    the log weight loses v·ε √Δt + (1 − R) |v|² Δt/2.
    """
    power, root_length = model.preferences.power, safe_sqrt(length)
    real_exposure = model.market.scaled(exposure - motion.price_volatility(model), point[0])
    v = jnp.append(real_exposure, -model.inflation.unhedgeable_volatility)
    v = v * _MAX_TILT / jnp.sqrt(jnp.maximum(power**2 * dot(v, v), _MAX_TILT**2))
    log_weight = log_weight - root_length * dot(v, shocks) - power * dot(v, v) * length / 2
    return shocks + power * root_length * v, log_weight
