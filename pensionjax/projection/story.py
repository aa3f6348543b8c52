"""What the report says of a projection's run."""

import dataclasses
from typing import Any

import jax
import numpy as np

from pensionjax.analysis.content import (
    Columns,
    Curves,
    Fact,
    HeatMap,
    Lines,
    Listing,
    Section,
    file_stem,
    number,
    percent,
)
from pensionjax.analysis.frontier import reward_and_risk
from pensionjax.analysis.narrative import Narrative, Simulated, chances, histogram
from pensionjax.analysis.study import Run
from pensionjax.analysis.verbs import as_rule
from pensionjax.analysis.words import label
from pensionjax.core.errors import InputError
from pensionjax.economy.scenarios import History
from pensionjax.problem.held_out import FITTED, doubts, plus_minus, rules_of, scores_section
from pensionjax.problem.scores import appraise
from pensionjax.problem.story import FRONTIER_NOTE
from pensionjax.projection import cuts, household_story
from pensionjax.projection.forms import TABLE_LEVELS, node_ages
from pensionjax.projection.history import sustainable_withdrawals, window_starts
from pensionjax.projection.model import Model
from pensionjax.projection.rules import Table
from pensionjax.projection.strategies import ConstantMix

_MAP_LEVELS = np.linspace(0.2, 2.5, 47)
_WORST_SHOWN = 5
_MANY_OUTLIVE = 0.1


def _rules(run: Run) -> dict[str, Any]:
    return rules_of(run.study.model, run.solution, run.study.strategies)  # pyright: ignore[reportArgumentType]


def _key(run: Run) -> Any:
    """That of the summary's paths."""
    return jax.random.fold_in(jax.random.key(run.study.seed), 2)


def rule_columns(model: Model, rule: Table) -> Columns:
    """A fitted rule, with a row for each age and each funding level that a fund can have at it."""
    levels = np.asarray(TABLE_LEVELS if rule.funding_levels is None else rule.funding_levels)
    ages = np.asarray(rule.ages, float)
    if len(levels) == 1:  # the same at any fund
        found = {f"weight.{asset}": np.asarray(rule.weights)[:, 0, i] for i, asset in enumerate(rule.assets)}
        found |= {} if rule.spending_years is None else {"withdrawal_rate": 1 / np.asarray(rule.spending_years)[:, 0]}
        found = {"age": ages} | found
    else:
        age, level = np.meshgrid(ages, levels, indexing="ij")
        found = {"age": age, "funding_level": level} | rule.readings(ages, levels)
        found = {name: values[np.isfinite(found["fund"])] for name, values in found.items()}
    if "withdrawal_rate" in found:
        found["withdrawal_rate"] = np.where(found["age"] < model.plan.retirement_age, 0.0, found["withdrawal_rate"])
    return found


def _rule_section(run: Run, model: Model, paths: Simulated) -> Section:
    means = {asset: np.asarray(run.simulation.means[f"weights.{asset}"]) for asset in model.held}
    if not model.constraints.active:  # the mean of unbounded weights says nothing
        means = {asset: paths.median(f"weights.{asset}") for asset in model.held}
    mix = Lines("glide_path", "The typical mix", paths.x, means, allocation=True, x_label="Age", percent=True)
    rule, first = run.solution.rule, model.held[0]
    if not isinstance(rule, Table):
        return Section(
            "The rule", f"The mix depends on age and on {'the accounts' if model.is_household else 'the fund'}.", [mix]
        )
    if rule.weights.shape[1] == 1:
        columns = dict(rule_columns(model, rule))
        ages = columns.pop("age")
        rows = [[f"{age:.4g}", *(percent(shares[i]) for shares in columns.values())] for i, age in enumerate(ages)]
        header = ["Age", *(label(name.removeprefix("weight.")) for name in columns)]
        return Section("The rule", "The rule depends on age alone.", [mix], Listing(header, rows))

    ages = np.unique(np.floor(model.dates))
    found, retired = rule.readings(ages, _MAP_LEVELS), ages >= model.plan.retirement_age
    axes: dict[str, Any] = {"x_label": "Age", "y_label": "Funding level", "percent": True, "y_percent": True}
    charts: list[Any] = [mix]
    for asset in model.held[: max(len(model.held) - 1, 1)][:4]:
        weights = np.clip(found[f"weight.{asset}"].T, -3, 5)
        charts.append(HeatMap(f"rule_{file_stem(asset)}", f"The share in {asset}", ages, _MAP_LEVELS, weights, **axes))
    if "withdrawal_rate" in found:
        rates = np.minimum(found["withdrawal_rate"][retired].T, 0.25)
        title = "The share withdrawn in a year, up to 25%"
        charts.append(HeatMap("withdrawal_rate", title, ages[retired], _MAP_LEVELS, rates, **axes))
    nodes, levels = node_ages(model), (0.5, 0.75, 1.0, 1.25, 1.5, 2.0)
    shares = rule.readings(nodes, levels)[f"weight.{first}"]
    rows = [
        [f"{age:.4g}", *(percent(x, 0) if np.isfinite(x) else "" for x in row)]
        for age, row in zip(nodes, shares, strict=True)
    ]
    aim = "the plan's withdrawals" if model.plan.withdrawal is not None else "what an equal mix typically achieves"
    text = (
        f"The funding level is the fund and the contributions to come, over the value of {aim}. Both are valued at "
        f"{percent(rule.funding.growth)} a year, the typical growth of an equal mix. Where members seldom are, the "
        f"rule is a guess. The table gives the share in {first} at each level; a saved run has it all in rule.csv."
    )
    return Section("The rule", text, charts, Listing(["Age", *(percent(level, 0) for level in levels)], rows))


def _ruin_chart(run: Run, model: Model) -> list[Curves]:
    """The chance that a withdrawal has been cut by each age, for someone who is alive then."""
    ages = model.dates[model.dates >= model.plan.retirement_age]
    years = ages - model.plan.retirement_age + model.plan.step_years / 2
    try:
        paid = {name: appraise(model, rule, _key(run)).figures["paid_years"] for name, rule in _rules(run).items()}
        curves = {name: (ages, np.searchsorted(np.sort(x), years) / len(x)) for name, x in paid.items()}
    except InputError:  # the run's file of scenarios has gone
        curves = {FITTED: (ages, np.asarray(run.simulation.means["ruined"])[-len(ages) :])}
    return [Curves("ruin", "The chance of ruin by each age", curves, x_label="Age", percent=True)]


def _outcome_section(run: Run, model: Model, paths: Simulated) -> Section:
    outcome, plan = model.objective.outcome_words, model.plan
    charts: list[Any] = [paths.fan("wealth", "The fund", name="fund")]
    text = f"Amounts are {plan.money}, and are those of a member who is still alive. Fans span the 5th to the 95th "
    text += f"percentile. The outcome is {outcome}."
    if model.is_household:
        charts = household_story.charts(run, model)
        text = "Amounts are in today's money, and are those of a household in which somebody is alive. Ages are the "
        text += (
            f"member's. Fans span the 5th to the 95th percentile. The outcome is {outcome}. Ruin is an expense that "
        )
        text += (
            "goes unpaid, or accounts that are empty. The best rule may empty them late in life, and live on pensions."
        )
    elif plan.has_drawdown:
        charts.append(Simulated(run, "Age", first=plan.row(plan.retirement_age)).fan("income", "Yearly income"))
        charts += _ruin_chart(run, model)
        text += " Ruin is the first withdrawal that the fund cannot pay in full."
    if plan.decides_withdrawals and not model.is_household:
        text += " A rule that takes a share of the fund is never ruined, but its income can fall."
    charts.append(histogram(run, "Each path's outcome", "Outcome", False))
    return Section("Outcomes", text, charts, chances(run, "Outcome", lambda value: number(value, 3)))


def _cuts_section(run: Run, model: Model) -> list[Section]:
    summary = run.summary
    if "cut_probability" not in summary:
        return []
    rows = [
        [
            name,
            *(percent(summary[key][name], 0) for key in cuts.FIGURES[:3]),
            f"{float(summary['cut_years'][name]):.1f}",
        ]
        for name in (FITTED, *run.study.strategies)
    ]
    what = "spending, allowing for the number alive" if model.is_household else "the withdrawal"
    text = (
        f"A cut is any fall in {what}, and counts only if it is lived to. Its depth is measured from the first year of "
        "retirement. The last two columns are means."
    )
    header = ["Rule", "Any cut", f"A cut of over {percent(cuts.DEEP, 0)}", "Deepest cut", "Years below the first"]
    return [Section("Cuts", text, (), Listing(header, rows))]


def _mixes(run: Run, model: Model) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The risks and means of constant mixes of the first two assets, if those can be scored."""
    spending = getattr(next(iter(run.study.strategies.values()), None), "spending", None)
    if len(model.held) < 2 or getattr(spending, "kind", "") == "optimal" or model.is_household:
        return {}
    try:
        mixes = [ConstantMix(weights=[share, 1 - share], spending=spending) for share in np.linspace(0, 1, 6)]
        found = [appraise(model, as_rule(model, mix), _key(run)) for mix in mixes]
    except InputError:  # no strategy says how to draw down, or the run's file of scenarios has gone
        return {}
    name = f"{model.held[1]} to {model.held[0]}"
    return {name: (np.array([each.risk for each in found]), np.array([each.mean for each in found]))}


def _reward_and_risk(run: Run, model: Model) -> Section:
    mixes = _mixes(run, model)
    note = "The line joins constant mixes, which draw down as the first strategy does. "
    note *= bool(mixes) and model.plan.decides_withdrawals
    return reward_and_risk(run, mixes, model.objective.risk_words, note + FRONTIER_NOTE)


def _history_sections(run: Run, model: Model) -> list[Section]:
    """How each rule would have done from every start in history."""
    if not isinstance(model.scenarios, History):
        return []
    windows = dataclasses.replace(model.scenarios, sampling="windows", held_out=None)
    model, rules = dataclasses.replace(model, scenarios=windows, scored_paths=None), _rules(run)
    starts, heading = window_starts(model), "The worst starting years"
    if starts is None or len(starts) < 4:
        return [Section(heading, "The history is too short to hold several whole runs of this plan.")]
    found = {name: appraise(model, rule, _key(run)) for name, rule in rules.items()}
    rows, retirement = [], model.plan.retirement_age
    for name, each in found.items():
        outcomes, most = np.asarray(each.outcomes), sustainable_withdrawals(model, rules[name], _key(run))
        order = np.argsort(outcomes, kind="stable")
        _, worst_of_each_year = np.unique(np.floor(starts[order]), return_index=True)
        for path in order[np.sort(worst_of_each_year)][:_WORST_SHOWN]:
            row = [name, f"{np.floor(starts[path]):.0f}", number(outcomes[path])]
            if model.plan.has_drawdown:
                ruin = retirement + float(each.figures["paid_years"][path])
                row.append(f"{ruin:.4g}" if ruin < model.plan.end_age - 1e-3 else "never")
            if model.plan.withdrawal is not None:
                row.append("" if most is None else number(most[path]))
            rows.append(row)
    header = ["Rule", "Start", "Outcome"]
    if model.plan.has_drawdown:
        header.append("Age of ruin")
    if model.plan.withdrawal is not None:
        header.append("Sustainable withdrawal")
    series = {name: np.asarray(each.outcomes) for name, each in found.items()}
    text = (
        f"The plan is run from each of {len(starts):,} starts, at age {model.plan.entry_age}. The runs overlap, and "
        "they include the years that the rule was fitted to."
    )
    chart = Lines("starting_years", "The outcome from each start", starts, series, x_label="Starting year")
    return [Section(heading, text, [chart], Listing(header, rows))]


def narrate(run: Run) -> Narrative:
    """The answer, the rule, its outcomes, and how it compares."""
    model: Any = run.study.model
    summary, objective, paths = run.summary, model.objective, Simulated(run, "Age")
    answer = f"The best rule found scores {number(summary['objective'])}, as the {objective.words}."
    gaps, errors = summary.get("difference", {}), summary.get("difference_error", {})
    if beaten := [f"“{name}”" for name, gap in gaps.items() if -objective.sign * gap > 2 * errors[name]]:
        answer += f" On held-out paths it beats {', '.join(beaten)} by over two standard errors."
    facts = [
        Fact("Objective", number(summary["objective"]), f"± {number(summary['objective_error'], 2)}; {objective.words}")
    ]
    if model.plan.has_drawdown:
        who = "the member" if model.partner is None else "either"
        facts.append(
            Fact(
                "Chance of ruin",
                percent(1 - summary["success_rate"][FITTED]),
                f"By age {model.plan.end_age}, while {who} lives",
            )
        )
    if (outlives := summary.get("outlive_probability")) is not None:
        left = number(paths.median("wealth")[-1], 3)
        note = f"The median fund before the plan's last payment is {left}"
        facts.append(Fact("Chance of outliving the plan", percent(outlives), note))
        if outlives > _MANY_OUTLIVE:
            answer += f" The chance of outliving the plan, which provides for nothing after {model.plan.end_age}, is "
            answer += f"{percent(outlives)}. Raise plan.final_age to plan for that."
    facts.append(Fact("Median outcome", number(np.median(run.simulation.outcomes)), label(objective.outcome_words)))
    sections = [
        _rule_section(run, model, paths),
        _outcome_section(run, model, paths),
        scores_section(run),
        *_cuts_section(run, model),
        *([household_story.ledger_section(run, model)] if model.is_household else []),
        _reward_and_risk(run, model),
        *_history_sections(run, model),
    ]
    trained = plus_minus(summary["training_objective"], summary["training_objective_error"])
    checks = [("The same on paths of the kind fitted to", trained)]
    return Narrative(" ".join([answer, *doubts(model, summary)]), facts, sections, "saving", "Objective", checks)
