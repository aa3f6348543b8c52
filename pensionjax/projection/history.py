"""How rules do from each start in history."""

from typing import Any

import numpy as np
from jax import Array

from pensionjax.core.parts import real
from pensionjax.core.trees import with_values
from pensionjax.economy.scenarios import History
from pensionjax.problem.scores import appraise
from pensionjax.projection.model import Model
from pensionjax.projection.rules import Schedule


def window_starts(model: Model) -> np.ndarray | None:
    """When each scored path starts, if the paths are windows of history."""
    source = model.source
    if isinstance(source, History) and source.sampling == "windows":
        return source.window_starts(len(model.dates))
    return None


def sustainable_withdrawals(model: Model, rule: Any, key: Array) -> Array | None:
    """The level withdrawal that each scored path just sustains, for weights that depend on the date alone."""
    if model.plan.withdrawal is None or not isinstance(rule, Schedule):
        return None
    return appraise(with_values(model, {"plan.withdrawal": real(0.0)}), rule, key).figures["sustainable"]
