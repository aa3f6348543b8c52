"""The life cycle by the methods that serve any `Problem`, with its own rules, series and results."""

import dataclasses
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.core import results
from pensionjax.core.family import Attempt
from pensionjax.core.methods import Grid, Method, MonteCarlo
from pensionjax.core.results import Result, Score, Simulation, Status, status_of
from pensionjax.core.tracing import in_users_terms
from pensionjax.life_cycle import lives
from pensionjax.life_cycle.coordinates import Rescaled, RescaledRule
from pensionjax.life_cycle.joint import JointRule, as_joint, scales
from pensionjax.life_cycle.model import Model, tabulated, this_years_income
from pensionjax.life_cycle.overrides import is_homogeneous
from pensionjax.life_cycle.policy import Decision
from pensionjax.life_cycle.results import Solution
from pensionjax.numerics.paths import Series
from pensionjax.problem import Path, ProblemFamily, Record, dynamics, rollout
from pensionjax.problem.model import Crowded, Starts, on_terms

PROBLEMS = ProblemFamily()
_USUAL = {"wealth", "income", "transitory", "consumption", "equity_share", "weights", "annuitisation_ratio"}


def problem_of(model: Model, rule: Any = None) -> Rescaled:
    """What the grid works on, to solve `model` or to value `rule` in it."""
    with in_users_terms():
        return Rescaled.of(model, is_homogeneous(model) and (rule is None or scales(rule)))


class _OnGrid(eqx.Module):
    """A `rule` of the model, as a rule of the rescaled `problem`."""

    problem: Rescaled
    rule: Any

    def __call__(self, state: Record) -> Any:
        rest = {name: value for name, value in state.items() if name != "date"}
        return self.rule(Record(date=state.date) | self.problem.in_amounts(rest))


def _in_amounts(model: Model, problem: Rescaled, rule: Any) -> JointRule:
    """A `rule` of the rescaled `problem`, as a rule of the model."""
    return JointRule(model=model, rule=RescaledRule(problem, rule))


def solve(model: Model, method: Method | None, key: Array) -> Solution:
    """The optimum on the general grid, with a life-cycle rule."""
    problem = problem_of(tabulated(model))
    found: Any = PROBLEMS.solve(problem, method or Grid(), key)
    rule = _in_amounts(model, problem, found.rule)
    ratio = annuitisation_ratio(model, rule)
    checks = found.coverage, found.error_sources
    return Solution(found.value, found.error, found.status, rule, found.value, ratio, None, *checks)


def crowded(model: Model, rule: Any, starts: Starts) -> Crowded:
    """The rescaled problem, with each person's start in its coordinates."""
    problem, usual = problem_of(tabulated(model), rule), dynamics.start_of(model)[0]

    def placed(own: dict[str, Array], _: Array) -> tuple[dict[str, Array], Array]:
        size = problem._unit(usual | own) / problem._unit(usual) if problem.homogeneous else jnp.ones(())
        return dict(problem.from_amounts(usual | own)), size

    states, sizes = jax.vmap(placed, -1, -1)(starts.states, starts.dates)
    return Crowded(
        on_terms(problem, starts=dataclasses.replace(starts, states=states)),
        rule and _OnGrid(problem, as_joint(problem.model, rule)),
        sizes,
        partial(_in_amounts, model, problem),
    )


def best_rule(model: Model) -> JointRule:
    """The optimal rule alone, on the default grid. Valuing it shows any fault."""
    problem = problem_of(tabulated(model))
    found = PROBLEMS.solve(problem, PROBLEMS.choose(problem, Grid()), jax.random.key(0))
    return _in_amounts(model, problem, found.rule)


def evaluate(model: Model, rule: Any, method: Grid | MonteCarlo, key: Array) -> Score:
    """The value of a life-cycle `rule`."""
    model = tabulated(model)
    if isinstance(method, MonteCarlo):
        return PROBLEMS.evaluate(model, as_joint(model, rule), method, key)
    problem = problem_of(model, rule)
    return PROBLEMS.evaluate(problem, _OnGrid(problem, as_joint(model, rule)), method, key)


def review(model: Model, result: Result, attempt: Attempt) -> None:
    """Name the age and the state of a NaN, in amounts, and say which range to widen."""
    rule, method, key = attempt
    small = Grid(points=17, other_points=5, nodes=3, scan=4) if isinstance(method, Grid | None) else method
    if rule is None and isinstance(found := getattr(result, "rule", None), JointRule):
        result = dataclasses.replace(result, rule=found.rule)  # pyright: ignore[reportArgumentType]
    joint = None if rule is None else as_joint(model, rule)
    PROBLEMS.review(model, result, Attempt(joint, small, key))


def _ratios_and_series(model: Model, path: Path) -> tuple[Array, Series]:
    """One life's annuitisation ratio and series, at each age."""

    def at(age: Array, state: Record, choice: Record) -> tuple[Array, Series]:
        bought, ratio = model.annuitised(age, state, choice)
        shares = choice.weights[:-1] if model.market.several else choice.equity_share
        decision = Decision(choice.consumption, shares, ratio)
        return ratio, lives.recorded(model, bought.wealth, this_years_income(bought), bought.income, decision)

    return jax.vmap(at)(path.date, path.state, path.choice)


@in_users_terms()
def _live(model: Model, rule: Any, key: Array, pairs: Array) -> tuple[Series, Array, Array]:
    """The series of the lives numbered `pairs`, their annuitisation ratios at retirement, and which lives are sound.

    Further states and decisions, and what the model observes, are series too.
    """
    model = tabulated(model)
    found = rollout.rollout(model, as_joint(model, rule), key, pairs)
    ratios, series = found.each(lambda path: _ratios_and_series(model, path))
    series |= lives.derived_series(model, series)
    series |= {
        name: x for name, x in rollout.series_of(model, found.paths).items() if name.partition(".")[0] not in _USUAL
    }
    series = rollout.of_the_living(model, found, series)
    return series, ratios[model.plan.working_years], found.sound


def annuitisation_ratio(model: Model, rule: Any) -> Array:
    """The mean share of the fund that buys an annuity at retirement, over the same lives every time."""
    if not model.annuity.chosen:
        return model.annuity.applied(0.0)
    return jnp.mean(_live(model, rule, jax.random.key(0), jnp.arange(lives.ANNUITY_PAIRS))[1])


def simulate(model: Model, rule: Any, sampling: MonteCarlo, key: Array, history: bool, valued: bool) -> Simulation:
    """Lives under `rule`, and its value as `evaluate` gives that by default."""

    def simulator(pairs: Array) -> tuple[tuple[Array, Array], Series]:
        series, _, sound = _live(model, rule, key, pairs)
        return (lives.replacement_ratios(model, series), sound), series

    paths = lives.run_lives(simulator, sampling, history)
    method = PROBLEMS.choose_valuation(problem_of(model, rule), rule, None)
    score = evaluate(model, rule, method, key) if valued else lives.without_value(paths)
    (outcomes, sound), ages = paths.finals, jnp.asarray(model.ages, dtype=float)
    status = status_of((~jnp.all(sound), Status.UNDEFINED), (True, score.status))
    return paths.simulation(Score(score.value, score.error, status), outcomes, ages)


def objective(model: Model, rule: Any, sampling: MonteCarlo, key: Array) -> Array:
    """The objective's merit on training paths."""
    model = tabulated(model)
    return PROBLEMS.objective(model, as_joint(model, rule), sampling, key)


def figures(model: Model, solution: results.Solution) -> dict[str, Array]:
    """The means of what the model's `summary` gives."""
    joint = results.Solution(solution.value, solution.error, solution.status, as_joint(model, solution.rule))
    _, *own = PROBLEMS.summary(model, joint).items()
    return dict(own)


def memory(model: Model, method: Method | None) -> int:
    """The grid's tables."""
    return PROBLEMS.memory(problem_of(model), method)
