"""Figures and reports as files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax.numpy as jnp

from pensionjax.analysis.content import Story, file_stem
from pensionjax.analysis.study import Run
from pensionjax.core.errors import InputError
from pensionjax.io.saved.folders import write_text
from pensionjax.io.saved.runs import REPORT, provenance
from pensionjax.io.text import PathLike
from pensionjax.report.page import page
from pensionjax.report.story import story_of


def write_report(run: Run, path: PathLike, overwrite: bool = False) -> None:
    """Write the report of a run as one self-contained HTML page.

    Args:
        run: what `pensionjax.run` or `load_run` returns.
        path: the file to write.
        overwrite: whether to replace a file that is there. Otherwise that is an error.
    """
    if not isinstance(run, Run):
        raise InputError(f"Expected a Run, such as pensionjax.run returns, but got {type(run).__name__}.")
    about = provenance(jnp.result_type(run.solution.certainty_equivalent))
    write_text(path, page(story_of(run, about), about), overwrite)


def write_story(story: Story, about: Mapping[str, Any], draft: Path) -> None:
    """Put the figures and the page of `story` in a draft folder."""
    from pensionjax.report.charts import png

    (draft / "figures").mkdir()
    for position, chart in enumerate(story.charts, 1):
        path = draft / "figures" / f"{file_stem(chart.name)}.png"
        (path.with_stem(f"{path.stem}_{position}") if path.exists() else path).write_bytes(png(chart))
    (draft / REPORT).write_text(page(story, about), "utf-8")
