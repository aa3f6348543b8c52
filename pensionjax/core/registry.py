"""The registry of models. Each model's package enters its family as it is imported, and nothing else."""

import functools
import importlib
import inspect
import pkgutil
from collections.abc import Iterator
from typing import Any

from pensionjax.core.classes import is_built_in, kinds_below, own_kind
from pensionjax.core.errors import InputError
from pensionjax.core.family import Family
from pensionjax.core.parts import Part

_FAMILIES: dict[type, Family[Any]] = {}


def register(family: Family[Any]) -> None:
    """Make `family` serve its model's class, and every subclass that has no family of its own."""
    _FAMILIES[family.model_type] = family


def _families(model_type: type) -> Iterator[Family[Any]]:
    """Those of the bases of `model_type`, the nearest first."""
    return (_FAMILIES[base] for base in model_type.__mro__ if base in _FAMILIES)


def is_model(value: Any) -> bool:
    """Whether some family serves `value`."""
    return any(base in _FAMILIES for base in type(value).__mro__)


def family_for(model_type: type) -> Family[Any]:
    """The family of the nearest registered base of `model_type`."""
    family = next(_families(model_type), None)
    if family is None:
        raise InputError(f"Expected a model, such as load_model returns, but got {model_type.__name__}.")
    return family


def family_of(model: Any) -> Family[Any]:
    """The family that serves `model`. A user's own solver knows nothing of the terms of a strategy or of a member."""
    if getattr(model, "_terms", None) is not None:
        return next(family for family in _families(type(model)) if is_built_in(type(family)))
    return family_for(type(model))


def model_name(model_type: type) -> str:
    """What a config calls this class: its own `kind`, or its own family's name. Any other keeps its Python name."""
    family = family_for(model_type)
    return own_kind(model_type) or (family.name if family.model_type is model_type else model_type.__name__)


def is_served_by_users(model_type: type) -> bool:
    """Whether this is a model whose family a user wrote."""
    family = next(_families(model_type), None)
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
    own = {
        model_name(base): base
        for base in _FAMILIES
        if not inspect.isabstract(base) and getattr(base, "is_configured", True)
    }
    return dict(sorted((own | kinds_below(*_FAMILIES)).items()))
