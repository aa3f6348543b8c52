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
_LAST_YEAR_NODES = 2


class Contract(NamedTuple):
    """A plan's payments, in money.

    Attributes:
        contribution: what the member pays a year.
        pension: the benefit a year, or the lump sum.
        pension_per_contribution: the ratio of the two at which the reserve is zero at entry.
    """

    contribution: Array
    pension: Array
    pension_per_contribution: Array


class Nodes(NamedTuple):
    """A quadrature over ages: ∫ f(s) ds = Σ weights × f(ages)."""

    ages: Array
    weights: Array


class UnitValues(NamedTuple):
    """What a contribution of one a year and a benefit of one are worth, per survivor."""

    contribution: Array
    benefit: Array


class _Discount(NamedTuple):
    price: Array  # E^Q exp(−∫ r/(1 + φ))
    squared_scale: Array  # the mean of the rate's scale² at the date of payment, under the matching forward measure


def last_payment_age(model: Primitives) -> Array:
    """The age at which benefits end."""
    plan = model.plan
    if plan.benefit == "life_annuity":
        return jnp.asarray(float(model.mortality.last_age))
    return plan.retirement_age + (0.0 if plan.withdrawal_years is None else plan.withdrawal_years)


def gauss_nodes(first: Array, last: Array, count: int) -> Nodes:
    """Gauss-Legendre ages and weights. The weights are zero unless `last` is later than `first`."""
    nodes, weights = (jnp.asarray(array) for array in np.polynomial.legendre.leggauss(count))
    half = jnp.where(first < last, last - first, 0.0) / 2
    return Nodes(first + half * (nodes + 1), half * weights)


def joined(earlier: Nodes, later: Nodes) -> Nodes:
    """One quadrature over both ranges."""
    return Nodes(jnp.append(earlier.ages, later.ages), jnp.append(earlier.weights, later.weights))


def _expected_payments(model: Primitives, age: Array) -> Nodes:
    """The ages of the payments still to come, contributions first, and the expected size of each at a unit rate."""
    plan = model.plan
    working = age < plan.retirement_age
    first_benefit = jnp.where(working, plan.retirement_age, age)
    if plan.benefit == "lump_sum":
        benefits = Nodes(first_benefit[None], jnp.where(working, 1.0, 0.0)[None])
    elif plan.benefit == "life_annuity":  # survival may have a kink where the last year of life begins
        closing = model.mortality.closing_age
        last_year = gauss_nodes(
            jnp.where(first_benefit < closing, closing, first_benefit), closing + 1, _LAST_YEAR_NODES
        )
        benefits = joined(gauss_nodes(first_benefit, closing, _BENEFIT_NODES), last_year)
    else:
        benefits = gauss_nodes(first_benefit, last_payment_age(model), _BENEFIT_NODES)
    ages, weights = joined(gauss_nodes(age, plan.retirement_age, _CONTRIBUTION_NODES), benefits)
    # Withdrawals go on to heirs, so the member need only live until they start.
    must_reach = jnp.where(ages < first_benefit, ages, first_benefit) if plan.benefit == "withdrawals" else ages
    return Nodes(ages, weights * model.mortality.survival(age, must_reach))


def _discount(model: Primitives, age: Array, later_age: Array, factor: Array) -> _Discount:
    """The discount at `age` on a payment at `later_age`."""
    market, plan, rate = model.market, model.plan, model.market.rate
    if not isinstance(rate, AffineRate):  # then φ = 0, and flows with a volatility have a constant scale
        return _Discount(jnp.exp(market.log_bond_price(age - plan.entry_age, factor, later_age - age)), jnp.ones(()))
    running = [-retained for retained in plan.retained_by_phase]

    def log_transform(final: Array) -> Array:
        """log E^Q exp(−∫ z/(1 + φ) + final × z(later_age))."""
        line = motion.transform(model, age, later_age, running, final, tilt=-market.rate_premium)
        return line.level + line.slope * factor

    zero = jnp.zeros(())
    shift_interest = motion.interest(model, age, later_age, zero)  # ∫ (r − z)/(1 + φ)
    flows_are_sure = plan.contribution_volatility is None and plan.pension_volatility is None
    if isinstance(rate, GaussianRate) or flows_are_sure:
        return _Discount(jnp.exp(log_transform(zero) - shift_interest), jnp.ones(()))
    # The transform's derivative in `final` is the forward mean of z.
    log_price, forward_factor = jax.jvp(log_transform, (zero,), (jnp.ones(()),))
    s0, s1 = rate.loading
    return _Discount(jnp.exp(log_price - shift_interest), s0 + s1 * forward_factor)


def unit_values(model: Primitives, age: Array, factor: Array) -> UnitValues:
    """Σ expected payment × discount × (1 − Λ·ξ), over each phase."""
    market, plan = model.market, model.plan
    ages, sizes = _expected_payments(model, age)
    discount = jax.vmap(lambda when: _discount(model, age, when, factor))(ages)

    def value(phase: slice, volatility: Array | None) -> Array:
        present_values = sizes[phase] * discount.price[phase]
        if volatility is None:
            return jnp.sum(present_values)
        # The part of Λ·ξ that lies along the rate's risk goes with the square of its scale.
        along_rate = dot(volatility, market.rate_direction) * dot(market.price_of_risk, market.rate_direction)
        risk_charge = dot(volatility, market.price_of_risk) + (discount.squared_scale[phase] - 1) * along_rate
        return jnp.sum(present_values * (1 - risk_charge))

    return UnitValues(
        contribution=value(slice(_CONTRIBUTION_NODES), plan.contribution_volatility),
        benefit=value(slice(_CONTRIBUTION_NODES, None), plan.pension_volatility),
    )


@jax.jit
def values_at_entry(model: Primitives) -> UnitValues:
    """`unit_values` today."""
    return unit_values(model, model.plan.entry_age, model.market.rate.start)


def contract(model: Primitives) -> Contract:
    """The plan's payments, with the one that it leaves out set by the feasibility condition Δ(entry) = 0."""
    unit = values_at_entry(model)
    ratio = unit.contribution / unit.benefit
    contribution, pension = model.plan.contribution, model.plan.pension
    if contribution is None:
        assert pension is not None
        contribution = pension / ratio
    if pension is None:
        pension = contribution * ratio
    return Contract(contribution, pension, ratio)


def initial_surplus(model: Primitives) -> Array:
    """Disposable wealth W + Δ at entry."""
    plan = model.plan
    if plan.contribution is None or plan.pension is None:  # the contract is feasible, so Δ = 0
        return plan.initial_wealth
    unit = values_at_entry(model)
    return plan.initial_wealth + plan.contribution * unit.contribution - plan.pension * unit.benefit


def reserve(model: Primitives, terms: Contract, age: Array, factor: Array) -> tuple[Array, Array]:
    """Δ and its derivative in the short rate. A lump sum counts as paid from the retirement age on."""

    def value(factor: Array) -> Array:
        unit = unit_values(model, age, factor)
        return terms.contribution * unit.contribution - terms.pension * unit.benefit

    return jax.jvp(value, (factor,), (jnp.ones_like(factor),))


def net_flow(model: Primitives, terms: Contract, age: Array) -> Array:
    """μ_L: the contribution, or minus the pension, a year."""
    paying = jnp.where(age < last_payment_age(model), -terms.pension, 0.0)
    return jnp.where(age < model.plan.retirement_age, terms.contribution, paying)
