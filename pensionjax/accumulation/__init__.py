"""Saving for retirement in continuous time: Cairns, Blake and Dowd (2006), Ma (2008) and Battocchio (2002)."""

from pensionjax.accumulation import family  # noqa: F401 - registers with the engine
from pensionjax.accumulation.constraints import Constraints
from pensionjax.accumulation.model import ExponentialAnnuity, LifeAnnuity, Model, Plan, Salary, State
from pensionjax.accumulation.rules import AmountRule, Amounts, ConstantMix, GlidePath, amounts, weights
from pensionjax.accumulation.strategies import Lifestyle, Static

__all__ = [
    "AmountRule",
    "Amounts",
    "ConstantMix",
    "Constraints",
    "ExponentialAnnuity",
    "GlidePath",
    "LifeAnnuity",
    "Lifestyle",
    "Model",
    "Plan",
    "Salary",
    "State",
    "Static",
    "amounts",
    "weights",
]
