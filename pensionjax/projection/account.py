"""A member's account on scenarios.

At each date the cash flow q comes first, and then the investment:

    W' = (W + q) (Σ weight × gross return) (1 − fee)^Δ

q is a contribution before retirement and minus a withdrawal after it. A withdrawal is cut to what the fund holds, and
the first such date is ruin. Death is never drawn: each date is weighted by the chance of living to it.

A household has this law for each of its accounts. `budget` gives their cash flows, and `lives` says who is alive.
"""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pensionjax.core.named import items_of, named
from pensionjax.core.parts import Condition, OptionalParameter, parameter, real, section, setting
from pensionjax.core.trees import field_at, with_values
from pensionjax.economy.mortality import Mortality
from pensionjax.economy.scenarios.base import INFLATION, Scenarios
from pensionjax.economy.shocks import Markov, Normal, Shock
from pensionjax.economy.taxes import Benefit, Tax
from pensionjax.numerics.special import dot, within
from pensionjax.problem import Interval, Problem, Record, Weights
from pensionjax.problem.ranges import Options
from pensionjax.projection import budget, lives
from pensionjax.projection.household import BOTH, MEMBER, PARTNER, Expenses, Incomes, Partner, Pot, Pots
from pensionjax.projection.plan import Annuity, Constraints, Plan, Salary

_GRID_REACH = 60  # times all that is paid in


class Account(Problem):
    """A member's account. Its dates are ages.

    A rule sees `date` and `wealth`; `annuity`, the yearly income bought, if there is an annuity; `pay`, the salary over
    its mean, if that is risky; and `last_withdrawal` if it decides withdrawals. It gives `weights`, one for each of
    `held`, and in that last case the yearly `withdrawal` that it wants.

    In a household, it sees `wealth.NAME` for each account in the place of `wealth`, and any `alive`, `prices` and
    `partner_pay`. Beside the weights it gives `spending`, and each `withdrawal.NAME` and `deposit.NAME` in `choices`.
    """

    _stored_as = "projection.Account"
    scenarios: Scenarios = section("The source of returns.")
    assets: tuple[str, ...] | None = setting("The assets to hold. By default all of the scenarios'.", default=None)
    plan: Plan = section("Ages and cash flows.")
    salary: Salary = section("The salary.", default_factory=Salary)
    inflation: OptionalParameter = parameter(
        "Steady yearly inflation, for scenarios that have none of their own.", default=None, rate=True
    )
    annuity: Annuity | None = section("An annuity to buy.", default=None)
    mortality: Mortality | None = section("Without it, the member lives to the end of the plan.", default=None)
    constraints: Constraints = section("Limits on weights.", default_factory=Constraints)
    partner: Partner | None = section("A second person.", default=None)
    accounts: Pots | None = named("Accounts by name, in the place of the one fund.", Pots)
    incomes: Incomes | None = named("Dated incomes, by name.", Incomes)
    expenses: Expenses | None = named("Dated expenses, by name.", Expenses)
    tax: Tax | None = section("Income tax.", default=None)
    benefit: Benefit | None = section("A means-tested benefit.", default=None)

    def conditions(self) -> Iterator[Condition]:
        """The parts fit together."""
        plan, offered = self.plan, self.scenarios.assets
        known = isinstance(self.held, tuple) and set(self.held) <= set(offered)
        yield Condition("assets", known, f"must be among the scenarios' assets: {', '.join(offered)}")
        yield Condition("assets", 0 < len(self.held) == len(set(self.held)), "needs at least one, and no repeats")
        yield from self.constraints.fit(self.held)
        own_steps = self.scenarios.step in ("yearly", plan.step)
        yield Condition("scenarios.step", own_steps, "is decided by plan.step: set that instead")
        yield from self._inflation_conditions()
        if self.is_household:
            yield from self._household_conditions()
        else:
            saves = (plan.contribution_rate + plan.employer_rate > 0) & (plan.retirement_age > plan.entry_age)
            saves |= plan.initial_wealth > 0
            yield Condition("plan.initial_wealth", saves, "must be above 0 if nothing is paid in")
        accounts = {"plan": plan.account, "annuity": self.annuity and self.annuity.account}
        for key, name in (accounts | {"partner": self.partner and self.partner.account}).items():
            is_known = name is None or name in items_of(self.accounts)
            yield Condition(f"{key}.account", is_known, "must be the name of one of the `accounts`")
        is_joint = self.annuity is not None and self.annuity.survivor_share is not None
        yield Condition("annuity.survivor_share", not is_joint or self.partner is not None, "needs a partner")
        if self.mortality is not None:
            yield self.mortality.covers(plan.retirement_age, "plan.retirement_age")
        if self.annuity is not None:
            in_plan = plan.retirement_age <= self.annuity_age <= plan.end_age
            yield Condition("annuity.age", in_plan, "must be from plan.retirement_age to plan.final_age")
            pays = self.annuity_age < self._last_age
            yield Condition("annuity", pays, "would pay nothing: give a mortality or a later end")

    def _household_conditions(self) -> Iterator[Condition]:
        plan, which = self.plan, "with a partner, accounts, incomes, expenses, tax or a benefit"
        yield Condition("plan.step", plan.step == "yearly", f"must be yearly {which}")
        yield Condition("plan.money", plan.money == "real", f"must be real {which}: say what is not `indexed`")
        yield Condition("plan.final_age", plan.has_drawdown, f"must be above plan.retirement_age {which}")
        remedy = 'Give a strategy spending = {kind = "level", amount = ...}'
        yield Condition("plan.withdrawal", plan.withdrawal is None, f"cannot be set {which}. {remedy}")
        yield Condition("constraints.long_only", self.constraints.long_only, f"must be true {which}")
        if self.accounts is not None:
            yield Condition(
                "plan.initial_wealth", plan.initial_wealth == 0, "must be left out: give accounts.NAME.initial"
            )
        if self.mortality is not None:
            yield self.mortality.covers(plan.entry_age, "plan.entry_age")
        owners = {f"accounts.{name}.owner": pot.owner for name, pot in items_of(self.accounts).items()}
        for key, flow in self._flows.items():
            owners[f"{key}.person"] = flow.person
            ages = self.dates + (self.partner.age - plan.entry_age if self.partner and flow.person == "partner" else 0)
            last = (flow.age or 0) if flow.once else (flow.until or 201) - 1
            yield Condition(key, bool((flow.age or 0) <= ages[-1] and last >= ages[0]), "falls on no date of the plan")
        for key, person in owners.items():
            yield Condition(key, person != "partner" or self.partner is not None, "needs a partner")

    def _inflation_conditions(self) -> Iterator[Condition]:
        money, once = self.plan.money, INFLATION not in self.scenarios.series or self.inflation is None
        yield Condition("inflation", once, "cannot be set: the scenarios have their own")
        if self.has_prices:
            return
        remedy = "Set it, or give the scenarios an inflation series (for history, scenarios.price_file)"
        yield Condition(
            "inflation",
            self.scenarios.money == money,
            f"is needed to make {self.scenarios.money} returns {money}. {remedy}, or change plan.money",
        )
        annuity_is_level = self.annuity is None or self.annuity.indexed == (money == "real")
        yield Condition("inflation", annuity_is_level, f"is needed for this annuity in {money} money. {remedy}")
        yield Condition("inflation", not self._erodes, f"is needed for amounts that are not indexed. {remedy}")

    @property
    def is_household(self) -> bool:
        """Whether there is more than one member with one fund."""
        parts = self.partner, self.accounts, self.incomes, self.expenses, self.tax, self.benefit
        return any(part is not None for part in parts)

    @property
    def pots(self) -> dict[str, Pot]:
        """The accounts by name. Without any there is one, "fund", whose withdrawals are taxed."""
        if self.accounts is not None:
            return items_of(self.accounts)
        return {"fund": with_values(Pot(tax="withdrawals"), {"initial": self.plan.initial_wealth})}

    @property
    def annuity_account(self) -> str:
        """The name of the account that buys any annuity."""
        return (self.annuity and self.annuity.account) or next(iter(self.pots))

    @property
    def annuity_replaces(self) -> bool:
        """Whether an annuity is bought after withdrawals have begun, and so counts towards them."""
        return self.annuity is not None and self.annuity_age > self.plan.retirement_age

    @property
    def has_prices(self) -> bool:
        """Whether inflation is known."""
        return self.inflation is not None or INFLATION in self.scenarios.series

    @property
    def _flows(self) -> dict[str, Any]:
        by_key = {"incomes": self.incomes, "expenses": self.expenses}
        return {f"{key}.{name}": flow for key, flows in by_key.items() for name, flow in items_of(flows).items()}

    @property
    def _erodes(self) -> bool:
        """Whether some amount of a household's is fixed in nominal money."""
        return any(not part.indexed for part in (*self._flows.values(), self.tax) if part is not None)

    @property
    def _risky_salaries(self) -> dict[str, Array]:
        """The volatility of each, by the name of its state and its shock."""
        salaries = {"pay": self.salary, "partner_pay": self.partner and self.partner.salary}
        return {name: each.volatility for name, each in salaries.items() if each and each.volatility is not None}

    def fund(self, state: Mapping[str, Any]) -> Array:
        """All that the accounts hold in a `state`."""
        if not self.is_household:
            return state["wealth"]
        return sum((budget.balance(state, name) for name in self.pots), real(0.0))

    @property
    def held(self) -> tuple[str, ...]:
        """The assets, in the order of the weights."""
        return self.scenarios.assets if self.assets is None else self.assets

    @property
    def source(self) -> Scenarios:
        """The scenarios, in the plan's steps."""
        return self.scenarios.in_steps(self.plan.step)

    @property
    def joining_age(self) -> ArrayLike:
        """The age at which the member has `plan.initial_wealth` and `salary.initial`."""
        return self.plan.entry_age

    @property
    def annuity_age(self) -> int:
        """The age at which any annuity is bought."""
        return self.plan.retirement_age if self.annuity is None or self.annuity.age is None else self.annuity.age

    @property
    def _last_age(self) -> Any:
        """The age that nobody outlives."""
        return self.plan.end_age if self.mortality is None else self.mortality.last_age

    def survival(self, ages: ArrayLike) -> Array:
        """The chance of living from retirement to each age.

        Args:
            ages: in years, of any shape, which the result has too.
        """
        if self.mortality is None:
            return jnp.ones(np.shape(ages))
        return self.mortality.survival(self.plan.retirement_age, ages)

    def annuity_price(self, alive: ArrayLike = BOTH) -> Array:
        """The price of 1 a year:  (1 + loading) Σ Δ survival(t) (1 + interest)^−t,  over the steps t from purchase.

        Args:
            alive: who of a couple is alive then: 0 for both, 1 for the member and 2 for the partner. For both, the
                chance that only the partner lives counts by the survivor's share.
        """
        assert self.annuity is not None
        years, age, last = self.plan.step_years, self.annuity_age, self._last_age
        if (partner := self.partner) is not None and partner.mortality is not None:
            last = max(last, partner.mortality.last_age - partner.age + self.plan.entry_age)
        terms = years * np.arange(round((last - age) / years))
        member, other = lives.survival(self, age, age + terms)
        paid = member * (age + terms < self._last_age)
        if partner is not None:
            other *= (age + terms < self.plan.end_age) | (partner.mortality is not None)
            share = 0.0 if self.annuity.survivor_share is None else self.annuity.survivor_share
            paid = jnp.where(alive == PARTNER, other, paid + (alive == BOTH) * share * other * (1 - paid))
        discounts = jnp.exp(-terms * jnp.log1p(self.annuity.interest))
        return (1 + self.annuity.loading) * years * jnp.sum(paid * discounts)

    def mean_contribution(self, date: ArrayLike) -> Array:
        """The mean of what member and employer pay in on one date: an amount for that step, and not a yearly one.

        Args:
            date: the age, or an array of ages.
        """
        plan = self.plan
        working = plan.has_reached(date, self.joining_age) & ~plan.has_reached(date, plan.retirement_age)
        rate = plan.contribution_rate + plan.employer_rate
        return working * plan.step_years * rate * self.salary.mean(date, self.joining_age)

    def state_pension(self, date: ArrayLike) -> Array:
        """The yearly state pension.

        Args:
            date: the age, or an array of ages.
        """
        plan = self.plan
        return plan.state_pension * plan.has_reached(date, plan.state_pension_age or plan.retirement_age)

    def price_growth(self, shock: Record) -> Array:
        """The gross inflation of one step.

        Args:
            shock: one step's shocks. `shock.market` has each series' gross return by name.
        """
        if self.inflation is None:
            return shock.market[INFLATION]
        return (1 + self.inflation) ** self.plan.step_years

    def conversion(self, shock: Record, money: str) -> Array:
        """The factor that turns one step's growth in some money into growth in the plan's.

        Args:
            shock: one step's shocks. `shock.market` has each series' gross return by name.
            money: "real" or "nominal".
        """
        if money == self.plan.money:
            return real(1.0)
        return self.price_growth(shock) if money == "real" else 1 / self.price_growth(shock)

    def growth(self, weights: Any, shock: Record) -> Array:
        """What one unit of the fund becomes in a step:  (Σ weight × gross return) (1 − fee)^Δ,  in the plan's money.

        Args:
            weights: one for each of `held`.
            shock: one step's shocks. `shock.market` has each series' gross return by name.
        """
        gross = dot(weights, [shock.market[asset] for asset in self.held])
        after_fee = (1 - self.plan.fee) ** self.plan.step_years
        return gross * (self.conversion(shock, self.scenarios.money) * after_fee)

    @property
    def dates(self) -> np.ndarray:
        """The ages."""
        return self.plan.ages

    @property
    def states(self) -> dict[str, Interval | Options]:
        """The fund or the accounts, and whatever else this plan needs to remember."""
        most = _GRID_REACH * (self.plan.initial_wealth + jnp.sum(self.mean_contribution(self.dates)))
        states: dict[str, Any] = {"wealth": Interval(0, most) if self.constraints.long_only else Interval()}
        if self.is_household:
            states = {f"wealth.{name}": Interval() for name in self.pots}
        if self.annuity is not None:
            states["annuity"] = Interval(0, most / self.annuity_price())
        for name, volatility in self._risky_salaries.items():
            years = self.plan.end_age - self.plan.entry_age
            reach = jnp.exp(0.1 + 4 * volatility * years**0.5)  # four deviations of the last log pay
            states[name] = Interval(1 / reach, reach)
        if self.plan.decides_withdrawals:
            states["last_withdrawal"] = Interval()
        if self._erodes:
            states["prices"] = Interval()
        if self.partner is not None:
            states["alive"] = Options([BOTH, MEMBER, PARTNER])
        return states

    @property
    def shocks(self) -> dict[str, Shock]:
        """The returns, any shock to a salary, and any first death of a couple."""
        shocks: dict[str, Shock] = {"market": self.source, **dict.fromkeys(self._risky_salaries, Normal())}
        return (
            shocks
            if self.partner is None
            else shocks | {"alive": Markov("alive", partial(lives.given_a_survivor, self))}
        )

    def start(self) -> Mapping[str, Any]:
        """The fund or the accounts, less any annuity bought at once."""
        first = {"wealth": self.plan.initial_wealth, "annuity": 0.0, "last_withdrawal": 0.0, "alive": BOTH}
        first |= {f"wealth.{name}": pot.initial for name, pot in self.pots.items()} if self.is_household else {}
        return self._after_purchase(self.plan.entry_age, {name: first.get(name, 1.0) for name in self.states})

    def choices(self, date: Array, state: Record, /) -> dict[str, Any]:
        """The weights, and the yearly withdrawal that is wanted or a household's decisions.

        Args:
            date: the age, which is one of `dates`.
            state: the fund `wealth`, and any other state.
        """
        weights = Weights(self.held, *self.constraints.bounds(len(self.held)))
        if self.is_household:
            return budget.choices(self, date, state) | {"weights": weights}
        if self.plan.decides_withdrawals:
            return {"withdrawal": Interval(0.0), "weights": weights}
        return {"weights": weights}

    def withdrawals(self, date: Array, state: Record, choice: Record) -> tuple[Array, Array]:
        """The yearly withdrawal that one member wants on a `date`, in a `state` and by a `choice`, and that paid."""
        plan = self.plan
        if not plan.has_drawdown:
            return real(0.0), real(0.0)
        asked = choice.withdrawal if plan.withdrawal is None else plan.withdrawal
        wanted = jnp.where(plan.has_reached(date, plan.retirement_age), asked, 0.0)
        most = jnp.where(state.wealth < 0, 0.0, state.wealth) / plan.step_years
        return wanted, jnp.where(wanted > most, most, wanted)

    def grown(self, date: Array, invested: Array, growth: Array) -> Array:
        """What is `invested` on a `date` after a step's `growth`. A debt in retirement is not invested, and stays."""
        if self.constraints.long_only or not self.plan.has_drawdown:
            return invested * growth
        return invested * jnp.where((invested < 0) & self.plan.has_reached(date, self.plan.retirement_age), 1.0, growth)

    def step(self, date: Array, state: Record, choice: Record, shock: Record, /) -> Mapping[str, Any]:
        """The cash flow, the investment, and then any purchase that falls due.

        Args:
            date: the age, which is one of `dates`.
            state: the fund `wealth`, and any other state.
            choice: the `weights`, and any `withdrawal`.
            shock: one step's shocks. `shock.market` has each series' gross return by name.
        """
        years, growth, later = self.plan.step_years, self.growth(choice.weights, shock), {}
        if self.is_household:
            for name, invested in budget.moves(self, date, state, choice).invested(state).items():
                tax = budget.growth_tax(self, name, invested, growth, shock)
                later[f"wealth.{name}"] = self.grown(date, invested, growth) - tax
            wanted = jnp.maximum(choice.spending - budget.regular_income(self, date, state), 0)
        else:
            wanted, paid = self.withdrawals(date, state, choice)
            invested = state.wealth + self.mean_contribution(date) * state.get("pay", 1.0) - years * paid  # W + q
            if self.plan.has_drawdown:  # rounding must not leave a debt where the fund was emptied
                invested = within(invested, jnp.minimum(state.wealth, 0), jnp.inf)
            later["wealth"] = self.grown(date, invested, growth)
        if self.annuity is not None:
            later["annuity"] = state.annuity * self.conversion(shock, "real" if self.annuity.indexed else "nominal")
        for name, volatility in self._risky_salaries.items():  # a lognormal factor with a mean of one
            later[name] = state[name] * jnp.exp(volatility * years**0.5 * shock[name] - volatility**2 * years / 2)
        if self.plan.decides_withdrawals:
            later["last_withdrawal"] = wanted
        if self._erodes:
            later["prices"] = state.prices * self.price_growth(shock)
        if self.partner is not None:
            later["alive"] = shock.alive
            if self.annuity is not None:
                share = 0.0 if self.annuity.survivor_share is None else self.annuity.survivor_share
                later["annuity"] *= jnp.where((state.alive == BOTH) & (shock.alive == PARTNER), share, 1.0)
        return self._after_purchase(date + years, later)

    def annuitised(self, age: ArrayLike, fund: Array) -> Array:
        """What is spent on the annuity at an `age`, of the `fund` that buys it."""
        if self.annuity is None:
            return real(0.0)
        due = jnp.abs(real(age) - self.annuity_age) < self.plan.step_years / 2
        return jnp.where(due & (fund >= 0), self.annuity.share * fund, 0.0)

    def _after_purchase(self, age: ArrayLike, state: dict[str, Any]) -> dict[str, Any]:
        """`state`, with a share of the fund spent on the annuity if this is the `age` for that."""
        if self.annuity is None:
            return state
        name = f"wealth.{self.annuity_account}" if self.is_household else "wealth"
        spent, price = self.annuitised(age, state[name]), self.annuity_price(state.get("alive", BOTH))
        return state | {name: state[name] - spent, "annuity": state["annuity"] + spent / price}

    def observe(self, date: Array, state: Record, choice: Record, /) -> dict[str, Any]:
        """Yearly amounts, and whether the withdrawal was cut. Income is that from pensions and the fund.

        Args:
            date: the age, which is one of `dates`.
            state: the fund `wealth`, and any other state.
            choice: the `weights`, and any `withdrawal`.
        """
        if self.is_household:
            return budget.observed(self, date, state, choice)
        wanted, paid = self.withdrawals(date, state, choice)
        pay = state.get("pay", 1.0)
        working = ~self.plan.has_reached(date, self.plan.retirement_age)
        unpaid = wanted - paid - (state.annuity if self.annuity_replaces else 0.0)
        # Each date's rounding is of the size of the fund, which is about one withdrawal for each date.
        is_cut = unpaid > (64 + 4 * len(self.dates) ** 1.5) * jnp.finfo(paid.dtype).eps * wanted
        ruined = is_cut if self.constraints.long_only else is_cut | (~working & (state.wealth < 0))
        return {
            "salary": working * pay * self.salary.mean(date, self.joining_age),
            "contribution": pay * self.mean_contribution(date) / self.plan.step_years,
            "income": paid + state.get("annuity", 0.0) + self.state_pension(date),
            "unpaid": jnp.where(is_cut, unpaid, 0.0),
            "ruined": ruined,
        }

    def enriched(self, factor: Array) -> Self:
        """The member who saves `factor` times as much, the first fund included."""
        keys = [f"plan.{name}" for name in ("initial_wealth", "contribution_rate", "employer_rate")]
        keys += [f"accounts.{name}.initial" for name in items_of(self.accounts)]
        keys += ["partner.contribution_rate", "partner.employer_rate"] * (self.partner is not None)
        return with_values(self, {key: factor * field_at(self, key)[1] for key in keys})
