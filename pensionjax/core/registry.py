"""The registry of models. Each family enters itself here as its package is imported."""

from typing import Any

from pensionjax.core.errors import InputError
from pensionjax.core.family import Family

_FAMILIES: dict[type, Family[Any]] = {}


def register(family: Family[Any]) -> None:
    """Make `family` serve its model's class, and every subclass that has no family of its own."""
    _FAMILIES[family.model_type] = family


def family_of(model: Any) -> Family[Any]:
    """The family of the nearest registered class that `model` is an instance of."""
    for base in type(model).__mro__:
        if base in _FAMILIES:
            return _FAMILIES[base]
    raise InputError(f"Expected a model, such as load_model returns, but got {type(model).__name__}.")
