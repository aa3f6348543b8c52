"""What a file's numbers mean: returns or index levels, percent or decimal, real or nominal, and how often.

Each is established from the file or given by the user. Nothing is guessed.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pensionjax.core.errors import InputError
from pensionjax.economy.scenarios.base import FREQUENCIES, INFLATION, MONEY, PERIODS
from pensionjax.io.tables.cells import unit_of

CHOICES = {
    "values": ("returns", "gross", "log", "index"),
    "units": ("decimal", "percent"),
    "money": MONEY,
    "frequency": FREQUENCIES,
}
_QUESTIONS = {
    "values": 'values = "returns" (0.06), "gross" (1.06), "log" or "index" (levels or cumulative factors)',
    "units": 'units = "decimal" or "percent", unless they are index levels',
    "money": 'money = "real" or "nominal"',
    "frequency": 'frequency = "yearly", "quarterly" or "monthly"',
}
_MOST_GROWTH = 0.6  # in logs, a year, on average
_LEAST_MOVEMENT = 0.004  # likewise: a hundredth of what any asset moves


class Conventions(NamedTuple):
    """One of `CHOICES` for each question, or None while it is open."""

    values: str | None = None
    units: str | None = None
    money: str | None = None
    frequency: str | None = None

    def gross(self, numbers: np.ndarray) -> np.ndarray:
        """Gross returns, from numbers of shape (..., periods, series). An index gives one period fewer."""
        if self.values == "index":
            with np.errstate(divide="ignore", invalid="ignore"):
                return numbers[..., 1:, :] / numbers[..., :-1, :]
        decimals = numbers / 100 if self.units == "percent" else numbers
        return np.exp(decimals) if self.values == "log" else decimals + (self.values == "returns")


def _say(headings: Sequence[str], word: str) -> bool:
    return bool(headings) and all(re.search(rf"(?<![a-z])({word})(?![a-z])", text.lower()) for text in headings)


def evidence(numbers: np.ndarray, names: Sequence[str], headings: Sequence[str]) -> Conventions:
    """What the numbers, of shape (scenarios, periods, series), and their headings put beyond doubt."""
    assets = [heading for name, heading in zip(names, headings, strict=True) if name != INFLATION]
    assets = [re.sub(r"real[ _]?(estate|assets?)", "", heading, flags=re.I) for heading in assets]
    money = next((word for word in MONEY if _say(assets, word)), None)
    for word in MONEY:
        if money is None and any(_say([heading], word) for heading in assets):
            other = next(heading for heading in assets if not _say([heading], word))
            if _say([other], "real|nominal"):
                raise InputError("has both real and nominal columns. Choose those of one kind, with `columns`.")
    least = np.nanmin(numbers)
    values = units = None
    if least < 0 and not any(_say([heading], "log|ln") for heading in headings):
        values = "returns"
    elif least < 0 and _say(headings, "log|ln"):
        values = "log"
    elif least > 0 and len(numbers) > 1 and np.isin(numbers[:, 0], (1, 100, 1000)).all():
        values = "index"
    if all(unit_of(heading) == 100 for heading in headings):
        units = "percent"
    return Conventions(values, units, money)


def settle(given: Conventions, found: Conventions, least: float = 0.0) -> Conventions:
    """Every answer, from those `given` and `found`. `least` is the lowest number in the file."""
    answers = {}
    for name, said, shown in zip(Conventions._fields, given, found, strict=True):
        if said not in (None, *CHOICES[name]):
            raise InputError(f"{name} must be one of {', '.join(CHOICES[name])} (got {said!r}).")
        if said and shown and said != shown and (said, shown) != ("log", "returns"):
            raise InputError(f'was given {name} = "{said}", but it shows "{shown}". Leave {name} out.')
        answers[name] = said or shown
    if answers["values"] == "returns" and least < -1:  # no decimal return is below −100%
        if answers["units"] == "decimal":
            raise InputError(f"has a return of {least:g}, which as a decimal loses more than everything.")
        answers["units"] = "percent"
    if answers["values"] in ("index", "gross"):
        answers["units"] = answers["units"] or "decimal"
    if unknown := [_QUESTIONS[name] for name, answer in answers.items() if answer is None]:
        raise InputError(f"does not say what its numbers are. Give {'; '.join(unknown)}.")
    return Conventions(**answers)


def require_plausible(gross: np.ndarray, names: Sequence[str], conventions: Conventions) -> None:
    """Refuse gross returns, of shape (..., series), that only a wrong answer could have given."""
    logs = np.log(np.maximum(gross.reshape(-1, len(names)), 1e-3))
    periods = PERIODS[conventions.frequency or "yearly"]
    growth, spread = logs.mean(axis=0) * periods, logs.std(axis=0) * periods**0.5
    read_as = f'values = "{conventions.values}", units = "{conventions.units}" and {conventions.frequency} periods'
    if np.abs(growth).max() > _MOST_GROWTH:
        worst = int(np.abs(growth).argmax())
        percent = 100 * np.expm1(min(growth[worst], 20))
        raise InputError(
            f"gives {names[worst]} a typical return of {percent:,.0f}% a year with {read_as}. Check those."
        )
    if conventions.units == "percent" and 0 < max(np.abs(growth).max(), spread.max()) < _LEAST_MOVEMENT:
        raise InputError(f"barely moves with {read_as}: its numbers look like decimals.")
