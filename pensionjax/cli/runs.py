"""The commands `run` and `report`."""

from pathlib import Path
from typing import Annotated

import typer

from pensionjax.analysis import study as studies
from pensionjax.cli import console
from pensionjax.cli.imports import warn_of_changes
from pensionjax.cli.options import (
    Changes,
    Config,
    Imports,
    Json,
    Out,
    Overwrite,
    Precision,
    PrecisionOption,
    prepare,
    start,
)
from pensionjax.cli.saving import checkpoint_in, job_name, reported_folder
from pensionjax.io.saved.folders import write_text
from pensionjax.io.saved.runs import REPORT, load_run, provenance, read_manifest, thinned, write_run
from pensionjax.report import terminal
from pensionjax.report.page import page
from pensionjax.report.story import story_of


def run(
    config: Config,
    changes: Changes = None,
    imports: Imports = None,
    out: Out = None,
    overwrite: Overwrite = False,
    all_paths: Annotated[bool, typer.Option("--all-paths", help="Save every kept history, however large.")] = False,
    as_json: Json = False,
    precision: PrecisionOption = Precision.auto,
) -> None:
    """Solve a model, cost its strategies and simulate outcomes."""
    study = start(config, changes, precision, imports, brief=True)
    if as_json and out is None:  # the summary needs no simulation
        with console.progress() as progress:
            solution = studies.solve_study(study, progress)
            summary, _ = studies.summarise(study, solution, progress)
            summary |= studies.cost_parts(study, solution)
        console.show_json(summary)
        return
    checkpoint = None if out is None else checkpoint_in(out, job_name(study), overwrite)
    with console.progress() as progress:
        result = studies.run(study, progress, checkpoint)
    story = story_of(result, provenance())
    if as_json:
        console.show_json(result.summary)
    else:
        console.show(terminal.summary(story))
    if out is not None:
        with reported_folder(out, "run", study, overwrite, story) as draft:
            write_run(result if all_paths else thinned(result), draft)


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A saved run.")],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help=f"By default DIR/{REPORT}.")] = None,
    overwrite: Overwrite = False,
    imports: Imports = None,
) -> None:
    """Write the HTML report of a saved run."""
    prepare(Precision.auto, imports)
    path, about = out or folder / REPORT, provenance() | read_manifest(folder)
    warn_of_changes(about)
    write_text(path, page(story_of(load_run(folder), about), about), overwrite)
    console.tell(f"Wrote {path}.")
