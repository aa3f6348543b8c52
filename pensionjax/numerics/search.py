"""The global maxima of many functions on the unit cube at once, from their values alone.

1. A coarse scan of the whole cube gives a start, which Newton's method polishes.
2. A fine scan along each coordinate, through that maximum, looks for another peak, which is polished too.
3. The same again, close by, separates peaks that the fine scan could not.

Newton's method takes its derivatives from finite differences that shrink when a step fails, so kinks and jumps only
slow it. It works on coordinates x with `fraction(x)` = 3x² − 2x³. That makes a maximum on a face of the cube an
ordinary peak, and gives more room to the steep parts next to the faces.

Points have shape (coordinates, trials, functions), and their values (trials, functions).
"""

import itertools
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.numerics.blocks import stored
from pensionjax.numerics.means import add_rows

Functions = Callable[[Array], Array]

_MOST_STEPS = 28  # for each coordinate
_NEGLIGIBLE = 1e-8  # a gain, relative to the value, that is not worth another step
_SHORTEST_STEP = 2e-5
_NEARBY = 0.04  # how far the last scan reaches
_FINE_SCAN = 24  # with fewer trials than this, the last scan is left out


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


def newton_step(values: Array, slopes: Array, damping: Array | float = 0.0) -> tuple[Array, Array]:
    """(damping − H)⁻¹ `slopes`, with the Hessian H from the values at `neighbours`, and where that is concave.

    The step is zero in the other coordinates.
    """
    size, centre = len(slopes), values[0]
    bends = 2 * centre - values[1 : size + 1] - values[size + 1 : 2 * size + 1]
    concave = jnp.isfinite(bends) & (bends > 8 * jnp.finfo(values.dtype).eps * jnp.abs(centre))
    matrix = {(i, i): jnp.where(concave[i], bends[i] + damping, 1.0) for i in range(size)}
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


def _defined(values: Array) -> Array:
    return jnp.where(jnp.isnan(values), -np.inf, values)


def _best(points: Array, values: Array) -> Maximum:
    """The highest trial of each function. A tie goes to the first."""
    highest = jnp.max(values, axis=0)
    trial = jnp.min(jnp.where(values == highest, np.arange(len(values), dtype=np.int32)[:, None], len(values) - 1), 0)
    return Maximum(jnp.take_along_axis(points, trial[None, None], axis=1, mode="promise_in_bounds")[:, 0], highest)


class _Polishing(NamedTuple):
    best: Maximum
    centre: Array  # of the next finite differences
    radius: Array  # their steps
    wider_bend: Array  # the second difference at four times that radius, or 0 if the last radius was another
    trust: Array  # the longest step that may be taken
    done: Array
    steps: Array


def _polish(functions: Functions, start: Maximum, trust: Array, unit: float) -> Maximum:
    """The local maxima above `start`, wherever its value is finite."""
    size, rounding = len(start.point), float(jnp.finfo(start.value.dtype).eps)
    spacing = max(2e-3, rounding**0.28)

    def improve(now: _Polishing) -> _Polishing:
        radius = now.radius
        points = now.centre[:, None] + radius * neighbours(size)
        values = stored(_defined(functions(stored(fraction(points), now.steps))), now.steps)
        middle, up, down = values[0], values[1 : size + 1], values[size + 1 : 2 * size + 1]
        negligible = max(_NEGLIGIBLE, 2 * rounding) * (jnp.abs(middle) + unit)
        slopes = slopes_of(values, size)
        # Levenberg and Marquardt's damping shortens the step along a ridge without turning it off the ridge.
        damping = reduce(jnp.maximum, jnp.where(jnp.isfinite(slopes), jnp.abs(slopes), 0.0)) * radius / now.trust / 4
        best, (step, concave) = stored(
            (now.best.or_better(_best(points, values)), newton_step(values, slopes, damping)), now.steps
        )
        gain = add_rows(jnp.where(concave, step * slopes, 0.0)) / 2
        # Where the function is not concave, go as far as is trusted towards the higher side, if there is one.
        least_rise = negligible * (radius / now.trust) ** 2 + 8 * rounding * jnp.abs(middle)
        rises = ~concave & (jnp.maximum(up, down) > middle + least_rise)
        step *= jnp.minimum(radius, now.trust / reduce(jnp.maximum, jnp.abs(step)))
        step = jnp.where(rises, (jnp.sign(up - down) + (up == down)) * now.trust, step)
        # A step that led downhill is taken again, a quarter as long.
        failed = ~(middle >= now.best.value - negligible)
        step = jnp.where(failed, (now.centre - now.best.point) / 4, step)
        # Differences across a kink misplace the peak. They show it by shrinking with the radius, not with its square.
        bend = add_rows(jnp.where(concave, 2 * middle - up - down, 0.0))
        is_smooth = (bend < now.wider_bend / 12) | (bend < 4 * negligible)
        settled = ~failed & (gain < negligible) & is_smooth & ~reduce(jnp.logical_or, rises)
        step, failed, settled, bend = stored((step, failed, settled, bend), now.steps)
        longest = reduce(jnp.maximum, jnp.abs(step))
        retried = jnp.where((best.value > now.best.value) | (longest < radius), best.point, best.point + step)
        shorter = jnp.maximum(jnp.minimum(longest, now.trust / 2), radius / 2)
        trust = jnp.where(failed, shorter, jnp.maximum(now.trust, 2 * longest))
        is_close = ~failed & (longest < radius)
        return _Polishing(
            jax.tree.map(lambda old, new: jnp.where(now.done, old, new), now.best, best),
            jnp.where(failed, retried, now.centre + step),
            jnp.maximum(jnp.where(is_close, radius / 4, jnp.minimum(radius, trust / 2)), _SHORTEST_STEP / 4),
            jnp.where(is_close, bend, 0.0),
            jnp.clip(trust, _SHORTEST_STEP, 0.25),
            now.done | settled | (trust < _SHORTEST_STEP) | (is_close & (radius < _SHORTEST_STEP)),
            now.steps + 1,
        )

    zero = jnp.zeros_like(start.value)
    radius, done = zero + jnp.minimum(spacing, trust / 2), ~jnp.isfinite(start.value)
    first = _Polishing(start, start.point, radius, zero, zero + trust, done, jnp.int32(0))
    best = jax.lax.while_loop(lambda now: ~jnp.all(now.done) & (now.steps < _MOST_STEPS * size), improve, first).best
    return best._replace(point=_folded(best.point))


def coarse_scan(size: int, scan: int) -> np.ndarray:
    """Coordinates that cover the cube, with its faces and corners: shape (coordinates, trials)."""
    points = max(3, round((2 * scan) ** (1 / size)) | 1) if size > 1 else scan
    points = max(points, 5 if size == 2 else 4 if size == 3 else 3)
    return np.array(list(itertools.product(np.linspace(0, 1, points), repeat=size))).reshape(points**size, size).T


def _lines(best: Maximum, reach: Array, scan: int) -> tuple[Array, Array]:
    """Evenly spaced values of each coordinate around `best`, and the points on the lines through it that have them."""
    size = len(best.point)
    low, high = jnp.maximum(best.point - reach, 0), jnp.minimum(best.point + reach, 1)
    lines = low[:, None] + (high - low)[:, None] * np.linspace(0, 1, scan)[:, None]
    points = jnp.where(np.eye(size, dtype=bool)[:, :, None, None], lines, best.point[:, None, None])
    return lines, points.reshape(size, size * scan, -1)


def _other_peak(best: Maximum, lines: Array, points: Array, values: Array, unit: float) -> Maximum:
    """The highest peak but `best` on the lines through it. Its value is −∞ where there is none."""
    size, scan, _ = lines.shape
    values = values.reshape(lines.shape)
    padded = jnp.pad(values, ((0, 0), (1, 1), (0, 0)), constant_values=-np.inf)
    before, after = padded[:, :-2], padded[:, 2:]
    noise = max(_NEGLIGIBLE, 16 * float(jnp.finfo(values.dtype).eps)) * (jnp.abs(values) + unit)
    apart = jnp.abs(lines - best.point[:, None]) > lines[:, 1:2] - lines[:, :1]
    peaks = apart & (values > before + noise) & (values > after + noise)
    peaks |= values > best.value + noise
    # Peaks are ranked by the top of the parabola through each and its neighbours.
    lift = (after - before) ** 2 / (8 * (2 * values - before - after))
    lift = jnp.where(jnp.isfinite(lift) & (values >= jnp.maximum(before, after)), lift, 0.0)
    ranks = jnp.where(peaks, values + lift, -np.inf).reshape(size * scan, -1)
    found = _best(points, ranks)
    value = jnp.take_along_axis(values.reshape(ranks.shape), jnp.argmax(ranks, axis=0)[None], axis=0)[0]
    return Maximum(found.point, jnp.where(found.value > -np.inf, value, -np.inf))


def maximise(functions: Functions, guess: Array, scan: int, unit: float = 0.0) -> tuple[Maximum, Array]:
    """Each function's maximum, and whether it was NaN anywhere inside the cube on the coarse scan.

    Args:
        functions: their values at given fractions. NaN counts as −∞.
        guess: coordinates to try first, shape (coordinates, functions). They stay wherever a function is flat.
        scan: the trials along each coordinate in the fine scans.
        unit: what is added to the size of a value before judging a gain against it, such as 1 for a logarithm.
    """
    size = len(guess)
    if size == 0:
        value = functions(guess[:, None])[0]
        return Maximum(guess, _defined(value)), jnp.isnan(value)

    cube, trials = coarse_scan(size, scan), most_trials(size, scan)
    coarse = jnp.concatenate([guess[:, None], cube[:, :, None] + 0 * guess[:, None]], axis=1)
    inside = 1 + np.flatnonzero(np.all((cube > 0) & (cube < 1), axis=0))

    def padded(points: Array) -> Array:
        return jnp.pad(fraction(points), ((0, 0), (0, trials - points.shape[1]), (0, 0)))

    # All scans share one call of the functions, which is most of what has to be compiled.
    def stage(best: Maximum, plan: tuple[Array, Array, Array]) -> tuple[Maximum, Array]:
        is_coarse, reach, trust = plan
        lines, fine = _lines(best, reach, scan)
        found = stored(functions(jax.lax.cond(is_coarse, lambda: padded(coarse), lambda: padded(fine))), reach)
        values = _defined(found)
        kept = Maximum(guess, values[0] + 8 * jnp.finfo(values.dtype).eps * jnp.abs(jnp.nan_to_num(values[0])))
        start = jax.lax.cond(
            is_coarse,
            lambda: kept.or_better(_best(coarse, values[: coarse.shape[1]])),
            lambda: _other_peak(best, lines, fine, values[: size * scan], unit),
        )
        polished = _polish(functions, start, trust, unit)
        return best.or_better(polished), jnp.any(jnp.isnan(found[inside]), axis=0)

    plans = [(True, 1.0, 0.1), (False, 1.0, 0.5 / scan), (False, _NEARBY, _NEARBY / scan)][: 2 + (scan >= _FINE_SCAN)]
    nothing = Maximum(guess, jnp.full(guess.shape[1], -np.inf, guess.dtype))
    is_coarse, reach, trust = map(jnp.array, zip(*plans, strict=True))
    best, undefined = jax.lax.scan(stage, nothing, (is_coarse, reach, trust))
    return best, undefined[0]


def most_trials(size: int, scan: int) -> int:
    """The most trials that `maximise` makes of one function at a time."""
    return max(coarse_scan(size, scan).shape[1] + 1, size * scan) if size else 1
