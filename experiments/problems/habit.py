"""Consumption that is judged against a habit: two states that one decision moves."""

import jax.numpy as jnp
from jax import Array

import pensionjax as pj


class Habit(pj.Problem):
    """Consume and invest for 25 years. The habit moves 30% of the way to each year's consumption."""

    kind = "habit"
    form: str = pj.setting("Whether utility is of c/√h or of c − h/2.", choices=("ratio", "difference"))
    initial_wealth: Array = pj.parameter("Savings at the first date.", above=0)
    initial_habit: Array = pj.parameter("The habit at the first date.", above=0)
    preferences: pj.PowerUtility = pj.section("Attitude to risk.")

    dates = range(25)
    states = {"wealth": pj.Interval(0, 500), "habit": pj.Interval(1, 40)}
    shocks = {"market": pj.Normal(0.04, 0.16)}

    def start(self) -> dict:
        return {"wealth": self.initial_wealth, "habit": self.initial_habit}

    def choices(self, year: Array, state: pj.Record) -> dict:
        return {"consumption": pj.Interval(0, state.wealth), "equity_share": pj.Interval(0, 1)}

    def step(self, year: Array, state: pj.Record, choice: pj.Record, shock: pj.Record) -> dict:
        growth = 1.01 + choice.equity_share * (jnp.exp(shock.market) - 1.01)
        return {
            "wealth": (state.wealth - choice.consumption) * growth,
            "habit": 0.7 * state.habit + 0.3 * choice.consumption,
        }

    def enjoyed(self, year: Array, state: pj.Record, choice: pj.Record) -> Array:
        if self.form == "ratio":
            return choice.consumption / jnp.sqrt(state.habit)
        return choice.consumption - state.habit / 2

    def objective(self) -> pj.ExpectedUtility:
        return pj.ExpectedUtility(self.preferences, discount=0.97, consumption=self.enjoyed)
