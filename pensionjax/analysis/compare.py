"""The cost of a rule: the rise in resources that gives it the optimum's certainty equivalent."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from pensionjax.analysis.optimise import solve
from pensionjax.analysis.verbs import as_key, run_core, valuation
from pensionjax.core.methods import Grid, MonteCarlo
from pensionjax.core.parts import Part
from pensionjax.core.registry import family_of
from pensionjax.core.results import Result, Status, status_of
from pensionjax.core.trees import normalised
from pensionjax.numerics.roots import secant_root


class Cost(Result):
    """A rule's own certainty equivalent, and what it costs.

    Attributes:
        percent: the rise in contributions (for a single premium, in wealth; in the life cycle, in lifetime income;
            for a fund, in disposable wealth) that makes up for following the rule.
        percent_error: its error, in percentage points, from the errors of both certainty equivalents.
    """

    percent: Array
    percent_error: Array


def _cost(model: Part, rule: Any, method: Grid | MonteCarlo, key: Array, best: Result) -> Cost:
    family = family_of(model)
    score = family.evaluate(model, rule, method, key)

    def shortfall(log_factor: Array) -> Array:
        richer = family.evaluate(family.enriched(model, jnp.exp(log_factor)), rule, method, key)
        return jnp.log(richer.certainty_equivalent / best.certainty_equivalent)

    gap = jnp.log(best.certainty_equivalent / score.certainty_equivalent)
    root, found = secant_root(shortfall, gap)
    leverage = jnp.where(jnp.abs(gap) > 1e-6, root / jnp.where(jnp.abs(gap) > 1e-6, gap, 1.0), 1.0)
    error = leverage * (score.error / score.certainty_equivalent + best.error / best.certainty_equivalent)
    status = status_of(
        (~best.ok, best.status),
        (~score.ok, score.status),
        (~jnp.isfinite(gap), Status.NOT_FINITE),
        (~found, Status.NOT_CONVERGED),
    )
    return Cost(score.certainty_equivalent, score.error, status, 100 * jnp.expm1(root), 100 * jnp.exp(root) * error)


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
    best = Result(optimum.certainty_equivalent, optimum.error, optimum.status)
    return run_core(_cost, model, rule, method, as_key(key), best)
