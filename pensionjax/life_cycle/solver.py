"""Backward induction by endogenous grid points.

At each age, and for each node's savings A:

1. The portfolio solves E[V'^(−R) V'_W (each asset's return − cash's)] = 0, by Newton's method (see `portfolio`).
2. That gives Ω and Ω_A, and consumption follows from (1 − λ) c^(ρ−1) = λ Ω^(ρ−1) Ω_A with no search.
3. Inverting cash = A + c gives V and V_W at the nodes, for the age before.

The annuity is bought until V_Y/V_W equals its price.
"""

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
from pensionjax.life_cycle.expectation import Worth, Year
from pensionjax.life_cycle.grid import RatioGrid
from pensionjax.life_cycle.model import Model
from pensionjax.life_cycle.policy import OptimalRule, annuitisation_ratio, consumption_table, split_cash
from pensionjax.numerics.means import log_mean_of_two

PROBES = np.geomspace(0.05, 50, 8)  # savings off the grid, at which Euler residuals are taken
_LOG_CONSUMPTION_RANGE = -60.0, 30.0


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
    gaps = -worth.marginal - jnp.log(grid.ratios + price)
    # Beyond this ratio the gap is lost in rounding, and less than 0.2% of the fund would be spent.
    crossed = (gaps > 0) & (grid.ratios < 1e4)
    cell = jnp.argmax(crossed)
    a, b, c, d = grid.fit(gaps)[cell]
    left, right = jnp.asarray(grid.logs)[jnp.stack([cell - 1, cell])]
    rise = jnp.where(cell > 0, b + c + d, 1.0)
    part = jnp.clip(-a / rise, 0, 1)
    for _ in range(2):
        slope = jnp.maximum(b + part * (2 * c + 3 * part * d), rise / 4)
        part = jnp.clip(part - (a + part * (b + part * (c + part * d))) / slope, 0, 1)
    return jnp.where(cell > 0, price / (price + jnp.exp(left + part * (right - left))), crossed[0])


def _consume(model: Model, grid: RatioGrid, year: Year, future: Worth) -> tuple[Worth, Array, Array, Track]:
    """The worth at the nodes and at the entry ratio, the table of consumption, the Euler residuals and the track."""
    assert future.marginal is not None
    points, tastes, time = grid.points, model.preferences, year.time
    log_unconstrained = tastes.eis * (time[0] - time[1] - tastes.time_power * future.value - future.marginal)
    unconstrained = jnp.exp(jnp.clip(log_unconstrained, *_LOG_CONSUMPTION_RANGE))
    policy = consumption_table(unconstrained[:points])

    ratios = jnp.minimum(expectation.ratios_of(model, grid), grid.ratios[-1])
    income = 1.0 if year.transitory is None else year.transitory.factors
    inflow = model.plan.inflow(year.age, income)
    cash = ratios + inflow
    split, savings = split_cash(policy, jnp.concatenate([cash.ravel(), real(PROBES) + unconstrained[points:]]))
    residuals = split[cash.size :] / unconstrained[points:] - 1
    consumption, bound = model.plan.permitted(year.age, income, split[: cash.size].reshape(cash.shape))
    savings = jnp.where(bound, ratios + (inflow - consumption), savings[: cash.size].reshape(cash.shape))

    table = Worth(future.value[:points], future.marginal[:points]).fit(grid)
    now, log_savings = jnp.log(consumption), jnp.log(savings)
    later, marginal = expectation.worth_at(grid, table, log_savings)
    assert marginal is not None
    value = log_mean_of_two(now, later, time, tastes.time_power)
    # A little more wealth is as well consumed as saved, unless a limit binds. Where next to nothing is consumed, the
    # table does not resolve how much, so the margin is taken on savings there too.
    log_elasticity = time[1] + tastes.time_power * (later - value)
    saved = log_elasticity + marginal
    consumed = time[0] + tastes.time_power * (now - value) - now
    worth = Worth(value, jnp.where(bound | (consumption < 1e-3 * savings), saved, consumed))
    return (
        expectation.before_transitory_shock(model, year, worth),
        policy,
        residuals,
        Track.of(log_savings, log_elasticity),
    )


class _Later(NamedTuple):
    """What one age hands to the age before."""

    worth: Worth  # at the nodes, and at the entry ratio
    shares: Array  # continued beyond their limits, if there is one risky asset
    trend: Array  # their change from a year later


class _Solved(NamedTuple):
    """What is kept of one age."""

    consumption: Array
    shares: Array
    annuity_target: Array  # a year on
    cubics: Array  # of the table of log V a year on
    track: Track
    euler_residuals: Array
    unsettled: Array


def _guess(model: Model, later: _Later) -> Array:
    """Where Newton's method starts. One share goes on along its trend, so that a single step is usually enough."""
    if model.market.several:
        return later.shares
    return jnp.clip(later.shares + jnp.where(jnp.abs(later.trend) < 0.1, later.trend, 0.0), 0, 1)


def induct(model: Model, grid: RatioGrid) -> Induction:
    """Solve the model on `grid`."""
    (years, level), points = expectation.years_of(model), grid.points
    log_savings = np.concatenate([grid.logs, np.log(PROBES)])

    @expectation.recomputed
    def earlier(later: _Later, year: Year) -> tuple[_Later, _Solved]:
        worth = jax.tree.map(lambda array: array[:points], later.worth)

        def purchase() -> tuple[Array, Array]:
            price, pension = year.annuity_price, expectation.income_before_purchase(model, year.age + 1)
            optimal = isinstance(model.annuity, OptimalAnnuitisation)
            target = _annuity_target(grid, worth, price) if optimal else jnp.zeros(())
            return model.annuity.applied(annuitisation_ratio(target, price, grid.ratios, pension)), target

        table = worth.fit(grid)
        tables, target = expectation.next_year(model, grid, year, worth, table, purchase)
        best = portfolio.best(model, grid, tables, year, log_savings, _guess(model, later))
        worth, consumption, residuals, track = _consume(model, grid, year, best.future)
        checks = frozen((table[:, 3], track, residuals, best.unsettled))
        shares = best.shares if model.market.several else best.continued
        handed_on = _Later(worth, frozen(shares), frozen(shares - later.shares))
        return handed_on, _Solved(consumption, best.continued, target, *checks)

    # Nobody outlives the last age, so this has no weight. It need only be a function that can be interpolated.
    cash = real(np.log1p(np.append(grid.ratios, 0.0)))
    nothing = jnp.zeros((*model.market.equity_premium.shape, len(log_savings)))
    beyond = _Later(Worth(cash, -cash), nothing, nothing)
    (worth, _, _), solved = jax.lax.scan(earlier, beyond, years, reverse=True)
    # Beyond the last node, log V goes on as a line.
    assert worth.marginal is not None
    excess = jnp.log(jnp.maximum(expectation.ratios_of(model, grid)[-1] / grid.ratios[-1], 1.0))
    entry = worth.value[-1] + jnp.exp(worth.marginal[points - 1] + grid.logs[-1]) * excess
    pensions = expectation.income_before_purchase(model, years.age[:, None] + 1)
    wanted = annuitisation_ratio(solved.annuity_target[:, None], years.annuity_price[:, None], grid.ratios, pensions)
    return Induction(
        _rule(model, grid, years, solved),
        model.salary.initial * jnp.exp(level + entry),
        relative_error(model, grid, years, solved.cubics, solved.track, model.annuity.applied(wanted)),
        jnp.max(jnp.where(years.time[:, 1:] > -30, jnp.abs(solved.euler_residuals), 0.0), axis=1),
        ~jnp.any(solved.unsettled),
    )


def _rule(model: Model, grid: RatioGrid, years: Year, solved: _Solved) -> OptimalRule:
    plan, offers = model.plan, (solved.annuity_target, years.annuity_price)
    if model.annuity.gradual:
        target, price = (jnp.roll(a_year_on, 1) for a_year_on in offers)
    else:
        target, price = (a_year_on[plan.working_years - 1] for a_year_on in offers)
    shares = solved.shares[..., : grid.points]
    if not model.market.several:
        return OptimalRule(solved.consumption, grid.fit(shares), target, price, plan, model.annuity)
    table, nearest = grid.fit(*jnp.unstack(shares, axis=1)), portfolio.nearest_portfolio(model)
    return OptimalRule(solved.consumption, table, target, price, plan, model.annuity, nearest)
