"""The gradient-ascent loop: compiled in blocks, resumable between them, and never differentiated through."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.analysis.checkpoints import Progress, Store, claim
from pensionjax.core.compiled import compiled
from pensionjax.core.errors import InputError
from pensionjax.core.methods import GradientAscent
from pensionjax.core.programs import fingerprint
from pensionjax.core.trees import frozen, trainable

if TYPE_CHECKING:  # Optax is slow to import, and most commands do without it
    from optax import GradientTransformation as Optimiser
    from optax import GradientTransformationExtraArgs
else:
    Optimiser = GradientTransformationExtraArgs = Any

Objective = Callable[[Any, Any, Array], Array]

_BLOCK = 20  # iterations between reports and checkpoints


def _optimiser(given: Optimiser | None, method: GradientAscent) -> GradientTransformationExtraArgs:
    import optax

    def schedule(count: Any) -> Array:
        done = count / method.iterations
        return method.learning_rate * jnp.minimum(1, (count + 1) / 10) * (0.505 + 0.495 * jnp.cos(jnp.pi * done))

    # One path near zero wealth can give a huge gradient, which Adam's momentum would follow for many steps.
    default = optax.chain(optax.clip_by_global_norm(0.1), optax.adam(schedule, b2=0.99))
    return optax.with_extra_args_support(given or default)


@compiled
def _advance(
    objective: Objective,
    problem: tuple[Any, Any, Array],
    optimiser: Optimiser | None,
    method: GradientAscent,
    state: tuple[Any, Any, Array],
    span: Array,
) -> tuple[Any, Any, Array]:
    import optax

    rest, data, key = problem

    def step(iteration: Array, state: tuple[Any, Any, Array]) -> tuple[Any, Any, Array]:
        free, memory, trace = state

        def loss(free: Any) -> Array:
            return -objective(eqx.combine(free, rest), data, jax.random.fold_in(key, iteration))

        value, slope = jax.value_and_grad(loss)(free)
        updates, memory = _optimiser(optimiser, method).update(
            slope, memory, free, value=value, grad=slope, value_fn=loss
        )
        return optax.apply_updates(free, updates), memory, trace.at[iteration].set(-value)

    return jax.lax.fori_loop(span[0], span[1], step, state)


def _update_digest(optimiser: GradientTransformationExtraArgs, free: Any, memory: Any) -> np.ndarray:
    """What tells one optimiser from another, down to its learning rate."""
    import optax

    def update(free: Any, memory: Any) -> Any:
        size = optax.tree.norm
        return optimiser.update(free, memory, free, value=size(free), grad=free, value_fn=size)

    return np.frombuffer(fingerprint(update, free, memory).encode(), np.uint8)


def ascend(
    objective: Objective,
    start: Any,
    data: Any,
    method: GradientAscent,
    key: Array,
    *,
    optimiser: Optimiser | None = None,
    progress: Progress | None = None,
    checkpoint: Store | None = None,
) -> tuple[Any, Array]:
    """Climb `objective(candidate, data, key)` from `start`. Returns the last candidate and every step's objective."""
    start, data, method = frozen((start, data, method))
    free, rest = eqx.partition(start, trainable(start))
    if not jax.tree.leaves(free):
        raise InputError("The rule has nothing to fit: give an Equinox module with floating-point array fields.")
    state = (free, _optimiser(optimiser, method).init(free), jnp.zeros(method.iterations))
    done = 0
    if checkpoint is not None:
        claim(checkpoint, (start, data, method, key, state, _update_digest(_optimiser(optimiser, method), *state[:2])))
        if (record := checkpoint.load("ascent")) is not None:
            leaves, structure = jax.tree.flatten(state)
            state = structure.unflatten(jnp.asarray(record[f"leaf_{i}"]) for i in range(len(leaves)))
            done = int(record["done"])
    block = method.iterations if progress is None and checkpoint is None else _BLOCK
    while done < method.iterations:
        first, done = done, min(done + block, method.iterations)
        span = np.array([first, done], np.int32)
        state = _advance(objective, (rest, data, key), optimiser, method, state, jnp.asarray(span))
        if checkpoint is not None:
            arrays = {f"leaf_{i}": np.asarray(leaf) for i, leaf in enumerate(jax.tree.leaves(state))}
            checkpoint.save("ascent", {**arrays, "done": np.array(done)})
        if progress is not None:
            jax.block_until_ready(state)
            progress("Gradient ascent", done, method.iterations)
    return frozen((eqx.combine(state[0], rest), state[2]))
