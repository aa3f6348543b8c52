"""The life cycle's objective, as the general grid takes it."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any

from jax import Array

from pensionjax.economy.epstein_zin import EpsteinZin
from pensionjax.problem import Record
from pensionjax.problem.recursive import Survival
from pensionjax.problem.utility import RecursiveUtility


class LifetimeUtility(RecursiveUtility):
    """Epstein-Zin utility V, with a `bequest` that is a function of (age, state, choice, next state, shock)."""

    def __init__(self, preferences: EpsteinZin, survival: Survival, bequest: Callable[..., Array]) -> None:
        super().__init__(preferences, survival=survival, estate=itemgetter("bequest"), as_consumption=False)
        self.bequeathed = bequest

    def ending(self, row: Array, state: Record, choice: Record, shock: Record, next_state: Record) -> Any:
        """The logs of the bequest and of the growth in the unit of account."""
        left = Record(bequest=self.bequeathed(self.dates[row], state, choice, next_state, shock))
        return super().ending(row, state, choice, shock, left)
