"""How a pension saver should invest, contribute and annuitise, in JAX."""

from pensionjax import accumulation, fund, io, life_cycle, report
from pensionjax.accumulation.default_fund import Design
from pensionjax.analysis.calibration import Calibration, calibrate
from pensionjax.analysis.compare import Cost, cost
from pensionjax.analysis.design import design
from pensionjax.analysis.members import Members
from pensionjax.analysis.optimise import Fit, optimise, solve
from pensionjax.analysis.sensitivities import Sensitivities, sensitivity
from pensionjax.analysis.study import Run, Study, run
from pensionjax.analysis.sweeps import sweep
from pensionjax.analysis.verbs import evaluate, simulate
from pensionjax.core.errors import InputError, ParameterError, SolverError
from pensionjax.core.methods import ClosedForm, GradientAscent, Grid, MonteCarlo
from pensionjax.core.parts import parameter
from pensionjax.core.results import Score, Simulation, Solution, Status
from pensionjax.core.trees import parameters, replace
from pensionjax.economy.annuities import annuity_factor
from pensionjax.economy.curve import ZeroCurve
from pensionjax.economy.market import BondStockMarket, Market
from pensionjax.economy.mortality import PMA92, GompertzMakeham, LifeTable, NoMortality
from pensionjax.economy.preferences import PowerUtility
from pensionjax.economy.rates import CIR, ConstantRate, HullWhite, ShortRate, Vasicek
from pensionjax.io.config.studies import load_config, load_model

__all__ = [
    "CIR",
    "PMA92",
    "BondStockMarket",
    "Calibration",
    "ClosedForm",
    "ConstantRate",
    "Cost",
    "Design",
    "Fit",
    "GompertzMakeham",
    "GradientAscent",
    "Grid",
    "HullWhite",
    "InputError",
    "LifeTable",
    "Market",
    "Members",
    "MonteCarlo",
    "NoMortality",
    "ParameterError",
    "PowerUtility",
    "Run",
    "Score",
    "Sensitivities",
    "ShortRate",
    "Simulation",
    "Solution",
    "SolverError",
    "Status",
    "Study",
    "Vasicek",
    "ZeroCurve",
    "accumulation",
    "annuity_factor",
    "calibrate",
    "cost",
    "design",
    "evaluate",
    "fund",
    "io",
    "life_cycle",
    "load_config",
    "load_model",
    "optimise",
    "parameter",
    "parameters",
    "replace",
    "report",
    "run",
    "sensitivity",
    "simulate",
    "solve",
    "sweep",
]
