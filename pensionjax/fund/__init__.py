"""A pension fund that collects contributions and pays pensions, under mortality and inflation risk."""

from pensionjax.economy.inflation import Inflation
from pensionjax.fund.dynamics import Dynamics, MeanRevertingInflation
from pensionjax.fund.family import Solution
from pensionjax.fund.model import Model
from pensionjax.fund.plan import Plan, Preferences
from pensionjax.fund.rules import ConstantMix, Myopic
from pensionjax.fund.state import State

__all__ = [
    "ConstantMix",
    "Dynamics",
    "Inflation",
    "MeanRevertingInflation",
    "Model",
    "Myopic",
    "Plan",
    "Preferences",
    "Solution",
    "State",
]
