"""State variables beyond the short rate: dx = drift(t, r, x) dt + Ω(t, r, x) dZ."""

import abc
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array

from pensionjax.core.parts import Parameter, Part, parameter


class Dynamics(Part):
    """The interface of extra state variables. Subclass it with an `initial` parameter and methods written in JAX.

    Each method takes the years since entry, the short rate and the vector of `factors`. As everywhere, loadings are
    quoted where the rate model's scale is one.
    """

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Array: ...

    @abc.abstractmethod
    def drift(self, time: Array, rate: Array, factors: Array) -> Array:
        """The real-world drift of each factor."""

    @abc.abstractmethod
    def diffusion(self, time: Array, rate: Array, factors: Array) -> Array:
        """Ω: a row for each factor, of its loadings on each source of risk."""

    def inflation(self, time: Array, rate: Array, factors: Array) -> Array:
        """What the factors add to expected inflation."""
        return jnp.zeros(())

    def price_of_risk(self, time: Array, rate: Array, factors: Array) -> Array | None:
        """What the factors add to the price of each source of risk, which must leave that of rate risk alone."""
        return None


class MeanRevertingInflation(Dynamics):
    """A part x of expected inflation that follows dx = reversion × (mean − x) dt + volatility·dZ."""

    kind = "mean_reverting_inflation"
    initial: Parameter = parameter("This part of expected inflation today.", rate=True)
    mean: Parameter = parameter("Its long-run mean.", rate=True)
    reversion: Parameter = parameter("Its speed of mean reversion, per year.", at_least=0)
    volatility: Parameter = parameter("Its loadings on each source of risk.", rate=True, ndim=1)

    def drift(self, time: Array, rate: Array, factors: Array) -> Array:
        """Towards the mean."""
        return self.reversion * (self.mean - factors)

    def diffusion(self, time: Array, rate: Array, factors: Array) -> Array:
        """Constant."""
        return self.volatility[None]

    def inflation(self, time: Array, rate: Array, factors: Array) -> Array:
        """The factor itself."""
        return factors[0]
