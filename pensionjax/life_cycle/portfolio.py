"""The best portfolio for each level of savings, by Newton's method.

The iterations are never differentiated. One more step is taken from where they end, and derivatives pass through that
alone, which is the implicit function theorem.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from pensionjax.core.trees import frozen
from pensionjax.life_cycle import expectation
from pensionjax.life_cycle.expectation import Outcomes, Worth, Year
from pensionjax.life_cycle.grid import RatioGrid
from pensionjax.life_cycle.model import Model
from pensionjax.numerics.projection import Projection
from pensionjax.numerics.special import dot

_MAX_STEPS = 40
_TOLERANCE = 1e-3  # on a step that is then taken, and followed by one more

_Trial = Callable[[Model, Array, Year, Array], Outcomes]


class Best(NamedTuple):
    """The portfolio at each level of savings. Several assets run along the first axis of the shares."""

    shares: Array
    continued: Array  # the shares, continued beyond their limits so that they can be interpolated across one
    future: Worth  # log Ω, and log(Ω_A/Ω)
    unsettled: Array  # whether the search ran out of steps


def _state_prices(model: Model, year: Year, after: Outcomes) -> tuple[Array, Array]:
    """The worth of a little more wealth after each market shock, Ω^s ∂ log Ω/∂W', as a multiple of exp(`peak`)."""
    tastes, (value, marginal) = model.preferences, after.alive
    assert marginal is not None
    gamma, log_chances = tastes.risk_power, expectation.market_log_probabilities(model)
    weights = year.survival
    if tastes.survival == "outside":
        means = jnp.stack(expectation.separate_means(model, after))
        weights = weights[:, None] + (tastes.survival_power - gamma) * means
    on_life, on_bequest = weights
    alive = on_life + log_chances + gamma * value + marginal  # w V'^γ V'_W/V'
    dead = on_bequest + log_chances + (gamma - 1) * after.bequest  # (1 − w) B^(γ−1)
    peak = expectation.peak_of(alive, dead)
    return jnp.exp(alive - peak) + jnp.exp(dead - peak), peak


def _is_free(model: Model, year: Year) -> Array | bool:
    """Whether no mandate fixes this year's shares."""
    mandate = model.plan.mandate
    return mandate is None or mandate.fixes_shares[(year.age - model.plan.entry_age).astype(jnp.int32)] == 0


class _Search(NamedTuple):
    """Newton's method for one share, kept within a bracket."""

    share: Array
    low: Array  # the best share is known to lie between these
    high: Array
    gap_slope: Array  # in the share, as is the next
    marginal_slope: Array
    moved: Array  # by the last step


def _iterate(step: Callable[[_Search], _Search], start: _Search) -> _Search:
    """Take steps until no share moves. The loop carries one array, so XLA computes a step once, not once a field."""

    def unsettled(state: tuple[Array, Array]) -> Array:
        packed, taken = state
        return jnp.any(_Search(*packed).moved > _TOLERANCE) & (taken < _MAX_STEPS)

    def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
        packed, taken = state
        return jnp.stack(step(_Search(*packed))), taken + 1

    packed, _ = jax.lax.while_loop(unsettled, advance, (jnp.stack(start), jnp.int32(0)))
    return _Search(*checkpoint_name(packed, expectation.KEPT))


def _one_asset(model: Model, tables: Array, year: Year, outcomes: _Trial, guess: Array) -> Best:
    rounding, free = float(jnp.finfo(guess.dtype).eps), _is_free(model, year)

    def trial(model: Model, tables: Array, year: Year, share: Array) -> tuple[Array, Array, Outcomes]:
        """log(gains/losses) from a little more equity, which is nearly linear in the share, and log(Ω^s Ω_A/Ω)."""
        after = outcomes(model, tables, year, share)
        prices, peak = _state_prices(model, year, after)
        safe = model.fund_growth(0.0, 0.0)
        excess = model.fund_growth(1.0, model.market.quadrature()[0]) - safe
        payoffs = jnp.stack([jnp.maximum(excess, 0), jnp.maximum(-excess, 0), jnp.full_like(excess, safe)], axis=1)
        gains, losses, cash = dot(payoffs, prices)
        gap = jnp.log((gains + 1e-12 * cash) / (losses + 1e-12 * cash))
        marginal = peak + jnp.log(cash + share * (gains - losses))
        return gap if free is True else free * gap, marginal, after

    fixed = frozen((model, tables, year))

    def newton(search: _Search) -> _Search:
        share = search.share
        (gap, _), (slope, marginal_slope) = jax.jvp(lambda s: trial(*fixed, s)[:2], (share,), (jnp.ones_like(share),))
        # With no premium and next to no savings, any share will do, and the gap is only rounding.
        gap = jnp.where(jnp.abs(gap) < 200 * rounding, 0.0, gap)
        slope = jnp.minimum(slope, -(rounding**0.5))
        low = jnp.where(gap > 0, share, search.low)
        high = jnp.where(gap < 0, share, search.high)
        by_newton = jnp.clip(share - gap / slope, 0, 1)
        by_bisection = (jnp.maximum(low, 0) + jnp.minimum(high, 1)) / 2
        overshoots = ((by_newton <= low) | (by_newton >= high)) & (jnp.abs(by_newton - share) > _TOLERANCE)
        next_share = jnp.where(overshoots, by_bisection, by_newton)
        return _Search(next_share, low, high, slope, marginal_slope, moved=jnp.abs(next_share - share))

    one = jnp.ones_like(guess)
    start = _Search(share=frozen(guess), low=-one, high=2 * one, gap_slope=0 * one, marginal_slope=0 * one, moved=one)
    search = _iterate(newton, start)

    share = model.plan.mandated(year.age, search.share)
    gap, marginal, after = trial(model, tables, year, share)
    value = expectation.certainty_equivalent(model, year, after)
    continued = jnp.clip(share - gap / search.gap_slope, -1, 2)
    best = jnp.clip(continued, 0, 1)
    # Ω is flat in the share at its best, so only the marginal moves with the last step.
    marginal += free * search.marginal_slope * (best - share) - model.preferences.survival_power * value
    return Best(best, continued, Worth(value, marginal), search.moved > _TOLERANCE)


def _covariance(model: Model) -> Array:
    volatility = model.market.volatility
    return volatility[:, None] * model.market.correlations * volatility


def _long_only(metric: Array) -> Projection:
    return Projection(metric, jnp.zeros(()), None, jnp.ones(()))


def nearest_portfolio(model: Model) -> Projection:
    """The map from `Best.continued` back to the shares, for several assets."""
    return _long_only(_covariance(model))


class _Ascent(NamedTuple):
    """Newton's method for several shares, with steps that shorten whenever they turn back."""

    shares: Array  # shape (assets, savings)
    step: Array
    longest: Array  # the most that any share may move in a step
    curvature: Array  # minus the Hessian of log Ω, over the elasticity of Ω in savings; shape (savings, assets, assets)
    taken: Array  # steps so far


def _several_assets(model: Model, tables: Array, year: Year, outcomes: _Trial, guess: Array) -> Best:
    rounding, free = float(jnp.finfo(guess.dtype).eps), _is_free(model, year)
    assets = np.eye(len(guess))[:, :, None]  # a portfolio of each alone

    def trial(model: Model, tables: Array, year: Year, shares: Array) -> tuple[Array, Worth]:
        """The gradient of log Ω in the shares, over its elasticity in savings, and the worth of the future."""
        after = outcomes(model, tables, year, shares)
        prices, peak = _state_prices(model, year, after)
        value = expectation.certainty_equivalent(model, year, after)
        shocks, _ = model.market.quadrature()
        safe = model.fund_growth(0 * assets[0], shocks)
        excess = jnp.stack([model.fund_growth(asset, shocks) - safe for asset in assets])
        gains = jnp.matmul(excess[..., 0], prices, precision="highest")
        total = jnp.sum(safe * prices, axis=0) + dot(shares, gains)
        marginal = peak + jnp.log(total) - model.preferences.survival_power * value
        return gains / total, Worth(value, marginal)

    def newton_point(shares: Array, gradient: Array, curvature: Array) -> Array:
        """The portfolio that is best by the quadratic approximation."""
        return _long_only(curvature)(shares + jnp.linalg.solve(curvature, gradient))

    newton_points, fixed = jax.vmap(newton_point, (1, 1, 0), 1), frozen((model, tables, year))

    def scaled_gradient(shares: Array) -> Array:
        """As `trial` gives it, but over a constant elasticity, so that its Jacobian is symmetric."""
        gradient, (_, marginal) = trial(*fixed, shares)
        assert marginal is not None
        return gradient * jnp.exp(marginal - frozen(marginal))

    def newton(ascent: _Ascent) -> _Ascent:
        gradient, slopes = jax.linearize(scaled_gradient, ascent.shares)
        hessian = jax.vmap(slopes)(jnp.broadcast_to(assets, (len(assets), *guess.shape))).T
        gradient = free * jnp.where(jnp.abs(gradient) < 200 * rounding, 0.0, gradient)
        # Next to no savings carry next to no risk, and rounding may leave their Hessian of either sign.
        ridge = rounding**0.25 * jnp.max(jnp.abs(gradient), axis=0) + rounding**0.5
        curvature = -(hessian + hessian.mT) / 2
        ridge += jnp.maximum(-jnp.linalg.eigvalsh(curvature)[:, 0], 0)
        curvature += ridge[:, None, None] * np.eye(len(assets))
        step = newton_points(ascent.shares, gradient, curvature) - ascent.shares
        turned = dot(step, ascent.step) < 0
        longest = jnp.where(turned, jnp.max(jnp.abs(ascent.step), axis=0) / 2, 1.2 * ascent.longest)
        step *= longest / jnp.maximum(jnp.max(jnp.abs(step), axis=0), longest)
        return _Ascent(ascent.shares + step, step, jnp.maximum(longest, _TOLERANCE / 2), curvature, ascent.taken + 1)

    def unsettled(ascent: _Ascent) -> Array:
        return (jnp.max(jnp.abs(ascent.step), axis=0) > _TOLERANCE) | (ascent.taken == 0)

    flat = jnp.zeros((guess.shape[1], len(assets), len(assets)))
    start = _Ascent(frozen(guess), jnp.zeros_like(guess), jnp.ones(guess.shape[1]), flat, jnp.int32(0))
    ascent = jax.lax.while_loop(lambda now: jnp.any(unsettled(now)) & (now.taken < _MAX_STEPS), newton, start)
    shares, curvature = (checkpoint_name(x, expectation.KEPT) for x in (ascent.shares, ascent.curvature))
    shares = model.plan.mandated(year.age, shares)
    gradient, _ = trial(model, tables, year, shares)
    best = model.plan.mandated(year.age, newton_points(shares, free * gradient, curvature))
    gradient, future = trial(model, tables, year, best)
    # The gradient is normal to the limits that bind, so `nearest_portfolio` undoes a move along it in this metric.
    covariance = _covariance(model)
    aversion = jnp.trace(curvature, axis1=1, axis2=2) / jnp.trace(frozen(covariance))
    beyond = free * jnp.linalg.solve(covariance, gradient) / aversion
    beyond /= jnp.maximum(jnp.max(jnp.abs(frozen(beyond)), axis=0) / 4, 1)
    return Best(best, best + beyond, future, unsettled(ascent))


def best(model: Model, grid: RatioGrid, tables: Array, year: Year, log_savings: np.ndarray, guess: Array) -> Best:
    """The best shares at each of `log_savings`, given `tables` of a survivor's worth a year on."""

    def outcomes(model: Model, tables: Array, year: Year, shares: Array) -> Outcomes:
        return expectation.outcomes(model, grid, tables, year, log_savings, shares)

    search = _several_assets if model.market.several else _one_asset
    return search(model, tables, year, outcomes, model.plan.mandated(year.age, guess))
