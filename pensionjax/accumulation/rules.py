"""Rules that ignore wealth, and the wrappers that any rule can take.

A rule maps one `State` to the weights of the risky assets; the rest is cash.
"""

import abc
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pensionjax.accumulation.account import Account
from pensionjax.accumulation.constraints import Constraints
from pensionjax.accumulation.dynamics import Dynamics
from pensionjax.accumulation.model import Model, State
from pensionjax.accumulation.overrides import is_plain
from pensionjax.analysis.strategies import INTERPOLATION, along
from pensionjax.analysis.words import mix_in_words
from pensionjax.core.family import Strategy
from pensionjax.core.parts import Condition, Parameter, Part, parameter, real, require, section, setting
from pensionjax.core.programs import pinned
from pensionjax.core.trees import checked


class Funds(NamedTuple):
    """Cairns's funds A, B and C, or a number for each."""

    salary: Array  # A: replicates salary
    annuity: Array  # B: hedges salary over the price of the annuity
    growth: Array  # C: is best for log utility


def funds_of(dynamics: Dynamics) -> Funds:
    """The weights of the three funds: C'p_A = σ_Y, C'p_B = σ_Y − d1 σ_r and C'p_C = ξ."""
    salary_loading, rate_loading = dynamics.model.salary.exposure, dynamics.model.market.rate_volatility
    return Funds(
        salary=dynamics.portfolio(salary_loading),
        annuity=dynamics.portfolio(salary_loading - dynamics.annuity_line().duration * rate_loading),
        growth=dynamics.portfolio(dynamics.price_of_risk),
    )


class ConstantMix(Strategy):
    """The same weights at all times."""

    _stored_as = "accumulation.ConstantMix"
    kind = "constant_mix"
    weights: Parameter = parameter("The weight of each risky asset; the rest is cash.", ndim=1)

    def conditions(self) -> Iterator[Condition]:
        """Weights are not percentages."""
        yield Condition("weights", abs(self.weights) < 20, "must be decimals: write 0.6 for 60%")

    def rule(self, model: Model) -> "ConstantMix":
        """The rule itself, whatever the `model`."""
        return self

    def describe(self, model: Model) -> str:
        """The mix in words, with the names of `model`'s assets."""
        return f"Always {mix_in_words(self.weights, model.market.assets)}"

    def __call__(self, state: State) -> Array:
        """The weights, shape (assets,), whatever the `state`."""
        return self.weights


class GlidePath(Strategy):
    """Weights by years to retirement. Beyond the first and last dates they stay level."""

    _stored_as = "accumulation.GlidePath"
    kind = "glide_path"
    from_file = "glide_path"
    years_to_retirement: Parameter = parameter("Dates, in increasing order.", ndim=1, fixed=True)
    weights: Parameter = parameter("A row of risky weights for each date.", ndim=2)
    interpolation: str = setting(INTERPOLATION, default="linear", choices=("linear", "step"))

    def conditions(self) -> Iterator[Condition]:
        """One row per date, in order."""
        dates = self.years_to_retirement
        yield Condition("weights", 0 < len(dates) == len(self.weights), "needs one row for each date")
        yield Condition("years_to_retirement", jnp.diff(dates) > 0, "must increase strictly")

    def rule(self, model: Model) -> "GlidePath":
        """The rule itself, whatever the `model`."""
        return self

    def describe(self, model: Model) -> str:
        """A few words for reports, whatever the `model`."""
        return "A given glide path"

    def __call__(self, state: State) -> Array:
        """The weights in one `state`, of which only `years_to_retirement` counts. Shape (assets,)."""
        return along(self.years_to_retirement, self.weights, state.years_to_retirement, self.interpolation)

    def spells(self, years_to_retirement: Array, length: Array) -> Array:
        """The share of a period for which a step rule holds each row, shape (dates,).

        Args:
            years_to_retirement: the middle of the period.
            length: its length, in years.
        """
        share_before_date = jnp.clip((years_to_retirement - self.years_to_retirement[:-1]) / length + 0.5, 0, 1)
        return -jnp.diff(share_before_date, prepend=1.0, append=0.0)


def is_table(rule: Any) -> bool:
    """Whether `rule` is just its table of weights, so that solvers may read those and not call it."""
    return is_plain(rule, ConstantMix | GlidePath)


class AmountRule(eqx.Module):
    """A rule that gives amounts, in years of salary. Set `borrows` on one that lets wealth go below zero."""

    @abc.abstractmethod
    def amounts(self, state: State) -> Array:
        """The amounts in the risky assets at `state`, in years of salary, shape (assets,)."""

    def __call__(self, state: State) -> Array:
        """The weights at `state`, shape (assets,). They are unbounded near zero wealth unless the amounts vanish."""
        return real(self.amounts(state)) / state.wealth


class Amounts(AmountRule):
    """A rule from a function that gives amounts.

    Attributes:
        function: maps a `State` to the amount in each risky asset, in years of salary, shape (assets,).
        borrows: whether the rule may take wealth below zero, against future contributions.
    """

    function: Callable[[State], Any]
    borrows: bool = eqx.field(static=True, default=False, kw_only=True)

    def amounts(self, state: State) -> Array:
        """What `function` gives at `state`, shape (assets,)."""
        return real(self.function(state))


class Limited(Part):
    """`rule`, moved to the nearest allowed exposure wherever it would break the limits."""

    _stored_as = "accumulation.Limited"
    rule: Any = section("Any rule.")
    constraints: Constraints = section("The limits.", fixed=True)
    volatility: Parameter = parameter("The assets' loadings, which say what is near.", ndim=2, fixed=True)

    def __call__(self, state: State) -> Array:
        """The allowed weights at `state`, shape (assets,)."""
        wanted = jnp.atleast_1d(real(self.rule(state)))
        projection = self.constraints.projection(self.volatility)
        return wanted if projection is None else projection(wanted)


@eqx.filter_jit
def _tabulate(decide: Callable[[Account, State], Array], model: Model, rule: Any, *axes: Array | None) -> Array:
    account = Account(Dynamics(model), rule)
    given = jnp.broadcast_arrays(*(axis for axis in axes if axis is not None))
    table = jax.vmap(lambda *point: decide(account, model.state(*point)))(*(axis.ravel() for axis in given))
    return table.reshape(*given[0].shape, -1)


def _decisions(decide: Any, model: Model, rule: Any, time: ArrayLike, wealth: ArrayLike, rate: Any) -> Array:
    model, time, wealth = checked(model), real(time), real(wealth)
    last_time = jnp.minimum(model.plan.horizon, getattr(rule, "solved_until", jnp.inf))
    in_time = (time >= 0) & (time <= last_time * (1 + 1e-6))
    require(Condition("time", in_time, "must lie between zero and the plan.horizon that the rule is for"))
    solvent = (wealth >= 0) | getattr(rule, "borrows", False)
    require(Condition("wealth", solvent, "must not be negative, because this rule does not borrow"))
    rule = pinned(rule, lambda: State(*jnp.ones(4)))
    table = _tabulate(decide, model, rule, time, wealth, None if rate is None else real(rate))
    return jnp.where((in_time & solvent)[..., None], table, jnp.nan)


def weights(model: Model, rule: Any, *, time: ArrayLike, wealth: ArrayLike, rate: ArrayLike | None = None) -> Array:
    """The weights that a rule holds in the risky assets. The rest is cash.

    Args:
        model: the model, whose constraints limit the weights.
        rule: any function of a `State`, such as a solution's `rule`.
        time: years from now, up to the horizon.
        wealth: the fund, in years of current salary.
        rate: the short rate, as a decimal. By default its factor is where it is today.

    Returns:
        The weights, shape (..., assets), where `time`, `wealth` and `rate` broadcast to (...).
    """
    if hasattr(rule, "amounts"):
        require(Condition("wealth", real(wealth) != 0, "is zero, where this rule has amounts but no weights"))
    return _decisions(Account.weights, model, rule, time, wealth, rate)


def amounts(model: Model, rule: Any, *, time: ArrayLike, wealth: ArrayLike, rate: ArrayLike | None = None) -> Array:
    """The amounts that a rule holds in the risky assets. Unlike weights, they are finite at zero wealth.

    Args:
        model: the model, whose constraints limit the weights.
        rule: any function of a `State`, such as a solution's `rule`.
        time: years from now, up to the horizon.
        wealth: the fund, in years of current salary. It may be negative if the rule borrows.
        rate: the short rate, as a decimal. By default its factor is where it is today.

    Returns:
        The amounts in years of current salary, shape (..., assets), where `time`, `wealth` and `rate` broadcast
        to (...).
    """
    return _decisions(Account.amounts, model, rule, time, wealth, rate)
