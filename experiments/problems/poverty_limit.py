"""The retiree of `means_test`, who must keep the chance of poverty in old age low."""

import jax.numpy as jnp
from jax import Array
from means_test import MeansTest

import pensionjax as pj


class PovertyLimit(MeansTest):
    """The same, but if she lives from 85 to 95 she is to spend at least `poverty_line` in each of those years."""

    kind = "poverty_limit"
    poverty_line: Array = pj.parameter("The least spending that is not poverty.", above=0)
    chance_of_poverty: Array = pj.parameter("The greatest chance of it that she accepts.", above=0, below=1)

    def summary(self, path: pj.problem.Path) -> dict:
        old = (path.date >= 85) & (path.date <= 95)
        return {"least_spending_in_old_age": jnp.min(jnp.where(old, path.choice.consumption, jnp.inf))}

    def limits(self) -> pj.Limits:
        chance = 1 - self.chance_of_poverty
        return pj.Limits(outcome="least_spending_in_old_age", at_least=self.poverty_line, probability=chance)
