"""How likely, how deep and how long the cuts are that somebody lives to see."""

import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.core.parts import real
from pensionjax.problem import Path
from pensionjax.projection import lives, outcomes
from pensionjax.projection.account import Account

DEEP = 0.3  # of the first amount
FIGURES = ("cut_probability", "deep_cut_probability", "cut_depth", "cut_years")
_ROUNDING = 1e-4


def _drawn(model: Account, path: Path) -> Array:
    """What may be cut: the withdrawal and any annuity that replaces it, or a household's spending a head."""
    if model.is_household:
        return outcomes.standard_of_living(model, path)
    drawn = path.observed.income - model.state_pension(model.dates)
    return drawn if model.annuity is None or model.annuity_replaces else drawn - path.state.annuity


def figures(model: Account, path: Path) -> dict[str, Array]:
    """Each of `FIGURES` on a `path`. A cut is any fall. Its depth is from the first amount in retirement."""
    retired = outcomes.retired(model)
    amounts, alive = _drawn(model, path)[retired], lives.alive_along(model, path)[retired]
    per_first = 1 / jnp.where(amounts[0] > 0, amounts[0], jnp.inf)

    def later(so_far: tuple[Array, ...], dated: tuple[Array, Array]) -> tuple[tuple[Array, ...], None]:
        (last, deepest, cut, deep_cut, mean_depth, years), (amount, alive) = so_far, dated
        depth = (amounts[0] - amount) * per_first
        cut = jnp.maximum(cut, alive * (last - amount > _ROUNDING * amounts[0] + 1e-12))
        deep_cut = jnp.maximum(deep_cut, alive * (depth > DEEP))
        mean_depth += alive * jnp.maximum(depth - deepest, 0)  # each step down counts if it is lived to
        years += model.plan.step_years * alive * (depth > _ROUNDING)
        return (amount, jnp.maximum(deepest, depth), cut, deep_cut, mean_depth, years), None

    found = jax.lax.scan(later, (amounts[0], *[real(0.0)] * 5), (amounts, alive))[0]
    return dict(zip(FIGURES, found[2:], strict=True))
