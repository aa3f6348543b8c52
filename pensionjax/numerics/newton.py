"""The local maxima of many functions on the unit cube at once, by Newton's method in a trust region.

The gradient g and the Hessian H come from finite differences, which shrink when a step fails, so kinks and jumps only
slow the method. Each step is

    x' = x + (damping − H)⁻¹ g,   no longer than the trust radius.

It works on coordinates x with `fraction(x)` = 3x² − 2x³. That makes a maximum on a face of the cube an ordinary peak,
and gives more room to the steep parts next to the faces.

Points have shape (coordinates, trials, functions), and their values (trials, functions).
"""

import itertools
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.numerics.blocks import materialised
from pensionjax.numerics.means import add_rows

Functions = Callable[[Array], Array]

NEGLIGIBLE_GAIN = 1e-8  # relative to the value
_SHORTEST_STEP = 2e-5
_LONGEST_STEP = 0.25
_LEAST_PIVOT = 1e-3  # as a share of the diagonal entry that it was


class Maximum(NamedTuple):
    """The best points so far, shape (coordinates, functions), and their values."""

    point: Array
    value: Array

    def or_better(self, other: "Maximum") -> "Maximum":
        """For each function, the higher of the two. A tie stays here."""
        better = other.value > self.value
        return Maximum(jnp.where(better, other.point, self.point), jnp.where(better, other.value, self.value))


def best_trial(points: Array, values: Array) -> Maximum:
    """The highest trial of each function. A tie goes to the first."""
    highest = jnp.max(values, axis=0)
    numbers = np.arange(len(values), dtype=np.int32)[:, None]
    first = jnp.min(jnp.where(values == highest, numbers, len(values) - 1), axis=0)
    return Maximum(jnp.take_along_axis(points, first[None, None], axis=1, mode="promise_in_bounds")[:, 0], highest)


def nan_as_lowest(values: Array) -> Array:
    """`values`, with −∞ for NaN."""
    return jnp.where(jnp.isnan(values), -np.inf, values)


def _reflected(x: Array) -> Array:
    """`x` reflected into [0, 1]."""
    return 1 - jnp.abs(1 - jnp.abs(x))


def fraction(x: Array) -> Array:
    """The point of the unit cube at the coordinates `x`."""
    x = _reflected(x)
    return x * x * (3 - 2 * x)


def coordinates(fractions: Array) -> Array:
    """The reverse of `fraction`."""
    return 0.5 - jnp.sin(jnp.arcsin(1 - 2 * jnp.clip(fractions, 0, 1)) / 3)


def neighbours(size: int) -> np.ndarray:
    """The centre, a step up each coordinate, one down each, and one up each pair: shape (coordinates, trials, 1)."""
    unit = np.eye(size)
    pairs = [unit[i] + unit[j] for i, j in itertools.combinations(range(size), 2)]
    return np.array([np.zeros(size), *unit, *-unit, *pairs]).T[:, :, None]


def up_and_down(values: Array, size: int) -> tuple[Array, Array]:
    """Of the values at `neighbours`, those a step up each coordinate, and those a step down."""
    return values[1 : size + 1], values[size + 1 : 2 * size + 1]


def gradient_of(values: Array, size: int) -> Array:
    """The central differences, in units of the steps, from the values at `neighbours`."""
    up, down = up_and_down(values, size)
    return (up - down) / 2


def _solve_symmetric(upper: dict[tuple[int, int], Array], right: Array) -> Array:
    """Gaussian elimination on the `upper` triangle of a matrix. Pivots are kept positive, so the step leads uphill."""
    size = len(right)
    matrix, solution = dict(upper), list(right)
    for i in range(size):
        matrix[i, i] = jnp.maximum(jnp.abs(matrix[i, i]), _LEAST_PIVOT * upper[i, i])
        for j in range(i + 1, size):
            multiple = matrix[i, j] / matrix[i, i]
            solution[j] -= multiple * solution[i]
            for k in range(j, size):
                matrix[j, k] -= multiple * matrix[i, k]
    for i in reversed(range(size)):
        solved_terms = sum(matrix[i, j] * solution[j] for j in range(i + 1, size))
        solution[i] = (solution[i] - solved_terms) / matrix[i, i]
    return jnp.stack(solution)


def newton_step(values: Array, gradient: Array, damping: Array | float = 0.0) -> tuple[Array, Array]:
    """(damping − H)⁻¹ `gradient`, with H from the values at `neighbours`, and the coordinates in which H is concave.

    The step is zero in the other coordinates.
    """
    size, centre = len(gradient), values[0]
    up, down = up_and_down(values, size)
    curvature = 2 * centre - up - down  # −Hᵢᵢ
    rounding = 8 * jnp.finfo(values.dtype).eps * jnp.abs(centre)
    concave = jnp.isfinite(curvature) & (curvature > rounding)
    matrix = {(i, i): jnp.where(concave[i], curvature[i] + damping, 1.0) for i in range(size)}
    for up_both, (i, j) in enumerate(itertools.combinations(range(size), 2), start=2 * size + 1):
        mixed = values[1 + i] + values[1 + j] - values[up_both] - centre  # −Hᵢⱼ
        matrix[i, j] = jnp.where(concave[i] & concave[j] & jnp.isfinite(mixed), mixed, 0.0)
    return _solve_symmetric(matrix, jnp.where(concave, gradient, 0.0)), concave


def _largest(rows: Array) -> Array:
    """The maximum over the coordinates, written out so that it is vectorised along the functions."""
    return reduce(jnp.maximum, rows)


class _Iterate(NamedTuple):
    best: Maximum
    centre: Array  # of the next finite differences
    spacing: Array  # their steps
    wider_curvature: Array  # the second difference at four times that spacing, or 0 if the last spacing was another
    trust_radius: Array  # the longest step that may be taken
    done: Array
    steps: Array


class _Move(NamedTuple):
    step: Array
    failed: Array  # whether the step before led downhill
    converged: Array
    curvature: Array


def _move(now: _Iterate, values: Array, unit: float) -> tuple[Maximum, _Move]:
    """The best point so far and the next step, from the values at the neighbours of `now.centre`."""
    size, eps = len(now.centre), float(jnp.finfo(values.dtype).eps)
    centre = values[0]
    up, down = up_and_down(values, size)
    negligible = max(NEGLIGIBLE_GAIN, 2 * eps) * (jnp.abs(centre) + unit)

    # Levenberg and Marquardt's damping shortens the step along a ridge without turning it off the ridge.
    gradient = gradient_of(values, size)
    steepest = _largest(jnp.where(jnp.isfinite(gradient), jnp.abs(gradient), 0.0))
    damping = steepest * now.spacing / now.trust_radius / 4
    best = now.best.or_better(best_trial(_trial_points(now), values))
    best, (step, concave) = materialised((best, newton_step(values, gradient, damping)), now.steps)
    predicted_gain = add_rows(jnp.where(concave, step * gradient, 0.0)) / 2
    step *= jnp.minimum(now.spacing, now.trust_radius / _largest(jnp.abs(step)))  # it was in units of the spacing

    # Where the function is not concave, go as far as is trusted towards the higher side, if there is one.
    least_rise = negligible * (now.spacing / now.trust_radius) ** 2 + 8 * eps * jnp.abs(centre)
    rises = ~concave & (jnp.maximum(up, down) > centre + least_rise)
    uphill = jnp.sign(up - down) + (up == down)
    step = jnp.where(rises, uphill * now.trust_radius, step)

    # A step that led downhill is taken again, a quarter as long.
    failed = ~(centre >= now.best.value - negligible)
    step = jnp.where(failed, (now.centre - now.best.point) / 4, step)

    # Differences across a kink misplace the peak. A quarter of the spacing then leaves a quarter of the second
    # difference, where a smooth function has a sixteenth.
    curvature = add_rows(jnp.where(concave, 2 * centre - up - down, 0.0))
    is_smooth = (curvature < now.wider_curvature / 12) | (curvature < 4 * negligible)
    converged = ~failed & (predicted_gain < negligible) & is_smooth & ~reduce(jnp.logical_or, rises)
    return best, materialised(_Move(step, failed, converged, curvature), now.steps)


def _trial_points(now: _Iterate) -> Array:
    return now.centre[:, None] + now.spacing * neighbours(len(now.centre))


def _after(now: _Iterate, best: Maximum, move: _Move) -> _Iterate:
    """The next iterate. The trust region shrinks after a failure, and the spacing once a step stays within it."""
    length = _largest(jnp.abs(move.step))
    is_short = length < now.spacing
    is_close = ~move.failed & is_short
    retried = jnp.where((best.value > now.best.value) | is_short, best.point, best.point + move.step)
    shrunk = jnp.maximum(jnp.minimum(length, now.trust_radius / 2), now.spacing / 2)
    trust_radius = jnp.where(move.failed, shrunk, jnp.maximum(now.trust_radius, 2 * length))
    spacing = jnp.where(is_close, now.spacing / 4, jnp.minimum(now.spacing, trust_radius / 2))
    return _Iterate(
        best=jax.tree.map(lambda old, new: jnp.where(now.done, old, new), now.best, best),
        centre=jnp.where(move.failed, retried, now.centre + move.step),
        spacing=jnp.maximum(spacing, _SHORTEST_STEP / 4),
        wider_curvature=jnp.where(is_close, move.curvature, 0.0),
        trust_radius=jnp.clip(trust_radius, _SHORTEST_STEP, _LONGEST_STEP),
        done=now.done | move.converged | (trust_radius < _SHORTEST_STEP) | (is_close & (now.spacing < _SHORTEST_STEP)),
        steps=now.steps + 1,
    )


def local_maximum(functions: Functions, start: Maximum, trust_radius: Array, unit: float, steps: Any) -> Maximum:
    """The local maxima above `start`, wherever its value is finite. The arguments are as in `search.Search`."""

    def iterate(now: _Iterate) -> _Iterate:
        fractions = materialised(fraction(_trial_points(now)), now.steps)
        values = materialised(nan_as_lowest(functions(fractions)), now.steps)
        return _after(now, *_move(now, values, unit))

    def unfinished(now: _Iterate) -> Array:
        return ~jnp.all(now.done) & (now.steps < steps * len(start.point))

    spacing = max(2e-3, float(jnp.finfo(start.value.dtype).eps) ** 0.28)  # wider in float32, to stay above rounding
    zero = jnp.zeros_like(start.value)
    first = _Iterate(
        best=start,
        centre=start.point,
        spacing=zero + jnp.minimum(spacing, trust_radius / 2),
        wider_curvature=zero,
        trust_radius=zero + trust_radius,
        done=~jnp.isfinite(start.value),
        steps=jnp.int32(0),
    )
    best = jax.lax.while_loop(unfinished, iterate, first).best
    return best._replace(point=_reflected(best.point))
