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
from pensionjax.numerics.interpolation import Stencil, exactly, gather, read
from pensionjax.numerics.network import Network
from pensionjax.numerics.special import clip_without_sticking, logistic_with_barrier
from pensionjax.problem import dynamics
from pensionjax.problem.mesh import Mesh
from pensionjax.problem.model import Problem
from pensionjax.problem.ranges import Fraction
from pensionjax.problem.record import Record
from pensionjax.problem.straightening import Straightening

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


class _Dated(NamedTuple):
    """The state that a rule is called on, taken apart."""

    date: Array
    row: Array
    covered: Array  # 1, or NaN if the rule is not for that date
    state: Record  # without the date

    def nan_unless_covered(self, choice: Record) -> Record:
        return jax.tree.map(lambda x: x * self.covered if eqx.is_inexact_array(x) else x, choice)


def _dated(problem: Problem, state: Mapping[str, Any]) -> _Dated:
    dates, given = dynamics.dates_of(problem), Record(state)
    row, covered = row_of(dates, given.date)
    undated = {name: value for name, value in given.items() if name != "date"}
    own, sound = dynamics.as_state(problem, undated, "The state", like=dynamics.start_of(problem)[0])
    for name, flag in sound.items():
        if (seen := known(flag)) is not None and not seen:
            raise InputError(f"{name} cannot be {given[name]}.")
    return _Dated(jnp.asarray(dates)[row], row, covered, own)


class GridRule(eqx.Module):
    """The optimum on a grid. Beyond the grid it keeps the fractions of their limits that decisions have at its edge.

    Attributes:
        problem: the problem that was solved.
        mesh: the nodes.
        fractions: the continuous decisions, shape (dates, decisions, options, *nodes).
        values: the value of each option, shape (dates, options, *nodes).
        straightening: how each date's values are held.
    """

    _stored_as = "problem.GridRule"
    problem: Problem
    mesh: Mesh
    fractions: Array
    values: Array
    straightening: Straightening

    def _stencils(self, state: Record, kind: str) -> list[Stencil]:
        """How each axis is read at `state`, by "linear" or "monotone" interpolation."""
        return [getattr(axis, kind)(state[name]) for name, axis in zip(self.mesh.names, self.mesh.axes, strict=True)]

    def _option_values(self, now: _Dated, interpolation: str) -> Array:
        def is_allowed(option: Array) -> Array:
            return dynamics.choose_at(self.problem, now.date, now.state, None, option).allowed

        options = jnp.arange(self.values.shape[1], dtype=jnp.int32)
        values = read(self.values, [exactly(now.row), exactly(options), *self._stencils(now.state, interpolation)])
        return jnp.where(jax.vmap(is_allowed)(options), values, -jnp.inf)

    def _require_inside(self, state: Record) -> None:
        for name, axis in zip(self.mesh.names, self.mesh.axes, strict=True):
            value, nodes = known(state[name]), known(axis.nodes)
            if value is not None and nodes is not None and not nodes.min() <= value <= nodes.max():
                span = f"{nodes[0]:g} to {nodes[-1]:g}"
                raise InputError(f"{name} = {value:g} is off the grid, which spans {span}. Widen that range.")

    def __call__(self, state: Mapping[str, Any]) -> Record:
        """The best decisions in one state.

        Args:
            state: the `date` and each state's value, as `Problem.state` gives them.
        """
        now = _dated(self.problem, state)
        self._require_inside(now.state)
        decisions, options = self.fractions.shape[1:3]
        option = jnp.int32(0)
        if options > 1:
            option = jnp.argmax(self._option_values(now, "linear")).astype(jnp.int32)
        fractions = jnp.zeros(0)
        if decisions:
            entries = [exactly(now.row), exactly(jnp.arange(decisions, dtype=jnp.int32)), exactly(option)]
            fractions = read(self.fractions, entries + self._stencils(now.state, "monotone"))
        return now.nan_unless_covered(dynamics.choose_at(self.problem, now.date, now.state, fractions, option).choice)

    def value(self, state: Mapping[str, Any]) -> Array:
        """The value from `state` on: the sum of rewards or, for utility, the certainty equivalent.

        Args:
            state: the `date` and each state's value, as `Problem.state` gives them.
        """
        now = _dated(self.problem, state)
        self._require_inside(now.state)
        straightening = jax.tree.map(lambda by_date: by_date[now.row], self.straightening)
        return now.covered * straightening.value(jnp.max(self._option_values(now, "monotone")))


class Limited(eqx.Module):
    """Another `rule`, held to a problem's limits."""

    _stored_as = "problem.Limited"
    rule: Any
    problem: Problem

    def __call__(self, state: Mapping[str, Any]) -> Record:
        now = _dated(self.problem, state)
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
