"""A problem's results, and how far its paths kept to the grid."""

import warnings
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core import results
from pensionjax.core.errors import SolverError
from pensionjax.core.parts import known
from pensionjax.problem import dynamics
from pensionjax.problem.model import Problem
from pensionjax.problem.ranges import Interval
from pensionjax.problem.record import Record

_NOTABLE, _TOO_MANY = 0.01, 0.25  # shares of paths that leave the grid


class Coverage(NamedTuple):
    """How simulated paths kept to one state's range on the grid.

    Attributes:
        low: the lower end of the range.
        high: its upper end.
        below: the share of paths that ever fell below it.
        above: the share that ever rose above it.
        lowest: the lowest value on any path.
        highest: the highest.
    """

    low: Array
    high: Array
    below: Array
    above: Array
    lowest: Array
    highest: Array


def coverage_of(problem: Problem, states: Record) -> dict[str, Coverage]:
    """Each continuous state's coverage, from `states` of shape (dates, paths)."""
    coverage = {}
    for name, span in dynamics.states_of(problem).items():
        if isinstance(span, Interval):
            low, high = jnp.asarray(span.low, float), jnp.asarray(span.high, float)
            lowest, highest = jnp.min(states[name], axis=0), jnp.max(states[name], axis=0)
            rounding = 1e-6 * (high - low)
            below = jnp.mean(lowest < low - rounding, dtype=float)
            above = jnp.mean(highest > high + rounding, dtype=float)
            coverage[name] = Coverage(low, high, below, above, jnp.min(lowest), jnp.max(highest))
    return coverage


def mostly_outside(coverage: dict[str, Coverage]) -> Array:
    """Whether so many paths leave the grid that its value cannot be trusted."""
    return jnp.any(jnp.array([each.below + each.above for each in coverage.values()]) > _TOO_MANY)


def report_coverage(coverage: dict[str, Coverage]) -> None:
    """Warn if paths are known to leave the grid, or raise if many do."""
    for name, each in coverage.items():
        if any((seen := known(number)) is None or seen.ndim for number in each):
            return
        low, high, below, above, lowest, highest = (float(np.asarray(known(number))) for number in each)
        if below + above > _NOTABLE:
            sides = []
            if below > 0:
                sides.append(f"{below:.1%} fall below {low:g}, as far as {lowest:.4g}")
            if above > 0:
                sides.append(f"{above:.1%} rise above {high:g}, as far as {highest:.4g}")
            message = (
                f"Paths leave the grid in {name}: {', and '.join(sides)}. The value is extrapolated there. "
                f"Widen states[{name!r}] to Interval({min(low, lowest):.3g}, {max(high, highest):.3g}) or beyond."
            )
            if below + above > _TOO_MANY:
                raise SolverError(message)
            warnings.warn(message, stacklevel=2)


class Solution(results.Solution):
    """The optimum on the general grid.

    Attributes:
        coverage: how 1,024 paths under the rule kept to each continuous state's range.
        error_sources: where sizes were refined, the parts of the relative error: from each state, each shock, the
            search and the ranges.
        values: within a population, each person's value.
    """

    _stored_as = "problem.Solution"
    kept_on_failure: ClassVar[tuple[str, ...]] = ("rule", "coverage", "error_sources")
    coverage: dict[str, Coverage]
    error_sources: Any = None
    values: Any = None


class Score(results.Score):
    """A rule's value on the general grid, with its `coverage` and `error_sources`."""

    _stored_as = "problem.Score"
    kept_on_failure: ClassVar[tuple[str, ...]] = ("coverage", "error_sources")
    coverage: Any = None
    error_sources: Any = None
    values: Any = None
