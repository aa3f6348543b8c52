"""Pytrees as JSON and plain arrays.

A class is stored under its own name, such as `Grid`, wherever it lives. Namesakes each state a `_stored_as`, such as
"life_cycle.Solution". Loading looks that name up among pensionjax's own classes and fills in the fields: nothing that a
file names is imported or called. A user's part that has a `kind` is looked up among those that the caller has imported.
Any other class, and any function, is taken from a template that the caller supplies.
"""

import dataclasses
import importlib
import inspect
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core.classes import IMPORT_ADVICE, descendants, is_built_in, named_parts, own_kind
from pensionjax.core.errors import InputError
from pensionjax.core.parts import Part

# Saved results outlive the code. Whoever renames a stored class or field lists it here: old name to new.
RENAMED: dict[str, str] = {}

_OUTER_LAYERS = ("pensionjax.io", "pensionjax.report", "pensionjax.cli")  # of which only parts are stored


def field_names(kind: type) -> list[str] | None:
    """The fields of a dataclass or a named tuple, or None for any other class."""
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(getattr(kind, "_fields", ())) or None if issubclass(kind, tuple) else None


def stored_name(kind: type) -> str | None:
    """The name under which one of pensionjax's own classes is stored."""
    is_outer = str(kind.__module__).startswith(_OUTER_LAYERS) and not issubclass(kind, Part)
    if not is_built_in(kind) or is_outer or field_names(kind) is None:
        return None
    return vars(kind).get("_stored_as", kind.__name__)


def stored_classes() -> dict[str, type]:
    """pensionjax's own classes, by stored name."""
    for package in ("pensionjax", "pensionjax.io"):  # between them, their public names bring in every stored class
        importlib.import_module(f"{package}._public")
    kinds = sorted(descendants(object), key=dataclasses.is_dataclass)  # a module comes after any tuple of its name
    return {name: kind for kind in kinds if (name := stored_name(kind))}


def class_named(name: str, classes: dict[str, type]) -> type | None:
    """The class that a file means. A prefix counts only if a class states it: files may have one on any name."""
    name = RENAMED.get(name, name)
    return classes.get(name) or classes.get(name.rpartition(".")[2])


def _label(value: Any) -> str:
    return type(value).__name__ if field_names(type(value)) is not None else getattr(value, "__name__", "object")


def encode(value: Any, arrays: dict[str, np.ndarray], path: str = "") -> Any:
    """`value` as JSON. Its arrays go into `arrays`, under their dotted paths."""

    def below(name: object, child: Any) -> Any:
        return encode(child, arrays, f"{path}.{name}".removeprefix("."))

    if isinstance(value, Array | np.ndarray | np.generic):
        name = path if path not in arrays and path.isprintable() and "\\" not in path else f"array_{len(arrays)}"
        is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        arrays[name] = np.asarray(jax.random.key_data(value) if is_key else value)  # pyright: ignore[reportArgumentType]
        return {"random_key" if is_key else "array" if isinstance(value, Array) else "numpy": name}
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or type(value) in (bool, int, float, str):
        return value
    if (names := field_names(type(value))) is not None:
        own = stored_name(type(value))
        fields = {name: below(name, getattr(value, name)) for name in names}
        if own:
            return {"class": own, "fields": fields}
        kind = own_kind(type(value))
        return {"foreign": _label(value), **({"kind": kind} if kind else {}), "fields": fields}
    if isinstance(value, range):
        return {"range": [value.start, value.stop, value.step]}
    if isinstance(value, tuple | list) and type(value) in (tuple, list):
        return {type(value).__name__: [below(index, child) for index, child in enumerate(value)]}
    if isinstance(value, dict):
        return {"dict": [[below("key", key), below(key, child)] for key, child in value.items()]}
    leaves, structure = jax.tree.flatten(value)
    if jax.tree_util.treedef_is_leaf(structure):
        return {"foreign": _label(value)}
    return {"foreign": _label(value), "leaves": [below(index, leaf) for index, leaf in enumerate(leaves)]}


def _members(value: Any) -> Iterator[Any]:
    """`value` and everything within it."""
    yield value
    if (names := field_names(type(value))) is not None:
        children = [getattr(value, name) for name in names]
    else:
        children = value.values() if isinstance(value, dict) else value if isinstance(value, tuple | list) else ()
    for child in children:
        yield from _members(child)


class Decoder:
    """Reverses `encode`. Foreign objects come from the same place in `like`, or from one of the same name in it."""

    def __init__(self, arrays: dict[str, np.ndarray], like: Any = None) -> None:
        self.arrays = arrays
        self.classes = stored_classes()
        self.templates = [member for member in _members(like) if member is not None]

    def __call__(self, node: Any, like: Any = None) -> Any:
        """The value that `node` stands for."""
        match node:
            case {"array": name}:
                return jnp.asarray(self.arrays[name])
            case {"numpy": name}:
                return self.arrays[name][()]
            case {"random_key": name}:
                return jax.random.wrap_key_data(jnp.asarray(self.arrays[name]))
            case {"float": text}:
                return float(text)
            case {"range": bounds}:
                return range(*bounds)
            case {"tuple": items} | {"list": items}:
                likes = like if isinstance(like, tuple | list) and len(like) == len(items) else [None] * len(items)
                return (tuple if "tuple" in node else list)(map(self, items, likes))
            case {"dict": pairs}:
                likes = like if isinstance(like, dict) else {}
                return {self(key): self(child, likes.get(self(key))) for key, child in pairs}
            case {"class": name, "fields": fields}:
                return self._own(name, fields, like)
            case {"foreign": label}:
                return self._foreign(label, node, like)
            case None | bool() | int() | float() | str():
                return node
        raise InputError("its structure is damaged.")

    def _own(self, name: str, fields: dict[str, Any], like: Any) -> Any:
        kind = class_named(name, self.classes)
        if kind is None:
            raise InputError(f"it holds a {name!r:.60}, which this version does not know. Upgrade pensionjax.")
        return self._filled(kind, {RENAMED.get(f"{name}.{key}", key): node for key, node in fields.items()}, like)

    def _foreign(self, label: str, node: dict[str, Any], like: Any) -> Any:
        if like is None or _label(like) != label:
            like = next((template for template in self.templates if _label(template) == label), None)
        if like is None and "fields" in node and (imported := _imported(label, node)):
            return self._filled(imported, node["fields"], None)
        if like is None and "kind" in node:
            raise InputError(f"it holds your own {node['kind']!r:.60}, and code is never saved. {IMPORT_ADVICE}")
        if like is None:
            raise InputError(
                f"it holds your own {label!r:.60}, and code is never saved. "
                "In Python, pass load_run a rule or model of the same form as `like`. "
                "A part that has a `kind` needs only its file: pass --import FILE.py."
            )
        if "fields" in node:
            return self._filled(type(like), node["fields"], like)
        if "leaves" in node:
            leaves, structure = jax.tree.flatten(like)
            return structure.unflatten(self(*pair) for pair in zip(node["leaves"], leaves, strict=True))
        return like

    def _filled(self, kind: type, fields: dict[str, Any], like: Any) -> Any:
        templates = _declared_functions(kind) if like is None else {name: getattr(like, name, None) for name in fields}
        values = {name: self(node, templates.get(name)) for name, node in fields.items()}
        if dataclasses.is_dataclass(kind):
            values = _defaults(kind, values) | values
        if set(values) != set(field_names(kind) or ()):
            odd = ", ".join(sorted(set(values) ^ set(field_names(kind) or ())))
            raise InputError(f"its {kind.__name__} differs from the class of that name in the fields {odd:.200}.")
        if issubclass(kind, tuple):
            return tuple.__new__(kind, [values[name] for name in field_names(kind) or ()])
        instance = object.__new__(kind)
        for name, value in values.items():
            object.__setattr__(instance, name, value)
        return instance


def _imported(label: str, node: dict[str, Any]) -> type | None:
    """The newest imported part of a user's that `node` can stand for: by name and kind, or by kind and fields."""
    users = [part for part in named_parts(Part) if not is_built_in(part) and node.get("kind", part.kind) == part.kind]
    renamed = [
        part
        for part in users
        if "kind" in node and {"_terms", *(field_names(part) or ())} == {"_terms", *node["fields"]}
    ]
    return next(reversed([part for part in users if part.__name__ == label] or renamed), None)


def _declared_functions(kind: type) -> dict[str, Any]:
    """The functions that are the defaults of a class's fields."""
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return {field.name: field.default for field in fields if inspect.isfunction(field.default)}


def _defaults(kind: Any, given: dict[str, Any]) -> dict[str, Any]:
    """The defaults of fields that were added after a result was saved."""
    found = {}
    for field in dataclasses.fields(kind):
        if field.name not in given and not field.default is field.default_factory is dataclasses.MISSING:
            value = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
            found[field.name] = field.metadata.get("converter", lambda same: same)(value)
    return found
