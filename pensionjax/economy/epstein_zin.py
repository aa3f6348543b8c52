"""Epstein-Zin preferences with mortality and a bequest.

With γ = 1 − R, ρ = 1 − 1/ψ, one-year survival p, a bequest B and a weight w on consumption of 1 − βp or 1 − β,

    V = (w c^ρ + β Ω^ρ)^(1/ρ)
    Ω = (p CE(V')^s + (1 − p) b^(1−s) CE(B)^s)^(1/s),        CE(x) = (E x^γ)^(1/γ).

With survival inside the risk aggregator s = γ, so that Ω^γ = E[p V'^γ + (1 − p) b^R B^γ]. With survival outside it, as
a discount, s = ρ. The two agree under expected utility.

These weights do not sum to one. Dividing V at each age by a number that depends on no choice leaves true power means,
which are smooth through γ = 0 and ρ = 0. `EpsteinZin.weights` finds their weights, and that number at the first age.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pensionjax.core.parts import Condition, OptionalParameter, Parameter, Part, known, parameter, setting
from pensionjax.numerics.means import NEVER, log_mean_of_two

_NEAR_ONE = 0.75
_OUTSIDE = "set preferences.survival to 'outside'"


def _log(x: Array) -> Array:
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1.0)), NEVER)


def _nonzero(power: Array) -> Array:
    return jnp.where(power == 0, 1.0, power)


class Weights(NamedTuple):
    """The logs of two pairs of weights at each age. Each pair sums to one."""

    time: Array  # on consuming now and on the future, shape (ages, 2)
    survival: Array  # on surviving and on the bequest, shape (ages, 2)

    @property
    def fate(self) -> Array:
        """Another name for `survival`, which programs may use."""
        return self.survival


class EpsteinZin(Part):
    """Preferences that separate aversion to risk from aversion to uneven consumption."""

    risk_aversion: Parameter = parameter("Relative risk aversion R.", above=0)
    eis: Parameter = parameter("The elasticity ψ of intertemporal substitution; 1/R gives expected utility.", above=0)
    discount: Parameter = parameter("The yearly discount factor β.", above=0, below=1)
    bequest: Parameter = parameter("The strength b of the wish to leave a bequest.", default=0.0, at_least=0)
    bequest_threshold: OptionalParameter = parameter(
        "Years of income that are added to the estate in the bequest term, which makes a bequest a luxury.",
        default=None,
        at_least=0,
    )
    weighting: str = setting(
        "The weight on a year's consumption: 'survival' for 1 − βp, or 'constant' for 1 − β.",
        default="survival",
        choices=("survival", "constant"),
    )
    survival: str = setting(
        "Whether death is a risk 'inside' the risk aggregator, or a discount 'outside' it.",
        default="inside",
        choices=("inside", "outside"),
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
    def survival_power(self) -> Array:
        """s, the power of the mean over surviving and dying: γ inside the risk aggregator, and ρ outside it."""
        return self.risk_power if self.survival == "inside" else self.time_power

    @property
    def is_expected_utility(self) -> Array:
        """Whether ψ = 1/R, to rounding."""
        return jnp.abs(self.eis * self.risk_aversion - 1) < 1e-6

    def bequeathed(self, estate: ArrayLike, income: ArrayLike) -> Array:
        """B: the estate, plus `bequest_threshold` years of `income`."""
        return jnp.asarray(estate if self.bequest_threshold is None else estate + self.bequest_threshold * income)

    def jumps(self, deaths: Array) -> tuple[Array, Array]:
        """Whether the policy jumps as ψ crosses one, and whether it does as R does, given q at each age."""
        if self.survival == "outside":
            return jnp.array(False), jnp.array(False)
        selfish, mortal = self.bequest == 0, jnp.any(deaths[:-1] > 0)
        return ~selfish & mortal & (self.weighting == "survival"), (self.bequest != 1) & (mortal | ~selfish)

    def has_limits(self, deaths: Array) -> tuple[Array, Array]:
        """Whether the policy exists as far as ψ = 1 is concerned, and as far as R = 1 is, given q at each age."""
        at_eis, at_aversion = self.jumps(deaths)
        logarithmic = (self.eis == 1) & (self.risk_aversion == 1) & ~at_eis
        return (self.eis != 1) | ~at_eis, (self.risk_aversion != 1) | ~at_aversion | logarithmic

    def limit_conditions(self, deaths: Array) -> Iterator[Condition]:
        """`has_limits`, as conditions on a model."""
        in_eis, in_aversion = self.has_limits(deaths)
        yield Condition(
            "preferences.eis",
            in_eis,
            "of 1 leaves the value without a limit, and the policy too, because the weights on today and tomorrow do "
            f"not sum to one. Move it away from 1, take weighting 'constant', or {_OUTSIDE}",
        )
        yield Condition(
            "preferences.risk_aversion",
            in_aversion,
            "of 1 leaves the value without a limit, and the policy too, because the weights on surviving and on the "
            f"bequest do not sum to one. Move it away from 1, set bequest to 1, or {_OUTSIDE}",
        )

    def _near_or_beyond_one(self) -> tuple[bool, bool]:
        """Whether ψ is known to be near or above one, and R near or below it, with survival inside and ψ ≠ 1/R."""
        eis, aversion = known(self.eis), known(self.risk_aversion)
        if self.survival == "outside" or eis is None or aversion is None or np.all(abs(eis * aversion - 1) < 1e-6):
            return False, False
        return bool(np.any(eis > _NEAR_ONE)), bool(np.any(1 / aversion > _NEAR_ONE))

    def warnings(self, deaths: Callable[[], Array]) -> Iterator[str]:
        """That the policy jumps as ψ or R crosses one, if it is near or beyond. `deaths()` gives q at each age."""
        near = self._near_or_beyond_one()
        if not any(near):
            return
        for key, is_near, jumps in zip(("eis", "risk_aversion"), near, self.jumps(deaths()), strict=True):
            if is_near and known(jumps):
                yield (
                    f"The policy jumps as preferences.{key} crosses 1, and is now near or beyond that jump. "
                    "With survival p inside the risk aggregator, the future counts p^θ times, where θ = (1 − 1/eis)/"
                    f"(1 − risk_aversion) changes sign there. For a policy that is continuous, {_OUTSIDE}."
                )

    @property
    def omits_level(self) -> Array:
        """Whether ψ = 1 and the constant factor of V is left out, since it has no limit there or is one."""
        converges = (self.bequest > 0) & (self.risk_aversion != 1) & (self.weighting == "constant")
        return (self.eis == 1) & ~(converges & (self.survival == "inside"))

    def weights(self, deaths: Array) -> tuple[Weights, Array]:
        """The weights at each age given q, and the log of V over its normalised form at the first.

        That log is given as zero where `omits_level`.
        """
        heirs = deaths * jnp.exp((1 - self.survival_power) * _log(self.bequest))
        end = (deaths >= 1) & (heirs <= 0)
        now = 1 - self.discount + self.discount * deaths * (self.weighting == "survival")
        pairs = jnp.stack([jnp.where(end, 1.0, 1 - deaths), heirs, now, jnp.where(end, 0.0, self.discount)], axis=1)
        pairs = pairs.reshape(-1, 2, 2)
        sums = jnp.log(pairs[..., 0] + pairs[..., 1])
        shares, zero = _log(pairs) - sums[..., None], jnp.zeros(())

        # Where the level L has no limit at ρ = 0, L^ρ has one. It obeys the same recursion with powers of one, in
        # which the weights on surviving and on the bequest count to the power ρ/s.
        omitted, s, rho = self.omits_level, self.survival_power, self.time_power
        survival_scale = jnp.where(s == 0, 1.0, jnp.where(omitted, rho, 1.0) / _nonzero(s))
        s, rho = jnp.where(omitted, 1.0, s), jnp.where(omitted, 1.0, rho)

        def earlier(later: Array, year: tuple[Array, Array]) -> tuple[Array, Array]:
            """The log of V over its normalised form, given that a year later, and what it adds to the log weights."""
            shares, sums = year
            future = log_mean_of_two(later, zero, shares[0], s) + sums[0] * survival_scale
            level = log_mean_of_two(zero, future, shares[1], rho) + sums[1] / _nonzero(rho)
            return level, jnp.stack([s * later, zero, zero, rho * future])

        level, tilts = jax.lax.scan(earlier, zero, (shares, sums), reverse=True)
        tilted = shares + tilts.reshape(-1, 2, 2)
        tilted = -jax.nn.softplus(tilted[..., ::-1] - tilted)
        return Weights(tilted[:, 1], tilted[:, 0]), jnp.where(omitted, 0.0, level)
