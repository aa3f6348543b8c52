"""Users' classes in configs, commands and saved results."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

import pensionjax as pj
from pensionjax.core.code import code_digest

CLASSES = """
import jax.numpy as jnp
import pensionjax as pj

print("imported")
SHARE = 0.5


class Scheme(pj.accumulation.Model):
    kind = "test_scheme"


class Tagged(pj.PowerUtility):
    kind = "test_tagged"
    tag: float = pj.parameter("A number of one's own.", default=1.0)


class Half(pj.accumulation.Static):
    '''Half in stocks.'''

    kind = "test_half"

    def rule(self, model):
        return pj.accumulation.ConstantMix(weights=jnp.array([SHARE]))
"""
MINE = ["--set=model=test_scheme", "--set=preferences.kind=test_tagged", "--set=simulation.paths=64"]
MINE += ["--set=simulation.steps=8", '--set=strategies={half={kind="test_half"}}', "--import", "my_classes.py"]


@pytest.fixture(autouse=True)
def classes(cli):
    Path("my_classes.py").write_text(CLASSES)


@pytest.mark.slow
def test_a_run_is_saved_and_opened_by_kind_but_never_without_the_file(cli):
    done = cli("run", "cairns_simple", *MINE, "--json", "--out", "out")
    assert json.loads(done.out)["cost_percent"]["half"] > 0
    assert type(pj.io.load_run("out").study.model.preferences).__name__ == "Tagged"
    assert type(pj.load_model("out/config.toml")).__name__ == "Scheme"
    script = (
        "from pensionjax.cli import main\n"
        "for arguments in (['report', 'out', '--out', 'page.html'], ['run', 'out/config.toml']):\n"
        "    try: main(arguments)\n"
        "    except SystemExit as stop: print(stop.code)"
    )
    fresh = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert (fresh.stdout.split(), fresh.stderr.count("pass --import")) == (["2", "2"], 2)
    Path("my_classes.py").write_text(CLASSES.replace("0.5", "0.6"))
    assert "has changed" in cli("report", "out", "--out", "page.html", "--import", "my_classes.py").err
    assert Path("page.html").is_file()


def test_keys_and_init_know_imported_classes(cli):
    assert "preferences.tag" in cli("keys", "test_scheme", "--import", "my_classes.py").out
    assert "test_scheme" not in cli("keys").out
    assert cli("init", "cairns_simple", *MINE, "--out", "mine.toml").code == 0
    assert type(pj.load_config("mine.toml").strategies["half"]).__name__ == "Half"
    assert "# plan.horizon = ..." in cli("init", "test_scheme", "--import", "my_classes.py").out


def test_a_plain_section_stays_plain_and_the_newest_class_wins(cli):
    for default in ("2.0", "3.0"):
        Path("my_classes.py").write_text(CLASSES.replace("1.0", default))
        cli("keys", "--import", "my_classes.py")
    assert type(pj.load_model("ma").preferences) is pj.PowerUtility
    assert pj.load_model("ma", {"preferences.kind": "test_tagged"}).preferences.tag == 3


def test_changed_code_is_another_job(cli):
    digests = []
    for text in (CLASSES, CLASSES, CLASSES.replace("0.5", "0.6"), CLASSES.replace("[SHARE]", "[-SHARE]")):
        Path("my_classes.py").write_text(text)
        cli("keys", "--import", "my_classes.py")
        digests.append(code_digest(pj.load_config("cairns_simple", {"strategies.half.kind": "test_half"})))
    assert digests[0] == digests[1]
    assert len(set(digests)) == 3
    assert code_digest(pj.load_config("cairns_simple")) == ""


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("absent.py", None, "cannot be imported"),
        ("model.toml", "", "ends in .py"),
        ("broken.py", "x = 1\ny = z", "failed at line 2 as it was imported. NameError"),
        ("broken.py", "def f(:", "SyntaxError"),
    ],
)
def test_a_file_that_cannot_be_imported(cli, name, text, message):
    if text is not None:
        Path(name).write_text(text)
    done = cli("run", "ma", "--import", name)
    assert (done.code, message in done.err) == (2, True)


def test_a_file_named_like_a_library_leaves_that_alone(cli):
    Path("json.py").write_text("")
    assert cli("keys", "--import", "json.py").code == 0
    assert sys.modules["json"] is json
