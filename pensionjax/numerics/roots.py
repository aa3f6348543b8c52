"""Scalar roots with implicit derivatives.

Optimistix would serve, but its derivatives hold a host callback, which stops `jax.export` and the compilation cache.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array


def secant_root(function: Callable[[Array], Array], guess: Array, max_steps: int = 30) -> tuple[Array, Array]:
    """A root of a smooth increasing function whose slope is at most about one, and whether it was found."""
    tolerance = jnp.finfo(guess.dtype).eps ** 0.6

    def search(f: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            x, last_x, last_y, count = state
            y = f(x)
            slope = jnp.where((count == 0) | (x == last_x), 1.0, (y - last_y) / (x - last_x))
            return x - jnp.clip(y / jnp.maximum(slope, 1e-9), -3.0, 3.0), x, y, count + 1

        def unfinished(state: tuple[Array, ...]) -> Array:
            return (jnp.abs(state[2]) > tolerance) & (state[3] < max_steps)

        x, _, residual, _ = jax.lax.while_loop(unfinished, step, (start, start, jnp.ones_like(start), jnp.array(0)))
        return x, residual

    root, residual = jax.lax.custom_root(function, guess, search, lambda g, y: y / g(jnp.ones_like(y)), has_aux=True)
    return root, jnp.abs(residual) <= tolerance


def increasing_inverse(function: Callable[[Array], Array], target: Array) -> Array:
    """The positive x at which an increasing function reaches `target`, by bisection in log x. NaN counts as below."""

    def search(gap: Callable[[Array], Array], start: Array) -> Array:
        def halve(step: Array, low: Array) -> Array:
            middle = low + 80 * 0.5 ** (step + 1.0)
            return jnp.where(gap(middle) >= 0, low, middle)

        return jax.lax.fori_loop(0, 64, halve, start - 40)

    def gap(log_x: Array) -> Array:
        return function(jnp.exp(log_x)) - target

    root = jax.lax.custom_root(gap, jnp.zeros_like(target), search, lambda g, y: y / g(jnp.ones_like(y)))
    return jnp.exp(root) * jnp.where(jnp.abs(root) < 39.9, 1.0, jnp.nan)
