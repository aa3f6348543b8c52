"""A fixed horizon with any state, by simulation (Menoncin and Scaillet's Proposition 2).

With p = (1 − R)/R and p θ added to the drift of Z, h = E exp(p ∫c) and w = (log h)/p. The rule needs

    w_z = E[exp(p ∫c) ∂/∂z ∫c] / E[exp(p ∫c)]

at every date and state. One reverse pass through the paths gives ∂/∂z ∫c along all of them at once, and a weighted
regression on a quadratic in the state takes the conditional mean. That is exact, up to sampling, when w_z is linear.
"""

import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.core.methods import MonteCarlo
from pensionjax.core.trees import frozen
from pensionjax.fund import motion, timeline
from pensionjax.fund.model import Model
from pensionjax.numerics.bias import with_step_bias
from pensionjax.numerics.means import PowerMean, power_mean
from pensionjax.numerics.paths import run_paths
from pensionjax.numerics.special import dot
from pensionjax.numerics.walk import on_every_path, walk

REGRESSION_PATHS = 16_384
_DEVIATIONS = 10.0  # how far from the sampled states the fit is trusted


def _basis(standardised: Array) -> Array:
    """The monomials of degree two or less."""
    products = [a * b for a, b in itertools.combinations_with_replacement(standardised, 2)]
    return jnp.stack([jnp.ones_like(standardised[0]), *standardised, *products])


class FittedSlopes(eqx.Module):
    """w_z as a quadratic in the standardised point, at each of `ages`."""

    ages: Array
    centres: Array
    spreads: Array
    coefficients: Array

    def __call__(self, model: Model, age: Array, point: Array) -> motion.ValueGradient:
        """The gradient in the point, linear between the fits at two ages, and whether it is known there."""
        row, share = timeline.locate(self.ages, age)
        earlier, later = ((point - self.centres[i]) / self.spreads[i] for i in (row, row + 1))
        earlier_slopes = dot(_basis(earlier), self.coefficients[row])
        later_slopes = dot(_basis(later), self.coefficients[row + 1])
        slopes = (1 - share) * earlier_slopes + share * later_slopes
        return motion.ValueGradient(slopes, is_known=jnp.all(jnp.abs(earlier) < _DEVIATIONS))


class _Steps(NamedTuple):
    growth: Array  # ∫c over each step, shape (steps, paths)
    points: Array  # at the start of each step, shape (steps, factors, paths)


class _Regression(NamedTuple):
    centre: Array
    spread: Array
    coefficients: Array


def _power(model: Model) -> Array:
    """p."""
    return model.preferences.power / model.preferences.risk_aversion


def _tilted_paths(
    model: Model,
    ages: Array,
    starts: Array,
    key: Array,
    pairs: Array,
    *,
    perturbations: Array | None = None,
    merged: bool = False,
) -> _Steps:
    """Paths with p θ added to the drift of Z. `perturbations` are added to the points, to differentiate in them."""
    power = _power(model)

    def step(point: Array, inputs: tuple[Array, Array, Array | None], shock: Array) -> tuple[Array, _Steps]:
        age, later_age, perturbation = inputs
        if perturbation is not None:
            point = point + perturbation
        # The tilt and the growth are each the mean of their values at the step's two ends.
        root_length = jnp.sqrt(later_age - age)
        tilt = power * root_length * motion.real_price_of_risk(model, age, point)
        predicted = motion.advance(model, age, later_age, point, shock + tilt)
        later_tilt = power * root_length * motion.real_price_of_risk(model, later_age, predicted)
        later_point = motion.advance(model, age, later_age, point, shock + (tilt + later_tilt) / 2)
        growth = (motion.growth(model, age, later_age, point) + motion.growth(model, age, later_age, later_point)) / 2
        return later_point, _Steps(growth, point)

    _, steps = walk(
        step,
        starts,
        (ages[:-1], ages[1:], perturbations),
        key=key,
        pairs=pairs,
        shocks=model.market.size,
        input_axes=(None, None, -1),
        recompute=True,
        merged=merged,
    )
    return steps


def _regress(points: Array, log_weights: Array, slopes: Array) -> _Regression:
    """Weighted least squares of `slopes` on a quadratic in `points`. Paths run along the last axis."""
    centre = jnp.mean(points, axis=1)
    spread = jnp.sqrt(jnp.var(points, axis=1) + 1e-6)
    basis = _basis((points - centre[:, None]) / spread[:, None])
    weighted = basis * jax.nn.softmax(log_weights)
    ridge = jnp.diag(jnp.full(len(basis), 1e-5).at[0].set(0.0))  # for factors that move together, or not at all
    normal_matrix = jnp.matmul(weighted, basis.T, precision="highest") + ridge
    right_side = jnp.matmul(weighted, slopes.T, precision="highest")
    return _Regression(centre, spread, jnp.linalg.solve(normal_matrix, right_side))


def _fit_slopes(model: Model, ages: Array, starts: Array, key: Array, pairs: Array) -> FittedSlopes:
    """w_z at each age, from paths that begin at `starts`."""
    power = _power(model)

    def total_growth(perturbations: Array) -> tuple[Array, _Steps]:
        steps = _tilted_paths(model, ages, starts, key, pairs, perturbations=perturbations)
        return jnp.sum(steps.growth), steps

    path_slopes, steps = jax.grad(total_growth, has_aux=True)(jnp.zeros((len(ages) - 1, *starts.shape)))

    def fit(later_growth: Array, inputs: tuple[_Steps, Array]) -> tuple[Array, _Regression]:
        step, slopes = inputs
        growth = later_growth + step.growth  # ∫c from this age to the horizon
        return growth, _regress(step.points, power * growth, slopes)

    _, fits = jax.lax.scan(fit, jnp.zeros(2 * len(pairs)), (steps, path_slopes), reverse=True)
    return FittedSlopes(  # at the horizon w_z is zero
        ages=ages,
        centres=jnp.concatenate([fits.centre, fits.centre[-1:]]),
        spreads=jnp.concatenate([fits.spread, fits.spread[-1:]]),
        coefficients=jnp.pad(fits.coefficients, ((0, 1), (0, 0), (0, 0))),
    )


def _value_and_ends(
    model: Model, sampling: MonteCarlo, key: Array, merged: bool = False
) -> tuple[PowerMean, tuple[Array, ...]]:
    """e^w at entry, and each entry of the point from which every path took its last step."""
    ages = timeline.dates(model, sampling.steps)

    def simulator(pairs: Array) -> tuple[tuple[Array, tuple[Array, ...]], dict[str, Array]]:
        steps = _tilted_paths(model, ages, on_every_path(motion.start(model), pairs), key, pairs, merged=merged)
        return (jnp.sum(steps.growth, axis=0), tuple(steps.points[-1])), {}

    growth, ends = run_paths(simulator, sampling, keep=2).finals
    return power_mean(growth, _power(model)), ends


def solve_sampled(model: Model, sampling: MonteCarlo, key: Array) -> tuple[PowerMean, FittedSlopes]:
    """e^w at entry, with the bias of time steps in its error, and the fit that the rule needs."""
    ages, start = timeline.dates(model, sampling.steps), motion.start(model)[:, None]
    value_key, fit_key = jax.random.split(key)
    mean, ends = _value_and_ends(model, sampling, value_key)
    other, step_ratio = timeline.comparison(sampling)
    again, _ = _value_and_ends(frozen(model), other, value_key, merged=True)
    mean = mean._replace(error=with_step_bias(mean.error, mean.value, again.value, step_ratio))

    # Paths for the fit start between the starting point and where others ended, so that the first dates have a spread.
    pairs = jnp.arange(min(sampling.paths, REGRESSION_PATHS) // 2)
    ends = jnp.stack(ends)[:, : len(pairs)]
    starts = jnp.tile(start + (pairs + 1) / len(pairs) * (ends - start), 2)
    return mean, _fit_slopes(model, ages, starts, fit_key, pairs)
