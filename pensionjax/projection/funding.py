"""The funding level: the fund and the contributions to come, over what the plan needs."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core.compiled import compiled
from pensionjax.core.parts import real
from pensionjax.problem import Record, pilot
from pensionjax.projection.model import Model

_PILOT_PATHS = 512
_MOST_ANNUITISED = 0.9  # a larger share would make what is needed before the purchase unbounded


class Calendar(eqx.Module):
    """The dates that a rule is for."""

    first_age: int = eqx.field(static=True)
    step_years: float = eqx.field(static=True)
    dates: int = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model) -> "Calendar":
        """The model's."""
        return cls(model.plan.entry_age, model.plan.step_years, len(model.dates))

    @property
    def ages(self) -> np.ndarray:
        """The age at each date."""
        return self.first_age + self.step_years * np.arange(self.dates)

    def row(self, date: Any) -> tuple[Array, Array]:
        """The number of `date`, and a factor that is NaN if the rule is not for that date."""
        place = (real(date) - self.first_age) / self.step_years
        row = jnp.round(place).astype(jnp.int32)
        covered = (row >= 0) & (row < self.dates) & (jnp.abs(place - row) < 0.01)
        return jnp.clip(row, 0, self.dates - 1), jnp.where(covered, 1.0, jnp.nan)

    def read(self, values: Array, date: Any) -> Array:
        """The entry of `values` for `date`."""
        row, covered = self.row(date)
        return values[row] * covered


class Funding(eqx.Module):
    """funding level = (fund + `to_come`)/`needed`. Arrays have an entry for each date.

    Cash flows are valued at `growth`. What is needed is the value of the plan's level withdrawals. If it sets none, it
    is what an equal mix would have made of the member's savings at that growth, spent evenly through retirement.

    Attributes:
        growth: the typical yearly growth of an equal mix, after fees.
        paid_in: the contribution.
        to_come: the value of that and of all later contributions.
        needed: the value of what the plan needs.
        annuity: the value of 1 a year until the end, if the member lives to draw it.
    """

    growth: Array
    paid_in: Array
    to_come: Array
    needed: Array
    annuity: Array

    def level(self, calendar: Calendar, state: Record) -> Array:
        """The funding level in `state`."""
        to_come = calendar.read(self.to_come, state.date) * state.get("pay", 1.0)
        return (state.wealth + to_come) * (1 / calendar.read(self.needed, state.date))


def _typical_log_growth(model: Model) -> Array:
    """The mean yearly log growth of an equal mix, on a few of the scenarios that rules are fitted to."""
    equal = jnp.full(len(model.held), 1 / len(model.held))
    choice = {"withdrawal": 0.0, "weights": equal} if model.plan.decides_withdrawals else {"weights": equal}
    found = pilot(model, lambda state: choice, _PILOT_PATHS, jax.random.key(0), training=True)
    growths = found.each(lambda path: model.growth(equal, path.shock))
    return jnp.mean(jnp.log(jnp.maximum(growths, 1e-3))) / model.plan.step_years


@compiled
def funding_of(model: Model) -> Funding:
    """The model's `Funding`."""
    plan, ages = model.plan, real(model.dates)
    log_growth = _typical_log_growth(model)
    discounts = jnp.exp(-log_growth * (ages - plan.entry_age))

    def present_value(flows: Array) -> Array:
        """At each date, that of its own flow and all later ones."""
        return jnp.cumsum((flows * discounts)[::-1])[::-1] / discounts

    paid_in = model.mean_contribution(ages)
    to_come = present_value(paid_in)
    one_a_year = plan.step_years * plan.has_reached(ages, plan.retirement_age)
    # An annuity takes its share of the fund, so until it is bought the withdrawals need a fund that much larger.
    annuitised = 0.0 if model.annuity is None else jnp.minimum(model.annuity.share, _MOST_ANNUITISED)
    kept = jnp.where(plan.has_reached(ages, model.annuity_age), 1 - annuitised, 1.0)
    # What is needed is `amount` times the price of a yearly withdrawal of 1 or, with no drawdown, of 1 at entry.
    price = kept * present_value(one_a_year / kept) if plan.has_drawdown else 1 / discounts
    first_fund = plan.initial_wealth * jnp.exp(
        -log_growth * (model.joining_age - plan.entry_age)
    )  # as of the first date
    amount = (first_fund * kept[0] + to_come[0]) / price[0]
    if plan.withdrawal is not None:
        amount = jnp.where(plan.withdrawal > 0, plan.withdrawal, amount)
    alive = jnp.maximum(model.survival(ages), 1e-12)
    return Funding(
        growth=jnp.expm1(log_growth),
        paid_in=paid_in,
        to_come=to_come,
        needed=amount * price,
        annuity=present_value(one_a_year * alive) / alive,
    )
