"""The law of motion that the closed form, the grids and the simulator all use.

With u = C'p − σ_Y the fund's exposure relative to salary,

    dX = π dt + X (carry + u·reward) dt + X u·dZ − X σ_Y0 dZ0,
    reward = ξ − σ_Y,    carry = σ_Y·ξ − μ_Y − fee + σ_Y0².

A rule that borrows against future contributions is followed in X + π f, which obeys the same law with no inflow. Every
target is (X + level) Yᵏ / annuity, where k is one for the wealth target and zero otherwise.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pensionjax.accumulation.model import ExponentialAnnuity, Model
from pensionjax.core.classes import overridden_methods
from pensionjax.economy.rates import Affine, AffineRate, ConstantRate, GaussianRate
from pensionjax.numerics.projection import Projection
from pensionjax.numerics.quadrature import integrate
from pensionjax.numerics.special import dot, exprel


class Moment(NamedTuple):
    """What depends on time alone. Loops get it ready-made."""

    time: Array
    shift: Array
    premium: Array
    duration: Array  # the slope of log value in the rate's factor; exact for a separable model


class Motion(NamedTuple):
    """The coefficients at one time and one value of the rate's factor."""

    carry: Array
    reward: Array
    salary_loading: Array
    rate_loading: Array
    salary_growth: Array


def is_affine(model: Model) -> bool:
    """Whether the rate and the log price of the annuity are affine in the rate's factor."""
    rate = model.market.rate
    is_exponential = isinstance(model.annuity, ExponentialAnnuity) and not overridden_methods(model.annuity)
    simple = model.plan.target != "replacement_ratio" or is_exponential
    return isinstance(rate, ConstantRate) or (isinstance(rate, AffineRate) and simple)


def is_separable(model: Model) -> bool:
    """Whether the value is exp(duration × rate) times a function of time and wealth."""
    return is_affine(model) and isinstance(model.market.rate, GaussianRate)


class Dynamics(eqx.Module):
    """A model, with what is derived from it worked out once, ahead of any loop."""

    model: Model
    volatility: Array
    inverse: Array
    price_of_risk: Array
    direction: Array
    projection: Projection | None

    def __init__(self, model: Model) -> None:
        self.model = model
        self.volatility = model.market.volatility
        self.inverse = jnp.linalg.inv(self.volatility)
        self.price_of_risk = model.market.price_of_risk
        self.direction = model.market.rate_direction
        self.projection = model.constraints.projection(self.volatility)

    @property
    def salary_power(self) -> float:
        """k."""
        return float(self.model.plan.target == "wealth")

    def scaled(self, loadings: Array, factor: Array) -> Array:
        """Quoted loadings as they stand at one value of the rate's factor."""
        return self.model.market.scaled(loadings, factor)

    def exposure(self, weights: Array, factor: Array) -> Array:
        """u for these weights."""
        return self.scaled(dot(weights, self.volatility) - self.model.salary.exposure, factor)

    def log_annuity(self, time: Array, factor: Array) -> Array:
        """The log of what the target is divided by."""
        if self.model.annuity is None or self.model.plan.target != "replacement_ratio":
            return jnp.zeros_like(factor)
        return self.model.annuity.log_price(self.model, time, factor)

    def annuity_line(self) -> tuple[Array, Array]:
        """(d0, d1) of the tangent to the annuity's log price at retirement, taken at today's factor."""
        start = self.model.market.rate.start
        price, slope = jax.jvp(
            lambda z: self.log_annuity(self.model.plan.horizon, z), (start,), (jnp.ones_like(start),)
        )
        return price - slope * start, -slope

    def moment(self, time: Array, length: Array | None = None) -> Moment:
        """The moment at `time`. With `length`, rates are averages over the step of that length centred there."""
        market, salary = self.model.market, self.model.salary

        def totals(time: Array) -> Array:
            return jnp.stack([market.rate.shift_integral(time, market.rate_premium), salary.premium_integral(time)])

        if length is None:
            rates = jax.jvp(totals, (time,), (jnp.ones_like(time),))[1]
        else:
            rates = (totals(time + length / 2) - totals(time - length / 2)) / length
        left = self.model.plan.horizon - time
        decay = jax.grad(market.rate.drift)(market.rate.start) * left
        duration = self.annuity_line()[1] * jnp.exp(decay) + self.salary_power * left * exprel(decay)
        return Moment(time, rates[0], rates[1], duration)

    def motion(self, moment: Moment, factor: Array) -> Motion:
        """The coefficients of the law of motion."""
        model = self.model
        price, salary = self.scaled(self.price_of_risk, factor), self.scaled(model.salary.exposure, factor)
        premium = moment.premium + model.salary.priced * dot(salary, price)
        carry = dot(salary, price) - premium - model.plan.fee + model.salary.unhedgeable_volatility**2
        rate = self.scaled(model.market.rate_volatility, factor)
        return Motion(carry, price - salary, salary, rate, factor + moment.shift + premium)

    def expectation(self, term: Array, *products: tuple[ArrayLike, Array, Array], **terms: ArrayLike) -> Affine:
        """`AffineRate.transform`, with a running reward of weight × a·b for each (weight, a, b) of loadings."""
        rate = self.model.market.rate
        assert isinstance(rate, AffineRate)
        whole = sum(weight * dot(a, b) for weight, a, b in products)
        along = sum(weight * dot(a, self.direction) * dot(b, self.direction) for weight, a, b in products)
        result = rate.transform(term, scaled=along, **terms)
        return result._replace(level=result.level + (whole - along) * term)

    def future(self, time: Array, factor: Array) -> tuple[Array, Array]:
        """π f: what is still to come from salary, at its market value in salaries; and its slope in the factor."""
        plan, salary, market = self.model.plan, self.model.salary, self.model.market
        unpriced = (float(salary.priced) - 1, salary.exposure, self.price_of_risk)

        def worth(date: Array) -> Array:
            term = date - time
            growth = salary.premium_integral(date) - salary.premium_integral(time) + plan.fee * term
            if isinstance(market.rate, GaussianRate):
                value = jnp.exp(growth + unpriced[0] * dot(*unpriced[1:]) * term)
                return jnp.stack([value, jnp.zeros_like(value)])
            tilt = dot(market.rate_volatility, salary.exposure - self.price_of_risk)
            level, slope, finite = self.expectation(term, unpriced, tilt=tilt)
            return jnp.where(finite, jnp.exp(growth + level + slope * factor), jnp.nan) * jnp.stack([1.0, slope])

        points = 16 if salary.premium_times is None else 96
        value = worth(plan.horizon) if plan.budget == "level" else integrate(worth, time, plan.horizon, points)
        return plan.contribution_rate * value[0], plan.contribution_rate * value[1]
