"""What a target-date fund costs in a life cycle with ten states, after Duarte, Fonseca, Goodman and Parker (2021).

The model is in the spirit of theirs, with round numbers of our own. No grid can hold it, so ascent solves it, and each
fit gives its gap. With most risks switched off it has two states, and the grid checks it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import start
from jax import Array
from matplotlib.figure import Figure

import pensionjax as pj

RETIREMENT_AGE, TAX, STOCK_VOLATILITY = 65, 0.2, 0.17
MORTALITY = pj.GompertzMakeham(mode=88, scale=9.5)


def career(age: Array) -> Array:
    """Typical earnings, which rise from 1 at 25 to 1.6 at 52."""
    return 1.6 - 0.6 * ((age - 52) / 27) ** 2


def fund_share(age: Array) -> Array:
    """The target-date fund holds 90% in stock to 40, 50% at 65 and 30% from 72."""
    return jnp.interp(age, jnp.array([40, 65, 72]), jnp.array([0.9, 0.5, 0.3]))


class Saver(pj.Problem):
    """From 25 to 94, with savings and a retirement account that is untaxed until it is drawn, from 65."""

    match: Array = pj.parameter("What the employer adds to each unit paid in, up to 6% of earnings.", default=0.5)
    replacement: Array = pj.parameter("The share of mean earnings that the state pension adds.", default=0.2)
    flat_pension: Array = pj.parameter("The part of it that all get.", default=0.4)
    risks: Array = pj.parameter("1 for jobs, the cycle, rates, predictability and health; 0 for none.", default=1.0)
    in_fund: Array = pj.parameter(
        "For the account and for savings: 1 if it must hold the fund.", default=(0, 0), ndim=1
    )
    preferences: pj.PowerUtility = pj.section("Attitude to risk.")

    dates = range(25, 95)
    states = dict.fromkeys(
        ["savings", "account", "earning_power", "mean_earnings", "dividend_yield", "rate", "medical_need"],
        pj.Interval(),
    ) | dict.fromkeys(["recession", "unemployed", "ill"], pj.Options([0, 1]))

    @property
    def shocks(self) -> dict:
        def event(chance: Callable[[Array, pj.Record], Array]) -> pj.Discrete:
            def chances(age: Array, state: pj.Record) -> Array:
                happens = self.risks * chance(age, state)
                return jnp.stack([1 - happens, happens])

            return pj.Discrete([0, 1], chances)

        return {
            "market": pj.Normal(correlation=-0.8),  # to the stock, and to its dividend yield
            "own": pj.Normal(deviation=[0.1, 0.008, 0.3]),  # to earning power, the rate and medical need
            "recession": event(lambda age, state: 0.12 + 0.3 * state.recession),
            "unemployed": event(lambda age, state: 0.03 + 0.06 * state.recession + 0.3 * state.unemployed),
            "ill": event(lambda age, state: jnp.where(state.ill, 0.8, 0.01 * jnp.exp((age - 45) / 18))),
        }

    def start(self) -> dict:
        return dict.fromkeys(self.states, 0.0)

    def earnings(self, age: Array, state: pj.Record) -> Array:
        working = career(age) * jnp.exp(state.earning_power - 0.03 * state.recession) * (1 - 0.6 * state.unemployed)
        return jnp.where(age < RETIREMENT_AGE, working, 0.0)

    def cash(self, age: Array, state: pj.Record, choice: pj.Record) -> Array:
        pension = (age >= RETIREMENT_AGE) * (self.flat_pension + self.replacement * state.mean_earnings)
        medical = self.risks * 0.7 * pension * jax.nn.sigmoid(state.medical_need + 2 * state.ill - 2)
        taxable = self.earnings(age, state) - choice.contribution + choice.withdrawal + pension
        return state.savings + (1 - TAX) * taxable - medical

    def choices(self, age: Array, state: pj.Record) -> dict:
        least = self.in_fund * fund_share(age)
        most = least + 1 - self.in_fund
        return {
            "contribution": pj.Interval(0, 0.2 * self.earnings(age, state)),
            "withdrawal": pj.Interval(0, (age >= RETIREMENT_AGE) * state.account),
            "consumption": lambda choice: pj.Interval(0, self.cash(age, state, choice)),
            "savings_share": pj.Interval(least[1], most[1]),
            "account_share": pj.Interval(least[0], most[0]),
        }

    def step(self, age: Array, state: pj.Record, choice: pj.Record, shock: pj.Record) -> dict:
        (to_stock, to_yield), (to_earnings, to_rate, to_need) = shock.market, shock.own
        premium = 0.025 + 0.025 * state.dividend_yield - 0.08 * (shock.recession - 0.17 * self.risks)
        cash, stock = 1.01 + state.rate, (1.01 + state.rate) * jnp.exp(premium + STOCK_VOLATILITY * to_stock)
        earnings = self.earnings(age, state)
        paid_in = choice.contribution + self.match * jnp.minimum(choice.contribution, 0.06 * earnings)
        saved = self.cash(age, state, choice) - choice.consumption
        return {
            "savings": saved * (cash + choice.savings_share * (stock - cash)),
            "account": (state.account + paid_in - choice.withdrawal) * (cash + choice.account_share * (stock - cash)),
            "earning_power": 0.95 * state.earning_power + to_earnings,
            "mean_earnings": state.mean_earnings + earnings / (RETIREMENT_AGE - 25),
            "dividend_yield": 0.9 * state.dividend_yield + self.risks * (1 - 0.9**2) ** 0.5 * to_yield,  # standardised
            "rate": 0.8 * state.rate + self.risks * to_rate,
            "medical_need": 0.9 * state.medical_need + self.risks * to_need,
            "recession": shock.recession,
            "unemployed": shock.unemployed,
            "ill": shock.ill,
        }

    def observe(self, age: Array, state: pj.Record, choice: pj.Record) -> dict:
        saved = self.cash(age, state, choice) - choice.consumption
        kept = (1 - TAX) * (state.account + choice.contribution - choice.withdrawal)
        return {"stock_share": (saved * choice.savings_share + kept * choice.account_share) / (saved + kept + 1e-9)}

    def objective(self) -> pj.ExpectedUtility:
        return pj.ExpectedUtility(self.preferences, discount=0.96, survival=MORTALITY)


class PlainSaver(pj.Problem):
    """The same with no such risks, no match and a flat pension. Then the account is of no use, and two states do."""

    preferences: pj.PowerUtility = pj.section("Attitude to risk.")

    dates = range(25, 95)
    states = {"savings": pj.Interval(0, 150, scale=1), "earning_power": pj.Interval(-1.4, 1.4)}
    shocks = {"stock": pj.Normal(0.025, STOCK_VOLATILITY), "earnings": pj.Normal(0, 0.1)}

    def start(self) -> dict:
        return {"savings": 0.0, "earning_power": 0.0}

    def cash(self, age: Array, state: pj.Record) -> Array:
        income = jnp.where(age < RETIREMENT_AGE, career(age) * jnp.exp(state.earning_power), 0.7)
        return state.savings + (1 - TAX) * income

    def choices(self, age: Array, state: pj.Record) -> dict:
        return {"consumption": pj.Interval(0, self.cash(age, state)), "share": pj.Interval(0, 1)}

    def step(self, age: Array, state: pj.Record, choice: pj.Record, shock: pj.Record) -> dict:
        growth = 1.01 * (1 + choice.share * jnp.expm1(shock.stock))
        return {
            "savings": (self.cash(age, state) - choice.consumption) * growth,
            "earning_power": 0.95 * state.earning_power + shock.earnings,
        }

    def objective(self) -> pj.ExpectedUtility:
        return pj.ExpectedUtility(self.preferences, discount=0.96, survival=MORTALITY)


experiment = start("duarte_fonseca_goodman_parker", __doc__)
method = pj.GradientAscent(iterations=400 if experiment.quick else None)
model = Saver(preferences=pj.PowerUtility(risk_aversion=5))

# The saver in the fund makes every other decision as well as she can, and starts from the free saver's rule.
free = pj.solve(model, method)
rows = [["nowhere", 0.0, 0.0, float(100 * free.gap / free.value)]]
for name, in_fund in {"in the account": [1, 0], "in all savings": [1, 1]}.items():
    held = pj.optimise(pj.replace(model, {"in_fund": in_fund}), free, method)
    found = pj.compare(model, {"free": free.rule, name: held.rule})
    rows.append(
        [name, *map(float, (found.cost_percent[name], found.cost_percent_error[name], 100 * held.gap / held.value))]
    )
columns = ["the fund is held", "cost, percent of consumption", "standard error", "gap, percent"]
experiment.table("target_date_fund", pd.DataFrame(rows, columns=columns))

lives, figure = pj.simulate(model, free.rule), Figure()
axes, ages = figure.subplots(), np.asarray(lives.times)[:-1]  # nothing is saved at the last age
low, middle, high = np.asarray(lives.quantiles("stock_share", (0.1, 0.5, 0.9)))[:, :-1]
axes.fill_between(ages, low, high, alpha=0.2, label="Free saver, 10th to 90th percentile")
axes.plot(ages, middle, label="Free saver, median")
axes.plot(ages, fund_share(ages), "--", label="Target-date fund")
axes.set(xlabel="Age", ylabel="Share of all savings in stock", ylim=(-0.02, 1.02))
axes.legend(loc="lower left")
experiment.figure("stock_share", figure)

special = pj.solve(pj.replace(model, {"risks": 0, "match": 0, "replacement": 0, "flat_pension": 0.7}), method)
grid = pj.solve(PlainSaver(preferences=model.preferences))
rows = [
    ["ascent on ten states", float(special.value), float(special.error), float(special.gap)],
    ["grid on two", float(grid.value), float(grid.error), np.nan],
]
experiment.table("special_case", pd.DataFrame(rows, columns=["method", "certainty equivalent", "error", "gap"]))
