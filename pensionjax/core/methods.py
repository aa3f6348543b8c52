"""Numerical methods. They hold structure only, and a size left as None takes the model family's default."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx

from pensionjax.core.parts import Condition, Parameter, Part, parameter, setting

MAX_PATHS = 1_000_000_000
MAX_STEPS = 100_000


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


class GradientAscent(Part):
    """Stochastic gradient ascent over a parametrised rule, from a start that does not know the answer."""

    kind = "gradient_ascent"
    rule: str | None = setting("The form of rule to fit, such as 'neural', 'three_fund' or 'glide_path'.", default=None)
    iterations: int = setting("Gradient steps.", default=300, at_least=1, at_most=10_000_000)
    paths: int = setting("Fresh paths for each gradient step.", default=256, at_least=4, at_most=MAX_PATHS)
    steps: int = setting("Rebalancing dates on the training paths.", default=48, at_least=1, at_most=MAX_STEPS)
    learning_rate: Parameter = parameter("Adam's first step size, which then decays.", default=0.05, above=0)


Method = ClosedForm | Grid | MonteCarlo | GradientAscent
