"""Scoring rules on paths that they were not fitted to, and comparing them on the same paths."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.analysis import views
from pensionjax.analysis.verbs import as_key, as_rule
from pensionjax.core.code import afresh
from pensionjax.core.compiled import compiled
from pensionjax.core.display import Shown
from pensionjax.core.errors import InputError
from pensionjax.core.methods import MonteCarlo
from pensionjax.core.parts import known
from pensionjax.core.registry import family_of
from pensionjax.core.tracing import in_users_terms
from pensionjax.core.trees import checked, frozen
from pensionjax.economy.scenarios import VAR, Lognormal, ScenarioFunction
from pensionjax.economy.shocks import Discrete, Markov, Normal
from pensionjax.numerics.roots import secant_root
from pensionjax.numerics.special import safe_sqrt
from pensionjax.problem import dynamics, rollout
from pensionjax.problem.criteria import OnPaths
from pensionjax.problem.model import Problem
from pensionjax.problem.objectives import Estimate, standard_error
from pensionjax.problem.outline import outline_of
from pensionjax.problem.rules import changed_networks

USUAL_PATHS = 131_072
_MOST_LOG_FACTOR = 4.0  # no cost is looked for beyond 55 times the resource, or a 55th of it
_BLUR = 2.5  # times the smoothing, in the units of a network's inputs
_BARRIER = 5.0  # times the square of the smoothing: from 0.05 to next to nothing
_TRAINING_STREAM = 2**21  # folded into the key
_DRAWN_ALIKE = (Normal, Discrete, Markov, Lognormal, VAR, ScenarioFunction)  # for fitting and for scoring


def scoring(problem: Problem, most: int | None = None, training: bool = False) -> MonteCarlo:
    """The paths on which rules are scored, up to `most`: a setting `scored_paths`, or all that are held out."""
    counts = [shock.available(training) for shock in dynamics.shocks_of(problem).values()]
    counts = [count for count in (*counts, getattr(problem, "scored_paths", None)) if count is not None] or [
        USUAL_PATHS
    ]
    return MonteCarlo(paths=max(min(counts if most is None else [*counts, most]), 4))


def has_twins(problem: Problem, sampling: MonteCarlo) -> bool:
    """Whether ascent gives each path a twin: whether the rule moves the chances of any draw."""
    is_even = rollout.within_reach(problem, sampling, training=True).paths % 4 == 0
    return is_even and bool(dynamics.first_decisions(problem).discrete or dynamics.influenced_shocks(problem))


@in_users_terms()
def sampled(
    model: Problem, rule: Any, sampling: MonteCarlo, key: Array, training: bool = False, smoothing: Array | None = None
) -> rollout.Sampled:
    """`sample`, for a rule in whatever form the model's family gives it.

    Until a limit's multiplier has settled, it can drive a network so far that no gradient brings it back. So while
    ascent's `smoothing` lasts, a barrier keeps the network's decisions off their ends.
    """
    family: Any = family_of(model)
    problem, rule = family.on_paths(model, rule)
    twinned = False
    if smoothing is not None:
        barrier = None if dynamics.limits_of(model) is None else _BARRIER * smoothing**2
        # A blur would also move the tail that a statistic is taken of, and with it the rule's threshold.
        blur = _BLUR * smoothing if outline_of(model).is_recursive and barrier is None else None
        rule = changed_networks(rule, _smoothing=smoothing, _barrier=barrier, _blur=blur)
        twinned = has_twins(problem, sampling)
    found = rollout.sample(problem, rule, sampling, key, training=training, twinned=twinned)
    return (
        found._replace(outcomes=found.objective.judged(found.outcomes))
        if isinstance(found.objective, OnPaths)
        else found
    )


class Appraisal(NamedTuple):
    """One rule on one set of paths.

    Attributes:
        value, error: the objective, and its standard error.
        influence: what each path adds to the value, to first order, if that is known.
        outcomes, limited, figures: those of each path, as in `Sampled`.
        mean, risk: of the outcome.
        success_rate: the mean of the figure "success", or one.
        chances: the probability that each limit is about.
        sound: whether the rule gave numbers on every path.
    """

    value: Array
    error: Array
    influence: Array | None
    outcomes: Array
    limited: Array | None
    figures: dict[str, Array]
    mean: Array
    risk: Array
    success_rate: Array
    chances: Array
    sound: Array

    @property
    def can_fail(self) -> bool:
        """Whether there are withdrawals that may go unpaid."""
        return "paid_years" in self.figures


@compiled
def appraise_on(model: Problem, rule: Any, sampling: MonteCarlo, key: Array, training: bool) -> Appraisal:
    """`rule` on these paths."""
    found, limits = sampled(model, rule, sampling, key, training), dynamics.limits_of(model)
    objective, estimate, outcomes = found.objective, found.estimate(), jax.tree.leaves(found.outcomes)[0]
    return Appraisal(
        *estimate[:3],
        outcomes=outcomes,
        limited=found.limited,
        figures=found.figures,
        mean=jnp.mean(outcomes),
        risk=objective.criterion.risk(outcomes) if isinstance(objective, OnPaths) else safe_sqrt(jnp.var(outcomes)),
        success_rate=jnp.mean(found.figures.get("success", 1.0)),
        chances=jnp.zeros(0) if limits is None else limits.bounds.chances(found.limited),
        sound=found.sound,
    )


def appraise(model: Problem, rule: Any, key: Array, training: bool = False) -> Appraisal:
    """`rule` on the paths of comparisons, or on paths of the kind that it was fitted to."""
    if training:
        key = jax.random.fold_in(key, _TRAINING_STREAM)
        # Where another key is enough, that saves a compilation.
        training = any(type(shock) not in _DRAWN_ALIKE for shock in model.shocks.values())
    return appraise_on(model, rule, scoring(model, USUAL_PATHS, training), key, training)


@compiled
def cost_on_paths(
    model: Problem, rule: Any, sampling: MonteCarlo, key: Array, own: Appraisal, best: Appraisal
) -> tuple[Array, Array]:
    """The cost in percent of a rule with its `own` appraisal, or NaN, and the standard error of that.

    The error is that of the gap where it closes: a poor rule with more resources is far noisier than it is without.
    """
    family = family_of(model)
    sign = 1 if family.maximises(model) else -1
    if family.cost_basis(model) == "value":
        scale = 100 / jnp.abs(own.value)
        return scale * sign * (best.value - own.value), scale * paired_error(own, best)

    @jax.jit  # so that it is traced once
    def enriched(log_factor: Array) -> Estimate:
        return sampled(model.enriched(jnp.exp(log_factor)), rule, sampling, key).estimate()

    def excess(log_factor: Array) -> Array:
        return sign * (enriched(log_factor).value - best.value)

    root, slope, found = secant_root(excess, sign * (own.value - best.value), False, _MOST_LOG_FACTOR)
    richer = frozen(enriched(frozen(root)))
    root = jnp.where(found, root, jnp.nan)
    return 100 * jnp.expm1(root), 100 * jnp.exp(root) * paired_error(richer, best) / jnp.abs(slope)


class Comparison(Shown):
    """Rules on the same held-out paths. Each attribute maps a rule's name to a number.

    Attributes:
        objective: its objective.
        objective_error: the standard error of that.
        difference: its objective less the first rule's.
        difference_error: the standard error of that paired gap.
        cost_percent: the percentage rise in the resource with which it would match the first. NaN if none would.
        cost_percent_error: the standard error of that, in percentage points.
        mean_outcome: the mean of the objective's outcome.
        risk: the objective's measure of that outcome's risk.
        success_rate: in a projection, the chance that nobody lives to be ruined within the plan.
        limit_probabilities: the probability that each limit is about, shape (limits,).
    """

    objective: dict[str, Array]
    objective_error: dict[str, Array]
    difference: dict[str, Array]
    difference_error: dict[str, Array]
    cost_percent: dict[str, Array]
    cost_percent_error: dict[str, Array]
    mean_outcome: dict[str, Array]
    risk: dict[str, Array]
    success_rate: dict[str, Array]
    limit_probabilities: dict[str, Array]

    _view = views.of_comparison


@jax.jit
def paired_error(first: Appraisal | Estimate, second: Appraisal) -> Array:
    """The standard error of the gap between two values on the same paths."""
    if first.influence is None or second.influence is None:
        return first.error + second.error  # the most that it can be
    return standard_error(first.influence - second.influence)


def compared(model: Problem, found: Mapping[str, Appraisal], rules: Mapping[str, Any], key: Array) -> Comparison:
    """Set each of these `rules` against the first, given what was `found` of them under `key`."""
    if any(known(each.sound) is not None and not each.sound for each in found.values()):
        raise InputError("A rule or a strategy gives NaN on some path. Pass each to `evaluate`, which says where.")
    first, *others = found
    best, sampling = found[first], scoring(model, USUAL_PATHS)
    errors = {name: paired_error(found[name], best) for name in others}
    costs = {name: cost_on_paths(model, rules[name], sampling, key, found[name], best) for name in others}

    def each(field: str) -> dict[str, Array]:
        return {name: getattr(appraisal, field) for name, appraisal in found.items()}

    return Comparison(
        objective=each("value"),
        objective_error=each("error"),
        difference={name: found[name].value - best.value for name in others},
        difference_error=errors,
        cost_percent={name: percent for name, (percent, _) in costs.items()},
        cost_percent_error={name: error for name, (_, error) in costs.items()},
        mean_outcome=each("mean"),
        risk=each("risk"),
        success_rate=each("success_rate") if "success" in best.figures else {},
        limit_probabilities=each("chances"),
    )


@afresh
def compare(model: Problem, rules: Mapping[str, Any], *, key: Array | int = 0) -> Comparison:
    """Score rules on the same held-out paths, and set each against the first.

    Args:
        model: any problem, such as a projection or a life cycle.
        rules: rules or strategies by name, such as {"fitted": fit.rule, "lifestyle": Lifestyle(switch_years=10)}.
        key: a JAX key or a seed.
    """
    if not isinstance(model, Problem):
        raise InputError(f"compare pairs the outcomes of paths, but {family_of(model).without_paths}. Use `cost`.")
    if not isinstance(rules, Mapping) or not rules:
        raise InputError("compare takes a model and a dict of one or more rules by name.")
    model, stream = checked(model), as_key(key)
    rules = {name: as_rule(model, rule) for name, rule in rules.items()}
    return compared(model, {name: appraise(model, rule, stream) for name, rule in rules.items()}, rules, stream)
