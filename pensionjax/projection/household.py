"""What makes a member's plan a household's: a partner, dated incomes and expenses, and several accounts."""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pensionjax.core.named import Named
from pensionjax.core.parts import Condition, OptionalParameter, Parameter, Part, parameter, real, section, setting
from pensionjax.economy.mortality import Mortality
from pensionjax.projection.plan import Salary

PEOPLE = ("member", "partner")
BOTH, MEMBER, PARTNER = range(3)  # who is alive


class Partner(Part):
    """A second person, whose death is independent of the member's."""

    age: int = setting("The partner's age at the first date.", at_least=0, at_most=130)
    mortality: Mortality | None = section("Without it, the partner lives to the end of the plan.", default=None)
    spending_scale: Parameter = parameter("What two must spend to live as well as one does on 1.", default=1.5, above=0)
    salary: Salary | None = section("The partner's salary, if any.", default=None)
    retirement_age: int | None = setting("The age at which that stops.", default=None, at_least=0, at_most=130)
    contribution_rate: Parameter = parameter(
        "The share of it that is paid in.", default=0.0, at_least=0, at_most=1, rate=True
    )
    employer_rate: Parameter = parameter(
        "The share that the employer adds.", default=0.0, at_least=0, at_most=1, rate=True
    )
    account: str | None = setting("The account that those go to. By default the member's.", default=None)
    state_pension: Parameter = parameter("A level yearly income for life, which is taxed.", default=0.0, at_least=0)
    state_pension_age: int | None = setting(
        "The age at which it starts. By default the retirement age, or at once.", default=None, at_least=0, at_most=130
    )

    def conditions(self) -> Iterator[Condition]:
        """A salary has an end, and contributions have a salary."""
        if self.salary is None:
            yield Condition("salary", self.contribution_rate + self.employer_rate == 0, "is needed for contributions")
        else:
            works = self.retirement_age is not None and self.retirement_age > self.age
            yield Condition("retirement_age", works, "must be above the age, for a salary to be paid")
        if self.mortality is not None:
            yield self.mortality.covers(self.age)


class Flow(Part):
    """A yearly amount from one age to another, or once."""

    amount: Parameter = parameter("The yearly amount, in the money of the first date.", at_least=0)
    person: str = setting(
        "Whose life it depends on, and whose ages these are. A household's lasts while either lives, by the member's.",
        default="household",
        choices=("household", *PEOPLE),
    )
    age: int | None = setting("The age at which it starts. By default at once.", default=None, at_least=0, at_most=200)
    until: int | None = setting("The first age without it. By default none.", default=None, at_least=1, at_most=200)
    once: bool = setting("Whether it is paid at `age` only.", default=False)
    indexed: bool = setting("Whether it rises with prices from the first date.", default=True)
    survivor_share: Parameter = parameter(
        "The share that goes on after that person's death.", default=0.0, at_least=0, at_most=1, rate=True
    )

    def conditions(self) -> Iterator[Condition]:
        """Its ages are in order, and only a person leaves a survivor."""
        yield Condition("until", self.until is None or self.until > (self.age or 0), "must be above age")
        yield Condition(
            "once", not self.once or (self.age is not None and self.until is None), "needs age, and no until"
        )
        if self.person == "household":
            yield Condition("survivor_share", self.survivor_share == 0, 'needs person = "member" or "partner"')

    def is_due(self, age: ArrayLike) -> Array:
        """Whether it is paid at an `age` of its person's."""
        last = (self.age or 0) + 1 if self.once else self.until or jnp.inf
        return (real(age) > (self.age or 0) - 0.5) & (real(age) < last - 0.5)


class Income(Flow):
    """An income from outside the accounts, such as a pension, a rent or a legacy."""

    taxed: bool = setting("Whether it is taxed, and counts against the benefit.", default=True)


class Expense(Flow):
    """A payment that is no part of spending, such as a mortgage or a gift."""


class Pot(Part):
    """One account, with its tax and its rules. A survivor takes it over on the same terms."""

    initial: Parameter = parameter("The balance at the first date.", default=0.0, at_least=0)
    owner: str = setting("Whose ages its rules go by, and whose income it gives.", default="member", choices=PEOPLE)
    tax: str = setting(
        "What is taxed: withdrawals, as income, from which deposits are deducted; each year's growth; or nothing.",
        default="nothing",
        choices=("withdrawals", "growth", "nothing"),
    )
    taxed_share: OptionalParameter = parameter(
        "The share of a withdrawal that is taxed. By default all.", default=None, at_least=0, at_most=1, rate=True
    )
    growth_tax: OptionalParameter = parameter("The rate of tax on a year's gain.", default=None, at_least=0, rate=True)
    earliest_age: int | None = setting("The age from which it can be drawn.", default=None, at_least=0, at_most=130)
    max_deposit: OptionalParameter = parameter(
        "The most that goes in a year. The plan's contributions count towards it, but are never cut.",
        default=None,
        at_least=0,
    )
    deposits_until: int | None = setting(
        "The first age at which nothing more can be put in. By default the owner's retirement age.",
        default=None,
        at_least=0,
        at_most=200,
    )
    least_ages: OptionalParameter = parameter(
        "The ages from which each least rate holds.", default=None, ndim=1, fixed=True
    )
    least_rates: OptionalParameter = parameter(
        "The least share of the balance that must be drawn.", default=None, at_least=0, at_most=1, rate=True, ndim=1
    )

    def conditions(self) -> Iterator[Condition]:
        """Its numbers are those of its tax, and its least withdrawals can be made."""
        yield Condition(
            "taxed_share", self.taxed_share is None or self.tax == "withdrawals", 'needs tax = "withdrawals"'
        )
        yield Condition("growth_tax", (self.growth_tax is None) != (self.tax == "growth"), 'goes with tax = "growth"')
        same_shape = getattr(self.least_ages, "shape", None) == getattr(self.least_rates, "shape", None)
        yield Condition("least_rates", same_shape, "needs one rate for each of least_ages")
        if self.least_ages is not None:
            yield Condition("least_ages", jnp.diff(self.least_ages) > 0, "must rise")
            yield Condition("least_ages", self.least_ages >= (self.earliest_age or 0), "must be at least earliest_age")

    @property
    def is_free(self) -> bool:
        """Whether money can go in and out at any time, without tax."""
        rules = self.earliest_age, self.max_deposit, self.deposits_until, self.least_ages
        return self.tax != "withdrawals" and all(rule is None for rule in rules)

    @property
    def income_share(self) -> Array | float:
        """The share of a withdrawal that is taxable income."""
        return float(self.tax == "withdrawals") if self.taxed_share is None else self.taxed_share

    def least_rate(self, age: ArrayLike) -> Array | float:
        """The least share that must be drawn at the owner's `age`."""
        if self.least_ages is None or self.least_rates is None:
            return 0.0
        return jnp.sum(jnp.diff(self.least_rates, prepend=0) * (real(age) > self.least_ages - 1e-3))


class Pots(Named):
    """A household's accounts, by name."""

    of: ClassVar = Pot


class Incomes(Named):
    """Its incomes, by name."""

    of: ClassVar = Income


class Expenses(Named):
    """Its expenses, by name."""

    of: ClassVar = Expense
