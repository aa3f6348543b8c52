"""Whether `calibrate`'s standard errors cover the truth, on many simulated surveys of late joiners.

Each survey follows its own members, writes their mean wealth and equity share by age to a file with their covariance,
and has risk aversion and the discount factor estimated from that, on other simulated lives.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import start

import pensionjax as pj

experiment = start("estimation", __doc__)
SURVEYS, MEMBERS = (30 if experiment.quick else 200), 500
AGES, SERIES = [58, 62, 66], ("wealth", "equity_share")
BOUNDS = {"preferences.risk_aversion": (2, 12), "preferences.discount": (0.85, 0.995)}
GUESS = {"preferences.risk_aversion": 6.0, "preferences.discount": 0.94}

truth = pj.load_model("liquid_saver", {"plan.entry_age": 55, "plan.final_age": 75, "plan.initial_wealth": 8})
rule = pj.solve(truth).rule


def survey(seed: int, folder: Path) -> pj.Moments:
    """The moments of independent members: one from each antithetic pair."""
    lives = pj.simulate(truth, rule, key=seed, paths=2 * MEMBERS)
    columns = np.searchsorted(lives.times, AGES)
    data = np.hstack([np.asarray(lives.history[name])[::2, columns] for name in SERIES])
    table = {"moment": np.repeat(SERIES, len(AGES)), "age": AGES * len(SERIES), "value": data.mean(axis=0)}
    pd.DataFrame(table).to_csv(folder / "moments.csv", index=False)
    np.savetxt(folder / "covariance.csv", np.cov(data.T) / MEMBERS, delimiter=",")
    return pj.io.read_moments(folder / "moments.csv", covariance=folder / "covariance.csv")


with tempfile.TemporaryDirectory() as folder:
    fits = [
        pj.calibrate(
            pj.Study(pj.replace(truth, GUESS), sampling=pj.MonteCarlo(paths=8 * MEMBERS), seed=SURVEYS),
            BOUNDS,
            survey(seed, Path(folder)),
        )
        for seed in range(SURVEYS)
    ]
rows = []
for key in BOUNDS:
    true = float(pj.parameters(truth)[key])
    estimates, errors = np.array([(fit.parameters[key], fit.standard_errors[key]) for fit in fits]).T
    covered = np.mean(np.abs(estimates - true) < 1.96 * errors)
    rows.append((key, true, estimates.mean(), estimates.std(ddof=1), errors.mean(), covered))
columns = ["key", "true", "mean estimate", "spread of estimates", "mean standard error", "coverage of 95% intervals"]
experiment.table("coverage", pd.DataFrame(rows, columns=columns))
freedom = len(AGES) * len(SERIES) - len(BOUNDS)
mean = np.mean([float(fit.j_statistic) for fit in fits])
experiment.table("j_statistic", pd.DataFrame({"mean": [mean], "degrees of freedom": [freedom]}))
