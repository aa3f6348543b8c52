import ast
import graphlib
import importlib.metadata
import re
import subprocess
import sys
from pathlib import Path

import pytest

import pensionjax as pj

PACKAGE = Path(pj.__file__).parent
LAYERS = [
    {"core"},
    {"numerics"},
    {"economy"},
    {"analysis"},
    {"problem"},
    {"accumulation", "life_cycle", "fund", "projection"},
    {"io"},
    {"population"},
    {"report"},
    {"cli"},
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}
FOLDERS = sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("folder", FOLDERS)
def test_imports_point_one_way(folder):
    for path in (PACKAGE / folder).rglob("*.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        for name in imports(tree):
            top, inner, *_ = [*name.split("."), ""]
            if top == "pensionjax" and inner != "__version__":
                assert inner == folder or RANK[inner] < RANK[folder], f"{path.name} imports {name}"
            may_read = RANK[folder] >= RANK["io"] or (path.name, top) == ("memory.py", "pathlib")  # the system's limits
            assert may_read or top not in ("matplotlib", "rich", "pathlib"), path.name
        calls = {
            node.func.id for node in ast.walk(tree) if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
        }
        assert RANK[folder] >= RANK["io"] or not calls & {"print", "open"}, path.name


MODELS = {"problem", *LAYERS[RANK["fund"]]}


@pytest.mark.parametrize("folder", ["io/saved", "report", "cli"])
def test_the_outer_layers_name_no_model(folder):
    for path in (PACKAGE / folder).rglob("*.py"):
        named = [name for name in imports(ast.parse(path.read_text("utf-8"))) if name.startswith("pensionjax.")]
        assert not {name.split(".")[1] for name in named} & MODELS, path.name


def test_only_each_models_own_statement_looks_for_overridden_methods():
    looking = [
        path for path in PACKAGE.rglob("*.py") if re.search(r"(overridden|changed)_methods", path.read_text("utf-8"))
    ]
    assert {path.name for path in looking} == {"overrides.py", "classes.py"}


def test_no_modules_import_each_other_even_for_types():
    paths = {".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
    graph = {}
    for module, path in paths.items():
        names = list(imports(ast.parse(path.read_text("utf-8"))))
        graph[module] = {*names, *(name.rpartition(".")[0] for name in names)} & paths.keys()
    assert "pensionjax.fund.reserve" in graph["pensionjax.fund.model"]
    graphlib.TopologicalSorter(graph).prepare()  # raises CycleError, which names the circle


def test_importing_changes_no_setting_and_starts_no_backend():
    code = (
        "import jax, sys; before = dict(jax.config.values); import pensionjax as pj;"
        "[getattr(package, name) for package in (pj, pj.io, pj.report) for name in package.__all__];"
        "assert not {'matplotlib', 'pandas'} & set(sys.modules);"
        "import importlib, pkgutil;"
        "modules = [each.name for each in pkgutil.walk_packages(pj.__path__, 'pensionjax.')];"
        "[importlib.import_module(name) for name in modules if '__main__' not in name]; assert len(modules) > 200;"
        "assert all(jax.config.values[key] == value for key, value in before.items());"
        "jax.config.update('jax_num_cpu_devices', 3); assert jax.device_count('cpu') == 3"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_config_imports_its_own_model_alone_and_other_models_come_with_their_sources():
    code = (
        "import sys; from pensionjax.io.config.studies import load_config; load_config('menoncin_scaillet');"
        "others = {'pandas', 'pensionjax.life_cycle', 'pensionjax.accumulation', 'pensionjax.projection'};"
        "assert not others & set(sys.modules), others & set(sys.modules);"
        "load_config('target_date', {'scenarios.file': 'absent.csv'})"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert "absent.csv" in done.stderr.splitlines()[-1]


@pytest.mark.slow
@pytest.mark.parametrize("folder", FOLDERS)
def test_any_folder_can_be_imported_first(folder):
    code = f"import pensionjax.{folder}, pensionjax as pj; assert all(hasattr(pj, name) for name in pj.__all__)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_version_is_that_of_the_installed_package():
    assert pj.__version__ == importlib.metadata.version("pensionjax")
