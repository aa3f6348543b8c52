"""When annuities are on sale, and who decides how much of the fund they take."""

import abc
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pensionjax.core.parts import Parameter, Part, parameter, section
from pensionjax.economy.mortality import Mortality
from pensionjax.life_cycle.plan import within


class Annuitisation(Part):
    """How much of the fund buys an annuity due."""

    gradual: ClassVar[bool] = False  # whether more can be bought at every age after retirement

    @abc.abstractmethod
    def applied(self, choice: ArrayLike) -> Array:
        """The share that is spent, if the member would like to spend `choice`."""


class _Priced(Annuitisation):
    loading: Parameter = parameter("The annuity's price over its fair price, less one.", default=0.0, rate=True)
    mortality: Mortality | None = section(
        "The mortality on which annuities are priced. By default the member's own.", default=None
    )


class OptimalAnnuitisation(_Priced):
    """The member chooses the share, once, at retirement."""

    kind = "optimal"

    def applied(self, choice: ArrayLike) -> Array:
        """The choice, within [0, 1]."""
        return within(choice, 0.0, 1.0)


class GradualAnnuitisation(OptimalAnnuitisation):
    """The member may buy more at every age from retirement on, at that age's price. She can never sell."""

    kind = "gradual"
    gradual: ClassVar[bool] = True


class FixedAnnuitisation(_Priced):
    """The plan sets the share."""

    kind = "fixed"
    ratio: Parameter = parameter("The share of the fund that buys the annuity.", at_least=0, at_most=1, rate=True)

    def applied(self, choice: ArrayLike) -> Array:
        """The plan's share."""
        return jnp.broadcast_to(self.ratio, jnp.shape(choice))


class NoAnnuitisation(Annuitisation):
    """No annuity is on offer."""

    kind = "none"

    def applied(self, choice: ArrayLike) -> Array:
        """Nothing."""
        return jnp.zeros(jnp.shape(choice))
