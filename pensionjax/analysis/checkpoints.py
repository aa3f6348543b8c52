"""How long jobs report progress and keep finished work, without touching a file or a terminal themselves."""

import hashlib
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from pensionjax.core.errors import InputError

JOB = "job"
Progress = Callable[[str, int, int], None]
"""Called as `progress(label, done, total)`."""


class Store(Protocol):
    """Named records of arrays. `pensionjax.io.Checkpoint` keeps them in a folder."""

    def load(self, name: str) -> Mapping[str, np.ndarray] | None:
        """The record saved under `name`, or None."""
        ...

    def save(self, name: str, arrays: Mapping[str, np.ndarray]) -> None:
        """Replace the record under `name`, wholly or not at all."""
        ...


def digest_of(job: Any) -> bytes:
    """A digest of a pytree's structure and of all its numbers."""
    digest = hashlib.sha256(eqx.tree_pformat(job).encode())
    for leaf in jax.tree.leaves(eqx.filter(job, eqx.is_array)):
        is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(leaf) if is_key else leaf).tobytes())
    return digest.digest()


def claim(store: Store, job: Any, name: str = JOB) -> None:
    """Tie `store` to a pytree or a text, under a `name` that starts with `JOB`, and refuse one tied to another."""
    fingerprint = np.frombuffer(
        hashlib.sha256(job.encode()).digest() if isinstance(job, str) else digest_of(job), np.uint8
    )
    record = store.load(name)
    if record is None:
        store.save(name, {"fingerprint": fingerprint})
    elif not np.array_equal(record["fingerprint"], fingerprint):
        raise InputError(
            "The checkpoint holds the work of a different job: the model, what its code computes, its values, the "
            "method, the seed or the precision differ, or it has a callback, which cannot be shown to be the same. "
            "Repeat the original call, or choose another folder."
        )
