"""`--import`: the only way in which a command runs a user's code."""

import contextlib
import hashlib
import importlib.util
import sys
import traceback
import types
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pensionjax.core.errors import InputError

_DIGESTS: dict[str, str] = {}  # of the files that this command imported, by file name


def _module_name(path: Path) -> str:
    """The name that `import` would give the file, unless that belongs to another module."""
    name = path.stem
    if name in sys.modules:
        origin = getattr(sys.modules[name], "__file__", None)
    else:
        found = importlib.util.find_spec(name) if name.isidentifier() else None
        origin = str(path) if found is None else found.origin
    is_free = name.isidentifier() and origin is not None and Path(origin).resolve() == path
    return name if is_free else f"_imported_{name.replace('.', '_')}"


def _failure(file: Path, path: Path, error: BaseException) -> InputError:
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
    place = f" at line {lines[-1]}" if lines else ""
    return InputError(f"{file}: failed{place} as it was imported. {type(error).__name__}: {error}")


def _import(file: Path) -> str:
    """Run a file as a module, and return the digest of its text."""
    path = file.expanduser().resolve()
    if path.suffix != ".py":
        raise InputError(f"{file}: --import takes a Python file, whose name ends in .py.")
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"{file}: cannot be imported ({error.strerror}).") from None
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # so that it can import the files beside it
    module = types.ModuleType(_module_name(path))
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    try:
        with contextlib.redirect_stdout(sys.stderr):  # standard output is for results
            exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        sys.modules.pop(module.__name__, None)
        raise _failure(file, path, error) from None
    return hashlib.sha256(source).hexdigest()


def import_files(files: Iterable[Path]) -> None:
    """Run each file, so that configs and saved results can name the kinds that it defines."""
    _DIGESTS.clear()
    for file in dict.fromkeys(files):
        _DIGESTS[str(file) if file.name in _DIGESTS else file.name] = _import(file)


def imported() -> dict[str, Any]:
    """What a manifest records of the imported files."""
    return {"imports": dict(_DIGESTS)} if _DIGESTS else {}


def warn_of_changes(manifest: Mapping[str, Any]) -> None:
    """Warn of each imported file that is no longer as it was when a result was saved."""
    then = manifest.get("imports")
    for name, digest in _DIGESTS.items():
        if isinstance(then, dict) and then.get(name, digest) != digest:
            warnings.warn(
                f"{name} has changed since this run was saved. Run it again if the model changed.", stacklevel=2
            )
