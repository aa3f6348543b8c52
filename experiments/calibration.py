"""Two uses of calibration: the risk aversion that a glide path implies, and preferences recovered from profiles."""

from pathlib import Path

import numpy as np
import pandas as pd
from common import start
from matplotlib.figure import Figure

import pensionjax as pj

experiment = start("calibration", __doc__)
sampling = pj.MonteCarlo(paths=256 if experiment.quick else 4096)


def implied_risk_aversion() -> None:
    """For whom is the provider's path closest to what they would hold, on average, if they chose?"""
    model = pj.load_model("cairns_vasicek", {"constraints.long_only": True, "plan.horizon": 40})
    path = pj.io.read_glide_path(Path(__file__).parent / "data" / "provider_glide_path.csv", model.market.assets)
    times = np.arange(2, 41, 2)
    stock = np.asarray(pj.accumulation.weights(model, path, time=times, wealth=1))[:, 1]
    targets = {"weight.stock": dict(zip(times, stock, strict=True))}
    fit = pj.calibrate(pj.Study(model, sampling=sampling), {"preferences.risk_aversion": (1, 30)}, targets)
    aversion = float(fit.parameters["preferences.risk_aversion"])
    figure = Figure()
    axes = figure.subplots()
    axes.plot(40 - times, stock, label="provider")
    axes.plot(40 - times, fit.fitted["weight.stock"], label=f"mean of the optimum at R = {aversion:.2f}")
    axes.set(xlabel="Years to retirement", ylabel="Stock weight", xlim=(40, 0), ylim=(0, 1.05))
    axes.legend()
    experiment.figure("implied_risk_aversion", figure)
    experiment.table("implied_risk_aversion", pd.DataFrame({"R": [aversion], "misfit": [float(fit.error)]}))


def recovered_preferences() -> None:
    """Simulate lives with known preferences, forget them, and fit them back from different lives."""
    truth = pj.load_model("blake_wright_zhang")
    lives = pj.simulate(truth, pj.solve(truth).rule, key=99, paths=10 * sampling.paths)
    ages = np.arange(20, 65)
    targets = {
        name: dict(zip(ages, np.interp(ages, lives.times, lives.means[name]), strict=True))
        for name in ("contribution_rate", "equity_share")
    }
    guess = {"preferences.risk_aversion": 6.5, "preferences.discount": 0.672, "preferences.bequest": 1.3}
    bounds = dict(zip(guess, [(1.5, 15), (0.5, 0.995), (0.05, 5)], strict=True))
    fit = pj.calibrate(pj.Study(pj.replace(truth, guess), sampling=sampling), bounds, targets)
    rows = [(key, float(pj.parameters(truth)[key]), guess[key], float(fit.parameters[key])) for key in guess]
    experiment.table("recovered_preferences", pd.DataFrame(rows, columns=["key", "true", "start", "fitted"]))


implied_risk_aversion()
recovered_preferences()
