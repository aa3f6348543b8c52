"""The life cycle in the coordinates that suit the general grid.

Members with little wealth for their income and members with much both matter, at every level of income. A grid that is
rectangular in wealth W and income Y has few nodes where they are. So with D any deferred income and U = Y + D + εW,
where ε is the top of income's range over the top of wealth's, the grid runs over

    wealth:           W/U, from 0 to 1/ε, which is every ratio of wealth to income
    income:           U
    deferred_income:  D/(Y + D)

If V is homogeneous, U needs no axis: it is held at its first value, and its growth scales the next year's value.
Any other state is left as it is, and so are all of them if wealth or income can be negative, or if a shock or the
objective is of a class whose use of the state is not known.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core.parts import real, section
from pensionjax.economy.shocks import Discrete, Markov, Normal
from pensionjax.life_cycle.model import Model
from pensionjax.life_cycle.utility import LifetimeUtility
from pensionjax.numerics.special import within
from pensionjax.problem import Interval, Objective, Problem, Record, Rewards, Weights, dynamics
from pensionjax.problem.ranges import closed_on
from pensionjax.problem.utility import ExpectedUtility, RecursiveUtility

_RATIO_POINTS = {1: 49, 2: 33, 3: 25}  # by the number of continuous states
_OTHER_POINTS = {1: 0, 2: 17, 3: 9}
# For each kind of objective, its functions, and which of their arguments are states.
_UTILITY = {"consumption": (1,), "estate": (0,), "survival": (1,), "growth": (1,)}
_STATE_ARGUMENTS: dict[type, dict[str, tuple[int, ...]]] = {
    LifetimeUtility: {"survival": (1,), "bequeathed": (1, 3)},
    RecursiveUtility: _UTILITY,
    ExpectedUtility: _UTILITY,
    Rewards: {"reward": (1,), "discount": (1,), "terminal": (0,), "survival": (1,)},
}


def _over(amount: Array, whole: Array) -> Array:
    return amount / jnp.where(whole == 0, 1.0, whole)


def _can_rescale(model: Model) -> bool:
    states = dynamics.states_of(model)
    lows = [getattr(states.get(name), "low", None) for name in ("wealth", "income")]
    from_zero = all(isinstance(low, int | float) and low == 0 for low in lows)
    known_shocks = all(type(shock) in (Normal, Discrete, Markov) for shock in model.shocks.values())
    return from_zero and known_shocks and type(dynamics.stated_objective(model)) in _STATE_ARGUMENTS


@eqx.filter_jit
def _wealth_weight(model: Model) -> Array:
    return jax.lax.stop_gradient(real(model.states["income"].high) / model.states["wealth"].high)


class Rescaled(Problem):
    """`model` on the general grid, with any mandate of its plan. Its decisions are the model's own, in money.

    Attributes:
        model: the life cycle.
        homogeneous: whether income has no axis.
        literal: whether the coordinates are the model's own.
        wealth_weight: ε.
    """

    model: Model = section("The life cycle.")
    homogeneous: bool = eqx.field(static=True, kw_only=True)
    literal: bool = eqx.field(static=True, kw_only=True)
    wealth_weight: Array = eqx.field(kw_only=True)

    @classmethod
    def of(cls, model: Model, homogeneous: bool) -> "Rescaled":
        """The problem for `model`. `homogeneous` says that V is known to scale with wealth and income."""
        literal = not homogeneous and not eqx.filter_eval_shape(_can_rescale, model)
        weight = real(1.0) if literal else _wealth_weight(model)
        return cls(model=model, homogeneous=homogeneous, literal=literal, wealth_weight=weight)

    def _unit(self, state: Mapping[str, Any]) -> Array:
        """U."""
        return state["income"] + state.get("deferred_income", 0.0) + self.wealth_weight * state["wealth"]

    def from_amounts(self, state: Mapping[str, Any]) -> Record:
        """The grid's coordinates of one of the model's states."""
        if self.literal:
            return Record(state)
        unit, top = self._unit(state), 1 / self.wealth_weight
        moved = {**state, "wealth": within(_over(state["wealth"], unit), -jnp.inf, top), "income": unit}
        if "deferred_income" in state:
            moved["deferred_income"] = _over(state["deferred_income"], state["income"] + state["deferred_income"])
        return Record({name: value for name, value in moved.items() if name != "income" or not self.homogeneous})

    def in_amounts(self, state: Mapping[str, Any]) -> Record:
        """The model's state at a point of the grid."""
        if self.literal:
            return Record(state)
        start = dynamics.start_of(self.model)[0]
        unit = self._unit(start) if self.homogeneous else state["income"]
        income = unit * within(1 - self.wealth_weight * state["wealth"], 0.0, jnp.inf)
        moved = {**state, "wealth": unit * state["wealth"], "income": income}
        if "deferred_income" in state:
            deferred = state["deferred_income"] * income
            moved |= {"income": income - deferred, "deferred_income": deferred}
        return Record({name: moved[name] for name in start})

    @property
    def dates(self) -> np.ndarray:
        """The ages."""
        return self.model.dates

    @property
    def shocks(self) -> Mapping[str, Any]:
        """The model's shocks."""
        return {name: self._seeing_amounts(shock) for name, shock in self.model.shocks.items()}

    def _seeing_amounts(self, shock: Any) -> Any:
        chances = getattr(shock, "probabilities", None)
        if not callable(chances):
            return shock
        return dataclasses.replace(shock, probabilities=lambda date, state: chances(date, self.in_amounts(state)))

    @property
    def states(self) -> dict[str, Any]:
        """The model's ranges, in the grid's coordinates."""
        states = dict(dynamics.states_of(self.model))
        if self.literal:
            return states
        wealth, income = states.pop("wealth"), states.pop("income")
        assert isinstance(wealth, Interval)
        assert isinstance(income, Interval)
        scale = 0.3 if wealth.scale is None else wealth.scale / self.model.salary.initial
        spans: dict[str, Any] = {"wealth": Interval(0, 1 / self.wealth_weight, points=wealth.points, scale=scale)}
        if not self.homogeneous:
            spans["income"] = dataclasses.replace(income, high=2 * income.high)
        spans |= states
        if "deferred_income" in spans:
            spans["deferred_income"] = Interval(0, 1, points=spans["deferred_income"].points, scale=10.0)
        return spans

    @property
    def _suited_points(self) -> dict[str, int]:
        continuous = [] if self.literal else [name for name, span in self.states.items() if isinstance(span, Interval)]
        return {name: (_RATIO_POINTS if name == "wealth" else _OTHER_POINTS)[len(continuous)] for name in continuous}

    @property
    def _suited_shocks(self) -> tuple[str, ...]:
        return tuple(self.model.shocks) if type(self.model).shocks is Model.shocks else ()

    def start(self) -> Record:
        """The model's start."""
        return self.from_amounts(dynamics.start_of(self.model)[0])

    def choices(self, age: Array, state: Record, /) -> Mapping[str, Any]:
        """The model's limits, closed on whatever a mandate fixes."""
        amounts, plan = self.in_amounts(state), self.model.plan
        choices = dict(self.model.choices(age, amounts))
        if (mandate := plan.mandate) is None:
            return choices
        row, given = jnp.asarray(age - plan.entry_age, int), dict(choices)
        income = amounts.income * amounts.get("transitory", 1.0)
        shares = mandate.shares[row]
        fixed = {
            "consumption": (
                mandate.fixes_contributions * (age < plan.retirement_age),
                (1 - mandate.contribution_rate) * income,
            ),
            "equity_share": (mandate.fixes_shares[row], shares),
            "weights": (mandate.fixes_shares[row], jnp.append(shares, 1 - jnp.sum(shares))),
        }

        def closed(name: str) -> Callable[[Record], Interval | Weights]:
            def span(earlier: Record) -> Interval | Weights:
                usual, (flag, wanted) = given[name](earlier) if callable(given[name]) else given[name], fixed[name]
                return closed_on(usual, name, wanted, flag > 0)

            return span

        return choices | {name: closed(name) for name in choices.keys() & fixed}

    def _advance(self, age: Array, state: Record, choice: Record, shock: Record) -> Record:
        return dynamics.advance(self.model, age, self.in_amounts(state), choice, shock)[0]

    def step(self, age: Array, state: Record, choice: Record, shock: Record, /) -> Record:
        """The model's step."""
        return self.from_amounts(Record(self.model.step(age, self.in_amounts(state), choice, shock)))

    def objective(self) -> Objective:
        """The model's objective, with its functions given states in amounts."""
        objective: Any = dynamics.stated_objective(self.model)
        if self.literal:
            return objective
        if self.homogeneous:
            return self._per_unit(objective)

        def converted(function: Callable[..., Any], places: tuple[int, ...]) -> Callable[..., Any]:
            return lambda *given: function(*(self.in_amounts(x) if n in places else x for n, x in enumerate(given)))

        changes = {}
        for name, places in _STATE_ARGUMENTS[type(objective)].items():
            given = getattr(objective, name)
            if name == "estate" and isinstance(given, str):
                changes[name] = lambda state, given=given: self.in_amounts(state)[given]
            elif callable(given):
                changes[name] = converted(given, places)
        return objective.changed(**changes)

    def _per_unit(self, objective: LifetimeUtility) -> Objective:
        """The objective when every year starts from the same U."""
        first = self._unit(dynamics.start_of(self.model)[0])

        def growth(age: Array, state: Record, choice: Record, shock: Record) -> Array:
            return within(self._unit(self._advance(age, state, choice, shock)) / first, 1e-20, jnp.inf)

        def bequest(age: Array, state: Record, choice: Record, next_state: Record, shock: Record) -> Array:
            later = self._advance(age, state, choice, shock)
            return objective.bequeathed(age, self.in_amounts(state), choice, later, shock) / growth(
                age, state, choice, shock
            )

        return objective.changed(growth=growth, bequeathed=bequest)


class RescaledRule(eqx.Module):
    """A `rule` of the rescaled `problem`, as a rule of its model."""

    problem: Rescaled
    rule: Any

    def __call__(self, state: Mapping[str, Any]) -> Record:
        amounts = Record({name: real(value) for name, value in state.items() if name != "date"})
        choice = Record(self.rule(Record(date=state["date"]) | self.problem.from_amounts(amounts)))
        if not self.problem.homogeneous:
            return choice
        size = self.problem._unit(amounts) / self.problem._unit(dynamics.start_of(self.problem.model)[0])
        return choice | {"consumption": size * choice.consumption}
