"""Mean-variance without limits on weights (Li and Ng, 2000).

Let s be a step's sure gross return, P the other assets' returns in excess of it, and T the fund plus the value at s of
the contributions to come. With N steps, aversion a and B = E[P]' E[PP']⁻¹ E[P]:

    value       = T₀ s^N + ((1 − B)^−N − 1)/(4a)
    goal        = T₀ s^N + (1 − B)^−N/(2a)
    amounts at t = E[PP']⁻¹ E[P] s (goal × s^(t−N) − Tₜ)
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core.results import Solution, status_of
from pensionjax.economy.scenarios import Lognormal
from pensionjax.economy.scenarios.base import INFLATION
from pensionjax.numerics.special import in_full_precision
from pensionjax.problem import Record
from pensionjax.problem.criteria import MeanVariance
from pensionjax.projection.funding import Calendar
from pensionjax.projection.model import Model


class MeanVarianceRule(eqx.Module):
    """Amounts of `direction` × (`aim` − fund). Those sum to zero, and all that is invested is added to cash.

    Attributes:
        calendar: the dates.
        direction: s E[PP']⁻¹ E[P] in the risky assets, and minus their sum in cash, shape (assets,).
        cash: the weights of holding cash alone.
        aim: the fund at each date from which cash alone would reach the goal.
        paid_in: the contribution at each date.
    """

    calendar: Calendar
    direction: Array
    cash: Array
    aim: Array
    paid_in: Array

    def __call__(self, state: Any) -> dict[str, Array]:
        """The weights."""
        state = Record(state)
        aim, paid_in = (self.calendar.read(values, state.date) for values in (self.aim, self.paid_in))
        return {"weights": self.cash + self.direction * (aim - state.wealth) / (state.wealth + paid_in)}


def obstacle(model: Model) -> str:
    """What the closed form needs and `model` lacks, or "" if it applies."""
    source = model.scenarios
    needs = {
        "one member with one fund": not model.is_household,
        "the objective mean_variance, of the fund": (
            type(model.objective) is MeanVariance and model.objective.outcome in ("fund", "retirement_fund")
        ),
        "constraints.long_only = false, and no other limits": not model.constraints.active and model.limits is None,
        "lognormal returns, and cash at a risk_free_rate": (
            type(source) is Lognormal and source.risk_free_rate is not None and "cash" in model.held
        ),
        "a sure salary and sure inflation": (
            model.salary.volatility is None and (INFLATION not in source.series or source.money == model.plan.money)
        ),
        "a plan that ends at retirement, without an annuity": not model.plan.has_drawdown and model.annuity is None,
        "the model as it comes, without a subclass": type(model) is Model and model._terms is None,
    }
    return next((need for need, met in needs.items() if not met), "")


@in_full_precision
def solve(model: Model) -> Solution:
    """The optimum."""
    source, objective = model.source, model.objective
    assert isinstance(source, Lognormal) and isinstance(objective, MeanVariance)
    cash = np.array([asset == "cash" for asset in model.held], float)
    held = np.array([source.series.index(asset) for asset in model.held])
    # Fees and steady inflation scale every return alike.
    scale = model.growth(cash, Record(market=dict.fromkeys(source.series, 1.0)))
    means, products = source.moments()
    means = scale * means[held]
    products = scale**2 * products[np.ix_(held, held)]

    long_short = (np.eye(len(cash)) - cash)[cash == 0]  # each risky asset, bought with borrowed cash
    sure = cash @ means  # s
    excess = long_short @ means  # E[P]
    holdings = jnp.linalg.solve(long_short @ products @ long_short.T, excess)  # E[PP']⁻¹ E[P]
    steps = len(model.dates)  # N
    gain = (1 - excess @ holdings) ** -steps  # (1 − B)^−N

    paid_in = model.mean_contribution(model.dates)
    to_end = sure ** (steps - np.arange(steps))  # s^(N−t)
    to_come = jnp.cumsum((paid_in * to_end)[::-1])[::-1] / to_end  # Tₜ less the fund
    in_cash = (model.plan.initial_wealth + to_come[0]) * to_end[0]  # T₀ s^N
    goal = in_cash + gain / (2 * objective.aversion)
    value = in_cash + (gain - 1) / (4 * objective.aversion)
    rule = MeanVarianceRule(
        calendar=Calendar.of(model),
        direction=sure * holdings @ long_short,
        cash=jnp.asarray(cash),
        aim=goal / to_end - to_come,
        paid_in=paid_in,
    )
    return Solution(value, jnp.zeros_like(value), status_of(), rule)
