"""Models in words."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pensionjax.analysis.content import Listing, Section, percent
from pensionjax.core.parts import Part, Spec, specs

_KINDS = {
    "bond_stock": "a bond and a stock",
    "cir": "Cox-Ingersoll-Ross",
    "gompertz_makeham": "Gompertz-Makeham",
    "hull_white": "Hull-White",
    "loadings": "assets given by their loadings",
    "pma92": "PMA92",
    "vasicek": "Vasicek",
}
_OUTCOMES = {
    "fund": "the fund at the end",
    "retirement_fund": "the fund at retirement",
    "money_back": "the fund at retirement over all that was paid in",
    "income": "the mean yearly income in retirement",
    "lowest_income": "the lowest yearly income in retirement",
    "replacement_ratio": "the mean income in retirement over the last salary",
    "surplus": "the fund at the end less unpaid withdrawals",
}


def label(name: str) -> str:
    """A key as a heading."""
    return "EIS" if name == "eis" else (name[:1].upper() + name[1:]).replace("_", " ").replace("sharpe", "Sharpe")


def outcome_in_words(outcome: Any) -> str:
    """What an outcome of a path is called, given its name or its function."""
    return _OUTCOMES.get(outcome, outcome.replace("_", " ")) if isinstance(outcome, str) else "the path's outcome"


def _value(spec: Spec, value: Any) -> str:
    if spec.role == "setting":
        words = ("yes" if value else "no") if isinstance(value, bool) else "a function" if callable(value) else value
        return ", ".join(_value(spec, x) for x in words) if isinstance(words, tuple) else str(words).replace("_", " ")
    array = np.asarray(value)
    if array.size > 9:
        return f"{array.size} values"
    rows = [[f"{100 * x:.5g}%" if spec.rate else f"{x:.6g}" for x in row] for row in np.atleast_2d(array).tolist()]
    return "; ".join(", ".join(row) for row in rows)


def _rows(part: Part, path: tuple[str, ...]) -> Iterator[list[str]]:
    given = {name: (spec, value) for name, spec in specs(part).items() if (value := getattr(part, name)) is not None}
    if path:
        kind = f": {_KINDS.get(part.kind, part.kind.replace('_', ' '))}" if part.kind else ""
        yield [label(" ".join(path)) + kind]
    for name, (spec, value) in given.items():
        if spec.role != "section":
            yield [label(name), spec.doc, _value(spec, value)]
    for name, (_, value) in given.items():
        if isinstance(value, Part):
            yield from _rows(value, (*path, name))


def assumptions(model: Part) -> Section:
    """Every value of the model."""
    text = "The results hold for these assumptions only. They come from a model, and are neither a forecast nor advice."
    return Section("Assumptions", text, (), Listing(["Assumption", "Meaning", "Value"], list(_rows(model, ())), 2))


def mix_in_words(weights: Any, assets: Sequence[str]) -> str:
    """The weights in `assets`, with any rest in cash."""
    held = [*zip(assets, weights.tolist(), strict=True), ("cash", round(1 - float(weights.sum()), 3))]
    return ", ".join(f"{percent(share, 0)} {name}" for name, share in held if abs(share) > 1e-6)


def how_read(record: Mapping[str, Any]) -> list[Section]:
    """The fields of a file's `Record`, for a person."""
    units, kind = dict(record["units"]), record["kind"]
    rows = [["Sheet", record["sheet"]], ["Rows", record["rows"]]]
    rows += [[name, ", in ".join(filter(None, [at, units.pop(name, "")]))] for name, at in record["columns"].items()]
    rows += [[name, f"in {unit}"] for name, unit in units.items()]
    rows += [["Chosen", "; ".join(f"{name} {value}" for name, value in record["choices"].items())]]
    rows += [["Note", note] for note in record["notes"]]
    rows += [["Skipped", what] for what in record["skipped"] or ["nothing"]]
    listing = Listing(["", record["file"]], [row for row in rows if row[1]], 2)
    sections = [Section(f"How the {kind} {'were' if kind.endswith('s') else 'was'} read", "", (), listing)]
    if series := record.get("series"):
        header = ["Series", "Span", "Frequency", "Mean", "Deviation", "Worst", "In year"]
        figures = [
            [name, own["span"], own["frequency"]]
            + [f"{own[key]:.1%}" if key in own else "" for key in ("mean", "deviation", "worst")]
            + [str(own.get("worst_year", ""))]
            for name, own in series.items()
        ]
        sections.append(Section("The series", "Returns over whole years.", (), Listing(header, figures, 3)))
    return sections
