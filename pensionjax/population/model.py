"""A model and its people, as one model that every verb takes."""

import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from pensionjax.analysis.designer import grouped
from pensionjax.analysis.members import Roster
from pensionjax.core.errors import InputError, ParameterError
from pensionjax.core.parts import Condition, Part, Spec, known, own_conditions, real, specs
from pensionjax.core.registry import family_of
from pensionjax.core.trees import concrete, field_at, normalised, replace, with_values
from pensionjax.numerics.special import safe_sqrt
from pensionjax.population.columns import Columns, sorted_out
from pensionjax.problem import dynamics
from pensionjax.problem.model import Starts
from pensionjax.problem.ranges import Interval

_MANY_TYPES = 200
_FEW_PEOPLE = 50  # beyond so many, sensitivities leave out what each has of her own


def _with(part: Any, **fields: Any) -> Any:
    for name, value in fields.items():
        part = eqx.tree_at(lambda whole, name=name: getattr(whole, name), part, value, is_leaf=lambda x: x is None)
    return part


class People(Part):
    """The numbers of a population, each under a key of its own.

    Attributes:
        numbers: by name, "weight"; each starting state and "date"; each parameter, by type or by person; and its
            standard deviation over the people, as "NAME_spread".
        first_moments: each parameter's mean and standard deviation as they were given.
        keys: each parameter's key in the model and its name here.
        personal: the keys that have a value for each person, and not for each type.
        starts: the names of the starting states, and "date".
        types: the number of each person's type.
        labels: the other columns.
    """

    numbers: dict[str, Array]
    first_moments: dict[str, Array]
    keys: tuple[tuple[str, str], ...] = eqx.field(static=True)
    personal: tuple[str, ...] = eqx.field(static=True)
    starts: tuple[str, ...] = eqx.field(static=True)
    types: tuple[int, ...] = eqx.field(static=True)
    labels: tuple[tuple[str, tuple[Any, ...]], ...] = eqx.field(static=True)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "numbers" or name not in self.numbers:
            raise AttributeError(name)
        return self.numbers[name]

    def _specs(self) -> dict[str, Spec]:
        def spec(name: str, value: Any) -> Spec:
            is_data = name == "date" or np.size(value) > _FEW_PEOPLE
            doc = "One for each person or type." if np.ndim(value) else "The standard deviation over the people."
            return Spec("parameter", doc, ndim=(np.ndim(value),), fixed=is_data)

        return {name: spec(name, value) for name, value in self.numbers.items()}

    def _changed(self, fields: Mapping[str, Any]) -> "People":
        for name, value in fields.items():
            if np.shape(value) != self.numbers[name].shape:
                raise ParameterError(name, f"must keep its shape, {self.numbers[name].shape}")
        changed = _with(self, numbers=self.numbers | {name: real(value) for name, value in fields.items()})
        changed.__check_init__()
        return changed

    def conditions(self) -> Iterator[Condition]:
        """Somebody counts."""
        weight = self.numbers["weight"]
        yield Condition("weight", (weight >= 0) & (weight.sum() > 0), "cannot be negative, or zero for everybody")
        for name, value in self.numbers.items():
            yield Condition(name, jnp.isfinite(value) & ((value >= 0) | (value.ndim > 0)), "is out of range")


def _types(columns: Columns) -> np.ndarray:
    """The number of each person's type. Values that are traced cannot be compared, so a column `type` says."""
    count, given = len(columns.weight), list(columns.by_type.values())
    if any(isinstance(values, Tracer) for values in given):
        said = np.unique(columns.labels.get("type", range(count)), return_inverse=True)[1]
        given = [said, *(values for values in given if not isinstance(values, Tracer))]
    types = np.zeros(count, int)
    for number, (_, members) in enumerate(grouped(types, *given)):
        types[members] = number
    return types


class Population(Part):
    """A model, and people who differ in its parameters, their starting states and their starting dates.

    The verbs take it as they take a model. It has the model's keys, and those of `people`. Where a parameter varies,
    its key is its mean over the people, and `people.NAME_spread` is its standard deviation: changing them shifts and
    stretches everybody's. `people.weight` and `people.NAME` are the columns themselves.

    Args:
        model: a model of any family. Starting states and dates need a `Problem`.
        people: a DataFrame, a dict of columns, a file or `Members`, with a row for each person or type. A column is a
            parameter's key, a state's name, "date" or "age", "weight", "id", or else a label to split results by.
    """

    is_configured = False
    model: Any
    people: People
    enrichment: Array | None  # a factor on everybody's resource, while a cost is found

    def __init__(self, model: Part, people: Any) -> None:
        family_of(model)
        if isinstance(model, Population) or {"model", "people"} & specs(model).keys():
            raise InputError("A Population needs one model, with no key of its own called model or people.")
        model = normalised(model)
        columns = sorted_out(model, people)
        types, weight = _types(columns), columns.weight
        firsts = np.unique(types, return_index=True)[1]
        if len(firsts) > _MANY_TYPES:
            advice = "Round those columns, or give starting states by their own names."
            warnings.warn(
                f"{', '.join(columns.by_type)} make {len(firsts):,} types, each solved. {advice}", stacklevel=2
            )
        given = columns.by_type | columns.personal
        names = {key: re.sub(r"\W+", "_", key.rpartition(".")[2]).strip("_") for key in given}
        taken = ["weight", *columns.starts, *names.values(), *People.__dataclass_fields__]
        names = {
            key: re.sub(r"\W+", "_", f"{key}_" * 1).rstrip("_") + "_each" if taken.count(x) > 1 else x
            for key, x in names.items()
        }
        numbers, moments = {"weight": weight, **columns.starts}, {}
        for key, values in given.items():
            values = real(values)
            mean = jnp.average(values, weights=weight)
            spread = safe_sqrt(jnp.average((values - mean) ** 2, weights=weight))
            numbers[names[key]], moments[key] = (
                values if key in columns.personal else values[firsts],
                jnp.stack([mean, spread]),
            )
            if (seen := known(values)) is None or np.ptp(seen) > 0:
                numbers[f"{names[key]}_spread"] = spread
        static = tuple(names.items()), tuple(columns.personal), tuple(columns.starts), tuple(types.tolist())
        self.people = People(numbers, moments, *static, tuple(columns.labels.items()))
        _require_possible(model, columns)
        self.model, self.enrichment = with_values(model, {key: x[0] for key, x in moments.items()}), None

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("model", "people", "enrichment"):
            raise AttributeError(name)
        return getattr(self.model, name)

    def __len__(self) -> int:
        return len(self.people.types)

    def _specs(self) -> dict[str, Spec]:
        return specs(self.model) | {"people": Spec("section", "Who they are.")}

    def _changed(self, fields: Mapping[str, Any]) -> Self:
        others = {name: value for name, value in fields.items() if name != "people"}
        return _with(self, model=replace(self.model, others), people=fields.get("people", self.people))

    def conditions(self) -> Iterator[Condition]:
        """Those of the model."""
        yield from own_conditions(self.model)

    @property
    def type_count(self) -> int:
        """How many different sets of parameters there are, and so how many solutions."""
        return max(self.people.types) + 1

    @property
    def has_starts(self) -> bool:
        """Whether people start from states or dates of their own."""
        return bool(self.people.starts or self.people.personal)

    def _values(self) -> dict[str, Array]:
        """Each parameter that varies, by type or by person, at the mean and the spread that it has now."""
        found = {}
        for key, name in self.people.keys:
            (mean, spread), given = self.people.first_moments[key], self.people.numbers[name]
            stretch = (self.people.numbers.get(f"{name}_spread", spread) - spread) / jnp.where(spread > 0, spread, 1)
            found[key] = given + (field_at(self.model, key)[1] - mean) + stretch * (given - mean)
        return found

    def _with_values(self, values: Mapping[str, Array]) -> Any:
        model = with_values(self.model, values)
        return model if self.enrichment is None else family_of(model).enriched(model, self.enrichment)

    def model_of(self, number: Any) -> Any:
        """The model of one type.

        Args:
            number: the type's, from 0 to `type_count` − 1, in rising order of its parameters. It may be traced.
        """
        values = self._values()
        return self._with_values({key: x[number] for key, x in values.items() if key not in self.people.personal})

    def _starts(self, number: Any, owners: Array) -> Starts:
        """Everybody's start, as if she were of the type with this `number`, for paths that have these `owners`."""
        given, values, states = self.people.numbers, self._values(), {}
        if self.people.personal:
            shared = {key: x[number] for key, x in values.items() if key not in self.people.personal}

            def start(own: dict[str, Array]) -> dict[str, Array]:
                return dict(dynamics.start_of(self._with_values(shared | own))[0])

            states = jax.vmap(start, out_axes=-1)({key: values[key] for key in self.people.personal})
        states |= {name: given[name] for name in self.people.starts if name != "date"}
        dates = given.get("date", jnp.full(len(self), dynamics.first_date(self.model), float))
        return Starts(states, dates, real(owners))

    def roster(self) -> Roster:
        """Every column, with a value for each person."""
        values, types, people = self._values(), np.array(self.people.types), self.people
        numbers = {key: x if key in people.personal else x[types] for key, x in values.items()}
        numbers |= {name: people.numbers[name] for name in ("weight", *people.starts)}
        return Roster(numbers, tuple(({"type": people.types} | dict(people.labels)).items()))


def _require_possible(model: Any, columns: Columns) -> None:
    """Raise, naming the person, for a value that is known to be out of range."""

    def refuse(name: str, row: Any, problem: str) -> None:
        raise ParameterError(name, f"{problem}, for the person with the id {columns.labels['id'][row]}")

    seen = {key: x for key, values in (columns.by_type | columns.personal).items() if (x := known(values)) is not None}
    for row in {int(end(values)) for values in seen.values() for end in (np.argmin, np.argmax)}:
        try:
            replace(concrete(model), {key: values[row] for key, values in seen.items()})
        except ParameterError as error:
            refuse(error.key, row, error.problem)
    for name, given in columns.starts.items():
        span: Any = None if name == "date" else dynamics.states_of(model)[name]
        limits = (
            dynamics.dates_of(model)
            if span is None
            else known(real([span.low, span.high]) if isinstance(span, Interval) else span.axis.nodes)
        )
        if (values := known(given)) is None or limits is None:
            continue
        if isinstance(span, Interval):
            wrong, problem = (values < limits[0]) | (values > limits[1]), "beyond the range of that state, {:g} to {:g}"
        else:
            wrong, problem = ~np.isclose(values[:, None], limits).any(axis=1), "none of the model's, from {:g} to {:g}"
        for row in np.flatnonzero(wrong)[:1]:
            refuse(name, row, f"is {values[row]:g}, which is {problem.format(limits[0], limits[-1])}")
