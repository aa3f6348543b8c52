"""One glide path's worth to a whole membership, and their chance of missing a target."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.accumulation import grid, paths
from pensionjax.accumulation.dynamics import is_separable
from pensionjax.accumulation.model import Model
from pensionjax.accumulation.rules import GlidePath
from pensionjax.accumulation.training import limit_penalty, with_limits_in_rule
from pensionjax.analysis.members import Members
from pensionjax.core.methods import Grid, MonteCarlo
from pensionjax.core.trees import with_values
from pensionjax.numerics.special import safe_sqrt

_BATCH = 48  # members in each gradient step
_STEPS = 48
_SMOOTHING = 0.03  # the width, in logs, of the smooth stand-in for "misses the target"


def member_rows(members: Members) -> dict[str, Array]:
    """What each member changes in the model."""
    return {
        "plan.horizon": members.years_to_retirement,
        "plan.initial_wealth": members.fund / members.salary,
        "plan.contribution_rate": members.contribution_rate,
        "preferences.risk_aversion": members.risk_aversion,
    }


def member_model(model: Model, row: dict[str, Array]) -> Model:
    """The model of one member, who joins the salary profile at their own distance from retirement."""
    if model.salary.premium_times is not None:
        row = row | {"salary.premium_times": model.salary.premium_times - model.plan.horizon + row["plan.horizon"]}
    return with_values(model, row)


class Goal(NamedTuple):
    """Maximise (1 − λ) × mean log certainty equivalent − λ × the chance of missing `target`."""

    model: Model
    members: Members
    target: Array | None = None
    shortfall_weight: Array | None = None  # λ


def _sampled_members(members: Members, key: Array) -> tuple[Array, Array]:
    """The rows of a batch of members, and the share of each. Many are sampled by weight, stratified by age."""
    if len(members) <= _BATCH:
        return jnp.arange(len(members)), members.weight / members.weight.sum()
    order = jnp.argsort(members.years_to_retirement)
    quantiles = (jnp.arange(_BATCH) + jax.random.uniform(key, (_BATCH,), jnp.float32)) / _BATCH
    ranks = jnp.searchsorted(jnp.cumsum(members.weight[order]), quantiles * members.weight.sum())
    return order[jnp.minimum(ranks, len(members) - 1)], jnp.full(_BATCH, 1 / _BATCH)


def design_objective(path: GlidePath, goal: Goal, key: Array) -> Array:
    """The goal's objective on a sample of members."""
    chosen, shares = _sampled_members(goal.members, key)
    coarse = Grid(points=25, steps=_STEPS, rate_points=None if is_separable(goal.model) else 9)
    sampling = MonteCarlo(paths=max(64, 2048 // len(chosen)), steps=_STEPS)
    unconstrained, allowed_path = with_limits_in_rule(goal.model, path)

    def member_objective(row: dict[str, Array], key: Array) -> Array:
        model = member_model(unconstrained, row)
        log_value = jnp.log(grid.evaluate(model, allowed_path, coarse).certainty_equivalent)
        if goal.target is None or goal.shortfall_weight is None:
            return log_value
        log_outcomes = paths.log_outcomes(model, allowed_path, sampling, key, tilted=False)
        missed = jnp.mean(jax.nn.sigmoid((jnp.log(goal.target) - log_outcomes) / _SMOOTHING))
        return (1 - goal.shortfall_weight) * log_value - goal.shortfall_weight * missed

    rows = {name: column[chosen] for name, column in member_rows(goal.members).items()}
    objectives = jax.vmap(member_objective)(rows, jax.random.split(key, len(chosen)))
    return jnp.sum(shares * objectives) - limit_penalty(goal.model, path)


class Shortfall(NamedTuple):
    """The chance of missing the target: for each member, and their weighted mean with its standard error."""

    by_member: Array
    mean: Array
    error: Array


@eqx.filter_jit
def shortfall(model: Model, members: Members, rule: Any, target: Array, key: Array) -> Shortfall:
    """The share of real-world paths that end below `target`."""
    pairs = max(128, 2**16 // len(members))

    def chance(member: tuple[dict[str, Array], Array]) -> tuple[Array, Array]:
        row, key = member
        sampling = MonteCarlo(paths=2 * pairs, steps=_STEPS)
        logs = paths.log_outcomes(member_model(model, row), rule, sampling, key, tilted=False)
        missed = jnp.mean((logs < jnp.log(target)).astype(float).reshape(-1, 2), axis=1)  # by antithetic pair
        return jnp.mean(missed), jnp.var(missed, ddof=1) / pairs

    means, variances = jax.lax.map(chance, (member_rows(members), jax.random.split(key, len(members))))
    shares = members.weight / members.weight.sum()
    return Shortfall(means, jnp.sum(shares * means), safe_sqrt(jnp.sum(shares**2 * variances)))
