"""Default-fund design on scenarios: the one glide path that serves a membership best.

Best means the best weighted mean of the members' objectives, or of their logs if those are certainty equivalents, so
that 1% more counts the same whoever gets it.
"""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pensionjax.analysis.checkpoints import Progress
from pensionjax.analysis.content import Columns, Fact, Lines, Listing, Section, Story, number, percent
from pensionjax.analysis.design import DESIGNERS, Designer, DesignResult
from pensionjax.analysis.members import Members
from pensionjax.analysis.verbs import as_key
from pensionjax.analysis.words import assumptions
from pensionjax.core.errors import SolverError
from pensionjax.core.methods import GradientAscent
from pensionjax.core.parts import Condition, require
from pensionjax.core.trees import checked, replace
from pensionjax.problem import Record
from pensionjax.projection.chance_constraints import LimitError, with_margin
from pensionjax.projection.family import limit_key
from pensionjax.projection.forms import Form, node_ages
from pensionjax.projection.limits import Limits
from pensionjax.projection.membership import SCORED_IN_ALL, Provider, member_scores, on_members
from pensionjax.projection.model import Model
from pensionjax.projection.objectives import Utility
from pensionjax.projection.outcomes import obstacle
from pensionjax.projection.rules import Table
from pensionjax.projection.strategies import GlidePath
from pensionjax.projection.training import climb

if TYPE_CHECKING:
    import pandas as pd


_MEMBERS_SHOWN = 20


class _WithWeights(eqx.Module):
    """A fitted rule's withdrawals, with other weights by date."""

    table: Table
    weights: Array

    def __call__(self, state: Record) -> dict[str, Array]:
        return self.table(state) | {"weights": self.table.calendar.read(self.weights, state.date)}


class Design(DesignResult):
    """A designed default, scored on held-out paths.

    Attributes:
        model: the projection, from the age of the youngest member.
        members: the membership.
        default: the glide path.
        rule: the same as a rule, with any withdrawals that were fitted along with it.
        provider: the glide path that it was compared with, if any. It draws down as the default does.
        results: each member's, by name. Those of the provider's path start with `provider_`.
    """

    _stored_as = "projection.Design"
    model: Model
    members: Members
    default: GlidePath
    rule: Table
    provider: GlidePath | None
    results: dict[str, Array]

    def to_frame(self) -> "pd.DataFrame":
        """A row for each member."""
        import pandas as pd

        names = ("years_to_retirement", "fund", "salary", "contribution_rate", "risk_aversion", "weight")
        columns = {name: getattr(self.members, name) for name in names} | self.results
        return pd.DataFrame({name: np.asarray(values) for name, values in columns.items()})

    def _path_columns(self) -> dict[str, np.ndarray]:
        weights = dict(zip(self.model.held, np.asarray(self.default.weights).T, strict=True))
        columns = {"years_to_retirement": np.asarray(self.default.years_to_retirement)} | weights
        if self.rule.spending_years is not None:
            rates = 1 / np.asarray(self.rule.spending_years)[:, 0]
            columns["withdrawal_rate"] = np.where(columns["years_to_retirement"] > 0, 0.0, rates)
        return columns

    def summary(self) -> dict[str, Any]:
        """The glide path, and the weighted mean of each result."""
        means = {
            name if name.startswith("mean_") else f"mean_{name}": float(np.average(values, weights=self.members.weight))
            for name, values in self.results.items()
            if not name.endswith("_error")
        }
        return {"glide_path": {name: values.tolist() for name, values in self._path_columns().items()}} | means

    def tables(self) -> dict[str, Columns]:
        """The members, and the glide path."""
        return super().tables() | {"glide_path": self._path_columns()}

    def story(self, title: str, options: Mapping[str, Any]) -> Story:
        """The glide path, and how it serves the members.

        Args:
            title: the report's title, or "" for the usual one.
            options: those of the design. This story needs none.
        """
        model, means, objective = self.model, self.summary(), self.model.objective
        facts = [Fact("Mean objective", number(means["mean_objective"]), f"The {objective.words}, on held-out paths")]
        if "mean_shortfall" in means:
            facts.append(Fact("Chance of missing the target", percent(means["mean_shortfall"]), "The members' mean"))
        answer = f"One glide path serves {len(self.members):,} groups of members best by the {objective.words}."
        paths = {"default": self.default} | ({"provider": self.provider} if self.provider else {})
        if self.provider:
            cost = percent(means["mean_provider_cost_percent"] / 100)
            facts.append(Fact("Cost of the provider's path", cost, "The mean extra saving that it needs"))
            answer += f" Under the provider's, they would need to save {cost} more on average."
        charts = [
            Lines(
                f"{name}_glide_path",
                f"The {name}'s glide path",
                model.dates,
                dict(zip(model.held, np.asarray(path.weights_at(model)).T, strict=True)),
                allocation=True,
                x_label="Age",
                percent=True,
            )
            for name, path in paths.items()
        ]
        columns = self._path_columns()
        years = columns.pop("years_to_retirement")
        rows = [
            [number(x, trim=True), *(percent(shares[i], 0) for shares in columns.values())] for i, x in enumerate(years)
        ]
        path = Listing(["Years to retirement", *(name.replace("_", " ").capitalize() for name in columns)], rows)
        shown = {"objective": "Objective", "objective_error": "Standard error", "provider_objective": "Provider's"}
        shown = {name: heading for name, heading in shown.items() if name in self.results}
        rows = [
            [str(i + 1), number(years, trim=True), *(number(self.results[name][i]) for name in shown)]
            for i, years in enumerate(self.members.years_to_retirement[:_MEMBERS_SHOWN])
        ]
        text = f"The outcome is {objective.outcome_words}, for a salary of {number(model.salary.initial, trim=True)}."
        if len(self.members) > _MEMBERS_SHOWN:
            text += f" The first {_MEMBERS_SHOWN} are shown."
        sections = [
            Section("Glide path", "Weights change steadily between the dates of the table.", charts, path),
            Section("Members", text, (), Listing(["Member", "Years to retirement", *shown.values()], rows)),
            assumptions(model),
        ]
        return Story(title or "A default fund", answer, facts, sections, model.source.cautions(len(model.dates)))


def _with_target(model: Model, target: float, max_shortfall: float | None) -> Model:
    """`model` with the target as its last limit."""
    outcome = model.objective.outcome if obstacle(model, "replacement_ratio") else "replacement_ratio"
    names, at_least, chances = (), [], []
    if model.limits is not None:
        names = model.limits.outcomes
        at_least, chances = model.limits.bounds
    chance = 1 - (max_shortfall or 0.5)  # without max_shortfall the limit is only reported, so any chance serves
    limits = Limits(outcome=(*names, outcome), at_least=[*at_least, target], probability=[*chances, chance])
    return dataclasses.replace(model, limits=limits)


def risky_assets(model: Model) -> tuple[str, ...]:
    """The assets but cash, which is what a glide path's file leaves over."""
    return tuple(asset for asset in model.held if asset != "cash")


def design(
    model: Model,
    members: Members,
    *,
    target: float | None = None,
    max_shortfall: float | None = None,
    provider: Any = None,
    provider_fee: float | None = None,
    years_to_retirement: ArrayLike | None = None,
    iterations: int = 400,
    key: Array | int = 0,
    progress: Progress | None = None,
) -> Design:
    """`pensionjax.design` for a projection. Limits, the model's own included, bind the members' weighted mean."""
    model, members = checked(model), checked(members)
    retirement, longest = model.plan.retirement_age, int(np.ceil(members.years_to_retirement.max()))
    require(Condition("plan.retirement_age", retirement >= longest, f"must be at least the longest horizon, {longest}"))
    require(Condition("max_shortfall", max_shortfall is None or 0 < max_shortfall < 1, "must be a decimal, as 0.1"))
    require(Condition("target", target is not None or max_shortfall is None, "is needed with max_shortfall"))
    require(Condition("assets", len(model.held) > 1, "must be two or more, for a glide path"))
    if not isinstance(model.objective, Utility):
        warnings.warn("The members' risk aversions are not used, as the objective is no utility.", stacklevel=3)
    model = replace(model, {"plan.entry_age": retirement - longest, "constraints.long_only": True})
    for text in model.source.cautions(len(model.dates)):
        warnings.warn(text, stacklevel=3)
    reported = model if target is None else _with_target(model, target, max_shortfall)
    limited = model if max_shortfall is None else reported
    if provider is not None and not isinstance(provider, GlidePath):
        provider = GlidePath.with_cash(provider, model.held)
    fee = model.plan.fee if provider_fee is None else replace(model, {"plan.fee": provider_fee}).plan.fee

    ages = node_ages(model)
    if years_to_retirement is not None:
        ages = np.unique(np.append(retirement - np.asarray(years_to_retirement, float), ages[ages > retirement]))
    fit_key, check_key, score_key = jax.random.split(as_key(key), 3)
    start = Form.neutral(model, "glide_path", fit_key, ages)
    method = GradientAscent(iterations=iterations)
    bounds = None if limited.limits is None else with_margin(limited.limits.bounds, SCORED_IN_ALL // 4)
    rule, _ = climb(on_members, start, (limited, members), bounds, method, fit_key, progress=progress)
    if limited.limits is not None:
        chances = member_scores(limited, members, rule, None, check_key, True)["chances"]
        chances = np.average(chances, axis=0, weights=members.weight)
        if missed := np.flatnonzero(chances < limited.limits.bounds.probability).tolist():
            index = missed[0]
            problem = f"No glide path was found that gives the members, on average, {limited.limits.in_words(index)}"
            raise LimitError(f"{problem}. The best found gives {percent(chances[index])}.", rule, chances)

    rival = None if provider is None else Provider(_WithWeights(rule, provider.weights_at(model)), fee)
    results = member_scores(reported, members, rule, rival, score_key, False)
    if not np.isfinite(results["objective"]).all():
        raise SolverError(f"Member {np.argmin(np.isfinite(results['objective'])) + 1} could not be valued.")
    if provider is not None and np.isnan(results["provider_cost_percent"]).any():
        warnings.warn("For some members no saving makes the provider's path match the default.", stacklevel=3)
    for prefix in ("", "provider_"):
        chances = list(results.pop(prefix + "chances").T) if prefix + "chances" in results else []
        if target is not None and chances:  # the target is the last limit
            results[prefix + "shortfall"] = 1 - chances.pop()
        results |= {prefix + limit_key(index): values for index, values in enumerate(chances)}
    default = GlidePath(years_to_retirement=retirement - rule.ages, weights=rule.weights[:, 0])
    return Design(model, members, default, rule, provider, results)


DESIGNERS.register(Model, Designer(design, risky_assets))
