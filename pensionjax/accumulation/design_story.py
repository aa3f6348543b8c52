"""What the report says of a default-fund design."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pensionjax.accumulation.appraisal import Appraisal, Appraised
from pensionjax.accumulation.rules import GlidePath
from pensionjax.analysis.content import Chart, Fact, Histogram, Lines, Listing, Section, Story, percent
from pensionjax.analysis.narrative import dated
from pensionjax.analysis.words import assumptions, label

_LISTED = 25  # members in a table


def path_columns(path: GlidePath, assets: tuple[str, ...]) -> dict[str, np.ndarray]:
    """A glide path as the table that `read_glide_path` reads."""
    weights = np.asarray(path.weights)
    shares = dict(zip(assets, weights.T, strict=True)) | {"cash": np.round(1 - weights.sum(axis=1), 12) + 0.0}
    return {"years_to_retirement": np.asarray(path.years_to_retirement), **shares}


def _path_chart(name: str, title: str, path: GlidePath, design: Appraised) -> Lines:
    columns = path_columns(path, design.model.market.assets)
    dates, longest = columns.pop("years_to_retirement"), float(design.members.years_to_retirement.max())
    years = np.union1d(np.arange(np.ceil(longest) + 1), dates[dates < longest])[::-1]
    order = [*reversed(design.model.market.assets), "cash"]
    series = {asset: np.interp(years, dates, columns[asset]) for asset in order}
    return Lines(name, title, years, series, allocation=True, x_label="Years to retirement", percent=True)


def design_summary(design: Appraised) -> dict[str, Any]:
    """A design as plain results."""

    def results(appraisal: Appraisal) -> dict[str, Any]:
        missed = appraisal.shortfall
        return {
            "mean_cost_percent": appraisal.mean_cost_percent,
            "mean_loss_percent": appraisal.mean_loss_percent,
            **({} if missed is None else {"shortfall": missed.mean, "shortfall_error": missed.error}),
            "glide_path": path_columns(appraisal.path, design.model.market.assets),
            "cost_percent": appraisal.cost_percent,
        }

    return {name: results(appraisal) for name, appraisal in _appraisals(design).items()}


def _appraisals(design: Appraised) -> dict[str, Appraisal]:
    return {"default": design.default} | ({} if design.provider is None else {"provider": design.provider})


def _members(design: Appraised) -> Section:
    members, appraisals = design.members, _appraisals(design)
    costs = {name: np.asarray(appraisal.cost_percent) / 100 for name, appraisal in appraisals.items()}
    listed = np.sort(np.argsort(-costs["default"])[:_LISTED])
    traits = np.column_stack([members.years_to_retirement, members.risk_aversion])
    rows = [[str(i + 1), *(f"{x:g}" for x in traits[i]), *(percent(c[i], 2) for c in costs.values())] for i in listed]
    text = "A member's cost is the rise in future contributions that would make up for not having their own best rule."
    charts: list[Chart] = []
    if len(members) > _LISTED:
        text += f" The table has the {_LISTED} members whom the default costs most."
        weights = np.asarray(members.weight)
        charts = [
            Histogram(f"costs_{name}", f"Costs of the {name}'s path", values, weights, percent=True)
            for name, values in costs.items()
        ]
    return Section("Costs", text, charts, Listing(["Member", "Years left", "Risk aversion", *map(label, costs)], rows))


def design_story(design: Appraised, title: str, options: Mapping[str, Any]) -> Story:
    """The designed path, beside the provider's, and what each costs. `options` are those that `design` was given."""
    appraisals, target, limit = _appraisals(design), options["target"], options["max_shortfall"]
    costs = {name: percent(appraisal.mean_cost_percent / 100, 2) for name, appraisal in appraisals.items()}
    answer = f"The best single glide path costs the average member {costs['default']} of future contributions"
    answer += f", and the provider's costs {costs['provider']}" if design.provider else ""
    facts = [Fact(f"Cost of the {name}", cost, "The mean over members, by weight") for name, cost in costs.items()]
    for name, appraisal in appraisals.items():
        if (missed := appraisal.shortfall) is not None:
            is_ratio = design.model.plan.target == "replacement_ratio"
            goal = "" if target is None else f" of {percent(target, 0)}" if is_ratio else f" of {target:g}"
            note = f"The chance of missing the target{goal}, ± {percent(missed.error, 2)}"
            facts.append(Fact(f"Shortfall under the {name}", percent(missed.mean), note))
    charts = [_path_chart("glide_path", "The designed default", design.default.path, design)]
    if design.provider:
        charts.append(_path_chart("provider", "The provider's path", design.provider.path, design))
    text = "The long-only path that gives members the highest mean log certainty equivalent, after a yearly fee "
    text += f"of {percent(design.model.plan.fee, 2)}."
    if limit is not None:
        text += f" Their mean chance of missing the target is limited to {percent(limit)}."
    if options["provider_fee"] is not None:
        text += f" The provider's fee is {percent(options['provider_fee'], 2)}."
    glide_path = Section("Glide path", text, charts, dated("Years left", charts[0].x, charts[0].series))
    assumed = assumptions(design.model)
    replaced = " Each member has their own horizon, fund, contribution rate and risk aversion, in place of those here."
    sections = [glide_path, _members(design), assumed._replace(text=assumed.text + replaced)]
    answer += ", measured against each member's own best rule."
    return Story(f"A default fund ({title})" if title else "A default fund", answer, facts, sections)
