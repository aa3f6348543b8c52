"""A saver with persistent income risk, a progressive tax and Epstein-Zin preferences: two states."""

import jax.numpy as jnp
from jax import Array

import pensionjax as pj


class PersistentIncome(pj.Problem):
    """Consume and invest from 25 to 90. Log earnings z follow an autoregression until 64, and then set the pension."""

    kind = "persistent_income"
    persistence: Array = pj.parameter("The share of z that lasts a year.", at_least=0, at_most=1)
    volatility: Array = pj.parameter("The standard deviation of z's yearly shock.", at_least=0)
    preferences: pj.EpsteinZin = pj.section("Attitudes to risk and time.")

    dates = range(25, 91)
    shocks = {"market": pj.Normal(), "earnings": pj.Normal()}

    @property
    def states(self) -> dict:
        reach = 0.01 + 4 * self.volatility * jnp.sqrt(jnp.sum(self.persistence ** (2 * jnp.arange(39))))
        return {"wealth": pj.Interval(0, 40 * jnp.exp(reach / 2), scale=0.5), "z": pj.Interval(-reach, reach)}

    def start(self) -> dict:
        return {"wealth": 0.0, "z": 0.0}

    def cash(self, age: Array, state: pj.Record) -> Array:
        return state.wealth + jnp.where(age < 65, jnp.exp(0.85 * state.z), 0.3 + 0.3 * jnp.exp(state.z))

    def choices(self, age: Array, state: pj.Record) -> dict:
        return {"consumption": pj.Interval(0, self.cash(age, state)), "equity_share": pj.Interval(0, 1)}

    def step(self, age: Array, state: pj.Record, choice: pj.Record, shock: pj.Record) -> dict:
        variance = jnp.log(1 + (0.17 / 1.05) ** 2)
        equity = 1.05 * jnp.exp(jnp.sqrt(variance) * shock.market - variance / 2)
        savings = self.cash(age, state) - choice.consumption
        return {
            "wealth": savings * (1.01 + choice.equity_share * (equity - 1.01)),
            "z": jnp.where(age < 64, self.persistence * state.z + self.volatility * shock.earnings, state.z),
        }

    def objective(self) -> pj.RecursiveUtility:
        return pj.RecursiveUtility(self.preferences)
