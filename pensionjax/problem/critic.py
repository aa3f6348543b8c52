"""Epstein-Zin utility on simulated paths, where it is no mean over paths.

The certainty equivalent of the future is fitted at each date by least squares on pilot paths. On any other path the
recursion is then expanded around that fit. With g the log of what happened over the fit, and γ = 1 − R,

    surprise   = (e^(γ g) (1 + γ × the next date's correction) − 1)/γ
    correction = ∂ log v/∂ log fit × surprise.

The mean correction removes the fit's error to first order, so the bias is of the order of that error squared, and is
zero under expected utility. The fit is a constant to differentiation, which leaves the pathwise gradient of the value.
A rougher fit is carried beside the full one, and the gap between their answers estimates the bias.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core.trees import frozen
from pensionjax.numerics.special import asinh, exprel
from pensionjax.problem.record import Record

Aggregate = Callable[[Any, Array, Array | None], Array]

_LEAST_LOG_CONSUMPTION = -30.0
_MOST_DEVIATIONS = 5  # of a standardised variable
_MOST_EXPONENT = 40.0
_RIDGE = 1e-4


class Year(NamedTuple):
    """What the recursion needs of a path at each date. `now` is what `aggregate` takes first."""

    now: Any
    log_consumption: Array
    state: Record
    log_estate: Array | None
    log_growth: Array | None


class Critic(NamedTuple):
    """Each date's regressions. Coefficients have shape (features, 2), for the full fit and the rough one."""

    size: Array  # of each state
    centre: Array  # of each variable
    spread: Array
    alive: Array  # the coefficients of log M_γ(v')
    dead: Array | None  # and of log M_γ(estate)


class Corrected(NamedTuple):
    """The fitted log value and its correction, for the full fit and the rough one."""

    log_value: Array
    correction: Array


def _flat_state(year: Year) -> Array:
    return jnp.concatenate([jnp.ravel(value).astype(float) for value in year.state.values()])


def _variables(year: Year, size: Array) -> Array:
    return jnp.append(jnp.clip(year.log_consumption, _LEAST_LOG_CONSUMPTION), asinh(_flat_state(year) / size))


def _features(variables: Array, centre: Array, spread: Array) -> Array:
    """One, the standardised log consumption and states, their squares, and the states times log consumption."""
    z = jnp.clip((variables - centre) / spread, -_MOST_DEVIATIONS, _MOST_DEVIATIONS)
    return jax.lax.stop_gradient(jnp.concatenate([jnp.ones(1), z, z * z, z[0] * z[1:]]))


def _fitted(features: Array, coefficients: Array) -> Array:
    return jnp.matmul(features, coefficients, precision="highest")


def _surprise(gap: Array, power: Array) -> Array:
    """(e^(γ g) − 1)/γ."""
    return gap * exprel(jnp.minimum(power * gap, _MOST_EXPONENT))


def _regression(features: Array, logs: Array, power: Array) -> Array:
    """Coefficients for the log certainty equivalent of `logs`, whose shape is (paths, 2)."""
    paths, count = features.shape
    is_linear = np.arange(count) <= count // 3  # the constant and the variables themselves
    used = np.stack([np.ones(count), is_linear], axis=1)  # by the full fit, and by the rough one

    by_feature = jax.lax.optimization_barrier(features.T)  # a CPU is slow to multiply by a transpose that is not made

    def mean_product(right: Array) -> Array:
        return jnp.matmul(by_feature, right, precision="highest") / paths

    ridge = np.diag(np.append(0.0, np.full(count - 1, _RIDGE)))
    gram = mean_product(features) * used.T[:, :, None] * used.T[:, None, :] + ridge  # shape (2, count, count)
    rounding = 8 * jnp.finfo(gram.dtype).eps * gram * np.eye(count)  # which keeps it positive definite in float32
    factor = jnp.linalg.cholesky(gram + rounding)

    def least_squares(targets: Array) -> Array:
        moments = (used * mean_product(targets)).T
        return jax.scipy.linalg.cho_solve((factor, True), moments[..., None])[..., 0].T

    mean = least_squares(logs)
    # The certainty equivalent lies below the mean of the logs by what the residuals are worth.
    residuals = jnp.clip(logs - _fitted(features, mean), -1 / jnp.abs(power), 1 / jnp.abs(power))
    return mean + least_squares(_surprise(residuals, power))


def fit(years: Year, aggregate: Aggregate, power: Array) -> Critic:
    """The regressions, from paths along the first axis of `years`."""

    def earlier(later: Array, year: Year) -> tuple[Array, Critic]:
        size = jnp.mean(jnp.abs(jax.vmap(_flat_state)(year)), axis=0) + 1e-30
        variables = jax.vmap(_variables, (0, None))(year, size)
        centre, spread = jnp.mean(variables, axis=0), jnp.std(variables, axis=0) + 1e-4
        features = jax.vmap(_features, (0, None, None))(variables, centre, spread)
        if year.log_growth is not None:
            later = later + year.log_growth[:, None]
        alive = _regression(features, later, power)
        dead = fitted_dead = None
        if year.log_estate is not None:
            dead = _regression(features, jnp.stack([year.log_estate] * 2, axis=1), power)
            fitted_dead = _fitted(features, dead)
        log_values = jax.vmap(aggregate)(year.now, _fitted(features, alive), fitted_dead)
        return log_values, Critic(size, centre, spread, alive, dead)

    by_date = jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), frozen(years))
    after_last = jnp.zeros((len(years.log_consumption), 2))
    _, critic = jax.lax.scan(earlier, after_last, by_date, reverse=True)
    return frozen(critic)


def corrected(critic: Critic, years: Year, aggregate: Aggregate, power: Array) -> Corrected:
    """One path's estimate of the value at the first date."""

    def earlier(later: Corrected, dated: tuple[Critic, Year]) -> tuple[Corrected, None]:
        critic, year = dated
        features = _features(_variables(year, critic.size), critic.centre, critic.spread)
        alive = _fitted(features, critic.alive)
        realised = later.log_value + (0.0 if year.log_growth is None else year.log_growth)
        surprise = _surprise(realised - alive, power)
        surprise += (1 + power * surprise) * later.correction
        dead = estate_surprise = None
        if critic.dead is not None and year.log_estate is not None:
            dead = _fitted(features, critic.dead)
            estate_surprise = _surprise(year.log_estate - dead, power)
        log_value, correction = jax.jvp(partial(aggregate, year.now), (alive, dead), (surprise, estate_surprise))
        return Corrected(log_value, correction), None

    return jax.lax.scan(earlier, Corrected(jnp.zeros(2), jnp.zeros(2)), (critic, years), reverse=True)[0]
