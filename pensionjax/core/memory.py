"""Refusing a job that cannot fit in memory, before anything is compiled."""

import jax
import jax.numpy as jnp
import psutil

from pensionjax.core.errors import InputError


def require_memory(numbers: float, remedy: str) -> None:
    """Raise unless the device has room for so many floating-point numbers."""
    needed = numbers * jnp.result_type(float).itemsize
    free = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit") or psutil.virtual_memory().available
    if needed > free:
        raise InputError(
            f"This needs about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free. {remedy}"
        )
