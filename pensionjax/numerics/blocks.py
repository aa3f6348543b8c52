"""Wide array operations on many points, in blocks of bounded memory that are spread over all devices."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.core.devices import platform
from pensionjax.numerics import sharding

_LEAST_BLOCK = 32  # points


def block_numbers() -> int:
    """The numbers in a block's largest array: few enough for a CPU's cache, or enough to fill an accelerator."""
    return 2**16 if platform() == "cpu" else 2**24


def in_blocks(function: Callable[[Any], Any], points: Any, numbers_each: int) -> Any:
    """`function(points)`, where every array given or returned has the points along its last axis.

    Args:
        function: one that treats each point by itself.
        points: a pytree of arrays.
        numbers_each: how many numbers the function's largest array holds for each point.
    """
    count, devices = jax.tree.leaves(points)[0].shape[-1], sharding.device_count()
    most_in_block = max(block_numbers() // numbers_each, _LEAST_BLOCK)
    blocks = devices * math.ceil(count / (devices * most_in_block))
    if blocks == 1:
        return function(points)
    size = math.ceil(count / blocks)

    def split(array: Array) -> Array:
        padded = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, blocks * size - count)], mode="edge")
        return jnp.moveaxis(padded.reshape(*array.shape[:-1], blocks, size), -2, 0)

    def joined(array: Array) -> Array:
        return jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], blocks * size)[..., :count]

    each = jax.checkpoint(function, prevent_cse=False)
    results = sharding.spread(lambda own: jax.lax.map(each, own))(jax.tree.map(split, points))
    return jax.tree.map(joined, sharding.gathered(results))


def materialised(tree: Any, count: Array) -> Any:
    """`tree`, worked out once and kept. `count` is any traced number that is not negative.

    XLA's CPU compiler repeats cheap arithmetic in every kernel that uses its result, and it drops optimisation
    barriers. What a branch is given, it cannot repeat.
    """
    return jax.lax.cond(count >= 0, lambda tree: tree, lambda tree: jax.tree.map(jnp.zeros_like, tree), tree)
