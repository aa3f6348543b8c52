"""Scales of mortality improvement, and the life table of a cohort that they give."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

from pensionjax.core.parts import Condition, Parameter, Part, parameter, require, setting
from pensionjax.economy.mortality import LifeTable


class ImprovementScale(Part):
    """Yearly rates i(x, t) at which mortality falls: q(x, t) = q(x, t − 1) (1 − i(x, t)).

    The rates of the first and last ages serve for younger and older ones, and those of the last year for later years.
    """

    first_age: int = setting("The age of the first row of rates.", at_least=0, at_most=150)
    rates: Parameter = parameter("The yearly fall in q: one for each age, or a row of years.", rate=True, ndim=(1, 2))
    first_year: int | None = setting("The year of the first column, if rates are by year.", default=None, at_least=0)

    def conditions(self) -> Iterator[Condition]:
        """There are rates, and they are by year just when there is a first year."""
        yield Condition("rates", self.rates.size > 0, "needs at least one rate")
        by_year = self.rates.ndim == 2
        yield Condition("first_year", (self.first_year is not None) == by_year, "goes with a matrix of rates")

    @property
    def last_year(self) -> int | None:
        """The year of the last column, if rates are by year."""
        return None if self.first_year is None else self.first_year + self.rates.shape[1] - 1

    def cohort(self, base: LifeTable, base_year: int, birth_year: int) -> LifeTable:
        """The life table of those born in `birth_year`, given the table `base` of the calendar year `base_year`.

            q(x) = q_base(x) ∏ (1 − i(x, t)),  over base_year < t ≤ birth_year + x.

        For an age reached before the base year, the factors of the years between divide. Ages reached before the
        scale starts are left out, and a rate of one stays one. The result is differentiable in both sets of rates.

        Args:
            base: the table of one calendar year.
            base_year: that year.
            birth_year: the cohort's year of birth.
        """
        ages = base.first_age + np.arange(len(base.qx))
        if self.first_year is not None:
            start = self.first_year - 1
            require(Condition("base_year", base_year >= start, f"must be {start} or later, where the scale starts"))
            require(Condition("birth_year", birth_year + ages[-1] >= start, "is too early for the scale"))
            ages = ages[birth_year + ages >= start]
        year_at_age = birth_year + ages
        years = np.arange(min(base_year, year_at_age[0]), max(base_year, year_at_age[-1])) + 1
        by_age_and_year = self.rates.reshape(len(self.rates), -1)
        rows = np.clip(ages - self.first_age, 0, len(self.rates) - 1)
        columns = np.clip(years - (self.first_year or 0), 0, by_age_and_year.shape[1] - 1)
        # For each age and year: 1 if the year's factor multiplies, −1 if it divides, and otherwise 0.
        powers = (years <= year_at_age[:, None]).astype(int) - (years <= base_year)
        factors = jnp.exp(jnp.sum(powers * jnp.log1p(-by_age_and_year[rows[:, None], columns]), axis=1))
        rates = base.qx[ages - base.first_age]
        qx = jnp.where(rates >= 1, 1.0, jnp.minimum(rates * factors, 1.0))
        return LifeTable(first_age=int(ages[0]), qx=qx, multiplier=base.multiplier)
