"""Fitting a rule that meets limits on probabilities, as checked on paths that the ascent did not see."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.analysis.content import number, percent
from pensionjax.core.errors import InputError
from pensionjax.core.methods import GradientAscent, MonteCarlo
from pensionjax.core.parts import known, real
from pensionjax.core.trees import frozen
from pensionjax.projection.limits import Bounds
from pensionjax.projection.model import Model
from pensionjax.projection.scores import USUAL_PATHS, Appraisal, appraise, scoring
from pensionjax.projection.training import climb, on_training_paths

_MOST_ATTEMPTS = 3
_CHECKING_STREAM = 2**30  # folded into the key, beyond the number of any iteration


class LimitError(InputError):
    """Limits that no rule was found to meet. Its last two arguments are kept as attributes.

    Args:
        message: which limit was missed, and by how much.
        rule: the rule that came nearest.
        probabilities: that rule's probability for each limit, shape (limits,).
    """

    def __init__(self, message: str, rule: Any = None, probabilities: Any = None) -> None:
        super().__init__(message)
        self.rule, self.probabilities = rule, probabilities


def with_margin(bounds: Bounds, paths: int) -> Bounds:
    """`bounds`, made stricter by three standard errors of checking them on so many paths."""
    chance = bounds.probability
    margin = 0.001 + 3 * jnp.sqrt(chance * (1 - chance) / paths)
    return bounds._replace(probability=chance + jnp.minimum(margin, (1 - chance) / 3))


def training_bounds(model: Model) -> Bounds | None:
    """What ascent aims at."""
    if model.limits is None:
        return None
    return with_margin(model.limits.bounds, scoring(model, USUAL_PATHS, training=True).paths)


class _Attempt(NamedTuple):
    slack: float  # the least by which any probability exceeds its limit
    rule: Any
    trace: Array
    checked: Appraisal


def fit_within_limits(
    model: Model, start: Any, method: GradientAscent, key: Array, **options: Any
) -> tuple[Any, Array]:
    """Fit, and check the limits on fresh paths. Where ascent ends just short of one, aim higher and fit again."""
    limits, aim = model.limits, training_bounds(model)
    assert limits is not None and aim is not None
    data = model, MonteCarlo(paths=method.paths)
    wanted = known(limits.bounds.probability)
    margin = known(aim.probability - limits.bounds.probability)
    attempts = []
    for _ in range(_MOST_ATTEMPTS):
        rule, trace = climb(on_training_paths, start, data, aim, method, key, **options)
        checked = appraise(*frozen((model, rule)), jax.random.fold_in(key, _CHECKING_STREAM), training=True)
        chances = known(checked.chances)
        if chances is None or wanted is None or margin is None or not checked.sound:
            return rule, trace
        attempts.append(_Attempt(np.min(chances - wanted), rule, trace, checked))
        # Most of the margin is enough, and a miss by a quarter of the chance of failing is past mending.
        short = np.maximum(wanted + 0.7 * margin - chances, 0)
        if not short.any() or np.any(short > (1 - wanted) / 4):
            break
        aim = aim._replace(probability=aim.probability + real(short + 0.3 * margin * (short > 0)))
        options["checkpoint"] = None  # it holds the first attempt

    assert wanted is not None
    _, rule, trace, checked = max(attempts, key=lambda attempt: attempt.slack)
    if missed := np.flatnonzero(checked.chances < wanted).tolist():
        index = missed[0]
        reached = np.quantile(np.asarray(checked.figures.limited)[:, index], 1 - wanted[index])
        raise LimitError(
            f"No rule was found with {limits.in_words(index)}. The best found has a chance of "
            f"{percent(checked.chances[index], 2)}, and reaches {number(reached)} with the chance asked for. Lower "
            "limits.probability or limits.at_least; or if it is close, try another solver.rule or more iterations.",
            rule,
            np.asarray(checked.chances),
        )
    return rule, trace
