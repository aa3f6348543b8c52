"""The worth of next year, shared by the solver and by the valuation of given rules.

V is homogeneous of degree one in wealth and permanent income, so it is held at unit income as a function of their
ratio. The expectation is taken one shock at a time: over the transitory factor, then over the salary's own permanent
shock, and then over the market's, which is all that a trial portfolio has to repeat.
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
from pensionjax.life_cycle.market import NODES, PROBABILITIES, SHOCKS
from pensionjax.life_cycle.model import Model
from pensionjax.numerics.means import NEVER, add_rows, log_mean, log_mean_of_two

_MIDDLE = NODES // 2

# Reverse mode repeats a year's arithmetic, which is quicker than storing it, except for what is named as kept.
KEPT = "kept"
recomputed = partial(jax.checkpoint, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names(KEPT))


class Transitory(NamedTuple):
    """The outcomes of income over permanent income in one year, each of shape (outcomes, 1)."""

    factors: Array
    log_probabilities: Array


class Year(NamedTuple):
    """What the recursion needs to know of one age."""

    age: Array
    time: Array  # log weights on consuming now and on the future
    survival: Array  # log weights on surviving and on the bequest
    growth: Array  # log growth of permanent income after each of equity's shocks, shape (shocks, 1)
    own_growth: Array  # what each of the salary's own shocks adds to that, shape (shocks, 1 or equity's shocks, 1)
    transitory: Transitory | None
    annuity_price: Array  # a year on
    on_sale: Array  # whether the annuity can be bought a year on


def transitory_of(model: Model) -> Transitory | None:
    """Each age's outcomes, if there is any such risk. Unemployment is the last."""
    if not model.salary.has_transitory_risk:
        return None
    salary = model.salary
    chance = salary.unemployment_probability
    shocks, chances = (np.zeros(1), np.ones(1)) if salary.transitory_volatility is None else (SHOCKS, PROBABILITIES)
    unemployed, logs = np.zeros(len(shocks), bool), jnp.log(np.array(chances))
    if chance is not None:
        # Too small to move the value, this keeps the derivative at a probability of zero.
        nudge = jnp.finfo(chance.dtype).eps * salary.unemployed ** (1 + model.preferences.risk_aversion)
        nudged = chance + jax.lax.stop_gradient(nudge)
        possible = nudged > jnp.finfo(chance.dtype).tiny ** 0.5
        rare = jnp.where(possible, jnp.log(jnp.where(possible, nudged, 1.0)), NEVER)
        shocks, unemployed = np.append(shocks, 0.0), np.append(unemployed, True)
        logs = jnp.append(logs + jnp.log1p(-chance), rare)
    factors = model.transitory_factor(model.ages[:, None, None], shocks[:, None], unemployed[:, None])
    return Transitory(factors, jnp.broadcast_to(logs[:, None], factors.shape))


def years_of(model: Model) -> tuple[Year, Array]:
    """Every age's `Year`, and the log of V over its normalised form at entry."""
    (time, survival), level = model.preferences.weights(model.death_probabilities)
    ages = model.ages.astype(float)[:, None, None, None]
    logs = jnp.log(model.income_growth(ages, SHOCKS[:, None], SHOCKS[:, None, None]))
    growth = logs[:, _MIDDLE]
    # Under lognormal shocks, the two factors of salary growth separate and one table serves every market shock.
    market = slice(None) if model.salary_shocks == "normal" else slice(1)
    own_growth = (logs - growth[:, None])[:, :, market]
    price, on_sale = model.annuity_offers()
    years = Year(
        age=jnp.asarray(ages.ravel()),
        time=time,
        survival=survival,
        growth=growth,
        own_growth=own_growth,
        transitory=transitory_of(model),
        annuity_price=jnp.append(price[1:], price[-1]),
        on_sale=jnp.append(on_sale[1:], False),
    )
    return years, level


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


def averaged(worth: Worth, log_probabilities: ArrayLike, power: Array, typical: Worth, peak: Array) -> Worth:
    """The certainty equivalent M over the first axis, with γ the `power`:

        M^γ = E[V^γ],        M_W/M = E[V^γ V_W/V]/M^γ.

    `typical` and `peak`, which is near the largest log probability + γ log V, only keep the powers from overflowing.
    """
    value = log_mean([(worth.value, log_probabilities)], power, typical.value, peak)
    if worth.marginal is None or typical.marginal is None:
        return Worth(value)
    shift = jax.lax.stop_gradient(peak + typical.marginal)
    total = add_rows(jnp.exp(log_probabilities + power * worth.value + worth.marginal - shift))
    return Worth(value, shift + jnp.log(total) - power * value)


def before_transitory_shock(model: Model, year: Year, worth: Worth) -> Worth:
    """The worth of wealth before this year's income is known, from that after each outcome."""
    if year.transitory is None:
        return worth
    power, logs = model.preferences.risk_power, year.transitory.log_probabilities
    sizes = logs + power * worth.value
    peak = reduce(jnp.maximum, jnp.unstack(sizes))
    marginal = None if worth.marginal is None else reduce(jnp.maximum, jnp.unstack(sizes + worth.marginal)) - peak
    employed = min(_MIDDLE, len(logs) // 2 - 1)  # an outcome with a job, near the middle
    return averaged(worth, logs, power, Worth(worth.value[employed], marginal), peak)


def income_before_purchase(model: Model, age: ArrayLike) -> Array:
    """Income at a retired `age`, before any annuity is bought there, over permanent income a year earlier."""
    pension = model.plan.pension(1.0)
    return jnp.where(jnp.equal(age, model.plan.retirement_age), pension, 1.0) if model.annuity.gradual else pension


def _annuitised(grid: RatioGrid, table: Array, price: Array, pension: Array, ratio: Array, floor: ArrayLike) -> Worth:
    """The worth of a fund and a `pension`, if `ratio` of the fund buys an annuity."""
    kept = (1 - ratio) * grid.ratios
    least_income = jnp.where(pension > 0, 0.0, floor * kept)  # so that wealth over income stays on the grid
    bought = ratio * grid.ratios / price + least_income
    income = pension + bought
    wealth = jnp.maximum(kept, floor * income)
    value, marginal = worth_at(grid, table, jnp.log(wealth), jnp.log(income))
    if marginal is None:
        return Worth(value)
    # By homogeneity, the elasticities of V in wealth and in income sum to one.
    per_wealth = jnp.exp(marginal)
    elasticity = per_wealth * kept + jnp.maximum(1 - per_wealth * wealth, 0) * (bought / income)
    return Worth(value, jnp.log(elasticity) - grid.logs)


def next_year(
    model: Model,
    grid: RatioGrid,
    year: Year,
    worth: Worth,
    table: Array,
    purchase: Callable[[], tuple[Array, Array]],
    floor: ArrayLike = FLOOR,
) -> tuple[Array, Array]:
    """Tables of a survivor's worth a year on, once the market's shock alone is known, and what `purchase` noted.

    `table` is the fit of `worth`. `purchase()` gives the annuitisation ratio at each node, and one number to pass on.
    """
    power = model.preferences.risk_power

    def rows(found: Worth) -> Worth:
        return jax.tree.map(lambda array: jnp.broadcast_to(array, (year.own_growth.shape[1], grid.points)), found)

    def working() -> tuple[Worth, Array]:
        shocked = worth_at(grid, table, grid.logs, year.own_growth)
        return averaged(shocked, np.log(PROBABILITIES)[:, None, None], power, worth, power * worth.value), jnp.zeros(())

    def buying() -> tuple[Worth, Array]:
        (ratio, note), pension = purchase(), income_before_purchase(model, year.age + 1)
        return rows(_annuitised(grid, table, year.annuity_price, pension, ratio, floor)), note

    def retired() -> tuple[Worth, Array]:
        return rows(worth), jnp.zeros(())

    phase = jnp.where(year.age + 1 < model.plan.retirement_age, 0, jnp.where(year.on_sale, 1, 2))
    found, note = jax.lax.switch(phase, (recomputed(working), recomputed(buying), retired))
    return jax.tree.map(lambda array: checkpoint_name(array, KEPT), found).fit(grid), note


class Outcomes(NamedTuple):
    """What follows each of the market's shocks, shape (shocks, savings)."""

    alive: Worth
    bequest: Array  # its log


def outcomes(
    model: Model, grid: RatioGrid, tables: Array, year: Year, log_savings: ArrayLike, share: Array
) -> Outcomes:
    """A survivor's worth and the bequest. With several assets, `share` has shape (assets, savings)."""
    growth = model.fund_growth(share, model.market.quadrature()[0])
    estate = bequest = jnp.log(growth) + log_savings
    if model.preferences.bequest_threshold is not None:
        bequest = jnp.log(model.preferences.bequeathed(growth * jnp.exp(log_savings), 1.0))
    # Income grows with equity's shock alone, so the other assets' shocks share its table.
    alive = worth_at(grid, tables, estate.reshape(NODES, -1), year.growth)
    return Outcomes(jax.tree.map(lambda array: array.reshape(estate.shape), alive), bequest)


def market_log_probabilities(model: Model) -> np.ndarray:
    """Of each of the market's shocks, as a column."""
    return np.log(model.market.quadrature()[1])


def peak_of(*logs: Array) -> Array:
    """Roughly the largest over the market's shocks, from those at the middle and the two extremes of equity's."""
    per_equity_shock = len(logs[0]) // NODES  # outcomes of the other assets' shocks
    rows = slice(per_equity_shock // 2, None, per_equity_shock * _MIDDLE)
    return jnp.max(reduce(jnp.maximum, [jax.lax.stop_gradient(array[rows]) for array in logs]), axis=0)


def _market_mean(model: Model, centre: Array, *terms: tuple[Array, ArrayLike]) -> Array:
    """The power mean over the market's shocks of one or more (log amount, log weight)."""
    power, logs = model.preferences.risk_power, market_log_probabilities(model)
    weighted = [(amount, jnp.add(weight, logs)) for amount, weight in terms]
    peak = peak_of(*(weight + power * amount for amount, weight in weighted))
    return log_mean(weighted, power, centre, peak, partial(jnp.sum, axis=0) if model.market.several else add_rows)


def separate_means(model: Model, after: Outcomes) -> tuple[Array, Array]:
    """The log certainty equivalents of a survivor's worth and of the bequest."""
    alive, bequest = (_market_mean(model, x[len(x) // 2], (x, 0.0)) for x in (after.alive.value, after.bequest))
    return alive, bequest


def certainty_equivalent(model: Model, year: Year, after: Outcomes) -> Array:
    """log Ω, where Ω^γ = E[w V'^γ + (1 − w) B^γ], unless survival stands outside the expectation."""
    if model.preferences.survival == "outside":
        return log_mean_of_two(*separate_means(model, after), year.survival, model.preferences.survival_power)
    on_life, on_bequest = year.survival
    alive, bequest, middle = after.alive.value, after.bequest, len(after.bequest) // 2
    centre = jnp.where(on_life > on_bequest, alive[middle], bequest[middle])
    return _market_mean(model, centre, (alive, on_life), (bequest, on_bequest))
