"""The cache never gives a stale or wrong result."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import pensionjax as pj
from pensionjax.analysis.verbs import as_rule
from pensionjax.core.compiled import _compile_with, use_store
from pensionjax.core.programs import fingerprint
from pensionjax.core.signatures import NoSignatureError, signature
from pensionjax.io.cache import ProgramFolder, prune

SCRIPT = """
import json, sys, jax
jax.config.update("jax_enable_x64", sys.argv[2] == "64")
import pensionjax as pj
from pensionjax.accumulation import closed_form
pj.use_cache(sys.argv[1])
traces, solve = [], closed_form.solve
closed_form.solve = lambda model: traces.append(1) or solve(model)
value = pj.solve(pj.load_model("cairns_vasicek", {"plan.contribution_rate": float(sys.argv[3])})).value
print(json.dumps([float(value), str(value.dtype), len(traces)]))
"""


def start(cache, bits=64, rate=0.1, root=Path(pj.__file__).parents[1]):
    command = [sys.executable, "-W", "ignore", "-c", SCRIPT, str(cache), str(bits), str(rate)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, cwd=root, env=os.environ | {"PYTHONPATH": str(root)})


def finish(process):
    return json.loads(process.communicate(timeout=200)[0])


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    """A cache that two processes filled at once, and the right value."""
    cache = tmp_path_factory.mktemp("filled")
    exact = float(pj.solve(pj.load_model("cairns_vasicek")).value)
    for process in [start(cache), start(cache)]:
        assert finish(process)[0] == pytest.approx(exact, rel=1e-12)
    return cache, exact


@pytest.fixture
def cache(filled, tmp_path):
    return shutil.copytree(filled[0], tmp_path / "cache")


def test_other_values_load_without_tracing_even_from_a_read_only_folder(filled, cache):
    folders = [cache / "programs", cache]
    for folder in folders:
        folder.chmod(0o500)
    try:
        assert finish(start(cache, rate=0.2)) == [pytest.approx(2 * filled[1], rel=1e-12), "float64", 0]
    finally:
        for folder in folders:
            folder.chmod(0o700)


def test_another_precision_is_another_program(filled, cache):
    assert finish(start(cache, bits=32)) == [pytest.approx(filled[1], rel=1e-4), "float32", 1]


def test_truncated_entries_are_compiled_again(filled, cache):
    for path in [*cache.rglob("*.program"), *cache.glob("*-cache")]:
        path.write_bytes(path.read_bytes()[:200])
    assert finish(start(cache)) == [pytest.approx(filled[1], rel=1e-12), "float64", 1]


def test_changed_code_is_compiled_again(filled, cache, tmp_path):
    root = Path(pj.__file__).parents[1]
    for name in ("pensionjax", "configs"):
        shutil.copytree(root / name, tmp_path / name)
    source = tmp_path / "pensionjax" / "accumulation" / "closed_form.py"
    source.write_text(source.read_text("utf-8").replace("Solution(rule.value", "Solution(3 * rule.value"), "utf-8")
    assert finish(start(cache, root=tmp_path))[0] == pytest.approx(3 * filled[1], rel=1e-12)


@pytest.mark.slow
def test_deleted_programs_are_stored_again(filled, cache):
    shutil.rmtree(cache / "programs")
    assert [finish(start(cache)) for _ in range(2)] == [[pytest.approx(filled[1]), "float64", n] for n in (1, 0)]


def test_a_users_class_is_always_traced(tmp_path):
    def shares(weight):
        class Mine(pj.Strategy):
            def rule(self, model):
                return pj.accumulation.ConstantMix(weights=jnp.array([weight]))

        return Mine()

    model = pj.load_model("cairns_simple")
    use_store(ProgramFolder(tmp_path / "programs"))
    try:
        assert [as_rule(model, shares(weight)).weights[0] for weight in (0.25, 0.5)] == [0.25, 0.5]
    finally:
        use_store(None)
    assert not list(tmp_path.rglob("*.program"))
    with pytest.raises(NoSignatureError):
        signature(pj.accumulation.Amounts(lambda state: 0.0))


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX permissions")
def test_programs_that_others_could_have_written_are_not_loaded(tmp_path):
    (tmp_path / "code.py").touch()
    os.utime(tmp_path / "code.py", (0, 0))
    store = ProgramFolder(tmp_path / "programs", package=tmp_path)
    store.save("key", b"program")
    assert store.load("key") == b"program"
    store.folder.chmod(0o777)
    assert store.load("key") is None
    store.folder.chmod(0o700)
    (tmp_path / "code.py").touch()  # changed since it was imported
    assert store.load("key") is None


def test_the_oldest_entries_go_and_other_files_stay(tmp_path):
    for age, name in enumerate(["notes.txt", "jit_a-1-cache", "jit_b-2-cache", "jit_c-3-cache"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (age, age))
    prune(tmp_path, 250)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["jit_b-2-cache", "jit_c-3-cache", "notes.txt"]


@pytest.mark.parametrize(("own", "expected"), [("", "gs://bucket/cache"), ("off", None)])
def test_an_address_goes_to_jax_and_off_means_off(own, expected, monkeypatch, tmp_path):
    settings = {"jax_compilation_cache_dir": "gs://bucket/cache"}
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)  # so that JAX never opens the address
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "gs://bucket/cache")
    monkeypatch.setenv("PENSIONJAX_CACHE", own)
    pj.use_cache()
    assert (settings["jax_compilation_cache_dir"], list(tmp_path.iterdir())) == (expected, [])


def test_captured_arrays_are_in_a_fingerprint_however_jax_holds_them():
    code = (
        "import jax, jax.numpy as jnp, numpy as np; from pensionjax.core.programs import fingerprint\n"
        "print(len({fingerprint(lambda x: x * make(np.full(3, n)), 1.0) for n in (1.0, 2.0, 2.0)"
        " for make in [jnp.asarray]}))"
    )
    environment = os.environ | {"JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS": "1"}
    assert subprocess.check_output([sys.executable, "-c", code], env=environment).strip() == b"2"

    def nested(array):
        return fingerprint(jax.jit(lambda x: x * array), 1.0)

    assert nested(jnp.ones(3)) == nested(jnp.ones(3)) != nested(jnp.zeros(3))


def test_a_compiler_option_is_dropped_only_if_it_is_unknown_and_ours():
    def lowered():
        return jax.jit(lambda x: x + 1).lower(1.0)

    assert _compile_with(lowered(), {"xla_cpu_no_such_option": 1}, {})(1.0) == 2
    with pytest.raises(jax.errors.JaxRuntimeError, match="xla_cpu_no_such_option"):
        _compile_with(lowered(), {"xla_cpu_prefer_vector_width": 512}, {"xla_cpu_no_such_option": 1})
