"""Consumption as a function of cash, which is the inversion in the method of endogenous grid points.

The solver finds the consumption c that goes with each node's savings A. That is at cash A + c, so the nodes in cash are
uneven and change with age. Between them, consumption is a cubic with the slopes of quartics through five nodes,
held between those of the chords on either side.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pensionjax.life_cycle.grid import RatioGrid
from pensionjax.numerics.interpolation import gather
from pensionjax.numerics.kernels import flat, once
from pensionjax.numerics.special import within


class Cells(NamedTuple):
    """The columns of a table, with an entry for each cell."""

    cash: Array  # at the cell's start
    consumption: Array
    savings: Array
    width: Array  # in cash
    rise: Array  # in consumption
    first_excess: Array  # how far the slope at the start, kept up across the cell, would go beyond the rise
    last_excess: Array  # and the slope at the end


COLUMNS = len(Cells._fields)


def consumption_table(consumption: Array) -> Array:
    """`Cells`, one cell after another, given the consumption that goes with each node's savings."""
    grid = RatioGrid(len(consumption))
    savings, gaps = grid.ratios, np.diff(grid.ratios)
    rise = jnp.maximum(consumption[1:] - consumption[:-1], 0)
    per_saving = grid.slopes_in_ratio(rise * (1 / gaps))
    slope, width = once(per_saving / (1 + per_saving)), rise + gaps
    excesses = slope[:-1] * width - rise, slope[1:] * width - rise
    starts = (consumption + savings)[:-1], consumption[:-1], savings[:-1]
    return flat(jnp.stack([*starts, width, rise, *excesses], axis=-1))


def _cell_number(start_of: Callable[[Array], Array], count: int, cash: Array) -> Array:
    """The last of `count` cells that starts at or below `cash`, or the first. It halves the choice, with no loop."""
    number = jnp.zeros(cash.shape, jnp.int32)
    while count > 1:
        further = number + count // 2
        number = jnp.where(start_of(further) <= cash, further, number)
        count -= count // 2
    return once(number)


def split_cash(table: Array, cash: Array, cells: int, row: ArrayLike = 0) -> tuple[Array, Array]:
    """Consumption and savings out of `cash`, at unit income and with no limit. Below the table, all is consumed.

    `table` may hold many rows of so many `cells`, one after another.
    """
    first, amounts = jnp.multiply(row, cells * COLUMNS).astype(jnp.int32), flat(cash)
    first = jnp.broadcast_to(first, cash.shape).ravel() if first.ndim else first
    number = _cell_number(lambda cell: gather(jax.lax.stop_gradient(table), first + COLUMNS * cell), cells, amounts)
    cell = Cells(*(once(gather(table, first + COLUMNS * number + column)) for column in range(COLUMNS)))
    t = within((amounts - cell.cash) / cell.width, 0, 1)
    cubic = t * (cell.rise + (1 - t) * ((1 - t) * cell.first_excess - t * cell.last_excess))
    more_cash = t * cell.width
    more_consumed = within(cubic, 0, more_cash)  # so that neither consumption nor savings fall within a cell
    consumption = jnp.where(amounts < cell.cash, amounts, cell.consumption + more_consumed)
    return consumption.reshape(cash.shape), (cell.savings + (more_cash - more_consumed)).reshape(cash.shape)
