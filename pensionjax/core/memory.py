"""Refusing a job that cannot fit in memory, before any work is done."""

import contextlib
import functools
import math
import os
import sys
from pathlib import Path

import jax
import jax.numpy as jnp

from pensionjax.core.devices import chosen_device
from pensionjax.core.errors import InputError

_UNKNOWN = 1e12
_PROCESS, _CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")


def _read(path: Path) -> str:
    with contextlib.suppress(OSError):
        return path.read_text()
    return ""


@functools.cache
def _cgroup_limit() -> float:
    """The least limit on this process's control group and those above it, as Slurm and containers set."""
    limits = [math.inf]
    for line in _read(_PROCESS / "cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):  # version 2, or version 1
            root, name = (_CGROUPS / "memory", "memory.limit_in_bytes") if controllers else (_CGROUPS, "memory.max")
            own = Path(group.lstrip("/"))
            texts = [_read(root / folder / name).strip() for folder in (own, *own.parents)]
            limits += [int(text) for text in texts if text.isdecimal()]
    return min(limits)


def _host_bytes(counts_use: bool) -> float:
    """What the host and its limits leave. Windows does not say, and refuses too large an allocation by itself."""
    if sys.platform == "win32":
        return _UNKNOWN
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    mapped, resident, _, _, _, data, _ = (
        counts_use * page * int(x) for x in _read(_PROCESS / "statm").split() or [0] * 7
    )
    rooms = [min(os.sysconf("SC_PHYS_PAGES") * page, _cgroup_limit()) - resident]
    for kind, used in ((resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, data)):  # which `ulimit` sets
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            rooms.append(limit - used)
    return max(min(rooms), 0)


def available_bytes() -> float:
    """The memory that is left to this process, on an accelerator or on the host.

    Several processes must cut their work alike, so then what each has in use is not taken off.
    """
    stats, counts_use = (chosen_device() or jax.local_devices()[0]).memory_stats() or {}, jax.process_count() == 1
    if limit := stats.get("bytes_limit"):
        return limit - counts_use * stats.get("bytes_in_use", 0)
    return _host_bytes(counts_use)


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
