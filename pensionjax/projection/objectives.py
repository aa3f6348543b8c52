"""The objective that only a projection has: the utility of spending and of a bequest."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.core.parts import Condition, OptionalParameter, Parameter, is_valid, parameter, real, setting
from pensionjax.core.trees import frozen
from pensionjax.numerics.means import log_influence, log_mean, log_weight
from pensionjax.problem import Estimate, Objective, Path, standard_error
from pensionjax.problem.criteria import OnPaths, Utility, floored_log
from pensionjax.projection import lives
from pensionjax.projection import outcomes as named
from pensionjax.projection.account import Account


def _power_mean(amounts: list[Array], weights: list[Array], power: Array) -> Array:
    """(Σ weight × amount^power / Σ weight)^(1/power), over several arrays of one shape."""
    total = sum(map(jnp.sum, weights))
    logs = [floored_log(each) for each in amounts]
    log_weights = [log_weight(each / total) for each in weights]
    terms = list(zip(logs, log_weights, strict=True))
    peak = jnp.max(jnp.stack([jnp.max(weight + power * log) for log, weight in terms]))
    return jnp.exp(log_mean(terms, power, centre=logs[0][0], peak=peak, total=jnp.sum))


class LifetimeUtility(Utility):
    """The level income that is worth as much as the retirement's spending and bequest.

    With u the power utility, Sₜ the chance of being alive and b the strength of the bequest motive, a path is worth

        Σ discountᵗ [Sₜ Δ u(incomeₜ) + discount^Δ (Sₜ − Sₜ₊Δ) b u(bequest_floor + Wₜ₊Δ/b)]

    over the dates of retirement. Nobody outlives the plan. X is the constant that is worth as much when it is every
    argument of u. For a household, the income is spending over the scale of those alive, and all dates count.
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
        yield Condition("objective", isinstance(model, Account), "is a projection's: use ExpectedUtility, or Utility")
        problem = "must be above plan.retirement_age, for the utility of spending in retirement"
        yield Condition("plan.final_age", model.plan.has_drawdown, problem)
        floor_is_used = self.bequest_floor is None or self.bequest is not None
        yield Condition("objective.bequest_floor", floor_is_used, "needs a bequest")

    @property
    def outcome_words(self) -> str:
        """What X is."""
        return "the level income that is worth as much as the path's"

    def _terms(self, model: Account, path: Path) -> tuple[list[Array], list[Array]]:
        """The incomes and any estates on a path, and their weights."""
        plan, dates = model.plan, slice(None) if model.is_household else named.retired(model)
        ages = model.dates[dates]
        alive = lives.alive_along(model, path)[dates]  # Sₜ
        discounts = self.discount ** real(ages - ages[0])
        amounts = [named.standard_of_living(model, path) if model.is_household else path.observed.income[dates]]
        weights = [plan.step_years * discounts * alive]
        if self.bequest is not None:
            floor = plan.state_pension if self.bequest_floor is None else self.bequest_floor
            deaths = alive - jnp.append(alive[1:], 0.0)  # Sₜ − Sₜ₊Δ
            amounts.append(floor + jnp.maximum(model.fund(path.next_state)[dates], 0) / self.bequest)
            weights.append(self.bequest * discounts * self.discount**plan.step_years * deaths)
        return amounts, weights

    def measure(self, model: Account, path: Path) -> Array:
        """The power mean of the incomes and estates on a `path`, weighted by survival in the `model`."""
        return _power_mean(*self._terms(model, path), 1 - self.risk_aversion)

    def of(self, model: Any) -> Objective:
        """The objective of `model`."""
        return super().of(model) if getattr(model, "partner", None) is None else _OfACouple(self, model)


class _OfACouple(OnPaths):
    """The sooner the first death, the fewer years a path holds. So each X counts by the sum of its path's weights."""

    criterion: Any

    def outcome(self, path: Path) -> tuple[Array, Array]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return super().outcome(path), sum(map(jnp.sum, self.criterion._terms(self.problem, path)[1]), real(0.0))

    def judged(self, outcomes: Any) -> tuple[Array, Array]:
        level, weight, *_ = jax.tree.leaves(outcomes)
        return level, weight

    def estimate(self, outcomes: Any) -> Estimate:
        (levels, weights), power = self.judged(outcomes), 1 - self.criterion.risk_aversion
        value = _power_mean([levels], [weights], power)
        influence = frozen(value * weights / jnp.mean(weights) * log_influence(floored_log(levels / value), power))
        return Estimate(value * jnp.where(is_valid(self.criterion), 1.0, jnp.nan), standard_error(influence), influence)

    def merit(self, outcomes: Any) -> Array:
        return self.estimate(outcomes).value
