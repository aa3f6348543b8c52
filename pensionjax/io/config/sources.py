"""The config sections that can name a file in place of their numbers."""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from pensionjax.accumulation import GlidePath
from pensionjax.core.parts import Part
from pensionjax.economy.curve import ZeroCurve
from pensionjax.economy.mortality import LifeTable
from pensionjax.io.life_tables.reader import read_life_table
from pensionjax.io.tables.readers import read_glide_path, read_zero_curve


class Source(NamedTuple):
    """How `part` is read: `read(path, model, **options)` gives the fields in `supplies`."""

    part: type[Part]
    doc: str
    supplies: tuple[str, ...]
    options: Mapping[str, str]
    read: Callable[..., Part]


_SHEET = {"sheet": "The name of the workbook's sheet."}

SOURCES = (
    Source(
        LifeTable,
        "A life table from the SOA, the HMD, the ONS or the US SSA, or a plain one.",
        ("first_age", "qx"),
        {
            "sex": "Which sex to read from the life table.",
            "year": "Which year or period to read from the life table.",
            **_SHEET,
            "table": "The number of the table, where nothing else tells them apart.",
            "select_age": "The age at selection, in a select-and-ultimate table.",
        },
        lambda path, model, **choices: read_life_table(path, **choices),
    ),
    Source(
        ZeroCurve,
        "A table of maturities and zero rates or discount factors.",
        ("maturities", "rates"),
        {"compounding": "How the file's rates compound: continuous, annual or semiannual.", **_SHEET},
        lambda path, model, **options: read_zero_curve(path, **options),
    ),
    Source(
        GlidePath,
        "A table of years to retirement and the weight of each asset.",
        ("years_to_retirement", "weights"),
        _SHEET,
        lambda path, model, **options: read_glide_path(path, model.market.assets, **options),
    ),
)


def source_of(parts: Iterable[type[Part]]) -> Source | None:
    """The source of whichever of `parts` can be read from a file."""
    candidates = list(parts)
    return next((source for source in SOURCES if source.part in candidates), None)
