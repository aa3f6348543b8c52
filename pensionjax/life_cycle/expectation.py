"""The worth of next year, shared by the solver and by the valuation of given rules.

V is homogeneous of degree one in wealth and permanent income, so it is held at unit income as a function of their
ratio. The expectation is taken one shock at a time: over the transitory factor, then over the salary's own permanent
shock, and then over the market's, which is all that a trial portfolio has to repeat.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.typing import ArrayLike

from pensionjax.life_cycle.grid import FLOOR, Curve, RatioGrid
from pensionjax.life_cycle.market import NODES, PROBABILITIES, SHOCKS
from pensionjax.life_cycle.model import Model
from pensionjax.numerics import quick
from pensionjax.numerics.kernels import once
from pensionjax.numerics.means import NEVER, add_rows, log_mean, log_mean_of_two
from pensionjax.numerics.special import dot

R = TypeVar("R")

_MIDDLE = NODES // 2

# Reverse mode repeats a year's arithmetic, which is quicker than storing it, except for what is named as kept.
KEPT = "kept"
recomputed = partial(jax.checkpoint, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names(KEPT))


class Transitory(NamedTuple):
    """The outcomes of income over permanent income in one year, each of shape (outcomes, 1)."""

    factors: Array
    log_probabilities: Array


class Blend(NamedTuple):
    """How the mean over a normal shock to the salary follows, after each of equity's, from those after the extremes."""

    weights: Array  # on what the own shock adds to the worth after each of those two, shape (2, shocks, 1)
    is_close: Array  # whether that is right to 1e-8


def _blend(model: Model, growth: Array) -> Blend:
    """From the log `growth` m of the salary after each of equity's shocks, by age.

    The own shock multiplies the salary by 1 + s Z2, where s = σ2/m. What it adds to the worth is s² times a smooth
    function of s², which is taken to be a line. That errs by about R³ s⁶ times the square of the relative spread of s².
    """
    m = jnp.exp(growth)
    first, last = m[:, :1], m[:, -1:]
    along = (SHOCKS[:, None] / SHOCKS[-1] + 1) / 2 * (first + m) / (first + last) * (last / m) ** 2  # 0 to 1, in s²
    weights = jnp.stack([(1 - along) * (first / m) ** 2, along * (last / m) ** 2], axis=1)
    least, most = jnp.minimum(first, last), jnp.maximum(first, last)
    size = (1 + model.preferences.risk_aversion) * (model.salary.unhedgeable_volatility / least) ** 2
    return Blend(weights, (size**3 * (1 - (least / most) ** 2) ** 2 < 1e-6).ravel())


class Year(NamedTuple):
    """What the recursion needs to know of one age."""

    age: Array
    time: Array  # log weights on consuming now and on the future
    survival: Array  # log weights on surviving and on the bequest
    growth: Array  # log growth of permanent income after each of equity's shocks, shape (shocks, 1)
    own_growth: Array  # what each of the salary's own shocks adds to that, shape (shocks, 1 or equity's shocks, 1)
    blend: Blend | None  # if those shocks are normal
    transitory: Transitory | None
    safe: Array  # next year's wealth over savings, if all is in cash
    excess: Array  # what each asset adds to that after each of the market's shocks, shape ([assets,] shocks, 1)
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


def _returns(model: Model) -> tuple[Array, Array]:
    """`Year.safe` and `Year.excess`."""
    market, kept = model.market, 1 - model.plan.fee
    cash = 1 + market.risk_free_rate
    return kept * cash, kept * (market.equity_return(market.quadrature()[0]) - cash)


def years_of(model: Model) -> tuple[Year, Array]:
    """Every age's `Year`, and the log of V over its normalised form at entry."""
    (time, survival), level = model.preferences.weights(model.death_probabilities)
    ages = model.ages.astype(float)[:, None, None, None]
    growth = quick.log(model.income_growth(ages[..., 0], SHOCKS[:, None], 0.0))
    # Under lognormal shocks, the two factors of salary growth separate and one table serves every market shock.
    market = slice(None) if model.salary_shocks == "normal" else slice(1)
    logs = quick.log(model.income_growth(ages, SHOCKS[market, None], SHOCKS[:, None, None]))
    own_growth = logs - growth[:, None, market]
    price, on_sale = model.annuity_offers()
    safe, excess = (jnp.broadcast_to(x, (len(ages), *x.shape)) for x in _returns(model))
    years = Year(
        age=jnp.asarray(ages.ravel()),
        time=time,
        survival=survival,
        growth=growth,
        own_growth=own_growth,
        blend=_blend(model, growth) if model.salary_shocks == "normal" else None,
        transitory=transitory_of(model),
        safe=safe,
        excess=excess,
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

    def fit(self, grid: RatioGrid, power: Array) -> "Table":
        """The curves through values at the nodes. The slope of log V in the log of wealth is W V_W/V."""
        if self.marginal is None:
            return Table(grid.through(self.value), None, power)
        value = grid.curve(self.value, quick.exp(self.marginal + grid.logs))
        # The price's own differences would not do: V_W would then inherit γ times the error in V, and feed it back.
        price = (once(power * one + other) for one, other in zip(value, grid.through(self.marginal), strict=True))
        return Table(value, Curve(*price), power)


class Table(NamedTuple):
    """A `Worth` at unit income, for any wealth."""

    value: Curve
    price: Curve | None  # log(V^γ V_W/V), which is all that a trial portfolio needs of a survivor
    power: Array  # γ


def read_table(
    grid: RatioGrid, table: Table, log_wealth: ArrayLike, log_income: ArrayLike
) -> tuple[Array, Array | None]:
    """log V and the log price, at any wealth and income."""
    place = grid.place(jnp.subtract(log_wealth, log_income), len(table.value.a) // grid.points)
    price = None if table.price is None else place.read(table.price) + (table.power - 1) * log_income
    return place.read(table.value) + log_income, price


def worth_at(grid: RatioGrid, table: Table, log_wealth: ArrayLike, log_income: ArrayLike = 0.0) -> Worth:
    """The worth of any wealth and income."""
    value, price = read_table(grid, table, log_wealth, log_income)
    return Worth(value, None if price is None else price - table.power * value)


def _total(terms: Array) -> Array:
    return add_rows(once(terms))


def averaged(worth: Worth, log_probabilities: ArrayLike, power: Array, typical: Worth, peak: Array) -> Worth:
    """The certainty equivalent M over the first axis, with γ the `power`:

        M^γ = E[V^γ],        M_W/M = E[V^γ V_W/V]/M^γ.

    `typical` and `peak`, which is near the largest log probability + γ log V, only keep the powers from overflowing.
    """
    value = log_mean([(worth.value, log_probabilities)], power, typical.value, peak, _total, quick)
    if worth.marginal is None or typical.marginal is None:
        return Worth(value)
    shift = jax.lax.stop_gradient(peak + typical.marginal)
    total = add_rows(quick.exp(log_probabilities + power * worth.value + worth.marginal - shift))
    return Worth(value, shift + quick.log(total) - power * value)


def over_incomes(model: Model, year: Year, work: Callable[[Transitory | None], R]) -> R:
    """`work` on the year's transitory outcomes. It is given None if there is only one, as in retirement."""
    if year.transitory is None:
        return work(None)
    return jax.lax.cond(year.age < model.plan.retirement_age, lambda: work(year.transitory), lambda: work(None))


def before_transitory_shock(model: Model, transitory: Transitory | None, worth: Worth) -> Worth:
    """The worth of wealth before this year's income is known, from that after each outcome."""
    if transitory is None:
        return worth
    power, logs = model.preferences.risk_power, transitory.log_probabilities
    sizes = logs + power * worth.value
    peak = reduce(jnp.maximum, jnp.unstack(sizes))
    marginal = None if worth.marginal is None else reduce(jnp.maximum, jnp.unstack(sizes + worth.marginal)) - peak
    employed = min(_MIDDLE, len(logs) // 2 - 1)  # an outcome with a job, near the middle
    return averaged(worth, logs, power, Worth(worth.value[employed], marginal), peak)


def income_before_purchase(model: Model, age: ArrayLike) -> Array:
    """Income at a retired `age`, before any annuity is bought there, over permanent income a year earlier."""
    pension = model.plan.pension(1.0)
    return jnp.where(jnp.equal(age, model.plan.retirement_age), pension, 1.0) if model.annuity.gradual else pension


def _annuitised(grid: RatioGrid, table: Table, price: Array, pension: Array, ratio: Array, floor: ArrayLike) -> Worth:
    """The worth of a fund and a `pension`, if `ratio` of the fund buys an annuity."""
    kept = (1 - ratio) * grid.ratios
    least_income = jnp.where(pension > 0, 0.0, floor * kept)  # so that wealth over income stays on the grid
    bought = ratio * grid.ratios / price + least_income
    income = pension + bought
    wealth = jnp.maximum(kept, floor * income)
    value, marginal = worth_at(grid, table, quick.log(wealth), quick.log(income))
    if marginal is None:
        return Worth(value)
    # By homogeneity, the elasticities of V in wealth and in income sum to one.
    per_wealth = jnp.exp(marginal)
    elasticity = per_wealth * kept + jnp.maximum(1 - per_wealth * wealth, 0) * (bought / income)
    return Worth(value, quick.log(elasticity) - grid.logs)


def next_year(
    model: Model,
    grid: RatioGrid,
    year: Year,
    worth: Worth,
    table: Table,
    purchase: Callable[[], tuple[Array, Array]],
    floor: ArrayLike = FLOOR,
) -> tuple[Table, Array]:
    """Tables of a survivor's worth a year on, once the market's shock alone is known, and what `purchase` noted.

    `table` is the fit of `worth`. `purchase()` gives the annuitisation ratio at each node, and one number to pass on.
    """
    power = model.preferences.risk_power

    def rows(found: Worth) -> Worth:
        return jax.tree.map(lambda array: jnp.broadcast_to(array, (year.own_growth.shape[1], grid.points)), found)

    def before_own_shock(own_growth: Array) -> Worth:
        shocked = worth_at(grid, table, grid.logs, own_growth)
        return averaged(shocked, np.log(PROBABILITIES)[:, None, None], power, worth, power * worth.value)

    def working() -> tuple[Worth, Array]:
        return before_own_shock(year.own_growth), jnp.zeros(())

    def working_at_little_risk() -> tuple[Worth, Array]:
        assert year.blend is not None
        ends, weights = before_own_shock(year.own_growth[:, :: NODES - 1]), year.blend.weights
        return jax.tree.map(lambda plain, two: plain + dot(weights, two - plain), worth, ends), jnp.zeros(())

    def buying() -> tuple[Worth, Array]:
        (ratio, note), pension = purchase(), income_before_purchase(model, year.age + 1)
        return rows(_annuitised(grid, table, year.annuity_price, pension, ratio, floor)), note

    def retired() -> tuple[Worth, Array]:
        return rows(worth), jnp.zeros(())

    phases, phase = [retired, recomputed(buying), recomputed(working)], 2
    if year.blend is not None:
        phases, phase = [*phases, recomputed(working_at_little_risk)], 2 + year.blend.is_close
    phase = jnp.where(year.age + 1 < model.plan.retirement_age, phase, year.on_sale)
    found, note = jax.lax.switch(phase, phases)
    return jax.tree.map(lambda array: checkpoint_name(array, KEPT), found).fit(grid, power), note


class Outcomes(NamedTuple):
    """What follows each of the market's shocks, shape (shocks, savings)."""

    alive: Array  # log V
    price: Array | None  # as in `Table`
    bequest: Array  # its log


def outcomes(
    model: Model, grid: RatioGrid, tables: Table, year: Year, log_savings: ArrayLike, share: Array
) -> Outcomes:
    """A survivor's worth and the bequest. With several assets, `share` has shape (assets, savings)."""
    growth = year.safe + (dot(share, year.excess) if model.market.several else share * year.excess)
    estate = bequest = quick.log(growth) + log_savings
    if model.preferences.bequest_threshold is not None:
        bequest = quick.log(model.preferences.bequeathed(growth * jnp.exp(log_savings), 1.0))
    # Income grows with equity's shock alone, so the other assets' shocks share its table.
    survivor = read_table(grid, tables, estate.reshape(NODES, -1), year.growth)
    alive, price = jax.tree.map(lambda array: array.reshape(estate.shape), survivor)
    return Outcomes(alive, price, bequest)


def market_log_probabilities(model: Model) -> np.ndarray:
    """Of each of the market's shocks, as a column."""
    return np.log(model.market.quadrature()[1])


def peak_of(*logs: Array) -> Array:
    """Roughly the largest over the market's shocks, from those at the middle and the two extremes of equity's."""
    per_equity_shock = len(logs[0]) // NODES  # outcomes of the other assets' shocks
    rows = range(per_equity_shock // 2, len(logs[0]), per_equity_shock * _MIDDLE)
    return once(reduce(jnp.maximum, [jax.lax.stop_gradient(array[row]) for array in logs for row in rows]))


def _market_mean(model: Model, centre: Array, *terms: tuple[Array, ArrayLike]) -> Array:
    """The power mean over the market's shocks of one or more (log amount, log weight)."""
    power, logs = model.preferences.risk_power, market_log_probabilities(model)
    weighted = [(amount, jnp.add(weight, logs)) for amount, weight in terms]
    peak = peak_of(*(weight + power * amount for amount, weight in weighted))
    total = partial(jnp.sum, axis=0) if model.market.several else _total
    return log_mean(weighted, power, centre, peak, total, quick)


def separate_means(model: Model, after: Outcomes) -> tuple[Array, Array]:
    """The log certainty equivalents of a survivor's worth and of the bequest."""
    alive, bequest = (_market_mean(model, x[len(x) // 2], (x, 0.0)) for x in (after.alive, after.bequest))
    return alive, bequest


def certainty_equivalent(model: Model, year: Year, after: Outcomes) -> Array:
    """log Ω, where Ω^γ = E[w V'^γ + (1 − w) B^γ], unless survival stands outside the expectation."""
    if model.preferences.survival == "outside":
        power = model.preferences.survival_power
        return log_mean_of_two(*separate_means(model, after), year.survival, power, quick)
    on_life, on_bequest = year.survival
    alive, bequest, middle = after.alive, after.bequest, len(after.bequest) // 2
    centre = jnp.where(on_life > on_bequest, alive[middle], bequest[middle])
    return _market_mean(model, centre, (alive, on_life), (bequest, on_bequest))
