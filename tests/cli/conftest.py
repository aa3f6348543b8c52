from pathlib import Path
from typing import NamedTuple

import jax
import pytest

from pensionjax.cli import main


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def listing():
    return lambda folder=".": sorted(path.name for path in Path(folder).iterdir())


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Runs a command in this process, in an empty folder and with no compilation cache."""
    monkeypatch.setenv("PENSIONJAX_CACHE", "off")
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code, *capsys.readouterr())

    yield run
    jax.config.update("jax_enable_x64", True)
