"""The stories of sensitivities and of default-fund designs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pensionjax.accumulation import GlidePath
from pensionjax.analysis.default_fund import Appraisal, Design
from pensionjax.analysis.sensitivities import Sensitivities
from pensionjax.analysis.study import Study
from pensionjax.report.content import Bars, Chart, Fact, Histogram, Lines, Listing, Section, Story, number, percent
from pensionjax.report.families import dated
from pensionjax.report.words import assumptions, label

_RANKED = 12  # parameters in a chart
_LISTED = 25  # members in a table


def _ranking(found: Sensitivities, result: str, index: int, top: int | None) -> Section:
    slopes = {key: float(slope) for key, slope in found.derivatives[result].items()}
    value, values = float(found.results[result]), {key: float(x) for key, x in found.parameters.items()}
    sizes = {key: slope * values[key] / value if value else np.nan for key, slope in slopes.items()}
    ranked = sorted(slopes, key=lambda key: (-abs(sizes[key]) if value else 0, -abs(slopes[key])))
    rows = [[key, number(values[key], 6, trim=True), number(slopes[key]), f"{sizes[key]:z.3f}"] for key in ranked]
    group, _, name = result.partition(".")
    heading, text = f"Cost of {name}, in percent" if name else label(group), f"Its value is {number(value, 6)}."
    bars = {key: sizes[key] for key in ranked[:_RANKED] if abs(sizes[key]) >= 5e-4}
    stem = "".join(letter if letter.isalnum() else "_" for letter in result)[:60]
    charts = [Bars(f"{index}_{stem}", f"{heading}: elasticities", bars)] if bars else []
    if top is not None and top < len(rows):
        text += f" These are the top {top} of {len(rows)} parameters."
    return Section(heading, text, charts, Listing(["Parameter", "Value", "Derivative", "Elasticity"], rows[:top]))


def sensitivity_story(found: Sensitivities, study: Study, top: int | None = None) -> Story:
    """Each result's parameters, ranked by elasticity; only the `top` ones, if that is given."""
    results = sorted(found.derivatives, key=lambda result: "." in result)
    sections = [_ranking(found, result, index, top) for index, result in enumerate(results, 1)]
    if found.omitted:
        listing = Listing(["Name", "Reason"], [list(entry) for entry in found.omitted.items()], 2)
        sections.append(Section("Left out", "These have no derivative at the config's values.", (), listing))
    answer = "An elasticity is the percentage change in a result for 1% more of a parameter."
    return Story(study.title or "Sensitivities", answer, (), [*sections, assumptions(study.model)])


def path_columns(path: GlidePath, assets: tuple[str, ...]) -> dict[str, np.ndarray]:
    """A glide path as the table that `read_glide_path` reads."""
    weights = np.asarray(path.weights)
    shares = dict(zip(assets, weights.T, strict=True)) | {"cash": np.round(1 - weights.sum(axis=1), 12) + 0.0}
    return {"years_to_retirement": np.asarray(path.years_to_retirement), **shares}


def _path_chart(name: str, title: str, path: GlidePath, design: Design) -> Lines:
    columns = path_columns(path, design.model.market.assets)
    dates, longest = columns.pop("years_to_retirement"), float(design.members.years_to_retirement.max())
    years = np.union1d(np.arange(np.ceil(longest) + 1), dates[dates < longest])[::-1]
    order = [*reversed(design.model.market.assets), "cash"]
    series = {asset: np.interp(years, dates, columns[asset]) for asset in order}
    return Lines(name, title, years, series, allocation=True, x_label="Years to retirement", percent=True)


def design_summary(design: Design) -> dict[str, Any]:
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


def _appraisals(design: Design) -> dict[str, Appraisal]:
    return {"default": design.default} | ({} if design.provider is None else {"provider": design.provider})


def _members(design: Design) -> Section:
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


def design_story(design: Design, title: str, options: Mapping[str, Any]) -> Story:
    """The designed path, beside the provider's, and what each costs. `options` are those that `design` was given."""
    appraisals, target, limit = _appraisals(design), options["target"], options["max_shortfall"]
    costs = {name: percent(appraisal.mean_cost_percent / 100, 2) for name, appraisal in appraisals.items()}
    answer = f"The best single glide path costs the average member {costs['default']} of future contributions"
    answer += f", and the provider's costs {costs['provider']}" if design.provider else ""
    facts = [Fact(f"Cost of the {name}", cost, "The mean over members, by weight") for name, cost in costs.items()]
    for name, appraisal in appraisals.items():
        if (missed := appraisal.shortfall) is not None:
            goal = percent(target, 0) if design.model.plan.target == "replacement_ratio" else f"{target:g}"
            note = f"The chance of missing the target of {goal}, ± {percent(missed.error, 2)}"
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
