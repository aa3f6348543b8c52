"""The life cycle of Blake, Wright and Zhang (2008) and of Cocco, Gomes and Maenhout (2005), with a real plan's terms.

Each year a member with wealth W and income Y consumes c and holds a share α of the rest in each risky asset:

    W' = (W + Y + employer's contribution − c) (1 − fee) (1 + r + α·(μ + σ Z1))
    P' = P (1 + growth + (S' − S)/S + σ1 Z1 + σ2 Z2)          the permanent salary, while working
    Y' = P' (1 + σ3 Z3), or P' × unemployment_income

On retiring she spends a share k of the fund on an annuity due, and her income is level until she buys more.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pensionjax.core.parts import Condition, real, section
from pensionjax.economy.annuities import annuity_payments
from pensionjax.economy.epstein_zin import EpsteinZin
from pensionjax.economy.mortality import PMA92, Mortality
from pensionjax.economy.shocks import Discrete, Normal, Shock
from pensionjax.life_cycle.annuity import Annuitisation, DeferredAnnuitisation, OptimalAnnuitisation
from pensionjax.life_cycle.conditions import conditions_of
from pensionjax.life_cycle.market import FURTHER_NODES, LARGEST_SHOCK, NODES, Market, clipped
from pensionjax.life_cycle.plan import Plan
from pensionjax.life_cycle.salary import Salary
from pensionjax.life_cycle.utility import LifetimeUtility
from pensionjax.numerics import quick
from pensionjax.numerics.special import dot, within
from pensionjax.problem import Interval, Objective, Problem, Record, Weights
from pensionjax.problem.member import MemberView


class Offers(NamedTuple):
    """At each of a model's ages, the price of a pension of one that starts then or, if later, at retirement."""

    price: Array
    on_sale: Array


class ByAge(NamedTuple):
    """What the methods of the `Problem` look up at one of a model's ages, or at all of them."""

    death_probability: Array
    annuity_price: Array
    on_sale: Array  # 0 or 1


class Model(Problem):
    """A member who chooses consumption, investment and annuitisation, year by year, until death.

    It is a `Problem`. A subclass that overrides `step`, or any other method that the fast solver does not call, is
    solved on the general grid.

    The states, on each birthday and before any annuity is bought there, are:

    * `wealth`: the fund.
    * `income`: the permanent salary, or from retirement the pension.
    * `transitory`: this year's income over `income`, if the salary has transitory shocks or unemployment.
    * `deferred_income`: the pension from retirement that has been bought so far, if deferred annuities are sold.

    The decisions are `annuitisation_ratio` if the member has a say in it, `consumption`, and `equity_share` or, with
    several risky assets, `weights`, of which cash is the last.
    """

    _stored_as = "life_cycle.Model"
    preferences: EpsteinZin = section("Attitudes to risk, time and heirs.")
    market: Market = section("Cash and the risky assets.")
    salary: Salary = section("The salary.", default_factory=Salary)
    plan: Plan = section("Dates and terms.", default_factory=Plan)
    annuity: Annuitisation = section("The purchase of an annuity.", default_factory=OptimalAnnuitisation)
    mortality: Mortality = section("The member's mortality.", default_factory=PMA92)
    _by_age: ByAge | None = eqx.field(default=None, kw_only=True, repr=False)  # see `tabulated`

    resource = "salary.initial"  # pyright: ignore[reportAssignmentType, reportIncompatibleMethodOverride]

    def conditions(self) -> Iterator[Condition]:
        """Returns and salaries stay positive, and the value exists."""
        return conditions_of(self)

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
        terms, alive = annuity_payments(self.pricing_mortality, self.plan.retirement_age)
        is_paid = self.plan.retirement_age + np.arange(len(terms)) <= self.plan.final_age
        fair = jnp.sum(jnp.where(is_paid, alive * (1 + self.market.risk_free_rate) ** -terms, 0.0))
        return (1 + getattr(self.annuity, "loading", 0.0)) * fair

    def annuity_offers(self) -> Offers:
        """The price at each of `ages`, and whether it is on sale.

        Gradual sales end at the age that, on the pricing mortality, nobody outlives.
        """
        if isinstance(self.annuity, DeferredAnnuitisation):
            return _deferred_offers(self, self.annuity)
        if self.annuity.gradual:
            return _gradual_offers(self)
        at_retirement = jnp.asarray(self.ages == self.plan.retirement_age)
        return Offers(jnp.broadcast_to(self.annuity_price, self.ages.shape), at_retirement)

    def fund_growth(self, equity_share: ArrayLike, market_shock: ArrayLike) -> Array:
        """Next year's wealth over this year's savings.

        Args:
            equity_share: α, or with several assets each one's share along the first axis.
            market_shock: Z1, or with several assets independent standard normals along the first axis.
        """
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
            return noise + mean
        return quick.exp(noise - variance / 2 if self.salary.centre == "mean" else noise) * mean

    def income_growth(self, age: ArrayLike, market_shock: ArrayLike, own_shock: ArrayLike) -> Array:
        """Next year's permanent income over that at `age`. It is one from the last salary on.

        Args:
            age: in whole years.
            market_shock: Z1, a standard normal that equity shares.
            own_shock: Z2, a standard normal that no asset spans.
        """
        salary, earning = self.salary, jnp.less(age, self.plan.retirement_age - 1)
        mean = salary.mean_growth(jnp.where(earning, age, self.plan.entry_age))
        noise = salary.exposure * market_shock + salary.unhedgeable_volatility * own_shock
        variance = salary.exposure**2 + salary.unhedgeable_volatility**2
        return jnp.where(earning, self._shocked(mean, noise, variance), 1.0)

    def transitory_factor(self, age: ArrayLike, shock: ArrayLike, unemployed: ArrayLike) -> Array:
        """Income at `age` over permanent income, given Z3 (`shock`) and whether `unemployed`. It is one at entry."""
        deviation = self.salary.transitory_volatility
        employed = 1.0 if deviation is None else self._shocked(1.0, deviation * shock, deviation**2)
        at_risk = jnp.greater(age, self.plan.entry_age) & jnp.less(age, self.plan.retirement_age)
        return jnp.where(at_risk, jnp.where(unemployed, self.salary.unemployed, employed), 1.0)

    @property
    def dates(self) -> np.ndarray:
        """The ages."""
        return self.ages

    @property
    def states(self) -> dict[str, Any]:
        """The ranges of the general grid. See `coordinates` for how it covers them."""
        salary, plan, market = self.salary, self.plan, self.market
        working = np.arange(plan.entry_age, plan.retirement_age)
        spread = jnp.exp(3.5 * jnp.hypot(salary.exposure, salary.unhedgeable_volatility) * len(working) ** 0.5)
        salaries = salary.initial * jnp.cumprod(jnp.append(1.0, salary.mean_growth(working[:-1])))
        growth = (1 + jnp.maximum(market.risk_free_rate + jnp.max(market.equity_premium), 0)) ** len(working)
        top = jax.lax.stop_gradient(2 * spread * jnp.max(salaries) + growth * plan.initial_wealth / 10)
        states = {
            "wealth": Interval(0, 50 * top, scale=0.3 * salary.initial),
            "income": Interval(0, top, scale=0.3 * salary.initial),
        }
        if salary.has_transitory_risk:
            low, high = self.transitory_factor(plan.entry_age + 1, np.array([-1, 1]) * LARGEST_SHOCK, False)
            if salary.unemployment_probability is not None:
                low = jnp.where(salary.unemployment_probability > 0, jnp.minimum(low, salary.unemployed), low)
            states["transitory"] = Interval(low, high + 0.1, scale=0.3)
        if self.annuity.deferred:
            states["deferred_income"] = Interval(0, top)
        return states

    @property
    def shocks(self) -> dict[str, Shock]:
        """Standard normals `market` (Z1), `salary` (Z2), `further_assets` and `transitory` (Z3), and `unemployed`."""
        shocks: dict[str, Shock] = {"market": Normal(nodes=NODES), "salary": Normal()}
        if (further := len(self.market.assets) - 1) > 0:
            shocks["further_assets"] = Normal(np.zeros(further), nodes=FURTHER_NODES)
        if self.salary.transitory_volatility is not None:
            shocks["transitory"] = Normal(nodes=NODES)
        if (chance := self.salary.unemployment_probability) is not None:
            shocks["unemployed"] = Discrete([False, True], jnp.stack([1 - chance, chance]))
        return shocks

    def start(self) -> dict[str, Any]:
        """The state at entry."""
        state = {"wealth": self.plan.initial_wealth, "income": self.salary.initial}
        if self.salary.has_transitory_risk:
            state["transitory"] = jnp.ones(())
        return state | {"deferred_income": jnp.zeros(())} if self.annuity.deferred else state

    def _at(self, age: Array) -> ByAge:
        by_age = self._by_age or _by_age(self)
        return jax.tree.map(lambda column: column[jnp.asarray(age - self.plan.entry_age, int)], by_age)

    def annuitised(self, age: Array, state: Record, choice: Record) -> tuple[Record, Array]:
        """The state once this year's annuity is bought, and the share of the fund that it took.

        Args:
            age: in whole years.
            state: before this year's annuity is bought.
            choice: this year's decisions, of which only `annuitisation_ratio` is read.
        """
        _, price, on_sale = self._at(age)
        if self.salary.has_transitory_risk:
            # No retiree has a factor but one. On the grid, any other would scale the annuity and put a kink at one.
            state = state | {"transitory": jnp.where(age < self.plan.retirement_age, state.transitory, 1.0)}
        ratio = jnp.where(on_sale > 0, self.annuity.applied(choice.get("annuitisation_ratio", 0.0)), 0.0)
        kept, bought = (1 - ratio) * state.wealth, ratio * state.wealth / price
        if not self.annuity.deferred:
            return state | {"wealth": kept, "income": state.income + bought}, ratio
        retired = age >= self.plan.retirement_age
        income = state.income + jnp.where(retired, bought, 0.0)
        deferred_income = state.deferred_income + jnp.where(retired, 0.0, bought)
        return state | {"wealth": kept, "income": income, "deferred_income": deferred_income}, ratio

    def cash(self, age: Array, state: Record, choice: Record) -> Array:
        """What there is to consume or save: the fund that the annuity leaves, and this year's income.

        Args:
            age: in whole years.
            state: before this year's annuity is bought.
            choice: this year's decisions, of which only `annuitisation_ratio` is read.
        """
        state, _ = self.annuitised(age, state, choice)
        return state.wealth + self.plan.inflow(age, this_years_income(state))

    def choices(self, age: Array, state: Record, /) -> dict[str, Any]:
        """The limits on each decision, at `age` and in `state`."""

        def consumption(choice: Record) -> Interval:
            least, most = self.plan.consumption_limits(age, this_years_income(self.annuitised(age, state, choice)[0]))
            most = within(most, 0.0, self.cash(age, state, choice))
            return Interval(within(least, 0.0, most), most)

        annuity = {"annuitisation_ratio": Interval(0, self._at(age).on_sale)} if self.annuity.chosen else {}
        if self.market.several:
            return annuity | {"consumption": consumption, "weights": Weights((*self.market.assets, "cash"))}
        return annuity | {"consumption": consumption, "equity_share": Interval(0, 1)}

    def step(self, age: Array, state: Record, choice: Record, shock: Record, /) -> dict[str, Any]:
        """The state on the next birthday. Whoever dies before it leaves its `wealth`.

        Args:
            age: in whole years.
            state: before this year's annuity is bought.
            choice: this year's decisions, within their limits.
            shock: the shocks of the coming year.
        """
        savings = self.cash(age, state, choice) - choice.consumption
        state, _ = self.annuitised(age, state, choice)

        equity, own, transitory = shock.market, shock.salary, shock.get("transitory", 0.0)  # Z1, Z2 and Z3
        if "normal" in (self.market.shocks, self.salary_shocks):
            equity = clipped(equity)
        if self.salary_shocks == "normal":
            own, transitory = clipped(own), clipped(transitory)
        market = jnp.append(equity, shock.get("further_assets", jnp.zeros(0))) if self.market.several else equity
        shares = choice.weights[:-1] if self.market.several else choice.equity_share

        retiring = age + 1 == self.plan.retirement_age
        pension = self.plan.pension(state.income) + state.get("deferred_income", 0.0)
        later = {
            "wealth": within(savings, 0.0, jnp.inf) * self.fund_growth(shares, market),
            "income": jnp.where(retiring, pension, state.income * self.income_growth(age, equity, own)),
        }
        if self.salary.has_transitory_risk:
            later["transitory"] = self.transitory_factor(age + 1, transitory, shock.get("unemployed", False))
        if self.annuity.deferred:
            later["deferred_income"] = jnp.where(age + 1 < self.plan.retirement_age, state.deferred_income, 0.0)
        return later

    def member(self) -> MemberView:
        """The view through which the usual strategies see her."""
        portfolio, assets = "weights" if self.market.several else "equity_share", (*self.market.assets, "cash")
        return MemberView(
            retirement_age=self.plan.retirement_age, portfolio=portfolio, assets=assets, keys={"fee": "plan.fee"}
        )

    def objective(self) -> Objective:
        """Epstein-Zin utility of consumption and of the bequest."""

        def bequest(age: Array, state: Record, choice: Record, next_state: Record, shock: Record) -> Array:
            return self.preferences.bequeathed(next_state.wealth, self.annuitised(age, state, choice)[0].income)

        def survival(age: Array, state: Record) -> Array:
            return 1 - self._at(age).death_probability

        return LifetimeUtility(self.preferences, survival, bequest)


def _deferred_offers(model: Model, annuity: DeferredAnnuitisation) -> Offers:
    """Before retirement, the price then, discounted for interest and death and with the deferred annuity's loading."""
    ages, retirement = model.ages, model.plan.retirement_age
    working = np.minimum(ages, retirement)
    alive = model.pricing_mortality.survival(working, retirement)
    discount = (1 + model.market.risk_free_rate) ** (working - retirement)
    loading = annuity.loading if annuity.deferred_loading is None else annuity.deferred_loading
    factor = jnp.where(ages < retirement, alive * discount * (1 + loading) / (1 + annuity.loading), 1.0)
    return Offers(factor * model.annuity_price, jnp.asarray(ages <= retirement))


def _gradual_offers(model: Model) -> Offers:
    """The fair price is ä(x) = 1 + p(x) ä(x + 1)/(1 + r)."""
    ages, plan, table = model.ages, model.plan, model.pricing_mortality

    def earlier(later: Array, survival: Array) -> tuple[Array, Array]:
        price = 1 + survival * later / (1 + model.market.risk_free_rate)
        return price, price

    priced = np.arange(max(plan.entry_age, table.first_age), plan.final_age + 1)
    survival = jnp.where(priced < plan.final_age, 1 - table.death_probability(priced), 0.0)
    _, prices = jax.lax.scan(earlier, jnp.zeros(()), survival, reverse=True)
    fair = prices[jnp.maximum(ages, plan.entry_age + plan.working_years) - priced[0]]
    still_sold = (ages > plan.retirement_age) & (ages < table.closing_age) & (fair > 1)
    return Offers((1 + getattr(model.annuity, "loading", 0.0)) * fair, (ages == plan.retirement_age) | still_sold)


@eqx.filter_jit  # so that it is traced once, however often a model that is not `tabulated` asks
def _by_age(model: Model) -> ByAge:
    return ByAge(model.death_probabilities, *map(real, model.annuity_offers()))


def tabulated(model: Model) -> Model:
    """`model` with its `ByAge` worked out, so that it is not compiled anew for every call of `step`.

    The copy is for one solve or simulation: it would not follow a change of parameters.
    """
    return eqx.tree_at(lambda m: m._by_age, model, _by_age(model), is_leaf=lambda node: node is None)


def this_years_income(state: Record) -> Array:
    """Permanent income times any transitory factor."""
    return state.income * state.transitory if "transitory" in state else state.income
