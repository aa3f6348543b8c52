"""What is given about a fund. The reserve, the state and the laws of motion are functions of this alone."""

from jax import Array

from pensionjax.core.parts import Part, real, section
from pensionjax.economy.inflation import Inflation
from pensionjax.economy.market import AssetMarket
from pensionjax.economy.mortality import Mortality
from pensionjax.fund.dynamics import Dynamics
from pensionjax.fund.plan import Plan, Preferences


class Primitives(Part):
    """The sections of a fund's `Model`."""

    plan: Plan = section("The pension contract.")
    market: AssetMarket = section("The short rate and the risky assets.")
    mortality: Mortality = section("The member's mortality.")
    preferences: Preferences = section("The fund's preferences.")
    inflation: Inflation = section("Consumer prices.", default_factory=Inflation)
    dynamics: Dynamics | None = section("Further state variables, such as expected inflation.", default=None)

    @property
    def final_age(self) -> Array:
        """The age at which utility stops counting: the horizon, or the mortality's last age."""
        horizon = self.plan.horizon
        return real(self.mortality.last_age) if horizon is None else self.plan.entry_age + horizon
