"""Which devices a job runs on, and in which precision."""

import contextlib
from typing import Any

import jax
import jax.experimental
from jax.core import Tracer


def double_precision(enabled: bool) -> contextlib.AbstractContextManager[Any]:
    """A context in which this thread computes in float64, or in float32."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # where it was before JAX 0.8
    return home.enable_x64(enabled)


def chosen_device() -> Any:
    """The device that `jax.default_device` names, or None if work may be spread over all."""
    device = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    return jax.local_devices(backend=device)[0] if isinstance(device, str) else device


def platform() -> str:
    """Where work will run: "cpu", "gpu" or "tpu"."""
    device = chosen_device()
    return jax.default_backend() if device is None else device.platform


def home_of(tree: Any) -> Any:
    """The one device, of several, on which the caller has put an array of `tree`; or None."""
    is_alone = jax.device_count() == 1  # in the default backend: beside an accelerator there is the CPU too
    if is_alone and jax.default_backend() == "cpu":
        return None
    for leaf in jax.tree.leaves(tree):
        array = leaf.to_concrete_value() if isinstance(leaf, Tracer) else leaf
        if isinstance(array, jax.Array) and array.committed and len(array.sharding.device_set) == 1:
            (home,) = array.sharding.device_set
            if not is_alone or home != jax.devices()[0]:
                return home
    return None


def staying_with(tree: Any) -> contextlib.AbstractContextManager[Any]:
    """A context in which work stays on the `home_of` `tree`, if it has one."""
    home = home_of(tree)
    return contextlib.nullcontext() if home is None else jax.default_device(home)


def moved_to(tree: Any, device: Any) -> Any:
    """`tree`, with its arrays that lie on other devices, such as the results of spread work, moved to `device`."""

    def moved(leaf: Any) -> Any:
        is_placed = isinstance(leaf, jax.Array) and not isinstance(leaf, Tracer) and leaf.committed
        return jax.device_put(leaf, device) if is_placed else leaf

    return jax.tree.map(moved, tree)
