"""Shocks: the risks of a `Problem`. Each can be sampled along paths, and most have a quadrature for the grid."""

import abc
import functools
import itertools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core.errors import InputError
from pensionjax.core.parts import Part, known, real
from pensionjax.numerics.quadrature import normal_nodes
from pensionjax.numerics.shocks import normals, threefry
from pensionjax.numerics.special import dot

_MOST_GAUSS_NODES = 11  # the outer nodes of a larger Gauss-Hermite rule lie beyond any sampled shock
_LARGEST_SAMPLED = 5.3  # normal shock, in standard deviations


class Draws(NamedTuple):
    """The random numbers of one shock at one date, for a chunk of paths. Paths run along the last axis.

    Attributes:
        key: the shock's own key.
        pairs: the numbers of the chunk's antithetic pairs. The first of each pair come first, and then their mirrors.
        step: the number of the date, from 0.
        training: whether a rule is being fitted to these paths, and not scored on them.
    """

    key: Array
    pairs: Array
    step: Array
    training: bool

    @property
    def paths(self) -> Array:
        """The number of each path, shape (paths,)."""
        return jnp.concatenate([2 * self.pairs, 2 * self.pairs + 1])

    def normals(self, count: int) -> Array:
        """`count` independent standard normal numbers for each path, shape (count, paths)."""
        return normals(self.key, self.pairs, self.step, count)

    def uniforms(self, count: int) -> Array:
        """`count` numbers in (0, 1) for each path, independent of each other and of `normals`, shape (count, paths)."""
        # Each date has 1024 counters. Inverting their bits keeps them apart from those that `normals` uses.
        counters = jnp.asarray(self.step).astype(jnp.uint32) * np.uint32(1024) + jnp.arange(count, dtype=jnp.uint32)
        bits = threefry(jax.random.key_data(self.key), self.pairs.astype(jnp.uint32)[None], ~counters[:, None])[0]
        # The top 23 bits pick one of as many equal cells, whose midpoints float32 holds exactly.
        cells = (bits >> np.uint32(9)).astype(jnp.int32).astype(float)
        uniforms = (cells + 0.5) / 2**23
        return jnp.concatenate([uniforms, 1 - uniforms], axis=1)


class Sample(NamedTuple):
    """One date's shock for a chunk of paths.

    Attributes:
        value: an array, or a pytree of arrays, with paths along the last axis.
        memory: what the next date's `sample` gets.
        log_probability: of a discrete outcome, shape (paths,). Derivatives in its probabilities pass through this.
    """

    value: Any
    memory: Any = None
    log_probability: Array | None = None


class Quadrature(NamedTuple):
    """A shock as a few outcomes.

    Attributes:
        values: an array, or a pytree of arrays, with outcomes along the first axis.
        probabilities: shape (outcomes,). They sum to one.
    """

    values: Any
    probabilities: Array


class Shock(Part):
    """A source of risk. Subclass it, and define `sample`, to bring scenarios of your own to any `Problem`."""

    def over(self, steps: int) -> "Shock":
        """The shock as it serves a problem with `steps` dates. It raises if it is too short for that."""
        return self

    def begin(self, draws: Draws) -> Any:
        """The memory that the first date's `sample` gets: None, or arrays with paths along the last axis.

        Args:
            draws: random numbers for the chunk of paths.
        """
        return None

    @abc.abstractmethod
    def sample(self, memory: Any, draws: Draws, date: Array, state: Any) -> Sample:
        """The shock between one date and the next, for a chunk of paths.

        Args:
            memory: what `begin`, or the last date's `sample`, left.
            draws: this shock's random numbers at this date.
            date: one of the problem's dates, a scalar.
            state: every path's state, with paths along the last axis.
        """

    def available(self, training: bool) -> int | None:
        """How many distinct paths there are to fit on if `training`, or else to score on. None means no limit."""
        return None

    def quadrature(self, nodes: int, date: Array, state: Any) -> Quadrature | None:
        """The outcomes that the grid averages over, or None if there are none, as when the shock has a memory.

        Args:
            nodes: about how many outcomes to give for each normal factor.
            date: one of the problem's dates, a scalar.
            state: one state.
        """
        return None


def standard_normal_nodes(nodes: int, factors: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Outcomes of independent standard normals, shape (outcomes, factors), and their probabilities.

    Up to 11 nodes a factor, the rule is Gauss-Hermite's. Beyond, they are evenly spaced, which serves kinks better.
    """
    if nodes <= _MOST_GAUSS_NODES:
        values, weights = normal_nodes(nodes)
    else:
        values = _LARGEST_SAMPLED * (2 * np.arange(nodes) + 1 - nodes) / nodes
        weights = np.exp(-(values**2) / 2) / np.exp(-(values**2) / 2).sum()
        values = values / np.sqrt(weights @ values**2)  # so that the variance is exactly one
    outcomes = np.array(list(itertools.product(values, repeat=factors)))
    return outcomes, functools.reduce(np.multiply.outer, [weights] * factors).ravel()


class Normal(Shock):
    """A normal shock, independent from date to date: one number, or a vector if any argument is one.

    Args:
        mean: its mean.
        deviation: its standard deviation.
        correlation: a matrix, or one number for a pair.
        nodes: the grid's outcomes for each component, in place of `Grid.nodes`.
    """

    mean: Any = 0.0
    deviation: Any = 1.0
    correlation: Any = None
    nodes: int | None = eqx.field(static=True, default=None)

    def _shape_and_cholesky(self) -> tuple[tuple[int, ...], Array | None]:
        """The shock's shape, and the Cholesky factor of its correlations."""
        shapes = [real(self.mean).shape, real(self.deviation).shape]
        matrix = None if self.correlation is None else real(self.correlation)
        if matrix is not None:
            matrix = jnp.where(np.eye(2, dtype=bool), 1.0, matrix) if matrix.ndim == 0 else matrix
            shapes += [matrix.shape[:1], matrix.shape[1:] or (0,)]  # a vector has no columns, and so fits nothing
        vectors = {shape for shape in shapes if shape != ()}
        if len(vectors) > 1 or any(len(shape) > 1 for shape in vectors):
            raise InputError(
                "A Normal needs means and deviations of one length, and a square correlation of that size."
            )
        shape = vectors.pop() if vectors else ()
        if matrix is None:
            return shape, None
        sound = jnp.all(jnp.abs(matrix - matrix.T) < 1e-6) & jnp.all(jnp.abs(jnp.diag(matrix) - 1) < 1e-6)
        # The ridge admits a correlation of exactly one.
        factor = jnp.linalg.cholesky(matrix + 8 * jnp.finfo(matrix.dtype).eps * np.eye(len(matrix)))
        factor = factor * jnp.where(sound, 1.0, jnp.nan)
        if (seen := known(factor)) is not None and np.isnan(seen).any():
            raise InputError("A correlation matrix must be symmetric and positive semidefinite, with a diagonal of 1.")
        return shape, factor

    def _components(self) -> int:
        shape, _ = self._shape_and_cholesky()
        return shape[0] if shape else 1

    def _scaled(self, standard: Array) -> Array:
        """The shock, from standard normals of shape (components, outcomes)."""
        shape, factor = self._shape_and_cholesky()
        if not shape:
            return real(self.mean) + real(self.deviation) * standard[0]
        correlated = standard if factor is None else dot(factor.T[:, :, None], standard)
        return real(self.mean)[..., None] + real(self.deviation)[..., None] * correlated

    def sample(self, memory: Any, draws: Draws, date: Array, state: Any) -> Sample:
        """Antithetic values from `draws`, shape (paths,) or (components, paths).

        They do not depend on `memory`, `date` or `state`.
        """
        return Sample(self._scaled(draws.normals(self._components())))

    def quadrature(self, nodes: int, date: Array, state: Any) -> Quadrature:
        """Every combination of `nodes` outcomes for each component, at any `date` and `state`."""
        values, probabilities = standard_normal_nodes(self.nodes or nodes, self._components())
        return Quadrature(self._scaled(real(values.T)).T, real(probabilities))


def is_distribution(chances: Array) -> Array:
    """Whether `chances` are at least 0 and sum to 1 along their last axis, but for rounding."""
    return (jnp.abs(jnp.sum(chances, axis=-1) - 1) < 1e-4) & jnp.all(chances >= -1e-7, axis=-1)


class _Finite(Shock):
    """A shock with a few outcomes, whose probabilities may depend on the date and the state."""

    @abc.abstractmethod
    def _outcomes(self, date: Array, state: Any) -> tuple[Array, Array]:
        """The values and the probabilities, unchecked."""

    def quadrature(self, nodes: int, date: Array, state: Any) -> Quadrature:
        """The outcomes at this `date` and one `state`, whatever the number of `nodes`.

        Probabilities that are not a distribution raise, or under `jit` become NaN.
        """
        values, chances = self._outcomes(date, state)
        if chances.ndim != 1 or values.shape[:1] != chances.shape:
            raise InputError(f"A shock with values of shape {values.shape} has probabilities of shape {chances.shape}.")
        sound = is_distribution(chances)
        if (seen := known(sound)) is not None and not seen:
            raise InputError(f"Probabilities must be at least 0 and sum to 1 (got {np.round(chances, 6).tolist()}).")
        return Quadrature(values, chances / jnp.where(sound, jnp.sum(chances), jnp.nan))

    def sample(self, memory: Any, draws: Draws, date: Array, state: Any) -> Sample:
        """Each path's outcome at its `state` and this `date`, from the uniforms of `draws`. There is no `memory`."""

        def draw(state: Any, uniform: Array) -> tuple[Array, Array]:
            values, chances = self.quadrature(0, date, state)
            outcome = jnp.sum(jnp.cumsum(chances)[:-1] < uniform)  # the inverse of the distribution function
            return values[outcome], jnp.log(chances[outcome])

        value, log_probability = jax.vmap(draw, -1, -1)(state, draws.uniforms(1)[0])
        return Sample(value, None, log_probability)


class Discrete(_Finite):
    """A shock that takes one of a few values, independently from date to date.

    Args:
        values: the outcomes, along the first axis.
        probabilities: one for each, or a function of (date, state) that gives them. By default they are equal.
    """

    values: Any
    probabilities: Any = None

    def _outcomes(self, date: Array, state: Any) -> tuple[Array, Array]:
        values, given = jnp.atleast_1d(jnp.asarray(self.values)), self.probabilities
        if given is None:
            return values, jnp.full(len(values), 1 / len(values))
        return values, real(given(date, state) if callable(given) else given)


class Markov(_Finite):
    """The next value of a Markov chain. `step` returns it as the next value of the chain's state.

    Args:
        state: the name of the state that holds the chain, whose options are 0, 1, 2 and so on.
        transitions: the matrix whose row i has the probabilities of moving from i, or a function of the date that
            gives it.
    """

    state: str = eqx.field(static=True)
    transitions: Any

    def _outcomes(self, date: Array, state: Any) -> tuple[Array, Array]:
        matrix = real(self.transitions(date) if callable(self.transitions) else self.transitions)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise InputError(f"The transitions of {self.state} must be a square matrix, not of shape {matrix.shape}.")
        now = state[self.state]
        row = now.astype(int)
        in_chain = (row == now) & (row >= 0) & (row < len(matrix))
        if (seen := known(in_chain)) is not None and not seen:
            raise InputError(f"{self.state} is {now}, but its transitions are for the options 0 to {len(matrix) - 1}.")
        return jnp.arange(len(matrix)), matrix[row] * jnp.where(in_chain, 1.0, jnp.nan)
