"""The registry of config sections that can name a file in place of their numbers.

A module `NAME_sources` beside this one registers those of the model in the package NAME. It and the readers are
imported only when they may be needed.
"""

import dataclasses
import datetime
import functools
import importlib
import pkgutil
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import pydantic

from pensionjax.core.errors import ParameterError
from pensionjax.core.parts import Part
from pensionjax.economy.curve import ZeroCurve
from pensionjax.economy.mortality import LifeTable


@dataclasses.dataclass(frozen=True)
class Source:
    """How a part is read from a file.

    Attributes:
        part: the class that is read.
        doc: what the file holds.
        supplies: the fields that come from the file, which a config may then not give.
        options: the meaning of each key that may stand beside `file`.
        read: `read(path, model, **options)` gives the part. `model` is None until the model has been built.
        types: the type of each option that is not text or a whole number, such as `float` or `list[str]`.
        files: the options that name further files, which are found as `file` is.
    """

    part: type[Part]
    doc: str
    supplies: tuple[str, ...]
    options: Mapping[str, str]
    read: Callable[..., Part]
    types: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    files: tuple[str, ...] = ()

    def checked(self, options: Mapping[str, Any], prefix: str, locate: Callable[[str, str], Path]) -> dict[str, Any]:
        """A section's options, each of its own type. `locate(key, name)` finds the file named at a dotted key."""
        for name, value in options.items():
            try:
                pydantic.TypeAdapter(self.types.get(name, str | int)).validate_python(value, strict=True)
            except pydantic.ValidationError:
                expected = "of another type" if name in self.types else "text or a whole number"
                raise ParameterError(
                    prefix + name, f"must be {expected} (got {value!r:.60}). {self.options[name]}"
                ) from None
        return {
            name: locate(prefix + name, value) if name in self.files and isinstance(value, str) else value
            for name, value in options.items()
        }


_SOURCES: dict[type[Part], Source] = {}


def register_source(source: Source) -> None:
    """Let any section that can hold `source.part` name a file."""
    _SOURCES[source.part] = source


@functools.cache
def _models_with_sources() -> list[str]:
    names = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])]
    return [name.removesuffix("_sources") for name in names if name.endswith("_sources")]


def import_sources() -> None:
    """Register the sources of the models that have been imported, with any parts that only a file can give."""
    for name in _models_with_sources():
        if f"pensionjax.{name}" in sys.modules:
            importlib.import_module(f"{__package__}.{name}_sources")


def source_of(parts: Iterable[type[Part]]) -> Source | None:
    """The source of whichever of `parts` can be read from a file."""
    import_sources()
    return next((_SOURCES[part] for part in parts if part in _SOURCES), None)


def _read_life_table(path: Path, model: Any, **choices: Any) -> LifeTable:
    from pensionjax.io.life_tables.reader import read_life_table

    return read_life_table(path, **choices)


def _read_zero_curve(path: Path, model: Any, **options: Any) -> ZeroCurve:
    from pensionjax.io.market_data.curves import read_zero_curve

    return read_zero_curve(path, **options)


SHEET = {"sheet": "The name of the workbook's sheet."}
_TABLE = {"table": "The number of the table, where nothing else tells them apart."}
COLUMNS = str | int | list[str] | dict[str, str | list[str]]

register_source(
    Source(
        LifeTable,
        "A life table of death rates, survivors or central rates, as its publisher gives it.",
        ("first_age", "qx"),
        {
            "sex": "Which sex to read from the life table.",
            "year": "Which year or period to read from the life table.",
            **SHEET,
            **_TABLE,
            "column": "The column to read, by its heading or letter.",
            "select_age": "The age at selection, in a select-and-ultimate table.",
            "measure": 'What the column holds, if the file does not say: "qx", "px", "lx", "mx" or "mu".',
            "unit": 'The unit of the rates, if the file does not say, such as "per 1000".',
            "birth_year": "The year of birth of the cohort, from an improvement scale or a table of years.",
            "improvement": "A file with a scale of mortality improvement, by age or by age and year.",
            "base_year": "The calendar year of the life table, from which the scale applies.",
            "improvement_sheet": "The sheet of the scale.",
            "improvement_column": "The column of the scale.",
            "improvement_unit": 'The unit of the scale, such as "percent".',
        },
        _read_life_table,
        types={"column": COLUMNS, "improvement_column": COLUMNS, "improvement": str},
        files=("improvement",),
    )
)
register_source(
    Source(
        ZeroCurve,
        "A table of maturities and zero rates, discount factors or par yields.",
        ("maturities", "rates"),
        {
            "compounding": "How the file's rates compound: continuous, annual, semiannual, quarterly or monthly.",
            **SHEET,
            "column": "The curve to read, such as a currency.",
            "date": "The date of the curve, such as 2025-03-31.",
            **_TABLE,
            "quoted": 'What the numbers are, if the file does not say: "zero", "discount" or "par".',
            "unit": 'The unit of the rates, if the file does not say: "decimal", "percent" or "bp".',
        },
        _read_zero_curve,
        types={"column": COLUMNS, "date": str | int | datetime.date},
    )
)
