"""The commands `init` and `keys`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from pensionjax.cli import console
from pensionjax.cli.options import Changes, Imports, Overwrite, Precision, parse_changes, prepare
from pensionjax.core.errors import InputError
from pensionjax.core.registry import model_types
from pensionjax.io.config import reference
from pensionjax.io.config.studies import example_of, from_config, load_config, model_named
from pensionjax.io.saved.folders import write_text
from pensionjax.report import terminal


def _config_text(start: str, changes: dict[str, Any]) -> str:
    """A commented config, from a model's name or from another config."""
    if start not in model_types():
        return reference.commented_config(load_config(start, changes))
    if example := example_of(start):
        return reference.commented_config(load_config(example, changes))
    try:
        return reference.commented_config(from_config({"model": start}, changes, source=start))
    except InputError:
        if changes:
            raise
        return reference.blank_config(model_named(start))


def init(
    config: Annotated[
        str, typer.Argument(metavar="[FROM]", help="A model's name, or any config to start from.")
    ] = "cairns_vasicek",
    changes: Changes = None,
    imports: Imports = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="By default, standard output.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a commented config to start from."""
    prepare(Precision.float64, imports)
    text = _config_text(config, parse_changes(changes))
    if out is None:
        sys.stdout.buffer.write(text.encode(errors="replace"))  # TOML is UTF-8, whatever the terminal is
    else:
        write_text(out, text, overwrite)
        console.tell(
            f"Wrote {out}. Edit it, then: pensionjax run {out}" + "".join(f" --import {file}" for file in imports or ())
        )


def keys(
    model: Annotated[str | None, typer.Argument(metavar="[MODEL]", help="A model's name. By default, all.")] = None,
    markdown: Annotated[bool, typer.Option("--markdown", help="Print the tables of docs/configs.md.")] = False,
    imports: Imports = None,
) -> None:
    """List the keys of configs, with their ranges and defaults."""
    prepare(Precision.float64, imports)
    models = None if model is None else {model: model_named(model)}
    if markdown:
        sys.stdout.buffer.write(reference.markdown(models, users=bool(imports)).encode())
        return
    for heading, listed in reference.keys_by_heading(models, users=bool(imports)).items():
        console.show(terminal.definitions(heading.replace("`", ""), [(key.key, *_explained(key)) for key in listed]))


def _explained(key: reference.Key) -> tuple[str, str]:
    default = key.default if key.default == "required" else f"default {key.default}" if key.default else "optional"
    return key.doc, "; ".join([key.expected, default, *[f"for {key.kinds}"] * bool(key.kinds)])
