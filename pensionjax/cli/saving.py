"""A command's output folder, which keeps finished work until the result is written there."""

import contextlib
import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax.numpy as jnp

from pensionjax.analysis.checkpoints import JOB
from pensionjax.analysis.content import Story
from pensionjax.analysis.study import Study
from pensionjax.cli.console import tell
from pensionjax.cli.imports import imported
from pensionjax.core.code import code_digest
from pensionjax.core.errors import InputError
from pensionjax.io.config.studies import to_config
from pensionjax.io.saved.folders import CHECKPOINT, Checkpoint
from pensionjax.io.saved.runs import REPORT, provenance, require_room, result_folder, to_json
from pensionjax.report.files import write_story


def job_name(study: Study, *arguments: Any) -> str:
    """A name that is the same for two commands just if they compute the same."""
    job = [to_config(study), *arguments, str(jnp.result_type(float))]
    if users := code_digest(study):
        job += [users, imported()]
    return hashlib.sha256(to_json(job).encode()).hexdigest()[:16]


def checkpoint_in(out: Path, job: str, overwrite: bool) -> Checkpoint:
    """The checkpoint of `job` within its output folder, after raising if the result could not be saved there."""
    require_room(out, overwrite)
    begun = {record.parent.name for record in (out / CHECKPOINT).glob("*/*.npz") if not record.stem.startswith(JOB)}
    if job in begun:
        tell(f"Resuming from {out / CHECKPOINT}.")
    elif begun and not overwrite:
        raise InputError(
            f"{out}: holds the unfinished work of a different command. "
            "Repeat that command, choose another folder, or discard the work with --overwrite."
        )
    return Checkpoint(out / CHECKPOINT / job)


@contextlib.contextmanager
def reported_folder(out: Path, kind: str, study: Study, overwrite: bool, story: Story) -> Iterator[Path]:
    """A draft to fill, which then gains the figures and the page of `story` and takes the place of `out`."""
    with result_folder(out, kind, study, overwrite, **imported()) as draft:
        yield draft
        write_story(story, provenance(), draft)
    tell(f"\nSaved in {out}. Open {out / REPORT} to read it.")
