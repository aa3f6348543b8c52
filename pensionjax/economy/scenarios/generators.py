"""Scenarios without end: lognormal returns, a vector autoregression, and the user's own function."""

from collections.abc import Callable, Iterator
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core.errors import InputError, ParameterError
from pensionjax.core.parts import Condition, OptionalParameter, Parameter, parameter, real, setting
from pensionjax.economy.scenarios.base import FREQUENCIES, MONEY, PERIODS, Scenarios
from pensionjax.economy.shocks import Draws, Quadrature, Sample, standard_normal_nodes
from pensionjax.numerics.special import dot, in_full_precision, log1prel


def _cholesky(matrix: Array) -> Array:
    """The lower factor of a positive semidefinite matrix, or NaN. Written out, it fuses with the loop over dates."""
    size = len(matrix)
    ridge = 64 * jnp.finfo(matrix.dtype).eps * jnp.max(jnp.diag(matrix)) + 1e-30
    rest, columns = (matrix + matrix.T) / 2 + ridge * np.eye(size), []
    for i in range(size):
        columns.append(jnp.where(np.arange(size) >= i, rest[:, i], 0.0) / jnp.sqrt(rest[i, i]))
        rest = rest - jnp.outer(columns[i], columns[i])
    return jnp.stack(columns, axis=1)


def _times(matrix: Array, vectors: Array) -> Array:
    """matrix @ vectors, for a few rows of many paths."""
    return dot(matrix.T[:, :, None], vectors)


class Lognormal(Scenarios):
    """Gross returns that are jointly lognormal, and independent from step to step.

    With yearly gross means m, deviations s and correlations ρ, the logs of a year's gross returns have

        covariance[i, j] = log(1 + ρ[i, j] s[i] s[j] / (m[i] m[j]))
        mean[i] = log m[i] − covariance[i, i]/2

    A shorter step takes its share of both.
    """

    kind = "lognormal"
    money: str = setting("Whether the returns are real or nominal.", default="real", choices=MONEY)
    means: Parameter = parameter("The mean yearly return of each series, as 0.06.", rate=True, ndim=1)
    deviations: Parameter = parameter("The standard deviation of each yearly return.", at_least=0, rate=True, ndim=1)
    correlations: OptionalParameter = parameter(
        "The correlations of the yearly returns. By default there are none.", default=None, ndim=2
    )
    risk_free_rate: OptionalParameter = parameter(
        "The sure yearly return of one more asset, 'cash'.", default=None, rate=True
    )

    def conditions(self) -> Iterator[Condition]:
        """There is a number for each series, and lognormal returns can have the correlations."""
        yield from super().conditions()
        size = len(self.names)
        for name in ("means", "deviations"):
            yield Condition(name, getattr(self, name).shape == (size,), f"needs {size} numbers, one for each name")
        if (matrix := self.correlations) is not None:
            yield Condition("correlations", matrix.shape == (size, size), f"needs {size} rows of {size} numbers")
            sound = (jnp.abs(matrix - matrix.T) < 1e-3) & (jnp.abs(jnp.diag(matrix) - 1) < 1e-3)
            yield Condition("correlations", sound, "must be symmetric, with a diagonal of 1")
            possible = jnp.isfinite(self._logs()[1]).all()
            yield Condition("correlations", possible, "cannot all hold at once for lognormal returns: weaken them")

    @property
    def series(self) -> tuple[str, ...]:
        """The named series, and then any cash."""
        return self.names if self.risk_free_rate is None else (*self.names, "cash")

    def _correlations(self) -> Array:
        identity = real(np.eye(len(self.names)))
        return identity if self.correlations is None else jnp.where(identity == 1, 1.0, self.correlations)

    def _logs(self) -> tuple[Array, Array]:
        """The mean of one step's log returns, and their loadings on independent standard normals.

        With v = s/m, each log(1 + x) is written as x log1prel(x). Then v cancels from the correlations of the logs,
        and a deviation of zero has a derivative.
        """
        years = 1 / PERIODS[self.step]
        variation = self.deviations / (1 + self.means)  # v
        shrinkage = jnp.sqrt(log1prel(variation**2))
        volatility = variation * shrinkage  # √log(1 + v²)
        given = self._correlations()  # ρ
        of_logs = given * log1prel(given * jnp.outer(variation, variation)) / jnp.outer(shrinkage, shrinkage)
        mean = jnp.log1p(self.means) - volatility**2 / 2
        return mean * years, (volatility * years**0.5)[:, None] * _cholesky(of_logs)

    def _cash_return(self) -> Array:
        assert self.risk_free_rate is not None
        return (1 + self.risk_free_rate) ** (1 / PERIODS[self.step])

    def _returns(self, normals: Array) -> dict[str, Array]:
        mean, loadings = self._logs()
        rows = [jnp.exp(mean[i] + dot(loadings[i, : i + 1], normals)) for i in range(len(self.names))]
        if self.risk_free_rate is not None:
            rows.append(jnp.full_like(rows[0], self._cash_return()))
        return self._named(rows)

    def moments(self) -> tuple[Array, Array]:
        """E[R] and E[R R'] of one step's gross returns R, of shapes (series,) and (series, series)."""
        mean, loadings = self._logs()
        covariance = _times(loadings, loadings.T)
        first = jnp.exp(mean + jnp.diag(covariance) / 2)
        if self.risk_free_rate is not None:
            first = jnp.append(first, self._cash_return())
            covariance = jnp.pad(covariance, (0, 1))
        return first, jnp.outer(first, first) * jnp.exp(covariance)

    def sample(self, memory: Any, draws: Draws, date: Array, state: Any) -> Sample:
        """Each series' gross return, shape (paths,), from the `draws`. It needs no `memory`, `date` or `state`."""
        return Sample(self._returns(draws.normals(len(self.names))))

    def quadrature(self, nodes: int, date: Array, state: Any) -> Quadrature:
        """Every combination of so many `nodes` in each factor, whatever the `date` and the `state`."""
        values, probabilities = standard_normal_nodes(nodes, len(self.names))
        return Quadrature(self._returns(real(values.T)), real(probabilities))


class VAR(Scenarios):
    """A first-order vector autoregression in the logs x of gross returns.

    x' = intercept + transition x + ε,   ε ~ N(0, covariance)
    """

    kind = "var"
    frequency: str = setting("The period of the autoregression.", default="yearly", choices=FREQUENCIES)
    intercept: Parameter = parameter("The constant of each equation.", ndim=1)
    transition: Parameter = parameter("Row i holds the coefficients of series i on the last log returns.", ndim=2)
    covariance: Parameter = parameter("The covariance of the innovations.", ndim=2)
    start: OptionalParameter = parameter(
        "The log returns before the first date. By default their long-run means.", default=None, ndim=1
    )

    def conditions(self) -> Iterator[Condition]:
        """The shapes agree, the covariance is one, and the process does not explode."""
        yield from super().conditions()
        size = len(self.names)
        for name in ("intercept", "start", "transition", "covariance"):
            if (value := getattr(self, name)) is not None:
                yield Condition(name, set(value.shape) == {size}, f"needs {size} entries a side, one for each name")
        symmetric = jnp.abs(self.covariance - self.covariance.T) <= 1e-3 * jnp.max(self.covariance)
        sound = symmetric.all() & jnp.isfinite(_cholesky(self.covariance)).all()
        yield Condition("covariance", sound, "must be symmetric and positive semidefinite")
        stationary = (
            jnp.abs(in_full_precision(jnp.linalg.matrix_power)(self.transition, 2**14)) < 0.5
        )  # its high powers die away
        yield Condition("transition", stationary, "must have eigenvalues of modulus below 1, or returns explode")

    @classmethod
    @in_full_precision
    def fitted(cls, returns: Array, *, names: tuple[str, ...], money: str, frequency: str, used: Any = True) -> Self:
        """The least-squares fit to a history of returns.

        Args:
            returns: gross returns, such as 1.06, shape (periods, series).
            names: the name of each series.
            money: "real" or "nominal".
            frequency: the period of each row: "yearly", "quarterly" or "monthly".
            used: whether each period is fitted to, shape (periods,). By default all are.
        """
        used = np.broadcast_to(used, len(returns))
        rows = np.flatnonzero(used[1:] & used[:-1])
        degrees_of_freedom = len(rows) - len(names) - 1
        if degrees_of_freedom < 3 * len(names):
            raise InputError(f"{len(rows) + 1} {frequency} returns are too few to fit a VAR in {len(names)} series.")
        earlier, later = jnp.log(returns[rows]), jnp.log(returns[rows + 1])
        x, y = earlier - earlier.mean(axis=0), later - later.mean(axis=0)
        ridge = jnp.finfo(x.dtype).eps * np.eye(len(names))  # for a series that never moves
        transition = jnp.linalg.solve(x.T @ x + ridge, x.T @ y).T
        residuals = y - x @ transition.T
        return cls(
            names=names,
            money=money,
            step=frequency,
            frequency=frequency,
            intercept=later.mean(axis=0) - transition @ earlier.mean(axis=0),
            transition=transition,
            covariance=residuals.T @ residuals / degrees_of_freedom,
        )

    def begin(self, draws: Draws) -> Array:
        """The log returns before the first date, shape (series, paths), for the paths of the `draws`."""
        long_run_mean = jnp.linalg.solve(np.eye(len(self.names)) - self.transition, self.intercept)
        start = long_run_mean if self.start is None else self.start
        return jnp.tile(start[:, None], (1, len(draws.paths)))

    def sample(self, memory: Array, draws: Draws, date: Array, state: Any) -> Sample:
        """Each series' gross return over one step, of one period or several, shape (paths,).

        Args:
            memory: the last period's log returns, shape (series, paths).
            draws: the random numbers.
            date: not used.
            state: not used.
        """
        periods, size = self._periods_per_step(self.frequency), len(self.names)
        factor = _cholesky(self.covariance)

        def period(logs: Array, normals: Array) -> tuple[Array, Array]:
            logs = self.intercept[:, None] + _times(self.transition, logs) + _times(factor, normals)
            return logs, logs

        last, logs = jax.lax.scan(period, memory, draws.normals(periods * size).reshape(periods, size, -1))
        return Sample(self._named(jnp.exp(logs.sum(axis=0))), last)


class ScenarioFunction(Scenarios):
    """The user's own generator of scenarios.

    Args:
        function: `function(key, steps)` gives one scenario's gross returns, shape (steps, series), from a JAX key.
            With `parameters` it is called as `function(key, steps, parameters)`, and results have derivatives in them.
    """

    function: Callable[..., Array] = eqx.field(static=True, kw_only=True)
    frequency: str = setting("The period of the function's returns.", choices=FREQUENCIES)
    parameters: OptionalParameter = parameter("Numbers that the function takes.", default=None, ndim=(0, 1, 2))

    def over(self, steps: int) -> "_Generated":
        """The sampler of so many `steps`."""
        return _Generated(names=self.names, money=self.money, step=self.step, source=self, steps=steps)

    def sample(self, memory: Any, draws: Draws, date: Array, state: Any) -> Sample:
        """Raises, whatever the `memory`, `draws`, `date` and `state`: sample what `over` returns."""
        raise InputError("Call over(steps) on a ScenarioFunction before sampling it.")


class _Generated(Scenarios):
    source: ScenarioFunction = eqx.field(kw_only=True)
    steps: int = eqx.field(static=True, kw_only=True)

    def begin(self, draws: Draws) -> Array:
        source, periods = self.source, self._periods_per_step(self.source.frequency)
        extra = () if source.parameters is None else (source.parameters,)

        def scenario(path: Array) -> Array:
            returns = real(source.function(jax.random.fold_in(draws.key, path), self.steps * periods, *extra))
            if returns.shape != (shape := (self.steps * periods, len(self.names))):
                raise ParameterError("function", f"must return (steps, series) = {shape} (got {returns.shape})")
            returns = jnp.where(returns >= 0, returns, jnp.nan)  # net returns would otherwise pass for gross ones
            return returns.reshape(self.steps, periods, -1).prod(axis=1)

        return jax.vmap(scenario, out_axes=-1)(draws.paths)

    def sample(self, memory: Array, draws: Draws, date: Array, state: Any) -> Sample:
        return Sample(self._named(memory[draws.step]), memory)
