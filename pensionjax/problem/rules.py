"""Rules of a `Problem`. Each is called on a state that also holds the `date`, and gives a dict of decisions."""

import abc
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core.errors import InputError
from pensionjax.core.parts import Parameter, Part, known, parameter, real, section
from pensionjax.numerics.interpolation import gather
from pensionjax.numerics.network import Network
from pensionjax.numerics.special import clip_without_sticking, logistic_with_barrier
from pensionjax.problem import dynamics
from pensionjax.problem.model import Problem
from pensionjax.problem.ranges import Fraction
from pensionjax.problem.record import Record
from pensionjax.problem.tastes import OPTION

Shapes = tuple[tuple[str, tuple[int, ...]], ...]
_NODES = 129  # of a `StateTable`
_SHARPNESS = 6.0  # of a tabulated network's input, so that its first units can follow a kink


def row_of(dates: np.ndarray, date: Any) -> tuple[Array, Array]:
    """The number of `date` among `dates`, and a factor that is NaN if it is not there and `jit` hides that."""
    gaps = jnp.abs(real(dates) - real(date))
    covered = jnp.min(gaps) <= 1e-6 * (1 + jnp.abs(real(date)))
    if (seen := known(covered)) is not None and not seen:
        raise InputError(f"This rule is for the dates {dates[0]:g} to {dates[-1]:g}, and {date} is not one of them.")
    return jnp.argmin(gaps).astype(jnp.int32), jnp.where(covered, 1.0, jnp.nan)


class Dated(NamedTuple):
    """The state that a rule is called on, taken apart."""

    date: Array
    row: Array
    covered: Array  # 1, or NaN if the rule is not for that date
    state: Record  # without the date

    def nan_unless_covered(self, choice: Record) -> Record:
        return jax.tree.map(lambda x: x * self.covered if eqx.is_inexact_array(x) else x, choice)


def dated(problem: Problem, state: Mapping[str, Any]) -> Dated:
    dates, given = dynamics.dates_of(problem), Record(state)
    row, covered = row_of(dates, given.date)
    undated = {name: value for name, value in given.items() if name not in ("date", OPTION)}
    own, sound = dynamics.as_state(problem, undated, "The state", like=dynamics.start_of(problem)[0])
    for name, flag in sound.items():
        if (seen := known(flag)) is not None and not seen:
            raise InputError(f"{name} cannot be {given[name]}.")
    return Dated(jnp.asarray(dates)[row], row, covered, own)


class Limited(eqx.Module):
    """Another `rule`, held to a problem's limits."""

    _stored_as = "problem.Limited"
    rule: Any
    problem: Problem

    def __call__(self, state: Mapping[str, Any]) -> Record:
        now = dated(self.problem, state)
        return now.nan_unless_covered(dynamics.choose(self.problem, now.date, now.state, self.rule).choice)


def flattened(state: Mapping[str, Any]) -> Array:
    """The numbers of a state, end to end, without the date."""
    return jnp.concatenate([jnp.ravel(real(value)) for name, value in state.items() if name != "date"])


def _by_name(shares: Array, shapes: Shapes) -> dict[str, Fraction]:
    each = jnp.split(shares, np.cumsum([math.prod(shape) for _, shape in shapes])[:-1])
    return {name: Fraction(share.reshape(shape)) for (name, shape), share in zip(shapes, each, strict=True)}


class NeuralRule(Part):
    """Each continuous decision as a `Fraction` of its limits: the logistic of a term for the date, plus a network.

    The network sees the date and asinh((state − centre)/spread). Without one, the rule depends on the date alone.

    Attributes:
        shapes: each decision's name, and the shape of its `Fraction`.
    """

    _stored_as = "problem.NeuralRule"
    by_date: Parameter = parameter("Each date's own term, shape (dates, decisions).", ndim=2)
    dates: Parameter = parameter("The problem's dates.", ndim=1, fixed=True)
    centre: Parameter = parameter("The states' typical values.", ndim=1, fixed=True)
    spread: Parameter = parameter("How far they typically stray.", ndim=1, fixed=True)
    network: Network | None = section("The network.", default=None)
    shapes: Shapes = eqx.field(static=True, kw_only=True)
    _barrier: Array | None = eqx.field(default=None, kw_only=True, repr=False)  # set only within an ascent

    def __call__(self, state: Mapping[str, Any]) -> dict[str, Fraction]:
        """The decisions in one state.

        Args:
            state: the `date` and each state's value, as `Problem.state` gives them.
        """
        row = jnp.argmin(jnp.abs(self.dates - state["date"]))
        standardised = None if self.network is None else jnp.arcsinh((flattened(state) - self.centre) / self.spread)
        logits = self._logits(row, standardised)
        shares = jax.nn.sigmoid(logits) if self._barrier is None else logistic_with_barrier(logits, self._barrier)
        return _by_name(shares, self.shapes)

    def _logits(self, row: Array, standardised: Any) -> Array:
        if self.network is None:
            return self.by_date[row]
        # Over the dates, each of these has a mean near 0 and a variance near 1.
        count = len(self.dates)
        time_passed = 3.4 * (row + 0.5) / count - 1.7
        log_time_left = jnp.log((count - row) / count) + 1
        return self.by_date[row] + self.network(jnp.append(jnp.stack([time_passed, log_time_left]), standardised))


class Tabulating(Part):
    """Free numbers that make a table, once for all paths. The table is then the rule."""

    @abc.abstractmethod
    def table(self) -> Any:
        """The rule."""

    def __call__(self, state: Any) -> Any:
        """The table's decisions."""
        return self.table()(state)


class StateTable(eqx.Module):
    """Fractions of shape (dates, nodes, decisions), at even nodes in z/(2 + |z|), with z = (state − centre)/spread."""

    dates: Array
    centre: Array
    spread: Array
    fractions: Array
    shapes: Shapes = eqx.field(static=True)

    def __call__(self, state: Mapping[str, Any]) -> dict[str, Fraction]:
        row = jnp.argmin(jnp.abs(self.dates - state["date"]))
        gap = flattened(state)[0] - self.centre[row]
        place = (gap / (2 * self.spread[row] + jnp.abs(gap)) + 1) * ((_NODES - 1) / 2)
        node = jnp.clip(place.astype(jnp.int32), 0, _NODES - 2)
        shares = [gather(each, node) + (place - node) * gather(jnp.diff(each), node) for each in self.fractions[row].T]
        return _by_name(jnp.stack(shares), self.shapes)


class TabulatedNetwork(NeuralRule, Tabulating):
    """A network of the date and one state, whose `centre` and `spread` are by date. It can sit on a limit."""

    def table(self) -> StateTable:
        """The network at every date and node."""
        nodes = _SHARPNESS * jnp.linspace(-1, 1, _NODES)
        logits = jax.vmap(jax.vmap(self._logits, (None, 0)), (0, None))(jnp.arange(len(self.dates)), nodes)
        fractions = clip_without_sticking(0.5 + logits / 4, real(0.0), real(1.0))  # the logistic's tangent at zero
        return StateTable(self.dates, self.centre, self.spread, fractions, self.shapes)

    __call__ = Tabulating.__call__  # pyright: ignore[reportAssignmentType]
