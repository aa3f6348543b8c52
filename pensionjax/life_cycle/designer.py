"""How the life cycle meets a membership: a cohort for each age now and age of retirement, in whole years."""

import warnings
from typing import Any

import numpy as np
from jax import Array

from pensionjax.analysis.designer import Cohort, grouped
from pensionjax.analysis.members import Members
from pensionjax.core.methods import Grid, MonteCarlo
from pensionjax.core.registry import family_of
from pensionjax.core.trees import replace
from pensionjax.life_cycle.strategies import holding
from pensionjax.problem.designer import ProblemDesigner


class LifeCycleDesigner(ProblemDesigner):
    """Each member pays in at her own rate, and spends and buys annuities as is best for her."""

    iterations = 100
    coarse = Grid(points=33)

    def resource(self, model: Any) -> str:
        """Every salary."""
        return "lifetime income"

    def cohorts(self, model: Any, members: Members) -> list[Cohort]:
        """Amounts are in the members' money."""
        rows = {"plan.initial_wealth": members.fund, "salary.initial": members.salary}
        rows["preferences.risk_aversion"] = members.risk_aversion
        if model.plan.liquid:
            warnings.warn("The members' contribution rates are not used, as savings can be drawn.", stacklevel=3)
        else:
            rows |= dict.fromkeys(
                ("plan.min_contribution_rate", "plan.max_contribution_rate"), members.contribution_rate
            )
        years = np.maximum(np.round(members.years_to_retirement), 1).astype(int)
        return [
            Cohort(
                replace(model, {"plan.entry_age": age - left, "plan.retirement_age": age}),
                numbers,
                {key: column[numbers] for key, column in rows.items()},
            )
            for (age, left), numbers in grouped(members.retirement_ages(model.plan.retirement_age), years)
        ]

    def held(self, member: Any, path: Any) -> Any:
        """Under a mandate, which the fast solver can take."""
        return holding(member, path)

    def outcomes(self, member: Any, rule: Any, sampling: MonteCarlo, key: Array, training: bool) -> Array:
        """A target is about spending in the first year of retirement, over the last salary."""
        if not self.is_exact(member):
            return super().outcomes(member, rule, sampling, key, training)
        return family_of(member).simulate_unvalued(member, rule, sampling, key, False).outcomes[:, None]
