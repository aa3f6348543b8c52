"""The life cycle as the verbs see it: by its own methods where they apply, and else by those of any `Problem`."""

import dataclasses
from collections.abc import Iterator
from types import ModuleType
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
from jax import Array

from pensionjax.core import results
from pensionjax.core.compiled import compiled
from pensionjax.core.errors import InputError, ParameterError, SolverError
from pensionjax.core.family import Attempt
from pensionjax.core.methods import GradientAscent, Grid, Method, MonteCarlo
from pensionjax.core.parts import known
from pensionjax.core.registry import register
from pensionjax.core.results import Result, Simulation, Status
from pensionjax.core.trees import parameters
from pensionjax.life_cycle import fast, general, story, strategies
from pensionjax.life_cycle.annuity import FixedAnnuitisation, NoAnnuitisation
from pensionjax.life_cycle.designer import LifeCycleDesigner
from pensionjax.life_cycle.general import PROBLEMS
from pensionjax.life_cycle.joint import JointRule, as_joint, as_seen, scales
from pensionjax.life_cycle.model import Model, tabulated, this_years_income
from pensionjax.life_cycle.overrides import has_fast_solver, is_homogeneous
from pensionjax.life_cycle.plan import OpenPlan
from pensionjax.life_cycle.policy import Limited, state_in
from pensionjax.life_cycle.refinement import Doubling
from pensionjax.life_cycle.results import Solution
from pensionjax.life_cycle.rules import AgeProfile
from pensionjax.life_cycle.strategies import FixedContribution, FixedInvestment, Lifestyle
from pensionjax.problem import Path, ProblemFamily
from pensionjax.problem.outline import outline_of
from pensionjax.problem.rules import networks_in

_USUAL_GRID = Grid()  # kept, since checking a new one takes a twentieth of a solve


@compiled
def _deaths(model: Model) -> Array:
    return model.death_probabilities


def _methods(model: Model, method: Method | None = None, rule: Any = None) -> ModuleType:
    """`fast` or `general`, which have the same functions."""
    asked = isinstance(method, Grid) and method.general
    needs_amounts = isinstance(rule, JointRule) and not scales(rule)
    return general if asked or needs_amounts or not has_fast_solver(model) else fast


def _replacement_ratio(model: Model, path: Path) -> Array:
    return (
        path.choice.consumption[model.plan.working_years] / this_years_income(path.state)[model.plan.working_years - 1]
    )


class LifeCycleFamily(ProblemFamily):
    """Consumption, investment and annuitisation over a life."""

    name = "life_cycle"
    model_type = Model  # pyright: ignore[reportAssignmentType]
    strategy_types = (Lifestyle, FixedContribution, FixedInvestment)
    example = "blake_wright_zhang"
    rule_forms = ("age_profile", "neural")
    outcome = "consumption in the first year of retirement, as a share of the last salary"
    designer = LifeCycleDesigner()
    has_compiled_parts = True
    named_outcomes: ClassVar = {"replacement_ratio": _replacement_ratio}

    def unused_settings(self, model: Any) -> tuple[str, ...]:
        """It has yearly steps and one rate."""
        return ("grid.steps", "grid.rate_points", "monte_carlo.steps")

    def choose(self, model: Any, method: Method | None) -> Method | None:
        """A grid, or gradient ascent if the model has more states than a grid can hold."""
        if not isinstance(method, Grid | None):
            raise ParameterError("solver.method", f"must be 'grid' or 'gradient_ascent' here (got {method.kind!r})")
        if _methods(model, method) is fast:
            return self.choose_valuation(model, None, method)
        chosen = PROBLEMS.choose(model if self.is_held_out(model) else general.problem_of(model), method)
        return dataclasses.replace(chosen, rule="neural") if isinstance(chosen, GradientAscent) else chosen

    def choose_valuation(self, model: Any, rule: Any, method: Grid | MonteCarlo | None) -> Grid | MonteCarlo:
        """A grid, unless sampling is asked for and the preferences allow it."""
        if _methods(model, method, rule) is general:
            problem = model if self.is_held_out(model) else general.problem_of(model, rule)
            return PROBLEMS.choose_valuation(problem, rule, method)
        if method is None:
            return _USUAL_GRID
        for name in ("other_points", "nodes", "scan"):
            if getattr(method, name, None) is not None:
                raise ParameterError(
                    name, "has no meaning for the life cycle's own solver: leave it out, or set general"
                )
        if isinstance(method, Grid) and method.points and method.tolerance:
            raise ParameterError("tolerance", "has nothing left to choose, since points is given: leave one out")
        expected = known(model.preferences.is_expected_utility) if isinstance(method, MonteCarlo) else None
        if expected is not None and not expected:
            raise InputError("Sampling values a rule only under expected utility (eis = 1/risk_aversion). Use Grid().")
        return method

    def refinement(self, model: Any, rule: Any, method: Method | None) -> Any:
        """The general grid's, or the fast solver's if it is given a tolerance."""
        if not isinstance(method, Grid):
            return None
        if _methods(model, method, rule) is fast:
            return Doubling(method, method.tolerance) if method.tolerance else None
        return PROBLEMS.refinement(general.problem_of(model, rule), rule, method)

    def is_brief(self, model: Any, *arguments: Any) -> bool:
        """That of the fast solver is."""
        method = next((x for x in arguments if isinstance(x, Grid)), None)
        rule = next((x for x in arguments if isinstance(x, JointRule)), None)
        return _methods(model, method, rule) is fast

    def with_traced_setting(self, model: Any, method: Method | None, key: str) -> Any:
        """The fast solver can trace the retirement age, since its dates do not depend on that."""
        if key != "plan.retirement_age" or not isinstance(method, Grid | None) or _methods(model, method) is general:
            return model
        return eqx.tree_at(lambda m: m.plan, model, OpenPlan.of(model.plan))

    def warnings(self, model: Any, method: Method | None) -> Iterator[str]:
        """Where death inside the risk aggregator, and not the preferences as usually meant, drives the policy."""
        return model.preferences.warnings(lambda: _deaths(model))

    def without_derivative(self, model: Any) -> dict[str, str]:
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

    def blank_state(self, model: Any) -> Any:
        """A state with the right shapes."""
        if has_fast_solver(model):
            return state_in(model, 1.0, 1.0, 1.0, 1.0)
        start = PROBLEMS.blank_state(model)
        return as_seen(model, start.date, start)

    def solve(self, model: Any, method: Method | None, key: Array) -> Solution:
        """Backward induction."""
        return _methods(model, method).solve(model, method, key)

    def evaluate(self, model: Any, rule: Any, method: Grid | MonteCarlo, key: Array) -> Any:
        """V at entry under `rule`."""
        return _methods(model, method, rule).evaluate(model, rule, method, key)

    def simulate(self, model: Any, rule: Any, sampling: MonteCarlo, key: Array, history: bool) -> Simulation:
        """Lives under `rule`."""
        return _methods(model, None, rule).simulate(model, rule, sampling, key, history, valued=True)

    def simulate_unvalued(self, model: Any, rule: Any, sampling: MonteCarlo, key: Array, history: bool) -> Simulation:
        """Without the grid that values `rule`."""
        return _methods(model, None, rule).simulate(model, rule, sampling, key, history, valued=False)

    def objective(self, model: Any, rule: Any, sampling: MonteCarlo, key: Array) -> Array:
        """An estimate of log V."""
        return _methods(model, None, rule).objective(model, rule, sampling, key)

    def review(self, model: Any, result: Result, attempt: Attempt) -> None:
        """What the general grid can say of a result, or that it could value a rule which the fast one cannot."""
        if _methods(model, attempt.method, attempt.rule) is general:
            return general.review(model, result, attempt)
        if (status := known(result.status)) is not None and not status.ndim and status == Status.NOT_SCALE_FREE:
            raise SolverError(f"{Status.NOT_SCALE_FREE.message} Grid(general=True) values any rule, more slowly.")
        return None

    def starting_rule(self, model: Any, form: str, key: Array) -> Any:
        """A neutral profile by age, or a neutral network."""
        if form == "age_profile":
            return AgeProfile.neutral(model)
        return JointRule(model=model, rule=PROBLEMS.starting_rule(model, form, key))

    def exercise(self, model: Any, nudge: Array) -> Any:
        """As a problem's, and the fast solver if that serves."""
        solved = self.solve(model, _USUAL_GRID, jax.random.key(0)) if has_fast_solver(model) else None
        return super().exercise(tabulated(model), nudge), solved, has_fast_solver(model)

    def completed(self, model: Any, method: GradientAscent) -> GradientAscent:
        """Only a network can be fitted over ranges of parameters."""
        method = dataclasses.replace(method, rule=method.rule or "neural") if method.over else method
        return super().completed(model, method) if method.over or self.is_held_out(model) else method

    def unlimited(self, model: Any, rule: Any) -> Any:
        """What a fitted rule holds, for this model."""
        if isinstance(rule, JointRule) and networks_in(rule):
            return JointRule(model=model, rule=super().unlimited(model, rule.rule))
        return rule.rule if isinstance(rule, Limited) else rule

    def scoring_of_fit(self, model: Any, rule: Any, method: GradientAscent) -> Grid | MonteCarlo | None:
        """As for any problem, if the rule is a network."""
        return super().scoring_of_fit(model, rule, method) if networks_in(rule) else None

    def gap(self, model: Any, found: Any, value: Array, method: GradientAscent, key: Array) -> Array | None:
        """By a rival, unless the fast solver has the optimum."""
        return None if has_fast_solver(model) else super().gap(model, found, value, method, key)

    def fit(self, model: Any, rule: Any, method: GradientAscent, key: Array, **options: Any) -> Any:
        """A network is fitted as any problem's is."""
        if networks_in(rule):
            return PROBLEMS.fit(model, rule, method, key, **options)
        return super().fit(model, rule, method, key, **options)

    def limited(self, model: Any, rule: Any) -> Any:
        """`rule` within the model's limits."""
        if _methods(model, None, rule) is fast:
            return Limited.to(model, rule)
        return JointRule(model=model, rule=PROBLEMS.limited(model, as_joint(model, rule)))

    def is_held_out(self, model: Any) -> bool:
        """Whether a subclass has limits, or a statistic as its objective."""
        return not has_fast_solver(model) and super().is_held_out(model)

    def on_paths(self, model: Any, rule: Any) -> tuple[Model, Any]:
        """With the decisions of a year made jointly."""
        model = tabulated(model)
        return model, as_joint(model, rule)

    def _crowded(self, model: Any, rule: Any, starts: Any) -> Any:
        return general.crowded(model, rule, starts)

    def path_figures(self, model: Any, path: Path) -> dict[str, Array]:
        """What a design's target is about."""
        return {"replacement_ratio": _replacement_ratio(model, path)}

    def frontier(self, model: Any, method: Any, points: int, key: Array, progress: Any) -> Any:
        """Among networks, unless `method` names a form."""
        method = method or self.usual_ascent(model)
        return super().frontier(model, dataclasses.replace(method, rule=method.rule or "neural"), points, key, progress)

    def assets(self, model: Any) -> tuple[str, ...]:
        """The market's, and then cash."""
        return (*model.market.assets, "cash")

    def investing(self, model: Any, path: Any) -> Any:
        """The best rule under a mandate to hold the path's weights at every age."""
        if self.is_held_out(model) and outline_of(model).criterion:
            return super().investing(model, path)
        return strategies.best_rule(strategies.holding(model, path))

    def narrate(self, run: Any) -> Any:
        """The answer, the glide path, the outcomes and the parts of costs."""
        return story.narrate(run)

    def cost_basis(self, model: Any) -> Literal["logs", "levels", "value"]:
        """In logs, unless a subclass has an objective that is no utility."""
        return "logs" if is_homogeneous(model) and model.resource else PROBLEMS.cost_basis(model)

    def maximises(self, model: Any) -> bool:
        """As the objective says."""
        return is_homogeneous(model) or PROBLEMS.maximises(model)

    def summary(self, model: Any, solution: results.Solution) -> dict[str, Array]:
        """The value, the annuitisation ratio, and any figures of a subclass's own."""
        if isinstance(solution, Solution):
            ratio = solution.annuitisation_ratio
        else:
            ratio = _methods(model, None, solution.rule).annuitisation_ratio(model, solution.rule)
        figures = {} if has_fast_solver(model) else general.figures(model, solution)
        return {"value": solution.certainty_equivalent, "annuitisation_ratio": ratio} | figures

    def memory(self, model: Any, method: Method | None) -> int:
        """The grid's tables."""
        return _methods(model, method).memory(model, method)


register(LifeCycleFamily())
