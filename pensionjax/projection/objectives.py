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
from pensionjax.numerics.means import NEVER, log_mean, log_power_mean
from pensionjax.numerics.special import exprel, quick_log, safe_sqrt
from pensionjax.problem import Estimate, Objective, Path, Rewards, standard_error
from pensionjax.projection import outcomes as named
from pensionjax.projection.account import Account
from pensionjax.projection.tails import tail_mean, tail_weights

NOTHING = 1e-30  # stands for zero where logs are taken
_SECTIONS = 32
_LOSS_BLUR = 1 / 3  # a target stays where it is, so its kink needs less rounding than a fitted threshold's
_TRAINING_HALVINGS = 24


class Criterion(Part):
    """An objective that a config can name. A new one needs a `kind` and `value`.

    Attributes:
        maximise: false for a loss.
        words: what its value is called.
        risk_words: what `risk` is called.
    """

    maximise: ClassVar[bool] = True
    words: ClassVar[str] = "objective"
    risk_words: ClassVar[str] = "Standard deviation"
    outcome: str = setting("The outcome X.", default="fund", choices=tuple(named.OUTCOMES))

    def fit(self, model: Account) -> Iterator[Condition]:
        """What it requires of the model."""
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
        """One path's X."""
        return named.OUTCOMES[self.outcome].of(model, path)

    @abc.abstractmethod
    def value(self, outcomes: Array) -> Array:
        """The statistic of every path's X."""

    def influence(self, outcomes: Array) -> Array:
        """What each path adds to the value, to first order. Standard errors and paired differences come from it.

        By default the sample is cut into sections, and each section's own value is put on its first pair of paths.
        """
        sections = min(_SECTIONS, len(outcomes) // 2)
        pairs = len(outcomes) // 2 // sections
        values = jax.vmap(self.value)(outcomes[: 2 * sections * pairs].reshape(sections, -1))
        spread = (values - jnp.mean(values)) * pairs * safe_sqrt((sections - 1 / pairs) / (sections - 1.0))
        return jnp.zeros_like(outcomes).at[2 * pairs * np.arange(sections)].set(2 * spread)

    def merit(self, outcomes: Array, blur: Array) -> Array:
        """What ascent climbs. Kinks may be smoothed over `blur` times the size of X, which falls as ascent goes on."""
        return self.sign * self.value(outcomes)

    def risk(self, outcomes: Array) -> Array:
        """What a frontier sets against the mean of X."""
        return safe_sqrt(jnp.var(outcomes))

    def penalty(self, outcomes: Array, blur: Array) -> Array:
        """What a frontier's ascent charges for: `risk`, or something that rises with it."""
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
        model, ruined = self.model, path.observed.ruined[named.retired(self.model)]
        limited = [named.OUTCOMES[name].of(model, path) for name in (model.limits.outcomes if model.limits else ())]
        return Figures(
            model.objective.measure(model, path),
            real(limited) if limited else None,
            named.success(model, path),
            model.plan.step_years
            * jnp.min(jnp.where(ruined > 0, np.arange(len(ruined)), len(ruined)), initial=len(ruined)),
            named.sustainable_withdrawal(model, path) if model.plan.has_drawdown else real(0.0),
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
        """What each outcome is worth. More is better."""

    def reported(self, mean: Array) -> Array:
        """The value, from the mean payoff."""
        return mean

    def value(self, outcomes: Array) -> Array:
        return self.reported(jnp.mean(self.payoff(outcomes)))

    def influence(self, outcomes: Array) -> Array:
        payoffs = self.payoff(outcomes)
        return jax.grad(self.reported)(jnp.mean(payoffs)) * (payoffs - jnp.mean(payoffs))

    def of(self, model: Any) -> Objective:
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
        """Minus the squared shortfall."""
        return -(jnp.maximum(self.target - outcomes, 0) ** 2)

    def reported(self, mean: Array) -> Array:
        """The root."""
        return safe_sqrt(-mean)

    def risk(self, outcomes: Array) -> Array:
        """The value itself."""
        return self.value(outcomes)

    def penalty(self, outcomes: Array, blur: Array) -> Array:
        """Its square."""
        return -jnp.mean(self.payoff(outcomes))


class LossAversion(_MeanPayoff):
    """E of (X − target)^curvature above the target, and of −aversion × (target − X)^curvature below it."""

    kind = "loss_aversion"
    words = "mean gain less weighted loss"
    risk_words = "Mean curved loss below the target"
    target: Parameter = parameter("The outcome that divides gains from losses.")
    aversion: Parameter = parameter("How much more a loss counts than a gain.", default=2.25, above=0)
    curvature: Parameter = parameter("The power of gains and losses.", default=0.88, above=0)

    def _gain_and_loss(self, outcomes: Array, blur: Array | None = None) -> tuple[Array, Array]:
        gap = outcomes - self.target
        size = jnp.abs(gap) if blur is None else jnp.hypot(gap, blur * _LOSS_BLUR * _size(outcomes))
        gain, loss = (jnp.maximum((size + side) / 2, NOTHING) for side in (gap, -gap))
        return jnp.exp(self.curvature * quick_log(gain)), jnp.exp(self.curvature * quick_log(loss))

    def payoff(self, outcomes: Array) -> Array:
        """The curved gain, or the weighted curved loss."""
        gain, loss = self._gain_and_loss(outcomes)
        return jnp.where(outcomes > self.target, gain, -self.aversion * loss)

    def merit(self, outcomes: Array, blur: Array) -> Array:
        """The same, with the kink at the target rounded."""
        gain, loss = self._gain_and_loss(outcomes, blur)
        return jnp.mean(gain - self.aversion * loss)

    def risk(self, outcomes: Array) -> Array:
        """The mean curved loss."""
        return jnp.mean(self._gain_and_loss(outcomes)[1])

    def penalty(self, outcomes: Array, blur: Array) -> Array:
        """The same, rounded."""
        return jnp.mean(self._gain_and_loss(outcomes, blur)[1])


def _size(outcomes: Array) -> Array:
    """A typical size of the outcomes, which a few large ones do not move."""
    return jax.lax.stop_gradient(jnp.mean(jnp.sqrt(jnp.abs(outcomes))) ** 2)


class MeanCVaR(Criterion):
    """The mean of the worst `level` of outcomes, plus mean_weight × E[X]. The member commits at the start."""

    kind = "mean_cvar"
    words = "mean of the worst outcomes, plus a share of the mean"
    risk_words = "The mean less the mean of the worst outcomes"
    level: Parameter = parameter("The share of outcomes that are the worst.", default=0.05, above=0, rate=True)
    mean_weight: Parameter = parameter("The weight of the mean.", default=0.0, at_least=0)

    def value(self, outcomes: Array) -> Array:
        """The maximum over t of  t − E[max(t − X, 0)]/level,  plus the weighted mean."""
        return tail_mean(outcomes, self.level) + self.mean_weight * jnp.mean(outcomes)

    def influence(self, outcomes: Array) -> Array:
        """The best t moves the value only to second order."""
        threshold = tail_weights(outcomes, self.level)[1]
        terms = self.mean_weight * outcomes - jnp.maximum(threshold - outcomes, 0) / self.level
        return terms - jnp.mean(terms)

    def merit(self, outcomes: Array, blur: Array) -> Array:
        """The value, with t fitted to each batch and the kink there rounded."""
        return self.mean_weight * jnp.mean(outcomes) - self.penalty(outcomes, blur)

    def risk(self, outcomes: Array) -> Array:
        """How far the worst outcomes fall below the mean."""
        return jnp.mean(outcomes) - tail_mean(outcomes, self.level)

    def penalty(self, outcomes: Array, blur: Array) -> Array:
        """Minus the mean of the worst outcomes."""
        return -tail_mean(outcomes, self.level, blur * _size(outcomes), _TRAINING_HALVINGS)


class MeanVariance(Criterion):
    """E[X] − aversion × Var[X]. The member commits to the rule at the start."""

    kind = "mean_variance"
    words = "mean less weighted variance"
    aversion: Parameter = parameter("The weight of the variance.", above=0)

    def value(self, outcomes: Array) -> Array:
        """The sample's mean, less its weighted variance."""
        return jnp.mean(outcomes) - self.aversion * jnp.var(outcomes)

    def influence(self, outcomes: Array) -> Array:
        """Each path's deviation, less its weighted square."""
        deviations = outcomes - jnp.mean(outcomes)
        return deviations - self.aversion * (deviations**2 - jnp.var(outcomes))


class Utility(Criterion):
    """The certainty equivalent under power utility:  E[X^(1−R)]^(1/(1−R))."""

    kind = "utility"
    words = "certainty equivalent"
    risk_words = "The mean less the certainty equivalent"
    risk_aversion: Parameter = parameter("Relative risk aversion R; 1 is log utility.", above=0)

    def fit(self, model: Account) -> Iterator[Condition]:
        """Power utility is for outcomes that cannot be negative."""
        yield Condition("objective.outcome", self.outcome != "surplus", "can be negative, so it has no power utility")

    def value(self, outcomes: Array) -> Array:
        """The power mean."""
        return jnp.exp(log_power_mean(quick_log(jnp.maximum(outcomes, NOTHING)), 1 - self.risk_aversion))

    def influence(self, outcomes: Array) -> Array:
        """value × ((X/value)^(1−R) − 1)/(1 − R)."""
        value = self.value(outcomes)
        gaps = quick_log(jnp.maximum(outcomes, NOTHING)) - jnp.log(value)
        return value * gaps * exprel((1 - self.risk_aversion) * gaps)

    def risk(self, outcomes: Array) -> Array:
        """The risk premium."""
        return jnp.mean(outcomes) - self.value(outcomes)

    def penalty(self, outcomes: Array, blur: Array) -> Array:
        """Minus the certainty equivalent."""
        return -self.value(outcomes)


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
        """There is a retirement to spend in."""
        problem = "must be above plan.retirement_age, for the utility of spending in retirement"
        yield Condition("plan.final_age", model.plan.has_drawdown, problem)
        yield Condition(
            "objective.bequest_floor", self.bequest_floor is None or self.bequest is not None, "needs a bequest"
        )

    @property
    def outcome_words(self) -> str:
        """What X is."""
        return "the level income that is worth as much as the path's"

    def measure(self, model: Account, path: Path) -> Array:
        """The weighted power mean of the path's incomes and estates."""
        later, plan = named.retired(model), model.plan
        ages = model.dates[later]
        alive, discounts = model.survival(ages), self.discount ** real(ages - plan.retirement_age)
        amounts, weights = [path.observed.income[later]], [plan.step_years * discounts * alive]
        if self.bequest is not None:
            floor = plan.state_pension if self.bequest_floor is None else self.bequest_floor
            amounts.append(floor + jnp.maximum(path.next_state.wealth[later], 0) / self.bequest)
            deaths = alive - jnp.append(alive[1:], 0.0)
            weights.append(self.bequest * discounts * self.discount**plan.step_years * deaths)
        total, power = sum(map(jnp.sum, weights)), 1 - self.risk_aversion
        terms = [
            (quick_log(jnp.maximum(x, NOTHING)), jnp.where(w > 0, jnp.log(jnp.where(w > 0, w, 1.0) / total), NEVER))
            for x, w in zip(amounts, weights, strict=True)
        ]
        peak = jnp.max(jnp.stack([jnp.max(log_weights + power * logs) for logs, log_weights in terms]))
        return jnp.exp(log_mean(terms, power, terms[0][0][0], peak, jnp.sum))


class Custom(Criterion):
    """The user's own objective, in Python.

    Args:
        function: one path's X, from its `Path`. By default X is `outcome`.
        statistic: the value, from every path's X. By default their mean.
        most: false to make the value least.
    """

    words = "objective"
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
        """The user's function."""
        return super().measure(model, path) if self.function is None else _one(self.function(path), "function")

    def value(self, outcomes: Array) -> Array:
        """The user's statistic."""
        return jnp.mean(outcomes) if self.statistic is None else _one(self.statistic(outcomes), "statistic")

    def influence(self, outcomes: Array) -> Array:
        """A mean's is exact."""
        return outcomes - jnp.mean(outcomes) if self.statistic is None else super().influence(outcomes)


def _one(value: Any, source: str) -> Array:
    if value is None or real(value).ndim:
        raise InputError(f"The objective's {source} must give one number, not {value!r:.60}.")
    return real(value)
