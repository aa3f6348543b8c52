"""Power means of sampled outcomes, taken in logs so that no power overflows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.numerics.special import exprel, log1prel, safe_sqrt


class PowerMean(NamedTuple):
    """A power mean, its standard error, and the number of equally weighted paths that it is worth."""

    value: Array
    error: Array
    effective_sample_size: Array


def log_power_mean(logs: Array, power: Array) -> Array:
    """log (mean of xᵖ)^(1/p) from log x, over the last axis. It is smooth through p = 0."""
    centre = jnp.mean(logs, axis=-1, keepdims=True)
    peak = jnp.max(power * (logs - centre), axis=-1, keepdims=True)
    mild = peak < 1
    gaps = jnp.where(mild, logs - centre, 0.0)
    excess = jnp.mean(gaps * exprel(power * gaps), axis=-1, keepdims=True)
    safe = jnp.where(mild, 1.0, power)
    wild = jax.nn.logsumexp(safe * (logs - centre), axis=-1, keepdims=True) - jnp.log(logs.shape[-1])
    return (centre + jnp.where(mild, excess * log1prel(power * excess), wild / safe))[..., 0]


def power_mean(logs: Array, power: Array) -> PowerMean:
    """The power mean of exp(logs), in which neighbours 2k and 2k + 1 are an antithetic pair."""
    logs = logs[: len(logs) // 2 * 2]
    log_mean = log_power_mean(logs, power)
    gaps = logs - log_mean
    influence = jnp.mean((gaps * exprel(power * gaps)).reshape(-1, 2), axis=1)
    error = safe_sqrt(jnp.var(influence, ddof=1) / len(influence))
    value = jnp.exp(log_mean)
    return PowerMean(value, value * error, len(logs) / jnp.mean(jnp.exp(2 * power * gaps)))


def is_collapsed(effective_sample_size: Array, paths: int) -> Array:
    """Whether so few paths decide a mean that neither it nor its standard error can be trusted."""
    return effective_sample_size < paths / 200
