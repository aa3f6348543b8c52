"""Menoncin and Scaillet's non-linear equation (15), on a grid in the rate's factor z.

It is solved for w, the log certainty equivalent per unit of disposable wealth, which is nearly linear in z and stays
finite at R = 1. With g = 1 − R, s the rate's scale and m = f/∫_t f the rate at which utility falls due,

    0 = w_t + c + m (e^(−g w) − 1)/g + (drift + s² g σ_r·θ/R) w_z + ½ s² |σ_r|² (w_zz + g w_z²/R).

Each step is a linearised Crank-Nicolson step between two exact half steps of the term in m, so it is of second order.
The grid has no curvature at its ends. At a fixed horizon m = 0.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.core.methods import Grid
from pensionjax.fund import motion, timeline
from pensionjax.fund.model import Model
from pensionjax.numerics.special import dot, exprel, log1prel

DEFAULT_POINTS = 81
_DEVIATIONS = 7.0


class GridSlopes(eqx.Module):
    """w_z at each of `ages` and of evenly spaced `factors`."""

    ages: Array
    factors: Array
    slopes: Array

    def __call__(self, model: Model, age: Array, point: Array) -> tuple[Array, Array]:
        """The gradient in the point, and whether it is known there."""
        row, later = timeline.locate(self.ages, age)
        slopes = self.slopes[row] + later * (self.slopes[row + 1] - self.slopes[row])
        last = len(self.factors) - 1
        position = (point[0] - self.factors[0]) / (self.factors[-1] - self.factors[0]) * last
        column = jnp.clip(jnp.floor(position).astype(int), 0, last - 1)
        higher = jnp.clip(position - column, 0.0, 1.0)
        slope = slopes[column] + higher * (slopes[column + 1] - slopes[column])
        flat = jnp.max(jnp.abs(slopes)) < 1e-3  # as where Corollary 1 holds, up to rounding
        return slope[None], flat | ((position >= 0) & (position <= last))


class GridValue(NamedTuple):
    """w at entry, an estimate of its error, and the table that the rule needs."""

    value: Array
    error: Array
    slopes: GridSlopes


def _shares(model: Model, ages: Array) -> tuple[Array, Array]:
    """The share of all remaining utility that falls due in the first half of each step, and in the second."""
    discount, half = timeline.discount(model, ages), jnp.diff(ages) / 2
    first, second = discount[:-1] * half, discount[1:] * half
    remaining = jnp.cumsum((first + second)[::-1])[::-1]
    return first / remaining, second / (second + jnp.append(remaining[1:], 0.0))


def _sweep(model: Model, ages: Array, factors: Array, used: Array, frozen: Array) -> tuple[Array, Array]:
    """w at entry, and w_z at every age but the last, on the first `used` of `factors`.

    With `frozen`, c is everywhere what it is at the starting point.
    """
    market, rate, power = model.market, model.market.rate, model.preferences.power
    ratio = power / model.preferences.risk_aversion
    width, index = factors[1] - factors[0], jnp.arange(len(factors))
    squared = jax.vmap(rate.scale)(factors) ** 2
    tilt = ratio * dot(market.rate_volatility, market.price_of_risk - motion.price_volatility(model))
    drift, variance = jax.vmap(rate.drift)(factors) + squared * tilt, squared * rate.variance
    inner = (index > 0) & (index < used - 1)
    bend = jnp.where(inner, variance / (2 * width**2), 0.0)
    below, above = (jnp.where(inner, 0.5, index == end) / width for end in (used - 1, 0))
    points = jnp.where(frozen, rate.start, factors)[:, None]

    def fall_due(value: Array, share: Array) -> Array:
        """The power mean of e^value and 1, in logs, taken from whichever has the larger power."""
        base = jnp.where(power * value > 0, value, 0.0)
        gap, weight = value - 2 * base, jnp.where(power * value > 0, share, 1 - share)
        excess = weight * gap * exprel(power * gap)
        return base + excess * log1prel(power * excess)

    def differences(value: Array) -> tuple[Array, Array]:
        gaps = jnp.pad(jnp.diff(value), 1)
        return below * gaps[:-1] + above * gaps[1:], bend * (gaps[1:] - gaps[:-1])

    def step(value: Array, data: tuple[Array, Array, tuple[Array, Array] | None]) -> tuple[Array, Array]:
        age, later_age, shares = data
        length, value = later_age - age, value if shares is None else fall_due(value, shares[1])
        slope, curvature = differences(value)
        change = length * ((drift + ratio * variance * slope / 2) * slope + curvature)
        change = change + jax.vmap(lambda point: motion.growth(model, age, later_age, point))(points)
        speed = drift + ratio * variance * slope
        lower, upper = length / 2 * (bend - below * speed), length / 2 * (bend + above * speed)
        value = value + jax.lax.linalg.tridiagonal_solve(-lower, 1 + lower + upper, -upper, change[:, None])[:, 0]
        value = value if shares is None else fall_due(value, shares[0])
        return value, differences(value)[0]

    shares = _shares(model, ages) if model.plan.horizon is None else None
    value, slopes = jax.lax.scan(step, jnp.zeros(len(factors)), (ages[:-1], ages[1:], shares), reverse=True)
    return _cubic(value, (rate.start - factors[0]) / width, used), slopes


def _cubic(values: Array, position: Array, used: Array) -> Array:
    index = jnp.clip(jnp.floor(position).astype(int) - 1, 0, used - 4)
    u, near = position - index, jax.lax.dynamic_slice_in_dim(values, index, 4)
    first, second, third = (jnp.diff(near, n=order)[0] for order in (1, 2, 3))
    return near[0] + u * (first + (u - 1) / 2 * (second + (u - 2) / 3 * third))


def _doubled(rows: Array) -> Array:
    """`rows`, with the mean of each two neighbours between them."""
    twice = jnp.repeat(rows, 2, axis=0)
    return (twice[:-1] + twice[1:]) / 2


def solve_grid(model: Model, method: Grid, exact_if_frozen: Array | None = None) -> GridValue:
    """w on a grid, and on one of half the size for the error.

    `exact_if_frozen` is the closed form for a state that never moves. If it is given, the grid supplies only the
    difference from that, so the answer is the closed form wherever that holds and is smooth on leaving it.
    """
    steps, gaps = -(-(method.steps or timeline.DEFAULT_STEPS) // 2), (method.rate_points or DEFAULT_POINTS) // 2
    coarse_ages = timeline.dates(model, steps)
    low, high = model.market.rate.span(model.final_age - model.plan.entry_age, _DEVIATIONS)

    # Both grids have the same shape, so that one sweep is compiled: the coarse one repeats its dates and last point.
    def nodes(stride: Array) -> tuple[Array, Array]:
        date = jnp.arange(2 * steps + 1)
        ages = (coarse_ages[date // 2] + coarse_ages[(date + 2 - stride) // 2]) / 2
        return ages, low + (high - low) * jnp.minimum(stride * jnp.arange(2 * gaps + 1) / (2.0 * gaps), 1.0)

    def solved(stride: Array, frozen: Array) -> tuple[Array, Array]:
        return _sweep(model, *nodes(stride), 2 * gaps // stride + 1, frozen)

    cases = 2 if exact_if_frozen is None else 4
    values, slopes = jax.vmap(solved)(jnp.array([1, 2, 1, 2][:cases]), jnp.arange(cases) >= 2)
    fine, coarse = values if exact_if_frozen is None else values[:2] - values[2:] + exact_if_frozen
    correction = (fine - coarse) / 3
    slopes = jnp.pad(slopes[:2], ((0, 0), (0, 1), (0, 0)))
    refinement = _doubled(_doubled(slopes[0, ::2, ::2] - slopes[1, ::2, : gaps + 1]).T).T / 3
    table = GridSlopes(*nodes(jnp.array(1)), slopes[0] + refinement * method.extrapolate)
    return GridValue(fine + correction * method.extrapolate, jnp.abs(correction), table)
