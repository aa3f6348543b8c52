"""Means over the lower tail of a sample, found without sorting it."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def tail_weights(values: Array, level: ArrayLike, width: ArrayLike = 0.0, halvings: int = 48) -> tuple[Array, Array]:
    """Weights from 0 to 1 that pick the lowest `level` of `values`, and the threshold t between those and the rest.

    t maximises t − E[max(t − X, 0)]/level (Rockafellar and Uryasev, 2000). Values tied at t share what is left of the
    level. With a `width`, the weights fall from 1 to 0 between t − width and t + width. Neither has a derivative.
    """
    values, level, width = jax.lax.stop_gradient((values, jnp.asarray(level), jnp.asarray(width)))
    reach = width + 4 * jnp.finfo(values.dtype).eps * jnp.max(jnp.abs(values)) + 1e-30

    def below(threshold: Array) -> Array:
        return jnp.clip(0.5 + (threshold - values) / (2 * reach), 0, 1)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        too_few = jnp.mean(below(middle)) < level
        return jnp.where(too_few, middle, ends[0]), jnp.where(too_few, ends[1], middle)

    low, high = jax.lax.fori_loop(0, halvings, halve, (jnp.min(values) - 2 * reach, jnp.max(values) + 2 * reach))
    fewer, more = below(low), below(high)
    part = (level - jnp.mean(fewer)) / jnp.maximum(jnp.mean(more - fewer), 1e-30)
    return fewer + jnp.clip(part, 0, 1) * (more - fewer), high


def tail_mean(values: Array, level: ArrayLike, width: ArrayLike = 0.0, halvings: int = 48) -> Array:
    """The mean of the lowest `level` of `values`, as  t − E[weight × (t − X)]/level."""
    weights, threshold = tail_weights(values, level, width, halvings)
    return threshold - jnp.mean(weights * (threshold - values)) / level


def smooth_quantile(values: Array, level: Array) -> Array:
    """The mean of the values whose ranks lie near `level`. Unlike a probability, it has a useful gradient."""
    half = jnp.minimum(level, 1 - level) / 3
    lower, upper = (tail_weights(values, end, halvings=24)[0] for end in (level - half, level + half))
    return jnp.mean((upper - lower) * values) / (2 * half)
