"""The outcomes of one path that objectives and limits are stated on."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.problem import Path, Record
from pensionjax.projection.account import Account


def retired(model: Account) -> slice:
    """The dates of retirement."""
    return slice(model.plan.row(model.plan.retirement_age), None)


def _at_retirement(model: Account, path: Path) -> Record:
    if not model.plan.has_drawdown:
        return path.final
    return Record({name: values[retired(model).start] for name, values in path.state.items()})


def _fund(model: Account, path: Path) -> Array:
    return path.final.wealth


def _retirement_fund(model: Account, path: Path) -> Array:
    state = _at_retirement(model, path)
    return state.wealth + (0.0 if model.annuity is None else state.annuity * model.annuity_price())


def _money_back(model: Account, path: Path) -> Array:
    paid_in = model.plan.initial_wealth + model.plan.step_years * jnp.sum(path.observed.contribution)
    return _retirement_fund(model, path) / paid_in


def _incomes(model: Account, path: Path) -> Array:
    if model.plan.has_drawdown:
        return path.observed.income[retired(model)]
    return (path.final.annuity + model.state_pension(model.plan.retirement_age))[None]


def _income(model: Account, path: Path) -> Array:
    ages = model.dates[retired(model)] if model.plan.has_drawdown else jnp.array([model.plan.retirement_age])
    alive = model.survival(ages)
    return jnp.sum(alive / jnp.sum(alive) * _incomes(model, path))


def _lowest_income(model: Account, path: Path) -> Array:
    return jnp.min(_incomes(model, path))


def _replacement_ratio(model: Account, path: Path) -> Array:
    working_dates = retired(model).start
    last_salary = path.observed.salary[working_dates - 1] if working_dates else model.salary.initial
    return _income(model, path) / last_salary


def _surplus(model: Account, path: Path) -> Array:
    unpaid = model.plan.step_years * jnp.sum(path.observed.unpaid)
    # The fund of a ruined path is empty but for rounding, which must not hide what went unpaid.
    return jnp.where(unpaid > 0, jnp.minimum(path.final.wealth, 0.0) - unpaid, path.final.wealth)


OUTCOMES = {
    "fund": _fund,
    "retirement_fund": _retirement_fund,
    "money_back": _money_back,
    "income": _income,
    "lowest_income": _lowest_income,
    "replacement_ratio": _replacement_ratio,
    "surplus": _surplus,
}


def obstacle(model: Account, name: Any) -> str:
    """Why `model` cannot have this outcome, or "" if it can."""
    if (
        name in ("income", "lowest_income", "replacement_ratio")
        and not model.plan.has_drawdown
        and model.annuity is None
    ):
        return "needs an income: add an annuity, or set plan.final_age above plan.retirement_age"
    is_known = callable(name) or name in (*OUTCOMES, "wealth") or type(model).summary is not Account.summary
    return "" if is_known else f"must be one of {', '.join(OUTCOMES)}"


def success(model: Account, path: Path) -> Array:
    """The chance that the member never lives to see a withdrawal cut: without mortality, one or zero."""
    if not model.plan.has_drawdown:
        return jnp.ones(())
    later = retired(model)
    return 1 - jnp.max(path.observed.ruined[later] * model.survival(model.dates[later]))


def paid_years(model: Account, path: Path) -> Array:
    """The years of retirement before a withdrawal is first cut."""
    ruined = path.observed.ruined[retired(model)]
    dates = len(ruined)
    first_cut = jnp.min(jnp.where(ruined > 0, np.arange(dates), dates), initial=dates)
    return model.plan.step_years * first_cut


def sustainable_withdrawal(model: Account, path: Path) -> Array:
    """The level withdrawal that would just empty the fund, from a path on which nothing is withdrawn.

    1 at date t costs W₀/Wₜ at retirement, so it is 1/(Δ Σ 1/Wₜ), for weights that do not depend on the fund.
    """
    funds = jnp.maximum(path.state.wealth[retired(model)], 1e-15)
    return 1 / (model.plan.step_years * jnp.sum(1 / funds))
