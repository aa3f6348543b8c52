"""`evaluate` and `simulate`, and the exact methods of `solve`: each is a compiled core between two eager checks."""

import dataclasses
import types
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from pensionjax.core.code import afresh, refresh
from pensionjax.core.compiled import compiled, is_transformed
from pensionjax.core.devices import chosen_device
from pensionjax.core.errors import InputError, ParameterError
from pensionjax.core.family import Attempt, Family, Strategy
from pensionjax.core.memory import require_memory
from pensionjax.core.methods import Grid, Method, MonteCarlo
from pensionjax.core.parts import Part, is_valid, known, require_valid
from pensionjax.core.programs import captures_tracers, pinned
from pensionjax.core.registry import family_of
from pensionjax.core.results import Result, Score, Simulation, Solution, Status, flagged, raise_for
from pensionjax.core.tracing import in_users_terms
from pensionjax.core.trees import concrete, normalised

R = TypeVar("R", bound=Result)
_MOST_LIKELY_FEE = 0.05


@compiled
def _key_of(seed: Array) -> Array:
    return jax.random.key(seed)


_default_keys: dict[tuple[Any, ...], Array] = {}


def _default_key() -> Array:
    """The key of seed 0. It is kept, since making it takes a tenth of a quick solve."""
    setting = jax.config.values["jax_default_prng_impl"], jax.config.values["jax_random_seed_offset"], chosen_device()
    if setting in _default_keys:
        return _default_keys[setting]
    key = _key_of(np.int32(0))
    if not isinstance(key, Tracer) and not key.committed:  # one made within a mesh belongs to it
        _default_keys[setting] = key
    return key


def as_key(key: Array | int) -> Any:
    """A JAX random key, from a key or a seed."""
    if type(key) is int and 0 <= key < 2**31:
        return _key_of(np.int32(key)) if key else _default_key()
    return jax.random.key(key) if jnp.ndim(key) == 0 and jnp.issubdtype(jnp.result_type(key), jnp.integer) else key


def _checked(core: Callable[..., R], model: Part, *arguments: Any) -> R:
    """One of a family's methods, with its result flagged if the model is not valid."""
    valid = is_valid(model) & family_of(model).is_sound(model)
    return flagged(core(model, *arguments), valid)


checked_core = compiled(_checked, quickly=lambda _, model, *arguments: family_of(model).is_brief(model, *arguments))
refining_core = compiled(_checked, quickly=True)


def run_core(core: Callable[..., R], model: Part, *arguments: Any, attempt: Attempt | None = None) -> R:
    """Run one of a family's methods, compiled. A failure raises if it is known, and stays a status if not.

    Parts check themselves when built, so conditions run again in Python only to name what the compiled check found.
    """
    return reviewed(model, checked_core(core, model, *arguments), attempt)


def reviewed(model: Part, result: R, attempt: Attempt | None) -> R:
    """`result`, after raising for a failure that is known."""
    if known(result.status) == Status.INVALID_INPUT.value:
        require_valid(model)
    if attempt is not None:
        family_of(model).review(model, result, attempt)
        result = family_of(model).guarded(model, result, attempt)
    raise_for(result.status)
    return result


def require_used(model: Part, method: Method | None) -> None:
    """Raise if `method` has a setting that the model would ignore."""
    unused = family_of(model).unused_settings(model)
    for field in dataclasses.fields(method) if method else ():
        if method and f"{method.kind}.{field.name}" in unused and getattr(method, field.name) != field.default:
            raise ParameterError(field.name, f"has no meaning in {type(method).__name__} for this model: leave it out")


def _unlikely_fees(model: Part) -> Iterator[str]:
    """A fee is usually quoted in percent and is below one, so the check on decimals lets such a slip through."""
    fee = getattr(getattr(model, "plan", None), "fee", None)
    if isinstance(fee, Array) and (seen := known(fee)) is not None and seen.ndim == 0 and seen > _MOST_LIKELY_FEE:
        yield f"plan.fee is {seen:g}, which is {100 * seen:g}% a year. Write {seen / 100:g} for {seen:g}%."


def warn_of(model: Part, method: Method | None) -> None:
    """Give the family's warnings."""
    for text in (*_unlikely_fees(model), *family_of(model).warnings(model, method)):
        warnings.warn(text, stacklevel=5)


def require_solvable(model: Part, method: Method | None) -> None:
    """The checks that come before a solve or a valuation is compiled."""
    require_used(model, method)
    family_of(model).require_sound(model)
    numbers = family_of(model).memory(model, method)
    if numbers > 1e7:  # below that, asking the system takes longer than some solves
        require_memory(numbers, "Lower solver.points, or the other sizes under solver.")


def _attempted(model: Part, attempt: Attempt, core: Callable[..., Any] = checked_core) -> Any:
    """The compiled solve of `model`, or its valuation of the attempt's rule."""
    family = family_of(model)
    if attempt.rule is None:
        return core(family.solve, model, attempt.method, attempt.key)
    return core(family.evaluate, model, *attempt)


def refined(model: Part, attempt: Attempt) -> tuple[Attempt, Any]:
    """The attempt with its sizes chosen, and its result without derivatives, or None if no size was chosen."""
    if not isinstance(attempt.method, Grid):
        return attempt, None
    if (rounds := family_of(model).refinement(model, attempt.rule, attempt.method)) is None:
        return attempt, None
    if rounds.usual_sizes_serve and is_transformed((model, attempt)):
        return attempt, None
    seen_model, seen = concrete((model, attempt))
    if not is_transformed((seen_model, seen)) and not captures_tracers(seen.rule):
        result = _attempted(seen_model, seen._replace(method=rounds.method), refining_core)
        while rounds.advance(result):
            result = _attempted(seen_model, seen._replace(method=rounds.method), refining_core)
        return attempt._replace(method=rounds.chosen), rounds.finished(result)
    if getattr(attempt.method, "tolerance", None):
        warnings.warn(
            "Under jit or vmap no size can be chosen for a tolerance, so the usual ones are used. Choose them once, "
            "outside, with grid = pensionjax.sized(model, Grid(tolerance=...)), and pass that.",
            stacklevel=5,
        )
    return attempt, None


def prepare_solve(model: Part, method: Method | None, key: Array) -> bool:
    """Start compiling the first program that `solve_exactly` will run, and say whether programs are stored."""
    family = family_of(model)
    rounds = family.refinement(model, None, method)
    core, method = (checked_core, method) if rounds is None else (refining_core, rounds.method)
    return core.prepare(family.solve, model, method, key) is not None


def _run_refined(model: Part, attempt: Attempt) -> Any:
    attempt, result = refined(model, attempt)
    if result is None or is_transformed((model, attempt)):
        result = _attempted(model, attempt)
    return reviewed(model, result, attempt)


def solve_exactly(model: Part, method: Method | None, key: Array) -> Solution:
    """`solve` for every method but gradient ascent. The family has chosen `method`."""
    require_solvable(model, method)
    warn_of(model, method)
    return _run_refined(model, Attempt(None, method, key))


class BoundStrategy(eqx.Module):
    """The rule of a strategy that gives a plain function, which cannot leave `jit` with the numbers that it holds."""

    strategy: Strategy
    model: Part

    def __call__(self, state: Any) -> Any:
        return self.strategy.rule(self.model)(state)


@compiled
def _rule_of(strategy: Strategy, model: Part) -> Any:
    rule = strategy.rule(model)
    return BoundStrategy(strategy, model) if jax.tree_util.all_leaves([rule]) and callable(rule) else rule


def as_rule(model: Part, rule: Any) -> Any:
    """`rule`, or what a strategy means for `model`."""
    if isinstance(rule, Strategy) and (own := family_of(model).rule_for(model, rule)) is not None:
        return own
    if not isinstance(rule, types.FunctionType):  # which is `pinned` below
        refresh(model, rule)
    if isinstance(rule, Strategy):
        if not callable(rule):
            return rule.rule(model) if rule.compiles_itself else _rule_of(rule, model)
        rule = rule.rule(model)  # one that is a rule too usually gives itself
    if not callable(rule):
        hint = " Pass its .rule." if isinstance(rule, Solution) else ""
        raise InputError(f"A rule is called as rule(state), and a {type(rule).__name__} cannot be.{hint}")
    with in_users_terms():
        return pinned(family_of(model).adapted(model, rule), lambda: family_of(model).blank_state(model))


def valuation(model: Part, rule: Any, method: Grid | MonteCarlo | None) -> tuple[Any, Grid | MonteCarlo]:
    """The rule to value and the method to value it by."""
    if not isinstance(method, Grid | MonteCarlo | None):
        raise InputError(f"A rule is valued by Grid or MonteCarlo, not by {type(method).__name__}.")
    rule = as_rule(model, rule)
    method = family_of(model).choose_valuation(model, rule, method)
    require_solvable(model, method)
    return rule, method


@afresh
def evaluate(model: Part, rule: Any, method: Grid | MonteCarlo | None = None, *, key: Array | int = 0) -> Score:
    """The certainty equivalent of following `rule`, with its error.

    Args:
        model: a model of any family.
        rule: a built-in rule or strategy, an Equinox module, or a plain function of the family's `State`.
        method: `Grid` or `MonteCarlo`. By default a grid wherever the family has one.
        key: a JAX key or a seed, used only by `MonteCarlo`.
    """
    family_of(model)
    model = normalised(model)
    return _run_refined(model, Attempt(*valuation(model, rule, method), as_key(key)))


@afresh
def sized(model: Part, method: Method | None = None, *, rule: Any = None, key: Array | int = 0) -> Any:
    """`method`, with the general grid's sizes chosen for `model` and fixed, for use under `jit`, `vmap` and `grad`.

    It serves the same problem at other parameter values too, and the error is checked at each. Any method that has no
    sizes to choose comes back as it is.

    Args:
        model: a model of any family.
        method: such as `Grid(tolerance=1e-4)`. By default as `solve` chooses.
        rule: a rule or a strategy, if the grid is to value that and not to solve.
        key: a JAX key or a seed, for the paths on which the error is measured.
    """
    if rule is not None:
        rule, method = valuation(normalised(model), rule, method)  # pyright: ignore[reportArgumentType]
    return _with_sizes(model, method, rule, key, always=True)


def sized_if_needed(model: Part, method: Method | None, rule: Any = None, key: Array | int = 0) -> Any:
    """`sized`, unless the usual sizes will serve. Any `rule` comes with its `method`, as `valuation` gives them."""
    return _with_sizes(model, method, rule, key, always=False)


def _with_sizes(model: Part, method: Method | None, rule: Any, key: Array | int, always: bool) -> Any:
    family, model = family_of(model), normalised(model)
    if not isinstance(method, Grid | None) or type(family).refinement is Family.refinement:
        return method
    chosen = family.choose(model, method) if rule is None else method
    rounds = family.refinement(model, rule, chosen)
    if rounds is None or (rounds.usual_sizes_serve and not always):
        return method
    require_solvable(model, chosen)
    attempt, result = refined(model, Attempt(rule, chosen, as_key(key)))
    return method if result is None else attempt.method


def _simulated(
    model: Part, rule: Any, sampling: MonteCarlo, key: Array, history: bool, series: Any, value: bool, independent: bool
) -> Simulation:
    """The family's simulation with the wanted `series` alone, so that the compiler drops the work on the others."""
    family = family_of(model)
    found = (family.simulate if value else family.simulate_unvalued)(model, rule, sampling, key, history)
    if independent:
        kept = found.outcomes, found.history, found.alive, found.likelihood
        outcomes, paths, alive, likelihood = jax.tree.map(lambda x: x[::2], kept)
        found = dataclasses.replace(found, outcomes=outcomes, history=paths, likelihood=likelihood).weighted(alive)
    if series is None:
        return found
    if unknown := [name for name in series if name not in found.means]:
        raise InputError(f"There is no series {unknown[0]!r}. Choose from {', '.join(found.means)}.")
    by_series = {field: getattr(found, field) for field in ("means", "mean_errors", "history")}
    return dataclasses.replace(found, **{field: {name: x[name] for name in series} for field, x in by_series.items()})


@afresh
def simulate(
    model: Part,
    rule: Any,
    *,
    key: Array | int = 0,
    paths: int = 16_384,
    steps: int | None = None,
    chunk_size: int | None = None,
    history: bool = False,
    series: str | Sequence[str] | None = None,
    value: bool = True,
    independent: bool = False,
) -> Simulation:
    """Simulate `paths` members who follow `rule`, over all devices.

    Args:
        model: a model of any family.
        rule: a built-in rule or strategy, an Equinox module, or a plain function of the family's `State`.
        key: a JAX key or a seed. It alone decides the paths: chunks and devices do not.
        paths: the number of paths, drawn in antithetic pairs.
        steps: rebalancing dates, in continuous-time models.
        chunk_size: paths held in memory at once on each device.
        history: keep every path at every step. Otherwise only the first 4,096 are kept, for quantiles.
        series: the names of the only series that are wanted, which saves time and memory. By default, all.
        value: whether the rule's worth is wanted. If not, `certainty_equivalent` and `error` are None.
        independent: whether no path is to be another's antithetic twin, as in a survey. Twice as many are drawn, and
            every second one is kept, whole.
    """
    family = family_of(model)
    sampling = MonteCarlo(paths=paths, steps=steps, chunk_size=chunk_size)
    sampling = dataclasses.replace(sampling, paths=2 * family.paths_for(model, paths)) if independent else sampling
    model, value = normalised(model), value and family.is_valued_on_paths(model)
    require_used(model, sampling)
    family.require_sound(model)
    attempt = Attempt(as_rule(model, rule), sampling, as_key(key))
    names = None if series is None else (series,) if isinstance(series, str) else tuple(series)
    found = run_core(_simulated, model, *attempt, history or independent, names, value, independent, attempt=attempt)
    if value:
        return found
    return dataclasses.replace(found, certainty_equivalent=None, error=None, effective_sample_size=None)
