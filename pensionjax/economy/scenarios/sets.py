"""A finite set of scenarios, of which a share is kept from fitting so that rules can be scored on it."""

import abc
import functools
import math
import operator
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core.errors import InputError, ParameterError
from pensionjax.core.parts import Condition, known, real, setting
from pensionjax.economy.scenarios.base import FREQUENCIES, PERIODS, Scenarios
from pensionjax.economy.shocks import Draws, Sample, Shock
from pensionjax.numerics.interpolation import gather

if TYPE_CHECKING:
    import pandas as pd

_FEW = 2_000  # scenarios to fit on, below which a flexible rule soon learns them by heart


class FiniteScenarios(Scenarios):
    """Scenarios that can be counted.

    The held-out ones are spread evenly through the set, in neighbouring pairs. The split is then fair to a file that
    is sorted, and it keeps antithetic pairs together.
    """

    frequency: str = setting("The period of each return.", choices=FREQUENCIES)
    held_out: float = setting(
        "The share of scenarios kept from fitting, for scoring. With 1, all are scored and none can be fitted to.",
        default=0.25,
    )

    def conditions(self) -> Iterator[Condition]:
        """Some scenarios are held out."""
        yield from super().conditions()
        share = type(self.held_out) in (int, float) and 0.01 <= self.held_out <= 1
        yield Condition("held_out", share, "must be a share of the scenarios, from 0.01 to 1")

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """(scenarios, periods, series)."""

    @abc.abstractmethod
    def fetch(self, scenarios: Array, periods: int) -> Array:
        """What `read` needs for the first so many `periods` of the numbered `scenarios`, along its last axis."""

    @abc.abstractmethod
    def read(self, fetched: Array, period: Array, series: int) -> Array:
        """The gross returns of the `fetched` scenarios in the numbered `period` and `series`, shape (scenarios,)."""

    def _cycle(self, training: bool) -> tuple[np.ndarray, int]:
        """The scenarios that one side of the split has in each cycle, and the cycle's length."""
        share = Fraction(self.held_out).limit_denominator(100)
        pairs = np.arange(2 * share.denominator) // 2
        # A pair is held out where it brings  share × the pairs so far  to the next whole number.
        held_before = pairs * share.numerator // share.denominator
        held = (pairs + 1) * share.numerator // share.denominator > held_before
        return np.flatnonzero(held != training), len(held)

    def available(self, training: bool) -> int:
        """The number of scenarios to fit on if `training`, and else to score on."""
        own, length = self._cycle(training)
        cycles, rest = divmod(self.shape[0], length)
        return cycles * len(own) + int(np.sum(own < rest))

    def numbers(self, paths: Array, training: bool) -> Array:
        """The place in the whole set of each of the `paths`, among those for `training` or those for scoring."""
        own, length = self._cycle(training)
        return paths // len(own) * length + jnp.asarray(own, paths.dtype)[paths % len(own)]

    def over(self, steps: int) -> Shock:
        """The sampler of so many `steps`."""
        periods, year = self._periods_per_step(self.frequency), PERIODS[self.frequency]
        if steps * periods > self.shape[1]:
            raise InputError(
                f"The scenarios run for {self.shape[1] / year:.4g} years, but the plan runs for "
                f"{steps * periods / year:.4g}. Shorten the plan, or use longer scenarios."
            )
        if self.available(False) < 4:
            problem = f"leaves {self.available(False)} of {self.shape[0]} scenarios to score on, and 4 are needed"
            raise ParameterError("scenarios.held_out", problem + ": raise it, or use more scenarios")
        return _Drawn(self, steps, periods)

    def sample(self, memory: Any, draws: Draws, date: Array, state: Any) -> Sample:
        """Raises, whatever the `memory`, `draws`, `date` and `state`: sample what `over` returns."""
        raise InputError("Call over(steps) on a set of scenarios before sampling it.")

    def cautions(self, steps: int) -> list[str]:
        """That a small set can be learnt by heart, whatever the number of `steps`."""
        fitted, scored = self.available(True), self.available(False)
        warning = (
            f"There are only {fitted:,} scenarios to fit on and {scored:,} to score on. A flexible rule can learn "
            "so few by heart, and they say little about the tails."
        )
        return [warning] if 0 < fitted < _FEW else []


class _Drawn(Shock):
    """Scoring takes the held-out scenarios in order. Fitting takes a run of the others, in a shuffled order."""

    source: FiniteScenarios
    steps: int = eqx.field(static=True)
    periods: int = eqx.field(static=True)

    def available(self, training: bool) -> int:
        return self.source.available(training)

    def begin(self, draws: Draws) -> Array:
        count = self.available(draws.training)
        if count < 4 and draws.training:
            raise ParameterError("scenarios.held_out", "leaves too few scenarios to fit a rule to: lower it")
        paths = draws.paths.astype(jnp.int32)
        if draws.training:
            paths = _shuffled(paths, count, draws.key)
        return self.source.fetch(self.source.numbers(paths % count, draws.training), self.steps * self.periods)

    def sample(self, memory: Array, draws: Draws, date: Array, state: Any) -> Sample:
        def compounded(series: int) -> Array:
            periods = (draws.step * self.periods + within for within in range(self.periods))
            return functools.reduce(operator.mul, (self.source.read(memory, period, series) for period in periods))

        return Sample({name: compounded(series) for series, name in enumerate(self.source.series)}, memory)


def _shuffled(paths: Array, count: int, key: Array) -> Array:
    """(offset + stride × path) mod count: a permutation, in which any run of paths is spread over the whole set."""
    # A stride near the golden section spreads them most evenly.
    stride = next(n for n in range(round(0.618 * count), count + 2) if math.gcd(n, count) == 1)
    total = jax.random.randint(key, (), 0, count, jnp.int32).astype(jnp.uint32)
    for bit in range(count.bit_length()):  # the product, by doubling, so that 32 bits hold it
        chosen = (((paths % count) >> bit) & 1).astype(jnp.uint32)
        total = total + chosen * np.uint32((stride << bit) % count)
        total = jnp.where(total >= count, total - np.uint32(count), total)
    return total.astype(jnp.int32)


def require_gross(returns: np.ndarray, names: Sequence[str], first: int = 0) -> None:
    """Raise at the first gross return that is missing or negative. The first scenario has the number `first`."""
    if not (returns.min() >= 0 and returns.max() < np.inf):
        place = tuple(np.argwhere(~((returns >= 0) & (returns < np.inf)))[0])
        scenario, period, series = place
        where = f"{names[series]} in period {period + 1} of scenario {first + scenario + 1}"
        if np.isfinite(returns[place]):
            raise InputError(f"The gross return of {where} is {returns[place]:.4g}: write 0.94 for a loss of 6%.")
        raise InputError(f"There is a gap: {where} is {returns[place]}. Fill it, or remove the scenario.")


class Layers(eqx.Module):
    """An array of shape (scenarios, periods, series), held with the scenarios last so that each period is one run."""

    by_period: Array

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the array which it stands for."""
        return self.by_period.shape[-1:] + self.by_period.shape[:-1]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.moveaxis(np.asarray(self.by_period, dtype, copy=copy), -1, 0)


def _layers(value: Any) -> Layers | None:
    if value is None or isinstance(value, Layers):
        return value
    array = value if isinstance(value, Array) else np.asarray(value, float)
    return Layers(real(array.transpose(np.roll(np.arange(array.ndim), -1))))


def _in_order(periods: Any) -> Any:
    """A pandas index of numbers, dates or labels such as Y1, in order of time. A gap is refused."""
    import pandas as pd

    texts = periods.astype(str)
    counts: Any = pd.to_numeric(texts.str.extract(r"^\D*?(\d+(?:\.\d+)?)\D*$")[0], "coerce")
    dates: Any = pd.to_datetime(texts, format="mixed", errors="coerce")
    if pd.api.types.is_numeric_dtype(periods):
        times = periods.to_numpy(float)
    elif counts.notna().all() and counts.is_unique:
        times = counts.to_numpy(float)
    elif dates.notna().all():
        times = (dates - dates[0]).days.to_numpy(float)
    elif texts.is_monotonic_increasing:
        return periods
    else:
        raise InputError(f"The order of the periods {', '.join(texts[:3])}, … is not clear. Number them.")
    order = np.argsort(times)
    gaps = np.diff(times[order])
    if len(gaps) and gaps.max() > 1.2 * gaps.min():
        before, after = texts[order[gaps.argmax() :][:2]]
        raise InputError(f"There is a gap after period {before} in every scenario: the next is {after}.")
    return periods[order]


class ScenarioSet(FiniteScenarios):
    """Scenarios in memory.

    Args:
        returns: gross returns, such as 1.06, shape (scenarios, periods, series).
    """

    kind = "set"
    # It is not a declared parameter, so that it is checked once and is never written into a config.
    returns: Any = eqx.field(default=None, converter=_layers, kw_only=True)

    def __check_init__(self) -> None:
        if self.returns is not None and len(self.shape) == 3 and known(self.returns.by_period) is not None:
            seen = np.asarray(self.returns)
            require_gross(seen, [*self.names, *["a series without a name"] * self.shape[2]])
            if not 0.5 < seen[:1000].mean() < 2:
                raise ParameterError("returns", "must be gross: write 1.06 for a return of 6%")

    def conditions(self) -> Iterator[Condition]:
        """The array has a layer for each series."""
        yield from super().conditions()
        yield Condition("returns", self.returns is not None, "cannot be given in a config: name a file instead")
        fits = len(self.shape) == 3 and self.shape[2] == len(self.names) and min(self.shape) > 0
        shape = f"(scenarios, periods, {len(self.names)}), with a layer for each name, and not {self.shape}"
        yield Condition("returns", fits, f"must have the shape {shape}")
        indexed = math.prod(self.shape) <= jnp.iinfo(jnp.result_type(int)).max
        yield Condition("returns", indexed, "has too many numbers for float32's indices: read them from a file")

    @classmethod
    def from_frame(cls, frame: "pd.DataFrame", **fields: Any) -> Self:
        """The set in a DataFrame.

        Args:
            frame: gross returns, with an index of (scenario, period) and a column for each series.
            **fields: the set's other fields: `money`, `frequency` and any `held_out`.
        """
        if frame.index.nlevels != 2 or not frame.index.is_unique:
            raise InputError(
                'The frame needs one row for each (scenario, period): use set_index(["scenario", "year"]).'
            )
        periods = _in_order(frame.index.unique(1))
        layers = [np.asarray(frame[name].unstack().reindex(frame.index.unique(0))[periods], float) for name in frame]
        return cls(names=tuple(map(str, frame.columns)), returns=np.stack(layers, axis=-1), **fields)

    @property
    def shape(self) -> tuple[int, ...]:
        """(scenarios, periods, series)."""
        return self.returns.shape

    def fetch(self, scenarios: Array, periods: int) -> Array:
        """The numbers of the `scenarios`, which are enough for any number of `periods`."""
        return scenarios.astype(int)

    def read(self, fetched: Array, period: Array, series: int) -> Array:
        """The gross returns of the `fetched` scenarios in the numbered `period` and `series`, shape (scenarios,)."""
        count, _, width = self.shape
        places = (jnp.asarray(period, int) * width + series) * count + fetched
        return gather(self.returns.by_period.ravel(), places)
