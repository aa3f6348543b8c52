"""Who is alive. A couple's first death is drawn. The last never is: a date counts by the chance that one lives."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pensionjax.core.parts import real
from pensionjax.problem import Path
from pensionjax.projection.household import BOTH, MEMBER, PARTNER

Account = Any  # `account.Account`, which imports this module


def age_of(model: Account, person: str, date: ArrayLike) -> Array:
    """The age of "member" or "partner" on a `date`, which is the member's age."""
    older = model.partner.age - model.plan.entry_age if person == "partner" and model.partner else 0
    return real(date) + older


def survival(model: Account, date: ArrayLike, later: ArrayLike) -> tuple[Array, Array]:
    """The member's and the partner's chances of living from one date to another. With no partner, the second is 0."""

    def own(person: str, mortality: Any) -> Array:
        if mortality is None:
            return jnp.ones(np.broadcast_shapes(np.shape(date), np.shape(later)))
        return mortality.survival(age_of(model, person, date), age_of(model, person, later))

    member = own("member", model.mortality)
    return member, 0 * member if model.partner is None else own("partner", model.partner.mortality)


def either_alive(model: Account, dates: ArrayLike) -> Array:
    """The chance that somebody is alive on `dates`: from retirement, or for a household from the first date."""
    if not model.is_household:
        return model.survival(dates)
    member, partner = survival(model, model.plan.entry_age, dates)
    return member + partner - member * partner


def heads(state: Mapping[str, Any]) -> tuple[Array, Array]:
    """One or zero for the member, and for the partner."""
    who = state.get("alive", MEMBER)
    return real(who != PARTNER), real(who != MEMBER)


def _transitions(model: Account, date: Array) -> Array:
    """The chances of who is alive a year later. What a row lacks of 1 is the chance that nobody is."""
    member, partner = survival(model, date, date + 1)
    return jnp.array(
        [[member * partner, member * (1 - partner), (1 - member) * partner], [0, member, 0], [0, 0, partner]]
    )


def given_a_survivor(model: Account, date: Array) -> Array:
    """Those chances, given that somebody is alive. Where nobody can be, nothing changes."""
    chances = _transitions(model, date)
    total = jnp.sum(chances, axis=1, keepdims=True)
    return jnp.where(total > 0, chances / jnp.where(total > 0, total, 1.0), np.eye(3))


def alive_along(model: Account, path: Path) -> Array:
    """The chance that somebody is alive on each date of a `path`."""
    if "alive" not in path.state:
        return either_alive(model, model.dates)
    member, partner = survival(model, model.dates, model.dates + 1)
    who = path.state.alive
    goes_on = jnp.where(who == BOTH, member + partner - member * partner, jnp.where(who == MEMBER, member, partner))
    return jax.lax.scan(lambda alive, chance: (alive * chance, alive), real(1.0), goes_on)[1]
