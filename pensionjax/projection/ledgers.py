"""One path of a projection, year by year, in a table that adds up."""

from collections import OrderedDict
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.analysis.content import Columns
from pensionjax.analysis.verbs import as_key, as_rule
from pensionjax.core.code import afresh
from pensionjax.core.errors import InputError
from pensionjax.core.parts import real
from pensionjax.core.registry import family_of
from pensionjax.core.trees import checked
from pensionjax.problem import Record, dynamics
from pensionjax.problem.rollout import rollout
from pensionjax.projection import budget, lives
from pensionjax.projection.model import Model

if TYPE_CHECKING:
    import pandas as pd


def _one_fund(model: Model, date: Array, state: Record, choice: Record, shock: Record) -> dict[str, Array]:
    seen, years = model.observe(date, state, choice), model.plan.step_years
    withdrawal, growth = model.withdrawals(date, state, choice)[1], model.growth(choice.weights, shock)
    pensions = state.get("annuity", 0.0) + model.state_pension(date)
    invested = state.wealth + years * (seen["contribution"] - withdrawal)
    grown = model.grown(date, invested, growth)
    return {
        "other_income": years * pensions,
        "withdrawals": years * withdrawal,
        "spending": years * seen["income"],
        "unpaid": years * seen["unpaid"],
        "fund.opening": state.wealth,
        "fund.paid_in": years * seen["contribution"],
        "fund.drawn": years * withdrawal,
        "fund.growth": grown - invested,
        "fund.annuitised": model.annuitised(date + years, grown),
    }


def _household(model: Model, date: Array, state: Record, choice: Record, shock: Record) -> dict[str, Array]:
    moves, growth = budget.moves(model, date, state, choice), model.growth(choice.weights, shock)
    year = moves.year
    row = {
        "people": sum(lives.heads(state), real(0.0)),
        "salary": year.salary,
        "other_income": year.other_income,
        "benefit": year.benefit,
        "withdrawals": sum(moves.withdrawals.values()),
        "saved": sum(moves.deposits.values()) + sum(year.contributions.values()),
        "tax": year.tax,
        "expenses": year.expenses - moves.unpaid,
        "spending": choice.spending,
        "unpaid": moves.unpaid,
    }
    for name, invested in moves.invested(state).items():
        grown, tax = model.grown(date, invested, growth), budget.growth_tax(model, name, invested, growth, shock)
        row |= {
            f"{name}.opening": budget.balance(state, name),
            f"{name}.paid_in": moves.deposits[name] + year.contributions[name] + year.employers[name],
            f"{name}.drawn": moves.withdrawals[name],
            f"{name}.growth": grown - invested,
            f"{name}.growth_tax": tax,
            f"{name}.annuitised": model.annuitised(date + 1, grown - tax) * (name == model.annuity_account),
        }
    return row


@eqx.filter_jit
def _rows(model: Model, rule: Any, key: Array, number: Array) -> tuple[OrderedDict[str, Array], Array]:
    family: Any = family_of(model)
    model, rule = family.on_paths(model, rule)
    found = rollout(model, rule, key, number[None] // 2)
    state, choice, shock, later = jax.tree.map(
        lambda x: x[..., number % 2], (found.paths.state, found.paths.choice, found.paths.shock, found.paths.next_state)
    )

    def row(date: Array, state: Record, choice: Record, shock: Record, later: Record) -> OrderedDict[str, Array]:
        columns = OrderedDict(age=date)
        for name, value in (_household if model.is_household else _one_fund)(model, date, state, choice, shock).items():
            columns[name] = real(value)
            if name.endswith(".annuitised"):
                account = name.removesuffix(".annuitised")
                columns[f"{account}.closing"] = budget.balance(later, account) if model.is_household else later.wealth
        return columns

    columns = jax.vmap(row)(real(model.dates), state, choice, shock, later)
    if model.plan.money == "nominal" and model.has_prices:
        growths = jnp.broadcast_to(jax.vmap(model.price_growth)(shock), len(model.dates))
        columns["real_spending"] = columns["spending"] / jnp.cumprod(jnp.append(1.0, growths[:-1]))
    return columns, found.sound[number % 2]


def ledger_columns(model: Model, rule: Any, path: int, key: Array | int) -> Columns:
    """`ledger`, as arrays by name."""
    if not isinstance(model, Model):
        raise InputError(f"A ledger is of a projection, not of a {type(model).__name__}.")
    counts = [shock.available(False) for shock in dynamics.shocks_of(model).values()]
    most = min(count for count in (*counts, 2**31) if count is not None)
    if isinstance(path, bool) or not isinstance(path, int | np.integer) or not 0 <= path < most:
        raise InputError(f"path must be a whole number from 0 to {most - 1:,} (got {path!r}).")
    model = checked(model)
    columns, sound = _rows(model, as_rule(model, rule), as_key(key), jnp.int32(path))
    if not sound:
        raise InputError("The rule gives NaN on this path. Pass it to `evaluate`, which says where.")
    return {name: np.asarray(values) for name, values in columns.items()}


@afresh
def ledger(model: Model, rule: Any, path: int = 0, *, key: Array | int = 0) -> "pd.DataFrame":
    """One path, with a row for each date. Amounts are those of that step, in the plan's money.

    Salary, other income, benefit and withdrawals add up to what is saved, tax, expenses and spending. For each account,
    closing = opening + paid_in − drawn + growth − growth_tax − annuitised, and growth is after the fee.

    Args:
        model: a projection.
        rule: a rule or a strategy.
        path: the path's number, as in the `history` that `simulate` gives with the same key.
        key: a JAX key or a seed.
    """
    import pandas as pd

    return pd.DataFrame(ledger_columns(model, rule, path, key))
