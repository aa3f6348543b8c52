"""Results go to standard output. Progress, warnings and errors go to standard error."""

import contextlib
import sys
import time
from collections.abc import Iterator
from typing import Any

import rich.progress
from rich.console import Console, RenderableType

from pensionjax.analysis.checkpoints import Progress
from pensionjax.io.saved.runs import to_json

_QUIET_SECONDS = 2.0  # between lines of progress in a log


def show(content: RenderableType) -> None:
    """Print for a person. Users' text is never read as markup."""
    Console(markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else 100).print(content)


def show_json(value: Any) -> None:
    """Print for a program."""
    sys.stdout.write(to_json(value))


def tell(message: str) -> None:
    """Print a line that is not part of the result."""
    print(message, file=sys.stderr, flush=True)


@contextlib.contextmanager
def progress() -> Iterator[Progress]:
    """A callback that draws bars on a terminal, and otherwise writes a line now and then."""
    if not sys.stderr.isatty():
        yield _logger()
        return
    columns = (
        rich.progress.SpinnerColumn(finished_text="✓"),
        rich.progress.TextColumn("{task.description}", markup=False),
        rich.progress.BarColumn(),
        rich.progress.TaskProgressColumn(),
        rich.progress.TimeElapsedColumn(),
    )
    tasks: dict[str, rich.progress.TaskID] = {}
    with rich.progress.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bars:

        def report(label: str, done: int, total: int) -> None:
            if label not in tasks:
                tasks[label] = bars.add_task(label, total=None)
            bars.update(tasks[label], completed=done, total=None if (done, total) == (0, 1) else total)

        yield report


def _logger() -> Progress:
    last = time.monotonic()

    def report(label: str, done: int, total: int) -> None:
        nonlocal last
        if time.monotonic() - last >= _QUIET_SECONDS:
            last = time.monotonic()
            tell(f"{label}: {done:,} of {total:,}" if total > 1 else f"{label}: done" if done else f"{label}...")

    return report
