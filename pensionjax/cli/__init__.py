"""The command line. Bad input exits with 2, and a method that finds no sound answer with 1.

Only the command that is asked for is imported, so `--help` and `--version` do not wait for JAX.
"""

import atexit
import gc
import importlib
import io
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from pensionjax import __version__
from pensionjax.core.errors import InputError, SolverError

__all__ = ["main"]

COMMANDS = {  # each with its module in this package, and its line of help
    "run": ("runs", "Solve a model, cost its strategies and simulate outcomes."),
    "sensitivity": ("analyses", "Differentiate every result in every parameter, and rank them."),
    "sweep": ("sweeps", "Solve at many values."),
    "frontier": ("frontier", "Fit a frontier of reward against risk, and add it to the report of a run."),
    "design": ("analyses", "Find the one glide path that serves a membership best."),
    "report": ("runs", "Write the HTML report of a saved run."),
    "table": ("table", "Show how an input file is read, and what is skipped."),
    "init": ("inputs", "Write a commented config to start from."),
    "keys": ("inputs", "List the keys of configs, with their ranges and defaults."),
    "benchmark": ("analyses", "Time the main jobs on this machine's CPU, GPUs or TPUs."),
}


def _show_version(asked: bool) -> None:
    if asked:
        print(f"pensionjax {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """How a pension saver should invest, contribute and annuitise. Try: pensionjax run cairns_vasicek"""


def _application(arguments: Sequence[str]) -> typer.Typer:
    """The program, in which the commands that `arguments` do not ask for are only listed."""
    app = typer.Typer(
        callback=_options,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    asked = next((word for word in arguments if not word.startswith("-")), None)
    for name, (module, summary) in COMMANDS.items():
        if name == asked:
            app.command()(getattr(importlib.import_module(f"pensionjax.cli.{module}"), name))
        else:
            app.command(name, help=summary)(lambda: None)
    return app


def _say(label: str, message: Any) -> None:
    from pensionjax.analysis.content import printable

    print(f"{label}: " + "\n".join(map(printable, str(message).split("\n"))), file=sys.stderr, flush=True)


def _collect_garbage_rarely() -> None:
    """Importing and tracing make many objects and free few. Searching them again and again takes a tenth of a wait."""
    gc.set_threshold(200_000, 50, 100)
    atexit.register(gc.freeze)


def _abandon_programs() -> None:
    if programs := sys.modules.get("pensionjax.core.compiled"):
        programs.abandon_programs()


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command, by default the one in `sys.argv`, and exit."""
    if arguments is None:  # the process is the command's own
        _collect_garbage_rarely()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: _say("Warning", message)
            _application(sys.argv[1:] if arguments is None else arguments)(arguments, prog_name="pensionjax")
    except (InputError, SolverError) as error:
        _say("Error", error)
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        if arguments is None:
            _abandon_programs()
