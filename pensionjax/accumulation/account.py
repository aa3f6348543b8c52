"""A rule at work in a model: its limits, its exposure, and whether it borrows."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.accumulation.dynamics import Dynamics, Moment
from pensionjax.accumulation.model import State
from pensionjax.core.errors import InputError
from pensionjax.core.parts import real
from pensionjax.core.results import Status
from pensionjax.numerics.special import dot


class Account(eqx.Module):
    """A rule at work in a model. Its `balance` is wealth, plus future contributions if the rule borrows on them."""

    dynamics: Dynamics
    rule: Any

    @property
    def borrows(self) -> Any:
        """False, or a flag that may be traced."""
        return getattr(self.rule, "borrows", False)

    @property
    def payments(self) -> tuple[Array, Array]:
        """The yearly inflow to the balance, and what is added to it at the end."""
        plan = self.dynamics.model.plan
        paid, nothing = jnp.where(self.borrows, 0.0, plan.contribution_rate), jnp.zeros(())
        return (paid, nothing) if plan.budget == "flow" else (nothing, paid)

    def borrowed(self, time: Array, factor: Array) -> tuple[Array, Array]:
        """The balance less wealth, and its slope in the rate's factor."""
        if self.borrows is False:
            return jnp.zeros(()), jnp.zeros(())
        value, slope = self.dynamics.future(time, factor)
        return jnp.where(self.borrows, value, 0.0), jnp.where(self.borrows, slope, 0.0)

    @property
    def opening(self) -> Array:
        """The balance at time zero."""
        model = self.dynamics.model
        return model.plan.initial_wealth + self.borrowed(jnp.zeros(()), model.market.rate.start)[0]

    def state(self, moment: Moment, wealth: Array, factor: Array) -> State:
        """What the rule sees."""
        return State(moment.time, self.dynamics.model.plan.horizon - moment.time, wealth, factor + moment.shift)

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

    def _at_risk(self, moment: Moment, wealth: Array, factor: Array, borrowed_slope: Array) -> Array:
        """The balance times u, in quoted loadings."""
        model = self.dynamics.model
        held = dot(self.amounts(self.state(moment, wealth, factor)), self.dynamics.volatility)
        return held - wealth * model.salary.exposure + borrowed_slope * model.market.rate_volatility

    def exposure(self, moment: Moment, balance: Array, factor: Array) -> Array:
        """u, for a positive balance."""
        dynamics = self.dynamics
        if self.borrows is False:
            return dynamics.exposure(self.weights(self.state(moment, balance, factor)), factor)
        borrowed, slope = self.borrowed(moment.time, factor)
        # The rule sees wealth, in which a smaller balance than this would be lost to rounding.
        balance = jnp.maximum(balance, jnp.finfo(balance.dtype).eps ** 0.4 * borrowed)
        return dynamics.scaled(self._at_risk(moment, balance - borrowed, factor, slope) / balance, factor)

    def _is_ruinous(self) -> Array:
        """Whether the rule keeps money at risk when the balance runs out, so that it can end with nothing."""
        model = self.dynamics.model
        plan, rate = model.plan, model.market.rate
        size = plan.initial_wealth + plan.contribution_rate * plan.horizon

        def at_risk(time: Array, factor: Array) -> Array:
            borrowed, slope = self.borrowed(time, factor)
            return self._at_risk(self.dynamics.moment(time), 1e-10 * size - borrowed, factor, slope)

        times, factors = (
            (jnp.arange(200) + 0.5) / 200 * plan.horizon,
            jnp.stack([rate.start, *rate.span(plan.horizon, 3.0)]),
        )
        left_at_risk = jax.vmap(jax.vmap(at_risk, (None, 0)), (0, None))(times, factors)
        unspanned = (model.salary.unhedgeable_volatility > 0) & (plan.contribution_rate > 0)
        return jnp.any(jnp.abs(left_at_risk) > 1e-4 * size) | (self.borrows & unspanned)

    def failures(self) -> list[tuple[Array, Status]]:
        """The ways in which the rule can have no value in this model."""
        found = [(self._is_ruinous(), Status.RUIN)] if self.sees("wealth") else []
        if hasattr(self.rule, "solved_until"):
            found.append((self.dynamics.model.plan.horizon > self.rule.solved_until * (1 + 1e-6), Status.OUTSIDE_GRID))
        return found

    def sees(self, field: str) -> bool:
        """Whether the rule's code uses this field of the state."""
        state = State(*jnp.ones(4))
        try:
            jax.eval_shape(jax.vmap(lambda x: self.rule(state._replace(**{field: x})), out_axes=None), jnp.ones(2))
        except ValueError:  # vmap's complaint that the output varies; any other comes again when the rule is used
            return True
        return False
