"""The registry of models. Each model's package enters its family, and whatever else it offers, as it is imported."""

import functools
import importlib
import inspect
import pkgutil
from collections.abc import Iterator
from typing import Any, Generic, TypeVar

from pensionjax.core.classes import is_built_in, kinds_below, own_kind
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


def is_served_by_users(model_type: type) -> bool:
    """Whether this is a model whose family a user wrote."""
    family = _FAMILIES.get(model_type)
    return family is not None and not is_built_in(type(family))


@functools.cache
def _model_packages() -> list[str]:
    """The packages of pensionjax that hold a model: those, but for this one, with a module `family`."""
    root = importlib.import_module("pensionjax").__path__[0]
    packages = [each.name for each in pkgutil.iter_modules([root]) if each.ispkg and each.name != "core"]
    return [
        name for name in packages if any(each.name == "family" for each in pkgutil.iter_modules([f"{root}/{name}"]))
    ]


def import_models(name: Any = None) -> None:
    """Have the built-in models register themselves: all, or only the one of this name if there is one."""
    for package in [name] if name in _model_packages() else _model_packages():
        importlib.import_module(f"pensionjax.{package}")


def model_types(wanted: Any = None) -> dict[str, type[Part]]:
    """The models that a config can name: each family's own, and every imported subclass with a `kind` of its own.

    If the `wanted` name is a built-in model's, other built-in ones are there only if they were already imported.
    """
    import_models(wanted)
    own = {model_name(base): base for base in _FAMILIES if not inspect.isabstract(base)}
    return dict(sorted((own | kinds_below(*_FAMILIES)).items()))
