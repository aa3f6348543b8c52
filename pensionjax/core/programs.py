"""Telling apart Python functions by what they compute.

`jit` knows a function by its identity, so it would reuse a stale program for one that reads a variable which has since
changed. Users did not ask for that `jit`, so their functions are traced again on every call.
"""

import contextlib
import dataclasses
import hashlib
import os
import re
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal  # pyright: ignore[reportPrivateImportUsage]

from pensionjax.core.classes import is_built_in

_OWN_FOLDERS = [jax.__file__.rsplit(os.sep, 1)[0] + os.sep, __file__.rsplit(os.sep, 2)[0] + os.sep]
_CONTEXT: Any = jax.make_user_context(0) if hasattr(jax, "make_user_context") else None  # part of every cache's key
_TRACED = "traced "  # begins the fingerprint of a function that has captured a tracer


def _constants(item: Any) -> Iterator[Any]:
    """The numbers within a program or its parts, which its printed text leaves out or rounds."""
    if isinstance(item, ClosedJaxpr):  # in JAX 0.12, another name for Jaxpr
        yield from item.consts
        item = item.jaxpr
    if isinstance(item, Jaxpr):
        for equation in item.eqns:
            yield from _constants([*equation.invars, *equation.params.values()])
        yield from _constants(item.outvars)
    elif isinstance(item, Literal):
        yield item.val
    elif isinstance(item, tuple | list):
        for each in item:
            yield from _constants(each)
    elif eqx.is_array(item):
        yield item


def _digest(program: Any, ignore_tracers: bool = False) -> str:
    digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", str(program)).encode())
    for constant in _constants(program):
        if ignore_tracers and isinstance(constant, Tracer):
            continue
        is_key = jnp.issubdtype(jnp.result_type(constant), jax.dtypes.prng_key)
        value = jax.random.key_data(constant) if is_key else constant
        # A captured tracer belongs to one call, so its program is never reused.
        digest.update(uuid.uuid4().bytes if isinstance(value, Tracer) else np.asarray(value).tobytes())
    return _TRACED * any(isinstance(constant, Tracer) for constant in _constants(program)) + digest.hexdigest()


def fingerprint(function: Callable[..., Any], *arguments: Any, ignore_tracers: bool = False) -> str:
    """A digest of the program that `function` runs now, with the constants that it captures."""
    return _digest(jax.make_jaxpr(lambda *given: function(*given))(*arguments), ignore_tracers)


def equations(item: Any) -> Iterator[Any]:
    """Those of a program, and of all programs within it."""
    item = item.jaxpr if isinstance(item, ClosedJaxpr) else item
    if isinstance(item, Jaxpr):
        for equation in item.eqns:
            yield equation
            yield from equations(list(equation.params.values()))
    elif isinstance(item, tuple | list):
        for each in item:
            yield from equations(each)


def _wraps_users_function(equation: Any) -> bool:
    """Whether it is a `jit`, a loop or a custom derivative of a function that is neither JAX's nor pensionjax's."""
    inner = [x for value in equation.params.values() for x in (value if type(value) is tuple else (value,))]
    inner = [x.jaxpr if isinstance(x, ClosedJaxpr) else x for x in inner if isinstance(x, ClosedJaxpr | Jaxpr)]
    places = (str(getattr(program.debug_info, "func_src_info", "")) for program in inner)
    return not all(any(folder in place for folder in _OWN_FOLDERS) for place in places)


def _has_users_derivative(equation: Any) -> bool:
    return equation.primitive.name.startswith("custom_") and _wraps_users_function(equation)


def _calls_users_function(equation: Any) -> bool:
    """Whether it is a callback, but for those that only print and those that read a file of scenarios."""
    callback = getattr(equation.params.get("callback"), "callback_func", None)
    return equation.primitive.name in ("pure_callback", "io_callback") and not is_built_in(callback)


@contextlib.contextmanager
def _remembering_nothing() -> Iterator[None]:
    """A context in which JAX traces every function again, even one that it has seen."""
    if _CONTEXT is None:
        jax.clear_caches()
    with contextlib.nullcontext() if _CONTEXT is None else _CONTEXT(uuid.uuid4().int):
        yield


def thorough_fingerprint(function: Callable[..., Any], *arguments: Any, nested: bool = False) -> str:
    """`fingerprint`, with all that a plain trace hides. `function` may give any objects, and words count too.

    Functions under the user's own `jit` or loops are traced again, as are pensionjax's if the user's are `nested` in
    them, and so are rules of differentiation. Nothing shows a callback to be unchanged, so then no two digests agree.
    """
    words: list[str] = []

    def arrays(*given: Any) -> list[Any]:
        leaves = jax.tree.leaves(function(*given))
        words[:] = [repr(leaf) for leaf in leaves if isinstance(leaf, str | int | float | range)]
        return [leaf for leaf in leaves if eqx.is_array(leaf)]

    def slopes(*given: Any) -> Any:
        def total(given: Any) -> Any:
            return sum((jnp.sum(leaf) for leaf in arrays(*given) if eqx.is_inexact_array(leaf)), jnp.zeros(()))

        return eqx.filter_grad(total)(given)

    def traced(function: Callable[..., Any]) -> Any:
        return jax.make_jaxpr(lambda *given: function(*given))(*arguments)

    programs = [] if nested else [traced(arrays)]
    if nested or any(map(_wraps_users_function, equations(programs))):
        with _remembering_nothing():
            programs = [traced(arrays)]
            if any(map(_has_users_derivative, equations(programs))):
                with contextlib.suppress(Exception):  # it may have none in reverse mode
                    programs.append(traced(slopes))
    is_unknown = any(map(_calls_users_function, equations(programs)))
    said = hashlib.sha256(repr(words).encode(errors="replace")).hexdigest()
    return "".join(map(_digest, programs)) + said + uuid.uuid4().hex * is_unknown


@dataclasses.dataclass(frozen=True)
class _Pinned:
    function: Callable[..., Any]
    fingerprint: str

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.function(*arguments, **options)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.function, name)


def pinned(rule: Any, state: Callable[[], Any]) -> Any:
    """`rule`, with any plain function in it made to compare equal only while the rule computes the same thing."""
    if not any(map(callable, jax.tree.leaves(rule))):
        return rule
    arrays, rest = eqx.partition(rule, eqx.is_array)
    digest = thorough_fingerprint(lambda arrays, state: eqx.combine(arrays, rest)(state), arrays, state())
    return jax.tree.map(lambda leaf: _Pinned(leaf, digest) if callable(leaf) else leaf, rule)


def is_pinned(value: Any) -> bool:
    """Whether `value` is a function of a `pinned` rule."""
    return isinstance(value, _Pinned)


def captures_tracers(rule: Any) -> bool:
    """Whether a plain function in a `pinned` rule holds a value that is being transformed."""
    return any(isinstance(x, _Pinned) and x.fingerprint.startswith(_TRACED) for x in jax.tree.leaves(rule))
