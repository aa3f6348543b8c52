"""A user's own model: the class `Problem`, with its general grid, its paths and its trainable rules."""

from pensionjax.problem import story  # noqa: F401 - registers with the engine
from pensionjax.problem.family import ProblemFamily
from pensionjax.problem.objectives import Estimate, Objective, Path
from pensionjax.problem.results import Coverage, Solution
from pensionjax.problem.rules import GridRule, NeuralRule

__all__ = ["Coverage", "Estimate", "GridRule", "NeuralRule", "Objective", "Path", "ProblemFamily", "Solution"]
