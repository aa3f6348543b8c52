"""One model, met by many people who differ in their parameters and their starts."""

from pensionjax.population import pooling as pooling
from pensionjax.population.model import Population
from pensionjax.population.results import ByType, PooledScore, PooledSolution

__all__ = ["ByType", "PooledScore", "PooledSolution", "Population"]
