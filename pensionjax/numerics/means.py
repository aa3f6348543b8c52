"""Weighted power means, taken in logs so that no power overflows, and smooth through a power of zero.

Near zero, where dividing by the power would lose digits, the mean is its expansion in the first two cumulants.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import add
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pensionjax.numerics.special import exprel, safe_sqrt

NEVER = -1e30  # the log of a weight of zero


def add_rows(array: Array) -> Array:
    """The sum over a short first axis, written out so that it is vectorised along the others."""
    return reduce(add, jnp.unstack(array))


def log_mean(
    terms: Sequence[tuple[Array, ArrayLike]],
    power: Array,
    centre: Array,
    peak: Array,
    total: Callable[[Array], Array] = add_rows,
) -> Array:
    """log (Σ weight × x^power)^(1/power), from arrays of (log x, log weight) whose weights sum to one.

    `centre` is a typical log x, and `peak` is within some 50 of the largest log weight + power × log x. Giving them,
    instead of searching for them, leaves a single reduction.
    """
    small = jnp.abs(power) < 2 * jnp.finfo(centre.dtype).eps ** (1 / 3)
    peak = jax.lax.stop_gradient(peak)

    def term(logs: Array, log_weights: ArrayLike) -> Array:
        size = jnp.exp(log_weights + jnp.where(small, 0.0, power * logs - peak))
        return size * jnp.where(small, (logs - centre) * (1 + power / 2 * (logs - centre)), 1.0)

    whole = total(reduce(add, [term(*pair) for pair in terms]))
    exact = (peak + jnp.log(jnp.where(small, 1.0, whole))) / jnp.where(small, 1.0, power)
    return jnp.where(small, centre + whole * (1 - power / 2 * whole), exact)


def log_mean_of_two(first: Array, second: Array, log_weights: Array, power: Array) -> Array:
    """`log_mean` of two terms, element by element."""
    peak = jnp.maximum(log_weights[0] + power * first, log_weights[1] + power * second)
    centre = jnp.where(log_weights[0] > log_weights[1], first, second)
    return log_mean([(first, log_weights[0]), (second, log_weights[1])], power, centre, peak, lambda array: array)


class PowerMean(NamedTuple):
    """A power mean, its standard error, and the number of equally weighted paths that it is worth."""

    value: Array
    error: Array
    effective_sample_size: Array


def log_power_mean(logs: Array, power: Array) -> Array:
    """`log_mean` of a sample: log (mean of xᵖ)^(1/p) from log x, over the last axis."""
    centre = jnp.mean(logs, axis=-1, keepdims=True)
    gaps = logs - centre
    peak = jnp.max(power * gaps, axis=-1, keepdims=True)
    average = partial(jnp.mean, axis=-1, keepdims=True)
    return (centre + log_mean([(gaps, 0.0)], power, jnp.zeros_like(centre), peak, average))[..., 0]


def power_mean(logs: Array, power: Array) -> PowerMean:
    """The power mean of exp(logs), in which neighbours 2k and 2k + 1 are an antithetic pair."""
    logs = logs[: len(logs) // 2 * 2]
    log_value = log_power_mean(logs, power)
    gaps = logs - log_value
    influence = jnp.mean((gaps * exprel(power * gaps)).reshape(-1, 2), axis=1)
    error = safe_sqrt(jnp.var(influence, ddof=1) / len(influence))
    value = jnp.exp(log_value)
    return PowerMean(value, value * error, len(logs) / jnp.mean(jnp.exp(2 * power * gaps)))


def is_collapsed(effective_sample_size: Array, paths: int) -> Array:
    """Whether so few paths decide a mean that neither it nor its standard error can be trusted."""
    return effective_sample_size < paths / 200
