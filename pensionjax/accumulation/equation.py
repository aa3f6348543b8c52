"""The Hamilton-Jacobi-Bellman equation for the certainty equivalent w(t, x, z), and its implicit time step.

In the notation of `dynamics`, with ℓ = log w and the hedging term h = (log w_x)_z − R ℓ_z,

    0 = w_t + drift w_x + diffusion (w_xx − R w_x²/w) + growth w,

    drift     = π + x [μ_0 − g k σ_Y0² + u·(θ + g k σ_Y + h σ_r)],
    diffusion = x² (|u|² + σ_Y0²)/2,
    growth    = k [r + μ_Y − R (|σ_Y|² + σ_Y0²)/2] + (drift of z + g k σ_Y·σ_r) ℓ_z + |σ_r|² (ℓ_zz + g ℓ_z²)/2.

w is nearly linear in x and ℓ in z, and nothing is singular at R = 1. In a separable model ℓ_z is a known duration and
the growth factors out, which leaves one row of the grid. A step is BDF2: one Newton correction to the extrapolated
value, with the correction's matrix split into a tridiagonal factor for each direction.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.accumulation.account import Account
from pensionjax.accumulation.dynamics import Coefficients, Date
from pensionjax.accumulation.rules import GlidePath, is_table
from pensionjax.numerics.projection import Projection
from pensionjax.numerics.special import dot
from pensionjax.numerics.stencils import Stencils, apply, solve_implicit, stencils


class _Derivatives(NamedTuple):
    """The derivatives of w that the equation needs, each of shape (rate points, wealth points)."""

    slope: Array  # w_x
    relative_slope: Array  # w_x/w
    curvature: Array  # w_xx − R w_x²/w, which is to w_x as the value function's V_xx is to V_x
    hedge: Array  # h
    rate_slope: Array  # ℓ_z
    rate_curvature: Array  # ℓ_zz


def _above_zero(values: Array) -> Array:
    """w, which can be zero at zero wealth, raised by a trace of its value at the next node so that it has a log."""
    return values + 1e-4 * values[:, 1:2]


class Equation(eqx.Module):
    """The equation on a grid, for the account's rule or, if that is None, for the best one.

    Arrays of values have shape (rate points, wealth points).
    """

    account: Account
    wealth: Array  # the nodes in x
    factors: Array  # the nodes in z
    length: Array  # of a time step
    in_wealth: Stencils
    in_rate: Stencils | None  # None with one rate point
    projections: Projection | None  # onto the allowed weights, at each node in z

    def __init__(self, account: Account, wealth: Array, factors: Array, length: Array) -> None:
        self.account, self.wealth, self.factors, self.length = account, wealth, factors, length
        self.in_wealth = stencils(wealth)
        self.in_rate = stencils(factors) if len(factors) > 1 else None
        dynamics = account.dynamics

        def projection(factor: Array) -> Projection | None:
            if len(factors) > 1:
                # At a scale of zero the bond is riskless and no portfolio is nearest, so stay a tenth of a cell above.
                factor = jnp.maximum(factor, (9 * factors[0] + factors[1]) / 10)
            volatility = jax.vmap(dynamics.scaled, (0, None))(dynamics.volatility, factor)
            return dynamics.model.constraints.projection(volatility)

        self.projections = jax.vmap(projection)(factors) if account.rule is None else None

    @property
    def _decision_nodes(self) -> Array:
        """The wealth at which to decide. Zero takes its neighbour's decision, and risks nothing by it."""
        return jnp.maximum(self.wealth, self.wealth[1])

    def _derivatives(self, date: Date, values: Array) -> _Derivatives:
        preferences = self.account.dynamics.model.preferences
        slope = apply(self.in_wealth.slope, values)
        relative_slope = slope / jnp.where(self.wealth > 0, values, 1.0)
        curvature = apply(self.in_wealth.curvature, values) - preferences.risk_aversion * slope * relative_slope
        if self.in_rate is None:  # w and w_x both go like exp(duration × z)
            zero = jnp.zeros_like(values)
            hedge = zero + preferences.power * date.duration
            return _Derivatives(slope, relative_slope, curvature, hedge, rate_slope=zero, rate_curvature=zero)
        log_values = jnp.log(_above_zero(values)).T
        log_slopes = jnp.log(jnp.maximum(slope, 1e-30)).T
        rate_slope = apply(self.in_rate.slope, log_values).T
        rate_curvature = apply(self.in_rate.curvature, log_values).T
        hedge = apply(self.in_rate.slope, log_slopes).T - preferences.risk_aversion * rate_slope
        return _Derivatives(slope, relative_slope, curvature, hedge, rate_slope, rate_curvature)

    def _best_weights(self, w: _Derivatives) -> Array:
        """The first-order condition C'p = σ_Y + tolerance × (η + h σ_r), moved to the nearest allowed exposure."""
        dynamics, model = self.account.dynamics, self.account.dynamics.model
        # w is concave, so the floor binds only on rounding noise.
        concavity = jnp.maximum(-w.curvature, model.preferences.risk_aversion * w.slope * w.relative_slope / 2)
        tolerance = w.slope / (self._decision_nodes * concavity)  # −V_x/(x V_xx)
        tolerance = jnp.where(self.wealth > 0, tolerance, tolerance[:, 1:2])
        salary_hedge = dynamics.portfolio(model.salary.exposure)
        speculative = dynamics.portfolio(dynamics.effective_price_of_risk)
        rate_hedge = w.hedge[..., None] * dynamics.portfolio(model.market.rate_volatility)
        unconstrained = salary_hedge + tolerance[..., None] * (speculative + rate_hedge)
        if self.projections is None:
            return unconstrained
        return jax.vmap(lambda projection, row: jax.vmap(projection)(row))(self.projections, unconstrained)

    def best_weights(self, date: Date, values: Array) -> Array:
        """The weights that are best given the values at `date`, shape (rate points, wealth points, assets)."""
        return self._best_weights(self._derivatives(date, values))

    def _exposure(self, date: Date, w: _Derivatives) -> tuple[Array, Array]:
        """u, shape (assets, rate points, wealth points), and |u|²."""
        account, rule = self.account, self.account.rule
        exposures_at_rate = jax.vmap(account.dynamics.exposure, (0, None), out_axes=1)
        if isinstance(rule, GlidePath) and is_table(rule) and rule.interpolation == "step":
            # Averaging over the step keeps the error of second order, and the value smooth in the dates.
            time_shares = rule.spells(account.dynamics.model.plan.horizon - date.time, self.length)
            rows = jax.vmap(account.allowed)(rule.weights)
            by_row = jax.vmap(exposures_at_rate, (None, 0), out_axes=1)(rows, self.factors)
            mean = jnp.sum(by_row * time_shares, -1, keepdims=True)
            mean_square = jnp.sum(dot(by_row, by_row) * time_shares, -1, keepdims=True)
            return mean, mean_square
        if rule is None:
            exposure = jax.vmap(exposures_at_rate, out_axes=1)(self._best_weights(w), self.factors)
        else:
            over_wealth = jax.vmap(account.exposure, (None, 0, None), out_axes=1)
            exposure = jax.vmap(over_wealth, (None, None, 0), out_axes=1)(date, self._decision_nodes, self.factors)
        return exposure, dot(exposure, exposure)

    def smoothed(self, change: Array, values: Array) -> Array:
        """`change` in `values`, diffused along the rate for about one step.

        A split correction cannot remove what is rough in the rate where wealth drifts over several cells in a step, so
        repeating that part in the next guess would make it grow.
        """
        assert self.in_rate is not None
        rate, level = self.account.dynamics.model.market.rate, _above_zero(values)
        drift = jax.vmap(rate.drift)(self.factors)
        scale = jax.vmap(rate.scale)(self.factors)
        diffusion = rate.variance * scale**2 * self.length / 2 + (drift * self.length) ** 2
        return level * solve_implicit(self.in_rate, jnp.ones(()), jnp.zeros(()), diffusion, (change / level).T).T

    def step(self, date: Date, guess: Array, bdf_weight: Array, guess_speed: Array) -> Array:
        """w at `date`, where the time derivative is −w_t = guess_speed + bdf_weight × (w − guess)."""
        dynamics = self.account.dynamics
        model, k = dynamics.model, dynamics.salary_power
        aversion, power = model.preferences.risk_aversion, model.preferences.power
        unhedgeable_variance = model.salary.unhedgeable_volatility**2
        w = self._derivatives(date, guess)
        by_rate = jax.vmap(dynamics.coefficients, (None, 0), out_axes=-1)(date, self.factors)
        law = Coefficients(*(coefficient[..., None] for coefficient in by_rate))  # the same at every wealth
        exposure, variance = self._exposure(date, w)

        price_of_risk = law.relative_price_of_risk + power * k * law.salary_loading + w.hedge * law.rate_loading
        expected_return = law.base_drift - power * k * unhedgeable_variance + dot(exposure, price_of_risk)
        drift = self.account.inflow + self.wealth * expected_return
        diffusion = self.wealth**2 * (variance + unhedgeable_variance) / 2
        residual = drift * w.slope + diffusion * w.curvature - guess_speed
        if self.in_rate is not None:
            residual = self._solved_along_rate(law, w, guess, bdf_weight, residual)

        # The term −R diffusion w_x²/w changes by −2 q δw_x + q (w_x/w) δw, where q = R diffusion w_x/w.
        q = aversion * diffusion * w.relative_slope
        diagonal = bdf_weight - q * w.relative_slope
        return guess + solve_implicit(self.in_wealth, diagonal, drift - 2 * q, diffusion, residual)

    def _solved_along_rate(
        self, law: Coefficients, w: _Derivatives, guess: Array, bdf_weight: Array, residual: Array
    ) -> Array:
        """`residual` plus growth × w, with the rate's factor of the correction's matrix divided out."""
        assert self.in_rate is not None
        model, k = self.account.dynamics.model, self.account.dynamics.salary_power
        aversion, power = model.preferences.risk_aversion, model.preferences.power
        salary_variance = dot(law.salary_loading, law.salary_loading) + model.salary.unhedgeable_volatility**2
        rate_variance = dot(law.rate_loading, law.rate_loading)
        covariance = dot(law.salary_loading, law.rate_loading)
        rate_drift = jax.vmap(model.market.rate.drift)(self.factors)[:, None] + power * k * covariance

        from_salary = k * (law.salary_growth - aversion / 2 * salary_variance)
        from_rate = rate_drift * w.rate_slope + rate_variance / 2 * (w.rate_curvature + power * w.rate_slope**2)
        residual = residual + (from_salary + from_rate) * guess

        # The correction is found relative to w, which is exponential in z.
        level = _above_zero(guess)
        linearised_drift = rate_drift + power * rate_variance * w.rate_slope
        relative = solve_implicit(
            self.in_rate, bdf_weight, linearised_drift.T, rate_variance.T / 2, (residual / level).T
        )
        return bdf_weight * level * relative.T
