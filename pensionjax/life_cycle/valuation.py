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
from pensionjax.life_cycle import expectation
from pensionjax.life_cycle.expectation import Worth, Year
from pensionjax.life_cycle.grid import FLOOR, RatioGrid
from pensionjax.life_cycle.model import Model
from pensionjax.life_cycle.policy import State, decide
from pensionjax.numerics.means import log_mean_of_two

Choices = tuple[Array, Array, Array]


def tabulate(model: Model, rule: Any, grid: RatioGrid, income: ArrayLike) -> Choices:
    """Consumption over `income` and the equity share at each age and ratio, and the annuitisation at each node."""

    def choices(age: Array, wealth: Array, income: ArrayLike) -> Choices:
        return jax.vmap(lambda w: decide(model.plan, model.annuity, rule, State(age, w, income)))(wealth)

    wealth, ages = expectation.ratios_of(model, grid) * income, jnp.asarray(model.ages, dtype=float)
    consumption, share, _ = jax.vmap(lambda age: choices(age, wealth, income))(ages)
    ratio = choices(jnp.asarray(float(model.plan.retirement_age)), wealth[:-1], model.plan.pension(income))[2]
    return consumption / income, share, ratio


def log_value(model: Model, choices: Choices, grid: RatioGrid, floor: ArrayLike = FLOOR) -> tuple[Array, Array]:
    """log V at entry under tabulated `choices`, and its relative error. Amounts below `floor` count as `floor`."""
    (years, level), price, ratios = expectation.years_of(model), model.annuity_price, expectation.ratios_of(model, grid)

    @expectation.recomputed
    def earlier(later: Array, chosen: tuple[Year, Array, Array]) -> tuple[Array, Array]:
        year, consumption, share = chosen
        purchase = choices[2], jnp.zeros(())
        tables, _ = expectation.next_year(model, grid, year, Worth(later[:-1]), price, lambda: purchase, floor)
        savings = ratios + (model.plan.inflow(year.age, 1.0) - consumption)
        log_savings, log_consumption = (jnp.log(jnp.where(x < floor, floor, x)) for x in (savings, consumption))
        alive, estate = expectation.outcomes(model, grid, tables, year, log_savings, share)
        future = expectation.certainty_equivalent(model, year, alive.value, estate)
        value = log_mean_of_two(log_consumption, future, year.time, model.preferences.time_power)
        return value, value

    first, values = jax.lax.scan(earlier, jnp.zeros(grid.points + 1), (years, *choices[:2]), reverse=True)
    return jnp.log(model.salary.initial) + level + first[-1], expectation.grid_error(grid, years, values)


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
