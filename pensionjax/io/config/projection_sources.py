"""The files that a projection's config can name: its scenarios, and a provider's glide path."""

import dataclasses
from pathlib import Path
from typing import Any

from pensionjax.io.config.accumulation_sources import GLIDE_PATH
from pensionjax.io.config.sources import Source, register_source
from pensionjax.io.market_data.scenarios import ScenarioFile, read_scenarios
from pensionjax.io.scheme.glide_paths import read_glide_path
from pensionjax.projection.default_fund import risky_assets
from pensionjax.projection.strategies import GlidePath

register_source(
    Source(
        ScenarioFile,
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
        lambda path, model, **options: read_scenarios(path, **options),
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
    )
)


def _read_glide_path(path: Path, model: Any, **options: Any) -> GlidePath:
    return GlidePath.with_cash(read_glide_path(path, risky_assets(model), **options), model.held)


register_source(dataclasses.replace(GLIDE_PATH, part=GlidePath, read=_read_glide_path))
