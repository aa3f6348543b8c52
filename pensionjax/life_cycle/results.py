"""What solving the life cycle gives."""

from typing import Any, ClassVar

from jax import Array
from jax.typing import ArrayLike

from pensionjax.core import results


class Solution(results.Solution):
    """The optimum on a grid.

    Attributes:
        value: V at entry, which is also the `certainty_equivalent`.
        annuitisation_ratio: the share of the fund that buys an annuity. With a state pension it depends on wealth, and
            this is its mean over 2,048 lives.
        euler_residuals: at each age, the largest relative gap between the rule's consumption and that which the
            first-order condition gives, at savings of 0.05 to 50 times income that are not on the grid.
            None on the general grid.
        coverage: on the general grid, how simulated lives kept to each axis. That of `wealth` is a ratio to income.
        error_sources: where the general grid was refined, the parts of the relative error.
    """

    _stored_as = "life_cycle.Solution"
    kept_on_failure: ClassVar[tuple[str, ...]] = ("rule", "coverage", "error_sources")
    value: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    annuitisation_ratio: Array
    euler_residuals: Array | None
    coverage: Any = None
    error_sources: Any = None

    def _checked_error(self) -> ArrayLike:
        """The fast solver's estimate is never NaN, and is left out so that `jit` can drop it if nobody reads it."""
        return self.error if self.euler_residuals is None else 0.0
