"""Life annuities of one unit a year.

Each is a sum over payment terms t of weight(t) × discount(t). For an annuity due or immediate the terms are whole years
and the weight is the chance of being alive. For a continuous one they are Gauss-Legendre points in each year of age.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pensionjax.core.parts import Condition, real, require
from pensionjax.economy.mortality import Mortality

TIMINGS = ("due", "immediate", "continuous")


class Payments(NamedTuple):
    """When an annuity pays, in years from now, and how much is expected then. Payments run along the last axis."""

    terms: Array
    weights: Array


def annuity_payments(mortality: Mortality, age: ArrayLike, timing: str = "due") -> Payments:
    """The expected payments to someone now aged `age`, to be priced on any curve.

    Their number does not depend on the value of a traced `age`. Spare ones have no weight, and no term runs past the
    mortality's last age.
    """
    require(Condition("timing", timing in TIMINGS, f"must be one of {', '.join(map(repr, TIMINGS))} (got {timing!r})"))
    first, last = mortality.first_age, mortality.last_age
    if isinstance(age, int | float) and first <= age < last:
        first = int(age)
    now = real(age)[..., None]
    if timing == "continuous":
        nodes, node_weights = np.polynomial.legendre.leggauss(3)  # on (−1, 1), so each is halved
        years = last - first
        birthdays = real(np.repeat(np.arange(first, last), len(nodes)))
        # The part of each year of age that is still to come, in years from now.
        start, end = (jnp.where(edge > now, edge - now, 0.0) for edge in (birthdays, birthdays + 1))
        terms = start + (end - start) * np.tile((nodes + 1) / 2, years)
        lengths = (end - start) * np.tile(node_weights / 2, years)
        return Payments(terms, lengths * mortality.survival(now, now + terms))
    terms = real(np.arange(last - first) + (timing == "immediate"))
    return Payments(jnp.minimum(terms, jnp.maximum(last - now, 0)), mortality.survival(now, now + terms))


def annuity_factor(mortality: Mortality, age: ArrayLike, interest: ArrayLike, timing: str = "due") -> Array:
    """The price at `age` of one unit a year for life.

    Args:
        mortality: the annuitant's mortality.
        age: the age now, which may be fractional. It broadcasts with `interest`.
        interest: the effective yearly rate.
        timing: "due" pays at the start of each year, "immediate" at the end, and "continuous" throughout.
    """
    require(Condition("interest", abs(real(interest)) < 1, "must be a decimal: write 0.06 for 6%"))
    terms, weights = annuity_payments(mortality, age, timing)
    return jnp.sum(weights * jnp.exp(-terms * jnp.log1p(real(interest))[..., None]), axis=-1)
