"""Policies, life-cycle profiles and the costs of simple rules in Cocco, Gomes and Maenhout (2005).

The paper's model and the Fortran that circulates as its authors' differ, so both are solved: see docs/replication.
"""

from typing import Any

import jax
import numpy as np
import pandas as pd
from common import start
from matplotlib.figure import Figure

import pensionjax as pj
from pensionjax.life_cycle import FixedInvestment, State

experiment = start("cocco_gomes_maenhout", __doc__)
MONEY = "Thousands of dollars"
# In the Fortran, the permanent shock lasts one year only, so it adds to the transitory one.
FORTRAN = {"salary.unhedgeable_volatility": 0.0, "salary.transitory_volatility": (0.01065 + 0.0738) ** 0.5}
UNEMPLOYMENT = {"salary.unemployment_probability": 0.005, "salary.unemployment_income": 0.1}
# The Fortran's consumption and equity share by age and cash, as the project econ-ark/CGMPortfolio records them.
FORTRAN_POLICIES = {
    30: {50: (26.5, 1), 100: (29.75, 1), 200: (33.75, 0.89)},
    55: {50: (23.5, 1), 100: (26, 1), 200: (30.25, 0.68)},
    75: {50: (21, 1), 100: (24.75, 0.74), 200: (31, 0.47)},
}
# Each rule, with its cost in percent as Table 6 prints it.
RULES = {
    "100 − age": (FixedInvestment(ages=[0, 100], equity_share=[1, 0]), 0.637),
    "No equity": (FixedInvestment(equity_share=0), 2.108),
}

study = pj.load_config("cocco_gomes_maenhout")
career = study.model.salary.career
stated = pj.replace(study.model, {"salary.initial": career.level(20)})
models = {"stated": stated, "Fortran": pj.replace(stated, FORTRAN), "unemployment": pj.replace(stated, UNEMPLOYMENT)}
solutions = {name: pj.solve(model) for name, model in models.items()}


@jax.jit
def policy(rule: Any, age: float, cash: np.ndarray) -> Any:
    """Consumption and the equity share at each level of cash, for a member whose salary has kept to the profile."""
    income = jax.numpy.where(age <= 65, career.level(age), stated.plan.pension(career.level(65)))
    return jax.vmap(lambda cash: rule(State(age, cash - income, income)))(cash)[:2]


def policies() -> None:
    """Decisions against cash at several ages, and beside the Fortran's own."""
    cash, figure = np.linspace(1, 300, 300), Figure(figsize=(10, 4.4))
    axes = figure.subplots(1, 2)
    for age in (20, 35, 55, 65, 85):
        for panel, values in zip(axes, policy(solutions["stated"].rule, float(age), cash), strict=True):
            panel.plot(cash, values, label=f"Age {age}")
    for panel, label in zip(axes, ("Consumption, thousands of dollars", "Equity share"), strict=True):
        panel.set(xlabel="Cash on hand, thousands of dollars", ylabel=label)
    axes[1].legend()
    experiment.figure("policies", figure)

    rows = []
    for age, theirs in FORTRAN_POLICIES.items():
        ours = [
            policy(solutions[name].rule, float(age), np.array(list(theirs), float)) for name in ("Fortran", "stated")
        ]
        for n, (cash, printed) in enumerate(theirs.items()):
            rows.append([age, cash, *(x for i in (0, 1) for x in (printed[i], *(float(own[i][n]) for own in ours)))])
    sources = ("Fortran", "ours for its model", "ours for the stated model")
    columns = ["age", "cash", *(f"{what}, {source}" for what in ("consumption", "share") for source in sources)]
    experiment.table("fortran_policies", pd.DataFrame(rows, columns=columns))


def profiles() -> None:
    """Mean consumption, income, wealth and equity share over the life cycle."""
    paths = 512 if experiment.quick else 100_000
    lives = {name: pj.simulate(model, solutions[name].rule, paths=paths) for name, model in models.items()}
    ages, figure = np.asarray(lives["stated"].times), Figure()
    axes = figure.subplots()
    for series in ("consumption", "income", "wealth"):
        axes.plot(ages, lives["stated"].means[series], label=series.capitalize())
    axes.set(xlabel="Age", ylabel=MONEY)
    axes.legend()
    experiment.figure("profiles", figure)

    figure = Figure()
    axes = figure.subplots()
    low, high = lives["stated"].quantiles("equity_share", (0.05, 0.95))
    axes.fill_between(ages[:-1], low[:-1], high[:-1], alpha=0.2, label="stated, 5th to 95th percentile")
    for name, simulated in lives.items():
        axes.plot(ages[:-1], simulated.means["equity_share"][:-1], label=name)  # nothing is saved at 100
    axes.set(xlabel="Age", ylabel="Mean equity share", ylim=(0, 1.05))
    axes.legend()
    experiment.figure("equity_share", figure)

    shown = np.isin(ages, (20, 30, 45, 65, 80))
    columns = {
        f"{series}, {name}": np.asarray(lives[name].means[series])[shown]
        for series in ("consumption", "wealth", "equity_share")
        for name in ("stated", "Fortran")
    }
    experiment.table("profiles", pd.DataFrame({"age": ages[shown], **columns}))


def costs() -> None:
    """Table 6: the rise in every year's income, and so in consumption, that makes up for each simple rule."""
    rows = [
        [name, printed, *(float(pj.cost(models[case], rule, optimum=solutions[case]).percent) for case in models)]
        for name, (rule, printed) in RULES.items()
    ]
    experiment.table("table_6", pd.DataFrame(rows, columns=["rule", "printed", *models]))


policies()
profiles()
costs()
