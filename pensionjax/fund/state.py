"""What a rule sees."""

from typing import NamedTuple

from jax import Array

from pensionjax.fund import motion
from pensionjax.fund.primitives import Primitives
from pensionjax.fund.reserve import Contract, net_flow, reserve


class State(NamedTuple):
    """One fund at one date, in money and per surviving member. `Model.state` builds one.

    Attributes:
        age: the member's age, in years.
        wealth: the fund's assets W.
        rate: the short rate, as a decimal.
        price_level: consumer prices, which are one at entry.
        factors: the state variables of `Model.dynamics`, shape (factors,); empty without them.
        net_flow: the contribution a year, or minus the pension.
        reserve: Δ, the value of future contributions less future benefits.
        reserve_sensitivity: the derivative of Δ in the short rate.
        reserve_hedge: the amount in each risky asset that offsets the risk in Δ and in the flows, shape (assets,).
    """

    _stored_as = "fund.State"
    age: Array
    wealth: Array
    rate: Array
    price_level: Array
    factors: Array
    net_flow: Array
    reserve: Array
    reserve_sensitivity: Array
    reserve_hedge: Array

    @property
    def disposable_wealth(self) -> Array:
        """W + Δ, in money."""
        return self.wealth + self.reserve


def holdings(model: Primitives, age: Array, exposure: Array) -> Array:
    """The amounts that give the fund the quoted loadings `exposure`, once profits have been shared."""
    return model.market.weights(exposure) / model.plan.retained(age)


def state_at(model: Primitives, terms: Contract, age: Array, point: Array, wealth: Array, price_level: Array) -> State:
    """The state, with everything that follows from the age and the economy."""
    _, rate, factors = motion.economy_at(model, age, point)
    value, sensitivity = reserve(model, terms, age, point[0])
    flow = net_flow(model, terms, age)
    # Λ + σ_r Δ_r: the risk that the flows and the reserve bring to disposable wealth.
    risk = flow * model.plan.flow_volatility(age, model.market.size) + sensitivity * model.market.rate_volatility
    return State(
        age=age,
        wealth=wealth,
        rate=rate,
        price_level=price_level,
        factors=factors,
        net_flow=flow,
        reserve=value,
        reserve_sensitivity=sensitivity,
        reserve_hedge=holdings(model, age, -risk),
    )
