"""Normal shocks addressed by (key, pair of paths, step), so that no result depends on chunks or devices.

The generator is Threefry-2x32, the one behind `jax.random`. It is written out here because JAX's CPU version is a
rolled loop that the compiler cannot fuse or vectorise. Draws are made in float32 and widened, which bounds them at
±5.3 and makes both precisions see the same paths.
"""

import functools
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_SHOCKS_PER_STEP = 1024


def threefry(key: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """Twenty rounds of Threefry on the counter (a, b), under two words of key."""
    words = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    a, b = a + words[0], b + words[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = ((b << np.uint32(bits)) | (b >> np.uint32(32 - bits))) ^ a
        a, b = a + words[group % 3], b + words[(group + 1) % 3] + np.uint32(group)
    return a, b


@functools.cache
def _quantile_fit() -> np.polynomial.Polynomial:
    """logit(p)/Φ⁻¹(p), which is nearly linear in (logit(p)² + 10)^¼, to float32's precision."""

    def ratio(stretched: np.ndarray) -> np.ndarray:
        logits = np.sqrt(stretched**4 - 10)
        return np.array([-logit / NormalDist().inv_cdf(1 / (1 + np.exp(logit))) for logit in logits])

    fit = np.polynomial.Chebyshev.interpolate(ratio, 7, [10**0.25, 4.13])  # from p = 1/2 to just beyond 2⁻²⁴
    return fit.convert(kind=np.polynomial.Polynomial, domain=fit.domain)


def normal_from_bits(bits: Array) -> Array:
    """The normal quantile of the uniform number in the top 23 bits.

    It is good to 3e-6. XLA compiles this and the generator into one loop; with `erf_inv` it makes three, and runs the
    generator in each.
    """
    below = (bits >> np.uint32(9)).astype(jnp.int32).astype(jnp.float32) + np.float32(0.5)
    logit = jnp.log(below / (np.float32(2**23) - below))
    fit = _quantile_fit()
    offset, slope = np.array(fit.mapparms(), np.float32)
    x = offset + slope * jnp.sqrt(jnp.sqrt(logit * logit + np.float32(10)))
    ratio = functools.reduce(lambda total, term: total * x + term, fit.coef[::-1].astype(np.float32))  # Horner's rule
    return logit / ratio


def normals(key: Array, pairs: Array, step: ArrayLike, count: int) -> Array:
    """`count` independent shocks for each path, shape (count, 2 × len(pairs)): the draws, then their negatives."""
    words, pairs = jax.random.key_data(key), pairs.astype(jnp.uint32)
    first = jnp.asarray(step).astype(jnp.uint32) * np.uint32(_SHOCKS_PER_STEP)
    counters = first + jnp.arange(count, dtype=jnp.uint32)
    half = normal_from_bits(threefry(words, pairs[None], counters[:, None])[0])
    return jnp.concatenate([half, -half], axis=1).astype(float)
