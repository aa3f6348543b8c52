"""What decides a compiled program, in words that are the same in every process."""

import dataclasses
import enum
import functools
import os
import types
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax

from pensionjax.core.classes import is_built_in
from pensionjax.core.family import Family
from pensionjax.core.registry import is_served_by_users

_VARIABLES = ("XLA_FLAGS", "LIBTPU_INIT_ARGS")
_NO_BEARING = ("cache", "log", "traceback", "dump")  # in the names of JAX's settings


class NoSignatureError(Exception):
    """A value whose effect on a program the package's source does not decide."""


def _name(thing: Any) -> str:
    # Parts of `io` stand for files, whose contents may be compiled in.
    if not is_built_in(thing) or "<" in thing.__qualname__ or thing.__module__.startswith("pensionjax.io"):
        raise NoSignatureError
    return f"{thing.__module__}.{thing.__qualname__}"


def signature(value: Any) -> Any:
    """The structure of `value`, with the shapes of its arrays but not their numbers, as nested tuples of text.

    Raises `NoSignatureError` if it holds a user's class or function, or anything else that is not understood.
    """
    kind = type(value)
    if eqx.is_array(value):
        return str(jax.typeof(value)), getattr(value, "weak_type", False)
    if kind in (types.NoneType, bool, int, float, str, range):
        return repr(value)
    if kind in (tuple, list):
        return kind.__name__, *map(signature, value)
    if kind is dict:
        return "dict", *sorted((signature(key), signature(entry)) for key, entry in value.items())
    if kind is types.FunctionType:
        return _name(value)
    if kind is types.MethodType and isinstance(value.__self__, Family) and not vars(value.__self__):
        return _name(type(value.__self__)), _name(value.__func__)
    if is_served_by_users(kind):
        raise NoSignatureError
    if dataclasses.is_dataclass(value):
        return _name(kind), *(signature(getattr(value, field.name)) for field in dataclasses.fields(value))
    if isinstance(value, enum.Enum):
        return _name(kind), value.name
    if isinstance(value, tuple | Mapping):
        return _name(kind), *map(signature, value.items() if isinstance(value, Mapping) else value)
    raise NoSignatureError


@functools.cache
def _bears_on_programs(setting: str) -> bool:
    return not any(word in setting for word in _NO_BEARING)


def settings() -> str:
    """JAX's settings and the compiler's."""
    values = [(name, value) for name, value in jax.config.values.items() if _bears_on_programs(name)]
    return repr((sorted(values), [os.environ.get(name) for name in _VARIABLES], jax.default_backend()))
