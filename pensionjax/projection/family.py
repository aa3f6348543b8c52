"""The projection, as the verbs see it."""

import dataclasses
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.analysis.content import number, percent
from pensionjax.analysis.verbs import as_rule
from pensionjax.core.errors import InputError, ParameterError
from pensionjax.core.family import Strategy
from pensionjax.core.methods import ClosedForm, GradientAscent, Grid, Method, MonteCarlo
from pensionjax.core.parts import known, real
from pensionjax.core.registry import register
from pensionjax.core.results import Solution, Status, status_of
from pensionjax.core.trees import frozen
from pensionjax.problem import Problem, ProblemFamily
from pensionjax.projection import closed_form
from pensionjax.projection.chance_constraints import fit_within_limits
from pensionjax.projection.forms import FORMS, Form
from pensionjax.projection.model import Model
from pensionjax.projection.objectives import Utility
from pensionjax.projection.rules import Table
from pensionjax.projection.scores import (
    appraise,
    compared,
    scoring,
    sustainable_withdrawals,
    window_starts,
)
from pensionjax.projection.strategies import ConstantMix, GlidePath, Lifestyle
from pensionjax.projection.training import climb, on_training_paths

FITTED = "fitted"  # the solution's rule, among the strategies in a summary
_DERIVATIVE_PATHS = 262_144
_NEXT_TO_NOTHING = 1e-15
_DIFFERENTIABLE = ("objective", "objective_by_rule", "difference", "cost_percent", "sustainable_withdrawal")


def usual_ascent(model: Model) -> GradientAscent:
    """The method of `solve` when none is given. Plans with more decisions get fewer paths, and take about as long."""
    decisions = len(model.dates) * (len(model.held) - 1 + model.plan.decides_withdrawals)
    share = max((30 / max(decisions, 30)) ** 0.5, 0.1)
    return GradientAscent(iterations=round(3_500 * share), paths=64 * round(64 * share), learning_rate=0.03)


@eqx.filter_custom_jvp
def _slope_of(inputs: Any, *, function: Any) -> Array:
    """Zero, with the derivative of `function(inputs)`, which is run only if that is asked for."""
    return real(0.0)


@_slope_of.def_jvp
def _(primals: Any, tangents: Any, *, function: Any) -> tuple[Array, Array]:
    return real(0.0), eqx.filter_jvp(function, primals, tangents)[1]


def score_warnings(model: Model, summary: Mapping[str, Any]) -> list[str]:
    """What the scores in a summary warn of."""
    if any(known(value) is None for value in jax.tree.leaves(summary)):
        return []
    figures = jax.tree.map(lambda value: float(np.asarray(known(value))), summary)
    found = []
    fitted, scored = figures["training_objective"], figures["objective_by_rule"][FITTED]
    error = np.hypot(figures["training_objective_error"], figures["objective_error_by_rule"][FITTED])
    if model.objective.sign * (fitted - scored) > max(2 * error, 0.002 * abs(scored)) and _is_split(model):
        found.append(
            f"The rule may be overfitted: it scores {number(fitted)} on the paths that it was fitted to, and "
            f"{number(scored)} on those held out, which may also be harder. Trust the second, and try a simpler "
            "solver.rule or more scenarios."
        )
    for name, gap in figures.get("difference", {}).items():
        if model.objective.sign * gap > 2 * figures["difference_error"][name] and model.limits is None:
            found.append(f"On held-out paths the strategy {name!r} beats the fitted rule.")
        if np.isnan(figures["cost_percent"][name]):
            found.append(f"No amount of saving makes the strategy {name!r} match the fitted rule, so it has no cost.")
    if model.limits is not None:
        for index, wanted in enumerate(np.asarray(known(model.limits.bounds.probability))):
            if (chance := figures[limit_key(index)][FITTED]) < float(wanted):
                found.append(f"Held-out paths give only {percent(chance)} against {model.limits.in_words(index)}.")
    return found


def _is_split(model: Model) -> bool:
    """Whether rules are fitted to some data and scored on other data."""
    return getattr(model.scenarios, "held_out", None) is not None


def limit_key(index: int) -> str:
    """The key in a summary of the probability of the limit with this number."""
    return "limit_probability" + (f"_{index + 1}" if index else "")


class ProjectionFamily(ProblemFamily):
    """Gradient ascent on scenarios, with the general grid and a closed form as checks."""

    name = "projection"
    model_type = Model  # pyright: ignore[reportAssignmentType]
    strategy_types = (ConstantMix, GlidePath, Lifestyle)
    rule_forms = (*FORMS, "neural")
    outcome = "the objective's outcome"
    example = "whole_life"

    def choose(self, model: Any, method: Method | None) -> Method | None:
        """The closed form if there is one, and else gradient ascent."""
        obstacle = closed_form.obstacle(model)
        if isinstance(method, ClosedForm) and obstacle:
            raise ParameterError("solver.method", f"is 'closed_form', which needs {obstacle}. Use 'gradient_ascent'")
        if method is None or isinstance(method, ClosedForm):
            return usual_ascent(model) if obstacle else ClosedForm()
        return super().choose(model, method)

    def choose_valuation(self, model: Any, rule: Any, method: Grid | MonteCarlo | None) -> Grid | MonteCarlo:
        """Held-out paths, unless the grid is asked for."""
        return scoring(model) if method is None else super().choose_valuation(model, rule, method)

    def warnings(self, model: Any, method: Method | None) -> Iterator[str]:
        """What the scenarios cannot show, and where sampling is slow to converge."""
        yield from model.source.cautions(len(model.dates))
        if isinstance(method, GradientAscent) and not closed_form.obstacle(model):
            yield (
                "Without limits on weights, a few paths decide the variance of a long plan, so its standard error is "
                "large. solver.method = 'closed_form' solves this model exactly."
            )

    def without_derivative(self, model: Any) -> dict[str, str]:
        """A binding limit moves the rule, so the envelope theorem would not give the optimum's derivative."""
        if model.limits is not None:
            raise InputError(
                "A rule that is fitted within limits has no sensitivities. Use sweep, or remove the limits."
            )
        return super().without_derivative(model)

    def result_without_derivative(self, model: Any, name: str) -> str | None:
        """Only objectives, and what follows from them, are differentiated."""
        if name.partition(".")[0] in _DIFFERENTIABLE:
            return None
        return "it is a probability, a date or a check: use sweep"

    def solve(self, model: Any, method: Method | None, key: Array) -> Solution:
        """The closed form, or the general grid."""
        return closed_form.solve(model) if isinstance(method, ClosedForm) else super().solve(model, method, key)

    def evaluate(self, model: Any, rule: Any, method: Grid | MonteCarlo, key: Array) -> Any:
        """The objective. Where it is scored on very many paths, its derivative comes from the first of them."""
        evaluate: Any = super().evaluate
        if isinstance(method, MonteCarlo) and _DERIVATIVE_PATHS < method.paths == model.scored_paths:

            def on_fewer_paths(given: tuple[Any, Any, Array]) -> Array:
                model, rule, key = given
                return evaluate(model, rule, MonteCarlo(paths=_DERIVATIVE_PATHS), key).value

            score = evaluate(*frozen((model, rule)), method, key)
            slope = _slope_of((model, rule, key), function=on_fewer_paths)
            score = dataclasses.replace(score, certainty_equivalent=score.value + slope)
        else:
            score = evaluate(model, rule, method, key)
        nothing = isinstance(model.objective, Utility) & (score.value < _NEXT_TO_NOTHING)
        return dataclasses.replace(score, status=status_of((~score.ok, score.status), (nothing, Status.NOTHING_LEFT)))

    def starting_rule(self, model: Any, form: str, key: Array) -> Any:
        """One of `FORMS`, or any problem's "neural" rule, which sees every state."""
        if len(model.held) == 1 and not model.plan.decides_withdrawals:
            raise InputError(
                f"There is nothing to decide, with {model.held[0]} as the only asset. Add one, such as "
                "scenarios.risk_free_rate, or leave the withdrawals to the rule."
            )
        if form not in FORMS and model.plan.decides_withdrawals:
            raise ParameterError("solver.rule", f"cannot be {form!r} unless plan.withdrawal is set: use 'network'")
        return Form.neutral(model, form, key) if form in FORMS else super().starting_rule(model, form, key)

    def fit(self, model: Any, rule: Any, method: GradientAscent, key: Array, **options: Any) -> tuple[Any, Array]:
        """Ascent within the limits. Those that are known not to be met raise `LimitError`."""
        if model.limits is not None:
            return fit_within_limits(model, rule, method, key, **options)
        return climb(on_training_paths, rule, (model, MonteCarlo(paths=method.paths)), None, method, key, **options)

    def limited(self, model: Problem, rule: Any) -> Any:
        """A fitted table keeps to the limits already."""
        return rule if isinstance(rule, Table) else super().limited(model, rule)

    def cost_basis(self, model: Problem) -> Literal["logs", "levels", "value"]:
        """The rise in saving."""
        return "logs" if isinstance(getattr(model, "objective", None), Utility) else "levels"

    def summary(self, model: Problem, solution: Solution) -> dict[str, Array]:
        """The objective and its error, and any figures of a subclass."""
        return super().summary(model, solution) | {"objective_error": solution.error}

    def compare(
        self, model: Any, solution: Solution, strategies: Mapping[str, Strategy], sampling: MonteCarlo, key: Array
    ) -> tuple[dict[str, Any], Array]:
        """The fitted rule and every strategy, on the same held-out paths."""
        if FITTED in strategies:
            raise ParameterError(f"strategies.{FITTED}", "is the name of the fitted rule: choose another")
        rules = {FITTED: solution.rule} | {name: as_rule(model, strategy) for name, strategy in strategies.items()}
        found, sound = compared(model, rules, key)
        trained = appraise(*frozen((model, solution.rule)), key, training=True)
        summary: dict[str, Any] = {
            "training_objective": trained.value,
            "training_objective_error": trained.error,
            "objective_by_rule": found.objective,
            "objective_error_by_rule": found.objective_error,
        }
        names = ("difference", "difference_error", "cost_percent", "cost_percent_error", "mean_outcome", "risk")
        summary |= {name: getattr(found, name) for name in names}
        if model.plan.has_drawdown:
            summary["success_rate"] = found.success_rate
        unmet = False
        if model.limits is not None:
            wanted = model.limits.bounds.probability
            for index in range(len(wanted)):
                summary[limit_key(index)] = {name: each[index] for name, each in found.limit_probabilities.items()}
            error = jnp.sqrt(wanted * (1 - wanted) / len(trained.influence))  # of a binomial share
            unmet = jnp.any(trained.chances < wanted - 3 * error)
        if (starts := window_starts(model)) is not None:
            most = {name: sustainable_withdrawals(model, rule, key) for name, rule in rules.items()}
            most = {name: by_start for name, by_start in most.items() if by_start is not None}
            summary["sustainable_withdrawal"] = {name: jnp.min(x) for name, x in most.items()}
            summary["worst_start"] = {name: real(starts)[jnp.argmin(x)] for name, x in most.items()}
        summary = {name: value for name, value in summary.items() if not isinstance(value, dict) or value}
        if known(sound) is not None and not sound:
            raise InputError("A strategy gives NaN on some path. Pass each to `evaluate`, which says where.")
        for text in score_warnings(model, summary):
            warnings.warn(text, stacklevel=2)
        return summary, status_of((~sound, Status.UNDEFINED), (unmet, Status.LIMIT_NOT_MET))


register(ProjectionFamily())
