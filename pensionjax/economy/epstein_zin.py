"""Epstein-Zin preferences with mortality and a bequest.

With γ = 1 − R, ρ = 1 − 1/ψ, one-year survival p, a bequest B and a weight w on consumption of 1 − βp or 1 − β,

    V = (w c^ρ + β Ω^ρ)^(1/ρ)
    Ω = (p CE(V')^s + (1 − p) b^(1−s) CE(B)^s)^(1/s),        CE(x) = (E x^γ)^(1/γ).

With survival inside the risk aggregator s = γ, so that Ω^γ = E[p V'^γ + (1 − p) b^R B^γ]. With survival outside it, as
a discount, s = ρ. The two agree under expected utility.

These weights do not sum to one. Dividing V at each age by a level L that depends on no choice leaves true power means,
which are smooth through γ = 0 and ρ = 0. With M the like level of Ω,

    M^s = p L'^s + (1 − p) b^(1−s),        L^ρ = w + β M^ρ,

and each mean's weights are the shares of the two terms in these sums. `EpsteinZin.weights` finds them, and the first L.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pensionjax.core.parts import Condition, OptionalParameter, Parameter, Part, known, parameter, setting
from pensionjax.numerics.means import log_mean_of_two, log_weight

_NEAR_ONE = 0.75  # from here on, ψ or 1/R is near enough to a jump in the policy for a warning
_OUTSIDE = "set preferences.survival to 'outside'"


def _nonzero(power: Array) -> Array:
    return jnp.where(power == 0, 1.0, power)


class _Terms(NamedTuple):
    """Two terms of a sum at each age, in logs."""

    log_shares: Array  # shape (ages, 2)
    log_total: Array  # shape (ages,)


def _terms(first: Array, second: Array) -> _Terms:
    log_total = jnp.log(first + second)
    return _Terms(log_weight(jnp.stack([first, second], axis=-1)) - log_total[..., None], log_total)


def _normalised(log_pairs: Array) -> Array:
    """The logs of a/(a + b) and b/(a + b), from those of a and b along the last axis."""
    return -jax.nn.softplus(log_pairs[..., ::-1] - log_pairs)


class Weights(NamedTuple):
    """The logs of two pairs of weights at each age. Each pair sums to one."""

    time: Array  # on consuming now and on the future, shape (ages, 2)
    survival: Array  # on surviving and on the bequest, shape (ages, 2)

    @property
    def fate(self) -> Array:
        """Another name for `survival`, which programs may use."""
        return self.survival


class EpsteinZin(Part):
    """Preferences that separate aversion to risk from aversion to uneven consumption.

    With γ = 1 − R, ρ = 1 − 1/ψ, one-year survival p and a bequest B, the value by default is

        V = ((1 − βp) c^ρ + β Ω^ρ)^(1/ρ),        Ω^γ = E[p V'^γ + (1 − p) b^R B^γ].
    """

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
        """The bequest B: the estate, plus `bequest_threshold` years of income.

        Args:
            estate: what is left at death, in money.
            income: a year's income, in the same money.
        """
        return jnp.asarray(estate if self.bequest_threshold is None else estate + self.bequest_threshold * income)

    def jumps(self, deaths: Array) -> tuple[Array, Array]:
        """Whether the policy jumps as ψ crosses one, and whether it does as R does.

        Args:
            deaths: the probability q of dying within the year, at each age, shape (ages,).
        """
        if self.survival == "outside":
            return jnp.array(False), jnp.array(False)
        has_bequest = self.bequest != 0
        may_die_early = jnp.any(deaths[:-1] > 0)
        at_eis = has_bequest & may_die_early & (self.weighting == "survival")
        at_aversion = (self.bequest != 1) & (may_die_early | has_bequest)
        return at_eis, at_aversion

    def has_limits(self, deaths: Array) -> tuple[Array, Array]:
        """Whether the policy exists as far as ψ = 1 is concerned, and as far as R = 1 is.

        Args:
            deaths: the probability q of dying within the year, at each age, shape (ages,).
        """
        jumps_at_eis, jumps_at_aversion = self.jumps(deaths)
        logarithmic = (self.eis == 1) & (self.risk_aversion == 1) & ~jumps_at_eis
        in_eis = (self.eis != 1) | ~jumps_at_eis
        in_aversion = (self.risk_aversion != 1) | ~jumps_at_aversion | logarithmic
        return in_eis, in_aversion

    def limit_conditions(self, deaths: Array) -> Iterator[Condition]:
        """`has_limits`, as conditions on a model.

        Args:
            deaths: the probability q of dying within the year, at each age, shape (ages,).
        """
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
        """That the policy jumps as ψ or R crosses one, if it is near or beyond.

        Args:
            deaths: a function that gives q at each age, shape (ages,). It is called only if it is needed.
        """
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
        """The weights that make the recursion one of true power means, once V is divided by a level L at each age.

        Args:
            deaths: the probability q of dying within the year, at each age, shape (ages,).

        Returns:
            The logs of the weights, and log L at the first age, which is given as zero where `omits_level`.
        """
        weights, log_levels = self._weights_and_levels(deaths)
        return weights, log_levels[0]

    def _weights_and_levels(self, deaths: Array) -> tuple[Weights, Array]:
        """`weights`, with log L at every age."""
        on_bequest = deaths * jnp.exp((1 - self.survival_power) * log_weight(self.bequest))  # (1 − p) b^(1−s)
        on_consumption = 1 - self.discount + self.discount * deaths * (self.weighting == "survival")  # w
        # Where death is certain and nothing is bequeathed, the future has no weight, and any weights serve within it.
        no_future = (deaths >= 1) & (on_bequest <= 0)
        survival_terms = _terms(jnp.where(no_future, 1.0, 1 - deaths), on_bequest)
        time_terms = _terms(on_consumption, jnp.where(no_future, 0.0, self.discount))

        # Where L has no limit at ρ = 0, L^ρ has one. It obeys the same recursion with powers of one, in which the
        # weights on surviving and on the bequest count to the power ρ/s.
        omitted, s, rho = self.omits_level, self.survival_power, self.time_power
        total_power = jnp.where(omitted, rho, 1.0) / _nonzero(s)  # 1/s, or ρ/s
        total_power = jnp.where(s == 0, 1.0, total_power)
        s = jnp.where(omitted, 1.0, s)
        rho = jnp.where(omitted, 1.0, rho)
        zero = jnp.zeros(())

        def year_earlier(log_later_level: Array, terms: tuple[_Terms, _Terms]) -> tuple[Array, tuple[Array, Weights]]:
            """log L from log L', and the logs of the factors (1, M^ρ) and (L'^s, 1) on this age's weights."""
            survival, time = terms
            log_future = log_mean_of_two(log_later_level, zero, survival.log_shares, s)
            log_future += survival.log_total * total_power  # log M
            log_level = log_mean_of_two(zero, log_future, time.log_shares, rho) + time.log_total / _nonzero(rho)
            factors = Weights(time=jnp.stack([zero, rho * log_future]), survival=jnp.stack([s * log_later_level, zero]))
            return log_level, (log_level, factors)

        _, (log_levels, factors) = jax.lax.scan(year_earlier, zero, (survival_terms, time_terms), reverse=True)
        weights = Weights(
            time=_normalised(time_terms.log_shares + factors.time),
            survival=_normalised(survival_terms.log_shares + factors.survival),
        )
        return weights, jnp.where(omitted, 0.0, log_levels)
