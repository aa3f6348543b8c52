"""The terms of a member's account: ages, cash flows, salary, annuity and limits on weights."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pensionjax.core.parts import Condition, OptionalParameter, Parameter, Part, parameter, real, setting
from pensionjax.economy.scenarios.base import FREQUENCIES, MONEY, PERIODS
from pensionjax.problem.ranges import SUM_TOLERANCE

UNLIMITED = 1e30  # a weight's limit where there is none


class Plan(Part):
    """Ages and cash flows. Every amount and rate is yearly, and is paid in equal parts at the start of each step."""

    _stored_as = "projection.Plan"
    entry_age: int = setting("The age at the first date.", at_least=0, at_most=130)
    retirement_age: int = setting("The age at which contributions stop.", at_least=0, at_most=130)
    final_age: int | None = setting(
        "The age at which the plan ends. By default the retirement age.", default=None, at_least=1, at_most=130
    )
    step: str = setting("The time between dates.", default="yearly", choices=FREQUENCIES)
    money: str = setting("Whether amounts and results are real or nominal.", default="real", choices=MONEY)
    initial_wealth: Parameter = parameter("The fund at the first date.", default=0.0, at_least=0)
    contribution_rate: Parameter = parameter(
        "The share of salary that the member pays in.", default=0.0, at_least=0, at_most=1, rate=True
    )
    employer_rate: Parameter = parameter(
        "The share of salary that the employer adds.", default=0.0, at_least=0, at_most=1, rate=True
    )
    fee: Parameter = parameter("The share of the fund that is charged in a year.", default=0.0, at_least=0, rate=True)
    withdrawal: OptionalParameter = parameter(
        "A level yearly withdrawal in retirement. Without one, the rule decides.", default=None, at_least=0
    )
    state_pension: Parameter = parameter("A level yearly income from outside the fund.", default=0.0, at_least=0)
    state_pension_age: int | None = setting(
        "The age at which it starts. By default the retirement age.", default=None, at_least=0, at_most=130
    )
    account: str | None = setting("The account that contributions go to. By default the first.", default=None)

    def conditions(self) -> Iterator[Condition]:
        """The ages are in order."""
        yield Condition("retirement_age", self.retirement_age >= self.entry_age, "must be at least entry_age")
        yield Condition("final_age", self.end_age >= self.retirement_age, "must be at least retirement_age")
        yield Condition("final_age", self.end_age > self.entry_age, "must be above entry_age")
        paid = self.has_drawdown or self.withdrawal is None
        yield Condition("withdrawal", paid, "is never paid: set final_age above retirement_age")
        in_time = self.state_pension_age is None or self.state_pension_age >= self.retirement_age
        yield Condition("state_pension_age", in_time, "must be at least retirement_age")

    @property
    def end_age(self) -> int:
        """The age after the last step."""
        return self.retirement_age if self.final_age is None else self.final_age

    @property
    def has_drawdown(self) -> bool:
        """Whether the plan goes on after retirement."""
        return self.end_age > self.retirement_age

    @property
    def decides_withdrawals(self) -> bool:
        """Whether withdrawals are the rule's to decide."""
        return self.has_drawdown and self.withdrawal is None

    @property
    def step_years(self) -> float:
        """Δ, the length of a step."""
        return 1 / PERIODS[self.step]

    @property
    def ages(self) -> np.ndarray:
        """The age at each date."""
        return self.entry_age + np.arange(self.row(self.end_age)) / PERIODS[self.step]

    def row(self, age: int) -> int:
        """The number, from 0, of the date at a whole `age` in years."""
        return (age - self.entry_age) * PERIODS[self.step]

    def has_reached(self, date: ArrayLike, age: ArrayLike) -> Array:
        """Whether `date` is at or after `age`, whatever the rounding of dates."""
        return real(date) > real(age) - self.step_years / 2


class Salary(Part):
    """A salary that grows steadily, along any profile, and with any lognormal shocks that last."""

    _stored_as = "projection.Salary"
    initial: Parameter = parameter("The yearly salary at the first date.", default=1.0, above=0)
    growth: Parameter = parameter("Its mean yearly growth.", default=0.0, rate=True)
    volatility: OptionalParameter = parameter(
        "The yearly deviation of its log, apart from markets.", default=None, at_least=0, rate=True
    )
    profile_ages: OptionalParameter = parameter("The ages of a career profile.", default=None, ndim=1, fixed=True)
    profile: OptionalParameter = parameter("Relative pay at those ages, before growth.", default=None, above=0, ndim=1)

    def conditions(self) -> Iterator[Condition]:
        """A profile has a level at each of its ages."""
        ages = self.profile_ages
        same_shape = getattr(ages, "shape", None) == getattr(self.profile, "shape", None)
        yield Condition("profile", same_shape, "needs one level for each of profile_ages")
        if ages is not None:
            yield Condition("profile_ages", jnp.diff(ages) > 0, "must rise")

    def mean(self, age: ArrayLike, first_age: ArrayLike) -> Array:
        """The mean yearly salary:  initial × (1 + growth)^(age − first_age) × profile(age)/profile(first_age).

        Args:
            age: in years, of any shape, which the result has too.
            first_age: the age at which the member earns `initial`.
        """
        grown = self.initial * jnp.exp((real(age) - first_age) * jnp.log1p(self.growth))
        if self.profile is None or self.profile_ages is None:
            return grown
        now, first = (jnp.interp(real(each), self.profile_ages, self.profile) for each in (age, first_age))
        return grown * now / first


class Annuity(Part):
    """A share of the fund buys an income that starts at once. It lasts for life, or without mortality to the end."""

    _stored_as = "projection.Annuity"
    share: Parameter = parameter("The share of the fund that is spent.", default=1.0, at_least=0, at_most=1, rate=True)
    age: int | None = setting("The age of purchase. By default the retirement age.", default=None, at_least=0)
    interest: Parameter = parameter("The rate that prices it: real if it is indexed, and else nominal.", rate=True)
    loading: Parameter = parameter("The insurer's margin on the fair price.", default=0.0, at_least=0, rate=True)
    indexed: bool = setting("Whether it rises with prices, or is level in nominal money.", default=True)
    survivor_share: OptionalParameter = parameter(
        "The share that goes on to a partner after the member's death.", default=None, at_least=0, at_most=1, rate=True
    )
    account: str | None = setting("The account that buys it, and is taxed alike. By default the first.", default=None)


class Constraints(Part):
    """Limits on the weights, which sum to one."""

    _stored_as = "projection.Constraints"
    long_only: bool = setting("No negative weight.", default=True)
    min_weights: OptionalParameter = parameter(
        "The least weight of each asset, or one number for all.", default=None, ndim=(0, 1)
    )
    max_weights: OptionalParameter = parameter(
        "The greatest weight of each asset, or one number for all.", default=None, ndim=(0, 1)
    )

    @property
    def active(self) -> bool:
        """Whether there is any limit."""
        return self.long_only or self.min_weights is not None or self.max_weights is not None

    def bounds(self, size: int) -> tuple[Array, Array]:
        """The least and the greatest weight of each of `size` assets."""
        low = real(-UNLIMITED) if self.min_weights is None else self.min_weights
        high = real(UNLIMITED) if self.max_weights is None else self.max_weights
        low = jnp.where(low < 0, 0.0, low) if self.long_only else low
        return jnp.broadcast_to(low, size), jnp.broadcast_to(high, size)

    def fit(self, assets: tuple[str, ...]) -> Iterator[Condition]:
        """The conditions that some portfolio of `assets` meets the limits."""
        for name in ("min_weights", "max_weights"):
            fits = np.shape(getattr(self, name)) in ((), (len(assets),))
            yield Condition(f"constraints.{name}", fits, f"needs one number, or one for each of {', '.join(assets)}")
        low, high = self.bounds(len(assets))
        yield Condition("constraints.max_weights", low <= high, "is below the least weight allowed: raise it")
        yield Condition("constraints.min_weights", low.sum() <= 1 + SUM_TOLERANCE, "add up to more than 1: lower them")
        yield Condition("constraints.max_weights", high.sum() >= 1 - SUM_TOLERANCE, "add up to less than 1: raise them")
