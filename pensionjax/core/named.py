"""Any number of parts of one class, under names that the user chooses: a household's accounts, say."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import equinox as eqx

from pensionjax.core.errors import ParameterError
from pensionjax.core.parts import Condition, Part, Spec

_RESERVED = ("names", "parts", "items", "kind", "conditions", "of")


class Named(Part):
    """Parts by name, in order. Each is an attribute, so a key such as `accounts.pension.initial` is a path as any is.

    Attributes:
        of: the class of the parts.
    """

    of: ClassVar[type[Part]]
    names: tuple[str, ...] = eqx.field(static=True)
    parts: tuple[Any, ...]

    def __init__(self, parts: Mapping[str, Part]) -> None:
        self.names, self.parts = tuple(parts), tuple(parts.values())

    def conditions(self) -> Iterator[Condition]:
        """Each is of the right class, under a name that can stand in a key."""
        for name, part in self.items():
            is_plain = isinstance(name, str) and bool(re.fullmatch(r"[^\W\d_]\w*", name)) and name not in _RESERVED
            problem = f"needs another name: letters, digits and _, from a letter on, and none of {', '.join(_RESERVED)}"
            if not is_plain or not isinstance(part, self.of):
                raise ParameterError(str(name), f"must be a {self.of.__name__}" if is_plain else problem)
        yield from ()

    def items(self) -> Iterator[tuple[str, Any]]:
        """Each name, with its part."""
        return zip(self.names, self.parts, strict=True)

    def __getattr__(self, name: str) -> Any:
        if name in _RESERVED or name.startswith("_") or name not in self.names:
            raise AttributeError(name)
        return self.parts[self.names.index(name)]

    def _specs(self) -> dict[str, Spec]:
        return dict.fromkeys(self.names, Spec("section", ""))

    def _changed(self, fields: Mapping[str, Any]) -> "Named":
        return type(self)(dict(self.items()) | dict(fields))


def named(doc: str, collection: type[Named]) -> Any:
    """Declare an optional section of this `collection`, which is given as a dict of parts by name."""

    def converted(given: Any) -> Any:
        return (collection(given) if given else None) if isinstance(given, Mapping) else given

    return eqx.field(converter=converted, default=None, kw_only=True, metadata={"spec": Spec("section", doc)})


def items_of(collection: Named | None) -> dict[str, Any]:
    """The parts of a `collection` by name, or none."""
    return {} if collection is None else dict(collection.items())
