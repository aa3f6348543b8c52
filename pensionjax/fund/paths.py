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

from pensionjax.core.errors import InputError
from pensionjax.core.methods import MonteCarlo
from pensionjax.core.parts import real, require
from pensionjax.core.trees import frozen
from pensionjax.fund import motion, tilting, timeline
from pensionjax.fund.model import Model
from pensionjax.fund.overrides import hedge_honoured
from pensionjax.fund.reserve import contract, initial_surplus
from pensionjax.fund.rules import HedgedRule
from pensionjax.fund.state import State, state_at
from pensionjax.numerics.paths import KEPT_PATHS, Paths, Series, run_paths
from pensionjax.numerics.special import dot, exprel, log1prel, safe_sqrt
from pensionjax.numerics.walk import on_every_path, walk

# An insolvent path counts as this share of initial disposable wealth, lowered by its deficit, for training's sake.
_FLOOR = 1e-3


class Outcome(NamedTuple):
    """What became of each path."""

    log_gain: Array  # the log of its equivalent real disposable wealth, over that at entry
    ruined: Array
    outside_rule: Array  # whether it left the states at which the rule is known


class _Path(NamedTuple):
    """Where one path stands. A gain is the log of real disposable wealth over that at entry, plus `log_weight`."""

    point: Array
    surplus: Array  # X
    log_prices: Array
    log_weight: Array  # the log likelihood ratio, over 1 − R
    utility: Array  # Σ weight × (e^((1 − R) gain) − 1)/(1 − R) so far or, with a horizon, the latest gain
    ruined: Array
    outside_rule: Array


class _Linear(NamedTuple):
    """Amounts or loadings that are linear in disposable wealth: proportional × X + fixed."""

    proportional: Array
    fixed: Array


def amounts(model: Model, rule: Any, state: State) -> Array:
    """The money that any rule puts in each risky asset."""
    own = getattr(rule, "amounts", None)
    return _one_per_asset(model, real(rule(state)) * state.wealth if own is None else real(own(state)))


def _one_per_asset(model: Model, values: Array) -> Array:
    assets = model.market.assets
    if jnp.atleast_1d(values).shape != (len(assets),):
        raise InputError(f"The rule must give one number each for {', '.join(assets)}, but gave shape {values.shape}.")
    return jnp.atleast_1d(values)


def _decide(model: Model, rule: Any, state: State, surplus: Array) -> _Linear:
    """The amounts beyond the reserve's hedge, for X near `surplus`."""
    if isinstance(rule, HedgedRule):
        weights = _one_per_asset(model, rule.surplus_weights(state))
        return _Linear(weights, jnp.zeros_like(weights))
    held, slope = jax.jvp(
        lambda wealth: amounts(model, rule, state._replace(wealth=wealth)), (state.wealth,), (jnp.ones(()),)
    )
    return _Linear(slope, held - state.reserve_hedge - slope * surplus)


def _transition(
    model: Model, age: Array, later_age: Array, path: _Path, loadings: _Linear, shocks: Array, *, has_fixed: bool
) -> _Path:
    """`path` with its point, X and prices moved to `later_age`.

    When u = a X + b, and G(a) = a·(ξ Δt + ΔZ) is the excess return on the loadings a, the step is

        X' = [X + G(b) (1 − G(a)/2) − a·b Δt/2] exp(∫ r/(1 + φ) + G(a) − |a|² Δt/2),

    which is exact for b = 0, as it is without `has_fixed`.
    """
    length = later_age - age
    market_shocks, price_shock = shocks[:-1], shocks[-1]
    later_point = motion.advance(model, age, later_age, path.point, market_shocks)
    mid_point = (path.point + later_point) / 2
    mid_factor = mid_point[0]
    noise = motion.noise(model, length, path.point[0], later_point[0], market_shocks)

    def covariance(first: Array, second: Array) -> Array:
        return dot(model.market.scaled(first, mid_factor), model.market.scaled(second, mid_factor)) * length

    def excess_return(exposure: Array) -> Array:
        return dot(exposure, noise) + covariance(exposure, motion.price_of_risk(model, age + length / 2, mid_point))

    a, b = loadings
    surplus = path.surplus
    if has_fixed:
        surplus = surplus + excess_return(b) * (1 - excess_return(a) / 2) - covariance(a, b) / 2
    log_return = motion.interest(model, age, later_age, mid_factor) + excess_return(a) - covariance(a, a) / 2

    # Δ log P = ∫ μ_π + σ_π·ΔZ − |σ_π|² Δt/2 + σ_0 ΔZ0 − σ_0² Δt/2
    price_loading = motion.price_volatility(model)
    unhedgeable = model.inflation.unhedgeable_volatility * safe_sqrt(length)
    hedgeable_surprise = dot(price_loading, noise) - covariance(price_loading, price_loading) / 2
    surprise = hedgeable_surprise + unhedgeable * (price_shock - unhedgeable / 2)
    inflation = motion.inflation(model, age, later_age, mid_point) + surprise
    return path._replace(
        point=later_point, surplus=surplus * jnp.exp(log_return), log_prices=path.log_prices + inflation
    )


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


def _half_hazards(model: Model, ages: Array) -> Array:
    """Half of each step's ∫ hazard, over which the printed budget loses the reserves of those who die.

    Entries i and i + 1 are for the steps before and after date i, so there is a zero at each end.
    """
    middles = (ages[:-1] + ages[1:]) / 2
    inherited = (middles > model.plan.retirement_age) & (model.plan.benefit == "withdrawals")
    hazards = jnp.where(inherited, 0.0, model.mortality.hazard(middles))
    return jnp.pad(hazards * jnp.diff(ages) / 2, 1)


def run(
    model: Model, rule: Any, sampling: MonteCarlo, key: Array, keep: int | None = None, merged: bool = False
) -> tuple[Array, Paths]:
    """The ages and the paths, whose `finals` are an `Outcome`.

    With `keep`, they are real-world paths, and that many keep their series. Without, they are tilted, for valuation.
    See `walk` for `merged`.
    """
    if isinstance(rule, HedgedRule):
        require(hedge_honoured(rule))
    market, plan, power = model.market, model.plan, model.preferences.power
    terms, initial = contract(model), initial_surplus(model)
    ages = timeline.dates(model, sampling.steps)
    later_ages = jnp.append(ages[1:], ages[-1])  # the last date is a step of no length
    utility_weights, half_hazards = timeline.utility_weights(model, ages), _half_hazards(model, ages)
    # Any tilt gives the same mean, so no derivative need pass through it.
    value_slopes = tilting.value_slopes(*frozen((model, ages, utility_weights))) if keep is None else None

    def step(path: _Path, index: Array, shocks: Array) -> tuple[_Path, Series]:
        age, later_age, point = ages[index], later_ages[index], path.point

        # The state. Without mortality credits, X drifts by hazard × Δ: half before each date, and half after it.
        state = state_at(model, terms, age, point, jnp.zeros(()), jnp.exp(path.log_prices))
        surplus = path.surplus if plan.mortality_credit else path.surplus + half_hazards[index] * state.reserve
        state = state._replace(wealth=surplus - state.reserve)
        insolvent = surplus <= 0
        path = path._replace(ruined=path.ruined | insolvent)
        if isinstance(rule, HedgedRule):
            path = path._replace(outside_rule=path.outside_rule | ~rule.covers(state))

        # This date's utility.
        positive_surplus = jnp.where(insolvent, initial, surplus)
        nominal_gain = jnp.where(insolvent, jnp.log(_FLOOR) + surplus / initial, jnp.log(positive_surplus / initial))
        gain = nominal_gain - path.log_prices + path.log_weight
        if plan.horizon is None:
            utility = path.utility + utility_weights[index] * gain * _bounded_exprel(power * gain)
        else:
            utility = gain

        # The decision.
        held = _decide(model, rule, state, surplus)
        loadings = _Linear(*(market.exposure(part) * plan.retained(age) for part in held))
        series = {}
        if keep is not None:
            all_held = state.reserve_hedge + held.proportional * surplus + held.fixed
            series = _record(model, state, surplus, all_held, path.ruined)

        # The move to the next date.
        log_weight = path.log_weight
        if value_slopes is not None:
            through_wealth = loadings.proportional + loadings.fixed / positive_surplus
            exposure = through_wealth + motion.loadings(model, age, point, value_slopes[index])
            shocks, log_weight = tilting.tilted(model, exposure, point, later_age - age, shocks, log_weight)
        if not plan.mortality_credit:
            surplus = surplus + half_hazards[index + 1] * state.reserve
        path = path._replace(surplus=surplus, log_weight=log_weight, utility=utility)
        has_fixed = not isinstance(rule, HedgedRule)
        return _transition(model, age, later_age, path, loadings, shocks, has_fixed=has_fixed), series

    def simulator(pairs: Array) -> tuple[Outcome, Series]:
        zero, no = jnp.zeros(()), jnp.zeros((), bool)
        at_entry = _Path(
            motion.start(model), initial, log_prices=zero, log_weight=zero, utility=zero, ruined=no, outside_rule=no
        )
        first, indices = on_every_path(at_entry, pairs), jnp.arange(len(ages))
        last, series = walk(
            step, first, indices, key=key, pairs=pairs, shocks=market.size + 1, recompute=True, merged=merged
        )
        # The constant gain that has the path's running utility U is log(1 + (1 − R) U)/(1 − R).
        gain = last.utility if plan.horizon is not None else last.utility * log1prel(power * last.utility)
        return Outcome(gain, last.ruined, last.outside_rule), series

    return ages, run_paths(simulator, sampling, KEPT_PATHS if keep is None else keep)


def _bounded_exprel(x: Array) -> Array:
    """`exprel`, held where it would overflow at this precision."""
    return exprel(jnp.minimum(x, 0.8 * jnp.log(jnp.finfo(x.dtype).max)))
