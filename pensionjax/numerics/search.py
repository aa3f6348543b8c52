"""The global maxima of many functions on the unit cube at once, from their values alone.

1. A coarse scan of the whole cube gives a start, from which Newton's method finds a local maximum.
2. A fine scan along each coordinate, through that maximum, looks for another peak, and Newton's method climbs that.
3. The same again, close by, separates peaks that the fine scan could not.

Points are in the coordinates of `newton`, with shape (coordinates, trials, functions). Their values have shape
(trials, functions).
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.numerics.blocks import materialised
from pensionjax.numerics.newton import (
    NEGLIGIBLE_GAIN,
    Functions,
    Maximum,
    best_trial,
    fraction,
    local_maximum,
    nan_as_lowest,
)

_NEARBY = 0.04  # how far the last scan reaches
_FINE_SCAN = 24  # with fewer trials than this, the last scan is left out


class _Scan(NamedTuple):
    is_coarse: Array
    reach: Array  # on each side of the best point so far
    trust_radius: Array  # of the first Newton step after it


def _scans(scan: int) -> _Scan:
    """The scans, in order along the first axis."""
    rows = [(True, 1.0, 0.1), (False, 1.0, 0.5 / scan)]
    if scan >= _FINE_SCAN:
        rows.append((False, _NEARBY, _NEARBY / scan))
    return _Scan(*map(jnp.array, zip(*rows, strict=True)))


def coarse_scan(size: int, scan: int) -> np.ndarray:
    """Coordinates that cover the cube, with its faces and corners: shape (coordinates, trials)."""
    # With several coordinates there are about 2 × scan trials in all, and an odd number a side includes the centre.
    per_side = scan if size == 1 else round((2 * scan) ** (1 / size)) | 1
    fewest = {2: 5, 3: 4}.get(size, 3)
    side = np.linspace(0, 1, max(per_side, fewest))
    return np.array(list(itertools.product(side, repeat=size))).T


def is_interior(cube: np.ndarray) -> np.ndarray:
    """Whether each trial of a coarse scan is off the faces of the cube."""
    return np.all((cube > 0) & (cube < 1), axis=0)


def most_trials(size: int, scan: int) -> int:
    """The most trials that `maximise` makes of one function at a time."""
    return max(coarse_scan(size, scan).shape[1] + 1, size * scan) if size else 1


def _lines(best: Maximum, reach: Array, scan: int) -> tuple[Array, Array]:
    """Evenly spaced values of each coordinate around `best`, and the points on the lines through it that have them."""
    size = len(best.point)
    low, high = jnp.maximum(best.point - reach, 0), jnp.minimum(best.point + reach, 1)
    lines = low[:, None] + (high - low)[:, None] * np.linspace(0, 1, scan)[:, None]
    varies = np.eye(size, dtype=bool)[:, :, None, None]  # coordinate i varies on line i alone
    points = jnp.where(varies, lines, best.point[:, None, None])
    return lines, points.reshape(size, size * scan, -1)


def _other_peak(best: Maximum, lines: Array, points: Array, values: Array, unit: float) -> Maximum:
    """The highest peak but `best` on the lines through it. Its value is −∞ where there is none."""
    size, scan, _ = lines.shape
    values = values.reshape(lines.shape)
    padded = jnp.pad(values, ((0, 0), (1, 1), (0, 0)), constant_values=-np.inf)
    before, after = padded[:, :-2], padded[:, 2:]
    noise = max(NEGLIGIBLE_GAIN, 16 * float(jnp.finfo(values.dtype).eps)) * (jnp.abs(values) + unit)
    spacing = lines[:, 1:2] - lines[:, :1]
    is_elsewhere = jnp.abs(lines - best.point[:, None]) > spacing
    is_peak = is_elsewhere & (values > before + noise) & (values > after + noise)
    is_peak |= values > best.value + noise

    # Peaks are ranked by the vertex of the parabola through each and its neighbours.
    to_vertex = (after - before) ** 2 / (8 * (2 * values - before - after))
    to_vertex = jnp.where(jnp.isfinite(to_vertex) & (values >= jnp.maximum(before, after)), to_vertex, 0.0)
    vertices = jnp.where(is_peak, values + to_vertex, -np.inf).reshape(size * scan, -1)
    highest = best_trial(points, vertices)
    value = jnp.take_along_axis(values.reshape(vertices.shape), jnp.argmax(vertices, axis=0)[None], axis=0)[0]
    return Maximum(highest.point, jnp.where(highest.value > -np.inf, value, -np.inf))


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
        return Maximum(guess, nan_as_lowest(value)), jnp.isnan(value)

    cube = coarse_scan(size, scan)
    coarse = jnp.concatenate([guess[:, None], cube[:, :, None] + 0 * guess[:, None]], axis=1)  # trial 0 is the guess
    interior = 1 + np.flatnonzero(is_interior(cube))

    def padded_fractions(points: Array) -> Array:
        spare = most_trials(size, scan) - points.shape[1]
        return jnp.pad(fraction(points), ((0, 0), (0, spare), (0, 0)))

    # All scans share one call of the functions, which is most of what has to be compiled.
    def scan_and_climb(best: Maximum, plan: _Scan) -> tuple[Maximum, Array]:
        lines, fine = _lines(best, plan.reach, scan)
        trials = jax.lax.cond(plan.is_coarse, lambda: padded_fractions(coarse), lambda: padded_fractions(fine))
        found = materialised(functions(trials), plan.reach)
        values = nan_as_lowest(found)
        rounding = 8 * jnp.finfo(values.dtype).eps * jnp.abs(jnp.nan_to_num(values[0]))
        guessed = Maximum(guess, values[0] + rounding)  # so that no trial beats it by rounding alone
        start = jax.lax.cond(
            plan.is_coarse,
            lambda: guessed.or_better(best_trial(coarse, values[: coarse.shape[1]])),
            lambda: _other_peak(best, lines, fine, values[: size * scan], unit),
        )
        peak = local_maximum(functions, start, plan.trust_radius, unit)
        return best.or_better(peak), jnp.any(jnp.isnan(found[interior]), axis=0)

    nothing = Maximum(guess, jnp.full(guess.shape[1], -np.inf, guess.dtype))
    best, undefined = jax.lax.scan(scan_and_climb, nothing, _scans(scan))
    return best, undefined[0]
