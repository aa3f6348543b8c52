"""A retired couple with a taxed account and an untaxed one: tax brackets, and survival that depends on the state."""

import jax.numpy as jnp
from jax import Array

import pensionjax as pj

BOTH, ELDER, YOUNGER = range(3)  # who is alive


class Couple(pj.Problem):
    """Two people of 70 and 67 draw on a pension account and on savings for 34 years, while either lives."""

    kind = "couple"
    initial_pension: Array = pj.parameter("The account whose withdrawals are taxed as income.", at_least=0)
    initial_savings: Array = pj.parameter("The account that is not taxed.", at_least=0)
    thresholds: Array = pj.parameter("The income of one person at which each rate of tax starts.", ndim=1)
    rates: Array = pj.parameter("The marginal rates of tax.", ndim=1, at_least=0, below=1)
    elder: pj.GompertzMakeham = pj.section("The mortality of the one who is 70.")
    younger: pj.GompertzMakeham = pj.section("The mortality of the one who is 67.")
    preferences: pj.PowerUtility = pj.section("Attitude to risk.")

    dates = range(34)
    states = {
        "pension": pj.Interval(0, 3000),
        "savings": pj.Interval(0, 2000),
        "alive": pj.Options([BOTH, ELDER, YOUNGER]),
    }

    @property
    def shocks(self) -> dict:
        def given_a_survivor(year: Array) -> Array:
            chances = self.transitions(year)
            return chances / chances.sum(axis=1, keepdims=True)

        return {"market": pj.Normal(), "alive": pj.Markov("alive", given_a_survivor)}

    def transitions(self, year: Array) -> Array:
        """The chances of who is alive a year later. What a row lacks of 1 is the chance that nobody is."""
        elder, younger = self.elder.survival(70 + year, 71 + year), self.younger.survival(67 + year, 68 + year)
        return jnp.array(
            [[elder * younger, elder * (1 - younger), (1 - elder) * younger], [0, elder, 0], [0, 0, younger]]
        )

    def start(self) -> dict:
        return {"pension": self.initial_pension, "savings": self.initial_savings, "alive": BOTH}

    def cash(self, year: Array, state: pj.Record, withdrawal: Array) -> Array:
        people = jnp.where(state.alive == BOTH, 2, 1)
        income = withdrawal + 12 * people + jnp.where(state.alive == YOUNGER, 5, 10)
        tax = people * jnp.sum(jnp.diff(self.rates, prepend=0) * jnp.maximum(income / people - self.thresholds, 0))
        mortgage, legacy = 6 * (year <= 4), 80 * (year == 8)
        return state.savings + income - tax - mortgage + legacy

    def choices(self, year: Array, state: pj.Record) -> dict:
        return {
            "withdrawal": pj.Interval(0, state.pension),
            "consumption": lambda choice: pj.Interval(0, self.cash(year, state, choice.withdrawal)),
            "equity_share": pj.Interval(0, 1),
        }

    def step(self, year: Array, state: pj.Record, choice: pj.Record, shock: pj.Record) -> dict:
        variance = jnp.log(1 + (0.17 / 1.05) ** 2)
        equity = 1.05 * jnp.exp(jnp.sqrt(variance) * shock.market - variance / 2)
        growth = 1.01 + choice.equity_share * (equity - 1.01)
        return {
            "pension": (state.pension - choice.withdrawal) * growth,
            "savings": (self.cash(year, state, choice.withdrawal) - choice.consumption) * growth,
            "alive": shock.alive,
        }

    def objective(self) -> pj.ExpectedUtility:
        return pj.ExpectedUtility(
            self.preferences,
            discount=0.97,
            consumption=lambda year, state, choice: choice.consumption / jnp.where(state.alive == BOTH, 1.5, 1),
            survival=lambda year, state: self.transitions(year)[state.alive].sum(),
        )
