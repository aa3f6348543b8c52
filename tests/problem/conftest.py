import importlib
import sys
from pathlib import Path

import pytest

import pensionjax as pj

EXAMPLES = Path(__file__).parents[2] / "experiments" / "problems"


@pytest.fixture(scope="session")
def example():
    """Loads one of the example problems, with changes."""

    def load(name, changes=None):
        sys.path.insert(0, str(EXAMPLES))
        importlib.import_module(name)
        sys.path.remove(str(EXAMPLES))
        return pj.load_model(EXAMPLES / f"{name}.toml", changes)

    return load
