"""The file that an accumulation config can name: a provider's glide path."""

from pensionjax.accumulation import GlidePath
from pensionjax.io.config.sources import COLUMNS, SHEET, Source, register_source
from pensionjax.io.scheme.glide_paths import read_glide_path

GLIDE_PATH = Source(
    GlidePath,
    "A table of years to retirement, or of ages, and the weight of each asset.",
    ("years_to_retirement", "weights"),
    {
        **SHEET,
        "column": 'What columns mean, as {stock = "Global equity"}.',
        "retirement_age": "The age of retirement, for a table by age.",
    },
    lambda path, model, **options: read_glide_path(path, model.market.assets, **options),
    types={"column": COLUMNS, "retirement_age": float},
)
register_source(GLIDE_PATH)
