"""What the report says of a fund's run."""

from typing import Any

from pensionjax.analysis.content import Fact, Fan, Section, number, percent
from pensionjax.analysis.narrative import (
    Narrative,
    Simulated,
    chances,
    dated,
    gearing_note,
    histogram,
)
from pensionjax.analysis.study import Run


def narrate(run: Run) -> Narrative:
    """The answer, the glide path and the outcomes."""
    model: Any = run.study.model
    plan, summary = model.plan, run.summary
    paths = Simulated(run, "Age", max(100, float(plan.retirement_age) + 10))
    benefit = {"life_annuity": "a pension for life of", "withdrawals": "withdrawals of", "lump_sum": "a lump sum of"}
    paid, pension = (number(summary[name], trim=True) for name in ("contribution", "pension"))
    yearly = "" if plan.benefit == "lump_sum" else " a year"
    mix = paths.allocation(model.market.assets, "The fund's typical mix")
    owed = Fan(
        "liability", "Benefits owed less contributions to come", paths.x, -paths.spread("reserve")[::-1], x_label="Age"
    )
    ruined, real = float(run.simulation.means["insolvent"][-1]), "Real disposable wealth"
    heading = "Steady equivalent" if plan.horizon is None else "At the horizon"
    steady_note = " A path's steady equivalent is the constant amount that would be as good."
    return Narrative(
        f"Contributions of {paid} a year from age {float(plan.entry_age):g} to "
        f"{float(plan.retirement_age):g} pay for {benefit[plan.benefit]} {pension}{yearly}.",
        [
            Fact(
                "Pension per contribution",
                number(summary["pension_per_contribution"], 5),
                "At which the fund breaks even",
            ),
            Fact(
                "Certainty equivalent",
                number(summary["certainty_equivalent"]),
                "Sure real disposable wealth of equal worth",
            ),
            Fact("Chance of insolvency", percent(ruined), "Among the simulated paths"),
        ],
        [
            Section(
                "Glide path",
                "The best portfolio hedges the promised payments against interest rates, and invests what is left for "
                "growth and against inflation. Shares are of the fund's assets, and are medians." + gearing_note(mix),
                [mix, owed],
                dated("Age", paths.x, mix.series),
            ),
            Section(
                "Outcomes",
                "Disposable wealth is the fund's assets and the contributions to come, less the benefits owed. It is "
                f"shown after inflation, on {len(run.simulation.outcomes):,} simulated paths."
                + (steady_note if plan.horizon is None else ""),
                [paths.fan("real_disposable_wealth", real), histogram(run, "Each path's outcome", heading, False)],
                chances(run, heading, lambda value: number(value, 3)),
            ),
        ],
        "disposable wealth at entry",
    )
