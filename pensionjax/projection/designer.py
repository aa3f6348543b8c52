"""How a projection meets a membership: a cohort for each age of retirement, whose members join on their own dates.

Each member's amounts are measured against their own salary, which stands for the model's `salary.initial`. The state
pension is the same sum for all. Each meets the scenarios from their first period.
"""

import dataclasses
import functools
import warnings
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.analysis.designer import Cohort, grouped
from pensionjax.analysis.designs import DesignResult
from pensionjax.analysis.members import Members
from pensionjax.analysis.strategies import along, as_glide_path
from pensionjax.core.errors import InputError
from pensionjax.core.parts import Condition, Parameter, Part, parameter, require, section
from pensionjax.core.trees import replace, with_values
from pensionjax.economy.shocks import Draws, Sample, Shock
from pensionjax.problem import Record
from pensionjax.problem.criteria import Utility
from pensionjax.problem.designer import ProblemDesigner
from pensionjax.projection.forms import Form, node_ages
from pensionjax.projection.model import Model
from pensionjax.projection.rules import Table
from pensionjax.projection.strategies import GlidePath

_SAME_MONEY = 10  # the factor within which the model's salary must be of some member's, to be in the same money


class Design(DesignResult):
    """A designed default, scored on held-out paths.

    Attributes:
        model: the projection, from the age of the member with the longest to go.
        members: the membership.
        default: the glide path.
        rule: the same as a rule, with any withdrawals that were fitted along with it.
        provider: the glide path that it was compared with, if any. It draws down as the default does.
        results: each member's, by name. Those of the provider's path start with `provider_`.
    """

    _stored_as = "projection.Design"
    _charts: ClassVar = {name: (f"{name}_glide_path", f"The {name}'s glide path") for name in ("default", "provider")}
    _provider_against: ClassVar = "the default"
    model: Model
    members: Members
    default: GlidePath
    rule: Table
    provider: GlidePath | None
    results: dict[str, Array]

    def _paths(self) -> dict[str, Any]:
        return {"default": self.default} | ({"provider": self.provider} if self.provider else {})

    def _columns(self, name: str) -> dict[str, np.ndarray]:
        columns = {key: values[::-1] for key, values in super()._columns(name).items()}  # by rising age
        if self.rule.spending_years is not None:
            rates = 1 / np.asarray(self.rule.spending_years)[:, 0]
            columns["withdrawal_rate"] = np.where(columns["years_to_retirement"] > 0, 0.0, rates)
        return columns

    def summary(self) -> dict[str, Any]:
        """The glide path, and the weighted mean of each result."""
        names = [name for name in self.results if not name.endswith("_error")]
        means = {f"mean_{name.removeprefix('mean_')}": self._mean(name) for name in names}
        return {"glide_path": {name: values.tolist() for name, values in self._columns("default").items()}} | means


class _Delayed(Shock):
    """A shock whose first period falls on the date numbered `delay`."""

    shock: Shock
    delay: Array

    def over(self, steps: int) -> Shock:
        return _Delayed(self.shock.over(steps), self.delay)

    def available(self, training: bool) -> int | None:
        return self.shock.available(training)

    def begin(self, draws: Draws) -> Any:
        return self.shock.begin(draws)

    def sample(self, memory: Any, draws: Draws, date: Array, state: Any) -> Sample:
        drawn = self.shock.sample(memory, draws._replace(step=jnp.maximum(draws.step - self.delay, 0)), date, state)

        def once_begun(new: Array, old: Array) -> Array:
            return new if new is old else jnp.where(draws.step < self.delay, old, new)

        return drawn._replace(memory=jax.tree.map(once_begun, drawn.memory, memory))


@functools.cache
def _member_type(model_type: type[Model]) -> Any:
    """`model_type`, for someone who joins after its first date. All members then share one set of dates."""

    class Member(model_type):
        delay: Parameter = parameter("The number of the date of joining.")

        @property
        def joining_age(self) -> Array:
            return self.plan.entry_age + self.delay * self.plan.step_years

        @property
        def shocks(self) -> dict[str, Shock]:
            return {name: _Delayed(shock, self.delay.astype(jnp.int32)) for name, shock in super().shocks.items()}

        def step(self, date: Array, state: Record, choice: Record, shock: Record, /) -> dict[str, Array]:
            joined = self.plan.has_reached(date, self.joining_age)
            later = super().step(date, state, choice, shock)
            return {name: jnp.where(joined, later[name], state[name]) for name in state}

    return Member


class _WithWeights(eqx.Module):
    """A fitted rule's withdrawals, with other weights by date."""

    table: Table
    weights: Array

    def __call__(self, state: Record) -> dict[str, Array]:
        return self.table(state) | {"weights": self.table.calendar.read(self.weights, state.date)}


class _Draft(Part):
    """The first cohort's `form`, whose free numbers all share, and the `others`' own for their ages and funding."""

    form: Form = section("The form.")
    others: dict[int, Form] = section("The forms, by age of retirement.", fixed=True)


def _retiring_at(model: Model, age: int, longest: int) -> Model:
    """The long-only model of those who retire at `age`. What would start before that waits for it."""
    require(Condition("plan.retirement_age", age >= longest, f"must be at least the longest horizon, {longest}"))
    changes = {"plan.entry_age": age - longest, "plan.retirement_age": age, "constraints.long_only": True}
    changes["plan.final_age"] = model.plan.final_age if model.plan.has_drawdown else None
    if model.plan.state_pension_age is not None:
        changes["plan.state_pension_age"] = max(model.plan.state_pension_age, age)
    if model.annuity is not None and model.annuity.age is not None:
        changes["annuity.age"] = max(model.annuity.age, age) if model.plan.has_drawdown else age
    require(
        Condition(
            "retirement_age", not model.plan.has_drawdown or age < model.plan.end_age, "must be below plan.final_age"
        )
    )
    return replace(model, changes)


def _state_pensions(model: Model, members: Members) -> Array:
    """The one state pension, as each member sees it when her salary is counted as the model's."""
    typical, salaries = model.salary.initial, members.salary
    if model.plan.state_pension > 0 and not salaries.min() / _SAME_MONEY <= typical <= salaries.max() * _SAME_MONEY:
        typical = jnp.average(salaries, weights=members.weight)
        warnings.warn(
            "salary.initial is not in the members' money, so it is taken to stand for their mean salary. The state "
            f"pension is then {model.plan.state_pension * typical / model.salary.initial:,.0f}.",
            stacklevel=4,
        )
    return model.plan.state_pension * typical / salaries


class ProjectionDesigner(ProblemDesigner):
    """Withdrawals that the plan leaves open are fitted along with the glide path, as shares of the fund by date."""

    iterations = 400
    meets_all = False

    def resource(self, model: Any) -> str:
        """The first fund and the contributions."""
        return "saving"

    def fee_key(self, model: Any) -> str:
        """The plan's."""
        return "plan.fee"

    def cohorts(self, model: Any, members: Members) -> list[Cohort]:
        """Retirement ages are rounded to whole years, and horizons to whole steps."""
        if model.is_household:
            raise InputError("A default fund is designed for members with one fund each, and not for a household.")
        years, cohorts = np.asarray(members.years_to_retirement), []
        rows = {
            "plan.initial_wealth": model.salary.initial * members.fund / members.salary,
            "plan.contribution_rate": members.contribution_rate,
            "plan.employer_rate": jnp.zeros(len(members)),
            "plan.state_pension": _state_pensions(model, members),
        }
        if isinstance(model.objective, Utility):
            rows["objective.risk_aversion"] = members.risk_aversion
        else:
            warnings.warn("The members' risk aversions are not used, as the objective is no utility.", stacklevel=3)
        for (age,), numbers in grouped(members.retirement_ages(model.plan.retirement_age)):
            own = _retiring_at(model, age, int(np.ceil(years[numbers].max())))
            delays = own.plan.row(age) - np.maximum(np.round(years[numbers] / model.plan.step_years), 1)
            cohorts.append(
                Cohort(own, numbers, {"delay": jnp.asarray(delays)} | {key: x[numbers] for key, x in rows.items()})
            )
        return cohorts

    def member(self, model: Any, row: dict[str, Array]) -> Any:
        """The cohort's model, joined on her own date."""
        fields = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
        return with_values(_member_type(type(model))(**fields, delay=0.0), row)

    def start(self, models: list[Any], years: Array | None, key: Array) -> Any:
        """After retirement the path bends every five years, whatever the `years`."""
        first, *others = models
        retirement, ages = first.plan.retirement_age, node_ages(first)
        if years is not None:
            ages = np.unique(np.append(retirement - np.asarray(years, float), ages[ages > retirement]))
        forms = {model.plan.retirement_age: Form.neutral(model, "glide_path", key) for model in others}
        return _Draft(form=Form.neutral(first, "glide_path", key, ages), others=forms)

    def path(self, model: Any, draft: Any) -> GlidePath:
        """The form's weights."""
        years = draft.form.retirement_age - draft.form.ages
        return GlidePath(years_to_retirement=years, weights=draft.form.table().weights[:, 0])

    def provided(self, model: Any, path: Any) -> GlidePath:
        """As the projection's own kind."""
        given = as_glide_path(model, path)
        names = ("years_to_retirement", "weights", "interpolation")
        return path if isinstance(path, GlidePath) else GlidePath(**{name: getattr(given, name) for name in names})

    def rule(self, member: Any, draft: Any, path: Any) -> Any:
        """The path's weights, and the draft's withdrawals as of so many years from her own retirement."""
        form, shared = draft.others.get(member.plan.retirement_age, draft.form), draft.form
        if form is not shared and shared.spending is not None:
            spending = along(shared.ages - shared.retirement_age, shared.spending, form.ages - form.retirement_age)
            form = with_values(form, {"spending": spending})
        return _WithWeights(form.table(), path.weights_at(member))

    def rival(self, optimum: Any, default: Any) -> Any:
        """The default."""
        return default

    def result(self, model: Any, members: Members, draft: Any, paths: dict, results: dict, errors: dict) -> Design:
        """The projection's own kind."""
        return Design(model, members, paths[""], draft.form.table(), paths.get("provider_"), results)
