"""What the report says of a life-cycle run."""

from typing import Any

import numpy as np

from pensionjax.analysis.content import Fact, Fan, Lines, Section, number, percent
from pensionjax.analysis.narrative import (
    NARRATORS,
    Narrative,
    Simulated,
    chances,
    dated,
    histogram,
    percentiles,
)
from pensionjax.analysis.study import Run
from pensionjax.life_cycle.model import Model


def narrate(run: Run) -> Narrative:
    """The answer, the glide path and the outcomes."""
    model: Any = run.study.model
    retirement, ratio = model.plan.retirement_age, run.summary["annuitisation_ratio"]
    life, work = Simulated(run, "Age", max(100, retirement + 10)), Simulated(run, "Age", retirement - 1)
    paid, equity, median = (
        work.median("contribution_rate"),
        work.median("equity_share"),
        percentiles(run.simulation.outcomes)[2],
    )
    annuity = f"spends {percent(ratio, 0)} of the fund on an annuity" if ratio > 0 else "buys no annuity"
    heading = "Spending over last salary"
    residuals = getattr(run.solution, "euler_residuals", None)
    flows = {name: life.median(name) for name in ("income", "consumption")}
    return Narrative(
        f"Under the best plan, the typical member saves {percent(paid.mean(), 0)} of salary in an average year and "
        f"{annuity} at {retirement}. Spending in retirement then starts at {percent(median, 0)} of the last salary.",
        [
            Fact("Value", number(run.summary["value"], 6), "Lifetime utility, in units of yearly spending"),
            Fact("Annuitisation ratio", percent(ratio), "The share of the fund that buys an annuity"),
            Fact("Median outcome", percent(median), "First retired year's spending over last salary"),
        ],
        [
            Section(
                "Glide path",
                "How much to save, and how much of the fund to hold in equity; the rest is cash. Both depend on how "
                "the fund and the salary have done. The table gives medians."
                + f" From {retirement}, the fund is what remains after buying the annuity." * bool(ratio > 0)
                + " A contribution below zero is a withdrawal." * bool(work.spread("contribution_rate").min() < -0.005),
                [
                    Fan(
                        "glide_path",
                        "Share of the fund in equity",
                        life.x,
                        life.spread("equity_share"),
                        x_label="Age",
                        percent=True,
                    ),
                    work.fan("contribution_rate", "Share of salary paid in", True),
                ],
                dated("Age", work.x, {"equity share": equity, "contribution rate": paid}),
            ),
            Section(
                "Outcomes",
                f"What {len(run.simulation.outcomes):,} simulated members have while they live, in the money in which "
                f"the first salary is {float(model.salary.initial):,g}. The table is for the first year of retirement.",
                [
                    life.fan("wealth", "The fund"),
                    Lines("spending", "Median income and consumption", life.x, flows, x_label="Age"),
                    life.fan("human_capital", "The worth of salaries to come"),
                    histogram(run, "The first year of retirement", heading, True),
                ],
                chances(run, heading, percent),
            ),
        ],
        "lifetime income",
        checks=[] if residuals is None else [("Largest Euler residual", number(np.max(residuals), 2))],
    )


NARRATORS.register(Model, narrate)
