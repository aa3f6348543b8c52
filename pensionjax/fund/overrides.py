"""What the fund's solvers take for granted. A method that they would pass by is refused."""

from collections.abc import Iterator
from typing import Any

from pensionjax.core.classes import overridden_methods, unchanged
from pensionjax.core.parts import Condition
from pensionjax.economy.overrides import OWN_PROBLEM, fixed_equations, market_honoured, mortality_honoured


def refusals(model: Any) -> Iterator[Condition]:
    """That nothing is overridden that the solvers would ignore."""
    yield from fixed_equations(model)
    yield from market_honoured(model.market, affine_bonds=True)
    yield from mortality_honoured(model.mortality, needs_hazard=not model.plan.mortality_credit)
    reason = f"the reserve's formulas assume the plan's own. For another contract, {OWN_PROBLEM}"
    yield unchanged("plan", model.plan, overridden_methods(model.plan), reason)


def hedge_honoured(rule: Any) -> Condition:
    """That a hedged rule has no amounts of its own."""
    return unchanged(
        "rule", rule, overridden_methods(rule) & {"__call__", "amounts"}, "override `surplus_weights` instead"
    )
