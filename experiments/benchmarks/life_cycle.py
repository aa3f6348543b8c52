"""The life-cycle solver beside HARK's `PortfolioConsumerType` and a Numba solver, on liquid_saver, at equal accuracy.

    pip install ".[hark]"
    python experiments/benchmarks/life_cycle.py

Each runs in a fresh process. "Whole process" is the time from its launch until it has imported, built the model, solved
it and simulated four series of 10,000 lives once. A cache is empty, or filled by a run with another risk aversion;
HARK keeps whatever its installation has cached. All must meet the table below.
"""

import argparse
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np

LIVES, RISK_AVERSION = 10_000, 5.0
LIMITS = {"consumption": 5e-4, "share": 2e-3}
SERIES = ("wealth", "income", "consumption", "equity_share")  # those that the Numba solver records
ROUNDS = 3  # the programs take turns, and each one's best counts
MATCHED_POINTS = 64  # where our largest miss in consumption is HARK's
NUMBA_SIZES = {"points": 20, "return_nodes": 3, "income_nodes": 3}  # and where the Numba solver's is
SWEPT = np.linspace(3, 8, 200)  # risk aversions
DIFFERENCES = 17  # solves, for central differences in the Numba solver's eight parameters
ROWS = {
    "jit": "Warm jit of the value and the rule",
    "solve": "Warm solve, with its error estimate",
    "default": "The same on the default grid",
    "sweep": f"Warm sweep of {len(SWEPT)} risk aversions",
    "gradient": f"Warm value and gradient, or {DIFFERENCES} solves",
    "bare": "Warm simulation of four series",
    "simulate": "The same with every series, and the value",
    "empty": "Whole process, empty cache",
    "finished": "Whole process, filled cache",
}
AGES, CASH = (25, 45, 64, 80), np.array([1.5, 3.0, 10.0, 30.0])
# HARK 0.17.2 with 11 × 11 Gauss-Hermite nodes and 800 asset points.
CONSUMPTION = [
    [0.88868, 0.98380, 1.31666, 2.07605],
    [0.85373, 0.94411, 1.26934, 2.04801],
    [0.72042, 0.81664, 1.15456, 2.00643],
    [1.02368, 1.15177, 1.62591, 2.86220],
]
SHARES = [[1, 1, 0.76369, 0.43671], [1, 1, 0.73178, 0.41201], [1, 1, 0.62445, 0.35348], [1, 1, 0.63722, 0.34986]]


def fastest(job: Callable[[], Any], repeats: int) -> float:
    """The least time, in seconds, of several runs of a job. One that compiles it is never the least."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return min(times)


def misses(policy: Callable[[int], Any]) -> dict[str, float]:
    """The largest gaps from the table, given consumption and share at `CASH` for an age."""
    consumption, shares = np.swapaxes([policy(age) for age in AGES], 0, 1)
    return {"consumption": np.abs(consumption / CONSUMPTION - 1).max(), "share": np.abs(shares - SHARES).max()}


def hark(risk_aversion: float) -> dict[str, float]:
    """HARK with 5 × 7 Gauss-Hermite nodes, 200 asset points up to 100 and 26 share points."""
    from HARK.ConsumptionSaving.ConsPortfolioModel import PortfolioConsumerType, init_portfolio
    from HARK.distributions import DiscreteDistribution, DiscreteDistributionLabeled

    def lognormal(deviation: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        nodes, weights = np.polynomial.hermite_e.hermegauss(count)
        return weights / weights.sum(), np.exp(deviation * nodes - deviation**2 / 2)

    def income(deviation: float, count: int) -> Any:
        chances, shocks = lognormal(deviation, count)
        atoms = np.stack([shocks, np.ones(count)])
        return DiscreteDistributionLabeled(pmv=chances, atoms=atoms, var_names=["PermShk", "TranShk"])

    deviation = np.sqrt(np.log1p((0.2 / 1.06) ** 2))
    chances, returns = lognormal(deviation, 5)
    incomes = [income(0.1, 7) for _ in range(44)] + [income(0.0, 1) for _ in range(36)]
    constructors = init_portfolio["constructors"] | {
        "RiskyDstn": lambda: DiscreteDistribution(chances, 1.06 * returns),
        "IncShkDstn": lambda: incomes,
        "PermShkDstn": lambda: [shocks.make_univariate(0) for shocks in incomes],
        "TranShkDstn": lambda: [shocks.make_univariate(1) for shocks in incomes],
    }
    agent = PortfolioConsumerType(
        constructors=constructors,
        T_cycle=80,
        CRRA=risk_aversion,
        DiscFac=0.96,
        Rfree=[1.02] * 80,
        LivPrb=[1.0] * 80,
        PermGroFac=[1.02] * 44 + [0.68] + [1.0] * 35,
        RiskyAvg=1.06,
        RiskyStd=deviation,
        aXtraCount=200,
        aXtraMax=100.0,
        ShareCount=26,
        AgentCount=LIVES,
        T_sim=80,
        sim_common_Rrisky=False,
    )

    def simulate() -> None:
        agent.initialize_sim()
        agent.simulate()

    def policy(age: int) -> Any:
        return agent.solution[age - 20].cFuncAdj(CASH), agent.solution[age - 20].ShareFuncAdj(CASH)

    agent.solve()
    solved = time.time()
    simulate()
    finished = time.time()
    warm = {"solve": fastest(agent.solve, 2), "simulate": fastest(simulate, 2)}
    return {"solved": solved, "finished": finished} | warm | misses(policy)


def numba(risk_aversion: float) -> dict[str, float]:
    """A solver of this one model, with no derivatives and no estimate of its error."""
    import numba_life_cycle as rival

    def solve(aversion: float = risk_aversion) -> Any:
        return rival.solve(rival.Saver(risk_aversion=float(aversion)), **NUMBA_SIZES)

    policy = solve()
    solved = time.time()
    rival.simulate(policy, LIVES)
    finished = time.time()
    warm = {"solve": fastest(solve, 200), "simulate": fastest(lambda: rival.simulate(policy, LIVES), 20)}
    warm["sweep"] = fastest(lambda: [solve(aversion) for aversion in SWEPT], 3)
    warm |= dict.fromkeys(("jit", "default"), warm["solve"])
    warm |= {"gradient": DIFFERENCES * warm["solve"], "bare": warm["simulate"]}
    return {"solved": solved, "finished": finished} | warm | misses(lambda age: rival.decide(policy, age, CASH))


def ours(risk_aversion: float) -> dict[str, float]:
    """pensionjax at its default settings in float64, and then on the grid that is as accurate as its rivals'."""
    import jax

    import pensionjax as pj

    jax.config.update("jax_enable_x64", True)
    pj.use_cache()
    tastes = {"preferences.risk_aversion": risk_aversion, "preferences.eis": 1 / risk_aversion}
    model = pj.load_model("liquid_saver", tastes)

    def solve(grid: Any = None) -> Any:
        return jax.block_until_ready(pj.solve(model, grid)).rule

    def simulate(**options: Any) -> None:
        jax.block_until_ready(pj.simulate(model, rule, paths=LIVES, **options))

    def simulate_alone() -> None:
        simulate(series=SERIES, value=False)

    rule = solve()
    solved = time.time()
    simulate_alone()
    finished = time.time()
    if risk_aversion != RISK_AVERSION:  # it is only filling the cache
        return {"solved": solved, "finished": finished}

    grid = pj.Grid(points=MATCHED_POINTS)

    def value_and_rule(model: Any) -> Any:
        solution = pj.solve(model, grid)
        return solution.value, solution.rule

    jitted, gradient = jax.jit(value_and_rule), jax.jit(jax.value_and_grad(lambda m: pj.solve(m, grid).value))
    swept = {"preferences.risk_aversion": SWEPT}
    jobs = {
        "solve": (lambda: solve(grid), 100),
        "default": (solve, 100),
        "jit": (lambda: jax.block_until_ready(jitted(model)), 200),
        "sweep": (lambda: pj.sweep(pj.Study(model, grid), swept), 4),
        "gradient": (lambda: jax.block_until_ready(gradient(model)), 50),
        "bare": (simulate_alone, 20),
        "simulate": (simulate, 20),
    }
    warm = {name: fastest(*job) for name, job in jobs.items()}
    matched = solve(grid)
    missed = misses(lambda age: jax.vmap(lambda cash: matched(pj.life_cycle.State(age, cash - 1, 1.0)))(CASH)[:2])
    return {"solved": solved, "finished": finished} | warm | missed


def scaling(_: float) -> dict[str, float]:
    """For each bundled config, the cost of a gradient and of ten times the grid, over that of one solve."""
    import jax

    import pensionjax as pj

    jax.config.update("jax_enable_x64", True)

    ratios = {}
    for name in ("liquid_saver", "blake_wright_zhang"):
        model = pj.load_model(name)
        fine = pj.Grid(points=10 * (jax.eval_shape(pj.solve, model).rule.consumption.shape[1] + 1))
        functions = pj.solve, lambda m, fine=fine: pj.solve(m, fine), jax.grad(lambda m: pj.solve(m).value)
        programs = [jax.jit(function).lower(model).compile() for function in functions]
        jobs = [lambda program=program, model=model: jax.block_until_ready(program(model)) for program in programs]
        # They take turns, so that a busy moment on the machine does not fall on one alone.
        solve, refined, gradient = np.min([[fastest(job, 2) for job in jobs] for _ in range(20)], axis=0)
        sizes = [program.memory_analysis() for program in programs[:2]]
        small, large = (size.temp_size_in_bytes + size.output_size_in_bytes for size in sizes)
        ratios[f"{name}: gradient in all parameters, in solves"] = gradient / solve
        ratios[f"{name}: time on ten times the grid"] = refined / solve
        ratios[f"{name}: memory on ten times the grid"] = large / small
    return ratios


PARTS = {"hark": hark, "numba": numba, "ours": ours, "scaling": scaling}


def in_fresh_process(part: str, cache: str = "off", risk_aversion: float = RISK_AVERSION) -> dict[str, float]:
    """Run one part on its own, and count its clock times from its launch."""
    unset = ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE")  # an installed package has its bytecode
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    environment |= {"NUMBA_CACHE_DIR" if part == "numba" else "PENSIONJAX_CACHE": cache}
    launched = time.time()
    command = [sys.executable, __file__, "--part", part, "--risk-aversion", str(risk_aversion)]
    output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True).stdout
    result = json.loads(output.splitlines()[-1])
    return result | {key: result[key] - launched for key in ("solved", "finished") if key in result}


def empty_then_filled(part: str) -> dict[str, float]:
    """A part's figures with a filled cache, and its whole process with an empty one."""
    with tempfile.TemporaryDirectory() as cache:
        empty = in_fresh_process(part, cache, RISK_AVERSION - 1)
        return in_fresh_process(part, cache) | {"empty": empty["finished"]}


def compare() -> None:
    """Print the three programs' times, and ours as a multiple of each rival's."""
    rounds = [(in_fresh_process("hark"), empty_then_filled("numba"), empty_then_filled("ours")) for _ in range(ROUNDS)]
    by_program = zip(*rounds, strict=True)
    theirs, rival, mine = ({key: min(run[key] for run in runs) for key in runs[0]} for runs in by_program)
    theirs |= {"empty": theirs["finished"], "default": theirs["solve"], "bare": theirs["simulate"]}
    print(f"{'Seconds':48}{'pensionjax':>12}{'HARK':>10}{'HARK/ours':>11}{'Numba':>10}{'ours/Numba':>12}")
    for key, label in ROWS.items():
        by_hark = f"{theirs[key]:10.4f}{theirs[key] / mine[key]:11.2f}" if key in theirs else ""
        print(f"{label:48}{mine[key]:12.5f}{by_hark:21}{rival[key]:10.5f}{mine[key] / rival[key]:12.2f}")
    for key, limit in LIMITS.items():
        print(f"{f'Miss in {key} (at most {limit})':48}{mine[key]:12.6f}{theirs[key]:10.6f}{rival[key]:21.6f}")
        if max(theirs[key], rival[key], mine[key]) > limit:
            sys.exit("They are not at equal accuracy, so the times cannot be compared.")
    if mine["consumption"] > min(theirs["consumption"], rival["consumption"]):
        sys.exit("We are less accurate in consumption than a rival, so the times cannot be compared.")


def main() -> None:
    """Print the comparison, and then how the solver scales."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--part", choices=PARTS, help="run one part alone and print its figures as JSON")
    parser.add_argument("--risk-aversion", type=float, default=RISK_AVERSION, help="for that part")
    options = parser.parse_args()
    if options.part is not None:
        print(json.dumps(PARTS[options.part](options.risk_aversion)))
        return
    if importlib.util.find_spec("HARK") is None:
        sys.exit('HARK is not installed. In the clone, run: pip install ".[hark]"')
    compare()
    for label, ratio in in_fresh_process("scaling").items():
        print(f"{label:72}{ratio:6.2f}")


if __name__ == "__main__":
    main()
