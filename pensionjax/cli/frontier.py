"""The command `frontier`."""

from typing import Annotated, Any

import numpy as np
import typer

from pensionjax.analysis import study as studies
from pensionjax.analysis.frontier import frontier as find
from pensionjax.cli import console
from pensionjax.cli.options import Changes, Config, Imports, Json, Out, Overwrite, Precision, PrecisionOption, start
from pensionjax.cli.saving import reported_folder
from pensionjax.io.saved.frames import write_tables
from pensionjax.io.saved.runs import provenance, require_room, write_run
from pensionjax.report import terminal
from pensionjax.report.story import story_of


def frontier(
    config: Config,
    points: Annotated[int, typer.Option(min=2, max=100, metavar="N", help="Rules on the frontier.")] = 7,
    changes: Changes = None,
    imports: Imports = None,
    out: Out = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
    precision: PrecisionOption = Precision.auto,
) -> None:
    """Fit a frontier of reward against risk, and add it to the report of a run."""
    study = start(config, changes, precision, imports)
    method: Any = study.method
    if out is not None:
        require_room(out, overwrite)
    with console.progress() as progress:
        found = find(study.model, method, points=points, key=study.seed, progress=progress)
        run = None if as_json and out is None else studies.run(study, progress)
    if as_json:
        console.show_json({name: np.asarray(values).tolist() for name, values in found.columns().items()})
    if run is None:
        return
    own = found.section(run)
    story = story_of(run, provenance())
    others = [section for section in story.sections if section.heading != own.heading]
    story = story._replace(sections=[own, *others])
    if not as_json:
        console.show(terminal.summary(story))
    if out is not None:
        with reported_folder(out, "run", study, overwrite, story) as draft:
            write_run(run, draft)
            write_tables(draft, found.tables())
