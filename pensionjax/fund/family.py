"""The fund, as the verbs see it: which solution applies, and what a run reports."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.core import results
from pensionjax.core.errors import InputError, ParameterError
from pensionjax.core.family import Family
from pensionjax.core.methods import ClosedForm, Grid, Method, MonteCarlo
from pensionjax.core.parts import known
from pensionjax.core.registry import register
from pensionjax.core.results import Score, Simulation, Status, status_of
from pensionjax.core.trees import frozen
from pensionjax.economy.overrides import TILTED
from pensionjax.economy.rates import AffineRate, ConstantRate
from pensionjax.fund import explicit, grid, motion, paths, story, timeline
from pensionjax.fund.model import Model
from pensionjax.fund.reserve import contract, initial_surplus
from pensionjax.fund.rules import ConstantMix, Myopic, NeuralRule, OptimalRule, Slopes, SurplusMix
from pensionjax.fund.sampled import REGRESSION_PATHS, solve_sampled
from pensionjax.fund.state import State, state_at
from pensionjax.numerics.bias import with_step_bias
from pensionjax.numerics.means import PowerMean, is_collapsed, log_power_mean, power_mean
from pensionjax.numerics.network import Network
from pensionjax.numerics.paths import KEPT_PATHS

_VALUATION = MonteCarlo(paths=4_096)
_MAX_GRID_ERROR = 0.02
_MAX_SHARE_OUTSIDE_RULE = 1e-3  # of paths
_LEAST_BIAS_PATHS = 2_048
_LOG_OF_NOTHING = -50.0


class Solution(results.Solution):
    """The optimal rule and its worth, with the contract's payments.

    The certainty equivalent is the constant real disposable wealth (or the sure one at the horizon) of equal utility.

    Attributes:
        rule: maps a `State` to weights, and has the methods `amounts(state)` and `components(state)`.
        contribution: what the member pays a year, in money.
        pension: the benefit a year, or the lump sum, in money.
        pension_per_contribution: the ratio of the two at which the reserve is zero at entry.
    """

    _stored_as = "fund.Solution"
    contribution: Array
    pension: Array
    pension_per_contribution: Array


class _Optimum(NamedTuple):
    value: Array  # the certainty equivalent per unit of disposable wealth
    relative_error: Array
    status: Array
    slopes: Slopes | None


def _optimum(model: Model, method: Method | None, key: Array) -> _Optimum:
    """The solution by `method` or, without one, by the closed form that applies."""
    rate, zero, ok = model.market.rate, jnp.zeros(()), status_of()
    if isinstance(method, MonteCarlo):
        mean, fitted = solve_sampled(model, method, key)
        collapsed = is_collapsed(mean.effective_sample_size, method.paths)
        return _Optimum(mean.value, mean.error / mean.value, status_of((collapsed, Status.HEAVY_TAILS)), fitted)
    if isinstance(method, Grid):
        found = grid.solve_grid(model, method)
    elif model.plan.horizon is not None:
        return _Optimum(jnp.exp(explicit.horizon_value(model)), zero, ok, explicit.AffineSlopes())
    elif isinstance(rate, ConstantRate):
        return _Optimum(jnp.exp(explicit.constant_state_value(model)), zero, ok, None)
    else:
        # Even where Corollary 1 holds, the grid's zero correction carries the derivatives that lead away from it.
        found = grid.solve_grid(model, Grid(), explicit.constant_state_value(model))
    exact = jnp.array(False) if isinstance(method, Grid) else explicit.ignores_state(model)
    status = status_of(
        (~exact & isinstance(method, ClosedForm), Status.NO_CLOSED_FORM),
        (found.error > _MAX_GRID_ERROR, Status.NOT_CONVERGED),
    )
    return _Optimum(jnp.exp(found.value), jnp.where(exact, 0.0, found.error), status, found.slopes)


def _outside_rule(outcome: paths.Outcome) -> tuple[Array, Status]:
    return jnp.mean(outcome.outside_rule) > _MAX_SHARE_OUTSIDE_RULE, Status.OUTSIDE_GRID


def _error(model: Model, rule: Any, sampling: MonteCarlo, key: Array, mean: PowerMean) -> Array:
    """The error of a mean over tilted paths: that of sampling, and of the time steps."""
    model, rule = frozen((model, rule))
    other, step_ratio = timeline.comparison(sampling)
    _, again = paths.run(model, rule, other, key, merged=True)
    other_value = power_mean(again.finals.log_gain, model.preferences.power).value
    return with_step_bias(mean.error, mean.value, other_value, step_ratio)


def _real_world_mean(outcome: paths.Outcome, power: Array) -> PowerMean:
    """The power mean in which a ruined path counts as nothing.

    At a small positive power no finite log x makes x^power vanish, so with ruin it is the plain mean of x^power that is
    taken, and then its root.
    """
    inner_power = jnp.where(jnp.any(outcome.ruined) & (power > 0), power, 1.0)
    logs = jnp.where(outcome.ruined, _LOG_OF_NOTHING, inner_power * outcome.log_gain)
    mean = power_mean(logs, power / inner_power)
    slope = mean.value ** (1 / inner_power - 1) / inner_power  # of the root
    return mean._replace(value=mean.value ** (1 / inner_power), error=slope * mean.error)


def _real_world_error(model: Model, rule: Any, sampling: MonteCarlo, key: Array, outcome: paths.Outcome) -> Array:
    """As `_error` for real-world paths, whose first sixteenth are enough to show the bias."""
    mean = _real_world_mean(outcome, model.preferences.power)
    model, rule, outcome = frozen((model, rule, outcome))
    power = model.preferences.power
    other, step_ratio = timeline.comparison(sampling)
    count = max(sampling.paths // 16, min(sampling.paths, _LEAST_BIAS_PATHS))
    _, again = paths.run(model, rule, dataclasses.replace(other, paths=count), key, keep=2, merged=True)
    first = jax.tree.map(lambda values: values[:count], outcome)
    change = _real_world_mean(again.finals, power).value / _real_world_mean(first, power).value
    return with_step_bias(mean.error, mean.value, mean.value * change, step_ratio)


class FundFamily(Family[Model]):
    """Menoncin and Scaillet's pension fund."""

    name = "fund"
    without_paths = TILTED
    example = "menoncin_scaillet"
    model_type = Model
    strategy_types = (ConstantMix, Myopic)
    rule_forms = ("neural", "constant_mix")
    outcome = "equivalent real disposable wealth"

    def choose(self, model: Model, method: Method | None) -> Method | None:
        """By structure alone, so that the choice is the same under `jit`."""
        horizon, affine = model.plan.horizon is not None, isinstance(model.market.rate, AffineRate)
        if not model.plan.mortality_credit and isinstance(method, ClosedForm):
            raise ParameterError("plan.mortality_credit", "must be true for a closed form: change it or solver.method")
        if isinstance(method, Grid) and method.points is not None:
            raise ParameterError(
                "solver.points", "does not apply to a fund, whose grid is in the rate: set rate_points"
            )
        if model.dynamics is not None:
            if not horizon:
                raise ParameterError("plan.horizon", "is needed to solve with dynamics: set it, or use gradient ascent")
            if isinstance(method, ClosedForm | Grid):
                raise ParameterError("solver.method", "must be 'monte_carlo' or 'gradient_ascent' with dynamics")
            return method or MonteCarlo()
        if isinstance(method, MonteCarlo) and not horizon:
            raise ParameterError("plan.horizon", "is needed to solve by simulation: set it, or use the grid")
        if isinstance(method, ClosedForm) and not affine:
            raise InputError(Status.NO_CLOSED_FORM.message)
        return Grid() if method is None and not affine else method

    def choose_valuation(self, model: Model, rule: Any, method: Grid | MonteCarlo | None) -> Grid | MonteCarlo:
        """Always simulation, since a rule may depend on wealth, prices and every factor."""
        if isinstance(method, Grid):
            raise InputError("A fund's rule is valued by simulation. Use MonteCarlo(), or leave the method out.")
        return method or _VALUATION

    def without_derivative(self, model: Model) -> dict[str, str]:
        """Profit sharing where it must stay zero, and dates at which two events coincide."""
        plan, found = model.plan, {}
        if not isinstance(model.market.rate, AffineRate):
            found["plan.profit_sharing"] = "it must be 0 with a rate model that is not affine"
        at_retirement = plan.horizon is not None and known(model.final_age == plan.retirement_age)
        if at_retirement and not plan.share_before_retirement and known(plan.profit_sharing > 0):
            reason = "profit sharing starts exactly at the horizon"
            found |= dict.fromkeys(("plan.horizon", "plan.entry_age", "plan.retirement_age"), reason)
        return found

    def blank_state(self, model: Model) -> State:
        """A state with the right shapes."""
        return jax.eval_shape(lambda model: model.state(), model)

    def solve(self, model: Model, method: Method | None, key: Array) -> Solution:
        """The optimum. Without mortality credits it is the same rule, valued by simulation under that budget."""
        optimum = _optimum(model, method, key)
        rule = OptimalRule(model=model, slopes=optimum.slopes)
        value = initial_surplus(model) * optimum.value
        score = Score(value, value * optimum.relative_error, optimum.status)
        if not model.plan.mortality_credit:
            score = self.evaluate(model, rule, _VALUATION, key)
        status = status_of(
            (explicit.blows_up(model), Status.BLOW_UP),
            (optimum.status != Status.OK.value, optimum.status),
            (~score.ok, score.status),
        )
        return Solution(score.certainty_equivalent, score.error, status, rule, *contract(model))

    def evaluate(self, model: Model, rule: Any, method: Grid | MonteCarlo, key: Array) -> Score:
        """By tilted paths."""
        assert isinstance(method, MonteCarlo)
        outcome = paths.run(model, rule, method, key)[1].finals
        mean, initial = power_mean(outcome.log_gain, model.preferences.power), initial_surplus(model)
        status = status_of((jnp.any(outcome.ruined), Status.INSOLVENT), _outside_rule(outcome))
        error = _error(model, rule, method, key, mean)
        return Score(initial * mean.value, initial * error, status, mean.effective_sample_size)

    def simulate(self, model: Model, rule: Any, sampling: MonteCarlo, key: Array, history: bool) -> Simulation:
        """Real-world paths. One that becomes insolvent goes on, and has an outcome of zero."""
        ages, found = paths.run(model, rule, sampling, key, sampling.paths if history else KEPT_PATHS)
        outcome, power, initial = found.finals, model.preferences.power, initial_surplus(model)
        mean = _real_world_mean(outcome, power)
        # At R ≥ 1, any chance of nothing makes the whole prospect worth nothing.
        scale = jnp.where(jnp.any(outcome.ruined) & (power <= 0), 0.0, initial)
        error = scale * _real_world_error(model, rule, sampling, key, outcome)
        score = Score(scale * mean.value, error, status_of(_outside_rule(outcome)), mean.effective_sample_size)
        outcomes = jnp.where(outcome.ruined, 0.0, initial * jnp.exp(outcome.log_gain))
        return found.simulation(score, outcomes, ages)

    def objective(self, model: Model, rule: Any, sampling: MonteCarlo, key: Array) -> Array:
        """The log certainty equivalent on tilted paths."""
        outcome = paths.run(model, rule, sampling, key)[1].finals
        return jnp.log(initial_surplus(model)) + log_power_mean(outcome.log_gain, model.preferences.power)

    def starting_rule(self, model: Model, form: str, key: Array) -> Any:
        """The reserve's hedge, with all disposable wealth in cash."""
        size, entry = model.market.size, model.plan.entry_age
        if form == "constant_mix":
            return SurplusMix(jnp.zeros(size))
        _, rate, factors = motion.economy_at(model, entry, motion.start(model))
        centre = jnp.append(jnp.stack([entry, rate]), factors)
        spread = jnp.append(jnp.stack([(model.final_age - entry) / 2, 0.05]), jnp.maximum(jnp.abs(factors), 0.05))
        funding = not model.plan.mortality_credit
        network = Network(len(centre) + funding, size, key=key)
        return NeuralRule(network=network, centre=centre, spread=spread, sees_funding=funding)

    def enriched(self, model: Model, factor: Array) -> Model:
        """With that multiple of disposable wealth at entry, and the same contract."""
        wealth = model.plan.initial_wealth + (factor - 1) * initial_surplus(model)
        return eqx.tree_at(lambda model: model.plan.initial_wealth, model, wealth)

    def summary(self, model: Model, solution: results.Solution) -> dict[str, Array]:
        """The contract, the value, and the holdings at entry as shares of disposable wealth."""
        plan, terms = model.plan, contract(model)
        state = state_at(model, terms, plan.entry_age, motion.start(model), plan.initial_wealth, jnp.ones(()))
        shares = paths.amounts(model, solution.rule, state) / initial_surplus(model)
        summary = {
            "pension_per_contribution": terms.pension_per_contribution,
            "certainty_equivalent": solution.certainty_equivalent,
            "contribution": terms.contribution,
            "pension": terms.pension,
            "reserve_sensitivity_at_entry": state.reserve_sensitivity,
        } | {f"{name}_share_at_entry": share for name, share in zip(model.market.assets, shares, strict=True)}
        return {name: value * jnp.where(solution.ok, 1.0, jnp.nan) for name, value in summary.items()}

    def narrate(self, run: Any) -> Any:
        """The answer, the glide path and the outcomes."""
        return story.narrate(run)

    def memory(self, model: Model, method: Method | None) -> int:
        """The grid's tables, or the paths of the regression."""
        steps = getattr(method, "steps", None) or timeline.DEFAULT_STEPS
        if isinstance(method, MonteCarlo):
            return 6 * steps * min(method.paths, REGRESSION_PATHS) * (model.market.size + 1) + 8 * method.paths
        return 8 * steps * (getattr(method, "rate_points", None) or grid.DEFAULT_POINTS)


register(FundFamily())
