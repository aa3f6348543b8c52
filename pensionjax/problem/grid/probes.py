"""The paths on which the grid is checked.

Few paths can be probed, and an error may sit in a tail, so they are drawn by importance sampling.

On some, one normal factor has a drift δ at every date. With S the sum of that factor's t draws so far, such a path is
exp(δ S − t δ²/2) times as likely as usual. A path's weight is the reciprocal of that ratio's mean over all the kinds of
path (Veach and Guibas, 1995). On all, about once in a life, a discrete shock takes any of its outcomes with equal
chances, however rare they are.
"""

from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core.parts import real
from pensionjax.economy.shocks import Discrete, Draws, Normal, Sample, Shock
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
    """A normal shock, whose standard factors have a `drift` of shape (factors, paths). Its memory is those factors."""

    shock: Normal
    drift: Any

    def begin(self, draws: Draws) -> Array:
        return self.drift

    def sample(self, memory: Any, draws: Draws, date: Array, state: Any) -> Sample:
        standard = draws.normals(len(self.drift)) + self.drift
        return Sample(self.shock._scaled(standard), memory=standard)


class _Evened(Shock):
    """A discrete shock whose possible outcomes are equally likely, on a `share` of each path's dates.

    Its memory is the log of the outcome's true probability over this one.
    """

    shock: Shock
    share: Any

    def begin(self, draws: Draws) -> Array:
        return self.share

    def sample(self, memory: Any, draws: Draws, date: Array, state: Any) -> Sample:
        def draw(state: Any, uniform: Array, share: Array) -> tuple[Array, Array]:
            values, chances = dynamics.quadrature(self.shock, 0, date, state)
            evened = (1 - share) * chances + share * (chances > 0) / jnp.sum(chances > 0)
            outcome = jnp.sum(jnp.cumsum(evened)[:-1] < uniform)
            return values[outcome], jnp.log(chances[outcome] / evened[outcome])

        value, log_ratio = jax.vmap(draw, -1, -1)(state, draws.uniforms(1)[0], self.share)
        return Sample(value, memory=log_ratio)


class Followed(NamedTuple):
    """The `usual` paths' states and whether they are `sound`; and the `probed` states, with their `weights`."""

    usual: Record
    sound: Array
    probed: Record
    weights: Array


def _before_each_date(terms: Array) -> Array:
    return jnp.cumsum(terms, axis=0) - terms


def _drift_weights(drift: np.ndarray, drawn: Array) -> Array:
    """The weights of paths with a `drift` of shape (factors, paths), whose `drawn` factors have the dates first."""
    kinds, counts = np.unique(drift, axis=1, return_counts=True)
    halves = np.arange(len(drawn))[:, None] * np.sum(kinds**2, axis=0)[:, None, None] / 2
    ratios = jnp.exp(dot(real(kinds)[:, :, None, None], jnp.moveaxis(_before_each_date(drawn), 1, 0)) - halves)
    return 1 / dot(real(counts / counts.sum()), ratios)


def followed(problem: Problem, outline: Outline, rule: Any, key: Array) -> Followed:
    """Paths under `rule`. Arrays have the shape (dates, paths)."""
    shocks, count = dict(dynamics.shocks_of(problem)), Probes.of(outline).paths
    normal: dict[str, Any] = {name: x for name, x in shocks.items() if type(x).sample is Normal.sample}
    discrete = [name for name, shock in shocks.items() if type(shock).sample is Discrete.sample]
    # The probed pairs come after the usual ones. Each of the last third has a drift, which its mirror image reverses.
    pairs = np.arange(count // 2 + (1 if outline.is_certain else CHECKED_PATHS // 2))
    is_probed, is_drifting = (pairs >= len(pairs) - last for last in (count // 2, count // 6))
    factors = sum(shock._components() for shock in normal.values())
    drift = _REACH / outline.dates**0.5 * (is_drifting & (pairs % max(factors, 1) == np.arange(factors)[:, None]))
    drift, is_probed, first = np.concatenate([drift, -drift], axis=1), np.tile(is_probed, 2), 0
    for name, shock in normal.items():
        shocks[name] = _Drifting(shock=shock, drift=real(drift[first : (first := first + shock._components())]))
    for name in discrete:
        shocks[name] = _Evened(
            shock=shocks[name], share=real(is_probed * min(1.5 / outline.dates, 0.5) / len(discrete))
        )
    found, memories = rollout.with_memories(problem, rule, key, jnp.asarray(pairs), shocks)

    usual, probed = np.flatnonzero(~is_probed), np.flatnonzero(is_probed)
    weights = jnp.ones((outline.dates, count))
    for name in discrete:
        weights *= jnp.exp(_before_each_date(memories[name][:, probed]))
    if normal:
        weights *= _drift_weights(
            drift[:, probed], jnp.concatenate([memories[name] for name in normal], 1)[..., probed]
        )
    usual_states, probed_states = (
        jax.tree.map(itemgetter((slice(None), at)), found.paths.state) for at in (usual, probed)
    )
    return Followed(usual_states, found.sound[usual], probed_states, weights)
