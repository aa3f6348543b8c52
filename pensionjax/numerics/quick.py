"""log and exp to full precision, two or three times quicker than XLA's own in float64 on a CPU.

Each is a ratio of polynomials. The division comes last, so that XLA keeps the result and does not work it out again
for each use. In any other precision, and on any other device, they are JAX's.
"""

import functools
import math
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import bitcast_convert_type
from jax.typing import ArrayLike

from pensionjax.core.devices import platform

_FRACTION_BITS, _EXPONENT_BIAS = np.uint64(52), 1023
_PADE = [math.comb(5, power) / math.perm(10, power) for power in range(6)]  # eʳ ≈ P(r)/P(−r), lowest power first


def _polynomial(highest_first: Iterable[float], x: Array) -> Array:
    return jnp.asarray(functools.reduce(lambda total, term: total * x + term, highest_first))


@functools.cache
def _log_fraction() -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of P and Q, highest first, in  log(1 + f) = ∫₀¹ f/(1 + s f) ds ≈ f P(f)/Q(f).

    The integral is taken by Gauss-Legendre, which eight nodes make exact in float64 for 1 + f from √½ to √2.
    """
    nodes, weights = np.polynomial.legendre.leggauss(8)
    factors = [np.array([(1 + node) / 2, 1.0]) for node in nodes]
    others = [functools.reduce(np.convolve, factors[:k] + factors[k + 1 :]) for k in range(len(factors))]
    return weights / 2 @ others, functools.reduce(np.convolve, factors)


@jax.custom_jvp
@jax.jit
def _log(x: Array) -> Array:
    """With x = 2ⁿ (1 + f), it is n log 2 + log(1 + f)."""
    root_half, one = (np.float64(number).view(np.uint64) for number in (0.5**0.5, 1.0))
    bits = bitcast_convert_type(x, np.uint64) + (one - root_half)
    n = (bits >> _FRACTION_BITS).astype(np.int32) - _EXPONENT_BIAS
    f = bitcast_convert_type((bits & np.uint64(2**52 - 1)) + root_half, np.float64) - 1
    above, below = (_polynomial(terms, f) for terms in _log_fraction())
    unusual = jnp.where(x == 0, -np.inf, jnp.where(x > 0, np.inf, np.nan))
    return jnp.where((x > 0) & (x < np.inf), n * math.log(2) * below + f * above, unusual) / below


@jax.custom_jvp
@jax.jit
def _exp(x: Array) -> Array:
    """With x = n log 2 + r, it is 2ⁿ eʳ. The bits of 2ⁿ are those of zero and of infinity at the ends of n's range."""
    x = jnp.where(x < -709, -709, jnp.where(x > 710, 710, x))
    n = jnp.floor(x * (1 / math.log(2)) + 0.5)
    r = x - n * math.log(2)
    even, odd = _polynomial(_PADE[4::-2], r * r), r * _polynomial(_PADE[::-2], r * r)
    exponent = bitcast_convert_type(n + (2.0**52 + _EXPONENT_BIAS), np.uint64)  # its lowest bits are the whole number
    return bitcast_convert_type(exponent << _FRACTION_BITS, np.float64) * (even + odd) / (even - odd)


_log.defjvps(lambda slope, _, x: slope / x)
_exp.defjvps(lambda slope, value, _: slope * value)


def _is_slow(x: Array) -> bool:
    return x.dtype == np.float64 and platform() == "cpu"


def log(x: ArrayLike) -> Array:
    """The natural logarithm."""
    return _log(x) if _is_slow(x := jnp.asarray(x)) else jnp.log(x)


def exp(x: ArrayLike) -> Array:
    """eˣ, as accurate as the rounding of x allows."""
    return _exp(x) if _is_slow(x := jnp.asarray(x)) else jnp.exp(x)
