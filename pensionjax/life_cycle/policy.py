"""States, decisions and the optimal rule."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pensionjax.core.errors import InputError
from pensionjax.core.parts import Condition, real, require
from pensionjax.life_cycle.annuity import Annuitisation
from pensionjax.life_cycle.consumption import split_cash
from pensionjax.life_cycle.grid import FLOOR, RatioGrid
from pensionjax.life_cycle.model import Model
from pensionjax.life_cycle.plan import Plan
from pensionjax.numerics import quick
from pensionjax.numerics.kernels import flat, once
from pensionjax.numerics.projection import Projection
from pensionjax.numerics.special import within
from pensionjax.problem import Record


class State(NamedTuple):
    """What a member knows at the start of a year.

    At the retirement age a rule is called twice. First it is asked for the annuitisation ratio: `wealth` is then the
    whole fund, and `income` is the state pension (zero if there is none), not the last salary. Then, with the annuity
    bought, it is asked for the rest. Under gradual annuitisation, every later age is the same, with all of the pension
    so far as `income`.

    Attributes:
        age: in whole years.
        wealth: the fund, before this year's income.
        income: this year's salary or pension.
    """

    _stored_as = "life_cycle.State"
    age: ArrayLike
    wealth: ArrayLike
    income: ArrayLike

    @property
    def permanent_income(self) -> ArrayLike:
        """The same as `income`."""
        return self.income

    @property
    def date(self) -> ArrayLike:
        """The age, under the name that the rules of any `Problem` know it by."""
        return self.age


class TransitoryState(NamedTuple):
    """The `State` that rules get where transitory shocks or unemployment part income from its permanent level.

    Attributes:
        age: in whole years.
        wealth: the fund, before this year's income.
        income: this year's salary, benefit or pension.
        permanent_income: the salary without this year's transitory factor, or the pension.
    """

    age: ArrayLike
    wealth: ArrayLike
    income: ArrayLike
    permanent_income: ArrayLike

    @property
    def date(self) -> ArrayLike:
        """The age."""
        return self.age


AnyState = State | TransitoryState | Record  # a record, where a model has further states


def state_in(model: Model, age: ArrayLike, wealth: ArrayLike, income: ArrayLike, permanent: ArrayLike) -> AnyState:
    """The kind of state that `model` gives to rules."""
    return (
        TransitoryState(age, wealth, income, permanent)
        if model.salary.has_transitory_risk
        else State(age, wealth, income)
    )


class Decision(NamedTuple):
    """What a rule returns. The model holds each choice to its limits.

    Attributes:
        consumption: in money.
        equity_share: the share of savings in equity. With several risky assets, one share for each; a single number
            then leaves all but the first unheld.
        annuitisation_ratio: the share of the fund that buys an annuity, at the ages when one is on sale.
    """

    consumption: ArrayLike
    equity_share: ArrayLike
    annuitisation_ratio: ArrayLike = 1.0


def asked(rule: Any, state: AnyState) -> tuple[Decision, dict[str, Any]]:
    """What `rule` decides, and any further decisions that it gives by returning a dict."""
    choices = rule(state)
    if isinstance(choices, Decision):
        return choices, {}
    given = dict(choices) if isinstance(choices, Mapping) else {}
    if "weights" in given:
        given["equity_share"] = real(given.pop("weights"))[:-1]
    if not {"consumption", "equity_share"} <= given.keys():
        raise InputError("A life-cycle rule must return Decision(consumption, equity_share), or a dict of those.")
    return Decision(**{name: given.pop(name) for name in Decision._fields if name in given}), given


def as_arrays(state: AnyState) -> tuple[Array, Array, Array]:
    """The age, wealth and income of `state`."""
    return real(state.date), real(state.wealth), real(state.income)


def year_index(age: Array, first_age: int, years: int) -> tuple[Array, Array]:
    """The row for `age` in a table by age, and a factor that is NaN beyond the table, where `jit` hides the error."""
    covered = (age >= first_age) & (age < first_age + years)
    require(Condition("age", covered, f"must be from {first_age} to {first_age + years - 1}, the ages of this rule"))
    return jnp.clip(age - first_age, 0, years - 1).astype(jnp.int32), jnp.where(covered, 1.0, jnp.nan)


def portfolio_of(wanted: ArrayLike, assets: int | None) -> Array:
    """Shares with no short sale and no borrowing. `assets` is None where the market is given as equity alone."""
    shares = real(wanted)
    if shares.shape not in ((), (assets,)):
        each = "" if assets is None else f", or {assets} shares"
        raise InputError(f"A life-cycle rule must return Decision(consumption, equity_share), with one share{each}.")
    if assets is None:
        return within(shares, 0, 1)
    held = within(shares if shares.ndim else shares * (np.arange(assets) == 0), 0, np.inf)
    return held / within(jnp.sum(held), 1, np.inf)


def _decide(plan: Plan, annuity: Annuitisation, assets: int | None, rule: Any, state: AnyState) -> Decision:
    age, wealth, income = as_arrays(state)
    (consumption, shares, ratio), further = asked(rule, jax.tree.map(real, state))
    if further:
        raise InputError(f"The rule gives {next(iter(further))!r}, which is not a decision of this model.")
    if real(consumption).ndim or real(ratio).ndim:
        raise InputError("A life-cycle rule must return Decision(consumption, equity_share), with one number in each.")
    least, most = plan.consumption_limits(age, income)
    cash = wealth + plan.inflow(age, income)
    consumption = within(real(consumption), least, jnp.where(most <= cash, most, cash))
    return Decision(consumption, portfolio_of(shares, assets), annuity.applied(real(ratio)))


def _assets(model: Model) -> int | None:
    return len(model.market.assets) if model.market.several else None


def decide(model: Model, rule: Any, state: AnyState) -> tuple[Array, Array, Array]:
    """The three choices of `rule` at one state, within the limits."""
    consumption, shares, ratio = map(jnp.asarray, _decide(model.plan, model.annuity, _assets(model), rule, state))
    return consumption, shares, ratio


class Limited(eqx.Module):
    """Another rule, held to a model's limits."""

    _stored_as = "life_cycle.Limited"
    rule: Any
    plan: Plan
    annuity: Annuitisation
    assets: int | None = eqx.field(static=True, default=None)

    @classmethod
    def to(cls, model: Model, rule: Any) -> "Limited":
        """`rule` within the limits of `model`."""
        return cls(rule, model.plan, model.annuity, _assets(model))

    def __call__(self, state: AnyState) -> Decision:
        return _decide(self.plan, self.annuity, self.assets, self.rule, state)


def annuitisation_ratio(target: Array, price: Array, wealth: ArrayLike, income: ArrayLike) -> Array:
    """The share of a fund to spend so that annuities, the state pension counted at their price, are `target` of all."""
    positive = jnp.asarray(wealth) > 0
    ratio = target - (1 - target) * price * income / jnp.where(positive, wealth, 1.0)
    return jnp.where(positive | (income == 0), within(ratio, 0, 1), 0.0)


class OptimalRule(eqx.Module):
    """The solved policy. It holds for any wealth and income, and keeps to the model's limits.

    Attributes:
        consumption: for each age, a table of consumption against cash at unit permanent income.
        equity_share: for each age, a table of the shares against savings, continued beyond their limits.
        annuity_target: the share of wealth and pensions, valued at `annuity_price`, that a retiree wants as pensions.
            Under gradual annuitisation, both have an entry for each age.
        plan: the terms that it keeps to.
        annuity: the annuity on offer.
        nearest_portfolio: with several risky assets, what brings the table's shares within their limits.
    """

    _stored_as = "life_cycle.OptimalRule"
    consumption: Array
    equity_share: Array
    annuity_target: Array
    annuity_price: Array
    plan: Plan
    annuity: Annuitisation
    nearest_portfolio: Projection | None = None

    def __call__(self, state: AnyState) -> Decision:
        """The member's best decision.

        Args:
            state: her age in whole years, and her wealth and income in money.
        """
        return self._decision(self.consumption.ravel(), self.equity_share.ravel(), state)

    def for_many_dates(self) -> Callable[[AnyState], Decision]:
        """The same rule, with its tables laid out once for a loop."""
        return partial(self._decision, flat(self.consumption), flat(self.equity_share))

    def _decision(self, spending: Array, investing: Array, state: AnyState) -> Decision:
        age, wealth, income = as_arrays(state)
        permanent = real(getattr(state, "permanent_income", state.income))
        row, covered = year_index(age, self.plan.entry_age, len(self.consumption))
        cash = wealth + self.plan.inflow(age, income)

        # The tables are in units of permanent income. With next to none, a unit is taken that keeps cash within them.
        least_unit = 2 * FLOOR * cash
        unit = jnp.where(permanent > least_unit, permanent, jnp.where(cash > 0, least_unit, 1.0))
        unconstrained = unit * split_cash(spending, cash / unit, self.consumption.shape[1], row)[0]
        consumption, _ = self.plan.permitted(age, income, once(unconstrained))

        savings = jnp.maximum(cash - consumption, 0) / unit
        shares = self.plan.mandated(age, self._shares(investing, row, savings))

        target, price = (x[row] if x.ndim else x for x in (self.annuity_target, self.annuity_price))
        ratio = self.annuity.applied(annuitisation_ratio(target, price, wealth, income))
        return Decision(covered * consumption, covered * shares, ratio)

    def _shares(self, table: Array, row: Array, savings: Array) -> Array:
        grid = RatioGrid(self.equity_share.shape[1] - 1)
        continued = grid.read_coefficients(table, self.equity_share.shape[2], row, quick.log(savings + FLOOR))
        if self.nearest_portfolio is None:
            return within(continued[0], 0, 1)
        nearest = jnp.vectorize(self.nearest_portfolio, signature="(n)->(n)")
        return within(nearest(jnp.stack(continued, -1)).T, 0, 1)
