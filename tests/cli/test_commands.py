import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import pensionjax as pj
from pensionjax.cli import COMMANDS
from pensionjax.cli.options import Precision, parse_changes, prepare
from pensionjax.io import load_config, load_model, load_run
from pensionjax.io.cache import cache_folder

SMALL = ["cairns_simple", "--set", "strategies={}", "--set", "simulation={paths=8, steps=5}"]
SMALL += ["--set", "salary.unhedgeable_volatility=0"]


def test_run_prints_saves_and_reports(cli):
    done = cli("run", *SMALL, "--set", "title=2024", "--out", "result")
    value = load_run("result").summary["certainty_equivalent"]
    assert value == pj.solve(load_model("result/config.toml")).certainty_equivalent
    assert (done.code, done.out.split("\n")[0]) == (0, "2024")
    assert f"{value:.3f}" in done.out
    assert Path("result/figures/glide_path.png").read_bytes().startswith(b"\x89PNG")
    assert json.loads(cli("run", "result/config.toml", "--json").out) == {"certainty_equivalent": value}

    refused = cli("run", *SMALL, "--out", "result")
    assert (refused.code, refused.out) == (2, "")
    assert "--overwrite" in refused.err
    assert cli("report", "result").code == 2
    assert cli("report", "result", "--out", "again.html").code == 0
    assert Path("again.html").read_bytes() == Path("result/report.html").read_bytes()


def test_a_fresh_process_in_float32_fills_only_its_own_cache(tmp_path, listing):
    environment = os.environ | {"PENSIONJAX_CACHE": str(tmp_path / "cache"), "HOME": str(tmp_path / "home")}
    command = [sys.executable, "-X", "importtime", "-m", "pensionjax", "run", *SMALL, "--json"]
    done = subprocess.run([*command, "--precision", "float32"], env=environment, capture_output=True, text=True)
    exact = pj.solve(load_model(SMALL[0], parse_changes(SMALL[2::2]))).certainty_equivalent
    assert 0 < abs(json.loads(done.stdout)["certainty_equivalent"] / exact - 1) < 1e-3
    assert listing(tmp_path) == ["cache"]
    assert listing(tmp_path / "cache")
    assert "pensionjax.cli" in done.stderr
    assert "matplotlib" not in done.stderr
    assert "pandas" not in done.stderr


def test_the_cache_is_the_users_unless_moved_or_off(monkeypatch, tmp_path):
    for name in ("PENSIONJAX_CACHE", "JAX_COMPILATION_CACHE_DIR"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache_folder() == tmp_path / "pensionjax"
    monkeypatch.setenv("PENSIONJAX_CACHE", "off")
    assert cache_folder() is None


def test_values_on_the_command_line():
    typed = ["a=6", "b=.5", "c=True", "d=grid", "e=[1, 2.5]", "f=2018-2020", 'g="1"', "h = a=b.csv"]
    assert list(parse_changes(typed).values()) == [6, 0.5, True, "grid", [1, 2.5], "2018-2020", "1", "a=b.csv"]


def test_table(cli):
    Path("rates.csv").write_text("age,male,female\n99,0.35,0.3\n100,0.4,0.375")
    done = cli("table", "rates.csv", "--sex", "female", "--json")
    assert json.loads(done.out) == {"age": [99, 100, 101], "qx": [0.3, 0.375, 1]}
    assert "closed with q = 1 at 101" in done.err
    assert "0.400000" in cli("table", "rates.csv", "--sex", "male").out
    assert "sex: male, female" in cli("table", "rates.csv").err


def test_init_writes_a_config_that_loads(cli):
    assert cli("init", "--set", "plan.horizon=30", "--out", "study.toml").code == 0
    assert load_config("study.toml").model.plan.horizon == 30
    assert "# Years to retirement." in Path("study.toml").read_text("utf-8")
    assert cli("init", "--out", "study.toml").code == 2


def test_keys(cli):
    listed = cli("keys", "life_cycle").out
    assert "preferences.eis" in listed
    assert "plan.horizon" not in listed


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run absent.toml", "no such file"),
        ("run .", "is a folder"),
        ("run ma --set horizon", "--set needs a key and a value"),
        ("run ma --set plan.horizon=-1 --json", "ma: plan.horizon must be above 0"),
        ("run ma --set solver.method=closed_form", "there is none because"),
        ("run ma --set solver.points=100000 --set solver.steps=100000 --set solver.rate_points=2001", "GB of memory"),
        ("run ma --out .", "is the current folder"),
        ("run ma --precision half", "--precision"),
        ("report .", "not a saved result"),
        ("table absent.csv", "no such file"),
        ("keys pension", "must be one of"),
    ],
)
def test_bad_input_exits_with_2(cli, listing, arguments, message):
    done = cli(*arguments.split())
    assert (done.code, done.out) == (2, "")
    assert message in done.err
    assert listing() == []


def test_help_lists_every_command_without_importing_jax():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "pensionjax", "--help"], capture_output=True, text=True
    )
    assert all(f"  {name} " in done.stdout for name in COMMANDS)
    assert not {"jax", "numpy"} & {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}


@pytest.mark.parametrize("name", COMMANDS)
def test_every_listed_command_exists(cli, name):
    assert f"Usage: pensionjax {name} [OPTIONS]" in cli(name, "--help").out


def test_a_tpu_computes_in_float32_unless_told_otherwise(cli, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    for precision, is_double in ((Precision.auto, False), (Precision.float64, True)):
        prepare(precision, None)
        assert jax.config.jax_enable_x64 == is_double
