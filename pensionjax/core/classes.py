"""Questions about classes, users' included: which exist, what they are called and what they change."""

import inspect
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

from pensionjax.core.parts import Condition, Part

IMPORT_ADVICE = "If a file of yours defines it, pass --import FILE.py, or in Python import that file first."


def is_built_in(thing: Any) -> bool:
    """Whether pensionjax defines this class or function."""
    return str(getattr(thing, "__module__", "")).partition(".")[0] == "pensionjax"


def own_kind(part_type: type) -> str:
    """The `kind` that the class itself states, or "". An inherited one names the base, not this class."""
    kind = vars(part_type).get("kind", "")
    return kind if isinstance(kind, str) and issubclass(part_type, Part) else ""


def descendants(base: type) -> Iterator[type]:
    """`base`, and every class below it that has been defined so far."""
    yield base
    for child in type.__subclasses__(base):
        yield from descendants(child)


def named_parts(*bases: type) -> list[type[Part]]:
    """The concrete classes at or below `bases` that have a kind of their own, oldest first."""
    found = dict.fromkeys(part for base in bases for part in descendants(base))
    named = [part for part in found if own_kind(part) and not inspect.isabstract(part)]
    return sorted(named, key=lambda part: part._serial)


def kinds_below(*bases: type) -> dict[str, type[Part]]:
    """`named_parts` by kind. Of classes that share a kind, as after running a notebook's cell again, the newest."""
    return {part.kind: part for part in named_parts(*bases)}


def _is_behaviour(member: Any) -> bool:
    is_method = callable(member) and not isinstance(member, type)
    return is_method or isinstance(member, property | cached_property | staticmethod | classmethod)


def changed_methods(part: Any) -> set[str]:
    """The methods and properties that a user's classes override or add in `part`.

    What pensionjax's own subclasses define is left out, and so are `conditions` and double-underscore names other
    than `__call__`. A plain value that replaces a method or a property counts. `part` is an instance or a class.
    """
    lineage = (part if isinstance(part, type) else type(part)).__mro__
    changed = set()
    for owner in lineage:
        if is_built_in(owner) or owner in Part.__mro__:
            continue
        declared = inspect.get_annotations(owner)
        for name in {*vars(owner), *declared}:
            is_hidden = any(
                name in vars(earlier) for earlier in lineage[: lineage.index(owner)] if is_built_in(earlier)
            )
            if is_hidden or name == "conditions" or (name.startswith(("__", "_abc_")) and name != "__call__"):
                continue
            if any(_is_behaviour(vars(each).get(name)) for each in lineage[lineage.index(owner) :]):
                changed.add(name)
    return changed


def overridden_methods(part: Any) -> set[str]:
    """Those of `changed_methods` that replace one of pensionjax's own."""
    lineage = (part if isinstance(part, type) else type(part)).__mro__
    return {name for name in changed_methods(part) if any(name in vars(base) for base in lineage if is_built_in(base))}


def unchanged(key: str, part: Any, names: Iterable[str], reason: str) -> Condition:
    """The condition that there are no `names`: methods of the `part` at `key` that would be ignored for `reason`."""
    listed = ", ".join(f"`{name}`" for name in sorted(names))
    problem = f"is a {type(part).__name__} with its own {listed}, which would be ignored: {reason}"
    return Condition(key, not listed, problem)
