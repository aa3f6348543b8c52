"""Means over the lower tail of a sample, found without sorting it.

Each value counts by its entry in `shares`, whose mean is one.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

TRAINING_HALVINGS = 24  # of the bisection, where a rough threshold will do


def tail_weights(
    values: Array, level: ArrayLike, width: ArrayLike = 0.0, halvings: int = 48, shares: ArrayLike = 1.0
) -> tuple[Array, Array]:
    """Weights from 0 to 1 that pick the lowest `level` of `values`, and the threshold t between those and the rest.

    t maximises t − E[max(t − X, 0)]/level (Rockafellar and Uryasev, 2000). Values tied at t share what is left of the
    level. With a `width`, the weights fall from 1 to 0 between t − width and t + width. Neither has a derivative.
    """
    values, level, width, shares = jax.lax.stop_gradient((values, jnp.asarray(level), jnp.asarray(width), shares))
    ramp = width + 4 * jnp.finfo(values.dtype).eps * jnp.max(jnp.abs(values)) + 1e-30  # never narrower than rounding

    def below(threshold: Array) -> Array:
        return jnp.clip(0.5 + (threshold - values) / (2 * ramp), 0, 1)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        too_few = jnp.mean(shares * below(middle)) < level
        return jnp.where(too_few, middle, low), jnp.where(too_few, high, middle)

    low, high = jax.lax.fori_loop(0, halvings, halve, (jnp.min(values) - 2 * ramp, jnp.max(values) + 2 * ramp))
    # Between the weights at the two ends of the bracket lie those whose mean is exactly `level`.
    fewer, more = below(low), below(high)
    between = (level - jnp.mean(shares * fewer)) / jnp.maximum(jnp.mean(shares * (more - fewer)), 1e-30)
    return fewer + jnp.clip(between, 0, 1) * (more - fewer), high


def tail_mean(
    values: Array, level: ArrayLike, width: ArrayLike = 0.0, halvings: int = 48, shares: ArrayLike = 1.0
) -> Array:
    """The mean of the lowest `level` of `values`, as  t − E[weight × (t − X)]/level."""
    weights, threshold = tail_weights(values, level, width, halvings, shares)
    return threshold - jnp.mean(shares * weights * (threshold - values)) / level


def smooth_quantile(values: Array, level: Array, shares: ArrayLike = 1.0) -> Array:
    """The mean of the values whose ranks lie near `level`. Unlike a probability, it has a gradient in all three."""
    half = jax.lax.stop_gradient(jnp.minimum(level, 1 - level) / 3)
    lower, upper = (
        end * tail_mean(values, end, 0.0, TRAINING_HALVINGS, shares) for end in (level - half, level + half)
    )
    return (upper - lower) / (2 * half)
