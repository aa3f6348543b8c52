"""The story of sensitivities."""

import numpy as np

from pensionjax.analysis.content import (
    Bars,
    Listing,
    Section,
    Story,
    file_stem,
    number,
)
from pensionjax.analysis.sensitivities import Sensitivities
from pensionjax.analysis.study import Study
from pensionjax.analysis.words import assumptions, label

_RANKED = 12  # parameters in a chart


def _ranking(found: Sensitivities, result: str, index: int, top: int | None) -> Section:
    slopes = {key: float(slope) for key, slope in found.derivatives[result].items()}
    value, values = float(found.results[result]), {key: float(x) for key, x in found.parameters.items()}
    sizes = {key: slope * values[key] / value if value else np.nan for key, slope in slopes.items()}
    ranked = sorted(slopes, key=lambda key: (-abs(sizes[key]) if value else 0, -abs(slopes[key])))
    rows = [[key, number(values[key], 6, trim=True), number(slopes[key]), f"{sizes[key]:z.3f}"] for key in ranked]
    group, _, name = result.partition(".")
    heading, text = f"Cost of {name}, in percent" if name else label(group), f"Its value is {number(value, 6)}."
    bars = {key: sizes[key] for key in ranked[:_RANKED] if abs(sizes[key]) >= 5e-4}
    charts = [Bars(f"{index}_{file_stem(result)}", f"{heading}: elasticities", bars)] if bars else []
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
