"""The usual orders in which a household draws on its accounts."""

import abc
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.analysis.optimise import solve
from pensionjax.core.compiled import compiled
from pensionjax.core.errors import InputError, ParameterError
from pensionjax.core.family import Strategy
from pensionjax.core.methods import GradientAscent
from pensionjax.core.parts import Condition, OptionalParameter, Part, parameter, real, section, setting
from pensionjax.core.trees import frozen
from pensionjax.numerics.special import within
from pensionjax.problem import Record, dynamics, rollout, training
from pensionjax.problem.criteria import Utility
from pensionjax.problem.model import on_terms
from pensionjax.problem.rules import unlimited
from pensionjax.projection import budget, lives
from pensionjax.projection.model import Model
from pensionjax.projection.rules import Schedule

_NEWTON_STEPS = 6  # each crosses a tax band or empties an account
_LEAST_SLOPE = 0.1  # of cash in what is drawn


class Priorities(NamedTuple):
    """Every order in one form, so that all share one compilation.

    Attributes:
        ranks: for each account, lower first. Those of one rank are drawn in proportion to what they hold.
        ceiling: the taxable income a head up to which taxed accounts are drawn before all else.
    """

    ranks: Array
    ceiling: Array


class Order(Part):
    """An order of drawing. Least withdrawals always come first, and what they give beyond need is saved."""

    @abc.abstractmethod
    def priorities(self, model: Model) -> Priorities:
        """What it means for the accounts of `model`."""

    @abc.abstractmethod
    def describe(self) -> str:
        """What following it means, as the end of a sentence."""


class InOrder(Order):
    """Each account is emptied before the next is touched."""

    kind = "in_order"
    accounts: tuple[str, ...] = setting("The accounts, from the first to be drawn to the last.")

    def conditions(self) -> Iterator[Condition]:
        """The accounts are a list."""
        yield Condition("accounts", isinstance(self.accounts, tuple), "must be a list of names")

    def priorities(self, model: Model) -> Priorities:
        """Each account of `model` at its place in the list."""
        if sorted(self.accounts) != sorted(model.pots):
            raise ParameterError("order.accounts", f"must name each of {', '.join(model.pots)} once")
        return Priorities(real([self.accounts.index(name) for name in model.pots]), real(0.0))

    def describe(self) -> str:
        """The list."""
        return "drawing " + ", then ".join(self.accounts)


class Proportional(Order):
    """Each account gives in proportion to what it holds."""

    kind = "proportional"

    def priorities(self, model: Model) -> Priorities:
        """One rank for all the accounts of `model`."""
        return Priorities(real(np.zeros(len(model.pots))), real(0.0))

    def describe(self) -> str:
        """The rule."""
        return "drawing the accounts in proportion"


class FillBand(Order):
    """Taxed accounts are drawn to the top of a tax band, even beyond need; then the others; then the taxed again."""

    kind = "fill_band"
    band: int = setting("The band: 0 is below the first threshold, and 1 up to the second.", default=0, at_least=0)

    def priorities(self, model: Model) -> Priorities:
        """The threshold in `model` at the top of the band."""
        if model.tax is None or self.band >= len(model.tax.thresholds):
            raise ParameterError("order.band", "must be below the number of tax.thresholds: the last band has no top")
        ranks = [pot.tax == "withdrawals" for pot in model.pots.values()]
        return Priorities(real(ranks), model.tax.thresholds[self.band])

    def describe(self) -> str:
        """The band."""
        band = f"tax band {self.band}" if self.band else "the untaxed band"
        return f"drawing taxed accounts to the top of {band} first"


class Ordered(Part):
    """Another `rule`'s weights, deposits and spending, paid for in some order.

    A rule that gives a `withdrawal`, as the usual ways of drawing down do, spends that on top of the regular income.
    """

    model: Model = section("The household.", fixed=True)
    priorities: Any = section("The order.", fixed=True)
    rule: Any = section("The other rule.")
    usual_shares: OptionalParameter = parameter(
        "If given, the other rule sees the whole fund split in these shares, shape (dates, accounts).",
        default=None,
        ndim=2,
        fixed=True,
    )

    def _first(self, date: Array, state: Record, deposits: dict[str, Array]) -> dict[str, Array]:
        """The least withdrawals, raised to fill each one's income up to the ceiling once retired."""
        model = self.model
        drawn = {name: budget.reach(model, date, state, name)[0] for name in model.pots}
        if (tax := model.tax) is None:
            return drawn
        ceiling = self.priorities.ceiling / (1.0 if tax.indexed else state.prices)
        ceiling *= model.plan.has_reached(date, model.plan.retirement_age)
        heads = lives.heads(state)
        for name, pot in model.pots.items():
            if pot.tax == "withdrawals":
                member, partner = budget.budget(model, date, state, drawn, deposits).taxable
                own = jnp.where(heads[0] * (1 - heads[1] * (pot.owner == "partner")), member, partner)
                room = sum(heads) * ceiling - member - partner if tax.split else ceiling - own
                more = jnp.maximum(room, 0) * (ceiling > 0) / jnp.maximum(pot.income_share, 1e-9)
                drawn[name] = jnp.minimum(drawn[name] + more, budget.reach(model, date, state, name)[1])
        return drawn

    def __call__(self, seen: Any) -> dict[str, Any]:
        """The decisions in the state that is `seen`."""
        model, state = self.model, Record(seen)
        date, (drawn, topped_up), ranks = state.date, budget.decided(model), self.priorities.ranks
        if not isinstance(self.rule, Schedule):
            undated = Record({name: value for name, value in state.items() if name != "date"})
            if self.usual_shares is not None:
                shares = self.usual_shares[jnp.argmin(jnp.abs(model.dates - date))]
                undated |= {f"wealth.{name}": model.fund(state) * shares[i] for i, name in enumerate(model.pots)}
            wanted = dict(dynamics.choose(model, date, undated, self.rule).choice)
        else:
            wanted = self.rule(state | {"wealth": model.fund(state)})
            retired = model.plan.has_reached(date, model.plan.retirement_age)
            wanted["spending"] = budget.regular_income(model, date, state) + retired * wanted.get("withdrawal", 0.0)
        deposits = {name: wanted.get(f"deposit.{name}", real(0.0)) for name in topped_up}
        first = self._first(date, state, deposits)
        rooms = jnp.stack([budget.reach(model, date, state, name)[1] - first[name] for name in model.pots])
        earlier, alike = (jnp.sum(rooms * compare(ranks, ranks[:, None]), axis=1) for compare in (jnp.less, jnp.equal))

        def withdrawals(more: Array) -> dict[str, Array]:
            shares = within(more - earlier, 0.0, alike) / jnp.where(alike > 0, alike, 1.0)
            return {name: first[name] + shares[i] * rooms[i] for i, name in enumerate(model.pots)}

        def excess(more: Array) -> Array:
            return budget.budget(model, date, state, withdrawals(more), deposits).cash - wanted["spending"]

        def newton(_: int, more: Array) -> Array:
            value, slope = jax.jvp(excess, (more,), (jnp.ones_like(more),))
            return within(more - value / jax.lax.stop_gradient(jnp.clip(slope, _LEAST_SLOPE, 1)), 0.0, jnp.sum(rooms))

        found = withdrawals(jax.lax.fori_loop(0, _NEWTON_STEPS, newton, 0 * jnp.sum(rooms)))
        choice = {f"withdrawal.{name}": found[name] for name in drawn}
        choice |= {f"deposit.{name}": amount for name, amount in deposits.items()}
        return choice | {"spending": wanted["spending"], "weights": wanted["weights"]}


def ordered(model: Model, order: Order, rule: Any) -> Ordered:
    """`rule`, with its withdrawals in this `order`."""
    if not model.is_household:
        raise InputError("An order of drawing needs a household: give the projection `accounts`.")
    return Ordered(model=model, priorities=order.priorities(model), rule=rule)


@compiled
def _usual_shares(model: Model, rule: Any) -> Array:
    """Each account's share of the mean fund under `rule`, shape (dates, accounts)."""
    states = rollout.pilot(model, rule, 512, jax.random.key(0), training=True).paths.state
    means = jnp.stack([jnp.mean(states[f"wealth.{name}"], axis=-1) for name in model.pots], axis=1) + 1e-12
    return means / jnp.sum(means, axis=1, keepdims=True)


def best_in_order(model: Model, order: Order, start: Any) -> Ordered:
    """The best rule that draws in this `order`, by a short ascent from the best rule without it.

    The order leads to balances at which that one has learnt nothing, so it is shown the fund split as it is used to.
    """
    free, draft = on_terms(model, limited=False), ordered(model, order, unlimited(start))
    draft = dataclasses.replace(draft, usual_shares=_usual_shares(*frozen((model, start))))
    method = GradientAscent(
        iterations=200, paths=256 if isinstance(model.objective, Utility) else 1_024, learning_rate=0.02
    )
    return dataclasses.replace(draft, rule=training.fit(free, draft, method, jax.random.key(0)).rule.rule)


class Drawing(Strategy):
    """An order of drawing, with the spending and the mix that go best with it. So its cost is that of the order."""

    kind = "drawing"
    compiles_itself = True
    order: Order = section("The order in which the accounts are drawn.")

    def given(self, model: Model, optimum: Any) -> Ordered:
        """The rule for `model`, fitted from its best rule, the `optimum`."""
        return best_in_order(model, self.order, optimum)

    def rule(self, model: Model) -> Ordered:
        """The same, after fitting the best rule for `model`."""
        ordered(model, self.order, None)  # so that a mistake is raised before the wait
        return self.given(model, solve(model).rule)

    def describe(self, model: Model) -> str:
        """The order, whatever the `model`."""
        return f"The best spending and mix for {self.order.describe()}"
