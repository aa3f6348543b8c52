"""What the report adds for a household: a fan of each account and of tax, and one path's ledger."""

import jax
import numpy as np

from pensionjax.analysis.content import Chart, Curves, Listing, Section, file_stem
from pensionjax.analysis.narrative import Simulated
from pensionjax.analysis.study import Run
from pensionjax.core.errors import InputError
from pensionjax.projection.ledgers import ledger_columns
from pensionjax.projection.model import Model

_COLUMNS = {
    "salary": "Salary",
    "other_income": "Other income",
    "benefit": "Benefit",
    "withdrawals": "Drawn",
    "saved": "Saved",
    "tax": "Tax",
    "expenses": "Expenses",
    "spending": "Spending",
}


def charts(run: Run, model: Model) -> list[Chart]:
    """Fans of spending, tax and each account, and the chance of ruin."""
    paths = Simulated(run, "Age")
    found: list[Chart] = [paths.fan("spending", "Yearly spending, in today's money")]
    found += [paths.fan(name, f"Yearly {name}") for name in ("tax", "benefit") if getattr(model, name) is not None]
    found += [paths.fan(f"wealth.{x}", f"The account {x}", name=f"account_{file_stem(x)}") for x in model.pots]
    ruined = {"fitted": (paths.x, np.asarray(run.simulation.means["ruined"]))}
    if ruined["fitted"][1].max() > 1e-3:
        found.append(Curves("ruin", "The chance of being ruined at each age", ruined, x_label="Age", percent=True))
    return found


def ledger_section(run: Run, model: Model) -> Section:
    """The ledger of the simulated path whose outcome is the median."""
    outcomes, key = np.asarray(run.simulation.outcomes), jax.random.fold_in(jax.random.key(run.study.seed), 1)
    try:
        found = ledger_columns(model, run.solution.rule, int(np.argsort(outcomes)[len(outcomes) // 2]), key)
    except InputError as error:  # the run's file of scenarios has gone
        return Section("A middling path", str(error))
    shown = {words: np.asarray(found[name]) for name, words in _COLUMNS.items() if np.any(found[name])}
    shown |= {f"In {name}": np.asarray(found[f"{name}.opening"]) for name in model.pots}
    digits = int(np.clip(2 - np.log10(np.max(found["spending"]) + 1e-9) // 1, 0, 6))
    rows = [
        [f"{age:g}", f"{people:g}", *(f"{round(values[row], digits) + 0:,.{digits}f}" for values in shown.values())]
        for row, (age, people) in enumerate(zip(found["age"], found["people"], strict=True))
    ]
    text = (
        "One simulated path, whose outcome is the median. In each year the incomes and what is drawn add up to what is "
        "saved, tax, expenses and spending. Accounts are at the start of the year."
    )
    return Section("A middling path", text, (), Listing(["Age", "Alive", *shown], rows))
