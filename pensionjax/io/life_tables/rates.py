"""From a column of a life table to rates by which a life can be followed, or to the reason why it cannot."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from pensionjax.core.errors import InputError
from pensionjax.io.records import Record
from pensionjax.io.tables.cells import divided, unit_name

OLDEST_AGE = 150
VERY_OLD = 90
MEASURES = ("qx", "px", "lx", "mx", "mu")


@dataclasses.dataclass(frozen=True)
class Column:
    """Values by age, as a file gives them.

    Attributes:
        source: the file, for messages.
        places: where each value is, such as "row 7", for messages.
        record: how they were read, with notes on what was done to get here.
        measure: one of `MEASURES`, or "scale" for rates of improvement.
        by_birth_year: whether the file's years are years of birth.
    """

    source: str
    places: Sequence[str]
    ages: np.ndarray
    values: np.ndarray
    record: Record
    measure: str = "qx"
    by_birth_year: bool = False

    def require(self, holds: np.ndarray, problem: str) -> None:
        """Raise at the first value where `holds` is false. `problem` may use {age}, {value} and {before}."""
        if not holds.all():
            i = int(np.argmin(holds))
            words = problem.format(age=f"{self.ages[i]:g}", value=f"{self.values[i]:g}", before=f"{self.ages[i - 1]:g}")
            raise InputError(f"{self.source}, {self.places[i]}: {words}")

    def at(self, index: np.ndarray) -> "Column":
        """The values at the positions `index`."""
        places = [self.places[i] for i in index]
        return dataclasses.replace(self, places=places, ages=self.ages[index], values=self.values[index])

    def recorded(self, **details: Any) -> "Column":
        """The column with other `details` in its record."""
        return dataclasses.replace(self, record=dataclasses.replace(self.record, **details))

    def noted(self, *notes: str) -> "Column":
        """The column with more for the user to read."""
        return self.recorded(notes=[*self.record.notes, *notes])

    def converted(self, values: np.ndarray, note: str) -> "Column":
        """Rates q at the first `len(values)` ages."""
        return dataclasses.replace(self.at(np.arange(len(values))), values=values, measure="qx").noted(note)

    def per(self, divisor: float, note: str) -> "Column":
        """The values over a power of ten."""
        units = dict.fromkeys(self.record.units, unit_name(divisor))
        values = np.array([divided(value, divisor) for value in self.values])
        return dataclasses.replace(self, values=values).recorded(units=units).noted(note)


def joined(columns: Sequence[Column]) -> Column:
    """The values of all `columns`, with the record of the first."""
    return dataclasses.replace(
        columns[0],
        places=[place for column in columns for place in column.places],
        ages=np.concatenate([column.ages for column in columns]),
        values=np.concatenate([column.values for column in columns]),
    )


def by_single_years(column: Column) -> Column:
    """`column` in order of age, after refusing gaps and repeats."""
    whole = (column.ages % 1 == 0) & (column.ages >= 0) & (column.ages <= OLDEST_AGE)
    column.require(whole, f"the age is {{age}}, but must be a whole number from 0 to {OLDEST_AGE}.")
    column = column.at(np.argsort(column.ages, kind="stable"))
    steps = np.diff(column.ages, prepend=column.ages[0] - 1)
    column.require(steps > 0, "age {age} appears twice. Keep one table, or add a column for the sex or the year.")
    column.require(steps == 1, "there is a gap between ages {before} and {age}. A life needs a rate at every age.")
    return column


def death_rates(column: Column) -> Column:
    """Rates q at consecutive ages, none of them after the first that is one."""
    column = by_single_years(column)
    column.require(column.values >= 0, "{value} is negative, so these are not death rates (improvement factors?).")
    convert = {"qx": _from_deaths, "px": _from_survival, "lx": _from_survivors, "mx": _from_central, "mu": _from_force}
    column = convert[column.measure](column)
    column.require(
        column.values <= 1,
        "the rate at age {age} is {value}, above 1. If rates are per thousand or in percent, "
        "give the unit as 'per 1000' or 'percent'; if these are survivors, give the measure as 'lx'.",
    )
    return _plausible(_until_certain_death(column))


def _from_deaths(column: Column) -> Column:
    if column.values[-1] == column.values.max() and (unit := column.values[-1]) in (100, 1_000, 100_000):
        return column.per(unit, f"The table closes at {unit:,.0f}, so its rates were read per {unit:,.0f}.")
    if _resolution(column.values) >= 0.01 and np.any(column.values[:-1] == 0) and 0 < column.values[:-1].max() < 1:
        note = "The rates are rounded so coarsely that some are 0. Use a table with more digits, or its survivors lx."
        warnings.warn(f"{column.source}: {note}", stacklevel=2)
        column = column.noted(note)
    alive = 1 - column.values
    if alive[0] == 1 and alive.min() >= 0 and _is_cumulative(column.ages, alive):
        note = "The values rise from 0 as the chance of having died by each age does, and were read as that."
        return _from_survivors(dataclasses.replace(column, values=alive).noted(note))
    return column


def _from_survival(column: Column) -> Column:
    alive = column.values
    starts_whole = alive[0] in (1, 100) and len(alive) > 1 and bool(np.all(np.diff(alive) < 0))
    is_cumulative = _is_cumulative(column.ages, alive / max(alive[0], 1))
    if is_cumulative or (is_cumulative is None and starts_whole):
        if alive[0] < 1 and (column.ages[0] == 0 or 1 - alive[0] < 2 * (1 - alive[1] / alive[0])):
            raise InputError(
                f"{column.source}: the values are chances of survival over many years, but start below 1, so they may "
                "be to the start or to the end of each age. For the start, give the measure as 'lx'."
            )
        return _from_survivors(column.noted("The chances of survival are cumulative, so they were read as survivors."))
    column.require(alive <= 1, "{value} is above 1, so it is not a probability of survival.")
    return column.converted(np.round(1 - alive, 15), "Rates are one less the survival probabilities px.")


def _is_cumulative(ages: np.ndarray, alive: np.ndarray) -> bool | None:
    """Whether chances of survival are nearer to human mortality as cumulative than as yearly. None if it is unclear.

    The two readings differ tenfold or more in middle age, so a rough Gompertz law is enough to tell them apart.
    """
    if np.any(np.diff(alive) > 0):
        return False
    before, after = alive[:-1], alive[1:]
    telling = (ages[:-1] >= 30) & (ages[:-1] <= 100) & (after < before) & (before < 1) & (after > 0)
    if telling.sum() < 10:
        return None
    usual = 0.015 * np.exp(0.09 * (ages[:-1][telling] - 65))
    yearly, cumulative = (1 - before[telling]) / usual, (1 - after[telling] / before[telling]) / usual
    return bool(np.abs(np.log(cumulative)).mean() < np.abs(np.log(yearly)).mean())


def _from_survivors(column: Column) -> Column:
    alive = column.values
    rising = "survivors rise to {value} at age {age}. Check that row, and the use of points and commas in the column."
    column.require(np.diff(alive, prepend=alive[0]) <= 0, rising)
    count = min(int(np.sum(alive > 0)), len(alive) - 1)
    if count == 0:
        raise InputError(f"{column.source}: needs survivors at two ages or more, starting above zero.")
    deaths = alive[:count] - alive[1 : count + 1]
    return column.converted(deaths / alive[:count], "Rates were worked out from the survivors lx.")


def _from_central(column: Column) -> Column:
    problem = "the central rate at age {age} is {value}. If rates are per thousand, give the unit as 'per 1000'."
    column.require((column.values < 1) | ((column.ages >= VERY_OLD) & (column.values < 20)), problem)
    note = (
        "Central rates m were converted by q = 1 − exp(−m), which takes the force of mortality as level in each year."
    )
    return column.converted(-np.expm1(-column.values), note)


def _from_force(column: Column) -> Column:
    force = column.values
    problem = "the force of mortality at age {age} is {value}. If it is per thousand, give the unit as 'per 1000'."
    column.require((force < 1) | ((column.ages >= VERY_OLD) & (force < 20)), problem)
    note = "Forces of mortality μ at exact ages were converted by q = 1 − exp(−(μ(x) + μ(x+1))/2)."
    return column.converted(-np.expm1(-(force + np.append(force[1:], force[-1])) / 2), note)


def _resolution(values: np.ndarray) -> float:
    """The last decimal place that any of `values` uses."""
    return next((10.0**-places for places in range(12) if np.array_equal(values, np.round(values, places))), 1e-12)


def sharpened(rates: Column, survivors: Column) -> Column:
    """Rates qx, with those from the survivors lx in their place wherever these have more digits and agree."""
    alive = dict(zip(survivors.ages, survivors.values, strict=True))
    now, later = (np.array([alive.get(age + years, np.nan) for age in rates.ages]) for years in (0, 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        implied, implied_error = (now - later) / now, _resolution(survivors.values) / now
    error = _resolution(rates.values)
    finer = (implied_error < error / 3) & np.isfinite(implied) & (rates.values < 1)
    differences = np.abs(implied - rates.values)[finer]
    if not finer.any() or differences.max() < 1e-12:
        return rates
    if differences.max() > 2 * error:
        return rates.noted("The survivors lx do not agree with qx, which was used. Choose the column to use them.")
    note = f"The rates are rounded to {error:g}, so those at {finer.sum()} ages were worked out from the survivors lx."
    rates = rates.recorded(columns=survivors.record.columns | rates.record.columns)
    return dataclasses.replace(rates, values=np.where(finer, implied, rates.values)).noted(note)


def _until_certain_death(column: Column) -> Column:
    after = np.cumsum(column.values == 1) > 0
    kept = column.at(np.arange(min(int(np.sum(~after)) + 1, len(after))))
    unreached = after & ~np.isin(column.values, (0, 1))
    if unreached.any() and kept.ages[-1] >= VERY_OLD:
        return kept.noted(f"The rate at age {kept.ages[-1]:g} is 1, so nobody reaches the later ones.")
    column.require(
        ~unreached,
        "the rate at age {age} is {value}, but an earlier rate is 1, so nobody is left. These may not be death rates.",
    )
    return kept


def _plausible(column: Column) -> Column:
    """Refuse what is between zero and one but is plainly something else."""
    ages, rates = column.ages[column.values < 1], column.values[column.values < 1]
    old, middle = rates[ages >= 80], rates[(ages >= 40) & (ages <= 65)]
    if len(old) and len(middle) and old.mean() < 0.999 * middle.mean():
        problem = "fall from middle age to old age"
    elif len(middle) >= 5 and middle.min() > 0.5:
        problem = "are above one half throughout middle age"
    elif np.any(ages >= 90) and old.max() < 0.005:
        problem = "stay below 0.005 even at 90"
    elif np.any(ages >= 105) and old.max() < 0.1:
        problem = "stay below 0.1 even at 105"
    else:
        return column
    raise InputError(
        f"{column.source}: the values {problem}, so they are not death rates. They may be improvement factors, "
        "survival probabilities (give the measure as 'px') or in another unit. Use a table of qx or lx."
    )


def measure_by_contents(ages: np.ndarray, values: np.ndarray, least_rise: float = 1.1) -> str:
    """The measure that a column's numbers plainly are: "qx", "px", "lx", or "" for none of them.

    Death rates are small at working ages, and the last quarter of them are `least_rise` times the second or more.
    """
    order = np.argsort(ages, kind="stable")
    ages, values = ages[order], values[order]
    if len(values) < 5 or values.min() < 0 or values.min() == values.max():
        return ""
    if np.all(np.diff(values) <= 0) and (values[0] >= 1000 or values[0] in (1, 100)):
        return "lx" if values[0] > 1 else "px"
    if values.max() > 1:
        return ""
    for measure, rates in (("qx", values), ("px", 1 - values)):
        quarter = -(-len(rates) // 4)
        rises = rates[-quarter:].mean() > least_rise * rates[quarter : 2 * quarter].mean()
        working, old = rates[(ages >= 20) & (ages <= 65)], rates[ages >= 85]
        if rises and (len(working) == 0 or np.median(working) < 0.12) and (len(old) == 0 or old.max() > 0.04):
            return measure
    return ""
