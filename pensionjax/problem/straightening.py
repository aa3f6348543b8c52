"""What the grid interpolates in the place of scores: something straighter, which stays finite where they are −∞."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.numerics import quick

NOTHING = 1e-30  # an amount of zero counts as this


def log_amount(amount: Array) -> Array:
    """The log of an amount that may be zero."""
    return quick.log(jnp.clip(amount, NOTHING, 1 / NOTHING))


def forbidden() -> float:
    """What stands for a score of −∞ within sums, where an infinity would make derivatives NaN."""
    return -float(jnp.finfo(jnp.result_type(float)).max) / 1e4


def forbidden_below() -> float:
    """A sum under this has had a share of `forbidden` in it, and counts as −∞."""
    return forbidden() * 1e-12


class Exponential(eqx.Module):
    """For scores that are log certainty equivalents: the certainty equivalent, which is nearly linear in wealth."""

    is_positive = True

    def forward(self, scores: Array) -> Array:
        """The table."""
        return jnp.exp(scores)

    def back(self, table: Array) -> Array:
        """The scores."""
        return log_amount(table)

    def value(self, scores: Array) -> Array:
        """The certainty equivalent."""
        return jnp.where(scores <= log_amount(jnp.zeros(())), 0.0, jnp.exp(scores))


class Reciprocal(eqx.Module):
    """For sums of rewards V: V itself or, if it is −∞ anywhere, (top − V)^(−¼), with `top` above every V.

    That is zero where V is −∞, so a forbidden state stays forbidden. It also undoes the pole of power utility at zero
    wealth, exactly so at a risk aversion of 5.
    """

    is_positive: Array
    top: Array

    @classmethod
    def of(cls, scores: Array) -> "Reciprocal":
        """The one that suits these scores, of which any that are NaN do not count."""
        scores = jax.lax.stop_gradient(scores)
        finite = jnp.isfinite(scores)
        best = jnp.max(scores, where=finite, initial=forbidden())
        # Sizes beyond the best's own are capped, or those next to a pole would decide the mean.
        spread = jnp.mean(jnp.minimum(best - scores, 10 + 10 * jnp.abs(best)), where=finite)
        top = jnp.where(best < 0, 0.0, 2 * best + jnp.where(spread > 0, spread, 1.0))
        return cls(is_positive=jnp.any(jnp.isinf(scores)), top=top)

    def forward(self, scores: Array) -> Array:
        """The table."""
        usable = self.is_positive & (scores > forbidden_below())
        root = jax.lax.rsqrt(jnp.sqrt(jnp.where(usable, jnp.maximum(self.top - scores, NOTHING), 1.0)))
        return jnp.where(self.is_positive & ~jnp.isnan(scores), jnp.where(usable, root, 0.0), scores)

    def back(self, table: Array) -> Array:
        """The scores."""
        is_zero = table < (-forbidden()) ** -0.19  # short of −¼, so that the fourth power below cannot overflow
        scores = self.top - (1 / jnp.where(self.is_positive & ~is_zero, table, 1.0)) ** 4
        return jnp.where(self.is_positive, jnp.where(is_zero, forbidden(), scores), table)

    def value(self, scores: Array) -> Array:
        """V."""
        return jnp.where(scores <= forbidden(), -jnp.inf, scores)


Straightening = Exponential | Reciprocal
