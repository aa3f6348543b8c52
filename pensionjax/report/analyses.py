"""The story of sensitivities."""

import numpy as np

from pensionjax.analysis.content import Bars, Chart, Listing, Section, Story, file_stem, number
from pensionjax.analysis.sensitivities import Sensitivities
from pensionjax.analysis.study import Study
from pensionjax.analysis.views import ranked
from pensionjax.analysis.words import assumptions, label
from pensionjax.core.errors import InputError

_RANKED = 12  # parameters in a chart


def _heading(result: str) -> str:
    group, _, name = result.partition(".")
    if not name:
        return label(group)
    return f"Cost of {name}, in percent" if group == "cost_percent" else f"{label(group)} of {name}"


def _elasticities(found: Sensitivities, result: str, name: str) -> list[Chart]:
    """The chart of a result's largest elasticities, unless all are nearly zero."""
    bars = {key: size for key, _, _, size in ranked(found, result)[:_RANKED] if abs(size) >= 5e-4}
    return [Bars(name, f"{_heading(result)}: elasticities", bars)] if bars else []


def _in_order(found: Sensitivities) -> list[str]:
    return sorted(found.derivatives, key=lambda result: "." in result)


def sensitivity_charts(found: Sensitivities) -> list[Chart]:
    """A chart for each result, under that result's name."""
    if any(np.ndim(value) for value in found.results.values()):
        raise InputError("These sensitivities have several cases. Plot one at a time.")
    return [chart for result in _in_order(found) for chart in _elasticities(found, result, result)]


def _ranking(found: Sensitivities, result: str, index: int, top: int | None) -> Section:
    rows = [
        [key, number(value, 6, trim=True), number(slope), f"{size:z.3f}"]
        for key, value, slope, size in ranked(found, result)
    ]
    heading, text = _heading(result), f"Its value is {number(found.results[result], 6)}."
    charts = _elasticities(found, result, f"{index}_{file_stem(result)}")
    if top is not None and top < len(rows):
        text += f" These are the top {top} of {len(rows)} parameters."
    return Section(heading, text, charts, Listing(["Parameter", "Value", "Derivative", "Elasticity"], rows[:top]))


def sensitivity_story(found: Sensitivities, study: Study, top: int | None = None) -> Story:
    """Each result's parameters, ranked by elasticity; only the `top` ones, if that is given."""
    sections = [_ranking(found, result, index, top) for index, result in enumerate(_in_order(found), 1)]
    if found.omitted:
        listing = Listing(["Name", "Reason"], [list(entry) for entry in found.omitted.items()], 2)
        sections.append(Section("Left out", "These have no derivative at the config's values.", (), listing))
    answer = "An elasticity is the percentage change in a result for 1% more of a parameter."
    return Story(study.title or "Sensitivities", answer, (), [*sections, assumptions(study.model)])
