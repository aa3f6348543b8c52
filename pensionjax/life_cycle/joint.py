"""Between the life cycle's rules and those of a `Problem`.

A life-cycle rule is asked for the annuity first, and for the rest once it is bought. A problem's rule makes all of a
year's decisions jointly.
"""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from pensionjax.core.parts import Part, real, section
from pensionjax.life_cycle.coordinates import RescaledRule
from pensionjax.life_cycle.model import Model, this_years_income
from pensionjax.life_cycle.policy import AnyState, Decision, Limited, OptimalRule, asked, portfolio_of, state_in
from pensionjax.life_cycle.rules import AgeProfile, LifestyleRule
from pensionjax.numerics.special import within
from pensionjax.problem import Record, dynamics, rules

_USUAL_STATES = ("date", "wealth", "income", "transitory")


def as_seen(model: Model, age: Array, state: Record) -> AnyState:
    """One of the problem's states, as a life-cycle rule gets it."""
    age, income = real(age), this_years_income(state)
    further = {name: value for name, value in state.items() if name not in _USUAL_STATES}
    if not further:
        return state_in(model, age, state.wealth, income, state.income)
    return Record(age=age, date=age, wealth=state.wealth, income=income, permanent_income=state.income) | further


class InTurn(eqx.Module):
    """A life-cycle `rule`, as a rule of the problem."""

    model: Model
    rule: Any

    def __call__(self, dated: Mapping[str, Any]) -> dict[str, Any]:
        model, age, choice = self.model, dated["date"], {}
        state = Record({name: value for name, value in dated.items() if name != "date"})
        if model.annuity.chosen:
            ratio = asked(self.rule, as_seen(model, age, state))[0].annuitisation_ratio
            rule = self.rule.rule if isinstance(self.rule, Limited) else self.rule
            if isinstance(rule, OptimalRule | LifestyleRule | AgeProfile):  # their ratio is meant for a retiree
                ratio = jnp.where(age >= model.plan.retirement_age, ratio, 0.0)
            choice["annuitisation_ratio"] = within(real(ratio), 0.0, 1.0)
        (consumption, shares, _), further = asked(
            self.rule, as_seen(model, age, model.annuitised(age, state, Record(choice))[0])
        )
        choice |= {"consumption": consumption, **further}
        if not model.market.several:
            return choice | {"equity_share": portfolio_of(shares, None)}
        held = portfolio_of(shares, len(model.market.assets))
        return choice | {"weights": jnp.append(held, 1 - jnp.sum(held))}


class JointRule(Part):
    """A `rule` of the problem, as a life-cycle rule.

    It takes a `State`, or a dict with the `age` that may give further states too. Those left out are as at entry. It
    returns a `Decision` or, if the model has further decisions, a record of them all.
    """

    model: Model = section("The model.", fixed=True)
    rule: Any = section("The problem's rule.")

    def _before_fixed_purchase(self, age: Array, state: Record) -> Record:
        """The state from which the plan's own purchase leads to `state`, or as near it as the pension allows."""
        model = self.model
        ratio = model.annuitised(age, state, Record())[1]
        spent = state.wealth * ratio / jnp.where(ratio < 1, 1 - ratio, jnp.inf)
        spent = jnp.minimum(spent, model.annuity_price * state.income)
        return state | {
            "wealth": state.wealth + spent,
            "income": within(state.income - spent / model.annuity_price, 0.0, jnp.inf),
        }

    def __call__(self, seen: AnyState | Mapping[str, Any]) -> Decision | Record:
        model, given = self.model, dict(seen) if isinstance(seen, Mapping) else seen._asdict()
        age = real(given.pop("age") if "age" in given else given["date"])
        given.pop("date", None)
        if (permanent := given.pop("permanent_income", None)) is not None and model.salary.has_transitory_risk:
            factor = jnp.where(permanent > 0, given["income"] / jnp.where(permanent > 0, permanent, 1.0), 1.0)
            given |= {"income": permanent, "transitory": factor}
        state = dynamics.start_of(model)[0] | {name: real(value) for name, value in given.items()}
        state = state if model.annuity.chosen else self._before_fixed_purchase(age, state)
        choice = dict(self.rule(Record(date=age) | state))
        shares = choice.pop("weights")[:-1] if model.market.several else choice.pop("equity_share")
        ratio = model.annuity.applied(choice.pop("annuitisation_ratio", 0.0))
        decision = Decision(choice.pop("consumption"), shares, ratio)
        return Record(decision._asdict() | choice) if choice else decision


def scales(rule: Any) -> bool:
    """Whether `rule` is built to scale with wealth and income."""
    if type(rule) in (Limited, JointRule, InTurn, rules.Limited):
        return scales(rule.rule)
    if type(rule) is RescaledRule:
        return rule.problem.homogeneous
    return type(rule) in (OptimalRule, LifestyleRule, AgeProfile)


def as_joint(model: Model, rule: Any) -> Any:
    """Any life-cycle `rule`, as a rule of the problem `model`."""
    if isinstance(rule, JointRule) and _form(rule.model) == _form(model):
        return rule.rule
    return InTurn(model, rule)


def _form(model: Model) -> tuple[Any, ...]:
    return type(model.annuity), model.market.assets, model.market.several, set(dynamics.start_of(model)[0])
