"""A pooled annuity fund of a given size, beside drawdown and an annuity, when mortality is itself uncertain.

All members are alike and invest alike. Each year the living share the accounts of the dead. A pool of one
is drawdown. An annuity pays the credit that was expected at the outset, so the insurer bears both risks.
"""

import jax
import jax.numpy as jnp
from jax import Array

import pensionjax as pj


class PooledFund(pj.Problem):
    """Spend and invest from 65 to 99, with no bequest."""

    kind = "pooled_fund"
    members: Array = pj.parameter("How many join, herself included.", at_least=1, fixed=True)
    insured: bool = pj.setting("Whether an annuity takes the place of the pool.", default=False)
    loading: Array = pj.parameter("The insurer's margin.", default=0.0, at_least=0, rate=True)
    premium: Array = pj.parameter("Stock's mean log return over cash's.", default=0.03, rate=True)
    volatility: Array = pj.parameter("Its standard deviation.", default=0.16, at_least=0)
    mortality: pj.StochasticMortality = pj.section("Mortality and its risk.")
    preferences: pj.PowerUtility = pj.section("Attitude to risk.")

    dates = range(65, 100)
    states = {"account": pj.Interval(), "others": pj.Interval(), "factors": pj.Interval()}

    def survival(self, age: Array, state: pj.Record) -> Array:
        return 1 - self.mortality.death_probability(age, state.factors)

    @property
    def shocks(self) -> dict:
        def survivors(key: Array, age: Array, state: pj.Record) -> Array:
            return jax.random.binomial(key, *jax.lax.stop_gradient((state.others, self.survival(age, state))))

        return {
            "stock": pj.Normal(self.premium, self.volatility),
            "mortality": self.mortality,
            "others": pj.Sampler(survivors),
        }

    def start(self) -> dict:
        account = 100 / (1 + self.loading * self.insured)
        return {"account": account, "others": self.members - 1, "factors": self.mortality.start}

    def choices(self, age: Array, state: pj.Record) -> dict:
        return {"consumption": pj.Interval(0, state.account), "stock_share": pj.Interval(0, 1)}

    def step(self, age: Array, state: pj.Record, choice: pj.Record, shock: pj.Record) -> dict:
        credit = (1 + state.others) / (1 + shock.others)
        if self.insured:
            expected = self.mortality.start + (age - 65) * self.mortality.drift
            credit = 1 / (1 - self.mortality.death_probability(age, expected))
        growth = 1.01 * (1 + choice.stock_share * jnp.expm1(shock.stock))
        account = (state.account - choice.consumption) * growth * credit
        return {"account": account, "others": shock.others, "factors": shock.mortality["factors"]}

    def objective(self) -> pj.ExpectedUtility:
        return pj.ExpectedUtility(self.preferences, discount=1 / 1.01, survival=self.survival)
