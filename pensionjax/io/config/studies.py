"""Configs: TOML files that describe a study."""

import copy
import functools
import re
import tomllib
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pensionjax.analysis.strategies import USUAL
from pensionjax.analysis.study import Study
from pensionjax.core.classes import is_built_in, named_parts
from pensionjax.core.errors import InputError, ParameterError
from pensionjax.core.family import Strategy
from pensionjax.core.methods import Grid, Method, MonteCarlo
from pensionjax.core.parts import Part
from pensionjax.core.registry import family_for, model_name, model_types
from pensionjax.io.config.schema import all_keys, fields
from pensionjax.io.config.sections import Builder, Kinds, nearest, one_of, plain, section_keys, to_table
from pensionjax.io.records import recording
from pensionjax.io.text import PathLike, decode, read_bytes

MAX_CONFIG_BYTES = 4 * 2**20
MAX_SEED = 2**31 - 1
AUTO = "auto"
METHODS: Kinds = {method.kind: method for method in typing.get_args(Method)}
_USUAL: Kinds = {f"usual_{part.kind}": part for part in USUAL}  # for a model whose own strategies hide their kinds
_STUDY_KEYS = ("model", "title", "seed", "solver", "simulation", "strategies")


@functools.cache
def bundled() -> dict[str, Path]:
    """The configs that come with the package, by name. A source checkout keeps them beside it."""
    package = Path(__file__).resolve().parents[2]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def find_config(config: PathLike) -> Path:
    """The file that a path or a bundled name stands for."""
    path = Path(config).expanduser()
    if str(config) in bundled() and not path.is_file():
        return bundled()[str(config)]
    if not path.suffix and len(path.parts) == 1 and not path.exists():
        raise InputError(
            f"{config}: is neither a file nor a bundled config; the nearest is {nearest(str(config), bundled())}. "
            f"The bundled configs are {', '.join(bundled())}."
        )
    return path


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a TOML file. A syntax error shows its line."""
    text = decode(read_bytes(path, MAX_CONFIG_BYTES), path, shown=True)
    if not text.strip():
        raise InputError(f"{path}: is empty. `pensionjax init` writes a config to start from.")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: is nested too deeply to be a config.") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = (text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]).strip()
        raise InputError(f"{path}: is not valid TOML: {error}: {line:.100}{_syntax_hint(line)}") from None


def _syntax_hint(line: str) -> str:
    hints = {
        r"\d\s*%": "Write 0.06 for 6%.",
        r"=\s*-?\d+,\d": "Write decimals with a point.",
        r"=\s*-?\.\d": "Write a digit before the point.",
        r"[“”‘’]": 'Use straight quotes (").',
        r"[\u00a0\u2212]": "Retype the line: it holds a special space or minus sign.",
        r"\\": "Write paths with forward slashes.",
        r"=\s*(True|False|TRUE|FALSE)": "Write true and false in lower case.",
        r"=\s*[A-Za-z]": "Put text in quotes.",
    }
    return next((f"\n{hint}" for pattern, hint in hints.items() if re.search(pattern, line)), "")


def load_config(config: PathLike, overrides: Mapping[str, Any] | None = None) -> Study:
    """The study that a config describes.

    Args:
        config: a TOML file, or the name of a bundled config such as "cairns_vasicek".
        overrides: new values by dotted key, such as {"preferences.risk_aversion": 6}.
    """
    path = find_config(config)
    return from_config(read_toml(path), overrides, source=str(config), folder=path.parent)


def load_model(config: PathLike, overrides: Mapping[str, Any] | None = None) -> Any:
    """The model of a config, without its method and strategies.

    Args:
        config: a TOML file, or the name of a bundled config such as "cairns_vasicek".
        overrides: new values by dotted key, such as {"preferences.risk_aversion": 6}.
    """
    return load_config(config, overrides).model


def from_config(
    config: Mapping[str, Any],
    overrides: Mapping[str, Any] | None = None,
    *,
    source: str = "config",
    folder: Path = Path(),
) -> Study:
    """The study that parsed tables describe.

    Args:
        config: nested dicts, as `tomllib` or `to_config` gives them.
        overrides: new values by dotted key, such as {"preferences.risk_aversion": 6}.
        source: what errors call the config.
        folder: where the files that it names are found from.
    """
    tables = copy.deepcopy(dict(config))
    try:
        changes = sorted((overrides or {}).items(), key=lambda change: change[0].count("."))
        replaced = {key: _override(tables, key, plain(value)) for key, value in changes}
        return _study(tables, folder, replaced)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def to_config(study: Study) -> dict[str, Any]:
    """The tables of a config, with every default and the numbers read from input files written out.

    Args:
        study: the model, method and strategies to describe.

    Returns:
        Nested dicts of plain values, which `from_config` turns back into the study.
    """
    simulation = to_table(study.sampling)
    del simulation["kind"]
    return {
        **{key: value for key, value in to_table(study.model).items() if key != "kind"},
        "model": model_name(type(study.model)),
        "title": study.title,
        "seed": study.seed,
        "solver": {"method": AUTO} if study.method is None else to_table(study.method, "method"),
        "simulation": simulation,
        "strategies": {
            name: _strategy_table(strategy, type(study.model)) for name, strategy in study.strategies.items()
        },
    }


def model_named(name: Any) -> type[Part]:
    """The class that a config's `model` key names."""
    models = model_types(name)
    if not isinstance(name, str) or name not in models:
        raise one_of("model", name, models, extensible=True)
    return models[name]


def example_of(name: str) -> str | None:
    """The bundled config to start from for the model of this name, if there is one."""
    configs = [config for config, path in bundled().items() if read_toml(path).get("model") == name]
    preferred = family_for(model_named(name)).example
    return preferred if preferred in configs else next(iter(configs), None)


def strategy_kinds(model_type: type[Part]) -> Kinds:
    """By kind: the usual strategies if the model has a member, any that a user has defined, and the family's own."""
    usual = {part.kind: part for part in USUAL if hasattr(model_type, "member")}
    users = {part.kind: part for part in named_parts(Strategy) if not is_built_in(part)}
    return usual | users | {part.kind: part for part in family_for(model_type).strategy_types}


def _strategy_table(strategy: Strategy, model_type: type[Part]) -> dict[str, Any]:
    is_hidden = type(strategy) in USUAL and strategy_kinds(model_type).get(strategy.kind) is not type(strategy)
    return to_table(strategy) | ({"kind": f"usual_{strategy.kind}"} if is_hidden else {})


def _override(tables: dict[str, Any], key: str, value: Any) -> Any:
    """Put `value` at `key`, and return what was there."""
    *parents, name = key.split(".")
    table = tables
    for depth, parent in enumerate(parents):
        if table.get(parent, "none") in ("none", None):
            table[parent] = {}
        table = table[parent]
        if not isinstance(table, dict):
            raise ParameterError(key, f"is not a known key: {'.'.join(parents[: depth + 1])} is not a table")
    earlier, table[name] = table.get(name), value
    return earlier


def _study(tables: dict[str, Any], folder: Path, replaced: Mapping[str, Any]) -> Study:
    model_type = model_named(tables.get("model"))
    kinds = strategy_kinds(model_type)
    for name in fields(model_type).keys() & _STUDY_KEYS:
        raise InputError(
            f"{model_type.__name__} has a field named {name}, a key that every config keeps for itself. Rename it."
        )
    for name in ({"objective", "limits"} & tables.keys()) - fields(model_type).keys():
        raise ParameterError(name, f"cannot be set, because {family_for(model_type).without_paths}")
    keys = [*_STUDY_KEYS, *all_keys(model_type), *all_keys(MonteCarlo, "simulation.")]
    builder = Builder(folder, replaced, keys + section_keys(METHODS, "solver.", "method"))
    title, seed, named = tables.get("title", ""), tables.get("seed", 0), tables.get("strategies", {})
    if not isinstance(title, str):
        raise ParameterError("title", f"must be text in quotes (got {title!r:.60})")
    if type(seed) is not int or not 0 <= seed <= MAX_SEED:
        raise ParameterError("seed", f"must be a whole number from 0 to {MAX_SEED:,} (got {seed!r:.60})")
    if not isinstance(named, dict):
        raise ParameterError("strategies", "must hold tables, such as [strategies.NAME]")
    own = {name: table for name, table in tables.items() if name not in _STUDY_KEYS}
    with recording() as records:
        builder.model = model = builder.part(own, model_type, "")
        strategies: dict[str, Any] = {
            name: builder.section(
                table,
                _USUAL if isinstance(table, dict) and str(table.get("kind")) in _USUAL else kinds,
                f"strategies.{name}.",
            )
            for name, table in named.items()
            if table not in ("none", None)
        }
    readings = tuple(record.to_json() for record in records)
    sampling: Any = builder.section(tables.get("simulation", {}), {"": MonteCarlo}, "simulation.")
    method: Any = _method(builder, tables.get("solver", {}))
    return Study(
        model=model, method=method, strategies=strategies, sampling=sampling, seed=seed, title=title, readings=readings
    )


def _method(builder: Builder, table: Any) -> Part | None:
    if not isinstance(table, dict):
        raise ParameterError("solver", f"must be a table: set solver.method (got {table!r:.60})")
    name = table.get("method", AUTO)
    if name not in (AUTO, *METHODS):
        raise one_of("solver.method", name, [AUTO, *METHODS])
    if (builder.replaced.get("solver.method", name) or AUTO) != name:
        # Sizes that suit one method do not suit another, even where they share a name.
        known = {key for method in METHODS.values() for key in fields(method)}
        table = {key: value for key, value in table.items() if key not in known or builder.overridden("solver." + key)}
    if name != AUTO:
        return builder.section(table, METHODS, "solver.", tag="method")
    sizes = {key: value for key, value in table.items() if key != "method"}
    return builder.section(sizes, METHODS, "solver.", Grid(), "method") if sizes else None
