"""What a kill or a neighbour does to kept work."""

import dataclasses
import os
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pensionjax as pj
from pensionjax.cli import console
from pensionjax.io.market_data import scenarios

PROGRAM = "import jax, pensionjax as pj; pj.use_cache({}); "
PROGRAM += "print(jax.jit(lambda x: x + 1)(1), jax.config.jax_compilation_cache_dir)"


def python(options="", **variables):
    environment = {name: x for name, x in os.environ.items() if name != "PENSIONJAX_CACHE"} | variables
    return subprocess.run(
        [sys.executable, "-c", PROGRAM.format(options)], env=environment, capture_output=True, text=True, check=True
    )


@pytest.mark.slow
def test_other_projects_entries_stay_and_a_damaged_one_is_replaced(tmp_path):
    (theirs := tmp_path / "jit_theirs-0-cache").write_bytes(bytes(5_000))
    python(JAX_COMPILATION_CACHE_DIR=str(tmp_path))
    (entry,) = tmp_path.glob("jit__lambda*-cache")
    entry.write_bytes(entry.read_bytes()[:50])
    assert "Error reading" not in python("max_bytes=1000", JAX_COMPILATION_CACHE_DIR=str(tmp_path)).stderr
    assert theirs.exists() and entry.stat().st_size > 50


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such modes")
def test_a_folder_that_anyone_can_write_to_is_no_cache(tmp_path):
    tmp_path.chmod(0o777)
    found = python(JAX_COMPILATION_CACHE_DIR=str(tmp_path))
    assert "is not used as a cache" in found.stderr
    assert (found.stdout.split(), list(tmp_path.iterdir())) == (["2", "None"], [])


@pytest.mark.parametrize("damaged", ["job", "points_0_0_1"])
def test_the_work_in_a_damaged_record_is_done_again(damaged, tmp_path):
    def sweep():
        options = {"chunk_size": 1, "checkpoint": pj.io.Checkpoint(tmp_path)}
        return pj.sweep(pj.load_model("cairns_simple"), {"preferences.risk_aversion": [2, 3]}, **options)

    whole, record = sweep(), tmp_path / f"{damaged}.npz"
    record.write_bytes(record.read_bytes()[:40])
    with pytest.warns(UserWarning, match="done again"):
        assert sweep().equals(whole)
    assert record.stat().st_size > 40


@pytest.mark.parametrize("optimiser", [optax.noisy_sgd(0.1, key=0), optax.adam(0.1, mu_dtype=jnp.bfloat16)])
def test_any_optimiser_resumes(optimiser, tmp_path):
    def fit(**options):
        method, start = (
            pj.GradientAscent(iterations=40, paths=4, steps=2, gap=False),
            pj.accumulation.ConstantMix(weights=[0.2]),
        )
        options |= {"optimiser": optimiser, "score": pj.MonteCarlo(paths=64, steps=2)}
        return pj.optimise(pj.load_model("cairns_simple"), start, method, **options)

    def kill(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit(progress=kill, checkpoint=pj.io.Checkpoint(tmp_path))
    jax.tree.map(np.testing.assert_array_equal, fit(checkpoint=pj.io.Checkpoint(tmp_path)), fit())


def test_a_log_is_never_silent_for_long(monkeypatch, capsys):
    monkeypatch.setattr(console, "_LONGEST_SILENCE", 0.01)
    with console.progress() as progress:
        progress("Simulating", 0, 1)
        said, deadline = "", time.monotonic() + 30
        while said.count("Simulating... (") < 2 and time.monotonic() < deadline:
            said += capsys.readouterr().err
    assert said.count("Simulating... (") >= 2


def test_one_number_changed_deep_in_a_large_file_is_noticed_and_a_sampled_stamp_still_opens(tmp_path):
    path, returns = tmp_path / "large.npz", np.random.default_rng(0).normal(0.05, 0.1, (40, 3))

    def read():
        np.savez(path, before=np.zeros(3 * 2**16), stock=returns, after=np.zeros(2**24))
        return pj.io.read_scenarios(path, units="decimal", money="real", frequency="yearly")

    first, kept = read(), 1 + returns[0, 0]
    returns[0, 0] += 0.5
    second = read()
    assert (first.returns[0, 0], second.returns[0, 0]) == pytest.approx((kept, kept + 0.5))
    saved = dataclasses.replace(second, stamp=scenarios._stamp(path, sampled=True))
    assert saved.stamp != second.stamp
    np.testing.assert_array_equal(saved.returns, second.returns)
