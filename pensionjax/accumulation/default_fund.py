"""Default-fund design: the one long-only glide path that serves a membership best.

Best means the highest weighted mean of the members' log certainty equivalents, so 1% more pension counts the same
whoever gets it. A limit on the chance of missing a target is met by bisection on its Lagrange multiplier.
"""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pensionjax.accumulation.appraisal import Appraisal, Appraised
from pensionjax.accumulation.design_story import design_story, design_summary, path_columns
from pensionjax.accumulation.model import Model
from pensionjax.accumulation.rules import GlidePath
from pensionjax.accumulation.scheme import Goal, Shortfall, design_objective, member_model, member_rows, shortfall
from pensionjax.analysis.ascent import ascend
from pensionjax.analysis.batches import map_rows, plan_rows
from pensionjax.analysis.checkpoints import Progress
from pensionjax.analysis.compare import cost
from pensionjax.analysis.content import Columns, Story
from pensionjax.analysis.design import DESIGNERS, Designer, DesignResult
from pensionjax.analysis.members import Members
from pensionjax.analysis.optimise import solve
from pensionjax.analysis.verbs import as_key
from pensionjax.core.errors import InputError, SolverError
from pensionjax.core.methods import GradientAscent
from pensionjax.core.parts import Condition, real, require, specs
from pensionjax.core.registry import family_of
from pensionjax.core.results import Status, status_of
from pensionjax.core.trees import checked, replace, with_values

if TYPE_CHECKING:
    import pandas as pd

_MOST_SHORTFALL_WEIGHT = 0.99  # utility still settles the weights at dates that bear on no shortfall
_ROUNDS = 4  # of bisection on the multiplier
_BLEND_ROUNDS = 6  # of bisection between the last two paths
_ROUNDING = 0.011  # by which a provider's weights, given in whole percent, may break the limits


class Design(Appraised, DesignResult):
    """A default fund's glide path, and what it costs each member.

    Attributes:
        model: the long-only model that the members share.
        members: the membership.
        optimum: each member's certainty equivalent under their own best long-only rule, shape (members,).
        default: the designed glide `path`. With it come each member's `certainty_equivalent`, `cost_percent` and
            `loss_percent`, shape (members,), their weighted means `mean_cost_percent` and `mean_loss_percent`, and
            the chance of `shortfall` if there is a target.
        provider: the same for the provider's path, or None.
    """

    def summary(self) -> dict[str, Any]:
        """Each path, with its costs and its chance of shortfall."""
        return design_summary(self)

    def tables(self) -> dict[str, Columns]:
        """The members, and the default as a table that `read_glide_path` reads."""
        return super().tables() | {"glide_path": path_columns(self.default.path, self.model.market.assets)}

    def story(self, title: str, options: Mapping[str, Any]) -> Story:
        """The content of the report.

        Args:
            title: what to add to the report's heading, or "".
            options: the keyword arguments that `design` was given.
        """
        return design_story(self, title, options)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each member."""
        import pandas as pd

        columns = {name: getattr(self.members, name) for name in specs(self.members)} | {"optimum": self.optimum}
        for prefix, appraisal in (("", self.default), ("provider_", self.provider)):
            if appraisal is not None:
                for name in ("certainty_equivalent", "cost_percent", "loss_percent"):
                    columns[prefix + name] = getattr(appraisal, name)
                if appraisal.shortfall is not None:
                    columns[prefix + "shortfall"] = appraisal.shortfall.by_member
        return pd.DataFrame(jax.tree.map(np.asarray, list(columns.values())), index=list(columns)).T


class _Candidate(NamedTuple):
    """A glide path, and the yearly fee that comes with it."""

    path: GlidePath
    fee: Array


def _member_costs(shared: tuple[Model, list[_Candidate]], row: dict[str, Array]) -> dict[str, Array]:
    """One member's own optimum, and the worth and the cost to them of each candidate."""
    common_model, candidates = shared
    model = member_model(common_model, row)
    best = solve(model)
    costs = [cost(with_values(model, {"plan.fee": fee}), path, optimum=best) for path, fee in candidates]
    return {
        "optimum": best.certainty_equivalent,
        "worth": jnp.stack([each.certainty_equivalent for each in costs]),
        "cost": jnp.stack([each.percent for each in costs]),
        "status": status_of(*((~each.ok, each.status) for each in costs)),
    }


def _within_limit(
    fit: Callable[[GlidePath, float], GlidePath],
    chance: Callable[[GlidePath], Shortfall],
    risky: GlidePath,
    limit: float,
) -> GlidePath:
    """The best path whose chance of missing the target is below `limit` by three standard errors.

    Args:
        fit: the best path from a start, given the weight on shortfall.
        chance: a path's chance of missing the target.
        risky: the best path with no weight on shortfall.
        limit: the greatest chance allowed.
    """

    def excess(path: GlidePath) -> float:
        found = chance(path)
        return float(found.mean + 3 * found.error) - limit

    if excess(risky) <= 0:
        return risky
    safe = fit(risky, _MOST_SHORTFALL_WEIGHT)
    if excess(safe) > 0:
        least = min(chance(risky), chance(safe), key=lambda found: float(found.mean))
        raise InputError(
            f"No long-only glide path was found that keeps the chance of missing the target below {limit:.1%}: "
            f"the least is {least.mean:.1%} ± {3 * least.error:.1%}. Raise max_shortfall or lower the target."
        )

    def blend(share: float) -> GlidePath:
        return jax.tree.map(lambda a, b: a + share * (b - a), risky, safe)

    low, high = 0.0, _MOST_SHORTFALL_WEIGHT
    for _ in range(_ROUNDS):
        shortfall_weight = (low + high) / 2
        path = fit(blend(0.5), shortfall_weight)
        if excess(path) > 0:
            risky, low = path, shortfall_weight
        else:
            safe, high = path, shortfall_weight

    # The two paths are now close, and any blend of them is long-only.
    low, high = 0.0, 1.0
    for _ in range(_BLEND_ROUNDS):
        share = (low + high) / 2
        if excess(blend(share)) > 0:
            low = share
        else:
            high = share
    return blend(high)


def _provider_candidate(model: Model, path: GlidePath, fee: float | None) -> _Candidate:
    """The provider's path and fee, once they are checked."""
    fits = path.weights.shape[1] == model.market.size
    require(Condition("provider", fits, f"needs a weight for each of {', '.join(model.market.assets)}"))
    allowed = jnp.abs(family_of(model).limited(model, path).weights - path.weights) < _ROUNDING
    require(Condition("provider", allowed, "breaks the limits: it must be long-only, like the default"))
    charged = model if fee is None else replace(model, {"plan.fee": fee})
    return _Candidate(path, charged.plan.fee)


def design(
    model: Model,
    members: Members,
    *,
    target: float | None = None,
    max_shortfall: float | None = None,
    provider: GlidePath | None = None,
    provider_fee: float | None = None,
    years_to_retirement: ArrayLike | None = None,
    iterations: int = 200,
    key: Array | int = 0,
    progress: Progress | None = None,
) -> Design:
    """`pensionjax.design` for the accumulation model."""
    members, report = checked(members), progress or (lambda label, done, total: None)
    longest = float(members.years_to_retirement.max())
    model = replace(member_model(checked(model), {"plan.horizon": real(longest)}), {"constraints.long_only": True})
    require(Condition("target", target is None or 0 < target < 100, "must be a positive multiple of salary, as 0.5"))
    if max_shortfall is not None:
        require(Condition("max_shortfall", 0 < max_shortfall < 1, "must be a decimal above 0: write 0.1 for 10%"))
        require(Condition("target", target is not None, "is needed with max_shortfall"))
    family = family_of(model)
    fit_key, search_key, score_key = jax.random.split(as_key(key), 3)
    rivals = [] if provider is None else [_provider_candidate(model, provider, provider_fee)]

    def fit(start: GlidePath, shortfall_weight: float | None = None) -> GlidePath:
        if shortfall_weight is None:
            goal, method = Goal(model, members), GradientAscent(iterations=iterations)
        else:  # from a start that is fitted already
            goal = Goal(model, members, real(target), real(shortfall_weight))
            method = GradientAscent(iterations=math.ceil(iterations / 2))
        return family.limited(model, ascend(design_objective, start, goal, method, fit_key, progress=progress)[0])

    dates = real(np.arange(0, longest + 5, 5) if years_to_retirement is None else years_to_retirement)
    equal = family.starting_rule(model, "constant_mix", fit_key).weights
    start = GlidePath(years_to_retirement=dates, weights=jnp.tile(equal, (dates.size, 1)))
    rows = jax.tree.map(np.asarray, member_rows(members))
    remedy = "That is for one member. Use float32, or a device with more memory."
    # Planned now, so that a job that cannot fit is refused before the ascent.
    plan = plan_rows(_member_costs, (model, [_Candidate(start, model.plan.fee), *rivals]), rows, None, remedy)
    path = fit(start)
    if max_shortfall is not None:
        path = _within_limit(fit, lambda p: shortfall(model, members, p, real(target), search_key), path, max_shortfall)

    candidates = [_Candidate(path, model.plan.fee), *rivals]
    chunks = []
    for chunk in map_rows(plan, (model, candidates), rows):
        chunks.append(chunk)
        report("Members' own optima", sum(len(each["status"]) for each in chunks), len(members))
    found: dict[str, Any] = jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)
    if found["status"].any():
        row = np.flatnonzero(found["status"])[0]
        raise SolverError(f"Member {row + 1} could not be valued. {Status(found['status'][row]).message}")

    def appraise(index: int) -> Appraisal:
        path, fee = candidates[index]
        worth, costs = real(found["worth"][:, index]), real(found["cost"][:, index])
        losses = 100 * (1 - worth / found["optimum"])
        charged = with_values(model, {"plan.fee": fee})
        return Appraisal(
            path=path,
            certainty_equivalent=worth,
            cost_percent=costs,
            loss_percent=losses,
            mean_cost_percent=jnp.average(costs, weights=members.weight),
            mean_loss_percent=jnp.average(losses, weights=members.weight),
            shortfall=None if target is None else shortfall(charged, members, path, real(target), score_key),
        )

    return Design(model, members, real(found["optimum"]), appraise(0), appraise(1) if rivals else None)


DESIGNERS.register(Model, Designer(design, lambda model: model.market.assets))
