"""How any problem meets a membership, through its `MemberView`.

Where the grid can solve it, each member's other decisions are her best. Otherwise one rule for all is fitted along with
the glide path, and each member's own optimum is fitted by ascent too.
"""

import dataclasses
import warnings
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.analysis.designer import Cohort, Designer, grouped
from pensionjax.analysis.limits import Limits
from pensionjax.analysis.members import Members
from pensionjax.analysis.optimise import starting_rule
from pensionjax.analysis.steps import Batch
from pensionjax.analysis.strategies import GlidePath
from pensionjax.core.errors import InputError
from pensionjax.core.methods import GradientAscent, Grid, MonteCarlo
from pensionjax.core.parts import Condition, Parameter, Part, is_valid, parameter, real, require, section
from pensionjax.core.registry import family_of
from pensionjax.core.results import Status, status_of
from pensionjax.core.trees import replace
from pensionjax.problem import dynamics, training
from pensionjax.problem.criteria import Utility
from pensionjax.problem.member import holding, long_only_bounds, only_invests, view_of
from pensionjax.problem.model import on_terms
from pensionjax.problem.outline import outline_of
from pensionjax.problem.ranges import Weights, free_weights
from pensionjax.problem.rollout import Sampled
from pensionjax.problem.scores import appraise_on, cost_on_paths, paired_error, sampled, scoring
from pensionjax.problem.story import resource_in_words

_PATHS_A_STEP = 4_096  # which the members share
_SCORED_IN_ALL, _LEAST_SCORED, _MOST_SCORED = 2**18, 512, 16_384  # paths: shared by the members, and for each
_OWN_ASCENT = {"paths": 512, "learning_rate": 0.03}


class Draft(Part):
    """The free numbers of a glide path, and any rule for the other decisions."""

    years: Parameter = parameter("The years to retirement at which the path bends.", ndim=1, fixed=True)
    investing: Parameter = parameter("A row of free numbers for each.", ndim=2)
    bounds: Parameter = parameter("Each asset's least weight, and its greatest.", ndim=2, fixed=True)
    others: Any = section("The rule.", default=None)


class ProblemDesigner(Designer):
    """A cohort for each date of joining and age of retirement."""

    coarse: ClassVar = Grid(points=33, other_points=9, nodes=5, scan=8)  # on which the path is fitted

    def resource(self, model: Any) -> str:
        """The problem's own."""
        return resource_in_words(model)

    def fee_key(self, model: Any) -> str:
        """That in the view."""
        if (key := view_of(model).keys.get("fee")) is None:
            raise InputError('A fee needs its parameter\'s key in the MemberView, as keys={"fee": "charge"}.')
        return key

    def limits(self, model: Any) -> Limits | None:
        """The problem's own."""
        return dynamics.limits_of(model)

    def is_exact(self, model: Any) -> bool:
        """Whether the grid serves."""
        family: Any = family_of(model)
        return not family.is_held_out(model) and not isinstance(family.choose(model, None), GradientAscent)

    def cohorts(self, model: Any, members: Members) -> list[Cohort]:
        """Each member joins on the date nearest to hers."""
        view, given = view_of(model), members.columns()
        require(
            Condition(
                "fund", "fund" in view.keys or not members.fund.any(), "needs its parameter's key in the MemberView"
            )
        )
        if "salary" not in view.keys:
            given["fund"] = members.fund / members.salary
        if unused := given.keys() - {"id", "weight", "years_to_retirement", "fund", *view.keys}:
            note = ", and funds are counted in years of salary" * ("salary" in unused and "fund" in view.keys)
            warnings.warn(
                f"The MemberView has no key for {', '.join(sorted(unused))}, so the members' own are not used{note}.",
                stacklevel=3,
            )
        has_ages = "retirement_age" in view.keys and members.retirement_age is not None
        given.pop("retirement_age", None)
        cohorts = []
        for (age,), retiring in grouped(has_ages * members.retirement_ages(0)):
            own = replace(model, {view.keys["retirement_age"]: age}) if has_ages else model
            dates, years = dynamics.dates_of(own), np.asarray(members.years_to_retirement)[retiring]
            left = float(view_of(own).retirement_age) - dates
            problem = f"must be at most {left[0]:g}, which is where the problem's dates start"
            require(
                Condition(
                    "years_to_retirement", years <= left[0] + 0.5 * np.diff(dates, append=dates[-1] + 1)[0], problem
                )
            )
            for (row,), joining in grouped(np.abs(np.where(left > 0, left, np.inf) - years[:, None]).argmin(axis=1)):
                rows = {key: given[name][retiring[joining]] for name, key in view.keys.items() if name in given}
                cohorts.append(Cohort(on_terms(own, first_row=row), retiring[joining], rows))
        return cohorts

    def start(self, models: list[Any], years: Array | None, key: Array) -> Any:
        """By default the path bends every five years, from the first date to the last."""
        model, view = models[0], view_of(models[0])
        left = float(view.retirement_age) - dynamics.dates_of(model)
        years = real(np.unique(np.clip(5 * np.arange(-40, 41), left[-1], left[0]))) if years is None else years
        others = (
            None
            if self.is_exact(model) or only_invests(model)
            else starting_rule(model, GradientAscent(rule="neural"), key)
        )
        return Draft(
            years=years,
            investing=np.zeros((len(years), len(view.assets or ()) - 1)),
            bounds=long_only_bounds(model),
            others=others,
        )

    def path(self, model: Any, draft: Any) -> Any:
        """Weights within the draft's bounds."""
        weights = free_weights(Weights(draft.bounds.shape[1], *draft.bounds), draft.investing)
        return GlidePath(years_to_retirement=draft.years, weights=weights)

    def rule(self, member: Any, draft: Any, path: Any) -> Any:
        """The path, with the other decisions."""
        family = family_of(member)
        return (
            family.investing(member, path)
            if draft.others is None
            else family.limited(holding(member, path), draft.others)
        )

    def _all_limited(self, found: Sampled) -> Array:
        targeted = found.figures.get("replacement_ratio", jax.tree.leaves(found.outcomes)[0])[:, None]
        return targeted if found.limited is None else jnp.hstack([found.limited, targeted])

    def held(self, member: Any, path: Any) -> Any:
        """The member's model, with no choice but the path's weights."""
        return holding(member, path)

    def batch(self, member: Any, draft: Any, smoothing: Array, members: int, key: Array, limited: bool) -> Batch:
        """On a coarse grid if other decisions have to be solved for, and else on paths."""
        path, sampling = self.path(member, draft), MonteCarlo(paths=max(_PATHS_A_STEP // members, 64))
        if self.is_exact(member) and not only_invests(member):
            held = self.held(member, path)
            best = family_of(held).solve(held, self.coarse, key)
            outcomes = self.outcomes(member, best.rule, sampling, key, True) if limited else None
            if family_of(member).cost_basis(member) == "logs" or outline_of(member).is_utility:
                return Batch(jnp.log(best.value), None, outcomes)
            return Batch(best.value * (1 if outline_of(member).maximise else -1), jnp.abs(best.value), outcomes)
        exploring = smoothing if outline_of(member).discrete else None
        found = sampled(member, self.rule(member, draft, path), sampling, key, True, exploring)
        batch = training.batch_of(found, smoothing)._replace(limited=self._all_limited(found))
        is_utility = isinstance(dynamics.stated(member, "objective"), Utility)
        return batch._replace(merit=jnp.log(batch.merit), size=real(1.0)) if is_utility else batch

    def sampling(self, model: Any, members: int, training: bool) -> MonteCarlo:
        """A share of all the paths, within bounds."""
        return scoring(model, min(max(_SCORED_IN_ALL // members, _LEAST_SCORED), _MOST_SCORED), training)

    def outcomes(self, member: Any, rule: Any, sampling: MonteCarlo, key: Array, training: bool) -> Array:
        """A target is about the replacement ratio if the family keeps that, and else the objective's outcome."""
        return self._all_limited(sampled(member, rule, sampling, key, training))

    def rival(self, optimum: Any, default: Any) -> Any:
        """Which of these a provider's path is costed against."""
        return optimum

    def appraise(self, member: Any, rules: dict[str, Any], ascent: Any, members: int, key: Array) -> dict[str, Array]:
        """Where the grid does not serve, every rule meets the same held-out paths. Her optimum is free of limits."""
        if self.is_exact(member):
            return super().appraise(member, rules, ascent, members, key)
        sampling, sign = self.sampling(member, members, False), 1 if outline_of(member).maximise else -1
        found = {prefix: appraise_on(charged, rule, sampling, key, False) for prefix, (charged, rule) in rules.items()}
        best = real(np.nan)
        if ascent is not None:
            free, method = on_terms(member, limited=False), dataclasses.replace(ascent, **_OWN_ASCENT)
            start_key, training_key = jax.random.split(jax.random.fold_in(key, 2**29))
            own = training.fit(free, starting_rule(free, method, start_key), method, training_key).rule
            fitted = appraise_on(member, own, sampling, key, False)
            # She could hold the default too, should the fit fall short of that.
            best = sign * jnp.maximum(sign * jnp.where(fitted.sound, fitted.value, jnp.nan), sign * found[""].value)
        failed = ~jnp.all(jnp.array([each.sound & jnp.isfinite(each.value) for each in found.values()]))
        results = {
            "optimum": best,
            "status": status_of((~is_valid(member), Status.INVALID_INPUT), (failed, Status.NOT_FINITE)),
        }
        for prefix, each in found.items():
            against = each._replace(value=self.rival(best, found[""].value) if prefix else best)
            figures = {"objective": each.value, "objective_error": each.error, "mean_outcome": each.mean}
            figures["cost_percent"] = cost_on_paths(*rules[prefix], sampling, key, each, against)[0]
            figures |= {"success_rate": each.success_rate} if each.can_fail else {}
            figures |= {"difference_error": paired_error(each, found[""])} if prefix else {}
            results |= {prefix + name: value for name, value in figures.items()}
        return results
