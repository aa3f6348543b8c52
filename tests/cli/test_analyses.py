import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pensionjax as pj
from pensionjax.analysis.benchmark import Timing, _jobs
from pensionjax.cli import analyses
from pensionjax.cli.sweeps import parse_vary
from pensionjax.io import Checkpoint, read_glide_path

EXAMPLES = Path(__file__).parents[2] / "experiments" / "data"
EXACT = ["cairns_simple", "--set", "strategies={}", "--set", "salary.unhedgeable_volatility=0"]
EXACT += ["--set", "solver.method=closed_form"]
SWEEP = ["sweep", *EXACT, "--vary", "plan.contribution_rate=0.05,-1,0.1", "--vary", "plan.horizon=10:40:4"]
SWEEP += ["--chunk-size", "2"]

_KILLED_HALFWAY = """
import os, signal
from pensionjax.cli import main
from pensionjax.io import Checkpoint

save = Checkpoint.save

def save_then_die(self, name, arrays):
    save(self, name, arrays)
    if len(list(self.folder.glob("points*"))) == 3:
        os.kill(os.getpid(), signal.SIGKILL)

Checkpoint.save = save_then_die
main()
"""


@pytest.fixture
def records(monkeypatch):
    """Every record that a command in this process saves to a checkpoint."""
    saved, save = [], Checkpoint.save
    monkeypatch.setattr(Checkpoint, "save", lambda *call: (save(*call), saved.append(call[2])))
    return saved


@pytest.mark.skipif(os.name == "nt", reason="needs SIGKILL")
def test_a_killed_sweep_resumes_to_the_same_table(cli, records, listing):
    killed = subprocess.run([sys.executable, "-c", _KILLED_HALFWAY, *SWEEP, "--out", "resumed"])
    assert killed.returncode == -signal.SIGKILL
    assert "unfinished work of a different command" in cli(*SWEEP, "--set", "plan.fee=0.01", "--out", "resumed").err
    assert cli(*SWEEP, "--out", "resumed").code == 0
    assert sum(len(record["status"]) for record in records) == 6
    assert listing("resumed") == ["config.toml", "manifest.json", "sweep.csv"]
    assert "finished already" in cli(*SWEEP, "--out", "resumed").err

    printed = json.loads(cli(*SWEEP, "--out", "whole", "--json").out)
    assert Path("resumed/sweep.csv").read_bytes() == Path("whole/sweep.csv").read_bytes()
    table = pd.read_csv("whole/sweep.csv")
    assert table["status"].tolist() == ["ok"] * 4 + ["invalid_input"] * 4 + ["ok"] * 4
    values = table["certainty_equivalent"].to_numpy()
    np.testing.assert_allclose(values[8:], 2 * values[:4])
    assert printed["certainty_equivalent"][:5] == pytest.approx([*values[:4], None])
    Path("whole/sweep.csv").write_bytes(Path("whole/sweep.csv").read_bytes()[:200])
    assert "cut short" in cli(*SWEEP, "--out", "whole").err


def test_gradient_ascent_resumes(cli, records, monkeypatch):
    save = Checkpoint.save

    def save_then_stop(self, name, arrays):
        save(self, name, arrays)
        if arrays.get("done"):
            sys.exit(9)

    monkeypatch.setattr(Checkpoint, "save", save_then_stop)
    solver = "solver={method='gradient_ascent', rule='constant_mix', paths=4, steps=4}"
    for _ in range(2):
        assert cli("run", "menoncin_scaillet", "--set", solver, "--out", "result").code == 9
    first, second = (int(record["done"]) for record in records if record.get("done"))
    assert second > first


def test_values_to_vary():
    options = ["a=2,4.5", "b=0.1:0.3:3", "c=60:70:2", "d=true,false", "e=[1,2],[3,4]", "f=flow, level", "g=.5,none"]
    expected = [[2, 4.5], [0.1, 0.2, 0.3], [60, 70], [True, False], [[1, 2], [3, 4]], ["flow", "level"], [0.5, None]]
    assert repr(list(parse_vary(options).values())) == repr(expected)


def test_sensitivity(cli, listing):
    slopes = json.loads(cli("sensitivity", *EXACT, "--json", "--out", "slopes").out)["certainty_equivalent"]
    table = pd.read_csv("slopes/sensitivities.csv", index_col="parameter")
    assert table["derivative"].to_dict() == pytest.approx(slopes)
    assert table["elasticity"]["plan.contribution_rate"] == pytest.approx(1)
    assert listing("slopes/figures") == ["1_certainty_equivalent.png"]
    printed = cli("sensitivity", *EXACT, "--top", "2").out
    assert [key in printed for key in table.index[:3]] == [True, True, False]


@pytest.mark.slow
def test_design(cli, listing):
    Path("provider.csv").write_text("years,stock\n0,0%\n40,0%")
    options = ["--provider", "provider.csv", "--fee", "0.004", "--iterations", "20", "--out", "default"]
    printed = cli("design", "cairns_simple", EXAMPLES / "members.csv", *options).out
    summary, members = json.loads(Path("default/summary.json").read_text()), pd.read_csv("default/members.csv")
    mean = np.average(members["cost_percent"], weights=members["weight"])
    assert 0 < mean == pytest.approx(summary["default"]["mean_cost_percent"])
    assert mean < summary["provider"]["mean_cost_percent"]
    assert f"{mean:.2f}%" in printed
    assert "0.40%" in printed
    path = read_glide_path("default/glide_path.csv", ["stock"])
    np.testing.assert_allclose(path.weights[:, 0], summary["default"]["glide_path"]["stock"])
    assert listing("default/figures") == ["glide_path.png", "provider.png"]


def test_the_example_provider_is_read():
    assert read_glide_path(EXAMPLES / "provider_glide_path.csv", ["bond", "stock"]).weights[0].tolist() == [0.55, 0.2]


def test_benchmark_reports_the_timings_with_the_device(cli, monkeypatch):
    def time_jobs(studies, paths, points, progress):
        return [Timing(name, f"simulate {paths}", 2.0, 0.25) for name in studies]

    monkeypatch.setattr(analyses, "time_jobs", time_jobs)
    printed = json.loads(cli("benchmark", "ma", "--paths", "64", "--json").out)
    assert printed["timings"] == [{"config": "ma", "job": "simulate 64", "first_seconds": 2, "warm_seconds": 0.25}]
    assert printed["device"]["count"] >= 1
    assert "0.250" in cli("benchmark", "ma").out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("sweep ma --vary plan.horizn=1,2", "the nearest is plan.horizon"),
        ("sweep ma --vary plan.horizon=1,,2", "takes numbers"),
        ("sweep ma --vary plan.horizon=1:40:5000 --vary plan.fee=0:0.01:5000", "the limit is 10,000,000"),
        ("sweep ma --vary plan.horizon=1:a:3", "FIRST:LAST:COUNT"),
        ("sensitivity ma --parameter plan.horizn", "the nearest is plan.horizon"),
        ("design menoncin_scaillet members.csv", "no one date of retirement"),
        ("design ma members.csv --fee 1.5", "plan.fee must be a decimal"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(cli, listing, arguments, message):
    done = cli(*arguments.split(), "--out", "result")
    assert (done.code, done.out, listing()) == (2, "", [])
    assert message in done.err


def test_benchmark_times_a_batch_of_different_solves():
    jobs = _jobs(pj.load_config("cairns_simple"), paths=8, points=3)
    values, model = jobs["batch of 3 solves, by vmap"](), pj.load_model("cairns_simple")
    bolder = pj.replace(model, {"preferences.risk_aversion": 1.5 * model.preferences.risk_aversion})
    assert list(values[::2]) == pytest.approx([float(pj.solve(each).value) for each in (model, bolder)])
