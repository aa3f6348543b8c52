"""Writing files and folders so that a reader, or a process killed halfway, sees the old whole or the new whole."""

import contextlib
import ctypes
import os
import shutil
import sys
import uuid
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from urllib.parse import quote

import numpy as np

from pensionjax.analysis.checkpoints import JOB
from pensionjax.core.errors import InputError
from pensionjax.io.text import PathLike

MANIFEST = "manifest.json"
CHECKPOINT = "checkpoint"


@contextlib.contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Turn the system's refusal to write into an error that names `path`."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror or error}). Choose another place.") from None


def _draft(path: Path) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")


def _flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def write_file(path: PathLike, write: Callable[[Path], object], overwrite: bool = True) -> None:
    """Have `write` fill a draft beside `path`, then put it in place."""
    path = Path(path)
    if path.exists() and not overwrite:
        raise InputError(f"{path}: exists already. Choose another name, or replace it with --overwrite.")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = _draft(path.absolute())
        try:
            write(draft)
            _flush(draft)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def write_text(path: PathLike, text: str, overwrite: bool = True) -> None:
    """Write UTF-8 text, wholly or not at all."""
    write_file(path, lambda draft: draft.write_bytes(text.encode(errors="replace")), overwrite)


def _earlier(folder: Path) -> Path:
    return folder.with_name(f".{folder.name}.earlier")


def settled(folder: PathLike) -> Path:
    """`folder` in full, with its earlier contents put back if a replacement was killed between its two renames."""
    folder = Path(folder).expanduser().resolve()
    if folder.name and not folder.exists() and _earlier(folder).is_dir():
        _earlier(folder).rename(folder)
    return folder


def require_free(folder: PathLike, overwrite: bool, own_files: Callable[[Path], set[str]]) -> None:
    """Raise unless results may go to `folder`. Only files that `own_files` lists there are ever replaced."""
    with writing(folder):
        path = settled(folder)
        existing = next(place for place in (path, *path.parents) if place.exists())
        if not existing.is_dir():
            raise InputError(f"{folder}: {existing.name} is a file, where a folder is needed.")
        if path == Path.cwd().resolve():
            raise InputError(f"{folder}: is the current folder. Results need a folder of their own, such as out.")
        if not os.access(path.parent if existing == path else existing, os.W_OK):
            raise InputError(f"{folder}: cannot be written (no permission). Choose another place.")
        inside = [file.relative_to(path) for file in path.rglob("*") if not file.is_dir()]
    present = {file.as_posix() for file in inside if file.parts[0] != CHECKPOINT or file.suffix not in _RECORDS}
    present = {name for name in present if Path(name).name not in (".DS_Store", "Thumbs.db")}
    if others := sorted(present - own_files(path)):
        raise InputError(f"{folder}: holds other files, such as {others[0]}. Choose a new or empty folder.")
    if present and not overwrite:
        raise InputError(f"{folder}: holds a result already. Choose another folder, or replace it with --overwrite.")


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one step, where the system can."""
    paths, library = (os.fsencode(first), os.fsencode(second)), None if os.name == "nt" else ctypes.CDLL(None)
    here, swap = -100, 2  # AT_FDCWD; RENAME_EXCHANGE on Linux and RENAME_SWAP on macOS
    if sys.platform == "linux" and (call := getattr(library, "renameat2", None)):
        return call(here, paths[0], here, paths[1], swap) == 0
    return bool(call := getattr(library, "renamex_np", None)) and call(*paths, swap) == 0


@contextlib.contextmanager
def replacing(folder: PathLike) -> Iterator[Path]:
    """A draft folder that takes the place of `folder` when the block ends without an error."""
    with writing(folder):
        path = settled(folder)
        draft = _draft(path)
        draft.mkdir(parents=True)
        try:
            yield draft
            for file in draft.rglob("*"):
                if file.is_file():
                    _flush(file)
            if not path.exists():
                draft.rename(path)
            elif not _exchange(draft, path):
                shutil.rmtree(_earlier(path), ignore_errors=True)
                path.rename(_earlier(path))
                draft.rename(path)
                shutil.rmtree(_earlier(path), ignore_errors=True)
        finally:
            shutil.rmtree(draft, ignore_errors=True)


_RECORDS = (".npz", ".partial")


def write_arrays(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """Write an npz file with no pickle in it."""
    with zipfile.ZipFile(path, "w") as archive:  # `np.savez` cannot refuse to pickle before NumPy 2.2
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, np.asanyarray(array), allow_pickle=False)


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """The arrays in an npz file. Pickled ones are refused."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            return dict(archive)
    except Exception as error:  # NumPy and zipfile raise many kinds for a damaged file
        raise InputError(f"{path}: is missing or damaged ({error}).") from None


def _is_work(record: Path) -> bool:
    return record.stem == "ascent" or record.stem.startswith("points_")


class Checkpoint:
    """A folder in which a sweep or an optimisation keeps finished work, so that a repeated call resumes.

    Args:
        folder: where the work is kept. It is made when first needed.
    """

    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder).expanduser()

    def _path(self, name: str) -> Path:
        return self.folder / f"{quote(name, safe='')}.npz"

    def load(self, name: str) -> Mapping[str, np.ndarray] | None:
        """The record saved under `name`, or None. One that is damaged is dropped, so that its work is done again."""
        if not self._path(name).exists():
            return None
        try:
            return read_arrays(self._path(name))
        except InputError:
            warnings.warn(f"{self._path(name)}: is damaged, so that work is done again.", stacklevel=2)
        # Without the record of the job, nothing says whose work the others are.
        others = [path for path in self.folder.glob("*.npz") if name.startswith(JOB) and _is_work(path)]
        with writing(self.folder):
            for path in (*others, self._path(name)):
                path.unlink(missing_ok=True)
        return None

    def save(self, name: str, arrays: Mapping[str, np.ndarray]) -> None:
        """Replace the record under `name` with `arrays`, wholly or not at all."""
        write_file(self._path(name), lambda draft: write_arrays(draft, arrays))
