"""Gradient ascent on any problem: the rule that it starts from, what it climbs, and its limits."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from pensionjax.analysis.ascent import Ascent, Batch, ascend, ascend_within
from pensionjax.analysis.content import number, percent
from pensionjax.analysis.limits import LimitError
from pensionjax.core.errors import InputError, ParameterError
from pensionjax.core.methods import GradientAscent, MonteCarlo
from pensionjax.core.parts import known
from pensionjax.core.registry import family_of
from pensionjax.core.trees import frozen, slope_of
from pensionjax.numerics.network import Network
from pensionjax.numerics.tails import smooth_quantile
from pensionjax.problem import dynamics, rollout
from pensionjax.problem.criteria import OnPaths
from pensionjax.problem.model import Problem
from pensionjax.problem.outline import outline_of
from pensionjax.problem.ranges import Interval, Weights
from pensionjax.problem.rules import NeuralRule, TabulatedNetwork, flattened
from pensionjax.problem.scores import USUAL_PATHS, appraise, sampled, scoring
from pensionjax.problem.utility import Utility

FORMS = ("neural", "by_date", "tabulated")
_WIDTH = 24
_PILOT_PATHS = 128
_LEAST_SIZE = 1e-3  # of a merit whose gradient is left unscaled
_CHECKING_STREAM = 2**30  # folded into the key, beyond the number of any iteration


@eqx.filter_jit
def starting_rule(problem: Problem, form: str, key: Array) -> NeuralRule:
    """Every decision half way between its limits and all weights equal, with inputs scaled to the paths that follow."""
    outline, dates = outline_of(problem), dynamics.dates_of(problem)
    start, _ = dynamics.start_of(problem)
    if outline.discrete:
        raise InputError(
            f"Gradient ascent cannot choose {outline.discrete[0]}, because a discrete decision has no gradient. Use "
            "the grid, state it as a share, or give optimise a rule of your own that makes this decision."
        )
    shapes, logits = [], [jnp.zeros(0)]
    for name, span in dynamics.first_decisions(problem).ranges.items():
        assert isinstance(span, Interval | Weights)
        size = math.prod(span.fraction_shape)
        shapes.append((name, span.fraction_shape))
        # An asset with n after it takes 1/(n + 1) of what is left, and the logit of that is −log n.
        logits.append(-jnp.log(jnp.arange(size, 0.0, -1)) if isinstance(span, Weights) else jnp.zeros(size))
    if form == "tabulated" and len(flattened(start)) > 1:
        raise ParameterError("solver.rule", "can be 'tabulated' only for a problem with one state: use 'neural'")
    rule = NeuralRule(
        by_date=jnp.tile(jnp.concatenate(logits), (len(dates), 1)),
        dates=dates,
        centre=0 * flattened(start),
        spread=0 * flattened(start),
        shapes=tuple(shapes),
    )
    if form == "by_date":
        return rule
    pilot_key, network_key = jax.random.split(key)
    found = rollout.pilot(problem, rule, _PILOT_PATHS, pilot_key, training=True)
    states = jnp.nan_to_num(found.each(lambda path: jax.vmap(flattened)(path.state), out_axes=0), posinf=0, neginf=0)
    centre = jnp.mean(states, axis=(0, 1))
    deviation = jnp.mean(jnp.abs(states - centre), axis=(0, 1)) * 1.25  # √(π/2), as for a normal variable
    spread = jnp.maximum(deviation, jnp.abs(centre) / 100)
    network = Network(len(centre) + 2, outline.fractions, key=network_key, width=_WIDTH)
    if form == "tabulated":  # each date has its own scale
        centre = jnp.mean(states, axis=(0, 2))
        spread = jnp.maximum(jnp.std(states, axis=(0, 2)), jnp.where(spread > 0, spread, 1.0) / 10)
        rule = TabulatedNetwork(**{field.name: getattr(rule, field.name) for field in dataclasses.fields(rule)})
    return eqx.tree_at(
        lambda rule: (rule.centre, rule.spread, rule.network),
        rule,
        (centre, jnp.where(spread > 0, spread, 1.0), network),
        is_leaf=lambda node: node is None,
    )


def _through_chances(given: tuple[Array, Array]) -> Array:
    likelihood, influence = given
    return jnp.mean(likelihood * influence)


def batch_of(found: rollout.Sampled, smoothing: Array | float) -> Batch:
    """The objective's merit. Its gradient counts what the rule does, through the state, to discrete shocks' chances."""
    objective = (
        found.objective.changed(smoothing=smoothing) if isinstance(found.objective, OnPaths) else found.objective
    )
    value = objective.merit(found.outcomes) + jnp.where(found.sound, 0.0, jnp.nan)
    if (influence := objective.merit_influence(frozen(found.outcomes))) is not None:
        value += slope_of((found.likelihood, frozen(influence)), function=_through_chances)
    size = None if isinstance(objective, Utility) else jnp.mean(jnp.abs(jax.tree.leaves(found.outcomes)[0]))
    return Batch(value, size, found.limited, 1 + found.likelihood)


def merit(problem: Problem, rule: Any, sampling: MonteCarlo, key: Array) -> Array:
    """The objective's merit on training paths. Its gradient is scaled up if the merit is tiny, as utilities can be."""
    found = rollout.sample(problem, rule, sampling, key, training=True)
    value, influence = batch_of(found, 0.0).merit, found.objective.merit_influence(found.outcomes)
    size = frozen(jnp.abs(value) + (0.0 if influence is None else jnp.mean(jnp.abs(influence))))
    scale = jnp.where((size > 0) & (size < _LEAST_SIZE), _LEAST_SIZE / size, 1.0)
    return frozen(value) + scale * (value - frozen(value))


def _on_training_paths(rule: Any, data: tuple[Problem, MonteCarlo], smoothing: Array, key: Array) -> Batch:
    model, sampling = data
    return batch_of(sampled(model, rule, sampling, key, True, smoothing), smoothing)


def fit(model: Problem, start: Any, method: GradientAscent, key: Array, **options: Any) -> Ascent:
    """Ascent within any limits, which are checked on fresh paths. Those known not to be met raise `LimitError`."""
    arguments = _on_training_paths, start, (model, MonteCarlo(paths=method.paths)), method, key
    if (limits := dynamics.limits_of(model)) is None:
        return ascend(*arguments, **options)

    def checked(rule: Any) -> Any:
        return appraise(frozen(model), rule, jax.random.fold_in(key, _CHECKING_STREAM), training=True)

    paths = scoring(model, USUAL_PATHS, training=True).paths
    found, chances = ascend_within(limits.bounds, lambda rule: checked(rule).chances, paths, *arguments, **options)
    if found.unmet is not True or not (last := checked(found.rule)).sound:
        return found
    wanted = np.asarray(known(limits.bounds.probability))
    index = int(np.argmax(chances < wanted))
    reached = np.quantile(last.limited[:, index], 1 - wanted[index])
    raise LimitError(
        f"No rule was found with {limits.in_words(index)}. Ascent raises that percentile, which must move with the "
        f"decisions. The best found has a chance of {percent(chances[index], 2)}, and reaches {number(reached)} with "
        "the chance asked for. Lower limits.probability or limits.at_least; or if it is close, try another "
        "solver.rule or more iterations.",
        family_of(model).limited(model, found.rule),
        np.asarray(chances),
    )


def _priced_slack(given: tuple[Problem, Any, Array, Array]) -> Array:
    """Σ price × (quantile − bound), in the units of the value: the limits' part of the Lagrangian."""
    model, rule, prices, key = given
    found, limits = sampled(model, rule, scoring(model, USUAL_PATHS), key), dynamics.limits_of(model)
    assert limits is not None
    at_least, probability = limits.bounds
    quantiles = jax.vmap(smooth_quantile, (1, 0, None))(found.limited, 1 - probability, 1 + found.likelihood)
    # Prices are in merit, which moves with the outcomes in some proportion to the value.
    objective, outcomes = found.objective, frozen(found.outcomes)
    functions = lambda outcomes: objective.estimate(outcomes).value, objective.merit
    on_value, on_merit = (ravel_pytree(jax.grad(function)(outcomes))[0] for function in functions)
    worth = frozen(jnp.nan_to_num(on_value @ on_merit / (on_merit @ on_merit), nan=1 if objective.maximise else -1))
    return worth * jnp.sum(prices * (quantiles - at_least))


def through_limits(model: Problem, rule: Any, prices: Array, key: Array) -> Array:
    """Zero, with the derivative that the optimum gets from its limits (the envelope theorem for a Lagrangian)."""
    return slope_of((model, frozen(rule), frozen(prices), key), function=_priced_slack)
