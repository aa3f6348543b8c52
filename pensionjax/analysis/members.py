"""The membership of a scheme, and the roster that results keep of any people."""

import re
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core.errors import InputError
from pensionjax.core.parts import Condition, OptionalParameter, Parameter, Part, parameter, setting, specs


class Members(Part):
    """One entry per member, or per group of like members."""

    years_to_retirement: Parameter = parameter("Years until each member retires.", above=0, at_most=100, ndim=1)
    fund: Parameter = parameter("Each member's fund today, in money.", at_least=0, ndim=1)
    salary: Parameter = parameter("Each member's yearly salary, in the same money.", above=0, ndim=1)
    contribution_rate: Parameter = parameter("The share of salary paid in.", at_least=0, at_most=1, rate=True, ndim=1)
    risk_aversion: Parameter = parameter("Relative risk aversion.", above=0, ndim=1)
    weight: Parameter = parameter("How much each entry counts, such as a head count.", at_least=0, ndim=1)
    retirement_age: OptionalParameter = parameter(
        "The age at which each member retires. By default the model's.", default=None, above=0, below=130, ndim=1
    )
    id: tuple[str, ...] | None = setting("Each member's number or name, as text.", default=None)

    def conditions(self) -> Iterator[Condition]:
        """The columns are of one length, and every member will have a pension."""
        is_text = self.id is None or (isinstance(self.id, tuple) and all(isinstance(each, str) for each in self.id))
        yield Condition("id", is_text, "must be a list of texts")
        for name, column in self.columns().items():
            yield Condition(name, len(column) == len(self.fund), "needs one entry for each member")
        yield Condition("weight", self.weight.sum() > 0, "must be positive for at least one member")
        yield Condition(
            "fund",
            (self.fund > 0) | (self.contribution_rate > 0),
            "is zero for a member who pays nothing in: remove that member",
        )

    def columns(self) -> dict[str, Any]:
        """Those that are given, by name, with the ids first."""
        return {name: column for name in ("id", *specs(self)) if (column := getattr(self, name)) is not None}

    def retirement_ages(self, usual: int) -> np.ndarray:
        """Each member's in whole years, or the `usual` one if none are given."""
        return np.full(len(self), usual) if self.retirement_age is None else np.round(self.retirement_age).astype(int)

    def mean(self, values: Array) -> Array:
        """The weighted mean of `values`, one for each member. Those of no weight may be NaN."""
        return jnp.average(jnp.where(self.weight > 0, values, 0.0), weights=self.weight)

    def __len__(self) -> int:
        return len(self.fund)


class Roster(eqx.Module):
    """The columns of a population, with an entry for each person.

    Attributes:
        numbers: her weight, parameters and starting states, by key or name.
        labels: her id, her type and the other columns.
    """

    numbers: dict[str, Array]
    labels: tuple[tuple[str, tuple[Any, ...]], ...] = eqx.field(static=True)

    def __len__(self) -> int:
        return self.numbers["weight"].shape[-1]

    def columns(self) -> dict[str, Any]:
        """All of them by name, with the ids first."""
        labels = {name: np.array(values) for name, values in self.labels}
        return {"id": labels["id"]} | labels | self.numbers

    def _column(self, name: str) -> Any:
        columns = self.columns()
        found = [key for key in columns if key == name] or [key for key in columns if key.endswith(f".{name}")]
        if len(found) != 1:
            raise InputError(f"The people have no one column {name!r}. Choose from {', '.join(columns)}.")
        return columns[found[0]]

    def groups(self, column: str) -> dict[Any, np.ndarray]:
        """For each entry of a `column`, whether each person has it."""
        values = np.asarray(self._column(column))
        values = np.array([float(f"{x:.6g}") for x in values]) if values.dtype.kind == "f" else values
        return {label: values == label for label in dict.fromkeys(values.tolist())}

    def having(self, column: str, text: str) -> Any:
        """Whether each person's entry in a `column` is the one that is written as `text`."""
        values = self._column(column)
        if values.dtype.kind in "fiu" and re.fullmatch(r"-?[\d.]+(e-?\d+)?", text):
            return jnp.isclose(values, float(text), rtol=1e-6, atol=0)
        if not (is_in := np.asarray(values).astype(str) == text).any():
            raise InputError(f"Nobody has the {column} {text!r}. Choose from {list(self.groups(column))!s:.200}.")
        return is_in
