"""The compilation cache: JAX's own, which needs each program traced, and beside it one that does not."""

import contextlib
import functools
import hashlib
import os
import platform
import sys
import warnings
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jaxlib.version
import numpy as np

from pensionjax.core import IMPORTED_AT
from pensionjax.core.compiled import use_store
from pensionjax.core.errors import InputError
from pensionjax.io.saved.folders import write_file
from pensionjax.io.text import PathLike

CACHE_VARIABLE = "PENSIONJAX_CACHE"
JAX_VARIABLE = "JAX_COMPILATION_CACHE_DIR"
MAX_BYTES = 2 * 10**9
_PACKAGE = Path(__file__).resolve().parents[1]
_OWN_ENTRIES, _JAX_ENTRIES = ("programs/*.program", "programs/.*.partial"), "jit_*-cache"
_given_to_jax: set[str] = set()  # the folders that `jax.config` has had from others than `use_cache`
_given_by_us: set[str] = set()


def cache_folder(chosen: PathLike | None = None) -> Path | str | None:
    """Where compiled programs are kept: a folder, an address such as gs://bucket/cache, or None for nowhere."""
    chosen = str(chosen or os.environ.get(CACHE_VARIABLE) or os.environ.get(JAX_VARIABLE) or "")
    if chosen:
        return None if chosen.lower() == "off" else chosen if "://" in chosen else Path(chosen).expanduser()
    usual = {"win32": "~/AppData/Local", "darwin": "~/Library/Caches"}.get(sys.platform, "~/.cache")
    return Path(os.environ.get("XDG_CACHE_HOME") or usual).expanduser() / "pensionjax"


def _processor() -> str:
    """What a CPU's machine code depends on. Home folders are often shared between unlike machines."""
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), platform.node())
    return platform.node()


def _is_private(path: Path) -> bool:
    """Whether only this user can write there. A stored program is machine code."""
    status = path.stat()
    return os.name == "nt" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def _is_jaxs(folder: Path) -> bool:
    """Whether the user gave `folder` to JAX, so that other projects' programs may be in it."""
    return any(
        given and Path(given).expanduser().resolve() == folder.resolve()
        for given in (os.environ.get(JAX_VARIABLE), *_given_to_jax)
    )


def prune(folder: Path, max_bytes: int) -> None:
    """Delete the entries that were used longest ago, until the rest fit. Other files are left alone."""
    entries, patterns = [], _OWN_ENTRIES if _is_jaxs(folder) else (*_OWN_ENTRIES, _JAX_ENTRIES)
    for path in (path for pattern in patterns for path in folder.glob(pattern)):
        with contextlib.suppress(OSError):  # another process may be pruning too
            status = path.stat()
            entries.append((max(status.st_mtime, status.st_atime), status.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        max_bytes -= size
        if max_bytes < 0:
            with contextlib.suppress(OSError):
                path.unlink()


class ProgramFolder:
    """Programs as files, each a checksum and then its compressed contents."""

    def __init__(self, folder: Path, max_bytes: int = MAX_BYTES, package: Path = _PACKAGE) -> None:
        self.folder, self.max_bytes, self.sources = folder, max_bytes, sorted(package.rglob("*.py"))

    def _is_current(self) -> bool:
        """Whether the source on disk is still what this process imported."""
        return bool(self.sources) and all(path.stat().st_mtime <= IMPORTED_AT for path in self.sources)

    @functools.cached_property
    def _identity(self) -> bytes:
        device = jax.devices()[0]
        versions = sys.version, jax.__version__, jaxlib.version.__version__, eqx.__version__, np.__version__
        machine = platform.machine(), _processor(), device.device_kind, device.client.platform_version
        digest = hashlib.sha256(repr((versions, machine)).encode())
        for path in self.sources:
            digest.update(hashlib.sha256(path.name.encode() + path.read_bytes()).digest())
        return digest.digest()

    def _path(self, key: str) -> Path:
        return self.folder / f"{hashlib.sha256(self._identity + key.encode()).hexdigest()[:40]}.program"

    def load(self, key: str) -> bytes | None:
        """What was saved under `key`, if it is whole and nobody else could have written it."""
        with contextlib.suppress(OSError):
            path = self._path(key)
            stored = path.read_bytes()
            is_whole = stored[:32] == hashlib.sha256(path.name.encode() + stored[32:]).digest()
            if is_whole and _is_private(self.folder) and _is_private(path) and self._is_current():
                with contextlib.suppress(OSError):
                    path.touch()
                return zlib.decompress(stored[32:])
        return None

    def save(self, key: str, data: bytes) -> None:
        """Keep `data`, wholly or not at all."""

        def write(draft: Path) -> None:
            draft.touch(0o600)
            draft.write_bytes(hashlib.sha256(path.name.encode() + packed).digest() + packed)

        with contextlib.suppress(OSError, InputError):
            path, packed = self._path(key), zlib.compress(data, 1)
            self.folder.mkdir(mode=0o700, exist_ok=True)
            if _is_private(self.folder) and self._is_current():
                write_file(path, write)
                prune(self.folder.parent, self.max_bytes)


@functools.cache
def _replace_damaged_entries() -> None:
    """JAX warns of an entry that it cannot read, but never writes over it. Where its private parts allow, delete it."""
    cache: Any = sys.modules.get("jax._src.compilation_cache")
    if (read := getattr(cache, "get_executable_and_time", None)) is None:
        return

    def read_or_delete(key: str, *arguments: Any, **options: Any) -> Any:
        try:
            return read(key, *arguments, **options)
        except Exception:
            with contextlib.suppress(OSError):
                Path(jax.config.values["jax_compilation_cache_dir"], f"{key}-cache").unlink()
                return None, None
            raise

    cache.get_executable_and_time = read_or_delete


def _refusal(place: Path | str | None) -> str | None:
    """Why there can be no cache in `place`."""
    if isinstance(place, Path) and not _is_private(place):
        return "others own it or can write to it, and its entries are machine code. Choose a private folder"
    return None


def _turn_off() -> None:
    use_store(None)
    if os.environ.get(JAX_VARIABLE):
        jax.config.update("jax_compilation_cache_dir", None)


def use_cache(
    folder: PathLike | None = None,
    *,
    max_bytes: int = MAX_BYTES,
    always_trace: bool = False,
    compiler_options: Mapping[str, Any] | None = None,
) -> None:
    """Keep compiled programs between processes, as the command line does. Call it before anything is computed.

    Args:
        folder: where, or "off". By default `PENSIONJAX_CACHE`, `JAX_COMPILATION_CACHE_DIR` or the user's cache folder.
            An address such as gs://bucket/cache goes to JAX's own cache alone. One that cannot be written is only read.
        max_bytes: beyond this size, the programs that were used longest ago are deleted. In a folder that you gave
            to JAX, which other projects may use, JAX's own entries are left alone.
        always_trace: use only JAX's own cache. Choose this if you patch pensionjax's code while it runs.
        compiler_options: XLA's options, for the programs that are stored without their trace. On a CPU those are also
            compiled for the widest vectors, unless this or `XLA_FLAGS` says otherwise.
    """
    _given_to_jax.update({jax.config.values["jax_compilation_cache_dir"] or ""} - _given_by_us)
    _turn_off()
    try:
        place = cache_folder(folder)
        if isinstance(place, Path):
            place.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # no home folder, or none that can be written
        return
    if reason := _refusal(place):
        jax.config.update("jax_compilation_cache_dir", None)
        warnings.warn(f"{place}: is not used as a cache, because {reason}.", stacklevel=2)
        return
    if isinstance(place, Path):
        _replace_damaged_entries()
        prune(place, max_bytes)
        if not always_trace:
            use_store(ProgramFolder(place / "programs", max_bytes), compiler_options)
    if isinstance(place, str) or (place is not None and os.access(place, os.W_OK)):
        _given_by_us.add(str(place))
        jax.config.update("jax_compilation_cache_dir", str(place))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
