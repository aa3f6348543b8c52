"""Ordinary mistakes in a problem, found before any solver is compiled.

Those of structure are looked for once for each form of problem. Those in numbers take one small program.
"""

import functools
import pickle
import random
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from pensionjax.core.classes import is_built_in
from pensionjax.core.code import dropped_with_programs
from pensionjax.core.compiled import compiled
from pensionjax.core.errors import InputError
from pensionjax.core.parts import known, real
from pensionjax.core.programs import fingerprint
from pensionjax.core.tracing import in_users_terms
from pensionjax.core.trees import concrete
from pensionjax.economy.mortality import Mortality
from pensionjax.economy.shocks import Discrete, Markov, Normal, is_distribution
from pensionjax.problem import dynamics
from pensionjax.problem.model import Problem
from pensionjax.problem.objectives import Path, PathObjective, one_number
from pensionjax.problem.recursive import Recursive, Rewards
from pensionjax.problem.utility import ExpectedUtility, Utility

_ABSURD_DISCOUNT = 2.0
_PARTS = ("start", "choices", "shocks", "step", "observe", "The objective")  # in the order that `_visit` calls them


def _require_dates(problem: Problem) -> None:
    """Raise if there are very many dates, or if they are no ages of the objective's mortality."""
    dates = dynamics.dates_of(problem)
    if len(dates) > problem.most_dates:
        raise InputError(
            f"There are {len(dates):,} dates. Each is taken in turn, so time and memory grow with their number. Use "
            f"longer steps or, to go ahead, put `most_dates = {len(dates):_}` in the class {type(problem).__name__}."
        )
    objective = dynamics.stated_objective(problem)
    if not isinstance(objective, Rewards | Utility) or not isinstance(objective.survival, Mortality):
        return
    first, last = known(objective.survival.first_age), known(objective.survival.last_age)
    if first is not None and last is not None and not (first <= dates[0] < last and dates[-1] <= last):
        raise InputError(
            f"The dates run from {dates[0]:g} to {dates[-1]:g}, but a mortality given as survival takes them for ages, "
            f"and this one covers {first:g} to {last:g}. Give ages within those as the dates, or turn dates into ages: "
            "survival=lambda year, state: mortality.survival(year - born, year - born + 1)."
        )


def _visit(problem: Problem) -> Iterator[Any]:
    """What each of `_PARTS` gives at the first date."""
    date, (state, _) = dynamics.first_date(problem), dynamics.start_of(problem)
    yield state
    yield (choice := dynamics.first_decisions(problem).choice)
    shapes = jax.eval_shape(lambda: dynamics.some_shock(problem, date, state))
    yield (shock := jax.tree.map(jnp.zeros_like, shapes))
    yield (later := dynamics.advance(problem, date, state, choice, shock)[0])
    yield (observed := dynamics.observations(problem, date, state, choice))
    objective, row = dynamics.objective_of(problem), jnp.int32(0)
    if isinstance(objective, Recursive):
        yield objective.current(row, state, choice), objective.ending(row, state, choice, shock, later)
    elif isinstance(objective, PathObjective):
        dates = jnp.asarray(dynamics.dates_of(problem))
        once = Path(date, state, choice, observed, shock, later, later)
        path = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(dates), *x.shape)), once)
        yield objective.outcome(path._replace(date=dates, final=later))


def _is_random(function: Callable[[Problem], Any], blank: Problem) -> bool:
    """Whether two traces differ, or leave the global generators in different states. A fixed seed does neither."""

    def traced() -> tuple[Any, ...]:
        digest = fingerprint(function, blank, ignore_tracers=True)
        return digest, random.getstate(), pickle.dumps(np.random.get_state(legacy=False))

    return traced() != traced()


@dropped_with_programs
@functools.lru_cache(maxsize=256)
def _require_structure(structure: Any, shapes: tuple[tuple[int, ...], ...]) -> None:
    blank = structure.unflatten([jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes])
    jax.eval_shape(_require_dates, blank)

    def is_random(parts: int) -> bool:
        return _is_random(lambda problem: [x for _, x in zip(range(parts), _visit(problem), strict=False)], blank)

    if is_random(len(_PARTS)):
        name = next((name for count, name in enumerate(_PARTS, 1) if is_random(count)), "A method")
        raise InputError(
            f"{name} gives something else each time that it is called, as with np.random or random. It is traced and "
            "then compiled, so one draw would serve for every date and path. Declare the risk in `shocks`, such as "
            '{"market": pj.Normal()}, and read shock.market in step.'
        )


class _Check(NamedTuple):
    """Some `numbers`, whether they are `wrong`, and a `message` with a place for them."""

    numbers: Array
    wrong: Array
    message: str


def _distributions(shock: Discrete | Markov, date: Array, state: Any) -> Array:
    """Rows of probabilities: all that are fixed, and else those at the start."""
    _, chances = shock._outcomes(date, state)
    is_fixed_chain = isinstance(shock, Markov) and not callable(shock.transitions)
    return real(shock.transitions) if is_fixed_chain else jnp.atleast_2d(chances)  # pyright: ignore


@in_users_terms()
def _checks(problem: Problem) -> list[_Check]:
    """Those of the discount, the shocks and the tastes. NaN passes, since a solver names its date and state."""
    date, (state, _) = dynamics.first_date(problem), dynamics.start_of(problem)
    objective, checks = dynamics.stated_objective(problem), []
    if isinstance(objective, Rewards | ExpectedUtility):
        given = objective.discount
        discount = one_number(given(date, state) if callable(given) else given, "The discount")
        message = (
            f"The discount is {{}}{' at the start' * callable(given)}, but it must be at least 0 and below "
            f"{_ABSURD_DISCOUNT:g}. It is the factor from one date to the next: 0.97 for a rate of about 3%."
        )
        checks.append(_Check(discount, (discount < 0) | (discount >= _ABSURD_DISCOUNT), message))
    for name, shock in dynamics.shocks_of(problem).items():
        if isinstance(shock, Normal):
            deviation = real(shock.deviation)
            message = f"The shock {name} has the deviation {{}}. A standard deviation must be at least 0."
            checks.append(_Check(deviation, jnp.any(deviation < 0), message))
        elif isinstance(shock, Discrete | Markov):
            rows = _distributions(shock, date, state)
            wrong = ~is_distribution(rows) & ~jnp.isnan(jnp.sum(rows, axis=-1))
            message = f"The shock {name} has the probabilities {{}}. Probabilities must be at least 0 and sum to 1."
            checks.append(_Check(rows[jnp.argmax(wrong)], jnp.any(wrong), message))
    chosen = dynamics.first_decisions(problem)
    for name in chosen.tasted:
        taste = one_number(getattr(chosen.ranges[name], "taste", None), "A taste")
        checks.append(_Check(taste, taste < 0, f"The taste of {name} must be at least 0, not {{}}."))
    return checks


_compiled_checks = compiled(_checks)


def is_sound(problem: Problem) -> Array | bool:
    """Whether no number is mistaken, as a traced flag. The library's own models have conditions for theirs."""
    return is_built_in(type(problem)) or dynamics.every(~check.wrong for check in _checks(problem))


def require_sound(problem: Problem) -> None:
    """Raise for a mistake of structure, or for one in a number that `jit` or `vmap` does not hide."""
    if is_built_in(type(problem)):
        return
    leaves, structure = jax.tree.flatten(problem)
    with in_users_terms():
        _require_structure(structure, tuple(jnp.shape(leaf) for leaf in leaves))
    values = concrete(leaves)
    if any(isinstance(value, Tracer) for value in values):
        return
    for numbers, wrong, message in _compiled_checks(structure.unflatten(values)):
        if known(wrong):
            raise InputError(message.replace("{}", str(np.asarray(known(numbers), float).round(6).tolist())))
