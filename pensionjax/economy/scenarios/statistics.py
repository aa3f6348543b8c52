"""The figures by which a user can tell whether returns were read as meant."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pensionjax.economy.scenarios.base import PERIODS


def yearly_statistics(
    gross: np.ndarray, names: Sequence[str], frequency: str, span: str, first: int | None = None
) -> dict[str, dict[str, Any]]:
    """Each series' span and frequency, and the mean, deviation and worst of its returns over whole years.

    Args:
        gross: gross returns, shape (scenarios, periods, series).
        names: those of the series.
        frequency: that of the periods.
        span: what they cover, in words.
        first: for history, the first period, counted from the start of year 0. Years are then calendar years.
    """
    size = PERIODS[frequency]
    skip = -(first or 0) % size
    years = max(gross.shape[1] - skip, 0) // size
    yearly = gross[:, skip : skip + years * size].reshape(len(gross), years, size, len(names)).prod(axis=2) - 1
    found: dict[str, dict[str, Any]] = {name: {"span": span, "frequency": frequency} for name in names}
    for name, returns in zip(names, np.moveaxis(yearly, -1, 0), strict=True):
        if returns.size > 1:
            worst = int(returns.argmin()) % years + (1 if first is None else (first + skip) // size)
            found[name] |= {"mean": float(returns.mean()), "deviation": float(returns.std(ddof=1))}
            found[name] |= {"worst": float(returns.min()), "worst_year": worst}
    return found
