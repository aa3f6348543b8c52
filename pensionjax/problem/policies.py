"""A rule's decisions against one state, for plotting."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core.results import Simulation
from pensionjax.problem import dynamics
from pensionjax.problem.grid.rule import GridRule
from pensionjax.problem.model import Problem
from pensionjax.problem.ranges import Interval, entry_names
from pensionjax.problem.record import Record

_DATES, _POINTS = 4, 161


class Policies(NamedTuple):
    """Decisions along one state, with any others at their simulated medians.

    Attributes:
        state: that state's name.
        dates: a few dates.
        points: its values, shape (dates, points).
        decisions: by the name of each decision's series, shape (dates, points). NaN where none can be made.
    """

    state: str
    dates: np.ndarray
    points: np.ndarray
    decisions: dict[str, np.ndarray]


@eqx.filter_jit
def _decisions(problem: Problem, rule: Any, dates: Array, states: dict[str, Array]) -> dict[str, Array]:
    def decide(date: Array, given: dict[str, Array]) -> dict[str, Array]:
        state, _ = dynamics.as_state(problem, given, "The state", dynamics.start_of(problem)[0])
        chosen = dynamics.choose(problem, date, state, rule)
        series = {}
        for name, value in chosen.choice.items():
            entries = jnp.where(chosen.sound, jnp.ravel(value).astype(float), jnp.nan)
            series |= dict(zip(entry_names(name, chosen.ranges[name], value.shape), entries, strict=True))
        return series

    return jax.vmap(jax.vmap(decide, (None, 0)))(dates, states)


def _medians(simulation: Simulation, start: Record, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Each state's median on these dates. It is a value that some path has, so a discrete one is an option."""
    found, history = {}, simulation.history
    how: dict[str, Any] = {"method": "lower"}
    if simulation.alive is not None:
        how = {"method": "inverted_cdf", "weights": np.asarray(simulation.alive)[:, rows]}
    for name, value in start.items():
        series = entry_names(name, None, value.shape)
        medians = [np.quantile(np.asarray(history[each])[:, rows], 0.5, axis=0, **how) for each in series]
        found[name] = np.stack(medians, axis=-1).reshape(len(rows), *value.shape)
    return found


def _span(paths: np.ndarray, rows: np.ndarray, span: Interval, is_solved_everywhere: bool) -> tuple[Any, Any]:
    """Where paths go: on any date for a grid's rule, and on each date for one that was fitted along paths."""
    if not is_solved_everywhere:
        return np.quantile(paths[:, rows], 0.01, axis=0), np.quantile(paths[:, rows], 0.99, axis=0)
    low, high = np.quantile(paths, [0.005, 0.98])
    spare = 0.1 * (high - low) or np.inf
    ends = max(low - spare, float(span.low)), min(high + spare, float(span.high))
    return np.full(len(rows), ends[0]), np.full(len(rows), ends[1])


def policies(problem: Problem, rule: Any, simulation: Simulation) -> Policies | None:
    """The decisions against the first continuous state that is one number, or None if there is no such state."""
    spans, dates = dynamics.states_of(problem), dynamics.dates_of(problem)
    start, _ = dynamics.start_of(problem)
    name = next((name for name, span in spans.items() if isinstance(span, Interval) and not start[name].ndim), None)
    if name is None:
        return None
    on_grid, span = isinstance(rule, GridRule), spans[name]
    assert isinstance(span, Interval)
    # Little is left to decide on the last date, and on the first a fitted rule has seen only the start.
    last = max(len(dates) - 2, min(len(dates) - 1, 1))
    first = 0 if on_grid else min(1, last)
    rows = np.unique(np.linspace(first, last, _DATES).round().astype(int))
    low, high = _span(np.asarray(simulation.history[name]), rows, span, on_grid)
    points = np.linspace(low, high, _POINTS, axis=1)
    states = {key: np.repeat(x[:, None], _POINTS, axis=1) for key, x in _medians(simulation, start, rows).items()}
    found = _decisions(problem, rule, jnp.asarray(dates[rows]), jax.tree.map(jnp.asarray, states | {name: points}))
    return Policies(name, dates[rows], points, jax.tree.map(np.asarray, found))
