"""Finding the family that a model belongs to."""

from typing import Any

from pensionjax.accumulation.family import AccumulationFamily
from pensionjax.core.errors import InputError
from pensionjax.core.family import Family
from pensionjax.fund.family import FundFamily
from pensionjax.life_cycle.family import LifeCycleFamily

FAMILIES: tuple[Family[Any], ...] = (AccumulationFamily(), LifeCycleFamily(), FundFamily())


def family_of(model: Any) -> Family[Any]:
    """The family of `model`."""
    for family in FAMILIES:
        if isinstance(model, family.model_type):
            return family
    raise InputError(f"Expected a model, such as load_model returns, but got {type(model).__name__}.")
