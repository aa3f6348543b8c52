"""A guaranteed minimum withdrawal benefit: kinks in the reward and in the law of motion, and decisions that jump."""

import jax.numpy as jnp
from jax import Array

import pensionjax as pj


class Guarantee(pj.Problem):
    """Withdraw at the end of each of ten years, whatever is left in the account. Over 10 a year bears a penalty."""

    kind = "guarantee"
    fee: Array = pj.parameter("The yearly charge on the account, taken continuously.", at_least=0, rate=True)
    volatility: Array = pj.parameter("The standard deviation of the account's log return.", above=0)
    interest: Array = pj.parameter("The continuous rate of interest.", default=0.05, rate=True)
    penalty: Array = pj.parameter("The share of an excess withdrawal that is lost.", default=0.1, at_least=0, at_most=1)

    dates = range(11)  # the contract is bought at 0, when nothing can be withdrawn
    states = {"account": pj.Interval(0, 1000), "guarantee": pj.Interval(0, 100)}
    shocks = {"market": pj.Normal()}

    def start(self) -> dict:
        return {"account": 100.0, "guarantee": 100.0}

    def choices(self, year: Array, state: pj.Record) -> dict:
        return {"withdrawal": pj.Interval(0, jnp.where(year > 0, state.guarantee, 0))}

    def step(self, year: Array, state: pj.Record, choice: pj.Record, shock: pj.Record) -> dict:
        growth = jnp.exp(self.interest - self.fee - self.volatility**2 / 2 + self.volatility * shock.market)
        return {
            "account": jnp.maximum(state.account - choice.withdrawal, 0) * growth,
            "guarantee": state.guarantee - choice.withdrawal,
        }

    def objective(self) -> pj.Rewards:
        def payment(year: Array, state: pj.Record, choice: pj.Record) -> Array:
            taken = choice.withdrawal
            left = jnp.maximum(state.account - taken, (1 - self.penalty) * (state.guarantee - taken))
            return taken - self.penalty * jnp.maximum(taken - 10, 0) + jnp.where(year == 10, left, 0)

        return pj.Rewards(payment, discount=jnp.exp(-self.interest))
