"""The outcomes of one path that objectives and limits are stated on."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.problem import Path, Record
from pensionjax.projection import lives
from pensionjax.projection.account import Account
from pensionjax.projection.household import BOTH

_LAST_LOOKED_AT = 0.05  # beyond the plan, the lowest income is sought at ages that so many reach


def retired(model: Account) -> slice:
    """The dates of retirement."""
    return slice(model.plan.row(model.plan.retirement_age), None)


def _at_retirement(model: Account, path: Path) -> Record:
    if not model.plan.has_drawdown:
        return path.final
    return Record({name: values[retired(model).start] for name, values in path.state.items()})


def _fund(model: Account, path: Path) -> Array:
    return model.fund(path.final)


def _retirement_fund(model: Account, path: Path) -> Array:
    state = _at_retirement(model, path)
    if model.annuity is None:
        return model.fund(state)
    return model.fund(state) + state.annuity * model.annuity_price(state.get("alive", 0))


def _money_back(model: Account, path: Path) -> Array:
    first = sum(pot.initial for pot in model.pots.values()) if model.is_household else model.plan.initial_wealth
    paid_in = first + model.plan.step_years * jnp.sum(path.observed.contribution)
    return _retirement_fund(model, path) / paid_in


def standard_of_living(model: Account, path: Path) -> Array:
    """A household's spending on each date, over what those alive must spend to live as one does on 1."""
    if model.partner is None:
        return path.choice.spending
    return path.choice.spending / jnp.where(path.state.alive == BOTH, model.partner.spending_scale, 1.0)


def _incomes(model: Account, path: Path) -> tuple[Array, Array]:
    """The yearly income on each date of retirement, and the chance of being alive then.

    An annuity that is bought as the plan ends is followed for life, at the path's own mean inflation.
    """
    plan, later = model.plan, retired(model)
    incomes = (path.choice.spending if model.is_household else path.observed.income)[later]
    alive = lives.alive_along(model, path)[later]
    if model.is_household or model.annuity is None or model.annuity_age < plan.end_age or model.mortality is None:
        return incomes, alive
    steps = np.arange(plan.row(model.mortality.last_age) - len(model.dates))
    money, ages = "real" if model.annuity.indexed else "nominal", plan.end_age + plan.step_years * steps
    log_growth = jnp.mean(jnp.log(jax.vmap(lambda shock: model.conversion(shock, money))(path.shock)))
    for_life = path.final.annuity * jnp.exp(log_growth * steps) + model.state_pension(ages)
    return jnp.append(incomes, for_life), jnp.append(alive, model.survival(ages))


def _income(model: Account, path: Path) -> Array:
    incomes, alive = _incomes(model, path)
    return jnp.sum(alive / jnp.sum(alive) * incomes)


def _lowest_income(model: Account, path: Path) -> Array:
    incomes, alive = _incomes(model, path)
    in_plan = np.arange(len(incomes)) <= len(model.dates[retired(model)])
    return jnp.min(jnp.where(in_plan | (alive >= _LAST_LOOKED_AT), incomes, jnp.inf))


def _replacement_ratio(model: Account, path: Path) -> Array:
    working_dates = retired(model).start
    last_salary = path.observed.salary[working_dates - 1] if working_dates else model.salary.initial
    return _income(model, path) / last_salary


def _surplus(model: Account, path: Path) -> Array:
    unpaid = model.plan.step_years * jnp.sum(path.observed.unpaid)
    # The fund of a ruined path is empty but for rounding, which must not hide what went unpaid.
    return jnp.where(unpaid > 0, jnp.minimum(_fund(model, path), 0.0) - unpaid, _fund(model, path))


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
    if name == "replacement_ratio" and model.is_household and model.plan.retirement_age == model.plan.entry_age:
        return "needs a salary: set plan.retirement_age above plan.entry_age"
    is_known = (
        callable(name)
        or name in (*OUTCOMES, *["wealth"] * (not model.is_household))
        or type(model).summary is not Account.summary
    )
    return "" if is_known else f"must be one of {', '.join(OUTCOMES)}"


def success(model: Account, path: Path) -> Array:
    """The chance that nobody lives to be ruined within the plan: without mortality, one or zero."""
    if not model.plan.has_drawdown:
        return jnp.ones(())
    later = slice(None) if model.is_household else retired(model)
    ruin = jnp.max(path.observed.ruined[later] * lives.alive_along(model, path)[later])
    if not model.constraints.long_only:
        ruin = jnp.maximum(ruin, (path.final.wealth < 0) * model.survival(model.plan.end_age))
    return 1 - ruin


def outliving(model: Account) -> Array | None:
    """The chance that somebody is alive when the plan ends, or None if nobody has a mortality."""
    if model.mortality is None and getattr(model.partner, "mortality", None) is None:
        return None
    return lives.either_alive(model, model.plan.end_age)


def paid_years(model: Account, path: Path) -> Array:
    """The years of retirement before ruin."""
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
