"""From a column of a life table to rates by which a life can be followed, or to the reason why it cannot."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from pensionjax.core.errors import InputError
from pensionjax.io.tables.cells import divided

OLDEST_AGE = 150


@dataclasses.dataclass(frozen=True)
class Column:
    """Values by age, as a file gives them.

    Attributes:
        source: the file, for messages.
        places: where each value is, such as "row 7", for messages.
        measure: "qx", "px" or "lx".
        notes: what was done to get here, for the user to read.
    """

    source: str
    places: Sequence[str]
    ages: np.ndarray
    values: np.ndarray
    measure: str = "qx"
    notes: tuple[str, ...] = ()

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

    def converted(self, values: np.ndarray, note: str) -> "Column":
        """Rates q at the first `len(values)` ages."""
        shorter = self.at(np.arange(len(values)))
        return dataclasses.replace(shorter, values=values, measure="qx", notes=(*self.notes, note))


@dataclasses.dataclass(frozen=True)
class Candidate:
    """One of the life tables in a file: its sheet, table, sex and year where known, and how to read it."""

    labels: Mapping[str, str]
    read: Callable[[], Column]


def death_rates(column: Column) -> Column:
    """Rates q at consecutive ages, none of them after the first that is one."""
    whole = (column.ages % 1 == 0) & (column.ages >= 0) & (column.ages <= OLDEST_AGE)
    column.require(whole, f"the age is {{age}}, but must be a whole number from 0 to {OLDEST_AGE}.")
    column = column.at(np.argsort(column.ages, kind="stable"))
    steps = np.diff(column.ages, prepend=column.ages[0] - 1)
    column.require(steps > 0, "age {age} appears twice. Keep one table, or add a column for the sex or the year.")
    column.require(steps == 1, "there is a gap between ages {before} and {age}. A life needs a rate at every age.")
    column.require(column.values >= 0, "{value} is negative, so these are not death rates (improvement factors?).")
    if column.measure == "lx":
        column = _from_survivors(column)
    elif column.measure == "px":
        column.require(column.values <= 1, "{value} is above 1, so it is not a probability of survival.")
        column = column.converted(np.round(1 - column.values, 15), "Rates are one less the survival probabilities px.")
    elif column.values[-1] == column.values.max() and (unit := column.values[-1]) in (100, 1_000, 100_000):
        rates = np.array([divided(value, unit) for value in column.values])
        column = column.converted(rates, f"The table closes at {unit:,.0f}, so its rates were read per {unit:,.0f}.")
    column.require(
        column.values <= 1,
        "the rate at age {age} is {value}, above 1. If rates are per thousand or in percent, "
        "head the column 'qx per 1000' or 'qx %'; if these are survivors, head it 'lx'.",
    )
    return _plausible(_until_certain_death(column))


def _from_survivors(column: Column) -> Column:
    alive = column.values
    rising = "survivors rise to {value} at age {age}. Check that row, and the use of points and commas in the column."
    column.require(np.diff(alive, prepend=alive[0]) <= 0, rising)
    count = min(int(np.sum(alive > 0)), len(alive) - 1)
    if count == 0:
        raise InputError(f"{column.source}: needs survivors at two ages or more, starting above zero.")
    deaths = alive[:count] - alive[1 : count + 1]
    return column.converted(deaths / alive[:count], "Rates were worked out from the survivors lx.")


def _until_certain_death(column: Column) -> Column:
    after = np.cumsum(column.values == 1) > 0
    column.require(
        ~after | np.isin(column.values, (0, 1)),
        "the rate at age {age} is {value}, but an earlier rate is 1, so nobody is left. These may not be death rates.",
    )
    return column.at(np.arange(min(int(np.sum(~after)) + 1, len(after))))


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
    else:
        return column
    raise InputError(
        f"{column.source}: the values {problem}, so they are not death rates. They may be improvement factors, "
        "survival probabilities (head the column 'px') or in another unit. Use a table of qx or lx."
    )
