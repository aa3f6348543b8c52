"""Mortality: the chance that someone of one age lives to another.

Every method broadcasts over arrays of ages, takes fractional ages and is differentiable. Nobody is alive at
`last_age`. An age below `first_age` is refused, or gives NaN where `jit` hides it.

Within a table, the cumulative force of mortality is a monotone cubic through its values at whole ages. The table is
then met exactly and the hazard is continuous, so results have a derivative in age even at a birthday.
"""

import abc
import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pensionjax.core.parts import Condition, Parameter, Part, parameter, real, require, setting
from pensionjax.numerics.special import within

_LAST_AGE = "The age by which everyone has died."
_MULTIPLIER = "A factor on the force of mortality at every age: 0.9 is 10% lighter."


class Mortality(Part):
    """The interface of a mortality model. A new one needs `first_age`, `last_age`, `_survival` and `_hazard`."""

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    @abc.abstractmethod
    def _survival(self, age: Array, later_age: Array) -> Array:
        """`survival`, for first_age ≤ age ≤ later_age ≤ last_age."""

    @abc.abstractmethod
    def _hazard(self, age: Array) -> Array:
        """`hazard`, for first_age ≤ age ≤ last_age."""

    @property
    def closing_age(self) -> Array:
        """The age from which everyone left dies within a year. Survival may have a kink there."""
        return real(self.last_age - 1)

    def covers(self, age: ArrayLike, key: str = "age") -> Condition:
        """The condition that a life can be followed from an age.

        Args:
            age: in years.
            key: where the model holds that age, for the message.
        """
        problem = f"must be at least {self.first_age} and below {self.last_age}, the ages that the mortality covers"
        return Condition(key, jnp.logical_and(real(age) >= self.first_age, real(age) < self.last_age), problem)

    def survival(self, age: ArrayLike, later_age: ArrayLike) -> Array:
        """The probability of living from one age to another.

        Args:
            age: in years, whole or not, and at least `first_age`.
            later_age: in years. It broadcasts with `age`, and where it is not later the probability is one.
        """
        age, later_age = real(age), real(later_age)
        start = self._within(age)
        chance = self._survival(start, self._within(jnp.where(later_age < start, start, later_age)))
        return self._checked(age, jnp.where((later_age >= self.last_age) & (later_age > age), 0.0, chance))

    def hazard(self, age: ArrayLike) -> Array:
        """The force of mortality at each `age`, per year. It stays finite at and beyond the last age."""
        return self._checked(real(age), self._hazard(self._within(real(age))))

    def death_probability(self, age: ArrayLike) -> Array:
        """q: the probability that someone alive at `age` dies within a year."""
        return 1 - self.survival(age, real(age) + 1)

    def _within(self, age: Array) -> Array:
        return within(age, self.first_age, self.last_age)  # not `clip`, which halves the derivative at its ends

    def _checked(self, age: Array, value: Array) -> Array:
        problem = f"must be at least {self.first_age}, the first age that the mortality covers"
        require(Condition("age", age >= self.first_age, problem))
        return jnp.where(age >= self.first_age, value, jnp.nan)


class NoMortality(Mortality):
    """Nobody dies before `last_age`."""

    kind = "none"
    first_age: ClassVar[int] = 0
    last_age: int = setting(_LAST_AGE, default=130, at_least=1, at_most=200)

    def _survival(self, age: Array, later_age: Array) -> Array:
        return jnp.ones_like(age + later_age)

    def _hazard(self, age: Array) -> Array:
        return jnp.zeros_like(age)


class GompertzMakeham(Mortality):
    """A force of mortality of accident_rate + exp((age − mode)/scale)/scale."""

    kind = "gompertz_makeham"
    first_age: ClassVar[int] = 0
    mode: Parameter = parameter("The most common age at death, accidents aside.", above=0, below=200)
    scale: Parameter = parameter("The dispersion of the age at death, in years.", above=0)
    accident_rate: Parameter = parameter("The force of mortality at any age.", default=0.0, at_least=0, rate=True)
    last_age: int = setting(_LAST_AGE, default=130, at_least=1, at_most=200)

    def _ageing(self, age: Array) -> Array:
        """exp((age − mode)/scale), which is the integral of Gompertz's force. It is capped short of overflow."""
        return jnp.exp(jnp.minimum((age - self.mode) / self.scale, 40.0))

    def _survival(self, age: Array, later_age: Array) -> Array:
        term = later_age - age
        return jnp.exp(self._ageing(later_age) * jnp.expm1(-term / self.scale) - self.accident_rate * term)

    def _hazard(self, age: Array) -> Array:
        return self.accident_rate + self._ageing(age) / self.scale


class _AtAge(NamedTuple):
    """A table at one age. The forces stop at the start of the closing year."""

    cumulative_force: Array
    force: Array
    years_left: Array  # until the end of the closing year


class _Tabular(Mortality):
    """Rates q at whole ages. In the first year with q = 1, deaths are spread evenly."""

    @abc.abstractmethod
    def _rates(self) -> Array:
        """q from `first_age` on. The last is one."""

    @property
    def closing_age(self) -> Array:
        """The first age at which q is one."""
        return real(self.first_age + jnp.argmax(self._rates() >= 1))

    def _interpolated(self, age: Array) -> _AtAge:
        rates = self._rates()
        closing = jnp.argmax(rates >= 1)
        before_closing = jnp.arange(len(rates)) < closing
        forces = -self.multiplier * jnp.log1p(-jnp.where(before_closing, rates, 0.0))  # the mean in each year

        # The force at a birthday is the harmonic mean of the years on either side, which keeps the cubic monotone.
        before = jnp.concatenate([forces[:1], forces[:-1]])
        after = jnp.where(before_closing, forces, before)
        at_birthdays = 2 * before * after / jnp.where(before + after > 0, before + after, 1.0)

        # Hermite's cubic in the part of the year that has passed.
        time = age - self.first_age
        year = jnp.minimum(jnp.floor(time).astype(int), closing)
        part = jnp.where(year < closing, time - year, 0.0)
        at_start, at_end = at_birthdays[year], at_birthdays[jnp.minimum(year + 1, closing)]
        mean = forces[year]
        square = 3 * mean - 2 * at_start - at_end
        cube = at_start + at_end - 2 * mean
        earlier_years = (jnp.cumsum(forces) - forces)[year]
        return _AtAge(
            cumulative_force=earlier_years + part * (at_start + part * (square + part * cube)),
            force=at_start + part * (2 * square + 3 * part * cube),
            years_left=closing + 1 - time,
        )

    def _survival(self, age: Array, later_age: Array) -> Array:
        now, later = self._interpolated(age), self._interpolated(later_age)
        # Of those who start the closing year, the share still alive is the part of it that is left.
        alive_now = jnp.where((now.years_left > 1) | (now.years_left <= 0), 1.0, now.years_left)
        alive_later = jnp.where(later.years_left > 1, 1.0, later.years_left)
        chance = jnp.exp(now.cumulative_force - later.cumulative_force) * (alive_later / alive_now)
        return jnp.where(later.years_left > 0, chance, later_age <= age)

    def _hazard(self, age: Array) -> Array:
        now = self._interpolated(age)
        return jnp.where(now.years_left > 1, now.force, 1 / jnp.maximum(now.years_left, 1e-3))


class LifeTable(_Tabular):
    """Any rates q at consecutive whole ages. Whoever outlives the table dies in the year after its last age."""

    kind = "table"
    from_file = "life_table"
    first_age: int = setting("The age of the first rate.", at_least=0, at_most=150)
    qx: Parameter = parameter(
        "The probability of dying within a year, at each age.", at_least=0, at_most=1, ndim=1, fixed=True
    )
    multiplier: Parameter = parameter(_MULTIPLIER, default=1.0, above=0)

    def conditions(self) -> Iterator[Condition]:
        """The table has a plausible length."""
        yield Condition("qx", 0 < len(self.qx) <= 200 - self.first_age, "needs one rate a year, ending before age 200")

    @property
    def last_age(self) -> int:
        """The end of the year that closes the table."""
        return self.first_age + len(self.qx) + 1

    def _rates(self) -> Array:
        return jnp.append(self.qx, 1.0)


@functools.cache
def _pma92_base() -> np.ndarray:
    """The graduated rates of 1992 at ages 20 to 119: q = 1 − exp(−∫ force) over each year, with u = (age − 70)/50."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    u = (np.arange(20, 120)[:, None] + (nodes + 1) / 2 - 70) / 50
    force = 0.00023 - 0.00011 * u + np.exp(-5.397782 + 6.622746 * u - 1.6 * (2 * u**2 - 1))
    return np.round(-np.expm1(-force @ weights / 2), 6)


class PMA92(_Tabular):
    """UK male pensioners in one calendar year, from the formulas of the Continuous Mortality Investigation.

    The graduation and its improvement factors are published by the Institute and Faculty of Actuaries. In a whole
    year the rates are rounded to six decimals, as theirs are. Around it they keep that year's rounding error, so that
    they have a derivative in `year`.
    """

    kind = "pma92"
    first_age: ClassVar[int] = 20
    last_age: ClassVar[int] = 121
    year: Parameter = parameter("The calendar year of the rates.", default=2010, at_least=1900, at_most=2500)
    multiplier: Parameter = parameter(_MULTIPLIER, default=1.0, above=0)

    def _rates(self) -> Array:
        # q(year) = q(1992) [floor + (1 − floor) (1 − fall)^((year − 1992)/20)]. Both are linear in age from 60 to 110.
        weight_on_60 = (110 - np.clip(np.arange(20, 120), 60, 110)) / 50
        floor = 1 - 0.87 * weight_on_60
        fall = 0.55 * weight_on_60 + 0.29 * (1 - weight_on_60)

        def improved(year: Array) -> Array:
            return real(_pma92_base()) * (floor + (1 - floor) * jnp.exp((year - 1992) / 20 * np.log1p(-fall)))

        in_whole_year = improved(jnp.round(jax.lax.stop_gradient(self.year)))
        return jnp.append(jnp.round(in_whole_year, 6) + (improved(self.year) - in_whole_year), 1.0)
