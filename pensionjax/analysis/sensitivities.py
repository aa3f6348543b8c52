"""Derivatives and elasticities of every summary result in every continuous parameter."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.analysis import views
from pensionjax.analysis.optimise import Fit, solve
from pensionjax.analysis.pieces import differentiate_in_pieces, has_pieces
from pensionjax.analysis.study import Study, as_study, flat, summarise, with_sizes
from pensionjax.core.code import afresh
from pensionjax.core.display import Shown
from pensionjax.core.errors import InputError, ParameterError, SolverError
from pensionjax.core.parts import Part, known
from pensionjax.core.registry import family_of
from pensionjax.core.results import Solution
from pensionjax.core.trees import parameters as parameters_of
from pensionjax.core.trees import scalars, unknown_key, with_values
from pensionjax.numerics.refusal import NoDerivativeWarning

if TYPE_CHECKING:
    import pandas as pd

Table = dict[str, dict[str, Array]]


class Sensitivities(Shown):
    """How results respond to parameters. An entry of an array is named like `salary.exposure[0]`.

    Attributes:
        results: each result's value.
        parameters: each parameter's value.
        derivatives: `derivatives[result][parameter]`.
        omitted: the parameters and results that have no derivative here, each with the reason.
    """

    results: dict[str, Array]
    parameters: dict[str, Array]
    derivatives: Table
    omitted: dict[str, str] = eqx.field(static=True)

    _view = views.of_sensitivities

    @property
    def elasticities(self) -> Table:
        """The percentage change in each result for 1% more of each parameter. A result of zero has none."""
        return {
            result: {key: slope * self.parameters[key] / self.results[result] for key, slope in slopes.items()}
            for result, slopes in self.derivatives.items()
            if known(self.results[result]) != 0
        }

    def to_frame(self) -> "pd.DataFrame":
        """A row for each result and parameter, with the largest elasticities first."""
        import pandas as pd

        elasticities, rows = self.elasticities, []
        for result, slopes in self.derivatives.items():
            sizes = {key: float(elasticities[result][key]) if result in elasticities else np.nan for key in slopes}
            for key in sorted(slopes, key=lambda key: -abs(sizes[key])):
                rows.append((result, key, float(self.parameters[key]), float(slopes[key]), sizes[key]))
        return pd.DataFrame(rows, columns=["result", "parameter", "value", "derivative", "elasticity"])


def _chosen(model: Part, keys: Sequence[str] | None) -> tuple[dict[str, Array], dict[str, str]]:
    """The parameters to differentiate in, and those left out."""
    available, omitted = parameters_of(model), family_of(model).without_derivative(model)
    for key in keys or ():
        if key not in available:
            raise unknown_key(key, available)
        if key in omitted:
            raise ParameterError(key, f"has no derivative here: {omitted[key]}")
    chosen = {key: available[key] for key in keys or available if key not in omitted}
    return chosen, {} if keys else dict(omitted)


def _read_from_rule(model: Part, solution: Solution) -> list[str]:
    """The results that move with a fitted rule's own arrays, to which the envelope theorem does not extend."""
    arrays, rest = eqx.partition(solution.rule, eqx.is_inexact_array)

    def summary(arrays: object) -> dict[str, Array]:
        return family_of(model).summary(model, dataclasses.replace(solution, rule=eqx.combine(arrays, rest)))

    poison = jax.tree.map(lambda x: jnp.full_like(x, jnp.nan), arrays)
    slopes = jax.jit(lambda arrays, poison: jax.jvp(summary, (arrays,), (poison,))[1])(arrays, poison)
    return [name for name, slope in slopes.items() if (seen := known(slope)) is not None and np.isnan(seen)]


def _differentiate(study: Study, values: dict[str, Array], mode: str) -> tuple[dict[str, Array], Table, Solution]:
    """The flat summary, its Jacobian in `values`, and the solution."""
    family, order = family_of(study.model), []

    def results(values: dict[str, Array]) -> tuple[dict[str, Array], tuple[dict[str, Array], Solution]]:
        changed = dataclasses.replace(study, model=with_values(study.model, values))
        solution = solve(changed.model, study.method, key=study.seed)
        summary = flat(summarise(changed, solution)[0])
        order[:] = summary
        wanted = {name: x for name, x in summary.items() if not family.result_without_derivative(study.model, name)}
        return wanted, (summary, solution)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NoDerivativeWarning)  # such results are not among those wanted
        jacobian, (summary, solution) = (jax.jacrev if mode == "reverse" else jax.jacfwd)(results, has_aux=True)(values)
    return {name: summary[name] for name in order}, jacobian, solution


@afresh
def sensitivity(
    study: Study | Part, parameters: Sequence[str] | None = None, *, mode: Literal["reverse", "forward"] = "reverse"
) -> Sensitivities:
    """Differentiate a study's summary, the costs of its strategies included.

    At the end of a parameter's range, such as a fee or a starting wealth of zero, the derivative is one-sided.

    Args:
        study: a study, or a model.
        parameters: the keys to differentiate in. By default, every continuous parameter.
        mode: reverse mode suits many parameters, and forward mode needs less memory.
    """
    if mode not in ("reverse", "forward"):
        raise InputError(f"mode must be 'reverse' or 'forward' (got {mode!r}).")
    study = as_study(study)
    values, omitted = _chosen(study.model, [parameters] if isinstance(parameters, str) else parameters)
    study = with_sizes(study)
    if mode == "reverse" and has_pieces(study):
        summary, jacobian, solution = differentiate_in_pieces(study, values)
    else:
        summary, jacobian, solution = _differentiate(study, values, mode)
    reasons = {name: family_of(study.model).result_without_derivative(study.model, name) for name in summary}
    omitted |= {name: reason for name, reason in reasons.items() if reason}
    if isinstance(solution, Fit):
        reason = "it is read from a rule fitted by gradient ascent; use a grid or the closed form"
        omitted |= dict.fromkeys(_read_from_rule(study.model, solution), reason)
        omitted |= {} if solution.gap is None else {"gap": "it is an estimate of the fit's own shortfall"}
    derivatives = {
        name: scalars({key: jacobian[name][key] for key in values}) for name in summary if name not in omitted
    }
    for name, slopes in derivatives.items():
        for key, slope in slopes.items():
            if (seen := known(slope)) is not None and not np.isfinite(seen):
                raise SolverError(f"{name} has no finite derivative in {key} here. Leave that parameter out.")
    return Sensitivities(summary, scalars(values), derivatives, omitted)
