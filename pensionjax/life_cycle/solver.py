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
from jax.ad_checkpoint import checkpoint_name

from pensionjax.core.parts import real
from pensionjax.core.trees import frozen
from pensionjax.life_cycle import expectation
from pensionjax.life_cycle.expectation import Worth, Year, log_probabilities
from pensionjax.life_cycle.grid import RatioGrid
from pensionjax.life_cycle.model import SHOCKS, Model
from pensionjax.life_cycle.plan import OptimalAnnuitisation
from pensionjax.life_cycle.policy import OptimalRule, annuitisation_ratio, consumption_table, split_cash
from pensionjax.numerics.means import log_mean_of_two
from pensionjax.numerics.special import dot

PROBES = np.geomspace(0.05, 50, 8)  # savings off the grid, at which Euler residuals are taken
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
    model: Model, grid: RatioGrid, tables: Array, year: Year, log_savings: np.ndarray, guess: Array
) -> tuple[Array, Worth, Array]:
    """The best equity shares (continued beyond their limits), log Ω with its marginal, and Newton's last steps."""
    rounding = float(jnp.finfo(guess.dtype).eps)

    def trial(model: Model, tables: Array, year: Year, share: Array) -> tuple[Array, Array, Array, Array]:
        """log(gains/losses) from a little more equity, which is nearly linear in the share, and log(Ω^γ Ω_A/Ω)."""
        (value, marginal), estate = expectation.outcomes(model, grid, tables, year, log_savings, share)
        assert marginal is not None
        power, safe = model.preferences.risk_power, model.fund_growth(0.0, 0.0)
        alive = year.survival[0] + log_probabilities() + power * value + marginal
        dead = year.survival[1] + log_probabilities() + (power - 1) * estate
        peak = expectation.peak_of(alive, dead)
        prices = jnp.exp(alive - peak) + jnp.exp(dead - peak)
        excess = model.fund_growth(1.0, SHOCKS[:, None]) - safe
        payoffs = jnp.stack([jnp.maximum(excess, 0), jnp.maximum(-excess, 0), jnp.full_like(excess, safe)], axis=1)
        gains, losses, cash = dot(payoffs, prices)
        gap = jnp.log((gains + 1e-12 * cash) / (losses + 1e-12 * cash))
        return gap, peak + jnp.log(cash + share * (gains - losses)), value, estate

    fixed = frozen((model, tables, year))

    def newton(search: tuple[Array, Array]) -> tuple[Array, Array]:
        (share, low, high, *_), count = search
        (gap, _), (slope, tilt) = jax.jvp(lambda s: trial(*fixed, s)[:2], (share,), (jnp.ones_like(share),))
        # With no premium and next to no savings, any share will do, and the gap is only rounding.
        gap, slope = jnp.where(jnp.abs(gap) < 200 * rounding, 0.0, gap), jnp.minimum(slope, -(rounding**0.5))
        low, high = jnp.where(gap > 0, share, low), jnp.where(gap < 0, share, high)
        step = jnp.clip(share - gap / slope, 0, 1)
        astray = ((step <= low) | (step >= high)) & (jnp.abs(step - share) > _NEWTON_TOLERANCE)
        step = jnp.where(astray, (jnp.maximum(low, 0) + jnp.minimum(high, 1)) / 2, step)
        return jnp.stack([step, low, high, slope, tilt, jnp.abs(step - share)]), count + 1

    search, _ = jax.lax.while_loop(
        lambda search: jnp.any(search[0][-1] > _NEWTON_TOLERANCE) & (search[1] < _MAX_NEWTON_STEPS),
        newton,
        (
            jnp.where(np.arange(6)[:, None] == 0, jax.lax.stop_gradient(guess), np.c_[[0, -1, 2, 0, 0, 1.0]]),
            jnp.int32(0),
        ),
    )
    share, _, _, slope, tilt, moved = checkpoint_name(search, expectation.KEPT)
    gap, marginal, alive, estate = trial(model, tables, year, share)
    value = expectation.certainty_equivalent(model, year, alive, estate)
    best = jnp.clip(share - gap / slope, -1, 2)
    # Ω is flat in the share at its best, so only the marginal moves with the last step.
    marginal += tilt * (jnp.clip(best, 0, 1) - share) - model.preferences.risk_power * value
    return best, Worth(value, marginal), moved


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


def _consume(model: Model, grid: RatioGrid, year: Year, future: Worth) -> tuple[Worth, Array, Array]:
    """The worth at the nodes and at the entry ratio, the rule's table of consumption, and the Euler residuals."""
    assert future.marginal is not None
    points, tastes, time = grid.points, model.preferences, year.time
    unconstrained = tastes.eis * (time[0] - time[1] - tastes.time_power * future.value - future.marginal)
    unconstrained = jnp.exp(jnp.clip(unconstrained, -60.0, 30.0))
    ratios, inflow = jnp.minimum(expectation.ratios_of(model, grid), grid.ratios[-1]), model.plan.inflow(year.age, 1.0)
    policy = consumption_table(unconstrained[:points])
    split, savings = split_cash(policy, jnp.concatenate([ratios + inflow, real(PROBES) + unconstrained[points:]]))
    consumption, bound = model.plan.permitted(year.age, 1.0, split[: points + 1])
    savings = jnp.where(bound, ratios + (inflow - consumption), savings[: points + 1])
    table = Worth(future.value[:points], future.marginal[:points]).fit(grid)
    (later, marginal), now = expectation.worth_at(grid, table, jnp.log(savings)), jnp.log(consumption)
    assert marginal is not None
    value = log_mean_of_two(now, later, time, tastes.time_power)
    # A little more wealth is saved where a limit on contributions binds, and may as well be consumed elsewhere.
    saved = time[1] + tastes.time_power * (later - value) + marginal
    consumed = time[0] + tastes.time_power * (now - value) - now
    return Worth(value, jnp.where(bound, saved, consumed)), policy, split[points + 1 :] / unconstrained[points:] - 1


def induct(model: Model, grid: RatioGrid) -> Induction:
    """Solve the model on `grid`."""
    (years, level), price, points = expectation.years_of(model), model.annuity_price, grid.points
    log_savings = np.concatenate([grid.logs, np.log(PROBES)])

    @expectation.recomputed
    def earlier(later: tuple[Worth, Array, Array], year: Year) -> tuple[tuple[Worth, Array, Array], tuple[Array, ...]]:
        everywhere, guess, target = later
        worth = jax.tree.map(lambda array: array[:points], everywhere)

        def purchase() -> tuple[Array, Array]:
            optimal = isinstance(model.annuity, OptimalAnnuitisation)
            target = _annuity_target(grid, worth, price) if optimal else jnp.zeros(())
            wish = annuitisation_ratio(target, price, grid.ratios, model.plan.pension(1.0))
            return model.annuity.applied(wish), target

        tables, chosen = expectation.next_year(model, grid, year, worth, price, purchase)
        share, future, moved = _portfolio(model, grid, tables, year, log_savings, jnp.clip(guess, 0, 1))
        worth, consumption, residuals = _consume(model, grid, year, future)
        return (worth, share, target + chosen), (consumption, share, *frozen((future.value, residuals, moved)))

    # Nobody outlives the last age, so this has no weight.
    beyond = Worth(jnp.zeros(points + 1), jnp.zeros(points + 1)), jnp.zeros(len(log_savings)), jnp.zeros(())
    (worth, _, target), (consumption, shares, values, residuals, moved) = jax.lax.scan(
        earlier, beyond, years, reverse=True
    )
    # Beyond the last node, log V goes on as a line.
    assert worth.marginal is not None
    excess = jnp.log(jnp.maximum(expectation.ratios_of(model, grid)[-1] / grid.ratios[-1], 1.0))
    entry = worth.value[-1] + jnp.exp(worth.marginal[points - 1] + grid.logs[-1]) * excess
    return Induction(
        OptimalRule(
            consumption,
            grid.fit(shares[:, :points]),
            target,
            price,
            model.plan,
            model.annuity,
        ),
        model.salary.initial * jnp.exp(level + entry),
        expectation.grid_error(grid, years, values),
        jnp.max(jnp.where(years.time[:, 1:] > -30, jnp.abs(residuals), 0.0), axis=1),
        ~jnp.any(moved > _NEWTON_TOLERANCE),
    )
