"""Cash and the risky assets, in real terms."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pensionjax.core.parts import Condition, OptionalParameter, Parameter, Part, parameter, setting
from pensionjax.numerics import quick
from pensionjax.numerics.quadrature import normal_nodes
from pensionjax.numerics.special import dot

NODES, FURTHER_NODES = 9, 5  # for each shock, and for the own shock of each risky asset after the first
SHOCKS, PROBABILITIES = normal_nodes(NODES)
LARGEST_SHOCK = float(SHOCKS[-1])
MOST_ASSETS = 5


def clipped(shock: ArrayLike) -> Array:
    """A standard normal shock, held within the outer nodes."""
    return jnp.clip(shock, -LARGEST_SHOCK, LARGEST_SHOCK)


class Market(Part):
    """Cash, and either equity alone or a list of risky assets of which equity is the first."""

    _stored_as = "life_cycle.Market"
    risk_free_rate: Parameter = parameter("The yearly return r on cash, which also prices annuities.", rate=True)
    equity_premium: Parameter = parameter(
        "Equity's mean return μ over cash, or a list with one for each risky asset.", rate=True, ndim=(0, 1)
    )
    volatility: Parameter = parameter(
        "The standard deviation σ of equity's yearly return, or a list with one for each risky asset.",
        above=0,
        rate=True,
        ndim=(0, 1),
    )
    correlation: OptionalParameter = parameter(
        "The correlations of the risky assets' shocks: a matrix, or one number for every pair. By default none.",
        default=None,
        at_least=-1,
        at_most=1,
        ndim=(0, 2),
    )
    names: tuple[str, ...] | None = setting("The names of the risky assets, where there are several.", default=None)
    shocks: str = setting(
        "Whether returns are 'normal', clipped at ±4.51 deviations, or 'lognormal'.",
        default="normal",
        choices=("normal", "lognormal"),
    )

    def conditions(self) -> Iterator[Condition]:
        """Each asset has a premium, a volatility and a name, and none is a combination of the others."""
        count = self.equity_premium.size
        yield Condition("equity_premium", 0 < count <= MOST_ASSETS, f"must list 1 to {MOST_ASSETS} risky assets")
        yield Condition(
            "volatility", self.volatility.shape == self.equity_premium.shape, "needs one entry for each equity_premium"
        )
        if self.names is not None:
            texts = isinstance(self.names, tuple) and all(isinstance(name, str) and name for name in self.names)
            named = texts and len(self.names) == len(set(self.names) - {"cash"}) == count
            yield Condition("names", named, "needs a different name, other than 'cash', for each equity_premium")
        if self.correlation is not None:
            yield Condition("correlation", count > 1, "needs several assets: give equity_premium as a list")
            shaped = self.correlation.shape in ((), (count, count))
            yield Condition("correlation", shaped, f"must be one number, or {count} rows of {count}")
            matrix = self.correlations
            symmetric = jnp.all(jnp.abs(matrix - matrix.T) < 1e-6) & jnp.all(jnp.abs(jnp.diag(matrix) - 1) < 1e-6)
            yield Condition("correlation", symmetric, "must be symmetric, with ones on its diagonal")
            yield Condition(
                "correlation",
                jnp.linalg.eigvalsh(matrix)[0] > 1e-4,
                "must be positive definite: no asset can be a combination of the others",
            )

    @property
    def several(self) -> bool:
        """Whether the assets are given as lists, so that shares and shocks have a first axis for them."""
        return self.equity_premium.ndim > 0

    @property
    def assets(self) -> tuple[str, ...]:
        """The names of the risky assets."""
        return self.names or ("equity", *(f"asset_{n}" for n in range(2, self.equity_premium.size + 1)))

    @property
    def correlations(self) -> Array:
        """The matrix of correlations."""
        given = jnp.zeros(()) if self.correlation is None else self.correlation
        return given if given.ndim else jnp.where(np.eye(len(self.assets), dtype=bool), 1.0, given)

    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """The shocks that expectations average over, shape ([assets,] outcomes, 1), and their probabilities.

        Equity's shock varies slowest. They are made anew because JAX ties an array that it has seen to one precision.
        """
        rules = [normal_nodes(NODES)] + [normal_nodes(FURTHER_NODES)] * (len(self.assets) - 1)
        shocks, chances = (
            np.reshape(np.meshgrid(*x, indexing="ij"), (len(x), -1, 1)) for x in zip(*rules, strict=True)
        )
        return shocks if self.several else shocks[0], chances.prod(axis=0)

    def equity_return(self, shock: ArrayLike) -> Array:
        """The gross return given Z1, or each asset's given independent standard normals along the first axis.

        Args:
            shock: Z1, of any shape, or with several assets shape (assets, ...). The result has the same shape.
        """
        mean, volatility = 1 + self.risk_free_rate + self.equity_premium, self.volatility
        if self.several:
            shock = jnp.asarray(shock)
            column = (len(mean),) + (1,) * (shock.ndim - 1)
            mean, volatility = mean.reshape(column), volatility.reshape(column)
            shock = dot(jnp.linalg.cholesky(self.correlations).T.reshape(-1, *column), shock)
            shock = clipped(shock) if self.shocks == "normal" else shock
        if self.shocks == "normal":
            return mean + volatility * shock
        variance = jnp.log1p((volatility / mean) ** 2)
        return mean * quick.exp(jnp.sqrt(variance) * shock - variance / 2)
