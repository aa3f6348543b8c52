"""Limits on probabilities and percentiles."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.analysis.content import number, percent
from pensionjax.core.parts import Condition, OptionalParameter, Parameter, Part, parameter, setting
from pensionjax.projection.outcomes import OUTCOMES


class Bounds(NamedTuple):
    """P(outcome ≥ `at_least`) ≥ `probability`, for each limit. Both have shape (limits,)."""

    at_least: Array
    probability: Array

    def met(self, outcomes: Array) -> Array:
        """Whether each outcome, of shape (paths, limits), reaches its bound, but for rounding."""
        return outcomes >= self.at_least - 64 * jnp.finfo(outcomes.dtype).eps * jnp.abs(self.at_least)


class Limits(Part):
    """The chance that an outcome reaches `at_least`, or the same as a percentile. Lists give several limits."""

    outcome: str | tuple[str, ...] = setting("The outcome, as for an objective.")
    at_least: Parameter = parameter("What it must reach.", ndim=(0, 1))
    probability: OptionalParameter = parameter(
        "The least chance that it does, as 0.925.", default=None, above=0, below=1, ndim=(0, 1)
    )
    percentile: OptionalParameter = parameter(
        "Or else the percentile that must reach it, as 5.", default=None, at_least=0.1, below=100, ndim=(0, 1)
    )

    def conditions(self) -> Iterator[Condition]:
        """Each limit has an outcome, a bound and a chance."""
        known = isinstance(self.outcomes, tuple) and bool(self.outcomes) and all(x in OUTCOMES for x in self.outcomes)
        yield Condition("outcome", known, f"must be one of {', '.join(OUTCOMES)}, or a list of them")
        one = (self.probability is None) != (self.percentile is None)
        yield Condition("probability", one, "or percentile is needed, but not both")
        for name in ("at_least", "probability", "percentile"):
            fits = np.shape(getattr(self, name)) in ((), (len(self.outcomes),))
            yield Condition(name, fits, "needs one number, or one for each outcome")

    @property
    def outcomes(self) -> tuple[str, ...]:
        """Each limit's outcome."""
        return (self.outcome,) if isinstance(self.outcome, str) else self.outcome

    def keyed(self) -> list[tuple[str, str]]:
        """Each outcome, after the key of this section."""
        return [("limits", outcome) for outcome in self.outcomes]

    @property
    def bounds(self) -> Bounds:
        """The limits, as probabilities."""
        chance = self.probability if self.percentile is None else 1 - self.percentile / 100
        assert chance is not None
        return Bounds(*(jnp.broadcast_to(x, len(self.outcomes)) for x in (self.at_least, chance)))

    def in_words(self, index: int) -> str:
        """The limit with the number `index`, from 0, as the end of a sentence."""
        at_least, probability = (values[index] for values in self.bounds)
        chance = f"a chance of {percent(probability)}"
        return f"{chance} that {OUTCOMES[self.outcomes[index]].words} is at least {number(at_least, trim=True)}"
