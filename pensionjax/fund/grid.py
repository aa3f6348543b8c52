"""Menoncin and Scaillet's non-linear equation (15), on a grid in the rate's factor z.

It is solved for w, the log certainty equivalent per unit of disposable wealth, which is nearly linear in z and stays
finite at R = 1. With g = 1 − R, s the rate's scale and m = f/∫_t f the rate at which utility falls due,

    0 = w_t + c + m (e^(−g w) − 1)/g + (drift + s² g σ_r·θ/R) w_z + ½ s² |σ_r|² (w_zz + g w_z²/R).

Each step is a linearised Crank-Nicolson step between two exact half steps of the term in m, so it is of second order.
The grid has no curvature at its ends. At a fixed horizon m = 0.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.core.methods import Grid
from pensionjax.fund import motion, timeline
from pensionjax.fund.model import Model
from pensionjax.numerics.interpolation import cubic
from pensionjax.numerics.special import exprel, log1prel

DEFAULT_POINTS = 81
_DEVIATIONS = 7.0  # of the rate, that the grid spans


class GridSlopes(eqx.Module):
    """w_z at each of `ages` and of evenly spaced `factors`."""

    ages: Array
    factors: Array
    slopes: Array

    def __call__(self, model: Model, age: Array, point: Array) -> motion.ValueGradient:
        """The gradient in the point, by bilinear interpolation, and whether it is known there."""
        row, age_share = timeline.locate(self.ages, age)
        slopes = self.slopes[row] + age_share * (self.slopes[row + 1] - self.slopes[row])
        last = len(self.factors) - 1
        position = (point[0] - self.factors[0]) / (self.factors[-1] - self.factors[0]) * last
        column = jnp.clip(jnp.floor(position).astype(int), 0, last - 1)
        factor_share = jnp.clip(position - column, 0.0, 1.0)
        slope = slopes[column] + factor_share * (slopes[column + 1] - slopes[column])
        is_flat = jnp.max(jnp.abs(slopes)) < 1e-3  # as where Corollary 1 holds, up to rounding
        on_grid = (position >= 0) & (position <= last)
        return motion.ValueGradient(slope[None], is_known=is_flat | on_grid)


class GridValue(NamedTuple):
    """w at entry, an estimate of its error, and the table that the rule needs."""

    value: Array
    error: Array
    slopes: GridSlopes


class _Due(NamedTuple):
    """The share of all remaining utility that falls due in each half of a step."""

    first_half: Array
    second_half: Array


def _shares_due(model: Model, ages: Array) -> _Due:
    discount, half_lengths = timeline.discount(model, ages), jnp.diff(ages) / 2
    first, second = discount[:-1] * half_lengths, discount[1:] * half_lengths
    remaining = jnp.cumsum((first + second)[::-1])[::-1]  # from the start of each step
    after_step = jnp.append(remaining[1:], 0.0)
    return _Due(first / remaining, second / (second + after_step))


def _with_utility_due(value: Array, share: Array, power: Array) -> Array:
    """The exact step of the term in m: e^(g w) becomes (1 − share) e^(g w) + share.

    The larger of the two terms is factored out, so that nothing overflows, and the rest is finite at g = 0.
    """
    value_is_larger = power * value > 0
    larger = jnp.where(value_is_larger, value, 0.0)
    gap = value - 2 * larger  # from the larger term's w to the other's: −w or w
    other_weight = jnp.where(value_is_larger, share, 1 - share)
    excess = other_weight * gap * exprel(power * gap)  # weight × (e^(g gap) − 1)/g
    return larger + excess * log1prel(power * excess)


def _induct(model: Model, ages: Array, factors: Array, used: Array, constant_state: Array) -> tuple[Array, Array]:
    """w at entry, and w_z at every age but the last, on the first `used` of `factors`.

    With `constant_state`, c is everywhere what it is at the starting point.
    """
    rate, power = model.market.rate, model.preferences.power
    p = power / model.preferences.risk_aversion  # g/R
    squared_scale = jax.vmap(rate.scale)(factors) ** 2
    drift = jax.vmap(rate.drift)(factors) + squared_scale * motion.rate_tilt(model)
    variance = squared_scale * rate.variance
    points = jnp.where(constant_state, rate.start, factors)[:, None]

    # The weights of the differences below and above each node: central inside, and one-sided at the ends.
    spacing, index = factors[1] - factors[0], jnp.arange(len(factors))
    is_inner = (index > 0) & (index < used - 1)
    weight_below = jnp.where(is_inner, 0.5, index == used - 1) / spacing
    weight_above = jnp.where(is_inner, 0.5, index == 0) / spacing
    diffusion_weight = jnp.where(is_inner, variance / (2 * spacing**2), 0.0)

    def derivatives(value: Array) -> tuple[Array, Array]:
        """w_z, and ½ variance × w_zz."""
        differences = jnp.pad(jnp.diff(value), 1)
        below, above = differences[:-1], differences[1:]
        return weight_below * below + weight_above * above, diffusion_weight * (above - below)

    def crank_nicolson(value: Array, age: Array, later_age: Array) -> Array:
        """w + δ, where (1 − L Δt/2) δ is the explicit change, and L is the equation linearised about w."""
        length = later_age - age
        slope, diffusion = derivatives(value)
        growth = jax.vmap(lambda point: motion.growth(model, age, later_age, point))(points)
        change = length * ((drift + p * variance * slope / 2) * slope + diffusion) + growth
        linearised_drift = drift + p * variance * slope
        lower = length / 2 * (diffusion_weight - weight_below * linearised_drift)
        upper = length / 2 * (diffusion_weight + weight_above * linearised_drift)
        return value + jax.lax.linalg.tridiagonal_solve(-lower, 1 + lower + upper, -upper, change[:, None])[:, 0]

    def step(value: Array, inputs: tuple[Array, Array, _Due | None]) -> tuple[Array, Array]:
        age, later_age, due = inputs
        if due is not None:
            value = _with_utility_due(value, due.second_half, power)
        value = crank_nicolson(value, age, later_age)
        if due is not None:
            value = _with_utility_due(value, due.first_half, power)
        slope, _ = derivatives(value)
        return value, slope

    due = _shares_due(model, ages) if model.plan.horizon is None else None
    value, slopes = jax.lax.scan(step, jnp.zeros(len(factors)), (ages[:-1], ages[1:], due), reverse=True)
    position = jnp.minimum((rate.start - factors[0]) / spacing, used - 3)  # so that all four nodes are in use
    return cubic(factors, value, position, rate.start), slopes


def _with_midpoints(rows: Array) -> Array:
    """`rows`, with the mean of each two neighbours between them."""
    twice = jnp.repeat(rows, 2, axis=0)
    return (twice[:-1] + twice[1:]) / 2


def solve_grid(model: Model, method: Grid, exact_if_constant: Array | None = None) -> GridValue:
    """w on a grid, and on one of half the size for Richardson's estimate of the error.

    `exact_if_constant` is the closed form for a state that never moves. If it is given, the grid supplies only the
    difference from that, so the answer is the closed form wherever that holds and is smooth on leaving it.
    """
    coarse_steps = math.ceil((method.steps or timeline.DEFAULT_STEPS) / 2)
    coarse_gaps = (method.rate_points or DEFAULT_POINTS) // 2
    coarse_ages = timeline.dates(model, coarse_steps)
    low, high = model.market.rate.span(model.final_age - model.plan.entry_age, _DEVIATIONS)

    def nodes(stride: Array) -> tuple[Array, Array]:
        """The ages and factors of the fine grid at a `stride` of one, and of the coarse grid at two.

        Both have the same shape, so that one induction is compiled: the coarse grid repeats its dates and last factor.
        """
        date = jnp.arange(2 * coarse_steps + 1)
        before, after = date // 2, (date + 2 - stride) // 2  # these differ only at the fine grid's odd dates
        shares = jnp.minimum(stride * jnp.arange(2 * coarse_gaps + 1) / (2.0 * coarse_gaps), 1.0)
        return (coarse_ages[before] + coarse_ages[after]) / 2, low + (high - low) * shares

    def solved(stride: Array, constant_state: Array) -> tuple[Array, Array]:
        return _induct(model, *nodes(stride), 2 * coarse_gaps // stride + 1, constant_state)

    # The fine and the coarse grid and then, to compare with the closed form, both again with a constant state.
    strides = [1, 2] if exact_if_constant is None else [1, 2, 1, 2]
    values, slopes = jax.vmap(solved)(jnp.array(strides), jnp.arange(len(strides)) >= 2)
    if exact_if_constant is not None:
        values = values[:2] - values[2:] + exact_if_constant
    fine, coarse = values
    correction = (fine - coarse) / 3

    # The slopes are extrapolated likewise, from the nodes that the grids share. At the last age they are zero.
    fine_slopes, coarse_slopes = jnp.pad(slopes[:2], ((0, 0), (0, 1), (0, 0)))
    at_shared_nodes = fine_slopes[::2, ::2] - coarse_slopes[::2, : coarse_gaps + 1]
    slope_correction = _with_midpoints(_with_midpoints(at_shared_nodes).T).T / 3
    table = GridSlopes(*nodes(jnp.array(1)), fine_slopes + slope_correction * method.extrapolate)
    return GridValue(fine + correction * method.extrapolate, jnp.abs(correction), table)
