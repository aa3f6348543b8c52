"""When annuities are on sale, and who decides how much of the fund they take."""

import abc
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pensionjax.core.parts import OptionalParameter, Parameter, Part, parameter, section
from pensionjax.economy.mortality import Mortality
from pensionjax.numerics.special import within


class Annuitisation(Part):
    """How much of the fund buys an annuity due."""

    chosen: ClassVar[bool] = True  # whether the member has any say
    gradual: ClassVar[bool] = False  # whether more can be bought at every age after retirement
    deferred: ClassVar[bool] = False  # whether a pension from retirement can be bought at every working age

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


class DeferredAnnuitisation(OptimalAnnuitisation):
    """The member chooses the share at retirement, and in any working year may buy a pension that starts then.

    What she has bought is a second state, so the general grid solves this. It is lost if she dies.
    """

    kind = "deferred"
    deferred: ClassVar[bool] = True
    deferred_loading: OptionalParameter = parameter(
        "A deferred annuity's price over its fair price, less one. By default, as loading.", default=None, above=-1
    )


class FixedAnnuitisation(_Priced):
    """The plan sets the share."""

    kind = "fixed"
    chosen: ClassVar[bool] = False
    ratio: Parameter = parameter("The share of the fund that buys the annuity.", at_least=0, at_most=1, rate=True)

    def applied(self, choice: ArrayLike) -> Array:
        """The plan's share."""
        return jnp.broadcast_to(self.ratio, jnp.shape(choice))


class NoAnnuitisation(Annuitisation):
    """No annuity is on offer."""

    kind = "none"
    chosen: ClassVar[bool] = False

    def applied(self, choice: ArrayLike) -> Array:
        """Nothing."""
        return jnp.zeros(jnp.shape(choice))
