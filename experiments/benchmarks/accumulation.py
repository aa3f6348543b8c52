"""Times the accumulation model, in float64, beside a plain vectorised NumPy simulator of the same member."""

import itertools
import time
from typing import Any

import jax
import numpy as np
from timing import best_time, peak_gigabytes, run_parts

import pensionjax as pj

STEPS = 240
TARGET_ERROR = 2e-4
UNHEDGEABLE = {"salary.unhedgeable_volatility": 0.05}


def numpy_simulator(model: Any, paths: int) -> tuple[float, float]:
    """The certainty equivalent of ten-year lifestyling into bonds, and its relative standard error."""
    p = {key: np.asarray(value) for key, value in pj.parameters(model).items()}
    generator, length = np.random.default_rng(0), p["plan.horizon"] / STEPS
    salary, unspanned, price = p["salary.exposure"], p["salary.unhedgeable_volatility"], p["market.price_of_risk"]
    paid, decay = p["plan.contribution_rate"] * length / 2, np.exp(-p["market.rate.reversion"] * length)
    wealth, rate, mean = np.zeros(paths), np.full(paths, p["market.rate.initial"]), p["market.rate.mean"]
    for step in range(STEPS):
        stock = min(1.0, (p["plan.horizon"] - (step + 0.5) * length) / 10)
        exposure = np.array([1 - stock, stock]) @ p["market.volatility"] - salary
        drift = salary @ price + exposure @ (price - salary) + (unspanned**2 - exposure @ exposure) / 2
        shocks = generator.standard_normal((3, paths))
        noise = (np.sqrt(length) * np.append(exposure, -unspanned)) @ shocks
        wealth = (wealth + paid) * np.exp(drift * length + noise) + paid
        rate = mean + (rate - mean) * decay + (np.sqrt(decay * length) * p["market.rate.volatility"]) @ shocks[:2]
    power = 1 - p["preferences.risk_aversion"]
    utilities = (wealth * np.exp(p["annuity.duration"] * rate - p["annuity.level"])) ** power
    return utilities.mean() ** (1 / power), utilities.std() / utilities.mean() / abs(power) / np.sqrt(paths)


def simulators() -> None:
    """Path-steps a second, and the time to a given standard error."""
    study = pj.load_config("cairns_vasicek", UNHEDGEABLE)
    model, rule = study.model, study.strategies["B-10"].rule(study.model)
    # NumPy gets the batch that suits it best.
    trials = {paths: best_time(lambda n=paths: numpy_simulator(model, n), 2) for paths in (10_000, 100_000)}
    plain_speed = max(paths * STEPS / seconds for paths, (seconds, _) in trials.items())
    plain_value, plain_error = trials[100_000][1]
    seconds, _ = best_time(lambda: pj.simulate(model, rule, paths=400_000, steps=STEPS))
    speed = 400_000 * STEPS / seconds
    print(f"Million path-steps a second: {speed / 1e6:.1f}, NumPy {plain_speed / 1e6:.1f}: {speed / plain_speed:.1f}x")

    plain_paths = 100_000 * (plain_error / TARGET_ERROR) ** 2
    plain_seconds = plain_paths * STEPS / plain_speed
    paths = 1_024  # fewer would make the standard error itself unreliable
    while (
        score := pj.evaluate(model, rule, pj.MonteCarlo(paths=paths))
    ).error > TARGET_ERROR * score.certainty_equivalent:
        paths *= 2
    seconds, _ = best_time(lambda: pj.evaluate(model, rule, pj.MonteCarlo(paths=paths)))
    print(
        f"To a standard error of {TARGET_ERROR:.2%}: {seconds:.4f} s ({paths:,} paths), NumPy {plain_seconds:.1f} s "
        f"({plain_paths:,.0f} paths, scaled from 100,000): {plain_seconds / seconds:,.0f}x"
    )
    print(
        f"  grid {pj.evaluate(model, rule).certainty_equivalent:.6f}, "
        f"ours {score.certainty_equivalent:.6f} ± {score.error:.6f}, "
        f"NumPy {plain_value:.6f} ± {plain_value * plain_error:.6f}"
    )


def grids() -> None:
    """Table 1 of Cairns, Blake and Dowd, and the grids in one and two dimensions."""
    study = pj.load_config("cairns_vasicek")

    def table() -> list[jax.Array]:
        cells = []
        for aversion, horizon in itertools.product((0.99, 6, 12), (20, 40)):
            model = pj.replace(study.model, {"preferences.risk_aversion": aversion, "plan.horizon": horizon})
            optimum = pj.solve(model)
            cells += [pj.cost(model, strategy, optimum=optimum).percent for strategy in study.strategies.values()]
        return cells

    seconds, cells = best_time(table)
    print(f"All {len(cells)} cells of Table 1: {seconds:.2f} s")
    model = pj.replace(study.model, UNHEDGEABLE)
    rate = pj.CIR(initial=0.06, mean=0.06, reversion=0.25, volatility=[-0.02, 0])
    life = {"annuity": pj.accumulation.LifeAnnuity(), "mortality": pj.PMA92(), "market.rate": rate}
    for name, case, method in (
        ("wealth", model, pj.Grid()),
        ("wealth and rate", model, pj.Grid(rate_points=25)),
        ("wealth and rate, CIR with a life annuity", pj.replace(model, life), pj.Grid()),
    ):
        seconds, solution = best_time(lambda case=case, method=method: pj.solve(case, method))
        print(f"Grid in {name}: {seconds:.3f} s, {solution.certainty_equivalent:.6f} ± {solution.error:.6f}")


def many_paths() -> None:
    """Ten million monthly paths of twenty years, and this process's peak memory."""
    study = pj.load_config("cairns_vasicek", UNHEDGEABLE)
    started = time.perf_counter()
    jax.block_until_ready(pj.simulate(study.model, study.strategies["B-10"], paths=10_000_000, steps=STEPS))
    print(f"10,000,000 paths of {STEPS} steps: {time.perf_counter() - started:.0f} s, peak {peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    run_parts(__doc__, {"simulators": simulators, "grids": grids, "memory": many_paths})
