"""Choosing the fast solver's points for a tolerance."""

import dataclasses
import math
import warnings
from typing import TypeVar

from pensionjax.core.methods import Grid
from pensionjax.core.results import Result
from pensionjax.life_cycle.grid import DEFAULT_POINTS

R = TypeVar("R", bound=Result)

_MOST_POINTS = 64 * DEFAULT_POINTS


class Doubling:
    """Rounds with ever more points, as `Family.refinement` describes them. Each is compiled, so they are few."""

    usual_sizes_serve = False

    def __init__(self, asked: Grid, tolerance: float) -> None:
        self.asked, self.tolerance = asked, tolerance
        self.points, self.error = DEFAULT_POINTS, math.inf

    @property
    def method(self) -> Grid:
        """That of the next round."""
        return dataclasses.replace(self.asked, points=self.points, tolerance=None)

    chosen = method

    def advance(self, result: Result) -> bool:
        """Whether another round is wanted after this `result`, and would gain anything beyond rounding."""
        earlier, self.error = self.error, float(result.error) / float(result.value)
        if not self.tolerance < self.error < earlier / 2 or self.points == _MOST_POINTS:
            return False
        # Twice the points leave between a quarter and a sixteenth of the error.
        doublings = math.ceil(math.log(self.error / self.tolerance, 8))
        self.points = min(self.points * 2**doublings, _MOST_POINTS)
        return True

    def finished(self, result: R) -> R:
        """The last round's `result`, with a warning if it is short of the tolerance."""
        if self.error > self.tolerance:
            warnings.warn(
                f"The tolerance of {self.tolerance:g} was not met: on {self.points:,} points the relative error is "
                f"{self.error:.2g}.",
                stacklevel=5,
            )
        return result
