"""Cutting a traced function in two, at the fewest numbers through which some of its inputs act."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer, eval_jaxpr
from jax.extend.core import Literal


class Halves(NamedTuple):
    """`function(early, late, shared)`, as `after(before(early, shared), late, shared)`.

    Attributes:
        before: gives the list of numbers at the cut.
        after: gives the function's results.
        size: how many numbers there are at the cut.
        reads: for each leaf of `shared`, whether `after` needs it.
    """

    before: Callable[[Any, Any], list[Array]]
    after: Callable[[Sequence[Array], Any, Any], Any]
    size: int
    reads: list[bool]


def _variables(atoms: Iterable[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _without_repeats(program: Any) -> tuple[list[Any], list[Any]]:
    """The equations and results of `program`, with whatever it works out twice worked out once."""
    first: dict[Any, Any] = {}  # by what they are
    same: dict[Any, Any] = {}  # by variable

    def content(value: Any) -> Any:
        return id(value) if isinstance(value, Tracer) else (repr(jax.typeof(value)), np.asarray(value).tobytes())

    def renamed(atoms: Iterable[Any]) -> list[Any]:
        return [atom if isinstance(atom, Literal) else same.get(atom, atom) for atom in atoms]

    for variable, value in zip(program.jaxpr.constvars, program.consts, strict=True):
        same[variable] = first.setdefault(content(value), variable)
    equations = []
    for equation in program.jaxpr.eqns:
        inputs = renamed(equation.invars)
        options = tuple((name, _identity(value)) for name, value in equation.params.items())
        what = equation.primitive, options, *(content(x.val) if isinstance(x, Literal) else x for x in inputs)
        if (earlier := first.setdefault(what, equation)) is equation:
            equations.append(equation.replace(invars=inputs))
        same.update(zip(equation.outvars, earlier.outvars, strict=True))
    return equations, renamed(program.jaxpr.outvars)


def _identity(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return id(value)
    return value


def _reached(equations: list[Any], sources: Iterable[Any]) -> set[Any]:
    reached = set(sources)
    for equation in equations:
        if reached.intersection(_variables(equation.invars)):
            reached.update(equation.outvars)
    return reached


def _least_cut(parents: dict[Any, list[Any]], ends: list[Any], cuttable: set[Any], most: int) -> list[Any] | None:
    """The fewest `cuttable` variables that part the `ends` from those with no parents, as near the ends as they can be.

    By Ford and Fulkerson's method, flowing from the ends upwards. Each variable is an edge from its foot to its head,
    which can carry 1 if it is cuttable. It gives None if more than `most` are needed.
    """
    spare: dict[Any, dict[Any, float]] = {}

    def join(tail: Any, head: Any, capacity: float) -> None:
        spare.setdefault(tail, {})[head] = capacity
        spare.setdefault(head, {}).setdefault(tail, 0)

    for variable, inputs in parents.items():
        join((variable, "foot"), (variable, "head"), 1 if variable in cuttable else np.inf)
        for above in [(parent, "foot") for parent in inputs] or ["top"]:
            join((variable, "head"), above, np.inf)
    for variable in ends:
        join("bottom", (variable, "foot"), np.inf)
    for _ in range(most + 1):
        came_from, queue = {"bottom": None}, ["bottom"]
        for place in queue:
            onward = [other for other, capacity in spare.get(place, {}).items() if capacity and other not in came_from]
            came_from |= dict.fromkeys(onward, place)
            queue += onward
        if "top" not in came_from:
            return [each for each in parents if (each, "foot") in came_from and (each, "head") not in came_from]
        place = "top"
        while (previous := came_from[place]) is not None:
            spare[previous][place] -= 1
            spare[place][previous] += 1
            place = previous
    return None


def _needed(equations: list[Any], inputs: list[Any], outputs: list[Any]) -> tuple[list[Any], set[Any]]:
    """The equations that lead from `inputs` to `outputs`, and every variable that is read."""
    read, given, kept = set(_variables(outputs)), set(inputs), []
    for equation in reversed(equations):
        if read.intersection(equation.outvars) - given:
            kept.append(equation)
            read.update(_variables(equation.invars))
    return kept[::-1], read


def halves(function: Callable[[Any, Any, Any], Any], early: Any, late: Any, shared: Any, most: int) -> Halves | None:
    """`function`, cut where `early` has been reduced to the fewest real numbers that `late` has not yet touched.

    The three arguments are examples, as pytrees of arrays. It gives None if more than `most` numbers are needed. A
    loop, a branch or a jitted function is never cut inside.
    """
    program, shapes = jax.make_jaxpr(function, return_shape=True)(early, late, shared)
    equations, results = _without_repeats(program)
    inputs = iter(program.jaxpr.invars)
    early, late, shared = ([next(inputs) for _ in jax.tree.leaves(tree)] for tree in (early, late, shared))
    equations, _ = _needed(equations, [], results)
    touched = _reached(equations, late)
    movable = _reached(equations, early) - touched

    parents: dict[Any, list[Any]] = {variable: [] for variable in early}
    ends, alone = [variable for variable in _variables(results) if variable in movable], list(early)
    for equation in equations:
        moved = [variable for variable in _variables(equation.invars) if variable in movable]
        parents |= {variable: moved for variable in equation.outvars if variable in movable}
        ends += moved if equation.outvars[0] in touched else []
        alone += equation.outvars if len(equation.outvars) == 1 else []
    cuttable = {each for each in alone if not each.aval.shape and jnp.issubdtype(each.aval.dtype, jnp.floating)}
    cut = _least_cut(parents, ends, cuttable, most)
    if cut is None:
        return None
    # Numbers that are put together again before anything late has touched them are no summary of the inputs.
    onward = [_reached(_needed(equations, cut, ends)[0], [variable]) for variable in cut]
    if sum(map(len, onward)) > len(set().union(*onward)):
        return None

    def part(inputs: list[Any], outputs: list[Any]) -> Callable[..., list[Array]]:
        names = program.jaxpr.debug_info._replace(arg_names=("",) * len(inputs), result_paths=("",) * len(outputs))
        kept, _ = _needed(equations, inputs, outputs)
        jaxpr = program.jaxpr.replace(invars=inputs, outvars=outputs, eqns=kept, debug_info=names)
        return lambda *given: eval_jaxpr(jaxpr, program.consts, *jax.tree.leaves(given))

    after, (_, read) = part(cut + late + shared, results), _needed(equations, cut, results)
    return Halves(
        before=part(early + shared, cut),
        after=lambda *given: jax.tree.unflatten(jax.tree.structure(shapes), after(*given)),
        size=len(cut),
        reads=[variable in read for variable in shared],
    )
