"""Simulation of members.

At high risk aversion the certainty equivalent rests on rare bad paths, so it is never taken from a plain mean. The
shocks are tilted by (1 − R) v, where v is the volatility of the rule's own log value, and each outcome is multiplied by
exp(−∫v·dZ − (1 − R) ∫|v|² dt/2). This has no bias whatever v is, and no variance when v is exact; at R = 1 it is a
control variate. A coarse grid supplies v.

Time steps do leave a bias. It is estimated from the same paths on half as many steps, and is part of the error.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.accumulation.account import Account
from pensionjax.accumulation.dynamics import Date, Dynamics
from pensionjax.accumulation.grid import Size, induct
from pensionjax.accumulation.model import Model
from pensionjax.accumulation.step import Member, advance
from pensionjax.core.methods import MonteCarlo
from pensionjax.core.results import Score, Simulation, Status, status_of
from pensionjax.core.trees import frozen
from pensionjax.numerics.bias import comparison_steps, with_step_bias
from pensionjax.numerics.interpolation import lookup
from pensionjax.numerics.means import is_collapsed, power_mean
from pensionjax.numerics.paths import KEPT_PATHS, Series, run_paths
from pensionjax.numerics.stencils import apply
from pensionjax.numerics.walk import on_every_path, walk

STEPS = 240
_TILT_GRID = Size(points=48, steps=40, rate_points=1)
_LEAST_RECORDED_DATES = 20
_LEAST_VALUATION_PATHS = 2048


def _elasticities(account: Account) -> Array:
    """x w_x/w for the rule's value w, on a coarse grid of shape (dates, wealth points)."""
    if account.borrows is True:  # nothing more is paid in, so w is proportional to the balance
        return jnp.ones((1, 1))
    induction = induct(frozen(account), _TILT_GRID)
    equation, values = induction.equation, induction.values[:, 0]
    elasticities = equation.wealth * apply(equation.in_wealth.slope, values) / values
    elasticities = jnp.clip(jnp.nan_to_num(elasticities, nan=1.0), 0, 1)
    return frozen(elasticities.at[-1, 0].set(0))  # 0/0 for an empty fund at retirement


class Simulator:
    """Runs paths from entry to retirement. They are tilted if `elasticities` are given. See `walk` for `merged`."""

    def __init__(
        self, account: Account, steps: int, key: Array, elasticities: Array | None = None, merged: bool = False
    ) -> None:
        self.account, self.steps, self.key, self.merged = account, steps, key, merged
        self.length = account.dynamics.model.plan.horizon / steps
        middles = jnp.arange(steps) + 0.5
        self.dates = jax.vmap(account.dynamics.date, (0, None))(middles * self.length, self.length)
        self.elasticities = None
        if elasticities is not None:
            self.elasticities = jax.vmap(lookup, (None, 0))(elasticities, middles / steps * _TILT_GRID.steps)

    def __call__(self, pairs: Array, stride: int) -> Member:
        """The paths of these antithetic pairs at every `stride` steps, shape (steps/stride + 1, paths)."""
        market = self.account.dynamics.model.market

        def step(member: Member, inputs: tuple[Date, Array | None], shocks: Array) -> tuple[Member, None]:
            date, elasticities = inputs
            return advance(self.account, self.length, date, elasticities, member, shocks), None

        zero = jnp.zeros(())
        entrant = Member(
            zero + self.account.opening_balance, zero + market.rate.start, log_salary=zero, log_weight=zero
        )
        start = on_every_path(entrant, pairs)
        _, later = walk(
            step,
            start,
            (self.dates, self.elasticities),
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
        retiree = Member(*(series[-1] for series in self(pairs, self.steps)))
        log_annuity = jax.vmap(dynamics.log_annuity, (None, 0))(dynamics.model.plan.horizon, retiree.factor)
        logs = jnp.log(retiree.balance + self.account.final_payment) - log_annuity + retiree.log_weight
        return logs + retiree.log_salary if dynamics.salary_power else logs


def _record(account: Account, date: Date, least_wealth: Array, member: Member) -> Series:
    """One path's series on one date. Weights are those at `least_wealth` if the member has less."""
    dynamics, model = account.dynamics, account.dynamics.model
    wealth = member.balance - account.borrowed(date.time, member.factor).value
    salary = jnp.exp(member.log_salary)
    fund = wealth + (model.plan.contribution_rate if model.plan.budget == "level" else 0)
    target_per_unit = salary if dynamics.salary_power else jnp.exp(-dynamics.log_annuity(date.time, member.factor))
    state = account.state(date, jnp.maximum(wealth, least_wealth), member.factor)
    series = {"wealth": wealth, "outcome": fund * target_per_unit, "rate": state.rate, "salary": salary}
    holdings = {"weight": account.weights(state)}
    if hasattr(account.rule, "amounts"):  # its weights may have no mean
        holdings["amount"] = account.amounts(state._replace(wealth=wealth))
    for kind, held in holdings.items():
        series |= {f"{kind}.{asset}": held[index] for index, asset in enumerate(model.market.assets)}
    return series


def _recording_stride(steps: int) -> int:
    """The largest divisor of `steps` that leaves enough dates."""
    longest = max(steps // _LEAST_RECORDED_DATES, 1)
    return max(stride for stride in range(1, longest + 1) if steps % stride == 0)


def log_outcomes(model: Model, rule: Any, sampling: MonteCarlo, key: Array, *, tilted: bool) -> Array:
    """The log of the target at retirement on each path, with the tilt's weight if it is tilted."""
    account = Account(Dynamics(model), rule)
    elasticities = _elasticities(account) if tilted else None
    return Simulator(account, sampling.steps or STEPS, key, elasticities).log_outcomes(sampling)


def evaluate(model: Model, rule: Any, sampling: MonteCarlo, key: Array) -> Score:
    """The value of `rule` on tilted paths. The error is that of sampling and of the time steps."""
    account, power = Account(Dynamics(model), rule), model.preferences.power
    steps = sampling.steps or STEPS
    elasticities = _elasticities(account)
    mean = power_mean(Simulator(account, steps, key, elasticities).log_outcomes(sampling), power)

    other_steps = comparison_steps(steps)
    other_logs = Simulator(frozen(account), other_steps, key, elasticities, merged=True).log_outcomes(sampling)
    error = with_step_bias(mean.error, mean.value, power_mean(other_logs, frozen(power)).value, steps / other_steps)

    collapsed = is_collapsed(mean.effective_sample_size, sampling.paths)
    status = status_of(*account.failures(), (collapsed, Status.HEAVY_TAILS))
    return Score(mean.value, error, status, mean.effective_sample_size)


def simulate(model: Model, rule: Any, sampling: MonteCarlo, key: Array, history: bool) -> Simulation:
    """Real-world paths. The certainty equivalent comes from a further sixteenth as many, tilted."""
    account = Account(Dynamics(model), rule)
    steps = sampling.steps or STEPS
    stride = 1 if history else _recording_stride(steps)
    simulator = Simulator(account, steps, key)
    dates = jax.vmap(account.dynamics.date)(jnp.arange(0, steps + 1, stride) * simulator.length)
    # An empty fund has no weights, so the first date shows those for the first payment.
    first_payment = model.plan.contribution_rate * simulator.length / 2
    least_wealth = jnp.full(len(dates.time), -jnp.inf).at[0].set(first_payment)

    def recorded(pairs: Array) -> tuple[Array, Series]:
        over_paths = jax.vmap(partial(_record, account), (None, None, 0))
        series = jax.vmap(over_paths)(dates, least_wealth, simulator(pairs, stride))
        return series["outcome"][-1], series

    paths = run_paths(recorded, sampling, sampling.paths if history else KEPT_PATHS)
    valuation_paths = max(sampling.paths // 16, min(sampling.paths, _LEAST_VALUATION_PATHS))
    valuation = MonteCarlo(paths=valuation_paths, steps=steps, chunk_size=sampling.chunk_size)
    score = evaluate(model, rule, valuation, jax.random.fold_in(key, 1))
    return paths.simulation(score, paths.finals, dates.time)
