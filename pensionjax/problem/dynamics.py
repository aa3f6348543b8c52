"""A problem's own methods, called for one state, with what they return checked. The grid and the paths share these."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from pensionjax.analysis.limits import Limits
from pensionjax.core.errors import InputError
from pensionjax.core.parts import real
from pensionjax.economy.shocks import Draws, Quadrature, Shock
from pensionjax.numerics.dependence import dependence, downstream
from pensionjax.numerics.walk import on_every_path
from pensionjax.problem.model import Problem, starts_of
from pensionjax.problem.objectives import Objective, Path, one_number, takes
from pensionjax.problem.ranges import Fraction, Held, Interval, Menu, Options, Pick, Range, Weights, closed_on
from pensionjax.problem.record import Record
from pensionjax.problem.utility import ExpectedUtility, Utility

_RESERVED = ("date", "keys", "values", "items", "get")


def every(flags: Iterable[Array | bool]) -> Array:
    """Whether all `flags` are true."""
    return functools.reduce(jnp.logical_and, flags, jnp.array(True))


def _named(value: Any, source: str, kind: Any = object, expected: str = "") -> Mapping[str, Any]:
    """`value`, after raising unless it maps names to instances of `kind`."""
    if not isinstance(value, Mapping) or not all(isinstance(name, str) for name in value):
        raise InputError(f"{source} must give a dict by name, not {type(value).__name__}.")
    for name, entry in value.items():
        if name in _RESERVED:
            raise InputError(f"{source} uses the name {name!r}, which is reserved. Choose another.")
        if not isinstance(entry, kind):
            raise InputError(f"{source} must give {expected} for {name}, not {type(entry).__name__}.")
    return value


def _require_names(given: Iterable[str], needed: Iterable[str], source: str, what: str) -> None:
    given, needed = list(given), list(needed)
    if extra := [name for name in given if name not in needed]:
        raise InputError(f"{source} gives {extra[0]!r}, which is not a {what}. The {what}s are {', '.join(needed)}.")
    if missing := [name for name in needed if name not in given]:
        raise InputError(f"{source} leaves out the {what} {missing[0]!r}. It must give {', '.join(needed)}.")


def _attribute(problem: Problem, name: str, example: str) -> Any:
    if not any(name in vars(base) or name in getattr(base, "__annotations__", ()) for base in type(problem).__mro__):
        raise InputError(f"{type(problem).__name__} needs {name}, such as: {name} = {example}")
    value = getattr(problem, name)
    if callable(value):
        raise InputError(f"{type(problem).__name__}.{name} must be an attribute or a property: add @property.")
    return value


def dates_of(problem: Problem) -> np.ndarray:
    """The dates, as whole numbers if they are given so."""
    given = _attribute(problem, "dates", "range(67, 101)")
    if isinstance(given, Tracer):
        raise InputError("dates must not depend on a parameter or come from jax.numpy. Use range, NumPy and settings.")
    dates = np.asarray(given)
    if dates.ndim != 1 or not dates.size or dates.dtype.kind not in "iuf" or not np.all(np.diff(dates) > 0):
        raise InputError(f"dates must be one or more numbers in rising order (got {given!r:.60}).")
    return dates if problem._terms is None else dates[problem._terms.first_row :]


def first_date(problem: Problem) -> Array:
    """The first date, as the problem's methods get it."""
    return jnp.asarray(dates_of(problem))[0]


def states_of(problem: Problem) -> Mapping[str, Interval | Options]:
    """Each state's range."""
    states = _attribute(problem, "states", '{"wealth": pj.Interval(0, 1000)}')
    if not _named(states, "states", Interval | Options, "an Interval or Options"):
        raise InputError("states must name at least one state.")
    return states


def shocks_of(problem: Problem) -> Mapping[str, Shock]:
    """Each shock."""
    shocks = _named(_attribute(problem, "shocks", "{}"), "shocks", Shock, "a Shock, such as Normal()")
    return {name: shock.over(len(dates_of(problem))) for name, shock in shocks.items()}


def quadrature(shock: Shock, nodes: int, date: Array, state: Record) -> Quadrature:
    """The quadrature of a shock that is known to have one."""
    found = shock.quadrature(nodes, date, state)
    assert found is not None
    return found


def as_state(problem: Problem, given: Any, source: str, like: Record | None) -> tuple[Record, dict[str, Array]]:
    """`given` as a state, and whether each entry is sound: it has no NaN or, if discrete, is among its options."""
    ranges = states_of(problem)
    _require_names(_named(given, source), ranges, source, "state")
    state, sound = {}, {}
    for name, span in ranges.items():
        try:
            value = real(given[name])
        except (TypeError, ValueError):
            raise InputError(f"{source} must give a number for {name} (got {given[name]!r:.60}).") from None
        usual_shape = value.shape if like is None else like[name].shape
        shape = () if isinstance(span, Options) else usual_shape
        if value.shape != shape:
            raise InputError(f"{source} gives {name} the shape {value.shape}, but it has {shape or 'one number'}.")
        if isinstance(span, Options):
            number, sound[name] = span.axis.nearest(value)
            state[name] = span.axis.nodes[number]
        else:
            state[name], sound[name] = value, ~jnp.any(jnp.isnan(value))
    return Record(state), sound


def start_of(problem: Problem) -> tuple[Record, dict[str, Array]]:
    """The first state, and whether each entry is sound."""
    return as_state(problem, problem.start(), "start", None)


def peoples_starts(problem: Problem, paths: Array | None = None) -> tuple[Record, Array, Array]:
    """The first state, the number of the first date and whether both are sound: for each person, or on some `paths`."""
    starts, (usual, _), dates = starts_of(problem), start_of(problem), jnp.asarray(dates_of(problem))
    assert starts is not None

    def of(own: dict[str, Array], date: Array) -> tuple[Record, Array, Array]:
        (state, sound), row = as_state(problem, usual | own, "A person", usual), jnp.argmin(jnp.abs(dates - date))
        return state, row.astype(jnp.int32), every(sound.values()) & jnp.isclose(dates[row], date)

    # Behind the barrier, XLA does not spend seconds on working out each person's row as it compiles.
    given: Any = starts.states, jax.lax.optimization_barrier(jax.lax.stop_gradient(starts.dates))
    if paths is not None:
        given = jax.tree.map(lambda x: x[..., starts.owners[paths % len(starts.owners)].astype(int)], given)
    return jax.vmap(of, -1, -1)(*given)


def advance(
    problem: Problem, date: Array, state: Record, choice: Record, shock: Record
) -> tuple[Record, dict[str, Array]]:
    """The next state, and whether each entry is sound."""
    return as_state(problem, problem.step(date, state, choice, shock), "step", state)


def coordinates(
    problem: Problem, date: Array, state: Record, choice: Record, shock: Record, names: Iterable[str]
) -> tuple[dict[str, Array], Record]:
    """These entries of the next state, with NaN for any that is not sound, and the whole of that state."""
    later, sound = advance(problem, date, state, choice, shock)
    return {name: jnp.where(sound[name], later[name], jnp.nan) for name in names}, later


def stated(problem: Problem, name: str) -> Any:
    """What the problem gives as a field, a property or a method of no arguments, or None."""
    given = getattr(problem, name, None)
    return given() if callable(given) and not hasattr(given, "of") and takes(given) else given


def stated_objective(problem: Problem) -> Objective:
    """The objective as the problem gives it."""
    given = stated(problem, "objective")
    if given is None:
        raise InputError(f"{type(problem).__name__} needs a method `objective`, which returns pj.Rewards(...), say.")
    objective = given.of(problem) if hasattr(given, "of") else given
    if not isinstance(objective, Objective):
        raise InputError(
            "objective must return Rewards, ExpectedUtility, RecursiveUtility, PathObjective or a statistic such as "
            f"MeanCVaR, not {type(objective).__name__}."
        )
    return objective


def limits_of(problem: Problem) -> Limits | None:
    """The limits on probabilities. Anything else that a problem calls `limits` is its own affair."""
    given = stated(problem, "limits")
    if isinstance(given, list | tuple) and any(isinstance(each, Limits) for each in given):
        raise InputError("limits must give one Limits. For several, give it lists: Limits(outcome=[...], ...).")
    return given if isinstance(given, Limits) and (problem._terms is None or problem._terms.limited) else None


def objective_of(problem: Problem, start: Record | None = None) -> Objective:
    """The objective, ready for this problem's dates, and for its own start or another."""
    start = start or start_of(problem)[0]
    objective = stated_objective(problem).prepared(jnp.asarray(dates_of(problem)), start)
    if isinstance(objective, ExpectedUtility) and first_decisions(problem).tasted:
        return objective._as_rewards(start)
    if isinstance(objective, Utility) and objective.survival_reads:
        return objective.changed(survival_is_chosen=bool(objective.survival_reads & _influenced_states(problem)))
    return objective


def some_shock(problem: Problem, date: Array, state: Record) -> Record:
    """One draw of every shock, for its shapes and for what it depends on."""
    draws = Draws(jax.random.key(0), pairs=jnp.arange(1), step=jnp.int32(0), training=False)
    states = on_every_path(state, draws.pairs)
    drawn = {
        name: each.sample(each.begin(draws), draws, date, states).value for name, each in shocks_of(problem).items()
    }
    return Record(jax.tree.map(lambda values: values[..., 0], drawn))


def _influenced_states(problem: Problem) -> set[str]:
    """The states whose distribution decisions move, directly or through other states.

    These are the outline's endogenous states, and also any that decisions move only through a shock's probabilities.
    """
    date = first_date(problem)
    start, _ = start_of(problem)
    decisions = ""  # their key among the inputs, beside the states' names

    def next_state(inputs: dict[str, Any]) -> dict[str, Array]:
        state = Record({name: inputs[name] for name in start})
        shock = some_shock(problem, date, state)
        return dict(advance(problem, date, state, inputs[decisions], shock)[0])

    reads = dependence(next_state, {**start, decisions: first_decisions(problem).choice})
    return downstream(reads, decisions)


def log_probabilities(problem: Problem, state: Mapping[str, Array]) -> dict[str, Any]:
    """That of one draw of each shock at the first date, or None where it has none, for what it depends on."""
    date, draws = first_date(problem), Draws(jax.random.key(0), pairs=jnp.arange(1), step=jnp.int32(0), training=True)
    states = on_every_path(Record(state), draws.pairs)
    return {
        name: x.sample(x.begin(draws), draws, date, states).log_probability for name, x in shocks_of(problem).items()
    }


def influenced_shocks(problem: Problem) -> set[str]:
    """The discrete shocks whose probabilities decisions move, through the state."""
    found = dependence(functools.partial(log_probabilities, problem), dict(start_of(problem)[0]))
    reads = {name: states for name, states in found.items() if states}
    influenced = _influenced_states(problem) if reads else set()
    return {name for name, states in reads.items() if states & influenced}


def observations(problem: Problem, date: Array, state: Record, choice: Record) -> Record:
    """The problem's further series."""
    observed = _named(problem.observe(date, state, choice), "observe")
    for name in observed.keys() & {*state, *choice}:
        raise InputError(f"observe gives {name!r}, which is already a state or a decision. Choose another name.")
    return Record({name: real(value) for name, value in observed.items()})


def figures(problem: Problem, path: Path) -> dict[str, Array]:
    """The problem's figures of one path."""
    found = _named(problem.summary(path), "summary")
    return {name: one_number(value, f"summary's {name}") for name, value in found.items()}


class Chosen(NamedTuple):
    """All decisions at one state: their `ranges`, and each as it is `held`."""

    ranges: dict[str, Range]
    held: dict[str, Held]

    @property
    def choice(self) -> Record:
        """The decisions."""
        return Record({name: held.value for name, held in self.held.items()})

    @property
    def sound(self) -> Array:
        """Whether every decision could be made."""
        return every(held.sound for held in self.held.values())

    @property
    def allowed(self) -> Array:
        """Whether every option that was picked is allowed."""
        return every(held.allowed for held in self.held.values())

    @property
    def discrete(self) -> tuple[str, ...]:
        """The names of those that are discrete."""
        return tuple(name for name, span in self.ranges.items() if isinstance(span, Options))

    @property
    def tasted(self) -> tuple[str, ...]:
        """The names of those with taste shocks."""
        return tuple(name for name, span in self.ranges.items() if getattr(span, "taste", None) is not None)

    @property
    def place(self) -> tuple[Array, Array]:
        """The `fractions` and the `option` that `choose_at` takes."""
        fractions = [jnp.zeros(0)]
        option, earlier_options = jnp.int32(0), 1  # a number in mixed radix, with a digit for each discrete decision
        for name, span in self.ranges.items():
            if isinstance(span, Options):
                option += earlier_options * self.held[name].place
                earlier_options *= len(span.axis.nodes)
            else:
                fractions.append(self.held[name].place)
        return jnp.concatenate(fractions), option


def _choose(problem: Problem, date: Array, state: Record, wanted: Callable[[str, Range], Any]) -> Chosen:
    chosen = Chosen({}, {})
    for name, given in _named(problem.choices(date, state), "choices").items():
        span = given(chosen.choice) if callable(given) else given
        if not isinstance(span, Interval | Weights | Options):
            raise InputError(
                f"choices must give an Interval, Weights or Options for {name}, not {type(span).__name__}."
            )
        if (terms := problem._terms) is not None and terms.weights is not None and name == terms.portfolio:
            span = closed_on(span, name, terms.weights[jnp.argmin(jnp.abs(dates_of(problem) - date))])
        if name in state:
            raise InputError(f"{name!r} is the name of both a state and a decision. Rename one.")
        chosen.ranges[name], chosen.held[name] = span, span.hold(name, wanted(name, span))
    return chosen


def allowed_scores(problem: Problem, date: Array, state: Record, menu: Menu) -> Array:
    """The menu's scores, with −∞ for each combination of options that is not allowed."""

    def is_allowed(fractions: Array, option: Array) -> Array:
        return choose_at(problem, date, state, fractions, option).allowed

    options = jnp.arange(len(menu.scores), dtype=jnp.int32)
    return jnp.where(jax.vmap(is_allowed)(menu.fractions, options), menu.scores, -jnp.inf)


def from_menu(problem: Problem, date: Array, state: Record, menu: Menu, option: Array) -> Chosen:
    """The decisions that `menu` has for the combination numbered `option`."""
    is_wanted = jnp.arange(len(menu.scores)) == option
    fractions = jnp.sum(jnp.where(is_wanted[:, None], menu.fractions, 0.0), axis=0)  # its gradient needs no scatter
    return choose_at(problem, date, state, fractions, option)


def choose(problem: Problem, date: Array, state: Record, rule: Any) -> Chosen:
    """The decisions of `rule`, held to their limits."""
    wanted = rule(Record(date=date) | state)
    if isinstance(wanted, Menu):
        best = jnp.argmax(allowed_scores(problem, date, state, wanted)).astype(jnp.int32)
        return from_menu(problem, date, state, wanted, best)
    wanted = wanted._asdict() if hasattr(wanted, "_asdict") else wanted
    _named(wanted, "The rule")
    _require_names(wanted, _named(problem.choices(date, state), "choices"), "The rule", "decision")
    return _choose(problem, date, state, lambda name, _: wanted[name])


def choose_at(problem: Problem, date: Array, state: Record, fractions: Any, option: Array | int) -> Chosen:
    """The decisions at a place among all that are possible.

    Args:
        problem: the problem.
        date: the date.
        state: the state.
        fractions: a `Fraction` of each continuous decision, end to end. None stands for halves.
        option: the number of a combination of the discrete decisions.
    """
    used, earlier_options = 0, 1

    def wanted(name: str, span: Range) -> Fraction | Pick:
        nonlocal used, earlier_options
        if isinstance(span, Options):
            number = jnp.asarray(option) // earlier_options % len(span.axis.nodes)
            earlier_options *= len(span.axis.nodes)
            return Pick(number)
        size = math.prod(span.fraction_shape)
        shares = jnp.full(size, 0.5) if fractions is None else jnp.asarray(fractions[used : used + size])
        used += size
        return Fraction(shares.reshape(span.fraction_shape))

    return _choose(problem, date, state, wanted)


def first_decisions(problem: Problem) -> Chosen:
    """Some decisions at the start, for their names, shapes and kinds of range."""
    return choose_at(problem, first_date(problem), start_of(problem)[0], fractions=None, option=0)
