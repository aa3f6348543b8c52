"""Showing models and results as short tables, at the prompt and in notebooks.

Showing only reads numbers that exist, with NumPy. It runs no JAX operation and none of a user's methods.
"""

import dataclasses
import math
import types
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer

from pensionjax.core.views import Listing, View, as_html, as_text, shortened

MOST_COLUMNS = 8  # in a table of numbers
_MOST_ROWS = 12  # likewise
_MOST_NAMED = 60  # rows of a table that have names
_MOST_KEYS = 200  # of a model or a result
_MOST_WRITTEN = 6  # numbers of an array that are written out
_MOST_READ = 2**22  # numbers of an array that are searched for its range
_LONGEST = 60  # characters in a value


class Shown(eqx.Module):
    """A module that shows as a table of its fields. A subclass with more to say overrides `_view`."""

    def _view(self, /) -> View:
        return _plain_view(self)

    def __repr__(self) -> str:
        return _written(self, as_text)

    def _repr_html_(self) -> str:
        return _written(self, as_html)


def _written(module: Shown, write: Callable[[View], str]) -> str:
    try:
        return write(module._view())
    except Exception:  # JAX may put anything at the leaves, and debuggers and error messages must still show it
        return write(_plain_view(module))


def _plain_view(module: Shown) -> View:
    return View(type(module).__name__, [named(fields_of(module))])


def fields_of(module: Any) -> dict[str, Any]:
    """A dataclass's public fields by name, without the optional ones that are None or that are not set yet."""
    fields = [field for field in dataclasses.fields(module) if field.repr and not field.name.startswith("_")]
    values = [(field, getattr(module, field.name, None)) for field in fields]
    return {field.name: value for field, value in values if value is not None or field.default is not None}


def numbers(value: Any) -> np.ndarray | None:
    """The numbers in `value`, or None if it is no array of numbers, or one that is traced, huge or out of reach."""
    if isinstance(value, jax.Array):
        if isinstance(value, Tracer) or not isinstance(value.dtype, np.dtype):
            return None
        if value.is_deleted() or not (value.is_fully_addressable or value.is_fully_replicated):
            return None
    elif not isinstance(value, np.ndarray | np.generic | int | float):
        return None
    if np.size(value) > _MOST_READ:
        return None
    array = np.asarray(value)
    return array if array.dtype.kind in "biuf" else None


def _number(value: Any, digits: int = 6) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e12 else f"{value:z.{digits}g}"


def _in_full(values: Any) -> str:
    return f"[{', '.join(map(_in_full, values))}]" if isinstance(values, list) else _number(values)


def _array(value: Any) -> str:
    """A few numbers in full, and more by their count and range."""
    array = numbers(value)
    if array is not None and array.size <= _MOST_WRITTEN:
        return _in_full(array.tolist())
    shape = np.shape(value) if array is not None else value.shape
    count = " × ".join(map(str, shape)) + " values" if math.prod(shape) != 1 else "one value"
    if array is None:
        return f"{count}, traced" if isinstance(value, Tracer) else count
    finite = array[np.isfinite(array)]
    span = f" from {_number(finite.min().item(), 4)} to {_number(finite.max().item(), 4)}" if finite.size else ""
    return count + span + f", {array.size - finite.size} not finite" * (finite.size < array.size)


def brief(value: Any) -> str:
    """Any value in a few words. A module is only named."""
    if eqx.is_array(value) or isinstance(value, jax.ShapeDtypeStruct | float):
        return _array(value)
    if value is None or isinstance(value, str | int | range):
        text = str(value)
    elif type(value) in (tuple, list):
        text = f"[{', '.join(map(brief, value))}]" if len(value) <= _MOST_WRITTEN else f"{len(value)} entries"
    elif isinstance(value, dict):
        text = "{" + ", ".join(f"{key}: …" for key in value) + "}"
    else:
        text = value.__name__ if isinstance(value, type | types.FunctionType) else type(value).__name__
    return shortened(text, _LONGEST)


def in_one_line(value: Any) -> str:
    """`brief`, but a module is written like the call that makes it, such as `Grid(points=64)`."""
    if not isinstance(value, Shown):
        return repr(brief(value)) if isinstance(value, str) else brief(value)
    defaults = {field.name: field.default for field in dataclasses.fields(value)}
    given = [f"{name}={in_one_line(entry)}" for name, entry in fields_of(value).items() if entry is not defaults[name]]
    return f"{type(value).__name__}({', '.join(given)})"


def with_error(value: Any, error: Any) -> str:
    """`value ± error`. An error of zero, or one that is not a known number, is left out."""
    size = numbers(error)
    if size is None or size.ndim or not size > 0:
        return brief(value)
    return f"{brief(value)} ± {_number(float(size), 2)}"


def with_errors(values: Mapping[str, Any]) -> dict[str, Any]:
    """`values`, with each single number whose name is another's but for `_error` written beside that other."""
    shown = dict(values)
    for name, error in values.items():
        of, size = name.replace("_error", "", 1), numbers(error)
        if of != name and of in shown and size is not None and not size.ndim:
            shown[of] = with_error(values[of], shown.pop(name))
    return shown


def named(values: Mapping[str, Any], notes: Mapping[str, str] | None = None) -> Listing:
    """A row for each of `values`: its name, the value in brief and, if there are `notes`, its note."""
    rows = [[name, brief(value), *([notes.get(name, "")] if notes else [])] for name, value in values.items()]
    if len(rows) > _MOST_KEYS:
        rows[_MOST_KEYS:] = [["…", f"{len(rows) - _MOST_KEYS} more", ""][: len(rows[0])]]
    return Listing((), rows, 3)


def tabulated(columns: Mapping[str, Sequence[Any] | np.ndarray], text_columns: int = 0) -> Listing:
    """Columns of one length, of which the first `text_columns` name the rows. Of many rows, the first and last."""
    count, half = len(next(iter(columns.values()), ())), (_MOST_NAMED if text_columns else _MOST_ROWS) // 2
    shown = range(count) if count <= 2 * half + 1 else [*range(half), None, *range(count - half, count)]
    rows = [["…" if row is None else brief(column[row]) for column in columns.values()] for row in shown]
    return Listing(list(columns), rows, text_columns)
