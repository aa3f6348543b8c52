"""The usual ways of investing and of drawing down, each of which gives a rule for any projection."""

import abc
from collections.abc import Iterator, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.analysis.content import number, percent
from pensionjax.core.errors import InputError, ParameterError
from pensionjax.core.family import Strategy
from pensionjax.core.parts import Condition, OptionalParameter, Parameter, Part, parameter, real, section, setting
from pensionjax.projection.funding import Calendar
from pensionjax.projection.model import Model
from pensionjax.projection.rules import Schedule, Withdrawals, at_points


class Spending(Part):
    """A way of drawing down."""

    @abc.abstractmethod
    def withdrawals(self, model: Model) -> Withdrawals:
        """Its yearly withdrawals on the dates of `model`."""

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
        alive = jnp.maximum(model.survival(plan.entry_age + plan.step_years * np.arange(plan.row(last))), 0)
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


class Investing(Strategy):
    """A way of investing, and of drawing down where the plan leaves that open. Weights are held to the limits."""

    spending: Spending | None = section("How the fund is drawn, unless plan.withdrawal says.", default=None)

    @abc.abstractmethod
    def weights_at(self, model: Model) -> Array:
        """The weights on each date of `model`, shape (dates, assets)."""

    @abc.abstractmethod
    def _in_words(self, model: Model) -> str: ...

    def _withdrawals(self, model: Model) -> Withdrawals | None:
        if self.spending is None and model.plan.decides_withdrawals:
            raise InputError(
                f'The strategy "{self.kind}" does not say how to draw down. Set plan.withdrawal, or give it a '
                'spending rule, such as spending = {kind = "level", rate = 0.04}.'
            )
        if self.spending is not None and not model.plan.decides_withdrawals:
            reason = "plan.withdrawal fixes the withdrawals" if model.plan.has_drawdown else "the plan has no drawdown"
            raise InputError(f'The strategy "{self.kind}" has a spending rule, but {reason}. Remove one of them.')
        return None if self.spending is None else self.spending.withdrawals(model)

    def rule(self, model: Model) -> Any:
        """The rule for `model`: the weights by date, and any withdrawals."""
        return Schedule(Calendar.of(model), self.weights_at(model), self._withdrawals(model))

    def describe(self, model: Model) -> str:
        """What following it means in `model`, in words."""
        return self._in_words(model) + ("" if self.spending is None else f"; {self.spending.describe()}")


def _sums_to_one(weights: Array) -> Condition:
    return Condition("weights", jnp.abs(weights.sum(axis=-1) - 1) < 1e-3, "must sum to 1: write 0.6 for 60%")


def _for_all_assets(weights: Array, model: Model) -> Array:
    """`weights`, with zero for any assets after those that they cover."""
    if (spare := len(model.held) - weights.shape[-1]) < 0:
        raise ParameterError("weights", f"of a strategy has more entries than the assets {', '.join(model.held)}")
    return jnp.pad(weights, [(0, 0)] * (weights.ndim - 1) + [(0, spare)])


def _mix_in_words(weights: Array, model: Model) -> str:
    shares = zip(model.held, np.asarray(_for_all_assets(weights, model)), strict=True)
    return ", ".join(f"{percent(share, 0)} {asset}" for asset, share in shares if abs(share) > 1e-6)


class ConstantMix(Investing):
    """The same weights on every date."""

    _stored_as = "projection.ConstantMix"
    kind = "constant_mix"
    weights: Parameter = parameter("The weights of the first assets, in order. They sum to 1.", ndim=1)

    def conditions(self) -> Iterator[Condition]:
        """The weights sum to one."""
        yield _sums_to_one(self.weights)

    def weights_at(self, model: Model) -> Array:
        """The weights, repeated for each date of `model`: shape (dates, assets)."""
        return jnp.tile(_for_all_assets(self.weights, model), (len(model.dates), 1))

    def _in_words(self, model: Model) -> str:
        return f"Always {_mix_in_words(self.weights, model)}"


class GlidePath(Investing):
    """Weights by years to retirement, which are negative after it. Beyond the first and last they stay level."""

    _stored_as = "projection.GlidePath"
    kind = "glide_path"
    years_to_retirement: Parameter = parameter("The dates at which the path bends.", ndim=1, fixed=True)
    weights: Parameter = parameter("A row for each, with the weights of the first assets in order.", ndim=2)
    interpolation: str = setting(
        "'linear' moves steadily between dates. 'step' takes up each row on its date and holds it until the next.",
        default="linear",
        choices=("linear", "step"),
    )

    def conditions(self) -> Iterator[Condition]:
        """There is a portfolio for each of some distinct dates."""
        years = self.years_to_retirement
        yield Condition("weights", len(self.weights) == len(years) > 0, "needs a row for each of years_to_retirement")
        yield Condition("years_to_retirement", jnp.diff(jnp.sort(years)) > 0, "must all differ")
        yield _sums_to_one(self.weights)

    @classmethod
    def with_cash(cls, path: Any, assets: Sequence[str]) -> Self:
        """The glide path that puts what another leaves over in cash.

        Args:
            path: as `read_glide_path` gives it, with a weight for each of `assets` but "cash".
            assets: the names of the assets that are held, in order.
        """
        risky = iter(np.asarray(path.weights).T)
        cash = 1 - np.asarray(path.weights).sum(axis=1)
        if "cash" not in assets and np.abs(cash).max() > 1e-3:
            raise InputError(f"The glide path holds cash, which is not among the assets {', '.join(assets)}.")
        weights = np.column_stack([cash if asset == "cash" else next(risky) for asset in assets])
        return cls(years_to_retirement=path.years_to_retirement, weights=weights, interpolation=path.interpolation)

    def weights_at(self, model: Model) -> Array:
        """The weights, interpolated at each date of `model`: shape (dates, assets)."""
        years = model.plan.retirement_age - model.dates
        order = jnp.argsort(self.years_to_retirement)
        nodes, weights = self.years_to_retirement[order], _for_all_assets(self.weights, model)[order]
        if self.interpolation == "step":
            nodes_to_come = jnp.sum(years[:, None] > nodes[:-1] + 1e-4, axis=1)
            return weights[nodes_to_come]
        return at_points(nodes, weights, years)

    def _in_words(self, model: Model) -> str:
        first, last = self.weights_at(model)[np.array([0, -1])]
        return f"From {_mix_in_words(first, model)} to {_mix_in_words(last, model)}"


class Lifestyle(Investing):
    """All in one asset, then a steady switch into another over the last years before retirement."""

    _stored_as = "projection.Lifestyle"
    kind = "lifestyle"
    switch_years: Parameter = parameter("The years before retirement over which the switch is made.", above=0)
    start: str | None = setting("The asset held before the switch. By default the first.", default=None)
    end: str | None = setting("The asset that it goes into. By default the second.", default=None)
    switched: Parameter = parameter("The share that is switched.", default=1.0, at_least=0, at_most=1, rate=True)

    def _assets(self, model: Model) -> tuple[str, str]:
        held = model.held
        start, end = self.start or held[0], self.end or held[min(1, len(held) - 1)]
        for key, name in {"start": start, "end": end}.items():
            if name not in held:
                raise ParameterError(key, f"of a lifestyle rule must be one of {', '.join(held)} (got {name!r})")
        return start, end

    def weights_at(self, model: Model) -> Array:
        """The linear switch at each date of `model`: shape (dates, assets)."""
        start, end = (real([asset == name for asset in model.held]) for name in self._assets(model))
        done = jnp.clip(1 - (model.plan.retirement_age - model.dates) / self.switch_years, 0, 1)
        return start + (self.switched * done)[:, None] * (end - start)

    def _in_words(self, model: Model) -> str:
        start, end = self._assets(model)
        years = number(self.switch_years, trim=True)
        return f"All {start}, with {percent(self.switched, 0)} switched to {end} over the last {years} years of work"
