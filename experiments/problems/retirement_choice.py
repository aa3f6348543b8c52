"""When to retire, after Iskhakov, Jørgensen, Rust and Schjerning (2017): a discrete state and a discrete decision."""

import jax.numpy as jnp
from jax import Array

import pensionjax as pj


class RetirementChoice(pj.Problem):
    """Consume for 20 periods, and work for a wage of 20 until retiring for good."""

    kind = "retirement_choice"
    initial_wealth: Array = pj.parameter("Cash in the first period.", above=0)
    disutility: Array = pj.parameter("The utility lost by working for a period.")

    dates = range(1, 21)
    resource = "initial_wealth"

    @property
    def states(self) -> dict:
        return {"cash": pj.Interval(0, self.initial_wealth + 400, points=1001), "retired": pj.Options([False, True])}

    def start(self) -> dict:
        return {"cash": self.initial_wealth, "retired": False}

    def choices(self, period: Array, state: pj.Record) -> dict:
        return {
            "consumption": pj.Interval(0, state.cash),
            "work": pj.Options([False, True], allowed=[True, ~state.retired]),
        }

    def step(self, period: Array, state: pj.Record, choice: pj.Record, shock: pj.Record) -> dict:
        return {"cash": state.cash - choice.consumption + 20 * choice.work, "retired": ~choice.work}

    def objective(self) -> pj.Rewards:
        def reward(period: Array, state: pj.Record, choice: pj.Record) -> Array:
            return jnp.log(choice.consumption) - self.disutility * choice.work

        return pj.Rewards(reward, discount=0.98)

    def summary(self, path: pj.problem.Path) -> dict:
        return {"years_worked": path.choice.work.sum()}
