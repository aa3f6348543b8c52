"""The law of motion that the closed form, the grids and the simulator all use.

With u = C'p − σ_Y the fund's exposure relative to salary,

    dX = π dt + X (carry + u·reward) dt + X u·dZ − X σ_Y0 dZ0,
    reward = ξ − σ_Y,    carry = σ_Y·ξ − μ_Y − fee + σ_Y0².

A rule that borrows against future contributions is followed in X + π f, which obeys the same law with no inflow. Every
target is (X + level) Yᵏ / annuity, where k is one for the wealth target and zero otherwise.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pensionjax.accumulation.model import ExponentialAnnuity, Model, State
from pensionjax.core.errors import InputError
from pensionjax.core.parts import real
from pensionjax.economy.rates import Affine, AffineRate, ConstantRate, GaussianRate
from pensionjax.numerics.projection import Projection
from pensionjax.numerics.quadrature import integrate
from pensionjax.numerics.special import dot, exprel


class Moment(NamedTuple):
    """What depends on time alone. Loops get it ready-made."""

    time: Array
    shift: Array
    premium: Array
    duration: Array  # the slope of log value in the rate's factor; exact for a separable model


class Motion(NamedTuple):
    """The coefficients at one time and one value of the rate's factor."""

    carry: Array
    reward: Array
    salary_loading: Array
    rate_loading: Array
    salary_growth: Array


def is_affine(model: Model) -> bool:
    """Whether the rate and the log price of the annuity are affine in the rate's factor."""
    rate = model.market.rate
    simple = model.plan.target != "replacement_ratio" or isinstance(model.annuity, ExponentialAnnuity)
    return isinstance(rate, ConstantRate) or (isinstance(rate, AffineRate) and simple)


def is_separable(model: Model) -> bool:
    """Whether the value is exp(duration × rate) times a function of time and wealth."""
    return is_affine(model) and isinstance(model.market.rate, GaussianRate)


class Dynamics(eqx.Module):
    """A model, with what is derived from it worked out once, ahead of any loop."""

    model: Model
    volatility: Array
    inverse: Array
    price_of_risk: Array
    direction: Array
    projection: Projection | None

    def __init__(self, model: Model) -> None:
        self.model = model
        self.volatility = model.market.volatility
        self.inverse = jnp.linalg.inv(self.volatility)
        self.price_of_risk = model.market.price_of_risk
        self.direction = model.market.rate_direction
        self.projection = model.constraints.projection(self.volatility)

    @property
    def salary_power(self) -> float:
        """k."""
        return float(self.model.plan.target == "wealth")

    def scaled(self, loadings: Array, factor: Array) -> Array:
        """Quoted loadings as they stand at one value of the rate's factor."""
        return self.model.market.scaled(loadings, factor)

    def log_annuity(self, time: Array, factor: Array) -> Array:
        """The log of what the target is divided by."""
        if self.model.annuity is None or self.model.plan.target != "replacement_ratio":
            return jnp.zeros_like(factor)
        return self.model.annuity.log_price(self.model, time, factor)

    def annuity_line(self) -> tuple[Array, Array]:
        """(d0, d1) of the tangent to the annuity's log price at retirement, taken at today's factor."""
        start = self.model.market.rate.start
        price, slope = jax.jvp(
            lambda z: self.log_annuity(self.model.plan.horizon, z), (start,), (jnp.ones_like(start),)
        )
        return price - slope * start, -slope

    def moment(self, time: Array, length: Array | None = None) -> Moment:
        """The moment at `time`. With `length`, rates are averages over the step of that length centred there."""
        market, salary = self.model.market, self.model.salary

        def totals(time: Array) -> Array:
            return jnp.stack([market.rate.shift_integral(time, market.rate_premium), salary.premium_integral(time)])

        if length is None:
            rates = jax.jvp(totals, (time,), (jnp.ones_like(time),))[1]
        else:
            rates = (totals(time + length / 2) - totals(time - length / 2)) / length
        left = self.model.plan.horizon - time
        decay = jax.grad(market.rate.drift)(market.rate.start) * left
        duration = self.annuity_line()[1] * jnp.exp(decay) + self.salary_power * left * exprel(decay)
        return Moment(time, rates[0], rates[1], duration)

    def motion(self, moment: Moment, factor: Array) -> Motion:
        """The coefficients of the law of motion."""
        model = self.model
        price, salary = self.scaled(self.price_of_risk, factor), self.scaled(model.salary.exposure, factor)
        premium = moment.premium + model.salary.priced * dot(salary, price)
        carry = dot(salary, price) - premium - model.plan.fee + model.salary.unhedgeable_volatility**2
        rate = self.scaled(model.market.rate_volatility, factor)
        return Motion(carry, price - salary, salary, rate, factor + moment.shift + premium)

    def expectation(self, term: Array, *products: tuple[ArrayLike, Array, Array], **terms: ArrayLike) -> Affine:
        """`AffineRate.transform`, with a running reward of weight × a·b for each (weight, a, b) of loadings."""
        rate = self.model.market.rate
        assert isinstance(rate, AffineRate)
        whole = sum(weight * dot(a, b) for weight, a, b in products)
        along = sum(weight * dot(a, self.direction) * dot(b, self.direction) for weight, a, b in products)
        result = rate.transform(term, scaled=along, **terms)
        return result._replace(level=result.level + (whole - along) * term)

    def future(self, time: Array, factor: Array) -> tuple[Array, Array]:
        """π f: what is still to come from salary, at its market value in salaries; and its slope in the factor."""
        plan, salary, market = self.model.plan, self.model.salary, self.model.market
        unpriced = (float(salary.priced) - 1, salary.exposure, self.price_of_risk)

        def worth(date: Array) -> Array:
            term = date - time
            growth = salary.premium_integral(date) - salary.premium_integral(time) + plan.fee * term
            if isinstance(market.rate, GaussianRate):
                value = jnp.exp(growth + unpriced[0] * dot(*unpriced[1:]) * term)
                return jnp.stack([value, jnp.zeros_like(value)])
            tilt = dot(market.rate_volatility, salary.exposure - self.price_of_risk)
            level, slope, finite = self.expectation(term, unpriced, tilt=tilt)
            return jnp.where(finite, jnp.exp(growth + level + slope * factor), jnp.nan) * jnp.stack([1.0, slope])

        points = 16 if salary.premium_times is None else 96
        value = worth(plan.horizon) if plan.budget == "level" else integrate(worth, time, plan.horizon, points)
        return plan.contribution_rate * value[0], plan.contribution_rate * value[1]


class Account(eqx.Module):
    """A rule at work in a model. Its `balance` is wealth, plus future contributions if the rule borrows on them."""

    dynamics: Dynamics
    rule: Any

    @property
    def borrows(self) -> Any:
        """False, or a flag that may be traced."""
        return getattr(self.rule, "borrows", False)

    @property
    def payments(self) -> tuple[Array, Array]:
        """The yearly inflow to the balance, and what is added to it at the end."""
        plan = self.dynamics.model.plan
        paid, nothing = jnp.where(self.borrows, 0.0, plan.contribution_rate), jnp.zeros(())
        return (paid, nothing) if plan.budget == "flow" else (nothing, paid)

    def borrowed(self, time: Array, factor: Array) -> tuple[Array, Array]:
        """The balance less wealth, and its slope in the rate's factor."""
        if self.borrows is False:
            return jnp.zeros(()), jnp.zeros(())
        value, slope = self.dynamics.future(time, factor)
        return jnp.where(self.borrows, value, 0.0), jnp.where(self.borrows, slope, 0.0)

    @property
    def opening(self) -> Array:
        """The balance at time zero."""
        model = self.dynamics.model
        return model.plan.initial_wealth + self.borrowed(jnp.zeros(()), model.market.rate.start)[0]

    def state(self, moment: Moment, wealth: Array, factor: Array) -> State:
        """What the rule sees."""
        return State(moment.time, self.dynamics.model.plan.horizon - moment.time, wealth, factor + moment.shift)

    def _per_asset(self, decision: Any) -> Array:
        decision, assets = jnp.atleast_1d(real(decision)), self.dynamics.model.market.assets
        if decision.shape != (len(assets),):
            raise InputError(
                f"A rule must return one number for each risky asset ({', '.join(assets)}), without cash, "
                f"but this one returns shape {decision.shape}."
            )
        return decision

    def weights(self, state: State) -> Array:
        """The rule's weights, held to the model's limits."""
        weights = self._per_asset(self.rule(state))
        return weights if self.dynamics.projection is None else self.dynamics.projection(weights)

    def amounts(self, state: State) -> Array:
        """The amounts in the risky assets, in years of salary."""
        if self.dynamics.projection is None and hasattr(self.rule, "amounts"):
            return self._per_asset(self.rule.amounts(state))
        return state.wealth * self.weights(state)

    def exposure(self, moment: Moment, balance: Array, factor: Array) -> Array:
        """u, for a positive balance."""
        dynamics = self.dynamics
        salary = dynamics.model.salary.exposure
        borrowed, slope = self.borrowed(moment.time, factor)
        state = self.state(moment, balance - borrowed, factor)
        if self.borrows is False:
            return dynamics.scaled(dot(self.weights(state), dynamics.volatility) - salary, factor)
        at_risk = dot(self.amounts(state), dynamics.volatility) - state.wealth * salary
        return dynamics.scaled((at_risk + slope * dynamics.model.market.rate_volatility) / balance, factor)

    def is_ruinous(self) -> Array:
        """Whether the rule keeps money at risk when the balance runs out, so that it can end with nothing."""
        model = self.dynamics.model
        plan, start = model.plan, model.market.rate.start
        size = plan.initial_wealth + plan.contribution_rate * plan.horizon
        moments = jax.vmap(self.dynamics.moment)(jnp.linspace(0.05, 0.95, 4) * plan.horizon)
        exposure = jax.vmap(self.exposure, (0, None, None))(moments, 1e-10 * size, start)
        unspanned = (model.salary.unhedgeable_volatility > 0) & (plan.contribution_rate > 0)
        return jnp.any(jnp.abs(exposure) > 1e6) | (self.borrows & unspanned)

    def sees(self, field: str) -> bool:
        """Whether the rule's code uses this field of the state."""
        state = State(*jnp.ones(4))
        try:
            jax.eval_shape(jax.vmap(lambda x: self.rule(state._replace(**{field: x})), out_axes=None), jnp.ones(2))
        except ValueError:  # vmap's complaint that the output varies; any other comes again when the rule is used
            return True
        return False
