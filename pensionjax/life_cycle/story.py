"""What the report says of a life-cycle run."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from pensionjax.analysis.content import Bars, Chart, Fact, Lines, Listing, Section, number, percent
from pensionjax.analysis.narrative import Narrative, Simulated, chances, dated, histogram, percentiles
from pensionjax.analysis.study import Run
from pensionjax.analysis.words import label
from pensionjax.life_cycle.coordinates import RescaledRule
from pensionjax.life_cycle.joint import JointRule
from pensionjax.problem.story import coverage_checks, held_out_sections, own_figures, policy_section

_OUTCOME = "Spending over last salary"
_USUAL_SERIES = {
    "wealth", "income", "permanent_income", "consumption", "contribution_rate", "human_capital", "equity_share",
    "weight", "annuity_purchase",
}  # fmt: skip


def _glide_path(run: Run, life: Simulated, work: Simulated) -> Section:
    model: Any = run.study.model
    risky = "risky assets" if model.market.several else "equity"
    charts: list[Chart] = [
        life.fan("equity_share", f"Share of the fund in {risky}", True, "glide_path"),
        work.fan("contribution_rate", "Share of salary paid in", True),
    ]
    shares = {"equity share": work.median("equity_share")}
    if model.market.several:
        charts.append(dataclasses.replace(life.allocation(model.market.assets, "The typical mix"), name="mix"))
        shares = {asset: work.median(f"weight.{asset}") for asset in model.market.assets}
    if "annuity_purchase" in life.history:
        charts.append(life.fan("annuity_purchase", "Share of the fund spent on annuities each year", True))
    return Section(
        "Glide path",
        f"How much to save, and how much of the fund to hold in {risky}; the rest is cash. Both depend on how the "
        "fund and the salary have done. The table gives medians."
        + f" From {model.plan.retirement_age}, the fund is what remains after buying the annuity."
        * bool(run.summary["annuitisation_ratio"] > 0)
        + " A contribution below zero is a withdrawal." * bool(work.spread("contribution_rate").min() < -0.005),
        charts,
        dated("Age", work.x, shares | {"contribution rate": work.median("contribution_rate")}),
    )


def _policies(run: Run) -> Section | None:
    """The decisions against wealth, where the general grid found them, and so they need not scale with income."""
    if not isinstance(rule := run.solution.rule, JointRule):
        return None
    history = run.simulation.history
    states = {"income": history.get("permanent_income", history["income"]), "transitory": 0 * history["income"] + 1}
    joint = eqx.tree_at(lambda r: (r.solution.rule, r.simulation.history), run, (rule.rule, history | states))
    return policy_section(joint)


def _outcomes(run: Run, life: Simulated) -> Section:
    model: Any = run.study.model
    flows = {name: life.median(name) for name in ("income", "consumption")}
    further = [name for name in life.history if name.partition(".")[0] not in _USUAL_SERIES]
    return Section(
        "Outcomes",
        f"What {len(run.simulation.outcomes):,} simulated members have while they live, in the money in which "
        f"the first salary is {float(model.salary.initial):,g}. The table is for the first year of retirement.",
        [
            life.fan("wealth", "The fund"),
            Lines("spending", "Median income and consumption", life.x, flows, x_label="Age"),
            life.fan("human_capital", "The worth of salaries to come"),
            *(life.fan(name, label(name), name=f"series_{name}") for name in further),
            histogram(run, "The first year of retirement", _OUTCOME, True),
        ],
        chances(run, _OUTCOME, percent),
    )


def _cost_parts(run: Run) -> Section | None:
    """The cost of each strategy that fixes several choices, beside those of fixing each alone."""
    parts, rows, bars = run.summary.get("cost_parts_percent"), [], {}
    if not parts:
        return None
    model = run.study.model
    for name, strategy in run.study.strategies.items():
        own = {f"only its {part}": (each, parts[f"{name}.{part}"]) for part, each in strategy.parts(model).items()}
        whole = {"all of it": (strategy, run.summary["cost_percent"][name])} if own else {}
        for fixed, (each, cost) in (own | whole).items():
            rows.append([f"{name}: {fixed}", each.describe(model), percent(cost / 100, 2)])
            bars[f"{name}: {fixed}"] = float(cost) / 100
    return Section(
        "What the costs are made of",
        "A strategy that fixes both contributions and investment can be costly for either reason. Each part fixes one "
        "and leaves the other at its best. The parts need not add up, as the free choice makes up for the fixed one.",
        [Bars("cost_parts", "The rise in lifetime income that each part needs", bars, percent=True)],
        Listing(["Part", "What it is", "Cost"], rows, 2),
    )


def narrate(run: Run) -> Narrative:
    """The answer, the glide path, the outcomes and the parts of costs."""
    model: Any = run.study.model
    retirement, ratio = model.plan.retirement_age, run.summary["annuitisation_ratio"]
    life, work = Simulated(run, "Age", max(100, retirement + 10)), Simulated(run, "Age", retirement - 1)
    paid, median = work.median("contribution_rate").mean(), percentiles(run.simulation.outcomes)[2]
    annuity = f"spends {percent(ratio, 0)} of the fund on an annuity" if ratio > 0 else "buys no annuity"
    saving = f"saves {percent(paid, 0)} of salary" if paid >= 0 else f"spends {percent(-paid, 0)} more than the salary"
    residuals = getattr(run.solution, "euler_residuals", None)
    own = own_figures(run, "value", "annuitisation_ratio")
    sections = (
        _glide_path(run, life, work),
        _policies(run),
        _outcomes(run, life),
        _cost_parts(run),
        *held_out_sections(run),
    )
    return Narrative(
        f"Under the best plan, the typical member {saving} in an average year and {annuity} at {retirement}. "
        f"Spending in retirement then starts at {percent(median, 0)} of the last salary.",
        [
            Fact("Value", number(run.summary["value"], 6), "Lifetime utility, in units of yearly spending"),
            Fact("Annuitisation ratio", percent(ratio), "The share of the fund that buys an annuity"),
            Fact("Median outcome", percent(median), "First retired year's spending over last salary"),
            *(Fact(label(name), number(x, trim=True), "The mean over lives") for name, x in own.items()),
        ],
        [section for section in sections if section is not None],
        "lifetime income",
        checks=_coverage(run) if residuals is None else [("Largest Euler residual", number(np.max(residuals), 2))],
    )


def _coverage(run: Run) -> list[tuple[str, str]]:
    """Where the grid holds wealth and deferred income as ratios, it covers every amount of them."""
    rule = getattr(run.solution.rule, "rule", None)
    in_ratios = isinstance(rule, RescaledRule) and not rule.problem.literal
    return coverage_checks(run, ("wealth", "deferred_income") if in_ratios else ())
