"""Limits on portfolio weights."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from pensionjax.core.parts import Condition, OptionalParameter, Part, parameter, setting
from pensionjax.numerics.projection import Projection
from pensionjax.numerics.special import dot


class Constraints(Part):
    """Weights outside the limits are moved to the allowed portfolio whose exposure C'p is nearest."""

    _stored_as = "accumulation.Constraints"
    long_only: bool = setting("No negative weight, cash included.", default=False)
    min_weights: OptionalParameter = parameter(
        "The least weight of each risky asset, or one number for all.", default=None, ndim=(0, 1)
    )
    max_weights: OptionalParameter = parameter(
        "The greatest weight of each risky asset, or one number for all.", default=None, ndim=(0, 1)
    )
    max_leverage: OptionalParameter = parameter(
        "The greatest sum of the risky weights; 1 forbids borrowing cash.", default=None, at_least=0
    )

    @property
    def bounds(self) -> tuple[Array | None, Array | None, Array | None]:
        """The least weights, the greatest weights and the greatest sum, with `long_only` applied."""
        lower, cap = self.min_weights, self.max_leverage
        if self.long_only:
            lower = jnp.zeros(()) if lower is None else jnp.where(lower < 0, 0.0, lower)
            cap = jnp.ones(()) if cap is None else jnp.where(cap > 1, 1.0, cap)
        return lower, self.max_weights, cap

    @property
    def active(self) -> bool:
        """Whether there is any limit."""
        return self.long_only or any(x is not None for x in (self.min_weights, self.max_weights, self.max_leverage))

    def fit(self, size: int) -> Iterator[Condition]:
        """The conditions, for a model with `size` risky assets, that some portfolio meets the limits."""
        for name in ("min_weights", "max_weights"):
            bound = getattr(self, name)
            fits = bound is None or bound.shape in ((), (size,))
            yield Condition(f"constraints.{name}", fits, f"needs one number, or {size}: one for each risky asset")
        lower, upper, cap = self.bounds
        if lower is not None and upper is not None:
            problem = "is below the least weight allowed, so no portfolio meets the limits: raise it"
            yield Condition("constraints.max_weights", lower <= upper, problem)
        if lower is not None and cap is not None:
            problem = "add up to more than the leverage allowed, so no portfolio meets the limits: lower them"
            yield Condition("constraints.min_weights", jnp.broadcast_to(lower, size).sum() <= cap + 1e-7, problem)

    def projection(self, volatility: Array) -> Projection | None:
        """The map from weights to the nearest allowed portfolio, or None without limits.

        Args:
            volatility: the matrix C of the assets' loadings, shape (assets, assets). Distance is |C'(p − q)|.
        """
        if not self.active:
            return None
        covariance = dot(volatility.T[:, :, None], volatility.T[:, None, :])  # C C'
        return Projection(covariance, *self.bounds)
