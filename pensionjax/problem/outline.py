"""A problem's structure, found once by tracing it: its decisions, and which states and shocks can be taken apart.

A state is *exogenous* if its next value depends on no decision, even through other states. A shock is *outer* if only
exogenous states depend on it. The grid averages over outer shocks, and interpolates in exogenous states, once for each
date. Only the rest is repeated for every trial decision.
"""

import functools
import math
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from pensionjax.numerics.dependence import dependence
from pensionjax.problem import dynamics
from pensionjax.problem.model import Problem
from pensionjax.problem.objectives import Recursive, Rewards
from pensionjax.problem.ranges import Interval, Options
from pensionjax.problem.record import Record
from pensionjax.problem.utility import Utility

MOST_STATES = 3
MOST_DECISIONS = 5


class Outline(NamedTuple):
    """What is fixed about a problem, whatever its parameters.

    Attributes:
        dates: how many there are.
        fractions: the dimensions of its continuous decisions.
        options: the combinations of its discrete decisions.
        discrete: the names of those.
        continuous: the names of its continuous states.
        objective: the objective's name.
        maximise: whether more of its value is better.
        is_utility: whether that is a certainty equivalent of consumption.
        has_influence: whether its estimate says how each path bears on it.
        is_certain: whether there are no shocks.
        obstacle: why the grid cannot take it, or "" if it can. The rest is empty unless it can.
        exogenous, endogenous: the names of the states of each kind.
        outer, inner: the names of the shocks of each kind.
        shared: whether an exogenous state depends on an inner shock too.
        inner_factors: the normal factors among the inner shocks, with any seven other outcomes counted as one.
        has_terminal: whether rewards have a terminal payoff, which is likely to have a kink.
    """

    dates: int
    fractions: int
    options: int
    discrete: tuple[str, ...]
    continuous: tuple[str, ...]
    objective: str
    maximise: bool
    is_utility: bool
    has_influence: bool
    is_certain: bool
    obstacle: str
    exogenous: tuple[str, ...] = ()
    endogenous: tuple[str, ...] = ()
    outer: tuple[str, ...] = ()
    inner: tuple[str, ...] = ()
    shared: bool = False
    inner_factors: int = 0
    has_terminal: bool = False


def outline_of(problem: Problem) -> Outline:
    """The outline. Finding it also raises for most mistakes in the problem's methods."""
    leaves, structure = jax.tree.flatten(problem)
    return _outline(structure, tuple(jnp.shape(leaf) for leaf in leaves))


@functools.lru_cache(maxsize=256)
def _outline(structure: Any, shapes: tuple[tuple[int, ...], ...]) -> Outline:
    found = []
    blank = structure.unflatten([jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes])
    jax.eval_shape(lambda problem: found.append(_traced(problem)), blank)
    return found[0]


def _is_infinite(end: Any) -> bool:
    return isinstance(end, float) and math.isinf(end)


def _obstacle(problem: Problem, date: jax.Array, state: Record, fractions: int) -> str:
    spans = {name: span for name, span in dynamics.states_of(problem).items() if isinstance(span, Interval)}
    if not isinstance(dynamics.objective_of(problem), Recursive):
        return "its objective is a function of whole paths"
    if len(spans) > MOST_STATES or any(state[name].ndim for name in spans):
        return f"it has more than {MOST_STATES} continuous states, or one that is an array"
    if fractions > MOST_DECISIONS:
        return f"it has more than {MOST_DECISIONS} continuous decisions"
    for name, span in spans.items():
        if _is_infinite(span.low) or _is_infinite(span.high):
            return f"the state {name} has no finite range"
    for name, shock in dynamics.shocks_of(problem).items():
        if shock.quadrature(1, date, state) is None:
            return f"the shock {name} can only be sampled"
    return ""


def _traced(problem: Problem) -> Outline:
    dates, (state, _) = jnp.asarray(dynamics.dates_of(problem)), dynamics.start_of(problem)
    chosen = dynamics.choose_at(problem, dates[0], state, None, 0)
    discrete = {name: len(span.axis.nodes) for name, span in chosen.ranges.items() if isinstance(span, Options)}
    continuous = tuple(name for name, span in dynamics.states_of(problem).items() if isinstance(span, Interval))
    fractions = len(chosen.place[0])
    obstacle = _obstacle(problem, dates[0], state, fractions)
    objective = dynamics.objective_of(problem)
    outline = Outline(
        len(dates),
        fractions,
        math.prod(discrete.values()),
        tuple(discrete),
        continuous,
        objective.name,
        objective.maximise,
        isinstance(objective, Utility),
        objective.has_influence,
        not dynamics.shocks_of(problem),
        obstacle,
    )
    return outline if obstacle else _separated(outline, problem, dates[0], state, chosen.choice)


def _separated(outline: Outline, problem: Problem, date: jax.Array, state: Record, choice: Record) -> Outline:
    shocks, objective = dynamics.shocks_of(problem), dynamics.objective_of(problem)
    assert isinstance(objective, Recursive)

    def transition(inputs: dict[tuple[str, str], Any]) -> dict[tuple[str, str], Any]:
        now, choice = Record({name: inputs["state", name] for name in state}), inputs["choice", ""]
        drawn = {
            name: jax.tree.map(itemgetter(inputs["shock", name]), dynamics.quadrature(shock, 2, date, now))
            for name, shock in shocks.items()
        }
        shock = Record({name: value for name, (value, _) in drawn.items()})
        later, _ = dynamics.advance(problem, date, now, choice, shock)
        return (
            {("state", name): later[name] for name in state}
            | {("shock", name): both for name, both in drawn.items()}
            | {("ending", ""): objective.ending(jnp.int32(0), now, choice, shock, later)}
        )

    inputs = {("state", name): value for name, value in state.items()} | {("choice", ""): choice}
    reads = dependence(transition, inputs | {("shock", name): jnp.int32(0) for name in shocks})

    exogenous = set(state)

    def is_apart(key: tuple[str, str]) -> bool:
        return all(kind == "shock" or (kind == "state" and name in exogenous) for kind, name in reads[key])

    def shocks_behind(*keys: tuple[str, str]) -> set[str]:
        return {name for key in keys for kind, name in reads[key] if kind == "shock"}

    while dependent := {name for name in exogenous if not is_apart(("state", name))}:
        exogenous -= dependent
    inner = shocks_behind(("ending", ""), *(("state", name) for name in state if name not in exogenous))
    inner |= {name for name in shocks if not is_apart(("shock", name))}

    def outcomes(nodes: int) -> int:
        return math.prod(len(dynamics.quadrature(shocks[name], nodes, date, state).probabilities) for name in inner)

    return outline._replace(
        exogenous=tuple(name for name in state if name in exogenous),
        endogenous=tuple(name for name in state if name not in exogenous),
        outer=tuple(name for name in shocks if name not in inner),
        inner=tuple(name for name in shocks if name in inner),
        shared=bool(inner & shocks_behind(*(("state", name) for name in exogenous))),
        has_terminal=isinstance(objective, Rewards) and objective.terminal is not None,
        inner_factors=round(math.log2(outcomes(2) / outcomes(1)) + math.log(outcomes(1), 7)),
    )
