"""A pension fund under mortality and inflation risk (Menoncin and Scaillet, 2003).

    dW = [W r/(1 + φ) + e·ξ − hazard × Δ] dt + e·dZ + dL,        e = C'(amounts held)/(1 + φ)

The fund maximises E ∫ survival × e^(−δt) D^(1−R)/(1 − R) dt, or the utility of D at one horizon, where
D = (W + Δ)/P is real disposable wealth.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pensionjax.core.compiled import compiled
from pensionjax.core.errors import ParameterError
from pensionjax.core.parts import Condition, is_valid, known, real, require
from pensionjax.economy.rates import AffineRate, ShortRate
from pensionjax.fund import motion, reserve
from pensionjax.fund.dynamics import Dynamics
from pensionjax.fund.overrides import refusals
from pensionjax.fund.plan import Preferences
from pensionjax.fund.primitives import Primitives
from pensionjax.fund.state import State, state_at
from pensionjax.numerics.special import dot


class Model(Primitives):
    """A fund with one representative member, after Menoncin and Scaillet (2003)."""

    _stored_as = "fund.Model"

    def conditions(self) -> Iterator[Condition]:
        """The parts fit together, every payment has a price, and the fund starts solvent."""
        yield from self._shapes()
        yield from refusals(self)
        if self.dynamics is not None:
            yield from self._dynamics_fit(self.dynamics)
        plan, last_age = self.plan, self.mortality.last_age
        yield self.mortality.covers(plan.entry_age, "plan.entry_age")
        yield self.mortality.covers(plan.retirement_age, "plan.retirement_age")
        if plan.horizon is not None:
            problem = f"must end by age {last_age}, where the mortality ends"
            yield Condition("plan.horizon", self.final_age <= last_age, problem)
        years = jnp.maximum(reserve.last_payment_age(self), self.final_age) - plan.entry_age
        yield self.market.reaches(years, f"the last payment and the horizon (for life, to age {last_age})")
        if not isinstance(self.market.rate, AffineRate):
            problem = "must be 0 with this rate model: discounting at r/(1 + φ) needs an affine one, such as Vasicek"
            yield Condition("plan.profit_sharing", plan.profit_sharing == 0, problem)
        entry = _at_entry(self)
        yield Condition("plan.retirement_age", entry.reaches_retirement, "is an age that nobody lives to: lower it")
        for name, has_value in (("contribution", entry.contribution_has_value), ("pension", entry.pension_has_value)):
            if getattr(plan, f"{name}_volatility") is not None:
                problem = f"is so high that the {name} is worth nothing: keep volatility·price_of_risk below 1"
                yield Condition(f"plan.{name}_volatility", has_value, problem)
        problem = "leaves no disposable wealth: raise it until wealth plus the reserve at entry is above 0"
        yield Condition("plan.initial_wealth", entry.is_solvent, problem)

    def _shapes(self) -> Iterator[Condition]:
        size, rate = self.market.size, self.market.rate
        yield Condition("preferences", isinstance(self.preferences, Preferences), "must be a fund.Preferences")
        problem = f"needs {size} loadings, one for each source of risk"
        yield Condition("inflation.volatility", self.inflation.volatility.shape in ((), (size,)), problem)
        priced = isinstance(rate, AffineRate) or type(rate).scale is ShortRate.scale
        for name in ("contribution_volatility", "pension_volatility"):
            if (loadings := getattr(self.plan, name)) is not None:
                yield Condition(f"plan.{name}", loadings.shape == (size,), problem)
                yield Condition(f"plan.{name}", priced, "needs a rate model that is affine or has a constant scale")

    def _dynamics_fit(self, dynamics: Dynamics) -> Iterator[Condition]:
        yield Condition("dynamics", hasattr(dynamics, "initial"), "needs a parameter named initial")
        now = motion.economy_at(self, self.plan.entry_age, motion.start(self))
        count, size = len(now.factors), self.market.size
        for name, shape in (("drift", (count,)), ("diffusion", (count, size)), ("inflation", ())):
            found = jnp.shape(getattr(dynamics, name)(*now))
            problem = f"has a {name} of shape {found}, but {count} factors and {size} sources of risk need {shape}"
            yield Condition("dynamics", found == shape, problem)
        if (extra := dynamics.price_of_risk(*now)) is not None:
            yield Condition("dynamics", jnp.shape(extra) == (size,), f"needs a price_of_risk with {size} entries")
            flows_are_sure = self.plan.contribution_volatility is None and self.plan.pension_volatility is None
            problem = "moves the price of risk, so the plan's flows cannot have a volatility"
            yield Condition("dynamics", flows_are_sure, problem)
            nearby = (dynamics.price_of_risk(now.time + 1, now.rate + step, now.factors + step) for step in (0.01, 0.1))
            along = dot(self.market.rate_direction, jnp.stack([extra, *map(real, nearby)], axis=1))
            problem = "moves the price of rate risk, which bond prices fix: keep it orthogonal to the rate's volatility"
            yield Condition("dynamics", jnp.abs(along) < 1e-6, problem)

    def contract(self) -> reserve.Contract:
        """The `contribution` and the `pension`, in money a year, and the feasible `pension_per_contribution`."""
        terms = _at_entry(self).contract
        if known(terms.pension_per_contribution) is not None:
            return terms
        sound = jnp.where(is_valid(self), 1.0, jnp.nan)  # values that were hidden have not been checked
        return jax.tree.map(lambda value: value * sound, terms)

    def reserve(self, age: ArrayLike, rate: ArrayLike | None = None) -> Array:
        """The reserve Δ per survivor, in money: the value of future contributions less future benefits.

        Args:
            age: the member's age, from entry to the last payment or the mortality's last age.
            rate: the short rate at that age, as a decimal; by default today's. It broadcasts with `age`.
        """
        return self._valued(age, rate)[0]

    def reserve_sensitivity(self, age: ArrayLike, rate: ArrayLike | None = None) -> Array:
        """The derivative of `reserve` in the short rate, in money per unit of rate.

        Args:
            age: the member's age, from entry to the last payment or the mortality's last age.
            rate: the short rate at that age, as a decimal; by default today's. It broadcasts with `age`.
        """
        return self._valued(age, rate)[1]

    def state(
        self,
        *,
        age: ArrayLike | None = None,
        wealth: ArrayLike | None = None,
        rate: ArrayLike | None = None,
        price_level: ArrayLike = 1.0,
        factors: ArrayLike | None = None,
    ) -> State:
        """The state to ask a rule about. Whatever is left out is as at entry.

        Args:
            age: the member's age.
            wealth: the fund's assets, in money.
            rate: the short rate, as a decimal.
            price_level: consumer prices, relative to those at entry.
            factors: the state variables of `dynamics`, shape (factors,). The other arguments are scalars.
        """
        age = self.plan.entry_age if age is None else real(age)
        wealth = self.plan.initial_wealth if wealth is None else real(wealth)
        rate, initial = self._rate(rate), motion.start(self)[1:]
        factors = initial if factors is None else jnp.atleast_1d(real(factors))
        for name, value in (("age", age), ("wealth", wealth), ("rate", rate), ("price_level", price_level)):
            if jnp.ndim(value):
                raise ParameterError(name, "must be a single number: use jax.vmap for many states")
        require(Condition("factors", factors.shape == initial.shape, f"needs {len(initial)} entries"))
        require(self._covers(age))
        return _state(self, self.contract(), age, wealth, rate, real(price_level), factors)

    def _rate(self, rate: ArrayLike | None) -> Array:
        rate = self.market.rate.start + self.market.shift(0.0) if rate is None else real(rate)
        require(Condition("rate", jnp.abs(rate) < 1, "must be a decimal: write 0.06 for 6%"))
        return rate

    def _covers(self, age: Array) -> Condition:
        last_age = jnp.maximum(self.mortality.last_age, reserve.last_payment_age(self))
        inside = (age >= self.plan.entry_age) & (age <= last_age)
        return Condition("age", inside, "must lie between plan.entry_age and the last age of the mortality")

    def _valued(self, age: ArrayLike, rate: ArrayLike | None) -> tuple[Array, Array]:
        require(self._covers(real(age)))
        return _reserves(self, self.contract(), real(age), self._rate(rate))


class _AtEntry(NamedTuple):
    contract: reserve.Contract
    reaches_retirement: Array
    contribution_has_value: Array
    pension_has_value: Array
    is_solvent: Array


@compiled
def _at_entry(model: Model) -> _AtEntry:
    """The contract and the checks on it, in one compiled program."""
    unit = reserve.values_at_entry(model)
    return _AtEntry(
        contract=reserve.contract(model),
        reaches_retirement=model.mortality.survival(model.plan.entry_age, model.plan.retirement_age) > 0,
        contribution_has_value=unit.contribution > 0,
        pension_has_value=unit.benefit > 0,
        is_solvent=reserve.initial_surplus(model) > 0,
    )


@jax.jit
def _state(
    model: Model, terms: reserve.Contract, age: Array, wealth: Array, rate: Array, prices: Array, factors: Array
) -> State:
    nan_if_uncovered = jnp.where(model._covers(age).holds, 0.0, jnp.nan)
    factor = rate - model.market.shift(age - model.plan.entry_age) + nan_if_uncovered
    return state_at(model, terms, age, jnp.append(factor, factors), wealth, prices)


@jax.jit
def _reserves(model: Model, terms: reserve.Contract, age: Array, rate: Array) -> tuple[Array, Array]:
    def valued(age: Array, rate: Array) -> tuple[Array, Array]:
        found = _state(model, terms, age, real(0), rate, real(1), motion.start(model)[1:])
        return found.reserve, found.reserve_sensitivity

    return jnp.vectorize(valued)(age, rate)
