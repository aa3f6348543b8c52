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
from pensionjax.life_cycle.means import NEVER, log_mean_of_two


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
        risk, time = (jnp.where(logarithmic, 1.0, power) for power in (self.risk_power, self.time_power))
        heirs = deaths * jnp.exp(self.risk_aversion * _log(self.bequest))
        end = (deaths >= 1) & (heirs <= 0)
        now = 1 - self.discount + self.discount * deaths * (self.weighting == "survival")
        pairs = jnp.stack([jnp.where(end, 1.0, 1 - deaths), heirs, now, jnp.where(end, 0.0, self.discount)], axis=1)
        pairs = pairs.reshape(-1, 2, 2)
        sums = jnp.log(pairs[..., 0] + pairs[..., 1])
        shares, zero = _log(pairs) - sums[..., None], jnp.zeros(())

        def levels(later: Array, shares: Array, sums: Array) -> tuple[Array, Array]:
            """The log of Ω over its normalised form, and of V over its own, given V's a year later."""
            future = log_mean_of_two(later, zero, shares[0], risk) + sums[0] / jnp.where(risk == 0, 1.0, risk)
            return future, log_mean_of_two(zero, future, shares[1], time) + sums[1] / jnp.where(time == 0, 1.0, time)

        def earlier(later: Array, year: tuple[Array, Array]) -> tuple[Array, Array]:
            future, level = levels(later, *year)
            return level, jnp.stack([risk * later, zero, zero, time * future])

        level, tilts = jax.lax.scan(earlier, zero, (shares, sums), reverse=True)
        tilted = shares + tilts.reshape(-1, 2, 2)
        tilted = -jax.nn.softplus(tilted[..., ::-1] - tilted)
        return Weights(tilted[:, 1], tilted[:, 0]), jnp.where(logarithmic, 0.0, level)
