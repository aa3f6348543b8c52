"""The scalar Riccati equation with constant coefficients, B' = q0 + q1 B + q2 B².

It linearises to a 2 × 2 system. With D = q1²/4 − q0 q2 and s = tanh(√D τ)/√D, which is smooth through D = 0 and
becomes a tangent below it,

    B(τ) = (B(0) + (q0 + q1 B(0)/2) s) / (1 − (q1/2 + q2 B(0)) s).
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def riccati(q0: ArrayLike, q1: ArrayLike, q2: ArrayLike, start: ArrayLike, term: ArrayLike) -> tuple[Array, Array]:
    """B(term), and whether B stays finite all the way there."""
    x = jnp.asarray((q1 * q1 / 4 - q0 * q2) * term * term)  # D τ²
    small = jnp.abs(x) < 1e-3
    root = jnp.sqrt(jnp.where(small, 1.0, jnp.abs(x)))
    near = jnp.where(small, x, 0.0)
    series = 1 - near * (1 / 3 - near * (2 / 15 - near * (17 / 315 - near * 62 / 2835)))  # of tanh(√x)/√x
    # s = odd/even, which keeps the tangent's own pole out of the formula.
    even = jnp.where(small | (x > 0), 1.0, jnp.cos(root))
    odd = term * jnp.where(small, series, jnp.where(x > 0, jnp.tanh(root), jnp.sin(root)) / root)
    numerator = even * start + (q0 + q1 * start / 2) * odd
    denominator = even - (q1 / 2 + q2 * start) * odd
    finite = (denominator > 0) & (x > -(jnp.pi**2))  # by √−x = π the denominator has passed zero
    return numerator / jnp.where(finite, denominator, 1.0), finite
