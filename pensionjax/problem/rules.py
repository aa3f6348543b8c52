"""Rules of a `Problem`. Each is called on a state that also holds the `date`, and gives a dict of decisions."""

import abc
import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.analysis.steps import FIRST_SMOOTHING
from pensionjax.core.errors import InputError
from pensionjax.core.methods import Ranges
from pensionjax.core.parts import OptionalParameter, Parameter, Part, known, parameter, real, section
from pensionjax.numerics.interpolation import gather
from pensionjax.numerics.network import Network
from pensionjax.numerics.special import asinh, clip_without_sticking, logistic_with_barrier, within
from pensionjax.problem import dynamics
from pensionjax.problem.model import Problem
from pensionjax.problem.ranges import Fraction, Menu
from pensionjax.problem.record import Record
from pensionjax.problem.tastes import LOG_CHANCES, OPTION, given_option

Shapes = tuple[tuple[str, tuple[int, ...]], ...]
TYPICAL_UNITS = 8.0  # an amount's typical size, in the units below which the network sees it linearly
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
        if OPTION in state:
            chosen, log_chances = given_option(self.problem, now.date, now.state, self.rule, state[OPTION])
            return now.nan_unless_covered(chosen.choice | {LOG_CHANCES: log_chances})
        return now.nan_unless_covered(dynamics.choose(self.problem, now.date, now.state, self.rule).choice)


def unlimited(rule: Any) -> Any:
    """`rule`, with what each `Limited` in it holds in that one's place."""

    def is_limited(node: Any) -> bool:
        return isinstance(node, Limited)

    return jax.tree.map(lambda node: unlimited(node.rule) if is_limited(node) else node, rule, is_leaf=is_limited)


def flattened(state: Mapping[str, Any]) -> Array:
    """The numbers of a state, end to end, without the date."""
    return jnp.concatenate([jnp.ravel(real(value)) for name, value in state.items() if name not in ("date", OPTION)])


def _by_name(shares: Array, shapes: Shapes) -> dict[str, Fraction]:
    each = jnp.split(shares, np.cumsum([math.prod(shape) for _, shape in shapes])[:-1])
    return {name: Fraction(share.reshape(shape)) for (name, shape), share in zip(shapes, each, strict=True)}


def _dither(row: Array, inputs: Array, blur: Array) -> Array:
    """Numbers that look random, to blur a network's inputs early in a round.

    Where a decision jumps, only the paths at its threshold say which way that should move. A blur adds to them.
    """
    seed = jax.lax.stop_gradient(1e3 * (jnp.sum(inputs) + blur) + row)
    spun = seed * np.sqrt(np.arange(len(inputs)) + 2.5)
    return blur * (2 * (spun - jnp.floor(spun)) - 1)


class NeuralRule(Part):
    """Each continuous decision as a `Fraction` of its limits: the logistic of a term for the date, plus a network.

    The network sees the date, asinh((state − centre)/spread) and, for amounts, something like their logs. Without one,
    the rule depends on the date alone. With discrete decisions, each combination of their options has its own
    fractions and a score.

    Attributes:
        shapes: each continuous decision's name, and the shape of its `Fraction`.
        options: how many combinations of discrete decisions there are, or 0 if there is no such decision.
        over: the problem's parameters that the network sees too, each with its range.
    """

    _stored_as = "problem.NeuralRule"
    by_date: Parameter = parameter("Each date's own term, shape (dates, outputs).", ndim=2)
    dates: Parameter = parameter("The problem's dates.", ndim=1, fixed=True)
    centre: Parameter = parameter("The states' typical values, at all dates or at each.", ndim=(1, 2), fixed=True)
    spread: Parameter = parameter("How far they typically stray.", ndim=(1, 2), fixed=True)
    network: Network | None = section("The network.", default=None)
    per_unit: OptionalParameter = parameter(
        "For each state, one over the amount above which its log is seen, or 0.", default=None, ndim=1, fixed=True
    )
    overshoot: OptionalParameter = parameter(
        "How far the logistic is stretched beyond the lower and the upper limit, so that it reaches them, shape "
        "(dates, 2, fractions).",
        default=None,
        ndim=3,
        fixed=True,
    )
    places: OptionalParameter = parameter(
        "Where each parameter of `over` lies in its range, from 0 to 1.", default=None, ndim=1, fixed=True
    )
    shapes: Shapes = eqx.field(static=True, kw_only=True)
    options: int = eqx.field(static=True, default=0, kw_only=True)
    over: Ranges = eqx.field(static=True, default=(), kw_only=True)
    _smoothing: Array | None = eqx.field(default=None, kw_only=True, repr=False)  # set only within an ascent
    _barrier: Array | None = eqx.field(default=None, kw_only=True, repr=False)  # and this only under limits
    _blur: Array | None = eqx.field(default=None, kw_only=True, repr=False)  # and this for a recursive objective

    def __call__(self, state: Mapping[str, Any]) -> dict[str, Fraction] | Menu:
        """The decisions in one state. With discrete ones it gives a menu, of which `fit.rule` takes what is allowed.

        Args:
            state: the `date` and each state's value, as `Problem.state` gives them.
        """
        row = jnp.argmin(jnp.abs(self.dates - state["date"]))
        logits = self._logits(row, None if self.network is None else self._inputs(row, flattened(state)))
        if not self.options:
            return _by_name(self._fractions(row, logits), self.shapes)
        scores, others = logits[: self.options], logits[self.options :].reshape(self.options, -1)
        return Menu(scores, self._fractions(row, others), explores=self._smoothing is not None)

    def _inputs(self, row: Array, state: Array) -> Array:
        centre, spread = (x[row] if x.ndim == 2 else x for x in (self.centre, self.spread))
        scaled = (state - centre) / spread
        scaled = scaled if self.per_unit is None else jnp.append(scaled, state * self.per_unit)
        # Training is twice as quick in single precision, and its noise is far above that rounding.
        inputs = asinh(scaled if self._smoothing is None else scaled.astype(jnp.float32))
        if self._blur is not None:
            inputs += _dither(row, inputs, self._blur).astype(inputs.dtype)
        if self.per_unit is not None:
            inputs -= jnp.append(0 * centre, math.asinh(TYPICAL_UNITS) * (self.per_unit > 0)).astype(inputs.dtype)
        return inputs if self.places is None else jnp.append(inputs, (3.4 * self.places - 1.7).astype(inputs.dtype))

    def _logits(self, row: Array, inputs: Any) -> Array:
        if self.network is None:
            return self.by_date[row]
        # Over the dates, each of these has a mean near 0 and a variance near 1.
        count = len(self.dates)
        time_passed = 3.4 * (row + 0.5) / count - 1.7
        log_time_left = jnp.log((count - row) / count) + 1
        features = jnp.append(jnp.stack([time_passed, log_time_left]).astype(inputs.dtype), inputs)
        # To compute the hidden layers again is quicker than to keep them for every path and date.
        network = Network.__call__ if self._smoothing is None else jax.checkpoint(Network.__call__, prevent_cse=False)
        return self.by_date[row] + network(self.network, features)

    def _fractions(self, row: Array, logits: Array) -> Array:
        shares = jax.nn.sigmoid(logits) if self._barrier is None else logistic_with_barrier(logits, self._barrier)
        if self.overshoot is None:
            return shares
        below, above = self.overshoot[row]
        stretched = (1 + below + above) * shares - below
        held = within(stretched, 0.0, 1.0)
        if self._smoothing is None:
            return held
        # Early in a round the gradient passes the limits, so that no decision sticks to one.
        beyond = stretched - held
        return held + self._smoothing / FIRST_SMOOTHING * (beyond - jax.lax.stop_gradient(beyond))


def _is_neural(node: Any) -> bool:
    return type(node) is NeuralRule


def networks_in(rule: Any) -> list[NeuralRule]:
    """Each `NeuralRule` that `rule` is or holds."""
    return list(filter(_is_neural, jax.tree.leaves(rule, is_leaf=_is_neural)))


def changed_networks(rule: Any, **fields: Any) -> Any:
    """`rule`, with these `fields` in each of those."""
    return jax.tree.map(lambda x: dataclasses.replace(x, **fields) if _is_neural(x) else x, rule, is_leaf=_is_neural)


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
