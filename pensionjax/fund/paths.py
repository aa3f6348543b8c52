"""Simulating the fund through both phases.

The simulator carries disposable wealth X = W + Δ. With mortality credits, whatever the contract,

    dX = X r/(1 + φ) dt + u·(ξ dt + dZ),        u = C'(amounts − reserve_hedge)/(1 + φ),

and wealth is X − Δ. Within a step u is taken to be linear in X. A rule that keeps u proportional to X then never makes
X negative, however long the step, while a rule that can ruin the fund does so.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.core.classes import overridden_methods, unchanged
from pensionjax.core.errors import InputError
from pensionjax.core.methods import MonteCarlo
from pensionjax.core.parts import real, require
from pensionjax.core.trees import frozen
from pensionjax.fund import motion, tilting, timeline
from pensionjax.fund.model import Model
from pensionjax.fund.reserve import contract, initial_surplus
from pensionjax.fund.rules import HedgedRule
from pensionjax.fund.state import State, state_at
from pensionjax.numerics.paths import KEPT_PATHS, Paths, Series, on_every_path, run_paths, walk
from pensionjax.numerics.special import dot, exprel, log1prel, safe_sqrt

# An insolvent path counts as this share of initial disposable wealth, lowered by its deficit, for training's sake.
_FLOOR = 1e-3


class Outcome(NamedTuple):
    """What became of each path."""

    log_gain: Array  # the log of its equivalent real disposable wealth, over that at entry
    ruined: Array
    strayed: Array  # from where the rule is known


class _Path(NamedTuple):
    point: Array
    surplus: Array
    log_prices: Array
    log_weight: Array  # the log likelihood ratio, over 1 − R
    utility: Array
    ruined: Array
    strayed: Array


def amounts(model: Model, rule: Any, state: State) -> Array:
    """The money that any rule puts in each risky asset."""
    own = getattr(rule, "amounts", None)
    return _one_per_asset(model, real(rule(state)) * state.wealth if own is None else real(own(state)))


def _one_per_asset(model: Model, values: Array) -> Array:
    assets = model.market.assets
    if jnp.atleast_1d(values).shape != (len(assets),):
        raise InputError(f"The rule must give one number each for {', '.join(assets)}, but gave shape {values.shape}.")
    return jnp.atleast_1d(values)


def _decide(model: Model, rule: Any, state: State, surplus: Array) -> tuple[Array, Array]:
    """The amounts beyond the reserve's hedge as (per unit of X, fixed), for X near `surplus`."""
    if isinstance(rule, HedgedRule):
        weights = _one_per_asset(model, rule.surplus_weights(state))
        return weights, jnp.zeros_like(weights)
    held, weights = jax.jvp(
        lambda wealth: amounts(model, rule, state._replace(wealth=wealth)), (state.wealth,), (jnp.ones(()),)
    )
    return weights, held - state.reserve_hedge - weights * surplus


def _transition(
    model: Model,
    age: Array,
    later_age: Array,
    point: Array,
    surplus: Array,
    geared: Array,
    steady: Array | None,
    shocks: Array,
) -> tuple[Array, Array, Array]:
    """The next point, X and rise in log prices, when X has the quoted loadings `geared` × X + `steady`."""
    length, prices = later_age - age, motion.price_volatility(model)
    moved = motion.advance(model, age, later_age, point, shocks[:-1])
    mean, noise = (point + moved) / 2, motion.noise(model, length, point[0], moved[0], shocks[:-1])

    def covariance(first: Array, second: Array) -> Array:
        return dot(model.market.scaled(first, mean[0]), model.market.scaled(second, mean[0])) * length

    def excess_return(exposure: Array) -> Array:
        return dot(exposure, noise) + covariance(exposure, motion.price_of_risk(model, age + length / 2, mean))

    if steady is not None:
        surplus = surplus + excess_return(steady) * (1 - excess_return(geared) / 2) - covariance(geared, steady) / 2
    earned = motion.interest(model, age, later_age, mean[0]) + excess_return(geared) - covariance(geared, geared) / 2
    unspanned = model.inflation.unhedgeable_volatility * safe_sqrt(length)
    surprise = dot(prices, noise) - covariance(prices, prices) / 2 + unspanned * (shocks[-1] - unspanned / 2)
    return moved, surplus * jnp.exp(earned), motion.inflation(model, age, later_age, mean) + surprise


def _record(model: Model, state: State, surplus: Array, held: Array, ruined: Array) -> Series:
    series = {
        "wealth": state.wealth,
        "real_wealth": state.wealth / state.price_level,
        "reserve": state.reserve,
        "disposable_wealth": surplus,
        "real_disposable_wealth": surplus / state.price_level,
        "price_level": state.price_level,
        "rate": state.rate,
        "insolvent": ruined.astype(float),
    }
    series |= {f"factor.{index + 1}": factor for index, factor in enumerate(state.factors)}
    for name, amount in zip((*model.market.assets, "cash"), (*held, state.wealth - jnp.sum(held)), strict=True):
        series[f"amount.{name}"] = amount
        series[f"weight.{name}"] = amount / jnp.where(state.wealth == 0, jnp.inf, state.wealth)
    return series


def _drains(model: Model, ages: Array) -> Array:
    """Half of each step's ∫ hazard, over which the printed budget loses the reserves of those who die."""
    middles = (ages[:-1] + ages[1:]) / 2
    inherited = (middles > model.plan.retirement_age) & (model.plan.benefit == "withdrawals")
    return jnp.pad(jnp.where(inherited, 0.0, model.mortality.hazard(middles)) * jnp.diff(ages) / 2, 1)


def run(
    model: Model, rule: Any, sampling: MonteCarlo, key: Array, keep: int | None = None, merged: bool = False
) -> tuple[Array, Paths]:
    """The ages and the paths, whose `finals` are an `Outcome`.

    With `keep`, they are real-world paths, and that many keep their series. Without, they are tilted, for valuation.
    See `walk` for `merged`.
    """
    if isinstance(rule, HedgedRule):
        names = overridden_methods(rule) & {"__call__", "amounts"}
        require(unchanged("rule", rule, names, "override `surplus_weights` instead"))
    market, plan, power = model.market, model.plan, model.preferences.power
    terms, initial = contract(model), initial_surplus(model)
    ages = timeline.dates(model, sampling.steps)
    masses, drains = timeline.masses(model, ages), _drains(model, ages)
    slopes = (
        tilting.value_slopes(*frozen((model, ages, masses))) if keep is None else None
    )  # any tilt gives the same mean
    later_ages = jnp.append(ages[1:], ages[-1])  # the last date is a step of no length

    def step(path: _Path, index: Array, shocks: Array) -> tuple[_Path, Series]:
        age, later_age, point = ages[index], later_ages[index], path.point
        length = later_age - age
        state = state_at(model, terms, age, point, jnp.zeros(()), jnp.exp(path.log_prices))
        surplus = path.surplus if plan.mortality_credit else path.surplus + drains[index] * state.reserve
        state = state._replace(wealth=surplus - state.reserve)
        solvent = ~(surplus <= 0)
        ruined = path.ruined | ~solvent
        strayed = path.strayed | ~rule.covers(state) if isinstance(rule, HedgedRule) else path.strayed

        positive = jnp.where(solvent, surplus, initial)
        gain = jnp.where(solvent, jnp.log(positive / initial), jnp.log(_FLOOR) + surplus / initial)
        gain = gain - path.log_prices + path.log_weight
        if plan.horizon is None:
            gain = path.utility + masses[index] * gain * _bounded_exprel(power * gain)

        weights, fixed = _decide(model, rule, state, surplus)
        series = {}
        if keep is not None:
            series = _record(model, state, surplus, state.reserve_hedge + weights * surplus + fixed, ruined)

        geared, steady = (market.exposure(held) * plan.retained(age) for held in (weights, fixed))
        log_weight = path.log_weight
        if slopes is not None:
            exposure = geared + steady / positive + motion.loadings(model, age, point, slopes[index])
            shocks, log_weight = tilting.tilted(model, exposure, point, length, shocks, log_weight)
        if not plan.mortality_credit:
            surplus = surplus + drains[index + 1] * state.reserve
        steady = None if isinstance(rule, HedgedRule) else steady
        moved, surplus, inflation = _transition(model, age, later_age, point, surplus, geared, steady, shocks)
        return _Path(moved, surplus, path.log_prices + inflation, log_weight, gain, ruined, strayed), series

    def simulator(pairs: Array) -> tuple[Outcome, Series]:
        zero, no = jnp.zeros(()), jnp.zeros((), bool)
        first = on_every_path(_Path(motion.start(model), initial, zero, zero, zero, no, no), pairs)
        indices = jnp.arange(len(ages))
        last, series = walk(
            step, first, indices, key=key, pairs=pairs, shocks=market.size + 1, recompute=True, merged=merged
        )
        gain = last.utility if plan.horizon is not None else last.utility * log1prel(power * last.utility)
        return Outcome(gain, last.ruined, last.strayed), series

    return ages, run_paths(simulator, sampling, KEPT_PATHS if keep is None else keep)


def _bounded_exprel(x: Array) -> Array:
    """`exprel`, held where it would overflow at this precision."""
    return exprel(jnp.minimum(x, 0.8 * jnp.log(jnp.finfo(x.dtype).max)))
