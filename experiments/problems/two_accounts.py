"""Liquid savings beside a locked pension fund, with income risk: three continuous states and three decisions."""

import jax.numpy as jnp
from jax import Array

import pensionjax as pj


class TwoAccounts(pj.Problem):
    """Work from 25 to 64 and live to 84. Contributions escape income tax, and withdrawals pay a lower rate."""

    kind = "two_accounts"
    income_tax: Array = pj.parameter("The tax on earnings after contributions.", at_least=0, rate=True)
    pension_tax: Array = pj.parameter("The tax on withdrawals from the fund.", at_least=0, rate=True)
    preferences: pj.PowerUtility = pj.section("Attitude to risk.")

    dates = range(25, 85)
    states = {
        "savings": pj.Interval(0, 25, scale=0.3),
        "fund": pj.Interval(0, 80, scale=1),
        "z": pj.Interval(-1.1, 1.1),
    }
    shocks = {"market": pj.Normal(), "earnings": pj.Normal(deviation=0.12)}

    def start(self) -> dict:
        return {"savings": 0.1, "fund": 0.0, "z": 0.0}

    def cash(self, age: Array, state: pj.Record, contribution: Array) -> Array:
        earnings = (1 - self.income_tax) * (jnp.exp(state.z) - contribution)
        pensions = 0.3 - (1 - self.pension_tax) * contribution
        return state.savings + jnp.where(age < 65, earnings, pensions)

    def choices(self, age: Array, state: pj.Record) -> dict:
        working = age < 65  # afterwards the contribution is negative: a withdrawal
        return {
            "contribution": pj.Interval(jnp.where(working, 0, -state.fund), working * 0.3 * jnp.exp(state.z)),
            "consumption": lambda choice: pj.Interval(0, self.cash(age, state, choice.contribution)),
            "equity_share": pj.Interval(0, 1),
        }

    def step(self, age: Array, state: pj.Record, choice: pj.Record, shock: pj.Record) -> dict:
        equity = 1.05 * jnp.exp(0.16 * shock.market - 0.16**2 / 2)
        return {
            "savings": 1.01 * (self.cash(age, state, choice.contribution) - choice.consumption),
            "fund": (state.fund + choice.contribution) * (1.01 + choice.equity_share * (equity - 1.01)),
            "z": 0.9 * state.z + shock.earnings,
        }

    def objective(self) -> pj.ExpectedUtility:
        return pj.ExpectedUtility(self.preferences, discount=0.96)
