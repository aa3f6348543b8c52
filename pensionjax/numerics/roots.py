"""Scalar roots with implicit derivatives.

Optimistix would serve, but its derivatives hold a host callback, which stops `jax.export` and the compilation cache.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")

_LONGEST_STEP, _PROBE = 3.0, 0.1
_MOST_TRIALS = 40
_NEAR = 1e-3  # the share of y at zero that may be left at a root
_MOST_LOG = 40  # an inverse is looked for from e⁻⁴⁰ to e⁴⁰
_HALVINGS = 64


class Root(NamedTuple):
    """Where a search ended, the function's `slope` there, and whether that is a root."""

    x: Array
    slope: Array
    found: Array


class _Search(NamedTuple):
    trial: Array  # the next x to try
    last: Array  # the one before
    last_y: Array
    nearest_y: Array  # the least in size so far
    slope: Array
    low: Array  # the bracket
    high: Array
    trials: Array
    at_zero: Any  # y, and what else the function gave


def divide_by_slope(linearised: Callable[[Array], Array], y: Array) -> Array:
    """The x at which a scalar linear function is `y`: the `tangent_solve` of `lax.custom_root`."""
    return y / linearised(jnp.ones_like(y))


def secant_search(
    function: Callable[[Array], tuple[Array, T]], at_zero: tuple[Array, T], known: bool, scaled: bool, reach: float
) -> tuple[Root, T]:
    """The root of a rising function, by the secant method from zero, kept within the bracket that it has found.

    Args:
        function: gives y and anything else, of which that at zero is returned.
        at_zero: what it gives at zero if that is `known`, and else something of the same shapes.
        scaled: whether its slope is about one, so that y itself says how far off the root is.
        reach: how far from zero to look.
    """
    zero = jnp.zeros_like(at_zero[0])
    precision = jnp.finfo(zero.dtype).eps
    least_step, least_y = precision**0.4, scaled * precision**0.6

    def after(now: _Search, found: tuple[Array, T]) -> _Search:
        y, is_first = found[0], now.trials == 0
        slope = jnp.where(is_first, 1.0, (y - now.last_y) / (now.trial - now.last))
        low, high = jnp.where(y < 0, now.trial, now.low), jnp.where(y < 0, now.high, now.trial)
        secant = now.trial - jnp.where(is_first & (not scaled), _PROBE * jnp.sign(y), y / slope)
        secant = jnp.clip(secant, now.trial - _LONGEST_STEP, now.trial + _LONGEST_STEP)
        first = jax.tree.map(lambda new, old: jnp.where(is_first, new, old), found, now.at_zero)
        # A slope from a far point can be so steep that steps are short, or cycle, while the root is still far off.
        is_short = (jnp.abs(now.trial - now.last) > 2 * _PROBE) & (jnp.abs(secant - now.trial) <= least_step)
        is_slow = (now.trials > 1) & (jnp.abs(y) > now.nearest_y / 2) & (low > -reach) & (high < reach)
        stalled = (is_short | is_slow) & (jnp.abs(y) > _NEAR * jnp.abs(first[0]))
        trusted = (jnp.abs(y) <= least_y) | ((slope > 0) & (secant >= low) & (secant <= high) & ~stalled)
        trial = jnp.where(trusted, jnp.nan_to_num(secant, nan=now.trial), (low + high) / 2)
        nearest_y = jnp.fmin(jnp.abs(y), now.nearest_y)
        return _Search(trial, now.trial, y, nearest_y, slope, low, high, now.trials + 1, first)

    def unfinished(now: _Search) -> Array:
        moving = (now.trials < 2) | (jnp.abs(now.trial - now.last) > least_step)
        return moving & (jnp.abs(now.last_y) > least_y) & (now.trials < _MOST_TRIALS)

    start = _Search(zero, zero, zero + 1, zero + jnp.inf, zero, zero - reach, zero + reach, jnp.int32(0), at_zero)
    start = after(start, at_zero) if known else start
    end = jax.lax.while_loop(unfinished, lambda now: after(now, function(now.trial)), start)
    is_root = jnp.abs(end.last_y) <= _NEAR * jnp.abs(end.at_zero[0]) + 8 * least_step * jnp.abs(end.slope)
    return Root(end.trial, end.slope, is_root & (jnp.abs(end.trial) < 0.99 * reach)), end.at_zero[1]


def secant_root(function: Callable[[Array], Array], at_zero: Array, scaled: bool, reach: float) -> Root:
    """`secant_search` for a function whose value `at_zero` is known, with the root's implicit derivative."""
    at_zero = jax.lax.stop_gradient(at_zero)

    def search(f: Callable[[Array], Array], start: Array) -> tuple[Array, tuple[Array, Array]]:
        root, _ = secant_search(lambda x: (f(x), None), (at_zero, None), True, scaled, reach)
        return root.x, (root.slope, root.found.astype(start.dtype))

    x, (slope, found) = jax.lax.custom_root(function, jnp.zeros_like(at_zero), search, divide_by_slope, has_aux=True)
    return Root(x, jax.lax.stop_gradient(slope), found > 0)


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
