"""Short-rate models.

The rate is r = z + shift(t), with one factor z that follows

    dz = drift(z) dt + scale(z) σ_r·dZ.

`scale` applies to the whole source of risk that moves the rate: assets, salary and the price of risk all load on it in
proportion to `scale(z)`. Every loading is therefore quoted where the scale is one, and one rate model can stand in for
another without changing the rest of the market. Pricing needs only the number `premium` = σ_r·ξ, because the
risk-neutral drift is drift(z) − scale(z)² premium.
"""

import abc
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pensionjax.core.parts import Condition, Parameter, Part, parameter, section
from pensionjax.economy.curve import ZeroCurve
from pensionjax.numerics.quadrature import integrate
from pensionjax.numerics.riccati import riccati
from pensionjax.numerics.special import exprel, safe_sqrt

_VOLATILITY = "Loadings σ_r of the rate on each source of risk."
_LEVEL_NODES = 24  # of the quadrature in `AffineRate.transform`


class ShortRate(Part):
    """The interface of a rate model. The short rate is r = z + shift(t), where the factor z follows

        dz = drift(z) dt + scale(z) σ_r·dZ.

    A new model needs the parameters `initial` and `volatility` (σ_r, a loading for each source of risk) and the
    methods `drift` and `log_discount`. Methods take scalars. Times are in years, and rates are continuously
    compounded decimals.
    """

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Array: ...

    @property
    def start(self) -> Array:
        """The factor at time zero."""
        return self.initial

    @property
    def variance(self) -> Array:
        """|σ_r|²."""
        return jnp.sum(self.volatility**2)

    @abc.abstractmethod
    def drift(self, factor: Array) -> Array:
        """The real-world drift of z, a year, when z is `factor`."""

    @abc.abstractmethod
    def log_discount(self, factor: Array, term: Array, premium: Array) -> Array:
        """log E exp(−∫z) over `term` years, under the risk-neutral measure.

        Args:
            factor: z now.
            term: the years over which to discount.
            premium: σ_r·ξ. The risk-neutral drift is drift(z) − scale(z)² × premium.
        """

    def scale(self, factor: Array) -> Array:
        """The size of the rate's source of risk when z is `factor`. It multiplies every loading on that source."""
        return jnp.ones_like(factor)

    def shift_integral(self, time: Array, premium: Array) -> Array:
        """∫ shift from zero to `time`, given the `premium` σ_r·ξ. By default there is no shift."""
        return jnp.zeros_like(time)

    def step(self, factor: Array, length: Array, shock: Array) -> Array:
        """z after one step of a simulation. By default it is found by Heun's method.

        Args:
            factor: z now.
            length: the step's length, in years.
            shock: a standard normal, along σ_r.
        """
        noise = self.scale(factor) * safe_sqrt(self.variance * length) * shock
        drift = self.drift(factor)
        predicted = factor + drift * length + noise
        return factor + (drift + self.drift(predicted)) * length / 2 + noise

    def span(self, horizon: Array, deviations: ArrayLike) -> tuple[Array, Array]:
        """The least and the greatest z that a grid needs.

        Args:
            horizon: the years for which the range must hold z.
            deviations: how many standard deviations it extends beyond the path of the mean.
        """
        # The mean and the variance at the horizon, were the drift linear in z.
        drift, drift_slope = jax.jvp(self.drift, (self.start,), (jnp.ones_like(self.start),))
        mean = self.start + drift * horizon * exprel(drift_slope * horizon)
        variance_rate = self.variance * self.scale(jnp.maximum(self.start, mean)) ** 2
        variance = variance_rate * horizon * exprel(2 * drift_slope * horizon)
        # The small constants keep the range open, and smooth in the parameters, where z does not move.
        margin = deviations * jnp.sqrt(variance + 1e-6)
        middle = (self.start + mean) / 2
        half_distance = jnp.sqrt((mean - self.start) ** 2 / 4 + 1e-4)
        return middle - half_distance - margin, middle + half_distance + margin


class Affine(NamedTuple):
    """A log expectation `level + slope × factor`, and whether it is finite."""

    level: Array
    slope: Array
    finite: Array


class AffineRate(ShortRate):
    """A model with drift a (m − z) and scale² = s0 + s1 z, for which expectations have closed forms."""

    @property
    def loading(self) -> tuple[ArrayLike, ArrayLike]:
        """(s0, s1), for which scale² = s0 + s1 z."""
        return 1.0, 0.0

    def drift(self, factor: Array) -> Array:
        """a (m − z), where z is `factor`."""
        return self.reversion * (self.mean - factor)

    def transform(
        self,
        term: ArrayLike,
        *,
        running: ArrayLike = 0.0,
        scaled: ArrayLike = 0.0,
        final: ArrayLike = 0.0,
        tilt: ArrayLike = 0.0,
        power: ArrayLike = 1.0,
    ) -> Affine:
        """The affine transform (1/power) log E exp(power × [∫ (running z + scaled scale²) dt + final z(term)]).

        It is A(term) + B(term) z, where A(0) = 0, B(0) = final and, with c = power |σ_r|²/2,

            B' = running + s1 scaled + (s1 tilt − a) B + s1 c B²,
            A' = a m B + s0 (scaled + tilt B + c B²).

        Args:
            term: the years over which the integral runs.
            running: the weight of z in the integrand.
            scaled: the weight of scale² in the integrand.
            final: the weight of z at the end.
            tilt: the multiple of scale² that is added to the drift of z. Minus σ_r·ξ gives risk-neutral prices.
            power: that of the mean. At zero the result is the plain expectation.

        Returns:
            A as `level`, B as `slope`, and whether B stays `finite` all the way to `term`.
        """
        s0, s1 = self.loading
        convexity = power * self.variance / 2

        def slope(time: ArrayLike) -> tuple[Array, Array]:
            """B, and whether it is finite."""
            if isinstance(self, GaussianRate):  # s1 = 0, so the equation is linear
                exponent = -self.reversion * time
                return jnp.exp(exponent) * final + exprel(exponent) * running * time, jnp.array(True)
            return riccati(running + scaled * s1, tilt * s1 - self.reversion, convexity * s1, final, time)

        def level_derivative(time: Array) -> Array:
            b, _ = slope(time)
            return self.reversion * self.mean * b + s0 * (scaled + tilt * b + convexity * b * b)

        # B settles fast when reversion is strong, so the substitution time = s² term crowds the nodes towards zero.
        level = integrate(lambda s: 2 * s * term * level_derivative(s * s * term), 0.0, 1.0, _LEVEL_NODES)
        return Affine(level, *slope(term))

    def log_discount(self, factor: Array, term: Array, premium: Array) -> Array:
        """The exponential-affine bond formula, from z = `factor` over `term` years, given the `premium` σ_r·ξ."""
        log_price = self.transform(term, running=-1.0, tilt=-premium)
        return log_price.level + log_price.slope * factor


def _duration_integrals(x: Array) -> tuple[Array, Array]:
    """∫B/τ² and ∫B²/τ³ over a term τ, for the duration B = (1 − e^(−aτ))/a and x = aτ."""
    is_small = x < 0.2  # here the formulas cancel, and ten terms of their series serve
    large, small = jnp.where(is_small, 1.0, x), jnp.where(is_small, x, 0.0)
    linear_series, square_series = 0.0, 0.0
    coefficient = 0.5  # 1/(n + 2)!
    for n in range(10):
        linear_series += coefficient * (-small) ** n
        square_series += coefficient * (2 ** (n + 2) - 2) / (n + 3) * (-small) ** n
        coefficient /= n + 3
    linear = (large + jnp.expm1(-large)) / large**2
    square = (large + 2 * jnp.expm1(-large) - jnp.expm1(-2 * large) / 2) / large**3
    return jnp.where(is_small, linear_series, linear), jnp.where(is_small, square_series, square)


class GaussianRate(AffineRate):
    """An affine model whose scale is always one."""

    def step(self, factor: Array, length: Array, shock: Array) -> Array:
        """The exact Ornstein-Uhlenbeck step from `factor` over `length` years, given a standard normal `shock`."""
        decay = self.reversion * length
        deviation = safe_sqrt(self.variance * length * exprel(-2 * decay))
        return self.mean + (factor - self.mean) * jnp.exp(-decay) + deviation * shock

    def log_discount(self, factor: Array, term: Array, premium: Array) -> Array:
        """Vasicek's bond formula, from z = `factor` over `term` years, given the `premium` σ_r·ξ.

        With B = (1 − e^(−aτ))/a it is −B z − (a m − premium) ∫B + |σ_r|² ∫B²/2, which holds at zero reversion too.
        """
        x = self.reversion * term
        duration = term * exprel(-x)
        linear, square = _duration_integrals(x)
        drift_at_zero = self.reversion * self.mean - premium  # risk-neutral
        return -duration * factor - drift_at_zero * term**2 * linear + self.variance / 2 * term**3 * square


class ConstantRate(GaussianRate):
    """A rate that never moves."""

    kind = "constant"
    initial: Parameter = parameter("The short rate.", default=0.0, rate=True)

    @property
    def volatility(self) -> Array:
        """Zero."""
        return jnp.zeros(())

    @property
    def reversion(self) -> Array:
        """Zero."""
        return jnp.zeros(())

    @property
    def mean(self) -> Array:
        """The rate itself."""
        return self.initial


class Vasicek(GaussianRate):
    """dr = a (m − r) dt + σ_r·dZ."""

    kind = "vasicek"
    initial: Parameter = parameter("The short rate today.", rate=True)
    mean: Parameter = parameter("The real-world mean m of the rate.", rate=True)
    reversion: Parameter = parameter("The speed a of mean reversion, per year.", at_least=0)
    volatility: Parameter = parameter(_VOLATILITY, rate=True, ndim=1)


class HullWhite(GaussianRate):
    """Vasicek's dynamics, shifted over time so that today's bond prices are those of `curve`."""

    kind = "hull_white"
    curve: ZeroCurve = section("Today's zero curve.")
    reversion: Parameter = parameter("The speed a of mean reversion, per year.", at_least=0)
    volatility: Parameter = parameter(_VOLATILITY, rate=True, ndim=1)

    @property
    def mean(self) -> Array:
        """Zero: the shift carries the level."""
        return jnp.zeros(())

    @property
    def start(self) -> Array:
        """Zero: the shift carries the level."""
        return jnp.zeros(())

    def shift_integral(self, time: Array, premium: Array) -> Array:
        """∫ shift to `time`: what the curve discounts by beyond what the factor does, given the `premium` σ_r·ξ."""
        return self.log_discount(self.start, time, premium) - self.curve.log_discount(time)


class CIR(AffineRate):
    """dr = a (m − r) dt + √(r/m) σ_r·dZ.

    Loadings are quoted at the mean rate, so the usual σ of σ√r is |σ_r|/√m, and the usual λ of λ√r is ξ/√m.
    """

    kind = "cir"
    initial: Parameter = parameter("The short rate today.", rate=True, at_least=0)
    mean: Parameter = parameter("The real-world mean m of the rate.", rate=True, above=0)
    reversion: Parameter = parameter("The speed a of mean reversion, per year.", above=0)
    volatility: Parameter = parameter("Loadings σ_r of the rate when it is at its mean.", rate=True, ndim=1)

    def conditions(self) -> Iterator[Condition]:
        """Feller's condition, without which the rate reaches zero and the bond market degenerates."""
        yield Condition(
            "volatility",
            self.variance <= 2 * self.reversion * self.mean**2,
            "breaks Feller's condition |volatility|² ≤ 2 × reversion × mean²: lower it, or raise the reversion",
        )

    @property
    def loading(self) -> tuple[ArrayLike, ArrayLike]:
        """scale² = z/m."""
        return 0.0, 1 / self.mean

    def scale(self, factor: Array) -> Array:
        """√(z/m), where z is `factor`."""
        return safe_sqrt(factor / self.mean)

    def step(self, factor: Array, length: Array, shock: Array) -> Array:
        """The rate `length` years on from `factor`, given a standard normal `shock`, by Ninomiya-Victoir splitting.

        With σ² = |σ_r|²/m, √r gains σ ΔZ/2 between two exact half steps of dr = (a m − σ²/4 − a r) dt. That is of weak
        order two, and never negative under Feller's condition.
        """
        quarter_variance = self.variance / self.mean / 4  # σ²/4
        decay = self.reversion * length / 2
        inflow = (self.reversion * self.mean - quarter_variance) * length / 2 * exprel(-decay)

        def half_step(rate: Array) -> Array:
            return rate * jnp.exp(-decay) + inflow

        root = jnp.sqrt(half_step(factor)) + safe_sqrt(quarter_variance * length) * shock
        return half_step(root * root)

    def span(self, horizon: Array, deviations: ArrayLike) -> tuple[Array, Array]:
        """A range for the rate until `horizon`: from zero, to half as many `deviations` again for its long tail."""
        _, highest = super().span(horizon, 1.5 * deviations)
        return jnp.zeros_like(self.start), highest
