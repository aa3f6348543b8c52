"""How limits on weights enter gradient ascent."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.accumulation import flexible
from pensionjax.accumulation.constraints import Constraints
from pensionjax.accumulation.model import Model
from pensionjax.accumulation.rules import is_table

_PENALTY = 2e-3  # in log certainty equivalent, for each unit of mean squared weight beyond the limits


@jax.jit
def _allowed_rows(model: Model, weights: Array) -> Array:
    projection = model.constraints.projection(model.market.volatility)
    return weights if projection is None else jnp.vectorize(projection, signature="(n)->(n)")(weights)


def with_limits_in_rule(model: Model, rule: Any) -> tuple[Model, Any]:
    """The same problem, but with a table's rows held to the limits, after which no step needs them."""
    if not model.constraints.active or not is_table(rule):
        return model, rule
    free = eqx.tree_at(lambda model: model.constraints, model, Constraints())
    return free, eqx.tree_at(lambda rule: rule.weights, rule, _allowed_rows(model, rule.weights))


def limit_penalty(model: Model, rule: Any) -> Array:
    """A light penalty on weights beyond the limits, from where no gradient would otherwise bring them back.

    The three-fund rule has none: it is built to be the unconstrained optimum, which the limits then move.
    """
    if not model.constraints.active or isinstance(rule, flexible.ThreeFund):
        return jnp.zeros(())
    if is_table(rule):
        rows = jnp.atleast_2d(rule.weights)
    else:
        # Six dates, and at each a fund of four multiples of what has been paid in.
        times = jnp.repeat(jnp.linspace(0.05, 0.95, 6), 4) * model.plan.horizon
        multiples = jnp.tile(jnp.array([0.5, 1, 2, 4]), 6)
        paid_in = model.plan.initial_wealth + model.plan.contribution_rate * times
        states = jax.vmap(model.state)(times, paid_in * multiples)
        rows = jnp.asarray(jax.vmap(lambda state: jnp.asarray(rule(state)))(states)).reshape(len(times), -1)
    excess = rows - jax.lax.stop_gradient(_allowed_rows(model, rows))
    return _PENALTY * jnp.mean(excess**2)
