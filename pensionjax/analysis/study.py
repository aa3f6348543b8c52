"""A study is all that a config holds, and a run is all that comes of it."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
from jax import Array

from pensionjax.analysis import views
from pensionjax.analysis.checkpoints import Progress, Store
from pensionjax.analysis.compare import cost, prepare_cost
from pensionjax.analysis.optimise import Fit, fitted_once, solve
from pensionjax.analysis.verbs import as_key, checked_core, prepare_solve, require_solvable, simulate, sized_if_needed
from pensionjax.core.code import afresh, refresh
from pensionjax.core.compiled import compiled
from pensionjax.core.display import Shown
from pensionjax.core.errors import InputError
from pensionjax.core.family import Strategy
from pensionjax.core.memory import require_memory
from pensionjax.core.methods import GradientAscent, Method, MonteCarlo
from pensionjax.core.parts import Part
from pensionjax.core.registry import family_of
from pensionjax.core.results import Simulation, Solution, Status, status_of
from pensionjax.core.trees import normalised

Summary = dict[str, Any]


class Study(Shown):
    """A model, how to solve and simulate it, and the strategies to compare with its optimum.

    Attributes:
        model: a model of any family.
        method: how it is solved. By default as `solve` chooses.
        strategies: by name, the ways of behaving whose costs a run reports.
        sampling: the paths and steps with which a run simulates the optimum.
        seed: of every random number in a run.
        title: the heading of its report.
        readings: how each file that the config names was read, as one JSON text a file.
    """

    model: Part
    method: Method | None = None
    strategies: dict[str, Strategy] = dataclasses.field(default_factory=dict)
    sampling: MonteCarlo = dataclasses.field(default_factory=MonteCarlo)
    seed: int = eqx.field(static=True, default=0)
    title: str = eqx.field(static=True, default="")
    readings: tuple[str, ...] = eqx.field(static=True, default=())

    _view = views.of_study


class Run(Shown):
    """A solved and simulated study.

    Attributes:
        study: what was run.
        solution: its optimum.
        simulation: paths under the optimal rule.
        summary: scalars by name, and under `cost_percent` one for each strategy.
        percentiles: None, unless the run was saved with fewer paths' histories than it had. Then each series' 5th,
            25th, 50th, 75th and 95th percentiles over all that it had, shape (5, dates).
    """

    study: Study
    solution: Solution
    simulation: Simulation
    summary: Summary
    percentiles: dict[str, Any] | None = None

    _view = views.of_run


def as_study(subject: Study | Part) -> Study:
    """`subject`, or a bare model's default study."""
    study = subject if isinstance(subject, Study) else Study(subject)
    family_of(study.model)
    return dataclasses.replace(study, model=normalised(study.model))


def with_sizes(study: Study, spans: Mapping[str, tuple[float, float]] | None = None) -> Study:
    """`study`, with the work done that serves at other parameter values too.

    That is to choose any sizes of the general grid, or to fit a rule over parameters that have these `spans`.
    """
    refresh(study)
    method = sized_if_needed(study.model, study.method, key=study.seed)
    method = method if spans is None else fitted_once(study.model, method, spans, study.seed)
    return dataclasses.replace(study, method=method)


@compiled
def _summary(model: Part, solution: Solution) -> Summary:
    return family_of(model).summary(model, solution)


@compiled
def _stream(key: Array, number: int) -> Array:
    return jax.random.fold_in(key, number)


@compiled
def _first_failure(statuses: list[Array]) -> Array:
    return status_of(*((status != Status.OK.value, status) for status in statuses))


def _speaks_for_itself(study: Study, strategy: Any) -> bool:
    return isinstance(strategy, Strategy) and family_of(study.model).rule_for(study.model, strategy) is None


def restricted_models(study: Study, method: Method | None) -> dict[str, Part]:
    """For each strategy that has one, the model of which `method` finds its rule."""
    strategies = {name: each for name, each in study.strategies.items() if _speaks_for_itself(study, each)}
    models = {name: model for name, each in strategies.items() if (model := each.restricted(study.model)) is not None}
    return models if models and method == family_of(study.model).choose(study.model, None) else {}


def stand_ins(study: Study, method: Method | None) -> dict[str, Any]:
    """The strategies, for compiling ahead. Where one must be solved for, a blank rule saves waiting for that."""
    rules: dict[str, Any] = dict(study.strategies)
    for name, model in restricted_models(study, method).items():
        is_fixed = family_of(model).refinement(model, None, method) is None  # else the rule's shape is not yet known
        if program := is_fixed and checked_core.prepare(family_of(model).solve, model, method, as_key(study.seed)):
            rules[name] = program.blank_results().rule
    return rules


def prepare_costs(study: Study, method: Method | None) -> None:
    """Start compiling the costs of strategies. A fault is left for them to raise in their turn."""
    with contextlib.suppress(InputError):
        for rule in () if family_of(study.model).compares_on_paths(study.model) else stand_ins(study, method).values():
            prepare_cost(study.model, rule, as_key(study.seed))


def solve_study(study: Study, progress: Progress | None = None, checkpoint: Store | None = None) -> Solution:
    """The optimum. Where programs are stored, it is compiled side by side with the costs that follow."""
    model, family = study.model, family_of(study.model)
    is_exact = isinstance(study.method, Method | None) and not isinstance(study.method, GradientAscent)
    if not is_exact or isinstance(method := family.choose(model, study.method), GradientAscent):
        return solve(model, study.method, key=study.seed, progress=progress, checkpoint=checkpoint)
    require_solvable(model, method)
    # In the form of a strategy's restricted model, the optimum and that strategy's rule come from one program.
    sharing = next((study.strategies[name] for name in restricted_models(study, method)), None)
    solved = model if sharing is None else sharing.restricted(model, binding=False)
    if prepare_solve(solved, method, as_key(study.seed)):
        prepare_costs(study, method)
    solution = solve(solved, study.method, key=study.seed)
    return solution if sharing is None else sharing.unrestricted(model, solution)


def summarise(
    study: Study, solution: Solution, progress: Progress | None = None, key: Any = None
) -> tuple[Summary, Array]:
    """The scalar results of a solved study, and the first status among them that is not `OK`.

    A `key` stands in for the study's seed.
    """
    key = as_key(study.seed) if key is None else key
    summary: Summary = family_of(study.model).guarded_summary(study.model, _summary(study.model, solution))
    if isinstance(solution, Fit) and solution.gap is not None:
        summary = summary | {"gap": summary.get("gap", solution.gap)}  # a problem may have a figure of that name
    if compared := family_of(study.model).compare(
        study.model, solution, study.strategies, study.sampling, _stream(key, 2)
    ):
        return summary | compared[0], status_of((~solution.ok, solution.status), (True, compared[1]))
    costs = {}
    for name, strategy in study.strategies.items():
        costs[name] = cost(study.model, strategy, optimum=solution, key=key)
        if progress is not None:
            progress("Costs of strategies", len(costs), len(study.strategies))
    if costs:
        summary["cost_percent"] = {name: result.percent for name, result in costs.items()}
    return summary, _first_failure([result.status for result in (solution, *costs.values())])


def flat(summary: Summary) -> dict[str, Array]:
    """`summary` with dotted names, such as `cost_percent.S`, in place of nesting."""
    entries = {}
    for name, value in summary.items():
        entries |= {f"{name}.{inner}": v for inner, v in value.items()} if isinstance(value, dict) else {name: value}
    return entries


def simulate_study(study: Study, solution: Solution, key: Array | None = None, **options: Any) -> Simulation:
    """Paths under the solution's rule, as the study asks for them. A `key` stands in for its seed."""
    sampling, key = study.sampling, _stream(as_key(study.seed) if key is None else key, 1)
    options |= {"paths": sampling.paths, "steps": sampling.steps, "chunk_size": sampling.chunk_size}
    return simulate(study.model, solution.rule, key=key, **options)


def cost_parts(study: Study, solution: Solution) -> Summary:
    """The costs of the parts of strategies, as an addition to the summary."""
    parts = {
        f"{name}.{label}": cost(study.model, part, optimum=solution, key=study.seed).percent
        for name, strategy in study.strategies.items()
        if _speaks_for_itself(study, strategy)
        for label, part in strategy.parts(study.model).items()
    }
    return {"cost_parts_percent": parts} if parts else {}


@afresh
def run(study: Study | Part, progress: Progress | None = None, checkpoint: Store | None = None) -> Run:
    """Solve a study, cost its strategies and simulate its optimum.

    Args:
        study: a study, or a model.
        progress: called as `progress(label, done, total)`.
        checkpoint: where gradient ascent keeps finished work, so that the same call resumes after being killed.
    """
    study = as_study(study)
    require_memory(4 * study.sampling.paths, "Lower simulation.paths.")  # now, and not once the model is solved
    report = progress or (lambda label, done, total: None)
    report("Solving", 0, 1)
    solution = solve_study(study, progress, checkpoint)
    report("Solving", 1, 1)
    summary, _ = summarise(study, solution, progress)
    summary |= cost_parts(study, solution)
    report("Simulating", 0, 1)
    simulation = simulate_study(study, solution)
    report("Simulating", 1, 1)
    return Run(study, solution, simulation, summary)
