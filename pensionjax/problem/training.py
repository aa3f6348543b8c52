"""Gradient ascent on any problem: what it climbs, for how long, and within which limits."""

import dataclasses
import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from pensionjax.analysis.ascent import Ascent, Rounds, ascend, ascend_within
from pensionjax.analysis.content import number, percent
from pensionjax.analysis.limits import LimitError
from pensionjax.analysis.steps import Batch
from pensionjax.core.errors import InputError, ParameterError
from pensionjax.core.methods import GradientAscent, MonteCarlo, Ranges
from pensionjax.core.parts import known
from pensionjax.core.registry import family_of
from pensionjax.core.trees import frozen, slope_of, with_values
from pensionjax.economy.sampled_shocks import Jumps, Sampler
from pensionjax.numerics.special import in_full_precision
from pensionjax.numerics.tails import smooth_quantile
from pensionjax.problem import conditioning, dynamics, rollout
from pensionjax.problem.criteria import OnPaths
from pensionjax.problem.model import Problem
from pensionjax.problem.outline import outline_of
from pensionjax.problem.rules import flattened, networks_in
from pensionjax.problem.scores import USUAL_PATHS, appraise, sampled, scoring
from pensionjax.problem.utility import Utility

_LEAST_SIZE = 1e-3  # of a merit whose gradient is left unscaled
_CHECKING_STREAM = 2**30  # folded into the key, beyond the number of any iteration
_HEAT = 10.0  # times the square of the smoothing: from 0.1 to 0.0001
_MOST_PATHS, _USUAL_BATCH = 1_024, 8_192  # the second is in paths × dates
_MOST_WORK, _WORK_OF_A_STEP = 1.2e8, 1_500  # in paths × dates: of all the rounds, and of the optimiser's own step
_USUAL_ROUND, _LEAST_ROUND = 150, 100  # iterations in the first


def _through_chances(given: tuple[Array, Array]) -> Array:
    likelihood, influence = given
    return jnp.mean(likelihood * influence)


def _less_twin(values: Array) -> Array:
    """Each path's value less its twin's, whose luck was the same but for the draws that the rule moves."""
    return values - values.reshape(-1, 2, 2)[:, ::-1].ravel()


def batch_of(found: rollout.Sampled, smoothing: Array | float, bonus: Array | float = 0.0) -> Batch:
    """The objective's merit. Its gradient counts what the rule does to the chances of discrete shocks and decisions.

    It also counts a `bonus`, as a share of the merit's size, for each unit of the entropy of those draws.
    """
    objective = (
        found.objective.changed(smoothing=smoothing) if isinstance(found.objective, OnPaths) else found.objective
    )
    value = objective.merit(found.outcomes) + jnp.where(found.sound, 0.0, jnp.nan)
    size = None if isinstance(objective, Utility) else jnp.mean(jnp.abs(jax.tree.leaves(found.outcomes)[0]))
    if (influence := objective.merit_influence(frozen(found.outcomes))) is not None:
        if found.twinned:
            influence = _less_twin(influence - bonus * (1.0 if size is None else size) * found.log_probability)
        value += slope_of((found.likelihood, frozen(influence)), function=_through_chances)
    return Batch(value, size, found.limited, 1 + found.likelihood)


def merit(problem: Problem, rule: Any, sampling: MonteCarlo, key: Array) -> Array:
    """The objective's merit on training paths. Its gradient is scaled up if the merit is tiny, as utilities can be."""
    found = rollout.sample(problem, rule, sampling, key, training=True)
    value, influence = batch_of(found, 0.0).merit, found.objective.merit_influence(found.outcomes)
    size = frozen(jnp.abs(value) + (0.0 if influence is None else jnp.mean(jnp.abs(influence))))
    scale = jnp.where((size > 0) & (size < _LEAST_SIZE), _LEAST_SIZE / size, 1.0)
    return frozen(value) + scale * (value - frozen(value))


def _on_one_model(rule: Any, model: Problem, sampling: MonteCarlo, smoothing: Array | None, key: Array) -> Batch:
    found, outline = sampled(model, rule, sampling, key, True, smoothing), outline_of(model)
    if smoothing is None:
        value = found.estimate().value * jnp.where(found.sound, 1 if outline.maximise else -1, jnp.nan)
        return Batch(value, jnp.abs(value))
    # Early in a round every option is worth trying, so that none is given up before its own decisions are learnt.
    return batch_of(found, smoothing, _HEAT * smoothing**2 / outline.dates if outline.discrete else 0.0)


def on_training_paths(
    rule: Any, data: tuple[Problem, MonteCarlo, Ranges], smoothing: Array | None, key: Array
) -> Batch:
    """The `Sampler` of any problem, over some ranges of its parameters or none.

    A rule is judged by the value itself, with its sign turned if that is a loss.
    """
    model, sampling, over = data
    if not over:
        return _on_one_model(rule, model, sampling, smoothing, key)
    sampling = MonteCarlo(paths=4 * math.ceil(sampling.paths / conditioning.MODELS / 4))
    values_key, paths_key = jax.random.split(key)

    def on_model(values: dict[str, Array], key: Array) -> tuple[Array, Array | None]:
        own = with_values(model, values)
        return _on_one_model(conditioning.adapted(own, rule), own, sampling, smoothing, key)[:2]

    values, keys = conditioning.drawn_values(over, values_key), jax.random.split(paths_key, conditioning.MODELS)
    merits, sizes = jax.vmap(on_model)(values, keys)
    if sizes is None:
        return Batch(jnp.mean(merits))
    # Each model counts alike in the gradient, whatever the size of its value.
    weights = frozen(jnp.mean(sizes) / (sizes + 1e-30))
    return Batch(jnp.mean(frozen(merits) + weights * (merits - frozen(merits))), jnp.mean(sizes))


def has_network(rule: Any) -> bool:
    """Whether `rule` has the form "neural"."""
    return any(each.network is not None for each in networks_in(rule))


def completed(model: Problem, method: GradientAscent) -> GradientAscent:
    """`method`, with the paths that suit `model` if neither they nor the iterations are given."""
    outline = outline_of(model)
    if method.over and outline.limits:
        raise ParameterError("solver.over", "cannot be used with limits, whose multipliers differ from model to model")
    if method.paths is None and method.over:
        return dataclasses.replace(method, paths=conditioning.MODELS * (128 if outline.is_recursive else 512))
    if method.paths is not None or method.iterations is not None:
        return method
    if outline.criterion or not outline.is_recursive:
        return dataclasses.replace(method, paths=_MOST_PATHS)
    paths = 2 ** round(math.log2(_USUAL_BATCH / outline.dates))
    return dataclasses.replace(method, paths=int(np.clip(paths, method.usual_paths, _MOST_PATHS)))


def rounds_of(model: Problem, method: GradientAscent) -> Rounds:
    """Rounds that take about as long in all for any problem, unless the paths are given."""
    outline, states = outline_of(model), len(flattened(dynamics.start_of(model)[0]))
    paths = completed(model, dataclasses.replace(method, paths=None)).usual_paths
    weight = min(0.7 + (states + outline.fractions * outline.options) / 10, 1.5)  # of one path at one date
    weight += 0.6 * any(isinstance(shock, Jumps | Sampler) for shock in dynamics.shocks_of(model).values())
    weight *= 3 if dynamics.stated_objective(model).pilot else 1
    iterations = _MOST_WORK * (1.5 if method.over else 1) / (_WORK_OF_A_STEP + weight * paths * outline.dates)
    most = max(int(math.log2(iterations / _USUAL_ROUND + 1)), 3)
    return Rounds(first=max(10 * round(iterations / (2**most - 1) / 10), _LEAST_ROUND), least=3, most=most)


def _require_influence(model: Problem, start: Any) -> None:
    """Raise or warn if ascent cannot tell what the draws that the rule moves do to the objective."""
    if (outline := outline_of(model)).has_influence:
        return
    remedy = "Use a mean over paths, or a Criterion that defines `influence`."
    if outline.discrete and networks_in(start):
        raise InputError(f"Ascent cannot choose {outline.discrete[0]} for a statistic of your own. {remedy}")
    for name in sorted(dynamics.influenced_shocks(model))[:1]:
        warnings.warn(f"Ascent cannot see what decisions do to the chances of {name}. {remedy}", stacklevel=5)


def _unless_overfitted(model: Problem, found: Ascent, key: Array) -> Ascent:
    """`found`, after raising if it clearly misses a limit on scenarios that are held out. They never choose a rule."""
    limits = dynamics.limits_of(model)
    if limits is None or all(getattr(shock, "held_out", None) is None for shock in model.shocks.values()):
        return found
    held_out = appraise(frozen(model), found.rule, jax.random.fold_in(key, _CHECKING_STREAM))
    wanted = frozen(limits.bounds.probability)
    is_short = held_out.chances < wanted - 3 * jnp.sqrt(wanted * (1 - wanted) / len(held_out.outcomes))
    if (seen := known(is_short)) is None or not seen.any():
        return found._replace(unmet=found.unmet | jnp.any(is_short))
    index = int(np.argmax(seen))
    raise LimitError(
        f"The rule gives {limits.in_words(index)} on the scenarios that it was fitted to, but only "
        f"{percent(held_out.chances[index])} on those held out. Lower limits.probability or limits.at_least.",
        family_of(model).limited(model, found.rule),
        np.asarray(held_out.chances),
    )


def require_no_bias(model: Problem) -> None:
    """Raise if the saver has a present bias."""
    if (outline := outline_of(model)).is_biased:
        remedy = f"The grid cannot take it either, because {outline.obstacle}" if outline.obstacle else "Use Grid()"
        raise InputError(f"Under present bias, gradient ascent would find a plan that she does not keep to. {remedy}.")


def fit(
    model: Problem, start: Any, method: GradientAscent, key: Array, rounds: Rounds | None = None, **options: Any
) -> Ascent:
    """Ascent within any limits, which are checked on fresh paths. Those known not to be met raise `LimitError`."""
    require_no_bias(model)
    _require_influence(model, start)
    start = conditioning.widened(model, start, method.over) if method.over else start
    arguments = on_training_paths, start, (model, MonteCarlo(paths=method.usual_paths), method.over), method, key
    options["preconditioned"] = has_network(start)
    if (limits := dynamics.limits_of(model)) is None:
        return ascend(*arguments, rounds=rounds or rounds_of(model, method), **options)

    def checked(rule: Any) -> Any:
        return appraise(frozen(model), rule, jax.random.fold_in(key, _CHECKING_STREAM), training=True)

    paths = scoring(model, USUAL_PATHS, training=True).paths
    found, chances = ascend_within(limits.bounds, lambda rule: checked(rule).chances, paths, *arguments, **options)
    if found.unmet is not True:
        return _unless_overfitted(model, found, key)
    if not (last := checked(found.rule)).sound:
        return found
    wanted = np.asarray(known(limits.bounds.probability))
    index = int(np.argmax(chances < wanted))
    reached = np.quantile(last.limited[:, index], 1 - wanted[index])
    raise LimitError(
        f"No rule was found with {limits.in_words(index)}. Ascent raises that percentile, which must move with the "
        f"decisions. The best found has a chance of {percent(chances[index], 2)}, and reaches {number(reached)} with "
        "the chance asked for. Lower limits.probability or limits.at_least; or if it is close, try another "
        "solver.rule or more iterations.",
        family_of(model).limited(model, found.rule),
        np.asarray(chances),
    )


@in_full_precision
def _priced_slack(given: tuple[Problem, Any, Array, Array]) -> Array:
    """Σ price × (quantile − bound), in the units of the value: the limits' part of the Lagrangian."""
    model, rule, prices, key = given
    found, limits = sampled(model, rule, scoring(model, USUAL_PATHS), key), dynamics.limits_of(model)
    assert limits is not None
    at_least, probability = limits.bounds
    quantiles = jax.vmap(smooth_quantile, (1, 0, None))(found.limited, 1 - probability, 1 + found.likelihood)
    # Prices are in merit, which moves with the outcomes in some proportion to the value.
    objective, outcomes = found.objective, frozen(found.outcomes)
    functions = lambda outcomes: objective.estimate(outcomes).value, objective.merit
    on_value, on_merit = (ravel_pytree(jax.grad(function)(outcomes))[0] for function in functions)
    worth = frozen(jnp.nan_to_num(on_value @ on_merit / (on_merit @ on_merit), nan=1 if objective.maximise else -1))
    return worth * jnp.sum(prices * (quantiles - at_least))


def through_limits(model: Problem, rule: Any, prices: Array, key: Array) -> Array:
    """Zero, with the derivative that the optimum gets from its limits (the envelope theorem for a Lagrangian)."""
    return slope_of((model, frozen(rule), frozen(prices), key), function=_priced_slack)
