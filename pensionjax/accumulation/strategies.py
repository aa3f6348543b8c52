"""The usual ways of investing, each of which gives a rule for any model."""

import jax.numpy as jnp

from pensionjax.accumulation.dynamics import Dynamics
from pensionjax.accumulation.model import Model
from pensionjax.accumulation.rules import GlidePath, funds_of
from pensionjax.analysis import strategies as usual
from pensionjax.core.family import Strategy
from pensionjax.core.parts import setting


class Static(Strategy):
    """Constant weights from Cairns's funds: his rule S, or without the hedge his rule M, which is Merton's."""

    kind = "static"
    hedged: bool = setting("Hold fund B, and not cash, beside the share 1/R in the growth fund.", default=True)

    def rule(self, model: Model) -> GlidePath:
        """The constant weights p_C/R, plus (1 − 1/R) p_B if hedged, from the funds and risk aversion of `model`."""
        funds, tolerance = funds_of(Dynamics(model)), 1 / model.preferences.risk_aversion
        mix = tolerance * funds.growth + self.hedged * (1 - tolerance) * funds.annuity
        # In the form of a lifestyle's rule, so that they share one compilation.
        return GlidePath(years_to_retirement=[0, 1], weights=jnp.stack([mix, mix]))

    def describe(self, model: Model) -> str:
        """A few words for reports, whatever the `model`."""
        return "A fixed mix that hedges salary and the annuity" if self.hedged else "A fixed mix with no hedge"


class Lifestyle(usual.Lifestyle):
    """All in one asset, then a steady switch into another over the last years."""

    _stored_as = "accumulation.Lifestyle"
    kind = "lifestyle"
    compiles_itself = False
    start: str | None = setting("The asset held before the switch.", default="stock")
    end: str | None = setting("The asset held at retirement, or 'cash'.", default="bond")
