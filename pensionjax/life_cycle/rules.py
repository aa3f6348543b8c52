"""Rules that go by age alone."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.life_cycle.model import Model
from pensionjax.life_cycle.policy import AnyState, Decision, OptimalRule, as_arrays, year_index


class LifestyleRule(eqx.Module):
    """A fixed contribution rate and an equity share for each working year, and then the `retired` rule.

    It is the form in which format 1 of saved results holds a lifestyle's rule.
    """

    contribution_rate: Array
    equity_share: Array
    retired: OptimalRule

    def __call__(self, state: AnyState) -> Decision:
        age, _, income = as_arrays(state)
        plan, later = self.retired.plan, self.retired(state)
        row, covered = year_index(age, plan.entry_age, len(self.retired.consumption))
        working = age < plan.retirement_age
        return Decision(
            covered * jnp.where(working, (1 - self.contribution_rate) * income, later.consumption),
            jnp.where(working, self.equity_share[jnp.minimum(row, len(self.equity_share) - 1)], later.equity_share),
            later.annuitisation_ratio,
        )


class AgeProfile(eqx.Module):
    """Choices by age: consume a share of income and a share of wealth, and hold a share in equity.

    Every array holds the logits of shares, with a row for each age.

    Attributes:
        income_consumed: the share of income that is consumed, shape (ages,).
        wealth_consumed: the share of wealth that is consumed too, shape (ages,).
        equity_share: shape (ages,), or (ages, assets) with several risky assets.
        annuitisation_ratio: one number, or under gradual annuitisation shape (ages,).
        first_age: the age of the first row.
        drawing_age: the age from which wealth is drawn on.
    """

    income_consumed: Array
    wealth_consumed: Array
    equity_share: Array
    annuitisation_ratio: Array
    first_age: int = eqx.field(static=True)
    drawing_age: int = eqx.field(static=True)

    @classmethod
    def neutral(cls, model: Model) -> "AgeProfile":
        """Save about a tenth of income, spread wealth over the years left, and split the other choices evenly.

        Args:
            model: gives the ages, the assets and the limits on contributions.
        """
        plan, years_left = model.plan, model.ages[-1] + 1.0 - model.ages
        drawing_age = plan.entry_age if plan.liquid else plan.retirement_age
        least, most = plan.min_contribution_rate, plan.max_contribution_rate
        saved = jnp.maximum(least + (most - least) / 10, 1e-6)
        consumed = jnp.full(len(years_left), jnp.log(1 / saved - 1))
        even = jnp.zeros((len(years_left), *model.market.equity_premium.shape))
        ratio = jnp.where(model.ages > plan.retirement_age, -3.0, 0.0) if model.annuity.gradual else jnp.zeros(())
        return cls(consumed, -jnp.log(years_left), even, ratio, plan.entry_age, drawing_age)

    def __call__(self, state: AnyState) -> Decision:
        """The member's decision, from the row for her age.

        Args:
            state: her age in whole years, and her wealth and income in money.
        """
        age, wealth, income = as_arrays(state)
        row, covered = year_index(age, self.first_age, len(self.equity_share))
        share = jax.nn.sigmoid
        drawn = jnp.where(age >= self.drawing_age, share(self.wealth_consumed[row]) * wealth, 0.0)
        consumption = covered * (share(self.income_consumed[row]) * income + drawn)
        logits, ratio = self.equity_share[row], self.annuitisation_ratio
        held = jax.nn.softmax(jnp.append(logits, 0.0))[:-1] if self.equity_share.ndim > 1 else share(logits)
        return Decision(consumption, held, share(ratio[row] if ratio.ndim else ratio))
