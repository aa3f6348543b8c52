"""The registry of models. Each model's package enters its family, and whatever else it offers, as it is imported."""

import inspect
from collections.abc import Iterator
from typing import Any, Generic, TypeVar

from pensionjax.core.classes import kinds_below, own_kind
from pensionjax.core.errors import InputError
from pensionjax.core.family import Family
from pensionjax.core.parts import Part

T = TypeVar("T")


class ByModel(Generic[T]):
    """Entries by model class. Each also serves the subclasses that have no entry of their own."""

    def __init__(self) -> None:
        self._entries: dict[type, T] = {}

    def register(self, model_type: type, entry: T) -> None:
        """Make `entry` serve `model_type`."""
        self._entries[model_type] = entry

    def get(self, model_type: type) -> T | None:
        """The entry of the nearest registered base of `model_type`, or None."""
        return next((self._entries[base] for base in model_type.__mro__ if base in self._entries), None)

    def __iter__(self) -> Iterator[type]:
        return iter(self._entries)


_FAMILIES: ByModel[Family[Any]] = ByModel()


def register(family: Family[Any]) -> None:
    """Make `family` serve its model's class, and every subclass that has no family of its own."""
    _FAMILIES.register(family.model_type, family)


def family_for(model_type: type) -> Family[Any]:
    """The family of the nearest registered base of `model_type`."""
    family = _FAMILIES.get(model_type)
    if family is None:
        raise InputError(f"Expected a model, such as load_model returns, but got {model_type.__name__}.")
    return family


def family_of(model: Any) -> Family[Any]:
    """The family that serves `model`."""
    return family_for(type(model))


def model_name(model_type: type) -> str:
    """What a config calls this class: its own `kind`, or its own family's name. Any other keeps its Python name."""
    family = family_for(model_type)
    return own_kind(model_type) or (family.name if family.model_type is model_type else model_type.__name__)


def model_types() -> dict[str, type[Part]]:
    """The models that a config can name: each family's own, and every imported subclass with a `kind` of its own."""
    own = {model_name(base): base for base in _FAMILIES if not inspect.isabstract(base)}
    return dict(sorted((own | kinds_below(*_FAMILIES)).items()))
