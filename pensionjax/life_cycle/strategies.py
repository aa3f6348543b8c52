"""Strategies that fix the contributions, the investment or both, and leave every other choice at its best.

Each is the optimum of the model under a `Mandate`, so its cost is that of the choices that it fixes and of no other.
"""

import abc
import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pensionjax.analysis.strategies import along
from pensionjax.analysis.verbs import as_key, checked_core
from pensionjax.core.compiled import compiled
from pensionjax.core.family import Strategy
from pensionjax.core.methods import Grid
from pensionjax.core.parts import Condition, Parameter, parameter, real, require, setting
from pensionjax.core.registry import family_of
from pensionjax.life_cycle import general
from pensionjax.life_cycle.model import Model
from pensionjax.life_cycle.overrides import has_fast_solver, shares_solver
from pensionjax.life_cycle.plan import Mandate
from pensionjax.life_cycle.salary import in_numpy
from pensionjax.problem import Weights

_RATE = "The share of salary that the member pays in."


def _mandate(model: Model, rate: Array | None, shares: Array | None, ages: ArrayLike) -> Mandate:
    """Fix the contribution `rate` and, at the `ages` marked, the `shares`. One column of shares is equity's."""
    held = jnp.zeros(len(model.ages)) if shares is None else shares
    if model.market.several and held.ndim == 1:
        held = held[:, None] * (np.arange(len(model.market.assets)) == 0)
    fixed = real(jnp.broadcast_to(ages, len(model.ages)))
    return Mandate(real(rate is not None), real(0.0) if rate is None else rate, fixed, held)


@compiled
def _no_mandate(model: Model) -> Mandate:
    return _mandate(model, None, None, False)


def _under(model: Model, mandate: Mandate) -> Model:
    return eqx.tree_at(lambda m: m.plan.mandate, model, mandate, is_leaf=lambda node: node is None)


@compiled
def _general_rule(mandated: Model) -> Any:
    return general.best_rule(mandated)


def best_rule(mandated: Model) -> Any:
    """The optimal rule of a model under a mandate."""
    if not has_fast_solver(mandated):
        return _general_rule(mandated)
    return checked_core(family_of(mandated).solve, mandated, Grid(), as_key(0)).rule  # the program of `solve`


def holding(model: Model, path: Any) -> Model:
    """`model` under the mandate to hold the weights of a glide `path`, as far as they are long-only."""
    wanted = path.at(model.plan.retirement_age - model.ages)
    shares = jax.vmap(lambda row: Weights(len(row)).hold("weights", row).value[:-1])(wanted)
    return _under(model, _mandate(model, None, shares if model.market.several else shares[:, 0], True))


class _Mandated(Strategy):
    compiles_itself = True

    @abc.abstractmethod
    def mandate(self, model: Model) -> Mandate:
        """The choices that it fixes, at each age of `model`."""

    def rule(self, model: Model) -> Any:
        """The best rule for `model` that keeps to the strategy. This solves the model."""
        return best_rule(_under(model, _mandate_of(self, model)))

    def restricted(self, model: Model, binding: bool = True) -> Model | None:
        """`model` under the mandate or, if not `binding`, under an empty one. None unless the fast solver serves."""
        if not shares_solver(self, model):
            return None
        return _under(model, _mandate_of(self, model) if binding else _no_mandate(model))

    def unrestricted(self, model: Model, solution: Any) -> Any:
        """The `solution`, with the plan of `model` in its rule."""
        return eqx.tree_at(lambda found: found.rule.plan, solution, model.plan)


@compiled
def _mandate_of(strategy: _Mandated, model: Model) -> Mandate:
    return strategy.mandate(model)


class FixedContribution(_Mandated):
    """A fixed contribution in every working year, with the best investment that goes with it."""

    kind = "fixed_contribution"
    contribution_rate: Parameter = parameter(_RATE, at_least=0, rate=True)

    def mandate(self, model: Model) -> Mandate:
        """The contribution rate."""
        return _mandate(model, self.contribution_rate, None, False)

    def describe(self, model: Model) -> str:
        """One line for a report."""
        return f"Pay in {100 * float(self.contribution_rate):.4g}% of salary, and invest as is best"


class FixedInvestment(_Mandated):
    """Shares that depend on age alone, with the best consumption and annuitisation that go with them."""

    kind = "fixed_investment"
    equity_share: Parameter = parameter(
        "The equity share: one number, one for each of ages, or for each a row of every risky asset's share.",
        at_least=0,
        at_most=1,
        ndim=(0, 1, 2),
    )
    ages: Parameter = parameter(
        "Rising ages. The shares move steadily between them, and are level before the first and after the last.",
        default=(),
        ndim=1,
        fixed=True,
    )
    working_only: bool = setting("Whether the member invests as is best from retirement on.", default=False)

    def conditions(self) -> Iterator[Condition]:
        """Each age has its shares, and nothing is borrowed."""
        shares, ages = in_numpy(self.equity_share), in_numpy(self.ages)
        matched = len(shares) == len(self.ages) > 0 if shares.ndim else len(self.ages) == 0
        yield Condition("equity_share", matched, "needs one entry for each of ages, or to be one number with no ages")
        yield Condition("ages", ages[1:] >= ages[:-1], "must rise")
        if shares.ndim == 2:
            yield Condition("equity_share", shares.sum(axis=1) <= 1 + 1e-6, "has a row that sums to over 1")

    def mandate(self, model: Model) -> Mandate:
        """The shares at every age."""
        ages, given, assets = real(model.ages), self.equity_share, len(model.market.assets)
        if given.ndim == 0:
            shares = jnp.broadcast_to(given, ages.shape)
        elif given.ndim == 1:
            shares = jnp.interp(ages, self.ages, given)
        else:
            require(Condition("equity_share", given.shape[1] == assets, f"needs rows of {assets}, one for each asset"))
            shares = jnp.stack([jnp.interp(ages, self.ages, column) for column in given.T], axis=1)
            shares = shares.reshape(len(ages), *model.market.equity_premium.shape)
        return _mandate(model, None, shares, model.ages < model.plan.retirement_age if self.working_only else True)

    def describe(self, model: Model) -> str:
        """One line for a report."""
        shares = np.atleast_1d(self.equity_share)
        risky, what = (shares.sum(axis=1), "risky assets") if shares.ndim == 2 else (shares, "equity")
        if len(risky) == 1:
            held = f"Hold {risky[0]:.0%} in {what}"
        else:
            ends = [f"{risky[n]:.0%} at {float(self.ages[n]):g}" for n in (0, -1)]
            held = f"Move {what} from {ends[0]} to {ends[1]}" + " by the path given" * (len(risky) > 2)
        return held + " while working" * self.working_only + ", and save as is best"


class Lifestyle(_Mandated):
    """A fixed contribution, and a steady switch out of equity in the last working years.

    From retirement on the member does what is best with the fund she has, so the cost is that of her working years.
    """

    _stored_as = "life_cycle.Lifestyle"
    kind = "lifestyle"
    contribution_rate: Parameter = parameter(_RATE, at_least=0, rate=True)
    switch_years: Parameter = parameter("The years before retirement over which the switch is made.", at_least=0)
    initial_share: Parameter = parameter("The equity share until the switch.", default=1.0, at_least=0, at_most=1)
    final_share: Parameter = parameter("The equity share reached at retirement.", default=0.0, at_least=0, at_most=1)

    def mandate(self, model: Model) -> Mandate:
        """The contribution rate, and the equity share in each working year."""
        years, ends = real([0, jnp.maximum(self.switch_years, 1)]), real([[self.final_share], [self.initial_share]])
        shares = along(years, ends, model.plan.retirement_age - model.ages)[:, 0]
        return _mandate(model, self.contribution_rate, shares, model.ages < model.plan.retirement_age)

    def parts(self, model: Model) -> dict[str, Strategy]:
        """The strategies that fix only its contributions, and only its investment."""
        end = model.plan.retirement_age
        ages, shares = (
            [end - in_numpy(self.switch_years), end],
            [in_numpy(self.initial_share), in_numpy(self.final_share)],
        )
        return {
            "contributions": FixedContribution(contribution_rate=self.contribution_rate),
            "investment": FixedInvestment(ages=ages, equity_share=shares, working_only=True),
        }

    def describe(self, model: Model) -> str:
        """One line for a report."""
        rate, years, first, last = (float(getattr(self, field.name)) for field in dataclasses.fields(self))
        return (
            f"Pay in {100 * rate:.4g}% of salary, and move equity from {first:.0%} to {last:.0%} over the last "
            f"{years:g} working years"
        )
