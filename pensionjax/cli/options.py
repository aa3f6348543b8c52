"""The arguments that commands share, and what they set up."""

import enum
import os
import sys
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import jax
import typer

from pensionjax.analysis.study import Study
from pensionjax.cli.imports import import_files
from pensionjax.core.errors import InputError
from pensionjax.io.config.studies import load_config

CACHE_VARIABLE = "PENSIONJAX_CACHE"


class Precision(enum.StrEnum):
    """The floating-point type of a command's arithmetic."""

    float64 = "float64"
    float32 = "float32"


Config = Annotated[str, typer.Argument(metavar="CONFIG", help="A TOML file, or a bundled name such as cairns_vasicek.")]
Changes = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change one key of the config. Repeatable.")
]
Imports = Annotated[
    list[Path] | None,
    typer.Option("--import", metavar="FILE.py", help="Run this file first, for the classes it defines. Repeatable."),
]
Out = Annotated[Path | None, typer.Option("--out", metavar="DIR", help="Save the result in this folder.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what an earlier command wrote there.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else, on standard output.")]
PrecisionOption = Annotated[Precision, typer.Option("--precision", help="The floating-point type.")]


def parse_value(text: str) -> Any:
    """A value typed on the command line: TOML, a number or flag spelt more loosely, or else plain text."""
    text = text.strip()
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        try:
            return {"true": True, "false": False}[text.lower()] if text.isalpha() else float(text)
        except (KeyError, ValueError):
            return text
    return value if isinstance(value, int | float | str | list | dict) else text


def split_assignment(option: str, text: str, example: str) -> tuple[str, str]:
    """The two sides of KEY=VALUE."""
    key, _, value = text.partition("=")
    if not key.strip() or not value.strip():
        raise InputError(f"{option} needs a key and a value, such as {example} (got {text!r}).")
    return key.strip(), value


def parse_changes(changes: Sequence[str] | None) -> dict[str, Any]:
    """The overrides that the --set options give."""
    pairs = (split_assignment("--set", change, "preferences.risk_aversion=6") for change in changes or ())
    return {key: value if key == "title" and value[0] not in "\"'" else parse_value(value) for key, value in pairs}


def cache_folder() -> Path | None:
    """Where compiled programs are kept between commands, or None if that is turned off."""
    chosen = os.environ.get(CACHE_VARIABLE) or os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if chosen:
        return None if chosen.lower() == "off" else Path(chosen).expanduser()
    usual = {"win32": "~/AppData/Local", "darwin": "~/Library/Caches"}.get(sys.platform, "~/.cache")
    return Path(os.environ.get("XDG_CACHE_HOME") or usual).expanduser() / "pensionjax"


def set_up_jax(precision: Precision, cache: bool = True) -> None:
    """Choose the precision and turn on the compilation cache. A cache that cannot be written is done without."""
    jax.config.update("jax_enable_x64", precision == Precision.float64)
    try:
        folder = cache_folder() if cache else None
        if folder is None:
            return
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def prepare(precision: Precision, imports: Sequence[Path] | None, cache: bool = True) -> None:
    """Set JAX up, and then import the user's files, whose arrays need the precision to be chosen."""
    set_up_jax(precision, cache)
    import_files(imports or ())


def start(config: str, changes: Sequence[str] | None, precision: Precision, imports: Sequence[Path] | None) -> Study:
    """`prepare`, and read the config."""
    prepare(precision, imports)
    return load_config(config, parse_changes(changes))
