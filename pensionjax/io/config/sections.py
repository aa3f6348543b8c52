"""Turning the tables of a config into parts, and back."""

import dataclasses
import difflib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from jax import Array

from pensionjax.core.classes import IMPORT_ADVICE, is_built_in, own_kind
from pensionjax.core.errors import InputError, ParameterError
from pensionjax.core.named import Named
from pensionjax.core.parts import Part
from pensionjax.io.config.schema import NONE, all_keys, alternatives, fields, listed, typed
from pensionjax.io.config.sources import Source, source_of

Kinds = Mapping[str, type[Part]]


def nearest(word: str, words: Iterable[str]) -> str:
    """The most similar of `words`."""
    return next(iter(difflib.get_close_matches(word.lower(), list(words), n=1, cutoff=0.0)), "")


def one_of(key: str, value: Any, choices: Iterable[str], extensible: bool = False) -> ParameterError:
    """The error for a name that is missing or is not among `choices`, to which users can add if it is `extensible`."""
    if value is None:
        return ParameterError(key, f"is missing: expected {listed(choices)}")
    return ParameterError(key, f"must be {listed(choices)} (got {value!r:.60})" + f". {IMPORT_ADVICE}" * extensible)


def _most_general(parts: Iterable[type[Part]]) -> list[type[Part]]:
    """Those of `parts` that are not subclasses of another."""
    parts = list(parts)
    return [part for part in parts if not any(base in parts for base in part.__mro__[1:])]


@dataclasses.dataclass
class Builder:
    """Builds parts from tables.

    Attributes:
        folder: what the config's file names are relative to.
        replaced: the config's own value (or None) at each dotted key that was overridden.
        keys: every key that this config could have, for suggestions.
        model: the model, once built, for strategies that read a file.
    """

    folder: Path
    replaced: Mapping[str, Any]
    keys: list[str]
    model: Part | None = None

    def overridden(self, key: str) -> bool:
        """Whether the value at `key` came from an override."""
        return any(key == changed or key.startswith(changed + ".") for changed in self.replaced)

    def section(self, table: Any, kinds: Kinds, prefix: str, default: Any = None, tag: str = "kind") -> Part:
        """The part that `table` describes: one of `kinds`, as the key `tag` says."""
        if not isinstance(table, dict):
            raise ParameterError(prefix[:-1], f"must be a table, such as [{prefix[:-1]}] (got {table!r:.60})")
        if not kinds:
            raise ParameterError(prefix[:-1], "cannot be given in a config: build this model in Python")
        if issubclass(collection := kinds.get("", Part), Named):
            return self._named(table, collection, prefix)
        table = dict(table)
        source = source_of(kinds.values())
        if source and "file" in table:
            is_other_kind = table.get(tag, source.part.kind) != source.part.kind
            if self.overridden(prefix + "file") or not (is_other_kind and self.overridden(prefix + tag)):
                return self._from_file(table, source, prefix, tag)
            table = self._without(table, prefix, ["file", *source.options])
        part = self._kind(table, kinds, prefix, default, tag)
        if self.overridden(prefix + tag):
            others = {name for other in kinds.values() for name in fields(other)} - set(fields(part))
            table = self._without(table, prefix, others)
        for name in table:
            owners = [f'"{kind}"' for kind, other in kinds.items() if name in fields(other)]
            if owners and name not in fields(part):
                owner = f'"{part.kind}"' if part.kind else "the plain section"
                problem = f"is not a key of {owner}: remove it, or set {prefix}{tag} to {' or '.join(owners)}"
                raise ParameterError(prefix + name, problem)
        return self.part(table, part, prefix, default if type(default) is part else None)

    def part(self, table: Mapping[str, Any], part: type[Part], prefix: str, default: Part | None = None) -> Part:
        """`part` from `table`. Keys that are left out come from `default`, or from the declarations."""
        declared = fields(part)
        for name, value in table.items():
            if name not in declared:
                raise self.unknown(prefix, name, value, declared)
        values = typed(part, table, prefix)
        for name, field in declared.items():
            if name not in values and default is not None:
                values[name] = getattr(default, name)
            elif field.spec.role == "section" and (values.get(name) is not None or field.required):
                inner = getattr(default, name) if default is not None else field.default
                values[name] = self.section(values.get(name, {}), field.alternatives, f"{prefix}{name}.", inner)
            elif name not in values and field.required:
                raise ParameterError(prefix + name, f"is missing: expected {field.expected}. {field.spec.doc}")
        try:
            return part(**values)
        except ParameterError as error:
            raise ParameterError(prefix + error.key, error.problem) from None

    def _named(self, tables: Mapping[str, Any], collection: type[Named], prefix: str) -> Any:
        """A part from each of the `tables` but those that are "none", or None if that leaves no part."""
        kinds = alternatives((collection.of,))
        parts = {
            name: self.section(x, kinds, f"{prefix}{name}.") for name, x in tables.items() if x not in (NONE, None)
        }
        try:
            return collection(parts) if parts else None
        except ParameterError as error:
            raise ParameterError(prefix + error.key, error.problem) from None

    def unknown(self, prefix: str, name: str, value: Any, siblings: Iterable[str]) -> ParameterError:
        """The error for a key that does not exist, with the nearest one that does."""
        key = prefix + name
        while isinstance(value, dict) and len(value) == 1:
            ((name, value),) = value.items()
            key += "." + name
        keys = [other for other in (*(prefix + sibling for sibling in siblings), *self.keys) if other != key]
        misplaced = [other for other in keys if other.split(".")[-1] == name]
        return ParameterError(key, f"is not a known key; the nearest is {nearest(key, misplaced or keys)}")

    def _without(self, table: dict[str, Any], prefix: str, names: Iterable[str]) -> dict[str, Any]:
        stale = {name for name in names if not self.overridden(prefix + name)}
        return {name: value for name, value in table.items() if name not in stale}

    def _kind(self, table: dict[str, Any], kinds: Kinds, prefix: str, default: Any, tag: str) -> type[Part]:
        if list(kinds) == [""] and tag in table and tag not in fields(kinds[""]):
            raise ParameterError(prefix + tag, f"names no known kind (got {table[tag]!r:.60}). {IMPORT_ADVICE}")
        kind = table.pop(tag, None) if list(kinds) != [""] else None
        if kind is None and default is not None:
            return type(default)
        if kind is None and ("" in kinds or len(_most_general(kinds.values())) == 1):
            return kinds.get("") or _most_general(kinds.values())[0]
        if kind is None:
            fitting = _most_general(part for part in kinds.values() if table and set(table) <= set(fields(part)))
            if len(fitting) == 1:
                return fitting[0]
            known = {name for part in kinds.values() for name in fields(part)}
            for name in table.keys() - known:
                raise self.unknown(prefix, name, table[name], [tag, *known])
        if not isinstance(kind, str) or kind not in kinds:
            raise one_of(prefix + tag, kind, kinds, extensible=True)
        return kinds[kind]

    def _locate(self, key: str, name: str) -> Path:
        """The file that `key` names. One from an override is found from the current folder, not the config's."""
        path = Path(name.replace("\\", "/")).expanduser()
        return path if self.overridden(key) else self.folder / path

    def _from_file(self, table: dict[str, Any], source: Source, prefix: str, tag: str) -> Part:
        key = prefix + "file"
        if key in self.replaced and self.replaced[key] is None:
            table = self._without(table, prefix, table)
        if table.pop(tag, source.part.kind) != source.part.kind:
            raise ParameterError(key, f'needs {tag} = "{source.part.kind}", or no {tag} at all')
        name = table.pop("file")
        if not isinstance(name, str):
            raise ParameterError(key, f"must be a file name in quotes (got {name!r:.60})")
        options = {option: table.pop(option) for option in source.options if option in table}
        options = source.checked(options, prefix, self._locate)
        for other in table:
            if other in source.supplies:
                raise ParameterError(prefix + other, f"cannot be given as well as {key}: remove one of them")
            if other not in fields(source.part):
                raise self.unknown(prefix, other, table[other], [*source.options, *fields(source.part)])
        try:
            read = source.read(self._locate(key, name), self.model, **options)
        except InputError as error:
            raise ParameterError(key, f"cannot be used. {error}") from None
        return self.part(table, source.part, prefix, read) if table else read


def section_keys(kinds: Kinds, prefix: str, tag: str = "kind") -> list[str]:
    """Every dotted key of a section that holds one of `kinds`."""
    return [prefix + tag] * ("" not in kinds) + [key for part in kinds.values() for key in all_keys(part, prefix)]


def plain(value: Any) -> Any:
    """`value` as TOML and JSON hold it. A float32 keeps only the digits that identify it."""
    if isinstance(value, Part):
        return to_table(value)
    if isinstance(value, Array | np.ndarray | np.generic):
        array = np.asarray(value)
        return (array.astype(str).astype(float) if array.dtype == np.float32 else array).tolist()
    if isinstance(value, Mapping):
        return {str(name): plain(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(entry) for entry in value]
    if callable(value):  # code is never written out
        return f"<{getattr(value, '__name__', type(value).__name__)}>"
    return str(value) if isinstance(value, Path) else value


def to_table(part: Part, tag: str = "kind", declared: tuple[Any, ...] = ()) -> dict[str, Any]:
    """The table from which `part` is built again, with every default written out.

    A user's class with no kind of its own goes by its Python name, which no config accepts, unless it is among the
    `declared` types of its section. It is never passed off as its base.
    """
    if isinstance(part, Named):
        return {name: to_table(each, declared=(part.of,)) for name, each in part.items()}
    part_type = type(part)
    kind = own_kind(part_type) or (part.kind if is_built_in(part_type) or part_type in declared else part_type.__name__)
    table: dict[str, Any] = {tag: kind} if kind else {}
    for name, field in fields(part_type).items():
        value = getattr(part, name)
        if value is not None:
            table[name] = to_table(value, declared=field.types) if isinstance(value, Part) else plain(value)
        elif field.required or field.default is not None:
            table[name] = NONE
    return table
