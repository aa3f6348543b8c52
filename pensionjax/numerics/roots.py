"""Scalar roots with implicit derivatives.

Optimistix would serve, but its derivatives hold a host callback, which stops `jax.export` and the compilation cache.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")

_LONGEST_STEP = 3.0
_LEAST_SLOPE = 1e-9
_MOST_LOG = 40  # an inverse is looked for from e⁻⁴⁰ to e⁴⁰
_HALVINGS = 64


class _Search(NamedTuple):
    x: Array
    last_x: Array
    last_y: Array
    steps: Array
    at_guess: Any


def divide_by_slope(linearised: Callable[[Array], Array], y: Array) -> Array:
    """The x at which a scalar linear function is `y`: the `tangent_solve` of `lax.custom_root`."""
    return y / linearised(jnp.ones_like(y))


def secant_search(
    function: Callable[[Array], tuple[Array, T]], guess: Array, like: T, max_steps: int = 30
) -> tuple[Array, Array, T]:
    """`secant_root` with no derivative. Also returns what else `function` gives at `guess`, shaped as `like`."""
    tolerance = jnp.finfo(guess.dtype).eps ** 0.6

    def step(now: _Search) -> _Search:
        y, other = function(now.x)
        is_first = now.steps == 0
        slope = jnp.where(is_first | (now.x == now.last_x), 1.0, (y - now.last_y) / (now.x - now.last_x))
        x = now.x - jnp.clip(y / jnp.maximum(slope, _LEAST_SLOPE), -_LONGEST_STEP, _LONGEST_STEP)
        at_guess = jax.tree.map(lambda new, old: jnp.where(is_first, new, old), other, now.at_guess)
        return _Search(x=x, last_x=now.x, last_y=y, steps=now.steps + 1, at_guess=at_guess)

    def unfinished(now: _Search) -> Array:
        return (jnp.abs(now.last_y) > tolerance) & (now.steps < max_steps)

    start = _Search(x=guess, last_x=guess, last_y=jnp.ones_like(guess), steps=jnp.array(0), at_guess=like)
    end = jax.lax.while_loop(unfinished, step, start)
    return end.x, jnp.abs(end.last_y) <= tolerance, end.at_guess


def secant_root(function: Callable[[Array], Array], guess: Array, max_steps: int = 30) -> tuple[Array, Array]:
    """A root of a smooth increasing function whose slope is at most about one, and whether it was found."""

    def search(f: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
        root, found, _ = secant_search(lambda x: (f(x), None), start, None, max_steps)
        return root, found.astype(root.dtype)

    root, found = jax.lax.custom_root(function, guess, search, divide_by_slope, has_aux=True)
    return root, found > 0


def increasing_inverse(function: Callable[[Array], Array], target: Array) -> Array:
    """The positive x at which an increasing function reaches `target`, by bisection in log x. NaN counts as below."""

    def search(gap: Callable[[Array], Array], start: Array) -> Array:
        def halve(step: Array, low: Array) -> Array:
            middle = low + 2 * _MOST_LOG * 0.5 ** (step + 1.0)
            return jnp.where(gap(middle) >= 0, low, middle)

        return jax.lax.fori_loop(0, _HALVINGS, halve, start - _MOST_LOG)

    def gap(log_x: Array) -> Array:
        return function(jnp.exp(log_x)) - target

    root = jax.lax.custom_root(gap, jnp.zeros_like(target), search, divide_by_slope)
    is_inside = jnp.abs(root) < _MOST_LOG - 0.1
    return jnp.exp(root) * jnp.where(is_inside, 1.0, jnp.nan)
