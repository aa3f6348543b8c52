"""Elementary functions with their removable singularities removed, in the value and in the derivative."""

import functools
from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

P = ParamSpec("P")
R = TypeVar("R")


def exprel(x: ArrayLike) -> Array:
    """(eˣ − 1)/x, by its series Σ xⁿ/(n + 1)! near zero."""
    x = jnp.asarray(x)
    small = jnp.abs(x) < 0.02
    safe, near = jnp.where(small, 1.0, x), jnp.where(small, x, 0.0)
    series = 1 + near / 2 * (1 + near / 3 * (1 + near / 4 * (1 + near / 5 * (1 + near / 6 * (1 + near / 7)))))
    return jnp.where(small, series, jnp.expm1(safe) / safe)


def log1prel(x: ArrayLike) -> Array:
    """log(1 + x)/x, by its series Σ (−x)ⁿ/(n + 1) near zero."""
    x = jnp.asarray(x)
    small = jnp.abs(x) < 0.005
    safe, near = jnp.where(small, 1.0, x), jnp.where(small, x, 0.0)
    series = 1 - near * (1 / 2 - near * (1 / 3 - near * (1 / 4 - near * (1 / 5 - near / 6))))
    return jnp.where(small, series, jnp.log1p(safe) / safe)


@jax.custom_jvp
def asinh(x: Array) -> Array:
    """log(x + √(x² + 1)), which a CPU takes for many numbers at once. Near zero it is right to a rounding of 1."""
    size = jnp.minimum(jnp.abs(x), 1e18)
    return jnp.sign(x) * jnp.log(size + jnp.sqrt(size * size + 1))


asinh.defjvps(lambda tangent, _, x: tangent * jax.lax.rsqrt(x * x + 1))


def safe_sqrt(x: ArrayLike) -> Array:
    """√x, with value and derivative zero where x ≤ 0. NaN stays NaN."""
    x = jnp.asarray(x)
    return jnp.where(x <= 0, 0.0, jnp.sqrt(jnp.where(x <= 0, 1.0, x)))


def within(value: ArrayLike, least: ArrayLike, most: ArrayLike) -> Array:
    """`clip`, but with the whole derivative of `value` where it sits on a limit."""
    return jnp.where(jnp.greater(value, most), most, jnp.where(jnp.less(value, least), least, value))


def dot(a: Array | Sequence[Array], b: Array | Sequence[Array]) -> Array:
    """Σᵢ a[i] b[i] over a short leading axis.

    Written out, it fuses with the arithmetic around it, and it never takes the low-precision matrix units of a GPU.
    """
    total = a[0] * b[0]
    for i in range(1, len(a)):
        total = total + a[i] * b[i]
    return total


def in_full_precision(function: Callable[P, R]) -> Callable[P, R]:
    """`function`, in which no matrix product takes the low-precision units of a GPU or a TPU."""

    @functools.wraps(function)
    def precise(*arguments: P.args, **options: P.kwargs) -> R:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **options)

    return precise


@jax.custom_vjp
def clip_without_sticking(values: Array, low: Array, high: Array) -> Array:
    """`clip`, through which a loss's gradient still passes where it leads back inside, so that no entry is stuck."""
    return jnp.clip(values, low, high)


def _clip_forward(values: Array, low: Array, high: Array) -> tuple[Array, tuple[Array, Array]]:
    return jnp.clip(values, low, high), (values < low, values > high)


def _clip_backward(outside: tuple[Array, Array], slope: Array) -> tuple[Array, None, None]:
    below, above = outside
    return jnp.where((below & (slope > 0)) | (above & (slope < 0)), 0.0, slope), None, None


clip_without_sticking.defvjp(_clip_forward, _clip_backward)


@jax.custom_vjp
def logistic_with_barrier(logits: Array, barrier: Array) -> Array:
    """The logistic. A loss's gradient gains a pull to the middle, `barrier` times its size, so that it cannot stick."""
    return jax.nn.sigmoid(logits)


def _logistic_backward(kept: tuple[Array, Array], slope: Array) -> tuple[Array, None]:
    share, barrier = kept
    return slope * share * (1 - share) + barrier * jnp.abs(slope) * (2 * share - 1), None


logistic_with_barrier.defvjp(lambda x, barrier: (jax.nn.sigmoid(x), (jax.nn.sigmoid(x), barrier)), _logistic_backward)


@jax.custom_jvp
def with_derivative_of(value: Array, twin: Array) -> Array:
    """`value`, with the derivative of `twin`: the same number by another route, which is dropped if none is taken."""
    return value


with_derivative_of.defjvp(lambda primals, tangents: (with_derivative_of(*primals), tangents[1]))
