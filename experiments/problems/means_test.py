"""A retiree whose pension is cut as her wealth rises. The value is not concave, and consumption jumps."""

import jax.numpy as jnp
from jax import Array

import pensionjax as pj


class MeansTest(pj.Problem):
    """Consume and invest from 67 to 100, with a means-tested pension."""

    kind = "means_test"
    initial_wealth: Array = pj.parameter("Savings at 67.", at_least=0)
    taper: Array = pj.parameter("Pension lost for each unit of wealth above 300.", at_least=0)
    preferences: pj.PowerUtility = pj.section("Attitude to risk.")

    dates = range(67, 101)
    shocks = {"market": pj.Normal()}

    @property
    def states(self) -> dict:
        return {"wealth": pj.Interval(0, 2000 + 5 * self.initial_wealth, scale=100)}

    def start(self) -> dict:
        return {"wealth": self.initial_wealth}

    def pension(self, wealth: Array) -> Array:
        return jnp.clip(28 - self.taper * (wealth - 300), 0, 28)

    def choices(self, age: Array, state: pj.Record) -> dict:
        cash = state.wealth + self.pension(state.wealth)
        return {"consumption": pj.Interval(0, cash), "equity_share": pj.Interval(0, 1)}

    def step(self, age: Array, state: pj.Record, choice: pj.Record, shock: pj.Record) -> dict:
        variance = jnp.log(1 + (0.17 / 1.05) ** 2)
        equity = 1.05 * jnp.exp(jnp.sqrt(variance) * shock.market - variance / 2)
        savings = state.wealth + self.pension(state.wealth) - choice.consumption
        return {"wealth": savings * (1.01 + choice.equity_share * (equity - 1.01))}

    def observe(self, age: Array, state: pj.Record, choice: pj.Record) -> dict:
        return {"pension": self.pension(state.wealth)}

    def objective(self) -> pj.ExpectedUtility:
        return pj.ExpectedUtility(self.preferences, discount=0.97, survival=pj.GompertzMakeham(mode=90, scale=9))
