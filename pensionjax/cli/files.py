"""The options that say how a member list or a glide path is to be read, for every command that takes one."""

from collections.abc import Sequence
from typing import Annotated, Any

import typer

from pensionjax.analysis.content import printable
from pensionjax.cli import console
from pensionjax.cli.options import split_assignment
from pensionjax.io.records import Record

Column = Annotated[
    list[str] | None,
    typer.Option("--column", metavar="NAME", help="A column to read, or its meaning, as salary=Pay. Repeatable."),
]
Sheet = Annotated[str | None, typer.Option("--sheet", metavar="NAME", help="A sheet of a workbook.")]
Where = Annotated[
    list[str] | None,
    typer.Option("--where", metavar="NAME=VALUE", help="The rows of a stacked file, as country=USA. Repeatable."),
]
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


def parse_where(where: Sequence[str] | None) -> dict[str, str] | None:
    """What the --where options give."""
    return dict(split_assignment("--where", text, "country=USA") for text in where or ()) or None


def tell(record: Record) -> None:
    """Say on standard error what was assumed and skipped."""
    for line in (*record.notes, *(f"Skipped {what}." for what in record.skipped)):
        console.tell(printable(f"{record.file}: {line}"))
