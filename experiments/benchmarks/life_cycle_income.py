"""The life-cycle solver beside HARK's `PortfolioConsumerType`, on the config cocco_gomes_maenhout, at equal accuracy.

    pip install ".[hark]"
    python experiments/benchmarks/life_cycle_income.py

There are two levels of accuracy against the table below: that of our default grid, and a rough one. At each, HARK has
about the fewest nodes and points with which it met that level.
"""

import argparse
import json
import subprocess
import sys
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from life_cycle import fastest

CONFIG = Path(__file__).parents[2] / "configs" / "cocco_gomes_maenhout.toml"
PENSION = 0.68212
AGES, CASH = (20, 45, 65, 80), np.array([2.0, 4.0, 10.0])  # in permanent salaries, and at 80 in the last of them
# From an independent solver: the value iteration that tests/life_cycle/test_income.py describes gives them.
CONSUMPTION = [[0.8138, 0.9183, 1.1837], [0.6125, 0.7117, 0.9781], [0.8056, 0.9346, 1.2417], [0.8656, 1.0357, 1.462]]
SHARES = [[1, 0.971, 0.511], [1, 0.719, 0.406], [1, 0.823, 0.465], [1, 0.693, 0.381]]


class Level(NamedTuple):
    """The largest misses that are allowed, and the settings with which each library meets them."""

    consumption: float
    share: float
    hark: tuple[tuple[int, int, int], int, int]
    points: int | None


LEVELS = {
    "default": Level(3e-4, 2.5e-3, ((5, 5, 5), 300, 21), None),
    "rough": Level(1e-3, 5e-3, ((5, 5, 3), 150, 16), 40),
}


def misses(policy: Callable[[int, np.ndarray], Any]) -> dict[str, float]:
    """The largest gaps from the table, given consumption and the share for an age and cash, per unit of income."""
    units = np.where(np.array(AGES) > 65, PENSION, 1.0)
    consumption, shares = np.swapaxes([policy(age, CASH / unit) for age, unit in zip(AGES, units, strict=True)], 0, 1)
    gaps = consumption * units[:, None] / CONSUMPTION - 1
    return {"consumption": np.abs(gaps).max(), "share": np.abs(shares - SHARES).max()}


def hark_agent(config: dict[str, Any], nodes: tuple[int, int, int], points: int, shares: int) -> Any:
    """HARK's model of `config`, with Gauss-Hermite `nodes` for the return and the permanent and transitory shocks."""
    from HARK.ConsumptionSaving.ConsPortfolioModel import PortfolioConsumerType, init_portfolio
    from HARK.distributions import DiscreteDistribution, DiscreteDistributionLabeled

    def normal(count: int) -> tuple[np.ndarray, np.ndarray]:
        shocks, weights = np.polynomial.hermite_e.hermegauss(count)
        return shocks, weights / weights.sum()

    def income(permanent: tuple[np.ndarray, np.ndarray], transitory: tuple[np.ndarray, np.ndarray]) -> Any:
        logs = salary["unhedgeable_volatility"] * permanent[0], salary["transitory_volatility"] * transitory[0]
        atoms = np.exp(np.reshape(np.meshgrid(*logs, indexing="ij"), (2, -1)))
        chances = np.outer(permanent[1], transitory[1]).ravel()
        return DiscreteDistributionLabeled(pmv=chances, atoms=atoms, var_names=["PermShk", "TranShk"])

    salary, (market, permanent, transitory) = config["salary"], map(normal, nodes)
    profile = np.exp(np.polynomial.polynomial.polyval(np.arange(20, 66), salary["career"]["coefficients"]))
    incomes = [income(permanent, transitory) for _ in range(45)] + [income(normal(1), normal(1)) for _ in range(35)]
    constructors = init_portfolio["constructors"] | {
        "RiskyDstn": lambda: DiscreteDistribution(market[1], 1.06 + 0.157 * market[0]),
        "IncShkDstn": lambda: incomes,
        "PermShkDstn": lambda: [shocks.make_univariate(0) for shocks in incomes],
        "TranShkDstn": lambda: [shocks.make_univariate(1) for shocks in incomes],
    }
    return PortfolioConsumerType(
        constructors=constructors,
        T_cycle=80,
        CRRA=10.0,
        DiscFac=0.96,
        Rfree=[1.02] * 80,
        LivPrb=[1 - death for death in config["mortality"]["qx"]],
        PermGroFac=[*(profile[1:] / profile[:-1]), PENSION] + [1.0] * 34,
        RiskyAvg=1.06,
        RiskyStd=0.157,
        aXtraCount=points,
        aXtraMax=100.0,
        ShareCount=shares,
    )


def hark(level: Level) -> dict[str, float]:
    """HARK's warm solve."""
    agent = hark_agent(tomllib.loads(CONFIG.read_text(encoding="utf-8")), *level.hark)
    agent.solve()

    def policy(age: int, cash: np.ndarray) -> Any:
        return agent.solution[age - 20].cFuncAdj(cash), agent.solution[age - 20].ShareFuncAdj(cash)

    return {"solve": fastest(agent.solve, 2)} | misses(policy)


def ours(level: Level) -> dict[str, float]:
    """Our warm solve, in float64."""
    import jax

    import pensionjax as pj

    jax.config.update("jax_enable_x64", True)
    model, grid = pj.load_model("cocco_gomes_maenhout"), pj.Grid(points=level.points)
    rule = pj.solve(model, grid).rule

    def policy(age: int, cash: np.ndarray) -> Any:
        return jax.vmap(lambda cash: rule(pj.life_cycle.State(age, cash - 1, 1.0)))(cash)[:2]

    return {"solve": fastest(lambda: jax.block_until_ready(pj.solve(model, grid)), 30)} | misses(policy)


def main() -> None:
    """Print the comparison."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--part", choices=("hark", "ours"), help="run one part alone and print its figures as JSON")
    parser.add_argument("--hark-python", default=sys.executable, help="the Python that has HARK, if it is another")
    arguments = parser.parse_args()
    if arguments.part is not None:
        print(json.dumps([(hark if arguments.part == "hark" else ours)(level) for level in LEVELS.values()]))
        return
    if subprocess.run([arguments.hark_python, "-c", "import HARK"], capture_output=True).returncode:
        sys.exit('HARK is not installed. In the clone, run: pip install ".[hark]"')
    results = (
        json.loads(subprocess.check_output([python, __file__, "--part", part], text=True).splitlines()[-1])
        for python, part in ((arguments.hark_python, "hark"), (sys.executable, "ours"))
    )
    for (name, level), theirs, mine in zip(LEVELS.items(), *results, strict=True):
        print(f"\n{f'At {name} accuracy':44}{'HARK':>10}{'pensionjax':>12}{'ratio':>8}")
        label, ratio = "Warm solve, s" + " (target 50x)" * (name == "default"), theirs["solve"] / mine["solve"]
        print(f"{label:44}{theirs['solve']:10.3f}{mine['solve']:12.4f}{ratio:8.1f}")
        for key, limit in (("consumption", level.consumption), ("share", level.share)):
            print(f"{f'Largest miss in {key} (at most {limit})':44}{theirs[key]:10.6f}{mine[key]:12.6f}")
            if max(theirs[key], mine[key]) > limit:
                sys.exit("The two are not at equal accuracy, so the times cannot be compared.")


if __name__ == "__main__":
    main()
