"""Tax by bands, and a means-tested benefit. Every number is a parameter: no country's law is built in."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pensionjax.core.parts import Condition, Parameter, Part, parameter, real, setting


class Tax(Part):
    """Marginal rates above thresholds:  T(y) = Σ (rate − the rate below) × max(y − threshold, 0)."""

    thresholds: Parameter = parameter("The yearly income of one person at which each rate starts.", at_least=0, ndim=1)
    rates: Parameter = parameter("The marginal rate above each.", at_least=0, rate=True, ndim=1)
    split: bool = setting(
        "Whether a couple's income is split equally between them. If not, each pays on their own.", default=True
    )
    indexed: bool = setting("Whether the thresholds rise with prices.", default=True)

    def conditions(self) -> Iterator[Condition]:
        """Each of some rising thresholds has a rate."""
        yield Condition("rates", 0 < len(self.rates) == len(self.thresholds), "needs one rate for each threshold")
        yield Condition("thresholds", jnp.diff(self.thresholds) > 0, "must rise")

    def on(self, income: ArrayLike) -> Array:
        """The tax on one person's yearly `income`, of any shape."""
        tax, below = real(0.0), real(0.0)
        for threshold, rate in zip(self.thresholds, self.rates, strict=True):
            tax, below = tax + (rate - below) * jnp.maximum(real(income) - threshold, 0), rate
        return tax


class Benefit(Part):
    """An untaxed amount that tapers with income or with assets, whichever takes more."""

    amount: Parameter = parameter("The full yearly amount, for each person who is old enough.", at_least=0)
    age: int = setting("The age from which it is paid.", default=0, at_least=0, at_most=130)
    income_threshold: Parameter = parameter("The taxable income a head above which it tapers.", default=0.0, at_least=0)
    income_taper: Parameter = parameter(
        "What is lost for each unit of that.", default=0.0, at_least=0, at_most=1, rate=True
    )
    asset_threshold: Parameter = parameter("The assets a head above which it tapers.", default=0.0, at_least=0)
    asset_taper: Parameter = parameter(
        "What is lost a year for each unit of those.", default=0.0, at_least=0, rate=True
    )

    def on(self, income: ArrayLike, assets: ArrayLike) -> Array:
        """What one person gets in a year, with this `income` and these `assets` a head."""
        by_income = self.income_taper * jnp.maximum(real(income) - self.income_threshold, 0)
        by_assets = self.asset_taper * jnp.maximum(real(assets) - self.asset_threshold, 0)
        return jnp.maximum(self.amount - jnp.maximum(by_income, by_assets), 0)
