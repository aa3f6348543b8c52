"""The config sections that can name a file in place of their numbers. Readers are imported only when they are used.

A part says which of `_SOURCES` it is read by, in its attribute `from_file`.
"""

import dataclasses
import inspect
import re
import typing
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import pydantic

from pensionjax import io
from pensionjax.analysis.strategies import risky_assets
from pensionjax.core.classes import is_built_in
from pensionjax.core.errors import ParameterError
from pensionjax.core.parts import Part
from pensionjax.core.registry import family_of
from pensionjax.io.text import PathLike


@dataclasses.dataclass(frozen=True)
class Source:
    """How a part is read from a file. The keys that may stand beside `file` are its reader's keywords."""

    doc: str  # what the file holds
    supplies: tuple[str, ...]  # the fields that come from the file, which a config may then not give
    reader: str  # the name in `pensionjax.io` of the function that reads it
    part: Any = Part

    @property
    def options(self) -> dict[str, str]:
        """The meaning of each key, as the reader's docstring gives it."""
        reader = getattr(io, self.reader)
        docs = dict(re.findall(r"^    (\w+): (.*(?:\n {8}.*)*)", inspect.getdoc(reader) or "", re.M))
        return {name: " ".join(docs.get(name, "").split()) for name in reader.__kwdefaults__}

    def read(self, path: Path, model: Any, **options: Any) -> Part:
        """The part in the file. `model` is None until the model has been built, as it is for a glide path."""
        if self.reader != "read_glide_path":
            return getattr(io, self.reader)(path, **options)
        found = io.read_glide_path(path, risky_assets(model), **options)
        return found if isinstance(found, self.part) else self.part.with_cash(found, family_of(model).assets(model))

    def checked(self, options: Mapping[str, Any], prefix: str, locate: Callable[[str, str], Path]) -> dict[str, Any]:
        """A section's options, each of its own type. `locate(key, name)` finds the file named at a dotted key."""
        found, types = dict(options), typing.get_type_hints(getattr(io, self.reader))
        for name, value in options.items():
            is_plain = types[name] in (str | None, int | None, int | str | None)
            try:
                pydantic.TypeAdapter(str | int if is_plain else types[name]).validate_python(value, strict=True)
            except pydantic.ValidationError:
                expected = "text or a whole number" if is_plain else "of another type"
                problem = f"must be {expected} (got {value!r:.60}). Its meaning: {self.options[name]}"
                raise ParameterError(prefix + name, problem) from None
            if types[name] == PathLike | None:
                found[name] = locate(prefix + name, value)
        return found


_SOURCES = {
    "life_table": Source(
        "A life table of death rates, survivors or central rates, as its publisher gives it.",
        ("first_age", "qx"),
        "read_life_table",
    ),
    "zero_curve": Source(
        "A table of maturities and zero rates, discount factors or par yields.",
        ("maturities", "rates"),
        "read_zero_curve",
    ),
    "career": Source("A table of ages and salaries.", ("ages", "salaries"), "read_career"),
    "glide_path": Source(
        "A table of years to retirement, or of ages, and the weight of each asset.",
        ("years_to_retirement", "weights"),
        "read_glide_path",
    ),
    "scenarios": Source(
        "Market history or a generator's scenarios: a table, an npz or Parquet file, or a folder of tables.",
        ("names",),
        "read_scenarios",
    ),
}


def source_of(parts: Iterable[type[Part]]) -> Source | None:
    """The source of whichever of `parts` can be read from a file. Of a user's subclass and its base, it is the base."""
    readable = (part for part in parts if is_built_in(part) and hasattr(part, "from_file"))
    return next((dataclasses.replace(_SOURCES[part.from_file], part=part) for part in readable), None)  # pyright: ignore
