"""How far a fitted rule's value is below the optimum, as a rival finds it.

The rival is a network, trained in rounds of doubling length on the problem itself. On held-out paths,

    gap = 1.5 × (the rival's lead + its standard error) + 2 × the gain of its last round + 0.15% of the value.

The second term is what further rounds would add if each gained two thirds as much as the last. The third is what a
settled fit has been seen to leave. A network that stopped by itself is its own rival, with no lead.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.analysis.ascent import Ascent, worths_of
from pensionjax.core.methods import GradientAscent, MonteCarlo
from pensionjax.core.registry import family_of
from pensionjax.problem import conditioning, dynamics, training
from pensionjax.problem.criteria import Utility
from pensionjax.problem.model import Problem
from pensionjax.problem.outline import outline_of

_LEAD, _LATER_ROUNDS, _UNSEEN = 1.5, 2.0, 1.5e-3
_RIVAL_STREAM = 2**30 + 2  # folded into the key, beyond the number of any iteration
_FIRST_ROUND = 100


def obstacle(problem: Problem) -> str | None:
    """Why there is no estimate for `problem`, or None if there is one."""
    if outline_of(problem).limits:
        return "a limit on a probability has no Bellman equation"
    if not (outline_of(problem).is_recursive or isinstance(dynamics.stated(problem, "objective"), Utility)):
        return "the objective is not recursive"
    if any(shock.available(True) is not None for shock in dynamics.shocks_of(problem).values()):
        return "a fixed set of scenarios has no fresh paths to find it on"
    return None


def estimate(problem: Problem, found: Ascent, value: Array, method: GradientAscent, key: Array) -> Array:
    """The gap of the rule that was `found` by `method` and `key`, and whose value is `value`."""
    is_network, lead = training.has_network(found.rule), jnp.zeros(())
    if not is_network or found.last_gain is None or conditioning.ranges_of(found.rule):
        # The same paths as the fit's, if they will do, so that the same compiled steps serve.
        paths = method.paths if is_network and method.usual_paths >= 128 and not method.over else None
        method, key = GradientAscent(paths=paths), jax.random.fold_in(key, _RIVAL_STREAM)
        data = problem, MonteCarlo(paths=method.usual_paths), ()
        own = worths_of(training.on_training_paths, found.rule, data, method, key)
        start: Any = found.rule if is_network else family_of(problem).starting_rule(problem, "neural", key)
        rounds = training.rounds_of(problem, method)
        rounds = rounds._replace(first=min(rounds.first, _FIRST_ROUND), least=2, to_beat=own)
        found = training.fit(problem, start, method, key, rounds=rounds)
        assert found.worths is not None
        leads = found.worths - own
        lead = jnp.maximum(jnp.mean(leads), 0) + jnp.std(leads) / len(leads) ** 0.5
    assert found.last_gain is not None
    return _LEAD * lead + _LATER_ROUNDS * found.last_gain + _UNSEEN * jnp.abs(value)
