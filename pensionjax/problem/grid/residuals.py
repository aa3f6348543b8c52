"""The grid's error, and what it comes from.

Let V be the grid's value, as it is interpolated, and T V the exact right-hand side of the Bellman equation. Then

    the true value − V at the start = E[ Σ over dates of weight × (T V − V) ]

along paths under the best rule, where a date's weight is the start's derivative in its score. So the residual T V − V
is measured where simulated paths go, on the grid or off it. T is taken with no split and no outer shocks, with more
outcomes of each shock in turn, and with other decisions beside the rule's. What those gain is the rule's own loss.

The same is done with the states moved to a node along all axes, and along all but one, to tell the sources apart.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.numerics.blocks import in_blocks
from pensionjax.numerics.mesh import Cubics
from pensionjax.problem import dynamics
from pensionjax.problem.grid.bellman import Bellman, Points, Table
from pensionjax.problem.grid.induction import START, Policy, by_date
from pensionjax.problem.grid.probes import Followed, Probes
from pensionjax.problem.grid.quadratures import Quadratures
from pensionjax.problem.grid.sizes import Layout
from pensionjax.problem.model import starts_of
from pensionjax.problem.outline import Outline
from pensionjax.problem.record import Record

SAFETY = 2.0  # the paths are those of the grid's rule, which avoids the states that the grid undervalues
_STEPS = np.array([0.03, -0.03, 0.004, -0.004])  # the longest from the rule's decision to the trials near it
_FAR_TRIALS = 2
_POLE = 1e3  # a residual of so many times the value marks a forbidden state
_RISE = 1e-3  # in later scores, to find their weight


class Residuals(NamedTuple):
    """What is found at each date and probe, times its weight, in units of the score at the start.

    Attributes:
        residual: T V − V, with the shocks' outcomes that the grid has.
        loss: what other decisions gain over the rule's.
        near_loss: what those near it do.
        by_shock: what more outcomes of each normal shock add, along a first axis.
        cells: the cell on each continuous axis.
        is_outside: whether the probe is beyond a range.
    """

    residual: Any
    loss: Any
    near_loss: Any
    by_shock: Any
    cells: dict[str, Any]
    is_outside: Any


class Survey(NamedTuple):
    """The relative `error` of a value, and the `residuals` that it was found from."""

    error: Any
    residuals: Residuals


def normal_shocks(outline: Outline) -> list[str]:
    """The names of the shocks that could have more outcomes."""
    return [shock.name for shock in outline.shocks if shock.factors]


def bound(terms: Any, outline: Outline) -> Any:
    """On the expected sum over dates of `terms`, whose last axes are the dates and the probes. NumPy's serve too."""
    terms = terms[..., : Probes.of(outline).paths]
    if outline.is_certain:  # a path does not average over its cells
        return SAFETY * abs(terms).mean(axis=-1).sum(axis=-1)
    standard_error = terms.sum(axis=-2).std(axis=-1) / terms.shape[-1] ** 0.5
    return SAFETY * (abs(terms.mean(axis=-1)).sum(axis=-1) + standard_error)


def score_error(found: Residuals, outline: Outline) -> Array:
    """The error in the score at the start, from all sources together."""
    parts = [found.residual * ~found.is_outside, found.residual * found.is_outside, found.loss / SAFETY]
    return jnp.sum(bound(jnp.concatenate([jnp.stack(parts), found.by_shock]), outline))


def _evenly(dates: int, count: int, stream: int) -> np.ndarray:
    """Numbers that spread evenly over [0, 1) along both dates and probes."""
    return (np.arange(count) * np.sqrt(2.0 + 5 * stream) + np.arange(dates)[:, None] * 0.6180339887) % 1


def _probed_states(bellman: Bellman, probes: Probes, paths: Record) -> Record:
    """The states on `paths`, and then those of the first few moved to nodes: shape (dates, probes)."""
    mesh, moved_count, dates, states = bellman.mesh, len(probes.variants), bellman.outline.dates, {}
    for name, x in paths.items():
        moved = x[:, :moved_count]
        if name in mesh.continuous:
            axis, number = mesh[name], mesh.continuous.index(name)
            cell, width, crossed = axis.cell(x)
            moved = jnp.where(probes.variants == number, moved, axis.nodes[cell + (crossed > 0.5)][:, :moved_count])
            if probes.is_scattered.any():
                scattered = x + width * (2 * _evenly(dates, probes.paths, number) - 1)
                is_scattered = probes.is_scattered & (np.arange(dates)[:, None] > 0)
                x = jnp.where(is_scattered, jnp.clip(scattered, axis.nodes[0], axis.nodes[-1]), x)
        states[name] = jnp.concatenate([x, moved], axis=1)
    return mesh.inside(Record(states))


def _trials(fractions: Array, spread: Array, tried: Array) -> Array:
    """Trials near `fractions` and far off, in the decision that is `tried` at each probe, along a second axis."""
    steps = _STEPS[:, None, None] * (0.3 + 0.7 * spread)
    near = fractions[:, None] + steps * (0.1 + 2 * jnp.sqrt(fractions * (1 - fractions)))[:, None]
    far = (np.arange(_FAR_TRIALS)[:, None, None] + spread) / _FAR_TRIALS + 0 * fractions[:, None]
    is_tried = (tried == np.arange(len(fractions))[:, None])[:, None, None]
    return jnp.where(is_tried, jnp.clip(jnp.concatenate([near, far], axis=1), 0, 1), fractions[:, None])


def _scores(
    direct: Bellman, layout: Layout, row: Array, later: Table, given: tuple[Points, Array, Array], count: int
) -> tuple[Array, Array]:
    """The scores of the `given` points, rises and trials, and of the first `count` with more outcomes of each shock."""
    ladders, normal, total = dict(layout.ladders), normal_shocks(direct.outline), len(given[1])

    def check(number: Array) -> Array:
        rungs = {
            name: jnp.minimum(layout.rungs[name] + 2 * (number == place), len(ladders[name]) - 1)
            for place, name in enumerate(normal, 1)
        }
        bellman = dataclasses.replace(direct, quadratures=Quadratures(direct.problem, ladders, layout.rungs | rungs))

        def scores(block: tuple[Points, Array, Array]) -> Array:
            points, rise, fractions = block
            return bellman.scores(row, later, points, fractions[:, None], rise)[0]

        used = jnp.where(number == 0, total, count) if normal else None
        return in_blocks(scores, given, bellman.inner_outcomes, used, min(max(count, 128), total))

    found = jax.lax.map(check, jnp.arange(1 + len(normal)))
    return found[0], found[1:, :count]


def _measured(
    direct: Bellman, layout: Layout, follow: Callable[..., Policy], is_best: bool, later: Table, dated: tuple[Any, ...]
) -> tuple[Table, tuple[Array, Array]]:
    """One date's own table, V at its probes, and T V there.

    T V is taken under the rule, after a rise in later scores, with the best of the near trials, with the best of all,
    and with more outcomes of each normal shock.
    """
    (row, scores, states, spread, tried), mesh = dated, direct.mesh
    own = direct.table(mesh, scores, mesh.names)
    score = own.at(dict(states), {})
    fractions, option, log_chances = jax.vmap(partial(follow, row), out_axes=-1)(states)
    trials = [fractions[:, None]] * 2 + ([_trials(fractions, spread, tried)] if is_best and len(fractions) else [])
    trials = jnp.concatenate(trials, axis=1)
    shape = trials.shape[1:]
    rises = _rise(score) * (np.arange(shape[0]) == 1)[:, None, None]
    points, rises = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), (Points(states, option, {}), rises))
    found, finer = _scores(
        direct, layout, row, later, (points, rises, trials.reshape(len(trials), len(rises))), option.size
    )
    ruled, risen, others = found.reshape(shape)[0], found.reshape(shape)[1], found.reshape(shape)[2:]

    def with_gain(others: Array) -> Array:
        """The rule's scores, as if all decisions gained what the one that was tried does."""
        best = jnp.fmax(ruled, jnp.max(others, axis=0, where=~jnp.isnan(others), initial=-jnp.inf))
        return jnp.where(jnp.isfinite(ruled), ruled + len(fractions) * (best - ruled), best)

    followed = jnp.concatenate(
        [jnp.stack([ruled, risen, with_gain(others[: len(_STEPS)])]), finer.reshape(-1, *option.shape)]
    )
    followed = jax.vmap(lambda scores: direct.combined(row, states, scores, log_chances))(followed)
    best = direct.combined(row, states, with_gain(others)) if is_best else followed[0]
    return own, (score, jnp.concatenate([followed[:3], best[None], followed[3:]]))


def _rise(score: Array) -> Array:
    return _RISE * (1 + jnp.abs(score))


def _weights(bellman: Bellman, shares: Array, scores: Array, onward: Array) -> Array:
    """Each path's weight at each date, raised where the objective's own average leans to its low score."""
    count = scores.shape[1]
    onward = jnp.clip(jnp.nan_to_num(onward[:-1], nan=1.0), 0, 2)
    reached = jnp.cumprod(jnp.concatenate([jnp.ones((1, count)), onward]), axis=0)
    chances = shares / jnp.sum(shares, axis=1, keepdims=True)
    lean = jax.grad(lambda x: jnp.sum(bellman.objective.average(x.T, chances.T)))(scores)
    return reached * count * jnp.fmax(chances, lean)


def residuals_of(
    bellman: Bellman, layout: Layout, scores: Array, follow: Callable[..., Policy], is_best: bool, paths: Followed
) -> Residuals:
    """The residuals of a solved equation.

    Args:
        bellman: the equation.
        layout: its sizes.
        scores: shape (stages, nodes).
        follow: the rule's `Policy` at the number of a date and a state, with every option if it `is_best`.
        is_best: whether the scores are meant to be the optimum's.
        paths: paths under the rule.
    """
    outline, mesh, probes = bellman.outline, bellman.mesh, Probes.of(bellman.outline)
    states, count = _probed_states(bellman, probes, paths.probed), probes.paths + len(probes.variants)
    rows, is_path = np.arange(outline.dates, dtype=np.int32), np.arange(count) < probes.paths
    tried = (np.arange(count) // 4 + rows[:, None]) % max(outline.fractions, 1)
    dated = rows, by_date(scores), states, jnp.asarray(_evenly(outline.dates, count, 3), float), tried
    level = Cubics(
        mesh,
        mesh.names,
        jnp.ones((mesh.length, 2 ** len(mesh.continuous))) * (np.arange(2 ** len(mesh.continuous)) == 0),
    )
    measured = partial(_measured, dataclasses.replace(bellman, outline=outline.unseparated()), layout, follow, is_best)
    after_last = Table(level, bellman.objective.straightening(jnp.ones(1)))
    _, (score, found) = jax.lax.scan(measured, after_last, dated, reverse=True)

    ruled, risen, near, best = jnp.unstack(found[:, :4], axis=1)
    weights = _weights(
        bellman, paths.weights, score[:, : probes.paths], ((risen - ruled) / _rise(score))[:, : probes.paths]
    )
    if starts_of(bellman.problem) is None:  # the one start is not interpolated
        score = jnp.where((rows[:, None] == 0) & is_path, scores[START, 0], score)
    terms = jnp.concatenate(
        [jnp.stack([best - score, best - ruled, near - ruled]), jnp.moveaxis(found[:, 4:], 1, 0) - ruled]
    )
    places = {name: mesh[name].cell(states[name]) for name in mesh.continuous}
    is_outside = jnp.broadcast_to(
        ~dynamics.every(jnp.abs(share - 0.5) < 0.51 for *_, share in places.values()), score.shape
    )
    # A state that is forbidden counts for the whole value if a path comes to it, and else for nothing. Short of that, a
    # state that was moved may lie by a pole.
    most, size = 1.0 if outline.is_utility else 1 + jnp.abs(scores[START, 0]), jnp.abs(terms)
    is_on_path = np.append(~probes.is_scattered, np.zeros(len(probes.variants), bool))
    is_forbidden = size > (most if outline.is_utility else _POLE * most)
    terms = jnp.where(
        is_forbidden, most * (is_on_path & ~is_outside), jnp.where(is_on_path | (size <= most), terms, 0.0)
    )
    terms = jnp.where(jnp.isnan(terms), 0.0, terms)
    terms *= jnp.concatenate([weights, weights[:, : len(probes.variants)]], axis=1)
    return Residuals(
        terms[0], terms[1], terms[2], terms[3:], {name: cell for name, (cell, _, _) in places.items()}, is_outside
    )
