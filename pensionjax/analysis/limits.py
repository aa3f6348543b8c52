"""Limits on the probabilities and percentiles of outcomes."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.analysis.content import number, percent
from pensionjax.analysis.words import outcome_in_words
from pensionjax.core.errors import InputError
from pensionjax.core.parts import Condition, OptionalParameter, Parameter, Part, parameter, setting


class LimitError(InputError):
    """Limits that no rule was found to meet. Its last two arguments are kept as attributes.

    Args:
        message: which limit was missed, and by how much.
        rule: the rule that came nearest.
        probabilities: that rule's probability for each limit, shape (limits,).
    """

    def __init__(self, message: str, rule: Any = None, probabilities: Any = None) -> None:
        super().__init__(message)
        self.rule, self.probabilities = rule, probabilities


class Bounds(NamedTuple):
    """P(outcome ≥ `at_least`) ≥ `probability`, for each limit. Both have shape (limits,)."""

    at_least: Array
    probability: Array

    def met(self, outcomes: Array) -> Array:
        """Whether each outcome, of shape (paths, limits), reaches its bound, but for rounding."""
        return outcomes >= self.at_least - 64 * jnp.finfo(outcomes.dtype).eps * jnp.abs(self.at_least)

    def chances(self, outcomes: Array, shares: Any = 1.0) -> Array:
        """The chance of that for each limit, where each path counts by its entry in `shares`."""
        return jnp.mean(shares * self.met(outcomes).T.astype(float), axis=1)

    def with_margin(self, paths: float) -> "Bounds":
        """The same, made stricter by three standard errors of checking them on so many paths."""
        chance = self.probability
        margin = 0.001 + 3 * jnp.sqrt(chance * (1 - chance) / paths)
        return self._replace(probability=chance + jnp.minimum(margin, (1 - chance) / 3))


def limit_key(index: int) -> str:
    """The key in a summary of the probability of the limit with this number."""
    return "limit_probability" + (f"_{index + 1}" if index else "")


class Limits(Part):
    """The chance that an outcome reaches `at_least`, or the same as a percentile. Lists give several limits."""

    outcome: str | tuple[str, ...] = setting("The outcome, as for an objective.")  # or functions of a path
    at_least: Parameter = parameter("What it must reach.", ndim=(0, 1))
    probability: OptionalParameter = parameter(
        "The least chance that it does, as 0.925.", default=None, above=0, below=1, ndim=(0, 1)
    )
    percentile: OptionalParameter = parameter(
        "Or else the percentile that must reach it, as 5.", default=None, at_least=0.1, below=100, ndim=(0, 1)
    )

    def conditions(self) -> Iterator[Condition]:
        """Each limit has an outcome, a bound and a chance."""
        named = len(self.outcomes) > 0 and all(isinstance(each, str) or callable(each) for each in self.outcomes)
        yield Condition("outcome", named, "must be a name or a function of a path, or a list of them")
        one = (self.probability is None) != (self.percentile is None)
        yield Condition("probability", one, "or percentile is needed, but not both")
        for name in ("at_least", "probability", "percentile"):
            fits = np.shape(getattr(self, name)) in ((), (len(self.outcomes),))
            yield Condition(name, fits, "needs one number, or one for each outcome")

    @property
    def outcomes(self) -> tuple[Any, ...]:
        """Each limit's outcome."""
        return self.outcome if isinstance(self.outcome, tuple) else (self.outcome,)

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
        return f"{chance} that {outcome_in_words(self.outcomes[index])} is at least {number(at_least, trim=True)}"
