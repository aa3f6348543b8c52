"""The Epstein-Zin life cycle: consumption, contributions, investment and annuitisation from entry to death."""

from pensionjax.economy.epstein_zin import EpsteinZin
from pensionjax.life_cycle import family  # noqa: F401 - registers with the engine
from pensionjax.life_cycle.annuity import (
    DeferredAnnuitisation,
    FixedAnnuitisation,
    GradualAnnuitisation,
    NoAnnuitisation,
    OptimalAnnuitisation,
)
from pensionjax.life_cycle.market import Market
from pensionjax.life_cycle.model import Model
from pensionjax.life_cycle.plan import Plan
from pensionjax.life_cycle.policy import Decision, OptimalRule, State, TransitoryState
from pensionjax.life_cycle.results import Solution
from pensionjax.life_cycle.rules import AgeProfile
from pensionjax.life_cycle.salary import Career, PolynomialCareer, Salary, TabulatedCareer
from pensionjax.life_cycle.strategies import FixedContribution, FixedInvestment, Lifestyle

__all__ = [
    "AgeProfile",
    "Career",
    "Decision",
    "DeferredAnnuitisation",
    "EpsteinZin",
    "FixedAnnuitisation",
    "FixedContribution",
    "FixedInvestment",
    "GradualAnnuitisation",
    "Lifestyle",
    "Market",
    "Model",
    "NoAnnuitisation",
    "OptimalAnnuitisation",
    "OptimalRule",
    "Plan",
    "PolynomialCareer",
    "Salary",
    "Solution",
    "State",
    "TabulatedCareer",
    "TransitoryState",
]
