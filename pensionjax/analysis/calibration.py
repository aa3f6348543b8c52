"""Fitting parameters to targets: bounded least squares (SciPy's trust region) on exact Jacobians."""

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.analysis import views
from pensionjax.analysis.checkpoints import Progress
from pensionjax.analysis.moments import Moments, as_matrix, overidentification, parameter_covariance, weight_factor
from pensionjax.analysis.optimise import solve
from pensionjax.analysis.study import Study, as_study, flat, simulate_study, summarise, with_sizes
from pensionjax.core.code import afresh
from pensionjax.core.display import Shown
from pensionjax.core.errors import InputError, ParameterError, SolverError
from pensionjax.core.parts import Part, real
from pensionjax.core.trees import field_at, replace, unknown_key, with_values

Measure = Callable[[Any], Mapping[str, Array]]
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
    """

    model: Part
    parameters: dict[str, Array]
    fitted: dict[str, Array]
    error: Array
    at_bound: tuple[str, ...] = eqx.field(static=True)
    standard_errors: dict[str, Array] | None = None
    covariance: Array | None = None
    j_statistic: Array | None = None

    _view = views.of_calibration


def _measured(study: Study, dates: dict[str, Array | None]) -> tuple[dict[str, Array], dict[str, Array]]:
    """The summary results and the mean profiles that `dates` names, and the profiles of the kept paths."""
    solution = solve(study.model, study.method, key=study.seed)
    costed = any(name.startswith("cost_percent") for name in dates)
    results = flat(summarise(study if costed else dataclasses.replace(study, strategies={}), solution)[0])
    if all(name in results for name in dates):
        return results, {}
    simulation, paths = simulate_study(study, solution), {}
    times = simulation.times

    def at(when: Array | None, series: Array) -> Array:
        if when is None:
            return series
        return jnp.where((when < times[0] - 1e-6) | (when > times[-1] + 1e-6), jnp.nan, jnp.interp(when, times, series))

    for name, when in dates.items():
        if name in simulation.means and (when is not None or name not in results):
            results[name] = at(when, simulation.means[name])
            history, alive = simulation.history[name], simulation.alive
            if alive is not None:  # each path's influence on a weighted mean
                history = (history - simulation.means[name]) * alive / jnp.mean(alive, axis=0)
            paths[name] = jax.vmap(at, (None, 0))(when, history)
        elif name not in results:
            raise unknown_key(name, [*results, *simulation.means])
    return results, paths


def _simulation_noise(results: dict[str, Array], paths: dict[str, Array], count: int) -> Array:
    """The covariance of `results` over simulations of `count` paths in antithetic pairs."""
    pairs = len(next(iter(paths.values()))) // 2
    columns = [paths.get(name, jnp.zeros((2 * pairs, x.size)))[: 2 * pairs] for name, x in results.items()]
    means = jnp.hstack(columns).reshape(pairs, 2, -1).mean(axis=1)
    gaps = means - jnp.mean(means, axis=0)
    return jnp.matmul(gaps.T, gaps, precision="highest") / (pairs - 1) / (count // 2)


class _Trial(NamedTuple):
    """The targets' counterparts at some parameters, their slopes by key, and their simulation's covariance."""

    results: dict[str, Array]
    slopes: dict[str, dict[str, Array]]
    noise: Array | float


@eqx.filter_jit
def _linearised(
    study: Study,
    values: dict[str, Array],
    dates: list[tuple[str, Array | None]],
    measure: Measure | None,
    with_noise: bool,
) -> _Trial:
    def fitted(values: dict[str, Array]) -> tuple[dict[str, Array], tuple[dict[str, Array], Any]]:
        model = with_values(study.model, values)
        if measure is None:
            results, paths = _measured(dataclasses.replace(study, model=model), dict(dates))
        else:
            results, paths = measure(model), {}
        for name, _ in dates:
            if name not in results:
                raise unknown_key(name, results)
        chosen = {name: real(results[name]) for name, _ in dates}
        return chosen, (chosen, _simulation_noise(chosen, paths, study.sampling.paths) if with_noise and paths else 0.0)

    slopes, (results, noise) = jax.jacfwd(fitted, has_aux=True)(values)
    return _Trial(results, slopes, noise)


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
    progress: Progress | None = None,
) -> Calibration:
    """Fit parameters so that results come closest to targets, starting from the model's own values.

    Args:
        study: a study, or a model. Profiles use the study's paths and seed, the same at every trial.
        bounds: (low, high) for each key to fit.
        targets: a number for a summary result. For a simulated series, its mean at every date, or {date: mean}.
            Or `Moments`, as `io.read_moments` gives them.
        weights: the weighting matrix or its diagonal, in the order of the targets' numbers. Or "optimal" for the
            inverse of their covariance, which is the default if that is known, "diagonal" for the inverse of their
            variances, or "identity". Otherwise each target counts equally, relative to its own size.
        covariance: the covariance matrix of the targets' numbers, or their variances. It gives standard errors.
        measure: a function of the model that returns the targets' counterparts, in place of those results.
        iterations: the most trials.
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
    start = _start(study.model, bounds)
    dates = [(name, real(list(x)) if isinstance(x, Mapping) else None) for name, x in targets.items()]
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
    measure = measure and functools.partial(measure)  # traced afresh, in case it reads a variable that has changed
    study = study if measure else with_sizes(study, bounds)
    trials: dict[bytes, Any] = {}

    def trial(point: np.ndarray) -> _Trial:
        if point.tobytes() not in trials:
            values = {key: real(value) for key, value in zip(bounds, point, strict=True)}
            trials[point.tobytes()] = jax.device_get(_linearised(study, values, dates, measure, noise is not None))
            if progress is not None:
                progress("Calibration", len(trials), iterations)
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
    options: dict[str, Any] = {"x_scale": "jac", "xtol": tolerance, "ftol": tolerance, "gtol": 1e-14}
    fit = least_squares(
        lambda point: factor @ misfit(point),
        start,
        jac=lambda point: factor @ jacobian(point),  # pyright: ignore[reportArgumentType]
        bounds=np.array(list(bounds.values()), float).T,
        max_nfev=iterations,
        **options,
    )
    if not fit.success:
        last = dict(zip(bounds, fit.x.round(6).tolist(), strict=True))
        raise SolverError(f"Calibration had not settled after {iterations} trials, at {last}. Raise iterations.")
    _warn_if_stuck(bounds, start, fit.x, factor @ jacobian(fit.x), factor @ misfit(fit.x))
    values = {key: real(value) for key, value in zip(bounds, fit.x, strict=True)}
    free = np.array([not np.isclose(x, bounds[key], rtol=1e-5).any() for key, x in zip(bounds, fit.x, strict=True)])
    found = Calibration(
        replace(study.model, values),
        values,
        jax.tree.map(real, trial(fit.x).results),
        real(np.sqrt(2 * fit.cost / len(labels if is_weighted else wanted))),
        tuple(itertools.compress(bounds, ~free)),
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
