"""One rule on a whole membership: each member as a projection, and what the rule is worth to them.

Each member's amounts are measured against their own salary, which stands for the model's `salary.initial`, and each
meets the scenarios from their first period.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.analysis.members import Members
from pensionjax.core.compiled import compiled
from pensionjax.core.methods import MonteCarlo
from pensionjax.core.parts import Parameter, parameter, real
from pensionjax.core.trees import with_values
from pensionjax.economy.shocks import Draws, Sample, Shock
from pensionjax.problem import Record, sample, standard_error
from pensionjax.projection.model import Model
from pensionjax.projection.objectives import Utility
from pensionjax.projection.rules import Table
from pensionjax.projection.scores import log_cost, scoring
from pensionjax.projection.training import Batch

SCORED_IN_ALL = 2**18  # paths, which the members share
_LEAST_SCORED, _MOST_SCORED = 512, 16_384  # paths for each member
_MEMBERS_A_STEP = 16
_PATHS_A_MEMBER = 256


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


def _rows(model: Model, members: Members) -> dict[str, Array]:
    """What each member changes in the model. Horizons are rounded to whole steps."""
    steps = jnp.maximum(jnp.round(members.years_to_retirement / model.plan.step_years), 1)
    rows = {
        "delay": model.plan.row(model.plan.retirement_age) - steps,
        "plan.initial_wealth": model.salary.initial * members.fund / members.salary,
        "plan.contribution_rate": members.contribution_rate,
        "plan.employer_rate": jnp.zeros(len(members)),
    }
    if isinstance(model.objective, Utility):
        rows["objective.risk_aversion"] = members.risk_aversion
    return rows


def _member(model: Model, row: dict[str, Array]) -> Model:
    fields = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    return with_values(_member_type(type(model))(**fields, delay=0.0), row)


def _drawn_members(members: Members, key: Array) -> Array:
    """The numbers of a few members, drawn by weight. Systematic sampling in order of age spreads them over the ages."""
    order = jnp.argsort(members.years_to_retirement)
    quantiles = (jnp.arange(_MEMBERS_A_STEP) + jax.random.uniform(key, dtype=jnp.float32)) / _MEMBERS_A_STEP
    places = jnp.searchsorted(jnp.cumsum(members.weight[order]), quantiles * members.weight.sum())
    return order[jnp.minimum(places, len(members) - 1)]


def on_members(rule: Any, data: tuple[Model, Members], smoothing: Array, key: Array) -> Batch:
    """The mean merit of a few members, or of its log if it is a certainty equivalent."""
    model, members = data

    def on_member(row: dict[str, Array], key: Array) -> Batch:
        member = _member(model, row)
        figures = sample(member, rule, MonteCarlo(paths=_PATHS_A_MEMBER), key, training=True).outcomes
        merit = member.objective.merit(figures.outcome, smoothing)
        if isinstance(model.objective, Utility):
            return Batch(jnp.log(merit), real(1.0), figures.limited)
        return Batch(merit, jnp.mean(jnp.abs(figures.outcome)), figures.limited)

    drawn = _drawn_members(members, key)
    rows = {name: column[drawn] for name, column in _rows(model, members).items()}
    merits, sizes, limited = jax.vmap(on_member)(rows, jax.random.split(key, _MEMBERS_A_STEP))
    return Batch(jnp.mean(merits), jnp.mean(sizes), None if limited is None else limited.reshape(-1, limited.shape[-1]))


class Provider(NamedTuple):
    """Another rule, and the yearly fee that comes with it."""

    rule: Any
    fee: Array


@compiled
def member_scores(
    model: Model, members: Members, rule: Table, provider: Provider | None, key: Array, training: bool
) -> dict[str, Array]:
    """Each member's results under `rule`, and under any `provider`'s on the same paths."""
    paths = min(max(SCORED_IN_ALL // len(members), _LEAST_SCORED), _MOST_SCORED)
    sampling = scoring(model, paths, training)

    def scored(member: Model, rule: Any, key: Array) -> tuple[dict[str, Array], Any]:
        found = sample(member, rule, sampling, key, training=training)
        estimate, figures = found.estimate(), found.outcomes
        results = {
            "objective": estimate.value,
            "objective_error": estimate.error,
            "mean_outcome": jnp.mean(figures.outcome),
        }
        if model.plan.has_drawdown:
            results["success_rate"] = jnp.mean(figures.success)
        if model.limits is not None:
            results["chances"] = jnp.mean(model.limits.bounds.met(figures.limited), axis=0, dtype=float)
        return results, estimate.influence

    def of_member(given: tuple[dict[str, Array], Array]) -> dict[str, Array]:
        row, key = given
        member = _member(model, row)
        own, influence = scored(member, rule, key)
        if provider is None:
            return own
        charged = with_values(member, {"plan.fee": provider.fee})
        theirs, their_influence = scored(charged, provider.rule, key)
        log_factor, _ = log_cost(charged, provider.rule, sampling, key, theirs["objective"], own["objective"])
        theirs["difference_error"] = standard_error(their_influence - influence)
        theirs["cost_percent"] = 100 * jnp.expm1(log_factor)
        return own | {f"provider_{name}": value for name, value in theirs.items()}

    return jax.lax.map(of_member, (_rows(model, members), jax.random.split(key, len(members))))
