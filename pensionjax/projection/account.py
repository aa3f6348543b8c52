"""A member's account on scenarios.

At each date the cash flow q comes first, and then the investment:

    W' = (W + q) (Σ weight × gross return) (1 − fee)^Δ

q is a contribution before retirement and minus a withdrawal after it. A withdrawal is cut to what the fund holds, and
the first such date is ruin. Death is never drawn: each date is weighted by the chance of living to it.
"""

from collections.abc import Iterator, Mapping
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pensionjax.core.parts import Condition, OptionalParameter, parameter, real, section, setting
from pensionjax.core.trees import with_values
from pensionjax.economy.mortality import Mortality
from pensionjax.economy.scenarios.base import INFLATION, Scenarios
from pensionjax.economy.shocks import Normal, Shock
from pensionjax.numerics.special import dot
from pensionjax.problem import Interval, Problem, Record, Weights
from pensionjax.projection.plan import Annuity, Constraints, Plan, Salary

_GRID_REACH = 60  # times all that is paid in


class Account(Problem):
    """A member's account. Its dates are ages.

    A rule sees `date` and `wealth`; `annuity`, the yearly income bought, if there is an annuity; `pay`, the salary over
    its mean, if that is risky; and `last_withdrawal` if it decides withdrawals. It gives `weights`, one for each of
    `held`, and in that last case the yearly `withdrawal` that it wants.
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
        if self.mortality is not None:
            yield self.mortality.covers(plan.retirement_age, "plan.retirement_age")
        if self.annuity is not None:
            in_plan = plan.retirement_age <= self.annuity_age <= plan.end_age
            yield Condition("annuity.age", in_plan, "must be from plan.retirement_age to plan.final_age")
            pays = self.annuity_age < self._last_age
            yield Condition("annuity", pays, "would pay nothing: give a mortality or a later end")

    def _inflation_conditions(self) -> Iterator[Condition]:
        in_scenarios, money = INFLATION in self.scenarios.series, self.plan.money
        once = not in_scenarios or self.inflation is None
        yield Condition("inflation", once, "cannot be set: the scenarios have their own")
        if in_scenarios or self.inflation is not None:
            return
        remedy = "Set it, or give the scenarios an inflation series (for history, scenarios.price_file)"
        yield Condition(
            "inflation",
            self.scenarios.money == money,
            f"is needed to make {self.scenarios.money} returns {money}. {remedy}, or change plan.money",
        )
        annuity_is_level = self.annuity is None or self.annuity.indexed == (money == "real")
        yield Condition("inflation", annuity_is_level, f"is needed for this annuity in {money} money. {remedy}")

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

    def annuity_price(self) -> Array:
        """The price of 1 a year:  (1 + loading) Σ Δ survival(t) (1 + interest)^−t,  over the steps t from purchase."""
        assert self.annuity is not None
        years, age = self.plan.step_years, self.annuity_age
        terms = years * np.arange(round((self._last_age - age) / years))
        alive = 1.0 if self.mortality is None else self.mortality.survival(age, age + terms)
        discounts = jnp.exp(-terms * jnp.log1p(self.annuity.interest))
        return (1 + self.annuity.loading) * years * jnp.sum(alive * discounts)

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
    def states(self) -> dict[str, Interval]:
        """The fund, and whatever else this plan needs to remember."""
        most = _GRID_REACH * (self.plan.initial_wealth + jnp.sum(self.mean_contribution(self.dates)))
        states = {"wealth": Interval(0, most) if self.constraints.long_only else Interval()}
        if self.annuity is not None:
            states["annuity"] = Interval(0, most / self.annuity_price())
        if self.salary.volatility is not None:
            years = self.plan.end_age - self.plan.entry_age
            reach = jnp.exp(0.1 + 4 * self.salary.volatility * years**0.5)  # four deviations of the last log pay
            states["pay"] = Interval(1 / reach, reach)
        if self.plan.decides_withdrawals:
            states["last_withdrawal"] = Interval()
        return states

    @property
    def shocks(self) -> dict[str, Shock]:
        """The returns, and any shock to the salary."""
        if self.salary.volatility is None:
            return {"market": self.source}
        return {"market": self.source, "pay": Normal()}

    def start(self) -> Mapping[str, Any]:
        """The fund, less any annuity bought at once."""
        first = {"wealth": self.plan.initial_wealth, "annuity": 0.0, "pay": 1.0, "last_withdrawal": 0.0}
        return self._after_purchase(self.plan.entry_age, {name: first[name] for name in self.states})

    def choices(self, date: Array, state: Record, /) -> dict[str, Any]:
        """The weights, and the yearly withdrawal that is wanted.

        Args:
            date: the age, which is one of `dates`.
            state: the fund `wealth`, and any other state.
        """
        weights = Weights(self.held, *self.constraints.bounds(len(self.held)))
        if self.plan.decides_withdrawals:
            return {"withdrawal": Interval(0.0), "weights": weights}
        return {"weights": weights}

    def _withdrawals(self, date: Array, state: Record, choice: Record) -> tuple[Array, Array]:
        """The yearly withdrawal that is wanted, and the one that is paid."""
        plan = self.plan
        if not plan.has_drawdown:
            return real(0.0), real(0.0)
        asked = choice.withdrawal if plan.withdrawal is None else plan.withdrawal
        wanted = jnp.where(plan.has_reached(date, plan.retirement_age), asked, 0.0)
        most = jnp.where(state.wealth < 0, 0.0, state.wealth) / plan.step_years
        return wanted, jnp.where(wanted > most, most, wanted)

    def step(self, date: Array, state: Record, choice: Record, shock: Record, /) -> Mapping[str, Any]:
        """The cash flow, the investment, and then any purchase that falls due.

        Args:
            date: the age, which is one of `dates`.
            state: the fund `wealth`, and any other state.
            choice: the `weights`, and any `withdrawal`.
            shock: one step's shocks. `shock.market` has each series' gross return by name.
        """
        years = self.plan.step_years
        wanted, paid = self._withdrawals(date, state, choice)
        flow = self.mean_contribution(date) * state.get("pay", 1.0) - years * paid  # q
        later = {"wealth": (state.wealth + flow) * self.growth(choice.weights, shock)}
        if self.annuity is not None:
            later["annuity"] = state.annuity * self.conversion(shock, "real" if self.annuity.indexed else "nominal")
        if (volatility := self.salary.volatility) is not None:  # a lognormal factor with a mean of one
            later["pay"] = state.pay * jnp.exp(volatility * years**0.5 * shock.pay - volatility**2 * years / 2)
        if self.plan.decides_withdrawals:
            later["last_withdrawal"] = wanted
        return self._after_purchase(date + years, later)

    def _after_purchase(self, age: ArrayLike, state: dict[str, Any]) -> dict[str, Any]:
        """`state`, with a share of the fund spent on the annuity if this is the `age` for that."""
        if self.annuity is None:
            return state
        due = jnp.abs(real(age) - self.annuity_age) < self.plan.step_years / 2
        spent = jnp.where(due & (state["wealth"] >= 0), self.annuity.share * state["wealth"], 0.0)
        return state | {"wealth": state["wealth"] - spent, "annuity": state["annuity"] + spent / self.annuity_price()}

    def observe(self, date: Array, state: Record, choice: Record, /) -> dict[str, Any]:
        """Yearly amounts, and whether the withdrawal was cut. Income is that from pensions and the fund.

        Args:
            date: the age, which is one of `dates`.
            state: the fund `wealth`, and any other state.
            choice: the `weights`, and any `withdrawal`.
        """
        wanted, paid = self._withdrawals(date, state, choice)
        pay = state.get("pay", 1.0)
        working = ~self.plan.has_reached(date, self.plan.retirement_age)
        ruined = wanted - paid > 64 * jnp.finfo(paid.dtype).eps * wanted  # by more than rounding
        return {
            "salary": working * pay * self.salary.mean(date, self.joining_age),
            "contribution": pay * self.mean_contribution(date) / self.plan.step_years,
            "income": paid + state.get("annuity", 0.0) + self.state_pension(date),
            "unpaid": jnp.where(ruined, wanted - paid, 0.0),
            "ruined": ruined,
        }

    def enriched(self, factor: Array) -> Self:
        """The member who saves `factor` times as much, the first fund included."""
        names = ("initial_wealth", "contribution_rate", "employer_rate")
        return with_values(self, {f"plan.{name}": factor * getattr(self.plan, name) for name in names})
