"""A member who saves in continuous time and maximises the expected power utility of a target at retirement.

    salary   dY/Y = (r + μ_Y(t)) dt + σ_Y·dZ + σ_Y0 dZ0
    fund     dW   = W [(r − fee + p·Cξ) dt + (C'p)·dZ] + π Y dt

The state is X = W/Y, and money is counted in starting salaries.
"""

import abc
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pensionjax.accumulation.constraints import Constraints
from pensionjax.accumulation.overrides import refusals
from pensionjax.core.parts import Condition, OptionalParameter, Parameter, Part, parameter, real, section, setting
from pensionjax.economy.annuities import TIMINGS, annuity_payments
from pensionjax.economy.market import AssetMarket
from pensionjax.economy.mortality import Mortality
from pensionjax.economy.preferences import PowerUtility


class State(NamedTuple):
    """What a rule sees: one member at one date. Each field is a scalar, and `Model.state` builds one.

    Attributes:
        time: years from now.
        years_to_retirement: the horizon less `time`.
        wealth: the fund X, in years of current salary.
        rate: the short rate, as a decimal.
    """

    _stored_as = "accumulation.State"
    time: Array
    years_to_retirement: Array
    wealth: Array
    rate: Array


class Plan(Part):
    """What is paid in, for how long, and what the member cares about at the end."""

    _stored_as = "accumulation.Plan"
    horizon: Parameter = parameter("Years to retirement.", above=0, at_most=100)
    contribution_rate: Parameter = parameter(
        "The share of salary paid in; zero for a single premium.", default=0.0, at_least=0, at_most=1, rate=True
    )
    initial_wealth: Parameter = parameter("The fund today, in years of salary.", default=0.0, at_least=0)
    fee: Parameter = parameter("The yearly charge, as a share of the fund.", default=0.0, rate=True)
    target: str = setting(
        "What utility is of: pension over final salary, fund over final salary, or the fund itself.",
        default="replacement_ratio",
        choices=("replacement_ratio", "wealth_to_salary", "wealth"),
    )
    budget: str = setting(
        "'flow' pays contributions in. With 'level' (Battocchio) nothing is paid in, and contribution_rate × salary "
        "is added to the fund at the end.",
        default="flow",
        choices=("flow", "level"),
    )

    def conditions(self) -> Iterator[Condition]:
        """There is something to invest."""
        yield Condition(
            "contribution_rate",
            self.contribution_rate + self.initial_wealth > 0,
            "is zero and so is initial_wealth, which leaves nothing to invest: raise one of them",
        )


class Salary(Part):
    """A salary that grows at the short rate plus a premium."""

    _stored_as = "accumulation.Salary"
    exposure: Parameter = parameter("Loadings σ_Y of salary on the market's sources of risk.", rate=True, ndim=1)
    unhedgeable_volatility: Parameter = parameter(
        "The volatility σ_Y0 that no asset spans.", default=0.0, at_least=0, rate=True
    )
    growth_premium: Parameter = parameter(
        "Growth μ_Y over the short rate: one number, or one for each of premium_times.",
        default=0.0,
        rate=True,
        ndim=(0, 1),
    )
    premium_times: OptionalParameter = parameter(
        "Years from now at which growth_premium is given. It is linear between them and level outside.",
        default=None,
        ndim=1,
        fixed=True,
    )
    priced: bool = setting("Add the market's premium σ_Y·ξ to growth, as Battocchio does.", default=False)

    def conditions(self) -> Iterator[Condition]:
        """A profile has its dates, in order."""
        times = self.premium_times
        shape = () if times is None else times.shape
        yield Condition("growth_premium", self.growth_premium.shape == shape, "needs one value per premium_times entry")
        if times is not None:
            yield Condition("premium_times", len(times) > 0, "must not be empty")
            yield Condition("premium_times", jnp.diff(times) > 0, "must increase strictly")

    def premium_integral(self, time: Array) -> Array:
        """∫ μ_Y from zero to `time`, a scalar in years."""
        if self.premium_times is None:
            return self.growth_premium * time
        # Each change in μ_Y is a ramp from 0 to 1 across its gap, whose integral is a parabola and then a line.
        gaps = jnp.diff(self.premium_times)
        elapsed = time - self.premium_times[:-1]
        ramp_integrals = jnp.where(elapsed < gaps, jnp.maximum(elapsed, 0) ** 2 / (2 * gaps), elapsed - gaps / 2)
        return self.growth_premium[0] * time + jnp.sum(jnp.diff(self.growth_premium) * ramp_integrals)


class Annuity(Part):
    """The price of a pension of one a year."""

    @abc.abstractmethod
    def log_price(self, model: "Model", time: Array, factor: Array) -> Array:
        """The log price of a pension of one a year.

        Args:
            model: the model that holds this annuity.
            time: years from now, a scalar.
            factor: the short rate less `model.market.shift(time)`, a scalar.
        """


class ExponentialAnnuity(Annuity):
    """A price of exp(d0 − d1 r)."""

    kind = "exponential"
    level: Parameter = parameter("d0: the log price when the short rate is zero.")
    duration: Parameter = parameter("d1: the fall in the log price per unit of short rate.", at_least=0)

    def log_price(self, model: "Model", time: Array, factor: Array) -> Array:
        """The log price d0 − d1 r."""
        return self.level - self.duration * (factor + model.market.shift(time))


class LifeAnnuity(Annuity):
    """Priced from the model's mortality and the bond curve at retirement."""

    kind = "life"
    age: Parameter = parameter("The age at retirement.", default=65, above=0)
    timing: str = setting("When in each year the pension is paid.", default="due", choices=TIMINGS)

    def log_price(self, model: "Model", time: Array, factor: Array) -> Array:
        """The log price, log Σ survival × bond price."""
        assert model.mortality is not None
        terms, weights = annuity_payments(model.mortality, self.age, self.timing)
        log_prices = jax.vmap(model.market.log_bond_price, (None, None, 0))(time, factor, terms)
        return jnp.log(jnp.sum(weights * jnp.exp(jnp.where(weights > 0, log_prices, 0.0))))


class Model(Part):
    """The accumulation model of Cairns, Blake and Dowd (2006), Ma (2008) and Battocchio (2002)."""

    _stored_as = "accumulation.Model"
    preferences: PowerUtility = section("The member's attitude to risk.")
    plan: Plan = section("The pension plan.")
    salary: Salary = section("The member's salary.")
    market: AssetMarket = section("Cash and the risky assets.")
    annuity: Annuity | None = section("The price of the pension, for the replacement ratio.", default=None)
    mortality: Mortality | None = section("Mortality after retirement, for a life annuity.", default=None)
    constraints: Constraints = section("Limits on the weights, which bind every rule.", default_factory=Constraints)

    def conditions(self) -> Iterator[Condition]:
        """The parts fit one another."""
        yield from refusals(self)
        size = self.market.size
        yield Condition("salary.exposure", self.salary.exposure.shape == (size,), f"needs {size} loadings")
        yield from self.constraints.fit(size)
        yield Condition(
            "annuity",
            self.annuity is not None or self.plan.target != "replacement_ratio",
            "is needed for the replacement ratio: add it, or choose another plan.target",
        )
        for_life = isinstance(self.annuity, LifeAnnuity)
        yield Condition("mortality", not for_life or self.mortality is not None, "is needed to price a life annuity")
        yield Condition("mortality", for_life or self.mortality is None, "is used only if annuity.kind is 'life'")
        yield self.market.reaches(self.plan.horizon, "plan.horizon")
        if isinstance(self.annuity, LifeAnnuity) and self.mortality is not None:
            yield self.mortality.covers(self.annuity.age, "annuity.age")
            last_payment = self.plan.horizon + self.mortality.last_age - self.annuity.age
            yield self.market.reaches(last_payment, "the annuity's last payment, at the mortality's last age")

    def state(self, time: ArrayLike, wealth: ArrayLike, rate: ArrayLike | None = None) -> State:
        """The state to call a rule on.

        Args:
            time: years from now.
            wealth: the fund, in years of current salary.
            rate: the short rate, as a decimal. By default its factor is where it is today.
        """
        rate = self.market.rate.start + self.market.shift(time) if rate is None else rate
        return State(real(time), self.plan.horizon - real(time), real(wealth), real(rate))
