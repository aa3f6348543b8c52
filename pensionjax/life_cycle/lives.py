"""Simulated lives. Death is not drawn: every series is that of a member who is still alive."""

from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.life_cycle.grid import FLOOR
from pensionjax.life_cycle.model import LARGEST_SHOCK, PROBABILITIES, SHOCKS, Model
from pensionjax.life_cycle.policy import State, decide
from pensionjax.numerics.means import NEVER, log_mean
from pensionjax.numerics.paths import Series
from pensionjax.numerics.shocks import normals


def _human_capital(model: Model) -> Array:
    """At each age, this and all later expected salaries, discounted for interest and death, over this salary."""
    working = np.arange(model.plan.entry_age, model.plan.retirement_age)
    alive = 1 - model.death_probabilities[: len(working) - 1]
    steps = alive * model.salary.mean_growth(working[:-1]) / (1 + model.market.risk_free_rate)
    worth = jnp.exp(jnp.concatenate([jnp.zeros(1), jnp.cumsum(jnp.log(steps))]))
    return jnp.pad(jnp.cumsum(worth[::-1])[::-1] / worth, (0, len(model.ages) - len(working)))


def _bounded(shocks: Array, on_nodes: bool) -> Array:
    """Normal shocks clipped at the outer node, or moved to the nodes with the nodes' own probabilities."""
    if not on_nodes:
        return jnp.clip(shocks, -LARGEST_SHOCK, LARGEST_SHOCK)
    edges = [NormalDist().inv_cdf(chance) for chance in np.cumsum(PROBABILITIES)[:-1]]
    steps = (float(gap) * (shocks > edge) for gap, edge in zip(np.diff(SHOCKS), edges, strict=True))
    return sum(steps, jnp.full_like(shocks, SHOCKS[0]))


def live(
    model: Model, rule: Any, key: Array, pairs: Array, years: int | None = None, *, on_nodes: bool = False
) -> tuple[Series, Series]:
    """The series of the lives numbered `pairs`, and others that only valuations need, each of shape (ages, lives).

    A value can turn on the lowest node, which is seven times as likely as a clipped shock, so valuations go `on_nodes`.
    """
    plan, price = model.plan, model.annuity_price

    def year(start: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], tuple[Series, Series]]:
        age = (plan.entry_age + step).astype(float)
        choose = jax.vmap(lambda wealth, income: decide(plan, model.annuity, rule, State(age, wealth, income)))
        (fund, salary), retiring = start, age == plan.retirement_age
        income = jnp.where(retiring, plan.pension(salary), salary)
        ratio = jnp.where(retiring, choose(fund, income)[2], 0.0)
        wealth, income = (1 - ratio) * fund, income + ratio * fund / price
        consumption, share, _ = choose(wealth, income)
        shocks = normals(key, pairs, step, 2)
        market, own = _bounded(shocks, on_nodes) if model.market.shocks == "normal" else shocks
        savings = wealth + (plan.inflow(age, income) - consumption)
        estate = jnp.where(savings < 0, 0.0, savings) * model.fund_growth(share, market)
        series = {"wealth": wealth, "income": income, "consumption": consumption, "equity_share": share}
        return (estate, income * model.income_growth(age, market, own)), (series, {"estate": estate, "ratio": ratio})

    entry = jnp.full(2 * len(pairs), plan.initial_wealth), jnp.full(2 * len(pairs), model.salary.initial)
    _, (series, others) = jax.lax.scan(year, entry, jnp.arange(len(model.ages))[:years])
    working, income = (model.ages < plan.retirement_age)[:years, None], series["income"]
    series["contribution_rate"] = jnp.where(working, 1 - series["consumption"] / jnp.where(working, income, 1.0), 0.0)
    series["human_capital"] = _human_capital(model)[:years, None] * income
    return series, others


def replacement_ratios(model: Model, series: Series) -> Array:
    """Consumption in the first year of retirement over the last salary."""
    years = model.plan.retirement_age - model.plan.entry_age
    return series["consumption"][years] / series["income"][years - 1]


def log_utilities(model: Model, consumption: Array, estate: Array, floor: float = FLOOR) -> Array:
    """log V of each life with its shocks known. Under expected utility, V is the power mean of these."""
    (time, survival), level = model.preferences.weights(model.death_probabilities)
    reach = jnp.concatenate([jnp.zeros(1), jnp.cumsum(jnp.maximum(time[:-1, 1] + survival[:-1, 0], NEVER))])
    log_weights = jnp.concatenate([reach + time[:, 0], reach + time[:, 1] + survival[:, 1]])
    amounts = jnp.maximum(jnp.concatenate([consumption, estate]), floor * model.salary.initial)
    logs, power = jnp.log(amounts), model.preferences.risk_power
    peak = jnp.max(log_weights[:, None] + power * logs, axis=0)
    return level + log_mean([(logs, log_weights[:, None])], power, logs[0], peak, lambda array: jnp.sum(array, axis=0))


def mean_annuitisation_ratio(model: Model, rule: Any, pairs: int) -> Array:
    """The mean share of the fund that buys an annuity, over the same `pairs` of lives every time."""
    years = model.plan.retirement_age - model.plan.entry_age + 1
    return jnp.mean(live(model, rule, jax.random.key(0), jnp.arange(pairs), years)[1]["ratio"][-1])
