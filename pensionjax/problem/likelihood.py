"""The likelihood of observed discrete decisions, under the best rule with taste shocks."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.analysis.optimise import solve
from pensionjax.core.code import afresh
from pensionjax.core.compiled import compiled
from pensionjax.core.errors import InputError
from pensionjax.core.methods import Grid
from pensionjax.core.parts import known, real
from pensionjax.core.results import Simulation
from pensionjax.core.trees import normalised
from pensionjax.problem import dynamics
from pensionjax.problem.grid.rule import GridRule
from pensionjax.problem.model import Problem
from pensionjax.problem.outline import outline_of
from pensionjax.problem.ranges import Options
from pensionjax.problem.record import Record


def _columns(panel: Any, names: list[str]) -> dict[str, Array]:
    """The columns `names` of a frame, a dict or a simulation's history, as numbers of one shape."""
    if isinstance(panel, Simulation):
        panel = panel.history | {"date": jnp.broadcast_to(panel.times, next(iter(panel.history.values())).shape)}
    columns = {}
    for name in names:
        if name not in panel:
            raise InputError(f"The panel has no column {name!r}. It needs {', '.join(names)}.")
        try:
            columns[name] = real(panel[name])
        except (TypeError, ValueError):
            raise InputError(f"The panel's column {name!r} must hold numbers or flags.") from None
    if len({column.shape for column in columns.values()}) > 1:
        raise InputError(f"The panel's columns {', '.join(names)} must all have the same shape.")
    return columns


@compiled
def _log_chances(rule: GridRule, columns: dict[str, Array]) -> tuple[Array, dict[str, Array]]:
    """Each row's log probability, and by column whether its entry is one that the problem can have."""
    problem, dates = rule.problem, jnp.asarray(dynamics.dates_of(rule.problem))
    start, _ = dynamics.start_of(problem)

    def at(row: dict[str, Array]) -> tuple[Array, dict[str, Array]]:
        number = jnp.argmin(jnp.abs(dates - row["date"])).astype(jnp.int32)
        state, sound = dynamics.as_state(problem, {name: row[name] for name in start}, "The panel", start)
        sound["date"] = jnp.abs(dates[number] - row["date"]) <= 1e-6 * (1 + jnp.abs(row["date"]))
        for name in rule.mesh.continuous:
            sound[name] &= (row[name] >= rule.mesh[name].nodes[0]) & (row[name] <= rule.mesh[name].nodes[-1])

        def is_observed(option: Array) -> dict[str, Array]:
            chosen = dynamics.choose_at(problem, dates[number], state, None, option)
            discrete = [name for name, span in chosen.ranges.items() if isinstance(span, Options)]
            return {name: jnp.isclose(chosen.choice[name].astype(float), row[name]) for name in discrete}

        matches = jax.vmap(is_observed)(jnp.arange(rule.values.shape[1]))
        option = jnp.argmax(dynamics.every(matches.values()))
        log_chance = jnp.sum(rule._chosen(number, Record(state))[1][:, option])
        return log_chance, sound | {name: jnp.any(found) for name, found in matches.items()}

    return jax.vmap(at)(jax.tree.map(jnp.ravel, columns))


@afresh
def log_likelihood(model: Problem, panel: Any, method: Grid | None = None) -> Array:
    """The log probability of each row's discrete decisions, given its date and state, under the best rule.

    It is −∞ for decisions that the model rules out. Their sum is what maximum likelihood maximises.

    Args:
        model: a problem in which a decision has taste shocks.
        panel: a `Simulation`, or a frame or dict with columns for the `date`, the states and the discrete decisions.
        method: the grid. To estimate, fix its sizes with `sized`, so that the likelihood is smooth.

    Returns:
        An array in the shape of a column.
    """
    if not isinstance(model, Problem) or not (outline := outline_of(normalised(model))).has_taste:
        raise InputError("A likelihood needs a Problem with taste shocks. Give a decision pj.Options(..., taste=...).")
    columns = _columns(panel, ["date", *outline.exogenous, *outline.endogenous, *outline.discrete])
    best = solve(model, method or Grid())
    if not isinstance(best.rule, GridRule):
        raise InputError("A likelihood needs the general grid's own rule, which this model or method does not give.")
    log_chances, sound = _log_chances(best.rule, columns)
    for name, flags in sound.items():
        if (seen := known(flags)) is not None and not seen.all():
            row, values = np.argmin(seen), known(columns[name])
            found = "" if values is None else f" is {values.ravel()[row]:g}, which"
            raise InputError(
                f"In row {row} of the panel, {name}{found} is outside the problem's dates, range or options."
            )
    is_sound = dynamics.every(sound.values()) & best.ok
    return (log_chances * jnp.where(is_sound, 1.0, jnp.nan)).reshape(columns["date"].shape)
