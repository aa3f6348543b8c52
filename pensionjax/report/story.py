"""The story of a run: the answer, the glide path, outcomes, costs, assumptions and accuracy."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pensionjax.analysis.optimise import Fit
from pensionjax.analysis.study import Run
from pensionjax.core.methods import MonteCarlo
from pensionjax.core.registry import family_of
from pensionjax.core.results import Result
from pensionjax.report.content import Bars, Fact, Listing, Section, Story, number, percent
from pensionjax.report.families import TELLERS
from pensionjax.report.words import assumptions, describe


def _costs(run: Run, resource: str) -> Section:
    costs = {name: float(value) / 100 for name, value in run.summary.get("cost_percent", {}).items()}
    if not costs:
        return Section("Costs", "No other strategy was compared. Add some to the config, under [strategies.NAME].")
    ranked, strategies = dict(sorted(costs.items(), key=lambda item: item[1])), run.study.strategies
    rows = [[name, describe(strategies.get(name), run.study.model), percent(ranked[name], 2)] for name in ranked]
    return Section(
        "Costs",
        f"The cost of a simpler strategy is the rise in {resource} that it needs to be as good as the best rule.",
        [Bars("costs", f"The rise in {resource} that each strategy needs", ranked, percent=True)],
        Listing(["Strategy", "What it is", "Cost"], rows, 2),
    )


def _method(run: Run) -> tuple[str, str]:
    """How the run was solved, and what its error estimate means."""
    study = run.study
    if isinstance(run.solution, Fit):
        return "gradient ascent", "The error is that of valuing the fitted rule afresh; a better rule may exist."
    if run.solution.error == 0:
        return "closed form", "The solution is exact."
    if isinstance(family_of(study.model).choose(study.model, study.method), MonteCarlo):
        return "simulation", "The error is one standard error."
    return "grid", "The error is that of the grid, as the solver estimates it."


def _with_error(result: Result) -> str:
    value, error = float(result.certainty_equivalent), float(result.error)
    return number(value, 6) + (f" ± {number(error, 2)}" if error > 1e-9 * abs(value) else "")


def _accuracy(run: Run, about: Mapping[str, Any]) -> Section:
    (method, meaning), solution, simulation = _method(run), run.solution, run.simulation
    rows = [["Certainty equivalent", _with_error(solution)]]
    if simulation.effective_sample_size is not None:
        rows.append(["The same by simulation", _with_error(simulation)])
        rows.append(["Its effective sample size", f"{float(simulation.effective_sample_size):,.0f}"])
        meaning += " Simulation checks it, with a standard error, and rebalances only on set dates."
    if (residuals := getattr(solution, "euler_residuals", None)) is not None:
        rows.append(["Largest Euler residual", number(np.max(residuals), 2)])
    device = about["device"]
    rows += [
        ["Simulated paths", f"{len(simulation.outcomes):,}"],
        ["Seed", str(run.study.seed)],
        ["Precision and device", f"{about['precision']} on {device['count']} × {device['kind']}"],
    ]
    return Section("Accuracy", f"Method: {method}. {meaning}", (), Listing(["Measure", "Value"], rows))


def story_of(run: Run, about: Mapping[str, Any]) -> Story:
    """The story of `run`. `about` is its provenance, as a manifest holds it."""
    family = family_of(run.study.model).name
    telling = TELLERS[family](run)
    facts, costs = list(telling.facts), run.summary.get("cost_percent")
    if costs:
        name = min(costs, key=lambda name: float(costs[name]))
        label = "Cost of the best simple strategy" if len(costs) > 1 else "Cost of the simple strategy"
        facts.append(Fact(label, percent(costs[name] / 100), f"The rise in {telling.resource} that “{name}” needs"))
    sections = [telling.glide_path, telling.outcomes, _costs(run, telling.resource)]
    title = run.study.title or f"{family.replace('_', ' ').capitalize()} model"
    return Story(title, telling.answer, facts, [*sections, assumptions(run.study.model), _accuracy(run, about)])
