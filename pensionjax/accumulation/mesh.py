"""The grid in wealth, and the rule that is a table on it.

Points are uniform in asinh(2√(x/scale)): near zero the amount at risk goes like √x, and far out the value is linear.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.accumulation.model import Plan, State
from pensionjax.numerics.special import quick_log

_REACH = math.asinh(2 * math.sqrt(1000))  # the last point is at 1,000 scales


def wealth_scale(plan: Plan) -> Array:
    """Half of all that is paid in."""
    return (plan.initial_wealth + plan.contribution_rate * (plan.horizon if plan.budget == "flow" else 1)) / 2


def wealth_nodes(scale: Array, points: int) -> Array:
    """The grid, from zero."""
    return scale * jnp.sinh(jnp.linspace(0, _REACH, points)) ** 2 / 4


def wealth_position(scale: Array, points: int, wealth: Array) -> Array:
    """The fractional index of `wealth`."""
    x = 4 * jnp.clip(wealth / scale, 1e-14, 1e30)
    return quick_log(jnp.sqrt(x) + jnp.sqrt(1 + x)) * ((points - 1) / _REACH)


def cell(position: Array, points: int) -> tuple[Array, Array]:
    """The node below a fractional index, and the share of the way to the next. Beyond the ends, the end."""
    position = jnp.where(
        position < 0, 0, jnp.where(position > points - 1, points - 1, position)
    )  # `clip` halves slopes
    index = jnp.minimum(position.astype(jnp.int32), points - 2)
    return index, position - index


def lookup(table: Array, position: Array) -> Array:
    """Linear interpolation along the first axis of `table`."""
    if len(table) == 1:
        return table[0]
    index, share = cell(position, len(table))
    below, above = (table.at[i].get(mode="promise_in_bounds", wrap_negative_indices=False) for i in (index, index + 1))
    return below + share * (above - below)


def cubic(nodes: Array, values: Array, position: Array, point: Array) -> Array:
    """The cubic through the four nodes around `position`, at `point`. Values run along the last axis."""
    first = jnp.clip(jax.lax.stop_gradient(position).astype(jnp.int32) - 1, 0, len(nodes) - 4)
    near, values = (jax.lax.dynamic_slice_in_dim(array, first, 4, axis=-1) for array in (nodes, values))
    own = jnp.eye(4, dtype=bool)
    factors = jnp.where(own, 1.0, (point - near) / jnp.where(own, 1.0, near[:, None] - near))
    return jnp.sum(values * (factors[:, 0] * factors[:, 1] * factors[:, 2] * factors[:, 3]), axis=-1)


class GridRule(eqx.Module):
    """The optimum as a table in time, short rate and wealth.

    Weights are interpolated linearly, so they keep to the limits. Beyond the last point in wealth, which is 500 times
    all that is paid in, they have reached their limit and stay there, and value is linear.
    """

    solved_until: Array  # the horizon
    scale: Array
    rates: Array  # (times, rate points): one rate point where the model is separable
    table: Array  # weights, (times, rate points, wealth points, assets)
    values: Array  # (times, rate points, wealth points)
    durations: Array  # (times,): with one rate point, the slope of log value in the rate

    def _now(self, state: State) -> tuple[Array, Array]:
        """The fractional indices of time and rate."""
        now = state.time / self.solved_until * (len(self.rates) - 1)
        if self.rates.shape[1] == 1:
            return now, jnp.zeros(())
        rates = lookup(self.rates, now)
        return now, (state.rate - rates[0]) / (rates[1] - rates[0])

    def __call__(self, state: State) -> Array:
        """The optimal weights."""
        now, row = self._now(state)
        table = lookup(self.table, now)
        rows, points, assets = table.shape
        position = jnp.minimum(wealth_position(self.scale, points, state.wealth), points - 1)
        columns = table.reshape(rows * points, assets).T

        def in_row(index: Array | int) -> Array:
            return jnp.stack([lookup(column, index * points + position) for column in columns])

        if rows == 1:
            return in_row(0)
        index, share = cell(row, rows)
        return (1 - share) * in_row(index) + share * in_row(index + 1)

    def value(self, state: State) -> Array:
        """The certainty equivalent from `state` on. For the wealth target it is in current salaries."""
        now, row = self._now(state)
        values, rates = lookup(self.values, now), lookup(self.rates, now)
        nodes = wealth_nodes(self.scale, values.shape[1])
        inside = jnp.minimum(state.wealth, nodes[-1])
        column = cubic(nodes, values, wealth_position(self.scale, len(nodes), inside), inside)
        column += (state.wealth - inside) * (values[:, -1] - values[:, -2]) / (nodes[-1] - nodes[-2])
        if len(rates) == 1:
            return column[0] * jnp.exp(lookup(self.durations, now) * (state.rate - rates[0]))
        return jnp.where((row >= 0) & (row <= len(rates) - 1), cubic(rates, column, row, state.rate), jnp.nan)
