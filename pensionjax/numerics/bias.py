"""The bias that time steps give a simulated value, from the same paths on other steps."""

import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.numerics.special import safe_sqrt


def comparison_steps(steps: int, least: int = 1) -> int:
    """Half of `steps`, or twice as many where half would be fewer than `least`."""
    return steps // 2 if steps // 2 >= least else 2 * steps


def with_step_bias(error: Array, value: Array, other: Array, step_ratio: float) -> Array:
    """√(error² + bias²), where `other` had steps `step_ratio` times as long as `value`.

    The bias is taken to be proportional to the step. That is three times too much for a scheme of second order, and
    two thirds of it at the slowest order seen, 3/4, for an unconstrained optimum that starts from an empty fund.
    """
    bias = jnp.abs(other - value) / abs(step_ratio - 1)
    bias = jax.lax.stop_gradient(jnp.where(jnp.isfinite(bias), bias, jnp.abs(value)))
    scale = jax.lax.stop_gradient(jnp.where(value == 0, 1.0, jnp.abs(value)))  # so that no square overflows
    return scale * safe_sqrt((error / scale) ** 2 + (bias / scale) ** 2)
