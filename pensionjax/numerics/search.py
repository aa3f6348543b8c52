"""The global maxima of many functions on the unit cube at once.

1. A coarse scan of the whole cube gives a start, from which a local maximum is found.
2. A fine scan along each coordinate, through that maximum, looks for another peak, and that is climbed. The scan may
   come in any number of sections, each with as many trials.
3. The same again, close by, separates peaks that the fine scan could not.

A peak is climbed by `bracket` with one coordinate, and by `newton` with more or without autodiff.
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
from pensionjax.numerics.bracket import bracketed_maximum
from pensionjax.numerics.newton import (
    NEGLIGIBLE_GAIN,
    Functions,
    Maximum,
    best_trial,
    fraction,
    local_maximum,
    nan_as_lowest,
)

MOST_STEPS = 28
_NEARBY = 0.04  # how far the last scan reaches
_FINE_SCAN = 24  # with fewer trials than this, the last scan is left out


class Search(NamedTuple):
    """How hard to look.

    Attributes:
        scan: the trials along each coordinate in each section of the fine scan.
        sections: how many there are, which may be traced.
        unit: what is added to the size of a value before judging a gain against it, such as 1 for a logarithm.
        has_slopes: whether the functions have forward derivatives.
        steps: the most of Newton's for each coordinate, which may be traced.
    """

    scan: int
    sections: Array | int = 1
    unit: float = 0.0
    has_slopes: bool = True
    steps: Array | int = MOST_STEPS


class _Progress(NamedTuple):
    best: Maximum
    found: Array  # by the last scan
    undefined: Array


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


def _lines(best: Maximum, low: Array, high: Array, scan: int) -> tuple[Array, Array]:
    """Evenly spaced values of each coordinate, and the points on the lines through `best` that have them."""
    size = len(best.point)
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
    has_both_sides = np.arange(scan)[:, None] % (scan - 1) > 0
    is_judged = has_both_sides | (lines == 0) | (lines == 1)  # the end of a section is no peak, but a face may be
    is_peak = is_elsewhere & is_judged & (values > before + noise) & (values > after + noise)
    is_peak |= values > best.value + noise

    # Peaks are ranked by the vertex of the parabola through each and its neighbours.
    to_vertex = (after - before) ** 2 / (8 * (2 * values - before - after))
    to_vertex = jnp.where(jnp.isfinite(to_vertex) & (values >= jnp.maximum(before, after)), to_vertex, 0.0)
    vertices = jnp.where(is_peak, values + to_vertex, -np.inf).reshape(size * scan, -1)
    highest = best_trial(points, vertices)
    value = jnp.take_along_axis(values.reshape(vertices.shape), jnp.argmax(vertices, axis=0)[None], axis=0)[0]
    return Maximum(highest.point, jnp.where(highest.value > -np.inf, value, -np.inf))


def maximise(functions: Functions, guess: Array, search: Search) -> tuple[Maximum, Array]:
    """Each function's maximum, and whether it was NaN anywhere inside the cube on the coarse scan.

    Args:
        functions: their values at given fractions. NaN counts as −∞.
        guess: coordinates to try first, shape (coordinates, functions). They stay wherever a function is flat.
        search: how hard to look.
    """
    size, (scan, sections, unit, has_slopes, steps) = len(guess), search
    if size == 0:
        value = functions(guess[:, None])[0]
        return Maximum(guess, nan_as_lowest(value)), jnp.isnan(value)

    cube, trials = coarse_scan(size, scan), most_trials(size, scan)
    coarse = jnp.concatenate([cube[:, :, None] + 0 * guess[:, None], guess[:, None]], axis=1)  # the guess comes last
    interior, is_bracketed = np.flatnonzero(is_interior(cube)), size == 1 and has_slopes

    def values_at(points: Array, number: Array) -> Array:
        return materialised(functions(materialised(fraction(points), number)), number)

    def padded(points: Array) -> Array:
        return jnp.pad(points, ((0, 0), (0, trials - points.shape[1]), (0, 0)))

    def coarse_start(values: Array) -> Maximum:
        guessed = values[cube.shape[1]]
        rounding = 8 * jnp.finfo(values.dtype).eps * jnp.abs(jnp.nan_to_num(guessed))  # no trial beats it by that alone
        return Maximum(guess, guessed + rounding).or_better(best_trial(coarse, values[: cube.shape[1]]))

    # All scans share one call of the functions, which is most of what has to be compiled.
    def scan_and_climb(number: Array, now: _Progress) -> _Progress:
        is_coarse, is_nearby = number == 0, number > sections
        # Sections overlap by two trials, so that every trial is inside one.
        spacing = 1 / (sections * (scan - 2) + 1.0)
        first = (number - 1) * (scan - 2) * spacing
        low = jnp.where(is_nearby, jnp.maximum(now.best.point - _NEARBY, 0), first)
        high = jnp.where(number == sections, 1.0, first + (scan - 1) * spacing)
        high = jnp.where(is_nearby, jnp.minimum(now.best.point + _NEARBY, 1), high)
        lines, fine = _lines(now.best, low, high, scan)
        is_known = (size == 1) & (sections == 1) & (number == 1)  # then the fine scan is the coarse one
        found = jax.lax.cond(
            is_known, lambda: now.found, lambda: values_at(jnp.where(is_coarse, padded(coarse), padded(fine)), number)
        )
        values = nan_as_lowest(found)
        start = jax.lax.cond(
            is_coarse,
            lambda: coarse_start(values),
            lambda: _other_peak(now.best, lines, fine, values[: size * scan], unit),
        )
        reach = jnp.where(is_coarse, 1 / (scan - 1), jnp.where(is_nearby, 2 * _NEARBY / (scan - 1), spacing))
        if is_bracketed:
            peak = bracketed_maximum(functions, start, reach, unit)
        else:
            peak = local_maximum(functions, start, jnp.where(is_coarse, 0.1, reach / 2), unit, steps)
        undefined = now.undefined | (is_coarse & jnp.any(jnp.isnan(found[interior]), axis=0))
        return _Progress(now.best.or_better(peak), found, undefined)

    count = guess.shape[1]
    nothing = _Progress(
        Maximum(guess, jnp.full(count, -np.inf, float)), jnp.zeros((trials, count)), jnp.zeros(count, bool)
    )
    best, _, undefined = jax.lax.fori_loop(0, 1 + sections + (scan * sections >= _FINE_SCAN), scan_and_climb, nothing)
    return best, undefined
