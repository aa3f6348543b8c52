"""The small studies whose results are kept in format_1/. Run this file to write them again.

Users keep results of this format, so once it is released the fixture must not be rewritten to make a test pass: list
what was renamed in `codec.RENAMED`, and give any new field a default.
"""

import json
from pathlib import Path

import jax
import numpy as np

import pensionjax as pj
from pensionjax import life_cycle
from pensionjax.io import load_config, save
from pensionjax.io.saved import codec

FOLDER = Path(__file__).with_suffix("")

_SMALL = {"simulation.paths": 8, "strategies": {}}
STUDIES = {
    "accumulation": (
        "cairns_simple",
        {
            "constraints.long_only": True,
            "solver": {"method": "gradient_ascent", "rule": "neural", "iterations": 5, "paths": 8, "steps": 4},
            "simulation.steps": 5,
        },
    ),
    "life_cycle": ("blake_wright_zhang", {"plan.entry_age": 60, "plan.final_age": 70, "solver.points": 32}),
    "fund": ("menoncin_scaillet", {"plan.horizon": 10, "simulation.steps": 8}),
}


def study(name):
    config, changes = STUDIES[name]
    return load_config(config, _SMALL | changes)


@jax.jit
def _decide(model, rule):
    if isinstance(model, life_cycle.Model):
        return rule(life_cycle.State(62.0, 3.0, 1.0))
    return rule(model.state(5.0, 1.0) if isinstance(model, pj.accumulation.Model) else model.state(age=30.0))


def decisions(run):
    """What the run's rule does in one state."""
    return np.hstack(jax.tree.leaves(_decide(run.study.model, run.solution.rule))).tolist()


def stored_fields():
    """The fields of every class that a saved run can hold: parts, rules and results."""
    bases = (pj.core.parts.Part, pj.Solution, pj.Simulation, pj.Run, pj.Study)
    return {
        name: codec.field_names(kind)
        for name, kind in sorted(codec.stored_classes().items())
        if issubclass(kind, bases) or name.endswith(("Rule", "Mix", "Slopes", "Profile", "Limited", "Network"))
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    expected = {"classes": stored_fields(), "decisions": {}}
    for name in STUDIES:
        run = pj.run(study(name))
        save(run, FOLDER / name, overwrite=True)
        expected["decisions"][name] = decisions(run)
    (FOLDER / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
