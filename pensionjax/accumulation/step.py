"""One step of one simulated member.

Under a rule that ignores wealth, a step pays in half its contributions, earns an exact lognormal return and pays in the
other half. Freezing the weights like that fails for the optimum, whose amount at risk is 2√(πx) near zero: it loses 1%
of the value of Ma's member in 240 steps. So the variance of the balance, x²|u|², is matched in level and slope by
αx + γx², and that process is stepped by the splitting of Ninomiya and Victoir. Its random part is solved exactly,

    √x → √x cosh κ + √(α + γx) (W/2) sinh κ/κ,    κ = √γ W/2,

where W is the shock along u. The expected return is earned half before and half after, so that it keeps its sign when
√x is reflected at zero. With 0 ≤ α ≤ 4π the balance stays positive, and α = 0 is the lognormal step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.accumulation.account import Account
from pensionjax.accumulation.dynamics import Date
from pensionjax.accumulation.mesh import wealth_position, wealth_scale
from pensionjax.economy.rates import GaussianRate
from pensionjax.numerics.interpolation import lookup
from pensionjax.numerics.special import dot

_TINY = 1e-24


class Member(NamedTuple):
    """Where one path stands."""

    balance: Array
    factor: Array  # z
    log_salary: Array
    log_weight: Array  # what the tilt adds to the log outcome


def _hyperbolic(square: Array) -> tuple[Array, Array]:
    """cosh κ and sinh κ/κ from κ² of either sign: by series at κ/4, then doubled twice."""
    x = square / 16
    cosh = 1 + x / 2 * (1 + x / 12 * (1 + x / 30))
    sinhc = 1 + x / 6 * (1 + x / 20 * (1 + x / 42))
    for _ in range(2):
        cosh, sinhc = 2 * cosh * cosh - 1, sinhc * cosh
    return cosh, sinhc


def _split_step(
    balance: Array, *, alpha: Array, gamma: Array, half_inflow: Array, log_growth: Array, mean: Array, noise: Array
) -> Array:
    """The next balance under Ninomiya and Victoir's splitting, which is symmetric about the random part.

    Args:
        balance: x.
        alpha, gamma: the variance of x is αx + γx².
        half_inflow: (π − α/4) Δt/2.
        log_growth: the step's log return from all but u, less γ Δt/2.
        mean, noise: the expected and the random part of W.
    """

    def volatility(root: Array) -> Array:
        """√(α + γx), which is twice the volatility of √x."""
        return jnp.sqrt(jnp.maximum(alpha + gamma * root * root, _TINY))

    def earn_half_of_mean(root: Array) -> Array:
        """The exact solution for W = mean/2, to second order."""
        return root + mean / 4 * (volatility(root) + gamma * root * mean / 8)

    half_growth = jnp.exp(log_growth / 2)
    root = jnp.sqrt((balance + half_inflow) * half_growth + _TINY)
    root = earn_half_of_mean(root)
    cosh, sinhc = _hyperbolic(gamma * noise * noise / 4)
    root = jnp.abs(root * cosh + volatility(root) * noise / 2 * sinhc)
    root = earn_half_of_mean(root)
    return root**2 * half_growth + half_inflow


def advance(
    account: Account, length: Array, date: Date, elasticities: Array | None, member: Member, shocks: Array
) -> Member:
    """The member one step on.

    Args:
        account: the model and the rule.
        length: Δt, in years.
        date: the middle of the step.
        elasticities: those of the rule's value in the balance, on a grid in wealth. If given, they tilt the shocks.
        member: the member at the start of the step.
        shocks: a standard normal for each source of risk, and last the unhedgeable one.
    """
    dynamics = account.dynamics
    model, k = dynamics.model, dynamics.salary_power
    rate, unhedgeable, inflow = model.market.rate, model.salary.unhedgeable_volatility, account.inflow

    # The rule decides, and the coefficients are taken, at the middle of the step.
    mid_balance = jnp.maximum(member.balance + inflow * length / 2, _TINY)
    mid_factor = member.factor + rate.drift(member.factor) * length / 2
    law = dynamics.coefficients(date, mid_factor)
    # u, and x ∂u/∂x
    exposure, exposure_slope = jax.jvp(lambda x: account.exposure(date, x, mid_factor), (mid_balance,), (mid_balance,))
    salary_loading = [*law.salary_loading, unhedgeable]
    increments = [jnp.sqrt(length) * shock for shock in shocks]  # of (Z, Z0)
    noise = dot(exposure, increments)

    log_weight = member.log_weight
    if elasticities is not None:
        # The volatility of log value is v = elasticity × (u, −σ_Y0) + k (σ_Y, σ_Y0) + duration × (σ_r, 0).
        elasticity = lookup(elasticities, wealth_position(wealth_scale(model.plan), len(elasticities), mid_balance))
        loadings = zip([*exposure, -unhedgeable], salary_loading, [*law.rate_loading, 0], strict=True)
        v = [elasticity * of_fund + k * of_salary + date.duration * of_rate for of_fund, of_salary, of_rate in loadings]
        tilt = model.preferences.power * length
        log_weight -= dot(v, increments) + tilt / 2 * dot(v, v)
        increments = [increment + tilt * loading for increment, loading in zip(increments, v, strict=True)]

    rate_increment = dot(dynamics.rate_direction, increments)
    factor = rate.step(member.factor, length, rate_increment / jnp.sqrt(length))

    excess_return = dot(exposure, law.relative_price_of_risk) * length + dot(exposure, increments)  # u·(θ dt + dZ)
    base_return = (law.base_drift - unhedgeable**2 / 2) * length - unhedgeable * increments[-1]  # in logs, at u = 0
    salary_growth = law.salary_growth + (member.factor + factor) / 2 - mid_factor  # at the step's mean rate
    salary_rise = (salary_growth - dot(salary_loading, salary_loading) / 2) * length + dot(salary_loading, increments)
    if not isinstance(rate, GaussianRate):  # Milstein's term: the loadings move with the rate within the step
        scale, scale_slope = jax.jvp(rate.scale, (mid_factor,), (jnp.ones_like(mid_factor),))
        milstein = scale_slope / jnp.where(scale > 0, scale, 1.0) * (rate_increment**2 - length) / 2
        correction = milstein * dot(exposure, law.rate_loading)
        excess_return += correction
        noise += correction
        salary_rise += milstein * dot(law.salary_loading, law.rate_loading)

    variance = dot(exposure, exposure)
    if account.borrows is True or not account.depends_on("wealth"):
        half_inflow = inflow * length / 2
        gross_return = jnp.exp(base_return + excess_return - variance * length / 2)
        balance = (member.balance + half_inflow) * gross_return + half_inflow
    else:
        # α/x + γ = |u|² in level and in slope, as far as α ≤ 4π and γ ≥ −|u|² allow.
        greatest_alpha = jnp.minimum(4 * inflow, 2 * variance * mid_balance)
        alpha = jnp.clip(-2 * mid_balance * dot(exposure, exposure_slope), 0, greatest_alpha)
        gamma = variance - alpha / mid_balance
        volatility = jnp.sqrt(variance + _TINY)
        balance = _split_step(
            member.balance,
            alpha=alpha,
            gamma=gamma,
            half_inflow=(inflow - alpha / 4) * length / 2,
            log_growth=base_return - gamma * length / 2,
            mean=(excess_return - noise) / volatility,
            noise=noise / volatility,
        )
    return Member(balance, factor, member.log_salary + salary_rise, log_weight)
