"""The methods of economic parts that the continuous-time models derive for themselves, and so cannot honour.

Each function gives the conditions for a model that holds the part under the usual key.
"""

from collections.abc import Iterator
from typing import Any

from pensionjax.core.classes import changed_methods, overridden_methods, unchanged
from pensionjax.core.parts import Condition
from pensionjax.economy.market import AssetMarket
from pensionjax.economy.mortality import Mortality
from pensionjax.economy.preferences import PowerUtility
from pensionjax.economy.rates import CIR, AffineRate, GaussianRate

OWN_PROBLEM = "write your own pensionjax.Problem"
TILTED = (
    "this model's paths are tilted towards bad outcomes for importance sampling, which leaves only expected utility "
    f"right: a tail, a variance or a probability of them would be wrong. Use a projection, or {OWN_PROBLEM}"
)
_PROBLEM_METHODS = {"start", "choices", "step", "utility", "reward"}
_DERIVED_IN_MARKET = {"rate_volatility", "rate_direction", "rate_premium", "scaled", "exposure", "weights", "shift"}


def fixed_equations(model: Any) -> Iterator[Condition]:
    """The model's class does not try to change its equations, and its utility is the power function."""
    yield unchanged("model", model, changed_methods(model) & {"objective", "limits"}, TILTED)
    names = overridden_methods(model) | (changed_methods(model) & _PROBLEM_METHODS)
    yield unchanged("model", model, names, f"this model's equations are fixed. To change them, {OWN_PROBLEM}")
    tastes = model.preferences
    yield Condition("preferences", isinstance(tastes, PowerUtility), f"must be a PowerUtility here, or {OWN_PROBLEM}")
    reason = f"this model's solvers rest on power utility and read only its parameters. For another, {OWN_PROBLEM}"
    yield unchanged("preferences", tastes, changed_methods(tastes), reason)


def market_honoured(market: AssetMarket, affine_bonds: bool = False) -> Iterator[Condition]:
    """The market and its rate are used as written. With `affine_bonds`, the model prices affine bonds itself."""
    rate, is_affine = market.rate, isinstance(market.rate, AffineRate)
    derived = _DERIVED_IN_MARKET | {"bond_price"} | ({"log_bond_price"} if affine_bonds and is_affine else set())
    reason = "the solvers derive it from `rate`, `volatility` and `price_of_risk`. Change those instead"
    yield unchanged("market", market, overridden_methods(market) & derived, reason)
    derived = {"variance"} | ({"drift", "transform"} if is_affine else set())
    derived |= {"scale", "loading"} if isinstance(rate, GaussianRate | CIR) else set()
    derived |= {"log_discount"} if affine_bonds and is_affine else set()
    reason = "the solvers use this rate's closed forms. Subclass ShortRate, with your own `drift` and `scale`"
    yield unchanged("market.rate", rate, overridden_methods(rate) & derived, reason)


def mortality_honoured(mortality: Mortality | None, needs_hazard: bool = False) -> Iterator[Condition]:
    """Survival, which prices payments, is not left behind by a change to the other measures, nor the hazard by it."""
    changed = overridden_methods(mortality)
    survival, hazard = changed & {"survival", "_survival"}, changed & {"hazard", "_hazard"}
    if not survival:
        names = hazard | (changed & {"death_probability"})
        yield unchanged("mortality", mortality, names, "payments are priced from `survival`. Override that too")
    elif needs_hazard and not hazard:
        yield unchanged("mortality", mortality, survival, "this budget also reads `hazard`. Override that too")
