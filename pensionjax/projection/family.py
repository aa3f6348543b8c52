"""The projection, as the verbs see it."""

import dataclasses
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core.errors import InputError, ParameterError
from pensionjax.core.family import Strategy
from pensionjax.core.methods import ClosedForm, GradientAscent, Method, MonteCarlo
from pensionjax.core.parts import known, real
from pensionjax.core.registry import register
from pensionjax.core.results import Solution
from pensionjax.problem import Path, Problem, ProblemFamily, held_out
from pensionjax.problem.criteria import Criterion
from pensionjax.projection import closed_form, cuts, lives, outcomes, story
from pensionjax.projection.designer import ProjectionDesigner
from pensionjax.projection.forms import FORMS, Form
from pensionjax.projection.funding import Calendar
from pensionjax.projection.history import sustainable_withdrawals, window_starts
from pensionjax.projection.model import Model
from pensionjax.projection.objectives import LifetimeUtility
from pensionjax.projection.orders import Drawing
from pensionjax.projection.rules import Schedule, Table
from pensionjax.projection.strategies import ConstantMix, GlidePath, Lifestyle

_HOUSEHOLD_PATHS = 256


class Figures(NamedTuple):
    """What `sample` gives of a projection's paths: X, each limit's outcome, and those of `outcomes` by these names."""

    outcome: Array
    limited: Array | None
    success: Array
    paid_years: Array
    sustainable: Array


def _require_an_aim(model: Any) -> None:
    """Raise if the objective is about a fund that an annuity takes whole, so that all rules would score alike."""
    is_spent = model.annuity is not None and len(model.pots) == 1 and known(model.annuity.share) == 1
    is_usual = type(model.objective).measure is Criterion.measure or getattr(model.objective, "function", 0) is None
    funds = ("fund", "wealth", *["surplus"] * (not model.plan.has_drawdown))
    if is_spent and is_usual and model.objective.outcome in funds:
        raise ParameterError(
            "objective.outcome",
            f'is "{model.objective.outcome}", which is always 0 once the annuity has taken it all. Choose "income", '
            '"replacement_ratio" or "retirement_fund"',
        )


class ProjectionFamily(ProblemFamily):
    """Gradient ascent on scenarios, with the general grid and a closed form as checks."""

    name = "projection"
    model_type = Model  # pyright: ignore[reportAssignmentType]
    strategy_types = (ConstantMix, GlidePath, Lifestyle, Drawing)
    mean_figures = cuts.FIGURES
    rule_forms = (*FORMS, "neural")
    outcome = "the objective's outcome"
    example = "whole_life"
    designer = ProjectionDesigner()
    named_outcomes = outcomes.OUTCOMES

    def choose(self, model: Any, method: Method | None) -> Method | None:
        """The closed form if there is one, and else gradient ascent."""
        _require_an_aim(model)
        obstacle = closed_form.obstacle(model)
        if isinstance(method, ClosedForm) and obstacle:
            raise ParameterError("solver.method", f"is 'closed_form', which needs {obstacle}. Use 'gradient_ascent'")
        if method is None or isinstance(method, ClosedForm):
            return self.usual_ascent(model) if obstacle else ClosedForm()
        return super().choose(model, method)

    def usual_ascent(self, model: Any) -> GradientAscent:
        """Plans with more decisions get fewer paths, and take about as long. A household's ascent stops by itself."""
        if model.is_household and model.limits is None:
            return GradientAscent()
        if model.is_household:
            return super().usual_ascent(model)
        decisions = len(model.dates) * (len(model.held) - 1 + model.plan.decides_withdrawals)
        share = max((30 / max(decisions, 30)) ** 0.5, 0.1)
        return GradientAscent(iterations=round(3_500 * share), paths=64 * round(64 * share), learning_rate=0.03)

    def completed(self, model: Any, method: GradientAscent) -> GradientAscent:
        """Unless the iterations are given, the paths are those of `usual_ascent`."""
        _require_an_aim(model)
        if method.iterations is None and method.paths is None and not method.over:
            is_smooth = model.is_household and isinstance(model.objective, LifetimeUtility)
            method = dataclasses.replace(
                method, paths=_HOUSEHOLD_PATHS if is_smooth else self.usual_ascent(model).paths
            )
        return super().completed(model, method)

    def without_gap(self, model: Any) -> str | None:
        """Only a household's rules see every state."""
        if model.is_household:
            return super().without_gap(model)
        return "a projection's rules see only the age and the funding level, and so no rival is free of their form"

    def alive_along(self, model: Any) -> Any:
        """For a couple, it depends on the first death."""
        return None if model.partner is None else partial(lives.alive_along, model)

    def warnings(self, model: Any, method: Method | None) -> Iterator[str]:
        """What the scenarios cannot show, and where sampling is slow to converge."""
        yield from model.source.cautions(len(model.dates))
        if isinstance(method, GradientAscent) and not closed_form.obstacle(model):
            yield (
                "Without limits on weights, a few paths decide the variance of a long plan, so its standard error is "
                "large. solver.method = 'closed_form' solves this model exactly."
            )

    def solve(self, model: Any, method: Method | None, key: Array) -> Solution:
        """The closed form, or the general grid."""
        return closed_form.solve(model) if isinstance(method, ClosedForm) else super().solve(model, method, key)

    def starting_rule(self, model: Any, form: str, key: Array) -> Any:
        """One of `FORMS`, or any problem's "neural" rule, which sees every state."""
        if model.is_household:
            if form not in ("network", "neural"):
                raise ParameterError("solver.rule", f"cannot be {form!r} for a household, which has no funding level")
            return super().starting_rule(model, "neural", key)
        if len(model.held) == 1 and not model.plan.decides_withdrawals:
            raise InputError(
                f"There is nothing to decide, with {model.held[0]} as the only asset. Add one, such as "
                "scenarios.risk_free_rate, or leave the withdrawals to the rule."
            )
        if form not in FORMS and model.plan.decides_withdrawals:
            raise ParameterError("solver.rule", f"cannot be {form!r} unless plan.withdrawal is set: use 'network'")
        return Form.neutral(model, form, key) if form in FORMS else super().starting_rule(model, form, key)

    def limited(self, model: Problem, rule: Any) -> Any:
        """A fitted table keeps to the limits already, unless a strategy has taken its weights over."""
        _, rule = self.on_paths(model, rule)
        is_free = model._terms is None or model._terms.weights is None
        return rule if isinstance(rule, Table) and is_free else super().limited(model, rule)

    def path_figures(self, model: Any, path: Path) -> dict[str, Array]:
        """Whether and how long withdrawals are paid, the most that could be, and what a design's target is about."""
        figures = {"success": outcomes.success(model, path)}
        if model.plan.has_drawdown:
            figures["paid_years"] = outcomes.paid_years(model, path)
            figures |= cuts.figures(model, path)
        if model.plan.has_drawdown and not model.is_household:
            figures["sustainable"] = outcomes.sustainable_withdrawal(model, path)
        if not outcomes.obstacle(model, "replacement_ratio"):
            figures["replacement_ratio"] = outcomes.OUTCOMES["replacement_ratio"](model, path)
        return figures

    def as_outcomes(self, outcomes: Any, limited: Any, figures: dict[str, Array]) -> Figures:
        """With no drawdown, nothing is paid or sustained."""
        drawdown = (figures.get(name, jnp.zeros_like(figures["success"])) for name in ("paid_years", "sustainable"))
        return Figures(outcomes, limited, figures["success"], *drawdown)

    def extreme_rules(self, model: Any, start: Any) -> list[Any]:
        """Each asset alone, and the equal mix."""
        if not isinstance(start, Form):
            return super().extreme_rules(model, start)
        table, size = start.table(), len(model.held)
        mixes = (jnp.broadcast_to(real(mix), table.weights.shape) for mix in (*np.eye(size), np.full(size, 1 / size)))
        return [dataclasses.replace(table, weights=weights, in_amounts=False) for weights in mixes]

    def investing(self, model: Any, path: Any) -> Any:
        """The weights by date, with any withdrawals fitted to them."""
        if model.plan.decides_withdrawals:
            return super().investing(model, path)
        weights = path.at(model.plan.retirement_age - model.dates)
        return Schedule(Calendar.of(model), weights, borrows=not model.constraints.long_only)

    def assets(self, model: Any) -> tuple[str, ...]:
        """Those that are held."""
        return model.held

    def compare(
        self, model: Any, solution: Solution, strategies: Mapping[str, Strategy], sampling: MonteCarlo, key: Array
    ) -> tuple[dict[str, Any], Array]:
        """The scores on held-out paths, and what each rule could sustain from the worst start in history."""
        rules = held_out.rules_of(model, solution, strategies)
        summary, status = held_out.summary_of(model, solution, rules, key)
        if model.plan.has_drawdown and (chance := outcomes.outliving(model)) is not None:
            summary["outlive_probability"] = chance
        if (starts := window_starts(model)) is not None:
            most = {
                name: x for name, rule in rules.items() if (x := sustainable_withdrawals(model, rule, key)) is not None
            }
            if most:
                summary["sustainable_withdrawal"] = {name: jnp.min(x) for name, x in most.items()}
                summary["worst_start"] = {name: real(starts)[jnp.argmin(x)] for name, x in most.items()}
        return summary, status

    def narrate(self, run: Any) -> Any:
        """The answer, the rule, its outcomes, and how it compares."""
        return story.narrate(run)

    def rule_table(self, model: Any, rule: Any) -> Mapping[str, Any] | None:
        """A row for each age and funding level."""
        return story.rule_columns(model, rule) if isinstance(rule, Table) else None


register(ProjectionFamily())
