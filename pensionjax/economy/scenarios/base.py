"""What every source of scenarios has: named series, a kind of money, and a length of step."""

import copy
from collections.abc import Iterator
from typing import Any, Self

from pensionjax.core.errors import ParameterError
from pensionjax.core.parts import Condition, setting
from pensionjax.economy.shocks import Shock

INFLATION = "inflation"
MONEY = ("real", "nominal")
PERIODS = {"yearly": 1, "quarterly": 4, "monthly": 12}  # in a year
FREQUENCIES = tuple(PERIODS)


class Scenarios(Shock):
    """A source of gross returns, such as 1.06. A `Problem`'s step gets them as {name: number}.

    A series named "inflation" is the growth of prices. Every other is an asset.
    """

    names: tuple[str, ...] = setting("The name of each series. All but 'inflation' are assets.")
    money: str = setting("Whether the returns are real or nominal.", choices=MONEY)
    step: str = setting("The time between dates. A projection sets it itself.", default="yearly", choices=FREQUENCIES)

    def conditions(self) -> Iterator[Condition]:
        """The series have distinct names."""
        named = isinstance(self.names, tuple) and all(isinstance(name, str) and name for name in self.names)
        yield Condition("names", named and len(self.names) > 0, 'must be a list of names, such as ["stock", "bond"]')
        yield Condition("names", len(set(self.series)) == len(self.series), "must all differ")

    @property
    def series(self) -> tuple[str, ...]:
        """The names of all that is sampled."""
        return self.names

    @property
    def assets(self) -> tuple[str, ...]:
        """The series that can be held."""
        return tuple(name for name in self.series if name != INFLATION)

    def in_steps(self, step: str) -> Self:
        """The same source, with a `step` of "yearly", "quarterly" or "monthly"."""
        stepped = copy.copy(self)  # no check is run again, as a set of scenarios may be large
        object.__setattr__(stepped, "step", step)
        return stepped

    def cautions(self, steps: int) -> list[str]:
        """What scores from so many `steps` of this source cannot show, as sentences."""
        return []

    def _named(self, rows: Any) -> dict[str, Any]:
        return dict(zip(self.series, rows, strict=True))

    def _periods_per_step(self, frequency: str) -> int:
        """How many of the data's periods are compounded into one step."""
        if PERIODS[frequency] < PERIODS[self.step]:
            problem = f"is {frequency}, which cannot give {self.step} steps. Use {frequency} steps or finer data"
            raise ParameterError("scenarios.frequency", problem)
        return PERIODS[frequency] // PERIODS[self.step]
