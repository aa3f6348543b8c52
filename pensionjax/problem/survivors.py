"""Simulated series as those of the living. No path ends in death: each counts by its chance of being alive."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.numerics.dependence import dependence
from pensionjax.numerics.means import with_likelihood_ratio
from pensionjax.numerics.paths import ALIVE, Series
from pensionjax.problem import dynamics
from pensionjax.problem.model import Problem
from pensionjax.problem.objectives import Path
from pensionjax.problem.record import Record
from pensionjax.problem.recursive import Rewards, chance_of_surviving
from pensionjax.problem.utility import Utility

if TYPE_CHECKING:
    from pensionjax.problem.rollout import Rollout


def _alive(problem: Problem, found: "Rollout") -> Array | None:
    """Each path's chance of being alive, shape (dates, paths), or None if that is the same on all."""
    objective, dates = dynamics.stated_objective(problem), found.paths.date
    if not isinstance(objective, Rewards | Utility) or not callable(objective.survival):
        return None

    def chance(row: Array, state: Record) -> Array:
        return chance_of_surviving(objective.survival, dates, row, state)

    start = dict(dynamics.start_of(problem)[0])
    if not dependence(lambda state: {"chance": chance(jnp.int32(0), Record(state))}, start)["chance"]:
        return None

    def along(path: Path) -> Array:
        return jnp.cumprod(jnp.append(1.0, jax.vmap(chance)(jnp.arange(len(dates)), path.state)[:-1]))

    return found.each(along)


def of_the_living(problem: Problem, found: "Rollout", series: Series) -> Series:
    """The `series` of some paths as `run_paths` takes them, with weights if survival depends on the state.

    Their means have the derivative that comes through the probabilities of discrete shocks.
    """
    if (alive := _alive(problem, found)) is None:
        return {name: with_likelihood_ratio(x, found.likelihood) for name, x in series.items()}
    least = float(jnp.finfo(alive.dtype).tiny) ** 0.4  # on a date when nobody is alive, all paths count alike
    return series | {ALIVE: (alive + least) * (1 + found.likelihood)}
