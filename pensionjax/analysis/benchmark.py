"""Timings of the main jobs on whatever devices JAX has."""

import functools
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from pensionjax.analysis.checkpoints import Progress
from pensionjax.analysis.optimise import solve
from pensionjax.analysis.study import Study
from pensionjax.analysis.sweeps import sweep
from pensionjax.analysis.verbs import simulate, sized_if_needed
from pensionjax.core.errors import InputError
from pensionjax.core.memory import available_bytes, bytes_of
from pensionjax.core.methods import GradientAscent, Grid
from pensionjax.core.parts import Part, real
from pensionjax.core.registry import family_of
from pensionjax.core.trees import parameters, with_values

_FITTED_POINTS = 2  # in a sweep of gradient ascents
_FINE = Grid(points=2_048)


class Timing(NamedTuple):
    """One job's first run, which compiles it, and its best warm run, in seconds."""

    config: str
    job: str
    first_seconds: float
    warm_seconds: float


def timed(job: Callable[[], Any], repeats: int = 3) -> tuple[float, float, Any]:
    """The seconds of the first run and of the best of `repeats` more, and the job's result."""
    seconds, result = [], None
    for _ in range(1 + repeats):
        started = time.perf_counter()
        result = jax.block_until_ready(job())
        seconds.append(time.perf_counter() - started)
    return seconds[0], min(seconds[1:]), result


def _fine_grid(model: Part) -> dict[str, Callable[[], Any]]:
    """The job of solving on a wide grid, if the model has one."""
    try:
        family_of(model).choose(model, _FINE)
    except InputError:
        return {}
    return {f"solve on {_FINE.points:,} points": lambda: solve(model, _FINE)}


def _batch(study: Study, vary: Mapping[str, np.ndarray]) -> dict[str, Callable[[], Any]]:
    """The job of solving by one `vmap`, at as many of the values in `vary` as fit well in memory."""
    ((key, values),), family = vary.items(), family_of(study.model)
    method = sized_if_needed(study.model, study.method)
    each = bytes_of(family.memory(study.model, family.choose(study.model, method)))
    count = max(min(len(values), int(available_bytes() / (4 * max(each, 1)))), 1)
    batch = jax.jit(jax.vmap(lambda value: solve(with_values(study.model, {key: value}), method).certainty_equivalent))
    return {f"batch of {count:,} solves, by vmap": lambda: batch(real(values[:count]))}


def is_fitted(study: Study) -> bool:
    """Whether the study is solved by gradient ascent, which takes far longer than a grid."""
    method = study.method
    return isinstance(method, GradientAscent) or isinstance(
        family_of(study.model).choose(study.model, method), GradientAscent
    )


def _jobs(study: Study, paths: int, points: int) -> dict[str, Callable[[], Any]]:
    model, method = study.model, study.method
    points = min(points, _FITTED_POINTS) if is_fitted(study) else points
    gradient = eqx.filter_jit(eqx.filter_grad(lambda model: solve(model, method).certainty_equivalent))
    rule = functools.cache(lambda: solve(model, method).rule)
    numbers = {key: float(value) for key, value in parameters(model).items() if value.ndim == 0}
    key = next((key for key in numbers if key.endswith("risk_aversion")), next(iter(numbers), None))
    vary = {} if key is None else {key: numbers[key] * np.linspace(1, 1.5, points)}
    return {
        "solve": lambda: solve(model, method),
        **({} if is_fitted(study) or not vary else _batch(study, vary)),
        **_fine_grid(model),
        "gradient in all parameters": lambda: gradient(model),
        f"simulate {paths:,} paths": lambda: simulate(model, rule(), paths=paths),
        **({f"sweep {points:,} points": lambda: sweep(Study(model, method), vary)} if vary else {}),
    }


def benchmark(
    studies: Mapping[str, Study], *, paths: int = 100_000, points: int = 200, progress: Progress | None = None
) -> list[Timing]:
    """Time a solve, a batch of them, one on a fine grid, a gradient, a simulation and a sweep of each study."""
    jobs = [(name, *job) for name, study in studies.items() for job in _jobs(study, paths, points).items()]
    timings = []
    for name, label, job in jobs:
        timings.append(Timing(name, label, *timed(job, 2)[:2]))
        if progress is not None:
            progress("Benchmark", len(timings), len(jobs))
    return timings
