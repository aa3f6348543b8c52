"""The life cycle as the verbs see it: by its own methods where they apply, and else by those of any `Problem`."""

from collections.abc import Iterator
from types import ModuleType
from typing import Any, Literal

import equinox as eqx
from jax import Array

from pensionjax.core import results
from pensionjax.core.compiled import compiled
from pensionjax.core.errors import InputError, ParameterError, SolverError
from pensionjax.core.family import Attempt, Family
from pensionjax.core.methods import GradientAscent, Grid, Method, MonteCarlo
from pensionjax.core.parts import known
from pensionjax.core.registry import register
from pensionjax.core.results import Result, Score, Simulation, Status
from pensionjax.core.trees import parameters
from pensionjax.life_cycle import fast, general
from pensionjax.life_cycle.annuity import FixedAnnuitisation, NoAnnuitisation
from pensionjax.life_cycle.general import PROBLEMS
from pensionjax.life_cycle.joint import JointRule, as_joint, as_seen, scales
from pensionjax.life_cycle.model import Model
from pensionjax.life_cycle.overrides import has_fast_solver, is_homogeneous
from pensionjax.life_cycle.plan import OpenPlan
from pensionjax.life_cycle.policy import AnyState, Limited, state_in
from pensionjax.life_cycle.results import Solution
from pensionjax.life_cycle.rules import AgeProfile
from pensionjax.life_cycle.strategies import FixedContribution, FixedInvestment, Lifestyle


@compiled
def _deaths(model: Model) -> Array:
    return model.death_probabilities


def _methods(model: Model, method: Method | None = None, rule: Any = None) -> ModuleType:
    """`fast` or `general`, which have the same functions."""
    asked = isinstance(method, Grid) and method.general
    needs_amounts = isinstance(rule, JointRule) and not scales(rule)
    return general if asked or needs_amounts or not has_fast_solver(model) else fast


class LifeCycleFamily(Family[Model]):
    """Consumption, investment and annuitisation over a life."""

    name = "life_cycle"
    model_type = Model
    strategy_types = (Lifestyle, FixedContribution, FixedInvestment)
    example = "blake_wright_zhang"
    rule_forms = ("age_profile", "neural")
    outcome = "consumption in the first year of retirement, as a share of the last salary"

    def unused_settings(self, model: Model) -> tuple[str, ...]:
        """It has yearly steps and one rate."""
        return ("grid.steps", "grid.rate_points", "monte_carlo.steps")

    def choose(self, model: Model, method: Method | None) -> Method | None:
        """A grid, or gradient ascent if the model has more states than a grid can hold."""
        if not isinstance(method, Grid | None):
            raise ParameterError("solver.method", f"must be 'grid' or 'gradient_ascent' here (got {method.kind!r})")
        if _methods(model, method) is fast:
            return self.choose_valuation(model, None, method)
        chosen = PROBLEMS.choose(general.problem_of(model), method)
        return GradientAscent(rule="neural") if isinstance(chosen, GradientAscent) else chosen

    def choose_valuation(self, model: Model, rule: Any, method: Grid | MonteCarlo | None) -> Grid | MonteCarlo:
        """A grid, unless sampling is asked for and the preferences allow it."""
        if _methods(model, method, rule) is general:
            return PROBLEMS.choose_valuation(general.problem_of(model, rule), rule, method)
        for name in ("other_points", "nodes", "scan"):
            if getattr(method, name, None) is not None:
                raise ParameterError(
                    name, "has no meaning for the life cycle's own solver: leave it out, or set general"
                )
        expected = known(model.preferences.is_expected_utility) if isinstance(method, MonteCarlo) else None
        if expected is not None and not expected:
            raise InputError("Sampling values a rule only under expected utility (eis = 1/risk_aversion). Use Grid().")
        return method or Grid()

    def with_traced_setting(self, model: Model, method: Method | None, key: str) -> Model:
        """The fast solver can trace the retirement age, since its dates do not depend on that."""
        if key != "plan.retirement_age" or not isinstance(method, Grid | None) or _methods(model, method) is general:
            return model
        return eqx.tree_at(lambda m: m.plan, model, OpenPlan.of(model.plan))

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
        if has_fast_solver(model):
            return state_in(model, 1.0, 1.0, 1.0, 1.0)
        start = PROBLEMS.blank_state(model)
        return as_seen(model, start.date, start)

    def solve(self, model: Model, method: Method | None, key: Array) -> Solution:
        """Backward induction."""
        return _methods(model, method).solve(model, method, key)

    def evaluate(self, model: Model, rule: Any, method: Grid | MonteCarlo, key: Array) -> Score:
        """V at entry under `rule`."""
        return _methods(model, method, rule).evaluate(model, rule, method, key)

    def simulate(self, model: Model, rule: Any, sampling: MonteCarlo, key: Array, history: bool) -> Simulation:
        """Lives under `rule`."""
        return _methods(model, None, rule).simulate(model, rule, sampling, key, history)

    def objective(self, model: Model, rule: Any, sampling: MonteCarlo, key: Array) -> Array:
        """An estimate of log V."""
        return _methods(model, None, rule).objective(model, rule, sampling, key)

    def review(self, model: Model, result: Result, attempt: Attempt) -> None:
        """What the general grid can say of a result, or that it could value a rule which the fast one cannot."""
        if _methods(model, attempt.method, attempt.rule) is general:
            return general.review(model, result, attempt)
        if (status := known(result.status)) is not None and not status.ndim and status == Status.NOT_SCALE_FREE:
            raise SolverError(f"{Status.NOT_SCALE_FREE.message} Grid(general=True) values any rule, more slowly.")
        return None

    def starting_rule(self, model: Model, form: str, key: Array) -> Any:
        """A neutral profile by age, or a neutral network."""
        if form == "age_profile":
            return AgeProfile.neutral(model)
        return JointRule(model=model, rule=PROBLEMS.starting_rule(model, form, key))

    def limited(self, model: Model, rule: Any) -> Any:
        """`rule` within the model's limits."""
        if _methods(model, None, rule) is fast:
            return Limited.to(model, rule)
        return JointRule(model=model, rule=PROBLEMS.limited(model, as_joint(model, rule)))

    def enriched(self, model: Model, factor: Array) -> Model:
        """The model with every salary, and so the state pension, multiplied by `factor`."""
        return model.enriched(factor)

    def cost_basis(self, model: Model) -> Literal["logs", "levels", "value"]:
        """In logs, unless a subclass has an objective that is no utility."""
        return "logs" if is_homogeneous(model) and model.resource else PROBLEMS.cost_basis(model)

    def maximises(self, model: Model) -> bool:
        """As the objective says."""
        return is_homogeneous(model) or PROBLEMS.maximises(model)

    def summary(self, model: Model, solution: results.Solution) -> dict[str, Array]:
        """The value, the annuitisation ratio, and any figures of a subclass's own."""
        if isinstance(solution, Solution):
            ratio = solution.annuitisation_ratio
        else:
            ratio = _methods(model, None, solution.rule).annuitisation_ratio(model, solution.rule)
        figures = {} if has_fast_solver(model) else general.figures(model, solution)
        return {"value": solution.certainty_equivalent, "annuitisation_ratio": ratio} | figures

    def memory(self, model: Model, method: Method | None) -> int:
        """The grid's tables."""
        return _methods(model, method).memory(model, method)


register(LifeCycleFamily())
