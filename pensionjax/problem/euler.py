"""Euler-equation errors of a rule's interior decisions, by automatic differentiation.

A decision is moved a little, and the next date's decisions are moved so as to undo that from the date after on. At an
optimum this gains nothing. For saving it is the usual equation, u'(c) = discount × E[R u'(c')]. Whatever cannot be
undone is valued by the rule's own value function, if it has one.
"""

from functools import partial
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from pensionjax.analysis.verbs import as_key, as_rule
from pensionjax.core.code import afresh
from pensionjax.core.compiled import compiled
from pensionjax.core.display import Shown, tabulated
from pensionjax.core.errors import InputError
from pensionjax.core.parts import known
from pensionjax.core.registry import family_of
from pensionjax.core.tracing import in_users_terms
from pensionjax.core.trees import checked
from pensionjax.core.views import View
from pensionjax.numerics.special import in_full_precision
from pensionjax.problem import dynamics, rollout
from pensionjax.problem.grid.induction import policy_of
from pensionjax.problem.grid.rule import GridRule
from pensionjax.problem.model import Problem
from pensionjax.problem.outline import outline_of
from pensionjax.problem.ranges import entry_names
from pensionjax.problem.record import Record
from pensionjax.problem.recursive import Recursive
from pensionjax.problem.tastes import Tastes

_MARGIN = 1e-3  # a decision within this share of its range from a limit is on that limit
_FEW = 12  # outcomes of the second date that are kept, for a rule that has no value function
_WORK = 4e6  # in paths × dates × decisions × outcomes over two dates
_AT_ONCE = 4  # paths, each with thousands of outcomes over two dates
_MOST_OUTCOMES = 250, 30  # of the shocks after the decision, and of those a date later


class EulerErrors(Shown):
    """How far each decision is from the one that would meet its Euler equation, with the future as the rule has it.

    Attributes:
        dates: shape (dates,).
        errors: by decision, shape (paths, dates). For a decision that the date's own reward depends on, such as
            consumption, it is relative. For any other, such as a share in equities, it is in the decision's own units.
            It is NaN where there is no such equation: on a limit, or where the next date cannot undo a change and the
            rule has no value function.
    """

    dates: Array
    errors: dict[str, Array]

    def summary(self) -> dict[str, dict[str, float]]:
        """By decision, the `mean` and the `most` of log₁₀ of the errors' sizes, and the `share` of states with one."""
        found = {}
        for name, errors in self.errors.items():
            logs = np.log10(np.maximum(np.abs(np.asarray(errors))[np.isfinite(errors)], np.finfo(errors.dtype).eps))
            mean, most = (float(logs.mean()), float(logs.max())) if logs.size else (np.nan, np.nan)
            found[name] = {"mean": mean, "most": most, "share": logs.size / errors.size}
        return found

    def _view(self) -> View:
        rows = self.summary()
        columns = {name: [row[name] for row in rows.values()] for name in ("mean", "most", "share")}
        return View("Euler errors, log10", [tabulated({"decision": list(rows)} | columns, 1)])


def _outcomes(problem: Problem, date: Array, state: Record, most: int) -> tuple[Record, Array]:
    """Every combination of the shocks' outcomes, with as many nodes as give about the `most`, and their chances."""
    shocks = dynamics.shocks_of(problem)
    for nodes in (21, 15, 11, 7, 5, 3):
        each = {name: shock.quadrature(nodes, date, state) for name, shock in shocks.items()}
        for name in (name for name, found in each.items() if found is None):
            raise InputError(f"An Euler equation needs an expectation, and the shock {name} can only be sampled.")
        counts = [len(found.probabilities) for found in each.values() if found]
        if np.prod(counts) <= most or nodes == 3:
            numbers = np.indices(counts).reshape(len(counts), int(np.prod(counts)))
            drawn = [jax.tree.map(lambda x, n=n: x[n], one) for one, n in zip(each.values(), numbers, strict=True)]
            chances = jnp.prod(jnp.stack([jnp.ones(numbers.shape[1]), *(one.probabilities for one in drawn)]), axis=0)
            return Record({name: one.values for name, one in zip(each, drawn, strict=True)}), chances
    raise AssertionError


class _Equation:
    """The Euler equations of one problem under one rule."""

    def __init__(self, problem: Problem, rule: Any) -> None:
        self.problem, self.rule, self.outline = problem, rule, outline_of(problem)
        self.objective: Any = dynamics.objective_of(problem)
        self.dates, self.has_values = jnp.asarray(dynamics.dates_of(problem)), isinstance(rule, GridRule)

    @property
    def usual_paths(self) -> int:
        """As many as take some seconds."""
        start = dynamics.start_of(self.problem)[0]
        now, later = (len(_outcomes(self.problem, self.dates[0], start, most)[1]) for most in _MOST_OUTCOMES)
        work = len(self.dates) * self.outline.fractions * now * (later if self.has_values else min(later, _FEW))
        return int(np.clip(_WORK / work / self.outline.options, 4, 128))

    def after(
        self, row: Array, state: Record, place: tuple[Array, Array], is_later: bool
    ) -> tuple[Any, Record, Any, Array]:
        """The date's own terms, and then for each outcome the next state, the objective's ending and the chance."""
        problem, date = self.problem, self.dates[row]
        choice = dynamics.choose_at(problem, date, state, *place).choice
        shocks, chances = _outcomes(problem, date, state, _MOST_OUTCOMES[is_later])
        if is_later and not self.has_values and len(chances) > _FEW:  # they only show how a change is undone
            picked = jnp.searchsorted(jnp.cumsum(chances), (np.arange(_FEW) + 0.5) * 0.6180339887 % 1)
            shocks, chances = jax.tree.map(lambda x: x[picked], shocks), jnp.full(_FEW, 1 / _FEW)

        def moved(shock: Record, _: Array) -> tuple[Record, Any]:
            later = dynamics.advance(problem, date, state, choice, shock)[0]
            return later, self.objective.ending(row, state, choice, shock, later)

        return self.objective.current(row, state, choice), *jax.vmap(moved)(shocks, chances), chances

    def next_score(self, row: Array, state: Record) -> tuple[Array, Array]:
        """The score on the date numbered `row`, whose decisions undo any change in `state`; and what they leave."""
        fixed, names = jax.lax.stop_gradient(state), self.outline.continuous
        given, unravel = ravel_pytree({name: state[name] for name in names})
        view: Any = SimpleNamespace(problem=self.problem, dates=self.dates, outline=self.outline)
        policy, last = policy_of(self.rule, view, row, fixed)[0], len(self.dates) - 1

        def branch(fractions: Array, option: Array) -> tuple[Array, Array]:
            def reached(x: Array, fractions: Array) -> Array:
                later = self.after(row, fixed | unravel(x), (fractions, option), True)[1]
                return ravel_pytree({name: later[name] for name in names})[0]

            by_state, by_decision = jax.jacfwd(reached, (0, 1))(jax.lax.stop_gradient(given), fractions)
            is_free = (fractions > _MARGIN) & (fractions < 1 - _MARGIN)
            undoing = -jnp.linalg.pinv(jnp.where(is_free, by_decision, 0.0)) @ by_state
            fractions = fractions + undoing @ (given - jax.lax.stop_gradient(given))
            now, later, ending, chances = self.after(row, state, (fractions, option), True)
            tail = jnp.zeros(len(chances))
            if self.has_values:
                tail = jax.vmap(partial(self.rule._score, jnp.minimum(row + 1, last)))(later)
            score = self.objective.bellman(now, jnp.where(row < last, tail, 0.0), ending, chances)
            return score, (row < last) * reached(given, fractions)

        scores, left = jax.vmap(branch, -1)(*jax.lax.stop_gradient((policy.fractions, policy.option)))
        if policy.log_chances is None:
            return scores[0], left
        return Tastes.at(self.problem, self.dates[row], fixed).followed(scores, policy.log_chances), left

    def errors(self, row: Array, state: Record) -> Array:
        """For each of the fractions of the continuous decisions, as `EulerErrors` has them."""
        objective, date, last = self.objective, self.dates[row], len(self.dates) - 1
        chosen = dynamics.choose(self.problem, date, state, self.rule)
        (fractions, option), size = chosen.place, self.outline.fractions

        def prospect(fractions: Array) -> tuple[Array, Array, Array]:
            now, later, ending, chances = self.after(row, state, (fractions, option), False)
            scores, left = jax.vmap(partial(self.next_score, jnp.minimum(row + 1, last)))(later)
            averages = objective._averages(jnp.where(row < last, scores, 0.0), ending, chances)
            moved = ravel_pytree({name: later[name] for name in self.outline.continuous})[0]
            return objective._prospect(objective._stakes(now), *averages), left.ravel() * (row < last), moved

        def decided(fractions: Array) -> tuple[Array, Any]:
            found = dynamics.choose_at(self.problem, date, state, fractions, option)
            entries = [
                jnp.ravel(held.value)[: held.place.size] for n, held in found.held.items() if n not in found.discrete
            ]
            return jnp.concatenate(entries), objective.current(row, state, found.choice)

        def of(direction: Array) -> Array:
            step = 0.5 * _MARGIN * jnp.array([0.0, 1.0])[:, None] * direction
            (level, _, _), (slopes, left, moved) = jax.vmap(lambda x: jax.jvp(prospect, (x,), (direction,)))(
                fractions + step
            )

            def rate(shift: Array) -> Array:
                """What the decision adds now, in units of the prospect, if it is moved by a `shift` and that is not."""

                def total(own: Array, later: Array) -> Array:
                    return objective._total(decided(fractions + own * direction)[1], later)

                now, later = jax.jacfwd(total, (0, 1))(shift, level[0])
                return now / later

            def newton(shift: Array, _: None) -> tuple[Array, None]:
                gap, slope = jax.jvp(lambda x: jnp.log(rate(x) / -slopes[0]), (shift,), (jnp.ones_like(shift),))
                return jnp.clip(shift - gap / slope, -0.999 * own, 0.999 * (1 - own)), None

            own, zero = jnp.sum(fractions * direction), jnp.zeros((), fractions.dtype)
            is_felt = rate(zero) != 0
            shift = jnp.where(
                is_felt, jax.lax.scan(newton, zero, length=6)[0], 0.5 * _MARGIN * slopes[0] / -jnp.diff(slopes)[0]
            )
            value, change = (
                jnp.sum(x * direction) for x in jax.jvp(lambda x: decided(x)[0], (fractions,), (direction,))
            )
            reach = jnp.max(jnp.abs(moved[0]))
            is_undone = self.has_values or jnp.max(jnp.abs(left[0])) <= 1e-3 * reach
            has_equation = (own > _MARGIN) & (own < 1 - _MARGIN) & is_undone & (jnp.abs(slopes[0]) + is_felt > 0)
            return jnp.where(has_equation, shift * change / jnp.where(is_felt, jnp.abs(value), 1.0), jnp.nan)

        return jax.lax.map(of, jnp.eye(size, dtype=fractions.dtype))


@compiled
@in_full_precision
def _errors(model: Problem, rule: Any, paths: int | None, key: Array) -> EulerErrors:
    problem, rule = family_of(model).on_paths(model, rule)  # pyright: ignore[reportAttributeAccessIssue]
    with in_users_terms():
        equation = _Equation(problem, rule)
        states = rollout.pilot(problem, rule, equation.usual_paths if paths is None else paths, key).paths.state
        rows = jnp.arange(len(equation.dates), dtype=jnp.int32)

        def on_date(dated: tuple[Array, Record]) -> Array:
            by_path = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), dated[1])
            return jax.lax.map(partial(equation.errors, dated[0]), by_path, batch_size=_AT_ONCE)

        found = jax.lax.map(on_date, (rows, states))
        first = dynamics.first_decisions(problem)
    continuous = {name: held for name, held in first.held.items() if name not in first.discrete}
    names = [
        x
        for name, held in continuous.items()
        for x in entry_names(name, first.ranges[name], held.value.shape)[: held.place.size]
    ]
    return EulerErrors(equation.dates, dict(zip(names, found.T, strict=True)))


@afresh
def euler_errors(model: Problem, rule: Any, *, paths: int | None = None, key: Array | int = 0) -> EulerErrors:
    """The Euler-equation errors of a rule's interior decisions, at the states that its paths visit.

    Args:
        model: a problem with a recursive objective.
        rule: any rule or strategy, such as `solution.rule`.
        paths: how many paths are followed. By default 128, or as few as 4 if the shocks have many outcomes.
        key: a JAX key or a seed.
    """
    if not isinstance(model, Problem):
        raise InputError("Euler errors are those of a Problem. Of a population, take one type: model_of(0).")
    model, rule = checked(model), as_rule(model, rule)
    outline, objective = outline_of(model), dynamics.objective_of(model)
    if (
        not isinstance(objective, Recursive)
        or not objective._is_separable
        or outline.is_biased
        or not outline.fractions
    ):
        raise InputError(
            "An Euler equation needs a continuous decision, and a recursive objective with no present bias."
        )
    powers = known(jnp.stack(getattr(objective, "powers", (0.0,))))
    if not isinstance(rule, GridRule) and powers is not None and np.ptp(powers) > 1e-6:
        raise InputError(
            "Under Epstein-Zin utility the Euler equation holds the value, so it needs a Problem's grid rule."
        )
    return _errors(model, rule, paths, as_key(key))
