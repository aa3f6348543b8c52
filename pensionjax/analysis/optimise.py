"""`solve` and `optimise`.

A fitted rule is treated as a constant when results are differentiated. At a maximum that is exact for the certainty
equivalent (the envelope theorem), so training is never unrolled. A limit that binds adds its price times the derivative
of its slack.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

from pensionjax.analysis.ascent import Ascent, Batch, Optimiser, ascend
from pensionjax.analysis.checkpoints import Progress, Store
from pensionjax.analysis.verbs import as_key, as_rule, evaluate, require_used, solve_exactly, warn_of
from pensionjax.core.display import in_one_line
from pensionjax.core.errors import InputError, ParameterError
from pensionjax.core.family import Attempt
from pensionjax.core.methods import ClosedForm, GradientAscent, Grid, Method, MonteCarlo
from pensionjax.core.parts import Part, known
from pensionjax.core.registry import family_of
from pensionjax.core.results import Result, Solution, Status, flagged, status_of
from pensionjax.core.trees import checked, frozen, normalised


class Fit(Solution):
    """A rule fitted by gradient ascent, scored afresh. `error` is that of the score, not the gap to the optimum.

    Attributes:
        trace: what was climbed, such as the log certainty equivalent, on each iteration's training paths.
        prices: for each limit, how much of that is lost for each unit by which its bound rises. None without limits.
    """

    trace: Array
    prices: Array | None = None


def _objective(rule: Any, data: tuple[Part, MonteCarlo], smoothing: Array, key: Array) -> Batch:
    model, sampling = data
    return Batch(family_of(model).objective(model, rule, sampling, key))


def starting_rule(model: Part, method: GradientAscent, key: Array) -> Any:
    """A neutral rule of the form that `method` names."""
    family = family_of(model)
    if method.rule not in (None, *family.rule_forms):
        raise ParameterError("solver.rule", f"must be one of {', '.join(family.rule_forms)} (got {method.rule!r})")
    return family.starting_rule(frozen(model), method.rule or family.rule_forms[0], key)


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
        rule: any Equinox module, as the starting point. By default, a neutral rule of the form `method.rule`.
        method: the number of iterations, paths and steps, and the default optimiser's learning rate.
        key: a JAX key or a seed.
        optimiser: any Optax optimiser. By default Adam with a decaying step.
        score: how the fitted rule is valued, as in `evaluate`. Training paths are never used for that.
        progress: called as `progress(label, done, total)`.
        checkpoint: where to keep finished work, so that the same call resumes after being killed.
    """
    family = family_of(model)
    model = checked(model)
    method = GradientAscent() if method is None else method
    if not isinstance(method, GradientAscent):
        raise InputError(f"optimise takes GradientAscent as its method, not {type(method).__name__}.")
    require_used(model, method)
    family.require_sound(model)
    warn_of(model, method)
    start_key, training_key, score_key = jax.random.split(as_key(key), 3)
    rule = starting_rule(model, method, start_key) if rule is None else rule
    if not callable(rule):
        rule = as_rule(model, rule)
    data = model, MonteCarlo(paths=method.paths, steps=method.steps)
    options: dict[str, Any] = {"optimiser": optimiser, "progress": progress, "checkpoint": checkpoint}
    own = family.fit(model, rule, method, training_key, **options)
    fitted, trace, prices, unmet = (
        Ascent(*own) if own else ascend(_objective, rule, data, method, training_key, **options)
    )
    if (seen := known(trace)) is not None and not np.isfinite(seen).all():
        # A fault of the model's own would have ruined the rule, so it is looked for under the rule that began.
        failure = Result(trace[-1], trace[-1], status_of((True, Status.NOT_FINITE)))
        family.review(model, failure, Attempt(rule, method, training_key))
    rule = family.limited(model, fitted)
    worth = evaluate(model, rule, score, key=score_key)
    if prices is None:
        return Fit(worth.value, worth.error, worth.status, rule, trace)
    value = worth.value + family.through_limits(model, rule, prices, score_key)
    status = status_of((~worth.ok, worth.status), (unmet, Status.LIMIT_NOT_MET))
    return flagged(Fit(value, worth.error, status, rule, trace, prices), True)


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
