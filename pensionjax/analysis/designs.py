"""The result of a default-fund design, and what the report says of it."""

import abc
import contextlib
import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from pensionjax.analysis import views
from pensionjax.analysis.content import Columns, Fact, Histogram, Lines, Listing, Section, Story, number, percent
from pensionjax.analysis.members import Members
from pensionjax.analysis.narrative import dated
from pensionjax.analysis.strategies import as_glide_path
from pensionjax.analysis.words import assumptions, label
from pensionjax.core.display import Shown
from pensionjax.core.errors import InputError
from pensionjax.core.registry import family_of
from pensionjax.core.trees import field_at

if TYPE_CHECKING:
    import pandas as pd

PREFIXES = {"default": "", "provider": "provider_"}  # of the names of each path's results
_LISTED = 25  # members in a table


class DesignResult(Shown):
    """What every design can say of itself, from its `model`, its `members` and their `results` by name."""

    _view = views.of_design
    _charts: ClassVar = {
        "default": ("glide_path", "The designed default"),
        "provider": ("provider", "The provider's path"),
    }
    _provider_against: ClassVar = "each member's own best rule"

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...  # the fields that every subclass has

    @abc.abstractmethod
    def _paths(self) -> dict[str, Any]:
        """The default's glide path, and the provider's if there is one."""

    @abc.abstractmethod
    def summary(self) -> dict[str, Any]:
        """Plain results, for JSON."""

    def _mean(self, name: str) -> float:
        return float(self.members.mean(self.results[name]))

    def _columns(self, name: str) -> dict[str, np.ndarray]:
        path, assets = as_glide_path(self.model, self._paths()[name]), family_of(self.model).assets(self.model)
        weights = dict(zip(assets, np.asarray(path.weights).T, strict=True))
        return {"years_to_retirement": np.asarray(path.years_to_retirement)} | weights

    def to_frame(self) -> "pd.DataFrame":
        """A row for each member."""
        import pandas as pd

        return pd.DataFrame({name: np.asarray(x) for name, x in (self.members.columns() | self.results).items()})

    def tables(self) -> dict[str, Columns]:
        """The members, and the default as a table that `read_glide_path` reads."""
        return {"members": dict(self.to_frame()), "glide_path": self._columns("default")}

    def _chart(self, name: str) -> Lines:
        first, last = (
            self.members.years_to_retirement.max(),
            min(self._columns("default")["years_to_retirement"].min(), 0),
        )
        years = np.arange(math.ceil(first), math.floor(last) - 1, -1.0)
        weights = np.asarray(as_glide_path(self.model, self._paths()[name]).at(years))
        series = dict(zip(family_of(self.model).assets(self.model), weights.T, strict=True))
        return Lines(*self._charts[name], years, series, allocation=True, x_label="Years to retirement", percent=True)

    def _members_section(self, costs: dict[str, np.ndarray], resource: str) -> Section:
        members, charts = self.members, []
        listed = np.sort(np.argsort(-costs.get("default", np.zeros(len(members))), kind="stable")[:_LISTED])
        value = "objective" if "objective" in self.results else "certainty_equivalent"
        traits = np.column_stack([members.years_to_retirement, members.risk_aversion])
        rows = [
            [
                members.id[i] if members.id else str(i + 1),
                *(f"{x:g}" for x in traits[i]),
                number(self.results[value][i]),
            ]
            + [percent(each[i], 2) for each in costs.values()]
            for i in listed
        ]
        text = f"A member's cost is the rise in {resource} that would make up for not having their own best rule."
        if len(members) > _LISTED:
            text += f" The table has {_LISTED} members" + ", whom the default costs most" * ("default" in costs) + "."
            weights = np.asarray(members.weight)
            charts = [
                Histogram(f"costs_{name}", f"Costs of the {name}'s path", values, weights, percent=True)
                for name, values in costs.items()
                if np.isfinite(values).all()
            ]
        header = ["Member", "Years left", "Risk aversion", label(value), *map(label, costs)]
        return Section("Costs", text, charts, Listing(header, rows))

    def story(self, title: str, options: Mapping[str, Any]) -> Story:
        """The report: the designed path, beside the provider's, and what each costs.

        Args:
            title: what to add to the report's heading, or "".
            options: the keyword arguments that `design` was given.
        """
        family, results = family_of(self.model), self.results
        resource, target = family.designer.resource(self.model), options.get("target")
        answer, facts, costs = f"One glide path serves {len(self.members):,} members or groups.", [], {}
        for name, against in {"default": DesignResult._provider_against, "provider": self._provider_against}.items():
            if (key := f"{PREFIXES[name]}cost_percent") in results:
                costs[name], mean = np.asarray(results[key]) / 100, percent(self._mean(key) / 100, 2)
                answer += f" The {name}'s path costs the average member {mean} of {resource}, against {against}."
                facts.append(Fact(f"Cost of the {name}", mean, "The mean over members, by weight"))
            if (key := f"{PREFIXES[name]}shortfall") in results:
                note = "The mean chance of missing the target" + ("" if target is None else f" of {target:g}")
                facts.append(Fact(f"Shortfall under the {name}", percent(self._mean(key)), note))
        text = (
            "The long-only path that gives members the best mean objective, in logs if that is a certainty equivalent."
        )
        with contextlib.suppress(InputError):  # a problem may have no fee
            text += f" The yearly fee is {percent(field_at(self.model, family.designer.fee_key(self.model))[1], 2)}."
        if (limit := options.get("max_shortfall")) is not None:
            text += f" Their mean chance of missing the target is limited to {percent(limit)}."
        if (fee := options.get("provider_fee")) is not None:
            text += f" The provider's fee is {percent(fee, 2)}."
        charts, assumed = [self._chart(name) for name in self._paths()], assumptions(self.model)
        sections = [
            Section("Glide path", text, charts, dated("Years left", charts[0].x, charts[0].series)),
            self._members_section(costs, resource),
            assumed._replace(text=f"{assumed.text} What the list of members gives takes the place of the values here."),
        ]
        heading = f"A default fund ({title})" if title else "A default fund"
        return Story(heading, answer, facts, sections, list(family.warnings(self.model, None)))


class Missed(NamedTuple):
    """The chance of missing the target: for each member, and their weighted mean with its standard error."""

    by_member: Array
    mean: Array
    error: Array


class Appraised(Shown):
    """How one glide path serves each member, against that member's own long-only optimum.

    Attributes:
        path: the glide path.
        certainty_equivalent: each member's, under the path.
        cost_percent: the rise in each member's contributions, or other resource, that makes up for the path.
        loss_percent: how far each member's certainty equivalent falls short of their optimum's.
        mean_cost_percent, mean_loss_percent: the weighted means of those.
        shortfall: the chance of missing the target (`by_member`, `mean`, `error`) on fresh paths, if there is one.
    """

    path: Any
    certainty_equivalent: Array
    cost_percent: Array
    loss_percent: Array
    mean_cost_percent: Array
    mean_loss_percent: Array
    shortfall: Missed | None


class Design(DesignResult):
    """A default fund's glide path, and what it costs each member.

    Attributes:
        model: the long-only model that the members share.
        members: the membership.
        optimum: each member's certainty equivalent under their own best long-only rule, shape (members,).
        default: the designed glide `path`. With it come each member's `certainty_equivalent`, `cost_percent` and
            `loss_percent`, shape (members,), their weighted means `mean_cost_percent` and `mean_loss_percent`, and
            the chance of `shortfall` if there is a target.
        provider: the same for the provider's path, or None.
        results: all that is known of each member, by name. The provider's names start with `provider_`.
    """

    model: Any
    members: Members
    optimum: Array
    default: Appraised
    provider: Appraised | None
    results: dict[str, Array] = dataclasses.field(default_factory=dict)

    def _paths(self) -> dict[str, Any]:
        return {name: each.path for name in PREFIXES if (each := getattr(self, name)) is not None}

    def summary(self) -> dict[str, Any]:
        """Each path, with its costs and its chance of shortfall."""

        def of(name: str, found: Appraised) -> dict[str, Any]:
            limits = [key for key in self.results if key.startswith(f"{PREFIXES[name]}limit_probability")]
            return {
                "mean_cost_percent": found.mean_cost_percent,
                "mean_loss_percent": found.mean_loss_percent,
                **(
                    {"shortfall": found.shortfall.mean, "shortfall_error": found.shortfall.error}
                    if found.shortfall
                    else {}
                ),
                **{key.removeprefix(PREFIXES[name]): self._mean(key) for key in limits},
                "glide_path": self._columns(name),
                "cost_percent": found.cost_percent,
            }

        return {name: of(name, getattr(self, name)) for name in self._paths()}
