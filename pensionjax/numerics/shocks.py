"""Normal shocks addressed by (key, pair of paths, step), so that no result depends on chunks or devices.

The generator is Threefry-2x32, the one behind `jax.random`. It is written out here because JAX's CPU version is a
rolled loop that the compiler cannot fuse or vectorise. Draws are made in float32 and widened, which bounds them at
±5.3 and makes both precisions see the same paths.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_BLOCKS_PER_STEP = 256  # each block gives two shocks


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


def _normal(bits: Array) -> Array:
    centred = (bits >> np.uint32(9)).astype(jnp.int32).astype(jnp.float32) - np.float32(2**22 - 0.5)
    return np.float32(np.sqrt(2)) * jax.lax.erf_inv(centred * np.float32(2.0**-22))


def normals(key: Array, pairs: Array, step: ArrayLike, count: int) -> Array:
    """`count` independent shocks for each path, shape (count, 2 × len(pairs)): the draws, then their negatives."""
    words = jax.random.key_data(key)
    blocks = jnp.asarray(step).astype(jnp.uint32) * np.uint32(_BLOCKS_PER_STEP)
    draws: list[Array] = []
    for block in range((count + 1) // 2):
        draws += map(_normal, threefry(words, pairs.astype(jnp.uint32), blocks + np.uint32(block)))
    half = jnp.stack(draws[:count]).astype(float)
    return jnp.concatenate([half, -half], axis=1)
