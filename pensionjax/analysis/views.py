"""How studies and the results of analyses show. Each function is the `_view` of its class, which imports it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pensionjax.core.display import (
    MOST_COLUMNS,
    brief,
    fields_of,
    in_one_line,
    named,
    tabulated,
    with_error,
    with_errors,
)
from pensionjax.core.results import Status
from pensionjax.core.views import Listing, View

_MOST_RESULTS, _MOST_PARAMETERS = 3, 8  # of sensitivities


def _titled(kind: str, title: str) -> str:
    return f"{kind}: {title}" if title else kind


def of_study(study: Any) -> View:
    """How the study is to be solved and compared. Its model shows by itself."""
    rows = [
        ["model", study.model._view().title],
        ["method", "the model's default" if study.method is None else in_one_line(study.method)],
        *([f"strategies.{name}", in_one_line(strategy)] for name, strategy in study.strategies.items()),
        ["sampling", f"{study.sampling.paths} paths"],
        ["seed", brief(study.seed)],
    ]
    return View(_titled("Study", study.title), [Listing((), rows, 2)])


def _by_rule(results: Mapping[str, Mapping[str, Any]]) -> Listing:
    """Results that have a value for each of several rules, laid out the narrower way."""
    by_rule: dict[str, dict[str, Any]] = {}
    for result, values in results.items():
        for rule, value in values.items():
            by_rule.setdefault(rule, {})[result] = value
    by_rule = {rule: with_errors(values) for rule, values in by_rule.items()}
    names = list(dict.fromkeys(name for values in by_rule.values() for name in values))
    cells = [[brief(values.get(name, "")) for name in names] for values in by_rule.values()]
    if len(by_rule) < min(len(names), MOST_COLUMNS):
        return Listing(["", *by_rule], [list(row) for row in zip(names, *cells, strict=True)])
    return Listing(["", *names], [[rule, *row] for rule, row in zip(by_rule, cells, strict=True)])


def of_run(run: Any) -> View:
    """The summary, with the solution's error and status."""
    solution, status = run.solution, Status(int(run.solution.status))
    single = with_errors({name: value for name, value in run.summary.items() if not isinstance(value, dict)})
    for name in {"certainty_equivalent", "value"} & single.keys():
        if np.array_equal(run.summary[name], solution.value):
            single[name] = with_error(solution.value, solution.error)
    single |= {"status": status.words, "simulated paths": len(run.simulation.outcomes)}
    compared = _by_rule({name: value for name, value in run.summary.items() if isinstance(value, dict)})
    advice = "" if status == Status.OK else status.message
    return View(_titled("Run", run.study.title), [named(single), compared, advice])


def of_comparison(comparison: Any) -> View:
    """Each result by rule, except those that have no entries, such as the chances of limits where there are none."""
    results = {name: by_rule for name, by_rule in fields_of(comparison).items() if any(map(np.size, by_rule.values()))}
    return View("Comparison", [_by_rule(results)])


def ranked(found: Any, result: str) -> list[tuple[str, float, float, float]]:
    """Each parameter's key, value, derivative and elasticity for one result of sensitivities, the largest first."""
    level, rows = float(found.results[result]), []
    for key, slope in found.derivatives[result].items():
        value = float(found.parameters[key])
        rows.append((key, value, float(slope), float(slope) * value / level if level else np.nan))
    return sorted(rows, key=lambda row: (-abs(row[3]) if level else 0, -abs(row[2])))


def of_sensitivities(found: Any) -> View:
    """The parameters that matter most to the first few results."""
    results, blocks = sorted(found.derivatives, key=lambda result: "." in result), []
    for result in results[:_MOST_RESULTS]:
        rows = [
            [key, brief(value), f"{slope:z.4g}", f"{elasticity:z.3f}"]
            for key, value, slope, elasticity in ranked(found, result)[:_MOST_PARAMETERS]
        ]
        blocks.append(
            Listing([f"{result} = {brief(found.results[result])}", "value", "derivative", "elasticity"], rows)
        )
    if len(results) > _MOST_RESULTS or len(found.parameters) > _MOST_PARAMETERS:
        blocks.append(f"to_frame() has all {len(results) * len(found.parameters)} derivatives.")
    if found.omitted:
        blocks.append(f"omitted says why there is none for {brief(', '.join(found.omitted))}.")
    return View("Sensitivities", blocks)


def of_calibration(fit: Any) -> View:
    """The fitted values with their standard errors, and how well they fit."""
    errors = fit.standard_errors or {}
    values = {key: with_error(value, errors.get(key)) for key, value in fit.parameters.items()}
    quality = {f"fitted.{name}": value for name, value in fit.fitted.items()} | {"error": fit.error}
    quality |= {} if fit.j_statistic is None else {"j_statistic": fit.j_statistic}
    return View("Calibration", [named(values, dict.fromkeys(fit.at_bound, "on a bound")), named(quality)])


def _glide_path(columns: Mapping[str, Any]) -> Listing:
    years, *shares = columns
    percentages = {name: [f"{share:z.1%}" for share in columns[name]] for name in shares}
    return tabulated({years: columns[years]} | percentages)


def of_design(design: Any) -> View:
    """How well the default and any provider's path serve the members, and the default's glide path."""
    summary = design.summary()
    by_path = summary if "default" in summary else {"default": summary}
    results: dict[str, dict[str, Any]] = {}
    for path, values in by_path.items():
        for name, value in values.items():
            if name != "glide_path" and np.ndim(value) == 0:
                results.setdefault(name, {})[path] = value
    blocks = [_by_rule(results), _glide_path(by_path["default"]["glide_path"])]
    return View(f"Design for {len(design.members):,} members or groups", blocks)


def of_frontier(frontier: Any) -> View:
    """A row for each point."""
    return View("Frontier", [tabulated(frontier.columns())])
