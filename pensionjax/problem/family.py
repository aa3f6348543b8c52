"""Any `Problem`, as the verbs see it."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.analysis.optimise import solve
from pensionjax.analysis.verbs import require_used
from pensionjax.core.classes import is_built_in
from pensionjax.core.errors import InputError, ParameterError, SolverError
from pensionjax.core.family import Attempt, Family, R, Strategy
from pensionjax.core.methods import GradientAscent, Grid, Method, MonteCarlo
from pensionjax.core.parts import known
from pensionjax.core.registry import register
from pensionjax.core.results import Result, Simulation, Status, status_of
from pensionjax.core.results import Solution as AnySolution
from pensionjax.core.tracing import in_users_terms
from pensionjax.core.trees import concrete, frozen, parameters, slope_of, trainable, with_values
from pensionjax.numerics.dependence import dependence
from pensionjax.numerics.means import is_collapsed
from pensionjax.numerics.paths import KEPT_PATHS
from pensionjax.problem import (
    conditioning,
    diagnosis,
    dynamics,
    frontiers,
    gap,
    held_out,
    jumps,
    mistakes,
    rollout,
    starting,
    story,
    training,
)
from pensionjax.problem.criteria import Utility
from pensionjax.problem.designer import ProblemDesigner
from pensionjax.problem.exercise import exercise
from pensionjax.problem.grid import solver
from pensionjax.problem.grid.probes import CHECKED_PATHS
from pensionjax.problem.grid.refinement import Refinement
from pensionjax.problem.grid.rule import GridRule
from pensionjax.problem.grid.sizes import layout_of, node_counts, numbers_held, sizes_of
from pensionjax.problem.member import Holding, holding, only_invests, view_of
from pensionjax.problem.model import Crowded, Problem, Starts, on_terms
from pensionjax.problem.outline import outline_of
from pensionjax.problem.record import Record
from pensionjax.problem.results import Score, Solution, mostly_outside, report_coverage
from pensionjax.problem.rules import Limited, Tabulating, flattened, networks_in, unlimited
from pensionjax.problem.scores import scoring

_SUMMARY_PATHS = 4_096
_MOST_ERROR = 0.05  # in a certainty equivalent on the grid
_NOTABLE_ERROR = 0.01  # in any value on the grid
_REFINE = (
    "Raise solver.points, solver.other_points and solver.nodes, narrow the states' ranges, or smooth any jump. "
    "A normal shock must not make wealth negative."
)
_STEADY = "Under present bias the rule can jump about, and ties move the value. Shocks to wealth smooth both: add some."
_NEXT_TO_NOTHING = 1e-20
_PATHS_UNDER_LIMITS = 1_024
_SCORING_WORK = 1.6e7  # paths × dates
_DERIVATIVE_PATHS = 262_144
_DIFFERENTIABLE = ("objective_by_rule", "difference", "cost_percent", "sustainable_withdrawal")  # beside the value


def _status(problem: Problem, found: solver.Valuation) -> Array:
    is_utility = outline_of(problem).is_utility
    return status_of(
        (found.undefined, Status.UNDEFINED),
        (~jnp.isfinite(found.value), Status.NOT_FINITE),
        (is_utility & (found.value < _NEXT_TO_NOTHING), Status.NOTHING_LEFT),
        (mostly_outside(found.coverage), Status.OUTSIDE_GRID),
        (is_utility & (found.error > _MOST_ERROR * found.value), Status.NOT_CONVERGED),
    )


def _on_fewer_paths(given: tuple[Problem, Any, Array]) -> Array:
    model, rule, key = given
    return rollout.sample(model, rule, MonteCarlo(paths=_DERIVATIVE_PATHS), key).estimate().value


class ProblemFamily(Family[Problem]):
    """The general grid, paths and gradient ascent. Subclass and register it to give a problem a faster solver."""

    name = "problem"
    model_type = Problem
    strategy_types = ()
    rule_forms = starting.FORMS
    outcome = "the objective on each path"
    designer = ProblemDesigner()
    has_compiled_parts = False
    without_paths = "the model has no such section. Declare one in its class, or in a subclass"

    def unused_settings(self, model: Problem) -> tuple[str, ...]:
        """The settings that are refused: any `model` here has its own dates, and no short rate."""
        return ("grid.steps", "grid.rate_points", "grid.extrapolate", "monte_carlo.steps", "gradient_ascent.steps")

    def require_sound(self, model: Problem) -> None:
        """Raise for ordinary mistakes in the dates, the discount, the shocks and the methods of `model`."""
        mistakes.require_sound(model)

    def is_sound(self, model: Problem) -> Array | bool:
        """Whether the discount and the shocks of `model` are possible."""
        return mistakes.is_sound(model)

    def choose(self, model: Problem, method: Method | None) -> Method | None:
        """The `method` that was asked for. By default the grid if it can take `model`, and else gradient ascent.

        A statistic of an outcome has kinks, so it gets the grid only on request.
        """
        outline = outline_of(model)
        obstacle = outline.obstacle
        if not isinstance(method, Grid | None):
            raise ParameterError("solver.method", f"must be 'grid' or 'gradient_ascent' here (got {method.kind!r})")
        if obstacle and method is not None:
            raise InputError(f"The grid cannot take this problem, because {obstacle}. Use gradient ascent.")
        if outline.held_out:
            return method or self.usual_ascent(model)
        return GradientAscent() if obstacle else method or Grid()

    def usual_ascent(self, model: Problem) -> GradientAscent:
        """The method for a `model` with limits, or with a statistic as its objective, when none is given."""
        with in_users_terms():
            has_one_state = len(flattened(dynamics.start_of(model)[0])) == 1
        if has_one_state and only_invests(model):
            return GradientAscent(rule="tabulated", iterations=2_500, paths=4_096, learning_rate=0.03)
        return GradientAscent(iterations=1_500, paths=_PATHS_UNDER_LIMITS, learning_rate=0.03)

    def choose_valuation(self, model: Problem, rule: Any, method: Grid | MonteCarlo | None) -> Grid | MonteCarlo:
        """The `method` for valuing any `rule`. By default the grid if it can take `model`, and else paths.

        With no shocks one path is exact.
        """
        outline = outline_of(model)
        if outline.obstacle and isinstance(method, Grid):
            raise InputError(f"The grid cannot take this problem, because {outline.obstacle}. Use MonteCarlo().")
        if method is not None:
            return method
        if outline.held_out:
            return scoring(model)
        if outline.is_certain:
            return MonteCarlo(paths=4)  # the fewest that have a standard error
        return MonteCarlo() if outline.obstacle else Grid()

    def without_derivative(self, model: Problem) -> dict[str, str]:
        """The parameters of `model` that have no derivative, each with the reason.

        They are a bequest of zero, and the probabilities of discrete shocks if the objective is no mean over paths.
        """
        outline, values = outline_of(model), parameters(model)
        reasons = {}

        def bequest(values: dict[str, Array]) -> dict[str, Any]:
            return {"bequest": getattr(dynamics.stated_objective(with_values(model, values)), "bequest", None)}

        if outline.is_utility and known(bequest(values)["bequest"]) == 0:
            reason = "the bequest motive is 0, and so has no term"
            reasons = dict.fromkeys(dependence(bequest, values)["bequest"], reason)
        if outline.has_influence:
            return reasons

        def likelihood(values: dict[str, Array]) -> dict[str, Any]:
            problem = with_values(model, values)
            return {"probabilities": dynamics.log_probabilities(problem, dynamics.start_of(problem)[0])}

        reason = "it moves a discrete shock's probabilities, and this objective is no mean over paths"
        return reasons | dict.fromkeys(dependence(likelihood, values)["probabilities"], reason)

    def result_without_derivative(self, model: Problem, name: str) -> str | None:
        """Of the scores of `model` on held-out paths, only objectives and what follows from them are differentiated.

        Nor is a mean over paths on which a discrete decision jumps.

        Args:
            model: the problem.
            name: the result's name in the flattened summary.
        """
        result = name.partition(".")[0]
        if not (self.is_held_out(model) or jumps.jumping_decisions(model)):
            return None
        if result in (outline_of(model).objective, "value", *_DIFFERENTIABLE):
            return None
        return jumps.reason(model) or "it is a probability, a date or a check: use sweep"

    def guarded(self, model: Problem, result: R, attempt: Attempt) -> R:
        """The `result` of an `attempt` on `model`, with no derivative along paths where a discrete decision jumps."""
        if isinstance(attempt.method, Grid):
            return jumps.guarded_on_grid(model, attempt.rule, result)
        return jumps.guarded(model, attempt.rule, result) if isinstance(attempt.method, MonteCarlo) else result

    def guarded_summary(self, model: Problem, summary: dict[str, Array]) -> dict[str, Array]:
        """The same for the figures in the `summary` of `model`."""
        return jumps.guarded_summary(model, summary)

    def blank_state(self, model: Problem) -> Record:
        """The start of `model`, with its date."""
        with in_users_terms():
            return Record(date=dynamics.first_date(model)) | dynamics.start_of(model)[0]

    def exercise(self, model: Problem, nudge: Array) -> Any:
        """One call of each method of `model`, with a `nudge` to the state; and any solver of a subclass's."""
        has_solver = not is_built_in(type(self))
        return list(exercise(model, nudge)), super().exercise(model, nudge) if has_solver else None

    @in_users_terms()
    def solve(self, model: Problem, method: Method | None, key: Array) -> AnySolution:
        """Backward induction on the grid `method`. Paths drawn from `key` check that `model` keeps to its ranges."""
        assert isinstance(method, Grid)
        rule, found = solver.solve(model, layout_of(model, method), key)
        return Solution(found.value, found.error, _status(model, found), rule, *found[3:])

    @in_users_terms()
    def evaluate(self, model: Problem, rule: Any, method: Grid | MonteCarlo, key: Array) -> Score:
        """The value of `rule` in `model` by `method`, with any paths drawn from `key`."""
        if isinstance(method, Grid):
            found = solver.evaluate(model, rule, layout_of(model, method), key)
            return Score(found.value, found.error, _status(model, found), None, *found[3:])
        if _DERIVATIVE_PATHS < method.paths == getattr(model, "scored_paths", None):
            # The derivative of a score on very many paths comes from the first of them.
            sampled = rollout.sample(*frozen((model, rule)), method, key)
            slope = slope_of((model, rule, key), function=_on_fewer_paths)
        else:
            sampled, slope = rollout.sample(model, rule, method, key), 0.0
        value, error, _, effective = sampled.estimate()
        is_floored = isinstance(dynamics.stated(model, "objective"), Utility)
        status = status_of(
            (~sampled.sound, Status.UNDEFINED),
            (outline_of(model).is_utility & (value < _NEXT_TO_NOTHING), Status.NOTHING_LEFT),
            (is_floored & (value < 1e-15), Status.NOTHING_LEFT),
            (effective is not None and is_collapsed(effective, len(sampled.likelihood)), Status.HEAVY_TAILS),
        )
        return Score(value + slope, error, status, effective)

    @in_users_terms()
    def simulate(self, model: Problem, rule: Any, sampling: MonteCarlo, key: Array, history: bool) -> Simulation:
        """Paths under a rule. Death is not drawn, so every series is that of someone who is still alive.

        Args:
            model: the problem.
            rule: a function from a state to its decisions.
            sampling: how many paths.
            key: a JAX key.
            history: whether every path keeps its series, and not only the first 4,096.
        """
        sampled = rollout.sample(model, rule, sampling, key, keep=sampling.paths if history else KEPT_PATHS)
        value, error, _, effective = sampled.estimate()
        status = status_of((~sampled.sound, Status.UNDEFINED))
        outcomes, dates = jax.tree.leaves(sampled.outcomes)[0], jnp.asarray(dynamics.dates_of(model), float)
        found = sampled.paths.simulation(Score(value, error, status, effective), outcomes, dates)
        kept = len(next(iter(found.history.values())))
        return dataclasses.replace(found, likelihood=sampled.likelihood[:kept])

    @in_users_terms()
    def objective(self, model: Problem, rule: Any, sampling: MonteCarlo, key: Array) -> Array:
        """The merit of `rule` in `model`, on the training paths that `sampling` and `key` give."""
        return training.merit(model, rule, sampling, key)

    @in_users_terms()
    def starting_rule(self, model: Problem, form: str, key: Array) -> Any:
        """A neutral rule for `model` of the `form` "neural", "by_date" or "tabulated". `key` draws the network."""
        return starting.starting_rule(model, form, key)

    def is_held_out(self, model: Problem) -> bool:
        """Whether `model` has limits or a statistic as its objective, so that rules are compared on held-out paths."""
        return outline_of(model).held_out

    def _crowded(self, model: Problem, rule: Any, starts: Starts) -> Crowded:
        """`model` and any `rule`, for people who have these `starts`."""
        problem, own = self.on_paths(model, rule or (lambda state: {}))
        return Crowded(on_terms(problem, starts=starts), rule if isinstance(rule, GridRule | None) else own)

    def on_paths(self, model: Problem, rule: Any) -> tuple[Problem, Any]:
        """`model` and one of its family's `rule`s, as `sample` takes them."""
        return model, rule.table() if isinstance(rule, Tabulating) else rule

    def completed(self, model: Problem, method: GradientAscent) -> GradientAscent:
        """`method`, with the paths that suit `model`. Under limits, what it leaves open is as in `usual_ascent`."""
        training.require_no_bias(model)
        if method.iterations is None and outline_of(model).limits:
            usual = self.usual_ascent(model)
            rule = method.rule or usual.rule
            paths = method.paths or (usual.paths if rule == usual.rule else None) or _PATHS_UNDER_LIMITS
            method = dataclasses.replace(method, rule=rule, iterations=usual.iterations, paths=paths)
        return training.completed(model, method)

    def adapted(self, model: Problem, rule: Any) -> Any:
        """`rule` with the parameters and the limits of `model`, if it takes parameters as inputs."""
        if not conditioning.ranges_of(rule):
            return rule
        return self.limited(model, conditioning.adapted(model, self.unlimited(model, rule)))

    def unlimited(self, model: Problem, rule: Any) -> Any:
        """What `rule` holds within the limits of this `model` or of another."""
        return unlimited(rule)

    def scoring_of_fit(self, model: Problem, rule: Any, method: GradientAscent) -> Grid | MonteCarlo | None:
        """A neural `rule` is valued on paths, unless `model` has one state, or the iterations of `method` are given.

        A larger grid is slow, and visits states where the rule has learnt nothing.
        """
        outline = outline_of(model)
        if not networks_in(rule) or outline.held_out or outline.is_certain:
            return None
        if not outline.obstacle and len(outline.continuous) < 2 and not outline.discrete:
            return None
        work = _SCORING_WORK if method.iterations is None and not method.over else _SCORING_WORK / 16
        return MonteCarlo(paths=4_096 * int(np.clip(work / outline.dates / 4_096, 4, 256)))

    def without_gap(self, model: Problem) -> str | None:
        """Why `model` has none, unless its objective is recursive, with no limits and fresh paths."""
        return gap.obstacle(model)

    def gap(self, model: Problem, found: Any, value: Array, method: GradientAscent, key: Array) -> Array | None:
        """How far a rival gets beyond the rule that `method` and `key` have `found` for `model`, with this `value`."""
        return gap.estimate(model, found, value, method, key)

    def fit(self, model: Problem, rule: Any, method: GradientAscent, key: Array, **options: Any) -> Any:
        """Ascent on the problem's paths, within any limits, unless a subclass has its own `objective` to climb."""
        is_usual = self.is_held_out(model) or type(self).objective is ProblemFamily.objective or method.over
        return training.fit(model, rule, method, key, **options) if is_usual else None

    def through_limits(self, model: Problem, rule: Any, prices: Array, key: Array) -> Array:
        """Each limit's price times the derivative of its slack."""
        return training.through_limits(model, rule, prices, key)

    def compares_on_paths(self, model: Problem) -> bool:
        """Whether rules are compared on held-out paths, or a subclass has its own way."""
        return self.is_held_out(model) or type(self).compare is not ProblemFamily.compare

    def compare(
        self,
        model: Problem,
        solution: AnySolution,
        strategies: Mapping[str, Strategy],
        sampling: MonteCarlo,
        key: Array,
    ) -> tuple[dict[str, Any], Array] | None:
        """The fitted rule and every strategy, on the same held-out paths."""
        if not self.is_held_out(model):
            return None
        return held_out.summary_of(model, solution, held_out.rules_of(model, solution, strategies), key)

    def extreme_rules(self, model: Problem, start: Any) -> list[Any]:
        """Rules for `model` in the form of `start`, whose rewards and risks span those of a frontier."""
        free, rest = eqx.partition(start, trainable(start))
        # The last layer of a network starts at zero, so only the terms for each date need be moved.
        moved = lambda by: jax.tree.map_with_path(lambda key, x: x + by * ("network" not in str(key)), free)  # noqa: E731
        return [eqx.combine(moved(by), rest) for by in (-5, 0, 5)]

    def frontier(self, model: Problem, method: Any, points: int, key: Array, progress: Any) -> Any:
        """The frontier, if the objective has an outcome and a measure of its risk."""
        if not outline_of(model).criterion:
            raise InputError(
                "A frontier sets the mean of one outcome against its risk, and this objective has neither. Give "
                "MeanVariance, MeanCVaR, Shortfall, LossAversion or Utility as the objective."
            )
        require_used(model, method)
        self.require_sound(model)
        method = method or self.usual_ascent(model)
        if method.over:
            raise ParameterError("solver.over", "has no meaning in a frontier: leave it out")
        return frontiers.frontier(model, method, points, key, progress)

    def assets(self, model: Problem) -> tuple[str, ...]:
        """Those in the view of the member of `model`."""
        return tuple(view_of(model).assets or ())

    def investing(self, model: Problem, path: Any) -> Any:
        """The optimum of `model` with no choice of portfolio, and free of limits on probabilities."""
        held = on_terms(holding(model, path), limited=False)
        return Holding(held) if only_invests(model) else solve(held).rule

    def narrate(self, run: Any) -> Any:
        """The value, the policies and the paths."""
        return story.narrate(run)

    def limited(self, model: Problem, rule: Any) -> Any:
        """`rule` within the limits of `model`."""
        return Limited(self.on_paths(model, rule)[1], model)

    def enriched(self, model: Problem, factor: Array) -> Problem:
        """`model` with its resource multiplied by `factor`."""
        return model.enriched(factor)

    def cost_basis(self, model: Problem) -> Literal["logs", "levels", "value"]:
        """The resource of `model` if it has one, and else its value."""
        if model.resource is None and type(model).enriched is Problem.enriched:
            return "value"
        return (
            "logs"
            if outline_of(model).is_utility or isinstance(dynamics.stated(model, "objective"), Utility)
            else "levels"
        )

    def maximises(self, model: Problem) -> bool:
        """Whether the objective of `model` is maximised."""
        return outline_of(model).maximise

    @in_users_terms()
    def summary(self, model: Problem, solution: AnySolution) -> dict[str, Array]:
        """The value of the `solution`, and the means of the figures of `model` over the same paths every time."""
        summary = {outline_of(model).objective: solution.certainty_equivalent}
        summary |= {"objective_error": solution.error} if self.is_held_out(model) else {}
        if type(model).summary is Problem.summary:
            return summary
        figures = rollout.mean_summary(model, solution.rule, _SUMMARY_PATHS, jax.random.key(0))
        for name in figures.keys() & {*summary, "error", "status", "message", "cost_percent"}:
            raise InputError(f"summary gives {name!r}, which a run reports already. Choose another name.")
        return summary | {name: value * jnp.where(solution.ok, 1.0, jnp.nan) for name, value in figures.items()}

    def memory(self, model: Problem, method: Method | None) -> int:
        """How many numbers the tables of `model` hold, if `method` is a grid."""
        if not isinstance(method, Grid) or outline_of(model).obstacle:
            return 0
        outline = outline_of(model)
        return numbers_held(outline, node_counts(outline, sizes_of(outline, method).counts())[0])

    def refinement(self, model: Problem, rule: Any, method: Method | None) -> Refinement | None:
        """The rounds that choose any sizes that the grid `method` leaves open, to solve `model` or to value `rule`."""
        if not isinstance(method, Grid) or outline_of(model).obstacle:
            return None
        rounds = Refinement(outline_of(model), method, is_solve=rule is None)
        return rounds if rounds.is_needed else None

    def review(self, model: Problem, result: Result, attempt: Attempt) -> None:
        """Name the date and the state of a NaN, and say which range to widen.

        Args:
            model: the problem.
            result: what a verb found.
            attempt: the rule, the method and the key with which it did so.
        """
        status = known(result.status)
        rule, method, key = attempt
        if status is None or status.ndim:
            return
        if int(status) in (Status.UNDEFINED, Status.NOT_FINITE):
            model, rule, key = concrete((model, rule, key))
            fault = (
                diagnosis.on_grid(model, rule, sizes_of(outline_of(model), method))
                if isinstance(method, Grid)
                else None
            )
            sampling = method if isinstance(method, MonteCarlo) else MonteCarlo(paths=CHECKED_PATHS)
            rule = concrete(result.rule) if isinstance(result, AnySolution) else rule
            if fault := fault or diagnosis.on_paths(model, rule, sampling, key, isinstance(method, GradientAscent)):
                raise SolverError(fault)
        if int(status) == Status.NOTHING_LEFT:
            raise SolverError(
                "Consumption or the estate is zero at some date that can be reached, so the certainty equivalent is "
                "zero. Give an income in every state, or keep some savings at every date."
            )
        found = getattr(result, "rule", None)
        if outline_of(model).is_biased and isinstance(found, GridRule) and found._zigzags():
            warnings.warn(f"The rule zigzags from node to node, so its decisions are rough. {_STEADY}", stacklevel=2)
        report_coverage(getattr(result, "coverage", None) or {})
        value, error = known(result.value), known(result.error)
        notable, remedy = (_NOTABLE_ERROR / 10, _STEADY) if outline_of(model).is_biased else (_NOTABLE_ERROR, _REFINE)
        if isinstance(method, Grid) and value is not None and error is not None and error > notable * abs(value):
            warnings.warn(f"The grid's value of {value:.6g} may be out by {error:.2g}. {remedy}", stacklevel=2)
        if int(status) == Status.NOT_CONVERGED:
            raise SolverError(f"The grid's error is over {_MOST_ERROR:.0%}. {remedy}")


register(ProblemFamily())
