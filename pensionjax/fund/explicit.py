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
from pensionjax.fund.reserve import gauss_nodes, joined
from pensionjax.numerics.special import dot, exprel, log1prel

_NODES = 48  # of the quadrature over each phase of life


def _premium_along_rate(model: Model) -> Array:
    """The part of σ_π·ξ + |θ|²/(2R) that lies along the rate's risk, and so goes with the square of its scale."""
    direction = model.market.rate_direction
    price_loading = dot(motion.price_volatility(model), direction)
    price_of_risk = dot(model.market.price_of_risk, direction)
    theta = price_of_risk - price_loading
    return price_loading * price_of_risk + theta**2 / (2 * model.preferences.risk_aversion)


def ignores_state(model: Model) -> Array:
    """Whether c is the same in every state, so that Corollary 1 holds."""
    rate = model.market.rate
    if model.dynamics is not None or not isinstance(rate, AffineRate):
        return jnp.array(False)
    # ∂c/∂z, before retirement and after it.
    real_rate_slopes = jnp.stack(model.plan.retained_by_phase) - model.inflation.pass_through
    slopes = real_rate_slopes + rate.loading[1] * _premium_along_rate(model)
    return jnp.all(jnp.abs(slopes) < 1e-7) | (rate.variance == 0)


def constant_state_value(model: Model) -> Array:
    """w for running utility, if the state stays as it is at entry (Corollary 1)."""
    entry, retirement, power = model.plan.entry_age, model.plan.retirement_age, model.preferences.power
    point = motion.start(model)
    nodes = joined(gauss_nodes(entry, retirement, _NODES), gauss_nodes(retirement, model.final_age, _NODES))
    weights = nodes.weights * timeline.discount(model, nodes.ages)
    weights = weights / jnp.sum(weights)
    growth = jax.vmap(lambda age: motion.growth(model, entry, age, point))(nodes.ages)  # ∫c

    # With g = 1 − R, w = log(Σ weight e^(g ∫c))/g. It is found as log(1 + g U)/g, where U = Σ weight (e^(g ∫c) − 1)/g,
    # which holds at g = 0, unless the exponentials are large.
    is_moderate = jnp.max(power * growth) < 10
    utility = jnp.sum(weights * growth * exprel(jnp.where(is_moderate, power * growth, 0.0)))
    from_utility = utility * log1prel(jnp.where(is_moderate, power * utility, 0.0))
    from_logs = jax.nn.logsumexp(power * growth + jnp.log(weights)) / jnp.where(is_moderate, 1.0, power)
    return jnp.where(is_moderate, from_utility, from_logs)


def horizon_exponent(model: Model, age: Array) -> Affine:
    """The part of w at `age` that comes from the factor z of an affine rate, for a horizon at `model.final_age`.

    With p = (1 − R)/R it is (1/p) log E exp(p ∫ (∂c/∂z) z dt), under the tilted drift.
    """
    rate, plan, preferences = model.market.rate, model.plan, model.preferences
    assert isinstance(rate, AffineRate)
    power = preferences.power / preferences.risk_aversion
    premium_slope = 0.0 if isinstance(rate, GaussianRate) else rate.loading[1] * _premium_along_rate(model)
    slopes = [retained - model.inflation.pass_through + premium_slope for retained in plan.retained_by_phase]
    return motion.transform(model, age, model.final_age, slopes, tilt=motion.rate_tilt(model), power=power)


def horizon_value(model: Model) -> Array:
    """w for a fixed horizon and an affine rate (Proposition 2)."""
    rate, entry, end = model.market.rate, model.plan.entry_age, model.final_age
    exponent = horizon_exponent(model, entry)
    # ∫c is linear in z. Its intercept is found from z = 0.1 and 0.2, as a square-root scale has no derivative at zero.
    near, far = (motion.growth(model, entry, end, jnp.full(1, factor)) for factor in (0.1, 0.2))
    intercept = 2 * near - far
    return intercept + exponent.level + exponent.slope * rate.start


def blows_up(model: Model) -> Array:
    """Whether the Riccati equation of an affine rate has no solution as far as utility counts."""
    if model.dynamics is not None or not isinstance(model.market.rate, AffineRate):
        return jnp.array(False)
    return ~horizon_exponent(model, model.plan.entry_age).finite


class AffineSlopes(eqx.Module):
    """The gradient of w at a fixed horizon, exactly."""

    def __call__(self, model: Model, age: Array, point: Array) -> motion.ValueGradient:
        """The gradient in the point, and whether it is known there."""
        return motion.ValueGradient(horizon_exponent(model, age).slope[None], is_known=jnp.array(True))
