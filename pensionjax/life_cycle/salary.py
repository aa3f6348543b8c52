"""The salary: its profile by age, and its permanent and transitory risks."""

import abc
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.core import Tracer
from jax.typing import ArrayLike

from pensionjax.core.parts import (
    Condition,
    OptionalParameter,
    Parameter,
    Part,
    known,
    parameter,
    real,
    section,
    setting,
)


def in_numpy(array: Array) -> Any:
    """`array` in NumPy, where a check needs no compiling, unless it is being transformed."""
    return array if isinstance(array, Tracer) else known(array)


class Career(Part):
    """How the salary varies with age. Only its shape counts, since `salary.initial` sets the level."""

    @abc.abstractmethod
    def level(self, age: ArrayLike) -> Array:
        """The salary at `age`, in any unit."""

    def covers(self, first_age: int, last_age: int) -> ArrayLike:
        """Whether it is known at every age from `first_age` to `last_age`."""
        return True


class PolynomialCareer(Career):
    """A salary, or its logarithm, that is a polynomial in age."""

    kind = "polynomial"
    coefficients: Parameter = parameter("The coefficients of 1, age, age² and so on.", ndim=1)
    logarithmic: bool = setting("Whether the polynomial gives the log of the salary.", default=True)

    def conditions(self) -> Iterator[Condition]:
        """There is a polynomial."""
        yield Condition("coefficients", len(self.coefficients) > 0, "needs at least one number")

    def level(self, age: ArrayLike) -> Array:
        """The polynomial, or its exponential."""
        value = jnp.polyval(self.coefficients[::-1], real(age))
        return jnp.exp(value) if self.logarithmic else value


class TabulatedCareer(Career):
    """A salary at some ages, which grows at a steady rate between them."""

    kind = "table"
    from_file = "career"
    ages: Parameter = parameter("Rising ages that span the working years.", at_least=0, ndim=1, fixed=True)
    salaries: Parameter = parameter("The salary at each of those ages, in any unit.", above=0, ndim=1, fixed=True)

    def conditions(self) -> Iterator[Condition]:
        """Each age has a salary, and they are in order."""
        yield Condition("salaries", 0 < len(self.salaries) == len(self.ages), "needs one number for each of ages")
        ages = in_numpy(self.ages)
        yield Condition("ages", ages[1:] > ages[:-1], "must rise")

    def level(self, age: ArrayLike) -> Array:
        """Linear interpolation of the log salary."""
        return jnp.exp(jnp.interp(real(age), self.ages, jnp.log(self.salaries)))

    def covers(self, first_age: int, last_age: int) -> Array:
        """Whether the table spans these ages."""
        return (self.ages[0] <= first_age) & (self.ages[-1] >= last_age)


class Salary(Part):
    """A permanent salary that follows a profile S by age, times a transitory factor that is drawn anew each year.

    S = career × (1 + h1 (s − 1) + h2 (−1 + 4s − 3s²)), where s = (age − 20)/45.
    """

    _stored_as = "life_cycle.Salary"
    initial: Parameter = parameter("The salary at entry.", default=1.0, above=0)
    growth: Parameter = parameter("Mean yearly growth, on top of the career profile.", default=0.0, rate=True)
    exposure: Parameter = parameter("The loading σ1 of salary growth on equity's shock.", default=0.0, rate=True)
    unhedgeable_volatility: Parameter = parameter(
        "The loading σ2 of salary growth on a shock of its own.", default=0.0, at_least=0, rate=True
    )
    profile_slope: Parameter = parameter("The linear term h1 of the career profile.", default=0.0)
    profile_hump: Parameter = parameter("The quadratic term h2 of the career profile.", default=0.0)
    career: Career | None = section("A profile by age, which multiplies that of h1 and h2.", default=None)
    transitory_volatility: OptionalParameter = parameter(
        "The deviation σ3 of a shock to one year's salary alone.", default=None, at_least=0, rate=True
    )
    unemployment_probability: OptionalParameter = parameter(
        "The chance that a working year after the first is spent unemployed.",
        default=None,
        at_least=0,
        below=1,
        rate=True,
    )
    unemployment_income: OptionalParameter = parameter(
        "Income when unemployed, as a share of the permanent salary. By default none.",
        default=None,
        at_least=0,
        at_most=1,
        rate=True,
    )
    shocks: str | None = setting(
        "Whether the salary's shocks are 'normal' or 'lognormal'. By default, as market.shocks.",
        default=None,
        choices=("normal", "lognormal"),
    )
    centre: str = setting(
        "Whether a lognormal shock has a 'mean' of one, or a 'median' of one and so a mean log of zero.",
        default="mean",
        choices=("mean", "median"),
    )

    def conditions(self) -> Iterator[Condition]:
        """No setting is without effect."""
        yield Condition(
            "unemployment_income",
            self.unemployment_income is None or self.unemployment_probability is not None,
            "has no force without unemployment_probability: set that too",
        )

    @property
    def has_transitory_risk(self) -> bool:
        """Whether a year's income can differ from the permanent salary."""
        return self.transitory_volatility is not None or self.unemployment_probability is not None

    @property
    def unemployed(self) -> Array:
        """Income when unemployed, over the permanent salary."""
        return jnp.zeros(()) if self.unemployment_income is None else self.unemployment_income

    def profile(self, age: ArrayLike) -> Array:
        """S at `age`. With no `career` it is one at 65."""
        s = (age - 20) / 45
        quadratic = 1 + self.profile_slope * (s - 1) + self.profile_hump * (-1 + 4 * s - 3 * s * s)
        return quadratic if self.career is None else quadratic * self.career.level(age)

    def mean_growth(self, age: ArrayLike) -> Array:
        """Next year's permanent salary over that at `age`, before its shocks."""
        return self.growth + self.profile(age + 1) / self.profile(age)
