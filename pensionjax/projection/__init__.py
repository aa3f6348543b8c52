"""A member's account on the user's own scenarios, for the user's own objective."""

from pensionjax.analysis.frontier import Frontier, frontier
from pensionjax.analysis.limits import LimitError, Limits
from pensionjax.economy.scenarios import VAR, History, Lognormal, ScenarioFunction, Scenarios, ScenarioSet
from pensionjax.problem.criteria import Criterion, Custom, LossAversion, MeanCVaR, MeanVariance, Shortfall, Utility
from pensionjax.problem.scores import Comparison, compare
from pensionjax.projection import family  # noqa: F401 - registers with the engine
from pensionjax.projection.designer import Design
from pensionjax.projection.model import Model
from pensionjax.projection.objectives import LifetimeUtility
from pensionjax.projection.plan import Annuity, Constraints, Plan, Salary
from pensionjax.projection.rules import Table
from pensionjax.projection.strategies import (
    ConstantMix,
    GlidePath,
    Guardrails,
    Level,
    LifeExpectancy,
    Lifestyle,
    Optimal,
    Share,
)

__all__ = [
    "VAR",
    "Annuity",
    "Comparison",
    "ConstantMix",
    "Constraints",
    "Criterion",
    "Custom",
    "Design",
    "Frontier",
    "GlidePath",
    "Guardrails",
    "History",
    "Level",
    "LifeExpectancy",
    "Lifestyle",
    "LifetimeUtility",
    "LimitError",
    "Limits",
    "Lognormal",
    "LossAversion",
    "MeanCVaR",
    "MeanVariance",
    "Model",
    "Optimal",
    "Plan",
    "Salary",
    "ScenarioFunction",
    "ScenarioSet",
    "Scenarios",
    "Share",
    "Shortfall",
    "Table",
    "Utility",
    "compare",
    "frontier",
]
