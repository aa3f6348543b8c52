"""Three-point differences on an uneven grid, along the last axis, and the implicit step that goes with them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Stencils(NamedTuple):
    """Weights on the (previous, own, next) node. At each end the slope is one-sided and the curvature is zero."""

    slope: Array
    curvature: Array


def stencils(nodes: Array) -> Stencils:
    """The stencils that are exact for quadratics."""
    gaps = jnp.diff(nodes)
    before, after = gaps[:-1], gaps[1:]
    down, up = 1 / (before * (before + after)), 1 / (after * (before + after))
    slope = jnp.stack([-after * down, after * down - before * up, before * up])
    first, last = jnp.array([0.0, -1.0, 1.0]) / gaps[0], jnp.array([-1.0, 1.0, 0.0]) / gaps[-1]
    curvature = jnp.pad(2 * jnp.stack([down, -down - up, up]), ((0, 0), (1, 1)))
    return Stencils(jnp.column_stack([first, slope, last]), curvature)


def apply(stencil: Array, values: Array) -> Array:
    """A stencil's derivative of `values`. It works on differences, which keeps float32 accurate."""
    gaps, edges = jnp.diff(values), [(0, 0)] * (values.ndim - 1)
    return stencil[2] * jnp.pad(gaps, [*edges, (0, 1)]) - stencil[0] * jnp.pad(gaps, [*edges, (1, 0)])


def solve_implicit(grid: Stencils, diagonal: Array, drift: Array, diffusion: Array, right: Array) -> Array:
    """The y for which diagonal y − drift y' − diffusion y'' = right."""
    lower, middle, upper = (
        jnp.broadcast_to(-drift * slope - diffusion * curvature, right.shape)
        for slope, curvature in zip(*grid, strict=True)
    )
    return jax.lax.linalg.tridiagonal_solve(lower, middle + diagonal, upper, right[..., None])[..., 0]
