"""Speed, memory and accuracy of the projection. Each part prints its figures beside its targets."""

import dataclasses
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize
from timing import best_time, peak_gigabytes, run_parts

import pensionjax as pj
from pensionjax import projection as pr

ASSETS = ("stock", "small_cap", "property", "bond", "cash")
MEANS, DEVIATIONS = np.array([0.06, 0.07, 0.04, 0.02, 0.005]), np.array([0.18, 0.26, 0.13, 0.07, 0.015])
WORKING, YEARS, FEE, PAID_IN, WITHDRAWAL = 35, 60, 0.004, 0.12, 0.4


def gross_returns(scenarios: int, seed: int = 0) -> np.ndarray:
    """Made-up scenarios with one common factor, shape (scenarios, years, assets)."""
    random = np.random.default_rng(seed)
    logs = random.standard_normal((scenarios, YEARS, len(ASSETS)))
    logs[..., 1:3] = 0.8 * logs[..., 1:3] + 0.6 * logs[..., :1]
    logs *= DEVIATIONS
    logs += np.log1p(MEANS) - DEVIATIONS**2 / 2
    return np.exp(logs, out=logs)


def account(scenarios: pr.Scenarios) -> pr.Model:
    """35 years of saving and 25 of level withdrawals, judged by the shortfall of the surplus below 2."""
    ages: dict[str, Any] = {"entry_age": 30, "retirement_age": 30 + WORKING, "final_age": 30 + YEARS}
    return pr.Model(
        scenarios=scenarios,
        plan=pr.Plan(**ages, contribution_rate=PAID_IN, fee=FEE, withdrawal=WITHDRAWAL),
        objective=pr.Shortfall(outcome="surplus", target=2),
    )


def in_memory(returns: np.ndarray, held_out: float) -> pr.ScenarioSet:
    return pr.ScenarioSet(names=ASSETS, returns=returns, money="real", frequency="yearly", held_out=held_out)


def numpy_objective(returns: np.ndarray, growth: Any) -> float:
    """The account, vectorised over paths. `returns` has the shape (years, assets, paths) that suits NumPy best."""
    fund, unpaid = np.zeros((2, returns.shape[-1]))
    for year in range(YEARS):
        factor = growth(year, fund, returns[year])
        if year < WORKING:
            fund += PAID_IN
        else:
            paid = np.minimum(fund, WITHDRAWAL)
            unpaid += WITHDRAWAL - paid
            fund -= paid
        fund *= factor
        fund *= 1 - FEE
    return float(np.sqrt(np.mean(np.maximum(2 - (fund - unpaid), 0) ** 2)))


def by_table(rule: pr.Table) -> Any:
    """The growth of the fund under a table by age and funding level, in NumPy."""
    levels, to_come, needed = map(np.asarray, (rule.funding_levels, rule.funding.to_come, rule.funding.needed))
    tables = np.apply_along_axis(lambda w: np.interp(30 + np.arange(YEARS), rule.ages, w), 0, rule.weights)

    def growth(year: int, fund: np.ndarray, returns: np.ndarray) -> np.ndarray:
        place = np.interp((fund + to_come[year]) / needed[year], levels, np.arange(len(levels)))
        node = np.minimum(place.astype(int), len(levels) - 2)
        table = tables[year].T
        weights = table.take(node, axis=1) + (place - node) * np.diff(table).take(node, axis=1)
        return np.einsum("ap,ap->p", weights, returns)

    return growth


def scoring() -> None:
    """Path-steps a second, against NumPy on the same 100,000 scenarios."""
    returns = gross_returns(100_000)
    fitted = pj.solve(account(in_memory(returns[:4_000], 0.25)), pj.GradientAscent(rule="table", iterations=50)).rule
    model, by_year = account(in_memory(returns, 1)), np.ascontiguousarray(returns.transpose(1, 2, 0))
    path = pr.GlidePath(years_to_retirement=[20, 0], weights=[[0.5, 0.2, 0.2, 0.1, 0], [0.2, 0, 0.2, 0.4, 0.2]])
    weights = np.asarray(path.weights_at(model))
    cases = {
        "a table by age and funding level": (fitted, by_table(fitted)),
        "a glide path": (path.rule(model), lambda year, fund, returns: weights[year] @ returns),
    }
    for name, (rule, growth) in cases.items():
        ours, score = best_time(lambda rule=rule: pj.evaluate(model, rule), 5)
        theirs, value = best_time(lambda growth=growth: numpy_objective(by_year, growth), 5)
        rates = [len(returns) * YEARS / seconds / 1e6 for seconds in (ours, theirs)]
        print(
            f"Scoring {name}: {rates[0]:.0f} million path-steps a second, NumPy {rates[1]:.0f}: "
            f"{theirs / ours:.1f} times (target 5). The values differ by {abs(score.value / value - 1):.0e}."
        )


def search() -> None:
    """The time to a given objective, against derivative-free search over the same glide path."""
    returns = gross_returns(16_384)
    model = account(in_memory(returns, 0.5))
    sides = (model.scenarios.numbers(np.arange(8_192), training) for training in (True, False))
    fitting, held_out = (np.ascontiguousarray(returns[np.asarray(rows)].transpose(1, 2, 0)) for rows in sides)

    def ascent(iterations: int) -> Any:
        """Small batches and long steps, which suit a rough answer. The time includes scoring the rule."""
        return pj.solve(
            model, pj.GradientAscent(rule="glide_path", iterations=iterations, paths=128, learning_rate=0.2)
        )

    best = pj.solve(model, pj.GradientAscent(rule="glide_path", iterations=1_000, paths=512))
    goal, ages = 1.01 * float(best.value), np.asarray(best.rule.ages)
    for iterations in (60, 120, 240, 480):
        started = time.perf_counter()
        if ascent(iterations).value <= goal:
            break
    else:
        raise SystemExit("Ascent did not come within 1% of the best.")
    cold, ours = time.perf_counter() - started, best_time(lambda: ascent(iterations))[0]
    print(f"Ascent comes within 1% of the best, {best.value:.4f}, in {ours:.2f} s ({cold:.1f} s with compiling).")
    between = np.array([np.interp(30 + np.arange(YEARS), ages, row) for row in np.eye(len(ages))]).T

    def objective(shares: np.ndarray, scenarios: np.ndarray = fitting) -> float:
        """Each asset takes a share of what those before it have left, as in the ascent."""
        shares = np.column_stack([np.clip(shares, 0, 1).reshape(len(ages), -1), np.ones(len(ages))])
        weights = between @ (shares * np.cumprod(np.column_stack([np.ones(len(ages)), 1 - shares[:, :-1]]), axis=1))
        return numpy_objective(scenarios, lambda year, fund, returns: weights[year] @ returns)

    equal = np.tile(1 / np.arange(len(ASSETS), 1, -1), len(ages))
    for method in ("COBYQA", "Powell", "Nelder-Mead"):
        seconds, reached = time_to_goal(objective, equal, method, lambda x: objective(x, held_out) <= goal)
        outcome, over = ("reaches it in", "") if reached else ("has not reached it after", "over ")
        print(f"SciPy's {method} {outcome} {seconds:.1f} s: {over}{seconds / ours:.0f} times (target 20).")


def time_to_goal(
    objective: Any, start: np.ndarray, method: str, is_reached: Any, most: float = 25
) -> tuple[float, bool]:
    """The seconds of search until a new best point `is_reached`, without the time of asking that."""
    began, least = time.perf_counter(), np.inf

    def watched(point: np.ndarray) -> float:
        nonlocal began, least
        value, paused = objective(point), time.perf_counter()
        reached, least = value < least and is_reached(point), min(value, least)
        began += time.perf_counter() - paused
        if reached or time.perf_counter() - began > most:
            raise TimeoutError(reached)
        return value

    options = {"initial_tr_radius": 0.2} if method == "COBYQA" else {"adaptive": True} if method != "Powell" else {}
    try:
        optimize.minimize(watched, start, method=method, bounds=[(0, 1)] * len(start), options=options)
    except TimeoutError as stop:
        return time.perf_counter() - began, stop.args[0]
    return time.perf_counter() - began, False


def from_disk(folder: str, scenarios: int) -> pr.Scenarios:
    """A file of so many scenarios, written a block at a time, and read."""
    path, block = Path(folder) / f"{scenarios}.npy", 10_000
    with path.open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (scenarios, YEARS, len(ASSETS))}
        np.lib.format.write_array_header_1_0(file, header)
        for seed in range(scenarios // block):
            gross_returns(block, seed).astype(np.float32).tofile(file)
    started = time.perf_counter()
    found = pj.io.read_scenarios(path, columns=ASSETS, values="gross", money="real", frequency="yearly")
    print(f"{scenarios:,} scenarios load in {time.perf_counter() - started:.1f} s.")
    return found


def scale() -> None:
    """Memory in training on 100,000 scenarios, and the time to score ten times as many from disk."""
    with tempfile.TemporaryDirectory() as folder:
        small = from_disk(folder, 100_000)
        rule = pj.solve(account(small), pj.GradientAscent(iterations=200, paths=1_024)).rule
        print(f"Loading and training peak at {peak_gigabytes():.2f} GB (target 2).")
        models = [account(dataclasses.replace(each, held_out=1)) for each in (small, from_disk(folder, 1_000_000))]
        few, many = (best_time(lambda model=model: pj.evaluate(model, rule), 2)[0] for model in models)
        print(
            f"Scoring takes {few:.2f} s, and {many:.2f} s for ten times as many: {many / few:.1f} times (target 12). "
            f"The peak is {peak_gigabytes():.2f} GB."
        )


def references() -> None:
    """`target_date` against dynamic programming in wealth, as tests/projection/test_fitting.py describes it."""
    cases = [
        ({"kind": "shortfall", "target": 70}, 18.457, 0.5),
        ({"kind": "mean_cvar", "level": 0.05, "mean_weight": 0.25}, 50.237, 1),
        ({"kind": "loss_aversion", "target": 55, "aversion": 2.25, "curvature": 0.88}, 10.603, 0.5),
    ]
    for objective, reference, tolerance in cases:
        study, started = pj.load_config("target_date", {"objective": objective}), time.perf_counter()
        fit = pj.solve(study.model, study.method)
        print(
            f"{objective['kind']}: {fit.value:.3f} ± {fit.error:.3f}, {abs(fit.value / reference - 1):.2%} from "
            f"{reference} (target {tolerance}%), in {time.perf_counter() - started:.0f} s with compiling (target 60)."
        )


if __name__ == "__main__":
    run_parts(__doc__, {"scoring": scoring, "search": search, "scale": scale, "references": references})
