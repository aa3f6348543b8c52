"""The commands `sensitivity`, `design` and `benchmark`."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import typer

from pensionjax import io
from pensionjax.analysis import sensitivities
from pensionjax.analysis.benchmark import benchmark as time_jobs
from pensionjax.analysis.benchmark import is_fitted
from pensionjax.analysis.content import Listing, Section, Story, number
from pensionjax.analysis.design import design as find_design
from pensionjax.analysis.design import designer_of
from pensionjax.analysis.strategies import risky_assets
from pensionjax.cli import console
from pensionjax.cli.files import (
    Column,
    DateOrder,
    Defaults,
    ProviderColumn,
    ProviderSheet,
    RetirementAge,
    Sheet,
    ValuationDate,
    Where,
    parse_defaults,
    parse_where,
    tell,
)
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
from pensionjax.cli.saving import reported_folder
from pensionjax.core.errors import InputError
from pensionjax.core.registry import model_types
from pensionjax.core.trees import replace
from pensionjax.io.config.studies import example_of, load_config
from pensionjax.io.records import recording
from pensionjax.io.saved.frames import write_tables
from pensionjax.io.saved.runs import provenance, require_room, write_json
from pensionjax.report import terminal
from pensionjax.report.analyses import sensitivity_story


def sensitivity(
    config: Config,
    changes: Changes = None,
    imports: Imports = None,
    keys: Annotated[
        list[str] | None, typer.Option("--parameter", metavar="KEY", help="Only this parameter. Repeatable.")
    ] = None,
    top: Annotated[int, typer.Option(min=1, metavar="N", help="Parameters printed for each result.")] = 8,
    forward: Annotated[bool, typer.Option("--forward", help="Use forward mode, which needs less memory.")] = False,
    out: Out = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
    precision: PrecisionOption = Precision.auto,
) -> None:
    """Differentiate every result in every parameter, and rank them."""
    study = start(config, changes, precision, imports, brief=True)
    if out is not None:
        require_room(out, overwrite)
    with console.progress() as progress:
        progress("Differentiating", 0, 1)
        found = sensitivities.sensitivity(study, keys, mode="forward" if forward else "reverse")
    if as_json:
        console.show_json(found.derivatives)
        for name, reason in found.omitted.items():
            console.tell(f"{name} is left out: {reason}.")
    else:
        console.show(terminal.summary(sensitivity_story(found, study, top), bars=True))
    if out is not None:
        with reported_folder(out, "sensitivity", study, overwrite, sensitivity_story(found, study)) as draft:
            write_json(draft / "summary.json", found.derivatives)
            write_tables(draft, {"sensitivities": dict(found.to_frame())})


def design(
    config: Config,
    members: Annotated[Path, typer.Argument(metavar="MEMBERS", help="A table of members.")],
    provider: Annotated[Path | None, typer.Option(metavar="FILE", help="A glide path to compare with.")] = None,
    fee: Annotated[float | None, typer.Option(metavar="X", help="The yearly fee, as 0.005.")] = None,
    provider_fee: Annotated[float | None, typer.Option(metavar="X", help="The provider's, if it differs.")] = None,
    target: Annotated[float | None, typer.Option(metavar="X", help="A replacement ratio to aim at, as 0.3.")] = None,
    max_shortfall: Annotated[
        float | None, typer.Option(metavar="X", help="A limit on the mean chance of missing it, as 0.25.")
    ] = None,
    iterations: Annotated[int | None, typer.Option(min=1, metavar="N", help="Gradient steps.")] = None,
    optima: Annotated[
        bool | None,
        typer.Option("--optima/--no-optima", help="Fit each member's own best rule, where only ascent can."),
    ] = None,
    column: Column = None,
    sheet: Sheet = None,
    where: Where = None,
    defaults: Defaults = None,
    retirement_age: RetirementAge = None,
    valuation_date: ValuationDate = None,
    date_order: DateOrder = None,
    provider_column: ProviderColumn = None,
    provider_sheet: ProviderSheet = None,
    changes: Changes = None,
    imports: Imports = None,
    out: Out = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
    precision: PrecisionOption = Precision.auto,
) -> None:
    """Find the one glide path that serves a membership best."""
    study = start(config, changes, precision, imports)
    designer = designer_of(study.model)
    if fee is not None:
        study = dataclasses.replace(study, model=replace(study.model, {designer.fee_key(study.model): fee}))
    if provider is None and provider_fee is not None:
        raise InputError("--provider-fee needs --provider.")
    assets, rival = risky_assets(study.model), None
    if provider is None and (provider_column or provider_sheet):
        raise InputError("--provider-column and --provider-sheet need --provider.")
    with recording() as records:
        people = io.read_members(
            members,
            sheet=sheet,
            where=parse_where(where),
            column=column,
            defaults=parse_defaults(defaults),
            retirement_age=retirement_age,
            valuation_date=valuation_date,
            date_order=date_order,
        )
        if provider is not None:
            rival = io.read_glide_path(
                provider, assets, sheet=provider_sheet, column=provider_column, retirement_age=retirement_age
            )
    for record in records:
        tell(record)
    study = dataclasses.replace(study, readings=(*study.readings, *(record.to_json() for record in records)))
    if out is not None:
        require_room(out, overwrite)
    options: dict[str, Any] = {"target": target, "max_shortfall": max_shortfall, "provider_fee": provider_fee}
    options["iterations"] = iterations
    with console.progress() as progress:
        found = find_design(
            study.model, people, provider=rival, key=study.seed, progress=progress, optima=optima, **options
        )
    summary, story = found.summary() | {"options": options}, found.story(study.title, options)
    if as_json:
        console.show_json(summary)
    else:
        console.show(terminal.summary(story))
    if out is not None:
        with reported_folder(out, "design", study, overwrite, story) as draft:
            write_json(draft / "summary.json", summary)
            write_tables(draft, found.tables())


def benchmark(
    configs: Annotated[
        list[str] | None, typer.Argument(metavar="[CONFIG]...", help="By default, each model with a grid.")
    ] = None,
    paths: Annotated[int, typer.Option(min=4, metavar="N", help="Paths in the simulation.")] = 100_000,
    points: Annotated[int, typer.Option(min=1, max=1_000_000, metavar="N", help="Points in the sweep.")] = 200,
    imports: Imports = None,
    as_json: Json = False,
    precision: PrecisionOption = Precision.auto,
) -> None:
    """Time the main jobs on this machine's CPU, GPUs or TPUs."""
    prepare(precision, imports, cache=False)  # so that first runs are cold on every machine
    studies = {config: load_config(config) for config in configs or filter(None, map(example_of, model_types()))}
    studies = {config: study for config, study in studies.items() if configs or not is_fitted(study)}
    with console.progress() as progress:
        timings = time_jobs(studies, paths=paths, points=points, progress=progress)
    about = provenance()
    if as_json:
        console.show_json(about | {"timings": [timing._asdict() for timing in timings]})
        return
    rows = [[config, job, number(first, 3), number(warm, 3)] for config, job, first, warm in timings]
    listing = Listing(["Config", "Job", "First", "Warm"], rows, 2)
    section = Section(
        "Seconds",
        "A first run includes compilation. An accelerator should gain on the wide jobs, not on one small solve.",
        (),
        listing,
    )
    device = f"{about['device']['count']} × {about['device']['kind']}"
    machine = f"{about['precision']} on {device}, with JAX {about['versions']['jax']}."
    console.show(terminal.summary(Story("Benchmark", machine, (), [section])))
