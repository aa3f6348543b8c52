"""The life cycle by its own methods, which need wealth over income to be the only state."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.core.methods import Grid, Method, MonteCarlo
from pensionjax.core.results import Score, Simulation, Status, status_of
from pensionjax.life_cycle.grid import DEFAULT_POINTS, FLOOR, RatioGrid
from pensionjax.life_cycle.joint import scales
from pensionjax.life_cycle.lives import (
    ANNUITY_PAIRS,
    live,
    log_utilities,
    mean_annuitisation_ratio,
    replacement_ratios,
    run_lives,
    with_likelihood_ratios,
    without_value,
)
from pensionjax.life_cycle.market import FURTHER_NODES, NODES
from pensionjax.life_cycle.model import Model
from pensionjax.life_cycle.policy import OptimalRule
from pensionjax.life_cycle.results import Solution
from pensionjax.life_cycle.solver import induct
from pensionjax.life_cycle.valuation import log_value, tabulate, value_on_grid
from pensionjax.numerics.means import is_collapsed, log_power_mean, power_mean
from pensionjax.numerics.paths import Series, run_paths

_TRAINING_POINTS = 64
_value_on_grid = eqx.filter_jit(value_on_grid)  # so that a cost, which values a rule several times, traces it once


def _grid(method: Method | None) -> RatioGrid:
    return RatioGrid(method.points if isinstance(method, Grid) and method.points else DEFAULT_POINTS)


def annuitisation_ratio(model: Model, rule: Any) -> Array:
    """The share of the fund that buys an annuity at retirement, or its mean."""
    if not model.annuity.chosen:
        return model.annuity.applied(0.0)
    if isinstance(rule, OptimalRule) and model.plan.state_pension is None:
        return rule.annuity_target[model.plan.working_years] if model.annuity.gradual else rule.annuity_target
    return mean_annuitisation_ratio(model, rule, ANNUITY_PAIRS)


def _utilities(model: Model, series: Series, others: Series) -> tuple[Array, Array]:
    """Each life's log utility, with the usual floor under consumption and bequests and with a higher one."""
    low, high = (log_utilities(model, series, others, floor) for floor in (FLOOR, 10 * FLOOR))
    return low, high


def _sampled(model: Model, utilities: tuple[Array, Array]) -> Score:
    tastes = model.preferences
    mean = power_mean(utilities[0], tastes.risk_power)
    lift = log_power_mean(utilities[1], tastes.risk_power) - log_power_mean(utilities[0], tastes.risk_power)
    status = status_of(
        (~tastes.is_expected_utility, Status.NOT_SCALE_FREE),
        (lift > 1e-3, Status.NOTHING_LEFT),
        (is_collapsed(mean.effective_sample_size, len(utilities[0])), Status.HEAVY_TAILS),
    )
    return Score(mean.value, mean.error, status, mean.effective_sample_size)


def _representable(value: Array) -> tuple[Array, Status]:
    return (value == 0) | jnp.isinf(value), Status.OUT_OF_RANGE


def solve(model: Model, method: Method | None, key: Array) -> Solution:
    """Backward induction."""
    rule, value, error, residuals, converged = induct(model, _grid(method))
    status = status_of(_representable(value), (~converged, Status.NOT_CONVERGED))
    error = jnp.where(jnp.isnan(error), jnp.inf, error) * jax.lax.stop_gradient(value)
    return Solution(value, error, status, rule, value, annuitisation_ratio(model, rule), residuals)


def evaluate(model: Model, rule: Any, method: Grid | MonteCarlo, key: Array) -> Score:
    """V at entry under `rule`."""
    if isinstance(method, Grid):
        score = _value_on_grid(model, rule, _grid(method), scales(rule))
    else:
        paths = run_paths(lambda pairs: (_utilities(model, *live(model, rule, key, pairs, on_nodes=True)), {}), method)
        score = _sampled(model, paths.finals)
    status = status_of((~score.ok, score.status), _representable(score.certainty_equivalent))
    return Score(score.certainty_equivalent, score.error, status, score.effective_sample_size)


def simulate(model: Model, rule: Any, sampling: MonteCarlo, key: Array, history: bool, valued: bool) -> Simulation:
    """Lives under `rule`. Recursive utility is no mean over lives, so the grid gives the value if it can."""
    may_sample = valued and not scales(rule)

    def simulator(pairs: Array) -> tuple[Any, Series]:
        series, others = live(model, rule, key, pairs)
        utilities = _utilities(model, *live(model, rule, key, pairs, on_nodes=True)) if may_sample else None
        return (replacement_ratios(model, series), utilities), with_likelihood_ratios(model, series, others)

    paths = run_lives(simulator, sampling, history)
    outcomes, utilities = paths.finals
    score = evaluate(model, rule, Grid(), key) if valued else without_value(paths)
    worth = score.certainty_equivalent, score.error, score.status
    if utilities is not None:
        sample, unfit = _sampled(model, utilities), score.status == Status.NOT_SCALE_FREE.value
        other = sample.certainty_equivalent, sample.error, sample.status
        worth = jax.tree.map(lambda sampled, exact: jnp.where(unfit, sampled, exact), other, worth)
    return paths.simulation(Score(*worth), outcomes, jnp.asarray(model.ages, dtype=float))


def objective(model: Model, rule: Any, sampling: MonteCarlo, key: Array) -> Array:
    """log V on a small grid, which needs no sampling."""
    grid = RatioGrid(_TRAINING_POINTS)
    return log_value(model, tabulate(model, rule, grid, model.salary.initial), grid)[0]


def memory(model: Model, method: Method | None) -> int:
    """The tables by age, and one age's look-ups under both shocks."""
    assets = len(model.market.assets)
    shocks = NODES * FURTHER_NODES ** (assets - 1) * assets
    transitory_outcomes = 10 if model.salary.has_transitory_risk else 1
    per_point = 8 * len(model.ages) + 1_800 + 24 * shocks * transitory_outcomes
    return _grid(method).points * per_point
