"""The command line. Bad input exits with 2, and a method that finds no sound answer with 1."""

import io
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from pensionjax.analysis.content import printable
from pensionjax.cli import analyses, console, frontier, inputs, runs, sweeps, table
from pensionjax.core.errors import InputError, SolverError
from pensionjax.io.saved.runs import version_of

__all__ = ["main"]

_app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
_ANALYSES = (runs.run, analyses.sensitivity, sweeps.sweep, frontier.frontier, analyses.design)
for _command in (*_ANALYSES, runs.report, table.table, inputs.init, inputs.keys, analyses.benchmark):
    _app.command()(_command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"pensionjax {version_of('pensionjax')}")
        raise typer.Exit


@_app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """How a pension saver should invest, contribute and annuitise. Try: pensionjax run cairns_vasicek"""


def _say(label: str, message: Any) -> None:
    console.tell(f"{label}: " + "\n".join(map(printable, str(message).split("\n"))))


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command, by default the one in `sys.argv`, and exit."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: _say("Warning", message)
            _app(arguments, prog_name="pensionjax")
    except (InputError, SolverError) as error:
        _say("Error", error)
        sys.exit(2 if isinstance(error, InputError) else 1)
