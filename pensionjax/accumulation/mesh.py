"""The grid in wealth, and the rule that is a table on it.

Points are uniform in asinh(2√(x/scale)): near zero the amount at risk goes like √x, and far out the value is linear.
"""

import math

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from pensionjax.accumulation.model import Plan, State
from pensionjax.numerics import quick
from pensionjax.numerics.interpolation import cell, cubic, lookup

_LAST_COORDINATE = math.asinh(2 * math.sqrt(1000))  # the last point is at 1,000 scales


def wealth_scale(plan: Plan) -> Array:
    """Half of all that is paid in."""
    return (plan.initial_wealth + plan.contribution_rate * (plan.horizon if plan.budget == "flow" else 1)) / 2


def wealth_nodes(scale: Array, points: int) -> Array:
    """The grid, from zero."""
    return scale * jnp.sinh(jnp.linspace(0, _LAST_COORDINATE, points)) ** 2 / 4


def wealth_position(scale: Array, points: int, wealth: Array) -> Array:
    """The fractional index of `wealth`."""
    x = 4 * jnp.clip(wealth / scale, 1e-14, 1e30)
    coordinate = quick.log(jnp.sqrt(x) + jnp.sqrt(1 + x))  # asinh √x
    return coordinate * ((points - 1) / _LAST_COORDINATE)


class GridRule(eqx.Module):
    """The optimum as a table in time, short rate and wealth.

    Weights are interpolated linearly, so they keep to the limits. Beyond the last point in wealth, which is 500 times
    all that is paid in, they have reached their limit and stay there, and value is linear.
    """

    _stored_as = "accumulation.GridRule"
    solved_until: Array  # the horizon
    scale: Array  # of the grid in wealth
    rates: Array  # (times, rate points): one rate point where the model is separable
    table: Array  # weights, (times, rate points, wealth points, assets)
    values: Array  # (times, rate points, wealth points)
    durations: Array  # (times,): with one rate point, the slope of log value in the rate

    def _positions(self, state: State) -> tuple[Array, Array]:
        """The fractional indices of time and rate."""
        time_position = state.time / self.solved_until * (len(self.rates) - 1)
        if self.rates.shape[1] == 1:
            return time_position, jnp.zeros(())
        rates = lookup(self.rates, time_position)
        return time_position, (state.rate - rates[0]) / (rates[1] - rates[0])

    def __call__(self, state: State) -> Array:
        """The optimal weights at `state`, shape (assets,)."""
        time_position, rate_position = self._positions(state)
        table = lookup(self.table, time_position)
        rate_points, points, assets = table.shape
        position = jnp.minimum(wealth_position(self.scale, points, state.wealth), points - 1)
        by_asset = table.reshape(rate_points * points, assets).T  # the rows for each rate lie end to end

        def at_rate_node(index: Array | int) -> Array:
            return jnp.stack([lookup(weights, index * points + position) for weights in by_asset])

        if rate_points == 1:
            return at_rate_node(0)
        index, share = cell(rate_position, rate_points)
        return (1 - share) * at_rate_node(index) + share * at_rate_node(index + 1)

    def value(self, state: State) -> Array:
        """The certainty equivalent from `state` on. For the wealth target it is in current salaries."""
        time_position, rate_position = self._positions(state)
        values, rates = lookup(self.values, time_position), lookup(self.rates, time_position)
        nodes = wealth_nodes(self.scale, values.shape[1])
        on_grid = jnp.minimum(state.wealth, nodes[-1])
        by_rate = cubic(nodes, values, wealth_position(self.scale, len(nodes), on_grid), on_grid)
        by_rate += (state.wealth - on_grid) * (values[:, -1] - values[:, -2]) / (nodes[-1] - nodes[-2])
        if len(rates) == 1:
            return by_rate[0] * jnp.exp(lookup(self.durations, time_position) * (state.rate - rates[0]))
        covers_rate = (rate_position >= 0) & (rate_position <= len(rates) - 1)
        return jnp.where(covers_rate, cubic(rates, by_rate, rate_position, state.rate), jnp.nan)
