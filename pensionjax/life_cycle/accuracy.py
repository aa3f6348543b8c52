"""The error of a value on the ratio grid.

The relative error e of V obeys a recursion of its own, e(x) = (elasticity of V in Ω) × E[e'(x') + interpolation error],
under probabilities that lean towards the outcomes which decide Ω. That is followed roughly, on at most 96 nodes: x' is
taken at a central outcome, and an average over neighbouring nodes stands for the rest.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core.trees import frozen
from pensionjax.life_cycle.expectation import Year, income_before_purchase
from pensionjax.life_cycle.grid import DEFAULT_POINTS, FLOOR, RatioGrid
from pensionjax.life_cycle.model import Model
from pensionjax.numerics.interpolation import lookup

_SPREAD = 4 / DEFAULT_POINTS  # the deviation of the average, as a share of the grid
_HUMAN_CAPITAL = 30.0  # roughly, in years of income
_SAFETY = 8.0  # the worth is interpolated several times a year, and the recursion is rough
_LEAST = 5e-6  # at the default points


class Track(NamedTuple):
    """What one age leaves for the estimate, at each node and then at the entry ratio."""

    log_savings: Array
    log_elasticity: Array  # of V in Ω

    @classmethod
    def of(cls, log_savings: Array, log_elasticity: Array) -> "Track":
        """The track at the middle transitory outcome, if there are any."""
        return frozen(cls(*(x if x.ndim == 1 else x[(len(x) - 1) // 2] for x in (log_savings, log_elasticity))))


def _next_log_ratios(model: Model, years: Year, log_savings: Array, annuitised: Array) -> Array:
    """The log of next year's wealth over income at a central outcome, by age and node."""
    market, salary, savings = model.market, model.salary, jnp.exp(log_savings)
    returns = 1 + market.risk_free_rate + jnp.maximum(jnp.max(market.equity_premium), 0) / 2
    # The risk averse dwell on falls in income, as far as they depend on it.
    variance = (salary.exposure**2 + salary.unhedgeable_volatility**2) * (years.age + 1 < model.plan.retirement_age)
    leaning = -model.preferences.risk_power * variance[:, None] / (1 + savings / _HUMAN_CAPITAL)
    fund = returns * savings * jnp.exp(leaning - years.growth[:, years.growth.shape[1] // 2])
    pension = jnp.where(years.on_sale, income_before_purchase(model, years.age + 1), 1.0)[:, None]
    spent = jnp.where(years.on_sale[:, None], annuitised * fund, 0.0)
    wealth, income = fund - spent, pension + spent / years.annuity_price[:, None]
    return jnp.log(((wealth + FLOOR**2) / (income + FLOOR**2)).astype(jnp.float32))


def relative_error(
    model: Model, grid: RatioGrid, years: Year, cubics: Array, tracks: Track, annuitised: Array
) -> Array:
    """The estimate at entry.

    Args:
        model, grid, years: what was solved or valued.
        cubics: at each age, the cubic term in each cell of the table of log V a year on.
        tracks: each age's `Track`.
        annuitised: at each age and node, the share of the fund that buys an annuity a year on, if one is on sale.
    """
    model, years, cubics, annuitised = frozen((model, years, cubics, annuitised))
    # A cubic's error is h⁴/384 times the fourth derivative, which is the change in the third between cells.
    cubes = np.diff(grid.logs) ** 3
    local = jnp.abs(jnp.diff(cubics[:, 1:-1] / cubes)) * (cubes[1:] + cubes[:-1]) / 128
    stride = math.ceil(grid.points / DEFAULT_POINTS)
    nodes = np.arange(0, grid.points, stride)
    local = jnp.pad(local, ((0, 0), (1, 1 + len(nodes) * stride - grid.points)))
    local = local.reshape(len(local), -1, stride).mean(axis=2)  # by age, and each of `nodes`

    kept = np.append(nodes, grid.points)
    log_savings, log_elasticity = tracks if stride == 1 else (x[:, kept] for x in tracks)
    annuitised = jnp.broadcast_to(annuitised, (len(local), grid.points))[:, np.minimum(kept, grid.points - 1)]
    places = grid.place(_next_log_ratios(model, years, log_savings, annuitised)) / stride
    places = jnp.clip(places, 0, len(nodes) - 1.001)
    average = np.exp(-(((nodes[:, None] - nodes) / (_SPREAD * grid.points)) ** 2) / 2)
    average = (average / average.sum(axis=1, keepdims=True)).astype(np.float32)

    def earlier(later: Array, year: tuple[Array, Array, Array]) -> tuple[Array, None]:
        local, place, log_elasticity = year
        spread = jnp.matmul(average, later[:-1] + local)
        return jnp.exp(log_elasticity) * lookup(spread, place), None

    dated = local.astype(jnp.float32), places, log_elasticity.astype(jnp.float32)
    first = jax.lax.scan(earlier, jnp.zeros(len(kept), jnp.float32), dated, reverse=True)[0][-1].astype(local.dtype)
    rounding = len(local) * jnp.finfo(local.dtype).eps
    return _SAFETY * first + _LEAST * (DEFAULT_POINTS / grid.points) ** 2 + rounding
