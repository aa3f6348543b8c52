"""The worth of next year, shared by the solver and by the valuation of given rules.

V is homogeneous of degree one in wealth and income, so it is held at unit income as a function of their ratio. The
expectation is taken in two stages: over the salary's own shock, once for each node, and then over the market's shock,
which is all that a trial portfolio has to repeat.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.typing import ArrayLike

from pensionjax.life_cycle.grid import FLOOR, RatioGrid
from pensionjax.life_cycle.model import PROBABILITIES, SHOCKS, Model
from pensionjax.numerics.means import add_rows, log_mean

_MIDDLE = len(SHOCKS) // 2

# Reverse mode repeats a year's arithmetic, which is quicker than storing it, except for what is named as kept.
KEPT = "kept"
recomputed = partial(jax.checkpoint, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names(KEPT))


def log_probabilities() -> np.ndarray:
    """Of each shock, as a column. It is made anew because JAX ties an array that it has seen to one precision."""
    return np.log(PROBABILITIES)[:, None]


class Year(NamedTuple):
    """What the recursion needs to know of one age."""

    age: Array
    time: Array  # log weights on consuming now and on the future
    survival: Array  # log weights on surviving and on the bequest
    growth: Array  # log income growth after each market shock, shape (shocks, 1)
    surprise: Array  # what each of the salary's own shocks adds to that, shape (shocks, 1 or market shocks, 1)


def years_of(model: Model) -> tuple[Year, Array]:
    """Every age's `Year`, and the log of V over its normalised form at entry."""
    weights, level = model.preferences.weights(model.death_probabilities)
    ages = model.ages.astype(float)[:, None, None, None]
    logs = jnp.log(model.income_growth(ages, SHOCKS[:, None], SHOCKS[:, None, None]))
    growth = logs[:, _MIDDLE]
    # Under lognormal shocks, the two factors of salary growth separate and one table serves every market shock.
    market = slice(None) if model.market.shocks == "normal" else slice(1)
    return Year(jnp.asarray(ages.ravel()), *weights, growth, (logs - growth[:, None])[:, :, market]), level


def ratios_of(model: Model, grid: RatioGrid) -> Array:
    """Wealth over income at the nodes, and then at entry, so that the value at entry is not interpolated."""
    return jnp.append(jnp.asarray(grid.ratios), model.plan.initial_wealth / model.salary.initial + FLOOR)


class Worth(NamedTuple):
    """log V, and log(V_W/V) where the marginal value of wealth is needed."""

    value: Array
    marginal: Array | None = None

    def fit(self, grid: RatioGrid) -> Array:
        """The table through values at the nodes."""
        if self.marginal is None:
            return grid.fit(self.value)
        return grid.fit((self.value, jnp.exp(self.marginal + grid.logs)), self.marginal)


def worth_at(grid: RatioGrid, table: Array, log_wealth: ArrayLike, log_income: ArrayLike = 0.0) -> Worth:
    """The worth of any wealth and income, from the table at unit income."""
    value, *marginal = grid.read(table, jnp.subtract(log_wealth, log_income))
    return Worth(value + log_income, marginal[0] - log_income if marginal else None)


def _annuitised(model: Model, grid: RatioGrid, table: Array, price: Array, ratio: Array, floor: ArrayLike) -> Worth:
    """The worth of a fund on the day of retirement, at unit last salary, if `ratio` of it buys an annuity."""
    kept = (1 - ratio) * grid.ratios
    bought = ratio * grid.ratios / price + floor * kept
    income = model.plan.pension(1.0) + bought
    log_wealth = jnp.log(kept + floor * income)
    value, marginal = worth_at(grid, table, log_wealth, jnp.log(income))
    if marginal is None:
        return Worth(value)
    elasticity = jnp.exp(marginal + log_wealth)
    return Worth(value, jnp.log(elasticity + jnp.maximum(1 - elasticity, 0) * (bought / income)) - grid.logs)


def next_year(
    model: Model,
    grid: RatioGrid,
    year: Year,
    worth: Worth,
    price: Array,
    purchase: Callable[[], tuple[Array, Array]],
    floor: ArrayLike = FLOOR,
) -> tuple[Array, Array]:
    """Tables of a survivor's worth a year on, once the market's shock alone is known, and what `purchase` noted.

    `purchase()` gives the annuitisation ratio at each node, and one number to pass on.
    """
    table, power = worth.fit(grid), model.preferences.risk_power

    def rows(found: Worth) -> Worth:
        return jax.tree.map(lambda array: jnp.broadcast_to(array, (year.surprise.shape[1], grid.points)), found)

    def working() -> tuple[Worth, Array]:
        (values, marginals), weights = worth_at(grid, table, grid.logs, year.surprise), log_probabilities()[..., None]
        value = log_mean([(values, weights)], power, worth.value, power * worth.value)
        if marginals is None or worth.marginal is None:
            return Worth(value), jnp.zeros(())
        shift = power * worth.value + worth.marginal
        total = add_rows(jnp.exp(weights + power * values + marginals - shift))
        return Worth(value, shift + jnp.log(total) - power * value), jnp.zeros(())

    def retiring() -> tuple[Worth, Array]:
        ratio, note = purchase()
        return rows(_annuitised(model, grid, table, price, ratio, floor)), note

    phase = jnp.sign(year.age + 1 - model.plan.retirement_age).astype(jnp.int32) + 1
    found, note = jax.lax.switch(
        phase, (recomputed(working), recomputed(retiring), lambda: (rows(worth), jnp.zeros(())))
    )
    return jax.tree.map(lambda array: checkpoint_name(array, KEPT), found).fit(grid), note


def outcomes(
    model: Model, grid: RatioGrid, tables: Array, year: Year, log_savings: ArrayLike, share: Array
) -> tuple[Worth, Array]:
    """After each market shock, a survivor's worth and the log of the estate: shape (shocks, savings)."""
    estate = jnp.log(model.fund_growth(share, SHOCKS[:, None])) + log_savings
    return worth_at(grid, tables, estate, year.growth), estate


def peak_of(*logs: Array) -> Array:
    """Roughly the largest over the market's shocks, from the middle one and the two extremes."""
    return jnp.max(reduce(jnp.maximum, [jax.lax.stop_gradient(array[::_MIDDLE]) for array in logs]), axis=0)


def certainty_equivalent(model: Model, year: Year, alive: Array, estate: Array) -> Array:
    """log Ω from the outcomes."""
    power = model.preferences.risk_power
    terms = [(alive, year.survival[0] + log_probabilities()), (estate, year.survival[1] + log_probabilities())]
    centre = jnp.where(year.survival[0] > year.survival[1], alive[_MIDDLE], estate[_MIDDLE])
    return log_mean(terms, power, centre, peak_of(*(weights + power * logs for logs, weights in terms)))


def grid_error(grid: RatioGrid, years: Year, values: Array) -> Array:
    """An estimate of the relative error at entry: each age's interpolation error, as far as it reaches back."""
    carried = jnp.maximum(years.time[:, 1] + years.survival[:, 0], -100.0)
    reach = jnp.exp(jnp.cumsum(carried) - carried)
    return jax.lax.stop_gradient(jnp.sum(reach * (grid.roughness(values) / 200 + jnp.finfo(values.dtype).eps)))
