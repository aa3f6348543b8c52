"""The error of a value on the ratio grid.

The relative error e of V obeys a recursion of its own, e(x) = (elasticity of V in Ω) × E[e'(x') + interpolation error],
under probabilities that lean towards the outcomes which decide Ω. That is followed roughly, on at most 64 nodes: x' is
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
from pensionjax.life_cycle.grid import FLOOR, RatioGrid
from pensionjax.life_cycle.model import Model
from pensionjax.numerics import quick
from pensionjax.numerics.interpolation import cell, gather
from pensionjax.numerics.kernels import in_one_kernel, once
from pensionjax.numerics.special import dot

_NODES, _NEIGHBOURS = 64, 6
_SPREAD = 0.35  # the deviation of the average, in the log of the ratio
_HUMAN_CAPITAL = 30.0  # roughly, in years of income
_SAFETY = 5.0  # the worth is interpolated several times a year, and the recursion is rough
_LEAST = 5e-6  # at 96 points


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
    market, salary, savings = model.market, model.salary, quick.exp(log_savings)
    returns = 1 + market.risk_free_rate + jnp.maximum(jnp.max(market.equity_premium), 0) / 2
    # The risk averse dwell on falls in income, as far as they depend on it.
    variance = (salary.exposure**2 + salary.unhedgeable_volatility**2) * (years.age + 1 < model.plan.retirement_age)
    leaning = -model.preferences.risk_power * variance[:, None] / (1 + savings / _HUMAN_CAPITAL)
    fund = returns * savings * quick.exp(leaning - years.growth[:, years.growth.shape[1] // 2])
    pension = jnp.where(years.on_sale, income_before_purchase(model, years.age + 1), 1.0)[:, None]
    spent = jnp.where(years.on_sale[:, None], annuitised * fund, 0.0)
    wealth, income = fund - spent, pension + spent / years.annuity_price[:, None]
    return jnp.log(((wealth + FLOOR**2) / (income + FLOOR**2)).astype(jnp.float32))


def _averages(logs: np.ndarray) -> np.ndarray:
    """Row k weighs the node k − `_NEIGHBOURS` on, in the average around each of the nodes at `logs`."""
    near = np.lib.stride_tricks.sliding_window_view(np.pad(logs, _NEIGHBOURS, constant_values=np.inf), len(logs))
    weights = np.exp(-(((near - logs) / np.maximum(_SPREAD, 0.7 * np.gradient(logs))) ** 2) / 2)
    return weights / weights.sum(axis=0)


def relative_error(model: Model, grid: RatioGrid, years: Year, local: Array, tracks: Track, annuitised: Array) -> Array:
    """The estimate at entry.

    Args:
        model, grid, years: what was solved or valued.
        local: at each age, the `errors` of its tables.
        tracks: each age's `Track`.
        annuitised: at each age and node, the share of the fund that buys an annuity a year on, if one is on sale.
    """
    model, years, annuitised = frozen((model, years, annuitised))
    stride = math.ceil(grid.points / _NODES)
    nodes = np.arange(0, grid.points, stride)
    local = jnp.pad(local, ((0, 0), (1, 1 + len(nodes) * stride - grid.points)))
    local = local.reshape(len(local), -1, stride).mean(axis=2)  # by age, and each of `nodes`

    kept = np.append(nodes, grid.points)
    log_savings, log_elasticity = tracks if stride == 1 else (x[:, kept] for x in tracks)
    annuitised = jnp.broadcast_to(annuitised, (len(local), grid.points))[:, np.minimum(kept, grid.points - 1)]
    cells, parts = cell(grid.number(_next_log_ratios(model, years, log_savings, annuitised)) / stride, len(nodes))
    weights = list(_averages(grid.logs[nodes]).astype(np.float32))

    def earlier(later: Array, year: tuple[Array, ...]) -> tuple[Array, None]:
        local, cell, part, elasticity = year
        errors = once(jax.lax.pad(later[:-1] + local, np.float32(0), [(_NEIGHBOURS, _NEIGHBOURS, 0)]))
        spread = once(dot(weights, [errors[shift : shift + len(nodes)] for shift in range(len(weights))]))
        return elasticity * ((1 - part) * gather(spread, cell) + part * gather(spread, cell + 1)), None

    dated = local, cells, parts, jnp.exp(log_elasticity.astype(jnp.float32))
    first = in_one_kernel(lambda: jax.lax.scan(earlier, jnp.zeros(len(kept), np.float32), dated, reverse=True)[0])[-1]
    rounding = len(local) * jnp.finfo(years.age.dtype).eps
    return _SAFETY * first.astype(years.age.dtype) + _LEAST * (96 / grid.points) ** 2 + rounding
