"""The rule that ascent starts from: the best of some plain ones on pilot paths, scaled to the states they visit."""

import dataclasses
import itertools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core.errors import ParameterError
from pensionjax.core.methods import MonteCarlo
from pensionjax.core.parts import real
from pensionjax.numerics.network import Network
from pensionjax.problem import dynamics, rollout
from pensionjax.problem.model import Problem
from pensionjax.problem.outline import outline_of
from pensionjax.problem.ranges import Interval, Options, Weights
from pensionjax.problem.rules import TYPICAL_UNITS, NeuralRule, TabulatedNetwork, changed_networks, flattened

FORMS = ("neural", "by_date", "tabulated")
_WIDTH, _DEPTH, _TABULATED_WIDTH = 32, 3, 24
_PILOT_PATHS, _TABULATED_PATHS = 512, 128
_RANDOM_TRIALS, _SWEEPS, _MOST_TRIED_DATES = 48, 2, 80
_OVERSHOOT = 0.05  # of a decision's range
_FAR_BETTER = 0.5  # of the value
_ON_LIMIT = 1e3  # a logit whose logistic is exactly one
_NEXT_TO_NOTHING = 1e-10  # of a certainty equivalent, as a share of the start's


def _profiles(dates: int) -> np.ndarray:
    """Plain ways to set one decision, as logits of shape (profiles, dates).

    They are constant shares of its range, shares that spread a stock over the dates left, and what those leave.
    """
    constant = np.outer([0, -1, 1, -2, 2, -3.5, 3.5], np.ones(dates))
    shares = np.minimum(np.outer([0.5, 1, 1.5, 3], 1 / np.arange(dates, 0, -1)), [[0.5], [0.9], [0.9], [0.9]])
    spreading = np.log(shares / (1 - shares))
    return np.concatenate([constant, spreading, -spreading])


def _neutral(problem: Problem) -> NeuralRule:
    """Every decision half way between its limits, all weights equal, and all options alike."""
    outline, dates, (start, _) = outline_of(problem), dynamics.dates_of(problem), dynamics.start_of(problem)
    shapes, logits = [], [jnp.zeros(0)]
    for name, span in dynamics.first_decisions(problem).ranges.items():
        if isinstance(span, Interval | Weights):
            size = math.prod(span.fraction_shape)
            shapes.append((name, span.fraction_shape))
            # An asset with n after it takes 1/(n + 1) of what is left, and the logit of that is −log n.
            logits.append(-jnp.log(jnp.arange(size, 0.0, -1)) if isinstance(span, Weights) else jnp.zeros(size))
    options = outline.options if outline.discrete else 0
    outputs = jnp.append(jnp.zeros(options), jnp.tile(jnp.concatenate(logits), outline.options))
    return NeuralRule(
        by_date=jnp.tile(outputs, (len(dates), 1)),
        dates=dates,
        centre=0 * flattened(start),
        spread=0 * flattened(start),
        shapes=tuple(shapes),
        options=options,
    )


def _shifted(rule: NeuralRule, logits: Array) -> NeuralRule:
    """`rule`, with `logits` of shape (dates, fractions) added to its fractions', whichever option is taken."""
    added = jnp.pad(jnp.tile(logits, (1, max(rule.options, 1))), ((0, 0), (rule.options, 0)))
    return dataclasses.replace(rule, by_date=rule.by_date + added)


def _piloted(problem: Problem, neutral: NeuralRule, key: Array) -> NeuralRule:
    """The best plain rule, which can reach any limit that is harmless at a date.

    It tries profiles at random, and then changes one decision's at a time. Last, it puts each decision on each limit
    at each date in turn. All trials run in one loop, so that the paths are compiled once.
    """
    outline = outline_of(problem)
    dates, fractions, profiles = outline.dates, outline.fractions, real(_profiles(outline.dates))
    at_random = np.random.default_rng(0).integers(len(profiles), size=(_RANDOM_TRIALS, fractions))
    at_random[0] = 0
    one_by_one = np.full((fractions, len(profiles), fractions), -1)  # −1 keeps the best profile so far
    one_by_one[np.arange(fractions), :, np.arange(fractions)] = np.arange(len(profiles))
    searches = np.concatenate([at_random, *[one_by_one.reshape(-1, fractions)] * _SWEEPS])
    rows = np.unique(np.linspace(0, dates - 1, _MOST_TRIED_DATES).round().astype(int))  # each stands for those after it
    limits = np.array(list(itertools.product(rows, range(2), range(fractions))))
    trials = np.pad(searches, ((0, len(limits)), (0, 0)), constant_values=-1)
    places = np.pad(limits, ((len(searches), 0), (0, 0)), constant_values=-1)

    def attempt(best: tuple[Array, Array], trial: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (chosen, highest), (wanted, (row, side, number)) = best, trial
        tried = jnp.where(wanted < 0, chosen, wanted)
        is_on_limit = (np.arange(dates)[:, None] == row) & (np.arange(fractions) == number)
        rule = _shifted(neutral, jnp.where(is_on_limit, (2 * side - 1) * _ON_LIMIT, profiles[tried].T))
        rule = changed_networks(rule, _smoothing=real(0.0))
        found = rollout.sample(problem, rule, MonteCarlo(paths=_PILOT_PATHS), key, training=True, twinned=True)
        value = found.estimate().value * (1 if outline.maximise else -1)
        value = jnp.where(found.sound & jnp.isfinite(value), value, -jnp.inf)
        is_better = (value > highest) & (row < 0)
        return (jnp.where(is_better, tried, chosen), jnp.where(is_better, value, highest)), value

    first = jnp.zeros(fractions, jnp.int32), real(-np.inf)
    (chosen, highest), values = jax.lax.scan(attempt, first, (jnp.int32(trials), jnp.int32(places)))
    if outline.limits:  # the trials take no notice of those, and from half way a rule can turn to meet any
        chosen = jnp.where(values[0] > highest - _FAR_BETTER * jnp.abs(highest), 0, chosen)
    is_harmless = values[len(searches) :] > (_NEXT_TO_NOTHING * highest if outline.is_utility else -jnp.inf)
    overshoot = real(
        _OVERSHOOT * is_harmless.reshape(-1, 2, fractions)[np.searchsorted(rows, np.arange(dates), "right") - 1]
    )
    rule = _shifted(neutral, profiles[chosen].T)
    # A stretched logistic starts at the same shares.
    shares = jax.nn.sigmoid(rule.by_date[:, rule.options :][:, :fractions])
    stretched = (shares + overshoot[:, 0]) / (1 + jnp.sum(overshoot, axis=1))
    correction = jax.scipy.special.logit(stretched) - jax.scipy.special.logit(shares)
    return dataclasses.replace(_shifted(rule, correction), overshoot=overshoot)


def _visited(problem: Problem, rule: Any, paths: int, key: Array) -> Array:
    """The states on pilot paths, shape (paths, dates, states)."""
    rule, explores = changed_networks(rule, _smoothing=real(0.0)), bool(outline_of(problem).discrete)
    pairs = jnp.arange(rollout.within_reach(problem, MonteCarlo(paths=paths), training=True).paths // 2)
    found = rollout.rollout(problem, rule, key, pairs, training=True, twinned=explores)
    return jnp.nan_to_num(found.each(lambda path: jax.vmap(flattened)(path.state), out_axes=0), posinf=0, neginf=0)


def _centre_and_spread(states: Array, axis: Any) -> tuple[Array, Array]:
    centre = jnp.mean(states, axis)
    return centre, jnp.mean(jnp.abs(states - centre), axis) * 1.25  # √(π/2), as for a normal variable


@eqx.filter_jit
def rescaled(problem: Problem, rule: NeuralRule, key: Array) -> NeuralRule:
    """`rule`, with its network's inputs scaled to the states that it leads to."""
    states, (start, _) = _visited(problem, rule, 2 * _PILOT_PATHS, key), dynamics.start_of(problem)
    spans = dynamics.states_of(problem)
    is_discrete = (
        flattened({name: jnp.full(x.shape, isinstance(spans[name], Options)) for name, x in start.items()}) > 0
    )
    centre, deviation = _centre_and_spread(states, (0, 1))
    spread = jnp.maximum(deviation, jnp.abs(centre) / 10)
    spread = jnp.where(spread > 0, spread, 1.0)
    by_date = _centre_and_spread(states, 0)
    own_spread = jnp.maximum(by_date[1], jnp.maximum(spread / 5, jnp.abs(by_date[0]) / 5))
    is_amount = (jnp.min(states, axis=(0, 1)) >= 0) & (centre > 0) & ~is_discrete
    return dataclasses.replace(
        rule,
        centre=jnp.where(is_discrete, centre, by_date[0]),
        spread=jnp.where(is_discrete, spread, own_spread),
        per_unit=jnp.where(is_amount, TYPICAL_UNITS / jnp.where(is_amount, centre, 1.0), 0.0),
    )


def _tabulated(problem: Problem, neutral: NeuralRule, pilot_key: Array, network_key: Array) -> TabulatedNetwork:
    """A network of the one state, with a scale for each date."""
    if len(neutral.centre) > 1 or neutral.options:
        raise ParameterError(
            "solver.rule", "can be 'tabulated' only for a problem with one state and no discrete decision: use 'neural'"
        )
    states = _visited(problem, neutral, _TABULATED_PATHS, pilot_key)
    centre, deviation = _centre_and_spread(states, (0, 1))
    spread = jnp.maximum(deviation, jnp.abs(centre) / 100)
    return TabulatedNetwork(
        by_date=neutral.by_date,
        dates=neutral.dates,
        centre=jnp.mean(states, axis=(0, 2)),
        spread=jnp.maximum(jnp.std(states, axis=(0, 2)), jnp.where(spread > 0, spread, 1.0) / 10),
        network=Network(3, neutral.by_date.shape[1], key=network_key, width=_TABULATED_WIDTH),
        shapes=neutral.shapes,
    )


@eqx.filter_jit
def _unscaled(problem: Problem, form: str, key: Array) -> NeuralRule:
    rule, (pilot_key, network_key) = _neutral(problem), jax.random.split(key)
    if form == "tabulated":
        return _tabulated(problem, rule, pilot_key, network_key)
    rule = _piloted(problem, rule, pilot_key) if rule.shapes else rule
    if form == "by_date":
        return rule
    (dates, outputs), states = rule.by_date.shape, len(rule.centre)
    return dataclasses.replace(
        rule,
        centre=jnp.zeros((dates, states)),
        spread=jnp.ones((dates, states)),
        per_unit=jnp.zeros(states),
        network=Network(2 + 2 * states, outputs, key=network_key, width=_WIDTH, depth=_DEPTH),
    )


def starting_rule(problem: Problem, form: str, key: Array) -> NeuralRule:
    """The rule of one of `FORMS` that ascent starts from. Any network's output is zero at first."""
    rule = _unscaled(problem, form, key)
    return rescaled(problem, rule, key) if form == "neural" else rule
