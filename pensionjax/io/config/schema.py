"""The schema of configs, derived from the `parameter`, `setting` and `section` declarations of parts.

Pydantic checks the type of each value in one table. Ranges are left to the parts, which check themselves when built.
"""

import dataclasses
import functools
import importlib
import inspect
import sys
import types
import typing
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pydantic

from pensionjax.core.classes import is_built_in, kinds_below, named_parts, own_kind
from pensionjax.core.errors import ParameterError
from pensionjax.core.named import Named
from pensionjax.core.parts import Part, Spec, specs
from pensionjax.economy.scenarios import Scenarios

NONE = "none"  # TOML has no null
_SHAPES = ("a number", "a list of numbers", "a list of rows of numbers")
_WORDS: dict[Any, str] = {bool: "true or false", int: "a whole number", float: "a number", str: "text in quotes"}


@dataclasses.dataclass(frozen=True)
class Field:
    """One key of a config table. `types` are the members of its annotation, without None."""

    name: str
    spec: Spec
    types: tuple[Any, ...]
    optional: bool
    declaration: dataclasses.Field[Any]

    @property
    def required(self) -> bool:
        """Whether it has no default."""
        return self.declaration.default is self.declaration.default_factory is dataclasses.MISSING

    @property
    def default(self) -> Any:
        """Its default, or None."""
        if self.declaration.default_factory is not dataclasses.MISSING:
            return self.declaration.default_factory()
        return None if self.required else self.declaration.default

    @property
    def expected(self) -> str:
        """Its type, in words."""
        if self.spec.role == "section":
            return "a table"
        if self.spec.role == "parameter":
            return " or ".join(_SHAPES[min(n, 2)] for n in self.spec.ndim)
        if self.spec.choices:
            return listed(self.spec.choices)
        return " or ".join(_WORDS.get(member, "a list") for member in self.types)

    @property
    def limits(self) -> str:
        """Its range, in words."""
        bounds = [(name, getattr(self.spec, name)) for name in ("above", "at_least", "below", "at_most")]
        words = [
            f"{name.replace('_', ' ')} {bound:{',' if abs(bound) > 9999 else ''}}"
            for name, bound in bounds
            if bound is not None
        ]
        return ", ".join(["a decimal"] * self.spec.rate + words)

    @property
    def alternatives(self) -> dict[str, type[Part]]:
        """For a section, the parts that it can hold."""
        return alternatives(self.types)


def listed(choices: Iterable[Any]) -> str:
    """The names that a key may have, in words. The empty name is that of a part which needs no kind."""
    return "one of " + ", ".join(f'"{choice}"' for choice in choices if choice != "")


def _annotation(owner: type, field: dataclasses.Field[Any]) -> Any:
    if not isinstance(field.type, str):
        return field.type
    declarer = next(base for base in owner.__mro__ if field.name in inspect.get_annotations(base))
    holder = types.SimpleNamespace(__annotations__={field.name: field.type})
    return typing.get_type_hints(holder, vars(sys.modules[declarer.__module__]))[field.name]


@functools.cache
def fields(part: type[Part]) -> dict[str, Field]:
    """The keys of the table that describes `part`."""
    found = {}
    for field in dataclasses.fields(part):
        if "spec" in field.metadata:
            annotation = _annotation(part, field)
            is_union = typing.get_origin(annotation) in (typing.Union, types.UnionType)
            members = typing.get_args(annotation) if is_union else (annotation,)
            kept = tuple(member for member in members if member is not types.NoneType)
            optional = len(kept) < len(members) or field.default is None
            found[field.name] = Field(field.name, field.metadata["spec"], kept, optional, field)
    return found


def alternatives(bases: tuple[Any, ...]) -> dict[str, type[Part]]:
    """The parts at or below `bases` by kind. One that needs no kind is under the empty name."""
    roots = [base for base in bases if isinstance(base, type) and issubclass(base, Part)]
    if any(issubclass(Scenarios, root) for root in roots):
        importlib.import_module("pensionjax.io.market_data.scenarios")  # for the kind that only a file can give
    plain = next((root for root in roots if _stands_alone(root)), None)
    return ({} if plain is None else {"": plain}) | kinds_below(*roots)


def _stands_alone(root: type[Part]) -> bool:
    """Whether `root` is built as it is, with no kind. Otherwise it is only the interface of its subclasses."""
    if own_kind(root) or inspect.isabstract(root):
        return False
    below = named_parts(root)
    return not below or (bool(specs(root)) and not any(map(is_built_in, below)))


def _type(field: Field) -> Any:
    if field.spec.role == "section":
        members = [dict]
    elif field.spec.role == "parameter":
        members = [functools.reduce(lambda inner, _: list[inner], range(n), float) for n in field.spec.ndim]
    else:
        members = [member if member in _WORDS else tuple if _is_tuple(member) else Any for member in field.types]
    return functools.reduce(lambda left, right: left | right, members + [None] * field.optional)


def _is_tuple(annotation: Any) -> bool:
    return (typing.get_origin(annotation) or annotation) is tuple


@functools.cache
def _validator(part: type[Part]) -> type[pydantic.BaseModel]:
    declarations: dict[str, Any] = {
        f"field_{name}": (_type(field), pydantic.Field(None, alias=name)) for name, field in fields(part).items()
    }
    return pydantic.create_model(part.__name__, __config__=pydantic.ConfigDict(strict=True), **declarations)


def _tidy(field: Field, value: Any) -> Any:
    if field.optional and isinstance(value, str) and value.lower() == NONE and value not in field.spec.choices:
        return None
    if field.spec.role == "setting" and int in field.types and isinstance(value, float) and value.is_integer():
        return int(value)
    if field.spec.role == "setting" and isinstance(value, list):
        return tuple(value)
    return value


def typed(part: type[Part], table: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """The values of `table`, whose keys are all fields of `part`, after raising for one of the wrong type."""
    values = {name: _tidy(fields(part)[name], value) for name, value in table.items()}
    try:
        _validator(part).model_validate(values)
    except pydantic.ValidationError as error:
        name = str(error.errors()[0]["loc"][0])
        value = values[name]
        hint = ": write 0.06 for 6%" if isinstance(value, str) and value.endswith("%") else ""
        got = "a table" if isinstance(value, dict) else f"{value!r:.60}"
        raise ParameterError(prefix + name, f"must be {fields(part)[name].expected}{hint} (got {got})") from None
    return values


def all_keys(part: type[Part], prefix: str = "", seen: tuple[type, ...] = ()) -> Iterator[str]:
    """Every dotted key that can stand below `part`, whatever the kinds."""
    if issubclass(part, Named):
        yield from all_keys(part.of, f"{prefix}NAME.", seen)
    for name, field in fields(part).items():
        yield prefix + name
        for kind, alternative in field.alternatives.items():
            if kind:
                yield f"{prefix}{name}.kind"
            if alternative not in seen:
                yield from all_keys(alternative, f"{prefix}{name}.", (*seen, part))
