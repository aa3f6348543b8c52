"""A population's rules and values."""

from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.analysis.members import Roster
from pensionjax.core.errors import InputError
from pensionjax.core.results import Result, Score, Solution


def one_of(batch: Any, number: Any) -> Any:
    """One entry of a pytree whose arrays have a first axis of types."""
    return jax.tree.map(lambda x: x[number] if eqx.is_array(x) else x, batch)


def batch_of(entries: list[Any]) -> Any:
    """The reverse of `one_of`."""
    return jax.tree.map(lambda *xs: jnp.stack(xs) if eqx.is_array(xs[0]) else xs[0], *entries)


class ByType(eqx.Module):
    """A rule for each type of a population. `rule[n]` is that of type n, for `population.model_of(n)`.

    Attributes:
        rules: those, with the types along a first axis of every array.
        count: how many there are.
    """

    rules: Any
    count: int = eqx.field(static=True)

    def __getitem__(self, number: Any) -> Any:
        if isinstance(number, int) and not -self.count <= number < self.count:
            raise IndexError(f"There are {self.count} types, numbered from 0.")
        return one_of(self.rules, number)

    def __call__(self, state: Any) -> Any:
        """The decisions in one `state`, if there is one type."""
        if self.count > 1:
            raise InputError(f"This is a rule for each of {self.count} types. Choose one, as rule[0].")
        return self[0](state)


class _Pooled(Result):
    kept_on_failure: ClassVar[tuple[str, ...]] = ("rule", "people", "types")
    values: eqx.AbstractVar[Array]
    people: eqx.AbstractVar[Roster]

    def by(self, column: str) -> dict[Any, Array]:
        """The weighted mean value of the people who have each entry of a column.

        Args:
            column: its name, such as "education", "type" or a parameter's key.
        """
        weight = self.people.numbers["weight"]
        return {
            label: jnp.average(self.values, weights=weight * is_in)
            for label, is_in in self.people.groups(column).items()
        }

    def tables(self) -> dict[str, Mapping[str, Any]]:
        """Beside the summary, `io.to_frame` has "people": a row for each, with her value."""
        return {"people": self.people.columns() | {"value": self.values}}


class PooledSolution(_Pooled, Solution):
    """A population's optimum. Its value is the weighted mean of the people's, and its rule is `ByType`.

    Attributes:
        values: each person's value from her own start, shape (people,).
        people: their columns.
        types: the model's own result for each type, without its rule, with the types along a first axis.
    """

    values: Array
    people: Roster
    types: Any


class PooledScore(_Pooled, Score):
    """The worth of a rule to a population, with `values`, `people` and `types` as a `PooledSolution` has them."""

    values: Array = eqx.field(kw_only=True)
    people: Roster = eqx.field(kw_only=True)
    types: Any = eqx.field(kw_only=True)
