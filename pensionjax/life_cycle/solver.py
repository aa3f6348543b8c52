"""Backward induction by endogenous grid points.

At each age, and for each node's savings A:

1. The portfolio solves E[V'^(−R) V'_W (each asset's return − cash's)] = 0, by Newton's method (see `portfolio`).
2. That gives Ω and Ω_A, and consumption follows from (1 − λ) c^(ρ−1) = λ Ω^(ρ−1) Ω_A with no search.
3. Inverting cash = A + c gives V and V_W at the nodes, for the age before.

The annuity is bought until V_Y/V_W equals its price.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core.parts import real
from pensionjax.core.trees import frozen
from pensionjax.life_cycle import expectation, portfolio
from pensionjax.life_cycle.accuracy import Track, relative_error
from pensionjax.life_cycle.annuity import OptimalAnnuitisation
from pensionjax.life_cycle.consumption import COLUMNS, consumption_table, split_cash
from pensionjax.life_cycle.expectation import Table, Transitory, Worth, Year
from pensionjax.life_cycle.grid import RatioGrid
from pensionjax.life_cycle.model import Model
from pensionjax.life_cycle.policy import OptimalRule, annuitisation_ratio
from pensionjax.numerics import quick
from pensionjax.numerics.kernels import in_one_kernel, once
from pensionjax.numerics.means import log_mean_of_two

PROBES = np.geomspace(0.05, 50, 8)  # savings off the grid, at which Euler residuals are taken
_LOG_CONSUMPTION_RANGE = -60.0, 30.0
_MOST_ANNUITY_RATIO = 1e4  # of wealth to pension; beyond it, rounding hides whether to spend under 0.2% of the fund
_NO_FUTURE = -30.0  # a log weight on the future below this, as at the last age, leaves no Euler equation
_STEEPEST_TREND = 0.1  # a larger yearly change in a share is a jump, as at retirement


class Induction(NamedTuple):
    """What backward induction finds."""

    rule: OptimalRule
    value: Array
    relative_error: Array
    euler_residuals: Array
    converged: Array


def _annuity_target(grid: RatioGrid, worth: Worth, price: Array) -> Array:
    """price/(price + x), at the ratio x of wealth to pension where a retiree's V_Y/V_W = V/V_W − x equals the price."""
    assert worth.marginal is not None
    gaps = -worth.marginal - quick.log(grid.ratios + price)  # log(V/V_W) − log(x + price)
    worth_buying = (gaps > 0) & (grid.ratios < _MOST_ANNUITY_RATIO)
    cell = jnp.argmax(worth_buying)

    # The root of that cell's cubic: from the secant's, by two Newton steps.
    a, b, c, d = (term[0, jnp.maximum(cell - 1, 0)] for term in grid.terms(grid.through(gaps)))
    start, width = (jnp.asarray(x)[jnp.maximum(cell - 1, 0)] for x in (grid.logs, grid.widths))
    chord = jnp.where(cell > 0, b + width * (c + width * d), 1.0)
    g = jnp.clip(-a / chord, 0, width)
    for _ in range(2):
        slope = jnp.maximum(b + g * (2 * c + 3 * g * d), chord / 4)
        g = jnp.clip(g - (a + g * (b + g * (c + g * d))) / slope, 0, width)

    ratio = jnp.exp(start + g)
    return jnp.where(cell > 0, price / (price + ratio), worth_buying[0])  # with no crossing, all or nothing


def _unconstrained(model: Model, year: Year, future: Worth) -> Array:
    """Step 2: (1 − λ) c^(ρ−1) = λ Ω^ρ (Ω_A/Ω), where 1/(1 − ρ) = ψ."""
    assert future.marginal is not None
    on_now, on_future = year.time  # log(1 − λ) and log λ
    logs = model.preferences.eis * (on_now - on_future - model.preferences.time_power * future.value - future.marginal)
    return quick.exp(jnp.clip(logs, *_LOG_CONSUMPTION_RANGE))


def _consume(
    model: Model, grid: RatioGrid, year: Year, wealth: Array, table: Array, future: Table, transitory: Transitory | None
) -> tuple[Worth, Track]:
    """Step 3, for each `wealth`, given the `table` of consumption and the `future` of any savings."""
    rho, (on_now, on_future) = model.preferences.time_power, year.time
    income = 1.0 if transitory is None else transitory.factors
    inflow = model.plan.inflow(year.age, income)
    wanted, saved = split_cash(table, wealth + inflow, grid.points - 1)
    consumption, binds = model.plan.permitted(year.age, income, once(wanted))
    savings = once(jnp.where(binds, wealth + (inflow - consumption), saved))

    # V^ρ = (1 − λ) c^ρ + λ Ω^ρ
    log_consumption, log_savings = quick.log(consumption), quick.log(savings)
    later = expectation.worth_at(grid, future, log_savings)
    assert later.marginal is not None
    value = once(log_mean_of_two(log_consumption, later.value, year.time, rho, quick))

    # V_W/V is λ (Ω/V)^ρ Ω_A/Ω if a little more wealth is saved, and (1 − λ) (c/V)^ρ/c if it is consumed. They agree
    # unless a limit binds. Where next to nothing is consumed the table does not resolve how much, so the first serves.
    log_elasticity = on_future + rho * (later.value - value)
    if_saved = log_elasticity + later.marginal
    if_consumed = on_now + rho * (log_consumption - value) - log_consumption
    marginal = once(jnp.where(binds | (consumption < 1e-3 * savings), if_saved, if_consumed))
    expected = expectation.before_transitory_shock(model, transitory, Worth(value, marginal))
    return expected, Track.of(log_savings, log_elasticity)


class _Later(NamedTuple):
    """What one age hands to the age before."""

    worth: Worth  # at the nodes, and at the entry ratio
    shares: Array  # continued beyond their limits, if there is one risky asset
    trend: Array  # their change from a year later


class _Solved(NamedTuple):
    """What is kept of one age."""

    consumption: Array  # its table
    at_probes: Array  # consumption by the first-order condition
    shares: Array
    annuity_target: Array  # a year on
    errors: Array  # of the tables of log V a year on and of log Ω
    track: Track
    unsettled: Array


def _guess(model: Model, later: _Later) -> Array:
    """Where Newton's method starts. One share goes on along its trend, so that a single step is usually enough."""
    if model.market.several:
        return later.shares
    return jnp.clip(later.shares + jnp.where(jnp.abs(later.trend) < _STEEPEST_TREND, later.trend, 0.0), 0, 1)


def induct(model: Model, grid: RatioGrid) -> Induction:
    """Solve the model on `grid`."""
    years, level = expectation.years_of(model)
    points, power = grid.points, model.preferences.risk_power
    log_savings = np.concatenate([grid.logs, np.log(PROBES)])
    wealth = jnp.minimum(expectation.ratios_of(model, grid), grid.ratios[-1])

    @expectation.recomputed
    def earlier(later: _Later, year: Year) -> tuple[_Later, _Solved]:
        worth = jax.tree.map(lambda array: array[:points], later.worth)

        def purchase() -> tuple[Array, Array]:
            price, pension = year.annuity_price, expectation.income_before_purchase(model, year.age + 1)
            optimal = isinstance(model.annuity, OptimalAnnuitisation)
            target = _annuity_target(grid, worth, price) if optimal else jnp.zeros(())
            return model.annuity.applied(annuitisation_ratio(target, price, grid.ratios, pension)), target

        table = worth.fit(grid, power)
        tables, target = expectation.next_year(model, grid, year, worth, table, purchase)
        best = portfolio.best(model, grid, tables, year, log_savings, _guess(model, later))
        consumption = _unconstrained(model, year, best.future)
        spending = consumption_table(consumption[:points])
        future = jax.tree.map(lambda array: array[:points], best.future).fit(grid, power)
        consume = partial(_consume, model, grid, year, wealth, spending, future)
        now, track = expectation.over_incomes(model, year, consume)

        checks = frozen((grid.errors(table.value) + grid.errors(future.value), track, best.unsettled))
        shares = best.shares if model.market.several else best.continued
        handed_on = _Later(now, frozen(shares), frozen(shares - later.shares))
        return handed_on, _Solved(spending, frozen(consumption[points:]), best.continued, target, *checks)

    # Nobody outlives the last age, so this has no weight. It need only be a function that can be interpolated.
    cash = real(np.log1p(np.pad(grid.ratios, (0, len(wealth) - points))))
    nothing = jnp.zeros((*model.market.equity_premium.shape, len(log_savings)))
    beyond = _Later(Worth(cash, -cash), nothing, nothing)
    first, solved = in_one_kernel(lambda: jax.lax.scan(earlier, beyond, years, reverse=True))

    value = model.salary.initial * jnp.exp(level + _log_value_at_entry(model, grid, first.worth))
    pensions = expectation.income_before_purchase(model, years.age[:, None] + 1)
    wanted = annuitisation_ratio(solved.annuity_target[:, None], years.annuity_price[:, None], grid.ratios, pensions)
    error = relative_error(model, grid, years, solved.errors, solved.track, model.annuity.applied(wanted))
    rule = _rule(model, grid, years, solved)
    rows, cash = np.arange(len(years.age))[:, None], real(PROBES) + solved.at_probes
    by_table, _ = split_cash(frozen(solved.consumption.ravel()), cash, points - 1, rows)
    residuals = jnp.where(years.time[:, 1:] > _NO_FUTURE, jnp.abs(by_table / solved.at_probes - 1), 0.0)
    return Induction(rule, value, error, jnp.max(residuals, axis=1), converged=~jnp.any(solved.unsettled))


def _log_value_at_entry(model: Model, grid: RatioGrid, worth: Worth) -> Array:
    """Beyond the last node, log V goes on as a line in the log of wealth."""
    assert worth.marginal is not None
    elasticity = jnp.exp(worth.marginal[grid.points - 1] + grid.logs[-1])
    beyond = jnp.log(jnp.maximum(expectation.ratios_of(model, grid)[-1] / grid.ratios[-1], 1.0))
    return worth.value[-1] + elasticity * beyond


def _rule(model: Model, grid: RatioGrid, years: Year, solved: _Solved) -> OptimalRule:
    plan, offers = model.plan, (solved.annuity_target, years.annuity_price)
    if model.annuity.gradual:
        target, price = (jnp.roll(a_year_on, 1) for a_year_on in offers)
    else:
        target, price = (a_year_on[plan.working_years - 1] for a_year_on in offers)
    consumption = solved.consumption.reshape(len(years.age), -1, COLUMNS)
    shares = grid.coefficients(solved.shares[..., : grid.points])
    if not model.market.several:
        return OptimalRule(consumption, shares, target, price, plan, model.annuity)
    side_by_side, nearest = jnp.concatenate(jnp.unstack(shares, axis=1), axis=-1), portfolio.nearest_portfolio(model)
    return OptimalRule(consumption, side_by_side, target, price, plan, model.annuity, nearest)
