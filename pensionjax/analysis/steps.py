"""The steps of gradient ascent within any limits, compiled a block at a time.

A limit P(Y ≥ y) ≥ p says that the (1 − p) quantile of Y is at least y. Ascent climbs the Lagrangian

    merit + Σ multiplier × a smooth quantile,

while each multiplier rises or falls with the gap between p and the batch's exact probability. Kinks in the objective
are smoothed at the start of a round and sharpened as it goes on, which lets the rule move them.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.analysis.limits import Bounds
from pensionjax.core.compiled import compiled
from pensionjax.core.parts import real
from pensionjax.core.programs import fingerprint
from pensionjax.core.trees import frozen
from pensionjax.numerics import preconditioning
from pensionjax.numerics.tails import smooth_quantile

if TYPE_CHECKING:  # Optax is slow to import, and most commands do without it
    from optax import GradientTransformation as Optimiser
    from optax import GradientTransformationExtraArgs
else:
    Optimiser = GradientTransformationExtraArgs = Any

MOST_STEPS = 100  # in a block
FIRST_SMOOTHING, _LAST_SMOOTHING = 0.1, 0.003
_WARM_UP = 10  # iterations over which the learning rate rises
_SHARPENING = 0.8  # the share of a round over which the smoothing falls
_MULTIPLIER_PACE = 30.0  # how far the log of a multiplier could move over a whole round, at its first speed
_MOST_LOG_MULTIPLIER = 7.0
_PRICING = 0.25  # the last share of a round, over which multipliers are averaged
_LAG = 10  # about how many steps the rule to step back to lies behind


class Batch(NamedTuple):
    """What a batch of training paths says of a rule.

    Attributes:
        merit: what is climbed.
        size: a typical size of the outcome that it is made of. None if it is of order one, as a log is.
        limited: the outcomes of the limits, shape (paths, limits).
        shares: how much each of those paths counts. Their mean is one.
    """

    merit: Array
    size: Array | None = None
    limited: Any = None
    shares: Any = 1.0


Sampler = Callable[[Any, Any, Any, Array], Batch]
"""`sampler(rule, data, smoothing, key)`. With a smoothing of None the rule is being judged, and not trained."""


class Task(NamedTuple):
    """What stays the same from step to step.

    Attributes:
        rest: all of the rule but its trainable arrays.
        optimiser: the user's, or None.
        preconditioned: whether the default is the optimiser that suits networks, and not plain Adam.
    """

    sampler: Sampler
    rest: Any
    data: Any
    bounds: Bounds | None
    key: Array
    optimiser: Optimiser | None
    preconditioned: bool
    learning_rate: Array


class Position(NamedTuple):
    """What each step changes."""

    free: Any  # the rule's trainable arrays
    safe: Any  # a running mean of those at which the merit was finite
    memory: Any  # the optimiser's
    log_multipliers: Array
    prices: Array


def _optimiser(task: Task, sized: bool) -> GradientTransformationExtraArgs:
    """By default Adam, at a learning rate of one. The gradient of a `sized` merit is small, and is left as it is."""
    import optax

    # One path near zero wealth can give a log a huge gradient, which Adam's momentum would follow for many steps.
    clip = optax.identity() if sized else optax.clip_by_global_norm(0.1)
    default = optax.chain(clip, optax.adam(1.0, b2=0.99, eps=1e-12 if sized else 1e-8))
    if task.preconditioned:
        default = optax.GradientTransformation(preconditioning.init, preconditioning.update)  # pyright: ignore[reportArgumentType]
    return optax.with_extra_args_support(task.optimiser or default)


def first_position(task: Task, free: Any) -> Position:
    """Where ascent starts, from the trainable arrays `free`."""
    zeros = jnp.zeros(0 if task.bounds is None else len(task.bounds.at_least))
    return Position(free, free, _optimiser(task, False).init(free), log_multipliers=zeros, prices=zeros)


def optimiser_digest(task: Task, position: Position) -> str:
    """What tells one optimiser from another, down to its learning rate."""
    import optax

    def update(free: Any, memory: Any) -> Any:
        size = optax.tree.norm
        return _optimiser(task, False).update(free, memory, free, value=size(free), grad=free, value_fn=size)

    return fingerprint(update, position.free, position.memory)


def either(condition: Array, first: Any, second: Any) -> Any:
    """The `first` pytree if `condition` holds, and else the `second`."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def _lagrangian(batch: Batch, bounds: Bounds | None, log_multipliers: Array) -> tuple[Array, Array, Array]:
    """The Lagrangian, how far each limit is from being met, and its multiplier in the units of merit and outcome."""
    # Each term is divided by the size of its outcome, so that the multipliers have no unit.
    size = 1.0 if batch.size is None else frozen(batch.size + 1e-30)
    if bounds is None:
        return batch.merit / size, jnp.zeros(0), jnp.zeros(0)
    wanted, outcomes = bounds.probability, frozen(batch.limited)
    chances = bounds.chances(outcomes, frozen(batch.shares))
    gaps = jnp.clip((wanted - chances) / jnp.minimum(wanted, 1 - wanted), -1, 1)
    multipliers = jnp.exp(log_multipliers + gaps)  # the batch's own gap counts at once, which damps their swings
    quantiles = jax.vmap(smooth_quantile, (1, 0, None))(batch.limited, 1 - wanted, batch.shares)
    sizes = jnp.mean(jnp.abs(outcomes), axis=0) + 1e-30
    lagrangian = batch.merit / size + jnp.sum(multipliers * quantiles / sizes)
    return lagrangian / (1 + jnp.sum(multipliers)), gaps, multipliers * size / sizes


def _step(task: Task, now: Position, iteration: Array, start: Array, length: Array) -> tuple[Position, Array]:
    """The next position in a round of some `length` from the iteration `start`, and the merit, or NaN."""
    import optax

    count = iteration - start
    phase, priced = real(count) / real(length), jnp.maximum(jnp.round(_PRICING * real(length)), 1)
    smoothing = jnp.maximum(FIRST_SMOOTHING * (1 - phase / _SHARPENING), _LAST_SMOOTHING)

    def loss(free: Any) -> tuple[Array, tuple[Batch, Array, Array]]:
        batch = task.sampler(
            eqx.combine(free, task.rest), task.data, smoothing, jax.random.fold_in(task.key, iteration)
        )
        lagrangian, gaps, prices = _lagrangian(batch, task.bounds, now.log_multipliers)
        return -lagrangian, (batch, gaps, prices)

    (value, (batch, gaps, prices)), slope = jax.value_and_grad(loss, has_aux=True)(now.free)
    updates, memory = _optimiser(task, batch.size is not None).update(
        slope, now.memory, now.free, value=value, grad=slope, value_fn=lambda free: loss(free)[0]
    )
    if task.optimiser is None:
        decay = 0.505 + 0.495 * jnp.cos(jnp.pi * real(count) / real(length))  # from 1 to 0.01
        rate = task.learning_rate * jnp.minimum(1, real(count + 1) / _WARM_UP) * decay
        updates = jax.tree.map(lambda update: rate.astype(update.dtype) * update, updates)
    pace = jnp.minimum(_MULTIPLIER_PACE / real(length), 0.1)
    forward = Position(
        free=optax.apply_updates(now.free, updates),
        safe=jax.tree.map(lambda safe, free: safe + (free - safe) / _LAG, now.safe, now.free),
        memory=memory,
        log_multipliers=jnp.clip(now.log_multipliers + pace * gaps, -_MOST_LOG_MULTIPLIER, _MOST_LOG_MULTIPLIER),
        prices=now.prices + (count >= length - priced) * prices / priced,
    )
    back = now._replace(free=jax.tree.map(lambda safe, free: (safe + free) / 2, now.safe, now.free))
    is_finite = jnp.isfinite(value + optax.tree.norm(slope))
    return either(is_finite, forward, back), jnp.where(is_finite, batch.merit, jnp.nan)


@compiled
def advance(task: Task, position: Position, span: Array) -> tuple[Position, Array]:
    """The position after a block of steps, and their merits, shape (`MOST_STEPS`,).

    `span` holds the block's first iteration and the one after its last, and then its round's first one and its length.
    """
    first, end, start, length = span

    def step(iteration: Array, carried: tuple[Position, Array]) -> tuple[Position, Array]:
        later, merit = _step(task, carried[0], iteration, start, length)
        return later, carried[1].at[iteration - first].set(merit)

    return jax.lax.fori_loop(first, end, step, (position, jnp.full(MOST_STEPS, real(jnp.nan))))
