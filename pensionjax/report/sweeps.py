"""The charts of a sweep's table."""

import collections
import sys
from typing import TYPE_CHECKING, Any

import numpy as np

from pensionjax.analysis.content import Bars, Chart, Curves, HeatMap
from pensionjax.analysis.sweeps import identities_of, in_table_order
from pensionjax.core.display import in_one_line
from pensionjax.core.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_MOST_CURVES, _MOST_BARS, _MOST_MARKED = 7, 30, 25


def is_table(table: Any) -> bool:
    """Whether `table` is a pandas table."""
    return "pandas" in sys.modules and isinstance(table, sys.modules["pandas"].DataFrame)


def _varied(table: "pd.DataFrame") -> list[str]:
    """The keys that a sweep varied. It notes them on its table, but a file does not keep that note.

    They are then the fewest leading columns that tell the points apart, and that leave the rest in the order of
    results. A key that this misses adds nothing to the earlier ones, so it only gains a chart of its own.
    """
    if "varied" in table.attrs:
        return table.attrs["varied"]
    names = [name for name in table if isinstance(name, str) and not name.startswith("Unnamed: ")]  # a saved index
    names = names[: names.index("status")] if {"status", "message"} <= set(names) else []
    points = len(table[names].astype(str).drop_duplicates())
    for count in range(1, len(names)):
        keys, results = names[:count], names[count:]
        if results == in_table_order(results) and len(table[keys].astype(str).drop_duplicates()) == points:
            return keys
    raise InputError(
        "This is not the table that sweep returns, nor all of its columns as read back from a file. "
        'To plot it as one, name the columns that were varied: table.attrs["varied"] = ["plan.horizon"].'
    )


def _labels(values: list[Any]) -> list[str]:
    """Each value in words. Different values that read alike are numbered."""
    identities = [repr(each) for each in identities_of(values)]
    words = dict(zip(identities, map(in_one_line, values), strict=True))
    uses = collections.Counter(words.values())
    labels = {each: text if uses[text] == 1 else f"{n}: {text}" for n, (each, text) in enumerate(words.items(), 1)}
    return [labels[each] for each in identities]


def _written(table: "pd.DataFrame", keys: list[str]) -> np.ndarray:
    """Each row's values of `keys`, in words."""
    columns = [_labels(table[key].tolist()) for key in keys]
    return np.array([", ".join(row) for row in zip(*columns, strict=True)] if keys else [""] * len(table))


def _chart(table: "pd.DataFrame", result: str, keys: list[str]) -> Chart:
    """A result against the numeric key with most values: a curve for each value of the others, or a map if many."""
    values = table[result].to_numpy(float)
    numeric = [key for key in keys if table[key].dtype.kind in "if" and not table[key].hasnans]
    numeric.sort(key=lambda key: -len(set(table[key])))
    others = [key for key in keys if key not in numeric[:1]]
    labels = _written(table, others)
    cases = list(dict.fromkeys(labels.tolist()))
    title = f"{result}, by {' and '.join(others)}" if others else result
    if not numeric and len(cases) == len(table) <= _MOST_BARS:
        solved = {case or "The one point": y for case, y in zip(cases, values, strict=True) if np.isfinite(y)}
        return Bars(result, title, solved)
    if numeric and len(cases) <= _MOST_CURVES:
        x = table[numeric[0]].to_numpy(float)
        order = np.argsort(x)
        rows = {case: order[labels[order] == case] for case in cases}
        curves = {case or "Solved points": (x[each], values[each]) for case, each in rows.items()}
        return Curves(result, title, curves, markers=len(set(x)) <= _MOST_MARKED, x_label=numeric[0])
    if len(numeric) == len(keys) == 2:
        (x, column), (y, row) = (np.unique(table[key].to_numpy(float), return_inverse=True) for key in numeric)
        if len(x) * len(y) > 4 * len(table):  # values read side by side, which fill no map
            return _chart(table, result, numeric[:1])
        cells = np.full((len(y), len(x)), np.nan)
        cells[row, column] = values
        return HeatMap(result, result, x, y, cells, y_label=numeric[1], x_label=numeric[0])
    raise InputError(
        f"This sweep has {len(cases):,} cases of {' and '.join(others)}, too many for one chart. "
        f"Plot some of its rows, such as table[table[{others[-1]!r}] == value]."
    )


def sweep_charts(table: "pd.DataFrame") -> list[Chart]:
    """A chart of each result. A point that failed leaves a gap."""
    varied = _varied(table)
    if missing := [key for key in varied if key not in table]:
        raise InputError(f"The table has lost its column {missing[0]}, which the sweep varied. Keep it to plot.")
    results = [name for name in table if name not in (*varied, "error") and table[name].dtype.kind == "f"]
    results = [name for name in results if np.isfinite(table[name]).any()]
    if not results:
        raise InputError("The table has no solved point to plot. Its column `message` says why points failed.")
    _, first_rows = np.unique(_written(table, varied), return_index=True)  # a point may have been asked for twice
    table = table.iloc[np.sort(first_rows)]
    keys = [key for key in varied if len(set(_written(table, [key]))) > 1]
    return [_chart(table, str(result), keys) for result in results]
