"""Telling apart Python functions by what they compute.

`jit` knows a function by its identity, so it would reuse a stale program for one that reads a variable which has since
changed. Users did not ask for that `jit`, so their functions are traced again on every call.
"""

import dataclasses
import hashlib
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


def fingerprint(function: Callable[..., Any], *arguments: Any, ignore_tracers: bool = False) -> str:
    """A digest of the program that `function` runs now, with the constants that it captures."""
    program = jax.make_jaxpr(lambda *given: function(*given))(*arguments)
    digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", str(program)).encode())
    for constant in _constants(program):
        if ignore_tracers and isinstance(constant, Tracer):
            continue
        is_key = jnp.issubdtype(jnp.result_type(constant), jax.dtypes.prng_key)
        value = jax.random.key_data(constant) if is_key else constant
        # A captured tracer belongs to one call, so its program is never reused.
        digest.update(uuid.uuid4().bytes if isinstance(value, Tracer) else np.asarray(value).tobytes())
    return _TRACED * any(isinstance(constant, Tracer) for constant in _constants(program)) + digest.hexdigest()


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
    digest = fingerprint(lambda arrays, state: eqx.combine(arrays, rest)(state), arrays, state())
    return jax.tree.map(lambda leaf: _Pinned(leaf, digest) if callable(leaf) else leaf, rule)


def captures_tracers(rule: Any) -> bool:
    """Whether a plain function in a `pinned` rule holds a value that is being transformed."""
    return any(isinstance(x, _Pinned) and x.fingerprint.startswith(_TRACED) for x in jax.tree.leaves(rule))
