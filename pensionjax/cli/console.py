"""Results go to standard output. Progress, warnings and errors go to standard error."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

import rich.progress
from rich.console import Console, RenderableType

from pensionjax.analysis.checkpoints import Progress
from pensionjax.io.saved.runs import to_json

_QUIET_SECONDS, _LONGEST_SILENCE = 2.0, 5.0  # between lines of progress in a log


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
        with _logger() as logged:
            yield logged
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


@contextlib.contextmanager
def _logger() -> Iterator[Progress]:
    """Compiled work cannot report, so while nothing else is said, a thread says what is under way and for how long."""
    began = last = time.monotonic()
    latest, finished = "Working...", threading.Event()

    def say(line: str, quiet_seconds: float) -> None:
        nonlocal last
        if time.monotonic() - last >= quiet_seconds:
            last = time.monotonic()
            tell(line)

    def report(label: str, done: int, total: int) -> None:
        nonlocal latest
        latest = f"{label}: {done:,} of {total:,}" if total > 1 else f"{label}: done" if done else f"{label}..."
        say(latest, _QUIET_SECONDS)
        latest = "Working..." if done == total else latest

    def beat() -> None:
        while not finished.wait(_LONGEST_SILENCE / 10):
            say(f"{latest} ({time.monotonic() - began:.0f} s)", _LONGEST_SILENCE)

    threading.Thread(target=beat, daemon=True).start()
    try:
        yield report
    finally:
        finished.set()
