"""Numerical methods. They hold structure only, and a size left as None takes the model family's default."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx

from pensionjax.core.errors import ParameterError
from pensionjax.core.parts import Condition, Parameter, Part, Spec, parameter, setting

MAX_PATHS = 1_000_000_000
MAX_STEPS = 100_000

Ranges = tuple[tuple[str, float, float], ...]
"""Parameters' keys, each with its least and greatest value."""


class ClosedForm(Part):
    """The exact solution. It is an error to ask for it where none exists."""

    kind = "closed_form"


class Grid(Part):
    """Backward induction on a grid, with no sampling error."""

    kind = "grid"
    points: int | None = setting(
        "Grid points in wealth, or in a problem's first continuous state.", default=None, at_least=16, at_most=100_000
    )
    steps: int | None = setting("Time steps, in continuous-time models.", default=None, at_least=8, at_most=MAX_STEPS)
    rate_points: int | None = setting(
        "Grid points in the short rate. Setting it puts the rate on the grid even where that is not needed.",
        default=None,
        at_least=9,
        at_most=2_001,
    )
    extrapolate: bool = setting(
        "Remove the leading error term with a grid of half the size, in continuous-time models.", default=True
    )
    other_points: int | None = setting(
        "Grid points in each of a problem's other continuous states.", default=None, at_least=5, at_most=10_000
    )
    nodes: int | None = setting(
        "Outcomes of each normal shock, on the general grid.", default=None, at_least=2, at_most=1_000
    )
    scan: int | None = setting(
        "Trials along each decision in the general grid's search for other peaks.",
        default=None,
        at_least=4,
        at_most=10_000,
    )
    general: bool = setting("Use the general grid even where the model has a faster solver.", default=False)
    tolerance: float | None = setting(
        "The relative error in the value to which a problem's or a life cycle's grid refines the sizes that are not "
        "given.",
        default=None,
    )
    _sizes: Any = eqx.field(static=True, default=None, kw_only=True, repr=False)  # those that `sized` has chosen
    _layout: Any = eqx.field(default=None, kw_only=True, repr=False)  # traced sizes, set only within a refinement

    def conditions(self) -> Iterator[Condition]:
        """A tolerance is a small share."""
        if self.tolerance is not None:
            is_share = isinstance(self.tolerance, float) and 0 < self.tolerance < 1
            yield Condition("tolerance", is_share, "must be a plain number between 0 and 1, such as 1e-4")


class MonteCarlo(Part):
    """Simulation of antithetic pairs of paths, a chunk at a time."""

    kind = "monte_carlo"
    paths: int = setting("Simulated paths.", default=16_384, at_least=4, at_most=MAX_PATHS)
    steps: int | None = setting(
        "Rebalancing dates, in continuous-time models.", default=None, at_least=1, at_most=MAX_STEPS
    )
    chunk_size: int | None = setting(
        "Paths held in memory at once on each device. Results do not depend on it.",
        default=None,
        at_least=2,
        at_most=MAX_PATHS,
    )


def _as_ranges(given: Any) -> Ranges:
    """From a dict of (low, high) by key, or from rows of (key, low, high)."""
    try:
        rows = [(key, *ends) for key, ends in given.items()] if isinstance(given, Mapping) else given
        ranges = tuple((key, float(low), float(high)) for key, low, high in rows)
    except (TypeError, ValueError):
        example = '{"preferences.risk_aversion": (2, 8)}, or in a config [["preferences.risk_aversion", 2, 8]]'
        raise ParameterError("over", f"must give each key's range, as in {example}") from None
    for key, low, high in ranges:
        if not isinstance(key, str) or not -math.inf < low < high < math.inf:
            raise ParameterError("over", f"needs a key and a finite range that rises (got {key!r}, {low:g}, {high:g})")
    if len({key for key, _, _ in ranges}) < len(ranges):
        raise ParameterError("over", "names a key twice")
    return ranges


_OVER = Spec("setting", "Parameters that the rule takes as inputs and is fitted over, as rows of key, least and most.")


class GradientAscent(Part):
    """Stochastic gradient ascent over a parametrised rule, from a start that does not know the answer."""

    kind = "gradient_ascent"
    rule: str | None = setting("The form of rule to fit, such as 'neural', 'three_fund' or 'glide_path'.", default=None)
    iterations: int | None = setting(
        "Gradient steps. By default ascent stops when the value on held-out paths no longer rises.",
        default=None,
        at_least=1,
        at_most=10_000_000,
    )
    paths: int | None = setting(
        "Fresh paths for each gradient step. By default 256, or up to 1,024 if iterations are not given.",
        default=None,
        at_least=4,
        at_most=MAX_PATHS,
    )
    steps: int = setting("Rebalancing dates on the training paths.", default=48, at_least=1, at_most=MAX_STEPS)
    learning_rate: Parameter = parameter("Adam's first step size, which then decays.", default=0.05, above=0)
    gap: bool = setting("Estimate how far the fitted rule is below the optimum.", default=True)
    over: tuple[Any, ...] = eqx.field(
        static=True, converter=_as_ranges, default=(), kw_only=True, metadata={"spec": _OVER}
    )
    _fitted: Any = eqx.field(default=None, kw_only=True, repr=False)  # the rule over those, set only in an analysis

    @property
    def usual_paths(self) -> int:
        """The paths, or 256 if they are not given."""
        return self.paths or 256


Method = ClosedForm | Grid | MonteCarlo | GradientAscent
