"""Means over the lower tail of a sample, found without sorting it."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

TRAINING_HALVINGS = 24  # of the bisection, where a rough threshold will do


def tail_weights(values: Array, level: ArrayLike, width: ArrayLike = 0.0, halvings: int = 48) -> tuple[Array, Array]:
    """Weights from 0 to 1 that pick the lowest `level` of `values`, and the threshold t between those and the rest.

    t maximises t − E[max(t − X, 0)]/level (Rockafellar and Uryasev, 2000). Values tied at t share what is left of the
    level. With a `width`, the weights fall from 1 to 0 between t − width and t + width. Neither has a derivative.
    """
    values, level, width = jax.lax.stop_gradient((values, jnp.asarray(level), jnp.asarray(width)))
    ramp = width + 4 * jnp.finfo(values.dtype).eps * jnp.max(jnp.abs(values)) + 1e-30  # never narrower than rounding

    def below(threshold: Array) -> Array:
        return jnp.clip(0.5 + (threshold - values) / (2 * ramp), 0, 1)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        too_few = jnp.mean(below(middle)) < level
        return jnp.where(too_few, middle, low), jnp.where(too_few, high, middle)

    low, high = jax.lax.fori_loop(0, halvings, halve, (jnp.min(values) - 2 * ramp, jnp.max(values) + 2 * ramp))
    # Between the weights at the two ends of the bracket lie those whose mean is exactly `level`.
    fewer, more = below(low), below(high)
    share = (level - jnp.mean(fewer)) / jnp.maximum(jnp.mean(more - fewer), 1e-30)
    return fewer + jnp.clip(share, 0, 1) * (more - fewer), high


def tail_mean(values: Array, level: ArrayLike, width: ArrayLike = 0.0, halvings: int = 48) -> Array:
    """The mean of the lowest `level` of `values`, as  t − E[weight × (t − X)]/level."""
    weights, threshold = tail_weights(values, level, width, halvings)
    return threshold - jnp.mean(weights * (threshold - values)) / level


def smooth_quantile(values: Array, level: Array) -> Array:
    """The mean of the values whose ranks lie near `level`. Unlike a probability, it has a useful gradient."""
    half = jnp.minimum(level, 1 - level) / 3
    lower, upper = (tail_weights(values, end, halvings=TRAINING_HALVINGS)[0] for end in (level - half, level + half))
    return jnp.mean((upper - lower) * values) / (2 * half)
