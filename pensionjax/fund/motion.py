"""How the economy moves, and how fast a fund that ignores those moves can grow.

A `point` is the vector of the rate's factor followed by any extra factors. With θ = ξ − σ_π, the certainty equivalent
of real disposable wealth grows, under the myopic portfolio, at

    c = r/(1 + φ) − μ_π + σ_π·ξ + |θ|²/(2R) + (1 − R/2) σ_0².

The three solvers and the simulator all use these functions.
"""

import jax.numpy as jnp
from jax import Array

from pensionjax.economy.rates import GaussianRate
from pensionjax.fund.primitives import Primitives
from pensionjax.numerics.special import dot, safe_sqrt


def start(model: Primitives) -> Array:
    """The point at entry."""
    return jnp.append(model.market.rate.start, jnp.zeros(0) if model.dynamics is None else model.dynamics.initial)


def arguments(model: Primitives, age: Array, point: Array) -> tuple[Array, Array, Array]:
    """The time, the short rate and the extra factors."""
    time = age - model.plan.entry_age
    return time, point[0] + model.market.shift(time), point[1:]


def price_volatility(model: Primitives) -> Array:
    """The quoted σ_π, with one entry per source of risk."""
    return jnp.broadcast_to(model.inflation.volatility, (model.market.size,))


def price_of_risk(model: Primitives, age: Array, point: Array) -> Array:
    """The quoted ξ."""
    extra = None if model.dynamics is None else model.dynamics.price_of_risk(*arguments(model, age, point))
    return model.market.price_of_risk if extra is None else model.market.price_of_risk + extra


def real_price_of_risk(model: Primitives, age: Array, point: Array) -> Array:
    """θ as it stands at `point`."""
    return model.market.scaled(price_of_risk(model, age, point) - price_volatility(model), point[0])


def loadings(model: Primitives, age: Array, point: Array, slopes: Array) -> Array:
    """The quoted loadings of a quantity whose gradient in the point is `slopes`."""
    total = slopes[0] * model.market.rate_volatility
    if model.dynamics is None:
        return total
    return total + dot(slopes[1:], model.dynamics.diffusion(*arguments(model, age, point)))


def noise(model: Primitives, length: Array, factor: Array, later_factor: Array, shock: Array) -> Array:
    """∫ dZ over a step, weighted by the rate's scale: what a quoted loading multiplies.

    Where the scale moves, the part along the rate's risk is read from the rate's own step, and is as accurate.
    """
    rate, direction, plain = model.market.rate, model.market.rate_direction, safe_sqrt(length) * shock
    if isinstance(rate, GaussianRate):
        return plain
    surprise = later_factor - factor - (rate.drift(factor) + rate.drift(later_factor)) * length / 2
    implied = surprise / jnp.sqrt(jnp.where(rate.variance > 0, rate.variance, 1.0))
    return plain + direction * (implied - dot(direction, plain))


def advance(model: Primitives, age: Array, later_age: Array, point: Array, shock: Array) -> Array:
    """The point at `later_age`, given a standard normal `shock` to each source of risk."""
    market, dynamics, length = model.market, model.dynamics, later_age - age
    factor = market.rate.step(point[0], length, dot(market.rate_direction, shock))
    if dynamics is None:
        return factor[None]
    now = arguments(model, age, point)
    jolt = dot(noise(model, length, point[0], factor, shock), dynamics.diffusion(*now).T)
    drift = dynamics.drift(*now)
    guess = jnp.append(factor, point[1:] + drift * length + jolt)
    later_drift = dynamics.drift(*arguments(model, later_age, guess))
    return jnp.append(factor, point[1:] + (drift + later_drift) * length / 2 + jolt)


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


def inflation(model: Primitives, age: Array, later_age: Array, point: Array) -> Array:
    """∫ μ_π, with the point held still."""
    level = model.inflation.level
    if model.dynamics is not None:
        level = level + model.dynamics.inflation(*arguments(model, (age + later_age) / 2, point))
    return level * (later_age - age) + model.inflation.pass_through * rate_integral(model, age, later_age, point[0])


def growth(model: Primitives, age: Array, later_age: Array, point: Array) -> Array:
    """∫ c, with the point held still."""
    aversion = model.preferences.risk_aversion
    prices = model.market.scaled(price_volatility(model), point[0])
    reward = real_price_of_risk(model, (age + later_age) / 2, point)
    premium = dot(prices, reward + prices) + dot(reward, reward) / (2 * aversion)
    unhedgeable = (1 - aversion / 2) * model.inflation.unhedgeable_volatility**2
    real_interest = interest(model, age, later_age, point[0]) - inflation(model, age, later_age, point)
    return real_interest + (premium + unhedgeable) * (later_age - age)
