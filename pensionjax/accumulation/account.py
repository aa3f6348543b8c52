"""A rule at work in a model: its limits, its exposure, and whether it borrows."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr

from pensionjax.accumulation.dynamics import Date, Dynamics, FutureContributions
from pensionjax.accumulation.model import State
from pensionjax.core.errors import InputError
from pensionjax.core.parts import real
from pensionjax.core.results import Status
from pensionjax.numerics.special import dot

# The search for ruin. Money is in units of all that is paid in.
_RUIN_DATES = 200
_RUIN_DEVIATIONS = 3.0  # of the rate
_EMPTY_BALANCE = 1e-10
_NEGLIGIBLE_RISK = 1e-4  # an amount at risk that goes like √balance is below this at an empty balance


class Account(eqx.Module):
    """A rule at work in a model. Its `balance` is wealth, plus future contributions if the rule borrows on them."""

    _stored_as = "accumulation.Account"
    dynamics: Dynamics
    rule: Any

    @property
    def borrows(self) -> Any:
        """False, or a flag that may be traced."""
        return getattr(self.rule, "borrows", False)

    @property
    def _contribution_rate(self) -> Array:
        """π, or zero if the balance counts future contributions already."""
        return jnp.where(self.borrows, 0.0, self.dynamics.model.plan.contribution_rate)

    @property
    def inflow(self) -> Array:
        """What is paid into the balance a year."""
        return self._contribution_rate if self.dynamics.model.plan.budget == "flow" else jnp.zeros(())

    @property
    def final_payment(self) -> Array:
        """What is added to the balance at retirement."""
        return self._contribution_rate if self.dynamics.model.plan.budget == "level" else jnp.zeros(())

    def borrowed(self, time: Array, factor: Array) -> FutureContributions:
        """The balance less wealth, and its slope in the rate's factor."""
        if self.borrows is False:
            return FutureContributions(jnp.zeros(()), jnp.zeros(()))
        future = self.dynamics.future_contributions(time, factor)
        return FutureContributions(*(jnp.where(self.borrows, part, 0.0) for part in future))

    @property
    def opening_balance(self) -> Array:
        """The balance at time zero."""
        model = self.dynamics.model
        return model.plan.initial_wealth + self.borrowed(jnp.zeros(()), model.market.rate.start).value

    def state(self, date: Date, wealth: Array, factor: Array) -> State:
        """What the rule sees."""
        return State(date.time, self.dynamics.model.plan.horizon - date.time, wealth, rate=factor + date.shift)

    def _per_asset(self, decision: Any) -> Array:
        decision, assets = jnp.atleast_1d(real(decision)), self.dynamics.model.market.assets
        if decision.shape != (len(assets),):
            raise InputError(
                f"A rule must return one number for each risky asset ({', '.join(assets)}), without cash, "
                f"but this one returns shape {decision.shape}."
            )
        return decision

    def weights(self, state: State) -> Array:
        """The rule's weights, held to the model's limits."""
        return self.allowed(self.rule(state))

    def allowed(self, weights: Any) -> Array:
        """`weights`, held to the model's limits."""
        weights = self._per_asset(weights)
        return weights if self.dynamics.projection is None else self.dynamics.projection(weights)

    def amounts(self, state: State) -> Array:
        """The amounts in the risky assets, in years of salary."""
        if self.dynamics.projection is None and hasattr(self.rule, "amounts"):
            return self._per_asset(self.rule.amounts(state))
        return state.wealth * self.weights(state)

    def _at_risk(self, date: Date, balance: Array, factor: Array, borrowed: FutureContributions) -> Array:
        """The balance times u, in quoted loadings: C' amounts − X σ_Y + π f_z σ_r."""
        model, wealth = self.dynamics.model, balance - borrowed.value
        held = dot(self.amounts(self.state(date, wealth, factor)), self.dynamics.volatility)
        return held - wealth * model.salary.exposure + borrowed.slope * model.market.rate_volatility

    def exposure(self, date: Date, balance: Array, factor: Array) -> Array:
        """u, for a positive balance."""
        dynamics = self.dynamics
        if self.borrows is False:
            return dynamics.exposure(self.weights(self.state(date, balance, factor)), factor)
        borrowed = self.borrowed(date.time, factor)
        # The rule sees wealth, in which a smaller balance than this would be lost to rounding.
        balance = jnp.maximum(balance, jnp.finfo(balance.dtype).eps ** 0.4 * borrowed.value)
        return dynamics.scaled(self._at_risk(date, balance, factor, borrowed) / balance, factor)

    def _is_ruinous(self) -> Array:
        """Whether the rule keeps money at risk when the balance runs out, so that it can end with nothing."""
        model = self.dynamics.model
        plan, rate = model.plan, model.market.rate
        paid_in = plan.initial_wealth + plan.contribution_rate * plan.horizon

        def at_risk_when_empty(time: Array, factor: Array) -> Array:
            return self._at_risk(
                self.dynamics.date(time), _EMPTY_BALANCE * paid_in, factor, self.borrowed(time, factor)
            )

        times = (jnp.arange(_RUIN_DATES) + 0.5) / _RUIN_DATES * plan.horizon
        factors = jnp.stack([rate.start, *rate.span(plan.horizon, _RUIN_DEVIATIONS)])
        at_risk = jax.vmap(jax.vmap(at_risk_when_empty, (None, 0)), (0, None))(times, factors)
        unhedgeable = (model.salary.unhedgeable_volatility > 0) & (plan.contribution_rate > 0)
        return jnp.any(jnp.abs(at_risk) > _NEGLIGIBLE_RISK * paid_in) | (self.borrows & unhedgeable)

    def failures(self) -> list[tuple[Array, Status]]:
        """The ways in which the rule can have no value in this model."""
        found = []
        if self.depends_on("wealth"):
            found.append((self._is_ruinous(), Status.RUIN))
        if hasattr(self.rule, "solved_until"):
            outlasts_rule = self.dynamics.model.plan.horizon > self.rule.solved_until * (1 + 1e-6)
            found.append((outlasts_rule, Status.OUTSIDE_GRID))
        return found

    def depends_on(self, field: str) -> bool:
        """Whether this field of the state is among the inputs that the rule's traced code needs for its weights."""
        program = jax.make_jaxpr(lambda state: self.rule(state))(State(*jnp.ones(4))).jaxpr
        _, is_needed = dce_jaxpr(program, used_outputs=[True] * len(program.outvars))
        by_field = dict(zip(State._fields, is_needed[-len(State._fields) :], strict=True))  # constants may come first
        return by_field[field]
