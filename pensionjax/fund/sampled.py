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
from pensionjax.numerics.paths import on_every_path, run_paths, walk
from pensionjax.numerics.special import dot

_REGRESSION_PATHS = 16_384
_DEVIATIONS = 10.0  # how far from the sampled states the fit is trusted


def _basis(standardised: Array) -> Array:
    products = [a * b for a, b in itertools.combinations_with_replacement(standardised, 2)]
    return jnp.stack([jnp.ones_like(standardised[0]), *standardised, *products])


class FittedSlopes(eqx.Module):
    """w_z as a quadratic in the standardised point, at each of `ages`."""

    ages: Array
    centres: Array
    spreads: Array
    coefficients: Array

    def __call__(self, model: Model, age: Array, point: Array) -> tuple[Array, Array]:
        """The gradient in the point, and whether it is known there."""
        row, later = timeline.locate(self.ages, age)
        early, late = ((point - self.centres[i]) / self.spreads[i] for i in (row, row + 1))
        slopes = (1 - later) * dot(_basis(early), self.coefficients[row])
        return slopes + later * dot(_basis(late), self.coefficients[row + 1]), jnp.all(jnp.abs(early) < _DEVIATIONS)


class _Walk(NamedTuple):
    gains: Array  # ∫c over each step, shape (steps, paths)
    points: Array  # at the start of each step, shape (steps, factors, paths)


def _walk(
    model: Model, ages: Array, starts: Array, nudges: Array | None, key: Array, pairs: Array, merged: bool = False
) -> _Walk:
    power = model.preferences.power / model.preferences.risk_aversion

    def move(age: Array, later_age: Array, point: Array, shock: Array) -> tuple[Array, Array]:
        root = jnp.sqrt(later_age - age)
        tilt = power * root * motion.real_price_of_risk(model, age, point)
        guess = motion.advance(model, age, later_age, point, shock + tilt)
        tilt = (tilt + power * root * motion.real_price_of_risk(model, later_age, guess)) / 2
        moved = motion.advance(model, age, later_age, point, shock + tilt)
        return moved, (motion.growth(model, age, later_age, point) + motion.growth(model, age, later_age, moved)) / 2

    def step(point: Array, inputs: tuple[Array, Array, Array | None], shock: Array) -> tuple[Array, _Walk]:
        age, later_age, nudge = inputs
        point = point if nudge is None else point + nudge
        moved, gain = move(age, later_age, point, shock)
        return moved, _Walk(gain, point)

    inputs, axes = (ages[:-1], ages[1:], nudges), (None, None, -1)
    return walk(
        step,
        starts,
        inputs,
        key=key,
        pairs=pairs,
        shocks=model.market.size,
        input_axes=axes,
        recompute=True,
        merged=merged,
    )[1]


def _regress(points: Array, logs: Array, slopes: Array) -> tuple[Array, Array, Array]:
    centre, spread = jnp.mean(points, axis=1), jnp.sqrt(jnp.var(points, axis=1) + 1e-6)
    basis = _basis((points - centre[:, None]) / spread[:, None])
    weighted = basis * jax.nn.softmax(logs)
    ridge = jnp.diag(jnp.full(len(basis), 1e-5).at[0].set(0.0))  # for factors that move together, or not at all
    normal = jnp.matmul(weighted, basis.T, precision="highest") + ridge
    return centre, spread, jnp.linalg.solve(normal, jnp.matmul(weighted, slopes.T, precision="highest"))


def _with_bias(model: Model, sampling: MonteCarlo, key: Array, mean: PowerMean) -> PowerMean:
    """`mean`, with the bias of time steps in its error."""
    other, ratio = timeline.comparison(sampling)
    ages, power = timeline.dates(model, other.steps), model.preferences.power / model.preferences.risk_aversion

    def simulator(pairs: Array) -> tuple[Array, dict[str, Array]]:
        steps = _walk(model, ages, on_every_path(motion.start(model), pairs), None, key, pairs, merged=True)
        return jnp.sum(steps.gains, axis=0), {}

    value = power_mean(run_paths(simulator, other, keep=2).finals, power).value
    return mean._replace(error=with_step_bias(mean.error, mean.value, value, ratio))


def solve_sampled(model: Model, sampling: MonteCarlo, key: Array) -> tuple[PowerMean, FittedSlopes]:
    """e^w at entry, and the fit that the rule needs."""
    ages, start = timeline.dates(model, sampling.steps), motion.start(model)[:, None]
    power = model.preferences.power / model.preferences.risk_aversion
    value_key, fit_key = jax.random.split(key)

    def simulator(pairs: Array) -> tuple[tuple[Array, tuple[Array, ...]], dict[str, Array]]:
        steps = _walk(model, ages, jnp.tile(start, 2 * len(pairs)), None, value_key, pairs)
        return (jnp.sum(steps.gains, axis=0), tuple(steps.points[-1])), {}

    gains, ends = run_paths(simulator, sampling, keep=2).finals

    # Paths for the fit start between the starting point and where others ended, so that the first dates have a spread.
    pairs = jnp.arange(min(sampling.paths, _REGRESSION_PATHS) // 2)
    ends = jnp.stack(ends)[:, : len(pairs)]
    starts = jnp.tile(start + (pairs + 1) / len(pairs) * (ends - start), 2)

    def total(nudges: Array) -> tuple[Array, _Walk]:
        steps = _walk(model, ages, starts, nudges, fit_key, pairs)
        return jnp.sum(steps.gains), steps

    slopes, steps = jax.grad(total, has_aux=True)(jnp.zeros((len(ages) - 1, *starts.shape)))

    def fit(remaining: Array, data: tuple[_Walk, Array]) -> tuple[Array, tuple[Array, Array, Array]]:
        remaining = remaining + data[0].gains
        return remaining, _regress(data[0].points, power * remaining, data[1])

    centres, spreads, coefficients = jax.lax.scan(fit, jnp.zeros(2 * len(pairs)), (steps, slopes), reverse=True)[1]
    centres, spreads = (jnp.concatenate([values, values[-1:]]) for values in (centres, spreads))
    fitted = FittedSlopes(ages, centres, spreads, jnp.pad(coefficients, ((0, 1), (0, 0), (0, 0))))
    return _with_bias(frozen(model), sampling, value_key, power_mean(gains, power)), fitted
