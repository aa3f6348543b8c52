"""Gradient ascent within any limits: compiled in blocks, resumable between them, and never differentiated through.

A limit P(Y ≥ y) ≥ p says that the (1 − p) quantile of Y is at least y. Ascent climbs the Lagrangian

    merit + Σ multiplier × a smooth quantile,

while each multiplier rises or falls with the gap between p and the batch's exact probability. Kinks in the objective
are smoothed at first and sharpened as ascent goes on, which lets the rule move them.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.analysis.checkpoints import Progress, Store, claim
from pensionjax.analysis.limits import Bounds
from pensionjax.core.compiled import compiled
from pensionjax.core.errors import InputError
from pensionjax.core.methods import GradientAscent
from pensionjax.core.parts import known, real
from pensionjax.core.programs import fingerprint
from pensionjax.core.trees import frozen, trainable
from pensionjax.numerics.tails import smooth_quantile

if TYPE_CHECKING:  # Optax is slow to import, and most commands do without it
    from optax import GradientTransformation as Optimiser
    from optax import GradientTransformationExtraArgs
else:
    Optimiser = GradientTransformationExtraArgs = Any

_BLOCK = 20  # iterations between reports and checkpoints
_WARM_UP = 10  # iterations over which the learning rate rises
_FIRST_SMOOTHING, _LAST_SMOOTHING = 0.1, 0.003
_SHARPENING = 0.8  # the share of the iterations over which the smoothing falls
_MULTIPLIER_PACE = 30.0  # how far the log of a multiplier could move over a whole ascent, at its first speed
_MOST_LOG_MULTIPLIER = 7.0
_MOST_ATTEMPTS = 3
_PRICING = 0.25  # the last share of the iterations, over which multipliers are averaged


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


Sampler = Callable[[Any, Any, Array, Array], Batch]
"""`sampler(rule, data, smoothing, key)`."""


class Ascent(NamedTuple):
    """The fitted rule, and each iteration's merit.

    Attributes:
        prices: for each limit, the merit that is lost for each unit by which its bound rises. None without limits.
        unmet: whether the rule was found to miss a limit.
    """

    rule: Any
    trace: Array
    prices: Array | None = None
    unmet: Array | bool = False


class _State(NamedTuple):
    free: Any  # the rule's trainable arrays
    memory: Any  # the optimiser's
    log_multipliers: Array
    prices: Array
    trace: Array


def _optimiser(given: Optimiser | None, method: GradientAscent, sized: bool) -> GradientTransformationExtraArgs:
    """By default Adam. The gradient of a `sized` merit is small, and is left as it is."""
    import optax

    def schedule(count: Any) -> Array:
        decay = 0.505 + 0.495 * jnp.cos(jnp.pi * count / method.iterations)  # from 1 to 0.01
        return method.learning_rate * jnp.minimum(1, (count + 1) / _WARM_UP) * decay

    # One path near zero wealth can give a log a huge gradient, which Adam's momentum would follow for many steps.
    clip = optax.identity() if sized else optax.clip_by_global_norm(0.1)
    default = optax.chain(clip, optax.adam(schedule, b2=0.99, eps=1e-12 if sized else 1e-8))
    return optax.with_extra_args_support(given or default)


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


@compiled
def _advance(
    sampler: Sampler, given: Any, optimiser: Optimiser | None, method: GradientAscent, state: _State, span: Array
) -> _State:
    import optax

    rest, data, bounds, key = given
    pace, priced = min(_MULTIPLIER_PACE / method.iterations, 0.1), max(round(_PRICING * method.iterations), 1)

    def step(iteration: Array, now: _State) -> _State:
        smoothing = jnp.maximum(_FIRST_SMOOTHING * (1 - iteration / method.iterations / _SHARPENING), _LAST_SMOOTHING)

        def loss(free: Any) -> tuple[Array, tuple[Batch, Array, Array]]:
            batch = sampler(eqx.combine(free, rest), data, real(smoothing), jax.random.fold_in(key, iteration))
            lagrangian, gaps, prices = _lagrangian(batch, bounds, now.log_multipliers)
            return -lagrangian, (batch, gaps, prices)

        (value, (batch, gaps, prices)), slope = jax.value_and_grad(loss, has_aux=True)(now.free)
        updates, memory = _optimiser(optimiser, method, batch.size is not None).update(
            slope, now.memory, now.free, value=value, grad=slope, value_fn=lambda free: loss(free)[0]
        )
        return _State(
            free=optax.apply_updates(now.free, updates),
            memory=memory,
            log_multipliers=jnp.clip(now.log_multipliers + pace * gaps, -_MOST_LOG_MULTIPLIER, _MOST_LOG_MULTIPLIER),
            prices=now.prices + (iteration >= method.iterations - priced) * prices / priced,
            trace=now.trace.at[iteration].set(batch.merit),
        )

    return jax.lax.fori_loop(span[0], span[1], step, state)


def _update_digest(optimiser: GradientTransformationExtraArgs, free: Any, memory: Any) -> np.ndarray:
    """What tells one optimiser from another, down to its learning rate."""
    import optax

    def update(free: Any, memory: Any) -> Any:
        size = optax.tree.norm
        return optimiser.update(free, memory, free, value=size(free), grad=free, value_fn=size)

    return np.frombuffer(fingerprint(update, free, memory).encode(), np.uint8)


def ascend(
    sampler: Sampler,
    start: Any,
    data: Any,
    method: GradientAscent,
    key: Array,
    bounds: Bounds | None = None,
    *,
    optimiser: Optimiser | None = None,
    progress: Progress | None = None,
    checkpoint: Store | None = None,
) -> Ascent:
    """Climb the merit that `sampler` gives, from the rule `start`, aiming to meet any `bounds`."""
    start, data, bounds, method = frozen((start, data, bounds, method))
    free, rest = eqx.partition(start, trainable(start))
    if not jax.tree.leaves(free):
        raise InputError("The rule has nothing to fit: give an Equinox module with floating-point array fields.")
    steps, zeros = _optimiser(optimiser, method, False), jnp.zeros(0 if bounds is None else len(bounds.at_least))
    state = _State(free, steps.init(free), log_multipliers=zeros, prices=zeros, trace=jnp.zeros(method.iterations))
    done = 0
    if checkpoint is not None:
        claim(checkpoint, (start, data, bounds, method, key, state, _update_digest(steps, free, state.memory)))
        if (record := checkpoint.load("ascent")) is not None:
            leaves, structure = jax.tree.flatten(state)
            state = structure.unflatten(jnp.asarray(record[f"leaf_{i}"]) for i in range(len(leaves)))
            done = int(record["done"])
    block = method.iterations if progress is None and checkpoint is None else _BLOCK
    while done < method.iterations:
        first, done = done, min(done + block, method.iterations)
        span = np.array([first, done], np.int32)
        state = _advance(sampler, (rest, data, bounds, key), optimiser, method, state, jnp.asarray(span))
        if checkpoint is not None:
            arrays = {f"leaf_{i}": np.asarray(leaf) for i, leaf in enumerate(jax.tree.leaves(state))}
            checkpoint.save("ascent", {**arrays, "done": np.array(done)})
        if progress is not None:
            jax.block_until_ready(state)
            progress("Gradient ascent", done, method.iterations)
    return frozen(Ascent(eqx.combine(state.free, rest), state.trace, None if bounds is None else state.prices))


def ascend_within(
    bounds: Bounds, check: Callable[[Any], Array], paths: float, *arguments: Any, **options: Any
) -> tuple[Ascent, Array]:
    """`ascend`, with the chances that `check(rule)` finds on so many fresh `paths`.

    It aims a margin above the limits. Where it ends just short, it aims higher and fits again.
    """
    aim, attempts = bounds.with_margin(paths), []
    wanted, margin = frozen((bounds.probability, aim.probability - bounds.probability))
    for _ in range(_MOST_ATTEMPTS):
        found = ascend(*arguments, bounds=aim, **options)
        chances = check(found.rule)
        # Most of the margin is enough, and a miss by a quarter of the chance of failing is past mending.
        short = known(jnp.maximum(wanted + 0.7 * margin - chances, 0))
        if short is None:  # there can be no second attempt under `jit`, so noise is allowed for
            return found._replace(unmet=jnp.any(chances < wanted - margin)), chances
        attempts.append((found._replace(unmet=bool(jnp.any(chances < wanted))), chances))
        if not (short > 0).any() or np.any(short > (1 - wanted) / 4):
            break
        higher = aim.probability + real(short + 0.3 * margin * (short > 0))
        aim = aim._replace(probability=jnp.minimum(higher, 1 - (1 - wanted) / 10))
        options["checkpoint"] = None  # it holds the first attempt
    return max(attempts, key=lambda attempt: float(jnp.min(attempt[1] - wanted)))
