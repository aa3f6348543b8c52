"""Rules that are simpler than the optimum: lifestyling, and a profile by age for gradient ascent."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core.family import Strategy
from pensionjax.core.parts import Parameter, parameter
from pensionjax.life_cycle.grid import DEFAULT_POINTS, RatioGrid
from pensionjax.life_cycle.model import Model
from pensionjax.life_cycle.policy import Decision, OptimalRule, State, as_arrays, year_index
from pensionjax.life_cycle.solver import induct


class LifestyleRule(eqx.Module):
    """A fixed contribution rate and an equity share for each working year, and then the `retired` rule."""

    contribution_rate: Array
    equity_share: Array
    retired: OptimalRule

    def __call__(self, state: State) -> Decision:
        age, _, income = as_arrays(state)
        plan, later = self.retired.plan, self.retired(state)
        row, covered = year_index(age, plan.entry_age, len(self.retired.consumption))
        working = age < plan.retirement_age
        return Decision(
            covered * jnp.where(working, (1 - self.contribution_rate) * income, later.consumption),
            jnp.where(working, self.equity_share[jnp.minimum(row, len(self.equity_share) - 1)], later.equity_share),
            later.annuitisation_ratio,
        )


class Lifestyle(Strategy):
    """A fixed contribution, and a steady switch out of equity in the last working years.

    From retirement on the member does what is best with the fund she has, so the cost is that of her working years.
    """

    kind = "lifestyle"
    contribution_rate: Parameter = parameter("The share of salary that the member pays in.", at_least=0, rate=True)
    switch_years: Parameter = parameter("The years before retirement over which the switch is made.", at_least=0)
    initial_share: Parameter = parameter("The equity share until the switch.", default=1.0, at_least=0, at_most=1)
    final_share: Parameter = parameter("The equity share reached at retirement.", default=0.0, at_least=0, at_most=1)

    def rule(self, model: Model) -> LifestyleRule:
        """The rule for `model`, which this solves."""
        return _lifestyle_rule(self, model)


@jax.jit
def _lifestyle_rule(strategy: Lifestyle, model: Model) -> LifestyleRule:
    years_left = np.arange(model.plan.retirement_age - model.plan.entry_age, 0, -1)
    remaining = years_left / jnp.maximum(strategy.switch_years, years_left)
    shares = strategy.final_share + (strategy.initial_share - strategy.final_share) * remaining
    return LifestyleRule(strategy.contribution_rate, shares, induct(model, RatioGrid(DEFAULT_POINTS)).rule)


class AgeProfile(eqx.Module):
    """Choices by age: consume a share of income and a share of wealth, and hold a share in equity.

    Every array holds the logits of shares. Wealth is drawn on only from `drawing_age`.
    """

    income_consumed: Array
    wealth_consumed: Array
    equity_share: Array
    annuitisation_ratio: Array
    first_age: int = eqx.field(static=True)
    drawing_age: int = eqx.field(static=True)

    @classmethod
    def neutral(cls, model: Model) -> "AgeProfile":
        """Save about a tenth of income, spread wealth over the years left, and split the other choices evenly."""
        plan, years_left = model.plan, model.ages[-1] + 1.0 - model.ages
        drawing_age = plan.entry_age if plan.liquid else plan.retirement_age
        least, most = plan.min_contribution_rate, plan.max_contribution_rate
        saved = jnp.maximum(least + (most - least) / 10, 1e-6)
        consumed, even = jnp.full(len(years_left), jnp.log(1 / saved - 1)), jnp.zeros(len(years_left))
        return cls(consumed, -jnp.log(years_left), even, jnp.zeros(()), plan.entry_age, drawing_age)

    def __call__(self, state: State) -> Decision:
        age, wealth, income = as_arrays(state)
        row, covered = year_index(age, self.first_age, len(self.equity_share))
        share = jax.nn.sigmoid
        drawn = jnp.where(age >= self.drawing_age, share(self.wealth_consumed[row]) * wealth, 0.0)
        consumption = covered * (share(self.income_consumed[row]) * income + drawn)
        return Decision(consumption, share(self.equity_share[row]), share(self.annuitisation_ratio))
