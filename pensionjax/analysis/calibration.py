"""Fitting parameters to targets: bounded least squares (SciPy's trust region) on exact Jacobians."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.analysis.checkpoints import Progress
from pensionjax.analysis.optimise import solve
from pensionjax.analysis.study import Study, as_study, flat, simulate_study, summarise
from pensionjax.core.errors import InputError, ParameterError, SolverError
from pensionjax.core.parts import Part, real
from pensionjax.core.trees import field_at, replace, unknown_key, with_values

Measure = Callable[[Any], Mapping[str, Array]]


class Calibration(eqx.Module):
    """The best fit.

    Attributes:
        model: the model at the fitted values.
        parameters: the fitted values, by key.
        fitted: the model's counterpart of each target.
        error: the root mean square misfit, with each target scaled by its own size.
        at_bound: the keys that ended on a bound.
    """

    model: Part
    parameters: dict[str, Array]
    fitted: dict[str, Array]
    error: Array
    at_bound: tuple[str, ...] = eqx.field(static=True)


def _measured(study: Study, dates: dict[str, Array | None]) -> dict[str, Array]:
    """The summary results, and the mean profiles at their dates, that `dates` names."""
    solution = solve(study.model, study.method, key=study.seed)
    costed = any(name.startswith("cost_percent") for name in dates)
    results = flat(summarise(study if costed else dataclasses.replace(study, strategies={}), solution)[0])
    if all(name in results for name in dates):
        return results
    simulation = simulate_study(study, solution)
    for name, when in dates.items():
        if name in simulation.means and (when is not None or name not in results):
            times, means = simulation.times, simulation.means[name]
            ends = times[0] - 1e-6, times[-1] + 1e-6
            results[name] = (
                means
                if when is None
                else jnp.where((when < ends[0]) | (when > ends[1]), jnp.nan, jnp.interp(when, times, means))
            )
        elif name not in results:
            raise unknown_key(name, [*results, *simulation.means])
    return results


@eqx.filter_jit
def _linearised(
    study: Study, values: dict[str, Array], dates: dict[str, Array | None], measure: Measure | None
) -> tuple[dict[str, dict[str, Array]], dict[str, Array]]:
    def fitted(values: dict[str, Array]) -> tuple[dict[str, Array], dict[str, Array]]:
        model = with_values(study.model, values)
        results = _measured(dataclasses.replace(study, model=model), dates) if measure is None else measure(model)
        for name in dates:
            if name not in results:
                raise unknown_key(name, results)
        chosen = {name: real(results[name]) for name in dates}
        return chosen, chosen

    return jax.jacfwd(fitted, has_aux=True)(values)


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


def calibrate(
    study: Study | Part,
    bounds: Mapping[str, tuple[float, float]],
    targets: Mapping[str, Any],
    *,
    measure: Measure | None = None,
    iterations: int = 100,
    progress: Progress | None = None,
) -> Calibration:
    """Fit parameters so that results come closest to targets, starting from the model's own values.

    Args:
        study: a study, or a model. Profiles use the study's paths and seed, the same at every trial.
        bounds: (low, high) for each key to fit.
        targets: a number for a summary result. For a simulated series, its mean at every date, or {date: mean}.
        measure: a function of the model that returns the targets' counterparts, in place of those results.
        iterations: the most trials.
        progress: called as `progress(label, done, total)`.
    """
    from scipy.optimize import least_squares

    study = as_study(study)
    if not bounds or not targets:
        raise InputError("Calibration needs at least one parameter in bounds, and at least one target.")
    start = _start(study.model, bounds)
    dates = {name: real(list(x)) if isinstance(x, Mapping) else None for name, x in targets.items()}
    wanted = {name: np.array(list(x.values()) if isinstance(x, Mapping) else x, float) for name, x in targets.items()}
    sizes = {name: np.linalg.norm(x) or 1.0 for name, x in wanted.items()}
    measure = measure and functools.partial(measure)  # traced afresh, in case it reads a variable that has changed
    trials: dict[bytes, Any] = {}

    def trial(point: np.ndarray) -> Any:
        if point.tobytes() not in trials:
            values = {key: real(value) for key, value in zip(bounds, point, strict=True)}
            trials[point.tobytes()] = jax.device_get(_linearised(study, values, dates, measure))
            if progress is not None:
                progress("Calibration", len(trials), iterations)
        return trials[point.tobytes()]

    def misfit(point: np.ndarray) -> np.ndarray:
        return np.concatenate([np.ravel(trial(point)[1][name] - x) / sizes[name] for name, x in wanted.items()])

    def jacobian(point: np.ndarray) -> np.ndarray:
        slopes = trial(point)[0]
        return np.vstack([np.column_stack([np.ravel(slopes[n][key]) for key in bounds]) / sizes[n] for n in wanted])

    for name, value in trial(start)[1].items():
        if value.shape != wanted[name].shape or not np.isfinite(wanted[name]).all():
            raise ParameterError(name, f"needs finite target values of shape {value.shape}, or {{date: value}}")
        if not np.isfinite(value).all():
            solve(study.model, study.method, key=study.seed)  # raises, if the model is the cause
            raise ParameterError(name, "is not finite at the start: check that its dates lie within the simulation")
    for key, slopes in zip(bounds, jacobian(start).T, strict=True):
        if not slopes.any() or not np.isfinite(slopes).all():
            raise ParameterError(key, "cannot be fitted from here: the targets have no slope in it")
    tolerance = float(jnp.finfo(jnp.result_type(float)).eps ** 0.5)
    options: dict[str, Any] = {"jac": jacobian, "x_scale": "jac", "xtol": tolerance, "ftol": tolerance, "gtol": 1e-14}
    fit = least_squares(misfit, start, bounds=np.array(list(bounds.values()), float).T, max_nfev=iterations, **options)
    if not fit.success:
        last = dict(zip(bounds, fit.x.round(6).tolist(), strict=True))
        raise SolverError(f"Calibration had not settled after {iterations} trials, at {last}. Raise iterations.")
    values = {key: real(value) for key, value in zip(bounds, fit.x, strict=True)}
    on_bound = (np.isclose(x, bounds[key], rtol=1e-5).any() for key, x in zip(bounds, fit.x, strict=True))
    return Calibration(
        replace(study.model, values),
        values,
        jax.tree.map(real, trial(fit.x)[1]),
        real(np.sqrt(2 * fit.cost / len(wanted))),
        tuple(key for key, is_on in zip(bounds, on_bound, strict=True) if is_on),
    )
