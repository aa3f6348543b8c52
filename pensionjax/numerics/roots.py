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
