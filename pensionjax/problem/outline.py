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

from pensionjax.core.tracing import in_users_terms
from pensionjax.numerics.dependence import dependence, downstream
from pensionjax.problem import dynamics
from pensionjax.problem.criteria import OnPaths
from pensionjax.problem.model import Problem
from pensionjax.problem.ranges import Interval, Options
from pensionjax.problem.record import Record
from pensionjax.problem.recursive import Recursive, Rewards
from pensionjax.problem.utility import Utility

MOST_STATES = 3
MOST_DECISIONS = 5

_Key = tuple[str, str]  # the kind of one of a step's inputs or outputs, and its name
_CHOICE: _Key = ("choice", "")
_ENDING: _Key = ("ending", "")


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
        criterion: whether the objective is a `Criterion`.
        limits: how many limits on probabilities there are.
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
    criterion: bool
    limits: int
    obstacle: str
    exogenous: tuple[str, ...] = ()
    endogenous: tuple[str, ...] = ()
    outer: tuple[str, ...] = ()
    inner: tuple[str, ...] = ()
    shared: bool = False
    inner_factors: int = 0
    has_terminal: bool = False

    @property
    def held_out(self) -> bool:
        """Whether its rules are fitted to some paths, and compared with each other on others."""
        return self.criterion or self.limits > 0


def outline_of(problem: Problem) -> Outline:
    """The outline. Finding it also raises for most mistakes in the problem's methods."""
    leaves, structure = jax.tree.flatten(problem)
    with in_users_terms():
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
    if dynamics.limits_of(problem) is not None:
        return "a limit on a probability has no Bellman equation"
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
    date = dynamics.first_date(problem)
    state, _ = dynamics.start_of(problem)
    chosen = dynamics.first_decisions(problem)
    discrete = {name: len(span.axis.nodes) for name, span in chosen.ranges.items() if isinstance(span, Options)}
    fractions = len(chosen.place[0])
    obstacle = _obstacle(problem, date, state, fractions)
    objective, limits = dynamics.objective_of(problem), dynamics.limits_of(problem)
    outline = Outline(
        dates=len(dynamics.dates_of(problem)),
        fractions=fractions,
        options=math.prod(discrete.values()),
        discrete=tuple(discrete),
        continuous=tuple(name for name, span in dynamics.states_of(problem).items() if isinstance(span, Interval)),
        objective=objective.name,
        maximise=objective.maximise,
        is_utility=isinstance(objective, Utility),
        has_influence=objective.has_influence,
        is_certain=not dynamics.shocks_of(problem),
        criterion=isinstance(objective, OnPaths),
        limits=0 if limits is None else len(limits.outcomes),
        obstacle=obstacle,
    )
    return outline if obstacle else _separated(outline, problem, date, state, chosen.choice)


def _step_dependence(
    problem: Problem, objective: Recursive, date: jax.Array, state: Record, choice: Record
) -> dict[_Key, set[_Key]]:
    """Which states, decisions and shocks each next state, each shock's quadrature and the objective's ending read."""
    shocks = dynamics.shocks_of(problem)

    def step(inputs: dict[_Key, Any]) -> dict[_Key, Any]:
        now = Record({name: inputs["state", name] for name in state})
        drawn = {  # as an input, a shock is the number of its outcome
            name: jax.tree.map(itemgetter(inputs["shock", name]), dynamics.quadrature(shock, 2, date, now))
            for name, shock in shocks.items()
        }
        shock = Record({name: outcome.values for name, outcome in drawn.items()})
        later, _ = dynamics.advance(problem, date, now, inputs[_CHOICE], shock)
        return (
            {("state", name): later[name] for name in state}
            | {("shock", name): outcome for name, outcome in drawn.items()}
            | {_ENDING: objective.ending(jnp.int32(0), now, inputs[_CHOICE], shock, later)}
        )

    states = {("state", name): value for name, value in state.items()}
    outcomes = {("shock", name): jnp.int32(0) for name in shocks}
    return dependence(step, states | outcomes | {_CHOICE: choice})


def _separated(outline: Outline, problem: Problem, date: jax.Array, state: Record, choice: Record) -> Outline:
    """`outline`, with its states and shocks taken apart."""
    shocks, objective = dynamics.shocks_of(problem), dynamics.objective_of(problem)
    assert isinstance(objective, Recursive)
    reads = _step_dependence(problem, objective, date, state, choice)
    states = {("state", name) for name in state}
    endogenous = downstream({key: reads[key] for key in states}, _CHOICE)
    exogenous = states - endogenous

    def shocks_behind(keys: set[_Key]) -> set[str]:
        return {name for key in keys for kind, name in reads[key] if kind == "shock"}

    inner = shocks_behind(endogenous | {_ENDING})
    inner |= {name for name in shocks if reads["shock", name] & endogenous}

    def inner_outcomes(nodes: int) -> int:
        return math.prod(len(dynamics.quadrature(shocks[name], nodes, date, state).probabilities) for name in inner)

    # A second node doubles the outcomes for each normal factor. With one node, only the discrete outcomes are left.
    normal_factors = math.log2(inner_outcomes(2) / inner_outcomes(1))
    return outline._replace(
        exogenous=tuple(name for name in state if ("state", name) in exogenous),
        endogenous=tuple(name for name in state if ("state", name) in endogenous),
        outer=tuple(name for name in shocks if name not in inner),
        inner=tuple(name for name in shocks if name in inner),
        shared=bool(inner & shocks_behind(exogenous)),
        has_terminal=isinstance(objective, Rewards) and objective.terminal is not None,
        inner_factors=round(normal_factors + math.log(inner_outcomes(1), 7)),
    )
