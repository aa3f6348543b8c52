"""What a rule is judged by: a statistic of one outcome X over all paths."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core.errors import InputError
from pensionjax.core.parts import Condition, OptionalParameter, Parameter, Part, parameter, real, setting
from pensionjax.numerics.means import log_influence, log_mean, log_power_mean, log_weight
from pensionjax.numerics.special import quick_log, safe_sqrt
from pensionjax.problem import Estimate, Objective, Path, Rewards, standard_error
from pensionjax.projection import outcomes as named
from pensionjax.projection.account import Account
from pensionjax.projection.tails import TRAINING_HALVINGS, tail_mean, tail_weights

_LEAST_AMOUNT = 1e-30  # stands for zero where logs are taken
_BATCHES = 32  # of paths, for the standard error of a statistic whose influence is not known
_LOSS_SMOOTHING = 1 / 3  # a target stays put, so its kink needs less rounding than a fitted threshold's


def _log(amounts: Array) -> Array:
    """The logs of amounts that may be zero."""
    return quick_log(jnp.maximum(amounts, _LEAST_AMOUNT))


def _typical_size(outcomes: Array) -> Array:
    """A size of the outcomes that a few large ones do not move."""
    return jax.lax.stop_gradient(jnp.mean(jnp.sqrt(jnp.abs(outcomes))) ** 2)


class Criterion(Part):
    """An objective that a config can name. A new one needs a `kind` and `value`.

    Attributes:
        maximise: false for a loss.
        words: what its value is called.
        risk_words: what `risk` is called.
    """

    maximise: ClassVar[bool] = True
    words: ClassVar[str] = "value that you defined"
    risk_words: ClassVar[str] = "Standard deviation"
    outcome: str = setting("The outcome X.", default="fund", choices=tuple(named.OUTCOMES))

    def fit(self, model: Account) -> Iterator[Condition]:
        """The conditions that it sets on the `model` that holds it. By default there are none."""
        yield from ()

    @property
    def outcome_words(self) -> str:
        """What X is."""
        return named.OUTCOMES[self.outcome].words

    @property
    def sign(self) -> float:
        """1 if more is better, and else −1."""
        return 1.0 if self.maximise else -1.0

    def measure(self, model: Account, path: Path) -> Array:
        """One path's X, which is one number. By default it is the named `outcome`.

        Args:
            model: the projection.
            path: one simulated path, with the dates along the first axis of its arrays.
        """
        return named.OUTCOMES[self.outcome].of(model, path)

    @abc.abstractmethod
    def value(self, outcomes: Array) -> Array:
        """The statistic by which a rule is judged, which is one number.

        Args:
            outcomes: X on each path, shape (paths,).
        """

    def influence(self, outcomes: Array) -> Array:
        """What each path adds to the value, to first order. Standard errors and paired differences come from it.

        By default it is found by batch means: each batch's own value is put on its first pair of paths, scaled so that
        `standard_error` gives the deviation of those values over √batches.

        Args:
            outcomes: X on each path, shape (paths,).

        Returns:
            One term for each path, with a mean of zero.
        """
        batches = min(_BATCHES, len(outcomes) // 2)
        pairs = len(outcomes) // 2 // batches  # in each
        values = jax.vmap(self.value)(outcomes[: 2 * batches * pairs].reshape(batches, -1))
        of_pair = (values - jnp.mean(values)) * pairs * safe_sqrt((batches - 1 / pairs) / (batches - 1.0))
        first_paths = 2 * pairs * np.arange(batches)
        return jnp.zeros_like(outcomes).at[first_paths].set(2 * of_pair)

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

    def of(self, model: Any) -> Objective:
        """The objective of `model`, as a `Problem` has it."""
        return _OnPaths(model)


class Figures(NamedTuple):
    """What is kept of a path.

    Attributes:
        outcome: X.
        limited: the outcome of each limit, shape (limits,), if there are any.
        success: the chance that no withdrawal is cut while the member lives.
        paid_years: the years of retirement before the first cut.
        sustainable: see `outcomes.sustainable_withdrawal`.
    """

    outcome: Array
    limited: Array | None
    success: Array
    paid_years: Array
    sustainable: Array


class _OnPaths(Objective):
    name = "objective"

    def __init__(self, model: Any) -> None:
        self.model, self.maximise = model, model.objective.maximise

    def outcome(self, path: Path) -> Any:
        model = self.model
        limited = None
        if model.limits is not None:
            limited = real([named.OUTCOMES[name].of(model, path) for name in model.limits.outcomes])
        return Figures(
            outcome=model.objective.measure(model, path),
            limited=limited,
            success=named.success(model, path),
            paid_years=named.paid_years(model, path),
            sustainable=named.sustainable_withdrawal(model, path) if model.plan.has_drawdown else real(0.0),
        )

    def estimate(self, outcomes: Any) -> Estimate:
        criterion = self.model.objective
        influence = criterion.influence(jax.lax.stop_gradient(outcomes.outcome))
        return Estimate(criterion.value(outcomes.outcome), standard_error(influence), influence)

    def merit(self, outcomes: Any) -> Array:
        return self.model.objective.merit(outcomes.outcome, real(0.0))


class _OnGrid(_OnPaths, Rewards):
    """A mean payoff of the last fund, which has a Bellman equation too."""

    def __init__(self, model: Any, payoff: Callable[[Array], Array], measure: Callable[[Array], Array]) -> None:
        Rewards.__init__(self, terminal=lambda state: payoff(state.wealth), measure=measure)
        _OnPaths.__init__(self, model)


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
        """The objective of `model`. On the last fund and without limits, the grid can solve it too."""
        if self.outcome == "fund" and model.limits is None:
            return _OnGrid(model, self.payoff, self.reported)
        return _OnPaths(model)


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
        return jnp.exp(self.curvature * _log(gain)), jnp.exp(self.curvature * _log(loss))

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

    def fit(self, model: Account) -> Iterator[Condition]:
        """In any `model`, power utility is for outcomes that cannot be negative."""
        yield Condition("objective.outcome", self.outcome != "surplus", "can be negative, so it has no power utility")

    def value(self, outcomes: Array) -> Array:
        """The power mean of the `outcomes`."""
        return jnp.exp(log_power_mean(_log(outcomes), 1 - self.risk_aversion))

    def influence(self, outcomes: Array) -> Array:
        """value × ((X/value)^(1−R) − 1)/(1 − R), for each of the `outcomes` X."""
        value = self.value(outcomes)
        return value * log_influence(_log(outcomes) - jnp.log(value), 1 - self.risk_aversion)

    def risk(self, outcomes: Array) -> Array:
        """The risk premium of the `outcomes`."""
        return jnp.mean(outcomes) - self.value(outcomes)

    def penalty(self, outcomes: Array, smoothing: Array) -> Array:
        """Minus the certainty equivalent of the `outcomes`, which needs no `smoothing`."""
        return -self.value(outcomes)


def _power_mean(amounts: list[Array], weights: list[Array], power: Array) -> Array:
    """(Σ weight × amount^power / Σ weight)^(1/power), over several arrays of one shape."""
    total = sum(map(jnp.sum, weights))
    logs = [_log(each) for each in amounts]
    log_weights = [log_weight(each / total) for each in weights]
    terms = list(zip(logs, log_weights, strict=True))
    peak = jnp.max(jnp.stack([jnp.max(weight + power * log) for log, weight in terms]))
    return jnp.exp(log_mean(terms, power, centre=logs[0][0], peak=peak, total=jnp.sum))


class LifetimeUtility(Utility):
    """The level income that is worth as much as the retirement's spending and bequest.

    With u the power utility, Sₜ the chance of being alive and b the strength of the bequest motive, a path is worth

        Σ discountᵗ [Sₜ Δ u(incomeₜ) + discount^Δ (Sₜ − Sₜ₊Δ) b u(bequest_floor + Wₜ₊Δ/b)]

    over the dates of retirement. Nobody outlives the plan. X is the constant that is worth as much when it is every
    argument of u.
    """

    kind = "lifetime_utility"
    words = "sure level income of equal worth"
    outcome: str = setting("What is spent.", default="income", choices=("income",))
    discount: Parameter = parameter("The yearly discount factor.", default=0.98, above=0, at_most=1)
    bequest: OptionalParameter = parameter(
        "The years of spending that an estate counts as. By default it counts for nothing.", default=None, above=0
    )
    bequest_floor: OptionalParameter = parameter(
        "The yearly income that heirs have anyway. By default the state pension.", default=None, at_least=0
    )

    def fit(self, model: Account) -> Iterator[Condition]:
        """The `model` has a retirement to spend in."""
        problem = "must be above plan.retirement_age, for the utility of spending in retirement"
        yield Condition("plan.final_age", model.plan.has_drawdown, problem)
        floor_is_used = self.bequest_floor is None or self.bequest is not None
        yield Condition("objective.bequest_floor", floor_is_used, "needs a bequest")

    @property
    def outcome_words(self) -> str:
        """What X is."""
        return "the level income that is worth as much as the path's"

    def measure(self, model: Account, path: Path) -> Array:
        """The power mean of the incomes and estates on a `path`, weighted by survival in the `model`."""
        plan, retired = model.plan, named.retired(model)
        ages = model.dates[retired]
        alive = model.survival(ages)  # Sₜ
        discounts = self.discount ** real(ages - plan.retirement_age)
        amounts = [path.observed.income[retired]]
        weights = [plan.step_years * discounts * alive]
        if self.bequest is not None:
            floor = plan.state_pension if self.bequest_floor is None else self.bequest_floor
            deaths = alive - jnp.append(alive[1:], 0.0)  # Sₜ − Sₜ₊Δ
            amounts.append(floor + jnp.maximum(path.next_state.wealth[retired], 0) / self.bequest)
            weights.append(self.bequest * discounts * self.discount**plan.step_years * deaths)
        return _power_mean(amounts, weights, 1 - self.risk_aversion)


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
        return super().outcome_words if self.function is None else "the path's outcome"

    def measure(self, model: Account, path: Path) -> Array:
        """The user's function of a `path`, or else the named outcome in the `model`."""
        return super().measure(model, path) if self.function is None else _one(self.function(path), "function")

    def value(self, outcomes: Array) -> Array:
        """The user's statistic of the `outcomes`."""
        return jnp.mean(outcomes) if self.statistic is None else _one(self.statistic(outcomes), "statistic")

    def influence(self, outcomes: Array) -> Array:
        """That of each of the `outcomes`: exact for a mean, and else by batch means."""
        return outcomes - jnp.mean(outcomes) if self.statistic is None else super().influence(outcomes)


def _one(value: Any, source: str) -> Array:
    if value is None or real(value).ndim:
        raise InputError(f"The objective's {source} must give one number, not {value!r:.60}.")
    return real(value)
