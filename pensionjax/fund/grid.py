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
        flat = jnp.max(jnp.abs(slopes)) < 1e-6
        return slope[None], flat | ((position >= 0) & (position <= last))


class GridValue(NamedTuple):
    """w at entry, an estimate of its error, and the table that the rule needs."""

    value: Array
    error: Array
    slopes: GridSlopes


def _shares(model: Model, ages: Array) -> tuple[Array, Array]:
    """The share of all remaining utility that falls due in the first half of each step, and in the second."""
    if model.plan.horizon is not None:
        return jnp.zeros(len(ages) - 1), jnp.zeros(len(ages) - 1)
    discount, half = timeline.discount(model, ages), jnp.diff(ages) / 2
    first, second = discount[:-1] * half, discount[1:] * half
    remaining = jnp.cumsum((first + second)[::-1])[::-1]
    return first / remaining, second / (second + jnp.append(remaining[1:], 0.0))


def _gradient(values: Array, width: Array) -> Array:
    inner = (values[..., 2:] - values[..., :-2]) / 2
    return jnp.concatenate([jnp.diff(values[..., :2]), inner, jnp.diff(values[..., -2:])], axis=-1) / width


def _sweep(model: Model, ages: Array, factors: Array, frozen: Array) -> Array:
    """w at every age but the last. With `frozen`, c is everywhere what it is at the starting point."""
    market, rate, power = model.market, model.market.rate, model.preferences.power
    ratio = power / model.preferences.risk_aversion
    width, count = factors[1] - factors[0], len(factors)
    squared = jax.vmap(rate.scale)(factors) ** 2
    tilt = ratio * dot(market.rate_volatility, market.price_of_risk - motion.price_volatility(model))
    drift, variance = jax.vmap(rate.drift)(factors) + squared * tilt, squared * rate.variance
    first, last = jnp.arange(count) == 0, jnp.arange(count) == count - 1
    bend = jnp.where(first | last, 0.0, variance / (2 * width**2))
    below = jnp.where(first, 0.0, jnp.where(last, 1.0, 0.5)) / width
    above = below[::-1]
    points = jnp.where(frozen, rate.start, factors)[:, None]

    def fall_due(value: Array, share: Array) -> Array:
        excess = (1 - share) * value * exprel(power * value)
        return value if model.plan.horizon is not None else excess * log1prel(power * excess)

    def step(value: Array, data: tuple[Array, ...]) -> tuple[Array, Array]:
        age, later_age, early_share, late_share = data
        length, value = later_age - age, fall_due(value, late_share)
        slope = _gradient(value, width)
        change = (drift + ratio * variance * slope / 2) * slope + bend * jnp.pad(jnp.diff(value, n=2), 1)
        change = length * change + jax.vmap(lambda point: motion.growth(model, age, later_age, point))(points)
        speed = drift + ratio * variance * slope
        lower, upper = length / 2 * (bend - below * speed), length / 2 * (bend + above * speed)
        value = value + jax.lax.linalg.tridiagonal_solve(-lower, 1 + lower + upper, -upper, change[:, None])[:, 0]
        value = fall_due(value, early_share)
        return value, value

    return jax.lax.scan(step, jnp.zeros(count), (ages[:-1], ages[1:], *_shares(model, ages)), reverse=True)[1]


def _cubic(factors: Array, values: Array, factor: Array) -> Array:
    position = (factor - factors[0]) / (factors[1] - factors[0])
    index = jnp.clip(jnp.floor(position).astype(int) - 1, 0, len(factors) - 4)
    u, near = position - index, jax.lax.dynamic_slice_in_dim(values, index, 4)
    first, second, third = (jnp.diff(near, n=order)[0] for order in (1, 2, 3))
    return near[0] + u * (first + (u - 1) / 2 * (second + (u - 2) / 3 * third))


def solve_grid(model: Model, method: Grid, exact_if_frozen: Array | None = None) -> GridValue:
    """w on a grid, and on one of half the size for the error.

    `exact_if_frozen` is the closed form for a state that never moves. If it is given, the grid supplies only the
    difference from that, so the answer is the closed form wherever that holds and is smooth on leaving it.
    """
    rate = model.market.rate
    coarse_ages = timeline.dates(model, -(-(method.steps or timeline.DEFAULT_STEPS) // 2))
    ages = jnp.append(jnp.stack([coarse_ages[:-1], (coarse_ages[:-1] + coarse_ages[1:]) / 2], axis=1), coarse_ages[-1])
    low, high = rate.span(model.final_age - model.plan.entry_age, _DEVIATIONS)
    factors = jnp.linspace(low, high, (method.rate_points or DEFAULT_POINTS) // 2 * 2 + 1)

    def solved(ages: Array, factors: Array) -> tuple[Array, Array]:
        cases = jnp.array([False] if exact_if_frozen is None else [False, True])
        tables = jax.vmap(lambda frozen: _sweep(model, ages, factors, frozen))(cases)
        table = tables[0] if exact_if_frozen is None else tables[0] - tables[1]
        return _cubic(factors, table[0], rate.start), table

    (fine, table), (coarse, _) = solved(ages, factors), solved(coarse_ages, factors[::2])
    correction = (fine - coarse) / 3
    value = fine + correction * method.extrapolate + (0.0 if exact_if_frozen is None else exact_if_frozen)
    slopes = jnp.pad(_gradient(table, factors[1] - factors[0]), ((0, 1), (0, 0)))
    return GridValue(value, jnp.abs(correction), GridSlopes(ages, factors, slopes))
