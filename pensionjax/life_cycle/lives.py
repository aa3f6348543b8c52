"""Simulated lives. Death is not drawn: every series is that of a member who is still alive."""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core.devices import platform
from pensionjax.core.methods import MonteCarlo
from pensionjax.core.results import Score, Status, status_of
from pensionjax.core.trees import frozen
from pensionjax.life_cycle import expectation
from pensionjax.life_cycle.grid import FLOOR
from pensionjax.life_cycle.market import FURTHER_NODES, NODES, clipped
from pensionjax.life_cycle.model import Model, Offers
from pensionjax.life_cycle.policy import Decision, OptimalRule, decide, state_in
from pensionjax.numerics.kernels import in_one_kernel, once
from pensionjax.numerics.means import NEVER, add_rows, log_influence, log_mean, log_power_mean, with_likelihood_ratio
from pensionjax.numerics.paths import KEPT_PATHS, Paths, Series, run_paths
from pensionjax.numerics.quadrature import normal_nodes
from pensionjax.numerics.walk import on_every_path, walk

ANNUITY_PAIRS = 1_024  # of lives, over which an annuitisation ratio is averaged
_CPU_CHUNK_SIZE = 512  # so that six series of a hundred ages stay in the cache


def _human_capital(model: Model) -> Array:
    """At each age, all later expected salaries, discounted for interest and death, over this permanent salary."""
    plan, salary, ages = model.plan, model.salary, model.ages[:-1]
    earns_next_year = ages + 1 < plan.retirement_age
    growth = salary.mean_growth(jnp.where(earns_next_year, ages, plan.entry_age))
    if salary.centre == "median":
        growth *= jnp.exp((salary.exposure**2 + salary.unhedgeable_volatility**2) / 2)
    discounted = (1 - model.death_probabilities[:-1]) * growth / (1 + model.market.risk_free_rate)
    # Each age's permanent salary, as worth at entry.
    worth = jnp.exp(jnp.append(0.0, jnp.cumsum(jnp.log(jnp.where(earns_next_year, discounted, 1.0)))))
    working = model.ages < plan.retirement_age
    from_now_on = jax.lax.cumsum(jnp.where(working, worth, 0.0), reverse=True)
    later = jnp.where(working, from_now_on / worth - 1, 0.0)
    if (transitory := expectation.transitory_of(model)) is not None:
        later *= jnp.sum(transitory.factors[1] * jnp.exp(transitory.log_probabilities[1]))
    return later


def _bounded(shocks: Array, on_nodes: bool, count: int = NODES) -> Array:
    """Normal shocks clipped at the outer node, or moved to `count` nodes with the nodes' own probabilities."""
    if not on_nodes:
        return clipped(shocks)
    nodes, chances = normal_nodes(count)
    edges = [NormalDist().inv_cdf(chance) for chance in np.cumsum(chances)[:-1]]
    steps = (float(gap) * (shocks > edge) for gap, edge in zip(np.diff(nodes), edges, strict=True))
    return sum(steps, jnp.full_like(shocks, nodes[0]))


class _Shocks(NamedTuple):
    """One life's shocks between one age and the next."""

    market: Array  # one for each risky asset, where there are several
    equity: Array
    own: Array
    transitory: Array | float
    unemployed: Array | bool


def _shock_count(model: Model) -> int:
    return 1 + len(model.market.assets) + 2 * model.salary.has_transitory_risk


def _shocks(model: Model, normals: Array, on_nodes: bool) -> _Shocks:
    """The shocks that standard normals stand for: equity's, the salary's, any further assets', and any transitory."""
    normal_market, normal_salary = model.market.shocks == "normal", model.salary_shocks == "normal"
    market = equity = _bounded(normals[0], on_nodes) if normal_market or normal_salary else normals[0]
    own = _bounded(normals[1], on_nodes) if normal_salary else normals[1]
    if model.market.several:
        further = normals[2 : 1 + len(model.market.assets)]
        market = jnp.append(equity, _bounded(further, on_nodes, FURTHER_NODES) if normal_market else further)
    if not model.salary.has_transitory_risk:
        return _Shocks(market, equity, own, 0.0, False)
    chance = model.salary.unemployment_probability
    unemployed = False if chance is None else normals[-1] < jax.scipy.special.ndtri(frozen(chance))
    return _Shocks(market, equity, own, _bounded(normals[-2], on_nodes) if normal_salary else normals[-2], unemployed)


class _Life(NamedTuple):
    """A survivor on her birthday, before she retires or buys any annuity."""

    fund: Array
    permanent_income: Array
    transitory_factor: Array | None


def recorded(model: Model, wealth: Array, income: Array, permanent: Array, decision: Decision) -> Series:
    """One life's series at one age, once any annuity is bought."""
    consumption, shares, ratio = map(jnp.asarray, decision)
    series = {
        "wealth": wealth,
        "income": income,
        "consumption": consumption,
        "equity_share": add_rows(jnp.atleast_1d(shares)),
    }
    if model.market.several:
        series |= {f"weight.{name}": share for name, share in zip(model.market.assets, shares, strict=True)}
    if model.salary.has_transitory_risk:
        series["permanent_income"] = permanent
    if model.annuity.gradual or model.annuity.deferred:
        series["annuity_purchase"] = ratio
    return series


def live(
    model: Model, rule: Any, key: Array, pairs: Array, years: int | None = None, *, on_nodes: bool = False
) -> tuple[Series, Series]:
    """The series of the lives numbered `pairs`, and others that only valuations need, each of shape (ages, lives).

    A value can turn on the lowest node, which is seven times as likely as a clipped shock, so valuations go `on_nodes`.
    """
    plan, transitory = model.plan, model.salary.has_transitory_risk
    rule = rule.for_many_dates() if type(rule) is OptimalRule else rule

    def year(life: _Life, dated: tuple[Array, Offers], normals: Array) -> tuple[_Life, tuple[Series, Series]]:
        age, (price, on_sale) = dated
        # First any annuity is bought, and then the rule is asked again, with the new income.
        pension = jnp.where(age == plan.retirement_age, plan.pension(life.permanent_income), life.permanent_income)
        _, _, wanted = decide(model, rule, state_in(model, age, life.fund, pension, pension))
        ratio = jnp.where(on_sale, wanted, 0.0)
        wealth = (1 - ratio) * life.fund
        permanent = pension + ratio * life.fund / price
        income = permanent if life.transitory_factor is None else permanent * life.transitory_factor
        consumption, shares, _ = decide(model, rule, state_in(model, age, wealth, income, permanent))
        savings = wealth + (plan.inflow(age, income) - consumption)

        shocks = _shocks(model, once(normals), on_nodes)
        estate = jnp.where(savings < 0, 0.0, savings) * model.fund_growth(shares, shocks.market)
        factor = model.transitory_factor(age + 1, shocks.transitory, shocks.unemployed) if transitory else None
        later = _Life(estate, permanent * model.income_growth(age, shocks.equity, shocks.own), factor)

        others = {"bequest": model.preferences.bequeathed(estate, permanent), "annuitisation_ratio": ratio}
        if transitory:
            others["unemployed"] = jnp.asarray(shocks.unemployed)
        return later, (recorded(model, wealth, income, permanent, Decision(consumption, shares, ratio)), others)

    entry = _Life(plan.initial_wealth, model.salary.initial, jnp.ones(()) if transitory else None)
    dated = jax.tree.map(lambda x: x[:years], (jnp.asarray(model.ages, dtype=float), model.annuity_offers()))
    start, count = on_every_path(entry, pairs), _shock_count(model)
    series, others = in_one_kernel(lambda: walk(year, start, dated, key=key, pairs=pairs, shocks=count)[1])
    return series | derived_series(model, series), others


def run_lives(simulator: Callable[[Array], tuple[Any, Series]], sampling: MonteCarlo, history: bool) -> Paths:
    """`run_paths`, in chunks that suit long lives."""
    if sampling.chunk_size is None and platform() == "cpu":
        sampling = MonteCarlo(paths=sampling.paths, chunk_size=_CPU_CHUNK_SIZE)
    return run_paths(simulator, sampling, sampling.paths if history else KEPT_PATHS)


def without_value(paths: Paths) -> Score:
    """What stands for a value that nobody asked for. A NaN in any decision reaches consumption, and so its status."""
    is_finite = jnp.all(jnp.isfinite(paths.means["consumption"]))
    return Score(jnp.zeros(()), jnp.zeros(()), status_of((~is_finite, Status.NOT_FINITE)))


def derived_series(model: Model, series: Series) -> Series:
    """The contribution rate and human capital, from series of shape (ages, lives)."""
    income, years = series["income"], len(series["income"])
    working = (model.ages < model.plan.retirement_age)[:years, None]
    paid = working & (income > 0) if model.salary.has_transitory_risk else working
    later = _human_capital(model)[:years, None] * series.get("permanent_income", income)
    return {
        "contribution_rate": jnp.where(paid, 1 - series["consumption"] / jnp.where(paid, income, 1.0), 0.0),
        "human_capital": jnp.where(working, income, 0.0) + later,
    }


def _likelihood_ratios(model: Model, others: Series) -> Array | None:
    """Zeros whose derivative is that of the log probability of each life's employment before each age, and in all.

    A draw of unemployment does not move with its probability, so derivatives in that pass through these.
    """
    if (chance := model.salary.unemployment_probability) is None:
        return None
    at_risk, fixed = (model.ages + 1 < model.plan.retirement_age)[:, None], frozen(chance)
    slopes = jnp.where(others["unemployed"], 1 / jnp.where(fixed > 0, fixed, 1.0), -1 / (1 - fixed))
    return (chance - fixed) * jnp.pad(jnp.cumsum(jnp.where(at_risk, slopes, 0.0), axis=0), ((1, 0), (0, 0)))


def with_likelihood_ratios(model: Model, series: Series, others: Series) -> Series:
    """The same series, whose means over lives have a derivative in the probability of unemployment."""
    if (ratios := _likelihood_ratios(model, others)) is None:
        return series
    return {name: with_likelihood_ratio(x, ratios[:-1]) for name, x in series.items()}


def replacement_ratios(model: Model, series: Series) -> Array:
    """Consumption in the first year of retirement over the last permanent salary."""
    years = model.plan.working_years
    return series["consumption"][years] / series.get("permanent_income", series["income"])[years - 1]


def log_utilities(model: Model, series: Series, others: Series, floor: float = FLOOR) -> Array:
    """log V of each life with its shocks known. Under expected utility, V is the power mean of these."""
    (time, survival), level = model.preferences.weights(model.death_probabilities)
    (on_now, on_future), (on_life, on_bequest) = time.T, survival.T
    reached = jnp.append(0.0, jnp.cumsum(jnp.maximum(on_future + on_life, NEVER)[:-1]))  # the log weight on each age
    log_weights = jnp.concatenate([reached + on_now, reached + on_future + on_bequest])[:, None]
    amounts = jnp.concatenate([series["consumption"], others["bequest"]])
    logs, power = jnp.log(jnp.maximum(amounts, floor * model.salary.initial)), model.preferences.risk_power
    peak = jnp.max(log_weights + power * logs, axis=0)
    lives = level + log_mean([(logs, log_weights)], power, logs[0], peak, lambda array: jnp.sum(array, axis=0))
    if (ratios := _likelihood_ratios(model, others)) is None:
        return lives
    gaps = frozen(lives - log_power_mean(lives, power))
    return lives + ratios[-1] * log_influence(gaps, -frozen(power))


def mean_annuitisation_ratio(model: Model, rule: Any, pairs: int) -> Array:
    """The mean share of the fund that buys an annuity at retirement, over the same `pairs` of lives every time."""
    retirement = model.plan.working_years
    years = retirement + 1 if isinstance(retirement, int) else None
    _, others = live(model, rule, jax.random.key(0), jnp.arange(pairs), years)
    return jnp.mean(others["annuitisation_ratio"][retirement])
