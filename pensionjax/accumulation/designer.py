"""How the accumulation model meets a membership. Horizons are traced, so all members are one cohort."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.accumulation import grid, paths
from pensionjax.accumulation.dynamics import is_separable
from pensionjax.accumulation.model import LifeAnnuity, Model
from pensionjax.accumulation.rules import GlidePath
from pensionjax.accumulation.training import limit_penalty, with_limits_in_rule
from pensionjax.analysis.designer import Cohort, Designer
from pensionjax.analysis.members import Members
from pensionjax.analysis.steps import Batch
from pensionjax.analysis.strategies import as_glide_path
from pensionjax.core.methods import Grid, MonteCarlo
from pensionjax.core.parts import Condition, require
from pensionjax.core.registry import family_of
from pensionjax.core.trees import replace, with_values

_STEPS = 48
_PATHS_A_STEP, _SCORED_PAIRS = 2_048, 2**16  # which the members share
_ROUNDING = 0.011  # by which a provider's weights, given in whole percent, may break the limits


class AccumulationDesigner(Designer):
    """Values come from a coarse grid, and chances from paths that are not tilted."""

    members_a_step = 48
    targets = (0, 100)  # times salary

    def cohorts(self, model: Model, members: Members) -> list[Cohort]:
        """A member's retirement age matters only to the price of a life annuity."""
        rows = {
            "plan.horizon": members.years_to_retirement,
            "plan.initial_wealth": members.fund / members.salary,
            "plan.contribution_rate": members.contribution_rate,
            "preferences.risk_aversion": members.risk_aversion,
        }
        if isinstance(model.annuity, LifeAnnuity) and members.retirement_age is not None:
            rows["annuity.age"] = members.retirement_age
        longest = self.member(model, {"plan.horizon": members.years_to_retirement.max()})
        return [Cohort(replace(longest, {"constraints.long_only": True}), np.arange(len(members)), rows)]

    def member(self, model: Model, row: dict[str, Array]) -> Model:
        """She joins the salary profile at her own distance from retirement."""
        if model.salary.premium_times is not None:
            row = row | {"salary.premium_times": model.salary.premium_times - model.plan.horizon + row["plan.horizon"]}
        return with_values(model, row)

    def start(self, models: list[Model], years: Array | None, key: Array) -> GlidePath:
        """By default the path bends every five years."""
        dates = np.arange(0, float(models[0].plan.horizon) + 5, 5) if years is None else years
        equal = family_of(models[0]).starting_rule(models[0], "constant_mix", key).weights
        return GlidePath(years_to_retirement=dates, weights=jnp.tile(equal, (dates.size, 1)))

    def path(self, model: Model, draft: GlidePath) -> GlidePath:
        """The draft, held to the limits."""
        return family_of(model).limited(model, draft)

    def provided(self, model: Model, path: Any) -> GlidePath:
        """It must keep to the limits as it is."""
        path = path if isinstance(path, GlidePath) else family_of(model).investing(model, as_glide_path(model, path))
        fits = path.weights.shape[1] == model.market.size
        require(Condition("provider", fits, f"needs a weight for each of {', '.join(model.market.assets)}"))
        allowed = jnp.abs(self.path(model, path).weights - path.weights) < _ROUNDING
        require(Condition("provider", allowed, "breaks the limits: it must be long-only, like the default"))
        return path

    def rule(self, member: Model, draft: GlidePath, path: GlidePath) -> GlidePath:
        """The path itself."""
        return path

    def batch(self, member: Model, draft: Any, smoothing: Array, members: int, key: Array, limited: bool) -> Batch:
        """The log certainty equivalent."""
        coarse = Grid(points=25, steps=_STEPS, rate_points=None if is_separable(member) else 9)
        sampling = MonteCarlo(paths=max(64, _PATHS_A_STEP // members), steps=_STEPS)
        unconstrained, path = with_limits_in_rule(member, draft)
        merit = jnp.log(grid.evaluate(unconstrained, path, coarse).value) - limit_penalty(member, draft)
        return Batch(merit, None, self.outcomes(unconstrained, path, sampling, key, True) if limited else None)

    def sampling(self, model: Model, members: int, training: bool) -> MonteCarlo:
        """A share of all the paths."""
        return MonteCarlo(paths=2 * max(128, _SCORED_PAIRS // members), steps=_STEPS)

    def outcomes(self, member: Model, rule: Any, sampling: MonteCarlo, key: Array, training: bool) -> Array:
        """The plan's target."""
        return jnp.exp(paths.log_outcomes(member, rule, sampling, key, tilted=False))[:, None]
