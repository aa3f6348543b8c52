"""Select-and-ultimate tables, in which a life's rates depend for some years on the time since it was selected."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from pensionjax.core.errors import InputError
from pensionjax.io.life_tables.rates import Column, joined
from pensionjax.io.records import spans

ULTIMATE_NOTE = "These are the ultimate rates. Give a select age to start with the select ones."


class Select(NamedTuple):
    """The select rates of a table.

    Attributes:
        durations: reads the column of each duration, numbered as the file numbers them.
        by_attained_age: whether a row has q[x−t]+t for lives now aged x, and not q[x]+t for a life selected at x.
    """

    durations: Mapping[int, Callable[[], Column]]
    by_attained_age: bool


def selected(ultimate: Column, select: Select, select_age: int) -> Column:
    """The rates of a life selected at `select_age`: the select ones while they last, and then the `ultimate` ones."""
    first = min(select.durations)
    columns = {duration - first: read() for duration, read in sorted(select.durations.items())}
    if select_age not in columns[0].ages:
        ages = columns[0].ages.astype(int)
        listed = f"from {spans(ages)}" if np.ptp(ages) == len(ages) - 1 else f"one of {', '.join(map(str, ages))}"
        raise InputError(f"{ultimate.source}: the select age must be {listed}.")
    years = [
        (column.places[row], select_age + year, column.values[row])
        for year, column in columns.items()
        for row in np.flatnonzero(column.ages == select_age + year * select.by_attained_age).tolist()
    ]
    places, ages, values = zip(*years, strict=True)
    early = dataclasses.replace(ultimate, places=places, ages=np.array(ages), values=np.array(values))
    life = joined([early, ultimate.at(np.flatnonzero(ultimate.ages > ages[-1]))])
    layout = "each row being an attained age" if select.by_attained_age else "each row being an age at selection"
    note = f"Select rates from age {select_age} for {len(years)} years, {layout}, then the ultimate ones."
    return life.recorded(choices={"select_age": str(select_age)}).noted(note)
