"""The exact optimum where salary is hedgeable or nothing is paid in, for any affine rate.

The member invests augmented wealth A = X + π f. In the notation of `dynamics`, with η = ξ − σ_Y + g k σ_Y,

    certainty equivalent = A exp(level(t) + slope(t) z),
    exposure of A        = (η + g slope σ_r)/R,

in which the slope solves a Riccati equation.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from pensionjax.accumulation.dynamics import Dynamics, Product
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
    """log(certainty equivalent / A), as a line in z. With p = g/R it is

        (1/p) log E exp(p [∫ (|η|²/(2R) − k R |σ_Y|²/2 + σ_Y·ξ + k z) dt + d1 z(T)]) − d0 + deterministic growth,

    where g (η/R + k σ_Y)·σ_r is added to the drift of z.
    """
    model, k = dynamics.model, dynamics.salary_power
    market, salary, horizon = model.market, model.salary, model.plan.horizon
    aversion, power = model.preferences.risk_aversion, model.preferences.power
    eta, annuity = dynamics.effective_price_of_risk, dynamics.annuity_line()
    line = dynamics.expectation(
        horizon - time,
        Product(1 / (2 * aversion), eta, eta),
        Product(-k * aversion / 2, salary.exposure, salary.exposure),
        # A priced salary grows by σ_Y·ξ too, which cancels this term in a target that is relative to salary.
        Product(k if salary.priced else 1.0, salary.exposure, dynamics.price_of_risk),
        running=k,
        final=annuity.duration,
        tilt=power * dot(eta / aversion + k * salary.exposure, market.rate_volatility),
        power=power / aversion,
    )

    def deterministic_growth(time: Array) -> Array:
        """From zero to `time`: ∫ (r − z − fee) for the wealth target, else ∫ ((1 + g) σ_Y0²/2 − μ_Y − fee)."""
        if k:
            growth = market.rate.shift_integral(time, market.rate_premium)
        else:
            growth = (1 + power) / 2 * salary.unhedgeable_volatility**2 * time - salary.premium_integral(time)
        return growth - model.plan.fee * time

    return line._replace(level=line.level + deterministic_growth(horizon) - deterministic_growth(time) - annuity.level)


class ClosedFormRule(AmountRule):
    """The exact optimum. It borrows against future contributions, so amounts stay finite where weights do not."""

    model: Model
    borrows: ClassVar[bool] = True

    @property
    def solved_until(self) -> Array:
        """The horizon."""
        return self.model.plan.horizon

    def _factor(self, state: State) -> Array:
        # No decision depends on a Gaussian rate, and leaving it out lets a grid in wealth alone value the rule.
        market = self.model.market
        return market.rate.start if isinstance(market.rate, GaussianRate) else state.rate - market.shift(state.time)

    def future_contributions(self, state: State) -> Array:
        """π f at `state`: the market value of what salary will still add, in years of salary."""
        return Dynamics(self.model).future_contributions(state.time, self._factor(state)).value

    def value(self, state: State) -> Array:
        """The certainty equivalent from `state` on. For the wealth target it is in current salaries."""
        line = _log_value(Dynamics(self.model), state.time)
        factor = state.rate - self.model.market.shift(state.time)
        return (state.wealth + self.future_contributions(state)) * jnp.exp(line.level + line.slope * factor)

    def amounts(self, state: State) -> Array:
        """The amounts in the risky assets at `state`, in years of salary, shape (assets,).

        They give A its best exposure u, net of the risk that future contributions already carry:

            C' amounts = A u + X σ_Y − π f_z σ_r.
        """
        dynamics, preferences = Dynamics(self.model), self.model.preferences
        salary_loading, rate_loading = self.model.salary.exposure, self.model.market.rate_volatility
        slope = _log_value(dynamics, state.time).slope
        future = dynamics.future_contributions(state.time, self._factor(state))
        hedge = preferences.power * (dynamics.salary_power * salary_loading + slope * rate_loading)
        exposure = (dynamics.price_of_risk - salary_loading + hedge) / preferences.risk_aversion
        augmented = state.wealth + future.value
        return dynamics.portfolio(augmented * exposure + state.wealth * salary_loading - future.slope * rate_loading)

    @property
    def funds(self) -> Funds:
        """The weights p_A, p_B and p_C of Cairns's three funds, each of shape (assets,)."""
        return funds_of(Dynamics(self.model))

    def fund_shares(self, state: State) -> Funds:
        """The share of wealth in each of Cairns's three funds at `state`. With gearing G = A/X,

        growth = G/R,    annuity = [G (1 − 1/R) slope + π f_z/X]/d1,    salary = 1 − growth − annuity.
        """
        if self.model.plan.target == "wealth":
            raise InputError("Cairns's funds do not span the wealth target's optimum. Use components(state).")
        dynamics, tolerance = Dynamics(self.model), 1 / self.model.preferences.risk_aversion
        slope = _log_value(dynamics, state.time).slope
        future = dynamics.future_contributions(state.time, self._factor(state))
        gearing = 1 + future.value / state.wealth
        rate_hedge = gearing * (1 - tolerance) * slope + future.slope / state.wealth

        # At d1 = 0 fund B is fund A, which will do only if there is nothing to hedge.
        duration = dynamics.annuity_line().duration
        spanned = (duration != 0) | (rate_hedge == 0)
        require(Condition("annuity.duration", spanned, "is zero, so no fund hedges the rate: use components(state)"))
        divisor = jnp.where(duration == 0, 1.0, duration)
        annuity = rate_hedge / jnp.where(spanned, divisor, jnp.nan)
        growth = gearing * tolerance
        return Funds(salary=1 - annuity - growth, annuity=annuity, growth=growth)

    def components(self, state: State) -> Components:
        """The optimum at `state` in three parts, as shares of augmented wealth.

        For the wealth target they are Battocchio's, and add up to the amounts held. For the others they are Ma's,
        and add up to the amounts held plus the portfolio that replicates future contributions.
        """
        dynamics, tolerance = Dynamics(self.model), 1 / self.model.preferences.risk_aversion
        salary_loading, rate_loading = self.model.salary.exposure, self.model.market.rate_volatility
        slope = _log_value(dynamics, state.time).slope
        if self.model.plan.target == "wealth":
            future = dynamics.future_contributions(state.time, self._factor(state))
            future_loading = future.value * salary_loading + future.slope * rate_loading
            loadings = Components(
                speculative=tolerance * dynamics.price_of_risk,
                rate_hedge=(tolerance - 1) * slope * rate_loading,
                salary_hedge=-(future_loading / (state.wealth + future.value)),
            )
        else:
            duration = dynamics.annuity_line().duration
            fund_b = salary_loading - duration * rate_loading
            loadings = Components(
                speculative=tolerance * (dynamics.price_of_risk - fund_b),
                rate_hedge=(1 - tolerance) * (duration - slope) * rate_loading,
                salary_hedge=fund_b,
            )
        return Components(*map(dynamics.portfolio, loadings))


def solve(model: Model) -> Solution:
    """The closed form, flagged where it does not exist or is unbounded."""
    rule = ClosedFormRule(model)
    state = model.state(0.0, model.plan.initial_wealth)
    bounded = _log_value(Dynamics(model), state.time).finite & jnp.isfinite(rule.future_contributions(state))
    status = status_of((~exists(model), Status.NO_CLOSED_FORM), (~bounded, Status.BLOW_UP))
    return Solution(rule.value(state), error=jnp.zeros(()), status=status, rule=rule)
