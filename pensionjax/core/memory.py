"""Refusing a job that cannot fit in memory, before any work is done."""

import jax
import jax.numpy as jnp
import psutil

from pensionjax.core.devices import chosen_device
from pensionjax.core.errors import InputError


def available_bytes() -> int:
    """The memory that an accelerator may use, or that the host has free."""
    device = chosen_device() or jax.local_devices()[0]
    return (device.memory_stats() or {}).get("bytes_limit") or psutil.virtual_memory().available


def bytes_of(numbers: float) -> float:
    """The size of so many floating-point numbers."""
    return numbers * jnp.result_type(float).itemsize


def shortage(needed: float, remedy: str) -> InputError:
    """The error for a job that needs so many bytes."""
    free = available_bytes()
    return InputError(f"This needs about {needed / 1e9:,.2f} GB of memory, and {free / 1e9:,.2f} GB is free. {remedy}")


def require_memory(numbers: float, remedy: str) -> None:
    """Raise unless the device has room for so many floating-point numbers."""
    if bytes_of(numbers) > available_bytes():
        raise shortage(bytes_of(numbers), remedy)
