"""Moments of data, how they are weighted, and what their noise means for parameters that are fitted to them.

With misfits g, their Jacobian J in the parameters, weights W and the covariance S of g, the fit minimises g'Wg, and

    covariance of the parameters = (J'WJ)⁻¹ J'W S W J (J'WJ)⁻¹.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from pensionjax.core.errors import InputError, SolverError

When = float | tuple[float, float]  # a date, or the first and the last of a band

WEIGHTINGS = ("optimal", "diagonal", "identity")


@dataclasses.dataclass(frozen=True)
class Moments:
    """What `calibrate` is to match.

    Attributes:
        names: for each moment, the summary result or the simulated series that it is the counterpart of, or a
            statistic of a series, such as "median(wealth)".
        dates: for each, the date or age, or a band of them as (first, last), or None for a summary result.
        values: their values in the data.
        covariance: the covariance matrix of those values, or their variances, if known.
        weights: a weighting matrix, or its diagonal, if one is given.
    """

    names: Sequence[str]
    dates: Sequence[When | None]
    values: Any
    covariance: Any = None
    weights: Any = None

    def __post_init__(self) -> None:
        if not len(self.names) == len(self.dates) == np.size(self.values) or np.ndim(self.values) != 1:
            raise InputError("Moments need a name, a date (or None) and a value each.")
        seen: dict[str, set[When | None]] = {}
        for label, name, date in zip(self.labels, self.names, self.dates, strict=True):
            dates = seen.setdefault(name, set())
            if date in dates or (dates and (date is None or None in dates)):
                raise InputError(f"The moment {label} is given twice, or both with and without a date. Keep one.")
            dates.add(date)

    @property
    def labels(self) -> list[str]:
        """Each moment's name, with its date."""
        pairs = zip(self.names, self.dates, strict=True)
        return [
            name if date is None else f"{name} at {' to '.join(f'{x:g}' for x in np.ravel(date))}"
            for name, date in pairs
        ]

    def as_targets(self) -> tuple[dict[str, Any], np.ndarray]:
        """The moments as `calibrate`'s dict of targets, and where each stands among those targets' numbers."""
        targets: dict[str, Any] = {}
        for name, date, value in zip(self.names, self.dates, self.values, strict=True):
            targets[name] = value if date is None else targets.get(name, {}) | {date: value}
        grouped = np.argsort([list(targets).index(name) for name in self.names], kind="stable")
        return targets, np.argsort(grouped)


def as_matrix(given: Any, what: str, labels: Sequence[str], *, definite: bool) -> np.ndarray:
    """`given`, or the matrix with that diagonal, after raising unless it is symmetric and positive (semi)definite."""
    count = len(labels)
    try:
        matrix = np.asarray(given, float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a matrix of numbers, or its diagonal (got {given!r:.60}).") from None
    matrix = np.diag(matrix) if matrix.shape == (count,) else matrix
    if matrix.shape != (count, count) or not np.isfinite(matrix).all():
        raise InputError(f"{what} needs {count} finite numbers or {count} rows of them, one for each moment.")
    for label, entry in zip(labels, np.diag(matrix), strict=True):
        if entry < 0 or (definite and entry == 0):
            raise InputError(f"{what} is {entry:g} for {label}, but must be above 0. Mend it, or drop that moment.")
    sizes = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1.0))
    scaled = matrix / sizes / sizes[:, None]
    if np.abs(scaled - scaled.T).max() > 1e-4:
        raise InputError(f"{what} must be symmetric.")
    if np.linalg.eigvalsh(scaled)[0] < (1e-12 if definite else -1e-8):
        advice = "Drop moments that repeat others, or give more digits."
        raise InputError(f"{what} must be positive {'definite' if definite else 'semidefinite'}. {advice}")
    return (matrix + matrix.T) / 2


def whitening(covariance: np.ndarray) -> np.ndarray:
    """A matrix L with L'L the inverse of `covariance`."""
    return np.linalg.inv(np.linalg.cholesky(covariance))


def weight_factor(weights: Any, covariance: np.ndarray | None, labels: Sequence[str]) -> np.ndarray:
    """A matrix L with L'L = W, from a weighting matrix, its diagonal, or one of `WEIGHTINGS`."""
    if not isinstance(weights, str):
        matrix = as_matrix(weights, "weights", labels, definite=False)
        sizes = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1.0))
        values, vectors = np.linalg.eigh(matrix / sizes / sizes[:, None])
        return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * sizes
    if weights not in WEIGHTINGS:
        raise InputError(f"weights must be a matrix or one of {', '.join(map(repr, WEIGHTINGS))} (got {weights!r}).")
    if weights == "identity":
        return np.eye(len(labels))
    if covariance is None:
        raise InputError(f"weights={weights!r} needs the covariance of the moments, or their standard errors.")
    return whitening(covariance if weights == "optimal" else np.diag(np.diag(covariance)))


def parameter_covariance(
    jacobian: np.ndarray, factor: np.ndarray, noise: np.ndarray, keys: Sequence[str]
) -> np.ndarray:
    """The sandwich formula, given J, L with L'L = W, and S. It raises if the moments cannot tell `keys` apart."""
    weighted = factor @ jacobian
    sizes = np.linalg.norm(weighted, axis=0)
    _, strengths, directions = np.linalg.svd(weighted / np.where(sizes > 0, sizes, 1.0))
    if len(strengths) < len(keys) or strengths[-1] < 1e-7:
        alike = " and ".join(key for key, part in zip(keys, directions[-1], strict=True) if abs(part) > 0.05)
        raise SolverError(f"The moments do not identify {alike}, so there is no standard error. Add some, or fit less.")
    response = np.linalg.pinv(weighted / sizes) @ factor / sizes[:, None]
    return response @ noise @ response.T


def overidentification(misfit: np.ndarray, jacobian: np.ndarray, noise: np.ndarray) -> float:
    """Hansen's J: the least g'S⁻¹g near the fit, which is χ² if the model is true, whatever the weights."""
    factor = whitening(noise)
    gaps, slopes = factor @ misfit, factor @ jacobian
    return float(np.sum((gaps - slopes @ np.linalg.lstsq(slopes, gaps)[0]) ** 2))
