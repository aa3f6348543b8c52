"""A member's account on the user's own scenarios, for the user's own objective."""

from pensionjax.analysis.frontier import Frontier, frontier
from pensionjax.analysis.limits import LimitError, Limits
from pensionjax.economy.scenarios import VAR, History, Lognormal, ScenarioFunction, Scenarios, ScenarioSet
from pensionjax.economy.taxes import Benefit, Tax
from pensionjax.problem.criteria import Criterion, Custom, LossAversion, MeanCVaR, MeanVariance, Shortfall, Utility
from pensionjax.problem.scores import Comparison, compare
from pensionjax.projection import family  # noqa: F401 - registers with the engine
from pensionjax.projection.designer import Design
from pensionjax.projection.household import Expense, Income, Partner, Pot
from pensionjax.projection.ledgers import ledger
from pensionjax.projection.model import Model
from pensionjax.projection.objectives import LifetimeUtility
from pensionjax.projection.orders import Drawing, FillBand, InOrder, Proportional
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
    "Benefit",
    "Comparison",
    "ConstantMix",
    "Constraints",
    "Criterion",
    "Custom",
    "Design",
    "Drawing",
    "Expense",
    "FillBand",
    "Frontier",
    "GlidePath",
    "Guardrails",
    "History",
    "InOrder",
    "Income",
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
    "Partner",
    "Plan",
    "Pot",
    "Proportional",
    "Salary",
    "ScenarioFunction",
    "ScenarioSet",
    "Scenarios",
    "Share",
    "Shortfall",
    "Table",
    "Tax",
    "Utility",
    "compare",
    "frontier",
    "ledger",
]
