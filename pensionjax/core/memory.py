"""Refusing a job that cannot fit in memory, before any work is done."""

import os

import jax
import jax.numpy as jnp

from pensionjax.core.devices import chosen_device
from pensionjax.core.errors import InputError

_UNKNOWN = 1e12


def _host_bytes() -> float:
    """The host's memory. Windows does not say, and refuses an allocation that is too large by itself."""
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else _UNKNOWN


def available_bytes() -> float:
    """The memory that an accelerator may use, or that the host has."""
    device = chosen_device() or jax.local_devices()[0]
    return (device.memory_stats() or {}).get("bytes_limit") or _host_bytes()


def bytes_of(numbers: float) -> float:
    """The size of so many floating-point numbers."""
    return numbers * jnp.result_type(float).itemsize


def shortage(needed: float, remedy: str) -> InputError:
    """The error for a job that needs so many bytes."""
    room = available_bytes()
    return InputError(f"This needs about {needed / 1e9:,.2f} GB of memory, and there is {room / 1e9:,.2f} GB. {remedy}")


def require_memory(numbers: float, remedy: str) -> None:
    """Raise unless the device has room for so many floating-point numbers."""
    if bytes_of(numbers) > available_bytes():
        raise shortage(bytes_of(numbers), remedy)
