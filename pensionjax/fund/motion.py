"""How the economy moves, and how fast a fund that ignores those moves can grow.

A `point` is the vector of the rate's factor followed by any extra factors. With θ = ξ − σ_π, the certainty equivalent
of real disposable wealth grows, under the myopic portfolio, at

    c = r/(1 + φ) − μ_π + σ_π·ξ + |θ|²/(2R) + (1 − R/2) σ_0².

σ_0 is the volatility of prices that no asset spans. Loadings are "quoted" where the rate model's scale is one: see
`economy.rates`. The three solvers and the simulator all use these functions.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pensionjax.economy.rates import Affine, AffineRate, GaussianRate
from pensionjax.fund.primitives import Primitives
from pensionjax.numerics.special import dot, safe_sqrt


class Economy(NamedTuple):
    """The arguments of each method of a model's `dynamics`."""

    time: Array  # years since entry
    rate: Array
    factors: Array


class ValueGradient(NamedTuple):
    """w_z: the gradient in the point of the log certainty equivalent."""

    slopes: Array
    is_known: Array  # whether the point is within the grid or sample that gave it


def start(model: Primitives) -> Array:
    """The point at entry."""
    return jnp.append(model.market.rate.start, jnp.zeros(0) if model.dynamics is None else model.dynamics.initial)


def economy_at(model: Primitives, age: Array, point: Array) -> Economy:
    """The time, the short rate and the extra factors."""
    time = age - model.plan.entry_age
    return Economy(time, rate=point[0] + model.market.shift(time), factors=point[1:])


def price_volatility(model: Primitives) -> Array:
    """The quoted σ_π, with one entry per source of risk."""
    return jnp.broadcast_to(model.inflation.volatility, (model.market.size,))


def price_of_risk(model: Primitives, age: Array, point: Array) -> Array:
    """The quoted ξ."""
    extra = None if model.dynamics is None else model.dynamics.price_of_risk(*economy_at(model, age, point))
    return model.market.price_of_risk if extra is None else model.market.price_of_risk + extra


def real_price_of_risk(model: Primitives, age: Array, point: Array) -> Array:
    """θ as it stands at `point`."""
    return model.market.scaled(price_of_risk(model, age, point) - price_volatility(model), point[0])


def loadings(model: Primitives, age: Array, point: Array, slopes: Array) -> Array:
    """The quoted loadings Ω'∇ of a quantity whose gradient in the point is `slopes`."""
    total = slopes[0] * model.market.rate_volatility
    if model.dynamics is None:
        return total
    return total + dot(slopes[1:], model.dynamics.diffusion(*economy_at(model, age, point)))


def noise(model: Primitives, length: Array, factor: Array, later_factor: Array, shock: Array) -> Array:
    """∫ dZ over a step, weighted by the rate's scale: what a quoted loading multiplies.

    Where the scale moves, the part along the rate's risk is read from the rate's own step, and is as accurate.
    """
    rate, direction = model.market.rate, model.market.rate_direction
    increment = safe_sqrt(length) * shock
    if isinstance(rate, GaussianRate):
        return increment
    # ∫ scale σ_r·dZ = Δz − ∫ drift dt
    rate_surprise = later_factor - factor - (rate.drift(factor) + rate.drift(later_factor)) * length / 2
    along_rate = rate_surprise / jnp.sqrt(jnp.where(rate.variance > 0, rate.variance, 1.0))
    return increment + direction * (along_rate - dot(direction, increment))


def advance(model: Primitives, age: Array, later_age: Array, point: Array, shock: Array) -> Array:
    """The point at `later_age`, given a standard normal `shock` to each source of risk."""
    market, dynamics, length = model.market, model.dynamics, later_age - age
    factor = market.rate.step(point[0], length, dot(market.rate_direction, shock))
    if dynamics is None:
        return factor[None]
    # Heun's method for the extra factors.
    now = economy_at(model, age, point)
    diffusion = dot(noise(model, length, point[0], factor, shock), dynamics.diffusion(*now).T)
    drift = dynamics.drift(*now)
    predicted = jnp.append(factor, point[1:] + drift * length + diffusion)
    later_drift = dynamics.drift(*economy_at(model, later_age, predicted))
    return jnp.append(factor, point[1:] + (drift + later_drift) * length / 2 + diffusion)


def rate_integral(model: Primitives, age: Array, later_age: Array, factor: Array) -> Array:
    """∫ r over a stretch of life, with the rate's factor held still."""
    market, entry = model.market, model.plan.entry_age
    first, last = (market.rate.shift_integral(when - entry, market.rate_premium) for when in (age, later_age))
    return factor * (later_age - age) + (last - first)


def interest(model: Primitives, age: Array, later_age: Array, factor: Array) -> Array:
    """∫ r/(1 + φ), likewise."""
    before, after = model.plan.retained_by_phase
    if model.plan.share_before_retirement:
        return after * rate_integral(model, age, later_age, factor)
    switch = model.plan.switch(age, later_age)
    return before * rate_integral(model, age, switch, factor) + after * rate_integral(model, switch, later_age, factor)


def transform(
    model: Primitives, age: Array, later_age: Array, running: Sequence[Array], final: ArrayLike = 0.0, **measure: Array
) -> Affine:
    """`AffineRate.transform` over a stretch of life, with one `running` weight before retirement and one after it."""
    rate, (before, after) = model.market.rate, running
    assert isinstance(rate, AffineRate)
    if model.plan.share_before_retirement:  # the two weights are the same
        return rate.transform(later_age - age, running=after, final=final, **measure)
    switch = model.plan.switch(age, later_age)
    retired = rate.transform(later_age - switch, running=after, final=final, **measure)
    working = rate.transform(switch - age, running=before, final=retired.slope, **measure)
    return Affine(retired.level + working.level, working.slope, retired.finite & working.finite)


def inflation(model: Primitives, age: Array, later_age: Array, point: Array) -> Array:
    """∫ μ_π, with the point held still."""
    level = model.inflation.level
    if model.dynamics is not None:
        level = level + model.dynamics.inflation(*economy_at(model, (age + later_age) / 2, point))
    return level * (later_age - age) + model.inflation.pass_through * rate_integral(model, age, later_age, point[0])


def rate_tilt(model: Primitives) -> Array:
    """(1 − R) σ_r·θ/R: what the solvers add to the drift of the rate's factor, per unit of its squared scale."""
    market, preferences = model.market, model.preferences
    theta = market.price_of_risk - price_volatility(model)
    return preferences.power / preferences.risk_aversion * dot(market.rate_volatility, theta)


def growth(model: Primitives, age: Array, later_age: Array, point: Array) -> Array:
    """∫ c, with the point held still."""
    aversion = model.preferences.risk_aversion
    price_loading = model.market.scaled(price_volatility(model), point[0])
    theta = real_price_of_risk(model, (age + later_age) / 2, point)
    premium = dot(price_loading, theta + price_loading) + dot(theta, theta) / (2 * aversion)  # σ_π·ξ + |θ|²/(2R)
    unhedgeable = (1 - aversion / 2) * model.inflation.unhedgeable_volatility**2
    real_interest = interest(model, age, later_age, point[0]) - inflation(model, age, later_age, point)
    return real_interest + (premium + unhedgeable) * (later_age - age)
