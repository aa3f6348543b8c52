"""Menoncin and Scaillet (2003): Figures 3 to 6, a later retirement, and mean-reverting expected inflation."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from common import Experiment, start
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.integrate import quad

import pensionjax as pj
from pensionjax import fund

WOMAN = {"mortality.mode": 92.63, "mortality.scale": 8.78}
ASSETS = ("stock", "bond", "cash")
LAST_SHOWN = 85  # the paper follows the member for 60 years


def appendix_ratio(model: fund.Model) -> float:
    """The pension per unit of contribution by the paper's formulas (21) and (23), which misprice bonds."""
    plan, rate, prices, mortality = jax.device_get((model.plan, model.market.rate, model.inflation, model.mortality))
    speed, variance, covariance = rate.reversion, rate.volatility @ rate.volatility, rate.volatility @ prices.volatility
    mean = rate.mean + float(model.market.bond_sharpe_ratio) * covariance / speed
    gap = (rate.initial - mean) / speed

    def value(term: float) -> float:
        decay = np.exp(-speed * term)
        log_price = (
            -variance / (4 * speed**3) * decay**2
            + (gap + (4 * variance + speed * covariance) / (4 * speed**3)) * decay
            + ((2 * variance + speed * covariance) / (4 * speed**2) - mean) * term
            - gap
            - (3 * variance + speed * covariance) / (4 * speed**3)
        )
        ageing = np.exp((plan.entry_age - mortality.mode) / mortality.scale) * np.expm1(term / mortality.scale)
        return np.exp(log_price - ageing)

    working = plan.retirement_age - plan.entry_age
    return quad(value, 0, working)[0] / quad(value, working, mortality.last_age - plan.entry_age)[0]


def survival(experiment: Experiment, members: dict[str, fund.Model]) -> None:
    figure, ages = Figure(), np.linspace(20, 115, 96)
    axes = figure.subplots()
    for (name, model), style in zip(members.items(), ("-", "--"), strict=True):
        axes.plot(ages, model.mortality.survival(20, ages), style, label=name)
    axes.set(title="Figure 3. Survival from age 20", xlabel="Age", ylabel="Probability")
    axes.legend()
    experiment.figure("figure_3", figure)
    shown = [50, 60, 85, 100]
    columns = {
        name: np.asarray(model.mortality.survival(20, ages))[np.isin(ages, shown)] for name, model in members.items()
    }
    experiment.table("survival", pd.DataFrame({"age": shown} | columns))


def feasible_pensions(experiment: Experiment, members: dict[str, fund.Model]) -> None:
    figure, retirements = Figure(figsize=(10, 4.4)), np.linspace(50, 70, 5 if experiment.quick else 21)
    for axes, (name, model) in zip(figure.subplots(1, 2, sharey=True), members.items(), strict=True):
        for entry in (20, 25, 30, 35):
            cases = [pj.replace(model, {"plan.entry_age": entry, "plan.retirement_age": age}) for age in retirements]
            (line,) = axes.plot(retirements, [case.contract().pension for case in cases], label=f"Entry at {entry}")
            axes.plot(retirements, [appendix_ratio(case) for case in cases], ":", color=line.get_color())
        axes.plot([], [], ":", color="grey", label="The paper's formula (23)")
        axes.set(title=name, xlabel="Retirement age")
    figure.axes[0].set_ylabel("Pension per unit of contribution")
    figure.axes[0].legend()
    figure.suptitle("Figure 4. The feasible pension")
    experiment.figure("figure_4", figure)

    rows = []
    for name, model in members.items():
        unpriced = pj.replace(model, {"market.bond_sharpe_ratio": -0.46 * 0.016})  # a risk-neutral mean of 0.049632
        rows.append(
            {
                "member": name,
                "pension": float(model.contract().pension),
                "by the paper's formula (23)": appendix_ratio(model),
                "at the paper's risk-neutral mean rate": float(unpriced.contract().pension),
            }
        )
    experiment.table("pension_per_contribution", pd.DataFrame(rows))


def fan(axes: Axes, paths: pj.Simulation, series: str, label: str, scale: float = 1.0) -> None:
    """One path, over the band that holds nine paths in ten."""
    shown = np.asarray(paths.times) <= LAST_SHOWN
    ages, values = np.asarray(paths.times)[shown], scale * np.asarray(paths.history[series])[:, shown]
    (line,) = axes.plot(ages, values[0], label=label)
    axes.fill_between(ages, *np.quantile(values, [0.05, 0.95], axis=0), color=line.get_color(), alpha=0.15, lw=0)
    axes.set_xlabel("Age")


def portfolio(experiment: Experiment, model: fund.Model) -> None:
    rule, count = pj.solve(model).rule, 128 if experiment.quick else 4_096
    paths = pj.simulate(model, rule, paths=count)
    panels = (
        ("figure_5", "Figure 5. Weights and real wealth", "weight", 100, "Per cent of wealth", "real_wealth"),
        ("figure_6", "Figure 6. Amounts and nominal wealth", "amount", 1, "Amount held", "wealth"),
    )
    for name, title, holding, scale, unit, wealth in panels:
        figure = Figure(figsize=(10, 4.4))
        left, right = figure.subplots(1, 2)
        for asset in ASSETS:
            fan(left, paths, f"{holding}.{asset}", asset.capitalize(), scale)
        fan(right, paths, wealth, "Wealth")
        fan(right, paths, wealth.replace("wealth", "disposable_wealth"), "Disposable wealth")
        left.set_ylabel(unit)
        right.set_ylabel("In prices at entry" if holding == "weight" else "In money")
        left.legend()
        right.legend(loc="upper left")
        figure.suptitle(f"{title}: one path, and the 5% to 95% range")
        experiment.figure(name, figure)

    def medians(paths: pj.Simulation, contract: str) -> pd.DataFrame:
        dates = np.searchsorted(paths.times, np.array([25, 45, 65, 75, LAST_SHOWN]) - 1e-6)
        names = [*(f"weight.{asset}" for asset in ASSETS), "reserve", "wealth", "real_wealth"]
        columns = {name: np.median(np.asarray(paths.history[name])[:, dates], axis=0) for name in names}
        return pd.DataFrame({"contract": contract, "age": np.asarray(paths.times)[dates]} | columns)

    tables = [medians(paths, "feasible")]
    if not experiment.quick:
        for name, changes in (
            ("feasible, printed budget", {"plan.mortality_credit": False}),
            ("the paper's 10.97, printed budget", {"plan.mortality_credit": False, "plan.pension": 10.97}),
        ):
            tables.append(medians(pj.simulate(pj.replace(model, changes), rule, paths=count), name))
        poor = pj.replace(model, {"plan.mortality_credit": False, "plan.initial_wealth": 2})
        insolvent = pj.simulate(poor, rule, paths=count)
        shares = np.interp([65, LAST_SHOWN], insolvent.times, insolvent.means["insolvent"])
        experiment.table("printed_budget_from_wealth_2", pd.DataFrame({"age": [65, LAST_SHOWN], "insolvent": shares}))
    experiment.table("median_holdings", pd.concat(tables))


def later_retirement(experiment: Experiment, model: fund.Model) -> None:
    pension, rows = float(model.contract().pension), []
    for age in range(60, 71):
        later = pj.replace(model, {"plan.retirement_age": age})
        solution, ratio = pj.solve(later), float(later.contract().pension_per_contribution)
        row: dict[str, Any] = {
            "retirement age": age,
            "pension": ratio,
            "contribution for the pension at 65": pension / ratio,
        }
        row["bond weight at entry"] = float(solution.rule(later.state())[0])
        row["certainty equivalent"] = float(solution.certainty_equivalent)
        if not experiment.quick:
            unchanged = pj.solve(pj.replace(later, {"plan.pension": pension}))
            row["if payments do not change"] = float(unchanged.certainty_equivalent)
        rows.append(row)
    table = pd.DataFrame(rows)
    experiment.table("later_retirement", table)

    figure = Figure(figsize=(11, 3.8))
    first, second, third = figure.subplots(1, 3)
    table.plot(x="retirement age", y="pension", ax=first, legend=False, title="Pension per unit of contribution")
    table.plot(
        x="retirement age", y=table.columns[2], ax=second, legend=False, title="Contribution for a fixed pension"
    )
    values = table.rename(columns={"certainty equivalent": "if the pension is reset"})
    values.plot(x="retirement age", y=list(values.columns[4:]), ax=third, title="The fund's certainty equivalent")
    for axes in figure.axes:
        axes.set_xlabel("Retirement age")
        axes.grid(True)
    experiment.figure("later_retirement", figure)


def reverting_inflation(experiment: Experiment, model: fund.Model) -> None:
    dynamics = fund.MeanRevertingInflation(initial=0.02, mean=0.04, reversion=0.1, volatility=[-0.004, 0.006])
    changes = {"dynamics": dynamics, "inflation.level": 0, "inflation.pass_through": 0, "plan.horizon": 40}
    model = pj.replace(model, changes)
    solution = pj.solve(model, pj.MonteCarlo(paths=256, steps=40) if experiment.quick else None)
    myopic = fund.Myopic().rule(model)

    def hedge(age: Any) -> Any:
        state = model.state(age=age, wealth=1_000, rate=0.05, factors=0.04)
        return (solution.rule.amounts(state) - myopic.amounts(state)) / state.disposable_wealth

    ages = np.linspace(25, 65, 41)
    left = (65 - ages)[:, None]
    loadings = -np.expm1(-0.2 * left) / 0.2 * [-0.01, 0] + np.expm1(-0.1 * left) / 0.1 * [-0.004, 0.006]
    exact, found = -0.9 * loadings @ np.linalg.inv(model.market.volatility), np.asarray(jax.jit(jax.vmap(hedge))(ages))
    figure = Figure()
    axes = figure.subplots()
    for index, asset in enumerate(model.market.assets):
        (line,) = axes.plot(ages, 100 * exact[:, index], label=f"{asset.capitalize()}, exact")
        axes.plot(ages[::2], 100 * found[::2, index], "o", color=line.get_color(), label="By simulation")
    axes.set(xlabel="Age", ylabel="Per cent of disposable wealth")
    axes.set_title("The hedge of the real rate, with mean-reverting expected inflation")
    axes.legend(ncols=2)
    experiment.figure("mean_reverting_inflation", figure)
    row = {"certainty equivalent": solution.certainty_equivalent, "error": solution.error}
    row["largest error in a weight"] = np.abs(found - exact).max()
    if not experiment.quick:
        row["cost of no hedge, %"] = pj.cost(model, myopic, optimum=solution).percent
    experiment.table("mean_reverting_inflation", pd.DataFrame([{name: float(value) for name, value in row.items()}]))


def main() -> None:
    experiment = start("menoncin_scaillet", __doc__)
    jax.config.update("jax_disable_most_optimizations", experiment.quick)  # a quick run is nearly all compilation
    man = pj.load_model("menoncin_scaillet")
    members = {"Men": man, "Women": pj.replace(man, WOMAN)}
    survival(experiment, members)
    feasible_pensions(experiment, members)
    portfolio(experiment, man)
    later_retirement(experiment, man)
    reverting_inflation(experiment, man)


if __name__ == "__main__":
    main()
