"""What a GPU cluster would show, with stand-ins for its devices and its limits."""

import dataclasses
import resource
import types

import jax
import numpy as np
import pytest

import pensionjax as pj
from pensionjax.core import devices, memory
from pensionjax.core.programs import equations
from pensionjax.io.config.studies import bundled
from pensionjax.io.market_data.scenarios import ScenarioFile
from pensionjax.numerics import sharding


@dataclasses.dataclass(frozen=True)
class Gpu:
    id: int
    slice_index: int = 0
    platform: str = "gpu"
    device_kind: str = "stand-in"
    process_index: int = 0

    def memory_stats(self):
        return {"bytes_limit": 1_000, "bytes_in_use": 300}


def test_the_mesh_spans_hosts(monkeypatch):
    hosts = [Gpu(0, 0), Gpu(1, 1)]
    monkeypatch.setattr(jax, "devices", lambda: hosts)
    assert list(sharding.mesh().devices) == hosts


def test_a_model_on_the_cpu_beside_one_gpu_stays_there(monkeypatch):
    (cpu,) = jax.devices()
    model = jax.device_put(pj.load_model("cairns_simple"), cpu)
    assert devices.home_of(model) is None
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "devices", lambda: [Gpu(0)])
    assert devices.home_of(model) == cpu


def test_a_devices_memory_in_use_is_not_available(monkeypatch):
    monkeypatch.setattr(jax, "local_devices", lambda: [Gpu(0)])
    assert memory.available_bytes() == 700


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/slurm/job/step", "slurm/job/memory.max"), ("4:cpu,memory:/docker/x", "memory/memory.limit_in_bytes")],
)
def test_a_control_group_and_ulimit_bound_the_hosts_memory(line, file, monkeypatch, tmp_path):
    (tmp_path / "cgroup").write_text(f"2:pids:/\n{line}\n")
    (tmp_path / "statm").write_text("100 10 0 0 0 50 0")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("900000000\n")
    for name, value in {
        "_PROCESS": tmp_path,
        "_CGROUPS": tmp_path,
        "_cgroup_limit": memory._cgroup_limit.__wrapped__,
    }.items():
        monkeypatch.setattr(memory, name, value)
    assert memory.available_bytes() == 9e8 - 10 * resource.getpagesize()
    limits = {resource.RLIMIT_AS: 5e8}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (limits.get(kind, resource.RLIM_INFINITY),) * 2)
    assert memory.available_bytes() == 5e8 - 100 * resource.getpagesize()
    with pytest.raises(pj.InputError, match=r"there is 0\.50 GB"):
        pj.simulate(pj.load_model("cairns_simple"), pj.accumulation.ConstantMix(weights=[0.5]), paths=10**8)


def test_scenarios_on_disk_ask_for_the_cpu_backend(monkeypatch, tmp_path):
    def no_cpu(backend=None):
        raise RuntimeError("Unknown backend cpu")

    on_disk = np.memmap(tmp_path / "returns", float, "w+", shape=(4, 2, 1))
    source = types.SimpleNamespace(returns=on_disk, names=("stock",))
    monkeypatch.setattr(jax, "local_devices", no_cpu)
    with pytest.raises(pj.InputError, match="JAX_PLATFORMS=cuda,cpu"):
        ScenarioFile.fetch(source, np.arange(2), 2)


VAR = {"kind": "var", "names": ["stock", "bond"], "money": "real", "frequency": "yearly", "intercept": [0.04, 0.01]}
VAR |= {"transition": [[0.1, 0], [0, 0.3]], "covariance": [[0.03, 0], [0, 0.002]]}
UNLIMITED = {"constraints.long_only": False, "objective": {"kind": "mean_variance", "aversion": 1}, "solver": {}}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "changes"),
    [*((name, {}) for name in bundled()), ("target_date", UNLIMITED), ("drawdown", {"scenarios": VAR})],
)
def test_every_matrix_product_has_a_precision(name, changes):
    study = pj.load_config(name, changes)

    def results(model):
        solution = pj.solve(model, study.method)
        return solution.value + pj.simulate(model, solution.rule, paths=64).outcomes.mean()

    products = [
        x
        for x in equations(jax.make_jaxpr(jax.value_and_grad(results))(study.model))
        if x.primitive.name in ("dot_general", "conv_general_dilated")
    ]
    assert [str(x) for x in products if x.params["precision"] is None] == []
