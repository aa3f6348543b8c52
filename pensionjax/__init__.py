"""How a pension saver should invest, contribute and annuitise, in JAX."""

from pensionjax.analysis.compare import Cost, cost
from pensionjax.analysis.members import Members
from pensionjax.analysis.optimise import Fit, optimise, solve
from pensionjax.analysis.study import Run, Study, run
from pensionjax.analysis.verbs import evaluate, simulate
from pensionjax.core.errors import InputError, ParameterError, SolverError
from pensionjax.core.methods import ClosedForm, GradientAscent, Grid, MonteCarlo
from pensionjax.core.parts import parameter
from pensionjax.core.results import Score, Simulation, Solution, Status
from pensionjax.core.trees import parameters, replace
from pensionjax.economy.curve import ZeroCurve
from pensionjax.economy.market import BondStockMarket, Market
from pensionjax.economy.preferences import PowerUtility
from pensionjax.economy.rates import CIR, ConstantRate, HullWhite, ShortRate, Vasicek

__all__ = [
    "CIR",
    "BondStockMarket",
    "ClosedForm",
    "ConstantRate",
    "Cost",
    "Fit",
    "GradientAscent",
    "Grid",
    "HullWhite",
    "InputError",
    "Market",
    "Members",
    "MonteCarlo",
    "ParameterError",
    "PowerUtility",
    "Run",
    "Score",
    "ShortRate",
    "Simulation",
    "Solution",
    "SolverError",
    "Status",
    "Study",
    "Vasicek",
    "ZeroCurve",
    "cost",
    "evaluate",
    "optimise",
    "parameter",
    "parameters",
    "replace",
    "run",
    "simulate",
    "solve",
]
