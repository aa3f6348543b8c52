"""A digest of the user's own code within a pytree, so that work done under other code is not resumed."""

import dataclasses
import functools
import hashlib
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.core import Tracer

from pensionjax.core.classes import is_built_in

_PLAIN = (bool, int, float, complex, str, bytes, range, slice, types.NoneType)


def _is_users(thing: Any) -> bool:
    """Whether a class, function or module comes from neither pensionjax, Python nor an installed library."""
    name = thing.__name__ if isinstance(thing, types.ModuleType) else thing.__module__ or ""
    if is_built_in(thing) or name.partition(".")[0] in ("pensionjax", *sys.builtin_module_names):
        return False
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    is_library = "site-packages" in file or "dist-packages" in file or file.startswith(sysconfig.get_path("stdlib"))
    # A package that defines parts is the user's model, wherever it is installed.
    return not is_library or (isinstance(thing, type) and any(map(is_built_in, thing.__mro__)))


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _used_by(function: types.FunctionType) -> list[Any]:
    """A function's code, its defaults, and the variables that it reads, in its own module or in the user's others."""
    names = sorted(set(_names(function.__code__)))
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    modules = [value for value in used if isinstance(value, types.ModuleType) and _is_users(value)]
    used += [vars(module)[name] for module in modules for name in names if name in vars(module)]
    cells = [cell.cell_contents for cell in function.__closure__ or () if cell != types.CellType()]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, used, cells]


def _contents(value: Any) -> list[Any]:
    """What `value` is made of."""
    if isinstance(value, type):
        own = [vars(base) for base in value.__mro__ if _is_users(base)]
        is_bookkeeping = ("_serial", "_abc_impl").__contains__
        kept = ("__call__", "__post_init__")
        return [
            (name, member)
            for members in own
            for name, member in members.items()
            if name in kept or not (name.startswith("__") or is_bookkeeping(name))
        ]
    if isinstance(value, types.FunctionType) and _is_users(value) and not hasattr(value, "__wrapped__"):
        return _used_by(value)
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, types.ModuleType):
        return []
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, tuple | list):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if dataclasses.is_dataclass(value):
        return [type(value), *(getattr(value, field.name, None) for field in dataclasses.fields(value))]
    if not callable(value) and _is_users(type(value)):
        return [type(value), getattr(value, "__dict__", None)]
    wrappers = ("__wrapped__", "__func__", "fget", "func", "method")
    return [type(value), *(inner for name in wrappers if callable(inner := getattr(value, name, None)))]


def code_digest(tree: Any) -> str:
    """A digest of the user's classes and functions in `tree` and of the variables that they read; "" if it has none."""
    digest, seen, pending, has_code = hashlib.sha256(), {}, [(tree, False)], False
    while pending:
        value, is_in_code = pending.pop()
        if isinstance(value, _PLAIN):
            digest.update(repr(value).encode(errors="replace") * is_in_code)
        elif isinstance(value, np.ndarray | np.generic | jax.Array):
            if is_in_code and not isinstance(value, Tracer) and isinstance(value.dtype, np.dtype):
                digest.update(np.asarray(value).tobytes() if value.dtype != object else b"")
        elif id(value) not in seen:
            seen[id(value)] = value
            is_code = isinstance(value, type | types.FunctionType) and _is_users(value)
            has_code |= is_code
            pending += [(inner, is_in_code or is_code) for inner in _contents(value)]
    return digest.hexdigest() if has_code else ""
