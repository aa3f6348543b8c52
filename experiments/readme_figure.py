"""Draws the README's picture, docs/lifestyling.png."""

import numpy as np
import pandas as pd
from common import start
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

import pensionjax as pj

experiment = start("readme", __doc__)
changes = {"salary.unhedgeable_volatility": 0.05, "constraints.long_only": True, "plan.horizon": 40}
model = pj.load_model("cairns_vasicek", changes)
rules = {"best long-only rule": pj.solve(model).rule, "lifestyling": pj.accumulation.Lifestyle(switch_years=10)}

figure = Figure(figsize=(9, 2.9))
left, right = figure.subplots(1, 2)
rows = []
for colour, (name, rule) in zip(("C0", "C1"), rules.items(), strict=True):
    paths = pj.simulate(model, rule, paths=1_000 if experiment.quick else 200_000)
    low, middle, high = paths.quantiles("weight.stock", [0.05, 0.5, 0.95])
    left.fill_between(40 - paths.times, low, high, color=colour, alpha=0.2, lw=0)
    left.plot(40 - paths.times, middle, colour, label=name)
    rows.append((name, float(paths.certainty_equivalent)))
    label = f"worth a sure {paths.certainty_equivalent:.0%}"
    right.hist(paths.outcomes, np.linspace(0, 2, 81), color=colour, alpha=0.55, label=label)
left.set(xlabel="Years to retirement", ylabel="Share in stocks", xlim=(40, 0), ylim=(0, 1.05))
right.set(xlabel="Pension, as a share of final salary", yticks=[], xlim=(0, 2))
left.yaxis.set_major_formatter(PercentFormatter(1))
right.xaxis.set_major_formatter(PercentFormatter(1))
left.legend(loc="lower left")
right.legend(title="At a risk aversion of 6")
experiment.figure("lifestyling", figure)
experiment.table("certainty_equivalents", pd.DataFrame(rows, columns=["rule", "certainty equivalent"]))
