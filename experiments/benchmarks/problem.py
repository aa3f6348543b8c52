"""The general grid: beside a search over decisions, on ten times the points, and at its default settings."""

import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from timing import best_time, peak_gigabytes, run_parts

import pensionjax as pj

EXAMPLES = Path(__file__).parents[1] / "problems"
TOLERANCE = 5e-4


def example(name: str, changes: dict[str, Any] | None = None) -> Any:
    """One of the example problems, with any changes."""
    sys.path.insert(0, str(EXAMPLES))
    __import__(name)
    return pj.load_model(EXAMPLES / f"{name}.toml", changes)


@partial(jax.jit, static_argnums=(1, 2, 3, 4, 5))
def search_over_decisions(model: Any, points: int, levels: int, rates: int, shares: int, nodes: int) -> Array:
    """The certainty equivalent of `persistent_income` by the usual general method, given every advantage.

    It tries each pair of a savings rate and an equity share at each state, and interpolates linearly. It has the same
    stretched grid as ours, interpolates the certainty equivalent, and averages over earnings once a date.
    """
    tastes, (wealth_range, z_range) = model.preferences, model.states.values()
    gamma, rho, beta = tastes.risk_power, tastes.time_power, tastes.discount
    top = jnp.arcsinh(wealth_range.high / wealth_range.scale)
    wealth, z = wealth_range.scale * jnp.sinh(jnp.linspace(0, top, points)), jnp.linspace(-1, 1, levels) * z_range.high
    shocks, chances = np.polynomial.hermite_e.hermegauss(nodes)
    chances, variance = chances / chances.sum(), np.log(1 + (0.17 / 1.05) ** 2)
    equity = 1.05 * np.exp(np.sqrt(variance) * shocks - variance / 2)
    growth = 1.01 + np.linspace(0, 1, shares)[:, None] * (equity - 1.01)
    consumed = np.linspace(0, 1, rates + 1)[1:] ** 2

    def line(values: Array, grid: Array, position: Array, x: Array) -> Array:
        cell = jnp.clip(position.astype(jnp.int32), 0, len(grid) - 2)
        slopes = jnp.diff(values) / jnp.diff(grid)
        return (values[:-1] - slopes * grid[:-1])[cell] + slopes[cell] * x

    def earlier(later: tuple[Array, Array], age: Array) -> tuple[tuple[Array, Array], None]:
        values, horizon = later
        next_z = jnp.where(age < 64, model.persistence * z[:, None] + model.volatility * shocks, z[:, None])
        moved = jax.vmap(lambda row: line(row, z, (next_z - z[0]) / (z[1] - z[0]), next_z), 1, -1)(values)
        expected = jnp.sum(chances[:, None] * moved**gamma, axis=1) ** (1 / gamma)
        horizon = 1 + beta * horizon

        def best(row: tuple[Array, Array]) -> Array:
            cash = wealth + jnp.where(age < 65, jnp.exp(0.85 * row[0]), 0.3 + 0.3 * jnp.exp(row[0]))
            consumption = consumed[:, None] * cash
            next_wealth = growth.T[:, :, None, None] * (cash - consumption)
            x = (next_wealth / wealth_range.scale).astype(jnp.float32)
            future = line(row[1], wealth, jnp.log(x + jnp.sqrt(1 + x * x)) * ((points - 1) / top), next_wealth)
            powers = jnp.sum(chances[:, None, None, None] * jnp.exp(gamma * jnp.log(future)), axis=0)
            future = jnp.max(jnp.log(powers) / gamma, axis=0)
            return jnp.max(((consumption**rho + (horizon - 1) * jnp.exp(rho * future)) / horizon) ** (1 / rho), axis=0)

        return (jax.lax.map(best, (z, expected)), horizon), None

    return jax.lax.scan(earlier, (jnp.ones((levels, points)), 0.0), jnp.arange(25, 91), reverse=True)[0][0][
        levels // 2, 0
    ]


def quickest_within_tolerance(name: str, solve: Callable[..., Array], sizes: Sequence[tuple], exact: float) -> float:
    """The warm time of the smallest size that is within the tolerance, with the next size within it too.

    If none is, it is the time of the largest, which is then less than the tolerance would need.
    """
    found = []
    for size in sizes:
        seconds, value = best_time(partial(solve, *size), 1)
        found.append((seconds, abs(float(value) / exact - 1)))
        print(f"  {name} {size}: {seconds:.3f} s, error {found[-1][1]:.4%}")
        if len(found) > 1 and max(error for _, error in found[-2:]) < TOLERANCE:
            return found[-2][0]
    print(f"  {name} has not reached the tolerance at these sizes")
    return found[-1][0]


def baseline() -> None:
    """Warm times to an error of 0.05% on `persistent_income`."""
    model = example("persistent_income")
    exact = float(pj.solve(model, pj.Grid(points=129, other_points=25, nodes=9)).value)
    seconds, default = best_time(lambda: pj.solve(model))
    print(f"persistent_income: {exact:.6f}. By default {seconds:.2f} s, error {default.value / exact - 1:.5%}")

    def ours(points: int, levels: int, nodes: int) -> Array:
        return pj.solve(model, pj.Grid(points=points, other_points=levels, nodes=nodes, scan=6)).value

    quick = quickest_within_tolerance("ours", ours, [(17, 7, 3), (17, 9, 3), (21, 11, 3), (33, 13, 5)], exact)
    sizes = [(40, 15, 40, 5, 3), (80, 31, 80, 6, 3), (100, 41, 100, 8, 3)]
    usual = quickest_within_tolerance("search", partial(search_over_decisions, model), sizes, exact)
    print(f"To {TOLERANCE:.2%}: {quick:.3f} s against {usual:.2f} s, a ratio of {usual / quick:.0f} (target 20)")


def scaling() -> None:
    """The time on ten times the points."""
    model = example("persistent_income")
    small, large = (
        best_time(partial(pj.solve, model, pj.Grid(points=points, other_points=13, nodes=5, scan=12)), 2)[0]
        for points in (65, 651)
    )
    print(f"Ten times the points: {large:.2f} s against {small:.2f} s, a ratio of {large / small:.1f} (target 12)")


def timed_model(name: str) -> Any:
    """The README's retiree over 34 years, the manual's life cycle with a wealth tax, or an example."""

    class Retiree(pj.Problem):
        dates = range(67, 101)
        states = {"wealth": pj.Interval(0, 3000)}
        shocks = {"market": pj.Normal(mean=0.04, deviation=0.16)}

        def start(self) -> dict:
            return {"wealth": 300.0}

        def choices(self, age: Array, state: pj.Record) -> dict:
            return {"consumption": pj.Interval(0, state.wealth + 12), "equity": pj.Interval(0, 1)}

        def step(self, age: Array, state: pj.Record, choice: pj.Record, shock: pj.Record) -> dict:
            return {"wealth": (state.wealth + 12 - choice.consumption) * (1 + choice.equity * jnp.expm1(shock.market))}

        def objective(self) -> pj.ExpectedUtility:
            return pj.ExpectedUtility(pj.PowerUtility(risk_aversion=4), discount=0.97, survival=pj.PMA92())

    class Taxed(pj.life_cycle.Model):
        kind = "taxed"

        def step(self, age: Array, state: pj.Record, choice: pj.Record, shock: pj.Record) -> dict:
            later = super().step(age, state, choice, shock)
            return later | {"wealth": later["wealth"] - 0.02 * jnp.maximum(later["wealth"] - 10, 0)}

    if name == "wealth_tax":
        return pj.load_model("blake_wright_zhang", {"model": Taxed.kind})
    return Retiree() if name == "retiree" else example(name)


def waits(name: str) -> None:
    """The first call and the warm one at default settings. To time another version, put it on PYTHONPATH."""
    model, started = timed_model(name), time.perf_counter()
    best = jax.block_until_ready(pj.solve(model))
    first, warm = time.perf_counter() - started, best_time(lambda: pj.solve(model), 9 if name == "retiree" else 1)[0]
    print(f"{name}: {best.value:.6f} ± {best.error:.6f}, {first:.1f} s, warm {warm:.3f} s, {peak_gigabytes():.2f} GB")
    if name == "two_accounts":
        paths = pj.evaluate(model, best.rule, pj.MonteCarlo(paths=200_000))
        print(f"  on paths {paths.value:.5f} ± {paths.error:.5f}")


if __name__ == "__main__":
    each = {name: partial(waits, name) for name in ("retiree", "two_accounts", "wealth_tax")}
    run_parts(__doc__, {"baseline": baseline, "scaling": scaling, **each})
