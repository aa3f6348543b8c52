"""Markets of cash and N risky assets: dS/S = (r + C ξ) dt + C dZ."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pensionjax.core.compiled import compiled
from pensionjax.core.parts import Condition, Parameter, Part, parameter, real, require, section, setting
from pensionjax.economy.rates import ConstantRate, GaussianRate, HullWhite, ShortRate
from pensionjax.numerics.special import dot


class AssetMarket(Part):
    """What any market offers, given its `rate`, its `volatility` matrix C and its `price_of_risk` ξ."""

    rate: ShortRate = section("The short rate.", default_factory=ConstantRate)

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Array: ...

    @property
    def size(self) -> int:
        """The number of risky assets, which is also the number of sources of risk."""
        return len(self.volatility)

    @property
    def assets(self) -> tuple[str, ...]:
        """The names of the risky assets."""
        if self.size == 1:
            return ("stock",)
        if self.size == 2:
            return ("bond", "stock")
        return tuple(f"asset_{i + 1}" for i in range(self.size))

    @property
    def rate_volatility(self) -> Array:
        """The rate's loadings σ_r, shape (sources of risk,)."""
        return jnp.broadcast_to(self.rate.volatility, (self.size,))

    @property
    def rate_direction(self) -> Array:
        """The unit vector along σ_r, or zero for a constant rate."""
        return self.rate_volatility / jnp.sqrt(jnp.where(self.rate.variance > 0, self.rate.variance, 1.0))

    @property
    def rate_premium(self) -> Array:
        """σ_r·ξ: how far the rate's risk-neutral drift is below its real-world one."""
        return dot(self.rate_volatility, self.price_of_risk)

    def scaled(self, loadings: Array, factor: Array) -> Array:
        """Loadings as they stand at one state of the rate: their part along σ_r is multiplied by the rate's scale.

        Args:
            loadings: as quoted where that scale is one, shape (sources of risk,).
            factor: the rate's factor, a scalar.
        """
        if isinstance(self.rate, GaussianRate):
            return loadings
        direction = self.rate_direction
        return loadings + (self.rate.scale(factor) - 1) * dot(loadings, direction) * direction

    def exposure(self, weights: Array) -> Array:
        """The quoted loadings C'p of a portfolio with the risky `weights` p. Both have shape (assets,)."""
        return dot(weights, self.volatility)

    def weights(self, exposure: Array) -> Array:
        """The weights C'⁻¹e of the portfolio whose quoted loadings e are `exposure`. Both have shape (assets,)."""
        return dot(exposure, jnp.linalg.inv(self.volatility))

    def shift(self, time: ArrayLike) -> Array:
        """The short rate less its factor at one `time`, in years: zero, but for a model fitted to a curve."""
        return jax.grad(self.rate.shift_integral)(real(time), self.rate_premium)

    def log_bond_price(self, time: ArrayLike, factor: ArrayLike, term: ArrayLike) -> Array:
        """The log price of a zero-coupon bond that pays one unit. All arguments are scalars.

        Args:
            time: the date of the price, in years from now.
            factor: the rate's factor then, which is the short rate less `shift(time)`.
            term: the years from `time` to the payment.
        """
        time, term, premium = real(time), real(term), self.rate_premium
        shifted = self.rate.shift_integral(time + term, premium) - self.rate.shift_integral(time, premium)
        return self.rate.log_discount(real(factor), term, premium) - shifted

    def bond_price(self, term: ArrayLike, *, time: ArrayLike = 0.0, rate: ArrayLike | None = None) -> Array:
        """The price of a zero-coupon bond that pays one unit. The arguments broadcast.

        Args:
            term: the years from `time` to the payment.
            time: the date of the price, in years from now.
            rate: the short rate then, as a decimal; by default today's.
        """
        rate = self.rate.start + self.shift(0.0) if rate is None else rate

        def price(term: Array, time: Array, rate: Array) -> Array:
            value = jnp.exp(self.log_bond_price(time, rate - self.shift(time), term))
            return jnp.where(self.reaches(time + term, "").holds, value, jnp.nan)

        require(self.reaches(jnp.max(real(time) + real(term)), "the bond's maturity"))
        return jnp.vectorize(price)(real(term), real(time), real(rate))

    def reaches(self, time: ArrayLike, what: str) -> Condition:
        """The condition, for a model that holds this as `market`, that bonds are priced far enough ahead.

        Args:
            time: the last date that needs a price, in years from now.
            what: what falls due then, for the message.
        """
        holds = self.rate.curve.maturities[-1] >= time - 1e-4 if isinstance(self.rate, HullWhite) else True
        return Condition("market.rate.curve.maturities", holds, f"is too short: extend the curve to cover {what}")

    def _rate_fits(self, size: int) -> Condition:
        fits = self.rate.volatility.shape in ((), (size,))
        return Condition("rate.volatility", fits, f"needs {size} loadings, one for each source of risk")


class Market(AssetMarket):
    """Any number of assets, given by their loadings on independent sources of risk."""

    kind = "loadings"
    volatility: Parameter = parameter("The matrix C: a row of loadings for each asset.", rate=True, ndim=2)
    price_of_risk: Parameter = parameter("The price ξ of each source of risk; premia are Cξ.", ndim=1)
    names: tuple[str, ...] | None = setting("The assets' names.", default=None)

    def conditions(self) -> Iterator[Condition]:
        """Shapes agree, and the assets span the sources of risk."""
        size = self.size
        yield Condition("volatility", size > 0 and self.volatility.shape == (size, size), "must be a square matrix")
        yield Condition("price_of_risk", self.price_of_risk.shape == (size,), f"needs {size} entries, one per asset")
        named = self.names is None or (isinstance(self.names, tuple) and len({*self.names} - {"cash"}) == size)
        yield Condition("names", named, f"needs {size} different names, and none may be 'cash'")
        yield self._rate_fits(size)
        yield Condition(
            "volatility",
            _is_invertible(self.volatility),
            "is singular: an asset is riskless or a mix of the others. Remove it, or give it a risk of its own",
        )

    @property
    def assets(self) -> tuple[str, ...]:
        """The names of the risky assets."""
        return self.names or super().assets


@compiled
def _is_invertible(matrix: Array) -> Array:
    matrix = jax.lax.stop_gradient(matrix)
    condition_number = jnp.max(jnp.abs(matrix)) * jnp.max(jnp.abs(jnp.linalg.inv(matrix)))
    return condition_number < 1e6


@compiled
def _bond_and_stock(market: "BondStockMarket") -> tuple[Array, Array]:
    """Whether the rate is random, and whether the stock has a risk beside it."""
    return market.rate.variance > 0, _is_invertible(jnp.stack([market.rate_direction, market.stock_volatility]))


class BondStockMarket(AssetMarket):
    """A rolling bond and a stock, described as investors do: by maturity, premium and volatility."""

    kind = "bond_stock"
    bond_maturity: Parameter = parameter("The constant maturity of the rolling zero-coupon bond, in years.", above=0)
    bond_sharpe_ratio: Parameter = parameter("The bond's premium per unit of volatility.")
    stock_premium: Parameter = parameter("The stock's expected return over cash.", rate=True)
    stock_volatility: Parameter = parameter("The stock's loadings on the two sources of risk.", rate=True, ndim=1)

    def conditions(self) -> Iterator[Condition]:
        """Both assets are risky, each in its own way."""
        yield Condition("stock_volatility", self.stock_volatility.shape == (2,), "needs two loadings")
        yield Condition("rate", self.rate.volatility.shape == (2,), "must be random, with two loadings such as [σ, 0]")
        is_random, is_spanned = _bond_and_stock(self)
        yield Condition("rate.volatility", is_random, "must not be zero, or the bond is cash")
        yield Condition(
            "stock_volatility",
            is_spanned,
            "is singular: the stock moves only with the rate. Give it a risk of its own",
        )

    @property
    def size(self) -> int:
        """Two."""
        return 2

    @property
    def price_of_risk(self) -> Array:
        """ξ: the bond's Sharpe ratio along the bond, and across it what the stock's premium then needs."""
        along = -self.rate_direction  # the bond falls when the rate rises
        across = jnp.stack([-along[1], along[0]])
        unexplained = self.stock_premium - self.bond_sharpe_ratio * dot(self.stock_volatility, along)
        return self.bond_sharpe_ratio * along + unexplained / dot(self.stock_volatility, across) * across

    @property
    def rate_premium(self) -> Array:
        """σ_r·ξ: how far the rate's risk-neutral drift is below its real-world one."""
        return -self.bond_sharpe_ratio * jnp.sqrt(self.rate.variance)

    @property
    def volatility(self) -> Array:
        """The matrix C, shape (2, 2): the bond's loadings, which are minus its duration times σ_r, and the stock's."""
        slope = jax.grad(self.rate.log_discount)(self.rate.start, self.bond_maturity, self.rate_premium)
        return jnp.stack([slope * self.rate.volatility, self.stock_volatility])
