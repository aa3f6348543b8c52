"""What a problem maximises, and how it is scored on paths. `recursive` has the objectives that a grid can solve too."""

import abc
import copy
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core.errors import InputError
from pensionjax.core.parts import real
from pensionjax.numerics.means import standard_error
from pensionjax.numerics.special import safe_sqrt
from pensionjax.problem.record import Record

_BATCHES = 32  # of paths, for the standard error of a statistic that is no mean


class Path(NamedTuple):
    """One simulated path. Every array has the dates along its first axis, except those of `final`.

    Attributes:
        date: the dates.
        state: the state at each date, as in `path.state.wealth`.
        choice: the decisions.
        observed: the series of `Problem.observe`.
        shock: the shocks that followed.
        next_state: the states that they led to.
        final: the state after the last date.
    """

    date: Array
    state: Record
    choice: Record
    observed: Record
    shock: Record
    next_state: Record
    final: Record


class Estimate(NamedTuple):
    """An objective's value on a sample of paths.

    Attributes:
        value: the value.
        error: its standard error.
        influence: what each path adds to the value, to first order, with a mean of zero. Derivatives in the
            probabilities of discrete shocks need it.
        effective_sample_size: how many equally weighted paths the value is worth, where that is known.
    """

    value: Array
    error: Array
    influence: Array | None = None
    effective_sample_size: Array | None = None


def sample_mean(values: Array) -> Estimate:
    """The mean of one number from each path."""
    mean = jnp.mean(values)
    return Estimate(mean, standard_error(values - mean), values - mean)


def one_number(value: Any, source: str) -> Array:
    """`value`, after raising unless it is a single number."""
    if value is None or real(value).ndim:
        raise InputError(f"{source} must give one number, not {'None' if value is None else real(value).shape}.")
    return real(value)


def batch_influence(statistic: Callable[[Any], Array], outcomes: Any) -> Array:
    """A stand-in for each path's influence on any statistic, which is good for standard errors and nothing else.

    Each batch's own value is put on its first pair of paths, scaled so that `standard_error` gives the deviation of
    those values over √batches.
    """
    paths = len(jax.tree.leaves(outcomes)[0])
    batches = min(_BATCHES, paths // 2)
    pairs = paths // 2 // batches  # in each
    batched = jax.tree.map(lambda x: x[: 2 * batches * pairs].reshape(batches, 2 * pairs, *x.shape[1:]), outcomes)
    values = jax.vmap(statistic)(batched)
    of_pair = (values - jnp.mean(values)) * pairs * safe_sqrt((batches - 1 / pairs) / (batches - 1.0))
    return jnp.zeros(paths).at[2 * pairs * np.arange(batches)].set(2 * of_pair)


def takes(function: Any, *arguments: str) -> bool:
    """Whether `function` can be called with so many arguments, as far as it says."""
    try:
        inspect.signature(function).bind(*arguments)
    except (TypeError, ValueError) as error:
        return isinstance(error, ValueError)  # a built-in that does not say
    return True


def require_arguments(function: Any, name: str, *arguments: str) -> None:
    """Raise if `function` is one, but cannot be called with these arguments."""
    if callable(function) and not takes(function, *arguments):
        raise InputError(
            f"{name} must be a function of ({', '.join(arguments)}), not of {inspect.signature(function)}."
        )


class Objective(abc.ABC):
    """What a problem maximises. A new one needs `outcome`, and is then solved by gradient ascent.

    Attributes:
        name: its key in a run's summary.
        maximise: false for a loss, which is minimised.
        pilot: whether it wants to see some paths, in `informed`, before it scores others.
        has_influence: false if its `Estimate` has no `influence`, or one that serves only for errors.
    """

    name: str = "value"
    maximise: bool = True
    pilot: bool = False
    has_influence: bool = True

    def changed(self, **attributes: Any) -> Self:
        """A copy with other attributes.

        Args:
            **attributes: the new values, by name.
        """
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def prepared(self, dates: Array, start: Record) -> "Objective":
        """The objective, knowing the problem's dates and first state.

        Args:
            dates: the dates, shape (dates,).
            start: the first state.
        """
        return self

    def informed(self, paths: Path) -> "Objective":
        """The objective, having seen independent paths under the same rule. It is called only if `pilot` is true.

        Args:
            paths: those paths, which run along a first axis before the dates.
        """
        return self

    @abc.abstractmethod
    def outcome(self, path: Path) -> Any:
        """What is kept of one path: a number, or a pytree of them. The first is a simulation's `outcomes`.

        Args:
            path: one simulated path, with the dates along the first axis of its arrays.
        """

    def estimate(self, outcomes: Any) -> Estimate:
        """The value and its standard error. By default the value is the mean outcome.

        Args:
            outcomes: every path's `outcome`, with the paths along the first axis.
        """
        return sample_mean(outcomes)

    def merit(self, outcomes: Any) -> Array:
        """What gradient ascent climbs. Override it to give a smooth stand-in for the value.

        Args:
            outcomes: every path's `outcome`, with the paths along the first axis.
        """
        value = self.estimate(outcomes).value
        return value if self.maximise else -value

    def merit_influence(self, outcomes: Any) -> Array | None:
        """What each path adds to the `merit`, to first order, if that is known.

        Args:
            outcomes: every path's `outcome`, with the paths along the first axis.
        """
        influence = self.estimate(outcomes).influence if self.has_influence else None
        if influence is None:
            return None
        return influence if self.maximise else -influence


class PathObjective(Objective):
    """Any function of the paths. It has no Bellman equation, so it is solved by gradient ascent.

    Args:
        outcome: a function of one `Path`.
        statistic: a function of all paths' outcomes, such as a mean less a variance. By default their mean.
        maximise: false to minimise it.
    """

    def __init__(
        self, outcome: Callable[[Path], Any], statistic: Callable[[Any], Array] | None = None, *, maximise: bool = True
    ) -> None:
        require_arguments(outcome, "outcome", "path")
        self._outcome, self.statistic, self.maximise = outcome, statistic, maximise
        self.has_influence = statistic is None

    def outcome(self, path: Path) -> Any:
        """The user's function of one `path`."""
        found = self._outcome(path)
        return one_number(found, "The outcome of a path") if self.statistic is None else jax.tree.map(real, found)

    def estimate(self, outcomes: Any) -> Estimate:
        """The statistic of the `outcomes`, with an error from its spread over batches of paths."""
        if self.statistic is None:
            return sample_mean(outcomes)
        value, influence = (
            one_number(self.statistic(outcomes), "The statistic"),
            batch_influence(self.statistic, outcomes),
        )
        return Estimate(value, standard_error(influence), influence)
