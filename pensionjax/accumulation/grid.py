"""Backward induction on a grid: the optimum, or the value of a given rule, with an estimate of the error."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.accumulation.account import Account
from pensionjax.accumulation.dynamics import Date, Dynamics, Product, is_separable
from pensionjax.accumulation.equation import Equation
from pensionjax.accumulation.mesh import GridRule, wealth_nodes, wealth_position, wealth_scale
from pensionjax.accumulation.model import Model
from pensionjax.accumulation.rules import is_table
from pensionjax.core.methods import Grid
from pensionjax.core.results import Score, Solution, Status, status_of
from pensionjax.core.trees import frozen
from pensionjax.economy.rates import ConstantRate
from pensionjax.numerics.interpolation import cubic
from pensionjax.numerics.special import dot

_POINTS = 201
_STEPS = 200
_RATE_POINTS = 25  # a finer grid in the rate is unstable without smoothing
_RATE_DEVIATIONS = 6.0  # that the grid in the rate spans
_NEARBY = (0.0, 0.05, 0.3, 1.0)  # additions to the opening balance, in units of `wealth_scale`
_SUBSTEPS = 8  # to each step, in the integral that stands for the exact one in `_timing_error`
_WORST_ERROR = 0.02  # relative; beyond it the estimate itself means little


class Size(NamedTuple):
    """Points in wealth, steps in time, and points in the rate (one where it is off the grid)."""

    points: int
    steps: int
    rate_points: int

    def halved(self) -> "Size":
        """The size with twice the spacing."""
        return Size(self.points // 2 + 1, self.steps // 2, self.rate_points // 2 + 1)


def _odd(count: int) -> int:
    return count if count % 2 else count + 1


def size_of(model: Model, method: Grid, rule_uses_rate: bool = False) -> Size:
    """The size that `method` means, rounded up to an even number of gaps so that it can be halved."""
    steps = method.steps or _STEPS
    needs_rate = rule_uses_rate or not is_separable(model) or method.rate_points is not None
    rate_on_grid = needs_rate and not isinstance(model.market.rate, ConstantRate)
    return Size(
        points=_odd(method.points or _POINTS),
        steps=steps + steps % 2,
        rate_points=_odd(method.rate_points or _RATE_POINTS) if rate_on_grid else 1,
    )


class Induction(NamedTuple):
    """A finished backward induction."""

    equation: Equation
    dates: Date  # each field has shape (steps + 1,), from time zero on
    values: Array  # shape (steps + 1, rate points, wealth points)


class _Later(NamedTuple):
    """What a step back in time needs from the two dates after it. The loop carries it stacked, as one array."""

    value: Array  # w(t + Δt)
    change: Array  # w(t + Δt) − w(t + 2Δt)


def _rate_nodes(dynamics: Dynamics, count: int) -> Array:
    rate = dynamics.model.market.rate
    if count == 1:
        return rate.start[None]
    low, high = rate.span(dynamics.model.plan.horizon, _RATE_DEVIATIONS)
    return low + (high - low) * jnp.linspace(0, 1, count)


def induct(account: Account, size: Size, smooth: bool = False) -> Induction:
    """Step back from retirement. With one rate point, values leave out `_separable_factor`.

    The time derivative is −w_t Δt = (1 + m) (w(t) − w(t + Δt)) − m (w(t + Δt) − w(t + 2Δt)). That is BDF2 at m = 1/2,
    and backward Euler at m = 0, which takes the first step. With `smooth`, each step's guess is `Equation.smoothed`.
    """
    dynamics, plan = account.dynamics, account.dynamics.model.plan
    length = plan.horizon / size.steps
    wealth = wealth_nodes(wealth_scale(plan), size.points)
    equation = Equation(account, wealth, _rate_nodes(dynamics, size.rate_points), length)
    dates = jax.vmap(dynamics.date)(jnp.arange(size.steps + 1) * length)

    target_per_unit = jnp.ones((1, 1))
    if size.rate_points > 1:
        log_annuity = jax.vmap(dynamics.log_annuity, (None, 0))(plan.horizon, equation.factors)
        target_per_unit = jnp.exp(-log_annuity)[:, None]
    final_value = (wealth + account.final_payment) * target_per_unit
    first_change = jnp.broadcast_to(account.inflow * length * target_per_unit, final_value.shape)

    def step(stacked: Array, inputs: tuple[Date, Array]) -> tuple[Array, Array]:
        later = _Later(*stacked)
        date, m = inputs
        guessed_change = equation.smoothed(later.change, later.value) if smooth else later.change
        guessed_change = jnp.maximum(guessed_change, -later.value / 2)
        guess_speed = ((1 + m) * guessed_change - m * later.change) / length
        value = equation.step(date, later.value + guessed_change, (1 + m) / length, guess_speed)
        # A step too long for a wild rule would turn w negative. The floor leaves the error estimate to say so.
        value = jnp.maximum(value, later.value / 10)
        return jnp.stack(_Later(value, change=value - later.value)), value

    start = jnp.stack(_Later(final_value, first_change))
    step_dates = jax.tree.map(lambda x: x[:-1], dates)
    m = jnp.full(size.steps, 0.5).at[-1].set(0)
    _, values = jax.lax.scan(jax.checkpoint(step, prevent_cse=False), start, (step_dates, m), reverse=True)
    return Induction(equation, dates, jnp.concatenate([values, final_value[None]]))


def _separable_factor(dynamics: Dynamics, time: Array) -> Array:
    """The certainty equivalent of Yᵏ/annuity in a separable model, with z where it is today. Its log is

        (1/g) log E exp(g [k ∫ (r + μ_Y − R (|σ_Y|² + σ_Y0²)/2) dt + d1 z(T)]) − d0,

    where g k σ_Y·σ_r is added to the drift of z.
    """
    model, k = dynamics.model, dynamics.salary_power
    market, salary, preferences = model.market, model.salary, model.preferences
    annuity = dynamics.annuity_line()
    line = dynamics.expectation(
        model.plan.horizon - time,
        Product(-k * preferences.risk_aversion / 2, salary.exposure, salary.exposure),
        Product(k * salary.priced, salary.exposure, dynamics.price_of_risk),
        running=k,
        final=annuity.duration,
        tilt=preferences.power * k * dot(salary.exposure, market.rate_volatility),
        power=preferences.power,
    )

    def deterministic_growth(time: Array) -> Array:
        """∫ (r − z + μ_Y − R σ_Y0²/2) from zero to `time`."""
        risk_charge = preferences.risk_aversion / 2 * salary.unhedgeable_volatility**2 * time
        return market.rate.shift_integral(time, market.rate_premium) + salary.premium_integral(time) - risk_charge

    deterministic = k * (deterministic_growth(model.plan.horizon) - deterministic_growth(time)) - annuity.level
    return jnp.exp(line.level + line.slope * market.rate.start + deterministic)


def _value_at(account: Account, induction: Induction, balance: Array) -> Array:
    """The certainty equivalent at time zero and today's rate."""
    model, wealth, factors = account.dynamics.model, induction.equation.wealth, induction.equation.factors
    position = wealth_position(wealth_scale(model.plan), len(wealth), balance)
    by_rate = cubic(wealth, induction.values[0], position, balance)
    if len(factors) == 1:
        return by_rate[0] * _separable_factor(account.dynamics, jnp.zeros(()))
    today = model.market.rate.start
    rate_position = (today - factors[0]) / (factors[1] - factors[0])
    return jnp.exp(cubic(factors, jnp.log(by_rate), rate_position, today))


def _timing_error(account: Account, steps: int) -> Array:
    """The relative error from kinks and jumps in time that fall between the dates, which halving does not show.

    It is that of integrating the certainty equivalent's rate of growth on the grid's dates. When a share s of all
    payments has been made, that rate is about s (μ_0 + u·θ − R s |u|²/2).
    """
    dynamics, rule = account.dynamics, account.rule
    model, plan = dynamics.model, dynamics.model.plan
    is_optimum = rule is None or hasattr(rule, "solved_until")
    is_averaged = is_table(rule) and getattr(rule, "interpolation", "") == "step"
    rule_may_kink = not is_optimum and not is_averaged
    if not rule_may_kink and model.salary.premium_times is None:
        return jnp.zeros(())

    def paid_in(time: Array) -> Array:
        return account.opening_balance + account.inflow * time + 1e-3 * wealth_scale(plan)  # never quite zero

    def growth(time: Array) -> Array:
        date, factor, balance = dynamics.date(time), model.market.rate.start, paid_in(time)
        law = dynamics.coefficients(date, factor)
        u = account.exposure(date, balance, factor) if rule_may_kink else jnp.zeros_like(law.relative_price_of_risk)
        share = balance / paid_in(plan.horizon)
        risk_charge = model.preferences.risk_aversion * share * dot(u, u) / 2
        return share * (law.base_drift + dot(u, law.relative_price_of_risk) - risk_charge)

    rates = jax.vmap(growth)(jnp.linspace(0, plan.horizon, _SUBSTEPS * steps + 1))

    def integral(stride: int) -> Array:
        return jnp.trapezoid(rates[::stride], dx=stride * plan.horizon / (_SUBSTEPS * steps))

    exact, fine, coarse = integral(1), integral(_SUBSTEPS), integral(2 * _SUBSTEPS)
    extrapolated = fine + (fine - coarse) / 3
    return jnp.nan_to_num(jnp.abs(extrapolated - exact))


def _score(account: Account, size: Size, extrapolate: bool) -> tuple[Score, Induction]:
    """The error falls at second order, so a third of the change from a grid of half the size estimates it (Richardson).

    The errors in time and in wealth can cancel at one balance, so the estimate is the largest at a few.
    """
    smooth = size.rate_points > _RATE_POINTS
    induction = induct(account, size, smooth)
    balances = account.opening_balance + wealth_scale(account.dynamics.model.plan) * jnp.array(_NEARBY)
    values_at = jax.vmap(_value_at, (None, None, 0))
    fine = values_at(account, induction, balances)
    coarse = values_at(account, induct(account, size.halved(), smooth), balances)
    correction = (fine - coarse) / 3
    relative_error = jnp.max(jnp.abs(correction / fine)) + _timing_error(frozen(account), size.steps)
    status = status_of((relative_error > _WORST_ERROR, Status.NOT_CONVERGED))
    return Score(fine[0] + extrapolate * correction[0], error=fine[0] * relative_error, status=status), induction


def evaluate(model: Model, rule: Any, method: Grid) -> Score:
    """The value of `rule`."""
    account = Account(Dynamics(model), rule)
    score, _ = _score(account, size_of(model, method, account.depends_on("rate")), method.extrapolate)
    return dataclasses.replace(score, status=status_of(*account.failures(), (~score.ok, score.status)))


def solve(model: Model, method: Grid) -> Solution:
    """The best rule among those that keep wealth from going below zero."""
    dynamics = Dynamics(model)
    score, (equation, dates, values) = _score(Account(dynamics, None), size_of(model, method), method.extrapolate)
    weights = jax.vmap(equation.best_weights)(dates, values)
    if len(equation.factors) == 1:
        values *= jax.vmap(_separable_factor, (None, 0))(dynamics, dates.time)[:, None, None]
    rule = GridRule(
        solved_until=model.plan.horizon,
        scale=wealth_scale(model.plan),
        rates=dates.shift[:, None] + equation.factors,
        table=weights,
        values=values,
        durations=dates.duration,
    )
    return Solution(score.certainty_equivalent, score.error, score.status, rule)
