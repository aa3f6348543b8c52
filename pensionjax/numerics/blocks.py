"""Wide array operations on many points, in blocks of bounded memory that are spread over all devices."""

import math
from collections.abc import Callable
from functools import partial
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


def in_blocks(
    function: Callable[[Any], Any],
    points: Any,
    numbers_each: int,
    used: Array | None = None,
    least_used: int = 1,
    spread: bool = True,
) -> Any:
    """`function(points)`, where every array given or returned has the points along its last axis.

    Args:
        function: one that treats each point by itself.
        points: a pytree of arrays.
        numbers_each: how many numbers the function's largest array holds for each point.
        used: a traced count, if only the first so many points are wanted. The other results then mean nothing.
        least_used: about the least that that count will be.
        spread: false to do it all on every device. JAX cannot transpose one spread that closes over another's result.
    """
    count, devices = jax.tree.leaves(points)[0].shape[-1], sharding.device_count() if spread else 1
    most_in_block = max(block_numbers() // numbers_each, _LEAST_BLOCK)
    wanted = count if used is None else least_used
    blocks = devices * math.ceil(wanted / (devices * most_in_block))
    size = math.ceil(wanted / blocks)
    if used is not None:
        return _as_far_as_used(function, points, size, used, devices)
    if blocks == 1:
        return function(points)

    def split(array: Array) -> Array:
        return jnp.moveaxis(_padded(array, blocks * size).reshape(*array.shape[:-1], blocks, size), -2, 0)

    def joined(array: Array) -> Array:
        return jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], blocks * size)[..., :count]

    each = jax.checkpoint(function, prevent_cse=False)
    return jax.tree.map(joined, _on_devices(partial(jax.lax.map, each), jax.tree.map(split, points), devices))


def _on_devices(function: Callable[[Any], Any], argument: Any, devices: int) -> Any:
    return function(argument) if devices == 1 else sharding.gathered(sharding.spread(function)(argument))


def _padded(array: Array, length: int) -> Array:
    return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, length - array.shape[-1])], mode="edge")


def _as_far_as_used(function: Callable[[Any], Any], points: Any, size: int, used: Array, devices: int) -> Any:
    """`in_blocks` by a loop of traced length, which deals blocks of `size` points to the devices in turn."""
    count, turn = jax.tree.leaves(points)[0].shape[-1], size * devices
    # On one device a last block that would run over the end is moved back, and needs no padding.
    length = count if devices == 1 else turn * math.ceil(count / turn)
    points, function = jax.tree.map(lambda x: _padded(x, length), points), jax.jit(function)  # so it is traced once

    def block(first: Array) -> Any:
        return function(jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, size, axis=-1), points))

    def on_device(device: Array) -> Any:
        def fill(number: Array, results: Any) -> Any:
            first = number * turn + device[0] * size
            return jax.tree.map(
                partial(jax.lax.dynamic_update_slice_in_dim, start_index=first, axis=-1), results, block(first)
            )

        zeros = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], length), x.dtype), jax.eval_shape(block, device[0]))
        return jax.tree.map(lambda x: x[None], jax.lax.fori_loop(0, (jnp.int32(used) + turn - 1) // turn, fill, zeros))

    results = _on_devices(on_device, jnp.arange(devices, dtype=jnp.int32), devices)
    return jax.tree.map(lambda x: (jnp.sum(x, axis=0).astype(x.dtype) if devices > 1 else x[0])[..., :count], results)


def materialised(tree: Any, count: Array) -> Any:
    """`tree`, worked out once and kept. `count` is any traced number that is not negative.

    XLA's CPU compiler repeats cheap arithmetic in every kernel that uses its result, and it drops optimisation
    barriers. What a branch is given, it cannot repeat.
    """
    return jax.lax.cond(count >= 0, lambda tree: tree, lambda tree: jax.tree.map(jnp.zeros_like, tree), tree)
