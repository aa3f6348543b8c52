"""Sources of scenarios of returns. Each is a `Shock`, so it serves any `Problem`."""

from pensionjax.economy.scenarios.base import Scenarios
from pensionjax.economy.scenarios.generators import VAR, Lognormal, ScenarioFunction
from pensionjax.economy.scenarios.history import History
from pensionjax.economy.scenarios.sets import ScenarioSet

__all__ = ["VAR", "History", "Lognormal", "ScenarioFunction", "ScenarioSet", "Scenarios"]
