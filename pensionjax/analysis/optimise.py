"""`solve` and `optimise`.

A fitted rule is treated as a constant when results are differentiated. At a maximum that is exact for the certainty
equivalent (the envelope theorem), so training is never unrolled. A limit that binds adds its price times the derivative
of its slack.
"""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.analysis.ascent import Ascent, Interrupted, ascend
from pensionjax.analysis.checkpoints import JOB, Progress, Store, claim
from pensionjax.analysis.content import percent
from pensionjax.analysis.steps import Batch, Optimiser
from pensionjax.analysis.verbs import as_key, as_rule, evaluate, require_used, solve_exactly, warn_of
from pensionjax.core.code import afresh, code_digest, refresh
from pensionjax.core.display import in_one_line
from pensionjax.core.errors import InputError, ParameterError, SolverError
from pensionjax.core.family import Attempt
from pensionjax.core.methods import ClosedForm, GradientAscent, Grid, Method, MonteCarlo
from pensionjax.core.parts import Part, known
from pensionjax.core.registry import family_of
from pensionjax.core.results import Result, Solution, Status, flagged, status_of
from pensionjax.core.trees import checked, frozen, normalised

_LARGE_GAP = 0.01  # of the value
_MANY_SETBACKS = 0.1  # of the steps


class Fit(Solution):
    """A rule fitted by gradient ascent, scored afresh. `error` is that of the score, and `gap` that of the rule.

    Attributes:
        trace: what was climbed, such as the log certainty equivalent, on each iteration's training paths.
        prices: for each limit, how much of that is lost for each unit by which its bound rises. None without limits.
        gap: an estimate of how far the value falls short of the optimum, in the value's units. It is no bound. None
            where there is no estimate.
        trained: the rule as ascent left it, before any limits were put around it. A later fit starts from this.
    """

    kept_on_failure: ClassVar[tuple[str, ...]] = ("rule", "trained")
    trace: Array
    prices: Array | None = None
    gap: Array | None = None
    trained: Any = None


def gap_in_words(model: Part, fit: Fit) -> str:
    """What the gap of a `fit` to `model` says, or why it has none."""
    if fit.gap is None:
        reason = family_of(model).without_gap(model) or "it was turned off or interrupted, or no rival could be fitted"
        return f"There is no estimate of how far the rule is from the optimum, because {reason}."
    gap, value = float(np.asarray(known(fit.gap))), float(np.asarray(known(fit.value)))
    share = f" ({percent(gap / abs(value), 2)} of the value)" if value and np.isfinite(gap) else ""
    return f"The rule may fall short of the optimum by about {gap:.2g}{share}. That is an estimate, and no bound."


def is_far(fit: Fit) -> bool:
    """Whether the gap of `fit` is known to be large."""
    far = None if fit.gap is None else known(fit.gap > _LARGE_GAP * abs(fit.value))
    return far is not None and bool(far.any())


def _objective(rule: Any, data: tuple[Part, MonteCarlo], smoothing: Array, key: Array) -> Batch:
    model, sampling = data
    return Batch(family_of(model).objective(model, rule, sampling, key))


def starting_rule(model: Part, method: GradientAscent, key: Array) -> Any:
    """A neutral rule of the form that `method` names."""
    family = family_of(model)
    if method.rule not in (None, *family.rule_forms):
        raise ParameterError("solver.rule", f"must be one of {', '.join(family.rule_forms)} (got {method.rule!r})")
    return family.starting_rule(frozen(model), method.rule or family.rule_forms[0], key)


def _start(model: Part, rule: Any, method: GradientAscent, key: Array) -> Any:
    """The rule to start from, given a rule, a strategy, an earlier fit or None."""
    family = family_of(model)
    if rule is None:
        return starting_rule(model, method, key)
    if isinstance(rule, Fit):
        rule = rule.rule if rule.trained is None else rule.trained
    return family.unlimited(model, family.adapted(model, rule) if callable(rule) else as_rule(model, rule))


def _climbed(model: Part, start: Any, method: GradientAscent, key: Array, **options: Any) -> Ascent:
    """The ascent, after raising for a fault of the model's own, and warning if many steps were taken back."""
    family, data = family_of(model), (model, MonteCarlo(paths=method.usual_paths, steps=method.steps))
    refresh(model, start)
    if options["checkpoint"] is not None and (code := code_digest(model, start)):
        claim(options["checkpoint"], code, f"{JOB}_code")
    own = family.fit(model, start, method, key, **options)
    found = Ascent(*own) if own else ascend(_objective, start, data, method, key, **options)
    trace, setbacks = known(found.trace), known(found.setbacks)
    if trace is not None and not np.isfinite(trace).all():
        failure = Result(found.trace[-1], found.trace[-1], status_of((True, Status.NOT_FINITE)))
        family.review(model, failure, Attempt(start, method, key))
        raise SolverError(
            "Ascent could take no step, because the objective or its gradient is not finite under the rule that it "
            "starts from. A root or a log at zero gives such a gradient, even in the unused branch of a `where`."
        )
    if setbacks is not None and setbacks > _MANY_SETBACKS:
        warnings.warn(
            f"The objective or its gradient was not finite at {percent(float(setbacks), 0)} of the steps, which were "
            "taken back. The rule may be held short of a better one by states where the problem is undefined.",
            stacklevel=4,
        )
    return found


def _gap(model: Part, found: Ascent, worth: Result, method: GradientAscent, key: Array) -> Array | None:
    """The family's own estimate, or else the distance to the optimum that its default method finds."""
    family, (model, worth) = family_of(model), frozen((model, worth))
    if not method.gap or family.without_gap(model):
        return None
    if (own := family.gap(model, found, worth.value, method, key)) is not None:
        return None if (seen := known(own)) is not None and not np.isfinite(seen) else own
    try:
        best = solve(model, key=key)
    except (InputError, SolverError):  # such as where utility is unbounded
        return None
    short = (best.value - worth.value) * (1 if family.maximises(model) else -1)
    rounding = jnp.finfo(short.dtype).eps ** 0.5 * jnp.abs(worth.value)
    return jnp.maximum(short, 0) + best.error + worth.error + rounding


def _scored(model: Part, found: Ascent, score: Grid | MonteCarlo | None, method: GradientAscent, key: Array) -> Fit:
    family = family_of(model)
    rule = family.limited(model, found.rule)
    worth = evaluate(model, rule, score or family.scoring_of_fit(model, found.rule, method), key=key)
    fit = Fit(worth.value, worth.error, worth.status, rule, found.trace, found.prices, trained=found.rule)
    if found.prices is None:
        return fit
    value = worth.value + family.through_limits(model, rule, found.prices, key)
    status = status_of((~worth.ok, worth.status), (found.unmet, Status.LIMIT_NOT_MET))
    return flagged(dataclasses.replace(fit, certainty_equivalent=value, status=status), True)


@afresh
def optimise(
    model: Part,
    rule: Any = None,
    method: GradientAscent | None = None,
    *,
    key: Array | int = 0,
    optimiser: Optimiser | None = None,
    score: Grid | MonteCarlo | None = None,
    progress: Progress | None = None,
    checkpoint: Store | None = None,
) -> Fit:
    """Fit the floating-point arrays of `rule` by gradient ascent, within the model's limits.

    Args:
        model: a model of any family.
        rule: the starting point: any Equinox module, or an earlier `Fit`. By default, a rule of the form `method.rule`.
        method: the number of iterations, paths and steps, and the default optimiser's learning rate.
        key: a JAX key or a seed.
        optimiser: any Optax optimiser. By default Adam with a decaying step.
        score: how the fitted rule is valued, as in `evaluate`. Training paths are never used for that.
        progress: called as `progress(label, done, total)`.
        checkpoint: where to keep finished work, so that the same call resumes after being killed. With one, Ctrl-C
            raises as ever. Without, it ends the ascent, and the best rule so far comes back with a warning.
    """
    family = family_of(model)
    model = checked(model)
    method = GradientAscent() if method is None else method
    if not isinstance(method, GradientAscent):
        raise InputError(f"optimise takes GradientAscent as its method, not {type(method).__name__}.")
    require_used(model, method)
    family.require_sound(model)
    warn_of(model, method)
    method = family.completed(model, method)
    start_key, training_key, score_key = jax.random.split(as_key(key), 3)
    if method._fitted is not None:
        if rule is not None:
            raise InputError("This method holds a fitted rule already, so it cannot start from another.")
        fitted = family.unlimited(model, family.adapted(model, method._fitted))
        return _scored(model, Ascent(fitted, jnp.zeros(0)), score, method, score_key)
    options: dict[str, Any] = {"optimiser": optimiser, "progress": progress, "checkpoint": checkpoint}
    try:
        found = _climbed(model, _start(model, rule, method, start_key), method, training_key, **options)
    except Interrupted as interrupted:
        if checkpoint is not None:
            raise
        fit = _scored(model, interrupted.found, score, method, score_key)
        text = f"Ascent was interrupted after {len(fit.trace):,} steps, at this best rule so far."
        warnings.warn(text + " It may break the limits." * (fit.prices is not None), stacklevel=3)
        return fit
    fit = _scored(model, found, score, method, score_key)
    try:
        fit = dataclasses.replace(fit, gap=_gap(model, found, fit, method, training_key))
    except KeyboardInterrupt:
        if checkpoint is not None:
            raise
        warnings.warn("The fit is finished, but the estimate of its gap was interrupted.", stacklevel=3)
    if is_far(fit):
        remedy = "Leave solver.iterations out" if method.iterations else "Start again from this fit"
        warnings.warn(f"{gap_in_words(model, fit)} {remedy}, or try a freer solver.rule.", stacklevel=3)
    return fit


def fitted_once(model: Part, method: Any, spans: Mapping[str, tuple[float, float]], key: Array | int) -> Any:
    """`method` with its rule already fitted, if it is an ascent over all the keys that are to cover these `spans`."""
    if not isinstance(method, GradientAscent) or not method.over or method._fitted is not None:
        return method
    ranges = {name: (low, high) for name, low, high in method.over}
    if not spans.keys() <= ranges.keys():
        return method
    for name, (low, high) in spans.items():
        if low < ranges[name][0] or high > ranges[name][1]:
            raise ParameterError(name, f"runs from {low:g} to {high:g}, beyond its range in solver.over")
    return dataclasses.replace(method, _fitted=optimise(model, None, method, key=key).trained)


@afresh
def solve(
    model: Part,
    method: Method | None = None,
    *,
    key: Array | int = 0,
    progress: Progress | None = None,
    checkpoint: Store | None = None,
) -> Solution:
    """The best rule for `model`, and its certainty equivalent.

    Args:
        model: a model of any family.
        method: `ClosedForm`, `Grid` or `GradientAscent`. By default the first of these that the model allows.
        key: a JAX key or a seed, for methods that sample.
        progress: as in `optimise`, for gradient ascent.
        checkpoint: as in `optimise`, for gradient ascent.
    """
    if not isinstance(method, ClosedForm | Grid | MonteCarlo | GradientAscent | None):
        raise InputError(f"The method must be ClosedForm(), Grid() or GradientAscent(), not {in_one_line(method)}.")
    family, model = family_of(model), normalised(model)
    method = method if isinstance(method, GradientAscent) else family.choose(model, method)
    if isinstance(method, GradientAscent):
        return optimise(model, None, method, key=key, progress=progress, checkpoint=checkpoint)
    return solve_exactly(model, method, as_key(key))
