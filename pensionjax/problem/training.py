"""Gradient ascent on any problem: the rule that it starts from, and what it climbs."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.core.errors import InputError
from pensionjax.core.methods import MonteCarlo
from pensionjax.core.trees import frozen
from pensionjax.numerics.network import Network
from pensionjax.problem import dynamics, rollout
from pensionjax.problem.model import Problem
from pensionjax.problem.outline import outline_of
from pensionjax.problem.ranges import Interval, Weights
from pensionjax.problem.rules import NeuralRule, flattened

FORMS = ("neural", "by_date")
_WIDTH = 24
_PILOT_PATHS = 128
_LEAST_SIZE = 1e-3  # of a merit whose gradient is left unscaled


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
    return eqx.tree_at(
        lambda rule: (rule.centre, rule.spread, rule.network),
        rule,
        (centre, jnp.where(spread > 0, spread, 1.0), network),
        is_leaf=lambda node: node is None,
    )


def merit(problem: Problem, rule: Any, sampling: MonteCarlo, key: Array) -> Array:
    """The objective's merit on training paths. Its gradient is scaled up if the merit is tiny, as utilities can be."""
    found = rollout.sample(problem, rule, sampling, key, training=True)
    value = found.objective.merit(found.outcomes)
    size, influence = frozen((jnp.abs(value), found.objective.merit_influence(found.outcomes)))
    if influence is not None:
        value += jnp.mean(found.likelihood * influence)  # the rule may move discrete shocks' chances, through the state
        size += jnp.mean(jnp.abs(influence))
    scale = jnp.where((size > 0) & (size < _LEAST_SIZE), _LEAST_SIZE / size, 1.0)
    return frozen(value) + scale * (value - frozen(value)) + jnp.where(found.sound, 0.0, jnp.nan)
