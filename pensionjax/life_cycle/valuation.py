"""The value of a given rule, by the solver's recursion without its maximisation.

The grid holds only the ratio of wealth to income, so it serves rules whose choices scale with both.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pensionjax.core.parts import real
from pensionjax.core.results import Score, Status, status_of
from pensionjax.core.trees import frozen
from pensionjax.life_cycle import expectation
from pensionjax.life_cycle.accuracy import Track, relative_error
from pensionjax.life_cycle.expectation import Transitory, Worth, Year
from pensionjax.life_cycle.grid import FLOOR, RatioGrid
from pensionjax.life_cycle.model import Model
from pensionjax.life_cycle.policy import decide, state_in
from pensionjax.numerics import quick
from pensionjax.numerics.kernels import in_one_kernel
from pensionjax.numerics.means import log_mean_of_two


class Choices(NamedTuple):
    """A rule at each age, after each transitory outcome if there are any, and at each ratio."""

    consumption: Array  # over permanent income
    shares: Array  # with several assets along the second axis
    annuitisation_ratio: Array  # at each node: at retirement or, if gradual, a year on from each age


def tabulate(model: Model, rule: Any, grid: RatioGrid, permanent: ArrayLike) -> Choices:
    """The choices of `rule` for a member with this `permanent` income."""
    wealth, ages = expectation.ratios_of(model, grid) * permanent, jnp.asarray(model.ages, dtype=float)

    def spend(age: Array, transitory: Transitory | None) -> tuple[Array, Array]:
        income = permanent if transitory is None else permanent * transitory.factors
        states = jnp.broadcast_arrays(wealth, jnp.asarray(income))
        choose = jax.vmap(lambda w, y: decide(model, rule, state_in(model, age, w, y, permanent))[:2], out_axes=-1)
        consumption, shares = choose(*map(jnp.ravel, states))
        return consumption.reshape(states[0].shape) / permanent, shares

    def buy(age: Array) -> Array:
        pension = expectation.income_before_purchase(model, age) * permanent
        return jax.vmap(lambda w: decide(model, rule, state_in(model, age, w, pension, pension))[2])(wealth[:-1])

    retirement = model.plan.retirement_age
    if model.annuity.gradual:
        ratio = jax.vmap(buy)(jnp.clip(ages + 1, retirement, model.ages[-1]))
    else:
        ratio = buy(real(retirement))
    return Choices(*jax.vmap(spend)(ages, expectation.transitory_of(model)), ratio)


def log_value(model: Model, choices: Choices, grid: RatioGrid, floor: ArrayLike = FLOOR) -> tuple[Array, Array]:
    """log V at entry under tabulated `choices`, and its relative error. Amounts below `floor` count as `floor`."""
    years, level = expectation.years_of(model)
    ratios, rho = expectation.ratios_of(model, grid), model.preferences.time_power

    @expectation.recomputed
    def earlier(later: Array, dated: tuple[Year, Choices]) -> tuple[Array, tuple[Array, Track]]:
        year, (consumption, shares, ratio) = dated
        worth = Worth(later[:-1])
        table = worth.fit(grid, model.preferences.risk_power)
        tables, _ = expectation.next_year(model, grid, year, worth, table, lambda: (ratio, jnp.zeros(())), floor)
        income = 1.0 if year.transitory is None else year.transitory.factors
        savings = ratios + (model.plan.inflow(year.age, income) - consumption)
        log_savings, log_consumption = (quick.log(jnp.where(x < floor, floor, x)) for x in (savings, consumption))
        after = expectation.outcomes(model, grid, tables, year, log_savings.ravel(), shares)
        future = expectation.certainty_equivalent(model, year, after).reshape(savings.shape)
        value = log_mean_of_two(log_consumption, future, year.time, rho, quick)  # V^ρ = (1 − λ) c^ρ + λ Ω^ρ
        track = Track.of(log_savings, log_elasticity=year.time[1] + rho * (future - value))
        expected = expectation.before_transitory_shock(model, year.transitory, Worth(value))
        return expected.value, (grid.errors(table.value), track)

    by_age = jnp.broadcast_to(choices.annuitisation_ratio, (len(model.ages), grid.points))
    dated = years, choices._replace(annuitisation_ratio=by_age)
    beyond = jnp.zeros(grid.points + 1)
    first, (errors, tracks) = in_one_kernel(lambda: jax.lax.scan(earlier, beyond, dated, reverse=True))
    error = relative_error(model, grid, years, errors, tracks, by_age)
    return jnp.log(model.salary.initial) + level + first[-1], error


def value_on_grid(model: Model, rule: Any, grid: RatioGrid, scales: bool) -> Score:
    """The value of `rule`. Unless it is known that it `scales` with wealth and income, that is tested."""
    salary = model.salary.initial
    if scales:
        choices, scale_free = tabulate(model, rule, grid, salary), jnp.array(True)
    else:
        factors = jnp.array([1.0, 0.25, 8.0])
        tables = jax.vmap(lambda factor: tabulate(model, rule, grid, factor * salary))(factors)
        choices = Choices(*(table[0] for table in tables))
        differ = [jnp.any(jnp.abs(table - table[0]) > 1e-4 * (1 + jnp.abs(table[0]))) for table in tables]
        scale_free = ~jnp.any(jnp.stack(differ))
    # A value that moves with the floor is really zero.
    logs, errors = jax.vmap(lambda floor: log_value(model, choices, grid, floor))(FLOOR * jnp.array([1.0, 10.0]))
    value, lift = jnp.exp(logs[0]), logs[1] - logs[0]
    status = status_of((~scale_free, Status.NOT_SCALE_FREE), (lift > 1e-3, Status.NOTHING_LEFT))
    return Score(value, frozen(value * (errors[0] + jnp.abs(lift))), status)
