"""A user's own model: the class `Problem`, with its general grid, its paths and its trainable rules."""

from pensionjax.problem.family import ProblemFamily
from pensionjax.problem.grid.rule import GridRule
from pensionjax.problem.model import Problem
from pensionjax.problem.objectives import Estimate, Objective, Path, standard_error
from pensionjax.problem.ranges import Fraction, Interval, Weights
from pensionjax.problem.record import Record
from pensionjax.problem.recursive import Rewards
from pensionjax.problem.results import Coverage, Solution
from pensionjax.problem.rollout import pilot, sample
from pensionjax.problem.rules import NeuralRule

__all__ = [
    "Coverage",
    "Estimate",
    "Fraction",
    "GridRule",
    "Interval",
    "NeuralRule",
    "Objective",
    "Path",
    "Problem",
    "ProblemFamily",
    "Record",
    "Rewards",
    "Solution",
    "Weights",
    "pilot",
    "sample",
    "standard_error",
]
