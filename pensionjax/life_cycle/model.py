"""The life cycle of Blake, Wright and Zhang (2008), with the options that a real plan needs.

Each year a member with wealth W and income Y consumes c and holds a share α of the rest in equity:

    W' = (W + Y + employer's contribution − c) (1 − fee) (1 + r + α (μ + σ Z1))
    Y' = Y (1 + growth + (S' − S)/S + σ1 Z1 + σ2 Z2)          while working

On retiring she spends a share k of the fund on an annuity due, and her income is level from then on.
"""

from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pensionjax.core.parts import Condition, Parameter, Part, parameter, section, setting
from pensionjax.economy.annuities import annuity_payments
from pensionjax.economy.epstein_zin import EpsteinZin
from pensionjax.economy.mortality import PMA92, Mortality
from pensionjax.life_cycle.plan import Annuitisation, OptimalAnnuitisation, Plan
from pensionjax.numerics.quadrature import normal_nodes

SHOCKS, PROBABILITIES = normal_nodes(9)
LARGEST_SHOCK = float(SHOCKS[-1])


class Market(Part):
    """Cash and equity, in real terms."""

    risk_free_rate: Parameter = parameter("The yearly return r on cash, which also prices annuities.", rate=True)
    equity_premium: Parameter = parameter("Equity's mean return μ over cash.", rate=True)
    volatility: Parameter = parameter("The standard deviation σ of equity's yearly return.", above=0, rate=True)
    shocks: str = setting(
        "Whether returns and salary growth are 'normal', clipped at ±4.51 deviations, or 'lognormal'.",
        default="normal",
        choices=("normal", "lognormal"),
    )

    def equity_return(self, shock: ArrayLike) -> Array:
        """Equity's gross return, given Z1."""
        mean = 1 + self.risk_free_rate + self.equity_premium
        if self.shocks == "normal":
            return mean + self.volatility * shock
        variance = jnp.log1p((self.volatility / mean) ** 2)
        return mean * jnp.exp(jnp.sqrt(variance) * shock - variance / 2)


class Salary(Part):
    """A salary that follows a career profile S = 1 + h1 (s − 1) + h2 (−1 + 4s − 3s²), where s = (age − 20)/45."""

    initial: Parameter = parameter("The salary at entry.", default=1.0, above=0)
    growth: Parameter = parameter("Mean yearly growth, on top of the career profile.", default=0.0, rate=True)
    exposure: Parameter = parameter("The loading σ1 of salary growth on equity's shock.", default=0.0, rate=True)
    unhedgeable_volatility: Parameter = parameter(
        "The loading σ2 of salary growth on a shock of its own.", default=0.0, at_least=0, rate=True
    )
    profile_slope: Parameter = parameter("The linear term h1 of the career profile.", default=0.0)
    profile_hump: Parameter = parameter("The quadratic term h2 of the career profile.", default=0.0)

    def profile(self, age: ArrayLike) -> Array:
        """S, which is one at 65."""
        s = (age - 20) / 45
        return 1 + self.profile_slope * (s - 1) + self.profile_hump * (-1 + 4 * s - 3 * s * s)

    def mean_growth(self, age: ArrayLike) -> Array:
        """Next year's expected salary over that at `age`."""
        return self.growth + self.profile(age + 1) / self.profile(age)


class Model(Part):
    """A member who chooses consumption, equity share and annuitisation, year by year, until death."""

    preferences: EpsteinZin = section("Attitudes to risk, time and heirs.")
    market: Market = section("Cash and equity.")
    salary: Salary = section("The salary.", default_factory=Salary)
    plan: Plan = section("Dates and terms.", default_factory=Plan)
    annuity: Annuitisation = section("The purchase of an annuity.", default_factory=OptimalAnnuitisation)
    mortality: Mortality = section("The member's mortality, which also prices annuities.", default_factory=PMA92)

    def conditions(self) -> Iterator[Condition]:
        """Returns and salaries stay positive, and the value exists."""
        first, last = self.mortality.first_age, self.mortality.last_age
        yield Condition("plan.entry_age", self.plan.entry_age >= first, f"must be at least {first}, for this mortality")
        yield Condition(
            "plan.retirement_age", self.plan.retirement_age < last, f"must be below {last}, when all are dead"
        )
        yield Condition("preferences.survival", self.preferences.survival == "inside", "must be 'inside' here")
        yield Condition("preferences.bequest_threshold", self.preferences.bequest_threshold is None, "must be 'none'")
        yield from _compiled_conditions(self)

    @property
    def ages(self) -> np.ndarray:
        """Every age at which the member may be alive."""
        return np.arange(self.plan.entry_age, min(self.plan.final_age + 1, self.mortality.last_age))

    @property
    def death_probabilities(self) -> Array:
        """q at each of `ages`. The last is one."""
        return jnp.append(self.mortality.death_probability(self.ages[:-1]), 1.0)

    @property
    def annuity_price(self) -> Array:
        """The price at retirement of one unit a year until the final age, with any loading."""
        age = self.plan.retirement_age
        terms, weights = (array[: self.ages[-1] + 1 - age] for array in annuity_payments(self.mortality, age))
        return (1 + getattr(self.annuity, "loading", 0.0)) * jnp.sum(
            weights * (1 + self.market.risk_free_rate) ** -terms
        )

    def fund_growth(self, equity_share: ArrayLike, market_shock: ArrayLike) -> Array:
        """Next year's wealth over this year's savings."""
        cash = 1 + self.market.risk_free_rate
        return (1 - self.plan.fee) * (cash + equity_share * (self.market.equity_return(market_shock) - cash))

    def income_growth(self, age: ArrayLike, market_shock: ArrayLike, own_shock: ArrayLike) -> Array:
        """Next year's income over that at `age`. It is one from the last salary on."""
        salary, earning = self.salary, jnp.less(age, self.plan.retirement_age - 1)
        mean = salary.mean_growth(jnp.where(earning, age, self.plan.entry_age))
        noise = salary.exposure * market_shock + salary.unhedgeable_volatility * own_shock
        variance = salary.exposure**2 + salary.unhedgeable_volatility**2
        growth = mean + noise if self.market.shocks == "normal" else mean * jnp.exp(noise - variance / 2)
        return jnp.where(earning, growth, 1.0)


_LOGNORMAL = "Lower it, or set market.shocks to 'lognormal'"


def _value_conditions(model: Model) -> Iterator[Condition]:
    market, salary, plan, tastes = model.market, model.salary, model.plan, model.preferences
    working = np.arange(plan.entry_age, plan.retirement_age)
    deaths = model.death_probabilities
    yield Condition(
        "market.equity_premium",
        market.equity_return(0.0) > 0,
        "leaves equity a mean gross return of zero or less: raise it",
    )
    yield Condition(
        "market.volatility",
        market.equity_return(-LARGEST_SHOCK) > 0,
        f"lets a normal return wipe out the fund. {_LOGNORMAL}",
    )
    yield Condition(
        "salary.profile_hump",
        jnp.all(salary.profile(working) > 0) & jnp.all(salary.mean_growth(working[:-1]) > 0),
        "and profile_slope make the salary zero or negative before retirement: move them toward 0",
    )
    yield Condition(
        "salary.unhedgeable_volatility",
        jnp.all(model.income_growth(working, -jnp.sign(salary.exposure) * LARGEST_SHOCK, -LARGEST_SHOCK) > 0),
        f"with salary.exposure lets a normal shock wipe out the salary. {_LOGNORMAL}",
    )
    yield Condition(
        "plan.retirement_age",
        jnp.all(deaths[: len(working)] < 1),
        "is an age that nobody reaches under this mortality: lower it",
    )
    funded = plan.max_contribution_rate + plan.employer_contribution_rate + plan.initial_wealth > 0
    yield Condition(
        "plan.max_contribution_rate",
        funded | ((tastes.bequest == 0) & (plan.pension(1.0) > 0)),
        "leaves nothing to bequeath or to retire on, so the value vanishes: raise it",
    )
    yield Condition(
        "plan.initial_wealth",
        (plan.initial_wealth <= 1e6 * salary.initial) | (tastes.eis <= 0.5) | plan.liquid,
        "is over a million salaries, beyond the grid for locked savings and eis above 0.5: lower it",
    )
    yield from tastes.limit_conditions(deaths)


@eqx.filter_jit
def _compiled_conditions(model: Model) -> list[Condition]:
    """Compiled as one, because they run whenever a model is built."""
    return list(_value_conditions(model))
