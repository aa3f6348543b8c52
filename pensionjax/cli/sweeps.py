"""The command `sweep`."""

import contextlib
import hashlib
import re
import shutil
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from pensionjax.analysis import sweeps
from pensionjax.analysis.content import Listing, Section, Story, number
from pensionjax.cli import console
from pensionjax.cli.imports import imported
from pensionjax.cli.options import (
    Changes,
    Config,
    Imports,
    Json,
    Out,
    Overwrite,
    Precision,
    PrecisionOption,
    parse_value,
    split_assignment,
    start,
)
from pensionjax.cli.saving import checkpoint_in, job_name
from pensionjax.core.errors import InputError, SolverError
from pensionjax.io.config.schema import NONE
from pensionjax.io.saved.frames import write_csv
from pensionjax.io.saved.runs import read_manifest, result_folder
from pensionjax.report import terminal

if TYPE_CHECKING:
    import pandas as pd

TABLE = "sweep.csv"
_PRINTED_ROWS, _PRINTED_COLUMNS = 20, 4


def _values(key: str, text: str) -> list[Any]:
    if span := re.fullmatch(r"\s*([^:,]+):([^:,]+):\s*(\d{1,15})\s*", text):
        first, last, count = parse_value(span[1]), parse_value(span[2]), int(span[3])
        if not (isinstance(first, int | float) and isinstance(last, int | float) and 1 <= count <= sweeps.MAX_POINTS):
            raise InputError(
                f"--vary {key} needs FIRST:LAST:COUNT in numbers, with at most {sweeps.MAX_POINTS:,} values."
            )
        values = [float(f"{value:.14g}") for value in np.linspace(first, last, count).tolist()]
        return list(map(int, values)) if all(value.is_integer() for value in values) else values
    try:
        values = tomllib.loads(f"values = [{text}]")["values"]
    except (ValueError, RecursionError):
        values = list(map(parse_value, text.split(",")))
    return [None if value == NONE else value for value in values]


def parse_vary(options: Sequence[str]) -> dict[str, list[Any]]:
    """The values of each key in the --vary options."""
    vary = {}
    for option in options:
        key, text = split_assignment("--vary", option, "preferences.risk_aversion=2,4,6")
        if key in vary:
            raise InputError(f"--vary has {key} twice. Give all its values in one list.")
        vary[key] = _values(key, text)
    return vary


def _checksum(table: Path) -> str | None:
    with contextlib.suppress(OSError):
        return hashlib.sha256(table.read_bytes()).hexdigest()
    return None


def _manifest_of(out: Path, job: str) -> dict[str, Any] | None:
    """That of the result in `out`, if it is this job's."""
    with contextlib.suppress(InputError):
        return manifest if (manifest := read_manifest(out)).get("job") == job else None
    return None


def _story(table: "pd.DataFrame", keys: list[str], title: str) -> Story:
    results = [name for name in table if name not in (*keys, "error", "status", "message")]
    failed, shown = table.loc[table["status"] != "ok"], results[:_PRINTED_COLUMNS]
    rows = [
        [*(str(row[key]) for key in keys), *(number(row[name], 6) for name in shown)]
        for row in table.head(_PRINTED_ROWS).to_dict("records")
    ]
    partial = len(table) > len(rows) or results != shown
    text = f"The first {len(rows)} points and {len(shown)} results. --out and --json give all." * partial
    sections = [Section("Results", text, (), Listing([*keys, *shown], rows, 0))]
    if len(failed):
        points = failed.head(_PRINTED_ROWS).to_dict("records")
        reasons = [[", ".join(str(row[key]) for key in keys), row["message"]] for row in points]
        sections.append(Section("Failed points", "", (), Listing(["Point", "Reason"], reasons, 2)))
    return Story(title or "Sweep", f"{len(table) - len(failed):,} of {len(table):,} points were solved.", (), sections)


def sweep(
    config: Config,
    vary: Annotated[
        list[str],
        typer.Option(metavar="KEY=V1,V2,...", help="A key's values, or KEY=FIRST:LAST:COUNT. Repeatable."),
    ],
    paired: Annotated[bool, typer.Option("--paired", help="Read lists side by side, not in all combinations.")] = False,
    chunk_size: Annotated[int | None, typer.Option(min=1, metavar="N", help="Points between checkpoints.")] = None,
    changes: Changes = None,
    imports: Imports = None,
    out: Out = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
    precision: PrecisionOption = Precision.auto,
) -> None:
    """Solve at many values. With --out, a killed sweep resumes."""
    study, values = start(config, changes, precision, imports), parse_vary(vary)
    job = job_name(study, vary, paired, chunk_size)
    if out is not None and not overwrite and not as_json and (manifest := _manifest_of(out, job)) is not None:
        if manifest.get("checksum", "") != _checksum(out / TABLE):
            raise InputError(
                f"{out / TABLE}: is missing, cut short or changed since it was written, or has no checksum to tell. "
                "Solve it again with --overwrite."
            )
        console.tell(f"This sweep is finished already: see {out / TABLE}.")
        return
    checkpoint = None if out is None else checkpoint_in(out, job, overwrite)
    with console.progress() as progress:
        table = sweeps.sweep(
            study, values, product=not paired, chunk_size=chunk_size, progress=progress, checkpoint=checkpoint
        )
    statuses = list(table["status"])
    if "ok" not in statuses:
        if checkpoint is not None:
            shutil.rmtree(checkpoint.folder, ignore_errors=True)
        error = InputError if statuses[0] == "invalid_input" else SolverError
        raise error(f"No point could be solved. At the first: {table['message'][0]}")
    if as_json:
        console.show_json(table.to_dict("list"))
    else:
        console.show(terminal.summary(_story(table, list(values), study.title)))
    if out is not None:
        about = {"job": job, "vary": vary, "paired": paired, "checksum": lambda draft: _checksum(draft / TABLE)}
        with result_folder(out, "sweep", study, overwrite, **about, **imported()) as draft:
            write_csv(draft / TABLE, dict(table))
        console.tell(f"\nSaved in {out / TABLE}.")
