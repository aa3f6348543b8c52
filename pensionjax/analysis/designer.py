"""How one kind of model meets a membership. `design` does the rest."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.analysis.compare import unchecked_cost
from pensionjax.analysis.designs import PREFIXES, Appraised, Design, DesignResult, Missed
from pensionjax.analysis.limits import Limits
from pensionjax.analysis.members import Members
from pensionjax.analysis.optimise import solve
from pensionjax.analysis.steps import Batch
from pensionjax.analysis.strategies import as_glide_path
from pensionjax.analysis.verbs import valuation
from pensionjax.core.methods import MonteCarlo
from pensionjax.core.results import Result, Status, status_of
from pensionjax.core.trees import with_values


class Cohort(NamedTuple):
    """Members whose models have one structure, and so share compiled programs.

    Attributes:
        model: the model that they share.
        numbers: their places in the membership.
        rows: what each changes in the model, by key.
    """

    model: Any
    numbers: Any
    rows: dict[str, Any]


def grouped(*columns: Any) -> list[tuple[list[Any], np.ndarray]]:
    """Each distinct row of the `columns`, with the numbers of the members who have it."""
    rows, group = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
    return [(row, np.flatnonzero(group.ravel() == n)) for n, row in enumerate(rows.tolist())]


class Designer(abc.ABC):
    """What `design` asks of a family. A `draft` holds the free numbers of the glide path while it is fitted.

    Attributes:
        iterations: the gradient steps, by default.
        members_a_step: how many members each of them meets.
        meets_all: whether a membership of no more than that is met whole, and not sampled.
        targets: the range within which a target must lie.
    """

    iterations: ClassVar[int] = 200
    members_a_step: ClassVar[int] = 16
    meets_all: ClassVar[bool] = True
    targets: ClassVar[tuple[float, float]] = (-np.inf, np.inf)

    def resource(self, model: Any) -> str:
        """What a cost is a rise in."""
        return "future contributions"

    def fee_key(self, model: Any) -> str:
        """The key of the yearly fee."""
        return "plan.fee"

    def limits(self, model: Any) -> Limits | None:
        """The model's own limits, which bind the members' weighted mean."""
        return None

    def is_exact(self, model: Any) -> bool:
        """Whether each member's own optimum is found without gradient ascent."""
        return True

    @abc.abstractmethod
    def cohorts(self, model: Any, members: Members) -> list[Cohort]:
        """The members in cohorts, with the long-only model of each."""

    def member(self, model: Any, row: dict[str, Array]) -> Any:
        """The model of one member of a cohort."""
        return with_values(model, row)

    @abc.abstractmethod
    def start(self, models: list[Any], years: Array | None, key: Array) -> Any:
        """A draft of equal weights that may bend at these `years`. Of the cohorts' `models` the longest is first."""

    @abc.abstractmethod
    def path(self, model: Any, draft: Any) -> Any:
        """The glide path that a draft stands for."""

    def provided(self, model: Any, path: Any) -> Any:
        """A provider's path in the same form, after raising if it does not fit the model."""
        return as_glide_path(model, path)

    @abc.abstractmethod
    def rule(self, member: Any, draft: Any, path: Any) -> Any:
        """The rule of a member who holds `path`. Other decisions are her best, or else the draft's."""

    @abc.abstractmethod
    def batch(self, member: Any, draft: Any, smoothing: Array, members: int, key: Array, limited: bool) -> Batch:
        """The draft's merit to one of a step's `members`, with her `outcomes` if they are `limited`."""

    @abc.abstractmethod
    def sampling(self, model: Any, members: int, training: bool) -> MonteCarlo:
        """The paths on which each of so many members is scored."""

    @abc.abstractmethod
    def outcomes(self, member: Any, rule: Any, sampling: MonteCarlo, key: Array, training: bool) -> Array:
        """Those of her own `limits`, and last that of a target, on real-world paths. Shape (paths, limits + 1)."""

    def appraise(self, member: Any, rules: dict[str, Any], ascent: Any, members: int, key: Array) -> dict[str, Array]:
        """One member's `optimum`, a `status`, and what each (model, rule) of `rules` is worth and costs her.

        Where the optimum is not exact, it is fitted by `ascent`, or left out if that is None.
        """
        best = solve(member)
        results = {"optimum": best.value, "status": best.status}
        for prefix, (charged, rule) in rules.items():
            found = unchecked_cost(
                charged, *valuation(charged, rule, None), key, Result(best.value, best.error, best.status)
            )
            has_no_cost = (found.status == Status.NOT_CONVERGED.value) & best.ok & jnp.isfinite(found.value)
            results["status"] = status_of((~found.ok & ~has_no_cost, found.status), (True, results["status"]))
            results[f"{prefix}certainty_equivalent"] = found.value
            results[f"{prefix}cost_percent"] = jnp.where(has_no_cost, jnp.nan, found.percent)
        return results

    def result(
        self, model: Any, members: Members, draft: Any, paths: dict, results: dict, errors: dict
    ) -> DesignResult:
        """The design, from the glide `paths` by prefix, the members' `results`, and the `errors` of mean shortfalls."""

        def mean(name: str) -> Array:
            return members.mean(results[name])

        def appraised(prefix: str) -> Appraised:
            value: Any = results.get(f"{prefix}objective", results.get(f"{prefix}certainty_equivalent"))
            cost, loss, missed = (prefix + name for name in ("cost_percent", "loss_percent", "shortfall"))
            shortfall = Missed(results[missed], mean(missed), errors[prefix]) if missed in results else None
            return Appraised(paths[prefix], value, results[cost], results[loss], mean(cost), mean(loss), shortfall)

        default, provider = (appraised(prefix) if prefix in paths else None for prefix in PREFIXES.values())
        assert default is not None
        return Design(model, members, results["optimum"], default, provider, results)
