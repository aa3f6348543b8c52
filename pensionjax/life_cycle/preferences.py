"""Epstein-Zin preferences with mortality and a bequest.

With γ = 1 − R, ρ = 1 − 1/ψ, one-year survival p and a weight w on consumption of 1 − βp or 1 − β,

    V = (w c^ρ + β Ω^ρ)^(1/ρ),        Ω = (E[p V'^γ + (1 − p) b^R W'^γ])^(1/γ).

These weights do not sum to one. Dividing V at each age by a number that depends on no choice leaves two true power
means, which are smooth through γ = 0 and ρ = 0. `EpsteinZin.weights` finds their weights, and that number at entry.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.core.parts import Parameter, Part, parameter, setting

NEVER = -1e30  # the log of a weight of zero


def log_mean(logs: Array, log_weights: Array, power: Array) -> Array:
    """log (Σ weight × x^power)^(1/power) over the first axis, from log x and the logs of weights that sum to one."""
    near_zero = jnp.abs(power) < 2 * jnp.finfo(logs.dtype).eps ** (1 / 3)
    weights = jnp.exp(log_weights)
    gaps = logs - logs[0]
    first, second = jnp.sum(weights * gaps, axis=0), jnp.sum(weights * gaps**2, axis=0)
    safe = jnp.where(near_zero, 1.0, power)
    exact = log_sum(log_weights + safe * gaps) / safe
    return logs[0] + jnp.where(near_zero, first + power * (second - first**2) / 2, exact)


def log_sum(logs: Array) -> Array:
    """log Σ exp over the first axis, of finite numbers."""
    peak = jnp.max(jax.lax.stop_gradient(logs), axis=0)
    return peak + jnp.log(jnp.sum(jnp.exp(logs - peak), axis=0))


def _log(x: Array) -> Array:
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1.0)), NEVER)


class Weights(NamedTuple):
    """The logs of two pairs of weights at each age. Each pair sums to one."""

    time: Array  # on consuming now and on the future, shape (ages, 2)
    fate: Array  # on surviving and on the bequest, shape (ages, 2)


class EpsteinZin(Part):
    """Preferences that separate aversion to risk from aversion to uneven consumption."""

    risk_aversion: Parameter = parameter("Relative risk aversion R.", above=0)
    eis: Parameter = parameter("The elasticity ψ of intertemporal substitution; 1/R gives expected utility.", above=0)
    discount: Parameter = parameter("The yearly discount factor β.", above=0, below=1)
    bequest: Parameter = parameter("The strength b of the wish to leave a bequest.", default=0.0, at_least=0)
    weighting: str = setting(
        "The weight on a year's consumption: 'survival' for 1 − βp, or 'constant' for 1 − β.",
        default="survival",
        choices=("survival", "constant"),
    )

    @property
    def risk_power(self) -> Array:
        """γ = 1 − R."""
        return 1 - self.risk_aversion

    @property
    def time_power(self) -> Array:
        """ρ = 1 − 1/ψ."""
        return 1 - 1 / self.eis

    @property
    def is_expected_utility(self) -> Array:
        """Whether ψ = 1/R, to rounding."""
        return jnp.abs(self.eis * self.risk_aversion - 1) < 1e-6

    def has_limits(self, deaths: Array) -> tuple[Array, Array]:
        """Whether the value exists as far as ψ = 1 is concerned, and as far as R = 1 is."""
        selfish, constant = self.bequest == 0, self.weighting == "constant"
        immortal = jnp.all(deaths[:-1] == 0)
        logarithmic = (self.eis == 1) & (self.risk_aversion == 1) & (selfish | constant)
        return (
            logarithmic | (self.eis != 1) | (~selfish if constant else selfish & immortal),
            logarithmic | (self.risk_aversion != 1) | (self.bequest == 1) | (selfish & immortal),
        )

    def weights(self, deaths: Array) -> tuple[Weights, Array]:
        """The weights at each age given q, and the log of V over its normalised form at the first.

        For expected log utility that factor has no limit, and it is left out.
        """
        logarithmic = (self.eis == 1) & (self.risk_aversion == 1)
        # The weights depend on the powers only through their ratio, which is one for expected utility.
        powers = jnp.where(logarithmic, 1.0, jnp.stack([self.risk_power, self.time_power]))
        divisors = jnp.where(powers == 0, 1.0, powers)
        heirs = deaths * jnp.where(self.bequest > 0, jnp.exp(self.risk_aversion * _log(self.bequest)), 0.0)
        total = (1 - deaths) + heirs
        end = total <= 0
        fate = jnp.stack([jnp.where(end, 1.0, 1 - deaths), heirs], axis=1)
        now = 1 - self.discount + self.discount * deaths * (self.weighting == "survival")
        time = jnp.stack([now, jnp.where(end, 0.0, self.discount)], axis=1)
        pairs = jnp.stack([fate, time], axis=1)
        sums = jnp.log(jnp.sum(pairs, axis=2))

        def earlier(level: Array, year: tuple[Array, Array]) -> tuple[Array, Array]:
            shares, lifts = year
            tilted = []
            for which, place in enumerate((jnp.array([1.0, 0.0]), jnp.array([0.0, 1.0]))):
                mean = log_mean(level * place, shares[which], powers[which])
                tilted.append(shares[which] + powers[which] * (level * place - mean))
                level = mean + lifts[which]
            return level, jnp.stack(tilted)

        years = _log(pairs) - sums[..., None], sums / divisors
        level, tilted = jax.lax.scan(earlier, jnp.zeros(()), years, reverse=True)
        return Weights(tilted[:, 1], tilted[:, 0]), jnp.where(logarithmic, 0.0, level)
