"""Discrete decisions under Gumbel shocks of scale s to each option's value v.

    V = s log Σ exp(v/s),   probability = exp((v − V)/s),   E[the chosen option's shock] = −s log probability

A decision with no shock is the limit s = 0. Shocks are seen in the order of their decisions, and before any decision
that has none is made.

A rule that responds to the shocks is asked about one combination of options at a time. It finds that one's number in
its state, under `OPTION`, and returns its decisions given that, with their log probabilities under `LOG_CHANCES`.
Or it returns a `Menu` of them all.
"""

import math
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.problem import dynamics
from pensionjax.problem.model import Problem
from pensionjax.problem.objectives import one_number
from pensionjax.problem.ranges import Menu, Options
from pensionjax.problem.record import Record
from pensionjax.problem.recursive import TASTE_SHOCK

OPTION, LOG_CHANCES = "_option", "_log_chances"


class Tastes(NamedTuple):
    """For each discrete decision, how many options it has, and the scale of its shocks or None."""

    counts: list[int]
    scales: list[Array | None]

    @classmethod
    def at(cls, problem: Problem, date: Array, state: Record) -> "Tastes":
        """Those in one state. A negative scale becomes NaN."""
        ranges = dynamics.choose_at(problem, date, state, None, 0).ranges
        spans = [span for span in ranges.values() if isinstance(span, Options)]
        scales = [None if span.taste is None else one_number(span.taste, "A taste") for span in spans]
        return cls(
            [span.axis.count for span in spans], [x if x is None else jnp.where(x < 0, jnp.nan, x) for x in scales]
        )

    def choose(self, values: Array) -> tuple[Array, Array]:
        """V, and each decision's log probability in each combination of options, from the combinations' `values`."""
        table = whole = values.reshape(self.counts[::-1]).T  # an axis for each decision
        logs = [jnp.zeros(())] * len(self.counts)
        for axis in sorted(range(len(logs)), key=lambda axis: (self.scales[axis] is not None, -axis)):
            table, logs[axis] = _logit(table, self.scales[axis], axis)
        by_option = [jnp.broadcast_to(log, whole.shape).T.ravel() for log in logs]
        return table.reshape(()), jnp.array(by_option).reshape(len(logs), len(values))

    def expected_shock(self, log_chances: Array) -> Array:
        """The mean of the chosen options' shocks, given their `log_chances` along the first axis."""
        logs = jnp.where(jnp.isinf(log_chances), 0.0, log_chances)
        return -sum(
            (scale * log for scale, log in zip(self.scales, logs, strict=True) if scale is not None), jnp.zeros(())
        )

    def followed(self, values: Array, log_chances: Array) -> Array:
        """The value of choosing by these `log_chances`, which have the shape (decisions, combinations)."""
        chances = jnp.exp(jnp.sum(log_chances, axis=0))
        finite = jnp.where(jnp.isfinite(values), values, 0.0)
        value = jnp.sum(chances * (finite + self.expected_shock(log_chances)))
        return value + jax.lax.stop_gradient(jnp.sum(values, where=(chances > 0) & ~jnp.isfinite(values)))


def _logit(values: Array, scale: Array | None, axis: int) -> tuple[Array, Array]:
    """V and the log probabilities, over one axis."""
    best = jnp.max(values, axis, keepdims=True)
    is_best = jax.lax.broadcasted_iota(int, values.shape, axis) == jnp.argmax(values, axis, keepdims=True)
    sure = jnp.where(is_best, 0.0, -jnp.inf)
    if scale is None:
        return best, sure
    is_sure, possible = (scale == 0) | ~jnp.isfinite(best), jnp.isfinite(values) & jnp.isfinite(best)
    gaps = jnp.where(possible, values - jax.lax.stop_gradient(best), 0.0) / jnp.where(scale == 0, 1.0, scale)
    gaps = jnp.where(possible | is_best, gaps, -jnp.inf)
    total = jnp.log(jnp.sum(jnp.exp(gaps), axis, keepdims=True))
    value = jax.lax.stop_gradient(best) + scale * total
    return jnp.where(is_sure, best, value), jnp.where(is_sure, sure, gaps - total)


def _on_menu(problem: Problem, date: Array, state: Record, menu: Menu) -> Array:
    """Each discrete decision's log probability in each combination of options, shape (decisions, combinations)."""
    counts, scales = Tastes.at(problem, date, state)
    units = [jnp.ones(()) if menu.explores else None if scale is None else jnp.sign(scale) for scale in scales]
    return Tastes(counts, units).choose(dynamics.allowed_scores(problem, date, state, menu))[1]


def given_option(
    problem: Problem, date: Array, state: Record, rule: Any, option: Array
) -> tuple[dynamics.Chosen, Array]:
    """What `rule` decides if the combination numbered `option` is drawn, and each discrete decision's log probability.

    A rule that ignores the shocks draws the first combination for sure, and decides as it always does.
    """
    wanted = rule(Record(date=date) | state | {OPTION: option})
    if isinstance(wanted, Menu):
        log_chances = _on_menu(problem, date, state, wanted)
        totals = jnp.sum(log_chances, axis=0)
        # One that cannot be drawn may have no sound decisions, so the likeliest stands in for it.
        shown = jnp.where(totals[option] == -jnp.inf, jnp.argmax(totals).astype(jnp.int32), option)
        return dynamics.from_menu(problem, date, state, wanted, shown), log_chances[:, option]
    said = wanted.get(LOG_CHANCES) if hasattr(wanted, "get") else None
    decided = wanted if said is None else {name: x for name, x in wanted.items() if name != LOG_CHANCES}
    chosen = dynamics.choose(problem, date, state, lambda _: decided)
    decisions = sum(isinstance(span, Options) for span in chosen.ranges.values())
    return chosen, jnp.full(decisions, jnp.where(option == 0, 0.0, -jnp.inf)) if said is None else said


def drawn(problem: Problem, date: Array, state: Record, rule: Any, uniform: Array) -> tuple[Record, Array, Array]:
    """The decisions of `rule` on one path, with their mean shock; whether they are sound; and their log probability."""
    tastes = Tastes.at(problem, date, state)
    options = jnp.arange(math.prod(tastes.counts), dtype=jnp.int32)

    def number_drawn(log_chances: Array) -> Array:
        below = jnp.cumsum(jnp.exp(log_chances))
        return jnp.sum(below[:-1] < uniform * below[-1]).astype(jnp.int32)

    def with_shock(chosen: dynamics.Chosen, log_chances: Array) -> tuple[Record, Array, Array]:
        shock = tastes.expected_shock(log_chances)
        return chosen.choice | {TASTE_SHOCK: shock}, chosen.sound & ~jnp.isnan(shock), jnp.sum(log_chances)

    if isinstance(menu := rule(Record(date=date) | state | {OPTION: options[0]}), Menu):
        log_chances = _on_menu(problem, date, state, menu)
        option = number_drawn(jnp.sum(log_chances, axis=0))
        own = jnp.sum(jnp.where(options == option, log_chances, 0.0), axis=1)
        return with_shock(dynamics.from_menu(problem, date, state, menu, option), own)
    branches = jax.vmap(lambda option: with_shock(*given_option(problem, date, state, rule, option)))(options)
    return jax.tree.map(itemgetter(number_drawn(branches[2])), branches)
