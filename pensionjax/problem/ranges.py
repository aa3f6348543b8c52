"""The values that a state or a decision can take."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core.errors import InputError
from pensionjax.core.parts import real
from pensionjax.numerics.interpolation import DiscreteAxis
from pensionjax.numerics.special import clip_without_sticking, within

SUM_TOLERANCE = 1e-6  # by which the limits on weights may miss a sum of one


class Fraction(NamedTuple):
    """A rule's decision, given as the share of the way from its lower limit to its upper one.

    Attributes:
        share: from 0 to 1, in the shape of the limits. For `Weights` it has shape (assets − 1,): one share for each
            asset but the last, of the room that the assets before it have left.
    """

    share: Any


class Pick(NamedTuple):
    """One of `Options`, by its number, whether or not it is allowed."""

    number: Array


class Menu(NamedTuple):
    """A rule's answer where some decisions are discrete: something for each combination of their options.

    Attributes:
        scores: the log odds of each combination, shape (combinations,). Among those that are allowed, a decision with
            taste shocks is drawn by these, and any other takes the highest.
        fractions: the continuous decisions that go with each, end to end, shape (combinations, fractions).
        explores: whether every decision is drawn, as it is in training.
    """

    scores: Array
    fractions: Array
    explores: bool = False


class Held(NamedTuple):
    """A decision within its limits.

    Attributes:
        value: the decision.
        place: the same, as a flat array of fractions or as an option's number.
        sound: false if the limits are empty, or if what was asked for is no number or no option.
        allowed: false only for a `Pick` of an option that is not allowed.
    """

    value: Array
    place: Array
    sound: Array
    allowed: Array | bool = True


def _between(low: Array, high: Array, wanted: Any) -> Held:
    """`wanted`, or a `Fraction` of the way, held between `low` and `high`."""
    if isinstance(wanted, Fraction):
        share = within(real(wanted.share), 0.0, 1.0)
        value = (1 - share) * low + share * high
    else:
        value = within(real(wanted), low, high)
        has_room = high > low
        share = jnp.where(has_room, (value - low) / jnp.where(has_room, high - low, 1.0), 0.5)
    rounding = 64 * jnp.finfo(value.dtype).eps * (1 + jnp.abs(low))
    return Held(value, share.ravel(), sound=jnp.all((low <= high + rounding) & ~jnp.isnan(value)))


def _require_shape(name: str, wanted: Any, shape: tuple[int, ...]) -> None:
    given = real(wanted.share if isinstance(wanted, Fraction) else wanted).shape
    if given != shape:
        raise InputError(f"The rule gives {name} the shape {given}, but it needs {shape or 'to be one number'}.")


@dataclasses.dataclass(frozen=True)
class Interval:
    """All numbers from `low` to `high`.

    A decision is held to them. For a state they are only the span of the grid, and `Interval()` has no grid.

    Args:
        low: the lower end, or for several decisions at once an array of them.
        high: the upper end, likewise.
        points: a state's nodes on the grid.
        scale: the size below which a state's nodes are evenly spaced. Above it they spread geometrically. By default
            a range from 0 has a two-hundredth of `high`, a positive range `low`, and any other twice |low|.
    """

    low: Any = -math.inf
    high: Any = math.inf
    points: int | None = dataclasses.field(default=None, kw_only=True)
    scale: Any = dataclasses.field(default=None, kw_only=True)

    @property
    def fraction_shape(self) -> tuple[int, ...]:
        """The shape of a `Fraction` of it."""
        return jnp.broadcast_shapes(real(self.low).shape, real(self.high).shape)

    def hold(self, name: str, wanted: Any) -> Held:
        """The decision within its limits, given what a rule wants.

        Args:
            name: the decision's name, for errors.
            wanted: a value in the shape of the limits, or a `Fraction`.
        """
        _require_shape(name, wanted, self.fraction_shape)
        return _between(real(self.low), real(self.high), wanted)


@dataclasses.dataclass(frozen=True)
class Weights:
    """A portfolio: an array of weights that sum to one.

    Weights that break the limits are mended in order: each is cut to what the ones before it leave room for.

    Args:
        assets: their number, or their names. Cash is one of them.
        low: the least weight, for all assets or for each.
        high: the greatest weight, likewise.
    """

    _stored_as = "problem.Weights"
    assets: Any
    low: Any = 0.0
    high: Any = 1.0

    @property
    def labels(self) -> tuple[str, ...]:
        """The assets' names, or their numbers."""
        return tuple(map(str, range(self.assets) if isinstance(self.assets, int) else self.assets))

    @property
    def fraction_shape(self) -> tuple[int, ...]:
        """The shape of a `Fraction` of it."""
        return (len(self.labels) - 1,)

    def hold(self, name: str, wanted: Any) -> Held:
        """The decision within its limits, given what a rule wants.

        Args:
            name: the decision's name, for errors.
            wanted: weights of shape (assets,), or a `Fraction`.
        """
        size, is_fraction = len(self.labels), isinstance(wanted, Fraction)
        if any(real(limit).shape not in ((), (size,)) for limit in (self.low, self.high)):
            raise InputError(f"The limits on {name} must be one number, or one for each of its {size} assets.")
        _require_shape(name, wanted, self.fraction_shape if is_fraction else (size,))
        low, high = (jnp.broadcast_to(real(limit), size) for limit in (self.low, self.high))
        feasible = jnp.all(low <= high) & (jnp.sum(low) <= 1 + SUM_TOLERANCE) & (jnp.sum(high) >= 1 - SUM_TOLERANCE)
        given = real(wanted.share if is_fraction else wanted)
        unallocated = jnp.ones(())
        weights, shares = [], []
        for asset in range(size - 1):
            # The assets after this one must be able to take the rest within their own limits.
            least = within(unallocated - jnp.sum(high[asset + 1 :]), low[asset], high[asset])
            most = within(unallocated - jnp.sum(low[asset + 1 :]), low[asset], high[asset])
            held = _between(least, most, Fraction(given[asset]) if is_fraction else given[asset])
            unallocated -= held.value
            weights.append(held.value)
            shares.append(held.place)
        return Held(
            value=jnp.stack([*weights, unallocated]),
            place=jnp.concatenate([jnp.zeros(0), *shares]),
            sound=feasible & ~jnp.isnan(unallocated),
        )


@dataclasses.dataclass(frozen=True)
class Options:
    """A few values, such as `[False, True]` or `range(3)`: a discrete state, or a discrete decision.

    Args:
        values: numbers or flags.
        allowed: for a decision, a flag for each value. A rule that wants one that is not allowed gets the nearest that
            is.
        taste: for a decision, the scale of a Gumbel shock to the reward of each option, which is seen before choosing.
            The shocks are independent with a mean of zero, so the options have logit probabilities.
    """

    values: Any
    allowed: Any = None
    taste: Any = dataclasses.field(default=None, kw_only=True)

    @property
    def axis(self) -> DiscreteAxis:
        """The values, as an axis of the grid."""
        try:
            values = jnp.asarray(list(self.values) if isinstance(self.values, range) else self.values)
        except TypeError:
            values = jnp.zeros(())
        if values.ndim != 1 or not values.size:
            raise InputError(f"Options takes a list of numbers or flags, such as [0, 1] (got {self.values!r:.60}).")
        return DiscreteAxis(values)

    def hold(self, name: str, wanted: Any) -> Held:
        """The decision within its limits, given what a rule wants.

        Args:
            name: the decision's name, for errors.
            wanted: one of the values.
        """
        axis = self.axis
        allowed = jnp.ones(axis.nodes.shape, bool) if self.allowed is None else jnp.asarray(self.allowed)
        if allowed.shape != axis.nodes.shape or allowed.dtype != bool:
            raise InputError(f"{name} has {len(axis.nodes)} options, so `allowed` needs as many true or false values.")
        if isinstance(wanted, Pick):
            return Held(axis.nodes[wanted.number], wanted.number, jnp.any(allowed), allowed[wanted.number])
        if isinstance(wanted, Fraction) or jnp.ndim(wanted):
            raise InputError(f"The rule must give {name} as one of its options.")
        wanted = jnp.asarray(wanted, float)
        number = jnp.argmin(jnp.where(allowed, jnp.abs(axis.nodes - wanted), jnp.inf)).astype(jnp.int32)
        _, is_option = axis.nearest(wanted)
        return Held(axis.nodes[number], number, sound=jnp.any(allowed) & is_option)


Range = Interval | Weights | Options


def free_weights(allowed: Weights, free: Array) -> Array:
    """Weights within their limits, from free numbers of shape (..., assets − 1). Zeros give equal weights."""
    equal_weights = 1 / np.arange(len(allowed.labels), 1, -1)  # as shares of what the assets before have left
    shares = clip_without_sticking(equal_weights + free, real(0.0), real(1.0))
    return jnp.vectorize(lambda share: allowed.hold("weights", Fraction(share)).value, signature="(n)->(m)")(shares)


def closed_on(span: Any, name: str, wanted: Any, when: Any = True) -> Interval | Weights:
    """An `Interval` or `Weights` that, `when` it is to, leaves no choice but the nearest to what is `wanted`."""
    held = span.hold(name, wanted).value
    return dataclasses.replace(
        span, low=jnp.where(when, held, real(span.low)), high=jnp.where(when, held, real(span.high))
    )


def entry_names(name: str, span: Range | None, shape: tuple[int, ...]) -> list[str]:
    """The name of the series of each entry of a state or a decision, such as "weights.stock"."""
    if not shape:
        return [name]
    labels = span.labels if isinstance(span, Weights) else range(math.prod(shape))
    return [f"{name}.{label}" for label in labels]
