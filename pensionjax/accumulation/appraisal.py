"""How glide paths serve a membership."""

import equinox as eqx
from jax import Array

from pensionjax.accumulation.model import Model
from pensionjax.accumulation.rules import GlidePath
from pensionjax.accumulation.scheme import Shortfall
from pensionjax.analysis.members import Members
from pensionjax.core.display import Shown


class Appraisal(Shown):
    """How one glide path serves each member, against that member's own long-only optimum.

    Attributes:
        path: the glide path.
        certainty_equivalent: each member's, under the path.
        cost_percent: the rise in each member's future contributions that makes up for following the path.
        loss_percent: how far each member's certainty equivalent falls short of their optimum's.
        mean_cost_percent, mean_loss_percent: the weighted means of those.
        shortfall: the chance of missing the target (`by_member`, `mean`, `error`) on fresh paths, if there is one.
    """

    path: GlidePath
    certainty_equivalent: Array
    cost_percent: Array
    loss_percent: Array
    mean_cost_percent: Array
    mean_loss_percent: Array
    shortfall: Shortfall | None


class Appraised(eqx.Module):
    """The designed `default` and, if one was given, the `provider`'s path. `optimum` is each member's own best."""

    model: Model
    members: Members
    optimum: Array
    default: Appraisal
    provider: Appraisal | None
