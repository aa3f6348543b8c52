"""The life cycle as a family of models."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.core import results
from pensionjax.core.errors import InputError, ParameterError
from pensionjax.core.family import Family
from pensionjax.core.methods import Grid, Method, MonteCarlo
from pensionjax.core.parts import known
from pensionjax.core.registry import register
from pensionjax.core.results import Score, Simulation, Status, status_of
from pensionjax.core.trees import parameters
from pensionjax.life_cycle.annuity import FixedAnnuitisation, NoAnnuitisation, OptimalAnnuitisation
from pensionjax.life_cycle.grid import DEFAULT_POINTS, FLOOR, RatioGrid
from pensionjax.life_cycle.lives import (
    live,
    log_utilities,
    mean_annuitisation_ratio,
    replacement_ratios,
    with_likelihood_ratios,
)
from pensionjax.life_cycle.model import Model
from pensionjax.life_cycle.policy import AnyState, Limited, OptimalRule, state_in
from pensionjax.life_cycle.rules import AgeProfile
from pensionjax.life_cycle.solver import induct
from pensionjax.life_cycle.strategies import FixedContribution, FixedInvestment, Lifestyle
from pensionjax.life_cycle.valuation import log_value, tabulate, value_on_grid
from pensionjax.numerics.means import is_collapsed, log_power_mean, power_mean
from pensionjax.numerics.paths import KEPT_PATHS, Series, run_paths

_ANNUITY_PAIRS = 1_024
_CPU_CHUNK_SIZE = 512  # so that six series of a hundred ages stay in the cache
_TRAINING_POINTS = 64


class Solution(results.Solution):
    """The optimum on a grid.

    Attributes:
        value: V at entry, which is also the `certainty_equivalent`.
        annuitisation_ratio: the share of the fund that buys an annuity. With a state pension it depends on wealth, and
            this is its mean over 2,048 lives.
        euler_residuals: at each age, the largest relative gap between the rule's consumption and that which the
            first-order condition gives, at savings of 0.05 to 50 times income that are not on the grid.
    """

    value: Array
    annuitisation_ratio: Array
    euler_residuals: Array


def _grid(method: Method | None) -> RatioGrid:
    return RatioGrid(method.points if isinstance(method, Grid) and method.points else DEFAULT_POINTS)


def _scales(rule: Any) -> bool:
    """Whether `rule` is built to scale with wealth and income."""
    return _scales(rule.rule) if type(rule) is Limited else type(rule) in (OptimalRule, AgeProfile)


def _annuitisation_ratio(model: Model, rule: Any) -> Array:
    if not isinstance(model.annuity, OptimalAnnuitisation):
        return model.annuity.applied(0.0)
    if isinstance(rule, OptimalRule) and model.plan.state_pension is None:
        return (
            rule.annuity_target[model.plan.retirement_age - model.plan.entry_age]
            if model.annuity.gradual
            else rule.annuity_target
        )
    return mean_annuitisation_ratio(model, rule, _ANNUITY_PAIRS)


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


_deaths = eqx.filter_jit(lambda model: model.death_probabilities)
_value_on_grid = eqx.filter_jit(value_on_grid)  # so that a cost, which values a rule several times, traces it once


class LifeCycleFamily(Family[Model]):
    """Consumption, investment and annuitisation over a life."""

    name = "life_cycle"
    model_type = Model
    strategy_types = (Lifestyle, FixedContribution, FixedInvestment)
    example = "blake_wright_zhang"
    rule_forms = ("age_profile",)
    outcome = "consumption in the first year of retirement, as a share of the last salary"

    def choose(self, model: Model, method: Method | None) -> Method:
        """A grid."""
        if not isinstance(method, Grid | None):
            raise ParameterError("solver.method", f"must be 'grid' or 'gradient_ascent' here (got {method.kind!r})")
        return self.choose_valuation(model, None, method)

    def choose_valuation(self, model: Model, rule: Any, method: Grid | MonteCarlo | None) -> Grid | MonteCarlo:
        """A grid, unless sampling is asked for and the preferences allow it."""
        method = Grid() if method is None else method
        for name in ("steps", "rate_points"):
            if getattr(method, name, None) is not None:
                raise ParameterError(name, "has no meaning in the life cycle, which has yearly steps and one rate")
        expected = known(model.preferences.is_expected_utility) if isinstance(method, MonteCarlo) else None
        if expected is not None and not expected:
            raise InputError("Sampling values a rule only under expected utility (eis = 1/risk_aversion). Use Grid().")
        return method

    def warnings(self, model: Model, method: Method | None) -> Iterator[str]:
        """Where death inside the risk aggregator, and not the preferences as usually meant, drives the policy."""
        return model.preferences.warnings(lambda: _deaths(model))

    def without_derivative(self, model: Model) -> dict[str, str]:
        """The values at which the recursion or the grid is singular."""

        def equals(value: Array | None, number: float) -> bool:
            value = None if value is None else known(value)  # pyright: ignore[reportAssignmentType]
            return value is not None and bool(value == number)

        tastes, plan, annuity, reasons = model.preferences, model.plan, model.annuity, {}
        if equals(tastes.bequest, 0):
            reasons["preferences.bequest"] = "it enters as b^R times a bequest term that is infinite with no savings"
        if equals(tastes.bequest_threshold, 0):
            reasons["preferences.bequest_threshold"] = "the grid does not resolve the least savings, where it counts"
        if equals(model.salary.unemployment_probability, 0) and equals(model.salary.unemployed, 0):
            reasons["salary.unemployment_probability"] = "any chance of no income at all moves the value by a jump"
        inside = tastes.survival == "inside"
        if equals(tastes.eis, 1) and known(tastes.omits_level):
            reasons["preferences.eis"] = "a constant factor of the value has no limit at 1, and is left out there"
        if inside and equals(tastes.risk_aversion, 1) and equals(tastes.eis, 1):
            for key in ("preferences.risk_aversion", "preferences.eis"):
                reasons[key] = "expected log utility is the limit only along eis = 1/risk_aversion"
        elif inside and equals(tastes.risk_aversion, 1):
            reasons.setdefault("preferences.bequest", "at risk_aversion 1 the value exists only for this bequest")
        if inside and equals(tastes.bequest, 0) and equals(tastes.risk_aversion, 1) and not equals(tastes.eis, 1):
            reasons["mortality.accident_rate"] = "at risk_aversion 1 the value exists only if nobody dies early"
        unbought = isinstance(annuity, FixedAnnuitisation) and equals(annuity.ratio, 0)
        if (unbought or isinstance(annuity, NoAnnuitisation)) and equals(plan.pension(1.0), 0):
            for key in ("annuity.ratio", "plan.state_pension"):
                reasons[key] = "with no income in retirement, the grid does not resolve the worth of a little"
        if plan.liquid:
            reasons["plan.min_contribution_rate"] = "it must be zero when savings can be drawn"
        return {key: reason for key, reason in reasons.items() if key in parameters(model)}

    def blank_state(self, model: Model) -> AnyState:
        """A state with the right shapes."""
        return state_in(model, 1.0, 1.0, 1.0, 1.0)

    def solve(self, model: Model, method: Method | None, key: Array) -> Solution:
        """Backward induction."""
        rule, value, error, residuals, converged = induct(model, _grid(method))
        status = status_of(_representable(value), (~converged, Status.NOT_CONVERGED))
        error *= jax.lax.stop_gradient(value)
        return Solution(value, error, status, rule, value, _annuitisation_ratio(model, rule), residuals)

    def evaluate(self, model: Model, rule: Any, method: Grid | MonteCarlo, key: Array) -> Score:
        """V at entry under `rule`."""
        if isinstance(method, Grid):
            score = _value_on_grid(model, rule, _grid(method), _scales(rule))
        else:
            paths = run_paths(
                lambda pairs: (_utilities(model, *live(model, rule, key, pairs, on_nodes=True)), {}), method
            )
            score = _sampled(model, paths.finals)
        status = status_of((~score.ok, score.status), _representable(score.certainty_equivalent))
        return Score(score.certainty_equivalent, score.error, status, score.effective_sample_size)

    def simulate(self, model: Model, rule: Any, sampling: MonteCarlo, key: Array, history: bool) -> Simulation:
        """Lives under `rule`. Recursive utility is no mean over lives, so the grid gives the value if it can."""
        if sampling.steps is not None:
            raise ParameterError("simulation.steps", "has no meaning in the life cycle, which has yearly steps")

        def simulator(pairs: Array) -> tuple[Any, Series]:
            series, others = live(model, rule, key, pairs)
            return (
                replacement_ratios(model, series),
                None if _scales(rule) else _utilities(model, *live(model, rule, key, pairs, on_nodes=True)),
            ), with_likelihood_ratios(model, series, others)

        if sampling.chunk_size is None and jax.default_backend() == "cpu":
            sampling = MonteCarlo(paths=sampling.paths, chunk_size=_CPU_CHUNK_SIZE)
        paths = run_paths(simulator, sampling, sampling.paths if history else KEPT_PATHS)
        outcomes, utilities = paths.finals
        score = self.evaluate(model, rule, Grid(), key)
        worth = score.certainty_equivalent, score.error, score.status
        if utilities is not None:
            sample, unfit = _sampled(model, utilities), score.status == Status.NOT_SCALE_FREE.value
            other = sample.certainty_equivalent, sample.error, sample.status
            worth = jax.tree.map(lambda sampled, exact: jnp.where(unfit, sampled, exact), other, worth)
        (value, error, status), ages = worth, jnp.asarray(model.ages, dtype=float)
        return Simulation(value, error, status, None, outcomes, ages, paths.means, paths.mean_errors, paths.history)

    def objective(self, model: Model, rule: Any, sampling: MonteCarlo, key: Array) -> Array:
        """log V on a small grid, which needs no sampling."""
        grid = RatioGrid(_TRAINING_POINTS)
        return log_value(model, tabulate(model, rule, grid, model.salary.initial), grid)[0]

    def starting_rule(self, model: Model, form: str, key: Array) -> AgeProfile:
        """A neutral profile by age."""
        return AgeProfile.neutral(model)

    def limited(self, model: Model, rule: Any) -> Limited:
        """`rule` within the plan's limits."""
        return Limited.to(model, rule)

    def enriched(self, model: Model, factor: Array) -> Model:
        """The model with every salary, and so the state pension, multiplied by `factor`."""
        return eqx.tree_at(lambda m: m.salary.initial, model, factor * model.salary.initial)

    def summary(self, model: Model, solution: results.Solution) -> dict[str, Array]:
        """The value and the annuitisation ratio."""
        solved = isinstance(solution, Solution)
        ratio = solution.annuitisation_ratio if solved else _annuitisation_ratio(model, solution.rule)
        return {"value": solution.certainty_equivalent, "annuitisation_ratio": ratio}

    def memory(self, model: Model, method: Method | None) -> int:
        """The tables by age, and one age's look-ups under both shocks."""
        shocks = len(model.market.quadrature()[1]) * len(model.market.assets)
        return _grid(method).points * (
            8 * len(model.ages) + 1_800 + 24 * shocks * (1 + 9 * model.salary.has_transitory_risk)
        )


register(LifeCycleFamily())
