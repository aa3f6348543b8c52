"""The view of a problem's member, through which the usual strategies and `design` reach any problem."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core.errors import InputError
from pensionjax.core.parts import known, real
from pensionjax.problem import dynamics
from pensionjax.problem.model import Problem, on_terms
from pensionjax.problem.ranges import Interval, Weights
from pensionjax.problem.record import Record

TRAITS = ("fund", "salary", "contribution_rate", "risk_aversion", "retirement_age", "fee")


@dataclasses.dataclass(frozen=True, kw_only=True)
class MemberView:
    """When a problem's member retires, and which decision is her portfolio. Return it from a method `member`.

    Args:
        retirement_age: the date from which years to retirement are counted back. Dates must be in years.
        portfolio: the name of a decision: `Weights`, or one share of the first of two assets. By default the one
            decision that is `Weights`.
        assets: their names. By default those of the `Weights`, or "stock" and "cash" for a share.
        keys: for `design`, the key of the parameter that holds each of the member's "fund" at the start, "salary",
            "contribution_rate", "risk_aversion", "retirement_age" and "fee", as {"fund": "initial_wealth"}.
    """

    retirement_age: Any
    portfolio: str | None = None
    assets: Sequence[str] | None = None
    keys: Mapping[str, str] = dataclasses.field(default_factory=dict)


def view_of(problem: Problem) -> MemberView:
    """The problem's view, with its portfolio and assets filled in."""
    view = dynamics.stated(problem, "member")
    if not isinstance(view, MemberView):
        raise InputError(
            f"Usual strategies and designs go by years to retirement, so {type(problem).__name__} needs a method "
            '`member` that returns pj.MemberView(retirement_age=65, portfolio="weights"), say.'
        )
    for name in view.keys.keys() - TRAITS:
        raise InputError(f"The keys of a MemberView can be {', '.join(TRAITS)}, but not {name!r}.")
    ranges = dynamics.first_decisions(problem).ranges
    portfolios = [name for name, span in ranges.items() if isinstance(span, Weights)]
    name = view.portfolio or (portfolios or list(ranges))[0] * (len(portfolios or ranges) == 1)
    span = ranges.get(name)
    if not isinstance(span, Weights) and not (isinstance(span, Interval) and not span.fraction_shape):
        raise InputError(f"The portfolio of a MemberView must name Weights or one share, among {', '.join(ranges)}.")
    labels = span.labels if isinstance(span, Weights) else ("stock", "cash")
    if len(view.assets or labels) != len(labels):
        raise InputError(f"The decision {name} is for {len(labels)} assets, but the MemberView names {view.assets}.")
    return dataclasses.replace(view, portfolio=name, assets=tuple(view.assets or labels))


def holding(problem: Problem, path: Any) -> Any:
    """`problem`, with no choice of portfolio but that of a glide `path`."""
    view, dates = view_of(problem), dynamics.dates_of(problem)
    if (age := known(view.retirement_age)) is not None and age > 2 * dates[-1] - dates[0] + 1:
        warnings.warn(f"The member retires at {age:g}, long after the last date, {dates[-1]:g}.", stacklevel=2)
    weights = path.at(view.retirement_age - np.asarray(dates, float))
    is_share = isinstance(dynamics.first_decisions(problem).ranges[view.portfolio or ""], Interval)
    return on_terms(problem, portfolio=view.portfolio, weights=weights[:, 0] if is_share else weights)


def long_only_bounds(problem: Problem) -> Array:
    """The least weights that any date allows in the first state and the greatest, from 0 to 1. Shape (2, assets)."""
    view, start = view_of(problem), dynamics.start_of(problem)[0]

    def bounds(date: Array) -> Array:
        span: Any = dynamics.choose_at(problem, date, start, fractions=None, option=0).ranges[view.portfolio or ""]
        if isinstance(span, Interval):
            return real([[span.low, 1 - span.high], [span.high, 1 - span.low]])
        return jnp.stack([jnp.broadcast_to(real(end), len(span.labels)) for end in (span.low, span.high)])

    by_date = jnp.clip(jax.vmap(bounds)(jnp.asarray(dynamics.dates_of(problem))), 0, 1)
    return jnp.stack([by_date[:, 0].min(axis=0), by_date[:, 1].max(axis=0)])


def only_invests(problem: Problem) -> bool:
    """Whether the portfolio is the one decision."""
    return len(dynamics.first_decisions(problem).ranges) == 1


class Holding(eqx.Module):
    """The rule of a `problem` in which nothing is left to decide."""

    problem: Problem

    def __call__(self, state: Mapping[str, Array]) -> Record:
        """The decisions in one `state`."""
        undated = Record({name: value for name, value in state.items() if name != "date"})
        return dynamics.choose_at(self.problem, state["date"], undated, fractions=None, option=0).choice
