"""The paths on which the grid is checked.

Few paths can be probed, and an error may sit in a tail. So on some of them one normal factor has a drift δ at every
date. With S the sum of that factor's t draws so far, such a path is exp(δ S − t δ²/2) times as likely as usual. Each
path is weighted by the reciprocal of that ratio's mean over all the kinds of path (Veach and Guibas, 1995).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core.parts import real
from pensionjax.economy.shocks import Draws, Normal, Sample, Shock
from pensionjax.numerics.special import dot
from pensionjax.problem import dynamics, rollout
from pensionjax.problem.model import Problem
from pensionjax.problem.outline import Outline
from pensionjax.problem.record import Record

CHECKED_PATHS = 1_024  # followed after a valuation, to see where they go
_REACH = 3.0  # the standard deviations by which a drift has moved its factor's sum at the last date


class Probes(NamedTuple):
    """How many `paths` the residuals are measured on, and which of their states are moved to nodes too.

    Attributes:
        variants: for each of those, the number of the continuous axis that is left as it is, or −1.
        is_scattered: whether each path is moved about within its cells, as half are if there is no shock to do so.
    """

    paths: int
    variants: np.ndarray
    is_scattered: np.ndarray

    @classmethod
    def of(cls, outline: Outline) -> "Probes":
        """Those of a problem."""
        axes = len(outline.continuous)
        paths = 16 if outline.is_certain else 56 if axes < 2 else 120
        variants = np.arange(paths // 2) % (axes + 1) - 1 if axes > 1 else np.full(8, -1)
        return cls(paths, variants, outline.is_certain & (np.arange(paths) % 2 == 1))


class _Drifting(Shock):
    """A normal shock, whose standard factors have a `drift` of shape (factors, paths)."""

    shock: Normal
    drift: Any

    def sample(self, memory: Any, draws: Draws, date: Array, state: Any) -> Sample:
        return Sample(self.shock._scaled(draws.normals(len(self.drift)) + self.drift))


class Followed(NamedTuple):
    """The `usual` paths' states and whether they are `sound`; and the `probed` states, with their `weights`."""

    usual: Record
    sound: Array
    probed: Record
    weights: Array


def followed(problem: Problem, outline: Outline, rule: Any, key: Array) -> Followed:
    """Paths under `rule`. Arrays have the shape (dates, paths)."""
    shocks, count = dict(dynamics.shocks_of(problem)), Probes.of(outline).paths
    normals: dict[str, Any] = {name: x for name, x in shocks.items() if type(x).sample is Normal.sample}
    factors = sum(shock._components() for shock in normals.values())
    usual_pairs, drifting_pairs = 2 if outline.is_certain else CHECKED_PATHS // 2, count // 6 if factors else 0
    pairs = np.arange(usual_pairs + drifting_pairs)
    # Each of the last pairs has a drift in one factor, which its mirror image has reversed.
    drift = (
        _REACH
        / outline.dates**0.5
        * ((pairs >= usual_pairs) & (pairs % max(factors, 1) == np.arange(factors)[:, None]))
    )
    drift, first = np.concatenate([drift, -drift], axis=1), 0
    for name, shock in normals.items():
        shocks[name] = _Drifting(shock=shock, drift=real(drift[first : (first := first + shock._components())]))
    found = rollout.rollout(problem, rule, key, jnp.asarray(pairs), shocks=shocks)

    is_usual = np.tile(pairs < usual_pairs, 2)
    usual, drifting = np.flatnonzero(is_usual), np.flatnonzero(~is_usual)
    probed = np.append(usual[np.arange(count - len(drifting)) % usual_pairs], drifting)
    weights = jnp.ones((outline.dates, count))
    if factors:
        keys, drift = rollout.keys_of(shocks, key), drift[:, probed]
        own_pairs, sign = jnp.asarray(probed % len(pairs)), np.where(probed < len(pairs), 1, -1)

        def standard(row: Array) -> Array:
            each = [Draws(keys[name], own_pairs, row, False).normals(x._components()) for name, x in normals.items()]
            return jnp.concatenate(each)[:, :count] * sign + drift

        drawn = jax.vmap(standard, out_axes=1)(jnp.arange(outline.dates))
        sums = jnp.cumsum(drawn, axis=1) - drawn  # before each date
        # The drifts of each size and sign in turn, and how many probes have them.
        kinds, counts = np.unique(drift, axis=1, return_counts=True)
        halves = np.arange(outline.dates)[:, None] * np.sum(kinds**2, axis=0)[:, None, None] / 2
        ratios = jnp.exp(dot(real(kinds)[:, :, None, None], sums) - halves)
        weights = count / dot(real(counts), ratios)
    usual_states, probed_states = (jax.tree.map(lambda x, at=at: x[:, at], found.paths.state) for at in (usual, probed))
    return Followed(usual_states, found.sound[usual], probed_states, weights)
