"""The cost of a rule: the rise in resources that gives it the optimum's certainty equivalent."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.analysis.optimise import solve
from pensionjax.analysis.verbs import as_key, checked_core, evaluate, run_core, sized_if_needed, valuation
from pensionjax.core.code import afresh
from pensionjax.core.compiled import is_transformed
from pensionjax.core.errors import SolverError
from pensionjax.core.family import Attempt
from pensionjax.core.methods import Grid, MonteCarlo
from pensionjax.core.parts import Part, real
from pensionjax.core.registry import family_of
from pensionjax.core.results import Result, Status, status_of
from pensionjax.core.trees import normalised
from pensionjax.numerics.roots import Root, secant_root, secant_search

_PROBE = 0.05  # a rise in the log of the resource, to find the value's slope
_REACH = 30.0  # the greatest such rise, or fall, that is looked for


class Cost(Result):
    """A rule's own certainty equivalent, and what it costs.

    Attributes:
        percent: the rise in contributions (for a single premium, in wealth; in the life cycle, in lifetime income;
            for a fund, in disposable wealth; for a problem, in its `resource`) that makes up for following the rule.
        percent_error: its error, in percentage points, from the errors of both certainty equivalents.
    """

    percent: Array
    percent_error: Array


def unchecked_cost(model: Part, rule: Any, method: Grid | MonteCarlo, key: Array, best: Result) -> Cost:
    """The core of `cost`. Where no rise in resources would do, its status says so and the rule's value stands."""
    family = family_of(model)
    score, basis = family.evaluate(model, rule, method, key), family.cost_basis(model)
    failures = (~best.ok, best.status), (~score.ok, score.status)
    if basis == "value":
        gap = (best.value - score.value) * (1 if family.maximises(model) else -1)
        percent, error = 100 * gap / jnp.abs(score.value), 100 * (score.error + best.error) / jnp.abs(score.value)
        return Cost(
            score.value, score.error, status_of(*failures, (score.value == 0, Status.NOT_FINITE)), percent, error
        )

    def value_at(log_factor: Array) -> Array:
        return family.evaluate(family.enriched(model, jnp.exp(log_factor)), rule, method, key).value

    # The gap to the optimum is scaled so that its slope in the log of the resource is about one.
    if basis == "logs":
        error = score.error / score.value + best.error / best.value

        def excess(value: Array) -> Array:
            return jnp.log(value / best.value)
    else:
        slope = jax.lax.stop_gradient((value_at(real(_PROBE)) - score.value) / _PROBE)
        error = (score.error + best.error) / jnp.abs(slope)

        def excess(value: Array) -> Array:
            return (value - best.value) / slope

    gap = -excess(score.value)
    return _found(score, best, gap, error, secant_root(lambda x: excess(value_at(x)), -gap, True, _REACH))


def _found(score: Result, best: Result, gap: Array, error: Array, search: Root) -> Cost:
    """The cost, given the log of the rise in resources that closes the `gap`, which has this `error`."""
    root, _, found = search
    leverage = jnp.where(jnp.abs(gap) > 1e-6, root / jnp.where(jnp.abs(gap) > 1e-6, gap, 1.0), 1.0)
    status = status_of(
        (~best.ok, best.status),
        (~score.ok, score.status),
        (~jnp.isfinite(gap), Status.NOT_FINITE),
        (~found, Status.NOT_CONVERGED),
    )
    return Cost(score.value, score.error, status, 100 * jnp.expm1(root), 100 * jnp.exp(root) * leverage * error)


def _cost_without_derivative(model: Part, rule: Any, method: Grid | MonteCarlo, key: Array, best: Result) -> Cost:
    """`unchecked_cost` in logs, with the valuation compiled once: the rule's own score is the search's first step."""
    family = family_of(model)

    def excess(log_factor: Array) -> tuple[Array, Result]:
        score = family.evaluate(family.enriched(model, jnp.exp(log_factor)), rule, method, key)
        return jnp.log(score.value / best.value), Result(score.value, score.error, score.status)

    search, score = secant_search(excess, (real(0), best), False, True, _REACH)
    error = score.error / score.value + best.error / best.value
    return _found(score, best, jnp.log(best.value / score.value), error, search)


def _core(model: Part, rule: Any, best: Result) -> Callable[..., Cost]:
    may_be_differentiated = is_transformed((model, rule, best)) or any(map(callable, jax.tree.leaves(rule)))
    is_general = may_be_differentiated or family_of(model).cost_basis(model) != "logs"
    return unchecked_cost if is_general else _cost_without_derivative


def prepare_cost(model: Part, rule: Any, key: Array) -> None:
    """Start compiling what `cost` will need, before the optimum is known."""
    # In NumPy, since even the smallest new program would wait for those that are being compiled.
    best: Any = jax.tree.map(np.asarray, Result(real(1), real(0), np.int32(Status.OK.value)))  # pyright: ignore
    rule, method = valuation(model, rule, None)
    if (rounds := family_of(model).refinement(model, rule, method)) is None or rounds.usual_sizes_serve:
        checked_core.prepare(_core(model, rule, best), model, rule, method, key, best)


@afresh
def cost(
    model: Part,
    rule: Any,
    method: Grid | MonteCarlo | None = None,
    *,
    optimum: Result | None = None,
    key: Array | int = 0,
) -> Cost:
    """What following `rule` costs against the optimum.

    Args:
        model: a model of any family.
        rule: a rule or a strategy, as in `evaluate`.
        method: how the rule is valued, as in `evaluate`.
        optimum: the result to compare with. By default `solve(model)`.
        key: a JAX key or a seed, for methods that sample.
    """
    optimum = solve(model, key=key) if optimum is None else optimum
    model = normalised(model)
    rule, method = valuation(model, rule, method)
    method = sized_if_needed(model, method, rule, key)
    best = Result(optimum.certainty_equivalent, optimum.error, optimum.status)
    attempt = Attempt(rule, method, as_key(key))
    try:
        found = run_core(_core(model, rule, best), model, *attempt, best)
    except SolverError:
        evaluate(model, rule, method, key=key)  # raises with more detail, if the rule's own value is what failed
        raise
    return family_of(model).guarded(model, found, attempt)
