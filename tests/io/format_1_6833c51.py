"""The commands whose results, as 6833c51 wrote them, are kept in format_1_6833c51/ without their pages and figures.

Running this file writes them again, so run it only with that commit's pensionjax. See format_1.py.
"""

import contextlib
import json
import runpy
import shutil
from pathlib import Path

import jax
import numpy as np

import pensionjax as pj
from pensionjax.cli import main

FOLDER = Path(__file__).with_suffix("")
EXPERIMENTS = Path(__file__).parents[2] / "experiments"
PROBLEM = EXPERIMENTS / "problems" / "means_test.py"

_SHORT = {"plan.entry_age": 62, "scored_paths": 512, "solver.iterations": 60, "solver.paths": 64, "simulation.paths": 8}
_LIMITS = {"limits.outcome": "money_back", "limits.at_least": 0.8, "limits.probability": 0.9}
_MEMBERS = [FOLDER / "members.csv", "--iterations=30"]
COMMANDS = {
    "problem": (
        ["run", PROBLEM.with_suffix(".toml"), "--import", PROBLEM],
        {"solver.points": 65, "solver.nodes": 3, "solver.scan": 8, "simulation.paths": 8},
    ),
    "projection": (["run", "whole_life"], _SHORT | _LIMITS | {"plan.final_age": 68, "solver.rule": "table"}),
    "frontier": (["frontier", "target_date", "--points=3"], _SHORT | {"objective.target": 4, "solver.rule": "table"}),
    "design": (["design", "cairns_simple", *_MEMBERS, "--target=2"], {}),
    "projection_design": (["design", "target_date", *_MEMBERS, "--target=2"], {"objective.target": 4}),
}


def run_command(name, out):
    words, changes = COMMANDS[name]
    with contextlib.suppress(SystemExit):
        main(
            [*map(str, words), *(f"--set={key}={json.dumps(value)}" for key, value in changes.items()), f"--out={out}"]
        )


def decisions(run):
    """What the run's rule does in one state."""
    model = run.study.model
    choice = run.solution.rule(model.state(model.dates[-2], wealth=2.0))
    return np.hstack([choice[name] for name in sorted(choice)]).tolist()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    expected = {"classes": runpy.run_path(str(FOLDER.with_name("format_1.py")))["stored_fields"](), "decisions": {}}
    for name, (words, _) in COMMANDS.items():
        run_command(name, FOLDER / name)
        shutil.rmtree(FOLDER / name / "figures")
        (FOLDER / name / "report.html").unlink()
        if words[0] != "design":
            expected["decisions"][name] = decisions(pj.io.load_run(FOLDER / name))
    (FOLDER / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
