"""Battocchio (2002): the three components of the optimal portfolio over time, under each model of the short rate."""

import jax
import numpy as np
import pandas as pd
from common import start
from matplotlib.figure import Figure

import pensionjax as pj

experiment = start("battocchio", __doc__)
base = pj.load_model("battocchio")
vasicek = base.market.rate
# A made-up rising curve. Hull-White gets a slower reversion, or its portfolio would be exactly Vasicek's.
curve = pj.ZeroCurve(maturities=[1, 2, 5, 10, 20, 30], rates=[0.03, 0.034, 0.041, 0.047, 0.051, 0.052])
rates = {
    "Vasicek": vasicek,
    "Hull-White": pj.HullWhite(curve=curve, reversion=0.08, volatility=[0.012, 0]),
    "CIR": pj.CIR(
        initial=vasicek.initial, mean=vasicek.mean, reversion=vasicek.reversion, volatility=vasicek.volatility
    ),
}

figure, rows = Figure(figsize=(11, 6.5)), []
for column, (name, rate) in zip(figure.subplots(2, 3, sharex=True, sharey="row").T, rates.items(), strict=True):
    model = pj.replace(base, {"market.rate": rate})
    solution = pj.solve(model)
    if experiment.quick:  # at the starting wealth and rate, with no simulation
        times, wealth = np.linspace(0, 20, 21), np.ones(21)
        states = jax.vmap(model.state)(times, wealth)
    else:
        lives = pj.simulate(model, solution.rule)
        times, wealth, level = lives.times, lives.quantiles("wealth", [0.5])[0], lives.quantiles("rate", [0.5])[0]
        states = jax.vmap(model.state)(times, wealth, level)
    parts = jax.jit(jax.vmap(solution.rule.components))(states)
    for index, (axes, asset) in enumerate(zip(column, model.market.assets, strict=True)):
        for label, part in parts._asdict().items():
            axes.plot(times, part[:, index], label=label.replace("_", " "))
        axes.plot(times, sum(parts)[:, index], "k--", label="total")
        axes.set(title=f"{name}: {asset}")
    column[1].set(xlabel="Years")
    rows.append({"rate": name, "certainty equivalent": float(solution.certainty_equivalent)})
    rows[-1] |= {f"bond: {label}": float(part[0, 0]) for label, part in parts._asdict().items()}
figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
figure.supylabel("Share of the fund F")
figure.suptitle("Battocchio's three components, at the median wealth and rate")
experiment.figure("components", figure)
experiment.table("at_entry", pd.DataFrame(rows))
