"""What a life-cycle model must meet, beyond the ranges of its fields."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp

from pensionjax.core.compiled import compiled
from pensionjax.core.parts import Condition
from pensionjax.life_cycle.market import LARGEST_SHOCK
from pensionjax.life_cycle.overrides import refusals


def conditions_of(model: Any) -> Iterator[Condition]:
    """Those on structure, and then those on values."""
    yield from refusals(model)
    first, last, retirement = model.mortality.first_age, model.mortality.last_age, model.plan.retirement_age
    yield Condition("plan.entry_age", model.plan.entry_age >= first, f"must be at least {first}, for this mortality")
    yield Condition("plan.retirement_age", retirement < last, f"must be below {last}, when all are dead")
    pricing, first_sale = model.pricing_mortality, model.plan.entry_age if model.annuity.deferred else retirement
    yield Condition(
        "annuity.mortality",
        (pricing.first_age <= first_sale) & (retirement < pricing.last_age),
        f"must cover the ages at which annuities are first sold and first paid, {first_sale} and {retirement}",
    )
    yield Condition(
        "salary.centre",
        model.salary.centre == "mean" or model.salary_shocks == "lognormal",
        "has no force on normal shocks: set it to 'mean', or set salary.shocks to 'lognormal'",
    )
    yield from _compiled_conditions(model)


@compiled
def _compiled_conditions(model: Any) -> list[Condition]:
    """Compiled as one, because they run whenever a model is built."""
    return list(_value_conditions(model))


def _value_conditions(model: Any) -> Iterator[Condition]:
    market, salary, plan, tastes = model.market, model.salary, model.plan, model.preferences
    last_working = plan.retirement_age - 1
    working = jnp.minimum(model.ages, last_working)  # the last one stands in for every later age
    deaths, mean_return = model.death_probabilities, 1 + market.risk_free_rate + market.equity_premium
    yield Condition(
        "market.equity_premium",
        jnp.all(mean_return > 0),
        "leaves equity a mean gross return of zero or less: raise it",
    )
    yield Condition(
        "market.volatility",
        jnp.all(mean_return > LARGEST_SHOCK * market.volatility) | (market.shocks == "lognormal")
        if market.several
        else market.equity_return(-LARGEST_SHOCK) > 0,
        "lets a normal return wipe out the fund. Lower it, or set market.shocks to 'lognormal'",
    )
    if salary.career is not None:
        yield Condition(
            "salary.career",
            salary.career.covers(plan.entry_age, last_working),
            f"must cover every working age, from {plan.entry_age} to {last_working}",
        )
        levels = salary.career.level(working)
        yield Condition(
            "salary.career",
            jnp.all((levels > 0) & jnp.isfinite(levels)),
            "must give a positive, finite salary at every working age. A polynomial starts with its constant, and "
            "is of the log salary unless logarithmic is false",
        )
    yield Condition(
        "salary.profile_hump",
        jnp.all(salary.profile(working) > 0) & jnp.all((salary.mean_growth(working) > 0) | (working == last_working)),
        "and profile_slope make the salary zero or negative before retirement: move them toward 0",
    )
    yield Condition(
        "salary.unhedgeable_volatility",
        jnp.all(model.income_growth(working, -jnp.sign(salary.exposure) * LARGEST_SHOCK, -LARGEST_SHOCK) > 0),
        "with salary.exposure lets a normal shock wipe out the salary. Lower it, or set salary.shocks to 'lognormal'",
    )
    if salary.transitory_volatility is not None:
        yield Condition(
            "salary.transitory_volatility",
            jnp.all(model.transitory_factor(working, -LARGEST_SHOCK, False) > 0),
            "lets a normal shock wipe out a year's salary. Lower it, or set salary.shocks to 'lognormal'",
        )
    if salary.unemployment_probability is not None:
        yield Condition(
            "salary.unemployment_income",
            (salary.unemployed > 0) | (salary.unemployment_probability == 0) | plan.liquid,
            "of zero leaves nothing to consume while savings are locked: raise it, or set plan.liquid to true",
        )
    yield Condition(
        "plan.retirement_age",
        jnp.all((deaths < 1) | (model.ages > last_working)),
        "is an age that nobody reaches under this mortality: lower it",
    )
    if model.annuity.deferred or model.pricing_mortality is not model.mortality:
        first = plan.entry_age if model.annuity.deferred else plan.retirement_age
        yield Condition(
            "annuity.mortality",
            model.pricing_mortality.survival(first, plan.retirement_age + 0.5) > 0,
            "has everyone dead by retirement, so it gives no price",
        )
    funded = plan.max_contribution_rate + plan.employer_contribution_rate + plan.initial_wealth > 0
    yield Condition(
        "plan.max_contribution_rate",
        funded | (((tastes.bequest == 0) | (tastes.bequeathed(0.0, 1.0) > 0)) & (plan.pension(1.0) > 0)),
        "leaves nothing to bequeath or to retire on, so the value vanishes: raise it",
    )
    yield Condition(
        "plan.initial_wealth",
        (plan.initial_wealth <= 1e6 * salary.initial) | (tastes.eis <= 0.5) | plan.liquid,
        "is over a million salaries, beyond the grid for locked savings and eis above 0.5: lower it",
    )
    yield from tastes.limit_conditions(deaths)
