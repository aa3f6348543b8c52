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
from pensionjax.accumulation.rules import is_table
from pensionjax.core.methods import Grid
from pensionjax.core.results import Score, Solution, Status, status_of
from pensionjax.core.trees import frozen
from pensionjax.economy.rates import ConstantRate
from pensionjax.numerics.special import dot

_RATE_POINTS = 25  # a finer grid in the rate is unstable without smoothing
_NEARBY = (0.0, 0.05, 0.3, 1.0)  # additions to the opening balance, in units of `wealth_scale`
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
        (method.rate_points or _RATE_POINTS) | 1
        if needs_rate and not isinstance(model.market.rate, ConstantRate)
        else 1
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


def induct(account: Account, size: Size, smooth: bool = False) -> Sweep:
    """Step back from retirement. With one rate point, values leave out `_rate_factor`.

    With `smooth`, each step's guess is `Equation.smoothed`.
    """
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
        ahead = jnp.maximum(equation.smoothed(change, value) if smooth else change, -value / 2)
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


def _value_at(account: Account, sweep: Sweep, balance: Array) -> Array:
    """The certainty equivalent at time zero and today's rate."""
    model, wealth, factors = account.dynamics.model, sweep.equation.wealth, sweep.equation.factors
    column = cubic(wealth, sweep.values[0], wealth_position(wealth_scale(model.plan), len(wealth), balance), balance)
    if len(factors) == 1:
        return column[0] * _rate_factor(account.dynamics, jnp.zeros(()))
    start = model.market.rate.start
    return jnp.exp(cubic(factors, jnp.log(column), (start - factors[0]) / (factors[1] - factors[0]), start))


def _timing_error(account: Account, steps: int) -> Array:
    """The relative error from kinks and jumps in time that fall between the dates, which halving does not show.

    It is that of integrating the certainty equivalent's rate of growth, along the sums paid in, on the grid's dates.
    """
    dynamics, rule = account.dynamics, account.rule
    model, plan = dynamics.model, dynamics.model.plan
    is_averaged = is_table(rule) and getattr(rule, "interpolation", "") == "step"
    is_sampled = rule is not None and not is_averaged and not hasattr(rule, "solved_until")  # optima are smooth
    if not is_sampled and model.salary.premium_times is None:
        return jnp.zeros(())

    def growth(time: Array) -> Array:
        moment, factor = dynamics.moment(time), model.market.rate.start
        motion, balance = dynamics.motion(moment, factor), paid_in(time)
        u = account.exposure(moment, balance, factor) if is_sampled else jnp.zeros_like(motion.reward)
        share = balance / paid_in(plan.horizon)
        return share * (motion.carry + dot(u, motion.reward) - model.preferences.risk_aversion * share * dot(u, u) / 2)

    def paid_in(time: Array) -> Array:
        return account.opening + account.payments[0] * time + 1e-3 * wealth_scale(plan)

    rates = jax.vmap(growth)(jnp.linspace(0, plan.horizon, 8 * steps + 1))
    exact, fine, coarse = (jnp.trapezoid(rates[::n], dx=n * plan.horizon / (8 * steps)) for n in (1, 8, 16))
    return jnp.nan_to_num(jnp.abs(fine + (fine - coarse) / 3 - exact))


def _score(account: Account, size: Size, extrapolate: bool) -> tuple[Score, Sweep]:
    """The error falls at second order, so a third of the change from a grid of half the size estimates it.

    The errors in time and in wealth can cancel at one balance, so the estimate is the largest at a few.
    """
    smooth = size.rate_points > _RATE_POINTS
    sweep, coarse_sweep = induct(account, size, smooth), induct(account, size.halved(), smooth)
    balances = account.opening + wealth_scale(account.dynamics.model.plan) * jnp.array(_NEARBY)
    fine, coarse = (jax.vmap(_value_at, (None, None, 0))(account, each, balances) for each in (sweep, coarse_sweep))
    correction = (fine - coarse) / 3
    error = jnp.max(jnp.abs(correction / fine)) + _timing_error(frozen(account), size.steps)
    status = status_of((error > _WORST_ERROR, Status.NOT_CONVERGED))
    return Score(fine[0] + extrapolate * correction[0], fine[0] * error, status), sweep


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
