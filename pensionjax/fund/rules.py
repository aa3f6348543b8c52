"""Investment rules for a fund.

A rule maps a `State` to the weights of the risky assets in the fund's wealth. If it also has a method
`amounts(state)`, that is used instead, because a solvent fund's wealth can pass through zero.

With w the log certainty equivalent per unit of disposable wealth X = W + Δ, the optimal loadings are

    e = (W σ_π − Λ) + X (ξ − σ_π)/R + [X (1 − R) Ω w_z/R + Δ σ_π − σ_r Δ_r].
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from pensionjax.analysis.words import mix_in_words
from pensionjax.core.family import Strategy
from pensionjax.core.parts import Condition, Parameter, Part, parameter, require, section, setting
from pensionjax.fund import motion
from pensionjax.fund.explicit import AffineSlopes
from pensionjax.fund.grid import GridSlopes
from pensionjax.fund.model import Model
from pensionjax.fund.sampled import FittedSlopes
from pensionjax.fund.state import State, holdings
from pensionjax.numerics.network import Network

Slopes = AffineSlopes | GridSlopes | FittedSlopes


class HedgedRule(eqx.Module):
    """A rule that offsets the risk in the reserve and the flows, and invests disposable wealth on top of that."""

    @abc.abstractmethod
    def surplus_weights(self, state: State) -> Array:
        """The amounts beyond `state.reserve_hedge`, per unit of disposable wealth, shape (assets,)."""

    def covers(self, state: State) -> Array:
        """Whether the rule is known at `state`."""
        return jnp.array(True)

    def amounts(self, state: State) -> Array:
        """The money in each risky asset at `state`, shape (assets,)."""
        return (state.reserve_hedge + state.disposable_wealth * self.surplus_weights(state)) * self._checked(state)

    def __call__(self, state: State) -> Array:
        """The weight of each risky asset in the fund's wealth at `state`, shape (assets,)."""
        return self.amounts(state) / state.wealth

    def _checked(self, state: State) -> Array:
        covered = self.covers(state)
        require(Condition("state", covered, "lies outside the range that the rule was solved on: solve from there"))
        return jnp.where(covered, 1.0, jnp.nan)


class Components(NamedTuple):
    """The optimal amounts in three parts, each with one entry per risky asset.

    Attributes:
        minimum_variance: what leaves real wealth with no instantaneous risk.
        speculative: the real growth-optimal portfolio, on disposable wealth over risk aversion.
        hedging: the hedge of the real reserve, and of changes in investment opportunities.
    """

    minimum_variance: Array
    speculative: Array
    hedging: Array


class _Loadings(NamedTuple):
    """The optimal loadings of disposable wealth, per unit of it."""

    inflation_hedge: Array  # σ_π
    speculative: Array  # (ξ − σ_π)/R
    intertemporal_hedge: Array  # (1 − R) Ω w_z/R


class OptimalRule(HedgedRule, Part):
    """The optimum of `model`. Without `slopes` it takes investment opportunities as fixed."""

    _stored_as = "fund.OptimalRule"
    model: Model = section("The model that was solved.", fixed=True)
    slopes: Slopes | None = section("The gradient of the value in the state.", default=None, fixed=True)

    def _point(self, state: State) -> Array:
        rate_factor = state.rate - self.model.market.shift(state.age - self.model.plan.entry_age)
        return jnp.append(rate_factor, state.factors)

    def _loadings(self, state: State) -> _Loadings:
        model, point, preferences = self.model, self._point(state), self.model.preferences
        price_loading = motion.price_volatility(model)
        speculative = (motion.price_of_risk(model, state.age, point) - price_loading) / preferences.risk_aversion
        if self.slopes is None:
            return _Loadings(price_loading, speculative, jnp.zeros_like(price_loading))
        value_loading = motion.loadings(model, state.age, point, self.slopes(model, state.age, point).slopes)
        return _Loadings(price_loading, speculative, preferences.power / preferences.risk_aversion * value_loading)

    def covers(self, state: State) -> Array:
        """Whether `state` is within the ages, and the grid or sample, on which the rule was solved."""
        within_ages = (state.age >= self.model.plan.entry_age - 1e-4) & (state.age <= self.model.final_age + 1e-4)
        if self.slopes is None:
            return within_ages
        return within_ages & self.slopes(self.model, state.age, self._point(state)).is_known

    def surplus_weights(self, state: State) -> Array:
        """The amounts beyond `state.reserve_hedge`, per unit of disposable wealth, shape (assets,)."""
        best = self._loadings(state)
        return holdings(self.model, state.age, best.inflation_hedge + best.speculative + best.intertemporal_hedge)

    def components(self, state: State) -> Components:
        """The `amounts` at `state`, in Menoncin and Scaillet's three parts."""
        model, surplus, best = self.model, state.disposable_wealth, self._loadings(state)
        flow_loading = state.net_flow * model.plan.flow_volatility(state.age, model.market.size)  # Λ
        reserve_loading = state.reserve_sensitivity * model.market.rate_volatility  # σ_r Δ_r
        exposures = Components(
            minimum_variance=state.wealth * best.inflation_hedge - flow_loading,
            speculative=surplus * best.speculative,
            hedging=surplus * best.intertemporal_hedge + state.reserve * best.inflation_hedge - reserve_loading,
        )
        one_or_nan = self._checked(state)
        return Components(*(holdings(model, state.age, exposure) * one_or_nan for exposure in exposures))


class SurplusMix(HedgedRule):
    """The reserve's hedge, and constant weights on disposable wealth."""

    weights: Array

    def surplus_weights(self, state: State) -> Array:
        """The same in every state."""
        return self.weights


class WealthMix(eqx.Module):
    """Constant weights on the fund's wealth, whatever it owes."""

    weights: Array

    def __call__(self, state: State) -> Array:
        """The same in every state."""
        return self.weights


class NeuralRule(HedgedRule, Part):
    """The reserve's hedge, and weights on disposable wealth from a network that sees the age and the economy."""

    _stored_as = "fund.NeuralRule"
    network: Network = section("The network.")
    centre: Parameter = parameter("The age, rate and factors at entry.", ndim=1, fixed=True)
    spread: Parameter = parameter("A typical change in each.", ndim=1, fixed=True)
    sees_funding: bool = setting("Whether the size of the reserve matters, as it does without mortality credits.")

    def surplus_weights(self, state: State) -> Array:
        """The network's outputs."""
        features = (jnp.append(jnp.stack([state.age, state.rate]), state.factors) - self.centre) / self.spread
        if self.sees_funding:
            features = jnp.append(features, state.reserve / jnp.hypot(state.reserve, state.disposable_wealth))
        return self.network(features)


class ConstantMix(Strategy):
    """Fixed weights in the risky assets, and the rest in cash."""

    _stored_as = "fund.ConstantMix"
    kind = "constant_mix"
    weights: Parameter = parameter("The weight of each risky asset.", ndim=1)
    hedge_reserve: bool = setting(
        "Hedge the reserve and apply the weights to disposable wealth. If false they apply to all wealth, "
        "and the fund can become insolvent.",
        default=True,
    )

    def rule(self, model: Model) -> SurplusMix | WealthMix:
        """The rule that this strategy means for `model`."""
        assets = model.market.assets
        require(Condition("weights", len(self.weights) == len(assets), f"needs one each for {', '.join(assets)}"), self)
        return SurplusMix(self.weights) if self.hedge_reserve else WealthMix(self.weights)

    def describe(self, model: Model) -> str:
        """The mix in words, with the names of `model`'s assets."""
        mix = f"Always {mix_in_words(self.weights, model.market.assets)}"
        return f"{mix}, after hedging the reserve" if self.hedge_reserve else mix


class Myopic(Strategy):
    """The optimum less its hedge of changes in investment opportunities. It is optimal when those are constant."""

    kind = "myopic"

    def rule(self, model: Model) -> OptimalRule:
        """The rule that this strategy means for `model`."""
        return OptimalRule(model=model)
