"""The general grid beside two packages for such models: dcegm, and pylcm, which needs Python 3.12 or later."""

import dataclasses
import time
from functools import partial
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from problem import example
from scipy.stats import binom
from timing import best_time, run_parts

import pensionjax as pj

WEALTHS = np.linspace(50, 300, 26)


def dcegm_solution(points: int) -> tuple[float, Array]:
    """The warm time of `retirement_choice` in dcegm, and its values at `WEALTHS`."""
    import dcegm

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
    count = len(WEALTHS)
    start = {"period": np.zeros(count, int), "lagged_choice": np.zeros(count, int), "assets_begin_of_period": WEALTHS}
    seconds = best_time(lambda: solve(numbers).value, 7)[0]
    return seconds, jnp.nanmax(solve(numbers).choice_values_for_states(start), axis=1)


def beside_dcegm() -> None:
    """The warm time to each mean error in the value of `retirement_choice`, over a range of first wealths."""
    model = example("retirement_choice")

    def ours(points: int, scan: int) -> tuple[float, Array]:
        seconds, best = best_time(partial(pj.solve, model, pj.Grid(points=points, scan=scan)), 7)
        return seconds, jax.vmap(lambda cash: best.rule.value(model.state(1, cash=cash)))(WEALTHS)

    exact, quickest = ours(8001, 128)[1], {}
    runs = [("pensionjax", size, partial(ours, *size)) for size in ((65, 8), (129, 8), (193, 12), (385, 16), (641, 20))]
    runs += [
        ("dcegm", points, partial(dcegm_solution, points)) for points in (129, 193, 257, 385, 513, 769, 1001, 1501)
    ]
    for name, size, run in runs:
        seconds, values = run()
        error = float(jnp.mean(jnp.abs(values - exact)))
        print(f"  {name} {size}: {seconds:.4f} s, off by {error:.6f}", flush=True)
        for level in (1e-3, 1e-4):
            quickest[name, level] = min(quickest.get((name, level), np.inf), seconds if error <= level else np.inf)
    for level in (1e-3, 1e-4):
        print(f"To {level}: {quickest['pensionjax', level]:.4f} s against {quickest['dcegm', level]:.4f} s")


def rouwenhorst(persistence: float, volatility: float, levels: int) -> tuple[np.ndarray, np.ndarray]:
    """The levels and the transitions of a chain with an autoregression's conditional means and variances."""
    stay, others = (1 + persistence) / 2, levels - 1
    rows = [
        np.convolve(binom.pmf(np.arange(up + 1), up, stay), binom.pmf(np.arange(levels - up), others - up, 1 - stay))
        for up in range(levels)
    ]
    return np.linspace(-1, 1, levels) * volatility * np.sqrt(others / (1 - persistence**2)), np.array(rows)


def pylcm_solver(model: Any, points: int, levels: int, shares: int) -> Any:
    """`persistent_income` in pylcm. Shocks there move only discrete states, so the last share and return are such."""
    vars(jax)["util"] = SimpleNamespace(safe_zip=zip, unzip2=lambda pairs: zip(*pairs, strict=True))  # JAX dropped it
    import lcm
    from lcm.entry_point import get_lcm_function

    def codes(count: int) -> Any:
        return lcm.DiscreteGrid(dataclasses.make_dataclass("Codes", [(f"n{i}", int, i) for i in range(count)]))

    power, beta = float(model.preferences.risk_power), float(model.preferences.discount)
    z, moves = rouwenhorst(float(model.persistence), float(model.volatility), levels)
    variance, chances = np.log(1 + (0.17 / 1.05) ** 2), np.array([1, 4, 1]) / 6
    equity = jnp.asarray(1.05 * np.exp(np.sqrt(3 * variance) * np.array([-1, 0, 1]) - variance / 2))

    def cash(saved: Array, held: Array, market: Array, level: Array, _period: int) -> Array:
        wealth = (saved - 0.5) * (1.01 + held / (shares - 1) * (equity[market] - 1.01))  # shifted, for a log grid
        return wealth + model.cash(25 + _period, pj.Record(wealth=0.0, z=jnp.asarray(z)[level]))

    functions = {
        "cash": cash,
        "spending_constraint": lambda rate: rate > 0,  # it needs one
        "utility": lambda cash, rate, share: (rate * cash) ** power / power,
        "next_saved": lambda cash, rate: 0.5 + (1 - rate) * cash,
        "next_held": lambda share: share,
        "next_market": lcm.mark.stochastic(lambda _period: None),
        "next_level": lcm.mark.stochastic(lambda level, _period: None),
    }
    actions = {"rate": lcm.LogspaceGrid(start=0.02, stop=1, n_points=points), "share": codes(shares)}
    states = {"held": codes(shares), "market": codes(3), "level": codes(levels)}
    states["saved"] = lcm.LogspaceGrid(start=0.5, stop=80, n_points=points)
    theirs = lcm.Model(n_periods=66, functions=functions, actions=actions, states=states)
    solve, numbers = get_lcm_function(theirs, targets="solve", debug_mode=False)
    by_age = np.where(np.arange(25, 91)[:, None] < 64, moves[:, None], np.eye(levels)[:, None])
    numbers |= {"beta": beta, "shocks": {"market": jnp.tile(chances, (66, 1)), "level": jnp.asarray(by_age)}}
    return lambda: (power * solve(numbers)[0][0, 0, levels // 2, 0] / np.sum(beta ** np.arange(66))) ** (1 / power)


def beside_pylcm() -> None:
    """`persistent_income` under expected utility, which is all that pylcm has."""
    model = pj.replace(example("persistent_income"), {"preferences.eis": 0.2})
    exact = float(pj.solve(model, pj.Grid(tolerance=2e-6)).value)
    solvers = {"pensionjax": lambda: pj.solve(model).value, "pylcm": pylcm_solver(model, 60, 9, 3)}
    for name, solve in solvers.items():
        jax.clear_caches()
        started = time.perf_counter()
        error, first = float(solve()) / exact - 1, time.perf_counter() - started
        print(f"{name}: {first:.0f} s with compilation, {best_time(solve, 1)[0]:.2f} s warm, off by {error:.4%}")


if __name__ == "__main__":
    run_parts(__doc__, {"dcegm": beside_dcegm, "pylcm": beside_pylcm})
