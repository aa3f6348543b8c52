import collections
import csv
import dataclasses
import inspect
import json
import os
import runpy
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import pensionjax as pj
from pensionjax.core.classes import descendants
from pensionjax.io import Checkpoint, load_config, load_run, save, to_frame
from pensionjax.io.saved import codec, folders, runs
from pensionjax.report.page import page
from pensionjax.report.story import story_of

FORMAT_1 = runpy.run_path(str(Path(__file__).with_name("format_1.py")))
FOLDER, NAMES = FORMAT_1["FOLDER"], list(FORMAT_1["STUDIES"])
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
LATER = runpy.run_path(str(Path(__file__).with_name("format_1_6833c51.py")))
LATER_EXPECTED = json.loads((LATER["FOLDER"] / "expected.json").read_text())


@pytest.fixture(scope="module")
def run():
    return load_run(FOLDER / "accumulation")


def with_rule(run, rule):
    return dataclasses.replace(run, solution=dataclasses.replace(run.solution, rule=rule))


@pytest.mark.parametrize("name", NAMES)
def test_a_result_survives_a_save_and_its_rule_simulates_the_same_paths(name, tmp_path):
    study = FORMAT_1["study"](name)
    fresh = pj.run(study)
    save(fresh, tmp_path / "result")
    loaded = load_run(tmp_path / "result")
    assert eqx.tree_equal(loaded, fresh, typematch=True)
    assert eqx.tree_equal(load_config(tmp_path / "result" / "config.toml"), study)
    sizes = {"paths": study.sampling.paths, "steps": study.sampling.steps}
    first, second = (pj.simulate(run.study.model, run.solution.rule, key=5, **sizes) for run in (fresh, loaded))
    assert eqx.tree_equal(first, second)


@pytest.mark.parametrize("name", NAMES)
def test_format_1_still_loads(name):
    run = load_run(FOLDER / name)
    assert FORMAT_1["decisions"](run) == pytest.approx(EXPECTED["decisions"][name], rel=1e-9)
    assert run.summary == json.loads((FOLDER / name / "summary.json").read_text())
    assert eqx.tree_equal(load_config(FOLDER / name / "config.toml"), run.study)


@pytest.mark.parametrize("name", LATER_EXPECTED["decisions"])
def test_runs_of_6833c51_still_load_and_report(name):
    runpy.run_path(str(LATER["PROBLEM"]))
    folder = LATER["FOLDER"] / name
    run, about = load_run(folder), runs.provenance()
    assert LATER["decisions"](run) == pytest.approx(LATER_EXPECTED["decisions"][name], rel=1e-9)
    assert json.loads(runs.to_json(run.summary)) == json.loads((folder / "summary.json").read_text())
    assert eqx.tree_equal(load_config(folder / "config.toml"), run.study)
    assert "Assumptions" in page(story_of(run, about), about)


def numbers_in(path):
    if path.suffix == ".json":
        entries = jax.tree.leaves_with_path(json.loads(path.read_text()))
        return {jax.tree_util.keystr(key): value for key, value in entries}
    return {name: column.to_numpy() for name, column in pd.read_csv(path).items()}


@pytest.mark.parametrize("name", ["frontier", "design", "projection_design"])
def test_commands_give_what_they_gave_at_6833c51(name, tmp_path):
    LATER["run_command"](name, tmp_path / name)
    released = LATER["FOLDER"] / name
    assert load_config(released / "config.toml").model is not None
    for path in [released / "summary.json", *released.glob("*.csv")]:
        now = numbers_in(tmp_path / name / path.name)
        for key, values in numbers_in(path).items():
            if "cost_percent_error" in key:  # that release took it before the gap closed; see test_figures.py
                assert np.isfinite(now[key]).all()
                continue
            np.testing.assert_allclose(now[key], values, rtol=1e-5, atol=1e-7, err_msg=f"{path.name}: {key}")


def test_no_two_stored_modules_share_a_name():
    codec.stored_classes()
    kinds = {kind for kind in descendants(eqx.Module) if not inspect.isabstract(kind) and "<" not in kind.__qualname__}
    names = collections.Counter(filter(None, map(codec.stored_name, kinds)))
    assert [name for name, count in names.items() if count > 1] == []


def test_a_class_that_moves_to_another_folder_keeps_its_name(monkeypatch):
    for kind, name in {pj.life_cycle.Plan: "life_cycle.Plan", pj.projection.Table: "Table"}.items():
        monkeypatch.setattr(kind, "__module__", "pensionjax.elsewhere.rules")
        assert codec.stored_name(kind) == name
    assert type(load_run(LATER["FOLDER"] / "projection").solution.rule) is pj.projection.Table


def test_every_class_and_field_of_format_1_is_still_known():
    classes = codec.stored_classes()
    for name, stored in (EXPECTED["classes"] | LATER_EXPECTED["classes"]).items():
        kind = codec.class_named(name, classes)
        present = {codec.RENAMED.get(f"{name}.{field}", field) for field in stored}
        assert present <= set(codec.field_names(kind)), name
        if issubclass(kind, tuple):
            assert present == set(kind._fields), name
            continue
        added = [field for field in dataclasses.fields(kind) if field.name not in present]
        assert all(field.default is not field.default_factory for field in added), name


def test_the_manifest_says_how_the_result_was_made(run, tmp_path):
    save(run, tmp_path / "result")
    manifest = json.loads((tmp_path / "result" / "manifest.json").read_text())
    assert (manifest["format_version"], manifest["seed"], manifest["precision"]) == (1, 0, "float64")
    assert (manifest["versions"]["jax"], manifest["device"]["platform"]) == (jax.__version__, jax.default_backend())


class OwnRule(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, state):
        return self.network(jnp.stack([state.time, state.wealth]))


def test_a_users_rule_loads_through_a_template(run, tmp_path):
    own, template = (OwnRule(eqx.nn.MLP(2, 1, 4, 1, jnp.tanh, key=jax.random.key(seed))) for seed in (0, 1))
    limited = dataclasses.replace(run.solution.rule, rule=own)
    save(with_rule(run, limited), tmp_path / "result")
    with pytest.raises(pj.InputError, match=r"your own 'OwnRule'.*`like`"):
        load_run(tmp_path / "result")
    assert eqx.tree_equal(load_run(tmp_path / "result", like=template).solution.rule, limited)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("structure.json", '"Network"', '"subprocess.Popen"', "does not know"),
        ("structure.json", '"biases"', '"offsets"', "differs .* biases, offsets"),
        ("structure.json", '"solution.trace"', '"absent"', "is damaged"),
        ("structure.json", "{", "", "is damaged"),
        ("manifest.json", '"format_version": 1', '"format_version": 2', "Upgrade"),
        ("manifest.json", '"format": "pensionjax"', '"format": "other"', "not a saved result"),
    ],
)
def test_a_damaged_or_newer_result_is_refused(tmp_path, name, old, new, message):
    folder = shutil.copytree(FOLDER / "accumulation", tmp_path / "result")
    (folder / name).write_text((folder / name).read_text().replace(old, new))
    with pytest.raises(pj.InputError, match=message):
        load_run(folder)


def test_pickled_arrays_are_refused(tmp_path):
    folder = shutil.copytree(FOLDER / "accumulation", tmp_path / "result")
    np.savez(folder / "arrays.npz", anything=np.array([{}]))
    with pytest.raises(pj.InputError, match="damaged"):
        load_run(folder)


@pytest.mark.parametrize("can_exchange", [True, False])
def test_nothing_is_replaced_unless_asked_and_other_files_never(run, tmp_path, monkeypatch, can_exchange):
    if not can_exchange:
        monkeypatch.setattr(folders, "_exchange", lambda *_: False)
    folder, other = tmp_path / "result", dataclasses.replace(run, summary={"other": jnp.ones(())})
    save(run, folder)
    with pytest.raises(pj.InputError, match="holds a result already"):
        save(other, folder)
    save(other, folder, overwrite=True)
    assert (list(load_run(folder).summary), list(tmp_path.iterdir())) == (["other"], [folder])
    (folder / "tables" / "notes.txt").write_text("mine")
    with pytest.raises(pj.InputError, match=r"other files, such as tables/notes\.txt"):
        save(run, folder, overwrite=True)


_KILLED = """
import os, signal, sys
from pathlib import Path
from pensionjax.io import load_run, save
from pensionjax.io.saved import folders

def die_after(function):
    return lambda *arguments: (function(*arguments), os.kill(os.getpid(), signal.SIGKILL))

if sys.argv[3] == "while writing":
    folders._flush = die_after(folders._flush)
else:
    folders._exchange = lambda *_: False
    Path.rename = die_after(Path.rename)
save(load_run(sys.argv[1]), sys.argv[2], overwrite=True)
"""


@pytest.mark.skipif(os.name == "nt", reason="needs SIGKILL")
@pytest.mark.parametrize("moment", ["while writing", "between renames"])
def test_a_killed_write_leaves_the_earlier_result_whole(run, tmp_path, moment):
    save(run, tmp_path / "result")
    process = subprocess.run([sys.executable, "-c", _KILLED, FOLDER / "fund", tmp_path / "result", moment])
    assert process.returncode == -signal.SIGKILL
    assert eqx.tree_equal(load_run(tmp_path / "result"), run)


def test_text_that_looks_like_a_formula_stays_text_in_csv(run, tmp_path):
    names = ["=1+1", "+1", "-1", "@SUM(A1)", " =1", "\t=1"]
    save(dataclasses.replace(run, summary=dict.fromkeys(names, -jnp.ones(()))), tmp_path / "result")
    with (tmp_path / "result" / "tables" / "summary.csv").open() as file:
        assert list(csv.reader(file))[1:] == [["'" + name, "-1.0"] for name in names]


def test_results_convert_to_pandas(run):
    assert to_frame(run).to_dict("list") == {"result": list(run.summary), "value": list(run.summary.values())}
    wealth = to_frame(run, "series").query("series == 'wealth'")
    np.testing.assert_array_equal(wealth["mean"], run.simulation.means["wealth"])
    np.testing.assert_allclose(wealth["p05"], run.simulation.quantiles("wealth")[0])
    assert to_frame(run.solution)["certainty_equivalent"].tolist() == [run.solution.certainty_equivalent]
    assert to_frame(run.study.model).set_index("key")["value"]["plan.horizon"] == run.study.model.plan.horizon
    with pytest.raises(pj.InputError, match="Choose from summary, series"):
        to_frame(run, "paths")


def test_a_checkpoint_keeps_the_earlier_record_if_a_save_fails(tmp_path):
    store = Checkpoint(tmp_path / "work")
    assert store.load("a/b") is None
    store.save("a/b", {"done": np.arange(3)})
    with pytest.raises(ValueError, match="pickle"):
        store.save("a/b", {"done": np.array([{}])})
    assert Checkpoint(tmp_path / "work").load("a/b")["done"].tolist() == [0, 1, 2]
    assert len(list((tmp_path / "work").iterdir())) == 1


def test_a_thinned_run_has_the_same_report_and_tables(tmp_path, monkeypatch):
    run = load_run(Path(__file__).parent / "format_1" / "fund")
    size = sum(paths.nbytes for paths in run.simulation.history.values())
    monkeypatch.setattr(runs, "_LARGE_HISTORY", 0)
    monkeypatch.setattr(runs, "_THINNED_HISTORY", size / 2)
    save(runs.thinned(run), tmp_path / "thin")
    thin, about = load_run(tmp_path / "thin"), runs.provenance()
    assert len(thin.simulation.history["wealth"]) < len(run.simulation.history["wealth"])
    assert page(story_of(thin, about), about) == page(story_of(run, about), about)
    assert pj.io.to_frame(thin, "series").equals(pj.io.to_frame(run, "series"))
