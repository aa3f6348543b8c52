"""What the benchmarks share."""

import argparse
import resource
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import jax

from pensionjax.analysis.benchmark import timed


def best_time(job: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The seconds of the shortest of a few warm runs, and the job's result."""
    return timed(job, repeats)[1:]


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def run_parts(description: str | None, parts: dict[str, Callable[[], None]]) -> None:
    """Run the part named on the command line in float64, or else each part in a process of its own."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("part", nargs="?", choices=parts, help="by default all")
    part = parser.parse_args().part
    jax.config.update("jax_enable_x64", True)
    if part:
        parts[part]()
    else:
        for name in parts:
            subprocess.run([sys.executable, sys.argv[0], name], check=True)
