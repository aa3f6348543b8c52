"""The usual ways of drawing down, and the usual ways of investing with one of those added."""

import abc
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.analysis import strategies as usual
from pensionjax.analysis.content import number, percent
from pensionjax.analysis.words import mix_in_words
from pensionjax.core.errors import InputError
from pensionjax.core.parts import Condition, OptionalParameter, Parameter, Part, parameter, real, section, setting
from pensionjax.problem import Weights
from pensionjax.projection import lives
from pensionjax.projection.funding import Calendar
from pensionjax.projection.model import Model
from pensionjax.projection.orders import Order, Proportional, best_in_order, ordered
from pensionjax.projection.rules import Schedule, Withdrawals


class Spending(Part):
    """A way of drawing down."""

    @abc.abstractmethod
    def withdrawals(self, model: Model) -> Withdrawals | None:
        """Its yearly withdrawals on the dates of `model`, or None if they are to be fitted."""

    def describe(self) -> str:
        """What following it means, as the end of a sentence."""
        return self.kind.replace("_", " ")


def _withdrawals(
    model: Model,
    *,
    amount: Any = 0.0,
    rate: Any = 0.0,
    carried: Any = 0.0,
    step: Any = 0.0,
    lower: Any = 0.0,
    upper: Any = 0.0,
) -> Withdrawals:
    """`Withdrawals`, in which one number stands for every date's."""

    def by_date(values: Any) -> Array:
        return jnp.broadcast_to(real(values), len(model.dates))

    return Withdrawals(by_date(amount), by_date(rate), by_date(carried), by_date(step), real(lower), real(upper))


def _first_and_later(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Whether each date is the first of retirement, and whether it is a later one."""
    since = np.arange(len(model.dates)) - model.plan.row(model.plan.retirement_age)
    return since == 0, since > 0


class Level(Spending):
    """The same withdrawal every year, in the plan's money: a share of the fund at retirement, or an amount."""

    kind = "level"
    rate: OptionalParameter = parameter("Its share of the fund at retirement.", default=None, at_least=0, rate=True)
    amount: OptionalParameter = parameter("Or else its yearly amount.", default=None, at_least=0)

    def conditions(self) -> Iterator[Condition]:
        """It has one size."""
        yield Condition("rate", (self.rate is None) != (self.amount is None), "or amount is needed, but not both")

    def withdrawals(self, model: Model) -> Withdrawals:
        """The first withdrawal, carried on through the dates of `model`."""
        if self.rate is None:
            return _withdrawals(model, amount=self.amount)
        first, later = _first_and_later(model)
        return _withdrawals(model, rate=self.rate * first, carried=later)

    def describe(self) -> str:
        """The size."""
        size = number(self.amount, trim=True) if self.rate is None else f"{percent(self.rate)} of the first fund"
        return f"level withdrawals of {size}"


class Share(Spending):
    """The same share of whatever the fund holds."""

    kind = "share"
    rate: Parameter = parameter("The yearly withdrawal over the fund.", at_least=0, rate=True)

    def withdrawals(self, model: Model) -> Withdrawals:
        """A steady rate on every date of `model`."""
        return _withdrawals(model, rate=self.rate)

    def describe(self) -> str:
        """The share."""
        return f"{percent(self.rate)} of the fund a year"


class LifeExpectancy(Spending):
    """The fund over the years for which the member can expect to draw it: for life, or without mortality to the end."""

    kind = "life_expectancy"

    def withdrawals(self, model: Model) -> Withdrawals:
        """A rate of one over  Δ Σ survival,  the price in `model` of an annuity due without interest."""
        plan = model.plan
        last = plan.end_age if model.mortality is None else max(model.mortality.last_age, plan.end_age)
        alive = jnp.maximum(lives.either_alive(model, plan.entry_age + plan.step_years * np.arange(plan.row(last))), 0)
        expected_steps = jnp.cumsum(alive[::-1])[::-1] / jnp.maximum(alive, 1e-12)  # Σ survival from each date
        expected_years = plan.step_years * jnp.maximum(expected_steps[: len(model.dates)], 1)
        return _withdrawals(model, rate=1 / expected_years)

    def describe(self) -> str:
        """The rule."""
        return "the fund over life expectancy"


class Guardrails(Spending):
    """A level withdrawal that is cut or raised, once a year, if its share of the fund has strayed from the first."""

    kind = "guardrails"
    rate: Parameter = parameter("The first withdrawal's share of the fund.", above=0, rate=True)
    band: Parameter = parameter("How far that share may stray, as a share of itself.", default=0.2, above=0, rate=True)
    adjustment: Parameter = parameter("The cut or the rise that follows.", default=0.1, at_least=0, rate=True)

    def withdrawals(self, model: Model) -> Withdrawals:
        """The first withdrawal, carried on through the dates of `model` and reviewed on birthdays."""
        first, later = _first_and_later(model)
        birthdays = model.dates % 1 == 0
        return _withdrawals(
            model,
            rate=self.rate * first,
            carried=later,
            step=self.adjustment * birthdays,
            lower=self.rate * (1 - self.band),
            upper=self.rate * (1 + self.band),
        )

    def describe(self) -> str:
        """The first rate and the rails."""
        return f"{percent(self.rate)} at first, within guardrails of {percent(self.band, 0)}"


class Optimal(Spending):
    """Whatever withdrawals are best, given the way of investing. They are fitted by gradient ascent."""

    kind = "optimal"

    def withdrawals(self, model: Model) -> None:
        """None is fixed, whatever the `model`."""

    def describe(self) -> str:
        """The rule."""
        return "the best withdrawals"


class Investing(usual.Investing):
    """A way of investing, and of drawing down where the plan leaves that open."""

    _stored_as = "projection.Investing"
    compiles_itself = False
    spending: Spending | None = section("How the fund is drawn, unless plan.withdrawal says.", default=None)
    order: Order | None = section("The order in which a household's accounts are drawn.", default=None)

    def weights_at(self, model: Model) -> Array:
        """The weights on each date of `model`, shape (dates, assets)."""
        return self.glide_path(model.held).at(model.plan.retirement_age - model.dates)

    def rule(self, model: Model) -> Any:
        """The rule for `model`: the weights by date, and any withdrawals."""
        if self.spending is None and model.plan.decides_withdrawals:
            raise InputError(
                f'The strategy "{self.kind}" does not say how to draw down. Set plan.withdrawal, or give it a '
                'spending rule, such as spending = {kind = "level", rate = 0.04} or {kind = "optimal"}.'
            )
        if self.spending is not None and not model.plan.decides_withdrawals:
            reason = "plan.withdrawal fixes the withdrawals" if model.plan.has_drawdown else "the plan has no drawdown"
            raise InputError(f'The strategy "{self.kind}" has a spending rule, but {reason}. Remove one of them.')
        if self.order is not None:
            ordered(model, self.order, None)  # so that a mistake is raised before any fit
        withdrawals = None if self.spending is None else self.spending.withdrawals(model)
        if withdrawals is None and self.spending is not None:
            rule = super().rule(model)
            return rule if self.order is None else best_in_order(rule.problem, self.order, rule)
        rule = Schedule(Calendar.of(model), self.weights_at(model), withdrawals, not model.constraints.long_only)
        return ordered(model, self.order or Proportional(), rule) if model.is_household else rule

    def describe(self, model: Model) -> str:
        """What following it means in `model`, in words."""
        parts = [part.describe() for part in (self.spending, self.order) if part is not None]
        return "; ".join([super().describe(model) + self._as_held(model), *parts])

    def _as_held(self, model: Model) -> str:
        """What the model's limits make of the weights, if they change any."""
        wanted, limits = self.weights_at(model), Weights(model.held, *model.constraints.bounds(len(model.held)))
        held = np.asarray(jax.vmap(lambda weights: limits.hold("weights", weights).value)(wanted))
        moved = np.abs(held - np.asarray(wanted)).max(axis=1)
        if moved.max() < 1e-3:
            return ""
        when = "" if np.ptp(held, axis=0).max() < 1e-3 else f" at {model.dates[moved.argmax()]:.4g}"
        return f", which the limits make {mix_in_words(held[moved.argmax()], model.held)}{when}"


class ConstantMix(Investing, usual.ConstantMix):
    """The same weights on every date, and a way of drawing down."""

    _stored_as = "projection.ConstantMix"
    kind = "constant_mix"


class GlidePath(Investing, usual.GlidePath):
    """Weights by years to retirement, which are negative after it, and a way of drawing down."""

    _stored_as = "projection.GlidePath"
    kind = "glide_path"


class Lifestyle(Investing, usual.Lifestyle):
    """A steady switch from one asset into another over the last years before retirement, and a way of drawing down."""

    _stored_as = "projection.Lifestyle"
    kind = "lifestyle"
    start: str | None = setting("The asset held before the switch. By default the first.", default=None)
    end: str | None = setting("The asset that it goes into. By default the second.", default=None)

    def _ends(self, assets: Sequence[str]) -> tuple[str, str]:
        return self.start or assets[0], self.end or assets[min(1, len(assets) - 1)]
