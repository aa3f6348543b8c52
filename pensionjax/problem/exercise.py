"""One call of each of a problem's own methods, whose trace shows whether any now computes something else."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.core.classes import is_built_in
from pensionjax.core.code import nudged
from pensionjax.problem import dynamics, rollout
from pensionjax.problem.criteria import OnPaths
from pensionjax.problem.model import Problem
from pensionjax.problem.objectives import Path
from pensionjax.problem.record import Record
from pensionjax.problem.recursive import Recursive

_PATHS = 64


def _on_paths(problem: Problem, objective: Any, path: Path) -> Iterator[Any]:
    def many(tree: Any) -> Any:
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (_PATHS, *jnp.shape(x))), tree)

    objective = objective.informed(many(path)) if objective.pilot else objective
    outcomes = many(objective.outcome(path))
    yield objective.estimate(outcomes), objective.merit(outcomes), objective.merit_influence(outcomes)
    if isinstance(objective, OnPaths):
        first = jax.tree.leaves(outcomes)[0]
        yield objective.criterion.risk(first), objective.criterion.penalty(first, jnp.zeros(()))


def exercise(problem: Problem, nudge: Array, start: Record | None = None) -> Iterator[Any]:
    """All that the solvers ask of `problem`, at its own start or another. That is traced, so no branch is left out."""
    dates, date, row = dynamics.dates_of(problem), dynamics.first_date(problem), jnp.int32(0)
    yield dates, problem.resource, {name: vars(span) for name, span in dynamics.states_of(problem).items()}
    yield (state := nudged(start or dynamics.start_of(problem)[0], nudge))
    chosen = dynamics.choose_at(problem, date, state, None, 0)
    yield {name: vars(span) for name, span in chosen.ranges.items()}
    choice, shock = nudged((chosen.choice, dynamics.some_shock(problem, date, state)), nudge)
    for each in dynamics.shocks_of(problem).values():
        yield type(each).__name__, getattr(each, "nodes", None), each.available(True), each.available(False)
        if not is_built_in(type(each)):
            yield each.quadrature(3, date, state), dynamics.log_probabilities(problem, state)
    later, observed = (
        dynamics.advance(problem, date, state, choice, shock)[0],
        dynamics.observations(problem, date, state, choice),
    )
    yield later, observed
    objective, limits = dynamics.objective_of(problem, start), dynamics.limits_of(problem)
    yield objective.name, objective.maximise, type(objective).__name__, getattr(problem, "scored_paths", None)
    once = state, choice, observed, shock, later
    each = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(dates), *x.shape)), once)
    path = Path._make([jnp.asarray(dates), *each, later])
    if isinstance(objective, Recursive):
        now, ending = objective.current(row, state, choice), objective.ending(row, state, choice, shock, later)
        yield now, ending, objective.reported(nudge), getattr(objective, "powers", None)
        yield objective.present_bias, objective.naive
        if not is_built_in(type(objective)):
            yield objective.bellman(now, nudge[None], jax.tree.map(lambda x: x[None], ending), jnp.ones(1))
    if not isinstance(objective, Recursive) or isinstance(objective, OnPaths) or not is_built_in(type(objective)):
        yield from _on_paths(problem, objective, path)
    yield dynamics.figures(problem, path)
    if limits is not None:
        yield limits.bounds, [rollout.outcome_of(problem, outcome, path) for outcome in limits.outcomes]
    yield getattr(dynamics.stated(problem, "member"), "__dict__", None)
    if type(problem).enriched is not Problem.enriched and start is None:
        yield jax.tree.leaves(problem.enriched(1 + nudge))
