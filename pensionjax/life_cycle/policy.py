"""States, decisions and the optimal rule."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pensionjax.core.errors import InputError
from pensionjax.core.parts import Condition, real, require
from pensionjax.life_cycle.grid import FLOOR, RatioGrid, hermite, node_slopes
from pensionjax.life_cycle.model import Annuitisation, Plan, within


class State(NamedTuple):
    """What a member knows at the start of a year.

    At the retirement age a rule is called twice. First, with the whole fund and only the state pension as income, it
    is asked for the annuitisation ratio. Then, with the annuity bought, it is asked for the rest.
    """

    age: ArrayLike
    wealth: ArrayLike
    income: ArrayLike


class Decision(NamedTuple):
    """What a rule returns. The model holds each choice to its limits."""

    consumption: ArrayLike
    equity_share: ArrayLike
    annuitisation_ratio: ArrayLike = 1.0


def as_arrays(state: State) -> tuple[Array, Array, Array]:
    """The age, wealth and income of `state`."""
    return real(state.age), real(state.wealth), real(state.income)


def year_index(age: Array, first_age: int, years: int) -> tuple[Array, Array]:
    """The row for `age` in a table by age, and a factor that is NaN beyond the table, where `jit` hides the error."""
    covered = (age >= first_age) & (age < first_age + years)
    require(Condition("age", covered, f"must be from {first_age} to {first_age + years - 1}, the ages of this rule"))
    return jnp.clip(age - first_age, 0, years - 1).astype(jnp.int32), jnp.where(covered, 1.0, jnp.nan)


def decide(plan: Plan, annuity: Annuitisation, rule: Any, state: State) -> tuple[Array, Array, Array]:
    """The three choices of `rule` at one state, within the limits."""
    age, wealth, income = as_arrays(state)
    choices = rule(State(age, wealth, income))
    if not isinstance(choices, Decision) or any(jnp.ndim(choice) for choice in choices):
        raise InputError("A life-cycle rule must return Decision(consumption, equity_share), with one number in each.")
    consumption, share, ratio = map(real, choices)
    least, most = plan.consumption_limits(age, income)
    cash = wealth + plan.inflow(age, income)
    return within(consumption, least, jnp.where(most <= cash, most, cash)), within(share, 0, 1), annuity.applied(ratio)


class Limited(eqx.Module):
    """Another rule, held to a model's limits."""

    rule: Any
    plan: Plan
    annuity: Annuitisation

    def __call__(self, state: State) -> Decision:
        return Decision(*decide(self.plan, self.annuity, self.rule, state))


def split_cash(grid: RatioGrid, consumption: Array, cash: Array) -> tuple[Array, Array]:
    """Consumption and savings out of `cash`, given the `consumption` that goes with saving each node's ratio.

    Below the cash that goes with the least savings, all is consumed.
    """
    savings = real(grid.ratios)
    rises = jnp.maximum(jnp.diff(consumption), 0)
    widths = jnp.diff(savings) + rises
    slopes = node_slopes(widths, rises)
    edges = consumption + savings
    cell = jnp.searchsorted(jax.lax.stop_gradient(edges[1:-1]), cash, method="scan_unrolled")
    cells = jnp.stack([edges[:-1], savings[:-1], consumption[:-1], widths, rises, slopes[:-1], slopes[1:]], axis=-1)
    edge, saved, consumed, width, rise, first, last = jnp.unstack(cells[cell], axis=-1)
    part = within((cash - edge) / width, 0, 1)
    more = within(hermite(part, rise, first * width, last * width), 0, part * width)
    return jnp.where(cash <= edges[0], cash, consumed + more), saved + (part * width - more)


def annuitisation_ratio(target: Array, price: Array, wealth: ArrayLike, income: ArrayLike) -> Array:
    """The share of a fund to spend so that annuities, the state pension counted at their price, are `target` of all."""
    positive = jnp.asarray(wealth) > 0
    ratio = target - (1 - target) * price * income / jnp.where(positive, wealth, 1.0)
    return jnp.where(positive | (income == 0), within(ratio, 0, 1), 0.0)


class OptimalRule(eqx.Module):
    """The solved policy. It holds for any wealth and income, and keeps to the model's limits.

    Attributes:
        consumption: at unit income, the consumption that goes with each node's savings, shape (ages, points).
        equity_share: the share that goes with them, continued beyond 0 and 1 so that the limits stay sharp.
        annuity_target: the share of wealth and pensions, valued at `annuity_price`, that a retiree wants as pensions.
    """

    consumption: Array
    equity_share: Array
    annuity_target: Array
    annuity_price: Array
    plan: Plan
    annuity: Annuitisation

    def __call__(self, state: State) -> Decision:
        age, wealth, income = as_arrays(state)
        years, points = self.consumption.shape
        grid = RatioGrid(points)
        row, covered = year_index(age, self.plan.entry_age, years)
        cash = wealth + self.plan.inflow(age, income)
        unit = jnp.where(income > 2 * FLOOR * cash, income, jnp.where(cash > 0, 2 * FLOOR * cash, 1.0))
        wish, _ = split_cash(grid, self.consumption[row], cash / unit)
        consumption = within(unit * wish, *self.plan.consumption_limits(age, income))
        savings = jnp.maximum(cash - consumption, 0) / unit
        share = grid.interpolate(self.equity_share[row], jnp.log(savings + FLOOR))
        ratio = self.annuity.applied(annuitisation_ratio(self.annuity_target, self.annuity_price, wealth, income))
        return Decision(covered * consumption, covered * within(share, 0, 1), ratio)
