"""A study's Jacobian from a few programs that strategies share, joined by the chain rule.

A cost is 100 (eˣ − 1), where V(θ, rule(θ), x) = best(θ) and x is the log of the rise in resources. So

    dx = (d best − ∂V/∂θ dθ − ∂V/∂rule d rule) / (∂V/∂x),

and one reverse pass through the valuation serves for each strategy. Differentiating the whole summary at once would
make a pass through every cost for every result.

Where a strategy's rule is the optimum of a restricted model, the program that differentiates the optimum gives the term
in d rule too. The envelope theorem would drop that term, but on a grid it can be 9% of a small cost's derivative.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.analysis.compare import cost, prepare_cost
from pensionjax.analysis.study import Study, flat, restricted_models
from pensionjax.analysis.verbs import as_key, as_rule, checked_core, require_solvable, reviewed, valuation, warn_of
from pensionjax.core.compiled import compiled, is_transformed
from pensionjax.core.family import Attempt
from pensionjax.core.methods import GradientAscent, Method
from pensionjax.core.parts import Part, real
from pensionjax.core.registry import family_of
from pensionjax.core.results import Solution
from pensionjax.core.trees import with_values

Values = dict[str, Array]
T = TypeVar("T")


class _Results(NamedTuple):
    """What is differentiated of an optimum. The same fields hold each one's number in the Jacobian, or its gradient."""

    value: Any
    others: dict[str, Any]  # the rest of the summary
    through_rule: Any


class _Needs(NamedTuple):
    """Which gradients a call needs. They are arrays, so that one program serves every call."""

    summary: Any = np.False_
    through_rule: Any = np.False_


class _Optimum(NamedTuple):
    solution: Solution
    summary: Values
    numbers: _Results
    jacobian: Values  # each with a row for each result

    def gradients(self) -> _Results:
        """Each result's own. Cutting them apart within the program would make it a third larger."""
        jacobian = jax.device_get(self.jacobian)
        return jax.tree.map(lambda number: {key: rows[number] for key, rows in jacobian.items()}, self.numbers)


class _Slopes(NamedTuple):
    """Those of a rule's value, with the resources that bring it up to the optimum's."""

    in_values: Values
    in_rule: Any
    in_log_factor: Array


def _arrays(rule: Any) -> Any:
    return eqx.filter(rule, eqx.is_inexact_array)


def _product(rule: Any, in_rule: Any) -> Array:
    """The inner product of a rule's arrays with a value's slopes in them."""
    pairs = zip(jax.tree.leaves(_arrays(rule)), jax.tree.leaves(in_rule), strict=True)
    return sum((jnp.sum(array * slope) for array, slope in pairs), jnp.zeros(()))


def _jacobian(
    function: Callable[[Values], tuple[_Results, T]], values: Values, needs: _Needs
) -> tuple[_Results, Values, T]:
    """Each result's number, the rows that `jax.jacrev` would give or zeros, and what else `function` gives."""
    results, pull_back, extra = jax.vjp(function, values, has_aux=True)
    structure = jax.tree.structure(results)
    numbers = structure.unflatten(range(structure.num_leaves))

    def gradient(wanted: Array) -> Values:
        weights = jax.tree.map(lambda number, result: (number == wanted).astype(result.dtype), numbers, results)
        is_through_rule = numbers.through_rule is not None and wanted == numbers.through_rule
        is_needed = jnp.where(is_through_rule, needs.through_rule, needs.summary)
        return jax.lax.cond(is_needed, lambda: pull_back(weights)[0], lambda: jax.tree.map(jnp.zeros_like, values))

    # A loop compiles to less than a batch does, and needs less memory.
    return numbers, jax.lax.map(gradient, jnp.arange(structure.num_leaves)), extra


def _is_brief(model: Part, *arguments: Any) -> bool:
    return family_of(model).is_brief(model, *arguments)


# A reverse pass is a large program, and a sensitivity runs it only a few times.
_compiled_for_few_runs = partial(compiled, quickly=_is_brief, level=0)


@_compiled_for_few_runs
def _optimum(model: Part, values: Values, method: Method | None, key: Array, in_rule: Any, needs: _Needs) -> _Optimum:
    """The optimum, its derivatives and, unless `in_rule` is None, what `_through_rule` gives for its rule."""
    family = family_of(model)

    def results(values: Values) -> tuple[_Results, tuple[Solution, Values]]:
        changed = with_values(model, values)
        solution = checked_core(family.solve, changed, method, key)
        summary = flat(family.summary(changed, solution))
        others = {name: x for name, x in summary.items() if x is not solution.certainty_equivalent}
        product = None if in_rule is None else _product(solution.rule, in_rule)
        return _Results(solution.certainty_equivalent, others, product), (solution, summary)

    numbers, jacobian, (solution, summary) = _jacobian(results, values, needs)
    return _Optimum(solution, summary, numbers, jacobian)


@compiled
def _blank_rule(model: Part, method: Method | None, key: Array) -> Any:
    """Zeros in the form of the optimal rule."""
    shapes = eqx.filter_eval_shape(checked_core, family_of(model).solve, model, method, key).rule
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype) if isinstance(x, jax.ShapeDtypeStruct) else x, shapes)


@_compiled_for_few_runs
def _valuation_slopes(model: Part, values: Values, rule: Any, method: Method, key: Array, percent: Array) -> _Slopes:
    family, (arrays, rest) = family_of(model), eqx.partition(rule, eqx.is_inexact_array)

    def value(values: Values, arrays: Any, log_factor: Array) -> Array:
        richer = family.enriched(with_values(model, values), jnp.exp(log_factor))
        return family.evaluate(richer, eqx.combine(arrays, rest), method, key).certainty_equivalent  # pyright: ignore

    return _Slopes(*jax.grad(value, (0, 1, 2))(values, arrays, jnp.log1p(percent / 100)))


@compiled
def _through_rule(model: Part, values: Values, strategy: Any, in_rule: Any) -> Values:
    """The part of a value's gradient that comes from the strategy's rule moving with the parameters."""
    return jax.grad(lambda values: _product(as_rule(with_values(model, values), strategy), in_rule))(values)


def _cost_slopes(percent: Array, best: Values, direct: Values, through_rule: Values, in_log_factor: Array) -> Values:
    """The chain rule, in NumPy so that nothing more is compiled."""
    percent, direct, through_rule, in_log_factor = jax.device_get((percent, direct, through_rule, in_log_factor))
    with np.errstate(all="ignore"):  # `sensitivity` names any derivative that is not finite
        return {key: (100 + percent) * (best[key] - direct[key] - through_rule[key]) / in_log_factor for key in best}


def has_pieces(study: Study) -> bool:
    """Whether the study is solved without gradient ascent, and each cost is a rise in resources."""
    model, family = study.model, family_of(study.model)
    if isinstance(study.method, GradientAscent) or not isinstance(study.method, Method | None) or is_transformed(study):
        return False
    if family.compares_on_paths(model) or any(map(callable, jax.tree.leaves(study.strategies))):
        return False
    has_roots = not study.strategies or family.cost_basis(model) != "value"
    return has_roots and not isinstance(family.choose(model, study.method), GradientAscent)


def differentiate_in_pieces(study: Study, values: Values) -> tuple[Values, dict[str, Values], Solution]:
    """The flat summary, its Jacobian in `values`, and the solution."""
    model, key = study.model, as_key(study.seed)
    method = family_of(model).choose(model, study.method)
    require_solvable(model, method)
    warn_of(model, method)
    restricted = restricted_models(study, method)
    blanks = {name: _blank_rule(each, method, key) for name, each in restricted.items()}
    forms = {name: valuation(model, rule, None) for name, rule in (study.strategies | blanks).items()}
    solved, zeros = model, None
    if restricted:  # in the form that the strategies need, so that one program serves all
        first = next(iter(restricted))
        solved, zeros = study.strategies[first].restricted(model, binding=False), _arrays(blanks[first])
    optimum = solved, values, method, key, zeros, _Needs(summary=np.True_)

    if _optimum.prepare(*optimum):  # then the programs compile side by side
        for name, (rule, valued_by) in forms.items():
            _valuation_slopes.prepare(model, values, rule, valued_by, key, real(0))
            if name not in restricted:
                _through_rule.prepare(model, values, study.strategies[name], _arrays(rule))
            prepare_cost(model, rule, key)
    found = _optimum(*optimum)
    solution, summary, (best, others, _) = found.solution, found.summary, found.gradients()
    jacobian = {name: others.get(name, best) for name in summary}
    reviewed(model, solution, Attempt(None, method, key))

    for name, strategy in study.strategies.items():
        rule, valued_by = forms[name]
        if name in restricted:
            rule = _optimum(restricted[name], values, method, key, _arrays(rule), _Needs()).solution.rule
        percent = cost(model, rule, optimum=solution, key=key).percent
        direct, in_rule, in_log_factor = _valuation_slopes(model, values, rule, valued_by, key, percent)
        if name in restricted:
            needs = _Needs(through_rule=np.True_)
            through_rule = _optimum(restricted[name], values, method, key, in_rule, needs).gradients().through_rule
        else:
            through_rule = _through_rule(model, values, strategy, in_rule)
        summary[f"cost_percent.{name}"] = percent
        jacobian[f"cost_percent.{name}"] = _cost_slopes(percent, best, direct, through_rule, in_log_factor)
    return summary, jax.device_put(jacobian), solution
