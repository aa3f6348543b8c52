"""The accumulation model, as the verbs see it."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.accumulation import closed_form, flexible, grid, paths, story
from pensionjax.accumulation.closed_form import ClosedFormRule
from pensionjax.accumulation.designer import AccumulationDesigner
from pensionjax.accumulation.dynamics import is_affine
from pensionjax.accumulation.mesh import GridRule
from pensionjax.accumulation.model import Model, State
from pensionjax.accumulation.overrides import amounts_honoured
from pensionjax.accumulation.rules import AmountRule, ConstantMix, GlidePath, Limited, is_table
from pensionjax.accumulation.strategies import Lifestyle, Static
from pensionjax.accumulation.training import limit_penalty, with_limits_in_rule
from pensionjax.core.errors import InputError, ParameterError
from pensionjax.core.family import Family
from pensionjax.core.methods import ClosedForm, Grid, Method, MonteCarlo
from pensionjax.core.parts import known, require
from pensionjax.core.registry import register
from pensionjax.core.results import Score, Simulation, Solution
from pensionjax.economy.overrides import TILTED
from pensionjax.economy.rates import AffineRate
from pensionjax.numerics.means import log_power_mean


class EitherRule(AmountRule):
    """The optimum where `jit` or `vmap` hides whether the closed form exists: it `borrows` if that does."""

    borrows: Array
    exact: ClosedFormRule
    tabulated: GridRule

    @property
    def solved_until(self) -> Array:
        """The horizon."""
        return self.exact.solved_until

    def amounts(self, state: State) -> Array:
        """The amounts in the risky assets."""
        return jnp.where(self.borrows, self.exact.amounts(state), state.wealth * self.tabulated(state))

    def value(self, state: State) -> Array:
        """The certainty equivalent from `state` on."""
        return jnp.where(self.borrows, self.exact.value(state), self.tabulated.value(state))


def _solve_either(model: Model) -> Solution:
    on_grid = eqx.filter_jit(lambda model: grid.solve(model, Grid()))
    exists, exact = closed_form.exists(model), closed_form.solve(model)
    # Both branches must return the same shapes, so the closed form's carries a table of ones.
    blank = jax.tree.map(lambda x: jnp.ones(x.shape, x.dtype), jax.eval_shape(on_grid, model))
    found = jax.lax.cond(exists, lambda _: dataclasses.replace(exact, rule=blank.rule), on_grid, model)
    return dataclasses.replace(found, rule=EitherRule(exists, exact.rule, found.rule))


def _why_no_closed_form(model: Model) -> str | None:
    """Why there is no closed form, if that is known."""
    if model.constraints.active:
        return "constraints limit the weights"
    if not is_affine(model):
        return (
            "the annuity's price is not exponential in the short rate"
            if isinstance(model.market.rate, AffineRate)
            else "market.rate is not affine"
        )
    exists = known(closed_form.exists(model))
    if exists is not None and not exists:
        return "salary.unhedgeable_volatility and plan.contribution_rate are both above zero"
    return None


def _require_allowed(model: Model, rule: Any) -> None:
    if isinstance(rule, AmountRule):
        require(amounts_honoured(rule))
    if getattr(rule, "borrows", False) is False:
        return
    if model.constraints.active:
        raise InputError("This rule borrows against future contributions, which the model's constraints forbid.")
    if not isinstance(model.market.rate, AffineRate):
        raise InputError("A rule that borrows needs an affine market.rate, to value future contributions.")


class AccumulationFamily(Family[Model]):
    """Closed forms, grids and paths for `Model`."""

    name = "accumulation"
    example = "cairns_vasicek"
    model_type = Model
    strategy_types = (Static, Lifestyle, ConstantMix, GlidePath)
    rule_forms = flexible.FORMS
    outcome = "the plan's target at retirement"
    designer = AccumulationDesigner()
    without_paths = TILTED

    def choose(self, model: Model, method: Method | None) -> Method | None:
        """The closed form if there is one, else a grid; or None, to decide at run time."""
        if isinstance(method, Grid):
            return method
        if isinstance(method, MonteCarlo):
            raise ParameterError("solver.method", "must be auto, closed_form, grid or gradient_ascent for this model")
        obstacle = _why_no_closed_form(model)
        if obstacle and method is not None:
            problem = f"is 'closed_form', but there is none because {obstacle}: use 'grid' or 'gradient_ascent'"
            raise ParameterError("solver.method", problem)
        if obstacle:
            return Grid()
        return method if known(closed_form.exists(model)) is None else ClosedForm()

    def warnings(self, model: Model, method: Method | None) -> Iterator[str]:
        """That the member does not borrow, where only the lack of a closed form prevents it."""
        if model.constraints.active or is_affine(model):
            return
        could_borrow = known((model.salary.unhedgeable_volatility == 0) & (model.plan.contribution_rate > 0))
        if could_borrow is not None and could_borrow.all():
            yield (
                f"There is no closed form because {_why_no_closed_form(model)}, so this is the best rule that never "
                "borrows against future contributions. A closed form does borrow, which is worth more: to compare the "
                "two models like with like, solve that one with solver.method = 'grid'."
            )

    def without_derivative(self, model: Model) -> dict[str, str]:
        """The optimum jumps where contributions meet unhedgeable salary, because borrowing on them has to stop."""
        keys = {
            "salary.unhedgeable_volatility": model.salary.unhedgeable_volatility,
            "plan.contribution_rate": model.plan.contribution_rate,
        }
        zero = [key for key, value in keys.items() if known(value) == 0]
        reasons = {}
        if len(zero) == 1 and _why_no_closed_form(model) is None:
            reasons[zero[0]] = "above zero, future contributions can no longer be borrowed against"
        if "plan.contribution_rate" in zero:
            reasons["plan.contribution_rate"] = "above zero, the plan is no longer a single premium"
        return reasons

    def blank_state(self, model: Model) -> State:
        """A state with the right shapes."""
        return State(*jnp.ones(4))

    def solve(self, model: Model, method: Method | None, key: Array) -> Solution:
        """The optimum."""
        if isinstance(method, Grid):
            return grid.solve(model, method)
        return _solve_either(model) if method is None else closed_form.solve(model)

    def evaluate(self, model: Model, rule: Any, method: Grid | MonteCarlo, key: Array) -> Score:
        """The worth of `rule`."""
        _require_allowed(model, rule)
        if isinstance(method, Grid):
            return grid.evaluate(model, rule, method)
        return paths.evaluate(model, rule, method, key)

    def simulate(self, model: Model, rule: Any, sampling: MonteCarlo, key: Array, history: bool) -> Simulation:
        """Paths under `rule`."""
        _require_allowed(model, rule)
        return paths.simulate(model, rule, sampling, key, history)

    def objective(self, model: Model, rule: Any, sampling: MonteCarlo, key: Array) -> Array:
        """The log certainty equivalent on tilted paths."""
        _require_allowed(model, rule)
        logs = paths.log_outcomes(*with_limits_in_rule(model, rule), sampling, key, tilted=True)
        return log_power_mean(logs, model.preferences.power) - limit_penalty(model, rule)

    def starting_rule(self, model: Model, form: str, key: Array) -> Any:
        """A neutral rule."""
        return eqx.filter_jit(flexible.starting_rule)(model, form, key)

    def limited(self, model: Model, rule: Any) -> Any:
        """`rule` within the limits. A table of weights stays a table."""
        if not model.constraints.active:
            return rule
        if is_table(rule):
            return with_limits_in_rule(model, rule)[1]
        return Limited(rule=rule, constraints=model.constraints, volatility=model.market.volatility)

    def enriched(self, model: Model, factor: Array) -> Model:
        """More contributions or, where there are none, a larger single premium."""
        plan = model.plan
        contribution_rate = plan.contribution_rate * factor
        initial_wealth = plan.initial_wealth * jnp.where(plan.contribution_rate > 0, 1, factor)
        return eqx.tree_at(
            lambda model: (model.plan.contribution_rate, model.plan.initial_wealth),
            model,
            (contribution_rate, initial_wealth),
        )

    def assets(self, model: Model) -> tuple[str, ...]:
        """The market's, and then cash."""
        return (*model.market.assets, "cash")

    def investing(self, model: Model, path: Any) -> GlidePath:
        """The path's risky weights."""
        return GlidePath(
            years_to_retirement=path.years_to_retirement, weights=path.weights[:, :-1], interpolation=path.interpolation
        )

    def narrate(self, run: Any) -> Any:
        """The answer, the glide path and the outcomes."""
        return story.narrate(run)

    def memory(self, model: Model, method: Method | None) -> int:
        """The tables of values and weights, and their working copies."""
        if not isinstance(method, Grid):
            return 0
        points, steps, rate_points = grid.size_of(model, method)
        copies = 12 if model.constraints.active else 3
        return points * steps * rate_points * (model.market.size + 1) * copies


register(AccumulationFamily())
