"""Consumption as a function of cash, which is the inversion in the method of endogenous grid points.

The solver finds the consumption c that goes with each node's savings A. That is at cash A + c, so the nodes in cash are
uneven and change with age. Between them, consumption is a cubic with the slopes of parabolas through three nodes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.life_cycle.grid import RatioGrid
from pensionjax.numerics.interpolation import gather
from pensionjax.numerics.special import within

_ENDLESS = 1e18  # the width of the cells beyond the ends, so that the slopes at the ends are secants


class _Cell(NamedTuple):
    """The columns of a table."""

    cash: Array  # at the cell's start
    consumption: Array
    savings: Array
    width: Array  # in cash
    rise: Array  # in consumption
    first_excess: Array  # how far the slope at the start, kept up across the cell, would go beyond the rise
    last_excess: Array  # and the slope at the end


def consumption_table(consumption: Array) -> Array:
    """A row for each cell, given the consumption that goes with each node's savings."""
    savings = RatioGrid(len(consumption)).ratios
    rises = jax.lax.pad(jnp.maximum(consumption[1:] - consumption[:-1], 0), jnp.zeros(()), [(1, 1, 0)])
    widths = rises + np.pad(np.diff(savings), 1, constant_values=_ENDLESS)
    rise, width = rises[1:-1], widths[1:-1]

    def excess(neighbour: slice) -> Array:
        secant = rises[neighbour] / widths[neighbour]
        return (secant * width - rise) * (width / (width + widths[neighbour]))

    cash, before, after = consumption + savings, slice(None, -2), slice(2, None)
    cells = _Cell(cash[:-1], consumption[:-1], jnp.asarray(savings[:-1]), width, rise, excess(before), excess(after))
    return jnp.stack(cells, axis=-1)


def _cell_number(edges: Array, cash: Array) -> Array:
    """The last of the rising `edges` that is at most `cash`, or the first.

    The search fixes one decimal digit at a time, which compiles to far quicker code than bisection.
    """
    digits = len(str(len(edges) - 1))
    edges = jnp.pad(edges, (0, 10**digits - len(edges)), constant_values=np.inf)
    number = jnp.int32(0)
    for digit in reversed(range(digits)):
        next_nine = gather(edges[:: 10**digit].reshape(-1, 10), number)[..., 1:]
        number = 10 * number + jnp.sum(next_nine <= cash[..., None], axis=-1, dtype=jnp.int32)
    return number


def split_cash(table: Array, cash: Array) -> tuple[Array, Array]:
    """Consumption and savings out of `cash`, at unit income and with no limit. Below the table, all is consumed."""
    number = _cell_number(jax.lax.stop_gradient(table[:, 0]), cash)
    cell = _Cell(*jnp.unstack(gather(table, number), axis=-1))
    t = within((cash - cell.cash) / cell.width, 0, 1)
    cubic = t * (cell.rise + (1 - t) * ((1 - t) * cell.first_excess - t * cell.last_excess))
    more_cash = t * cell.width
    more_consumed = within(cubic, 0, more_cash)  # so that neither consumption nor savings fall within a cell
    consumption = jnp.where(cash < cell.cash, cash, cell.consumption + more_consumed)
    return consumption, cell.savings + (more_cash - more_consumed)
