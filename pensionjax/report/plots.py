"""The charts of any result, and figures of them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.core import Tracer

from pensionjax.analysis.content import Chart, Curves, Fan, Histogram
from pensionjax.analysis.designs import DesignResult
from pensionjax.analysis.frontier import Frontier
from pensionjax.analysis.narrative import percentiles
from pensionjax.analysis.optimise import Fit
from pensionjax.analysis.sensitivities import Sensitivities
from pensionjax.analysis.study import Run, Study, as_study, simulate_study, summarise
from pensionjax.analysis.words import label
from pensionjax.core.errors import InputError
from pensionjax.core.parts import Part
from pensionjax.core.results import Result, Simulation, Solution, Status
from pensionjax.io.saved.runs import provenance
from pensionjax.report.analyses import sensitivity_charts
from pensionjax.report.story import story_of
from pensionjax.report.sweeps import is_table, sweep_charts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CHARTS = 8  # in one figure, unless more are named
_MOST_OUTCOMES = 1_000_000  # in a histogram


def _require_sound(result: Result) -> None:
    if np.ndim(result.status):
        raise InputError("This result has several cases. Plot one: jax.tree.map(lambda x: x[0], result) is the first.")
    if (status := Status(int(result.status))) != Status.OK:
        raise InputError(f"A failed result cannot be plotted. {status.message}")


def _of_simulation(simulation: Simulation) -> list[Chart]:
    """A fan of each series. Those that vary among paths come first, and those that never move last."""
    times, outcomes = np.asarray(simulation.times), np.asarray(simulation.outcomes)[:_MOST_OUTCOMES]
    fans = [
        Fan(name, label(name).replace(".", ": "), times, percentiles(paths, simulation.alive), x_label="Date")
        for name, paths in simulation.history.items()
    ]
    fans.sort(key=lambda fan: (not np.ptp(fan.percentiles, axis=0).any(), not np.ptp(fan.percentiles), "." in fan.name))
    has_spread = outcomes.ndim == 1 and np.isfinite(outcomes).all() and np.ptp(outcomes) > 0
    return [*[Histogram("outcomes", "Each path's outcome", outcomes)] * bool(has_spread), *fans]


def _of_trace(fit: Fit) -> Chart:
    trace = np.asarray(fit.trace)
    curve = {"On training paths": (np.arange(1, len(trace) + 1), trace)}
    return Curves("trace", "The objective of gradient ascent", curve, x_label="Iteration")


def _of_solution(solution: Solution, model: Study | Part | None) -> list[Chart]:
    """The charts of a run that follows the solution's rule, and the progress of any ascent."""
    trace = [_of_trace(solution)] if isinstance(solution, Fit) else []
    if model is None and not trace:
        raise InputError(
            "A solution is drawn along simulated paths, which need its model: plot(solution, model=model)."
        )
    if model is None:
        return trace
    study = as_study(model)
    return [*_of_run(Run(study, solution, simulate_study(study, solution), summarise(study, solution)[0])), *trace]


def _of_run(run: Run) -> list[Chart]:
    return story_of(run, provenance()).charts


def _charts(result: Any, model: Study | Part | None) -> Sequence[Chart]:
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves((result, model))):
        raise InputError("Nothing can be plotted inside jit, vmap or grad. Return the result, and plot it outside.")
    if model is not None and not isinstance(result, Solution):
        raise InputError("model is only for plotting a solution. Leave it out.")
    if isinstance(result, Run | Simulation | Solution):
        _require_sound(result.solution if isinstance(result, Run) else result)
    match result:
        case Run():
            return _of_run(result)
        case Simulation():
            return _of_simulation(result)
        case Solution():
            return _of_solution(result, model)
        case Sensitivities():
            return sensitivity_charts(result)
        case DesignResult():
            return result.story("", {}).charts
        case Frontier():
            return [result.chart()]
    if is_table(result):
        return sweep_charts(result)
    advice = " Plot what pensionjax.run gives for it." if isinstance(result, Study | Part) else ""
    raise InputError(
        f"A {type(result).__name__} cannot be plotted. A run, a solution, a simulation, sensitivities, a design, "
        f"a frontier or the table that sweep returns can.{advice}"
    )


def _by_name(charts: Sequence[Chart]) -> dict[str, Chart]:
    """`charts` by name. One whose name is taken gains its position."""
    found: dict[str, Chart] = {}
    for position, chart in enumerate(charts, 1):
        found[f"{chart.name}_{position}" if chart.name in found else chart.name] = chart
    return found


def plot(result: Any, *charts: str, model: Study | Part | None = None) -> "Figure":
    """Draw a result's charts in one figure.

    The figure shows by itself as the last line of a notebook's cell. Elsewhere, call its `savefig` or its `show`.

    Args:
        result: a `Run`, `Solution`, `Simulation`, `Sensitivities`, design or frontier, or the table from `sweep`,
            which may have been read back from a CSV file.
        *charts: the names of the charts to draw, such as "glide_path". By default, the first eight.
        model: for a solution, the model or study that was solved. Its rule is then simulated, as in `run`.

    Returns:
        A Matplotlib figure, with the charts two abreast.
    """
    from pensionjax.report.charts import draw_together

    found = _by_name(_charts(result, model))
    if not found:
        raise InputError("There is nothing to draw: every elasticity or series is zero or missing.")
    for name in charts:
        if not isinstance(name, str):
            raise InputError("plot takes one result and then names of charts. Give a solution's model as model=model.")
        if name not in found:
            raise InputError(f"There is no chart {name!r}. Choose from {', '.join(found)}.")
    left_out = [] if charts else list(found)[_MOST_CHARTS:]
    note = f"Name these to draw them: {', '.join(left_out)}." if left_out else ""
    return draw_together([found[name] for name in charts or list(found)[:_MOST_CHARTS]], note)


def figures(run: Any, *, model: Study | Part | None = None) -> dict[str, "Figure"]:
    """A figure for each chart of a result.

    Args:
        run: a `Run`, or anything else that `plot` takes.
        model: for a solution, the model or study that was solved.

    Returns:
        Matplotlib figures by name. Those of a built-in model's run include "glide_path" and "outcomes".
    """
    from pensionjax.report.charts import draw

    return {name: draw(chart) for name, chart in _by_name(_charts(run, model)).items()}
