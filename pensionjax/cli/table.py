"""The command `table`."""

from pathlib import Path
from typing import Annotated

import typer

from pensionjax.analysis.content import Listing, Section, Story
from pensionjax.cli import console
from pensionjax.cli.options import Json
from pensionjax.io.life_tables.reader import read_rates
from pensionjax.report import terminal


def table(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="An XTbML, CSV, TSV, text, xlsx or xls file.")],
    sex: Annotated[str | None, typer.Option(metavar="S", help="male or female.")] = None,
    year: Annotated[str | None, typer.Option(metavar="Y", help="A year, or a period such as 2018-2020.")] = None,
    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="A sheet of a workbook.")] = None,
    number: Annotated[int | None, typer.Option("--table", metavar="N", help="A table, by its number.")] = None,
    select_age: Annotated[int | None, typer.Option(metavar="AGE", help="Use select rates from this age.")] = None,
    as_json: Json = False,
) -> None:
    """Show a life table as it is read. If the file holds several, list the choices."""
    ages, rates, labels, notes = read_rates(file, sex=sex, year=year, sheet=sheet, table=number, select_age=select_age)
    if as_json:
        console.show_json({"age": ages, "qx": rates})
        for note in notes:
            console.tell(note)
        return
    cells = [[str(age), f"{rate:.6f}"] for age, rate in zip(ages, rates, strict=True)]
    height = min(len(cells), max(10, -(-len(cells) // 4)))
    rows = [[cell for pair in cells[row::height] for cell in pair] for row in range(height)]
    listing = Listing(["Age", "qx"] * (len(rows[0]) // 2), rows, 0)
    chosen = "".join(f", {label} {value}" for label, value in labels.items())
    rates_section = Section("Rates", "The chance of dying within a year.", (), listing)
    answer = " ".join([f"Ages {ages[0]} to {ages[-1]}{chosen}.", *notes])
    console.show(terminal.summary(Story(file.name, answer, (), [rates_section])))
