"""What the report says of any problem: its value, its policies, its paths and how far to trust them."""

from typing import Any

import numpy as np

from pensionjax.analysis.content import Chart, Curves, Fact, Lines, Listing, Section, number, percent
from pensionjax.analysis.frontier import reward_and_risk
from pensionjax.analysis.narrative import Narrative, Simulated, chances, histogram
from pensionjax.analysis.optimise import Fit
from pensionjax.analysis.study import Run
from pensionjax.analysis.words import label
from pensionjax.problem import dynamics
from pensionjax.problem.held_out import doubts, scores_section
from pensionjax.problem.model import Problem
from pensionjax.problem.outline import Outline, outline_of
from pensionjax.problem.policies import policies

_MOST_SERIES = 24  # that are drawn
_MOST_COLUMNS = 5
FRONTIER_NOTE = "The command “pensionjax frontier” fits the best rule at each level of risk."


def _title(series: str) -> str:
    return label(series).replace(".", ": ")


def _date(date: Any) -> str:
    return f"{float(date):.6g}"


def policy_section(run: Run) -> Section | None:
    """Each decision against the first continuous state, on a few dates."""
    problem: Any = run.study.model
    found = policies(problem, run.solution.rule, run.simulation)
    if found is None or not found.decisions:
        return None
    charts: list[Chart] = []
    for name, values in list(found.decisions.items())[:_MOST_SERIES]:
        curves = {
            f"Date {_date(date)}": (x, y) if x[0] < x[-1] else (x[:1], y[:1])
            for date, x, y in zip(found.dates, found.points, values, strict=True)
        }
        charts.append(Curves(f"policy_{name}", _title(name), curves, x_label=label(found.state)))
    text = f"What the rule decides at each level of {found.state.replace('_', ' ')}, over the range that paths reach."
    if len(dynamics.states_of(problem)) > 1:
        text += " The other states are at their simulated medians on each date."
    return Section("Policies", text, charts)


def _series_in_order(run: Run) -> list[str]:
    """States first, as the problem lists them."""
    problem: Any = run.study.model
    states = list(dynamics.states_of(problem))

    def rank(series: str) -> int:
        name = series.partition(".")[0]
        return states.index(name) if name in states else len(states)

    return sorted(run.simulation.history, key=rank)


def _chart(run: Run, paths: Simulated, name: str, is_certain: bool) -> Chart:
    history, mean = np.asarray(run.simulation.history[name]), np.asarray(run.simulation.means[name])
    if is_certain:
        return Curves(f"series_{name}", _title(name), {"The one path": (paths.x, mean)}, x_label="Date")
    if set(np.unique(history)) == {0, 1}:
        return Lines(f"series_{name}", _title(name), paths.x, {"share of paths": mean}, x_label="Date", percent=True)
    return paths.fan(name, _title(name), name=f"series_{name}")


def paths_section(run: Run, outline: Outline) -> Section:
    """Every state, decision and observation over time."""
    paths, names = Simulated(run, "Date"), _series_in_order(run)
    medians = {name: paths.median(name) for name in names[:_MOST_COLUMNS]}
    rows = [
        [_date(paths.x[i]), *(number(values[i], trim=True) for values in medians.values())]
        for i in np.unique(np.linspace(0, len(paths.x) - 1, 6).round().astype(int))
    ]
    text = "There is no risk, so there is one path."
    if not outline.is_certain:
        text = f"{len(run.simulation.outcomes):,} paths follow the rule, and none ends early. The table gives medians."
    if run.simulation.alive is not None and not outline.is_certain:
        text += " Each path counts by its chance of being alive, so the figures are those of the living."
    if len(names) > _MOST_SERIES:
        text += f" The first {_MOST_SERIES} of {len(names)} series are drawn; a saved run's series.csv has them all."
    charts = [_chart(run, paths, name, outline.is_certain) for name in names[:_MOST_SERIES]]
    return Section("Paths", text, charts, Listing(["Date", *map(_title, medians)], rows))


def _outcomes(run: Run, outline: Outline) -> Section | None:
    """The spread of the objective over paths, where each path has a figure that means something alone."""
    outcomes = np.asarray(run.simulation.outcomes)
    if outline.is_certain or outline.is_utility or outcomes.ndim != 1 or not np.isfinite(outcomes).all():
        return None
    listing = chances(run, "Outcome", number)
    levels = [f"{level} percentile" for level in ("5th", "25th", "50th", "75th", "95th")]
    listing = listing._replace(rows=[[level, row[1]] for level, row in zip(levels, listing.rows, strict=True)])
    chart = histogram(run, "Each path's outcome", "", False)
    return Section("Outcomes", "What each path brings to the objective.", [chart], listing)


def coverage_checks(run: Run, unbounded: tuple[str, ...] = ()) -> list[tuple[str, str]]:
    """For each continuous state but the `unbounded`, the share of paths that ever leave its range on the grid."""
    return [
        (
            f"Paths outside the grid in {name} ({number(each.low, trim=True)} to {number(each.high, trim=True)})",
            percent(each.below + each.above),
        )
        for name, each in (getattr(run.solution, "coverage", None) or {}).items()
        if name not in unbounded
    ]


def _accuracy(run: Run, outline: Outline) -> str:
    if isinstance(run.solution, Fit):
        text = (
            "Method: gradient ascent, which finds a local optimum among rules of one form, so a better rule may exist. "
            "The error is that of valuing the fitted rule afresh."
        )
    else:
        text = "Method: backward induction on a grid. The error is the solver's estimate for that grid."
    if outline.is_certain:
        return text + " Following the rule along its one path checks it."
    return text + " Simulating the rule checks it, with a standard error."


def resource_in_words(problem: Problem) -> str:
    """What a cost is a rise in."""
    own = "resources" if type(problem).enriched is not Problem.enriched else "value"
    return own if problem.resource is None else problem.resource.replace("_", " ").replace(".", " ")


def held_out_sections(run: Run) -> list[Section]:
    """The scores of a run whose rules were compared on paths, and each one's reward against its risk."""
    if "objective_by_rule" not in run.summary:
        return []
    words = getattr(dynamics.stated(run.study.model, "objective"), "risk_words", None)  # pyright: ignore[reportArgumentType]
    return [scores_section(run), *([reward_and_risk(run, {}, words, FRONTIER_NOTE)] if words else [])]


def own_figures(run: Run, *usual: str) -> dict[str, Any]:
    """The means of the problem's own figures: what is in the summary but for scores and the `usual` names."""
    usual += ("objective_error", "training_objective", "training_objective_error")
    usual += ("gap",) if getattr(run.solution, "gap", None) is not None else ()
    return {name: x for name, x in run.summary.items() if name not in usual and not isinstance(x, dict)}


def narrate(run: Run) -> Narrative:
    """The value, the policies and the paths."""
    problem: Any = run.study.model
    outline, value = outline_of(problem), run.solution.certainty_equivalent
    measure, dates = label(outline.objective), dynamics.dates_of(problem)
    rule = "The fitted rule" if isinstance(run.solution, Fit) else "The best rule"
    if outline.objective == "certainty_equivalent":
        answer, meaning = f"is as good as a sure {number(value)} at every date", "The level amount of equal worth"
    else:
        answer = f"has a {getattr(dynamics.stated(problem, 'objective'), 'words', measure.lower())} of {number(value)}"
        meaning = f"The objective, which is {'maximised' if outline.maximise else 'minimised'}"
    others = own_figures(run, outline.objective)
    facts = [Fact(measure, number(value, 6), meaning)]
    facts += [Fact(label(name), number(x, trim=True), "The mean over paths") for name, x in others.items()]
    sections = (policy_section(run), paths_section(run, outline), _outcomes(run, outline), *held_out_sections(run))
    return Narrative(
        " ".join(
            [f"{rule} for the dates {_date(dates[0])} to {_date(dates[-1])} {answer}.", *doubts(problem, run.summary)]
        ),
        facts,
        [section for section in sections if section is not None],
        resource_in_words(problem),
        measure,
        coverage_checks(run),
        _accuracy(run, outline),
        simulation_checks=True,
    )
