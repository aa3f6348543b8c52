"""The exact optimum where salary is hedgeable or nothing is paid in, for any affine rate.

The member invests augmented wealth A = X + π f. With g = 1 − R and η = ξ − σ_Y + g k σ_Y, the certainty equivalent is
A exp(level(t) + slope(t) z), in which slope solves a Riccati equation, and A's exposure is (η + g slope σ_r)/R.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from pensionjax.accumulation.dynamics import Dynamics
from pensionjax.accumulation.model import Model, State
from pensionjax.accumulation.rules import AmountRule, Funds, funds_of
from pensionjax.core.errors import InputError
from pensionjax.core.parts import Condition, require
from pensionjax.core.results import Solution, Status, status_of
from pensionjax.economy.rates import Affine, GaussianRate
from pensionjax.numerics.special import dot


class Components(NamedTuple):
    """The optimal portfolio in three parts, each with one entry per risky asset."""

    speculative: Array
    rate_hedge: Array
    salary_hedge: Array


def exists(model: Model) -> Array:
    """Whether the values of an affine model without limits allow the closed form."""
    return (model.salary.unhedgeable_volatility == 0) | (model.plan.contribution_rate == 0)


def _log_value(dynamics: Dynamics, time: Array) -> Affine:
    """log(certainty equivalent / augmented wealth), as a line in the rate's factor."""
    model, k = dynamics.model, dynamics.salary_power
    market, salary, horizon = model.market, model.salary, model.plan.horizon
    aversion, power = model.preferences.risk_aversion, model.preferences.power
    reward = dynamics.price_of_risk - (1 - power * k) * salary.exposure
    log_price, duration = dynamics.annuity_line()
    line = dynamics.expectation(
        horizon - time,
        (1 / (2 * aversion), reward, reward),
        (-k * aversion / 2, salary.exposure, salary.exposure),
        (k if salary.priced else 1.0, salary.exposure, dynamics.price_of_risk),
        running=k,
        final=duration,
        tilt=power * dot(reward / aversion + k * salary.exposure, market.rate_volatility),
        power=power / aversion,
    )

    def accrued(time: Array) -> Array:
        unspanned = (1 + power) / 2 * salary.unhedgeable_volatility**2 * time - salary.premium_integral(time)
        return (market.rate.shift_integral(time, market.rate_premium) if k else unspanned) - model.plan.fee * time

    return line._replace(level=line.level + accrued(horizon) - accrued(time) - log_price)


class ClosedFormRule(AmountRule):
    """The exact optimum. It borrows against future contributions, so amounts stay finite where weights do not."""

    model: Model
    borrows: ClassVar[bool] = True

    @property
    def solved_until(self) -> Array:
        """The horizon."""
        return self.model.plan.horizon

    def _at(self, state: State) -> tuple[Dynamics, Array, Array, Array]:
        """The dynamics, the slope of log value, and future contributions with their slope."""
        dynamics = Dynamics(self.model)
        rate = self.model.market.rate
        # No decision depends on a Gaussian rate, and leaving it out lets a grid in wealth alone value the rule.
        factor = rate.start if isinstance(rate, GaussianRate) else state.rate - self.model.market.shift(state.time)
        return dynamics, _log_value(dynamics, state.time).slope, *dynamics.future(state.time, factor)

    def future_contributions(self, state: State) -> Array:
        """π f: the market value of what salary will still add, in years of salary."""
        return self._at(state)[2]

    def value(self, state: State) -> Array:
        """The certainty equivalent from `state` on. For the wealth target it is in current salaries."""
        line = _log_value(Dynamics(self.model), state.time)
        factor = state.rate - self.model.market.shift(state.time)
        return (state.wealth + self.future_contributions(state)) * jnp.exp(line.level + line.slope * factor)

    def amounts(self, state: State) -> Array:
        """The amounts in the risky assets, in years of salary."""
        dynamics, slope, future, future_slope = self._at(state)
        salary, rate = self.model.salary.exposure, self.model.market.rate_volatility
        preferences = self.model.preferences
        hedged = preferences.power * (dynamics.salary_power * salary + slope * rate)
        exposure = (dynamics.price_of_risk - salary + hedged) / preferences.risk_aversion
        at_risk = (state.wealth + future) * exposure + state.wealth * salary - future_slope * rate
        return dot(at_risk, dynamics.inverse)

    @property
    def funds(self) -> Funds:
        """Cairns's three funds."""
        return funds_of(Dynamics(self.model))

    def fund_shares(self, state: State) -> Funds:
        """The share of wealth in each of Cairns's three funds. They add up to one."""
        if self.model.plan.target == "wealth":
            raise InputError("Cairns's funds do not span the wealth target's optimum. Use components(state).")
        dynamics, slope, future, future_slope = self._at(state)
        gearing, tolerance = 1 + future / state.wealth, 1 / self.model.preferences.risk_aversion
        duration = dynamics.annuity_line()[1]
        hedge = gearing * (1 - tolerance) * slope + future_slope / state.wealth
        spanned = (duration != 0) | (hedge == 0)
        require(Condition("annuity.duration", spanned, "is zero, so no fund hedges the rate: use components(state)"))
        annuity = hedge / jnp.where(spanned & (duration == 0), 1.0, jnp.where(spanned, duration, jnp.nan))
        return Funds(1 - annuity - gearing * tolerance, annuity, gearing * tolerance)

    def components(self, state: State) -> Components:
        """The optimum in three parts, as shares of augmented wealth.

        For the wealth target they are Battocchio's, and add up to the amounts held. For the others they are Ma's,
        and add up to the amounts held plus the portfolio that replicates future contributions.
        """
        dynamics, slope, future, future_slope = self._at(state)
        salary, rate = self.model.salary.exposure, self.model.market.rate_volatility
        tolerance = 1 / self.model.preferences.risk_aversion
        if self.model.plan.target == "wealth":
            owed = (future * salary + future_slope * rate) / (state.wealth + future)
            parts = tolerance * dynamics.price_of_risk, (tolerance - 1) * slope * rate, -owed
        else:
            duration = dynamics.annuity_line()[1]
            hedge = salary - duration * rate
            parts = tolerance * (dynamics.price_of_risk - hedge), (1 - tolerance) * (duration - slope) * rate, hedge
        return Components(*(dot(part, dynamics.inverse) for part in parts))


def solve(model: Model) -> Solution:
    """The closed form, flagged where it does not exist or is unbounded."""
    rule = ClosedFormRule(model)
    state = model.state(0.0, model.plan.initial_wealth)
    bounded = _log_value(Dynamics(model), state.time).finite & jnp.isfinite(rule.future_contributions(state))
    status = status_of((~exists(model), Status.NO_CLOSED_FORM), (~bounded, Status.BLOW_UP))
    return Solution(rule.value(state), jnp.zeros(()), status, rule)
