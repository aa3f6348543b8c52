"""Can the mean and the spread of the discount factor, and risk aversion, be recovered from quartiles of wealth by age?

People start from a file of wealth and ages. Each survey follows them once, on paths of its own. The method of simulated
moments is then run from a wrong start, all in one process. Its 95% intervals should cover the truth 95 times in 100.
"""

import resource
import tempfile
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import start
from jax import Array

import pensionjax as pj

TRUTH = {"discount": 0.95, "people.discount_spread": 0.02, "preferences.risk_aversion": 3.0}
START = {"discount": 0.94, "people.discount_spread": 0.015, "preferences.risk_aversion": 2.5}
BOUNDS = {"discount": (0.88, 0.98), "people.discount_spread": (0.0, 0.04), "preferences.risk_aversion": (1.2, 8.0)}
QUARTILES = {name: [(32, 40), (42, 50), (52, 60), (62, 70)] for name in ("p25(wealth)", "p50(wealth)", "p75(wealth)")}
GRID = pj.Grid(points=48, nodes=7, scan=8)


class Saver(pj.Problem):
    """Saving against risky pay and for retirement, two years at a time. Wealth is cash in hand, in two years' pay."""

    discount: Array = pj.parameter("The yearly discount factor.", default=0.95, above=0)
    preferences: pj.PowerUtility = pj.section("Attitude to risk.")

    dates = range(24, 86, 2)
    states = {"wealth": pj.Interval(0, 25, scale=1)}
    shocks = {"pay": pj.Normal()}

    def start(self) -> dict:
        return {"wealth": 1.0}

    def choices(self, age: Array, state: pj.Record) -> dict:
        return {"consumption": pj.Interval(0, state.wealth)}

    def step(self, age: Array, state: pj.Record, choice: pj.Record, shock: pj.Record) -> dict:
        income = jnp.where(age < 64, jnp.exp(0.4 * shock.pay - 0.08), 0.5)
        return {"wealth": 1.03**2 * (state.wealth - choice.consumption) + income}

    def objective(self) -> pj.ExpectedUtility:
        return pj.ExpectedUtility(self.preferences, self.discount**2)


def write_people(path: Path, count: int) -> Path:
    """Made-up people of five types, as a survey's first wave might list them."""
    random, types = np.random.default_rng(0), np.arange(count) % 5
    columns = {"id": [f"p{number}" for number in range(count)], "age": random.choice([24, 26, 28, 30], count)}
    columns |= {"wealth": random.lognormal(0.2, 0.5, count).round(4), "discount": 0.95 + 0.01 * (types - 2)}
    pd.DataFrame(columns).to_csv(path, index=False)
    return path


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main() -> None:
    experiment = start("population", __doc__)
    surveys, people = 5 if experiment.quick else 100, 2_000
    with tempfile.TemporaryDirectory() as folder:
        file = write_people(Path(folder) / "people.csv", people)
        population = pj.Population(Saver(preferences=pj.PowerUtility(risk_aversion=3)), file)
    truth, began = pj.replace(population, TRUTH), time.perf_counter()
    rule, estimates, errors, memory = pj.solve(truth, GRID).rule, [], [], []
    for number in range(surveys):
        survey = pj.simulate(truth, rule, paths=people, independent=True, key=10_000 + number)
        study = pj.Study(pj.replace(population, START), GRID, sampling=pj.MonteCarlo(paths=4 * people), seed=number)
        fit = pj.calibrate(study, BOUNDS, pj.moments_of(survey, QUARTILES), weights="diagonal")
        estimates.append([float(fit.parameters[key]) for key in TRUTH])
        errors.append([float((fit.standard_errors or {}).get(key, np.nan)) for key in TRUTH])
        memory.append(peak_megabytes())
    gaps = np.array(estimates) - list(TRUTH.values())
    table = pd.DataFrame(
        {
            "parameter": list(TRUTH),
            "true": TRUTH.values(),
            "mean estimate": np.mean(estimates, axis=0),
            "spread of estimates": np.std(estimates, axis=0, ddof=1),
            "mean standard error": np.mean(errors, axis=0),
            "covered": np.sum(np.abs(gaps) < 1.96 * np.array(errors), axis=0),
        }
    )
    experiment.table("coverage", table)
    seconds = time.perf_counter() - began
    print(f"{surveys} fits in {seconds:.0f} s. Peak memory grew by {memory[-1] - memory[0]:.0f} MB after the first.")


if __name__ == "__main__":
    main()
