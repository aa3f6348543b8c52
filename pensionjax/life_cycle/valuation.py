"""The value of a given rule, by the solver's recursion without its maximisation.

The grid holds only the ratio of wealth to income, so it serves rules whose choices scale with both.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pensionjax.core.results import Score, Status, status_of
from pensionjax.core.trees import frozen
from pensionjax.life_cycle.expectation import Worth, aggregate, average, grid_error, next_year, outcomes
from pensionjax.life_cycle.grid import FLOOR, RatioGrid
from pensionjax.life_cycle.model import Model
from pensionjax.life_cycle.policy import State, decide
from pensionjax.life_cycle.preferences import Weights

Choices = tuple[Array, Array, Array]


def _ratios(model: Model, grid: RatioGrid) -> Array:
    """The nodes, and then the ratio at entry."""
    return jnp.append(jnp.asarray(grid.ratios), model.plan.initial_wealth / model.salary.initial + FLOOR)


def tabulate(model: Model, rule: Any, grid: RatioGrid, income: ArrayLike) -> Choices:
    """Consumption over `income` and the equity share at each age and ratio, and the annuitisation ratio at each node."""

    def choices(age: Array, wealth: Array, income: ArrayLike) -> Choices:
        return jax.vmap(lambda w: decide(model.plan, model.annuity, rule, State(age, w, income)))(wealth)

    wealth, ages = income * _ratios(model, grid), jnp.asarray(model.ages, dtype=float)
    consumption, share, _ = jax.vmap(lambda age: choices(age, wealth, income))(ages)
    ratio = choices(jnp.asarray(float(model.plan.retirement_age)), wealth[:-1], model.plan.pension(income))[2]
    return consumption / income, share, ratio


def log_value(model: Model, choices: Choices, grid: RatioGrid, floor: ArrayLike = FLOOR) -> tuple[Array, Array]:
    """log V at entry under tabulated `choices`, and its relative error. Amounts below `floor` count as `floor`."""
    weights, level = model.preferences.weights(model.death_probabilities)
    price, ratios = model.annuity_price, _ratios(model, grid)

    def earlier(later: Array, year: tuple[Array, Weights, Array, Array]) -> tuple[Array, Array]:
        age, (time, fate), consumption, share = year
        cubics, _ = next_year(model, grid, age, Worth(later[:-1]), price, lambda _: (choices[2], jnp.zeros(())), floor)
        savings = ratios + (model.plan.inflow(age, 1.0) - consumption)
        log_savings, log_consumption = (jnp.log(jnp.where(x < floor, floor, x)) for x in (savings, consumption))
        future = average(*outcomes(model, grid, cubics, age, fate, log_savings, share), model.preferences.risk_power)
        value = aggregate(model, time, log_consumption, future.value)
        return value, value[:-1]

    years = jnp.asarray(model.ages, dtype=float), weights, choices[0], choices[1]
    first, values = jax.lax.scan(earlier, jnp.zeros(grid.points + 1), years, reverse=True)
    return jnp.log(model.salary.initial) + level + first[-1], frozen(grid_error(grid, weights, values))


def value_on_grid(model: Model, rule: Any, grid: RatioGrid, scales: bool) -> Score:
    """The value of `rule`. Unless it is known that it `scales` with wealth and income, that is tested."""
    salary = model.salary.initial
    if scales:
        choices, scale_free = tabulate(model, rule, grid, salary), jnp.array(True)
    else:
        tables = jax.vmap(lambda factor: tabulate(model, rule, grid, factor * salary))(jnp.array([1.0, 0.25, 8.0]))
        choices = tables[0][0], tables[1][0], tables[2][0]
        scale_free = ~jnp.any(jnp.stack([jnp.any(jnp.abs(x - x[0]) > 1e-4 * (1 + jnp.abs(x[0]))) for x in tables]))
    # A value that moves with the floor is really zero.
    logs, errors = jax.vmap(lambda floor: log_value(model, choices, grid, floor))(FLOOR * np.array([1.0, 10.0]))
    status = status_of((~scale_free, Status.NOT_SCALE_FREE), (logs[1] - logs[0] > 1e-3, Status.NOTHING_LEFT))
    value = jnp.exp(logs[0])
    return Score(value, frozen(value * (errors[0] + jnp.abs(logs[1] - logs[0]))), status)
