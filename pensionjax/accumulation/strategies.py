"""The usual ways of investing, each of which gives a rule for any model."""

import jax.numpy as jnp
from jax import Array

from pensionjax.accumulation.dynamics import Dynamics
from pensionjax.accumulation.model import Model
from pensionjax.accumulation.rules import GlidePath, funds_of
from pensionjax.core.errors import ParameterError
from pensionjax.core.family import Strategy
from pensionjax.core.parts import Parameter, parameter, setting


def _switch(early: Array, late: Array, years: Array) -> GlidePath:
    """Static and lifestyle rules all take this one form, so they share one compilation."""
    return GlidePath(years_to_retirement=jnp.stack([jnp.zeros_like(years), years]), weights=jnp.stack([late, early]))


class Static(Strategy):
    """Constant weights from Cairns's funds: his rule S, or without the hedge his rule M, which is Merton's."""

    kind = "static"
    hedged: bool = setting("Hold fund B, and not cash, beside the share 1/R in the growth fund.", default=True)

    def rule(self, model: Model) -> GlidePath:
        """The constant weights p_C/R, plus (1 − 1/R) p_B if hedged, from the funds and risk aversion of `model`."""
        funds, tolerance = funds_of(Dynamics(model)), 1 / model.preferences.risk_aversion
        mix = tolerance * funds.growth + self.hedged * (1 - tolerance) * funds.annuity
        return _switch(mix, mix, jnp.ones(()))

    def describe(self, model: Model) -> str:
        """A few words for reports, whatever the `model`."""
        return "A fixed mix that hedges salary and the annuity" if self.hedged else "A fixed mix with no hedge"


class Lifestyle(Strategy):
    """All in one asset, then a steady switch into another over the last years."""

    _stored_as = "accumulation.Lifestyle"
    kind = "lifestyle"
    switch_years: Parameter = parameter("The years before retirement over which the switch is made.", above=0)
    start: str = setting("The asset held before the switch.", default="stock")
    end: str = setting("The asset held at retirement, or 'cash'.", default="bond")

    def rule(self, model: Model) -> GlidePath:
        """The linear switch between two of `model`'s assets."""
        assets = model.market.assets

        def all_in(key: str) -> Array:
            name = getattr(self, key)
            if name not in (*assets, "cash"):
                raise ParameterError(key, f"of a lifestyle rule must be cash, {', '.join(assets)} (got {name!r})")
            return jnp.array([float(asset == name) for asset in assets])

        return _switch(all_in("start"), all_in("end"), self.switch_years)

    def describe(self, model: Model) -> str:
        """The switch in words, whatever the `model`."""
        return f"From {self.start} to {self.end} over the last {float(self.switch_years):g} years"
