"""The names that `pensionjax` offers."""

import pensionjax.accumulation as accumulation
import pensionjax.fund as fund
import pensionjax.io as io
import pensionjax.life_cycle as life_cycle
import pensionjax.population as population
import pensionjax.problem as problem
import pensionjax.projection as projection
import pensionjax.report as report
from pensionjax.analysis.calibration import Calibration, calibrate
from pensionjax.analysis.compare import Cost, cost
from pensionjax.analysis.design import design
from pensionjax.analysis.designs import Design
from pensionjax.analysis.frontier import Frontier, frontier
from pensionjax.analysis.limits import LimitError, Limits
from pensionjax.analysis.measures import moments_of
from pensionjax.analysis.members import Members
from pensionjax.analysis.moments import Moments
from pensionjax.analysis.optimise import Fit, optimise, solve
from pensionjax.analysis.sensitivities import Sensitivities, sensitivity
from pensionjax.analysis.strategies import ConstantMix, GlidePath, Lifestyle
from pensionjax.analysis.study import Run, Study, run
from pensionjax.analysis.sweeps import sweep
from pensionjax.analysis.verbs import evaluate, simulate, sized
from pensionjax.core.errors import InputError, ParameterError, SolverError
from pensionjax.core.family import Strategy
from pensionjax.core.methods import ClosedForm, GradientAscent, Grid, MonteCarlo
from pensionjax.core.parts import Part, parameter, section, setting
from pensionjax.core.results import Score, Simulation, Solution, Status
from pensionjax.core.trees import parameters, replace
from pensionjax.economy.annuities import annuity_factor
from pensionjax.economy.curve import ZeroCurve
from pensionjax.economy.epstein_zin import EpsteinZin
from pensionjax.economy.improvement import ImprovementScale
from pensionjax.economy.market import BondStockMarket, Market
from pensionjax.economy.mortality import PMA92, GompertzMakeham, LifeTable, NoMortality
from pensionjax.economy.preferences import PowerUtility
from pensionjax.economy.rates import CIR, ConstantRate, HullWhite, ShortRate, Vasicek
from pensionjax.economy.sampled_shocks import Jumps, Sampler
from pensionjax.economy.shocks import Discrete, Draws, Markov, Normal, Quadrature, Sample, Shock
from pensionjax.economy.stochastic_mortality import CairnsBlakeDowd, LeeCarter, MortalitySurface, StochasticMortality
from pensionjax.io.cache import use_cache
from pensionjax.io.config.studies import load_config, load_model
from pensionjax.population import Population
from pensionjax.problem.criteria import Criterion, LossAversion, MeanCVaR, MeanVariance, Shortfall, Utility
from pensionjax.problem.euler import EulerErrors, euler_errors
from pensionjax.problem.likelihood import log_likelihood
from pensionjax.problem.member import MemberView
from pensionjax.problem.model import Problem
from pensionjax.problem.objectives import PathObjective
from pensionjax.problem.ranges import Fraction, Interval, Options, Weights
from pensionjax.problem.record import Record
from pensionjax.problem.recursive import Rewards
from pensionjax.problem.scores import Comparison, compare
from pensionjax.problem.utility import ExpectedUtility, RecursiveUtility
from pensionjax.report.plots import plot

__all__ = [
    "CIR",
    "PMA92",
    "BondStockMarket",
    "CairnsBlakeDowd",
    "Calibration",
    "ClosedForm",
    "Comparison",
    "ConstantMix",
    "ConstantRate",
    "Cost",
    "Criterion",
    "Design",
    "Discrete",
    "Draws",
    "EpsteinZin",
    "EulerErrors",
    "ExpectedUtility",
    "Fit",
    "Fraction",
    "Frontier",
    "GlidePath",
    "GompertzMakeham",
    "GradientAscent",
    "Grid",
    "HullWhite",
    "ImprovementScale",
    "InputError",
    "Interval",
    "Jumps",
    "LeeCarter",
    "LifeTable",
    "Lifestyle",
    "LimitError",
    "Limits",
    "LossAversion",
    "Market",
    "Markov",
    "MeanCVaR",
    "MeanVariance",
    "MemberView",
    "Members",
    "Moments",
    "MonteCarlo",
    "MortalitySurface",
    "NoMortality",
    "Normal",
    "Options",
    "ParameterError",
    "Part",
    "PathObjective",
    "Population",
    "PowerUtility",
    "Problem",
    "Quadrature",
    "Record",
    "RecursiveUtility",
    "Rewards",
    "Run",
    "Sample",
    "Sampler",
    "Score",
    "Sensitivities",
    "Shock",
    "ShortRate",
    "Shortfall",
    "Simulation",
    "Solution",
    "SolverError",
    "Status",
    "StochasticMortality",
    "Strategy",
    "Study",
    "Utility",
    "Vasicek",
    "Weights",
    "ZeroCurve",
    "accumulation",
    "annuity_factor",
    "calibrate",
    "compare",
    "cost",
    "design",
    "euler_errors",
    "evaluate",
    "frontier",
    "fund",
    "io",
    "life_cycle",
    "load_config",
    "load_model",
    "log_likelihood",
    "moments_of",
    "optimise",
    "parameter",
    "parameters",
    "plot",
    "population",
    "problem",
    "projection",
    "replace",
    "report",
    "run",
    "section",
    "sensitivity",
    "setting",
    "simulate",
    "sized",
    "solve",
    "sweep",
    "use_cache",
]
