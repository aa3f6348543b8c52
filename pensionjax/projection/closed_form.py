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
from pensionjax.problem import Record
from pensionjax.projection.funding import Calendar
from pensionjax.projection.model import Model
from pensionjax.projection.objectives import MeanVariance


class MeanVarianceRule(eqx.Module):
    """Amounts of `direction` × (`aim` − fund). Those sum to zero, and all that is invested is added to cash."""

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
        "the model as it comes, without a subclass": type(model) is Model,
    }
    return next((need for need, met in needs.items() if not met), "")


def solve(model: Model) -> Solution:
    """The optimum."""
    source, objective = model.source, model.objective
    assert isinstance(source, Lognormal) and isinstance(objective, MeanVariance)
    first, second = source.moments()
    cash = np.array([asset == "cash" for asset in model.held], float)
    places = np.array([source.series.index(asset) for asset in model.held])
    # Fees and steady inflation scale every return alike.
    scale = model.growth(cash, Record(market=dict.fromkeys(source.series, 1.0)))
    first, second = scale * first[places], scale**2 * second[np.ix_(places, places)]
    long_short = (np.eye(len(cash)) - cash)[cash == 0]
    excess, sure = long_short @ first, cash @ first
    tilt = jnp.linalg.solve(long_short @ second @ long_short.T, excess)
    steps = len(model.dates)
    gain = (1 - excess @ tilt) ** -steps
    paid_in, to_end = model.mean_contribution(model.dates), sure ** (steps - np.arange(steps))
    to_come = jnp.cumsum((paid_in * to_end)[::-1])[::-1] / to_end
    certain = (model.plan.initial_wealth + to_come[0]) * to_end[0]
    goal = certain + gain / (2 * objective.aversion)
    rule = MeanVarianceRule(
        Calendar.of(model), sure * tilt @ long_short, jnp.asarray(cash), goal / to_end - to_come, paid_in
    )
    value = certain + (gain - 1) / (4 * objective.aversion)
    return Solution(value, jnp.zeros_like(value), status_of(), rule)
