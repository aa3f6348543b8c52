"""The config sections that can name a file in place of their numbers. Readers are imported only when they are used.

A part says which of `_SOURCES` it is read by, in its attribute `from_file`.
"""

import dataclasses
import datetime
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


@dataclasses.dataclass(frozen=True)
class Source:
    """How a part is read from a file.

    Attributes:
        doc: what the file holds.
        supplies: the fields that come from the file, which a config may then not give.
        options: the meaning of each key that may stand beside `file`.
        reader: the name in `pensionjax.io` of the function that reads it.
        types: the type of each option that is not text or a whole number, such as `float` or `list[str]`.
        files: the options that name further files, which are found as `file` is.
        part: the class that is read.
    """

    doc: str
    supplies: tuple[str, ...]
    options: Mapping[str, str]
    reader: str
    types: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    files: tuple[str, ...] = ()
    part: Any = Part

    def read(self, path: Path, model: Any, **options: Any) -> Part:
        """The part in the file. `model` is None until the model has been built, as it is for a glide path."""
        if self.reader != "read_glide_path":
            return getattr(io, self.reader)(path, **options)
        found = io.read_glide_path(path, risky_assets(model), **options)
        return found if isinstance(found, self.part) else self.part.with_cash(found, family_of(model).assets(model))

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


SHEET = {"sheet": "The name of the workbook's sheet."}
_TABLE = {"table": "The number of the table, where nothing else tells them apart."}
COLUMNS = str | int | list[str] | dict[str, str | list[str]]

_SOURCES = {
    "life_table": Source(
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
        "read_life_table",
        types={"column": COLUMNS, "improvement_column": COLUMNS, "improvement": str},
        files=("improvement",),
    ),
    "zero_curve": Source(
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
        "read_zero_curve",
        types={"column": COLUMNS, "date": str | int | datetime.date},
    ),
    "career": Source(
        "A table of ages and salaries.",
        ("ages", "salaries"),
        {**SHEET, "column": "The column of salaries, by its heading or letter."},
        "read_career",
        types={"column": COLUMNS},
    ),
    "glide_path": Source(
        "A table of years to retirement, or of ages, and the weight of each asset.",
        ("years_to_retirement", "weights"),
        {
            **SHEET,
            "column": 'What columns mean, as {stock = "Global equity"}.',
            "retirement_age": "The age of retirement, for a table by age.",
        },
        "read_glide_path",
        types={"column": COLUMNS, "retirement_age": float},
    ),
    "scenarios": Source(
        "Market history or a generator's scenarios: a table, an npz or Parquet file, or a folder of tables.",
        ("names",),
        {
            "columns": 'The series to read, as {stock = "S&P 500"} or a list of headings. By default all.',
            "column": "One heading, in place of columns.",
            "values": 'What the numbers are: "returns", "gross", "log" or "index".',
            "units": 'Whether they are "decimal" or "percent".',
            "money": 'Whether they are "real" or "nominal".',
            "frequency": 'Whether they are "yearly", "quarterly" or "monthly".',
            "sheet": "The name of the workbook's sheet.",
            "date_column": "The column of dates or periods, if its name is unusual.",
            "risk_free_rate": "The sure yearly return of one more asset, 'cash'.",
            "held_out": "What is kept from fitting: a share of the scenarios, or a span of history as [1970, 2020].",
            "sampling": 'How history becomes scenarios: "bootstrap", "windows" or "var".',
            "block_years": "The mean length of the bootstrap's blocks.",
            "years": "The first and last year of history to read, as [1926, 2020].",
            "price_file": "A file of price levels, which gives history its inflation.",
            "price_column": "The column of price levels, in price_file or else in the file itself.",
            "scenario_column": "The column that numbers the scenarios, if its name is unusual.",
            "rows": 'Whether the rows of a grid without labels are "scenarios" or "periods".',
        },
        "read_scenarios",
        types={
            "columns": dict[str, str] | list[str] | list[list[str]],
            "risk_free_rate": float,
            "held_out": float | list[int],
            "block_years": float,
            "years": list[int],
            "column": str,
            "date_column": str,
            "price_file": str,
            "price_column": str,
            "scenario_column": str,
        },
        files=("price_file",),
    ),
}


def source_of(parts: Iterable[type[Part]]) -> Source | None:
    """The source of whichever of `parts` can be read from a file. Of a user's subclass and its base, it is the base."""
    readable = (part for part in parts if is_built_in(part) and hasattr(part, "from_file"))
    return next((dataclasses.replace(_SOURCES[part.from_file], part=part) for part in readable), None)  # pyright: ignore
