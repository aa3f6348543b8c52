"""Frontiers of reward against risk."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jax import Array

from pensionjax.analysis import views
from pensionjax.analysis.checkpoints import Progress
from pensionjax.analysis.content import Columns, Curves, Listing, Section, number, percent
from pensionjax.analysis.limits import limit_key
from pensionjax.analysis.study import Run
from pensionjax.analysis.verbs import as_key
from pensionjax.core.code import afresh
from pensionjax.core.display import Shown
from pensionjax.core.errors import ParameterError
from pensionjax.core.methods import GradientAscent
from pensionjax.core.parts import Part
from pensionjax.core.registry import family_of
from pensionjax.core.trees import checked

if TYPE_CHECKING:
    import pandas as pd


def reward_and_risk(run: Run, lines: dict[str, tuple[np.ndarray, np.ndarray]], risk_words: str, note: str) -> Section:
    """Each rule's mean outcome against its risk, beside `lines` of (risks, means)."""
    risks, means = run.summary["risk"], run.summary["mean_outcome"]
    curves = lines | {name: (np.array([risks[name]]), np.array([means[name]])) for name in risks}
    chart = Curves("frontier", "The mean outcome against risk", curves, x_label=risk_words, y_label="Mean outcome")
    return Section("Reward against risk", f"Higher and further left is better. {note}", [chart])


class Frontier(Shown):
    """Rules from the most cautious to the boldest, scored on the same held-out paths. Arrays have shape (points,).

    Attributes:
        model: the problem.
        rules: the fitted rules.
        mean_outcome: the reward, which is the mean of the objective's outcome.
        mean_outcome_error: its standard error.
        risk: the objective's own measure of risk.
        objective: the model's objective.
        success_rate: in a projection with a drawdown, the chance that no withdrawal is cut. Otherwise 1.
        limit_probabilities: the probability that each limit is about, shape (points, limits).
        risk_words: what the risk is called.
        can_fail: whether `success_rate` means anything.
    """

    model: Any
    rules: list[Any]
    mean_outcome: Array
    mean_outcome_error: Array
    risk: Array
    objective: Array
    success_rate: Array
    limit_probabilities: Array
    risk_words: str = eqx.field(static=True, default="Risk")
    can_fail: bool = eqx.field(static=True, default=False)

    _view = views.of_frontier

    def columns(self) -> Columns:
        """A row for each point."""
        names = ["mean_outcome", "mean_outcome_error", "risk", "objective", *["success_rate"] * self.can_fail]
        found = {name: getattr(self, name) for name in names}
        found |= {limit_key(index): chances for index, chances in enumerate(self.limit_probabilities.T)}
        return {"point": np.arange(1, len(self.rules) + 1)} | {name: np.asarray(x) for name, x in found.items()}

    def to_frame(self) -> "pd.DataFrame":
        """A row for each point."""
        import pandas as pd

        return pd.DataFrame(self.columns())

    def tables(self) -> dict[str, Columns]:
        """The points, and each one's rule if that is a table."""
        rules = (family_of(self.model).rule_table(self.model, rule) for rule in self.rules)
        return {"frontier": self.columns()} | {f"frontier_rule_{n}": rule for n, rule in enumerate(rules, 1) if rule}

    def chart(self) -> Curves:
        """The mean outcome against risk."""
        curves = {"frontier": (np.asarray(self.risk), np.asarray(self.mean_outcome))}
        axes: dict[str, Any] = {"x_label": self.risk_words, "y_label": "Mean outcome"}
        return Curves("frontier", "The mean outcome against risk", curves, markers=True, **axes)

    def section(self, run: Run) -> Section:
        """The report's section on the frontier, with the rules of `run` as dots."""
        note = "Each point of the frontier is a rule of its own."
        section = reward_and_risk(run, dict(self.chart().curves), self.risk_words, note)
        shares = {"Success": self.success_rate} if self.can_fail else {}
        shares |= {f"Limit {index}": chances for index, chances in enumerate(self.limit_probabilities.T, 1)}
        rows = [
            [str(i + 1), *(number(x[i]) for x in (self.mean_outcome, self.risk, self.objective))]
            + [percent(values[i]) for values in shares.values()]
            for i in range(len(self.rules))
        ]
        return section._replace(listing=Listing(["Point", "Mean", "Risk", "Objective", *shares], rows))


@afresh
def frontier(
    model: Part,
    method: GradientAscent | None = None,
    *,
    points: int = 7,
    key: Array | int = 0,
    progress: Progress | None = None,
) -> Frontier:
    """The greatest mean of the objective's outcome at each level of the objective's risk, within the model's limits.

    Half of the iterations find which trade-offs space the points evenly, and half fit those.

    Args:
        model: a projection, or any problem whose objective is a statistic of an outcome, such as `MeanCVaR`.
        method: the form of rule, and the iterations and paths of ascent.
        points: how many rules to fit.
        key: a JAX key or a seed.
        progress: called as `progress(label, done, total)`.
    """
    if not isinstance(method, GradientAscent | None):
        raise ParameterError("solver.method", "must be 'gradient_ascent' for a frontier")
    if type(points) is not int or not 2 <= points <= 100:
        raise ParameterError("points", f"must be a whole number from 2 to 100 (got {points!r})")
    report = progress or (lambda label, done, total: None)
    return family_of(model).frontier(checked(model), method, points, as_key(key), report)
