"""Mortality that is itself uncertain: a few factors, which follow a random walk with drift from year to year."""

import abc
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pensionjax.core.errors import InputError
from pensionjax.core.parts import Condition, Parameter, known, parameter, real, setting
from pensionjax.economy.shocks import Draws, Sample, Shock
from pensionjax.numerics.special import dot

_NEWTON_STEPS, _SETTLED = 2_000, 1e-10


class MortalitySurface(NamedTuple):
    """Yearly probabilities of death, by age and calendar year.

    Attributes:
        ages, years: consecutive whole numbers.
        qx: shape (ages, years).
        lives: how many lives each rate is of, in the same shape. By default all rates count as if of equal numbers.
    """

    ages: Any
    years: Any
    qx: Any
    lives: Any = None


def _checked(surface: MortalitySurface) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ages, the rates and the lives."""
    ages, years, rates = (np.asarray(each, float) for each in surface[:3])
    lives = np.ones(rates.shape) if surface.lives is None else np.asarray(surface.lives, float)
    if rates.shape != (ages.size, years.size) or lives.shape != rates.shape:
        raise InputError(f"A surface of {ages.size} ages and {years.size} years needs qx and lives of that shape.")
    if ages.size < 3 or years.size < 4 or np.any(np.diff(ages) != 1) or np.any(np.diff(years) != 1):
        raise InputError("A model of mortality needs at least 3 consecutive ages and 4 consecutive years.")
    for age, year in np.argwhere(~((rates >= 0) & (rates < 1) & (lives > 0) & np.isfinite(lives)))[:1]:
        raise InputError(
            f"At age {ages[age]:g} in {years[year]:g} the rate is {rates[age, year]:g}, of {lives[age, year]:g} lives. "
            "Rates must be at least 0 and below 1, and lives above 0: choose fewer ages."
        )
    if not (rates.any(axis=0).all() and rates.any(axis=1).all()):
        raise InputError("Some age or year has no death at all, so its mortality cannot be fitted: choose fewer ages.")
    return ages, rates, lives


class StochasticMortality(Shock):
    """What the models share. As a shock of a problem whose dates are ages a year apart, it gives a dict.

    Its `survival` is the chance of living from this date to the next, at this year's factors, and its `factors` are
    next year's, shape (factors,). The first date is in the year of `start`.
    """

    start: Parameter = parameter("The factors at the first date.", ndim=1)
    drift: Parameter = parameter("Their mean yearly change.", ndim=1)
    loadings: Parameter = parameter("That change's loadings on independent standard normal shocks.", ndim=2)

    def conditions(self) -> Iterator[Condition]:
        """Each factor has a drift and a row of loadings."""
        yield Condition("drift", self.drift.shape == self.start.shape, "needs one number for each of start")
        yield Condition("loadings", self.loadings.shape == self.start.shape * 2, "needs a row and a column for each")

    @abc.abstractmethod
    def death_probability(self, age: ArrayLike, factors: Array) -> Array:
        """q, the chance of dying within a year.

        Args:
            age: in years.
            factors: the year's factors, along the first axis.
        """

    def begin(self, draws: Draws) -> Array:
        """The factors of `start`, for each path of `draws`."""
        return jnp.broadcast_to(self.start[:, None], (len(self.start), 2 * len(draws.pairs)))

    def sample(self, memory: Any, draws: Draws, date: Array, state: Any) -> Sample:
        """A year from the age `date` and the factors in `memory`, with the normals of `draws`, whatever the `state`."""
        later = memory + self.drift[:, None] + dot(self.loadings.T[:, :, None], draws.normals(len(self.start)))
        return Sample({"survival": 1 - self.death_probability(date, memory), "factors": later}, later)

    @staticmethod
    def _walk(factors: np.ndarray) -> dict[str, np.ndarray]:
        """The random walk of `factors`, shape (factors, years), from the last year on."""
        changes = np.diff(factors)
        covariance = np.atleast_2d(np.cov(changes)) + 1e-24 * np.eye(len(factors))
        covariance += 1e-12 * np.diag(np.diag(covariance))  # which admits a correlation of one
        return {"start": factors[:, -1], "drift": changes.mean(axis=1), "loadings": np.linalg.cholesky(covariance)}


class CairnsBlakeDowd(StochasticMortality):
    """logit q = κ₁ + κ₂ (age − centre), after Cairns, Blake and Dowd (2006). It suits ages from about 55."""

    kind = "cairns_blake_dowd"
    centre: Parameter = parameter("The age at which the first factor is the level.", fixed=True)

    def conditions(self) -> Iterator[Condition]:
        """There are two factors."""
        yield Condition("start", self.start.shape == (2,), "needs two numbers, the level and the slope")
        yield from super().conditions()

    def death_probability(self, age: ArrayLike, factors: Array) -> Array:
        """The logistic of a line in `age`, whose level and slope are the `factors`."""
        return jax.nn.sigmoid(factors[0] + factors[1] * (real(age) - self.centre))

    @classmethod
    def fit(cls, surface: MortalitySurface) -> Self:
        """Each year's factors by binomial maximum likelihood on a `surface`, and then their random walk."""
        ages, rates, lives = _checked(surface)
        design = np.stack([np.ones_like(ages), ages - ages.mean()])
        mean = np.average(rates, axis=0, weights=lives)
        factors = np.stack([np.log(mean / (1 - mean)), 0 * mean])
        for _ in range(_NEWTON_STEPS):
            fitted = 1 / (1 + np.exp(-design.T @ factors))
            curvature = np.einsum("ia,ja,ay->yij", design, design, lives * fitted * (1 - fitted))
            step = np.linalg.solve(curvature, (design @ (lives * (rates - fitted))).T[..., None])[..., 0].T
            factors += step / np.maximum(np.abs(design.T @ step).max(axis=0), 1)  # no logit moves by more than 1
            if np.abs(step).max() < _SETTLED:
                return cls(centre=ages.mean(), **cls._walk(factors))
        raise InputError("The factors did not settle. Choose ages at which the logit of mortality is nearly a line.")


class LeeCarter(StochasticMortality):
    """log m = level(age) + response(age) × κ, and q = 1 − exp(−m), after Lee and Carter (1992)."""

    kind = "lee_carter"
    first_age: int = setting("The age of the first level.", at_least=0, at_most=150)
    level: Parameter = parameter("The log of the force of mortality at each age, where κ is 0.", ndim=1)
    response: Parameter = parameter("How far that moves with κ.", ndim=1)

    def conditions(self) -> Iterator[Condition]:
        """There is one factor, and a response at each age."""
        yield Condition("start", self.start.shape == (1,), "needs one number")
        yield Condition("response", self.response.shape == self.level.shape, "needs one number for each level")
        yield from super().conditions()

    def death_probability(self, age: ArrayLike, factors: Array) -> Array:
        """At an `age` among those fitted and these `factors`. Any other age raises, or under `jit` gives NaN."""
        ages = self.first_age + np.arange(len(self.level))
        covered = (real(age) >= ages[0]) & (real(age) <= ages[-1])
        if (seen := known(covered)) is not None and not seen.all():
            raise InputError(f"This Lee-Carter model covers the ages {ages[0]} to {ages[-1]} only.")
        level, response = (jnp.interp(real(age), real(ages), each) for each in (self.level, self.response))
        return -jnp.expm1(-jnp.exp(level + response * factors[0])) * jnp.where(covered, 1.0, jnp.nan)

    @classmethod
    def fit(cls, surface: MortalitySurface) -> Self:
        """By Poisson likelihood on a `surface` (Brouhns, Denuit and Vermunt, 2002). The responses sum to one."""
        ages, rates, lives = _checked(surface)
        forces = -np.log1p(-rates)
        exposures = lives * np.where(forces > 0, rates / np.where(forces > 0, forces, 1), 1)  # the years lived
        deaths = lives * rates
        level, response = np.log(deaths.sum(axis=1) / exposures.sum(axis=1)), np.full(len(ages), 1 / len(ages))
        factor = np.zeros(rates.shape[1])

        def expected() -> np.ndarray:
            return exposures * np.exp(level[:, None] + response[:, None] * factor)

        for _ in range(_NEWTON_STEPS):
            before = expected()
            factor = factor + response @ (deaths - before) / (response**2 @ before)
            response = response + (deaths - expected()) @ factor / (expected() @ factor**2 + 1e-300)
            level = level + np.log(deaths.sum(axis=1) / expected().sum(axis=1))
            if np.abs(expected() / before - 1).max() < _SETTLED:
                level, factor = level + response * factor.mean(), (factor - factor.mean()) * response.sum()
                walk = cls._walk(factor[None])
                return cls(first_age=int(ages[0]), level=level, response=response / response.sum(), **walk)
        raise InputError("The factor did not settle: these rates show no common trend. Choose other ages or years.")
