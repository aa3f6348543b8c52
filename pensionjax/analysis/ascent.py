"""Gradient ascent in rounds: resumable between blocks of steps, and never differentiated through.

Over a round the learning rate falls from its full size to next to nothing. A given number of iterations is one round.
Otherwise each is twice as long as the last, and starts from the best rule so far, until one gains next to nothing on
paths that are held out.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.analysis import steps
from pensionjax.analysis.checkpoints import Progress, Store, claim
from pensionjax.analysis.limits import Bounds
from pensionjax.analysis.steps import Optimiser, Position, Sampler, Task, either
from pensionjax.core.code import require_current
from pensionjax.core.compiled import compiled
from pensionjax.core.errors import InputError
from pensionjax.core.methods import GradientAscent
from pensionjax.core.parts import known, real
from pensionjax.core.trees import frozen, trainable

_BLOCK = 20  # iterations between reports and checkpoints, if their number is given
_MOST_ATTEMPTS = 3
_JUDGING_STREAM = 2**30 + 1  # folded into the key, beyond the number of any iteration
_JUDGED_BATCHES, _LEAST_BATCHES, _MOST_JUDGED_PATHS = 64, 8, 262_144
_LITTLE = 0.15  # of a lead
_SETTLED = 2e-4  # of the merit's size: a round that gains less is the last


class Rounds(NamedTuple):
    """The rounds of an ascent that stops by itself.

    Attributes:
        first: the iterations in the first.
        least, most: how many there may be.
        to_beat: another rule's `worths`. Then a round is the last, too, if it adds little to the lead over those.
    """

    first: int = 150
    least: int = 2
    most: int = 3
    to_beat: Array | None = None


class Ascent(NamedTuple):
    """The fitted rule, and each iteration's merit.

    Attributes:
        prices: for each limit, the merit that is lost for each unit by which its bound rises. None without limits.
        unmet: whether the rule was found to miss a limit.
        setbacks: the share of the steps at which the merit or its gradient was not finite.
        worths: the rule's merit on each batch of held-out paths. None unless the ascent stopped by itself.
        last_gain: what the last round added to the mean of those, if anything, plus the standard error of that.
    """

    rule: Any
    trace: Array
    prices: Array | None = None
    unmet: Array | bool = False
    setbacks: Array | float = 0.0
    worths: Array | None = None
    last_gain: Array | None = None


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during an ascent, with the best that it had `found`."""

    def __init__(self, found: Ascent) -> None:
        super().__init__()
        self.found = found


class _Climb(NamedTuple):
    position: Position
    trace: Array
    done: Array  # iterations
    round: Array  # the number of the one under way. Round 0 has no step, and only judges the start.
    finished: Array
    best: Any  # of the trainable arrays that have been judged
    worths: Array  # of those
    last_gain: Array


def _batches(method: GradientAscent) -> int:
    return int(np.clip(_MOST_JUDGED_PATHS // method.usual_paths, _LEAST_BATCHES, _JUDGED_BATCHES))


@compiled
def _judged(sampler: Sampler, rule: Any, data: Any, key: Array, batches: int) -> tuple[Array, Array]:
    keys = jax.random.split(jax.random.fold_in(key, _JUDGING_STREAM), batches)
    found = jax.lax.map(lambda key: sampler(rule, data, None, key)[:2], keys)
    return found[0], real(1.0) if found[1] is None else jnp.mean(found[1])


def worths_of(sampler: Sampler, rule: Any, data: Any, method: GradientAscent, key: Array) -> Array:
    """The merit of `rule` on each batch of the paths that an ascent with these arguments holds out."""
    return _judged(sampler, *frozen((rule, data)), key, _batches(method))[0]


def _gain(worths: Array, earlier: Array) -> tuple[Array, Array]:
    """The mean gain on the same held-out paths, and its standard error."""
    gains = worths - earlier
    return jnp.mean(gains), jnp.std(gains) / (len(gains) - 1) ** 0.5


@jax.jit
def _with_best(climb: _Climb, worths: Array) -> _Climb:
    """`climb`, given the `worths` of its present rule. It goes on from that, unless the best is clearly better."""
    gain, error = _gain(worths, climb.worths)
    is_best = (gain > -2 * error) | ~jnp.isfinite(jnp.mean(climb.worths))
    best = either(is_best, climb.position.free, climb.best)
    return climb._replace(
        position=climb.position._replace(free=best, safe=best),
        best=best,
        worths=jnp.where(is_best, worths, climb.worths),
        last_gain=jnp.where(jnp.isfinite(gain), jnp.maximum(gain, 0) + error, climb.last_gain),
    )


@jax.jit
def _after_round(climb: _Climb, worths: Array, size: Array, rounds: Rounds) -> _Climb:
    climb = _with_best(climb, worths)
    lead = 0.0 if rounds.to_beat is None else jnp.mean(climb.worths - rounds.to_beat)
    is_settled = climb.last_gain < jnp.fmax(_SETTLED * size, _LITTLE * lead)
    finished = (climb.round >= rounds.most) | (is_settled & (climb.round >= rounds.least))
    finished |= (climb.round > 0) & ~jnp.any(jnp.isfinite(climb.trace))  # no step could be taken
    return climb._replace(round=climb.round + 1, finished=finished)


@jax.jit
def _next_block(climb: _Climb, first: int, block: int) -> tuple[Array, Array]:
    """The span that `steps.advance` takes, and whether the block ends its round."""
    end = first * (2**climb.round - 1)
    length = (end + first) // 2
    stop = jnp.minimum(climb.done + block, end)
    return jnp.stack([climb.done, stop, end - length, length]).astype(jnp.int32), stop == end


@jax.jit
def _after_block(climb: _Climb, position: Position, merits: Array, span: Array) -> _Climb:
    trace = jax.lax.dynamic_update_slice(climb.trace, merits, span[:1])
    return climb._replace(position=position, trace=trace, done=span[1])


@jax.jit
def _filled(trace: Array, done: Array) -> tuple[Array, Array]:
    """`trace`, with the last finite merit at each step that has none, and their share of the steps `done`."""
    numbers = jnp.arange(len(trace))
    is_finite = jnp.isfinite(trace) & (numbers < done)
    latest = jax.lax.cummax(jnp.where(is_finite, numbers, jnp.argmax(is_finite)))
    return trace[latest], 1 - jnp.sum(is_finite) / real(jnp.maximum(done, 1))


@jax.jit
def _unless_stuck(free: Any, setbacks: Array) -> Any:
    """`free`, or NaN if no step could be taken, so that the start is never passed off as a fit."""
    return jax.tree.map(lambda x: jnp.where(setbacks < 1, x, jnp.nan), free)


def _numbers(leaf: Array) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) else leaf)


def _saved(climb: _Climb) -> dict[str, np.ndarray]:
    """As bytes, since an optimiser may hold random keys, or numbers of a kind that NumPy's files do not have."""
    leaves = map(_numbers, map(jnp.asarray, jax.tree.leaves(climb)))
    return {f"leaf_{n}": np.frombuffer(x.tobytes(), np.uint8) for n, x in enumerate(leaves)} | {
        "done": np.asarray(climb.done)
    }


def _resumed(climb: _Climb, checkpoint: Store) -> _Climb:
    if (record := checkpoint.load("ascent")) is None:
        return climb

    def restored(number: int, like: Array) -> Array:
        numbers = jnp.asarray(
            np.frombuffer(record[f"leaf_{number}"].tobytes(), _numbers(like).dtype).reshape(_numbers(like).shape)
        )
        is_key = jnp.issubdtype(like.dtype, jax.dtypes.prng_key)
        return jax.random.wrap_key_data(numbers, impl=jax.random.key_impl(like)) if is_key else numbers

    leaves, structure = jax.tree.flatten(climb)
    return structure.unflatten(restored(number, jnp.asarray(leaf)) for number, leaf in enumerate(leaves))


def ascend(
    sampler: Sampler,
    start: Any,
    data: Any,
    method: GradientAscent,
    key: Array,
    bounds: Bounds | None = None,
    *,
    rounds: Rounds | None = None,
    preconditioned: bool = False,
    optimiser: Optimiser | None = None,
    progress: Progress | None = None,
    checkpoint: Store | None = None,
) -> Ascent:
    """Climb the merit that `sampler` gives, from the rule `start`, aiming to meet any `bounds`.

    Unless `method` gives the iterations, it stops by itself within these `rounds`. With bounds it cannot.
    """
    start, data, bounds, method = frozen((start, data, bounds, method))
    free, rest = eqx.partition(start, trainable(start))
    if not jax.tree.leaves(free):
        raise InputError("The rule has nothing to fit: give an Equinox module with floating-point array fields.")
    task = Task(sampler, rest, data, bounds, key, optimiser, preconditioned, method.learning_rate)
    stops = method.iterations is None
    assert bounds is None or not stops
    rounds = (rounds or Rounds()) if method.iterations is None else Rounds(method.iterations, 1, 1)
    most = rounds.first * (2**rounds.most - 1)
    block = steps.MOST_STEPS if stops or (progress is None and checkpoint is None) else _BLOCK
    climb = _Climb(
        position=steps.first_position(task, free),
        trace=real(np.full(most + steps.MOST_STEPS, np.nan)),
        done=jnp.asarray(np.int32(0)),
        round=jnp.asarray(np.int32(not stops)),
        finished=jnp.asarray(np.False_),
        best=free,
        worths=real(np.full(_batches(method), np.nan)),
        last_gain=real(np.nan),
    )
    if optimiser is not None:
        shapes = tuple(leaf.shape for leaf in jax.tree.leaves(free))
        require_current((optimiser, shapes), lambda: steps.optimiser_digest(task, climb.position))
    if checkpoint is not None:
        digest = np.frombuffer(steps.optimiser_digest(task, climb.position).encode(), np.uint8)
        claim(checkpoint, (start, data, bounds, method, key, rounds, digest))
        climb = _resumed(climb, checkpoint)

    def judged(climb: _Climb) -> tuple[Array, Array]:
        return _judged(sampler, eqx.combine(climb.position.free, rest), data, key, _batches(method))

    def after_round(climb: _Climb) -> _Climb:
        return _after_round(climb, *judged(climb), rounds)

    def after_block(climb: _Climb) -> _Climb:
        span, ends_round = _next_block(climb, rounds.first, block)
        climb = _after_block(climb, *steps.advance(task, climb.position, span), span)
        if not stops:
            return climb._replace(finished=ends_round)
        if (seen := known(ends_round)) is None:
            return jax.lax.cond(ends_round, after_round, lambda climb: climb, climb)
        return after_round(climb) if seen else climb

    def result(climb: _Climb) -> Ascent:
        (trace, setbacks), done = _filled(climb.trace, climb.done), known(climb.done)
        found = Ascent(
            rule=eqx.combine(_unless_stuck(climb.position.free, setbacks), rest),
            trace=trace[: most if done is None else int(done)],
            prices=None if bounds is None else climb.position.prices,
            setbacks=setbacks,
        )
        return frozen(found._replace(worths=climb.worths, last_gain=climb.last_gain) if stops else found)

    try:
        while (finished := known(climb.finished)) is not None and not finished:
            climb = jax.block_until_ready(after_block(climb))
            if checkpoint is not None:
                checkpoint.save("ascent", _saved(climb))
            if progress is not None:
                progress("Gradient ascent", most if known(climb.finished) else int(climb.done), most)
    except KeyboardInterrupt:
        if not known(climb.done):
            raise
        raise Interrupted(result(_with_best(climb, judged(climb)[0]) if stops else climb)) from None
    if finished is None:  # under `jit` or `vmap`
        climb = jax.lax.while_loop(lambda climb: ~climb.finished, after_block, climb)
    return result(climb)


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
