"""What is generated from the schema for people to read: the reference of keys, and commented configs."""

import json
import re
import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

from pensionjax.analysis.study import Study
from pensionjax.core.classes import is_built_in
from pensionjax.core.methods import MonteCarlo
from pensionjax.core.named import Named
from pensionjax.core.parts import Part
from pensionjax.core.registry import family_of, model_name, model_types
from pensionjax.io.config.schema import NONE, Field, fields, listed
from pensionjax.io.config.sections import Kinds, plain
from pensionjax.io.config.sources import source_of
from pensionjax.io.config.studies import AUTO, METHODS, strategy_kinds


def _sentence(text: str) -> str:
    return text[:1].upper() + text[1:]


class Key(NamedTuple):
    """One line of the reference. `kinds` are those of its section that have it; empty if all do."""

    key: str
    kinds: str
    expected: str
    default: str
    doc: str


_STUDY = (
    Key("title", "", "text in quotes", '""', "The heading of summaries and reports."),
    Key("seed", "", "a whole number; at least 0", "0", "The seed of every random number."),
)


def literal(value: Any) -> str:
    """A value as TOML writes it."""
    if isinstance(value, list):
        return f"[{', '.join(map(literal, value))}]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _shown(kinds: Kinds, users: bool) -> Kinds:
    return {kind: part for kind, part in kinds.items() if users or is_built_in(part)}


def _field_keys(field: Field, prefix: str, outer: Part | None, users: bool) -> Iterator[Key]:
    key, default = prefix + field.name, field.default if outer is None else getattr(outer, field.name)
    required = field.required and outer is None
    if field.spec.role != "section":
        shown = "required" if required else "" if default is None else literal(plain(default))
        yield Key(key, "", "; ".join(filter(None, [field.expected, field.limits])), shown, field.spec.doc)
        return
    kinds = dict(sorted(_shown(field.alternatives, users).items()))
    if issubclass(collection := kinds.get("", Part), Named):
        kinds, key = {"": collection.of}, f"{key}.NAME"
    if any(kinds):
        named = default is not None and default.kind
        shown = literal(named) if named else "required" if required and "" not in kinds else ""
        yield Key(f"{key}.kind", "", listed(kinds), shown, field.spec.doc)
    yield from _section_keys(kinds, f"{key}.", default, users)


def _section_keys(kinds: Kinds, prefix: str, default: Part | None = None, users: bool = False) -> Iterator[Key]:
    owners: dict[Key, list[str]] = {}
    for kind, part in kinds.items():
        outer = default if type(default) is part else None
        keys = [key for field in fields(part).values() for key in _field_keys(field, prefix, outer, users)]
        if source := source_of([part]):
            keys.append(Key(prefix + "file", "", "a file name", "", source.doc))
            keys += [Key(prefix + name, "", "with `file`", "", _sentence(doc)) for name, doc in source.options.items()]
        for key in keys:
            owners.setdefault(key, []).append(kind)
    for key, names in owners.items():
        yield key if key.kinds or len(names) == len(kinds) else key._replace(kinds=", ".join(names))


def study_keys(users: bool = False) -> list[Key]:
    """The keys that every config has."""
    method = Key("solver.method", "", listed([AUTO, *METHODS]), f'"{AUTO}"', "How the optimum is found.")
    model = Key("model", "", listed(_shown(model_types(), users)), "required", "The model.")
    return [model, *_STUDY, method, *_section_keys(METHODS, "solver."), *_section_keys({"": MonteCarlo}, "simulation.")]


def model_keys(model_type: type[Part], users: bool = False) -> list[Key]:
    """The keys of one model and its strategies. With `users`, those of imported classes too."""
    strategies = _shown(strategy_kinds(model_type), users)
    kind = Key("strategies.NAME.kind", "", listed(strategies), "required", "A strategy to cost against the optimum.")
    named = [kind, *_section_keys(strategies, "strategies.NAME.", users=users)] if strategies else []
    return [*_section_keys({"": model_type}, "", users=users), *named]


def keys_by_heading(models: Kinds | None = None, users: bool = False) -> dict[str, list[Key]]:
    """The keys that all configs have, and then those of each of `models`: by default, of all."""
    models = models or _shown(model_types(), users)
    own = {f'`model = "{name}"`': model_keys(model_type, users) for name, model_type in models.items()}
    return {"Every model": study_keys(users)} | own


def markdown(models: Kinds | None = None, users: bool = False) -> str:
    """The reference of keys, as it stands in docs/configs.md."""
    lines = []
    for heading, keys in keys_by_heading(models, users).items():
        lines += [f"### {heading}", "", "| Key | Kinds | Value | Default | Meaning |", "|---|---|---|---|---|"]
        for key in keys:
            cells = [cell.replace("|", "\\|") for cell in (f"`{key.key}`", *key[1:])]
            lines.append(f"| {' | '.join(cells)} |")
        lines.append("")
    return "\n".join(lines)


def _comment(text: str) -> list[str]:
    return textwrap.wrap(text, 118, initial_indent="# ", subsequent_indent="# ")


def _commented(part: Part, header: str, doc: str, kinds: Any = (), tag: str = "kind") -> Iterator[str]:
    if isinstance(part, Named):
        for name, each in part.items():
            yield from _commented(each, f"{header}.{name if name.isascii() else literal(name)}", doc)
        return
    declared = fields(type(part))
    if header:
        yield from ["", *_comment(doc), f"[{header}]"]
    if part.kind and tag:
        others = f"  # or {', '.join(literal(kind) for kind in kinds if kind and kind != part.kind)}" * (
            len(list(filter(None, kinds))) > 1
        )
        yield f"{tag} = {literal(part.kind)}{others}"
    if source := source_of(kinds.values() if isinstance(kinds, dict) else ()):
        yield from _comment(f'Or give only file = "...". {source.doc}')
    sections = [name for name in declared if isinstance(getattr(part, name), Part)]
    for name, field in declared.items():
        if name not in sections:
            value, hints = getattr(part, name), field.expected if field.spec.choices else field.limits
            yield from _comment(field.spec.doc + (f" ({hints})" if hints else ""))
            unset = f"# {name} = ..." if field.default is None else f'{name} = "{NONE}"'
            yield unset if value is None else f"{name} = {literal(plain(value))}"
    for name in sections:
        inner = f"{header}.{name}".removeprefix(".")
        yield from _commented(getattr(part, name), inner, declared[name].spec.doc, declared[name].alternatives)


def _opening(name: str, title: str, seed: int) -> list[str]:
    return [
        "# Rates are decimals: write 0.06 for 6%. File names are relative to this file.",
        f"# `pensionjax keys {name}` lists the keys of every kind.",
        f"model = {literal(name)}",
        f"title = {literal(title)}",
        f"seed = {seed}",
    ]


def blank_config(model_type: type[Part]) -> str:
    """A config for a model that has no example. Keys without a default are left for the user to fill in."""
    lines, keys = _opening(model_name(model_type), "", 0), list(_section_keys({"": model_type}, "", users=True))
    for key in keys:
        is_set = key.default not in ("", "required") and not key.kinds
        notes = [key.expected, *["required"] * (key.default == "required"), *[f"for {key.kinds}"] * bool(key.kinds)]
        lines += ["", *_comment(f"{key.doc} ({'; '.join(notes)})")]
        lines.append(f"{key.key} = {key.default}" if is_set else f"# {key.key} = ...")
    return "\n".join(lines) + "\n"


def commented_config(study: Study) -> str:
    """A config for `study`, with every key written out and explained."""
    family = family_of(study.model)
    lines = [
        *_opening(model_name(type(study.model)), study.title, study.seed),
        *_commented(study.model, "", "", tag=""),
    ]
    doc = "How the optimum is found."
    if study.method is None:
        lines += ["", f"# {doc}", "[solver]", f'method = "{AUTO}"  # or {", ".join(map(literal, METHODS))}']
    else:
        lines += _commented(study.method, "solver", doc, [AUTO, *METHODS], "method")
    lines += _commented(study.sampling, "simulation", "Simulated outcomes under the optimal rule.", tag="")
    kinds = [part.kind for part in family.strategy_types]
    for name, strategy in study.strategies.items():
        key = name if re.fullmatch(r"[\w-]+", name, re.ASCII) else literal(name)
        lines += _commented(strategy, f"strategies.{key}", "A strategy to cost against the optimum.", kinds)
    return "\n".join(lines) + "\n"
