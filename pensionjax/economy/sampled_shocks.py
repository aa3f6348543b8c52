"""Shocks that can only be sampled: jumps, and whatever the user's own function draws."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, xlogy

from pensionjax.core.errors import InputError
from pensionjax.core.parts import known, real
from pensionjax.economy.shocks import Draws, Sample, Shock
from pensionjax.numerics import quick

_MOST_CUT = 1e-6  # the chance of more jumps than are drawn


class Jumps(Shock):
    """The sum of a Poisson number of jumps, each exponential upwards or downwards (Kou, 2002).

    It is one number, or a vector of independent sums if any argument is one.

    Args:
        rate: λ, the mean number of jumps from one date to the next.
        up: p, the probability that a jump is upwards.
        up_rate: η₁, one over the mean size of a jump upwards.
        down_rate: η₂, one over the mean size of a jump downwards.
        most: how many jumps are drawn at most. The chance of more must be under one in a million.
    """

    rate: Any
    up: Any
    up_rate: Any
    down_rate: Any
    most: int = eqx.field(static=True, default=9)

    def _checked(self) -> tuple[Array, Array, Array, Array]:
        """λ, p, η₁ and η₂ in one shape. Impossible ones raise, or under `jit` give NaN."""
        rate, up, up_rate, down_rate = jnp.broadcast_arrays(
            *map(real, (self.rate, self.up, self.up_rate, self.down_rate))
        )
        possible = jnp.all((rate >= 0) & (up >= 0) & (up <= 1) & (up_rate > 0) & (down_rate > 0))
        if known(possible) is not None and not possible:
            raise InputError("Jumps need a rate of at least 0, `up` from 0 to 1, and an up_rate and down_rate above 0.")
        # The Poisson tail beyond `most` is under its first term, over 1 − λ/(most + 2).
        first_term = jnp.exp(_log_poisson(self.most + 1, jax.lax.stop_gradient(rate)))
        covered = jnp.all(first_term < _MOST_CUT * (1 - rate / (self.most + 2)))
        if known(covered) is not None and not covered:
            raise InputError(f"Jumps at this rate often number more than {self.most}. Raise `most`.")
        factor = jnp.where(possible & covered, 1.0, jnp.nan)
        return rate, up, up_rate * factor, down_rate * factor

    @property
    def compensation(self) -> Array:
        """λ k = log E[e^sum]. A log return less this has the mean gross return that it would have without jumps."""
        rate, up, up_rate, down_rate = self._checked()
        if (seen := known(up_rate)) is not None and np.any(seen <= 1):
            raise InputError("With an up_rate of 1 or less, jumps in a log return give it no finite mean.")
        upwards = up * up_rate / jnp.where(up_rate > 1, up_rate - 1, jnp.nan)
        return rate * (upwards + (1 - up) * down_rate / (down_rate + 1) - 1)

    def sample(self, memory: Any, draws: Draws, date: Array, state: Any) -> Sample:
        """Each path's sum, from the uniforms of `draws`. It does not depend on `memory`, `date` or `state`."""
        rate, up, up_rate, down_rate = (x[..., None] for x in self._checked())
        uniforms = draws.uniforms((self.most + 1) * rate.size).reshape(self.most + 1, *rate.shape[:-1], -1)
        numbers = real(np.arange(self.most)).reshape(-1, *[1] * rate.ndim)
        happens = jnp.cumsum(jnp.exp(_log_poisson(numbers, jax.lax.stop_gradient(rate))), axis=0) < uniforms[0]
        # The inverse of a jump's distribution function is continuous in p, so it has the right derivative.
        is_up = uniforms[1:] > 1 - up
        beyond = jnp.where(is_up, 1 - uniforms[1:], uniforms[1:]) / jnp.where(is_up, up, 1 - up)
        sizes = quick.log(beyond) / jnp.where(is_up, -up_rate, down_rate)
        count = real(jnp.sum(happens, axis=0))
        # The log probability of the counts, but for terms that no parameter moves.
        logs = count * jnp.log(jnp.where(rate > 0, rate, 1.0)) - rate
        logs = jnp.sum(logs.reshape(-1, logs.shape[-1]), axis=0)
        return Sample(jnp.sum(sizes * happens, axis=0), None, logs - jax.lax.stop_gradient(logs))


def _log_poisson(count: Any, rate: Array) -> Array:
    return xlogy(real(count), rate) - rate - gammaln(real(count) + 1)


class Sampler(Shock):
    """Whatever your own function draws, afresh for each path and date.

    Derivatives pass through the values that it gives, so they miss any discrete draw whose chances move.

    Args:
        function: a function of (key, date, state) that gives one path's shock, as an array or a dict of arrays. It
            must draw from `key` alone, with `jax.random`.
    """

    function: Callable[[Array, Array, Any], Any]

    def sample(self, memory: Any, draws: Draws, date: Array, state: Any) -> Sample:
        """The function at this `date` and each path's `state`, with a key made from `draws`. There is no `memory`."""
        if not callable(self.function):
            raise InputError(f"A Sampler takes a function of (key, date, state), not {type(self.function).__name__}.")
        keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(draws.key, draws.step), draws.paths)
        return Sample(jax.vmap(lambda key, state: self.function(key, date, state), (0, -1), -1)(keys, state))
