"""Consumption that may never fall, after Dybvig (1995): the limits on a decision draw a boundary among the states."""

import jax.numpy as jnp
from jax import Array

import pensionjax as pj


class Ratchet(pj.Problem):
    """Consume and invest for 25 years. Only what is not needed to keep up today's consumption may be put at risk."""

    kind = "ratchet"
    initial_wealth: Array = pj.parameter("Savings at the first date.", above=0)
    initial_standard: Array = pj.parameter("Consumption in the year before.", above=0)
    preferences: pj.PowerUtility = pj.section("Attitude to risk.")

    dates = range(25)
    states = {"wealth": pj.Interval(0, 500), "standard": pj.Interval(2, 40)}
    shocks = {"market": pj.Normal(0.04, 0.16)}

    def start(self) -> dict:
        return {"wealth": self.initial_wealth, "standard": self.initial_standard}

    def annuity(self, year: Array) -> Array:
        """The price of 1 at each date that is left, this one included."""
        return (1 - 1.01 ** (year - 25.0)) / (1 - 1 / 1.01)

    def choices(self, year: Array, state: pj.Record) -> dict:
        most = state.wealth / self.annuity(year)
        return {"consumption": pj.Interval(jnp.minimum(state.standard, most), most), "equity_share": pj.Interval(0, 1)}

    def step(self, year: Array, state: pj.Record, choice: pj.Record, shock: pj.Record) -> dict:
        equity = choice.equity_share * (state.wealth - choice.consumption * self.annuity(year))
        return {
            "wealth": 1.01 * (state.wealth - choice.consumption) + equity * (jnp.exp(shock.market) - 1.01),
            "standard": choice.consumption,
        }

    def objective(self) -> pj.ExpectedUtility:
        return pj.ExpectedUtility(self.preferences, discount=0.97)
