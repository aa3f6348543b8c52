"""The worth of next year, shared by the solver and by the valuation of given rules.

V is homogeneous of degree one in wealth and income, so it is held at unit income as a function of their ratio. The
expectation is taken in two stages: over the salary's own shock, once for each node, and then over the market's shock,
which is all that a trial portfolio has to repeat.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pensionjax.life_cycle.grid import FLOOR, RatioGrid
from pensionjax.life_cycle.model import PROBABILITIES, SHOCKS, Model
from pensionjax.life_cycle.preferences import Weights, log_mean, log_sum

LOG_PROBABILITIES = np.log(PROBABILITIES)


class Worth(NamedTuple):
    """log V, and log(V_W/V) where the marginal value of wealth is needed."""

    value: Array
    marginal: Array | None = None

    def fit(self, grid: RatioGrid) -> Array:
        """The cubics through values at the nodes."""
        value = jnp.atleast_2d(self.value)
        if self.marginal is None:
            return grid.fit(value, grid.slopes(value))
        marginal = jnp.atleast_2d(self.marginal)
        cubics = grid.fit(value, jnp.exp(marginal + grid.logs)), grid.fit(marginal, grid.slopes(marginal))
        return jnp.concatenate(cubics, axis=-1)


def worth_at(grid: RatioGrid, cubics: Array, log_wealth: ArrayLike, log_income: ArrayLike = 0.0) -> Worth:
    """The worth of any wealth and income, from the cubics at unit income."""
    value, *marginal = grid.read(cubics, jnp.asarray(log_wealth - log_income))
    return Worth(value + log_income, marginal[0] - log_income if marginal else None)


def average(worth: Worth, log_weights: ArrayLike, power: Array) -> Worth:
    """The power mean over the first axis."""
    value = log_mean(worth.value, jnp.asarray(log_weights), power)
    if worth.marginal is None:
        return Worth(value)
    return Worth(value, log_sum(log_weights + power * (worth.value - value) + worth.marginal))


def _annuitised(model: Model, grid: RatioGrid, cubics: Array, price: Array, ratio: Array, floor: ArrayLike) -> Worth:
    """The worth of a fund on the day of retirement, at unit last salary, if `ratio` of it buys an annuity."""
    kept, bought = (1 - ratio) * grid.ratios, ratio * grid.ratios / price + floor * (1 - ratio) * grid.ratios
    income = model.plan.pension(1.0) + bought
    log_wealth = jnp.log(kept + floor * income)
    value, marginal = worth_at(grid, cubics, log_wealth, jnp.log(income))
    if marginal is None:
        return Worth(value)
    elasticity = jnp.exp(marginal + log_wealth)
    return Worth(value, jnp.log(elasticity + jnp.maximum(1 - elasticity, 0) * (bought / income)) - grid.logs)


def next_year(
    model: Model,
    grid: RatioGrid,
    age: Array,
    worth: Worth,
    price: Array,
    purchase: Callable[[Array], tuple[Array, Array]],
    floor: ArrayLike = FLOOR,
) -> tuple[Array, Array]:
    """Cubics for a survivor's worth at `age` + 1 once the market's shock alone is known, and what `purchase` noted.

    `purchase(cubics)` gives the annuitisation ratio at each node, and one number to pass on.
    """
    cubics = worth.fit(grid)
    # Under lognormal shocks, the two factors of salary growth separate and one row serves every market shock.
    market = SHOCKS if model.market.shocks == "normal" else np.zeros(1)

    def rows(found: Worth) -> Worth:
        return jax.tree.map(lambda array: jnp.broadcast_to(array, (len(market), grid.points)), found)

    def working() -> tuple[Worth, Array]:
        surprise = model.income_growth(age, market, SHOCKS[:, None]) / model.income_growth(age, market, 0.0)
        outcomes = worth_at(grid, cubics, grid.logs, jnp.log(surprise)[..., None])
        return average(outcomes, LOG_PROBABILITIES[:, None, None], model.preferences.risk_power), jnp.zeros(())

    def retiring() -> tuple[Worth, Array]:
        ratio, note = purchase(cubics)
        return rows(_annuitised(model, grid, cubics, price, ratio, floor)), note

    phase = jnp.sign(age + 1 - model.plan.retirement_age).astype(jnp.int32) + 1
    found, note = jax.lax.switch(phase, (working, retiring, lambda: (rows(worth), jnp.zeros(()))))
    return found.fit(grid), note


def outcomes(
    model: Model, grid: RatioGrid, cubics: Array, age: Array, fate: Array, log_savings: ArrayLike, share: Array
) -> tuple[Worth, Array]:
    """The worth of savings after each market shock, alive and then dead, and the log weights: shape (18, savings)."""
    log_growth = jnp.log(model.fund_growth(share, SHOCKS[:, None]))
    log_wealth = log_savings + log_growth
    value, marginal = worth_at(grid, cubics, log_wealth, jnp.log(model.income_growth(age, SHOCKS[:, None], 0.0)))
    if marginal is not None:
        marginal = jnp.concatenate([marginal, -log_wealth])
    return Worth(jnp.concatenate([value, log_wealth]), marginal), (fate[:, None] + LOG_PROBABILITIES).reshape(-1, 1)


def aggregate(model: Model, time: Array, log_consumption: Array, future: Array) -> Array:
    """log V from this year's consumption and log Ω."""
    return log_mean(jnp.stack([log_consumption, future]), time[:, None], model.preferences.time_power)


def grid_error(grid: RatioGrid, weights: Weights, values: Array) -> Array:
    """An estimate of the relative error at entry: each age's interpolation error, as far as it reaches back."""
    carried = weights.time[:-1, 1] + weights.fate[:-1, 0]
    reach = jnp.exp(jnp.cumsum(jnp.concatenate([jnp.zeros(1), jnp.maximum(carried, -100.0)])))
    return jnp.sum(reach * (grid.roughness(values) / 384 + jnp.finfo(values.dtype).eps))
