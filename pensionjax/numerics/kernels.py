"""Making a long loop over small arrays quick on a CPU.

XLA runs each fused piece of a loop's body as a task of its own, and hands the tasks from core to core. On arrays of a
hundred numbers that takes longer than the arithmetic. It also works a cheap expression out again for each of its uses,
however long the expression is. Nothing here changes a result, and on an accelerator nothing here does anything.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.core import eval_jaxpr
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir

from pensionjax.core.devices import platform

R = TypeVar("R")
Arrays = list[Any]

# XLA marks small loops of its own choice in this way. The mark is not documented, so only tried versions get it.
_ONE_KERNEL = {"xla_cpu_small_call": "true", "inlineable": "false"}
_IS_TRIED = jax.__version_info__ < (0, 13)
# What such a kernel can hold. It cannot scatter or sort, nor call a library, as matrix products and sums may.
_PLAIN = frozenset(
    """abs add add_any and argmax bitcast_convert_type broadcast_in_dim checkpoint clamp concatenate cond
    convert_element_type copy custom_jvp_call div dynamic_slice eq exp expm1 floor gather ge gt integer_pow iota
    is_finite jit le log log1p logistic lt max min mul name ne neg not once or pad pow random_unwrap
    reduce_or remat2 reshape rev rsqrt scan select_n shift_left shift_right_logical sign slice split sqrt square squeeze
    stack stop_gradient sub transpose unstack while xor""".split()  # noqa: SIM905
)


def _is_plain(jaxpr: Jaxpr | ClosedJaxpr) -> bool:
    settings = jax.tree.leaves([step.params for step in jaxpr.eqns])
    inner = [setting for setting in settings if isinstance(setting, Jaxpr | ClosedJaxpr)]
    return all(step.primitive.name in _PLAIN for step in jaxpr.eqns) and all(map(_is_plain, inner))


def _applies() -> bool:
    return _IS_TRIED and platform() == "cpu"


_hidden = jax.lax.optimization_barrier
_through_a_call = jax.jit(_hidden)


def _behind_a_call(x: Array) -> Any:
    return set_xla_metadata(_through_a_call(x), inlineable="false")


# A primitive that does nothing until it is lowered, so that transformations have one step to trace and not three.
_once = Primitive("once")
_once.def_impl(lambda x: x)
_once.def_abstract_eval(lambda x: x)
batching.defvectorized(_once)
ad.deflinear2(_once, lambda cotangent, _: [cotangent if isinstance(cotangent, ad.Zero) else _once.bind(cotangent)])
mlir.register_lowering(_once, lambda _, x: [x])
mlir.register_lowering(_once, mlir.lower_fun(_behind_a_call, multiple_results=False), platform="cpu")


def once(x: Array) -> Array:
    """`x`, worked out in a loop of its own and kept for all its uses, since XLA fuses nothing across a call."""
    return _once.bind(jnp.asarray(x)) if _applies() else x


def flat(x: Array) -> Array:
    """`once`, as a vector. A reshape that is fused into a look-up costs a division for each number looked up."""
    return once(x) if x.ndim <= 1 else once(once(x).ravel())


def _plain(inputs: Sequence[Any], jaxpr: Jaxpr) -> Arrays:
    return eval_jaxpr(jaxpr, inputs)


def _marked(*inputs: Any, jaxpr: Jaxpr) -> Arrays:
    """`_plain`, as a call that XLA compiles to one kernel, if one can hold it.

    XLA aborts if such a call has an input that it does not use. So the inputs are hidden, lest it fold a constant into
    the call, and the call hands them all back.
    """
    if not inputs or not _is_plain(jaxpr) or not all(x.size for x in inputs):
        return _plain(inputs, jaxpr)
    results, echo = jax.jit(lambda inputs: (_plain(inputs, jaxpr), _hidden(inputs)))(_hidden(inputs))
    first, _ = _hidden((results[0], set_xla_metadata(echo, **_ONE_KERNEL)))
    return [first, *results[1:]]


def _in_turn(inputs: Arrays, axes: Sequence[int | None], *, jaxpr: Jaxpr) -> tuple[Arrays, list[int]]:
    """What `vmap` makes of a kernel: a loop over the batch."""
    batched = [None if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(inputs, axes, strict=True)]
    results = jax.lax.map(lambda member: _kernel.bind(*eqx.combine(member, list(inputs)), jaxpr=jaxpr), batched)
    return results, [0] * len(results)


def _derivative(inputs: Arrays, tangents: Arrays, *, jaxpr: Jaxpr) -> tuple[Arrays, Arrays]:
    """That of the plain function. Equinox has None where JAX has a symbolic zero."""
    moved = [None if isinstance(tangent, ad.Zero) else tangent for tangent in tangents]
    results, changes = eqx.filter_jvp(partial(_plain, jaxpr=jaxpr), (list(inputs),), (moved,))
    zeros = (ad.Zero(result.aval.to_tangent_aval()) for result in jaxpr.outvars)
    return results, [zero if change is None else change for change, zero in zip(changes, zeros, strict=True)]


# A primitive, since JAX would apply `vmap` to a custom derivative, where it should differentiate the loop.
_kernel = Primitive("one_kernel")
_kernel.multiple_results = True
_kernel.def_impl(lambda *inputs, jaxpr: _plain(inputs, jaxpr))
_kernel.def_abstract_eval(lambda *_, jaxpr: [result.aval for result in jaxpr.outvars])
batching.primitive_batchers[_kernel] = _in_turn
ad.primitive_jvps[_kernel] = _derivative
mlir.register_lowering(_kernel, mlir.lower_fun(lambda *inputs, jaxpr: _plain(inputs, jaxpr)))
mlir.register_lowering(_kernel, mlir.lower_fun(_marked), platform="cpu")


def in_one_kernel(work: Callable[[], R]) -> R:
    """The pytree of arrays that `work()` gives. On a CPU all of it runs as one piece of machine code, on one core.

    Under `vmap` a CPU takes the batch in turn, so each member stays in the cache and takes only its own branches and
    iterations. Derivatives are those of the plain function. Work that such a kernel cannot hold runs as usual.
    """
    if not _applies():
        return work()
    traced, shapes = jax.make_jaxpr(work, return_shape=True)()
    # No primitive of ours can hold a step that prints, say, or one that JAX must first rewrite.
    if traced.effects or getattr(traced.jaxpr, "is_high", False):
        results = _plain(traced.consts, traced.jaxpr)
    else:
        results = _kernel.bind(*traced.consts, jaxpr=traced.jaxpr)
    return jax.tree.structure(shapes).unflatten(results)
