"""The frontier of reward against risk: the rules that maximise  trade-off × E[X] − penalty,  fitted as one batch."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.analysis.checkpoints import Progress
from pensionjax.analysis.content import Columns, Curves, Listing, Section, number, percent
from pensionjax.analysis.frontier import FRONTIERS, FrontierResult
from pensionjax.analysis.study import Run
from pensionjax.analysis.verbs import as_key, require_used
from pensionjax.core.compiled import compiled
from pensionjax.core.errors import InputError, ParameterError, SolverError
from pensionjax.core.methods import GradientAscent, MonteCarlo
from pensionjax.core.parts import real
from pensionjax.core.registry import family_of
from pensionjax.core.trees import checked
from pensionjax.problem import sample, standard_error
from pensionjax.projection.chance_constraints import training_bounds
from pensionjax.projection.family import limit_key, usual_ascent
from pensionjax.projection.forms import FORMS, Form
from pensionjax.projection.model import Model
from pensionjax.projection.rules import Table
from pensionjax.projection.scores import appraise
from pensionjax.projection.story import reward_and_risk, rule_columns
from pensionjax.projection.training import Batch, climb

if TYPE_CHECKING:
    import pandas as pd

_PILOT = MonteCarlo(paths=4_096)
_FIRST_RANGE = (0.005, 10.0)  # of trade-offs, as multiples of that between single assets


class Frontier(FrontierResult):
    """Rules from the most cautious to the boldest, scored on the same held-out paths. Arrays have shape (points,).

    Attributes:
        model: the projection.
        rules: the fitted rules.
        mean_outcome: the reward, which is the mean of the objective's outcome.
        mean_outcome_error: its standard error.
        risk: the objective's own measure of risk.
        objective: the model's objective.
        success_rate: the chance that no withdrawal is cut while the member lives.
        limit_probabilities: the probability that each limit is about, shape (points, limits).
    """

    model: Model
    rules: list[Table]
    mean_outcome: Array
    mean_outcome_error: Array
    risk: Array
    objective: Array
    success_rate: Array
    limit_probabilities: Array

    def columns(self) -> Columns:
        """A row for each point."""
        names = ["mean_outcome", "mean_outcome_error", "risk", "objective"]
        if self.model.plan.has_drawdown:
            names.append("success_rate")
        found = {name: getattr(self, name) for name in names}
        found |= {limit_key(index): chances for index, chances in enumerate(self.limit_probabilities.T)}
        return {"point": np.arange(1, len(self.rules) + 1)} | {name: np.asarray(x) for name, x in found.items()}

    def to_frame(self) -> "pd.DataFrame":
        """A row for each point."""
        import pandas as pd

        return pd.DataFrame(self.columns())

    def tables(self) -> dict[str, Columns]:
        """The points, and each one's rule."""
        rules = {f"frontier_rule_{point}": rule_columns(self.model, rule) for point, rule in enumerate(self.rules, 1)}
        return super().tables() | rules

    def chart(self) -> Curves:
        """The mean outcome against risk."""
        curves = {"frontier": (np.asarray(self.risk), np.asarray(self.mean_outcome))}
        axes: dict[str, Any] = {"x_label": self.model.objective.risk_words, "y_label": "Mean outcome"}
        return Curves("frontier", "The mean outcome against risk", curves, markers=True, **axes)

    def section(self, run: Run) -> Section:
        """The report's section on the frontier, with the rules of `run` as dots."""
        section = reward_and_risk(run, (np.asarray(self.risk), np.asarray(self.mean_outcome)))
        shares = {"Success": self.success_rate} if self.model.plan.has_drawdown else {}
        shares |= {f"Limit {index}": chances for index, chances in enumerate(self.limit_probabilities.T, 1)}
        rows = [
            [str(i + 1), *(number(x[i]) for x in (self.mean_outcome, self.risk, self.objective))]
            + [percent(values[i]) for values in shares.values()]
            for i in range(len(self.rules))
        ]
        return section._replace(listing=Listing(["Point", "Mean", "Risk", "Objective", *shares], rows))


def _on_trade_off(rule: Any, data: tuple[Model, MonteCarlo, Array], smoothing: Array, key: Array) -> Batch:
    model, sampling, trade_off = data
    figures = sample(model, rule, sampling, key, training=True).outcomes
    merit = trade_off * jnp.mean(figures.outcome) - model.objective.penalty(figures.outcome, smoothing)
    return Batch(merit, jnp.mean(jnp.abs(figures.outcome)), figures.limited)


@compiled
def _typical_trade_off(model: Model, start: Form, key: Array) -> Array:
    """The range of the penalty over the range of the mean, among portfolios of one asset and the equal mix."""
    table, size = start.table(), len(model.held)

    def mean_and_penalty(mix: Array) -> Array:
        rule = dataclasses.replace(table, weights=jnp.broadcast_to(mix, table.weights.shape), in_amounts=False)
        outcomes = sample(model, rule, _PILOT, key, training=True).outcomes.outcome
        return jnp.stack([jnp.mean(outcomes), model.objective.penalty(outcomes, real(0.0))])

    mixes = real([*np.eye(size), np.full(size, 1 / size)])
    mean, penalty = jnp.ptp(jax.lax.map(mean_and_penalty, mixes), axis=0)
    return jnp.where((mean > 0) & (penalty > 0), penalty / mean, 1.0)


@compiled
def _fit_all(model: Model, start: Form, method: GradientAscent, trade_offs: Array, key: Array) -> tuple[Table, Array]:
    """Every point's rule, along the first axis, and its mean outcome. All points see the same training paths."""

    def fit(trade_off: Array) -> tuple[Table, Array]:
        data = model, MonteCarlo(paths=method.paths), trade_off
        rule = climb(_on_trade_off, start, data, training_bounds(model), method, key)[0]
        return rule, jnp.mean(sample(model, rule, _PILOT, key, training=True).outcomes.outcome)

    return eqx.filter_vmap(fit)(trade_offs)


def frontier(
    model: Model,
    method: GradientAscent | None = None,
    *,
    points: int = 7,
    key: Array | int = 0,
    progress: Progress | None = None,
) -> Frontier:
    """The greatest mean of the objective's outcome at each level of the objective's risk, within the model's limits.

    Half of the iterations find which trade-offs space the points evenly, and half fit those.

    Args:
        model: a projection.
        method: the form of rule, and the iterations and paths of ascent.
        points: how many rules to fit.
        key: a JAX key or a seed.
        progress: called as `progress(label, done, total)`.
    """
    if not isinstance(model, Model):
        raise InputError('A frontier needs model = "projection".')
    model, method = checked(model), method or usual_ascent(model)
    report = progress or (lambda label, done, total: None)
    if not isinstance(method, GradientAscent):
        raise ParameterError("solver.method", "must be 'gradient_ascent' for a frontier")
    if method.rule not in (None, *FORMS):
        raise ParameterError("solver.rule", f"must be one of {', '.join(FORMS)} for a frontier (got {method.rule!r})")
    if type(points) is not int or not 2 <= points <= 100:
        raise ParameterError("points", f"must be a whole number from 2 to 100 (got {points!r})")
    require_used(model, method)
    start_key, training_key, _ = jax.random.split(as_key(key), 3)
    start = family_of(model).starting_rule(model, method.rule or FORMS[0], start_key)
    half = dataclasses.replace(method, iterations=math.ceil(method.iterations / 2))

    report("Frontier", 0, 2)
    typical = float(_typical_trade_off(model, start, training_key))
    log_trade_offs = np.log(typical * np.geomspace(*_FIRST_RANGE, points))
    _, means = _fit_all(model, start, half, real(np.exp(log_trade_offs)), training_key)
    means = np.maximum.accumulate(means)  # they rise with the trade-off, but for noise

    report("Frontier", 1, 2)
    if means[-1] > means[0]:
        even_means = means[0] + (means[-1] - means[0]) * np.linspace(0, 0.999, points)
        log_trade_offs = np.interp(even_means, means, log_trade_offs)
    batch, _ = _fit_all(model, start, half, real(np.exp(log_trade_offs)), training_key)
    rules = [jax.tree.map(lambda leaf, point=point: leaf[point], batch) for point in range(points)]
    found = [appraise(model, rule, jax.random.fold_in(as_key(key), 2)) for rule in rules]
    report("Frontier", 2, 2)
    if not all(each.sound and np.isfinite(each.value) for each in found):
        raise SolverError("A rule on the frontier is not finite. Use float64 or a smaller solver.learning_rate.")

    def each(field: str) -> Array:
        return jnp.stack([getattr(appraisal, field) for appraisal in found])

    return Frontier(
        model=model,
        rules=rules,
        mean_outcome=each("mean"),
        mean_outcome_error=jnp.stack([standard_error(appraisal.figures.outcome) for appraisal in found]),
        risk=each("risk"),
        objective=each("value"),
        success_rate=each("success_rate"),
        limit_probabilities=each("chances"),
    )


FRONTIERS.register(Model, frontier)
