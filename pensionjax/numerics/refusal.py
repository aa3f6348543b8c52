"""Values whose derivative is refused, and only if it is asked for.

Their tangents come from a linear primitive that cannot be transposed or compiled. Reverse mode never reaches it from
other values, and `jit` drops it if it is not used. Forward mode outside `jit` cannot know what will be used, so there
it warns and gives NaN.
"""

import functools
import warnings
from typing import Any, NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.core import Tracer
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from pensionjax.core.errors import InputError

T = TypeVar("T")


class NoDerivativeWarning(UserWarning):
    """Forward mode gave NaN for a derivative that is refused."""


def _refuse(*_: Any, message: str) -> NoReturn:
    raise InputError(message)


def _evaluate(tangent: Array, *, message: str) -> Array:
    warnings.warn(f"{message} Such derivatives are NaN.", NoDerivativeWarning, stacklevel=2)
    return jnp.full_like(tangent, jnp.nan)


def _transpose(cotangent: Any, tangent: Any, *, message: str) -> list[Any]:
    return [cotangent] if isinstance(cotangent, ad.Zero) else _refuse(message=message)


_refused = Primitive("refused_derivative")
_refused.def_impl(_evaluate)
_refused.def_abstract_eval(lambda tangent, *, message: tangent)
ad.deflinear2(_refused, _transpose)
batching.defvectorized(_refused)
mlir.register_lowering(_refused, _refuse)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _marked(message: str, values: list[Array], sources: list[Array]) -> list[Array]:
    return values


@_marked.defjvp
def _(message: str, primals: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
    refused = _refused.bind(sum(map(jnp.sum, jax.tree.leaves(tangents))), message=message)
    # The values are marked again, for any derivative of a higher order.
    return _marked(message, *primals), [jnp.full_like(value, refused) for value in primals[0]]


def without_derivative(tree: T, sources: Any, message: str) -> T:
    """`tree`, whose derivative then raises an `InputError` with `message`.

    That holds in any of the `sources` too, even where JAX finds no dependence and would give zero.
    """
    arrays, rest = eqx.partition(tree, eqx.is_inexact_array)
    values, structure = jax.tree.flatten(arrays)
    traced = [x for x in jax.tree.leaves(sources) if isinstance(x, Tracer) and eqx.is_inexact_array(x)]
    return eqx.combine(structure.unflatten(_marked(message, values, traced)), rest)


@jax.custom_jvp
def with_derivative_only_if(holds: Array, value: Array) -> Array:
    """`value`, with a derivative of NaN unless the traced flag `holds`."""
    return value


with_derivative_only_if.defjvps(None, lambda tangent, _, holds, value: tangent * jnp.where(holds, 1.0, jnp.nan))
