"""One run of history, turned into scenarios: rolling windows, a stationary bootstrap, or a fitted VAR."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core.errors import InputError, ParameterError
from pensionjax.core.parts import Condition, Parameter, parameter, setting
from pensionjax.economy.scenarios.base import FREQUENCIES, PERIODS, Scenarios
from pensionjax.economy.scenarios.generators import VAR
from pensionjax.economy.shocks import Draws, Sample, Shock

SAMPLINGS = ("bootstrap", "windows", "var")
_FEWEST_YEARS = 5
_FEWEST_WINDOWS = 4


class History(Scenarios):
    """Past returns without gaps. Yearly steps run from January to January, and part years are left out.

    Rules are scored on paths made as `sampling` says. Windows are too few to fit on, so with them rules are fitted to
    the bootstrap. With `held_out`, rules are fitted without those years and scored on them alone.
    """

    kind = "history"
    returns: Parameter = parameter("Gross returns: a row a period, a column a series.", at_least=0, ndim=2, fixed=True)
    frequency: str = setting("The period of each row.", choices=FREQUENCIES)
    first_year: int = setting("The year of the first row.", at_least=0, at_most=9999)
    first_period: int = setting("The month, or the quarter, of the first row.", default=1, at_least=1, at_most=12)
    sampling: str = setting("How history becomes scenarios.", default="bootstrap", choices=SAMPLINGS)
    block_years: Parameter = parameter("The mean length of the bootstrap's blocks.", default=10, above=0, fixed=True)
    held_out: tuple[int, int] | None = setting("The first and last year kept from fitting, for scoring.", default=None)

    def conditions(self) -> Iterator[Condition]:
        """There is a column for each series, and enough years on each side of any split."""
        yield from super().conditions()
        size, periods = len(self.names), PERIODS[self.frequency]
        yield Condition("returns", self.returns.shape[1] == size, f"needs {size} columns, one for each name")
        yield Condition("first_period", self.first_period <= periods, f"must be at most {periods}")
        yield Condition("returns", len(self.returns) >= _FEWEST_YEARS * periods, f"needs {_FEWEST_YEARS} years or more")
        yield Condition("returns", self.returns.mean(axis=0) > 0.5, "must be gross: write 1.06 for a return of 6%")
        if (span := self.held_out) is not None:
            two_years = isinstance(span, tuple) and len(span) == 2 and all(type(year) is int for year in span)
            yield Condition("held_out", two_years, "must be a first and a last year, such as [1970, 2020]")
            held = self._is_scored(self.times)
            enough = bool(min(held.sum(), (~held).sum()) >= _FEWEST_YEARS * periods)
            covered = f"{self.times[0]:.0f} to {int(self.times[-1])}"
            yield Condition("held_out", enough, f"must hold {_FEWEST_YEARS} years of {covered}, and leave as many")

    @property
    def times(self) -> np.ndarray:
        """When each row's period starts, in years: 1871.25 is April 1871."""
        return self.first_year + (self.first_period - 1 + np.arange(len(self.returns))) / PERIODS[self.frequency]

    def _is_scored(self, times: np.ndarray) -> np.ndarray:
        """Whether each time is in the held-out years. With none held out, all are scored."""
        first, last = self.held_out or (-np.inf, np.inf)
        return (times >= first) & (times < last + 1)

    def _whole_steps(self) -> np.ndarray:
        """The rows that make up each step, shape (steps, periods in a step)."""
        periods = self._periods_per_step(self.frequency)
        first = -(self.first_period - 1) % periods  # the rows before the first whole step
        steps = (len(self.returns) - first) // periods
        return first + np.arange(steps * periods).reshape(-1, periods)

    def _scored_times(self) -> np.ndarray:
        """When each of the steps that are scored starts."""
        times = self.times[self._whole_steps()[:, 0]]
        return times[self._is_scored(times)]

    def by_step(self) -> tuple[np.ndarray, Array]:
        """When each step starts, in years, and its gross returns, shape (steps, series)."""
        rows = self._whole_steps()
        return self.times[rows[:, 0]], self.returns[rows].prod(axis=1)

    def window_starts(self, steps: int) -> np.ndarray:
        """When each run of so many `steps` starts, in years, within those that are scored. It may be empty."""
        times = self._scored_times()
        return times[: max(len(times) - steps + 1, 0)]

    def var(self, used: Any = True) -> VAR:
        """The VAR fitted to the returns of `by_step`, or to those that a mask `used` of shape (steps,) marks."""
        return VAR.fitted(self.by_step()[1], names=self.names, money=self.money, frequency=self.step, used=used)

    def over(self, steps: int) -> Shock:
        """The samplers of so many `steps`, for fitting and for scoring."""
        times, returns = self.by_step()
        scored = self._is_scored(times)
        fitted = scored if self.held_out is None else ~scored
        if self.sampling == "var":
            return _Split(self.var(fitted), self.var(scored))
        renewal = 1 / jnp.maximum(self.block_years * PERIODS[self.step], 1)
        bootstrap = _Bootstrap(self.names, returns[fitted], renewal)
        if self.sampling == "bootstrap":
            return _Split(bootstrap, _Bootstrap(self.names, returns[scored], renewal))
        if (count := len(self.window_starts(steps))) < _FEWEST_WINDOWS:
            years = scored.sum() / PERIODS[self.step]
            needed = (steps + _FEWEST_WINDOWS - 1) / PERIODS[self.step]
            raise ParameterError(
                "scenarios.sampling",
                f"is 'windows', but {years:.4g} years of history are scored and four runs of the plan need "
                f"{needed:.4g}. Use 'bootstrap', a shorter plan or more history",
            )
        return _Split(bootstrap, _Windows(self.names, returns[scored], count))

    def sample(self, memory: Any, draws: Draws, date: Array, state: Any) -> Sample:
        """Raises, whatever the `memory`, `draws`, `date` and `state`: sample what `over` returns."""
        raise InputError("Call over(steps) on a History before sampling it.")

    def cautions(self, steps: int) -> list[str]:
        """That history is one sample, which holds few separate runs of so many `steps`."""
        times = self._scored_times()
        years, horizon = len(times) / PERIODS[self.step], steps / PERIODS[self.step]
        method = {
            "windows": "Windows overlap, so standard errors over them are too small",
            "bootstrap": "A bootstrap only reshuffles those years, and standard errors cover the reshuffling alone",
            "var": "Standard errors cover the simulation of the VAR, and not the error of fitting it",
        }[self.sampling]
        found = [
            f"History is one sample: the {years:.0f} years from {int(times[0])} to {int(times[-1])} hold "
            f"{years / horizon:.1f} separate runs of {horizon:.0f} years, and cannot show how likely a worse one is. "
            f"{method}."
        ]
        if self.held_out is None:
            found.append(
                "The rule is scored on other paths than it was fitted to, but they come from the same years. "
                "Set scenarios.held_out to score it on years that it never saw."
            )
        return found


class _Windows(Shock):
    """Path k is the run that starts at row k."""

    names: tuple[str, ...] = eqx.field(static=True)
    returns: Array
    count: int = eqx.field(static=True)

    def sample(self, memory: Any, draws: Draws, date: Array, state: Any) -> Sample:
        rows = draws.paths % self.count + draws.step
        return Sample({name: self.returns[:, i][rows] for i, name in enumerate(self.names)})

    def available(self, training: bool) -> int:
        return self.count


class _Bootstrap(Shock):
    """Politis and Romano (1994): with chance `renewal` the next row is drawn afresh, and else it is the next in time.

    After the last row comes the first, and all series of a date stay together.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    returns: Array
    renewal: Array

    def begin(self, draws: Draws) -> Array:
        return jnp.zeros(len(draws.paths), jnp.int32)

    def sample(self, memory: Array, draws: Draws, date: Array, state: Any) -> Sample:
        chance, place = draws.uniforms(2)
        size = len(self.returns)
        fresh = jnp.minimum((place * size).astype(jnp.int32), size - 1)
        following = jnp.where(memory + 1 == size, 0, memory + 1)
        rows = jnp.where((chance < self.renewal) | (draws.step == 0), fresh, following)
        return Sample({name: self.returns[:, i][rows] for i, name in enumerate(self.names)}, rows)


class _Split(Shock):
    """One source for fitting, and another for scoring."""

    fitting: Shock
    scoring: Shock

    def _source(self, training: bool) -> Shock:
        return self.fitting if training else self.scoring

    def begin(self, draws: Draws) -> Any:
        return self._source(draws.training).begin(draws)

    def sample(self, memory: Any, draws: Draws, date: Array, state: Any) -> Sample:
        return self._source(draws.training).sample(memory, draws, date, state)

    def available(self, training: bool) -> int | None:
        return self._source(training).available(training)
