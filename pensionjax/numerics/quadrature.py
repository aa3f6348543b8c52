"""Fixed Gaussian quadrature rules."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

_gauss_hermite = functools.cache(np.polynomial.hermite_e.hermegauss)


def integrate(function: Callable[[Array], Array], start: ArrayLike, end: ArrayLike, points: int = 32) -> Array:
    """∫ function from `start` to `end` by Gauss-Legendre. `function` takes a scalar and may return an array."""
    nodes, weights = (jnp.asarray(array) for array in np.polynomial.legendre.leggauss(points))
    half = (jnp.asarray(end) - start) / 2
    values = jax.vmap(function, out_axes=-1)(half * (nodes + 1) + start)
    return half * jnp.sum(values * weights, axis=-1)


def normal_nodes(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite nodes and probabilities for a standard normal variable."""
    nodes, weights = _gauss_hermite(points)
    return nodes.copy(), weights / weights.sum()
