"""The story of a run: the answer, the glide path, outcomes, costs, assumptions and accuracy."""

import json
import math
from collections.abc import Mapping
from typing import Any

from pensionjax.analysis.content import Bars, Fact, Listing, Section, Story, number, percent
from pensionjax.analysis.narrative import Narrative, chances, histogram
from pensionjax.analysis.optimise import Fit, gap_in_words, is_far
from pensionjax.analysis.study import Run
from pensionjax.analysis.words import assumptions, how_read, label
from pensionjax.core.methods import GradientAscent, Grid, MonteCarlo
from pensionjax.core.registry import family_of, model_name
from pensionjax.core.results import Result


def _described(strategy: Any, model: Any) -> str:
    return strategy.describe(model) if hasattr(strategy, "describe") else ""


def _costs(run: Run, resource: str) -> Section:
    costs = {name: float(value) / 100 for name, value in run.summary.get("cost_percent", {}).items()}
    if not costs:
        return Section("Costs", "No other strategy was compared. Add some to the config, under [strategies.NAME].")
    ranked, strategies = (
        dict(sorted(costs.items(), key=lambda item: (math.isnan(item[1]), item[1]))),
        run.study.strategies,
    )
    finite = {name: cost for name, cost in ranked.items() if math.isfinite(cost)}
    rows = [[name, _described(strategies.get(name), run.study.model), percent(ranked[name], 2)] for name in ranked]
    return Section(
        "Costs",
        f"The cost of a simpler strategy is the rise in {resource} that it needs to be as good as the best rule.",
        [Bars("costs", f"The rise in {resource} that each strategy needs", finite, percent=True)] if finite else [],
        Listing(["Strategy", "What it is", "Cost"], rows, 2),
    )


def _method_used(run: Run) -> Any:
    study = run.study
    if isinstance(run.solution, Fit):
        return study.method if isinstance(study.method, GradientAscent) else GradientAscent()
    return family_of(study.model).choose(study.model, study.method)


def _method_in_words(run: Run) -> str:
    """How the run was solved, and what its error estimate means."""
    method = _method_used(run)
    if isinstance(run.solution, Fit):
        return "gradient ascent. The error is that of valuing the fitted rule afresh; a better rule may exist."
    if isinstance(method, MonteCarlo):
        return "simulation. The error is one standard error."
    if run.solution.error == 0 and not isinstance(method, Grid):
        return "closed form. The solution is exact."
    return "grid. The error is that of the grid, as the solver estimates it."


def _with_error(result: Result) -> str:
    value, error = float(result.certainty_equivalent), float(result.error)
    return number(value, 6) + (f" ± {number(error, 2)}" if error > 1e-9 * abs(value) else "")


def _accuracy(run: Run, narrative: Narrative, about: Mapping[str, Any]) -> Section:
    text, simulation = f"Method: {_method_in_words(run)}", run.simulation
    rows = [[narrative.measure, _with_error(run.solution)]]
    if narrative.simulation_checks or simulation.effective_sample_size is not None:
        rows.append(["The same by simulation", _with_error(simulation)])
    if simulation.effective_sample_size is not None:
        rows.append(["Its effective sample size", f"{float(simulation.effective_sample_size):,.0f}"])
        text += " Simulation checks it, with an error of its own."
    rows += map(list, narrative.checks)
    device = about["device"]
    rows += [
        ["Simulated paths", f"{len(simulation.outcomes):,}"],
        ["Seed", str(run.study.seed)],
        ["Precision and device", f"{about['precision']} on {device['count']} × {device['kind']}"],
    ]
    text = narrative.accuracy or text
    text += f" {gap_in_words(run.study.model, run.solution)}" if isinstance(run.solution, Fit) else ""
    return Section("Accuracy", text, (), Listing(["Measure", "Value"], rows))


def _plain_narrative(run: Run) -> Narrative:
    """For a family that says nothing of itself."""
    outcome = label(family_of(run.study.model).outcome)
    outcomes = Section("Outcomes", "", [histogram(run, outcome, "", False)], chances(run, outcome, number))
    facts = [Fact(label(name), number(value, 6)) for name, value in run.summary.items() if not isinstance(value, dict)]
    answer = f"The best rule is worth a sure {number(run.solution.certainty_equivalent)}."
    return Narrative(answer, facts, [outcomes], "resources")


def story_of(run: Run, about: Mapping[str, Any]) -> Story:
    """The story of `run`. `about` is its provenance, as a manifest holds it."""
    model = run.study.model
    narrative = family_of(model).narrate(run) or _plain_narrative(run)
    facts, costs = list(narrative.facts), run.summary.get("cost_percent", {})
    if isinstance(run.solution, Fit):
        gap, meaning = run.solution.gap, "How far the fitted rule may fall short of the optimum"
        meaning += ". This is large, so a better rule is likely" * is_far(run.solution)
        facts.append(Fact("Gap", "no estimate" if gap is None else number(gap, 2), meaning))
    costs = {name: cost for name, cost in costs.items() if math.isfinite(cost)}
    if costs:
        name = min(costs, key=lambda name: float(costs[name]))
        heading = (
            f"Least cost of the {len(costs)} strategies listed" if len(costs) > 1 else "Cost of the simple strategy"
        )
        facts.append(Fact(heading, percent(costs[name] / 100), f"The rise in {narrative.resource} that “{name}” needs"))
    records = map(json.loads, run.study.readings)
    sections = [
        *narrative.sections,
        _costs(run, narrative.resource),
        assumptions(model),
        *(section for record in records if record.get("series") for section in how_read(record)),
        _accuracy(run, narrative, about),
    ]
    title = run.study.title or f"{label(model_name(type(model)))} model"
    warnings = list(family_of(model).warnings(model, _method_used(run)))
    return Story(title, narrative.answer, facts, sections, warnings)
