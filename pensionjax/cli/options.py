"""The arguments that commands share, and what they set up."""

import enum
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import jax
import typer

from pensionjax.analysis.study import Study
from pensionjax.cli.imports import import_files
from pensionjax.core.compiled import QUICK_COMPILE
from pensionjax.core.errors import InputError
from pensionjax.io.cache import use_cache
from pensionjax.io.config.studies import load_config


class Precision(enum.StrEnum):
    """The floating-point type of a command's arithmetic."""

    auto = "auto"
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
PrecisionOption = Annotated[Precision, typer.Option("--precision", help="auto is float64, or float32 on a TPU.")]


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


def set_up_jax(precision: Precision, cache: bool = True, brief: bool = False, always_trace: bool = False) -> None:
    """Choose the precision and turn on the cache. A `brief` job runs each program about once, so compiles quickly."""
    backend = jax.default_backend()
    is_double = backend != "tpu" if precision == Precision.auto else precision == Precision.float64
    jax.config.update("jax_enable_x64", is_double)
    options = QUICK_COMPILE if brief and backend == "cpu" else None
    use_cache(None if cache else "off", always_trace=always_trace, compiler_options=options)


def prepare(precision: Precision, imports: Sequence[Path] | None, cache: bool = True, brief: bool = False) -> None:
    """Set JAX up, and then import the user's files, whose arrays need that precision and which may change any code."""
    set_up_jax(precision, cache, brief, always_trace=bool(imports))
    import_files(imports or ())


def start(
    config: str,
    changes: Sequence[str] | None,
    precision: Precision,
    imports: Sequence[Path] | None,
    brief: bool = False,
) -> Study:
    """`prepare`, and read the config."""
    prepare(precision, imports, brief=brief)
    return load_config(config, parse_changes(changes))
