"""Which of a function's inputs each of its outputs is computed from."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
from jax.extend.core import Literal


def dependence(function: Callable[[dict[Any, Any]], dict[Any, Any]], inputs: dict[Any, Any]) -> dict[Any, set[Any]]:
    """For each entry of `function(inputs)`, the keys of the inputs that it may depend on.

    It is read from the traced program, so it holds at all values. It errs on one side only: every output of a loop, a
    branch or a jitted function counts as depending on all of that one's inputs.
    """
    program, outputs = jax.make_jaxpr(function, return_shape=True)(inputs)

    def keys(tree: dict[Any, Any]) -> list[Any]:
        return [path[0].key for path, _ in jax.tree.flatten_with_path(tree)[0]]

    sources = {variable: {key} for variable, key in zip(program.jaxpr.invars, keys(inputs), strict=True)}

    def of(variable: Any) -> set[Any]:
        return set() if isinstance(variable, Literal) else sources.get(variable, set())

    for equation in program.jaxpr.eqns:
        read = set().union(*map(of, equation.invars))
        sources |= dict.fromkeys(equation.outvars, read)
    found: dict[Any, set[Any]] = {key: set() for key in outputs}
    for variable, key in zip(program.jaxpr.outvars, keys(outputs), strict=True):
        found[key] |= of(variable)
    return found


def downstream(reads: Mapping[Any, set[Any]], source: Any) -> set[Any]:
    """The keys that come to depend on `source` when a function's outputs are fed back as its inputs.

    Args:
        reads: the `dependence` of each output that is fed back, under the key that it has as an input.
        source: the key of another input.
    """
    reached = {source}
    while more := {key for key, inputs in reads.items() if inputs & reached} - reached:
        reached |= more
    return reached - {source}
