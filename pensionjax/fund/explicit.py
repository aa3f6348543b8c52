"""Closed forms. Each gives w, where the certainty equivalent is e^w times today's disposable wealth.

If the growth rate c of `motion` does not depend on the state, then with f the discount for time and survival

    e^((1−R) w) = ∫ f(s) exp((1 − R) ∫c) ds / ∫ f(s) ds                                  (Corollary 1).

At a fixed horizon, e^((1−R) w/R) is the mean of exp((1 − R)/R ∫c) with (1 − R) θ/R added to the drift of Z
(Proposition 2). With an affine rate c is linear in its factor, and that mean is exponential-affine.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.economy.rates import Affine, AffineRate, GaussianRate
from pensionjax.fund import motion, timeline
from pensionjax.fund.model import Model
from pensionjax.fund.reserve import gauss_nodes
from pensionjax.numerics.special import dot, exprel, log1prel


def _rate_premium(model: Model) -> Array:
    """The part of c that goes with the square of the rate's scale."""
    direction = model.market.rate_direction
    prices, price = dot(motion.price_volatility(model), direction), dot(model.market.price_of_risk, direction)
    return prices * price + (price - prices) ** 2 / (2 * model.preferences.risk_aversion)


def ignores_state(model: Model) -> Array:
    """Whether c is the same in every state, so that Corollary 1 holds."""
    rate = model.market.rate
    if model.dynamics is not None or not isinstance(rate, AffineRate):
        return jnp.array(False)
    slopes = jnp.stack(model.plan.retained_by_phase) - model.inflation.pass_through
    return jnp.all(jnp.abs(slopes + rate.loading[1] * _rate_premium(model)) < 1e-7) | (rate.variance == 0)


def frozen_value(model: Model) -> Array:
    """w for running utility, if the state stays as it is at entry."""
    entry, end, power = model.plan.entry_age, model.final_age, model.preferences.power
    switch, point = model.plan.retirement_age, motion.start(model)
    ages, lengths = map(jnp.append, gauss_nodes(entry, switch, 48), gauss_nodes(switch, end, 48))
    masses = lengths * timeline.discount(model, ages)
    masses, gains = masses / jnp.sum(masses), jax.vmap(lambda age: motion.growth(model, entry, age, point))(ages)
    mild = jnp.max(power * gains) < 10
    excess = jnp.sum(masses * gains * exprel(jnp.where(mild, power * gains, 0.0)))
    steep = jax.nn.logsumexp(power * gains + jnp.log(masses)) / jnp.where(mild, 1.0, power)
    return jnp.where(mild, excess * log1prel(jnp.where(mild, power * excess, 0.0)), steep)


def horizon_exponent(model: Model, age: Array) -> Affine:
    """The part of w at `age` that comes from the factor of an affine rate, for a horizon at `model.final_age`."""
    rate, plan, preferences = model.market.rate, model.plan, model.preferences
    assert isinstance(rate, AffineRate)
    power = preferences.power / preferences.risk_aversion
    tilt = power * dot(model.market.rate_volatility, model.market.price_of_risk - motion.price_volatility(model))
    scaled = 0.0 if isinstance(rate, GaussianRate) else rate.loading[1] * _rate_premium(model)
    before, after = (kept - model.inflation.pass_through + scaled for kept in plan.retained_by_phase)
    if plan.share_before_retirement:
        return rate.transform(model.final_age - age, running=after, tilt=tilt, power=power)
    switch = plan.switch(age, model.final_age)
    late = rate.transform(model.final_age - switch, running=after, tilt=tilt, power=power)
    early = rate.transform(switch - age, running=before, final=late.slope, tilt=tilt, power=power)
    return Affine(late.level + early.level, early.slope, late.finite & early.finite)


def horizon_value(model: Model) -> Array:
    """w for a fixed horizon and an affine rate."""
    rate, entry, end = model.market.rate, model.plan.entry_age, model.final_age
    exponent = horizon_exponent(model, entry)
    # c is linear in the factor. Its intercept is found away from zero, where a square-root scale has no derivative.
    low, high = (motion.growth(model, entry, end, jnp.full(1, factor)) for factor in (0.1, 0.2))
    return 2 * low - high + exponent.level + exponent.slope * rate.start


def blows_up(model: Model) -> Array:
    """Whether the Riccati equation of an affine rate has no solution as far as utility counts."""
    if model.dynamics is not None or not isinstance(model.market.rate, AffineRate):
        return jnp.array(False)
    return ~horizon_exponent(model, model.plan.entry_age).finite


class AffineSlopes(eqx.Module):
    """The gradient of w at a fixed horizon, exactly."""

    def __call__(self, model: Model, age: Array, point: Array) -> tuple[Array, Array]:
        """The gradient in the point, and whether it is known there."""
        return horizon_exponent(model, age).slope[None], jnp.array(True)
