"""What becomes of the methods that a user overrides in a life-cycle model or in its parts.

The fast solver is kept for those that it calls and assumes nothing of. Any other is honoured by the general grid or,
if that does not call it either, refused.
"""

from collections.abc import Iterator
from typing import Any

from pensionjax.core.classes import changed_methods, is_built_in, overridden_methods, unchanged
from pensionjax.core.parts import Condition
from pensionjax.problem.dynamics import limits_of

_SECTIONS = ("preferences", "market", "salary", "plan", "annuity")  # a mortality or a career is used only as a whole
_FAST = {
    "death_probabilities",
    "ages",
    "annuity_price",
    "pricing_mortality",
    "enriched",
    "resource",
    "state",
    "member",
    "market.equity_return",
    "market.correlations",
    "market.assets",
    "salary.profile",
    "salary.mean_growth",
    "salary.unemployed",
    "preferences.weights",
}
# These see no amount of money, so they leave V homogeneous in wealth and income.
_SCALE_FREE = _FAST | {
    "transitory_factor",
    "observe",
    "summary",
    "fund_growth",
    "income_growth",
    "annuity_offers",
    "annuity.applied",
    "preferences.risk_power",
    "preferences.time_power",
    "preferences.survival_power",
}


def _overridden(model: Any) -> set[str]:
    parts = {"": model} | {f"{key}.": getattr(model, key) for key in _SECTIONS}
    own = {prefix: part for prefix, part in parts.items() if not is_built_in(type(part))}
    return {prefix + name for prefix, part in own.items() for name in overridden_methods(part)}


def has_fast_solver(model: Any) -> bool:
    """Whether wealth over income is the only state, and the fast solver honours every override."""
    has_terms = model._terms is not None or limits_of(model) is not None
    return not model.annuity.deferred and not has_terms and _overridden(model) <= _FAST


def shares_solver(strategy: Any, model: Any) -> bool:
    """Whether the fast solver finds a strategy's rule, from its mandate alone."""
    return has_fast_solver(model) and not overridden_methods(strategy) and model.plan.mandate is None


def is_homogeneous(model: Any) -> bool:
    """Whether V is sure to scale with wealth and income."""
    return _overridden(model) <= _SCALE_FREE


def refusals(model: Any) -> Iterator[Condition]:
    """That nothing is overridden that both solvers would pass by."""
    for key, part, names, reason in (
        ("model", model, {"dates"}, "the dates are the ages, which plan and mortality set"),
        ("model", model, {"annuity_price"} if model.annuity.gradual else set(), "override annuity_offers instead"),
        ("plan", model.plan, {"permitted", "mandated"}, "override consumption_limits, or the model's choices"),
        ("market", model.market, {"quadrature"}, "override the model's shocks instead"),
        (
            "preferences",
            model.preferences,
            {"utility"},
            "Epstein-Zin utility has none, so override the model's objective",
        ),
    ):
        if "utility" not in names or "objective" not in changed_methods(model):
            yield unchanged(key, part, names & changed_methods(part), reason)
