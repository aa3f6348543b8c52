"""The global maxima of many functions on the unit cube at once, from their values alone.

1. A coarse scan of the whole cube gives a start, which Newton's method polishes.
2. A fine scan along each coordinate, through that maximum, looks for another peak, which is polished too.
3. The same again, close by, separates peaks that the fine scan could not.

Newton's method takes its derivatives from finite differences that shrink with its steps, so kinks and jumps only slow it.
It works on coordinates x with `fraction(x)` = 3x² − 2x³. That makes a maximum on a face of the cube an ordinary peak,
and gives more room to the steep parts next to the faces.

Points have shape (coordinates, trials, functions), and their values (trials, functions).
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Functions = Callable[[Array], Array]

_MOST_STEPS = 24
_NEARBY = 0.04  # how far the last scan reaches


class Maximum(NamedTuple):
    """The best points so far, shape (coordinates, functions), and their values."""

    point: Array
    value: Array

    def or_better(self, other: "Maximum") -> "Maximum":
        """For each function, the higher of the two. A tie stays here."""
        better = other.value > self.value
        return Maximum(jnp.where(better, other.point, self.point), jnp.where(better, other.value, self.value))


def _folded(x: Array) -> Array:
    """`x` reflected into [0, 1]."""
    return 1 - jnp.abs(1 - jnp.abs(x))


def fraction(x: Array) -> Array:
    """The point of the unit cube at the search's coordinates `x`."""
    x = _folded(x)
    return x * x * (3 - 2 * x)


def neighbours(size: int) -> np.ndarray:
    """The centre, a step each way in each coordinate, and one in each pair: shape (coordinates, trials, 1)."""
    unit = np.eye(size)
    pairs = [unit[i] + unit[j] for i, j in itertools.combinations(range(size), 2)]
    return np.array([np.zeros(size), *unit, *-unit, *pairs]).T[:, :, None]


def slopes_of(values: Array, size: int) -> Array:
    """The gradient, in units of the steps, from the values at `neighbours`."""
    return (values[1 : size + 1] - values[size + 1 : 2 * size + 1]) / 2


def newton_step(values: Array, slopes: Array) -> tuple[Array, Array]:
    """−H⁻¹ `slopes`, with the Hessian H from the values at `neighbours`, and in which coordinates that is concave.

    The step is zero in the others.
    """
    size, centre = len(slopes), values[0]
    bends = 2 * centre - values[1 : size + 1] - values[size + 1 : 2 * size + 1]
    concave = jnp.isfinite(bends) & (bends > 8 * jnp.finfo(values.dtype).eps * jnp.abs(centre))
    matrix = {(i, i): jnp.where(concave[i], bends[i], 1.0) for i in range(size)}
    for both, (i, j) in enumerate(itertools.combinations(range(size), 2), 2 * size + 1):
        twist = values[1 + i] + values[1 + j] - values[both] - centre
        matrix[i, j] = jnp.where(concave[i] & concave[j] & jnp.isfinite(twist), twist, 0.0)
    # Gaussian elimination, with each pivot kept positive.
    diagonal, step = [matrix[i, i] for i in range(size)], list(jnp.where(concave, slopes, 0.0))
    for i in range(size):
        matrix[i, i] = jnp.maximum(jnp.abs(matrix[i, i]), 1e-3 * diagonal[i])
        for j in range(i + 1, size):
            multiple = matrix[i, j] / matrix[i, i]
            step[j] -= multiple * step[i]
            for k in range(j, size):
                matrix[j, k] -= multiple * matrix[i, k]
    for i in reversed(range(size)):
        step[i] = (step[i] - sum(matrix[i, j] * step[j] for j in range(i + 1, size))) / matrix[i, i]
    return jnp.stack(step), concave


def _best(points: Array, values: Array) -> Maximum:
    """The highest trial of each function. A tie goes to the first."""
    trial = jnp.argmax(values, axis=0)[None]
    return Maximum(jnp.take_along_axis(points, trial[None], axis=1)[:, 0], jnp.max(values, axis=0))


class _Polishing(NamedTuple):
    best: Maximum
    centre: Array  # of the next finite differences
    radius: Array  # their steps
    done: Array
    steps: Array


def _polish(functions: Functions, start: Maximum, radius: Array, wanted: Array) -> Maximum:
    """The local maxima above `start`, for the functions where that is `wanted`."""
    size, rounding = len(start.point), float(jnp.finfo(start.value.dtype).eps)
    tolerance = max(1e-4, rounding**0.5)

    def improve(now: _Polishing) -> _Polishing:
        points = now.centre[:, None] + now.radius[:, None] * neighbours(size)
        values = functions(points)
        best = now.best.or_better(_best(points, values))
        noise = 8 * rounding * jnp.abs(values[0])
        step, concave = newton_step(values, slopes_of(values, size))
        # Where the function is not concave, go on towards the higher side, if there is one.
        up, down = values[1 : size + 1], values[size + 1 : 2 * size + 1]
        rises = jnp.maximum(up, down) > values[0] + noise
        step = jnp.where(concave, step, jnp.where(rises, jnp.where(up > down, 2.0, -2.0), 0.0))
        step = step / jnp.maximum(jnp.max(jnp.abs(step), axis=0) / 3, 1)
        # A step that led downhill is taken back, and tried again with smaller differences.
        failed = ~(values[0] >= now.best.value - noise)
        centre = jnp.where(failed, best.point, now.centre + step * now.radius)
        radius = now.radius * jnp.where(failed, 0.3, jnp.clip(jnp.abs(step), 0.15, 2.0))
        settled = ~failed & jnp.all((jnp.abs(step) * now.radius < tolerance) & (now.radius < 40 * tolerance), axis=0)
        done = now.done | settled | jnp.all(now.radius < tolerance / 10, axis=0)
        best = jax.tree.map(lambda old, new: jnp.where(now.done, old, new), now.best, best)
        return _Polishing(best, _folded(centre), jnp.clip(radius, tolerance / 20, 0.2), done, now.steps + 1)

    first = _Polishing(start, start.point, radius + 0 * start.point, ~wanted, jnp.int32(0))
    best = jax.lax.while_loop(lambda now: ~jnp.all(now.done) & (now.steps < _MOST_STEPS), improve, first).best
    return best._replace(point=_folded(best.point))


def coarse_scan(size: int, scan: int) -> np.ndarray:
    """Coordinates that cover the cube, with its faces and corners: shape (coordinates, trials)."""
    points = max(3, round((2 * scan) ** (1 / size)) | 1) if size > 1 else scan
    points = max(points, 5 if size == 2 else 4 if size == 3 else 3)
    return np.array(list(itertools.product(np.linspace(0, 1, points), repeat=size))).reshape(points**size, size).T


def _other_peak(functions: Functions, best: Maximum, reach: Array, scan: int) -> Maximum:
    """The highest peak but `best` on the lines through it. Its value is −∞ where there is none."""
    size = len(best.point)
    low, high = jnp.maximum(best.point - reach, 0), jnp.minimum(best.point + reach, 1)
    lines = low[:, None] + (high - low)[:, None] * np.linspace(0, 1, scan)[:, None]
    points = jnp.where(np.eye(size, dtype=bool)[:, :, None, None], lines, best.point[:, None, None])
    points = points.reshape(size, size * scan, -1)
    values = functions(points).reshape(size, scan, -1)
    padded = jnp.pad(values, ((0, 0), (1, 1), (0, 0)), constant_values=-np.inf)
    before, after = padded[:, :-2], padded[:, 2:]
    noise = 64 * jnp.finfo(values.dtype).eps * jnp.abs(values)
    apart = jnp.abs(lines - best.point[:, None]) > (high - low)[:, None] / (scan - 1)
    peaks = apart & (values > before + noise) & (values > after + noise)
    peaks |= values > best.value + noise
    # Peaks are ranked by the top of the parabola through each and its neighbours.
    lift = (after - before) ** 2 / (8 * (2 * values - before - after))
    lift = jnp.where(jnp.isfinite(lift) & (values >= jnp.maximum(before, after)), lift, 0.0)
    ranks = jnp.where(peaks, values + lift, -np.inf).reshape(size * scan, -1)
    found = _best(points, ranks)
    value = jnp.take_along_axis(values.reshape(ranks.shape), jnp.argmax(ranks, axis=0)[None], axis=0)[0]
    return Maximum(found.point, jnp.where(found.value > -np.inf, value, -np.inf))


def maximise(functions: Functions, guess: Array, scan: int) -> tuple[Maximum, Array]:
    """Each function's maximum, and whether it was NaN anywhere inside the cube on the coarse scan.

    Args:
        functions: their values at given fractions. NaN counts as −∞.
        guess: coordinates to try first, shape (coordinates, functions). They stay wherever a function is flat.
        scan: the trials along each coordinate in the fine scans.
    """
    size = len(guess)
    if size == 0:
        value = functions(guess[:, None])[0]
        return Maximum(guess, jnp.where(jnp.isnan(value), -np.inf, value)), jnp.isnan(value)

    def at(points: Array) -> Array:
        values = functions(fraction(points))
        return jnp.where(jnp.isnan(values), -np.inf, values)

    cube = coarse_scan(size, scan)
    points = jnp.concatenate([guess[:, None], cube[:, :, None] + 0 * guess[:, None]], axis=1)
    values = functions(fraction(points))
    undefined = jnp.any(jnp.isnan(values[1:][np.all((cube > 0) & (cube < 1), axis=0)]), axis=0)
    values = jnp.where(jnp.isnan(values), -np.inf, values)
    start = Maximum(guess, values[0] + 8 * jnp.finfo(values.dtype).eps * jnp.abs(jnp.nan_to_num(values[0])))
    start = start.or_better(_best(points, values))

    def stage(best: Maximum, plan: tuple[Array, Array]) -> tuple[Maximum, None]:
        reach, radius = plan
        start = jax.lax.cond(reach > 0, lambda: _other_peak(at, best, reach, scan), lambda: best)
        return best.or_better(_polish(at, start, radius, start.value > -np.inf)), None

    reaches, radii = jnp.array([0.0, 1.0, _NEARBY]), jnp.array([0.02, 0.5 / scan, _NEARBY / scan])
    return jax.lax.scan(stage, start, (reaches, radii))[0], undefined


def most_trials(size: int, scan: int) -> int:
    """The most trials that `maximise` makes of one function at a time."""
    return max(coarse_scan(size, scan).shape[1] + 1, size * scan) if size else 1
