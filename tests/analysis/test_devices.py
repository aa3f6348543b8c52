import json
import runpy
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

WORKER = Path(__file__).with_name("device_worker.py")


@pytest.fixture(scope="module")
def on_one_device():
    return runpy.run_path(str(WORKER))["results"](None)["numbers"]


def run(*argument_lists):
    workers = [
        subprocess.Popen([sys.executable, WORKER, *map(str, arguments)], stdout=subprocess.PIPE, text=True)
        for arguments in argument_lists
    ]
    try:
        with ThreadPoolExecutor() as pool:  # they leave together, so neither may be left waiting on a full pipe
            outputs = pool.map(lambda worker: worker.communicate(timeout=120)[0], workers)
            return [json.loads(output.splitlines()[-1]) for output in outputs]
    finally:
        for worker in workers:
            worker.kill()


@pytest.mark.slow
def test_four_devices_match_one(on_one_device):
    (found,) = run([4])
    assert found["devices"] == 4
    np.testing.assert_allclose(found["numbers"], on_one_device, rtol=1e-11, atol=1e-14)


@pytest.mark.slow
def test_two_processes_match_one_device(on_one_device):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    for found in run([1, port, 0], [1, port, 1]):
        assert found["devices"] == 2
        np.testing.assert_allclose(found["numbers"], on_one_device, rtol=1e-11, atol=1e-14)


@pytest.mark.slow
def test_the_accelerator_branch_of_every_batched_verb():
    worker = WORKER.with_name("accelerator_worker.py")
    seen = json.loads(subprocess.check_output([sys.executable, worker], timeout=900))
    expected = runpy.run_path(str(worker))["results"]()
    for name, numbers in seen["found"].items():
        np.testing.assert_allclose(numbers, expected[name.split()[-1]], rtol=1e-6, err_msg=name)
    assert seen["widths"][0] == 24 > seen["widths"][-1]
    assert ("for one member" in seen["refusal"], seen["steps"]) == (True, [])
    assert seen["homes"] == [[1], [1]]
