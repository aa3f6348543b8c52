"""What the accumulation model's solvers take for granted, and so which overridden methods they honour."""

from collections.abc import Iterator
from typing import Any

from pensionjax.core.classes import overridden_methods, unchanged
from pensionjax.core.parts import Condition
from pensionjax.economy.overrides import fixed_equations, market_honoured, mortality_honoured


def refusals(model: Any) -> Iterator[Condition]:
    """That nothing is overridden that the solvers would ignore."""
    yield from fixed_equations(model)
    yield from market_honoured(model.market)
    yield from mortality_honoured(model.mortality)
    reason = "the solvers need linear limits, from the fields. Build any other limit into your rule"
    yield unchanged("constraints", model.constraints, overridden_methods(model.constraints), reason)


def amounts_honoured(rule: Any) -> Condition:
    """That a rule of amounts has no weights of its own."""
    return unchanged("rule", rule, overridden_methods(rule) & {"__call__"}, "override `amounts` instead")


def is_plain(part: Any, kinds: Any) -> bool:
    """Whether `part` is one of `kinds` that works as it comes, so that solvers may read its fields and not call it."""
    return isinstance(part, kinds) and not overridden_methods(part) - {"describe", "rule"}
