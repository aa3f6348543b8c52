"""When to retire, with savings at risk: a discrete decision that depends on a continuous state."""

import jax.numpy as jnp
from jax import Array

import pensionjax as pj


class Retirement(pj.Problem):
    """Consume and invest from 55 to 84. Work pays 40, and retirement, which is final, pays 15."""

    kind = "retirement"
    initial_wealth: Array = pj.parameter("Savings at 55.", at_least=0)
    effort: Array = pj.parameter("The utility lost by working at 55. It rises by 0.02 a year.")
    taste: Array = pj.parameter("The scale of the shocks to the taste for each option.", default=0.0, at_least=0)

    dates = range(55, 85)
    states = {"wealth": pj.Interval(0, 2000), "retired": pj.Options([False, True])}
    shocks = {"market": pj.Normal(0.04, 0.16)}

    def start(self) -> dict:
        return {"wealth": self.initial_wealth, "retired": False}

    def cash(self, state: pj.Record, work: Array) -> Array:
        return state.wealth + jnp.where(work, 40, 15)

    def choices(self, age: Array, state: pj.Record) -> dict:
        return {
            "work": pj.Options([False, True], allowed=[True, ~state.retired], taste=self.taste),
            "consumption": lambda choice: pj.Interval(0, self.cash(state, choice.work)),
            "equity_share": pj.Interval(0, 1),
        }

    def step(self, age: Array, state: pj.Record, choice: pj.Record, shock: pj.Record) -> dict:
        growth = 1.01 + choice.equity_share * (jnp.exp(shock.market) - 1.01)
        return {"wealth": (self.cash(state, choice.work) - choice.consumption) * growth, "retired": ~choice.work}

    def objective(self) -> pj.Rewards:
        def reward(age: Array, state: pj.Record, choice: pj.Record) -> Array:
            return jnp.log(choice.consumption) - choice.work * (self.effort + 0.02 * (age - 55))

        return pj.Rewards(reward, discount=0.97)

    def summary(self, path: pj.problem.Path) -> dict:
        return {"years_worked": path.choice.work.sum()}
