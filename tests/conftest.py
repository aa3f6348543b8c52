import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

# Nearly all of the tests' time is tracing and compiling, which these settings halve.
_FLAGS = "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
_OLD_EMITTERS = " --xla_cpu_use_fusion_emitters=false" if jax.__version_info__ < (0, 11) else ""
os.environ.setdefault("XLA_FLAGS", _FLAGS + _OLD_EMITTERS)
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "true")  # for the processes that tests start
os.environ.setdefault("PENSIONJAX_CACHE", "off")
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000, 50, 100)

jax.config.update("jax_enable_x64", True)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    jax.config.update("jax_disable_most_optimizations", item.get_closest_marker("optimised") is None)


@pytest.fixture(scope="session", autouse=True)
def shared_compilations(tmp_path_factory):
    """Workers share what they compile, for this run only."""
    if "PYTEST_XDIST_WORKER" in os.environ:
        jax.config.update("jax_compilation_cache_dir", str(tmp_path_factory.getbasetemp().parent / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


@pytest.fixture(scope="module", autouse=True)
def few_memory_maps():
    """Each compiled program holds memory maps, and XLA crashes at Linux's limit of 65,530 to a process."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def compilations():
    """The name of each program that is compiled from now on, or loaded from JAX's cache. Clear it to start afresh."""
    names = []

    def note(event, duration, **details):
        if "backend_compile" in event:
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(note)
    return names
