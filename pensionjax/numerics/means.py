"""Weighted power means, taken in logs so that no power overflows, and smooth through a power of zero.

    log M = log(Σ weight × xᵖ)/p

Near p = 0, where dividing by p would lose digits, it is expanded in the first two cumulants:

    log M ≈ E[log x] + p/2 × Var[log x]
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import add
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pensionjax.numerics.special import exprel, safe_sqrt

NEVER = -1e30  # the log of a weight of zero
_LEAST_EFFECTIVE_ONE_IN = 200  # a mean that is decided by fewer paths than one in so many has collapsed


def log_weight(weight: Array) -> Array:
    """The log of a weight, which is `NEVER` at zero, with a derivative of zero."""
    return jnp.where(weight <= 0, NEVER, jnp.log(jnp.where(weight <= 0, 1.0, weight)))


def add_rows(array: Array) -> Array:
    """The sum over a short first axis, written out so that it is vectorised along the others."""
    return reduce(add, jnp.unstack(array))


def log_mean(
    terms: Sequence[tuple[Array, ArrayLike]],
    power: Array,
    centre: Array,
    peak: Array,
    total: Callable[[Array], Array] = add_rows,
    math: ModuleType = jnp,
) -> Array:
    """log (Σ weight × x^power)^(1/power), from arrays of (log x, log weight) whose weights sum to one.

    `centre` is a typical log x, and `peak` is within some 50 of the largest log weight + power × log x. Giving them,
    instead of searching for them, leaves a single reduction. `math` has the `log` and `exp` to use.
    """
    near_zero = jnp.abs(power) < 2 * jnp.finfo(centre.dtype).eps ** (1 / 3)
    peak = jax.lax.stop_gradient(peak)

    def term(logs: Array, log_weights: ArrayLike) -> Array:
        """weight × xᵖ/e^peak or, near zero, weight × (d + p d²/2) with d = log x − centre."""
        size = math.exp(log_weights + jnp.where(near_zero, 0.0, power * logs - peak))
        return size * jnp.where(near_zero, (logs - centre) * (1 + power / 2 * (logs - centre)), 1.0)

    summed = total(reduce(add, [term(*pair) for pair in terms]))
    exact = (peak + math.log(jnp.where(near_zero, 1.0, summed))) / jnp.where(near_zero, 1.0, power)
    expansion = centre + summed * (1 - power / 2 * summed)
    return jnp.where(near_zero, expansion, exact)


def log_mean_of_two(first: Array, second: Array, log_weights: Array, power: Array, math: ModuleType = jnp) -> Array:
    """`log_mean` of two terms, element by element."""
    peak = jnp.maximum(log_weights[0] + power * first, log_weights[1] + power * second)
    centre = jnp.where(log_weights[0] > log_weights[1], first, second)
    return log_mean([(first, log_weights[0]), (second, log_weights[1])], power, centre, peak, lambda array: array, math)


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


def log_influence(gaps: Array, power: Array) -> Array:
    """((x/M)ᵖ − 1)/p: what each x adds to the log of its power mean M, to first order, from `gaps` = log(x/M)."""
    return gaps * exprel(power * gaps)


def standard_error(influence: Array) -> Array:
    """The standard error of a mean over paths.

    Args:
        influence: each path's term, shape (paths,). Neighbours 2k and 2k + 1 may be an antithetic pair, so each such
            pair counts as one observation.
    """
    pairs = jnp.mean(influence[: len(influence) // 2 * 2].reshape(-1, 2), axis=1)
    return safe_sqrt(jnp.var(pairs, ddof=1) / len(pairs))


def with_likelihood_ratio(values: Array, likelihood: Array) -> Array:
    """`values`, whose mean over paths then has the likelihood-ratio term  E[(X − E[X]) ∂ log p]  in its derivative."""
    return values + likelihood * jax.lax.stop_gradient(values - jnp.mean(values, axis=-1, keepdims=True))


def power_mean(logs: Array, power: Array) -> PowerMean:
    """The power mean of exp(logs), in which neighbours 2k and 2k + 1 are an antithetic pair."""
    logs = logs[: len(logs) // 2 * 2]
    log_value = log_power_mean(logs, power)
    gaps = logs - log_value
    relative_error = standard_error(log_influence(gaps, power))
    effective_sample_size = len(logs) / jnp.mean(jnp.exp(2 * power * gaps))  # Kish's (Σ xᵖ)²/Σ x²ᵖ
    value = jnp.exp(log_value)
    return PowerMean(value, value * relative_error, effective_sample_size)


def is_collapsed(effective_sample_size: Array, paths: int) -> Array:
    """Whether so few paths decide a mean that neither it nor its standard error can be trusted."""
    return effective_sample_size < paths / _LEAST_EFFECTIVE_ONE_IN
