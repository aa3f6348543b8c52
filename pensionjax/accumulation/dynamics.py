"""The law of motion that the closed form, the grids and the simulator all use.

X is the fund in years of salary, and u = C'p − σ_Y is its exposure to risk relative to salary's. By Itô's lemma,

    dX = π dt + X (μ_0 + u·θ) dt + X u·dZ − X σ_Y0 dZ0,
    θ = ξ − σ_Y,    μ_0 = σ_Y·ξ − μ_Y − fee + σ_Y0².

A rule that borrows against future contributions is followed in X + π f, which obeys the same law with no inflow. Every
target is (X + final payment) Yᵏ / annuity, where k is one for the wealth target and zero otherwise.

Throughout the package R is risk aversion, g = 1 − R is the `power` of utility, and z is the short rate's `factor`.
Loadings are "quoted" where the rate model's scale is one: see `economy.rates`.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pensionjax.accumulation.model import ExponentialAnnuity, Model
from pensionjax.accumulation.overrides import is_plain
from pensionjax.economy.rates import Affine, AffineRate, ConstantRate, GaussianRate
from pensionjax.numerics.projection import Projection
from pensionjax.numerics.quadrature import integrate
from pensionjax.numerics.special import dot, exprel

_SMOOTH_NODES = 16  # of the quadrature over future contributions
_KINKED_NODES = 96  # the same, where salary growth has a profile


class Date(NamedTuple):
    """The terms that depend on time alone, which are computed ahead of any loop."""

    time: Array
    shift: Array  # r − z
    growth_premium: Array  # μ_Y(t)
    duration: Array  # the slope of log value in z; exact for a separable model


class Coefficients(NamedTuple):
    """The coefficients of the law of motion, at one date and one value of z."""

    base_drift: Array  # μ_0
    relative_price_of_risk: Array  # θ
    salary_loading: Array  # σ_Y
    rate_loading: Array  # σ_r
    salary_growth: Array  # r + μ_Y


class AnnuityLine(NamedTuple):
    """The annuity's log price at retirement, as the line d0 − d1 z."""

    level: Array  # d0
    duration: Array  # d1


class FutureContributions(NamedTuple):
    """The market value of what salary will still add to the fund, in years of salary."""

    value: Array  # π f
    slope: Array  # π f_z


class Product(NamedTuple):
    """The term weight × left·right, for two vectors of quoted loadings."""

    weight: ArrayLike
    left: Array
    right: Array


def is_affine(model: Model) -> bool:
    """Whether the rate and the log price of the annuity are affine in the rate's factor."""
    rate = model.market.rate
    annuity_is_affine = model.plan.target != "replacement_ratio" or is_plain(model.annuity, ExponentialAnnuity)
    return isinstance(rate, ConstantRate) or (isinstance(rate, AffineRate) and annuity_is_affine)


def is_separable(model: Model) -> bool:
    """Whether the value is exp(duration × rate) times a function of time and wealth."""
    return is_affine(model) and isinstance(model.market.rate, GaussianRate)


class Dynamics(eqx.Module):
    """A model, with what is derived from it worked out once, ahead of any loop."""

    _stored_as = "accumulation.Dynamics"
    model: Model
    volatility: Array  # C
    inverse_volatility: Array
    price_of_risk: Array  # ξ
    rate_direction: Array  # σ_r/|σ_r|
    projection: Projection | None  # onto the allowed weights

    def __init__(self, model: Model) -> None:
        self.model = model
        self.volatility = model.market.volatility
        self.inverse_volatility = jnp.linalg.inv(self.volatility)
        self.price_of_risk = model.market.price_of_risk
        self.rate_direction = model.market.rate_direction
        self.projection = model.constraints.projection(self.volatility)

    @property
    def salary_power(self) -> float:
        """k, the power of final salary in the target."""
        return float(self.model.plan.target == "wealth")

    @property
    def effective_price_of_risk(self) -> Array:
        """η = θ + g k σ_Y: what exposure earns, counting its covariance with the target's factor Yᵏ."""
        return self.price_of_risk - (1 - self.model.preferences.power * self.salary_power) * self.model.salary.exposure

    def scaled(self, loadings: Array, factor: Array) -> Array:
        """Quoted loadings as they stand at one value of z."""
        return self.model.market.scaled(loadings, factor)

    def exposure(self, weights: Array, factor: Array) -> Array:
        """u = C'p − σ_Y for the weights p."""
        return self.scaled(dot(weights, self.volatility) - self.model.salary.exposure, factor)

    def portfolio(self, loadings: Array) -> Array:
        """The holdings p for which C'p is these quoted loadings."""
        return dot(loadings, self.inverse_volatility)

    def log_annuity(self, time: Array, factor: Array) -> Array:
        """The log of what the target is divided by."""
        if self.model.annuity is None or self.model.plan.target != "replacement_ratio":
            return jnp.zeros_like(factor)
        return self.model.annuity.log_price(self.model, time, factor)

    def annuity_line(self) -> AnnuityLine:
        """The tangent to the annuity's log price at retirement, taken at today's z."""
        start, horizon = self.model.market.rate.start, self.model.plan.horizon
        log_price, slope = jax.jvp(lambda z: self.log_annuity(horizon, z), (start,), (jnp.ones_like(start),))
        return AnnuityLine(level=log_price - slope * start, duration=-slope)

    def date(self, time: Array, length: Array | None = None) -> Date:
        """The terms at `time`. With `length`, rates are averages over the step of that length centred there."""
        market, salary = self.model.market, self.model.salary

        def integrals(time: Array) -> Array:
            return jnp.stack([market.rate.shift_integral(time, market.rate_premium), salary.premium_integral(time)])

        if length is None:
            _, rates = jax.jvp(integrals, (time,), (jnp.ones_like(time),))
        else:
            rates = (integrals(time + length / 2) - integrals(time - length / 2)) / length

        # With reversion a and τ years left, duration = d1 e^(−aτ) + k (1 − e^(−aτ))/a.
        years_left = self.model.plan.horizon - time
        exponent = jax.grad(market.rate.drift)(market.rate.start) * years_left  # −aτ
        duration = self.annuity_line().duration * jnp.exp(exponent) + self.salary_power * years_left * exprel(exponent)
        return Date(time, shift=rates[0], growth_premium=rates[1], duration=duration)

    def coefficients(self, date: Date, factor: Array) -> Coefficients:
        """The coefficients of the law of motion."""
        plan, salary = self.model.plan, self.model.salary
        price_of_risk = self.scaled(self.price_of_risk, factor)
        salary_loading = self.scaled(salary.exposure, factor)
        risk_premium = dot(salary_loading, price_of_risk)  # σ_Y·ξ
        growth_premium = date.growth_premium + salary.priced * risk_premium  # μ_Y
        return Coefficients(
            base_drift=risk_premium - growth_premium - plan.fee + salary.unhedgeable_volatility**2,
            relative_price_of_risk=price_of_risk - salary_loading,
            salary_loading=salary_loading,
            rate_loading=self.scaled(self.model.market.rate_volatility, factor),
            salary_growth=factor + date.shift + growth_premium,
        )

    def expectation(self, term: Array, *products: Product, **arguments: ArrayLike) -> Affine:
        """`AffineRate.transform`, with the sum of `products` added to the integrand.

        The part of each product that lies along the rate's risk goes with scale(z)², and the rest is constant.
        """
        rate, direction = self.model.market.rate, self.rate_direction
        assert isinstance(rate, AffineRate)
        total = sum(weight * dot(left, right) for weight, left, right in products)
        along_rate = sum(weight * dot(left, direction) * dot(right, direction) for weight, left, right in products)
        result = rate.transform(term, scaled=along_rate, **arguments)
        return result._replace(level=result.level + (total - along_rate) * term)

    def future_contributions(self, time: Array, factor: Array) -> FutureContributions:
        """π f and its slope in z, where

            f(t, z) = ∫_t^T E exp(∫_t^s μ_Y − σ_Y·ξ + fee) ds,

        with σ_r·(σ_Y − ξ) added to the drift of z. Under the level budget, f is the integrand at s = T.
        """
        plan, salary, market = self.model.plan, self.model.salary, self.model.market
        # −σ_Y·ξ, which a priced salary earns back in its growth.
        risk_charge = Product(float(salary.priced) - 1, salary.exposure, self.price_of_risk)

        def value_and_slope(payment_time: Array) -> Array:
            term = payment_time - time
            growth = salary.premium_integral(payment_time) - salary.premium_integral(time) + plan.fee * term
            if isinstance(market.rate, GaussianRate):
                value = jnp.exp(growth + risk_charge.weight * dot(risk_charge.left, risk_charge.right) * term)
                return jnp.stack([value, jnp.zeros_like(value)])
            tilt = dot(market.rate_volatility, salary.exposure - self.price_of_risk)
            line = self.expectation(term, risk_charge, tilt=tilt)
            value = jnp.where(line.finite, jnp.exp(growth + line.level + line.slope * factor), jnp.nan)
            return value * jnp.stack([1.0, line.slope])

        if plan.budget == "level":
            f = value_and_slope(plan.horizon)
        else:
            nodes = _SMOOTH_NODES if salary.premium_times is None else _KINKED_NODES
            f = integrate(value_and_slope, time, plan.horizon, nodes)
        return FutureContributions(value=plan.contribution_rate * f[0], slope=plan.contribution_rate * f[1])
