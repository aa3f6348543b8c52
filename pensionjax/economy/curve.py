"""A zero-coupon yield curve."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pensionjax.core.parts import Condition, Parameter, Part, parameter, real, require


class ZeroCurve(Part):
    """Continuously compounded zero rates.

    The log discount factor is a cubic Hermite spline through the given points, so forward rates are continuous.
    Nothing is extrapolated: a model refuses a curve that ends before its last cash flow.
    """

    from_file = "zero_curve"
    maturities: Parameter = parameter("Years to maturity, in increasing order.", above=0, ndim=1, fixed=True)
    rates: Parameter = parameter("Continuously compounded zero rates, one per maturity.", rate=True, ndim=1)

    def conditions(self) -> Iterator[Condition]:
        """At least two points, in order."""
        yield Condition("maturities", len(self.maturities) >= 2, "needs at least two points")
        yield Condition("rates", self.rates.shape == self.maturities.shape, "needs one rate for each maturity")
        yield Condition("maturities", jnp.diff(self.maturities) > 0, "must increase strictly: sort the curve")

    @classmethod
    def from_par_yields(cls, maturities: ArrayLike, yields: ArrayLike, coupons_a_year: int = 2) -> "ZeroCurve":
        """The curve on which bonds with these yields as coupons are worth par. It is differentiable in the yields.

        With f coupons a year, the yield y is interpolated linearly to each coupon date n, and the discount factors are

            P(n) = (1 − (y(n)/f) Σ P(k), over k < n) / (1 + y(n)/f).

        A maturity T before the first coupon date pays once, so P = 1/(1 + yT). The curve ends at the last coupon date.

        Args:
            maturities: years, in increasing order. They must be known numbers.
            yields: a par yield for each, as a decimal.
            coupons_a_year: f, the number of coupons that each bond pays a year.
        """
        times, yields = np.asarray(maturities, float), real(yields)
        require(Condition("yields", times.ndim == 1 and yields.shape == times.shape, "needs one for each maturity"))
        require(Condition("maturities", np.diff(times, prepend=0) > 0, "must be above 0 and increase strictly"))
        dates = np.arange(1, int(times[-1] * coupons_a_year + 1e-6) + 1) / coupons_a_year
        short = times < 1 / coupons_a_year - 1e-6

        def next_date(annuity: Array, coupon: Array) -> tuple[Array, Array]:
            price = (1 - coupon * annuity) / (1 + coupon)
            return annuity + price, price

        coupons = jnp.interp(real(dates), real(times), yields) / coupons_a_year
        _, prices = jax.lax.scan(next_date, real(0), coupons)
        prices = jnp.concatenate([1 / (1 + yields[short] * times[short]), prices])
        require(Condition("yields", prices > 0, "rise too steeply to be par yields: a discount factor is negative"))
        knots = np.concatenate([times[short], dates])
        return cls(maturities=knots, rates=-jnp.log(prices) / knots)

    def log_discount(self, time: ArrayLike) -> Array:
        """The log price today of one unit paid at `time`, in years. The result has the shape of `time`."""
        knots = jnp.append(0.0, self.maturities)
        values = jnp.append(0.0, -self.rates * self.maturities)
        widths = jnp.diff(knots)
        chords = jnp.diff(values) / widths

        # The slope at each knot is that of the parabola through the three nearest.
        inner = (chords[:-1] * widths[1:] + chords[1:] * widths[:-1]) / (widths[:-1] + widths[1:])
        slopes = jnp.concatenate([2 * chords[:1] - inner[:1], inner, 2 * chords[-1:] - inner[-1:]])

        # Hermite's cubic on interval i, as its chord and a departure from it that vanishes at both ends.
        i = jnp.clip(jnp.searchsorted(knots, time, method="compare_all") - 1, 0, len(widths) - 1)
        u = (time - knots[i]) / widths[i]
        departure = (1 - u) * (slopes[i] - chords[i]) - u * (slopes[i + 1] - chords[i])
        return values[i] + widths[i] * u * (chords[i] + (1 - u) * departure)
