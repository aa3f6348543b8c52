"""The prospective reserve per survivor, and the contract that makes it zero at entry.

    Δ(t) = E^Q ∫_t survival(t, s) exp(−∫_t^s r/(1 + φ)) (μ_L − Λ·ξ) ds

is the nominal value of future contributions less future benefits, so it is negative while the fund owes the member.
Each phase is integrated by Gauss-Legendre between its own ends, which makes Δ smooth in the retirement age.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.economy.rates import AffineRate, GaussianRate
from pensionjax.fund import motion
from pensionjax.fund.primitives import Primitives
from pensionjax.numerics.special import dot

_CONTRIBUTION_NODES = 16
_BENEFIT_NODES = 32


class Contract(NamedTuple):
    """The payments, and the ratio of pension to contribution that would make them balance."""

    contribution: Array
    pension: Array
    pension_per_contribution: Array


def last_payment_age(model: Primitives) -> Array:
    """The age at which benefits end."""
    plan = model.plan
    if plan.benefit == "life_annuity":
        return jnp.asarray(float(model.mortality.last_age))
    return plan.retirement_age + (0.0 if plan.withdrawal_years is None else plan.withdrawal_years)


def gauss_nodes(first: Array, last: Array, count: int) -> tuple[Array, Array]:
    """Gauss-Legendre ages and weights. The weights are zero unless `last` is later than `first`."""
    nodes, weights = (jnp.asarray(array) for array in np.polynomial.legendre.leggauss(count))
    half = jnp.where(first < last, last - first, 0.0) / 2
    return first + half * (nodes + 1), half * weights


def _schedule(model: Primitives, age: Array) -> tuple[Array, Array]:
    """The ages of the payments still to come, contributions first, and the expected size of each at a unit rate."""
    plan = model.plan
    working = age < plan.retirement_age
    first = jnp.where(working, plan.retirement_age, age)
    if plan.benefit == "lump_sum":
        benefits = first[None], jnp.where(working, 1.0, 0.0)[None]
    elif plan.benefit == "life_annuity":  # the last year of life has its own nodes
        closing = model.mortality.closing_age
        last_year = gauss_nodes(jnp.where(first < closing, closing, first), closing + 1, 2)
        benefits = tuple(map(jnp.append, gauss_nodes(first, closing, _BENEFIT_NODES), last_year))
    else:
        benefits = gauss_nodes(first, last_payment_age(model), _BENEFIT_NODES)
    ages, sizes = map(jnp.append, gauss_nodes(age, plan.retirement_age, _CONTRIBUTION_NODES), benefits)
    must_reach = jnp.where(ages < first, ages, first) if plan.benefit == "withdrawals" else ages
    return ages, sizes * model.mortality.survival(age, must_reach)


def _discount(model: Primitives, age: Array, later_age: Array, factor: Array) -> tuple[Array, Array]:
    """E^Q exp(−∫ r/(1 + φ)), and the matching forward mean of the rate's squared scale at `later_age`."""
    market, plan, rate = model.market, model.plan, model.market.rate
    if not isinstance(rate, AffineRate):
        return jnp.exp(market.log_bond_price(age - plan.entry_age, factor, later_age - age)), jnp.ones(())
    before, after = plan.retained_by_phase
    tilt = -market.rate_premium

    def log_price(final: Array) -> Array:
        if plan.share_before_retirement:
            whole = rate.transform(later_age - age, running=-after, final=final, tilt=tilt)
            return whole.level + whole.slope * factor
        switch = plan.switch(age, later_age)
        late = rate.transform(later_age - switch, running=-after, final=final, tilt=tilt)
        early = rate.transform(switch - age, running=-before, final=late.slope, tilt=tilt)
        return late.level + early.level + early.slope * factor

    zero = jnp.zeros(())
    shifted = motion.interest(model, age, later_age, zero)
    if isinstance(rate, GaussianRate) or (plan.contribution_volatility is None and plan.pension_volatility is None):
        return jnp.exp(log_price(zero) - shifted), jnp.ones(())
    logs, forward = jax.jvp(log_price, (zero,), (jnp.ones(()),))
    return jnp.exp(logs - shifted), rate.loading[0] + rate.loading[1] * forward


def unit_values(model: Primitives, age: Array, factor: Array) -> tuple[Array, Array]:
    """What a contribution of one a year and a benefit of one are worth, per survivor."""
    market, plan = model.market, model.plan
    ages, sizes = _schedule(model, age)
    prices, squared_scales = jax.vmap(lambda when: _discount(model, age, when, factor))(ages)

    def value(part: slice, volatility: Array | None) -> Array:
        if volatility is None:
            return jnp.sum(sizes[part] * prices[part])
        along = dot(volatility, market.rate_direction) * dot(market.price_of_risk, market.rate_direction)
        charge = dot(volatility, market.price_of_risk) + (squared_scales[part] - 1) * along
        return jnp.sum(sizes[part] * prices[part] * (1 - charge))

    return (
        value(slice(_CONTRIBUTION_NODES), plan.contribution_volatility),
        value(slice(_CONTRIBUTION_NODES, None), plan.pension_volatility),
    )


@jax.jit
def values_at_entry(model: Primitives) -> tuple[Array, Array]:
    """`unit_values` today."""
    return unit_values(model, model.plan.entry_age, model.market.rate.start)


def contract(model: Primitives) -> Contract:
    """The plan's payments, with the one that it leaves out set by the feasibility condition Δ(entry) = 0."""
    paid, owed = values_at_entry(model)
    ratio, contribution, pension = paid / owed, model.plan.contribution, model.plan.pension
    if contribution is None:
        assert pension is not None
        contribution = pension / ratio
    return Contract(contribution, contribution * ratio if pension is None else pension, ratio)


def initial_surplus(model: Primitives) -> Array:
    """Disposable wealth W + Δ at entry."""
    plan = model.plan
    if plan.contribution is None or plan.pension is None:
        return plan.initial_wealth
    paid, owed = values_at_entry(model)
    return plan.initial_wealth + plan.contribution * paid - plan.pension * owed


def reserve(model: Primitives, terms: Contract, age: Array, factor: Array) -> tuple[Array, Array]:
    """Δ and its derivative in the short rate. A lump sum counts as paid from the retirement age on."""

    def value(factor: Array) -> Array:
        paid, owed = unit_values(model, age, factor)
        return terms.contribution * paid - terms.pension * owed

    return jax.jvp(value, (factor,), (jnp.ones_like(factor),))


def net_flow(model: Primitives, terms: Contract, age: Array) -> Array:
    """μ_L: the contribution, or minus the pension, a year."""
    paying = jnp.where(age < last_payment_age(model), -terms.pension, 0.0)
    return jnp.where(age < model.plan.retirement_age, terms.contribution, paying)
