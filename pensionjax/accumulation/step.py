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
from pensionjax.accumulation.dynamics import Moment
from pensionjax.accumulation.mesh import lookup, wealth_position, wealth_scale
from pensionjax.economy.rates import GaussianRate
from pensionjax.numerics.special import dot

_TINY = 1e-24


class Member(NamedTuple):
    """Where one path stands."""

    balance: Array
    factor: Array
    log_salary: Array
    log_weight: Array  # what the tilt adds to the log outcome


def _hyperbolic(square: Array) -> tuple[Array, Array]:
    """cosh κ and sinh κ/κ from κ² of either sign: by series at κ/4, then doubled twice."""
    x = square / 16
    cosh, sinhc = 1 + x / 2 * (1 + x / 12 * (1 + x / 30)), 1 + x / 6 * (1 + x / 20 * (1 + x / 42))
    for _ in range(2):
        cosh, sinhc = 2 * cosh * cosh - 1, sinhc * cosh
    return cosh, sinhc


def _geared(balance: Array, paid: Array, alpha: Array, gamma: Array, rest: Array, mean: Array, noise: Array) -> Array:
    """The next balance, given half the net inflow, the log return from all else, and the two parts of W."""

    def spread(root: Array) -> Array:
        return jnp.sqrt(jnp.maximum(alpha + gamma * root * root, _TINY))

    def earn(root: Array) -> Array:
        return root + mean / 4 * (spread(root) + gamma * root * mean / 8)

    half = jnp.exp(rest / 2)
    root = earn(jnp.sqrt((balance + paid) * half + _TINY))
    cosh, sinhc = _hyperbolic(gamma * noise * noise / 4)
    return earn(jnp.abs(root * cosh + spread(root) * noise / 2 * sinhc)) ** 2 * half + paid


def advance(
    account: Account, length: Array, moment: Moment, guide: Array | None, member: Member, shocks: Array
) -> Member:
    """The member `length` years on. The last shock is the unhedgeable one, and a `guide` tilts them all."""
    dynamics = account.dynamics
    model, k = dynamics.model, dynamics.salary_power
    rate, unspanned = model.market.rate, model.salary.unhedgeable_volatility
    inflow = account.payments[0]
    balance = jnp.maximum(member.balance + inflow * length / 2, _TINY)
    middle = member.factor + rate.drift(member.factor) * length / 2
    motion = dynamics.motion(moment, middle)
    exposure, change = jax.jvp(lambda x: account.exposure(moment, x, middle), (balance,), (balance,))
    salary = [*motion.salary_loading, unspanned]
    moves = [jnp.sqrt(length) * shock for shock in shocks]
    noise, log_weight = dot(exposure, moves), member.log_weight
    if guide is not None:
        share = lookup(guide, wealth_position(wealth_scale(model.plan), len(guide), balance))
        loadings = zip([*exposure, -unspanned], salary, [*motion.rate_loading, 0], strict=True)
        own = [share * u + k * y + moment.duration * r for u, y, r in loadings]
        lean = model.preferences.power * length
        log_weight -= dot(own, moves) + lean / 2 * dot(own, own)
        moves = [move + lean * v for move, v in zip(moves, own, strict=True)]
    along = dot(dynamics.direction, moves)
    factor = rate.step(member.factor, length, along / jnp.sqrt(length))
    excess = dot(exposure, motion.reward) * length + dot(exposure, moves)
    rest = (motion.carry - unspanned**2 / 2) * length - unspanned * moves[-1]
    salary_rate = motion.salary_growth + (member.factor + factor) / 2 - middle
    pay_rise = (salary_rate - dot(salary, salary) / 2) * length + dot(salary, moves)
    if not isinstance(rate, GaussianRate):  # Milstein's term: the loadings move with the rate within the step
        scale, slope = jax.jvp(rate.scale, (middle,), (jnp.ones_like(middle),))
        skew = slope / jnp.where(scale > 0, scale, 1.0) * (along**2 - length) / 2
        bend = skew * dot(exposure, motion.rate_loading)
        excess, noise = excess + bend, noise + bend
        pay_rise += skew * dot(motion.salary_loading, motion.rate_loading)
    variance = dot(exposure, exposure)
    if account.borrows is True or not account.sees("wealth"):
        paid = inflow * length / 2
        balance = (member.balance + paid) * jnp.exp(rest + excess - variance * length / 2) + paid
    else:
        alpha = jnp.clip(-2 * balance * dot(exposure, change), 0, jnp.minimum(4 * inflow, 2 * variance * balance))
        gamma, size = variance - alpha / balance, jnp.sqrt(variance + _TINY)
        paid, rest = (inflow - alpha / 4) * length / 2, rest - gamma * length / 2
        balance = _geared(member.balance, paid, alpha, gamma, rest, (excess - noise) / size, noise / size)
    return Member(balance, factor, member.log_salary + pay_rise, log_weight)
