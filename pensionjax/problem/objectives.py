"""What a problem maximises. Any objective can be scored on paths, and a recursive one can be solved on a grid too."""

import abc
import copy
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.core.errors import InputError
from pensionjax.core.parts import real
from pensionjax.economy.mortality import Mortality
from pensionjax.numerics.special import safe_sqrt
from pensionjax.problem.record import Record
from pensionjax.problem.straightening import Reciprocal, Straightening, forbidden, forbidden_below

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


def standard_error(influence: Array) -> Array:
    """The standard error of a mean over paths.

    Args:
        influence: each path's term, shape (paths,). Neighbours 2k and 2k + 1 may be an antithetic pair, so each such
            pair counts as one observation.
    """
    pairs = jnp.mean(influence[: len(influence) // 2 * 2].reshape(-1, 2), axis=1)
    return safe_sqrt(jnp.var(pairs, ddof=1) / len(pairs))


def sample_mean(values: Array) -> Estimate:
    """The mean of one number from each path."""
    mean = jnp.mean(values)
    return Estimate(mean, standard_error(values - mean), values - mean)


def one_number(value: Any, source: str) -> Array:
    """`value`, after raising unless it is a single number."""
    if value is None or real(value).ndim:
        raise InputError(f"{source} must give one number, not {'None' if value is None else real(value).shape}.")
    return real(value)


def require_arguments(function: Any, name: str, *arguments: str) -> None:
    """Raise if `function` is one, but cannot be called with these arguments."""
    if not callable(function):
        return
    try:
        signature = inspect.signature(function)
    except ValueError:  # a built-in that does not say
        return
    try:
        signature.bind(*arguments)
    except TypeError:
        raise InputError(f"{name} must be a function of ({', '.join(arguments)}), not of {signature}.") from None


class Objective(abc.ABC):
    """What a problem maximises. A new one needs `outcome`, and is then solved by gradient ascent.

    Attributes:
        name: its key in a run's summary.
        maximise: false for a loss, which is minimised.
        pilot: whether it wants to see some paths, in `informed`, before it scores others.
        has_influence: false if its `Estimate` has no `influence`.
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
        influence = self.estimate(outcomes).influence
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
        value = one_number(self.statistic(outcomes), "The statistic")
        pairs = len(jax.tree.leaves(outcomes)[0]) // 2
        batches = min(_BATCHES, pairs)
        size = 2 * (pairs // batches)
        batched = jax.tree.map(lambda x: x[: batches * size].reshape(batches, size, *x.shape[1:]), outcomes)
        return Estimate(value, safe_sqrt(jnp.var(jax.vmap(self.statistic)(batched), ddof=1) / batches))


Survival = Mortality | Callable[[Array, Record], Any] | float | Array | None


def chance_of_surviving(survival: Survival, dates: Array, row: Array, state: Record) -> Array:
    """The probability of living from the date numbered `row` to the next. Nobody outlives the last."""
    date, last = dates[row], len(dates) - 1
    if isinstance(survival, Mortality):
        chance = survival.survival(date, dates[jnp.minimum(row + 1, last)])
    elif callable(survival):
        chance = one_number(survival(date, state), "survival")
    else:
        chance = one_number(1.0 if survival is None else survival, "survival")
    chance = jnp.where((chance >= 0) & (chance <= 1), chance, jnp.nan)
    return jnp.where(row == last, 0.0, chance)


class Recursive(Objective):
    """An objective with a Bellman equation. `current` and `ending` see one state; the rest work on whole arrays."""

    dates: Array

    def prepared(self, dates: Array, start: Record) -> Objective:
        """The objective with its dates.

        Args:
            dates: the dates, shape (dates,).
            start: the first state.
        """
        return self.changed(dates=dates)

    @abc.abstractmethod
    def current(self, row: Array, state: Record, choice: Record) -> Any:
        """What is known at one date, before the shocks.

        Args:
            row: the number of the date, from 0.
            state: the state.
            choice: the decisions.
        """

    @abc.abstractmethod
    def ending(self, row: Array, state: Record, choice: Record, shock: Record, next_state: Record) -> Any:
        """What else matters once the shocks are known, beside the next date's value.

        Args:
            row: the number of the date, from 0.
            state: the state.
            choice: the decisions.
            shock: one outcome of the shocks.
            next_state: the state that they lead to.
        """

    @abc.abstractmethod
    def average(self, scores: Array, probabilities: Array) -> Array:
        """The sure score that is as good as some uncertain ones.

        Args:
            scores: shape (outcomes, ...).
            probabilities: those of the outcomes, which broadcast with `scores`.
        """

    @abc.abstractmethod
    def bellman(self, current: Any, later: Array, ending: Any, probabilities: Array) -> Array:
        """The score that a decision is chosen by: the right-hand side of the Bellman equation.

        Args:
            current: what `current` gives, for many states and decisions.
            later: the next date's score after each outcome, shape (outcomes, ...).
            ending: what `ending` gives after each outcome.
            probabilities: those of the outcomes, which broadcast with `later`.
        """

    def straightening(self, scores: Array) -> Straightening:
        """What to interpolate in the place of the scores.

        Args:
            scores: those at the nodes, shape (nodes,). Some may be −∞.
        """
        return Reciprocal.of(scores)

    def reported(self, score: Array) -> Array:
        """The objective's value, from a score.

        Args:
            score: the score at the start.
        """
        return score

    def baseline(self) -> "Recursive | None":
        """Another objective, by whose value under the same rule this one's is divided."""
        return None


def weighted(weights: Array, values: Array) -> Array:
    """`weights` × `values`, where a weight of zero also cancels an infinite or undefined value."""
    return weights * jnp.where((weights == 0) & ~jnp.isfinite(values), 0.0, values)


class _Now(NamedTuple):
    reward: Array
    discount: Array
    survival: Array


class Rewards(Recursive):
    """The expected discounted sum of rewards:  V = reward + discount × E[p V' + (1 − p) terminal].

    Args:
        reward: a function of (date, state, choice). By default there is none.
        discount: the factor from one date to the next, or a function of (date, state) that gives it.
        terminal: a function of the next state, received on dying or after the last date.
        survival: p, as a `Mortality` if the dates are ages, or as a function of (date, state).
        measure: a monotone function of V that is reported in its place, such as the root of a squared loss.
        maximise: false if `measure` falls as V rises. V itself is always maximised.
    """

    def __init__(
        self,
        reward: Callable[[Array, Record, Record], Any] | None = None,
        discount: Any = 1.0,
        *,
        terminal: Callable[[Record], Any] | None = None,
        survival: Survival = None,
        measure: Callable[[Array], Array] | None = None,
        maximise: bool = True,
    ) -> None:
        if not all(function is None or callable(function) for function in (reward, terminal, measure)):
            raise InputError("The reward, terminal and measure of Rewards must be functions.")
        require_arguments(reward, "reward", "date", "state", "choice")
        require_arguments(discount, "discount", "date", "state")
        require_arguments(terminal, "terminal", "next_state")
        require_arguments(survival, "survival", "date", "state")
        if reward is None and terminal is None:
            raise InputError("Rewards needs a reward, a terminal payoff or both.")
        if measure is None and not maximise:
            raise InputError("Rewards are always maximised. Give a loss as a negative reward.")
        self.reward, self.discount, self.terminal, self.survival = reward, discount, terminal, survival
        self.measure, self.maximise = measure, maximise

    def current(self, row: Array, state: Record, choice: Record) -> _Now:
        """The reward of a `choice` in a `state`, the discount and p, at the date numbered `row`."""
        date = self.dates[row]
        return _Now(
            one_number(0.0 if self.reward is None else self.reward(date, state, choice), "The reward"),
            one_number(self.discount(date, state) if callable(self.discount) else self.discount, "The discount"),
            chance_of_surviving(self.survival, self.dates, row, state),
        )

    def ending(self, row: Array, state: Record, choice: Record, shock: Record, next_state: Record) -> Array | None:
        """The terminal payoff in `next_state`, whatever the `row`, `state`, `choice` and `shock` that led there."""
        return None if self.terminal is None else one_number(self.terminal(next_state), "The terminal payoff")

    def average(self, scores: Array, probabilities: Array) -> Array:
        """The expectation over the first axis, of `scores` with these `probabilities`."""
        return jnp.sum(weighted(probabilities, scores), axis=0)

    def bellman(self, current: _Now, later: Array, ending: Array | None, probabilities: Array) -> Array:
        """reward + discount × E[p V' + (1 − p) terminal].

        The reward, the discount and p are in `current`. V' is `later`, the terminal payoff is `ending`, and E is under
        `probabilities`.
        """
        future = weighted(current.survival, later)
        if ending is not None:
            future += weighted(1 - current.survival, jnp.maximum(ending, forbidden()))
        value = current.reward + current.discount * self.average(future, probabilities)
        return jnp.where(value < forbidden_below(), -jnp.inf, value)

    def reported(self, score: Array) -> Array:
        """The `score` V, or its `measure`."""
        return score if self.measure is None else self.measure(score)

    def outcome(self, path: Path) -> Array:
        """The discounted sum along one `path`."""
        now = jax.vmap(self.current)(jnp.arange(len(self.dates)), path.state, path.choice)
        # Each date counts by the product of discount × p over the dates before it.
        weights = jnp.cumprod(jnp.append(1.0, (now.discount * now.survival)[:-1]))
        total = jnp.sum(weighted(weights, now.reward))
        if self.terminal is None:
            return total
        terminal_weights = weights * now.discount * (1 - now.survival)
        if self.survival is None:  # all but the last are zero
            return total + terminal_weights[-1] * one_number(self.terminal(path.final), "The terminal payoff")
        return total + jnp.sum(weighted(terminal_weights, jax.vmap(self.terminal)(path.next_state)))

    def estimate(self, outcomes: Array) -> Estimate:
        """The mean of the `outcomes`, or its `measure`."""
        mean = jnp.mean(outcomes)
        value, slope = jax.jvp(self.reported, (mean,), (jnp.ones_like(mean),))
        influence = jax.lax.stop_gradient(weighted(outcomes - mean, slope))  # the delta method
        return Estimate(value, standard_error(influence), influence)

    def merit(self, outcomes: Array) -> Array:
        """V, the mean of the `outcomes`."""
        return jnp.mean(outcomes)

    def merit_influence(self, outcomes: Array) -> Array:
        """The gap of each of the `outcomes` from their mean."""
        return outcomes - jnp.mean(outcomes)
