"""Whether the life cycle's stated errors are true, in 200 seeded cases across the legal ranges.

    python experiments/benchmarks/life_cycle_errors.py

A case passes if its value is within three stated errors of that on a grid eight times as fine, or if its status says
that it is not to be trusted. At most one case in twenty may be so flagged.
"""

import argparse
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import pensionjax as pj

FINE = pj.Grid(points=768)
TWO_ASSETS = {"market.equity_premium": [0.04, 0.01], "market.volatility": [0.2, 0.1], "market.correlation": 0.0}
# Each is compiled once for each grid. The number is its share of every twenty cases.
STRUCTURES: list[tuple[str, dict[str, Any], int]] = [
    ("blake_wright_zhang", {}, 7),
    ("liquid_saver", {}, 4),
    ("cocco_gomes_maenhout", {}, 4),
    (
        "blake_wright_zhang",
        {
            "annuity.kind": "gradual",
            "preferences.survival": "outside",
            "preferences.bequest_threshold": 1.0,
            "plan.state_pension": 0.3,
            "market.shocks": "lognormal",
        },
        4,
    ),
    ("liquid_saver", TWO_ASSETS | {"plan.entry_age": 45, "plan.final_age": 85}, 1),
]


class Case(NamedTuple):
    """A model, and what was changed in its config to make it."""

    config: str
    changes: dict[str, Any]
    model: Any


def _draw(model: Any, random: np.random.Generator) -> dict[str, Any]:
    """New values for every parameter that `model` has, of which some may not be legal together."""

    def spread(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    def sometimes(value: float, otherwise: float = 0.0) -> float:
        return value if random.random() < 0.5 else otherwise

    assets, aversion = model.market.equity_premium.shape, spread(0.3, 25)
    values = {
        "preferences.risk_aversion": aversion,
        "preferences.eis": spread(0.05, 2.5) if random.random() < 0.75 else 1 / aversion,
        "preferences.discount": random.uniform(0.8, 0.995),
        "preferences.bequest": sometimes(spread(0.05, 5)),
        "preferences.bequest_threshold": spread(0.05, 10),
        "market.risk_free_rate": random.uniform(-0.01, 0.06),
        "market.equity_premium": random.uniform(-0.01, 0.09, assets),
        "market.volatility": random.uniform(0.05, 0.35, assets),
        "market.correlation": random.uniform(-0.6, 0.9),
        "salary.growth": random.uniform(-0.01, 0.04),
        "salary.exposure": sometimes(random.uniform(-0.05, 0.1)),
        "salary.unhedgeable_volatility": random.uniform(0, 0.15),
        "salary.transitory_volatility": random.uniform(0, 0.4),
        "salary.unemployment_probability": sometimes(spread(0.001, 0.1)),
        "salary.unemployment_income": sometimes(random.uniform(0.05, 0.7)),
        "plan.initial_wealth": sometimes(spread(0.01, 100)),
        "plan.min_contribution_rate": 0.0 if model.plan.liquid else sometimes(random.uniform(0, 0.1)),
        "plan.max_contribution_rate": sometimes(random.uniform(0.1, 0.5), 1.0),
        "plan.employer_contribution_rate": sometimes(random.uniform(0, 0.15)),
        "plan.fee": sometimes(random.uniform(0, 0.02)),
        "plan.state_pension": random.uniform(0, 1),
        "annuity.loading": sometimes(random.uniform(0, 0.3)),
        "mortality.multiplier": spread(0.5, 2),
    }
    return {key: np.round(value, 4).tolist() for key, value in values.items() if key in pj.parameters(model)}


def cases(count: int, seed: int = 0) -> Iterator[Case]:
    """`count` legal models. The first few do not depend on `count`."""
    bases = [(name, fixed, pj.load_model(name, fixed)) for name, fixed, _ in STRUCTURES]
    turns = [base for base, (*_, share) in zip(bases, STRUCTURES, strict=True) for _ in range(share)]
    for number in range(count):
        (name, fixed, base), random = turns[number % len(turns)], np.random.default_rng([seed, number])
        while True:
            changes = _draw(base, random)
            try:
                yield Case(name, fixed | changes, pj.replace(base, changes))
                break
            except pj.ParameterError:
                continue


class Verdict(NamedTuple):
    """The status of a case, its stated relative error, and its miss in stated errors."""

    status: pj.Status
    stated: float
    miss: float


_solve = jax.jit(pj.solve)  # under jit, a failure is a status


def judge(model: Any) -> Verdict:
    """Compare the default grid with the fine one. The miss is NaN if only the fine one fails."""
    usual, fine = _solve(model), _solve(model, FINE)
    miss = abs(usual.value - fine.value) / usual.error
    return Verdict(pj.Status(int(usual.status)), float(usual.error / usual.value), float(miss))


def main() -> None:
    """Print every case that is missed or flagged, and the totals."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    verdicts = []
    for number, case in enumerate(cases(arguments.cases, arguments.seed)):
        verdicts.append(verdict := judge(case.model))
        if not verdict.miss <= 3:
            print(f"{number}: {verdict.status.name}, stated {verdict.stated:.1e}, missed by {verdict.miss:.1f} times")
            print(f"    {case.config} {case.changes}")
    stated, misses = np.array([v[1:] for v in verdicts if v.status == pj.Status.OK]).T
    missed, flagged = int(np.sum(~(misses <= 3))), len(verdicts) - len(misses)
    print(f"Beyond three stated errors: {missed} of {len(verdicts)} (target 0); the worst is {np.nanmax(misses):.2f}")
    print(f"Flagged as not to be trusted: {flagged} (at most {len(verdicts) // 20})")
    print(f"Stated relative error: median {np.median(stated):.1e}, largest {stated.max():.1e}")
    print(f"True relative error: median {np.nanmedian(stated * misses):.1e}, largest {np.nanmax(stated * misses):.1e}")
    sys.exit(missed > 0 or flagged > len(verdicts) // 20)


if __name__ == "__main__":
    main()
