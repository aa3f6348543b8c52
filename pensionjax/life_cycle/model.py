"""The life cycle of Blake, Wright and Zhang (2008) and of Cocco, Gomes and Maenhout (2005), with a real plan's terms.

Each year a member with wealth W and income Y consumes c and holds a share α of the rest in each risky asset:

    W' = (W + Y + employer's contribution − c) (1 − fee) (1 + r + α·(μ + σ Z1))
    P' = P (1 + growth + (S' − S)/S + σ1 Z1 + σ2 Z2)          the permanent salary, while working
    Y' = P' (1 + σ3 Z3), or P' × unemployment_income

On retiring she spends a share k of the fund on an annuity due, and her income is level until she buys more.
"""

from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pensionjax.core.parts import Condition, Part, section
from pensionjax.economy.annuities import annuity_payments
from pensionjax.economy.epstein_zin import EpsteinZin
from pensionjax.economy.mortality import PMA92, Mortality
from pensionjax.life_cycle.annuity import Annuitisation, OptimalAnnuitisation
from pensionjax.life_cycle.market import LARGEST_SHOCK, Market
from pensionjax.life_cycle.plan import Plan
from pensionjax.life_cycle.salary import Salary
from pensionjax.numerics.special import dot


class Offers(NamedTuple):
    """The annuity due at each of a model's ages."""

    price: Array
    on_sale: Array


class Model(Part):
    """A member who chooses consumption, investment and annuitisation, year by year, until death."""

    preferences: EpsteinZin = section("Attitudes to risk, time and heirs.")
    market: Market = section("Cash and the risky assets.")
    salary: Salary = section("The salary.", default_factory=Salary)
    plan: Plan = section("Dates and terms.", default_factory=Plan)
    annuity: Annuitisation = section("The purchase of an annuity.", default_factory=OptimalAnnuitisation)
    mortality: Mortality = section("The member's mortality.", default_factory=PMA92)

    def conditions(self) -> Iterator[Condition]:
        """Returns and salaries stay positive, and the value exists."""
        first, last, retirement = self.mortality.first_age, self.mortality.last_age, self.plan.retirement_age
        yield Condition("plan.entry_age", self.plan.entry_age >= first, f"must be at least {first}, for this mortality")
        yield Condition("plan.retirement_age", retirement < last, f"must be below {last}, when all are dead")
        yield Condition(
            "annuity.mortality",
            self.pricing_mortality.first_age <= retirement < self.pricing_mortality.last_age,
            f"must cover the retirement age, {retirement}",
        )
        yield Condition(
            "salary.centre",
            self.salary.centre == "mean" or self.salary_shocks == "lognormal",
            "has no force on normal shocks: set it to 'mean', or set salary.shocks to 'lognormal'",
        )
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
    def pricing_mortality(self) -> Mortality:
        """The mortality on which annuities are priced."""
        other = getattr(self.annuity, "mortality", None)
        return self.mortality if other is None else other

    @property
    def annuity_price(self) -> Array:
        """The price at retirement of one unit a year until the final age, with any loading."""
        age, table = self.plan.retirement_age, self.pricing_mortality
        payments = min(self.plan.final_age + 1, table.last_age) - age
        terms, weights = (array[:payments] for array in annuity_payments(table, age))
        return (1 + getattr(self.annuity, "loading", 0.0)) * jnp.sum(
            weights * (1 + self.market.risk_free_rate) ** -terms
        )

    def annuity_offers(self) -> Offers:
        """The price at each of `ages`, and whether it is on sale.

        Gradual sales end at the age that, on the pricing mortality, nobody outlives.
        """
        ages, retirement, table = self.ages, self.plan.retirement_age, self.pricing_mortality
        if not self.annuity.gradual:
            return Offers(jnp.broadcast_to(self.annuity_price, ages.shape), jnp.asarray(ages == retirement))

        def earlier(later: Array, survival: Array) -> tuple[Array, Array]:
            return (1 + survival * later / (1 + self.market.risk_free_rate),) * 2

        priced = np.arange(retirement, self.plan.final_age + 1)
        survival = jnp.where(priced < priced[-1], 1 - table.death_probability(priced), 0.0)
        fair = jax.lax.scan(earlier, jnp.zeros(()), survival, reverse=True)[1][np.maximum(ages - retirement, 0)]
        on_sale = (ages == retirement) | ((ages > retirement) & (ages < table.closing_age) & (fair > 1))
        return Offers((1 + getattr(self.annuity, "loading", 0.0)) * fair, on_sale)

    def fund_growth(self, equity_share: ArrayLike, market_shock: ArrayLike) -> Array:
        """Next year's wealth over this year's savings. With several assets, both arguments have them first."""
        cash = 1 + self.market.risk_free_rate
        excess = self.market.equity_return(market_shock) - cash
        gain = dot(jnp.asarray(equity_share), excess) if self.market.several else equity_share * excess
        return (1 - self.plan.fee) * (cash + gain)

    @property
    def salary_shocks(self) -> str:
        """Whether the salary's shocks are "normal" or "lognormal"."""
        return self.salary.shocks or self.market.shocks

    def _shocked(self, mean: ArrayLike, noise: Array, variance: Array) -> Array:
        if self.salary_shocks == "normal":
            return mean + noise
        return mean * jnp.exp(noise - variance / 2 if self.salary.centre == "mean" else noise)

    def income_growth(self, age: ArrayLike, market_shock: ArrayLike, own_shock: ArrayLike) -> Array:
        """Next year's permanent income over that at `age`, given Z1 and Z2. It is one from the last salary on."""
        salary, earning = self.salary, jnp.less(age, self.plan.retirement_age - 1)
        mean = salary.mean_growth(jnp.where(earning, age, self.plan.entry_age))
        noise = salary.exposure * market_shock + salary.unhedgeable_volatility * own_shock
        variance = salary.exposure**2 + salary.unhedgeable_volatility**2
        return jnp.where(earning, self._shocked(mean, noise, variance), 1.0)

    def transitory_factor(self, age: ArrayLike, shock: ArrayLike, unemployed: ArrayLike) -> Array:
        """Income at `age` over permanent income, given Z3 and whether she is unemployed. It is one at entry."""
        deviation = self.salary.transitory_volatility
        employed = 1.0 if deviation is None else self._shocked(1.0, deviation * shock, deviation**2)
        at_risk = jnp.greater(age, self.plan.entry_age) & jnp.less(age, self.plan.retirement_age)
        return jnp.where(at_risk, jnp.where(unemployed, self.salary.unemployed, employed), 1.0)


def _value_conditions(model: Model) -> Iterator[Condition]:
    market, salary, plan, tastes = model.market, model.salary, model.plan, model.preferences
    working = np.arange(plan.entry_age, plan.retirement_age)
    deaths, mean_return = model.death_probabilities, 1 + market.risk_free_rate + market.equity_premium
    yield Condition(
        "market.equity_premium",
        jnp.all(mean_return > 0),
        "leaves equity a mean gross return of zero or less: raise it",
    )
    yield Condition(
        "market.volatility",
        jnp.all(mean_return > LARGEST_SHOCK * market.volatility) | (market.shocks == "lognormal"),
        "lets a normal return wipe out the fund. Lower it, or set market.shocks to 'lognormal'",
    )
    if salary.career is not None:
        yield Condition(
            "salary.career",
            salary.career.covers(working[0], working[-1]),
            f"must cover every working age, from {working[0]} to {working[-1]}",
        )
        levels = salary.career.level(working)
        yield Condition(
            "salary.career",
            jnp.all((levels > 0) & jnp.isfinite(levels)),
            "must give a positive, finite salary at every working age. A polynomial starts with its constant, and "
            "is of the log salary unless logarithmic is false",
        )
    yield Condition(
        "salary.profile_hump",
        jnp.all(salary.profile(working) > 0) & jnp.all(salary.mean_growth(working[:-1]) > 0),
        "and profile_slope make the salary zero or negative before retirement: move them toward 0",
    )
    yield Condition(
        "salary.unhedgeable_volatility",
        jnp.all(model.income_growth(working, -jnp.sign(salary.exposure) * LARGEST_SHOCK, -LARGEST_SHOCK) > 0),
        "with salary.exposure lets a normal shock wipe out the salary. Lower it, or set salary.shocks to 'lognormal'",
    )
    if salary.transitory_volatility is not None:
        yield Condition(
            "salary.transitory_volatility",
            jnp.all(model.transitory_factor(working, -LARGEST_SHOCK, False) > 0),
            "lets a normal shock wipe out a year's salary. Lower it, or set salary.shocks to 'lognormal'",
        )
    if salary.unemployment_probability is not None:
        yield Condition(
            "salary.unemployment_income",
            (salary.unemployed > 0) | (salary.unemployment_probability == 0) | plan.liquid,
            "of zero leaves nothing to consume while savings are locked: raise it, or set plan.liquid to true",
        )
    yield Condition(
        "plan.retirement_age",
        jnp.all(deaths[: len(working)] < 1),
        "is an age that nobody reaches under this mortality: lower it",
    )
    funded = plan.max_contribution_rate + plan.employer_contribution_rate + plan.initial_wealth > 0
    yield Condition(
        "plan.max_contribution_rate",
        funded | (((tastes.bequest == 0) | (tastes.bequeathed(0.0, 1.0) > 0)) & (plan.pension(1.0) > 0)),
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
