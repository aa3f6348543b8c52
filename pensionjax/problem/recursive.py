"""Objectives with a Bellman equation, which a grid can solve, and the discounted sum of rewards."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.core.errors import InputError
from pensionjax.core.parts import known
from pensionjax.economy.mortality import Mortality
from pensionjax.problem.objectives import Estimate, Objective, Path, one_number, require_arguments, standard_error
from pensionjax.problem.record import Record
from pensionjax.problem.straightening import Reciprocal, Straightening, forbidden, forbidden_below

TASTE_SHOCK = "taste_shock"  # among the decisions on a path: the mean of the chosen options' shocks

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
    present_bias: Array | None = None  # β: each date's self weighs all that comes later by this further factor
    naive = False  # whether she believes that her later selves will have no bias

    def _take_bias(self, present_bias: Any, naive: bool) -> None:
        if not isinstance(naive, bool) or (naive and present_bias is None):
            raise InputError("naive must be True or False, and True needs a present_bias.")
        if present_bias is not None:
            bias = one_number(present_bias, "present_bias")
            if (seen := known(bias)) is not None and not 0 < seen < 2:
                raise InputError(f"present_bias must be a factor above 0 and below 2, such as 0.7 (got {seen:g}).")
            self.present_bias, self.naive = bias * jnp.where((bias > 0) & (bias < 2), 1.0, jnp.nan), naive

    def _tempted(self) -> "Recursive":
        """The objective that decisions are made by, under present bias. Welfare is judged by this one itself."""
        raise InputError(f"{type(self).__name__} does not take a present bias.")

    def _reported_from(self, row: Array, score: Array) -> Array:
        """`reported`, for someone who starts on the date numbered `row`."""
        return self.reported(score)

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
    def _averages(self, later: Array, ending: Any, probabilities: Array) -> tuple[Array, Array | None]:
        """The sure scores of surviving and of dying. The arguments are those of `bellman`."""

    @abc.abstractmethod
    def _stakes(self, current: Any) -> Any:
        """The part of `current` that weighs surviving against dying."""

    @abc.abstractmethod
    def _prospect(self, stakes: Any, alive: Array, dead: Array | None) -> Array:
        """The score of all that comes after this date."""

    @abc.abstractmethod
    def _total(self, current: Any, prospect: Array) -> Array:
        """The score of this date and of its `prospect`."""

    def bellman(self, current: Any, later: Array, ending: Any, probabilities: Array) -> Array:
        """The score that a decision is chosen by: the right-hand side of the Bellman equation.

        Args:
            current: what `current` gives, for many states and decisions.
            later: the next date's score after each outcome, shape (outcomes, ...).
            ending: what `ending` gives after each outcome.
            probabilities: those of the outcomes, which broadcast with `later`.
        """
        return self._total(
            current, self._prospect(self._stakes(current), *self._averages(later, ending, probabilities))
        )

    @property
    def _is_separable(self) -> bool:
        """Whether the grid may take the steps of `bellman` one by one, since no subclass has its own."""
        whole = (getattr(type(self), name, Recursive) for name in ("bellman", "aggregate"))
        return all(method.__module__.startswith("pensionjax.") for method in whole)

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
        present_bias: β, a further factor on all that comes after the present date. It moves decisions, and the value is
            reported without it.
        naive: whether the saver believes that she will have no bias later. By default she foresees it.
    """

    _measure_from: Callable[[Array, Array], Array] | None = None  # of (row, V), where that depends on the first date

    def __init__(
        self,
        reward: Callable[[Array, Record, Record], Any] | None = None,
        discount: Any = 1.0,
        *,
        terminal: Callable[[Record], Any] | None = None,
        survival: Survival = None,
        measure: Callable[[Array], Array] | None = None,
        maximise: bool = True,
        present_bias: Any = None,
        naive: bool = False,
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
        self._take_bias(present_bias, naive)

    def _tempted(self) -> Recursive:
        def discount(date: Array, state: Record) -> Any:
            usual: Any = self.discount(date, state) if callable(self.discount) else self.discount
            return self.present_bias * usual

        return self.changed(discount=discount, present_bias=None)

    def _reported_from(self, row: Array, score: Array) -> Array:
        return self.reported(score) if self._measure_from is None else self._measure_from(row, score)

    def current(self, row: Array, state: Record, choice: Record) -> _Now:
        """The reward of a `choice` in a `state`, the discount and p, at the date numbered `row`."""
        date = self.dates[row]
        reward = one_number(0.0 if self.reward is None else self.reward(date, state, choice), "The reward")
        return _Now(
            reward + choice[TASTE_SHOCK] if TASTE_SHOCK in choice else reward,
            one_number(self.discount(date, state) if callable(self.discount) else self.discount, "The discount"),
            chance_of_surviving(self.survival, self.dates, row, state),
        )

    def ending(self, row: Array, state: Record, choice: Record, shock: Record, next_state: Record) -> Array | None:
        """The terminal payoff in `next_state`, whatever the `row`, `state`, `choice` and `shock` that led there."""
        return None if self.terminal is None else one_number(self.terminal(next_state), "The terminal payoff")

    def average(self, scores: Array, probabilities: Array) -> Array:
        """The expectation over the first axis, of `scores` with these `probabilities`."""
        return jnp.sum(weighted(probabilities, scores), axis=0)

    def _averages(self, later: Array, ending: Array | None, probabilities: Array) -> tuple[Array, Array | None]:
        """E[V'] and E[terminal]."""
        dead = None if ending is None else self.average(jnp.maximum(ending, forbidden()), probabilities)
        return self.average(later, probabilities), dead

    def _stakes(self, current: _Now) -> Array:
        return current.survival

    def _prospect(self, stakes: Array, alive: Array, dead: Array | None) -> Array:
        """p E[V'] + (1 − p) E[terminal]."""
        prospect = weighted(stakes, alive) + (0.0 if dead is None else weighted(1 - stakes, dead))
        return jnp.where(prospect < forbidden_below(), -jnp.inf, prospect)

    def _total(self, current: _Now, prospect: Array) -> Array:
        """reward + discount × the prospect."""
        value = current.reward + current.discount * jnp.maximum(prospect, forbidden())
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
