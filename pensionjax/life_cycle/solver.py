"""Backward induction by endogenous grid points.

At each age, and for each node's savings A:

1. The equity share solves E[V'^(−R) V'_W (equity's return − cash's)] = 0, by Newton's method.
2. That gives Ω and Ω_A, and consumption follows from (1 − λ) c^(ρ−1) = λ Ω^(ρ−1) Ω_A with no search.
3. Inverting cash = A + c gives V and V_W at the nodes, for the age before.

The annuity is bought until V_Y/V_W equals its price. Derivatives pass through Newton's method by the implicit function
theorem, so its iterations are never differentiated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core.trees import frozen
from pensionjax.life_cycle.expectation import Worth, aggregate, average, grid_error, next_year, outcomes, worth_at
from pensionjax.life_cycle.grid import FLOOR, RatioGrid, hermite
from pensionjax.life_cycle.model import SHOCKS, Model, OptimalAnnuitisation, within
from pensionjax.life_cycle.policy import OptimalRule, annuitisation_ratio, split_cash
from pensionjax.life_cycle.preferences import Weights

PROBES = np.geomspace(0.05, 50, 16)  # savings off the grid, at which Euler residuals are taken
_MAX_NEWTON_STEPS = 40
_NEWTON_TOLERANCE = 1e-3  # on a step that is then taken, and followed by one more


class Induction(NamedTuple):
    """What backward induction finds."""

    rule: OptimalRule
    value: Array
    relative_error: Array
    euler_residuals: Array
    converged: Array


def _portfolio(
    model: Model, grid: RatioGrid, cubics: Array, age: Array, fate: Array, log_savings: np.ndarray, guess: Array
) -> tuple[Array, Worth, Array]:
    """The best equity shares (continued beyond their limits), log Ω with its marginal, and whether they were found."""
    tiny = float(np.sqrt(jnp.finfo(guess.dtype).eps))

    def trial(model: Model, cubics: Array, fate: Array, share: Array) -> tuple[Array, Array, Array, Array]:
        """log(gains/losses) from a little more equity, which is nearly linear in the share, and log(Ω^γ Ω_A/Ω)."""
        (value, marginal), log_weights = outcomes(model, grid, cubics, age, fate, log_savings, share)
        logs = log_weights + model.preferences.risk_power * (value - value[0]) + marginal
        peak = jnp.max(jax.lax.stop_gradient(logs), axis=0)
        prices = jnp.exp(logs - peak)
        prices = prices[: len(SHOCKS)] + prices[len(SHOCKS) :]
        safe = model.fund_growth(0.0, 0.0)
        excess = model.fund_growth(1.0, SHOCKS[:, None]) - safe
        gains, losses = (jnp.sum(prices * jnp.maximum(side, 0), axis=0) + 1e-15 for side in (excess, -excess))
        total = safe * jnp.sum(prices, axis=0) + share * (gains - losses)
        return (
            jnp.log(gains / losses),
            peak + jnp.log(total) + model.preferences.risk_power * value[0],
            value,
            log_weights,
        )

    fixed = frozen((model, cubics, fate))

    def newton(search: tuple[Array, ...]) -> tuple[Array, ...]:
        share, low, high, _, _, _, count = search
        (gap, _), (slope, tilt) = jax.jvp(lambda s: trial(*fixed, s)[:2], (share,), (jnp.ones_like(share),))
        slope = jnp.minimum(slope, -tiny)
        low, high = jnp.where(gap > 0, share, low), jnp.where(gap < 0, share, high)
        step = jnp.clip(share - gap / slope, 0, 1)
        astray = ((step <= low) | (step >= high)) & (jnp.abs(step - share) > _NEWTON_TOLERANCE)
        step = jnp.where(astray, (jnp.maximum(low, 0) + jnp.minimum(high, 1)) / 2, step)
        return step, low, high, slope, tilt, jnp.max(jnp.abs(step - share)), count + 1

    ones = jnp.ones_like(guess)
    share, _, _, slope, tilt, moved, _ = jax.lax.while_loop(
        lambda search: (search[5] > _NEWTON_TOLERANCE) & (search[6] < _MAX_NEWTON_STEPS),
        newton,
        (jax.lax.stop_gradient(guess), -ones, 2 * ones, ones, ones, ones[0], jnp.int32(0)),
    )
    gap, marginal, values, log_weights = trial(model, cubics, fate, share)
    power = model.preferences.risk_power
    value = average(Worth(values), log_weights, power).value
    best = jnp.clip(share - gap / slope, -1, 2)
    # Ω is flat in the share at its best, so only the marginal moves with the last step.
    marginal += tilt * (jnp.clip(best, 0, 1) - share) - power * value
    return best, Worth(value, marginal), ~(moved > _NEWTON_TOLERANCE)


def _annuity_target(grid: RatioGrid, worth: Worth, price: Array) -> Array:
    """price/(price + x), at the ratio x of wealth to pension where a retiree's V_Y/V_W = V/V_W − x equals the price."""
    assert worth.marginal is not None
    gaps = -worth.marginal - jnp.log(grid.ratios + price)
    slopes = grid.slopes(gaps)
    # Beyond this ratio the gap is lost in rounding, and less than 0.2% of the fund would be spent.
    crossed = (gaps > 0) & (grid.ratios < 1e4)
    cell = jnp.maximum(jnp.argmax(crossed), 1) - 1
    logs = jnp.asarray(grid.logs)
    width, found = logs[cell + 1] - logs[cell], crossed[cell + 1] & ~crossed[0]
    rise = jnp.where(found, gaps[cell + 1] - gaps[cell], 1.0)
    part = jnp.clip(-gaps[cell] / rise, 0, 1)
    for _ in range(2):
        miss, slope = jax.jvp(
            lambda t: gaps[cell] + hermite(t, rise, width * slopes[cell], width * slopes[cell + 1]), (part,), (1.0,)
        )
        part = jnp.clip(part - miss / jnp.maximum(slope, rise / 4), 0, 1)
    return jnp.where(found, price / (price + jnp.exp(logs[cell] + part * width)), crossed[0])


def _consume(model: Model, grid: RatioGrid, age: Array, time: Array, future: Worth) -> tuple[Worth, Array, Array]:
    """The worth at the nodes, the consumption that goes with each node's savings, and the largest Euler residual."""
    assert future.marginal is not None
    points, tastes = grid.points, model.preferences
    wishes = tastes.eis * (time[0] - time[1] - tastes.time_power * future.value - future.marginal)
    wishes = jnp.exp(jnp.clip(wishes, -60.0, 30.0))
    inflow = model.plan.inflow(age, 1.0)
    wish, savings = split_cash(grid, wishes[:points], jnp.concatenate([grid.ratios + inflow, PROBES + wishes[points:]]))
    residual = jnp.where(time[1] > -30, jnp.max(jnp.abs(wish[points:] / wishes[points:] - 1)), 0.0)
    least, most = model.plan.consumption_limits(age, 1.0)
    bound = (wish[:points] >= most) | (wish[:points] <= least)
    consumption = jnp.where(wish[:points] >= most, most, within(wish[:points], least, most))
    savings = jnp.where(bound, grid.ratios + (inflow - consumption), savings[:points])
    later, marginal = worth_at(grid, Worth(future.value[:points], future.marginal[:points]).fit(grid), jnp.log(savings))
    now = jnp.log(consumption)
    value = aggregate(model, time, now, later)
    # A little more wealth is saved where a limit on contributions binds, and may as well be consumed elsewhere.
    saved = time[1] + tastes.time_power * (later - value) + marginal
    consumed = time[0] + tastes.time_power * (now - value) - now
    return Worth(value, jnp.where(bound, saved, consumed)), wishes[:points], residual


def induct(model: Model, grid: RatioGrid) -> Induction:
    """Solve the model on `grid`."""
    weights, level = model.preferences.weights(model.death_probabilities)
    price = model.annuity_price
    log_savings = np.concatenate([grid.logs, np.log(PROBES)])

    def earlier(
        later: tuple[Worth, Array], year: tuple[Array, Weights]
    ) -> tuple[tuple[Worth, Array], tuple[Array, ...]]:
        (worth, guess), (age, (time, fate)) = later, year

        def purchase() -> tuple[Array, Array]:
            optimal = isinstance(model.annuity, OptimalAnnuitisation)
            target = _annuity_target(grid, worth, price) if optimal else jnp.zeros(())
            wish = annuitisation_ratio(target, price, grid.ratios, model.plan.pension(1.0))
            return model.annuity.applied(wish), target

        cubics, target = next_year(model, grid, age, worth, price, lambda _: purchase())
        share, future, found = _portfolio(model, grid, cubics, age, fate, log_savings, guess)
        worth, consumption, residual = _consume(model, grid, age, time, future)
        tables = consumption, share[: grid.points], jnp.stack([worth.value, future.value[: grid.points]])
        return (worth, jnp.clip(share, 0, 1)), (*tables, target, residual, found)

    # Nobody outlives the last age, so this has no weight.
    beyond = Worth(jnp.asarray(grid.logs), jnp.asarray(-grid.logs)), jnp.zeros(len(log_savings))
    (worth, _), (consumption, shares, values, targets, residuals, found) = jax.lax.scan(
        earlier, beyond, (jnp.asarray(model.ages, dtype=float), weights), reverse=True
    )
    salary = model.salary.initial
    entry = worth_at(grid, worth.fit(grid), jnp.log(model.plan.initial_wealth / salary + FLOOR))
    rule = OptimalRule(consumption, shares, jnp.sum(targets), price, model.plan, model.annuity)
    error = grid_error(grid, weights, values[:, 0]) + grid_error(grid, weights, values[:, 1])
    return Induction(rule, salary * jnp.exp(level + entry.value), *frozen((error, residuals)), jnp.all(found))
