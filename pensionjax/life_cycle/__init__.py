"""The Epstein-Zin life cycle: consumption, contributions, equity share and annuitisation from entry to death."""

from pensionjax.economy.epstein_zin import EpsteinZin
from pensionjax.life_cycle import story  # noqa: F401 - registers with the engine
from pensionjax.life_cycle.family import Solution
from pensionjax.life_cycle.model import Market, Model, Salary
from pensionjax.life_cycle.plan import FixedAnnuitisation, NoAnnuitisation, OptimalAnnuitisation, Plan
from pensionjax.life_cycle.policy import Decision, OptimalRule, State
from pensionjax.life_cycle.rules import AgeProfile, Lifestyle

__all__ = [
    "AgeProfile",
    "Decision",
    "EpsteinZin",
    "FixedAnnuitisation",
    "Lifestyle",
    "Market",
    "Model",
    "NoAnnuitisation",
    "OptimalAnnuitisation",
    "OptimalRule",
    "Plan",
    "Salary",
    "Solution",
    "State",
]
