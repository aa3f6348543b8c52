"""Weighted means, quantiles and shares of simulated values, with the derivatives of the population's own.

A sample's quantile moves as the one path that happens to lie there, and its share above a level does not move at all.
The population's move as the mean of all the paths nearby, so derivatives are averaged over a window. Values are exact.

Each function takes `values` and `weights` of one shape. It gives the statistic, and each value's influence on it, in
that shape: the statistic's sampling error is the sum of the influences.
"""

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

Statistic = tuple[Array, Array]


def _change(x: Array) -> Array:
    """Zero, with the derivative of `x`."""
    return x - stop_gradient(x)


def _shares(values: Array, weights: Array) -> tuple[Array, Array]:
    """The values, with zero where they have no weight and may be undefined, and weights that sum to one."""
    return jnp.where(weights > 0, values, 0.0), weights / jnp.sum(weights)


def _width(shares: Array, level: Array) -> Array:
    """Half the window around a quantile, as a probability. It narrows as the fifth root of the sample's size."""
    return stop_gradient(jnp.minimum(0.5 * jnp.sum(shares**2) ** 0.2, 0.6 * jnp.minimum(level, 1 - level)))


def _quantiles(values: Array, shares: Array, levels: Array) -> Array:
    """The least of the `values` at or below which each of the `levels` of the `shares` lies, with no derivative."""
    values, shares = stop_gradient(values).ravel(), stop_gradient(shares).ravel()
    order = jnp.argsort(values)
    below = jnp.cumsum(shares[order])
    places = jnp.searchsorted(below / below[-1], jnp.clip(levels, jnp.finfo(below.dtype).tiny, 1))
    return values[order[places]] + 0 * below[-1]


def mean(values: Array, weights: Array) -> Statistic:
    """The mean."""
    values, shares = _shares(values, weights)
    found = jnp.sum(shares * values)
    return found, stop_gradient(shares * (values - found))


def quantile(values: Array, weights: Array, level: Array | float) -> Statistic:
    """The quantile q at a `level` τ:  dq = E[dx | x = q] − dF(q)/f(q), where dF is what the weights do."""
    (values, shares), level = _shares(values, weights), jnp.asarray(level, values.dtype)
    width = _width(shares, level)
    low, found, high = _quantiles(values, shares, jnp.stack([level - width, level, level + width]))
    # A window that is as wide on both sides of q has no bias from the slope of E[dx | x].
    reach, gaps = jnp.minimum(found - low, high - found), jnp.abs(stop_gradient(values) - found)
    near = stop_gradient(shares) * jnp.where(
        reach > 0, jnp.maximum(1 - gaps / jnp.where(reach > 0, reach, 1), 0), gaps == 0
    )
    sparsity = jnp.where(reach > 0, reach / jnp.sum(near), 0.0)  # 1/f, which is zero where many values are equal
    influence = sparsity * shares * (jnp.sum(stop_gradient(shares) * (values <= found)) - (values <= found))
    return found + _change(jnp.sum(near * values) / jnp.sum(near) + jnp.sum(influence)), stop_gradient(influence)


def share_above(values: Array, weights: Array, level: Array | float) -> Statistic:
    """The share above a `level` L:  its derivative is f(L) E[dx | x = L], and what the weights do.

    Where values pile up at L, as at a borrowing limit, f and dx are extrapolated along a line from above.
    """
    values, shares = _shares(values, weights)
    fixed, gaps = stop_gradient(shares), stop_gradient(values) - level
    rounding = 100 * jnp.finfo(values.dtype).eps * jnp.sum(fixed * jnp.abs(stop_gradient(values)))
    is_above = gaps > rounding
    found, influence = mean(is_above.astype(values.dtype), weights)
    below, piled = 1 - stop_gradient(found), jnp.sum(fixed * (jnp.abs(gaps) <= rounding))
    width = _width(shares, below)
    low, high = _quantiles(values, shares, jnp.stack([below - width, below + width]))
    is_piled = piled > 0.1 * width
    reach = jnp.where(is_piled, high - level, jnp.minimum(level - low, high - level))
    place = jnp.abs(gaps) / jnp.where(reach > 0, reach, 1)
    kernel = jnp.where(is_piled, is_above * 6 * (1 - 2 * place), 1) * jnp.maximum(1 - place, 0)
    density = jnp.where(reach > 0, fixed * kernel / jnp.where(reach > 0, reach, 1), 0.0)
    return found + _change(jnp.sum(density * values)), influence


def covariance(influences: Array, groups: int = 1) -> Array:
    """That of some statistics, from each path's `influences`, shape (paths, statistics).

    Neighbouring paths may be antithetic twins. The paths fall into so many equal `groups`, such as people, and the
    differences between those are no noise. They can be taken out if each has two pairs or more.
    """
    groups = groups if len(influences) >= 4 * groups else 1
    pairs = len(influences) // groups // 2
    sums = influences[: 2 * pairs * groups].reshape(groups, pairs, 2, -1).sum(axis=2)
    gaps = (sums - jnp.mean(sums, axis=1, keepdims=True)).reshape(groups * pairs, -1)
    return jnp.matmul(gaps.T, gaps, precision="highest") * (pairs / max(pairs - 1, 1))
