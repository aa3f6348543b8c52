"""The options that say how a member list or a glide path is to be read, for every command that takes one."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from pensionjax import io
from pensionjax.analysis.content import printable
from pensionjax.cli import console
from pensionjax.cli.options import split_assignment
from pensionjax.core.errors import InputError
from pensionjax.io.records import Record, recording

Column = Annotated[
    list[str] | None,
    typer.Option("--column", metavar="NAME", help="A column to read, or its meaning, as salary=Pay. Repeatable."),
]
Sheet = Annotated[str | None, typer.Option("--sheet", metavar="NAME", help="A sheet of a workbook.")]
Defaults = Annotated[
    list[str] | None,
    typer.Option("--default", metavar="KEY=VALUE", help="For members who lack it, as risk_aversion=4. Repeatable."),
]
RetirementAge = Annotated[
    float | None, typer.Option("--retirement-age", metavar="AGE", help="For members or a glide path given by age.")
]
ValuationDate = Annotated[
    str | None, typer.Option("--valuation-date", metavar="DATE", help="For dates of birth, as 2025-03-31.")
]
DateOrder = Annotated[
    str | None, typer.Option("--date-order", metavar="ORDER", help="dmy or mdy, if the file's dates do not show it.")
]
ProviderColumn = Annotated[
    list[str] | None, typer.Option("--provider-column", metavar="NAME", help="As --column, for the provider's file.")
]
ProviderSheet = Annotated[
    str | None, typer.Option("--provider-sheet", metavar="NAME", help="As --sheet, for the provider's file.")
]


def given(**options: Any) -> dict[str, Any]:
    """Those of `options` that the user set."""
    return {name: value for name, value in options.items() if value is not None and value is not False}


def parse_defaults(defaults: Sequence[str] | None) -> dict[str, str] | None:
    """What the --default options give."""
    return dict(split_assignment("--default", text, "risk_aversion=4") for text in defaults or ()) or None


def read_scheme(
    members: Path,
    provider: Path | None,
    assets: Sequence[str],
    *,
    column: Sequence[str] | None = None,
    sheet: str | None = None,
    defaults: Sequence[str] | None = None,
    retirement_age: float | None = None,
    valuation_date: str | None = None,
    date_order: str | None = None,
    provider_column: Sequence[str] | None = None,
    provider_sheet: str | None = None,
) -> tuple[Any, Any, tuple[str, ...]]:
    """The members, the provider's glide path or None, and the records of both files as a study holds them."""
    if provider is None and (provider_column or provider_sheet):
        raise InputError("--provider-column and --provider-sheet need --provider.")
    with recording() as records:
        options = given(column=column, sheet=sheet, retirement_age=retirement_age, valuation_date=valuation_date)
        people = io.read_members(members, **options, **given(defaults=parse_defaults(defaults), date_order=date_order))
        options = given(column=provider_column, sheet=provider_sheet, retirement_age=retirement_age)
        path = None if provider is None else io.read_glide_path(provider, assets, **options)
    for record in records:
        tell(record)
    return people, path, tuple(record.to_json() for record in records)


def tell(record: Record) -> None:
    """Say on standard error what was assumed and skipped."""
    for line in (*record.notes, *(f"Skipped {what}." for what in record.skipped)):
        console.tell(printable(f"{record.file}: {line}"))
