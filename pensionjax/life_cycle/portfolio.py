"""The best portfolio for each level of savings, by Newton's method.

The iterations are never differentiated. One more step is taken from where they end, and derivatives pass through that
alone, which is the implicit function theorem.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from pensionjax.core.trees import frozen
from pensionjax.life_cycle import expectation
from pensionjax.life_cycle.expectation import Outcomes, Table, Worth, Year
from pensionjax.life_cycle.grid import RatioGrid
from pensionjax.life_cycle.model import Model
from pensionjax.numerics import quick
from pensionjax.numerics.kernels import once
from pensionjax.numerics.projection import Projection
from pensionjax.numerics.special import dot, with_derivative_of

_MAX_STEPS = 40
_TOLERANCE = 1e-3  # on a step of several shares that is then taken, and followed by one more
_LAST_STEP = 4e-3  # the longest in one share that needs no trial after it. The error is of the order of its square.

_Outcomes = Callable[[Model, Table, Year, Array], Outcomes]
_GapAndPrice = tuple[Array, Array]


class Best(NamedTuple):
    """The portfolio at each level of savings. Several assets run along the first axis of the shares."""

    shares: Array
    continued: Array  # the shares, continued beyond their limits so that they can be interpolated across one
    future: Worth  # log Ω, and log(Ω_A/Ω)
    unsettled: Array  # whether the search ran out of steps


def _state_prices(model: Model, year: Year, after: Outcomes) -> tuple[Array, Array]:
    """The worth of a little more wealth after each market shock, Ω^s ∂ log Ω/∂W', as a multiple of exp(`peak`)."""
    assert after.price is not None
    tastes = model.preferences
    gamma, log_chances = tastes.risk_power, expectation.market_log_probabilities(model)
    weights = year.survival
    if tastes.survival == "outside":
        means = jnp.stack(expectation.separate_means(model, after))
        weights = weights[:, None] + (tastes.survival_power - gamma) * means
    on_life, on_bequest = weights
    alive = on_life + log_chances + after.price  # w V'^γ V'_W/V'
    dead = on_bequest + log_chances + (gamma - 1) * after.bequest  # (1 − w) B^(γ−1)
    peak = expectation.peak_of(alive, dead)
    return once(quick.exp(alive - peak) + quick.exp(dead - peak)), peak


def _is_free(model: Model, year: Year) -> Array | bool:
    """Whether no mandate fixes this year's shares."""
    mandate = model.plan.mandate
    return mandate is None or mandate.fixes_shares[(year.age - model.plan.entry_age).astype(jnp.int32)] == 0


class _Trial(NamedTuple):
    """What one share of equity leads to."""

    gap: Array  # log(gains/losses) from a little more equity, which is nearly linear in the share
    price: Array  # log(Ω^s Ω_A/Ω)
    value: Array  # log Ω
    lean: Array  # the slope of log Ω in the share, over its elasticity in savings


class _Search(NamedTuple):
    """Newton's method for one share, kept within a bracket."""

    tried: Array
    found: _Trial
    gap_slope: Array  # in the share, as is the next
    price_slope: Array
    low: Array  # the best share is known to lie between these
    high: Array
    share: Array  # the next to try
    taken: Array  # steps so far

    @property
    def is_moving(self) -> Array:
        return jnp.abs(self.share - self.tried) > _LAST_STEP


def _one_asset(model: Model, tables: Table, year: Year, outcomes: _Outcomes, log_savings: Array, guess: Array) -> Best:
    rounding, free = float(jnp.finfo(guess.dtype).eps), _is_free(model, year)
    power = model.preferences.survival_power

    def priced(model: Model, tables: Table, year: Year, share: Array) -> tuple[_GapAndPrice, tuple[Array, Outcomes]]:
        after = outcomes(model, tables, year, share)
        prices, peak = _state_prices(model, year, after)
        payoffs = jnp.broadcast_arrays(jnp.maximum(year.excess, 0), jnp.maximum(-year.excess, 0), year.safe)
        gains, losses, cash = once(dot(once(jnp.stack(payoffs, axis=1)), prices))
        total = cash + share * (gains - losses)
        gap = quick.log((gains + 1e-12 * cash) / (losses + 1e-12 * cash))
        return (free * gap, peak + quick.log(total)), ((gains - losses) / total, after)

    fixed, one = frozen((model, tables, year)), jnp.ones_like(guess)

    def newton(search: _Search) -> _Search:
        share = search.share
        (gap, price), slopes, (lean, after) = jax.jvp(partial(priced, *fixed), (share,), (one,), has_aux=True)
        found = _Trial(gap, price, expectation.certainty_equivalent(fixed[0], fixed[2], after), lean)
        # With no premium and next to no savings, any share will do, and the gap is only rounding.
        gap = jnp.where(jnp.abs(found.gap) < 200 * rounding, 0.0, found.gap)
        slope = jnp.minimum(slopes[0], -(rounding**0.5))
        low = jnp.where(gap > 0, share, search.low)
        high = jnp.where(gap < 0, share, search.high)
        by_newton = jnp.clip(share - gap / slope, 0, 1)
        by_bisection = (jnp.maximum(low, 0) + jnp.minimum(high, 1)) / 2
        overshoots = ((by_newton <= low) | (by_newton >= high)) & (jnp.abs(by_newton - share) > _LAST_STEP)
        next_share = jnp.where(overshoots, by_bisection, by_newton)
        return _Search(share, found._replace(gap=gap), slope, slopes[1], low, high, next_share, search.taken + 1)

    start = _Search(-one, _Trial(one, one, one, one), one, one, -one, 2 * one, frozen(guess), jnp.int32(0))
    search = jax.lax.while_loop(lambda now: jnp.any(now.is_moving) & (now.taken < _MAX_STEPS), newton, start)
    search = jax.tree.map(lambda array: checkpoint_name(array, expectation.KEPT), search)

    # The last step is too short to need a trial of its own. Only a derivative repeats the trial before it.
    share = model.plan.mandated(year.age, search.tried)
    (gap, price), (lean, after) = priced(model, tables, year, share)
    again = _Trial(gap, price, expectation.certainty_equivalent(model, year, after), lean)
    found = jax.tree.map(with_derivative_of, search.found, again)
    wanted = -found.gap / search.gap_slope
    continued = jnp.clip(share + wanted, -1, 2)
    best = jnp.clip(continued, 0, 1)
    step = best - share
    slope = found.lean * quick.exp(found.price - power * found.value + log_savings)  # it falls to zero over `wanted`
    value = found.value + frozen(step * slope * (1 - step / jnp.where(wanted == 0, 1.0, 2 * wanted)))
    marginal = found.price + step * search.price_slope - power * value
    return Best(best, continued, Worth(once(value), once(marginal)), search.is_moving)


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


def _several_assets(model: Model, tables: Table, year: Year, outcomes: _Outcomes, guess: Array) -> Best:
    rounding, free = float(jnp.finfo(guess.dtype).eps), _is_free(model, year)
    assets = np.eye(len(guess))[:, :, None]  # a portfolio of each alone

    def trial(model: Model, tables: Table, year: Year, shares: Array) -> tuple[Array, Worth]:
        """The gradient of log Ω in the shares, over its elasticity in savings, and the worth of the future."""
        after = outcomes(model, tables, year, shares)
        prices, peak = _state_prices(model, year, after)
        value = expectation.certainty_equivalent(model, year, after)
        gains = jnp.matmul(year.excess[..., 0], prices, precision="highest")
        total = year.safe * jnp.sum(prices, axis=0) + dot(shares, gains)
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


def best(model: Model, grid: RatioGrid, tables: Table, year: Year, log_savings: np.ndarray, guess: Array) -> Best:
    """The best shares at each of `log_savings`, given `tables` of a survivor's worth a year on."""

    def outcomes(model: Model, tables: Table, year: Year, shares: Array) -> Outcomes:
        return expectation.outcomes(model, grid, tables, year, log_savings, shares)

    guess = model.plan.mandated(year.age, guess)
    if model.market.several:
        return _several_assets(model, tables, year, outcomes, guess)
    return _one_asset(model, tables, year, outcomes, jnp.asarray(log_savings), guess)
