"""Simulation of members.

At high risk aversion the certainty equivalent rests on rare bad paths, so it is never taken from a plain mean. The
shocks are tilted by (1 − R) v, where v is the volatility of the rule's own log value, and each outcome is multiplied by
exp(−∫v·dW − (1 − R) ∫|v|² dt/2). This has no bias whatever v is, and no variance when v is exact; at R = 1 it is a
control variate. A coarse grid supplies v.

Time steps do leave a bias. It is estimated from the same paths on half as many steps, and is part of the error.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.accumulation.account import Account
from pensionjax.accumulation.dynamics import Dynamics, Moment
from pensionjax.accumulation.grid import Size, induct
from pensionjax.accumulation.mesh import lookup
from pensionjax.accumulation.model import Model
from pensionjax.accumulation.step import Member, advance
from pensionjax.core.methods import MonteCarlo
from pensionjax.core.results import Score, Simulation, Status, status_of
from pensionjax.core.trees import frozen
from pensionjax.numerics.bias import comparison_steps, with_step_bias
from pensionjax.numerics.means import is_collapsed, power_mean
from pensionjax.numerics.paths import KEPT_PATHS, Series, on_every_path, run_paths, walk
from pensionjax.numerics.stencils import apply

STEPS = 240
_GUIDE = Size(points=48, steps=40, rate_points=1)
_DATES = 20  # at least so many are recorded


def _elasticities(account: Account) -> Array:
    """The elasticity of the rule's value in the balance, on a coarse grid in time and wealth."""
    if account.borrows is True:  # nothing more is paid in
        return jnp.ones((1, 1))
    equation, _, values = induct(frozen(account), _GUIDE)
    values = values[:, 0]
    shares = equation.wealth * apply(equation.in_wealth.slope, values) / values
    return frozen(jnp.clip(jnp.nan_to_num(shares, nan=1.0), 0, 1).at[-1, 0].set(0))


class Careers:
    """Runs paths from entry to retirement. They are tilted if `elasticities` are given. See `walk` for `merged`."""

    def __init__(
        self, account: Account, steps: int, key: Array, elasticities: Array | None = None, merged: bool = False
    ) -> None:
        self.account, self.steps, self.key, self.merged = account, steps, key, merged
        self.length = account.dynamics.model.plan.horizon / steps
        middles = jnp.arange(steps) + 0.5
        moments = jax.vmap(account.dynamics.moment, (0, None))(middles * self.length, self.length)
        rows = middles / steps * _GUIDE.steps
        self.inputs = moments, None if elasticities is None else jax.vmap(lookup, (None, 0))(elasticities, rows)

    def __call__(self, pairs: Array, stride: int) -> Member:
        """The paths of these pairs, shape (steps/stride + 1, paths)."""
        market = self.account.dynamics.model.market

        def step(member: Member, inputs: tuple[Moment, Array | None], shocks: Array) -> tuple[Member, None]:
            return advance(self.account, self.length, *inputs, member, shocks), None

        zero = jnp.zeros(())
        start = on_every_path(Member(zero + self.account.opening, zero + market.rate.start, zero, zero), pairs)
        _, later = walk(
            step,
            start,
            self.inputs,
            key=self.key,
            pairs=pairs,
            shocks=market.size + 1,
            every=stride,
            merged=self.merged,
        )
        return jax.tree.map(lambda first, rest: jnp.vstack([first, rest]), start, later)

    def log_outcomes(self, sampling: MonteCarlo) -> Array:
        """The log of the target at retirement on each path, with the tilt's weight."""
        return run_paths(lambda pairs: (self._log_outcomes(pairs), {}), sampling).finals

    def _log_outcomes(self, pairs: Array) -> Array:
        dynamics = self.account.dynamics
        end = Member(*(x[-1] for x in self(pairs, self.steps)))
        annuity = jax.vmap(dynamics.log_annuity, (None, 0))(dynamics.model.plan.horizon, end.factor)
        logs = jnp.log(end.balance + self.account.payments[1]) - annuity + end.log_weight
        return logs + end.log_salary if dynamics.salary_power else logs


def _record(account: Account, moment: Moment, least: Array, member: Member) -> Series:
    """One path's series on one date. Weights are those at a wealth of `least` if it is lower."""
    dynamics = account.dynamics
    model = dynamics.model
    wealth = member.balance - account.borrowed(moment.time, member.factor)[0]
    salary = jnp.exp(member.log_salary)
    fund = wealth + (model.plan.contribution_rate if model.plan.budget == "level" else 0)
    outcome = (
        fund * salary if dynamics.salary_power else fund * jnp.exp(-dynamics.log_annuity(moment.time, member.factor))
    )
    state = account.state(moment, jnp.maximum(wealth, least), member.factor)
    series = {"wealth": wealth, "outcome": outcome, "rate": state.rate, "salary": salary}
    held = {"weight": account.weights(state)}
    if hasattr(account.rule, "amounts"):  # its weights may have no mean
        held["amount"] = account.amounts(state._replace(wealth=wealth))
    return series | {f"{kind}.{name}": x[i] for kind, x in held.items() for i, name in enumerate(model.market.assets)}


def log_outcomes(model: Model, rule: Any, sampling: MonteCarlo, key: Array, *, tilted: bool) -> Array:
    """The log of the target at retirement on each path, with the tilt's weight if it is tilted."""
    account = Account(Dynamics(model), rule)
    elasticities = _elasticities(account) if tilted else None
    return Careers(account, sampling.steps or STEPS, key, elasticities).log_outcomes(sampling)


def evaluate(model: Model, rule: Any, sampling: MonteCarlo, key: Array) -> Score:
    """The value of `rule` on tilted paths. The error is that of sampling and of the time steps."""
    account, steps, power = Account(Dynamics(model), rule), sampling.steps or STEPS, model.preferences.power
    elasticities, other_steps = _elasticities(account), comparison_steps(steps)
    value, error, effective = power_mean(Careers(account, steps, key, elasticities).log_outcomes(sampling), power)
    other = Careers(frozen(account), other_steps, key, elasticities, merged=True).log_outcomes(sampling)
    error = with_step_bias(error, value, power_mean(other, frozen(power)).value, steps / other_steps)
    status = status_of(*account.failures(), (is_collapsed(effective, sampling.paths), Status.HEAVY_TAILS))
    return Score(value, error, status, effective)


def simulate(model: Model, rule: Any, sampling: MonteCarlo, key: Array, history: bool) -> Simulation:
    """Real-world paths. The certainty equivalent comes from a further sixteenth as many, tilted."""
    account = Account(Dynamics(model), rule)
    steps = sampling.steps or STEPS
    stride = 1 if history else max(n for n in range(1, max(steps // _DATES, 1) + 1) if steps % n == 0)
    careers = Careers(account, steps, key)
    moments = jax.vmap(account.dynamics.moment)(jnp.arange(0, steps + 1, stride) * careers.length)
    first_payment = model.plan.contribution_rate * careers.length / 2
    least = jnp.full(len(moments.time), -jnp.inf).at[0].set(first_payment)

    def simulator(pairs: Array) -> tuple[Array, Series]:
        on_date = jax.vmap(lambda *arguments: _record(account, *arguments), (None, None, 0))
        series = jax.vmap(on_date)(moments, least, careers(pairs, stride))
        return series["outcome"][-1], series

    paths = run_paths(simulator, sampling, sampling.paths if history else KEPT_PATHS)
    fewer = MonteCarlo(
        paths=max(sampling.paths // 16, min(sampling.paths, 2048)), steps=steps, chunk_size=sampling.chunk_size
    )
    score = evaluate(model, rule, fewer, jax.random.fold_in(key, 1))
    return Simulation(
        score.certainty_equivalent,
        score.error,
        score.status,
        score.effective_sample_size,
        paths.finals,
        moments.time,
        paths.means,
        paths.mean_errors,
        paths.history,
    )
