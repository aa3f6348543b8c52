"""Scalar roots with implicit derivatives.

Optimistix would serve, but its derivatives hold a host callback, which stops `jax.export` and the compilation cache.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


class _Search(NamedTuple):
    x: Array
    last_x: Array
    last_y: Array
    steps: Array
    first: Any


def secant_search(
    function: Callable[[Array], tuple[Array, T]], guess: Array, like: T, max_steps: int = 30
) -> tuple[Array, Array, T]:
    """`secant_root` with no derivative. Also returns what else `function` gives at `guess`, shaped as `like`."""
    tolerance = jnp.finfo(guess.dtype).eps ** 0.6

    def step(now: _Search) -> _Search:
        y, other = function(now.x)
        slope = jnp.where((now.steps == 0) | (now.x == now.last_x), 1.0, (y - now.last_y) / (now.x - now.last_x))
        first = jax.tree.map(lambda new, old: jnp.where(now.steps == 0, new, old), other, now.first)
        return _Search(now.x - jnp.clip(y / jnp.maximum(slope, 1e-9), -3.0, 3.0), now.x, y, now.steps + 1, first)

    def unfinished(now: _Search) -> Array:
        return (jnp.abs(now.last_y) > tolerance) & (now.steps < max_steps)

    end = jax.lax.while_loop(unfinished, step, _Search(guess, guess, jnp.ones_like(guess), jnp.array(0), like))
    return end.x, jnp.abs(end.last_y) <= tolerance, end.first


def secant_root(function: Callable[[Array], Array], guess: Array, max_steps: int = 30) -> tuple[Array, Array]:
    """A root of a smooth increasing function whose slope is at most about one, and whether it was found."""

    def search(f: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
        root, found, _ = secant_search(lambda x: (f(x), None), start, None, max_steps)
        return root, found.astype(root.dtype)

    root, found = jax.lax.custom_root(function, guess, search, lambda g, y: y / g(jnp.ones_like(y)), has_aux=True)
    return root, found > 0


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
