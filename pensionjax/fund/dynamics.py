"""State variables beyond the short rate: dx = drift(t, r, x) dt + Ω(t, r, x) dZ."""

import abc
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array

from pensionjax.core.parts import Parameter, Part, parameter


class Dynamics(Part):
    """The interface of extra state variables: dx = drift dt + Ω dZ.

    Subclass it with an `initial` parameter, which holds the factors at entry, and with methods written in JAX for one
    state at a time. As everywhere, loadings are quoted where the rate model's scale is one.
    """

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Array: ...

    @abc.abstractmethod
    def drift(self, time: Array, rate: Array, factors: Array) -> Array:
        """The real-world drift of each factor, a year, shape (factors,).

        Args:
            time: years since entry.
            rate: the short rate, as a decimal.
            factors: the state variables, shape (factors,).
        """

    @abc.abstractmethod
    def diffusion(self, time: Array, rate: Array, factors: Array) -> Array:
        """Ω: each factor's loadings on each source of risk, shape (factors, sources of risk).

        Args:
            time: years since entry.
            rate: the short rate, as a decimal.
            factors: the state variables, shape (factors,).
        """

    def inflation(self, time: Array, rate: Array, factors: Array) -> Array:
        """What the factors add to expected inflation, a scalar. By default, nothing.

        Args:
            time: years since entry.
            rate: the short rate, as a decimal.
            factors: the state variables, shape (factors,).
        """
        return jnp.zeros(())

    def price_of_risk(self, time: Array, rate: Array, factors: Array) -> Array | None:
        """What the factors add to the price of risk, shape (sources of risk,), or None for nothing.

        It must be orthogonal to the rate's volatility, because bond prices fix the price of rate risk.

        Args:
            time: years since entry.
            rate: the short rate, as a decimal.
            factors: the state variables, shape (factors,).
        """
        return None


class MeanRevertingInflation(Dynamics):
    """A part x of expected inflation that follows dx = reversion × (mean − x) dt + volatility·dZ."""

    kind = "mean_reverting_inflation"
    initial: Parameter = parameter("This part of expected inflation today.", rate=True)
    mean: Parameter = parameter("Its long-run mean.", rate=True)
    reversion: Parameter = parameter("Its speed of mean reversion, per year.", at_least=0)
    volatility: Parameter = parameter("Its loadings on each source of risk.", rate=True, ndim=1)

    def drift(self, time: Array, rate: Array, factors: Array) -> Array:
        """reversion × (mean − `factors`), shape (1,), at any `time` and `rate`."""
        return self.reversion * (self.mean - factors)

    def diffusion(self, time: Array, rate: Array, factors: Array) -> Array:
        """The volatility, shape (1, sources of risk), at any `time`, `rate` and `factors`."""
        return self.volatility[None]

    def inflation(self, time: Array, rate: Array, factors: Array) -> Array:
        """The one entry of `factors`, at any `time` and `rate`."""
        return factors[0]
