"""The terms of a plan: dates, limits on contributions and on investment, and charges."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pensionjax.core.parts import Condition, OptionalParameter, Parameter, Part, parameter, setting
from pensionjax.numerics.special import within


class Mandate(NamedTuple):
    """The choices that a strategy takes out of the member's hands. Its flags are 0 or 1, so all share one program."""

    fixes_contributions: Array
    contribution_rate: Array
    fixes_shares: Array  # at each age from entry
    shares: Array  # shape (ages,) or (ages, assets)


class Plan(Part):
    """The member's dates and the plan's terms. Only a strategy sets `mandate`, to the choices that it fixes."""

    _stored_as = "life_cycle.Plan"
    entry_age: int = setting("The age at the first salary.", default=20, at_least=0, at_most=150)
    retirement_age: int = setting("The age at the first pension.", default=65, at_least=1, at_most=150)
    final_age: int = setting("The last age at which anyone consumes.", default=119, at_least=1, at_most=199)
    initial_wealth: Parameter = parameter("The fund at entry.", default=0.0, at_least=0)
    min_contribution_rate: Parameter = parameter(
        "The least share of salary that the member pays in.", default=0.0, at_least=0, below=1, rate=True
    )
    max_contribution_rate: Parameter = parameter(
        "The greatest share of salary that the member pays in.", default=1.0, at_least=0, at_most=1, rate=True
    )
    employer_contribution_rate: Parameter = parameter(
        "What the employer pays in on top, as a share of salary.", default=0.0, at_least=0, rate=True
    )
    fee: Parameter = parameter("The share of the fund that is charged each year.", default=0.0, at_least=0, rate=True)
    state_pension: OptionalParameter = parameter(
        "A level pension from retirement, as a share of the last permanent salary.",
        default=None,
        at_least=0,
        at_most=1,
        rate=True,
    )
    liquid: bool = setting("Whether savings can be drawn before retirement.", default=False)
    mandate: Mandate | None = eqx.field(default=None, kw_only=True)

    def conditions(self) -> Iterator[Condition]:
        """The ages are in order, and some contribution meets the limits."""
        yield Condition("retirement_age", self.retirement_age > self.entry_age, "must be above entry_age")
        yield Condition("final_age", self.final_age >= self.retirement_age, "must be at least retirement_age")
        least, most = self.min_contribution_rate, self.max_contribution_rate
        yield Condition("max_contribution_rate", most >= least, "must be at least min_contribution_rate")
        if self.liquid:
            problem = "has no force when savings can be drawn: set it to 0, or set liquid to false"
            yield Condition("min_contribution_rate", least == 0, problem)

    @property
    def working_years(self) -> int | Array:
        """The years from entry to retirement, which is also the row of the retirement age in a table by age."""
        return self.retirement_age - self.entry_age

    def inflow(self, age: ArrayLike, income: ArrayLike) -> Array:
        """The year's `income` at `age`, with the employer's contribution."""
        return jnp.where(jnp.less(age, self.retirement_age), 1 + self.employer_contribution_rate, 1.0) * income

    def consumption_limits(self, age: ArrayLike, income: ArrayLike) -> tuple[Array, Array]:
        """The least and the most that the plan's terms let the member consume. She can never borrow either.

        Args:
            age: in whole years.
            income: that year's salary or pension.
        """
        working = jnp.less(age, self.retirement_age)
        least = jnp.where(working, (1 - self.max_contribution_rate) * income, 0.0)
        most = jnp.where(working & (not self.liquid), (1 - self.min_contribution_rate) * income, jnp.inf)
        if self.mandate is None:
            return least, most
        fixed = working & (self.mandate.fixes_contributions > 0)
        consumption = within((1 - self.mandate.contribution_rate) * income, least, most)
        return jnp.where(fixed, consumption, least), jnp.where(fixed, consumption, most)

    def permitted(self, age: ArrayLike, income: ArrayLike, unconstrained: Array) -> tuple[Array, Array]:
        """The consumption nearest to `unconstrained` that the terms allow, and whether a limit binds.

        Args:
            age: in whole years.
            income: that year's salary or pension.
            unconstrained: what she would consume with no limits, in the same money as `income`.
        """
        least, most = self.consumption_limits(age, income)
        too_much, too_little = unconstrained >= most, unconstrained <= least
        return jnp.where(too_much, most, jnp.where(too_little, least, unconstrained)), too_much | too_little

    def mandated(self, age: ArrayLike, shares: Array) -> Array:
        """`shares`, or those that the mandate fixes at `age`. Several assets run along the first axis."""
        if self.mandate is None:
            return shares
        row = jnp.subtract(age, self.entry_age).astype(jnp.int32)
        fixed = self.mandate.shares[row]
        fixed = fixed.reshape(fixed.shape + (1,) * (shares.ndim - fixed.ndim))
        return jnp.where(self.mandate.fixes_shares[row] > 0, fixed, shares)

    def pension(self, last_salary: ArrayLike) -> Array:
        """The yearly state pension, given the `last_salary` without its transitory shock."""
        return jnp.asarray(last_salary) * (0.0 if self.state_pension is None else self.state_pension)


class OpenPlan(Plan):
    """A plan whose retirement age is traced, so that a sweep compiles once for every age. It must be a whole number."""

    retirement_age: Parameter = parameter("The age at the first pension.", at_least=1, at_most=150)  # pyright: ignore

    @classmethod
    def of(cls, plan: Plan) -> "OpenPlan":
        """The same terms as `plan`."""
        return cls(**{field.name: getattr(plan, field.name) for field in dataclasses.fields(plan)})

    @property
    def working_years(self) -> Array:
        """As an index."""
        return (self.retirement_age - self.entry_age).astype(jnp.int32)
