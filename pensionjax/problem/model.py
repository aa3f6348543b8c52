"""The class that users subclass to state a model of their own."""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import equinox as eqx
from jax import Array

from pensionjax.core.errors import InputError
from pensionjax.core.parts import Part
from pensionjax.core.trees import field_at, with_values
from pensionjax.problem.objectives import Path
from pensionjax.problem.ranges import Range
from pensionjax.problem.record import Record


class Starts(eqx.Module):
    """People who start from states and dates of their own.

    Attributes:
        states: by name, those that are given, with the people along the last axis.
        dates: each person's first date.
        owners: the person whom each path belongs to, by its number. The list repeats.
    """

    states: dict[str, Array]
    dates: Array
    owners: Array


class Crowded(NamedTuple):
    """A model with `Starts`, as the general grid takes it.

    Attributes:
        problem, rule: in the grid's coordinates.
        sizes: each person's value over the one that the grid gives her.
        as_own: makes a rule of `problem` into one of the model.
    """

    problem: Any
    rule: Any
    sizes: Any = 1.0
    as_own: Callable[[Any], Any] = lambda rule: rule


class Terms(eqx.Module):
    """What a strategy, a design or a population lays on a problem.

    Attributes:
        weights: the value at which each date fixes the decision named `portfolio`, if any.
        first_row: the number of the date on which the member joins.
        limited: whether the problem's limits on probabilities still hold.
        starts: those of a population.
    """

    weights: Array | None = None
    portfolio: str = eqx.field(static=True, default="")
    first_row: int = eqx.field(static=True, default=0)
    limited: bool = eqx.field(static=True, default=True)
    starts: Starts | None = None


class Problem(Part):
    """A decision problem in discrete time. Subclass it, and every verb works on the result.

    At each date the state is known and the decisions are made. Then the shocks are drawn, and `step` gives the next
    state. Methods are written with `jax.numpy` for one state at one date, and the library vectorises them.

    Define `start`, `choices` and `step`, and a method `objective` that returns `Rewards`, `ExpectedUtility`,
    `RecursiveUtility`, `PathObjective` or a statistic such as `MeanCVaR`. A method `limits` may return `Limits`. To
    choose either in a config, make it a `section` instead. A method `member` that returns a `MemberView` gives the
    problem the usual strategies and `design`.

    Declare numbers with `parameter`, and set these as class attributes or, to use parameters in them, as properties.

    Attributes:
        kind: the name that a config gives as its `model`.
        dates: the dates of the decisions, in order, such as `range(67, 101)`. They may depend on settings only.
        states: an `Interval` or `Options` for each state's name.
        shocks: a `Normal`, `Discrete`, `Markov` or other `Shock` for each shock's name. By default there are none.
        resource: the key of the parameter whose rise `cost` reports, such as "initial_wealth". Without one, a cost is
            the percentage by which the rule's own value would have to improve.
        most_dates: more dates than this are taken for a mistake. Raise it to have them.
    """

    most_dates: ClassVar[int] = 20_000
    _terms: Terms | None = eqx.field(default=None, kw_only=True, repr=False)

    if TYPE_CHECKING:

        @property
        def dates(self) -> Any: ...
        @property
        def states(self) -> Mapping[str, Any]: ...
        @property
        def shocks(self) -> Mapping[str, Any]: ...
        @property
        def resource(self) -> str | None: ...
    else:
        shocks = Record()
        resource = None

    @abc.abstractmethod
    def start(self) -> Mapping[str, Any]:
        """The state at the first date.

        Returns:
            A value for each name in `states`. Its shape, usually one number, is that state's shape at every date.
        """

    @abc.abstractmethod
    def choices(self, date: Array, state: Record, /) -> Mapping[str, Range | Callable[[Record], Range]]:
        """What may be decided in one state.

        Args:
            date: one of `dates`, a scalar.
            state: each state's value, as in `state.wealth`.

        Returns:
            For each decision's name an `Interval`, `Weights` or `Options`, or a function that gives one from a
            `Record` of the decisions listed before it.
        """

    @abc.abstractmethod
    def step(self, date: Array, state: Record, choice: Record, shock: Record, /) -> Mapping[str, Any]:
        """The law of motion. It is also taken after the last date, for what is left.

        Args:
            date: one of `dates`, a scalar.
            state: each state's value, as in `state.wealth`.
            choice: each decision, already held to its limits.
            shock: one outcome of each of `shocks`, drawn after the decisions are made.

        Returns:
            Each state's value at the next date.
        """

    def observe(self, date: Array, state: Record, choice: Record, /) -> Mapping[str, Any]:
        """Further series for simulations and reports, beside the states and the decisions.

        Args:
            date: one of `dates`, a scalar.
            state: each state's value, as in `state.wealth`.
            choice: each decision, already held to its limits.

        Returns:
            A number or an array for each series' name. By default there are none.
        """
        return {}

    def summary(self, path: Path, /) -> Mapping[str, Any]:
        """Figures of one path, such as the years worked. A run reports their means.

        Args:
            path: one simulated path, with the dates along the first axis of its arrays.

        Returns:
            One number for each figure's name. By default there are none.
        """
        return {}

    def state(self, date: Any, **values: Any) -> Record:
        """The state to call a rule on. Whatever is left out is as at the start.

        Args:
            date: one of `dates`.
            **values: the states' values, by name.
        """
        return Record(date=date) | self.start() | values

    def enriched(self, factor: Array) -> Self:
        """The problem with its `resource` multiplied by `factor`. Override it to measure costs in something else.

        Args:
            factor: a positive scalar, which may be traced. At 1 nothing changes.
        """
        if self.resource is None:
            raise InputError(f"{type(self).__name__} names no resource.")
        return with_values(self, {self.resource: factor * field_at(self, self.resource)[1]})


def on_terms(problem: Problem, **changes: Any) -> Any:
    """`problem` with these changes to its `Terms`."""
    terms = dataclasses.replace(problem._terms or Terms(), **changes)
    return eqx.tree_at(lambda whole: whole._terms, problem, terms, is_leaf=lambda node: node is None)


def starts_of(problem: Problem) -> Starts | None:
    """Those of the people who meet `problem`, if they have their own."""
    return problem._terms and problem._terms.starts


def without_starts(problem: Problem) -> Problem:
    """`problem` for someone who has its own start."""
    return problem if starts_of(problem) is None else on_terms(problem, starts=None)
