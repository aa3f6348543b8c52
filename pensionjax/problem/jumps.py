"""Derivatives through discrete decisions.

A change in a parameter moves some paths across the threshold of a decision. Each path's own derivative misses that, and
so a mean of those is wrong. The value of the optimum is spared, since at a threshold both options are worth the same.
"""

import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import Tracer

from pensionjax.core.classes import is_built_in
from pensionjax.core.compiled import is_transformed
from pensionjax.core.parts import known
from pensionjax.core.registry import family_of
from pensionjax.core.results import Result, Simulation
from pensionjax.numerics.dependence import dependence
from pensionjax.numerics.refusal import with_derivative_only_if, without_derivative
from pensionjax.problem import dynamics
from pensionjax.problem.grid.rule import GridRule
from pensionjax.problem.model import Problem
from pensionjax.problem.outline import outline_of
from pensionjax.problem.record import Record
from pensionjax.problem.rules import Limited, networks_in

R = TypeVar("R", bound=Result)
_OF_PATHS = ("outcomes", "means", "mean_errors", "history", "alive")
_VALUES = ("certainty_equivalent", "percent")  # the second is a cost's


def _on_paths(model: Problem, rule: Any) -> tuple[Problem, Any]:
    family: Any = family_of(model)
    return family.on_paths(model, rule)


def jumping_decisions(model: Problem, rule: Any = None) -> tuple[str, ...]:
    """The discrete decisions that make the derivatives of simulated means wrong, under `rule` or else the optimum."""
    if is_built_in(type(model)):
        return ()
    outline = outline_of(model)
    names = () if outline.is_certain or not outline.continuous else outline.discrete
    names = tuple(name for name in names if name not in outline.tasted)
    if rule is None or not names:
        return names

    def decisions(state: dict[str, Array]) -> dict[str, Array]:
        problem, own = _on_paths(model, rule)
        rest = Record({name: value for name, value in state.items() if name != "date"})
        return dict(dynamics.choose(problem, state["date"], rest, own).choice)

    reads = dependence(decisions, {"date": dynamics.first_date(model), **dynamics.start_of(model)[0]})
    return tuple(name for name in names if reads[name].intersection(outline.continuous))


def reason(model: Problem, rule: Any = None) -> str | None:
    """Why a mean over the paths of `rule`, or else of the optimum, has no derivative; or None if it has one."""
    if not (names := jumping_decisions(model, rule)):
        return None
    return (
        f"the discrete decision {names[0]} depends on a continuous state, and a derivative along paths misses those "
        "that switch. Give the decision taste shocks with pj.Options(..., taste=...), or take differences with sweep"
    )


def _is_optimum(model: Problem, rule: Any) -> Array | bool:
    """Whether `rule` is that of `model` on a grid or by ascent, at these very parameters."""
    is_solved = isinstance(rule, GridRule) or (isinstance(rule, Limited) and networks_in(rule))
    if not is_solved or jax.tree.structure(rule.problem) != jax.tree.structure(model):
        return False
    pairs = zip(jax.tree.leaves(rule.problem), jax.tree.leaves(model), strict=True)
    return dynamics.every(jnp.array_equal(*pair) for pair in pairs)


def _captured(model: Problem, rule: Any) -> list[Any]:
    """The arrays that `rule` reads, those that a plain function holds included."""
    return list(jax.make_jaxpr(lambda state: rule(state))(family_of(model).blank_state(model)).consts)


def guarded(model: Problem, rule: Any, result: R) -> R:
    """A `result` of sampling under `rule`, in which every derivative that would be wrong is refused."""
    if not jumping_decisions(model):
        return result
    has_function = any(map(callable, jax.tree.leaves(rule)))
    if not (has_function or is_transformed((model, rule))) or not (why := reason(model, rule)):
        return result
    names: list[str] = list(_OF_PATHS if isinstance(result, Simulation) else ())
    values = {name: getattr(result, name) for name in _VALUES if hasattr(result, name)}
    if (seen := known(is_optimum := _is_optimum(model, rule))) is None:
        values = {name: with_derivative_only_if(is_optimum, value) for name, value in values.items()}
    elif not seen:
        names += values
    if not names:
        return dataclasses.replace(result, **values)
    sources = model, _captured(model, rule) if has_function else rule
    message = f"Simulated results have no derivative here: {why}."
    refused = without_derivative({name: getattr(result, name) for name in names}, sources, message)
    return dataclasses.replace(result, **(values | refused))


def guarded_on_grid(model: Problem, rule: Any, result: R) -> R:
    """The grid's value of `rule`, with no derivative in the rule's own numbers if they may move a threshold."""
    if rule is None or isinstance(rule, GridRule) or not jumping_decisions(model):
        return result
    sources = _captured(model, rule) if any(map(callable, jax.tree.leaves(rule))) else rule
    if not any(isinstance(x, Tracer) for x in jax.tree.leaves(sources)) or not (why := reason(model, rule)):
        return result
    message = f"The value has no derivative in this rule's own numbers: {why}."
    refused = without_derivative(jnp.zeros(()), sources, message)
    return dataclasses.replace(result, certainty_equivalent=result.certainty_equivalent + refused)


def guarded_summary(model: Problem, summary: dict[str, Array]) -> dict[str, Array]:
    """The `summary` of an optimum, in which the derivatives of the means of its figures are refused if wrong."""
    if not (why := reason(model)) or not is_transformed(model):
        return summary
    figures = {name: x for name, x in summary.items() if family_of(model).result_without_derivative(model, name)}
    if not figures:
        return summary
    return summary | without_derivative(figures, model, f"There is no derivative of {' or '.join(figures)}: {why}.")
