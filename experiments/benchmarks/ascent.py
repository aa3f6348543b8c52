"""How near does gradient ascent come to known optima, how long does it take, and is its `gap` true?

Each rule is valued again on fresh paths. Its gap should be no less than its distance from the optimum, within noise,
and no more than three times that plus 0.3% of the value.
"""

import functools
import time
import warnings
from typing import Any

import jax
from problem import example
from timing import run_parts

import pensionjax as pj

# An example, changes to it, and its optimum by backward induction in NumPy; for decumulation, by Forsyth's group.
CASES: dict[str, tuple[str, dict[str, Any], float]] = {
    "means_test": ("means_test", {}, 51.194),
    "persistent_income": ("persistent_income", {}, 0.86468),
    "retirement_choice": ("retirement_choice", {}, 38.786151),
    "retirement_choice_rich": ("retirement_choice", {"initial_wealth": 250}, 42.896618),
    "ratchet": ("ratchet", {}, 4.54253),
    "guarantee": ("guarantee", {}, 100.004),
    "guarantee_volatile": ("guarantee", {"volatility": 0.3, "fee": 0.02933}, 100.004),
    "habit": ("habit", {}, 2.27471),
    "habit_difference": ("habit", {"form": "difference"}, 2.42282),
    "retirement": ("retirement", {}, 66.0517),
    "retirement_taste": ("retirement", {"taste": 0.3}, 66.4247),
    "couple": ("couple", {}, 48.76),
    "decumulation_0.5": ("decumulation", {"weight": 0.5}, 1607.3),
    "decumulation_1": ("decumulation", {}, 1568.5),
    "decumulation_3": ("decumulation", {"weight": 3}, 1569.7),
}
CUT_SHORT = (10, 100)  # iterations


def shortfall(model: Any, fit: pj.Fit, optimum: float, paths: int) -> str:
    """The distance, its standard error and the gap, in percent of the optimum."""
    score = pj.evaluate(model, fit.rule, pj.MonteCarlo(paths=paths), key=jax.random.key(2026))
    short, error = 100 * (1 - score.value / optimum), 100 * score.error / optimum
    if fit.gap is None:
        return f"{short:.3f} ± {error:.3f}, no gap"
    gap = 100 * fit.gap / optimum
    is_true = short - 2 * error <= gap <= 3 * (max(short, 0) + 2 * error) + 0.3
    return f"{short:.3f} ± {error:.3f}, gap {gap:.3f}{'' if is_true else ' (WRONG)'}"


def case(name: str) -> None:
    """One row: the default fit in a fresh process, and then fits that are cut short."""
    config, changes, optimum = CASES[name]
    model, began = example(config, changes), time.perf_counter()
    fit = jax.block_until_ready(pj.solve(model, pj.GradientAscent()))
    seconds, paths = time.perf_counter() - began, 2**25 // len(model.dates) * (1 if fit.gap is not None else 4)
    cells = [name, f"{seconds:.0f} s, {len(fit.trace):,} steps", shortfall(model, fit, optimum, paths)]
    warnings.filterwarnings("ignore", "The rule may fall short")
    for iterations in CUT_SHORT if fit.gap is not None else ():
        cells.append(shortfall(model, pj.solve(model, pj.GradientAscent(iterations=iterations)), optimum, paths // 8))
    print(" | ".join(cells), flush=True)


def many_models() -> None:
    """One fit over risk aversions from 2 to 8, against the grid at five of them."""
    model, key, began = example("means_test"), "preferences.risk_aversion", time.perf_counter()
    fit = jax.block_until_ready(pj.solve(model, pj.GradientAscent(over={key: (2, 8)})))
    print(f"One fit over risk aversions: {time.perf_counter() - began:.0f} s")
    for aversion in (2, 3.3, 5, 6.5, 8):
        own = pj.replace(model, {key: aversion})
        print(f"  at {aversion}: {100 * (1 - pj.evaluate(own, fit.rule).value / pj.solve(own).value):.3f}% short")


if __name__ == "__main__":
    run_parts(__doc__, {name: functools.partial(case, name) for name in CASES} | {"many_models": many_models})
