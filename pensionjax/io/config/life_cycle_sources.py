"""The file that a life cycle's config can name: a salary profile."""

from pathlib import Path
from typing import Any

from pensionjax.io.config.sources import Source, register_source
from pensionjax.life_cycle import TabulatedCareer


def _read_career(path: Path, model: Any, **options: Any) -> TabulatedCareer:
    from pensionjax.io.scheme.careers import read_career

    return read_career(path, **options)


register_source(
    Source(
        TabulatedCareer,
        "A table of ages and salaries.",
        ("ages", "salaries"),
        {"sheet": "The name of the workbook's sheet.", "column": "The column of salaries, by its heading or letter."},
        _read_career,
        types={"column": str | int | list[str] | dict[str, str | list[str]]},
    )
)
