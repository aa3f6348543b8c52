"""The nearest point of {lower ≤ p ≤ upper, Σp ≤ cap} to a target, in the metric (p − target)' Σ (p − target).

Write the set as G p ≤ h. Once it is known which inequalities bind, the answer is an affine function of the target, so
it is exact and so is its derivative. With few faces all are tried at once; with many, an active-set search finds it.
"""

import functools
import itertools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core.trees import frozen
from pensionjax.numerics.special import dot

_MOST_FACES = 64
_matmul = functools.partial(jnp.matmul, precision="highest")


def _faces(rows: np.ndarray) -> np.ndarray | None:
    """Every independent set of inequalities, as masks with the empty set first, or None if there are too many."""
    count, size = rows.shape
    if sum(math.comb(count, k) for k in range(size + 1)) > _MOST_FACES:
        return None
    masks = [np.array(mask) for mask in itertools.product([False, True], repeat=count)]
    return np.array([mask for mask in masks if not mask.any() or np.linalg.matrix_rank(rows[mask]) == mask.sum()])


def _face_maps(rows: Array, bounds: Array, precision: Array, binding: Array) -> tuple[Array, Array]:
    """Maps from (target, 1) to the nearest point of one face, and to how far each optimality condition fails there.

    The Karush-Kuhn-Tucker conditions, with multipliers λ that are zero off the `binding` rows, are

        p = target − Σ⁻¹ G' λ,   G Σ⁻¹ G' λ = G target − h on the binding rows,   λ ≥ 0,   G p ≤ h.
    """
    size = rows.shape[1]
    directions = _matmul(precision, rows.T)  # Σ⁻¹ G'
    gram = _matmul(rows, directions)  # G Σ⁻¹ G'
    excess = jnp.column_stack([rows, -bounds])  # G target − h
    system = jnp.where(binding[:, None] & binding, gram, jnp.eye(len(rows)))
    multipliers = jnp.linalg.solve(system, jnp.where(binding[:, None], excess, 0.0))
    point = jnp.eye(size, size + 1) - _matmul(directions, multipliers)
    wrong_sign = -jnp.diag(gram)[:, None] * multipliers  # −λ, in the units of G p
    infeasibility = excess - _matmul(gram, multipliers)  # G p − h
    return point.T, jnp.where(binding[:, None], wrong_sign, infeasibility).T


class _ActiveSet(NamedTuple):
    point: Array
    binding: Array
    done: Array
    steps: Array


class Projection(eqx.Module):
    """Call it on a target to get the nearest allowed point. The set must not be empty."""

    rows: Array  # G
    bounds: Array  # h
    precision: Array  # Σ⁻¹
    inside: Array  # a point of the set
    maps: tuple[Array, Array] | None  # every face's, along the last axis, if there are few

    def __init__(self, metric: Array, lower: Array | None, upper: Array | None, cap: Array | None) -> None:
        size = len(metric)
        sides = [(-np.eye(size), None if lower is None else -lower), (np.eye(size), upper), (np.ones((1, size)), cap)]
        sides = [(rows, jnp.broadcast_to(bound, len(rows))) for rows, bound in sides if bound is not None]
        rows = np.concatenate([rows for rows, _ in sides])
        self.rows, self.bounds = jnp.asarray(rows), jnp.concatenate([bound for _, bound in sides])
        self.precision = jnp.linalg.inv(metric)
        if lower is None:
            inside = jnp.minimum(0.0 if upper is None else upper, 0.0 if cap is None else cap / size)
        else:
            inside = lower
        self.inside = jnp.broadcast_to(inside, size)
        faces = _faces(rows)
        self.maps = None if faces is None else jax.vmap(self._maps, out_axes=-1)(jnp.asarray(faces))

    def _maps(self, binding: Array) -> tuple[Array, Array]:
        return _face_maps(self.rows, self.bounds, self.precision, binding)

    def __call__(self, target: Array) -> Array:
        """The allowed point nearest to `target`."""
        extended = jnp.append(target, 1.0)
        if self.maps is None:
            return dot(extended, self._maps(frozen(self)._search(frozen(extended)))[0])
        points, failures = self.maps
        worst = functools.reduce(jnp.maximum, [dot(extended, failures[:, i]) for i in range(len(self.rows))])
        # Ties go to the first face, so a target on the boundary keeps its derivative in every direction.
        return dot(extended, points[:, :, jnp.argmin(jnp.maximum(worst, 0))])

    def _search(self, extended: Array) -> Array:
        """The binding inequalities, by the primal active-set method."""
        tolerance = 100 * jnp.finfo(extended.dtype).eps * jnp.max(jnp.abs(extended))
        count, size = self.rows.shape

        def step(now: _ActiveSet) -> _ActiveSet:
            goal, failures = (dot(extended, part) for part in self._maps(now.binding))
            # Move towards this face's nearest point, as far as the first inequality in the way, which then binds.
            slack = jnp.maximum(self.bounds - dot(now.point, self.rows.T), 0)
            in_the_way = ~now.binding & (failures > tolerance) & (jnp.sum(now.binding) < size)
            share_of_way = jnp.where(in_the_way, slack / (slack + failures), 1.0)
            blocked = jnp.any(in_the_way)
            to_bind = jnp.argmin(jnp.where(in_the_way, share_of_way, 2.0))
            # If none is in the way, release the one whose multiplier is the most negative.
            wrong_sign = jnp.where(now.binding, failures, 0.0)
            changed = jnp.where(blocked, to_bind, jnp.argmax(wrong_sign))
            done = ~blocked & ~(jnp.max(wrong_sign) > tolerance)
            return _ActiveSet(
                point=now.point + jnp.min(share_of_way) * (goal - now.point),
                binding=now.binding ^ (~done & (jnp.arange(count) == changed)),
                done=done,
                steps=now.steps + 1,
            )

        start = _ActiveSet(self.inside, binding=jnp.zeros(count, bool), done=jnp.array(False), steps=jnp.array(0))
        return jax.lax.while_loop(lambda now: ~now.done & (now.steps < 20 * count), step, start).binding
