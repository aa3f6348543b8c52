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


class ShortRate(Part):
    """The interface of a rate model. A new one needs `initial`, `volatility`, `drift` and `log_discount`."""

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
        """The real-world drift of the factor."""

    @abc.abstractmethod
    def log_discount(self, factor: Array, term: Array, premium: Array) -> Array:
        """log E exp(−∫z) over `term` years, under the risk-neutral measure."""

    def scale(self, factor: Array) -> Array:
        """The size of the rate's source of risk."""
        return jnp.ones_like(factor)

    def shift_integral(self, time: Array, premium: Array) -> Array:
        """∫ shift from zero to `time`."""
        return jnp.zeros_like(time)

    def step(self, factor: Array, length: Array, shock: Array) -> Array:
        """The factor `length` years on, given the standard normal `shock` along σ_r. By default, Heun's method."""
        noise = self.scale(factor) * safe_sqrt(self.variance * length) * shock
        drift = self.drift(factor)
        return factor + (drift + self.drift(factor + drift * length + noise)) * length / 2 + noise

    def span(self, horizon: Array, deviations: ArrayLike) -> tuple[Array, Array]:
        """A range that holds the factor until `horizon`, to so many standard deviations."""
        drift, slope = jax.jvp(self.drift, (self.start,), (jnp.ones_like(self.start),))
        end = self.start + drift * horizon * exprel(slope * horizon)
        variance = self.variance * self.scale(jnp.maximum(self.start, end)) ** 2 * horizon * exprel(2 * slope * horizon)
        width = deviations * jnp.sqrt(variance + 1e-6)
        middle, reach = (self.start + end) / 2, jnp.sqrt((end - self.start) ** 2 / 4 + 1e-4)
        return middle - reach - width, middle + reach + width


class Affine(NamedTuple):
    """A log expectation `level + slope × factor`, and whether it is finite."""

    level: Array
    slope: Array
    finite: Array


class AffineRate(ShortRate):
    """A model with drift a (m − z) and scale² = s0 + s1 z, for which expectations have closed forms."""

    @property
    def loading(self) -> tuple[ArrayLike, ArrayLike]:
        """(s0, s1)."""
        return 1.0, 0.0

    def drift(self, factor: Array) -> Array:
        """a (m − z)."""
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
        """(1/power) log E exp(power × [∫ (running z + scaled scale²) dt + final z(term)]).

        The expectation is taken with `tilt` × scale² added to the drift. At power zero it is the plain mean.
        """
        s0, s1 = self.loading
        convexity = power * self.variance / 2

        def slope(time: ArrayLike) -> tuple[Array, Array]:
            if isinstance(self, GaussianRate):  # the equation is linear
                decay = -self.reversion * time
                return jnp.exp(decay) * final + exprel(decay) * running * time, jnp.array(True)
            return riccati(running + scaled * s1, tilt * s1 - self.reversion, convexity * s1, final, time)

        def growth(time: Array) -> Array:
            b = slope(time)[0]
            return self.reversion * self.mean * b + s0 * (scaled + tilt * b + convexity * b * b)

        # The slope settles fast when reversion is strong, so the points crowd towards zero.
        return Affine(integrate(lambda s: 2 * s * term * growth(s * s * term), 0.0, 1.0, 24), *slope(term))

    def log_discount(self, factor: Array, term: Array, premium: Array) -> Array:
        """The exponential-affine bond formula."""
        price = self.transform(term, running=-1.0, tilt=-premium)
        return price.level + price.slope * factor


class GaussianRate(AffineRate):
    """An affine model whose scale is always one."""

    def step(self, factor: Array, length: Array, shock: Array) -> Array:
        """The exact Ornstein-Uhlenbeck transition."""
        decay = self.reversion * length
        deviation = safe_sqrt(self.variance * length * exprel(-2 * decay))
        return self.mean + (factor - self.mean) * jnp.exp(-decay) + deviation * shock

    def log_discount(self, factor: Array, term: Array, premium: Array) -> Array:
        """Vasicek's bond formula, arranged to hold at zero reversion."""
        x = self.reversion * term
        small = x < 0.2
        far, near = jnp.where(small, 1.0, x), jnp.where(small, x, 0.0)
        # ∫B/τ² and ∫B²/τ³ for B = (1 − e^(−aτ))/a, by their series where the formulas cancel.
        first, second, coefficient = 0.0, 0.0, 0.5
        for n in range(10):
            first += coefficient * (-near) ** n
            second += coefficient * (2 ** (n + 2) - 2) / (n + 3) * (-near) ** n
            coefficient /= n + 3
        first = jnp.where(small, first, (far + jnp.expm1(-far)) / far**2)
        second = jnp.where(small, second, (far + 2 * jnp.expm1(-far) - jnp.expm1(-2 * far) / 2) / far**3)
        pull = self.reversion * self.mean - premium
        return -term * exprel(-x) * factor - pull * term**2 * first + self.variance / 2 * term**3 * second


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
        """What the curve discounts by beyond what the factor does."""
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
        """√(z/m)."""
        return safe_sqrt(factor / self.mean)

    def step(self, factor: Array, length: Array, shock: Array) -> Array:
        """The Ninomiya-Victoir splitting: of weak order two, and never negative under Feller's condition."""
        quarter = self.variance / self.mean / 4
        decay = self.reversion * length / 2
        inflow = (self.reversion * self.mean - quarter) * length / 2 * exprel(-decay)
        root = jnp.sqrt(factor * jnp.exp(-decay) + inflow) + safe_sqrt(quarter * length) * shock
        return root * root * jnp.exp(-decay) + inflow

    def span(self, horizon: Array, deviations: ArrayLike) -> tuple[Array, Array]:
        """From zero, and further up than for a normal factor, because the tail is exponential."""
        return jnp.zeros_like(self.start), super().span(horizon, 1.5 * deviations)[1]
