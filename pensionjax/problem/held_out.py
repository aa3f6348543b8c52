"""What a run reports where rules are compared on held-out paths, and what those scores warn of."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.analysis.content import Listing, Section, number, percent
from pensionjax.analysis.limits import limit_key
from pensionjax.analysis.study import Run
from pensionjax.analysis.verbs import as_rule
from pensionjax.core.errors import ParameterError
from pensionjax.core.family import Strategy
from pensionjax.core.parts import known
from pensionjax.core.registry import family_of
from pensionjax.core.results import Solution, Status, status_of
from pensionjax.core.trees import frozen
from pensionjax.problem import dynamics
from pensionjax.problem.model import Problem
from pensionjax.problem.outline import outline_of
from pensionjax.problem.scores import appraise, compared
from pensionjax.problem.training import through_limits

FITTED = "fitted"  # the solution's rule, among the strategies in a summary
_OF_COMPARISON = ("difference", "difference_error", "cost_percent", "cost_percent_error", "mean_outcome", "risk")


def rules_of(model: Problem, solution: Solution, strategies: Mapping[str, Any]) -> dict[str, Any]:
    """The solution's rule, and then each strategy's."""
    if FITTED in strategies:
        raise ParameterError(f"strategies.{FITTED}", "is the name of the fitted rule: choose another")
    given = {name: x.given(model, solution.rule) if isinstance(x, Strategy) else None for name, x in strategies.items()}
    return {FITTED: solution.rule} | {name: as_rule(model, given[name] or x) for name, x in strategies.items()}


def summary_of(
    model: Problem, solution: Solution, rules: Mapping[str, Any], key: Array
) -> tuple[dict[str, Any], Array]:
    """The scores of the `rules`, of which the first is the solution's, and their status."""
    scores = {name: appraise(model, rule, key) for name, rule in rules.items()}
    if (prices := getattr(solution, "prices", None)) is not None:
        value = scores[FITTED].value + through_limits(model, solution.rule, prices, key)
        scores[FITTED] = scores[FITTED]._replace(value=value)
    found, trained = compared(model, scores, rules, key), appraise(*frozen((model, solution.rule)), key, training=True)
    summary: dict[str, Any] = {
        "training_objective": trained.value,
        "training_objective_error": trained.error,
        "objective_by_rule": found.objective,
        "objective_error_by_rule": found.objective_error,
    }
    summary |= {name: getattr(found, name) for name in _OF_COMPARISON if getattr(found, name)}
    if trained.can_fail:
        summary["success_rate"] = found.success_rate
    for figure in (name for name in family_of(model).mean_figures if name in trained.figures):
        summary[figure] = {name: jnp.mean(each.figures[figure]) for name, each in scores.items()}
    for index in range(len(trained.chances)):
        summary[limit_key(index)] = {name: each[index] for name, each in found.limit_probabilities.items()}
    gap = getattr(solution, "gap", None)
    for text in doubts(model, summary | ({} if gap is None else {"gap": gap})):
        warnings.warn(text, stacklevel=3)
    return summary, status_of((~jnp.all(jnp.array([each.sound for each in scores.values()])), Status.UNDEFINED))


def doubts(model: Problem, summary: Mapping[str, Any]) -> list[str]:
    """What the scores warn of. They are read from the summary, which is all that a saved run keeps of them."""
    if "objective_by_rule" not in summary or any(known(value) is None for value in jax.tree.leaves(summary)):
        return []
    figures = jax.tree.map(lambda value: float(np.asarray(known(value))), summary)
    found, sign, limits = [], 1 if outline_of(model).maximise else -1, dynamics.limits_of(model)
    is_split = any(getattr(shock, "held_out", None) is not None for shock in model.shocks.values())
    fitted, scored = figures["training_objective"], figures["objective_by_rule"][FITTED]
    error = np.hypot(figures["training_objective_error"], figures["objective_error_by_rule"][FITTED])
    if sign * (fitted - scored) > max(2 * error, 0.002 * abs(scored)) and is_split:
        found.append(
            f"The rule may be overfitted: it scores {number(fitted)} on the paths that it was fitted to, and "
            f"{number(scored)} on those held out, which may also be harder. Trust the second, and try a simpler "
            "solver.rule or more scenarios."
        )
    for name, gap in figures.get("difference", {}).items():
        if sign * gap > max(2 * figures["difference_error"][name], figures.get("gap", 0)) and limits is None:
            found.append(f"On held-out paths the strategy {name!r} beats the fitted rule.")
        if np.isnan(figures["cost_percent"][name]):
            found.append(f"No rise in resources makes the strategy {name!r} match the fitted rule, so it has no cost.")
    if limits is not None:
        for index, wanted in enumerate(np.asarray(known(limits.bounds.probability))):
            if (chance := figures[limit_key(index)][FITTED]) < float(wanted):
                found.append(f"Held-out paths give only {percent(chance)} against {limits.in_words(index)}.")
    return found


def plus_minus(value: Any, error: Any) -> str:
    """A value with its standard error."""
    return f"{number(value)} ± {number(error, 2)}"


def scores_section(run: Run) -> Section:
    """The report's table of every rule's scores."""
    model: Any = run.study.model
    summary, outline, limits = run.summary, outline_of(model), dynamics.limits_of(model)
    shares = {"Success": "success_rate"} if "success_rate" in summary else {}
    shares |= {f"Limit {index + 1}": limit_key(index) for index in range(outline.limits)}
    rows = [
        [
            name,
            plus_minus(summary["objective_by_rule"][name], summary["objective_error_by_rule"][name]),
            "" if name == FITTED else plus_minus(summary["difference"][name], summary["difference_error"][name]),
            *(percent(summary[key][name]) for key in shares.values()),
        ]
        for name in (FITTED, *run.study.strategies)
    ]
    words = dynamics.stated(model, "objective").words if outline.criterion else outline.objective.replace("_", " ")
    text = (
        f"All rules meet the same paths, none of which the rule was fitted to. The objective is the {words}, and "
        f"{'more' if outline.maximise else 'less'} is better. Differences from the fitted rule are paired, and ± gives "
        "one standard error."
    )
    if "success_rate" in summary:
        text += " Success is never living to see the money run out within the plan. Spending may still be cut."
    text += "".join(f" Limit {n + 1} asks for {limits.in_words(n)}." for n in range(outline.limits) if limits)
    return Section("Held-out scores", text, (), Listing(["Rule", "Objective", "Difference", *shares], rows))
