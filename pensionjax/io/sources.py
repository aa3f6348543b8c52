"""The config sections that can name a file in place of their numbers."""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from pensionjax.core.parts import Part


class Source(NamedTuple):
    """How `part` is read: `read(path, model, **options)` gives the fields in `supplies`."""

    part: type[Part]
    doc: str
    supplies: tuple[str, ...]
    options: Mapping[str, str]
    read: Callable[..., Part]


SOURCES: tuple[Source, ...] = ()


def source_of(parts: Iterable[type[Part]]) -> Source | None:
    """The source of whichever of `parts` can be read from a file."""
    candidates = list(parts)
    return next((source for source in SOURCES if source.part in candidates), None)
