"""What the report says of an accumulation run."""

from typing import Any

from pensionjax.analysis.content import Fact, Section, number, percent
from pensionjax.analysis.narrative import (
    Narrative,
    Simulated,
    chances,
    dated,
    gearing_note,
    histogram,
    percentiles,
)
from pensionjax.analysis.study import Run

_TARGETS = {
    "replacement_ratio": ("a pension", " of final salary", "Pension as a share of final salary"),
    "wealth_to_salary": ("a fund", " times final salary", "Fund in years of final salary"),
    "wealth": ("a fund", " times today's salary", "Fund in years of today's salary"),
}


def narrate(run: Run) -> Narrative:
    """The answer, the glide path and the outcomes."""
    model: Any = run.study.model
    thing, unit, heading = _TARGETS[model.plan.target]
    is_ratio = model.plan.target == "replacement_ratio"
    show = percent if is_ratio else lambda value: number(value, 3)
    low, _, median, _, high = percentiles(run.simulation.outcomes)
    sure, last = run.solution.certainty_equivalent, model.market.assets[-1]
    paths = Simulated(run, "Years from now")
    starts_geared = max(abs(paths.median(f"weight.{asset}")[0]) for asset in model.market.assets) > 4
    starts_small = model.plan.initial_wealth < 1 and model.plan.contribution_rate > 0
    tiny_start = bool(starts_geared and starts_small and len(paths.x) > 2)
    tiny_note = " Early shares are extreme because the fund is then tiny beside the contributions to come."
    invested = Simulated(run, paths.x_label, first=int(tiny_start))
    mix = invested.allocation(model.market.assets, "The typical member's mix")
    return Narrative(
        f"Under the best rule, the typical member retires after {float(model.plan.horizon):g} years with {thing} of "
        f"{show(median)}{unit}. Allowing for risk, that prospect is worth a sure {show(sure)}.",
        [
            Fact(
                "Certainty equivalent",
                percent(sure, 2) if is_ratio else number(sure),
                "The sure outcome of equal worth",
            ),
            Fact("Median outcome", show(median), heading),
            Fact(
                "Likely range",
                "–".join(percent(x, 0) if is_ratio else show(x) for x in (low, high)),
                "Holds 9 in 10 outcomes",
            ),
        ],
        [
            Section(
                "Glide path",
                "The best mix can depend on how the fund has done, so these are medians over simulated members."
                + gearing_note(mix)
                + (tiny_note if tiny_start else ""),
                [mix, invested.fan(f"weight.{last}", f"How the {last} share varies among members", True)],
                dated(paths.x_label, mix.x, mix.series),
            ),
            Section(
                "Outcomes",
                f"What {len(run.simulation.outcomes):,} simulated members get by following the best rule.",
                [
                    paths.fan("wealth", "The fund, in years of salary"),
                    histogram(run, "At retirement", heading, is_ratio),
                ],
                chances(run, heading, show),
            ),
        ],
        "contributions" if model.plan.contribution_rate > 0 else "the starting fund",
    )
