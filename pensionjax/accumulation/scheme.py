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
from pensionjax.accumulation.training import in_training, straying
from pensionjax.analysis.members import Members
from pensionjax.core.methods import Grid, MonteCarlo
from pensionjax.core.trees import with_values
from pensionjax.numerics.special import safe_sqrt

_BATCH = 48  # members in each gradient step
_STEPS = 48
_BLUR = 0.03  # the width, in logs, of the smooth stand-in for "misses the target"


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
    """Maximise (1 − caution) × mean log certainty equivalent − caution × the chance of missing `target`."""

    model: Model
    members: Members
    target: Array | None = None
    caution: Array | None = None


def merit(path: GlidePath, goal: Goal, key: Array) -> Array:
    """The goal's objective on a sample of members, drawn by weight and spread over the ages."""
    members = goal.members
    if len(members) <= _BATCH:
        chosen, shares = jnp.arange(len(members)), members.weight / members.weight.sum()
    else:
        order = jnp.argsort(members.years_to_retirement)
        marks = (jnp.arange(_BATCH) + jax.random.uniform(key, (_BATCH,), jnp.float32)) / _BATCH * members.weight.sum()
        places = jnp.minimum(jnp.searchsorted(jnp.cumsum(members.weight[order]), marks), len(members) - 1)
        chosen, shares = order[places], jnp.full(_BATCH, 1 / _BATCH)
    coarse = Grid(points=25, steps=_STEPS, rate_points=None if is_separable(goal.model) else 9)
    sampling = MonteCarlo(paths=max(64, 2048 // len(chosen)), steps=_STEPS)

    free, allowed = in_training(goal.model, path)

    def worth(row: dict[str, Array], key: Array) -> Array:
        model = member_model(free, row)
        utility = jnp.log(grid.evaluate(model, allowed, coarse).certainty_equivalent)
        if goal.target is None or goal.caution is None:
            return utility
        logs = paths.log_outcomes(model, allowed, sampling, key, tilted=False)
        missed = jnp.mean(jax.nn.sigmoid((jnp.log(goal.target) - logs) / _BLUR))
        return (1 - goal.caution) * utility - goal.caution * missed

    rows = {name: column[chosen] for name, column in member_rows(members).items()}
    worths = jax.vmap(worth)(rows, jax.random.split(key, len(chosen)))
    return jnp.sum(shares * worths) - straying(goal.model, path)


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
        missed = jnp.mean((logs < jnp.log(target)).astype(float).reshape(-1, 2), axis=1)
        return jnp.mean(missed), jnp.var(missed, ddof=1) / pairs

    means, variances = jax.lax.map(chance, (member_rows(members), jax.random.split(key, len(members))))
    shares = members.weight / members.weight.sum()
    return Shortfall(means, jnp.sum(shares * means), safe_sqrt(jnp.sum(shares**2 * variances)))
