"""What each column of a table of people means to a model."""

import difflib
import os
import re
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from pensionjax import io
from pensionjax.analysis.members import Members
from pensionjax.core.errors import InputError, ParameterError
from pensionjax.core.parts import Part, real
from pensionjax.core.trees import concrete, declared, field_at, frozen, with_values
from pensionjax.numerics.dependence import dependence
from pensionjax.problem import dynamics
from pensionjax.problem.exercise import exercise
from pensionjax.problem.member import view_of
from pensionjax.problem.model import Problem

_FEW = 8  # values of a parameter that only moves the start, which are then solved for like any other's


class Columns(NamedTuple):
    """A table of people, sorted out. Each entry has a value for each person.

    Attributes:
        weight: how much she counts.
        by_type: the parameters that her solution depends on, by key.
        personal: the parameters that only her start depends on, by key.
        starts: her starting states by name, and her starting "date".
        labels: her "id", and whatever else only tells people apart.
    """

    weight: Array
    by_type: dict[str, Any]
    personal: dict[str, Any]
    starts: dict[str, Array]
    labels: dict[str, tuple[Any, ...]]


def _of_members(model: Any, members: Members) -> dict[str, Any]:
    """A scheme's members, through the model's view of them. Each joins on the date nearest to hers."""
    if not isinstance(model, Problem):
        raise InputError("Members start at dates of their own, which needs a Problem. For this model, use `design`.")
    view, given, dates = view_of(model), members.columns(), dynamics.dates_of(model)
    wanted = float(view.retirement_age) - np.asarray(given.pop("years_to_retirement"))
    if unused := given.keys() - {"id", "weight", *view.keys}:
        warnings.warn(f"The MemberView has no key for {', '.join(sorted(unused))}, so that is not used.", stacklevel=5)
    if (wanted < dates[0] - 0.5).any():
        raise ParameterError("years_to_retirement", f"must be at most {float(view.retirement_age) - dates[0]:g}")
    columns = {view.keys.get(name, name): x for name, x in given.items() if name not in unused}
    return columns | {"date": dates[np.abs(dates - wanted[:, None]).argmin(axis=1)]}


def _as_table(model: Part, people: Any) -> dict[str, Any]:
    if isinstance(people, str | os.PathLike):
        return io.read_people(people)
    if isinstance(people, Members):
        return _of_members(model, people)
    if hasattr(people, "reset_index"):  # a DataFrame, whose index is kept if it has a name
        people = people.reset_index(drop=not any(people.index.names))
        if not people.columns.is_unique:
            raise InputError("people has two columns of one name. Keep one.")
        return {str(name): people[name].to_numpy() for name in people.columns}
    if not isinstance(people, Mapping):
        raise InputError(f"people must be a DataFrame, a dict of columns or a file, not {type(people).__name__}.")
    return {str(name): x if isinstance(x, Array) else _stacked(x) for name, x in people.items()}


def _stacked(values: Any) -> Any:
    return jnp.asarray(values) if any(isinstance(x, Tracer) for x in jax.tree.leaves(values)) else np.asarray(values)


def _numbers(name: str, values: Any) -> Any:
    if isinstance(values, Tracer):
        return real(values)
    for row, value in enumerate(np.asarray(values).tolist()):
        if not isinstance(value, int | float) or not np.isfinite(value):
            raise ParameterError(name, f"needs a number for everybody, but person {row + 1} has {value!r}")
    return np.asarray(values, float)


def _moves_only_the_start(model: Problem, keys: list[str]) -> set[str]:
    """Those of the parameters `keys` that nothing but `start` reads."""
    model = frozen(concrete(model))

    def all_else(values: dict[str, Array]) -> dict[str, Any]:
        found = exercise(with_values(model, values), jnp.zeros(()), dynamics.start_of(model)[0])
        return {"": [leaf for leaf in jax.tree.leaves(list(found)) if isinstance(leaf, Tracer)]}

    return set(keys) - dependence(all_else, {key: field_at(model, key)[1] for key in keys}).get("", set())


def sorted_out(model: Part, people: Any) -> Columns:
    """The meaning of each column of `people`. A key may be cut to its last word, where no other ends so."""
    table = _as_table(model, people)
    sizes = {np.shape(values) for values in table.values()}
    if len(sizes) != 1 or len(size := sizes.pop()) != 1 or not size[0]:
        raise InputError("people needs at least one row, and one value in each row of each column.")
    states = list(dynamics.states_of(model)) if isinstance(model, Problem) else []
    keys = [key for key, spec, _ in declared(model) if spec.role != "section"]
    found = Columns(real(np.ones(size)), {}, {}, {}, {})
    for name, values in table.items():
        base, ending = re.sub(r"\[.*", "", name), [key for key in keys if key.endswith(f".{name}")]
        if name == "weight":
            found = found._replace(weight=real(_numbers(name, values)))
        elif name in states or (name in ("date", "age") and name not in keys):
            if not states or (name not in states and "date" in found.starts):
                raise InputError(f"The column {name} needs a Problem, and only one column can give the first date.")
            found.starts[name if name in states else "date"] = real(_numbers(name, values))
        elif base in keys or ending:
            if base not in keys and len(ending) > 1:
                raise ParameterError(name, f"could be {' or '.join(ending)}: head the column with the whole key")
            key = name if base in keys else ending[0]
            spec, value = field_at(model, key)
            if spec.role != "parameter" or value is None or value.ndim or key in found.by_type:
                raise ParameterError(key, "cannot vary by person: a column must be one continuous number of the model")
            found.by_type[key] = _numbers(name, values)
        else:
            known = [*states, *keys, *(key.rpartition(".")[2] for key in keys), "weight", "date"]
            known += ["age"] * name.casefold().startswith("age")  # "wage" and "stage" are near it too
            kind = np.asarray(concrete(values)).dtype.kind
            near = difflib.get_close_matches(name.casefold(), known, 1, 0.8) if kind in "fiu" else []
            if near or "." in name:
                raise ParameterError(name, "is no key or state" + (f"; the nearest is {near[0]}" if near else ""))
            name = "id" if name.casefold() == "id" and "id" not in table else name
            if kind == "f" and name != "id":
                warnings.warn(
                    f"The column {name} is no key or state of the model, so it is only a label.", stacklevel=4
                )
            found.labels[name] = tuple(x if x == x else "" for x in np.asarray(concrete(values)).tolist())
    many = [key for key, x in found.by_type.items() if isinstance(x, Tracer) or len(np.unique(x)) > _FEW]
    if isinstance(model, Problem) and many and size[0] > _FEW:
        for key in sorted(_moves_only_the_start(model, many)):
            found.personal[key] = found.by_type.pop(key)
    found.labels.setdefault("id", tuple(range(size[0])))
    return found
