"""The command `table`, which shows how an input file is read."""

import dataclasses
import enum
import inspect
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
import typer

from pensionjax import io
from pensionjax.analysis.content import Listing, Section, Story, number
from pensionjax.analysis.words import how_read
from pensionjax.cli import console, files
from pensionjax.cli.files import Column, DateOrder, Defaults, RetirementAge, Sheet, ValuationDate, Where
from pensionjax.cli.kinds import kind_of
from pensionjax.cli.options import Json, Precision, parse_value, set_up_jax, split_assignment
from pensionjax.core.errors import InputError
from pensionjax.io.life_tables.reader import read_rates
from pensionjax.io.market_data.curves import read_quotes
from pensionjax.io.records import recording
from pensionjax.io.scheme.glide_paths import read_named_path
from pensionjax.io.scheme.member_columns import MEANINGS
from pensionjax.io.tables.choices import parse_columns
from pensionjax.io.tables.table import some_of
from pensionjax.report import terminal

_MOST_MEMBERS = 10


class Kind(enum.StrEnum):
    """What a file is read as."""

    life_table = "life_table"
    improvement = "improvement"
    curve = "curve"
    glide_path = "glide_path"
    members = "members"
    scenarios = "scenarios"
    career = "career"
    moments = "moments"
    people = "people"


class View(NamedTuple):
    """What was read: in a sentence, as tables for a person, and as values for a program."""

    answer: str
    sections: Sequence[Section]
    values: dict[str, Any]


def _folded(header: list[str], rows: list[list[str]], most: int) -> Listing:
    """A long and narrow table, set in up to `most` panels side by side."""
    height = min(len(rows), max(10, math.ceil(len(rows) / most)))
    folded = [[cell for row in rows[start::height] for cell in row] for start in range(height)]
    return Listing(header * (len(folded[0]) // len(header)), folded, 0)


def _life_table(file: Path, **options: Any) -> View:
    ages, rates, *_ = read_rates(file, **options)
    listing = _folded(["Age", "qx"], [[str(age), f"{rate:.6f}"] for age, rate in zip(ages, rates, strict=True)], 4)
    section = Section("Rates", "The chance of dying within a year.", (), listing)
    return View(f"A life table, for ages {ages[0]} to {ages[-1]}.", [section], {"age": ages, "qx": rates})


def _improvement(file: Path, **options: Any) -> View:
    scale = io.read_improvement_scale(file, **options)
    rates = np.asarray(scale.rates).reshape(len(scale.rates), -1)
    ages = (scale.first_age + np.arange(len(rates))).tolist()
    years = [] if scale.first_year is None else (scale.first_year + np.arange(rates.shape[1])).tolist()
    shown = np.unique(np.linspace(0, rates.shape[1] - 1, 8).round().astype(int))
    rows = [[str(age), *(f"{rate:.4f}" for rate in row[shown])] for age, row in zip(ages, rates, strict=True)]
    listing = _folded(["Age", *([str(years[i]) for i in shown] if years else ["Rate"])], rows, 1 if years else 4)
    by_year = f" and years {years[0]} to {years[-1]}" if years else ""
    answer = f"An improvement scale, for ages {ages[0]} to {ages[-1]}{by_year}."
    values = {"age": ages, **({"year": years} if years else {}), "rates": scale.rates}
    return View(answer, [Section("Rates", "The yearly fall in the chance of dying.", (), listing)], values)


def _curve(file: Path, **options: Any) -> View:
    curve, maturities, quotes = read_quotes(file, **options)
    rates = -np.asarray(curve.log_discount(maturities)) / maturities
    within = maturities <= float(curve.maturities[-1])
    rows = [
        [f"{time:.4g}", f"{quote:.8g}", f"{rate:.6f}"] for time, quote, rate in np.c_[maturities, quotes, rates][within]
    ]
    text = "Each quote as a decimal, and the continuously compounded zero rate."
    values = {"maturity": curve.maturities, "rate": curve.rates, "quoted_maturity": maturities, "quote": quotes}
    answer = f"A yield curve, from {maturities[0]:.4g} to {float(curve.maturities[-1]):.4g} years."
    return View(answer, [Section("Rates", text, (), _folded(["Years", "Quote", "Zero"], rows, 2))], values)


def _glide_path(file: Path, **options: Any) -> View:
    path, assets = read_named_path(file, **options)
    weights = np.c_[path.weights, 1 - np.sum(path.weights, axis=1)].round(12) + 0.0
    years = np.asarray(path.years_to_retirement)
    rows = [[f"{date:g}", *(f"{weight:.1%}" for weight in row)] for date, row in zip(years, weights, strict=True)]
    text = (
        "Weights move steadily between dates." if path.interpolation == "linear" else "Each row holds until the next."
    )
    listing = Listing(["Years to retirement", *assets, "cash"], rows[::-1], 0)
    values = {
        "years_to_retirement": years,
        "assets": assets,
        "weights": path.weights,
        "interpolation": path.interpolation,
    }
    return View(f"A glide path of {', '.join(assets)} and cash.", [Section("Weights", text, (), listing)], values)


def _first_and_last(count: int) -> list[int]:
    return sorted({*range(min(count, _MOST_MEMBERS - 1)), count - 1})


def _members(file: Path, **options: Any) -> View:
    members = io.read_members(file, **options)
    values = {name: np.asarray(column) for name, column in members.columns().items()}
    shown = _first_and_last(len(members))
    numbers = [column for name, column in values.items() if name != "id"]
    rows = [[members.id[i] if members.id else f"{i + 1:,}", *(number(x[i], trim=True) for x in numbers)] for i in shown]
    header = ["", "Years to go", "Fund", "Salary", "Contribution", "Risk aversion", "Weight", "Retires at"]
    listing = Listing(header[: len(numbers) + 1], rows, 0)
    answer = f"{len(members):,} members, with a total weight of {number(values['weight'].sum(), trim=True)}."
    return View(
        answer, [Section("Members", "The first, and the last." * (len(shown) < len(members)), (), listing)], values
    )


def _scenarios(file: Path, **options: Any) -> View:
    if isinstance(column := options.get("column"), list) or "=" in (column or ""):
        entries = [entry.split("=", 1) for entry in np.atleast_1d(options.pop("column")).tolist()]
        options["columns"] = [entry if len(entry) == 2 else entry[0] for entry in entries]
    if "unit" in options:
        options["units"] = options.pop("unit")
    with recording() as records:
        names = list(io.read_scenarios(file, **options).names)
    return View(f"Returns of {', '.join(names)}.", [], {"names": names, "series": records[0].series})


def _career(file: Path, **options: Any) -> View:
    career = io.read_career(file, **options)
    ages, salaries = np.asarray(career.ages), np.asarray(career.salaries)
    rows = [[f"{age:g}", f"{salary:,.8g}"] for age, salary in zip(ages, salaries, strict=True)]
    text = "Only their shape counts. Growth is steady between these ages."
    section = Section("Salaries", text, (), _folded(["Age", "Salary"], rows, 4))
    return View(
        f"A salary profile, for ages {ages[0]:g} to {ages[-1]:g}.", [section], {"age": ages, "salary": salaries}
    )


def _moments(file: Path, **options: Any) -> View:
    moments = io.read_moments(file, **options)
    given = {name: matrix for name in ("covariance", "weights") if (matrix := getattr(moments, name)) is not None}
    diagonals = {name: np.diag(matrix) if np.ndim(matrix) == 2 else matrix for name, matrix in given.items()}
    columns = {"Value": moments.values}
    if "covariance" in given:
        columns["Standard error"] = np.sqrt(np.where(diagonals["covariance"] < 0, np.nan, diagonals["covariance"]))
    if "weights" in given:
        columns["Weight"] = diagonals["weights"]
    rows = [[label, *(f"{x:.8g}" for x in row)] for label, *row in zip(moments.labels, *columns.values(), strict=True)]
    text = "Of a matrix, only the diagonal is shown." * any(np.ndim(matrix) == 2 for matrix in given.values())
    answer = f"{len(rows):,} moment{'s' * (len(rows) > 1)}, of {some_of(list(dict.fromkeys(moments.names)))}."
    values = {"moment": list(moments.names), "date": list(moments.dates), "value": moments.values, **given}
    return View(answer, [Section("Moments", text, (), Listing(["Moment", *columns], rows, 1))], values)


def _people(file: Path, **options: Any) -> View:
    columns = io.read_people(file, **options)
    count = len(next(iter(columns.values())))
    rows = [[str(column[i]) for column in columns.values()] for i in _first_and_last(count)]
    section = Section("People", "The first, and the last." * (len(rows) < count), (), Listing(list(columns), rows, 0))
    return View(f"{count:,} people, with {some_of(list(columns))}.", [section], columns)


class _Reader(NamedTuple):
    """How a kind is shown, and the function whose keywords are its options."""

    view: Callable[..., View]
    signature: Callable[..., Any]

    def takes(self, option: str) -> bool:
        names = inspect.signature(self.signature).parameters
        return option != "path" and (option in names or (option == "unit" and "units" in names))


_READERS = {
    Kind.life_table: _Reader(_life_table, io.read_life_table),
    Kind.improvement: _Reader(_improvement, io.read_improvement_scale),
    Kind.curve: _Reader(_curve, io.read_zero_curve),
    Kind.glide_path: _Reader(_glide_path, io.read_glide_path),
    Kind.members: _Reader(_members, io.read_members),
    Kind.scenarios: _Reader(_scenarios, io.read_scenarios),
    Kind.career: _Reader(_career, io.read_career),
    Kind.moments: _Reader(_moments, io.read_moments),
    Kind.people: _Reader(_people, io.read_people),
}


def _text(flag: str, metavar: str, help_text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=help_text)


def table(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="An XTbML, CSV, TSV, text, xlsx or xls file.")],
    kind: Annotated[Kind | None, typer.Option(help="What the file holds. By default, what it looks like.")] = None,
    sheet: Sheet = None,
    column: Column = None,
    where: Where = None,
    number: Annotated[str | None, _text("--table", "N", "A table, by its number or label.")] = None,
    unit: Annotated[
        str | None, _text("--unit", "UNIT", "decimal, percent, 'per 1000' or bp, if the file omits it.")
    ] = None,
    sex: Annotated[str | None, _text("--sex", "S", "male or female.")] = None,
    year: Annotated[str | None, _text("--year", "Y", "A year, or a period such as 2018-2020.")] = None,
    select_age: Annotated[int | None, _text("--select-age", "AGE", "Use select rates from this age.")] = None,
    measure: Annotated[str | None, _text("--measure", "M", "qx, px, lx, mx or mu, if the file omits it.")] = None,
    birth_year: Annotated[int | None, _text("--birth-year", "Y", "Give the rates of those born in this year.")] = None,
    improvement: Annotated[Path | None, _text("--improvement", "FILE", "A scale of mortality improvement.")] = None,
    base_year: Annotated[int | None, _text("--base-year", "Y", "The life table's year, for the scale.")] = None,
    date: Annotated[str | None, _text("--date", "DATE", "The date of a curve, as 2025-03-31.")] = None,
    compounding: Annotated[str | None, _text("--compounding", "HOW", "continuous, annual or semiannual.")] = None,
    quoted: Annotated[str | None, _text("--quoted", "AS", "zero, discount or par, if the file omits it.")] = None,
    assets: Annotated[str | None, _text("--assets", "A,B", "A model's assets, to check a glide path against.")] = None,
    retirement_age: RetirementAge = None,
    valuation_date: ValuationDate = None,
    date_order: DateOrder = None,
    defaults: Defaults = None,
    others: Annotated[
        list[str] | None, _text("--set", "KEY=VALUE", "Any other keyword of the reader. Repeatable.")
    ] = None,
    as_json: Json = False,
    as_record: Annotated[bool, typer.Option("--record", help="Print how it was read as JSON, and no values.")] = False,
) -> None:
    """Show how an input file is read, and what is skipped. If it holds several tables, list the choices."""
    set_up_jax(Precision.float64)
    pairs = (split_assignment("--set", other, "improvement_sheet=Males") for other in others or ())
    options = {key: parse_value(value) for key, value in pairs} | files.given(
        sheet=sheet,
        column=column[0] if column and len(column) == 1 else column or None,
        where=files.parse_where(where),
        table=number,
        unit=unit,
        sex=sex,
        year=year,
        select_age=select_age,
        measure=measure,
        birth_year=birth_year,
        improvement=improvement,
        base_year=base_year,
        date=date,
        compounding=compounding,
        quoted=quoted,
        assets=None if assets is None else [name.strip() for name in assets.split(",")],
        retirement_age=retirement_age,
        valuation_date=valuation_date,
        date_order=date_order,
        defaults=files.parse_defaults(defaults),
    )
    with recording() as records:
        view = _view(file, kind, options)
    if as_record:
        console.show_json([dataclasses.asdict(record) for record in records[::-1]])
    elif as_json:
        console.show_json(view.values)
        for record in records[::-1]:
            files.tell(record)
    else:
        read = [section for record in records[::-1] for section in how_read(dataclasses.asdict(record))]
        sections = [*read, *view.sections]
        console.show(terminal.summary(Story(file.name, view.answer, (), sections)))


def _view(file: Path, kind: Kind | None, options: dict[str, Any]) -> View:
    """The file as `kind`, or else as what it looks like, or as the one kind that has all the `options`."""
    possible = [one for one, reader in _READERS.items() if all(map(reader.takes, options))]
    seen = kind or (None if file.is_dir() or file.suffix in (".npz", ".parquet") else kind_of(file))
    if seen is None and len(possible) > 1 and Kind.scenarios in possible:
        try:
            return _scenarios(file, **options)
        except InputError as error:
            raise InputError(
                f"{file}: does not look like a life table, a curve, a glide path, a list of members, a salary profile "
                f"or moments. Say which it is with --kind, to learn what it lacks. As market returns: {error}"
            ) from None
    chosen = Kind(seen or next(iter(possible), Kind.life_table))
    if kind is None and chosen not in possible and possible in ([Kind.members], [Kind.moments]):
        chosen = possible[0]
    if kind is None and chosen in (Kind.career, Kind.moments) and Kind.members in possible and _of_members(options):
        chosen = Kind.members
    for option in options:
        if not _READERS[chosen].takes(option):
            name = chosen.replace("_", " ")
            raise InputError(f"{file}: is read as {name}, which takes no {option}. Leave that out, or give --kind.")
    return _READERS[chosen].view(file, **options)


def _of_members(options: dict[str, Any]) -> bool:
    """Whether `options` show that a table of ages and amounts is a list of members."""
    meanings = parse_columns(options.get("column"), MEANINGS).meanings
    return bool(
        options.keys() - {"sheet", "column", "where"} or meanings.keys() - {"age", "salary", "weight", "ignore"}
    )
