"""A problem's structure, found once by tracing it: its decisions, and which states and shocks can be taken apart.

A state is *exogenous* if its next value depends on no decision, even through other states. A shock is *outer* if only
exogenous states depend on it. The grid averages over outer shocks, and interpolates in exogenous states, once for each
date. Only the rest is repeated for every trial decision, or for every post-decision state where there is a `Split`.
"""

import functools
import itertools
import math
import re
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from pensionjax.core.code import dropped_with_programs
from pensionjax.core.errors import InputError
from pensionjax.core.tracing import in_users_terms
from pensionjax.numerics.cuts import Halves, halves
from pensionjax.numerics.dependence import dependence, downstream
from pensionjax.problem import dynamics
from pensionjax.problem.criteria import OnPaths
from pensionjax.problem.grid.quadratures import is_plain_normal, unfixed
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


class ShockOutline(NamedTuple):
    """A shock has `outcomes` × nodes^`factors` outcomes. Its `nodes` are None unless it fixes them."""

    name: str
    factors: int
    outcomes: int
    nodes: int | None


class Split(NamedTuple):
    """How decisions act on the future through a post-decision state.

    Attributes:
        late: the numbers of the fractions that can be chosen once that state is known, such as a portfolio's.
        axes: a name for each of its continuous parts, such as savings.
        states: the exogenous and discrete states that it needs too.
        reads_option: whether it needs the discrete decisions.
    """

    late: tuple[int, ...]
    axes: tuple[str, ...]
    states: tuple[str, ...]
    reads_option: bool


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
        is_recursive: whether it has a Bellman equation.
        is_utility: whether its value is a certainty equivalent of consumption.
        has_influence: whether its estimate says how each path bears on it.
        is_certain: whether there are no shocks.
        criterion: whether the objective is a `Criterion`.
        limits: how many limits on probabilities there are.
        tasted: the names of the discrete decisions that have taste shocks.
        is_biased: whether the saver has a present bias.
        obstacle: why the grid cannot take it, or "" if it can. The rest is empty unless it can.
        exogenous, endogenous: the names of the states of each kind.
        outer, inner: the names of the shocks of each kind.
        shocks: each shock's outline.
        discrete_states: the name of each, and how many options it has.
        points: the nodes that each continuous state's range asks for, or None.
        suited_points: by name, those that suit the states of a built-in model.
        suited_shocks: the shocks of a built-in model, whose `nodes` may be refined.
        split: the post-decision state, if there is one.
        has_slopes: whether the problem's methods have forward derivatives.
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
    is_recursive: bool
    is_utility: bool
    has_influence: bool
    is_certain: bool
    criterion: bool
    limits: int
    tasted: tuple[str, ...]
    is_biased: bool
    obstacle: str
    exogenous: tuple[str, ...] = ()
    endogenous: tuple[str, ...] = ()
    outer: tuple[str, ...] = ()
    inner: tuple[str, ...] = ()
    shocks: tuple[ShockOutline, ...] = ()
    discrete_states: tuple[tuple[str, int], ...] = ()
    points: tuple[Any, ...] = ()
    suited_points: tuple[tuple[str, int], ...] = ()
    suited_shocks: tuple[str, ...] = ()
    split: Split | None = None
    has_slopes: bool = True
    inner_factors: int = 0
    has_terminal: bool = False

    @property
    def held_out(self) -> bool:
        """Whether its rules are fitted to some paths, and compared with each other on others."""
        return self.criterion or self.limits > 0

    @property
    def has_taste(self) -> bool:
        """Whether any decision has taste shocks."""
        return bool(self.tasted)

    @property
    def moved(self) -> tuple[str, ...]:
        """The states that are both continuous and endogenous."""
        return tuple(name for name in self.continuous if name in self.endogenous)

    def unseparated(self) -> "Outline":
        """The outline as if every state were endogenous."""
        return self._replace(
            exogenous=(), endogenous=self.exogenous + self.endogenous, outer=(), inner=self.outer + self.inner
        )


def outline_of(problem: Problem) -> Outline:
    """The outline. Finding it also raises for most mistakes in the problem's methods."""
    leaves, structure = jax.tree.flatten(problem)
    with in_users_terms():
        return _outline(structure, tuple(jnp.shape(leaf) for leaf in leaves))


@dropped_with_programs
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
    if (tasted := chosen.tasted) and not isinstance(objective, Rewards):
        raise InputError(f"The taste shocks of {tasted[0]} add to a reward, so they need Rewards or ExpectedUtility.")
    outline = Outline(
        dates=len(dynamics.dates_of(problem)),
        fractions=fractions,
        options=math.prod(discrete.values()),
        discrete=tuple(discrete),
        continuous=tuple(name for name, span in dynamics.states_of(problem).items() if isinstance(span, Interval)),
        objective=objective.name,
        maximise=objective.maximise,
        is_recursive=isinstance(objective, Recursive),
        is_utility=isinstance(objective, Utility),
        has_influence=objective.has_influence,
        is_certain=not dynamics.shocks_of(problem) and not tasted,
        criterion=isinstance(objective, OnPaths),
        limits=0 if limits is None else len(limits.outcomes),
        tasted=tasted,
        is_biased=getattr(objective, "present_bias", None) is not None,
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


def _shock_outline(name: str, shock: Any, date: jax.Array, state: Record) -> ShockOutline:
    # A second node doubles the outcomes for each normal factor. With one node, only the discrete outcomes are left.
    one, two = (len(dynamics.quadrature(unfixed(shock), nodes, date, state).probabilities) for nodes in (1, 2))
    return ShockOutline(name, round(math.log2(two / one)), one, shock.nodes if is_plain_normal(shock) else None)


def _separated(outline: Outline, problem: Problem, date: jax.Array, state: Record, choice: Record) -> Outline:
    """`outline`, with its states and shocks taken apart."""
    shocks, objective, spans = dynamics.shocks_of(problem), dynamics.objective_of(problem), dynamics.states_of(problem)
    assert isinstance(objective, Recursive)
    reads = _step_dependence(problem, objective, date, state, choice)
    states = {("state", name) for name in state}
    # A state that shares a shock with an endogenous one cannot be averaged apart from it, so it counts as one too.
    shared = {
        key: {state for state in states if key in reads[state]} | reads[key] for key in reads if key[0] == "shock"
    }
    for key in shared.keys() & reads[_ENDING]:
        shared[key].add(_CHOICE)
    coupled = downstream({key: reads[key] for key in states} | shared, _CHOICE)
    inner = {name for name in shocks if ("shock", name) in coupled}
    outlines = tuple(_shock_outline(name, shock, date, state) for name, shock in shocks.items())
    outline = outline._replace(
        exogenous=tuple(name for name in state if ("state", name) not in coupled),
        endogenous=tuple(name for name in state if ("state", name) in coupled),
        outer=tuple(name for name in shocks if name not in inner),
        inner=tuple(name for name in shocks if name in inner),
        shocks=outlines,
        discrete_states=tuple((name, span.axis.count) for name, span in spans.items() if isinstance(span, Options)),
        points=tuple(span.points for span in spans.values() if isinstance(span, Interval)),
        suited_points=tuple(getattr(problem, "_suited_points", {}).items()),
        suited_shocks=tuple(getattr(problem, "_suited_shocks", ())),
        has_slopes=_has_slopes(problem, objective, date, state),
        has_terminal=isinstance(objective, Rewards) and objective.terminal is not None,
        inner_factors=round(
            sum(
                each.factors + math.log(each.outcomes, 7)
                if each.nodes is None
                else each.factors * math.log(each.nodes, 7)
                for each in outlines
                if each.name in inner
            )
        ),
    )
    # The states that the shocks' outcomes and the exogenous states' next values depend on.
    keys = [("shock", name) for name in shocks] + [("state", name) for name in outline.exogenous]
    behind = {name for key in keys for kind, name in reads[key] if kind == "state"}
    can_split = inner and objective._is_separable and not behind.intersection(outline.moved)
    return outline._replace(split=_split(problem, objective, outline, behind)) if can_split else outline


def _some_outcome(problem: Problem, date: jax.Array, state: Record) -> Record:
    """One outcome of each shock, as the grid has it."""
    outcomes = {name: dynamics.quadrature(x, 1, date, state).values for name, x in dynamics.shocks_of(problem).items()}
    return jax.tree.map(itemgetter(0), Record(outcomes))


def _has_slopes(problem: Problem, objective: Recursive, date: jax.Array, state: Record) -> bool:
    def everything(state: Record) -> Any:
        choice, shock = dynamics.choose_at(problem, date, state, None, 0).choice, _some_outcome(problem, date, state)
        later, _ = dynamics.advance(problem, date, state, choice, shock)
        return objective.current(jnp.int32(0), state, choice), objective.ending(
            jnp.int32(0), state, choice, shock, later
        )

    return not re.search("custom_vjp|callback|ffi_call", str(jax.make_jaxpr(everything)(state)))


def step_in_halves(problem: Problem, objective: Recursive, outline: Outline, late: tuple[int, ...]) -> Halves | None:
    """One step, cut at a post-decision state that has no more continuous parts than the endogenous state has.

    Its early inputs are the `moved` states and the other fractions. Its late ones are the `late` fractions and the
    shock. Both halves share the date's number, the option and the other states. It gives the objective's stakes, the
    next endogenous state and the ending.
    """
    dates, (start, _) = jnp.asarray(dynamics.dates_of(problem)), dynamics.start_of(problem)

    def step(early_inputs: tuple[Any, ...], late_inputs: tuple[Any, ...], shared: tuple[Any, ...]) -> tuple[Any, ...]:
        (moved, early_fractions), (late_fractions, shock), (row, option, others) = early_inputs, late_inputs, shared
        state, date = start | moved | others, dates[row]
        given = iter(early_fractions), iter(late_fractions)
        fractions = [next(given[number in late]) for number in range(outline.fractions)]
        choice = dynamics.choose_at(problem, date, state, fractions, option).choice
        endogenous, later = dynamics.coordinates(problem, date, state, choice, shock, outline.endogenous)
        stakes = objective._stakes(objective.current(row, state, choice))
        return stakes, endogenous, objective.ending(row, state, choice, shock, later)

    early_inputs = {name: start[name] for name in outline.moved}, [jnp.zeros(())] * (outline.fractions - len(late))
    late_inputs = [jnp.zeros(())] * len(late), _some_outcome(problem, dates[0], start)
    shared = jnp.int32(0), jnp.int32(0), {name: x for name, x in start.items() if name not in outline.moved}
    return halves(step, early_inputs, late_inputs, shared, len(outline.moved))


def _split(problem: Problem, objective: Recursive, outline: Outline, behind: set[str]) -> Split | None:
    """The split with every decision late that this date's reward does not depend on, or else with none late."""
    date, (start, _) = dynamics.first_date(problem), dynamics.start_of(problem)

    def current(fractions: dict[int, Any]) -> dict[str, Any]:
        chosen = dynamics.choose_at(problem, date, start, [fractions[number] for number in sorted(fractions)], 0)
        return {"current": objective.current(jnp.int32(0), start, chosen.choice)}

    early = dependence(current, {number: jnp.zeros(()) for number in range(outline.fractions)})["current"]
    for late in dict.fromkeys([tuple(number for number in range(outline.fractions) if number not in early), ()]):
        found = step_in_halves(problem, objective, outline, late) if len(late) < outline.fractions else None
        if found is not None and found.size:
            _, reads_option, *reads_states = found.reads
            others = sorted(name for name in start if name not in outline.moved)
            needed = behind.union(itertools.compress(others, reads_states))
            axes = tuple(f"(post-decision {number + 1})" for number in range(found.size))
            return Split(late, axes, tuple(name for name in others if name in needed), reads_option)
    return None
