"""Saved results: folders of JSON, TOML, CSV and npz files, described by a manifest."""

import contextlib
import dataclasses
import datetime
import importlib.metadata
import json
import math
import platform
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import tomli_w

from pensionjax.analysis.narrative import series_percentiles
from pensionjax.analysis.study import Run, Study
from pensionjax.core.errors import InputError
from pensionjax.io.config.sections import plain
from pensionjax.io.config.studies import to_config
from pensionjax.io.saved.codec import Decoder, encode
from pensionjax.io.saved.folders import MANIFEST, read_arrays, replacing, require_free, settled, write_arrays
from pensionjax.io.saved.frames import run_tables, write_tables
from pensionjax.io.text import PathLike, decode, read_bytes

FORMAT_VERSION = 1
REPORT = "report.html"
_LARGE_HISTORY, _THINNED_HISTORY = 25e6, 10e6  # bytes


def to_json(value: Any) -> str:
    """Strict JSON, with null for a number that is not finite."""

    def finite(entry: Any) -> Any:
        if isinstance(entry, dict):
            return {name: finite(child) for name, child in entry.items()}
        if isinstance(entry, list):
            return list(map(finite, entry))
        return None if isinstance(entry, float) and not math.isfinite(entry) else entry

    return json.dumps(finite(plain(value)), indent=2, allow_nan=False) + "\n"


def write_json(path: Path, value: Any) -> None:
    """Write `value` as `to_json` gives it."""
    path.write_text(to_json(value), "utf-8")


def provenance(dtype: Any = None) -> dict[str, Any]:
    """When and with what a result is being made."""
    packages = ("pensionjax", "jax", "jaxlib", "equinox", "optax", "numpy")
    return {
        "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "precision": str(dtype or jnp.result_type(float)),
        "device": {
            "platform": jax.default_backend(),
            "kind": jax.devices()[0].device_kind,
            "count": jax.device_count(),
        },
        "versions": {"python": platform.python_version(), **{name: version_of(name) for name in packages}},
    }


def version_of(package: str) -> str:
    """The installed version of a package."""
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "unknown"


def _read_json(path: Path) -> Any:
    try:
        return json.loads(decode(read_bytes(path), path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path}: is damaged ({error}).") from None


def read_manifest(folder: PathLike) -> dict[str, Any]:
    """The manifest of a saved result that this version can read."""
    path = settled(folder) / MANIFEST
    manifest = _read_json(path) if path.is_file() else None
    if not isinstance(manifest, dict) or manifest.get("format") != "pensionjax":
        raise InputError(f"{folder}: is not a saved result. Give a folder that `run --out` or `save` wrote.")
    if manifest.get("format_version") not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{folder}: has format version {manifest.get('format_version')}, and this pensionjax reads up to "
            f"{FORMAT_VERSION}. Upgrade pensionjax."
        )
    return manifest


def _own_files(folder: Path) -> set[str]:
    try:
        return {MANIFEST, REPORT, *read_manifest(folder)["files"]}
    except (InputError, KeyError, TypeError):
        return set()


def require_room(folder: PathLike, overwrite: bool) -> None:
    """Raise if saving to `folder` would be refused."""
    require_free(folder, overwrite, _own_files)


@contextlib.contextmanager
def result_folder(folder: PathLike, kind: str, study: Study, overwrite: bool, **about: Any) -> Iterator[Path]:
    """A draft to fill, which then gains the study's config and a manifest and takes the place of `folder`.

    The manifest has what is said `about` it, where a function stands for what it gives of the filled draft.
    """
    require_room(folder, overwrite)
    with replacing(folder) as draft:
        yield draft
        (draft / "config.toml").write_bytes(tomli_w.dumps(to_config(study)).encode(errors="replace"))
        if study.readings:
            write_json(draft / "inputs.json", list(map(json.loads, study.readings)))
        files = sorted(file.relative_to(draft).as_posix() for file in draft.rglob("*") if file.is_file())
        header = {"format": "pensionjax", "format_version": FORMAT_VERSION, "kind": kind, "seed": study.seed}
        dtype = jnp.result_type(*jax.tree.leaves(study.model))
        about = {name: value(draft) if callable(value) else value for name, value in about.items()}
        write_json(draft / MANIFEST, header | provenance(dtype) | about | {"files": files})
        require_room(folder, overwrite)


def thinned(run: Run) -> Run:
    """`run` with fewer paths' histories if they are large, and then with the percentiles of all of them."""
    history = run.simulation.history
    size = sum(paths.nbytes for paths in history.values())
    if size <= _LARGE_HISTORY:
        return run
    kept = max(int(len(next(iter(history.values()))) * _THINNED_HISTORY / size) // 2 * 2, 2)
    by_path = {name: getattr(run.simulation, name) for name in ("history", "alive", "likelihood")}
    simulation = dataclasses.replace(run.simulation, people=None, **jax.tree.map(lambda x: x[:kept], by_path))
    return dataclasses.replace(run, simulation=simulation, percentiles=series_percentiles(run))


def write_run(run: Run, draft: Path) -> None:
    """Put the summary, arrays and tables of `run` in a draft folder."""
    arrays = {}
    (draft / "structure.json").write_text(json.dumps(encode(run, arrays)) + "\n", "utf-8")
    write_arrays(draft / "arrays.npz", arrays)
    write_json(draft / "summary.json", run.summary)
    (draft / "tables").mkdir()
    write_tables(draft / "tables", run_tables(run))


def save(run: Run, folder: PathLike, overwrite: bool = False) -> None:
    """Save a run as a folder, wholly or not at all.

    Args:
        run: what `pensionjax.run` or `load_run` gives.
        folder: where to write it.
        overwrite: replace an earlier result there. Other files are never replaced.
    """
    if not isinstance(run, Run):
        raise InputError(f"save takes a Run, such as pensionjax.run returns, not a {type(run).__name__}.")
    with result_folder(folder, "run", run.study, overwrite) as draft:
        write_run(run, draft)


def load_run(folder: PathLike, *, like: Any = None) -> Run:
    """A saved run, with its rule ready to simulate. Arrays come at JAX's current precision.

    Args:
        folder: what `save` or `pensionjax run --out` wrote.
        like: if the run holds functions of your own, or classes without a `kind`, any rule or model (or a tuple of
            them) that has the same ones. Its numbers are not used. Parts with a `kind` need only be imported.
    """
    kind, path = read_manifest(folder).get("kind"), settled(folder)
    if kind != "run":
        raise InputError(f"{folder}: holds the result of `{kind}`, not of `run`. Its tables are CSV files.")
    structure, decoder = _read_json(path / "structure.json"), Decoder(read_arrays(path / "arrays.npz"), like)
    try:
        run = decoder(structure, like if isinstance(like, Run) else None)
    except InputError as error:
        raise InputError(f"{folder}: cannot be loaded: {error}") from None
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(f"{folder}: is damaged ({type(error).__name__}: {error}).") from None
    if not isinstance(run, Run):
        raise InputError(f"{folder}: is damaged: it holds no run.")
    return run
