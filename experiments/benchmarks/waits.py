"""The whole wait for a command, in floors: a floor is the time of `python -c "import jax, equinox, optax"`.

A cache is empty, or filled by the same command with another risk aversion. Each time is the best of a few, and
the floor is timed between them. Each part takes a few minutes.
"""

import functools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import run_parts

CONFIGS = ("blake_wright_zhang", "cairns_vasicek", "menoncin_scaillet")
TARGETS = {"run": (5, 1.6), "sensitivity": (8, 2.2)}
UNSET = ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE")  # an installed package has its bytecode


def seconds(*arguments: str, cache: str = "off") -> float:
    environment = {name: value for name, value in os.environ.items() if name not in UNSET} | {"PENSIONJAX_CACHE": cache}
    started = time.perf_counter()
    subprocess.run([sys.executable, *arguments], env=environment, check=True, capture_output=True)
    return time.perf_counter() - started


def floor() -> float:
    return seconds("-c", "import jax, equinox, optax")


def start_up() -> None:
    unit = min(floor() for _ in range(3))
    wait = min(seconds("-m", "pensionjax", "--help") for _ in range(3))
    print(f"--help: {wait:.2f} s, {wait / unit:.2f} floors (target 0.25)")
    with tempfile.TemporaryDirectory() as folder:
        seconds("-m", "pensionjax", "run", "menoncin_scaillet", "--out", f"{folder}/out")
        size = sum(path.stat().st_size for path in Path(folder).rglob("*") if path.is_file())
    print(f"run menoncin_scaillet --out: {size / 1e6:.1f} MB (target 15)")


def command(name: str) -> None:
    seconds("-m", "pensionjax", "keys")  # writes the bytecode
    empty_target, filled_target = TARGETS[name]
    for config in CONFIGS:
        words = ("-m", "pensionjax", name, config, "--json")
        floors, empties, filleds = [], [], []
        for _ in range(2):
            with tempfile.TemporaryDirectory() as cache:
                empties.append(seconds(*words, "--set", "preferences.risk_aversion=4", cache=cache))
                for _ in range(2):
                    floors.append(floor())
                    filleds.append(seconds(*words, cache=cache))
        unit, empty, filled = min(floors), min(empties), min(filleds)
        print(
            f"{name} {config}: floor {unit:.2f} s; empty cache {empty:.1f} s, {empty / unit:.1f} floors "
            f"(target {empty_target}); filled {filled:.1f} s, {filled / unit:.2f} floors (target {filled_target})"
        )


if __name__ == "__main__":
    run_parts(__doc__, {"start": start_up} | {name: functools.partial(command, name) for name in TARGETS})
