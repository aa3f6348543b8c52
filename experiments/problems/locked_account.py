"""A saver with a present bias, who may pay into an account that cannot be drawn before she retires."""

import jax.numpy as jnp
from jax import Array

import pensionjax as pj


class LockedAccount(pj.Problem):
    """Each date is ten years: four of work and two of retirement. Both accounts earn the same, and one opens at 65."""

    kind = "locked_account"
    initial_wealth: Array = pj.parameter("Free savings at 25, in decades of pay.", at_least=0)
    gross_return: Array = pj.parameter("The sure gross return over a decade.", above=0)
    discount: Array = pj.parameter("The discount factor over a decade.", above=0)
    present_bias: Array = pj.parameter("β, a further factor on everything after this decade.", above=0, at_most=1)
    naive: bool = pj.setting("Whether she expects to have no bias later.", default=False)
    most_locked: Array = pj.parameter("The greatest share of what she saves that may be locked.", at_least=0, at_most=1)
    pension: Array = pj.parameter("Income in retirement, as a share of pay.", above=0)
    preferences: pj.PowerUtility = pj.section("Attitude to risk.")

    dates = range(25, 85, 10)
    states = {"free": pj.Interval(0, 4, scale=0.5), "locked": pj.Interval(0, 4, scale=0.5)}

    def start(self) -> dict:
        return {"free": self.initial_wealth, "locked": 0.0}

    def cash(self, age: Array, state: pj.Record) -> Array:
        return state.free + jnp.where(age < 65, 1.0, self.pension + state.locked)

    def choices(self, age: Array, state: pj.Record) -> dict:
        return {"consumption": pj.Interval(0, self.cash(age, state)), "locking": pj.Interval(0, self.most_locked)}

    def step(self, age: Array, state: pj.Record, choice: pj.Record, shock: pj.Record) -> dict:
        saved = self.cash(age, state) - choice.consumption
        locked = jnp.where(age < 65, state.locked, 0.0) + choice.locking * saved
        return {"free": self.gross_return * (1 - choice.locking) * saved, "locked": self.gross_return * locked}

    def objective(self) -> pj.ExpectedUtility:
        return pj.ExpectedUtility(self.preferences, self.discount, present_bias=self.present_bias, naive=self.naive)
