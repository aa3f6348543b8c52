"""The forms of rule that can be fitted. Each holds free numbers, from which it makes a `Table`."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core.parts import OptionalParameter, Parameter, parameter, real, section, setting
from pensionjax.numerics.network import Network
from pensionjax.numerics.special import clip_without_sticking
from pensionjax.problem.ranges import Weights, free_weights
from pensionjax.problem.rules import Tabulating
from pensionjax.projection.funding import Calendar, Funding, funding_of
from pensionjax.projection.model import Model
from pensionjax.projection.plan import Constraints
from pensionjax.projection.rules import Table

FORMS = ("network", "table", "glide_path", "constant_mix")
TABLE_LEVELS = (0.25, 0.5, 0.625, 0.75, 0.875, 1.0, 1.25, 1.5, 2.0, 3.0)
_NODE_YEARS = 5
_NETWORK_LEVELS = 129
_MOST_NETWORK_AGES = 35
_NETWORK_INPUTS = 5
_NETWORK_WIDTH = 16  # for one output, and 4 more for each other
_LEVEL_SCALE = 6.0  # of the network's input, so that its first units are sharp enough to follow a kink
_TABLE_PACE = 0.5  # a table's entries move this much for each unit of their free numbers


def node_ages(model: Model, years: int = _NODE_YEARS) -> np.ndarray:
    """The first and last dates, and every so many years before and after retirement."""
    plan, last = model.plan, model.dates[-1]
    return np.unique(np.clip(plan.retirement_age + years * np.arange(-130, 131), plan.entry_age, last))


def _network_ages(model: Model) -> np.ndarray:
    """Every year of a short plan, and fewer of a long one. The last working date is always among them."""
    plan = model.plan
    ages = node_ages(model, math.ceil((plan.end_age - plan.entry_age) / _MOST_NETWORK_AGES))
    return np.union1d(ages, model.dates[max(plan.row(plan.retirement_age) - 1, 0)])


class Form(Tabulating):
    """Free numbers, and what turns them into a rule that keeps to the limits.

    The network is a function of age and funding level. It is evaluated on a fine table, once for all paths, so that a
    path costs no more under it than under any other table.
    """

    assets: tuple[str, ...] = setting("The names of the assets.")
    calendar: Calendar = section("The dates.", fixed=True)
    funding: Funding = section("The funding level.", fixed=True)
    constraints: Constraints = section("The limits on weights.", fixed=True)
    retirement_age: int = setting("The age at which withdrawals start.")
    ages: Parameter = parameter("The nodes in age.", ndim=1, fixed=True)
    funding_levels: OptionalParameter = parameter("The nodes in funding level.", default=None, ndim=1, fixed=True)
    network: Network | None = section("The network.", default=None)
    investing: OptionalParameter = parameter("Or else the free numbers of the weights.", default=None, ndim=3)
    spending: OptionalParameter = parameter("And those of the withdrawals.", default=None, ndim=2)
    spends: bool = setting("Whether withdrawals are fitted.", default=False)

    @classmethod
    def neutral(cls, model: Model, form: str, key: Array, ages: np.ndarray | None = None) -> "Form":
        """Equal weights, and withdrawals that would be level on the central projection. `ages` are the nodes."""
        spends, risky = model.plan.decides_withdrawals, len(model.held) - 1
        if ages is None:
            ages = _network_ages(model) if form == "network" else node_ages(model)
        fields: dict[str, Any] = {}
        if form == "network":
            outputs = risky + spends
            fields["network"] = Network(_NETWORK_INPUTS, outputs, key=key, width=_NETWORK_WIDTH + 4 * (outputs - 1))
        else:
            levels = TABLE_LEVELS if form == "table" else (1.0,)
            fields["investing"] = np.zeros((1 if form == "constant_mix" else len(ages), len(levels), risky))
            fields["spending"] = np.zeros((len(ages), len(levels))) if spends else None
            fields["funding_levels"] = levels
        return cls(
            assets=model.held,
            calendar=Calendar.of(model),
            funding=funding_of(model),
            constraints=model.constraints,
            retirement_age=model.plan.retirement_age,
            ages=ages,
            spends=spends,
            **fields,
        )

    def _network_outputs(self, network: Network) -> Array:
        """Shape (ages, levels, outputs). Single precision is ample for a rule, and is quicker."""
        first, step = self.calendar.first_age, self.calendar.step_years
        end = first + step * self.calendar.dates
        age, level = jnp.meshgrid(self.ages, jnp.linspace(-1, 1, _NETWORK_LEVELS), indexing="ij")
        retired = age > self.retirement_age - step / 2
        to_go = jnp.where(retired, end, self.retirement_age) - age  # years, of this phase
        has_working_life = self.retirement_age > first
        features = [
            _LEVEL_SCALE * level,
            2 * (age - first) / (end - first) - 1,
            2 / jnp.sqrt(jnp.maximum(to_go, 1)) - 1,
            2.0 * retired * has_working_life,
            _LEVEL_SCALE * level * retired * has_working_life,
        ]
        narrow, inputs = jax.tree.map(lambda x: x.astype(jnp.float32), (network, jnp.stack(features, axis=-1)))
        return real(narrow(inputs))

    def _free(self) -> tuple[Array, Array | None]:
        """The free numbers of the weights and of any withdrawals, at each age and level."""
        if self.network is not None:
            outputs = self._network_outputs(self.network)
            return outputs[..., : len(self.assets) - 1], outputs[..., -1] if self.spends else None
        assert self.investing is not None
        investing = jnp.broadcast_to(self.investing, (len(self.ages), *self.investing.shape[1:]))
        return _TABLE_PACE * investing, None if self.spending is None else _TABLE_PACE * self.spending

    def table(self) -> Table:
        """The rule."""
        investing, spending = self._free()
        size = len(self.assets)
        if self.constraints.active:
            weights = free_weights(Weights(self.assets, *self.constraints.bounds(size)), investing)
        else:
            risky = 1 / size + investing
            weights = jnp.concatenate([risky, 1 - risky.sum(axis=-1, keepdims=True)], axis=-1)
        years = None
        if spending is not None:
            level_spending = jnp.interp(self.ages, real(self.calendar.ages), self.funding.annuity)
            years = level_spending[:, None] * jnp.exp(spending)
            years = clip_without_sticking(years, real(self.calendar.step_years), real(1e6))
        in_amounts = self.network is not None and not self.constraints.active
        return Table(
            assets=self.assets,
            calendar=self.calendar,
            funding=self.funding,
            ages=self.ages,
            funding_levels=self.funding_levels,
            weights=weights,
            spending_years=years,
            in_amounts=in_amounts,
        )
