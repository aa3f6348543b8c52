"""Models and strategies in words."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pensionjax import accumulation, fund, life_cycle
from pensionjax.core.parts import Part, Spec, specs
from pensionjax.report.content import Listing, Section, percent

_KINDS = {
    "bond_stock": "a bond and a stock",
    "cir": "Cox-Ingersoll-Ross",
    "gompertz_makeham": "Gompertz-Makeham",
    "hull_white": "Hull-White",
    "loadings": "assets given by their loadings",
    "pma92": "PMA92",
    "vasicek": "Vasicek",
}


def label(name: str) -> str:
    """A key as a heading."""
    return "EIS" if name == "eis" else (name[:1].upper() + name[1:]).replace("_", " ").replace("sharpe", "Sharpe")


def _value(spec: Spec, value: Any) -> str:
    if spec.role == "setting":
        words = ("yes" if value else "no") if isinstance(value, bool) else value
        return ", ".join(map(str, words)) if isinstance(words, tuple) else str(words).replace("_", " ")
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


def _mix(weights: Any, model: Any) -> str:
    shares = dict(zip(model.market.assets, weights.tolist(), strict=True)) | {"cash": 1 - float(weights.sum())}
    return "Always " + ", ".join(f"{percent(share, 0)} {name}" for name, share in shares.items() if abs(share) > 1e-6)


def describe(strategy: Part | None, model: Part) -> str:
    """What following a strategy means."""
    match strategy:
        case accumulation.Static(hedged=hedged):
            return "A fixed mix that hedges salary and the annuity" if hedged else "A fixed mix with no hedge"
        case accumulation.Lifestyle(switch_years=years, start=start, end=end):
            return f"From {start} to {end} over the last {float(years):g} years"
        case accumulation.ConstantMix(weights=weights):
            return _mix(weights, model)
        case accumulation.GlidePath():
            return "A given glide path"
        case life_cycle.Lifestyle(contribution_rate=rate, switch_years=years, initial_share=first, final_share=last):
            switch = f"from {percent(first, 0)} to {percent(last, 0)} over the last {float(years):g} working years"
            return f"Pay in {100 * float(rate):.4g}% of salary, and move equity {switch}"
        case fund.ConstantMix(weights=weights, hedge_reserve=hedged):
            return _mix(weights, model) + (", after hedging the reserve" if hedged else "")
    return (type(strategy).__doc__ or "").strip().partition("\n")[0].rstrip(".") if strategy else ""
