"""The general grid: beside a search over decisions and dcegm, on ten times the points, and on three states."""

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


def example(name: str) -> Any:
    """One of the example problems."""
    sys.path.insert(0, str(EXAMPLES))
    __import__(name)
    return pj.load_model(EXAMPLES / f"{name}.toml")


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
    small, large = (best_time(partial(pj.solve, model, pj.Grid(points=points)), 2)[0] for points in (65, 651))
    print(f"Ten times the points: {large:.2f} s against {small:.2f} s, a ratio of {large / small:.1f} (target 12)")


def beside_dcegm() -> None:
    """`retirement_choice` by the general grid and by the package dcegm, which is written for that kind of model."""
    try:
        import dcegm
    except ImportError:
        print("dcegm is not installed: it comes with the extra `rivals`.")
        return
    model = example("retirement_choice")
    exact = float(pj.solve(model).value)

    def theirs(points: int) -> tuple[float, Array]:
        savings = {"assets_end_of_period": 550 * np.linspace(0, 1, points) ** 2}
        solve = dcegm.setup_model(
            model_config={"n_periods": 20, "choices": [0, 1], "continuous_states": savings, "n_quad_points": 1},
            model_specs={},
            utility_functions={
                "utility": lambda consumption, choice: jnp.log(consumption) - (choice == 0),
                "marginal_utility": lambda consumption: 1 / consumption,
                "inverse_marginal_utility": lambda marginal_utility: 1 / marginal_utility,
            },
            utility_functions_final_period={
                "utility": lambda wealth, choice: jnp.log(wealth) - (choice == 0),
                "marginal_utility": lambda wealth: 1 / wealth,
            },
            budget_constraint=lambda lagged_choice, asset_end_of_previous_period: jnp.maximum(
                asset_end_of_previous_period + 20 * (lagged_choice == 0), 1e-3
            ),
            state_space_functions={"state_specific_choice_set": lambda lagged_choice: np.arange(lagged_choice, 2)},
        ).get_solve_func()
        numbers = {"discount_factor": 0.98, "interest_rate": 0.0, "taste_shock_scale": 1e-12}
        numbers |= {"income_shock_std": 0.0, "income_shock_mean": 0.0}
        start = {"period": np.array([0]), "lagged_choice": np.array([0]), "assets_begin_of_period": np.array([150.0])}
        seconds = best_time(lambda: solve(numbers).value)[0]
        return seconds, jnp.nanmax(solve(numbers).choice_values_for_states(start))

    for points in (65, 257, 1001):
        ours = best_time(partial(pj.solve, model, pj.Grid(points=points, scan=16 if points < 1001 else None)))
        for name, (seconds, value) in {"pensionjax": (ours[0], ours[1].value), "dcegm": theirs(points)}.items():
            print(f"retirement_choice, {points} points, {name}: {seconds:.4f} s, off by {abs(value - exact):.6f}")


def three_states() -> None:
    """`two_accounts`, with compilation, and its rule's value on simulated paths."""
    model, started = example("two_accounts"), time.perf_counter()
    best = jax.block_until_ready(pj.solve(model))
    print(f"two_accounts: {time.perf_counter() - started:.0f} s (target 120), {peak_gigabytes():.2f} GB (target 2)")
    paths = pj.evaluate(model, best.rule, pj.MonteCarlo(paths=100_000))
    print(f"  grid {best.value:.5f} ± {best.error:.5f}, simulation {paths.value:.5f} ± {paths.error:.5f}")


if __name__ == "__main__":
    run_parts(__doc__, {"baseline": baseline, "scaling": scaling, "dcegm": beside_dcegm, "three_states": three_states})
