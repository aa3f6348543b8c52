"""Backward induction on a grid: the optimum, or the value of a given rule, with an estimate of the error."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.accumulation.account import Account
from pensionjax.accumulation.dynamics import Dynamics, Moment, is_separable
from pensionjax.accumulation.equation import Equation
from pensionjax.accumulation.mesh import GridRule, cubic, wealth_nodes, wealth_position, wealth_scale
from pensionjax.accumulation.model import Model
from pensionjax.core.methods import Grid
from pensionjax.core.results import Score, Solution, Status, status_of
from pensionjax.economy.rates import ConstantRate
from pensionjax.numerics.special import dot

_WORST_ERROR = 0.02  # relative; beyond it the estimate itself means little


class Size(NamedTuple):
    """Points in wealth, steps in time, and points in the rate (one where it is off the grid)."""

    points: int
    steps: int
    rate_points: int

    def halved(self) -> "Size":
        """The size with twice the spacing."""
        return Size(self.points // 2 + 1, self.steps // 2, self.rate_points // 2 + 1)


def size_of(model: Model, method: Grid, sees_rate: bool = False) -> Size:
    """The size that `method` means, rounded up so that it can be halved."""
    needs_rate = sees_rate or not is_separable(model) or method.rate_points is not None
    rate_points = (
        (method.rate_points or 25) | 1 if needs_rate and not isinstance(model.market.rate, ConstantRate) else 1
    )
    return Size((method.points or 201) | 1, ((method.steps or 200) + 1) // 2 * 2, rate_points)


class Sweep(NamedTuple):
    """A finished induction. `values` has shape (steps + 1, rate points, wealth points), from time zero on."""

    equation: Equation
    moments: Moment
    values: Array


def _factors(dynamics: Dynamics, count: int) -> Array:
    rate = dynamics.model.market.rate
    if count == 1:
        return rate.start[None]
    low, high = rate.span(dynamics.model.plan.horizon, 6.0)
    return low + (high - low) * jnp.linspace(0, 1, count)


def induct(account: Account, size: Size) -> Sweep:
    """Step back from retirement. With one rate point, values leave out `_rate_factor`."""
    dynamics = account.dynamics
    plan = dynamics.model.plan
    wealth, length = wealth_nodes(wealth_scale(plan), size.points), plan.horizon / size.steps
    equation = Equation(account, wealth, _factors(dynamics, size.rate_points), length)
    moments = jax.vmap(dynamics.moment)(jnp.arange(size.steps + 1) * length)
    inflow, top_up = account.payments
    per_unit = jnp.ones((1, 1))
    if size.rate_points > 1:
        per_unit = jnp.exp(-jax.vmap(dynamics.log_annuity, (None, 0))(plan.horizon, equation.factors))[:, None]
    final = (equation.wealth + top_up) * per_unit

    def step(carry: Array, inputs: tuple[Moment, Array]) -> tuple[Array, Array]:
        (value, change), (moment, memory) = carry, inputs
        ahead = jnp.maximum(change, -value / 2)
        lag = ((1 + memory) * ahead - memory * change) / length
        # A step too long for a wild rule would turn w negative. The floor leaves the error estimate to say so.
        earlier = jnp.maximum(equation.step(moment, value + ahead, (1 + memory) / length, lag), value / 10)
        return jnp.stack([earlier, earlier - value]), earlier

    memory = jnp.full(size.steps, 0.5).at[-1].set(0)  # BDF2, after one step of backward Euler
    start = jnp.stack([final, jnp.broadcast_to(inflow * length * per_unit, final.shape)])
    inputs = jax.tree.map(lambda x: x[:-1], moments), memory
    values = jax.lax.scan(jax.checkpoint(step, prevent_cse=False), start, inputs, reverse=True)[1]
    return Sweep(equation, moments, jnp.concatenate([values, final[None]]))


def _rate_factor(dynamics: Dynamics, time: Array) -> Array:
    """The certainty equivalent of Yᵏ/annuity in a separable model, with the rate's factor where it is today."""
    model, k = dynamics.model, dynamics.salary_power
    market, salary, preferences = model.market, model.salary, model.preferences
    log_price, duration = dynamics.annuity_line()
    line = dynamics.expectation(
        model.plan.horizon - time,
        (-k * preferences.risk_aversion / 2, salary.exposure, salary.exposure),
        (k * salary.priced, salary.exposure, dynamics.price_of_risk),
        running=k,
        final=duration,
        tilt=preferences.power * k * dot(salary.exposure, market.rate_volatility),
        power=preferences.power,
    )

    def accrued(time: Array) -> Array:
        drag = preferences.risk_aversion / 2 * salary.unhedgeable_volatility**2 * time
        return market.rate.shift_integral(time, market.rate_premium) + salary.premium_integral(time) - drag

    rest = k * (accrued(model.plan.horizon) - accrued(time)) - log_price
    return jnp.exp(line.level + line.slope * market.rate.start + rest)


def _opening_value(account: Account, sweep: Sweep) -> Array:
    model, wealth, factors = account.dynamics.model, sweep.equation.wealth, sweep.equation.factors
    position = wealth_position(wealth_scale(model.plan), len(wealth), account.opening)
    column = cubic(wealth, sweep.values[0], position, account.opening)
    if len(factors) == 1:
        return column[0] * _rate_factor(account.dynamics, jnp.zeros(()))
    start = model.market.rate.start
    return jnp.exp(cubic(factors, jnp.log(column), (start - factors[0]) / (factors[1] - factors[0]), start))


def _score(account: Account, size: Size, extrapolate: bool) -> tuple[Score, Sweep]:
    """The error falls at second order, so a third of the change from a grid of half the size estimates it."""
    sweep = induct(account, size)
    fine, coarse = _opening_value(account, sweep), _opening_value(account, induct(account, size.halved()))
    correction = (fine - coarse) / 3
    status = status_of((jnp.abs(correction) > _WORST_ERROR * fine, Status.NOT_CONVERGED))
    return Score(fine + extrapolate * correction, jnp.abs(correction), status), sweep


def evaluate(model: Model, rule: Any, method: Grid) -> Score:
    """The value of `rule`."""
    account = Account(Dynamics(model), rule)
    score, _ = _score(account, size_of(model, method, account.sees("rate")), method.extrapolate)
    return dataclasses.replace(score, status=status_of(*account.failures(), (~score.ok, score.status)))


def solve(model: Model, method: Grid) -> Solution:
    """The best rule among those that keep wealth from going below zero."""
    dynamics = Dynamics(model)
    score, (equation, moments, values) = _score(Account(dynamics, None), size_of(model, method), method.extrapolate)
    table = jax.vmap(equation.best_weights)(moments, values)
    if len(equation.factors) == 1:
        values *= jax.vmap(_rate_factor, (None, 0))(dynamics, moments.time)[:, None, None]
    rates = moments.shift[:, None] + equation.factors
    rule = GridRule(model.plan.horizon, wealth_scale(model.plan), rates, table, values, moments.duration)
    return Solution(score.certainty_equivalent, score.error, score.status, rule)
