"""Rules that respond to wealth, for gradient ascent, and the neutral start of every form of rule."""

import jax.numpy as jnp
from jax import Array

from pensionjax.accumulation.dynamics import Dynamics, is_separable
from pensionjax.accumulation.model import Model, State
from pensionjax.accumulation.rules import ConstantMix, GlidePath, funds_of
from pensionjax.core.parts import Parameter, Part, parameter, section, setting
from pensionjax.numerics.network import Network
from pensionjax.numerics.special import dot

FORMS = ("three_fund", "neural", "glide_path", "periods", "constant_mix")
_PAYMENTS = "What salary will still add: so much for each year left, and so much at the end."
_TINY = 1e-12


def _future_payments(payments: Array, state: State) -> Array:
    yearly, final = payments
    return yearly * jnp.maximum(state.years_to_retirement, 0) + final


def _gearing(wealth: Array, payments: Array, future: Array, softness: Array | float) -> Array:
    """future/√(x (x + softness × future)), where x is wealth plus half of any final payment.

    That is like future/wealth for the rich. For the poor it grows like 1/√wealth, or with no inflow stays bounded.
    """
    x = wealth + payments[1] / 2 + _TINY
    return future / (jnp.sqrt(x) * jnp.sqrt(x + softness * future))


class ThreeFund(Part):
    """Fund A plus geared bets on the other funds, which fade or grow as retirement nears. With τ years left,

        p = base + (1 + gearing) Σ (lasting + fading × e^(−speed τ)) × bet.

    The closed form has this shape, with the rate's reversion for the speed and π f/X for the gearing.
    """

    base: Parameter = parameter("The portfolio that replicates salary.", ndim=1, fixed=True)
    bets: Parameter = parameter("Rows of weights along which the rule may move.", ndim=2, fixed=True)
    exposures: Parameter = parameter("The loadings of each bet.", ndim=2, fixed=True)
    payments: Parameter = parameter(_PAYMENTS, ndim=1, fixed=True)
    shares: Parameter = parameter("The size of each bet: a lasting row, and one that fades with years left.", ndim=2)
    shape: Parameter = parameter("Logs of the fading speed and of the gearing's size, trend and softness.", ndim=1)

    def __call__(self, state: State) -> Array:
        """The weights at `state`, shape (assets,)."""
        # The divisors 40, 5 and 2000 are typical sizes, which make zero a sensible start for each entry of `shape`.
        log_speed, log_size, trend, log_softness = self.shape
        lasting, fading = self.shares
        years = state.years_to_retirement
        future = _future_payments(self.payments, state) * jnp.exp(log_size + trend * years / 40)
        shares = lasting + fading * jnp.exp(-years * jnp.exp(log_speed) / 5)

        # Training steps are too long to see the poorest states, where the amount at risk must stay below 2√(πx).
        exposure, inflow = dot(shares, self.exposures), self.payments[0]
        least_softness = dot(exposure, exposure) * future / (4 * jnp.where(inflow > 0, inflow, 1.0))
        softness = least_softness + jnp.exp(2 * log_softness) * (years + 1) / 2000
        gearing = _gearing(state.wealth, self.payments, future, softness)
        return self.base + (1 + gearing) * dot(shares, self.bets)


class Neural(Part):
    """A small network in time, wealth and, where it matters, the short rate."""

    network: Network = section("Gives a plain and a geared portfolio.")
    base: Parameter = parameter("The weights when the network's output is zero.", ndim=1, fixed=True)
    payments: Parameter = parameter(_PAYMENTS, ndim=1, fixed=True)
    sees_rate: bool = setting("Whether the short rate is an input.", default=False)

    def __call__(self, state: State) -> Array:
        """The weights at `state`, shape (assets,)."""
        years, future = state.years_to_retirement, _future_payments(self.payments, state)
        funded = jnp.sqrt((state.wealth + _TINY) / (state.wealth + future + _TINY))
        # Each feature is scaled to lie roughly between −1 and 1.
        features = [years / 20 - 1, 2 * jnp.exp(-years / 5) - 1, 3 * funded - 2]
        if self.sees_rate:
            features.append(20 * state.rate - 1)
        outputs = self.network(jnp.stack(features))
        plain, geared = outputs[: len(self.base)], outputs[len(self.base) :]
        return self.base + plain + geared * _gearing(state.wealth, self.payments, future, softness=1 / 3)


def starting_rule(model: Model, form: str, key: Array) -> ThreeFund | Neural | GlidePath | ConstantMix:
    """A rule of one of `FORMS` that knows nothing of the answer: equal weights, or fund A for the three-fund rule."""
    dynamics, plan, size = Dynamics(model), model.plan, model.market.size
    equal = jnp.full(size, 1 / (size + 1))
    equal = equal if dynamics.projection is None else dynamics.projection(equal)
    payments = plan.contribution_rate * jnp.array([plan.budget == "flow", plan.budget == "level"])
    if form == "constant_mix":
        return ConstantMix(weights=equal)
    if form == "periods":  # Ma's ten, which over 45 years begin at 0, 5, ..., 40 and 44
        dates = jnp.array([1, *range(5, 50, 5)]) / 45 * plan.horizon
        return GlidePath(years_to_retirement=dates, weights=jnp.tile(equal, (10, 1)), interpolation="step")
    if form == "glide_path":
        return GlidePath(years_to_retirement=jnp.linspace(0, 1, 11) * plan.horizon, weights=jnp.tile(equal, (11, 1)))
    if form == "neural":
        sees_rate = not is_separable(model)
        network = Network(3 + sees_rate, 2 * size, key=key)
        return Neural(network=network, base=equal, payments=payments, sees_rate=sees_rate)
    funds = funds_of(dynamics)
    growth = funds.growth - funds.salary
    if plan.target == "wealth":  # here the safe assets are a bond that matures at retirement, and cash
        bond = -dynamics.date(jnp.zeros(())).duration * dynamics.portfolio(model.market.rate_volatility)
        bets = [bond, growth, funds.salary]
    else:
        bets = [funds.annuity - funds.salary, growth]
    shares = jnp.zeros((2, len(bets)))
    exposures = jnp.stack([dot(bet, dynamics.volatility) for bet in bets])
    return ThreeFund(
        base=funds.salary,
        bets=jnp.stack(bets),
        exposures=exposures,
        payments=payments,
        shares=shares,
        shape=jnp.zeros(4),
    )
