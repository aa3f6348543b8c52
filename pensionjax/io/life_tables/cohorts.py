"""The rates of those born in one year, from a table of calendar years or from a base table and a scale."""

import dataclasses
import warnings
from collections.abc import Mapping

import numpy as np

from pensionjax.core.errors import InputError
from pensionjax.economy.improvement import ImprovementScale
from pensionjax.economy.mortality import LifeTable
from pensionjax.io.life_tables.rates import OLDEST_AGE, Column, death_rates, joined
from pensionjax.io.tables.choices import Candidate


def improved(base: Column, scale: ImprovementScale, base_year: int, birth_year: int) -> Column:
    """The death rates `base`, which are those of `base_year`, as those born in `birth_year` meet them."""
    first_age, last_age = int(base.ages[0]), scale.first_age + len(scale.rates) - 1
    table = scale.cohort(LifeTable(first_age=first_age, qx=base.values), base_year, birth_year)
    kept = base.at(np.arange(table.first_age - first_age, len(base.ages)))
    notes = [
        f"Rates are for those born in {birth_year}: each rate of {base_year} is multiplied by one less the rate of "
        "improvement, for every year until they reach its age."
    ]
    if table.first_age > first_age:
        notes.append(f"The scale starts in {scale.first_year}, so the table starts at age {table.first_age}.")
    if kept.ages[0] < scale.first_age or kept.ages[-1] > last_age:
        notes.append(f"The scale has ages {scale.first_age} to {last_age}. Its end rates serve for other ages.")
    if scale.last_year is not None and birth_year + kept.ages[-1] > scale.last_year:
        notes.append(f"The scale's rates for {scale.last_year} serve for later years.")
    return dataclasses.replace(kept, values=np.asarray(table.qx, float)).noted(*notes)


def diagonal(years: Mapping[int, Candidate[Column]], birth_year: int, scale: ImprovementScale | None) -> Column:
    """The rate at each age x from the table of the year `birth_year` + x. After the last year, its rates go on."""
    first, last = min(years), max(years)
    latest = death_rates(years[last].read())
    if latest.by_birth_year:
        if birth_year not in years or scale is not None:
            problem = f"has years of birth from {first} to {last}" if scale is None else "is by year of birth already"
            raise InputError(f"{latest.source}: {problem}.")
        return death_rates(years[birth_year].read()).noted(f"The table is that of those born in {birth_year}.")
    parts = []
    for year in range(max(first, birth_year), min(last, birth_year + OLDEST_AGE) + 1):
        if year not in years:
            raise InputError(f"{latest.source}: has no rates for {year}. A cohort needs a table for every year.")
        rates = death_rates(years[year].read())
        found = rates.at(np.flatnonzero(rates.ages == year - birth_year))
        parts += [found] * (len(found.ages) > 0)
    if not parts:
        raise InputError(
            f"{latest.source}: has no rates for those born in {birth_year}. Its years are {first} to {last}."
        )
    end = int(parts[-1].ages[0])
    notes = [f"Rates are for those born in {birth_year}: the rate at each age x is that of the year {birth_year} + x."]
    if birth_year + end == last and end < latest.ages[-1]:
        later = latest if scale is None else improved(latest, scale, last, birth_year)
        parts.append(later.at(np.flatnonzero(later.ages > end)))
        how = "with no improvement" if scale is None else "improved by the scale"
        notes.append(f"The years end in {last}, at age {end}. Later ages have the rates of {last}, {how}.")
        if scale is None and end < 100:
            warnings.warn(f"{latest.source}: {notes[-1]} Give an improvement scale to go on.", stacklevel=2)
    elif scale is not None:
        notes.append("The years cover the whole life, so the improvement scale was not needed.")
    skipped = [what for what in latest.record.skipped if what.startswith("row ")]
    rows = f"one for each age, from {parts[0].places[0]} of {birth_year + int(parts[0].ages[0])}"
    record = dataclasses.replace(latest.record, sheet="", rows=rows, skipped=skipped)
    return death_rates(dataclasses.replace(joined(parts), record=record)).noted(*notes)
