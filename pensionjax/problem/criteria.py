"""Objectives that are a statistic of one outcome X over all paths."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.analysis.words import outcome_in_words
from pensionjax.core.parts import Condition, Parameter, Part, is_valid, parameter, real, require, setting
from pensionjax.numerics import quick
from pensionjax.numerics.means import log_influence, log_power_mean
from pensionjax.numerics.special import safe_sqrt
from pensionjax.numerics.tails import TRAINING_HALVINGS, tail_mean, tail_weights
from pensionjax.problem.dynamics import states_of
from pensionjax.problem.model import Problem
from pensionjax.problem.objectives import Estimate, Objective, Path, batch_influence, one_number, standard_error
from pensionjax.problem.recursive import Rewards
from pensionjax.problem.rollout import outcome_of

_LEAST_AMOUNT = 1e-30  # stands for zero where logs are taken
_LOSS_SMOOTHING = 1 / 3  # a target stays put, so its kink needs less rounding than a fitted threshold's


def floored_log(amounts: Array) -> Array:
    """The logs of amounts that may be zero."""
    return quick.log(jnp.maximum(amounts, _LEAST_AMOUNT))


def _typical_size(outcomes: Array) -> Array:
    """A size of the outcomes that a few large ones do not move."""
    return jax.lax.stop_gradient(jnp.mean(jnp.sqrt(jnp.abs(outcomes))) ** 2)


class Criterion(Part):
    """A statistic of an outcome, as the objective of any problem. A new one needs `value`, and for configs a `kind`.

    Attributes:
        maximise: false for a loss.
        words: what its value is called.
        risk_words: what `risk` is called.
    """

    maximise: ClassVar[bool] = True
    words: ClassVar[str] = "value that you defined"
    risk_words: ClassVar[str] = "Standard deviation"
    outcome: str = setting("The name of the outcome X, or in Python a function of the path.", default="fund")

    def conditions(self) -> Iterator[Condition]:
        """The outcome is a name or a function."""
        named = isinstance(self.outcome, str) or callable(self.outcome)
        yield Condition("outcome", named, "must be a name or a function of a path")

    def fit(self, model: Any) -> Iterator[Condition]:
        """The conditions that it sets on the `model` that holds it. By default there are none."""
        yield from ()

    @property
    def outcome_words(self) -> str:
        """What X is."""
        return outcome_in_words(self.outcome)

    @property
    def sign(self) -> float:
        """1 if more is better, and else −1."""
        return 1.0 if self.maximise else -1.0

    def measure(self, model: Any, path: Path) -> Array:
        """One path's X, which is one number. By default it is `outcome`.

        Args:
            model: the problem.
            path: one simulated path, with the dates along the first axis of its arrays.
        """
        return outcome_of(model, self.outcome, path)

    @abc.abstractmethod
    def value(self, outcomes: Array) -> Array:
        """The statistic by which a rule is judged, which is one number.

        Args:
            outcomes: X on each path, shape (paths,).
        """

    def influence(self, outcomes: Array) -> Array:
        """What each path adds to the value, to first order. Standard errors and paired differences come from it.

        By default it comes from batch means, which give no derivative in the chances of discrete shocks.

        Args:
            outcomes: X on each path, shape (paths,).

        Returns:
            One term for each path, with a mean of zero.
        """
        return batch_influence(self.value, outcomes)

    def merit(self, outcomes: Array, smoothing: Array) -> Array:
        """What gradient ascent climbs. By default it is the value, or minus that for a loss.

        Args:
            outcomes: X on each path, shape (paths,).
            smoothing: the width, as a share of X's typical size, over which kinks may be rounded. It falls as
                ascent goes on.
        """
        return self.sign * self.value(outcomes)

    def risk(self, outcomes: Array) -> Array:
        """What a frontier sets against the mean of X. By default it is the standard deviation.

        Args:
            outcomes: X on each path, shape (paths,).
        """
        return safe_sqrt(jnp.var(outcomes))

    def penalty(self, outcomes: Array, smoothing: Array) -> Array:
        """What a frontier's ascent charges for: `risk`, or something that rises with it.

        Args:
            outcomes: X on each path, shape (paths,).
            smoothing: as for `merit`.
        """
        return jnp.var(outcomes)

    @property
    def _has_influence(self) -> bool:
        return type(self).influence is not Criterion.influence

    def of(self, model: Any) -> Objective:
        """The objective of `model`, as a `Problem` has it."""
        return OnPaths(self, model)


def _judged(outcomes: Any) -> Array:
    """X, which comes first where a family keeps other figures beside it."""
    return jax.tree.leaves(outcomes)[0]


class OnPaths(Objective):
    """A `criterion` on the paths of one problem. Ascent sets the `smoothing` of its merit."""

    name = "objective"
    smoothing: Any = 0.0

    def __init__(self, criterion: Criterion, problem: Problem) -> None:
        for condition in criterion.fit(problem):
            require(condition)
        self.criterion, self.problem = criterion, problem
        self.maximise, self.has_influence = criterion.maximise, criterion._has_influence

    def outcome(self, path: Path) -> Array:
        """X on one `path`."""
        return one_number(self.criterion.measure(self.problem, path), "The objective's outcome")

    def judged(self, outcomes: Any) -> Any:
        """What it needs of the `outcomes`, beside which a family may keep other figures."""
        return _judged(outcomes)

    def estimate(self, outcomes: Array) -> Estimate:
        """The statistic of the `outcomes`. It is NaN if `jit` hid a parameter that is out of range."""
        outcomes = _judged(outcomes)
        influence = self.criterion.influence(jax.lax.stop_gradient(outcomes))
        value = self.criterion.value(outcomes) * jnp.where(is_valid(self.criterion), 1.0, jnp.nan)
        return Estimate(value, standard_error(influence), influence)

    def merit(self, outcomes: Array) -> Array:
        """The criterion's own, of these `outcomes`."""
        return self.criterion.merit(_judged(outcomes), real(self.smoothing))


class _OnGrid(OnPaths, Rewards):
    """A mean payoff of a last state, which has a Bellman equation too."""

    def __init__(self, criterion: "_MeanPayoff", problem: Problem, name: str) -> None:
        Rewards.__init__(self, terminal=lambda state: criterion.payoff(state[name]), measure=criterion.reported)
        OnPaths.__init__(self, criterion, problem)

    merit_influence = Objective.merit_influence  # pyright: ignore[reportAssignmentType]


class _MeanPayoff(Criterion):
    """A monotone function of the mean of a payoff."""

    @abc.abstractmethod
    def payoff(self, outcomes: Array) -> Array:
        """What each of the `outcomes` is worth. More is better."""

    def reported(self, mean: Array) -> Array:
        """The value, from the `mean` payoff."""
        return mean

    def value(self, outcomes: Array) -> Array:
        """What is `reported` of the mean payoff of the `outcomes`."""
        return self.reported(jnp.mean(self.payoff(outcomes)))

    def influence(self, outcomes: Array) -> Array:
        """By the delta method, from the payoffs of the `outcomes` less their mean."""
        payoffs = self.payoff(outcomes)
        return jax.grad(self.reported)(jnp.mean(payoffs)) * (payoffs - jnp.mean(payoffs))

    def of(self, model: Any) -> Objective:
        """The objective of `model`. Where the outcome names a last state, the grid can solve it too."""
        states = states_of(model)
        name = "wealth" if self.outcome == "fund" and "fund" not in states else self.outcome
        is_state = name in states and type(self).measure is Criterion.measure
        return _OnGrid(self, model, name) if is_state else OnPaths(self, model)


class Shortfall(_MeanPayoff):
    """√E[max(target − X, 0)²], to be made least."""

    kind = "shortfall"
    maximise = False
    words = "root mean square shortfall"
    risk_words = "Root mean square shortfall"
    target: Parameter = parameter("The outcome aimed at.")

    def payoff(self, outcomes: Array) -> Array:
        """Minus the squared shortfall of each of the `outcomes`."""
        return -(jnp.maximum(self.target - outcomes, 0) ** 2)

    def reported(self, mean: Array) -> Array:
        """√(−`mean`)."""
        return safe_sqrt(-mean)

    def risk(self, outcomes: Array) -> Array:
        """The value itself, of these `outcomes`."""
        return self.value(outcomes)

    def penalty(self, outcomes: Array, smoothing: Array) -> Array:
        """The mean squared shortfall of the `outcomes`, which needs no `smoothing`."""
        return -jnp.mean(self.payoff(outcomes))


class LossAversion(_MeanPayoff):
    """E of (X − target)^curvature above the target, and of −aversion × (target − X)^curvature below it."""

    kind = "loss_aversion"
    words = "mean gain less weighted loss"
    risk_words = "Mean curved loss below the target"
    target: Parameter = parameter("The outcome that divides gains from losses.")
    aversion: Parameter = parameter("How much more a loss counts than a gain.", default=2.25, above=0)
    curvature: Parameter = parameter("The power of gains and losses.", default=0.88, above=0)

    def _gain_and_loss(self, outcomes: Array, smoothing: Array | None = None) -> tuple[Array, Array]:
        """max(±gap, 0)^curvature, written as ((|gap| ± gap)/2)^curvature so that |gap| can be rounded."""
        gap = outcomes - self.target
        if smoothing is None:
            distance = jnp.abs(gap)
        else:
            distance = jnp.hypot(gap, smoothing * _LOSS_SMOOTHING * _typical_size(outcomes))
        gain, loss = ((distance + signed) / 2 for signed in (gap, -gap))
        return jnp.exp(self.curvature * floored_log(gain)), jnp.exp(self.curvature * floored_log(loss))

    def payoff(self, outcomes: Array) -> Array:
        """The curved gain, or the weighted curved loss, of each of the `outcomes`."""
        gain, loss = self._gain_and_loss(outcomes)
        return jnp.where(outcomes > self.target, gain, -self.aversion * loss)

    def merit(self, outcomes: Array, smoothing: Array) -> Array:
        """The mean payoff of the `outcomes`, with the kink at the target rounded by `smoothing`."""
        gain, loss = self._gain_and_loss(outcomes, smoothing)
        return jnp.mean(gain - self.aversion * loss)

    def risk(self, outcomes: Array) -> Array:
        """The mean curved loss of the `outcomes`."""
        return jnp.mean(self._gain_and_loss(outcomes)[1])

    def penalty(self, outcomes: Array, smoothing: Array) -> Array:
        """The mean curved loss of the `outcomes`, rounded by `smoothing`."""
        return jnp.mean(self._gain_and_loss(outcomes, smoothing)[1])


class MeanCVaR(Criterion):
    """The mean of the worst `level` of outcomes, plus mean_weight × E[X]. The member commits at the start."""

    kind = "mean_cvar"
    words = "mean of the worst outcomes, plus a share of the mean"
    risk_words = "The mean less the mean of the worst outcomes"
    level: Parameter = parameter("The share of outcomes that are the worst.", default=0.05, above=0, rate=True)
    mean_weight: Parameter = parameter("The weight of the mean.", default=0.0, at_least=0)

    def value(self, outcomes: Array) -> Array:
        """The maximum over t of  t − E[max(t − X, 0)]/level,  plus the weighted mean, of the `outcomes` X."""
        return tail_mean(outcomes, self.level) + self.mean_weight * jnp.mean(outcomes)

    def influence(self, outcomes: Array) -> Array:
        """That of each of the `outcomes` at the best t, which itself moves the value only to second order."""
        threshold = tail_weights(outcomes, self.level)[1]
        terms = self.mean_weight * outcomes - jnp.maximum(threshold - outcomes, 0) / self.level
        return terms - jnp.mean(terms)

    def merit(self, outcomes: Array, smoothing: Array) -> Array:
        """The value, with t fitted to these `outcomes` and the kink there rounded by `smoothing`."""
        return self.mean_weight * jnp.mean(outcomes) - self.penalty(outcomes, smoothing)

    def risk(self, outcomes: Array) -> Array:
        """How far the worst `outcomes` fall below the mean."""
        return jnp.mean(outcomes) - tail_mean(outcomes, self.level)

    def penalty(self, outcomes: Array, smoothing: Array) -> Array:
        """Minus the mean of the worst `outcomes`, rounded by `smoothing`."""
        return -tail_mean(outcomes, self.level, smoothing * _typical_size(outcomes), TRAINING_HALVINGS)


class MeanVariance(Criterion):
    """E[X] − aversion × Var[X]. The member commits to the rule at the start."""

    kind = "mean_variance"
    words = "mean less weighted variance"
    aversion: Parameter = parameter("The weight of the variance.", above=0)

    def value(self, outcomes: Array) -> Array:
        """The mean of the `outcomes`, less their weighted variance."""
        return jnp.mean(outcomes) - self.aversion * jnp.var(outcomes)

    def influence(self, outcomes: Array) -> Array:
        """The deviation of each of the `outcomes`, less its weighted square."""
        deviations = outcomes - jnp.mean(outcomes)
        return deviations - self.aversion * (deviations**2 - jnp.var(outcomes))


class Utility(Criterion):
    """The certainty equivalent under power utility:  E[X^(1−R)]^(1/(1−R))."""

    kind = "utility"
    words = "certainty equivalent"
    risk_words = "The mean less the certainty equivalent"
    risk_aversion: Parameter = parameter("Relative risk aversion R; 1 is log utility.", above=0)

    def fit(self, model: Any) -> Iterator[Condition]:
        """In any `model`, power utility is for outcomes that cannot be negative."""
        yield Condition("objective.outcome", self.outcome != "surplus", "can be negative, so it has no power utility")

    def value(self, outcomes: Array) -> Array:
        """The power mean of the `outcomes`."""
        return jnp.exp(log_power_mean(floored_log(outcomes), 1 - self.risk_aversion))

    def influence(self, outcomes: Array) -> Array:
        """value × ((X/value)^(1−R) − 1)/(1 − R), for each of the `outcomes` X."""
        value = self.value(outcomes)
        return value * log_influence(floored_log(outcomes) - jnp.log(value), 1 - self.risk_aversion)

    def risk(self, outcomes: Array) -> Array:
        """The risk premium of the `outcomes`."""
        return jnp.mean(outcomes) - self.value(outcomes)

    def penalty(self, outcomes: Array, smoothing: Array) -> Array:
        """Minus the certainty equivalent of the `outcomes`, which needs no `smoothing`."""
        return -self.value(outcomes)


class Custom(Criterion):
    """The user's own objective, in Python.

    Args:
        function: one path's X, from its `Path`. By default X is `outcome`.
        statistic: the value, from every path's X. By default their mean.
        most: false to make the value least.
    """

    function: Callable[[Path], Any] | None = eqx.field(static=True, default=None, kw_only=True)
    statistic: Callable[[Array], Any] | None = eqx.field(static=True, default=None, kw_only=True)
    most: bool = setting("Whether more is better.", default=True)

    @property
    def maximise(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Whether more is better."""
        return self.most

    @property
    def outcome_words(self) -> str:
        """What X is."""
        return outcome_in_words(self.function or self.outcome)

    def measure(self, model: Any, path: Path) -> Array:
        """The user's function of a `path`, or else the named outcome in the `model`."""
        return outcome_of(model, self.function or self.outcome, path)

    def value(self, outcomes: Array) -> Array:
        """The user's statistic of the `outcomes`."""
        return jnp.mean(outcomes) if self.statistic is None else one_number(self.statistic(outcomes), "The statistic")

    def influence(self, outcomes: Array) -> Array:
        """That of each of the `outcomes`: exact for a mean, and else by batch means."""
        return outcomes - jnp.mean(outcomes) if self.statistic is None else super().influence(outcomes)

    @property
    def _has_influence(self) -> bool:
        return self.statistic is None
