"""The grid's error, and what it comes from.

Let V be the grid's value, as it is interpolated, and T V the right-hand side of the Bellman equation taken exactly. Then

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
from pensionjax.numerics.mesh import Mesh
from pensionjax.numerics.special import safe_sqrt
from pensionjax.problem.bellman import Bellman, Points, Table
from pensionjax.problem.induction import START, Policy, by_date
from pensionjax.problem.quadratures import Quadratures
from pensionjax.problem.record import Record
from pensionjax.problem.sizes import Layout

SEARCH, AFTER, RANGES, SHOCK = "(search)", "(post-decision grid)", "(ranges)", "shock.{}"

_SAFETY = 2.0  # the paths are those of the grid's rule, which avoids the states that the grid undervalues
_STEPS = np.array([0.04, -0.04, 0.008, -0.008, 0.0015, -0.0015])  # from the rule's decision to the trials near it
_FAR_TRIALS = 4
_TINY = 1e-25
_RISE = 1e-3  # in later scores, to find their weight


def probed_paths(bellman: Bellman) -> int:
    """How many paths the residuals are measured on."""
    return 16 if bellman.outline.is_certain else 96 if len(bellman.outline.continuous) < 2 else 192


def _evenly(row: Array, count: int, stream: int) -> Array:
    """Numbers that spread evenly over [0, 1) as paths and dates go by."""
    return (np.arange(count) * np.sqrt(2.0 + 5 * stream) % 1 + row * 0.6180339887) % 1


def _variants(mesh: Mesh, count: int) -> np.ndarray:
    """For each probe that is moved to nodes, the number of the axis that is left as it is. The last number is none."""
    return np.arange(count // 3) % (len(mesh.continuous) + 1) if len(mesh.continuous) > 1 else np.ones(count // 6, int)


def _probes(bellman: Bellman, row: Array, states: Record) -> Record:
    """The paths' `states`, and then some of them moved to nodes. With no shocks, half of the first are scattered."""
    mesh, count = bellman.mesh, probed_paths(bellman)
    variants, probes = _variants(mesh, count), {}
    for name, x in states.items():
        moved = x[: len(variants)]
        if name in mesh.continuous:
            axis, number = mesh[name], mesh.continuous.index(name)
            cell, width, crossed = axis.cell(x)
            nearest = axis.nodes[cell + (crossed > 0.5)][: len(variants)]
            moved = jnp.where(variants == number, moved, nearest)
            scattered = jnp.clip(x + width * (2 * _evenly(row, count, number) - 1), axis.nodes[0], axis.nodes[-1])
            x = jnp.where(_is_scattered(bellman, row), scattered, x)
        probes[name] = jnp.concatenate([x, moved])
    return mesh.inside(Record(probes))


def _is_scattered(bellman: Bellman, row: Array) -> Array:
    return (row > 0) & (bellman.outline.is_certain & (np.arange(probed_paths(bellman)) % 2 == 1))


def _trials(row: Array, fractions: Array) -> Array:
    """`fractions`, then trials near them and far off, in one decision for each probe: (decisions, trials, ...)."""
    decisions, _, count = fractions.shape
    near = fractions[:, None] + _STEPS[:, None, None] * (0.1 + 2 * safe_sqrt(fractions * (1 - fractions)))[:, None]
    far = (np.arange(_FAR_TRIALS)[:, None, None] + _evenly(row, count, 3)) / _FAR_TRIALS + 0 * fractions[:, None]
    is_tried = ((np.arange(count) // 4 + row) % decisions == np.arange(decisions)[:, None])[:, None, None]
    others = jnp.where(is_tried, jnp.clip(jnp.concatenate([near, far], axis=1), 0, 1), fractions[:, None])
    return jnp.concatenate([fractions[:, None], others], axis=1)


class _Found(NamedTuple):
    """At each probe, in units of scores."""

    score: Array  # V
    residual: Array  # T V − V, with the shocks' outcomes that the grid has
    by_shock: Array  # what more outcomes of each add to that
    near_loss: Array  # what the trials near the rule's decisions gain
    loss: Array  # what all trials and options do
    onward: Array  # the weight of the next date's score
    cells: dict[str, Array]
    is_outside: Array


def _scores(
    direct: Bellman, layout: Layout, row: Array, later: Table, points: Points, trials: Array, rise: Array
) -> tuple[Array, Array, Array]:
    """The scores of all `trials`. Then the first trial's, after a `rise` and with more outcomes of each normal shock."""
    ladders, count = dict(layout.ladders), len(points.option)
    normal = [name for name, ladder in ladders.items() if len(ladder) > 1]
    every = jax.tree.map(lambda x: jnp.tile(x, trials.shape[1]), (points, rise))
    every += (trials.reshape(len(trials), 1, trials.shape[1] * count),)

    def check(number: Array) -> Array:
        rungs = {
            name: jnp.minimum(layout.rungs[name] + 2 * (number == 2 + i), len(ladders[name]) - 1)
            for i, name in enumerate(normal)
        }
        bellman = dataclasses.replace(direct, quadratures=Quadratures(direct.problem, ladders, layout.rungs | rungs))

        def scores(block: tuple[Points, Array, Array]) -> Array:
            return bellman.scores(row, later, block[0], block[2], jnp.where(number == 1, block[1], 0.0))[0]

        return in_blocks(scores, every, bellman.inner_outcomes, jnp.where(number == 0, len(every[1]), count), count)

    found = jax.lax.map(check, jnp.arange(2 + len(normal)))
    return found[0].reshape(-1, count), found[1, :count], found[2:, :count]


def _measured(
    direct: Bellman, layout: Layout, follow: Callable[..., Policy], is_best: bool, later: Table, dated: tuple[Any, ...]
) -> tuple[Table, _Found]:
    """One date's own table, and what is found at its probes."""
    (row, scores, first_score, states), mesh = dated, direct.mesh
    own, states = direct.table(mesh, scores, mesh.names), _probes(direct, row, states)
    is_at_start = (row == 0) & (np.arange(len(jax.tree.leaves(states)[0])) < probed_paths(direct))
    score = jnp.where(is_at_start, first_score, own.at(dict(states), {}))

    fractions, option, log_chances = jax.vmap(partial(follow, row), out_axes=-1)(states)
    trials = _trials(row, fractions) if is_best and len(fractions) else fractions[:, None]
    rise = _RISE * (1 + jnp.abs(score))
    points, rises = jax.tree.map(
        lambda x: jnp.broadcast_to(x, option.shape).ravel(), (Points(states, option, {}), rise)
    )
    found = _scores(direct, layout, row, later, points, trials.reshape(*trials.shape[:2], option.size), rises)
    tried, risen, finer = (x.reshape(*x.shape[:-1], *option.shape) for x in found)

    def followed(scores: Array) -> Array:
        return direct.combined(row, states, scores, log_chances)

    def with_gain(trials: Array) -> Array:
        """The first trial's scores, as if all decisions gained what the one that was tried does."""
        gain = jnp.fmax(jnp.nanmax(trials, axis=0) - tried[0], 0.0)
        return jnp.where(jnp.isfinite(gain), tried[0] + len(fractions) * gain, jnp.nanmax(trials, axis=0))

    ruled = followed(tried[0])
    best = direct.combined(row, states, with_gain(tried)) if is_best else ruled
    places = {name: mesh[name].cell(states[name]) for name in mesh.continuous}
    is_outside = sum((jnp.abs(crossed - 0.5) > 0.51 for _, _, crossed in places.values()), jnp.zeros_like(score)) > 0
    return own, _Found(
        score=score,
        residual=best - score,
        by_shock=jax.vmap(followed)(finer) - ruled,
        near_loss=followed(with_gain(tried[: 1 + len(_STEPS)])) - ruled,
        loss=best - ruled,
        onward=(followed(risen) - ruled) / rise,
        cells={name: cell for name, (cell, _, _) in places.items()},
        is_outside=is_outside,
    )


def _weights(bellman: Bellman, found: _Found, count: int) -> Array:
    """Each path's weight at each date. Half of it leans as the objective's own average does, to the low scores."""
    onward = jnp.clip(jnp.nan_to_num(found.onward[:-1, :count], nan=1.0), 0, 2)
    reached = jnp.cumprod(jnp.concatenate([jnp.ones((1, count)), onward]), axis=0)
    lean = jax.vmap(jax.grad(lambda x: bellman.objective.average(x, jnp.full(count, 1 / count))))(
        found.score[:, :count]
    )
    return reached * (1 + count * jnp.nan_to_num(lean, nan=1 / count)) / 2


def errors_of(
    bellman: Bellman, layout: Layout, scores: Array, follow: Callable[..., Policy], is_best: bool, paths: Record
) -> dict[str, Array]:
    """The error in the score at the start, by its source. A state's is by cell.

    Args:
        bellman: the equation that was solved.
        layout: its sizes.
        scores: shape (stages, nodes).
        follow: the rule's `Policy` at the number of a date and a state, with every option if it `is_best`.
        is_best: whether the scores are meant to be the optimum's.
        paths: states under the rule, shape (dates, paths).
    """
    outline, mesh, count = bellman.outline, bellman.mesh, probed_paths(bellman)
    direct = dataclasses.replace(bellman, outline=outline.unseparated())
    paths = jax.tree.map(lambda x: x[:, np.linspace(0, x.shape[1], count, endpoint=False).astype(int)], paths)
    rows = jnp.arange(outline.dates, dtype=jnp.int32)
    dated = rows, by_date(scores), jnp.full(outline.dates, scores[START, 0]), paths
    after_last = jax.eval_shape(lambda: direct.table(mesh, scores[0], mesh.names))
    after_last = Table(
        dataclasses.replace(after_last.cubics, mesh=mesh, numbers=jnp.ones(after_last.cubics.numbers.shape)),
        bellman.objective.straightening(jnp.ones(1)),
    )
    _, found = jax.lax.scan(partial(_measured, direct, layout, follow, is_best), after_last, dated, reverse=True)

    weights, variants = _weights(bellman, found, count), _variants(mesh, count)
    # No probe counts for more than the whole value. One that was moved, or is off the grid, may be forbidden.
    most = 1.0 if outline.is_utility else 1 + jnp.abs(scores[START, 0])
    is_on_path = jnp.pad(~jax.vmap(partial(_is_scattered, bellman))(rows), ((0, 0), (0, len(variants))))

    def weighed(values: Array) -> tuple[Array, Array]:
        """On the paths, and at the probes that were moved to nodes."""
        counts = (jnp.abs(values) <= most) | (is_on_path & ~found.is_outside & ~jnp.isnan(values))
        values = jnp.where(counts, jnp.clip(values, -most, most), 0.0)
        return weights * values[:, :count], weights[:, : len(variants)] * values[:, count:]

    def bound(terms: Array) -> Array:
        """On the expectation of the sum of `terms` over dates."""
        if outline.is_certain:  # a path does not average over its cells
            return _SAFETY * jnp.sum(jnp.mean(jnp.abs(terms), axis=1))
        standard_error = jnp.std(jnp.sum(terms, axis=0)) / count**0.5
        return _SAFETY * (jnp.sum(jnp.abs(jnp.mean(terms, axis=1))) + standard_error)

    def at_nodes(terms: Array, variant: int) -> Array:
        return jnp.sum(jnp.mean(jnp.abs(terms), axis=1, where=variants == variant))

    (residual, moved_residual), (loss, moved_loss) = weighed(found.residual), weighed(found.loss)
    normal = [name for name, ladder in layout.ladders if len(ladder) > 1]
    errors = {SHOCK.format(name): bound(weighed(found.by_shock[:, i])[0]) for i, name in enumerate(normal)}
    is_outside = found.is_outside[:, :count]
    errors[RANGES] = bound(is_outside * residual)
    inside = bound(~is_outside * residual) + jnp.sum(jnp.mean(~is_outside * loss, axis=1))

    # At a node nothing is interpolated but a post-decision state, so what trials gain there the search has missed.
    on_all_axes = int(variants.max()) if len(mesh.continuous) < 2 else len(mesh.continuous)
    missed = jnp.minimum((_SAFETY + 1) * at_nodes(moved_loss, on_all_axes), inside)
    near = jnp.minimum((_SAFETY + 1) * at_nodes(weighed(found.near_loss)[1], on_all_axes), missed)
    errors |= {SEARCH: missed - near, AFTER: near} if layout.is_split else {SEARCH: missed}

    along = jnp.abs(moved_residual) + moved_loss
    shares = jnp.array([at_nodes(along, axis) for axis in range(len(mesh.continuous))] if on_all_axes > 1 else [1.0])
    shares = jnp.maximum(shares - at_nodes(along, on_all_axes) * (on_all_axes > 1), shares / 10) + _TINY
    sizes = ~is_outside * (jnp.abs(residual) + loss) + _TINY
    for name, share in zip(mesh.continuous, shares / jnp.sum(shares), strict=False):
        by_cell = jnp.zeros(len(mesh[name].nodes) - 1).at[found.cells[name][:, :count]].add(sizes / jnp.sum(sizes))
        errors[name] = (inside - missed) * share * by_cell
    return errors
