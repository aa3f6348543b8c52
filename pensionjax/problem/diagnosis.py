"""Saying what went wrong in a problem, in its own terms.

The solvers only notice that something is undefined. After a failure, the search here finds the first date and state
where it is, and repeats that one step outside `jit` to name the cause.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from operator import itemgetter
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core.errors import InputError
from pensionjax.core.methods import MonteCarlo
from pensionjax.numerics import newton, search
from pensionjax.problem import dynamics, rollout
from pensionjax.problem.dynamics import Chosen
from pensionjax.problem.grid import induction
from pensionjax.problem.grid.bellman import Bellman, Stage
from pensionjax.problem.grid.sizes import Layout, Sizes
from pensionjax.problem.model import Problem
from pensionjax.problem.outline import outline_of
from pensionjax.problem.ranges import Interval, Options
from pensionjax.problem.record import Record
from pensionjax.problem.recursive import Recursive

_CHUNK_PAIRS = 2_048


def _shown(value: Any) -> str:
    array = np.asarray(value)
    return f"{array.item():g}" if not array.ndim and array.dtype != bool else str(np.round(array + 0.0, 6).tolist())


def _listed(values: Mapping[str, Any]) -> str:
    flat = {name: jax.tree.leaves(value) for name, value in values.items()}
    return ", ".join(f"{name} = {' '.join(map(_shown, leaves)):.120}" for name, leaves in flat.items())


def _first_unsound(sound: Mapping[str, Array]) -> str | None:
    return next((name for name, flag in sound.items() if not flag), None)


def _decision_fault(chosen: Chosen) -> str | None:
    for name, span in chosen.ranges.items():
        if chosen.held[name].sound and np.isfinite(chosen.held[name].value).all():
            continue
        if isinstance(span, Options):
            if span.allowed is not None and not np.any(span.allowed):
                return f"no option of {name} is allowed"
            return f"the rule gives {name} a value that is not among its options {_shown(span.axis.nodes)}"
        limits = f"from {_shown(span.low)} to {_shown(span.high)}"
        if np.isnan(span.low).any() or np.isnan(span.high).any():
            return f"choices gives NaN as a limit of {name}"
        if np.any(np.greater(span.low, span.high)):
            return f"the limits of {name} are empty: {limits}"
        if not isinstance(span, Interval) and not np.isnan(chosen.held[name].value).any():
            return f"the limits of {name}, {limits}, leave no weights that sum to 1"
        if np.isinf(span.low).any() or np.isinf(span.high).any():
            return f"the limits of {name} must be finite for a solver to search them, but run {limits}"
        return f"the rule gives NaN for {name}"
    return None


def _step_fault(problem: Problem, row: int, state: Record, chosen: Chosen, shocks: Iterable[Record]) -> str | None:
    """What is undefined in one step under any of `shocks`, with the date and the state."""
    dates, objective = jnp.asarray(dynamics.dates_of(problem)), dynamics.objective_of(problem)
    date, choice, number = dates[row], chosen.choice, jnp.asarray(row)
    where = f"At date {_shown(date)}, in the state {_listed(state)}"
    if fault := _decision_fault(chosen):
        return f"{where}, {fault}."
    if choice:
        where += f", with {_listed(choice)}"
    if isinstance(objective, Recursive):
        for name, value in objective.current(number, state, choice)._asdict().items():
            if np.isnan(jax.tree.leaves(value)).any():
                if name in ("weights", "survival"):
                    return f"{where}, the objective's survival is NaN or outside [0, 1]."
                return f"{where}, the objective's {name.removeprefix('log_')} is NaN."
    for shock in shocks:
        after = f"{where} and the shock {_listed(shock)}" if shock else where
        next_state, sound = dynamics.advance(problem, date, state, choice, shock)
        if (name := _first_unsound(sound)) is not None:
            value = problem.step(date, state, choice, shock)[name]
            odd = "" if np.isnan(value).any() else ", which is not among its options"
            return f"{after}, step gives {name} = {_shown(value).replace('nan', 'NaN')}{odd}."
        ending = objective.ending(number, state, choice, shock, next_state) if isinstance(objective, Recursive) else ()
        if np.isnan(jax.tree.leaves(ending)).any():
            return f"{after}, the terminal payoff, estate or growth is NaN in the next state {_listed(next_state)}."
    return None


def _chosen(problem: Problem, date: Array, state: Record, rule: Any) -> Chosen:
    """The decisions of `rule`, which runs under `jit` as it did when it failed."""
    wanted = eqx.filter_jit(lambda rule, state: rule(state))(rule, Record(date=date) | state)
    return dynamics.choose(problem, date, state, lambda _: wanted)


def _start_fault(problem: Problem) -> str | None:
    start, sound = dynamics.start_of(problem)
    if (name := _first_unsound(sound)) is not None:
        return f"start gives {name} = {_shown(problem.start()[name])}, which that state cannot be."
    return _shock_fault(problem, dynamics.first_date(problem), start)


def _trials(decisions: int, scan: int) -> Array:
    """The fractions of the search's coarse scan that lie inside the limits, shape (decisions, trials)."""
    cube = search.coarse_scan(decisions, scan) if decisions else np.zeros((0, 1))
    return newton.fraction(jnp.asarray(cube[:, search.is_interior(cube)]))


@eqx.filter_jit
def _undefined(problem: Problem, rule: Any, sizes: Sizes, stage: Stage) -> Array:
    """Where a stage's score is NaN: by trial, option and node, or under `rule` by branch and node."""
    bellman = Bellman.of(problem, Layout.of(outline_of(problem), sizes))
    outline, count = bellman.outline, bellman.mesh.count
    if rule is None:
        options = jnp.broadcast_to(jnp.arange(outline.options)[:, None], (outline.options, count))
        trials, sound = _trials(outline.fractions, sizes.scan)[..., None, None] + 0 * options, jnp.array(True)
    else:
        (fractions, options, _), sound = induction.decisions_of(rule, bellman, stage)
        trials = fractions[:, None]
    continuation = bellman.continuation(stage, jnp.ones(count))

    def at(nodes: Array, options: Array, trials: Array) -> Array:
        return induction.scores_at(bellman, stage.row, continuation, bellman.points(stage, nodes, options), trials)

    numbers_each = trials.shape[1] * len(options) * bellman.inner_outcomes
    return jnp.isnan(bellman.mesh.tabulate(at, numbers_each, options, trials)) | ~sound


def _shock_fault(problem: Problem, date: Array, state: Record) -> str | None:
    for name, shock in dynamics.shocks_of(problem).items():
        try:
            shock.quadrature(1, date, state)
        except InputError as error:
            return f"At date {_shown(date)}, in the state {_listed(state)}, the shock {name} is undefined. {error}"
    return None


def _every_outcome(problem: Problem, nodes: Mapping[str, int], date: Array, state: Record) -> Iterator[Record]:
    shocks, outcomes = dynamics.shocks_of(problem), []
    for name, shock in shocks.items():
        values, chances = jax.device_get(dynamics.quadrature(shock, nodes[name], date, state))
        outcomes.append([jax.tree.map(itemgetter(number), values) for number in np.flatnonzero(chances)])
    for values in itertools.product(*outcomes):
        yield Record(dict(zip(shocks, jax.tree.map(jnp.asarray, values), strict=True)))


def on_grid(problem: Problem, rule: Any, sizes: Sizes) -> str | None:
    """The first fault at a node, under `rule` or, if that is None, under the search's trial decisions."""
    if fault := _start_fault(problem):
        return fault
    bellman = Bellman.of(problem, Layout.of(outline_of(problem), sizes))
    stages = induction.stages(bellman.outline.dates)
    for number in [induction.START, 0, *range(2, len(stages.row))]:
        stage = jax.tree.map(itemgetter(number), stages)
        places = np.argwhere(np.asarray(_undefined(problem, rule, sizes, stage)))
        if not len(places):
            continue
        trial, option, node = places[0]
        date = bellman.dates[stage.row]
        state = jax.tree.map(itemgetter(0), induction.states_at(bellman, stage, jnp.int32([node])))
        if rule is None:
            fractions = _trials(bellman.outline.fractions, sizes.scan)[:, trial]
            chosen = dynamics.choose_at(problem, date, state, fractions, option)
        else:
            chosen = _chosen(problem, date, bellman.mesh.inside(state), rule)
        outcomes = _every_outcome(problem, dict(sizes.nodes), date, state)
        fault = _shock_fault(problem, date, state) or _step_fault(problem, int(stage.row), state, chosen, outcomes)
        if fault and number != induction.START:
            fault += " The grid visits every state in the ranges, and not only those that paths reach."
        return fault
    return None


@eqx.filter_jit
def _faults_on_paths(problem: Problem, rule: Any, key: Array, pairs: Array, training: bool) -> tuple[Any, Array, Array]:
    """Some paths, the dates on which each is undefined, and whether its outcome is."""
    found, objective = rollout.rollout(problem, rule, key, pairs, training=training), dynamics.objective_of(problem)
    bad, outcome = ~found.sound_until, jnp.zeros(len(found.sound))
    if isinstance(objective, Recursive):

        def terms(path: Any) -> Array:
            rows = jnp.arange(len(path.date))
            now = jax.vmap(objective.current)(rows, path.state, path.choice)
            return sum(jax.tree.leaves(now), jnp.zeros(()))

        bad |= jnp.isnan(found.each(terms))
    if not objective.pilot:
        outcome = found.each(lambda path: sum(map(jnp.sum, jax.tree.leaves(objective.outcome(path)))))
    return found.paths, bad, outcome


def on_paths(problem: Problem, rule: Any, sampling: MonteCarlo, key: Array, training: bool = False) -> str | None:
    """The first fault in the first chunk of paths that has one."""
    if fault := _start_fault(problem):
        return fault
    pairs = math.ceil(rollout.within_reach(problem, sampling, training).paths / 2)
    for first in range(0, pairs, _CHUNK_PAIRS):
        numbers = jnp.minimum(first + jnp.arange(min(pairs, _CHUNK_PAIRS)), pairs - 1)
        paths, undefined, outcomes = _faults_on_paths(problem, rule, key, numbers, training)
        if np.any(undefined):
            row, path = np.argwhere(np.asarray(undefined))[0]
        elif not np.isfinite(outcomes).all():
            row, path = len(paths.date) - 1, np.argmin(np.isfinite(outcomes))
        else:
            continue
        date = paths.date[row]
        state, shock = jax.tree.map(itemgetter((row, ..., path)), (paths.state, paths.shock))
        if fault := _shock_fault(problem, date, state):
            return fault
        if fault := _step_fault(problem, int(row), state, _chosen(problem, date, state, rule), [shock]):
            return fault
        final = jax.tree.map(itemgetter((..., path)), paths.final)
        return (
            f"The objective is {_shown(outcomes[path])} on a path that ends in the state {_listed(final)}. "
            "Keep the rule away from where a reward is infinite, such as zero consumption."
        )
    return None
