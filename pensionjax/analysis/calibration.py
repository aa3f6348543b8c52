"""Fitting parameters to targets: bounded least squares (SciPy's trust region) on exact Jacobians."""

import dataclasses
import itertools
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.analysis import views
from pensionjax.analysis.checkpoints import Progress
from pensionjax.analysis.measures import Statistic, as_whens, at_dates, measured
from pensionjax.analysis.moments import (
    Moments,
    When,
    as_matrix,
    overidentification,
    parameter_covariance,
    weight_factor,
)
from pensionjax.analysis.optimise import solve
from pensionjax.analysis.study import Study, as_study, flat, simulate_study, summarise, with_sizes
from pensionjax.analysis.verbs import as_key
from pensionjax.core import statistics
from pensionjax.core.code import afresh
from pensionjax.core.display import Shown
from pensionjax.core.errors import InputError, ParameterError, SolverError
from pensionjax.core.parts import Part, real
from pensionjax.core.programs import pinned
from pensionjax.core.trees import field_at, replace, unknown_key, with_values

Measure = Callable[[Any], Mapping[str, Array]]
Bounds = Mapping[str, tuple[float, float]]
Dates = tuple[tuple[str, tuple[When, ...] | None], ...]  # of each target

_ROUGH_TOLERANCE = 1e-4  # for quantiles and shares, which move in small steps
_IN_STEPS = (
    "If they move in steps, as with a discrete decision, use sweep, or smooth it with pj.Options(..., taste=...)"
)


class Calibration(Shown):
    """The best fit.

    Attributes:
        model: the model at the fitted values.
        parameters: the fitted values, by key.
        fitted: the model's counterpart of each target.
        error: the root mean square misfit, with each target scaled by its own size or, given weights, by those.
        at_bound: the keys that ended on a bound.
        standard_errors: by key, if the covariance of the targets is known. A key on a bound has none, and is taken as
            fixed. They include the noise of the simulation.
        covariance: that of the parameters in `standard_errors`, in the order of the bounds.
        j_statistic: Hansen's test of the model, which is χ² with a degree of freedom for each target beyond those.
        local_fits: from each of several starts, the `error` and the parameters that it ended at, the best first.
    """

    model: Part
    parameters: dict[str, Array]
    fitted: dict[str, Array]
    error: Array
    at_bound: tuple[str, ...] = eqx.field(static=True)
    standard_errors: dict[str, Array] | None = None
    covariance: Array | None = None
    j_statistic: Array | None = None
    local_fits: tuple[tuple[Array, dict[str, Array]], ...] = ()

    _view = views.of_calibration


def _measured(study: Study, key: Array, dates: Dates) -> tuple[dict[str, Array], Array | float]:
    """The summary results and the moments of series that `dates` names, and their covariance over simulations."""
    solution = solve(study.model, study.method, key=key)
    costed = any(name.startswith("cost_percent") for name, _ in dates)
    results = flat(summarise(study if costed else dataclasses.replace(study, strategies={}), solution, key=key)[0])
    simulated = {name: whens for name, whens in dates if name not in results or whens is not None}
    if not simulated:
        return results, 0.0

    def is_mean(name: str) -> bool:
        """Whether the simulation gives it by itself, over all paths, whether or not they are kept."""
        return not re.search(r"\(|(^|_)(mean|median|p\d\d?)(_|$)", name) and tuple not in map(
            type, simulated[name] or ()
        )

    simulation = simulate_study(study, solution, key, history=not all(map(is_mean, simulated)), value=False)
    kept, influences = len(next(iter(simulation.history.values()))), {}
    for name, whens in simulated.items():
        if is_mean(name) and name not in simulation.means:
            raise unknown_key(name, [*results, *simulation.means])
        results[name], influences[name] = measured(simulation, name, whens, getattr(study.model, "dates", None))
        if is_mean(name):
            means = simulation.means[name]
            results[name] = means if whens is None else at_dates(means, simulation.times, np.array(whens))
    columns = [influences.get(name, jnp.zeros((kept, results[name].size))) for name, _ in dates]
    people = 1 if simulation.people is None else len(simulation.people)
    return results, statistics.covariance(jnp.hstack(columns), people) * (kept / len(simulation.outcomes))


class _Trial(NamedTuple):
    """The targets' counterparts at some parameters, their slopes by key, and their simulation's covariance."""

    results: dict[str, Array]
    slopes: dict[str, dict[str, Array]]
    noise: Array | float


@eqx.filter_jit
def _linearised(study: Study, key: Array, values: dict[str, Array], dates: Dates, measure: Measure | None) -> _Trial:
    def fitted(values: dict[str, Array]) -> tuple[dict[str, Array], tuple[dict[str, Array], Any]]:
        model = with_values(study.model, values)
        if measure is None:
            results, noise = _measured(dataclasses.replace(study, model=model), key, dates)
        else:
            results, noise = measure(model), 0.0
        for name, _ in dates:
            if name not in results:
                raise unknown_key(name, results)
        chosen = {name: real(results[name]) for name, _ in dates}
        return chosen, (chosen, noise)

    slopes, (results, noise) = jax.jacfwd(fitted, has_aux=True)(values)
    return _Trial(results, slopes, noise)


def _starts(model: Part, bounds: Bounds, starts: int | Sequence[Mapping[str, float]]) -> list[np.ndarray]:
    """The model's own values and others that spread evenly within the bounds, or else those that are given."""
    from scipy.stats import qmc

    if isinstance(starts, int) and starts > 0:
        low, high = np.array(list(bounds.values()), float).T
        if starts > 1 and not np.isfinite(high - low).all():
            raise InputError("Starts can be spread only within finite bounds. List them instead, as dicts by key.")
        shares = 0.1 + 0.8 * qmc.Halton(len(bounds), scramble=False).random(starts)[1:]
        return [_start(model, bounds), *(low + share * (high - low) for share in shares)]
    if (
        isinstance(starts, int)
        or not starts
        or not all(isinstance(x, Mapping) and x.keys() <= bounds.keys() for x in starts)
    ):
        raise InputError("starts must be a count, or a list of dicts of values for keys that are in bounds.")
    return [_start(replace(model, start), bounds) for start in starts]


def _warn_if_rough(bounds: Bounds, point: np.ndarray, slopes: np.ndarray, misfit: Callable[..., np.ndarray]) -> None:
    """Warn of `slopes` that lie outside the wide finite differences of `misfit` on the two sides of `point`."""
    for (key, (low, high)), direction, column in zip(bounds.items(), np.eye(len(point)), slopes.T, strict=True):
        at = point @ direction
        step = min(0.025 * min(high - low, 4 * abs(at) + 1), at - low, high - at)
        if step < 1e-4 * (abs(at) + 1e-3):  # on a bound, where it has no standard error
            continue
        sides = np.array([(misfit(point + side * direction) - misfit(point)) / side for side in (-step, step)])
        gap = np.linalg.norm(column - np.clip(column, sides.min(axis=0), sides.max(axis=0)))
        if gap > 0.08 * (size := np.linalg.norm(sides.mean(axis=0))):
            warnings.warn(
                f"The slopes of the measure in {key} are {gap / (size or gap):.0%} from wide finite differences, so "
                "the fit and its standard errors may be wrong. A sample's median or share has such slopes. Use "
                'Simulation.quantiles, or a target such as "median(wealth)" or "share(wealth > 0)".',
                stacklevel=4,
            )


def _start(model: Part, bounds: Mapping[str, tuple[float, float]]) -> np.ndarray:
    values = []
    for key, (low, high) in bounds.items():
        spec, value = field_at(model, key)
        if spec.role != "parameter" or value is None or value.ndim:
            raise ParameterError(key, "is not a single continuous number; name an entry of a list as key[0]")
        if not low <= value <= high or low == high:
            raise ParameterError(key, f"starts at {float(value):g}, so it needs bounds around that, not {low}, {high}")
        values.append(float(value))
    return np.array(values)


def _warn_if_stuck(
    bounds: Mapping[str, tuple[float, float]],
    start: np.ndarray,
    end: np.ndarray,
    slopes: np.ndarray,
    misfit: np.ndarray,
) -> None:
    """Warn of a parameter that ends where it started, though by its `slopes` a move would lessen the `misfit`."""
    for (key, (low, high)), first, last, column in zip(bounds.items(), start, end, slopes.T, strict=True):
        size = abs(first) or min(high - low, 1.0)
        best = np.clip(last - column @ misfit / (column @ column or 1.0), low, high)
        if abs(last - first) <= 1e-6 * size and abs(best - last) > 1e-2 * size:
            warnings.warn(
                f"{key} is still at its start, {first:g}, and is not fitted: the targets do not move as their slopes "
                f"say. {_IN_STEPS}.",
                stacklevel=3,
            )


@afresh
def calibrate(
    study: Study | Part,
    bounds: Mapping[str, tuple[float, float]],
    targets: Mapping[str, Any] | Moments,
    *,
    weights: Any = None,
    covariance: Any = None,
    measure: Measure | None = None,
    iterations: int = 100,
    starts: int | Sequence[Mapping[str, float]] = 1,
    progress: Progress | None = None,
) -> Calibration:
    """Fit parameters so that results come closest to targets, starting from the model's own values.

    Args:
        study: a study, or a model. Profiles use the study's paths and seed, the same at every trial.
        bounds: (low, high) for each key to fit.
        targets: a number for a summary result. For a simulated series, its mean at every date, or {date: mean}.
            A date may be a band, (first, last), and a name may be a statistic: "median(wealth)", "p25(wealth)",
            "share(wealth > 0)" or, in a population, "mean(wealth | sex = female)".
            Or `Moments`, as `io.read_moments` and `moments_of` give them.
        weights: the weighting matrix or its diagonal, in the order of the targets' numbers. Or "optimal" for the
            inverse of their covariance, which is the default if that is known, "diagonal" for the inverse of their
            variances, or "identity". Otherwise each target counts equally, relative to its own size.
        covariance: the covariance matrix of the targets' numbers, or their variances. It gives standard errors.
        measure: a function of the model that returns the targets' counterparts, in place of those results.
        iterations: the most trials from each start.
        starts: how many starting points, of which the first is the model's own; or a list of them, as dicts by key.
            The best fit is kept.
        progress: called as `progress(label, done, total)`.
    """
    from scipy.optimize import least_squares

    study = as_study(study)
    order, labels = slice(None), None
    if isinstance(targets, Moments):
        weights = targets.weights if weights is None else weights
        covariance = targets.covariance if covariance is None else covariance
        labels, (targets, order) = targets.labels, targets.as_targets()
    if not isinstance(targets, Mapping):
        raise InputError("targets must be a dict or Moments. For a file, pass pensionjax.io.read_moments(path).")
    if not bounds or not targets:
        raise InputError("Calibration needs at least one parameter in bounds, and at least one target.")
    start, *others = _starts(study.model, bounds, starts)
    dates = tuple((name, as_whens(x) if isinstance(x, Mapping) else None) for name, x in targets.items())
    wanted = {name: np.array(list(x.values()) if isinstance(x, Mapping) else x, float) for name, x in targets.items()}
    labels = labels or [f"{name}[{n}]" if x.ndim else name for name, x in wanted.items() for n in range(x.size)]
    noise = None if covariance is None else as_matrix(covariance, "covariance", labels, definite=True)
    is_weighted = weights is not None or noise is not None
    if is_weighted:
        factor = weight_factor("optimal" if weights is None else weights, noise, labels)
    else:
        factor = np.diag(
            np.concatenate([np.full(x.size, 1 / (np.linalg.norm(x) or 1)) for x in wanted.values()])[order]
        )
    model = study.model
    measure = measure and pinned(measure, lambda: model)  # compiled again only if it computes something else
    study = study if measure else with_sizes(study, bounds)
    # What does not bear on the program is left out of it, so that another seed compiles nothing.
    traced, seed = dataclasses.replace(study, seed=0, title="", readings=()), as_key(study.seed)
    trials: dict[bytes, Any] = {}

    def trial(point: np.ndarray) -> _Trial:
        if point.tobytes() not in trials:
            values = {key: real(value) for key, value in zip(bounds, point, strict=True)}
            trials[point.tobytes()] = jax.device_get(_linearised(traced, seed, values, dates, measure))
            if progress is not None:
                progress("Calibration", len(trials), iterations * (1 + len(others)))
        return trials[point.tobytes()]

    def misfit(point: np.ndarray) -> np.ndarray:
        return np.concatenate([np.ravel(trial(point).results[name] - x) for name, x in wanted.items()])[order]

    def jacobian(point: np.ndarray) -> np.ndarray:
        slopes = trial(point).slopes
        return np.vstack([np.column_stack([np.ravel(slopes[n][key]) for key in bounds]) for n in wanted])[order]

    for name, value in trial(start).results.items():
        if value.shape != wanted[name].shape or not np.isfinite(wanted[name]).all():
            raise ParameterError(name, f"needs finite target values of shape {value.shape}, or {{date: value}}")
        if not np.isfinite(value).all():
            solve(study.model, study.method, key=study.seed)  # raises, if the model is the cause
            raise ParameterError(name, "is not finite at the start: check that its dates lie within the simulation")
    for key, slopes in zip(bounds, (factor @ jacobian(start)).T, strict=True):
        if not slopes.any() or not np.isfinite(slopes).all():
            raise ParameterError(key, f"cannot be fitted from here: the targets have no slope in it. {_IN_STEPS}")
    tolerance = float(jnp.finfo(jnp.result_type(float)).eps ** 0.5)
    is_rough = measure is None and any(Statistic.named(name).statistic != "mean" for name in wanted)
    tolerance = max(tolerance, is_rough * _ROUGH_TOLERANCE)
    options: dict[str, Any] = {"x_scale": "jac", "xtol": tolerance, "ftol": tolerance, "gtol": 1e-14}
    options |= {"bounds": np.array(list(bounds.values()), float).T, "max_nfev": iterations}
    options |= {"jac": lambda point: factor @ jacobian(point)}
    usable = [x for x in (start, *others) if np.isfinite(misfit(x)).all() and np.isfinite(jacobian(x)).all()]
    fits = [(least_squares(lambda point: factor @ misfit(point), first, **options), first) for first in usable]
    fits.sort(key=lambda pair: (not pair[0].success, pair[0].cost))
    (fit, start), settled = fits[0], [each for each, _ in fits if each.success]
    if not fit.success:
        last = dict(zip(bounds, fit.x.round(6).tolist(), strict=True))
        raise SolverError(f"Calibration had not settled after {iterations} trials, at {last}. Raise iterations.")
    if failed := 1 + len(others) - len(settled):
        warnings.warn(
            f"No fit came of {failed} of the starts: the model fails there, or they did not settle.", stacklevel=3
        )
    _warn_if_stuck(bounds, start, fit.x, factor @ jacobian(fit.x), factor @ misfit(fit.x))
    if measure is not None:
        _warn_if_rough(bounds, fit.x, factor @ jacobian(fit.x), lambda point: factor @ misfit(point))
    errors = [real(np.sqrt(2 * each.cost / len(labels if is_weighted else wanted))) for each in settled]
    ends = [dict(zip(bounds, map(real, each.x), strict=True)) for each in settled]
    free = np.array([not np.isclose(x, bounds[key], rtol=1e-5).any() for key, x in zip(bounds, fit.x, strict=True)])
    found = Calibration(
        replace(study.model, ends[0]),
        ends[0],
        jax.tree.map(real, trial(fit.x).results),
        errors[0],
        tuple(itertools.compress(bounds, ~free)),
        local_fits=tuple(zip(errors, ends, strict=True)) if others else (),
    )
    if noise is None:
        return found
    noise = noise + np.broadcast_to(trial(fit.x).noise, noise.shape)[order][:, order]
    keys, slopes = list(itertools.compress(bounds, free)), jacobian(fit.x)[:, free]
    spread = parameter_covariance(slopes, factor, noise, keys) if keys else np.zeros((0, 0))
    return dataclasses.replace(
        found,
        standard_errors=dict(zip(keys, real(np.sqrt(np.diag(spread))), strict=True)),
        covariance=real(spread),
        j_statistic=real(overidentification(misfit(fit.x), slopes, noise)),
    )
