"""The rules of a projection. Each is called on a state, and gives `weights` and any `withdrawal`."""

from collections import OrderedDict
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core.parts import OptionalParameter, Parameter, Part, parameter, real, section, setting
from pensionjax.numerics.interpolation import gather
from pensionjax.problem import Record
from pensionjax.projection.funding import Calendar, Funding


class Withdrawals(NamedTuple):
    """Every usual way of drawing down, in one form so that all share one compilation. Amounts are yearly.

    wanted = amount + rate × fund + carried × the last withdrawal × adjustment

    The adjustment is 1 − `step` where the last withdrawal is over `upper` times the fund, 1 + `step` where it is under
    `lower` times the fund, and else 1. Those two are scalars, and the rest have an entry for each date.
    """

    amount: Array
    rate: Array
    carried: Array
    step: Array
    lower: Array
    upper: Array

    def __call__(self, calendar: Calendar, state: Record) -> Array:
        """The withdrawal that is wanted."""
        by_date = self.amount, self.rate, self.carried, self.step
        amount, rate, carried, step = (calendar.read(values, state.date) for values in by_date)
        fund, last = jnp.maximum(state.wealth, 0), state.last_withdrawal
        raised = jnp.where(last < self.lower * fund, 1 + step, 1.0)
        adjustment = jnp.where(last > self.upper * fund, 1 - step, raised)
        return amount + rate * fund + carried * last * adjustment


class Schedule(eqx.Module):
    """Weights by date alone, of shape (dates, assets), and any withdrawals.

    If it `borrows`, the fund can turn into a debt. It is owed in the last asset: a mix would be a short sale.
    """

    calendar: Calendar
    weights: Array
    withdrawals: Withdrawals | None = None
    borrows: bool = eqx.field(static=True, default=False)

    def __call__(self, state: Any) -> dict[str, Array]:
        """The decisions."""
        state = Record(state)
        choice = {"weights": self.calendar.read(self.weights, state.date)}
        if self.borrows and "wealth" in state:
            choice["weights"] = jnp.where(state.wealth < 0, np.eye(self.weights.shape[1])[-1], choice["weights"])
        if self.withdrawals is not None:
            choice["withdrawal"] = self.withdrawals(self.calendar, state)
        return choice


def squeezed(level: Array) -> Array:
    """A funding level, mapped onto (−1, 1), with most room near 1."""
    return (level - 1) / (1 + jnp.abs(level - 1))


def _passed(nodes: Array, point: Array) -> Array:
    """The share of each interval between rising `nodes` that lies below `point`."""
    return jnp.clip((point - nodes[:-1]) / jnp.diff(nodes), 0, 1)


def _node(place: Array, count: int) -> tuple[Array, Array]:
    """The node at or below a `place` such as 2.5, and the share of the way to the next."""
    node = jnp.clip(place.astype(jnp.int32), 0, count - 2)
    return node, place - node


class Table(Part):
    """Decisions by age and funding level: linear between the nodes, and flat beyond. Every fitted rule is one.

    Without limits the best weights are unbounded near an empty fund, and the best amounts are not. So a network's
    `weights` are then `in_amounts`: sums of money, in units of what is needed × (1 + |funding level − 1|).

    Attributes:
        weights: the weights at the nodes, shape (ages, funding levels, assets).
        spending_years: the fund over the yearly withdrawal, shape (ages, funding levels), if the rule decides that.
    """

    assets: tuple[str, ...] = setting("The names of the assets.")
    calendar: Calendar = section("The plan's dates.", fixed=True)
    funding: Funding = section("What the funding level means.", fixed=True)
    ages: Parameter = parameter("The nodes in age.", ndim=1, fixed=True)
    funding_levels: OptionalParameter = parameter(
        "The nodes in funding level. By default they are evenly spaced once `squeezed`.",
        default=None,
        ndim=1,
        fixed=True,
    )
    weights: Array = eqx.field(kw_only=True)
    spending_years: Array | None = eqx.field(default=None, kw_only=True)
    in_amounts: bool = setting("Whether the weights stand for amounts.", default=False)

    def _on_date(self, table: Array, date: Array) -> Array:
        """The row of `table` for `date`, between those of the two nearest ages."""
        _, covered = self.calendar.row(date)
        if len(self.ages) == 1:
            return covered * table[0]
        row, share = _node(jnp.sum(_passed(self.ages, date)), len(self.ages))
        return covered * ((1 - share) * table[row] + share * table[row + 1])

    def _at_level(self, row: Array, level: Array) -> Array:
        """One decision's `row`, interpolated at a funding level."""
        if (nodes := self.funding_levels) is not None:  # so few that a sum over all is quicker than a look-up
            rises, inverse_widths = jnp.diff(row), 1 / jnp.diff(nodes)
            passed = [jnp.clip((level - nodes[i]) * inverse_widths[i], 0, 1) for i in range(len(rises))]
            return sum((rises[i] * share for i, share in enumerate(passed)), start=row[0])
        node, share = _node((squeezed(level) + 1) * ((len(row) - 1) / 2), len(row))
        return gather(row, node) + share * gather(jnp.diff(row), node)

    def __call__(self, state: Any) -> dict[str, Array]:
        """The `weights`, of shape (assets,), and any yearly `withdrawal`.

        Args:
            state: the age as `date`, the fund as `wealth`, and `pay` if the salary is risky.
        """
        state = Record(state)
        level = self.funding.level(self.calendar, state)
        choice = {}
        if self.spending_years is not None:
            years = self._at_level(self._on_date(self.spending_years, state.date), level)
            choice["withdrawal"] = jnp.maximum(state.wealth, 0) / years
        weights = [self._at_level(row, level) for row in self._on_date(self.weights, state.date).T[:-1]]  # but the last
        if self.in_amounts:
            needed, paid_in = (self.calendar.read(x, state.date) for x in (self.funding.needed, self.funding.paid_in))
            invested = state.wealth + paid_in * state.get("pay", 1.0)
            scale = needed * (1 + jnp.abs(level - 1)) / jnp.where(invested == 0, 1.0, invested)
            weights = [scale * amount for amount in weights]
        return choice | {"weights": jnp.stack([*weights, 1 - sum(weights, real(0.0))])}

    def readings(self, ages: Any, levels: Any) -> dict[str, np.ndarray]:
        """The rule over a table of ages and funding levels.

        Args:
            ages: dates of the plan, in years, shape (ages,).
            levels: funding levels, where 1 is fully funded, shape (levels,).

        Returns:
            The `fund` there, each `weight.ASSET` and any yearly `withdrawal_rate`, each of shape (ages, levels).
            All are NaN where the fund would be negative.
        """
        return {name: np.asarray(values) for name, values in _readings(self, real(ages), real(levels)).items()}


@eqx.filter_jit
def _readings(table: Table, ages: Array, levels: Array) -> OrderedDict[str, Array]:
    def at(age: Array, level: Array) -> OrderedDict[str, Array]:
        needed, to_come = (table.calendar.read(x, age) for x in (table.funding.needed, table.funding.to_come))
        fund = level * needed - to_come
        fund = jnp.where(fund < -1e-6 * needed, jnp.nan, jnp.maximum(fund, 0))
        choice = table({"date": age, "wealth": fund})
        found = OrderedDict(fund=fund)
        found |= {f"weight.{asset}": weight for asset, weight in zip(table.assets, choice["weights"], strict=True)}
        if "withdrawal" in choice:
            found["withdrawal_rate"] = choice["withdrawal"] / fund
        return OrderedDict((name, jnp.where(jnp.isnan(fund), jnp.nan, value)) for name, value in found.items())

    return jax.vmap(jax.vmap(at, (None, 0)), (0, None))(ages, levels)
