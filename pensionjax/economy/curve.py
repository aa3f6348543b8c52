"""A zero-coupon yield curve."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pensionjax.core.parts import Condition, Parameter, Part, parameter


class ZeroCurve(Part):
    """Continuously compounded zero rates.

    The log discount factor is a cubic Hermite spline through the given points, so forward rates are continuous.
    Nothing is extrapolated: a model refuses a curve that ends before its last cash flow.
    """

    maturities: Parameter = parameter("Years to maturity, in increasing order.", above=0, ndim=1, fixed=True)
    rates: Parameter = parameter("Continuously compounded zero rates, one per maturity.", rate=True, ndim=1)

    def conditions(self) -> Iterator[Condition]:
        """At least two points, in order."""
        yield Condition("maturities", len(self.maturities) >= 2, "needs at least two points")
        yield Condition("rates", self.rates.shape == self.maturities.shape, "needs one rate for each maturity")
        yield Condition("maturities", jnp.diff(self.maturities) > 0, "must increase strictly: sort the curve")

    def log_discount(self, time: ArrayLike) -> Array:
        """The log price today of one unit paid at `time`."""
        knots = jnp.append(0.0, self.maturities)
        values = jnp.append(0.0, -self.rates * self.maturities)
        widths = jnp.diff(knots)
        chords = jnp.diff(values) / widths
        inner = (chords[:-1] * widths[1:] + chords[1:] * widths[:-1]) / (widths[:-1] + widths[1:])
        slopes = jnp.concatenate([2 * chords[:1] - inner[:1], inner, 2 * chords[-1:] - inner[-1:]])
        i = jnp.clip(jnp.searchsorted(knots, time, method="compare_all") - 1, 0, len(widths) - 1)
        u = (time - knots[i]) / widths[i]
        bend = (1 - u) * (slopes[i] - chords[i]) - u * (slopes[i + 1] - chords[i])
        return values[i] + widths[i] * u * (chords[i] + (1 - u) * bend)
