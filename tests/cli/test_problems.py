"""A user's problem through the command line."""

import json
from pathlib import Path

import numpy as np
import pytest

import pensionjax as pj
from pensionjax.problem.policies import policies

CAKE = """
import jax.numpy as jnp
import pensionjax as pj


class Cake(pj.Problem):
    kind = "test_cake"
    size: float = pj.parameter("The cake.", default=8.0, above=0)
    dates = range(4)
    states = {"cake": pj.Interval(0, 10, scale=0.05)}

    def start(self):
        return {"cake": self.size}

    def choices(self, date, state):
        return {"slice": pj.Interval(0, state.cake)}

    def step(self, date, state, choice, shock):
        return {"cake": state.cake - choice.slice}

    def objective(self):
        return pj.Rewards(lambda date, state, choice: jnp.sqrt(choice.slice))
"""
IMPORT = ("--import", "cake_problem.py")


@pytest.fixture(autouse=True)
def config(cli):
    Path("cake_problem.py").write_text(CAKE)
    assert cli("init", "test_cake", "--set", "simulation.paths=8", "--out", "cake.toml", *IMPORT).code == 0


def test_the_report_has_the_policy_and_calls_a_value_a_value(cli):
    done = cli("run", "cake.toml", "--out", "out", *IMPORT)
    assert "has a value of 5.657" in done.out  # 4 √2
    assert "Paths outside the grid in cake" in done.out
    assert "ertainty equivalent" not in Path("out/report.html").read_text("utf-8")
    assert Path("out/figures/policy_slice.png").is_file()
    run = pj.io.load_run("out")
    found = policies(run.study.model, run.solution.rule, run.simulation)
    np.testing.assert_allclose(found.decisions["slice"], found.points / (4 - found.dates[:, None]), rtol=0.01)


@pytest.mark.slow
def test_sensitivity_and_sweep(cli):
    slopes = json.loads(cli("sensitivity", "cake.toml", "--json", *IMPORT).out)
    assert slopes["value"]["size"] == pytest.approx(8**-0.5, rel=0.01)
    table = json.loads(cli("sweep", "cake.toml", "--vary", "size=4,9", "--json", *IMPORT).out)
    assert table["value"] == pytest.approx([4, 6], rel=1e-3)
