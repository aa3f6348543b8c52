"""A member's account on the user's own scenarios, for the user's own objective."""

from pensionjax.economy.scenarios import VAR, History, Lognormal, ScenarioFunction, Scenarios, ScenarioSet
from pensionjax.projection import story  # noqa: F401 - it registers itself
from pensionjax.projection.chance_constraints import LimitError
from pensionjax.projection.default_fund import Design
from pensionjax.projection.frontiers import Frontier, frontier
from pensionjax.projection.limits import Limits
from pensionjax.projection.model import Model
from pensionjax.projection.objectives import (
    Criterion,
    Custom,
    LifetimeUtility,
    LossAversion,
    MeanCVaR,
    MeanVariance,
    Shortfall,
    Utility,
)
from pensionjax.projection.plan import Annuity, Constraints, Plan, Salary
from pensionjax.projection.rules import Table
from pensionjax.projection.scores import Comparison, compare
from pensionjax.projection.strategies import (
    ConstantMix,
    GlidePath,
    Guardrails,
    Level,
    LifeExpectancy,
    Lifestyle,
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
