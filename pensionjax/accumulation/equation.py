"""The Hamilton-Jacobi-Bellman equation for the certainty equivalent w(t, x, z), and its implicit time step.

With g = 1 − R and ℓ = log w,

    0 = w_t + [π + x (carry − g k σ_Y0² + u·θ)] w_x + x² (|u|² + σ_Y0²) (w_xx − R w_x²/w)/2 + w × rate terms,
    θ = reward + g k σ_Y + ((log w_x)_z − R ℓ_z) σ_r,
    rate terms = k (salary growth − R (|σ_Y|² + σ_Y0²)/2) + (drift + g k σ_Y·σ_r) ℓ_z + |σ_r|² (ℓ_zz + g ℓ_z²)/2.

w is nearly linear in x and ℓ in z, and nothing is singular at R = 1. In a separable model ℓ_z is a known duration and
the rate terms factor out, which leaves one row of the grid. A step is BDF2: one Newton correction to the extrapolated
value, with the correction's matrix split into a tridiagonal factor for each direction.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.accumulation.account import Account
from pensionjax.accumulation.dynamics import Moment
from pensionjax.accumulation.rules import GlidePath, is_table
from pensionjax.numerics.projection import Projection
from pensionjax.numerics.special import dot
from pensionjax.numerics.stencils import Stencils, apply, solve_implicit, stencils


class _Shape(NamedTuple):
    """The derivatives of w that the equation needs, each of shape (rate points, wealth points)."""

    slope: Array
    relative_slope: Array  # w_x/w
    bend: Array  # w_xx − R w_x²/w
    hedge: Array  # (log w_x)_z − R ℓ_z
    rate_slope: Array
    rate_curvature: Array


def _above_zero(values: Array) -> Array:
    """w, which can be zero at zero wealth, made fit to take the log of."""
    return values + 1e-4 * values[:, 1:2]


class Equation(eqx.Module):
    """The equation on a grid, for the account's rule or, if that is None, for the best one."""

    account: Account
    wealth: Array
    factors: Array
    length: Array
    in_wealth: Stencils
    in_rate: Stencils | None
    projections: Projection | None

    def __init__(self, account: Account, wealth: Array, factors: Array, length: Array) -> None:
        self.account, self.wealth, self.factors, self.length = account, wealth, factors, length
        self.in_wealth = stencils(wealth)
        self.in_rate = stencils(factors) if len(factors) > 1 else None
        dynamics = account.dynamics

        def projection(factor: Array) -> Projection | None:
            # At a scale of zero the bond is riskless and no portfolio is nearest, so stay just above it.
            factor = factor if len(factors) == 1 else jnp.maximum(factor, (9 * factors[0] + factors[1]) / 10)
            return dynamics.model.constraints.projection(
                jax.vmap(dynamics.scaled, (0, None))(dynamics.volatility, factor)
            )

        self.projections = jax.vmap(projection)(factors) if account.rule is None else None

    @property
    def _positive(self) -> Array:
        """The nodes at which to decide. Zero takes its neighbour's decision, and risks nothing by it."""
        return jnp.maximum(self.wealth, self.wealth[1])

    def _shape(self, moment: Moment, values: Array) -> _Shape:
        preferences = self.account.dynamics.model.preferences
        slope = apply(self.in_wealth.slope, values)
        relative = slope / jnp.where(self.wealth > 0, values, 1.0)
        bend = apply(self.in_wealth.curvature, values) - preferences.risk_aversion * slope * relative
        if self.in_rate is None:
            zero = jnp.zeros_like(values)
            return _Shape(slope, relative, bend, zero + preferences.power * moment.duration, zero, zero)
        logs = jnp.log(_above_zero(values)).T
        rate_slope, rate_curvature = (apply(stencil, logs).T for stencil in self.in_rate)
        cross = apply(self.in_rate.slope, jnp.log(jnp.maximum(slope, 1e-30)).T).T
        return _Shape(slope, relative, bend, cross - preferences.risk_aversion * rate_slope, rate_slope, rate_curvature)

    def _best(self, shape: _Shape) -> Array:
        """The best weights, shape (rate points, wealth points, assets)."""
        dynamics = self.account.dynamics
        model = dynamics.model
        # w is concave, so the floor binds only on rounding noise.
        bend = jnp.maximum(-shape.bend, model.preferences.risk_aversion * shape.slope * shape.relative_slope / 2)
        tolerance = shape.slope / (self._positive * bend)
        tolerance = jnp.where(self.wealth > 0, tolerance, tolerance[:, 1:2])
        reward = dynamics.price_of_risk - (1 - model.preferences.power * dynamics.salary_power) * model.salary.exposure
        base, bet, hedge = (
            dot(v, dynamics.inverse) for v in (model.salary.exposure, reward, model.market.rate_volatility)
        )
        wanted = base + tolerance[..., None] * (bet + shape.hedge[..., None] * hedge)
        if self.projections is None:
            return wanted
        return jax.vmap(lambda projection, row: jax.vmap(projection)(row))(self.projections, wanted)

    def best_weights(self, moment: Moment, values: Array) -> Array:
        """The weights that are best given the value at `moment`."""
        return self._best(self._shape(moment, values))

    def _exposure(self, moment: Moment, shape: _Shape) -> tuple[Array, Array]:
        """u, shape (assets, rate points, wealth points), and |u|²."""
        dynamics, rule = self.account.dynamics, self.account.rule
        of_weights = jax.vmap(dynamics.exposure, (0, None), out_axes=1)
        if isinstance(rule, GlidePath) and is_table(rule) and rule.interpolation == "step":
            # Averaging over the step keeps the error of second order, and the value smooth in the dates.
            shares = rule.spells(dynamics.model.plan.horizon - moment.time, self.length)
            rows = jax.vmap(of_weights, (None, 0), out_axes=1)(
                jax.vmap(self.account.allowed)(rule.weights), self.factors
            )
            return jnp.sum(rows * shares, -1, keepdims=True), jnp.sum(dot(rows, rows) * shares, -1, keepdims=True)
        if rule is None:
            exposure = jax.vmap(of_weights, out_axes=1)(self._best(shape), self.factors)
        else:
            row = jax.vmap(self.account.exposure, (None, 0, None), out_axes=1)
            exposure = jax.vmap(row, (None, None, 0), out_axes=1)(moment, self._positive, self.factors)
        return exposure, dot(exposure, exposure)

    def smoothed(self, change: Array, values: Array) -> Array:
        """`change` in `values`, diffused along the rate for about one step.

        A split correction cannot remove what is rough in the rate where wealth drifts over several cells in a step, so
        repeating that part in the next guess would make it grow.
        """
        assert self.in_rate is not None
        rate, size = self.account.dynamics.model.market.rate, _above_zero(values)
        drift, scale = jax.vmap(rate.drift)(self.factors), jax.vmap(rate.scale)(self.factors)
        spread = rate.variance * scale**2 * self.length / 2 + (drift * self.length) ** 2
        return size * solve_implicit(self.in_rate, jnp.ones(()), jnp.zeros(()), spread, (change / size).T).T

    def step(self, moment: Moment, guess: Array, pace: Array, lag: Array) -> Array:
        """The value at `moment`, where −w_t is pace × (w − guess) + lag."""
        dynamics = self.account.dynamics
        model, k = dynamics.model, dynamics.salary_power
        aversion, power = model.preferences.risk_aversion, model.preferences.power
        unspanned = model.salary.unhedgeable_volatility**2
        shape = self._shape(moment, guess)
        motion = jax.vmap(dynamics.motion, (None, 0), out_axes=-1)(moment, self.factors)
        carry, reward, salary, rate, salary_growth = (part[..., None] for part in motion)
        exposure, square = self._exposure(moment, shape)
        gain = carry - power * k * unspanned + dot(exposure, reward + power * k * salary + shape.hedge * rate)
        drift = self.account.payments[0] + self.wealth * gain
        diffusion = self.wealth**2 * (square + unspanned) / 2
        residual = drift * shape.slope + diffusion * shape.bend - lag
        if self.in_rate is not None:
            variance = dot(rate, rate)
            rate_drift = jax.vmap(model.market.rate.drift)(self.factors)[:, None] + power * k * dot(salary, rate)
            growth = k * (salary_growth - aversion / 2 * (dot(salary, salary) + unspanned))
            growth += rate_drift * shape.rate_slope + variance / 2 * (
                shape.rate_curvature + power * shape.rate_slope**2
            )
            rate_drift += power * variance * shape.rate_slope
            size = _above_zero(guess)  # the correction is found relative to w, which is exponential in z
            relative = solve_implicit(
                self.in_rate, pace, rate_drift.T, variance.T / 2, ((residual + growth * guess) / size).T
            )
            residual = pace * size * relative.T
        pull = aversion * diffusion * shape.relative_slope
        return guess + solve_implicit(
            self.in_wealth, pace - pull * shape.relative_slope, drift - 2 * pull, diffusion, residual
        )
