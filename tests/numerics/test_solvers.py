import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import nnls

from pensionjax.numerics.projection import Projection
from pensionjax.numerics.riccati import riccati
from pensionjax.numerics.roots import secant_root


def nearest(target, metric, lower, upper, cap):
    """Lawson and Hanson's least-distance method. It ends in finitely many steps, where SLSQP can stall short."""
    size = len(target)
    limits = [(np.ones(size), cap)]
    limits += [(-row, -lower) for row in np.eye(size) if lower is not None]
    limits += [(row, upper) for row in np.eye(size) if upper is not None]
    rows, bounds = map(np.array, zip(*limits, strict=True))
    root = np.linalg.cholesky(np.linalg.inv(metric))
    system, unit = np.column_stack([-rows @ root, rows @ target - bounds]).T, np.eye(size + 1)[-1]
    residual = system @ nnls(system, unit)[0] - unit
    return target - root @ residual[:-1] / residual[-1]


@pytest.mark.parametrize(
    ("size", "lower", "upper", "cap"),
    [(2, 0.0, None, 1.0), (2, -0.2, 0.6, 1.2), (3, None, 0.3, 0.5), (6, 0.0, 0.5, 1.0), (8, None, 0.3, 0.5)],
)
def test_projections_match_a_general_solver(size, lower, upper, cap):
    generator = np.random.default_rng(size)
    loadings = generator.normal(size=(size, size)) + 2 * np.eye(size)
    metric, targets = loadings @ loadings.T, generator.normal(size=(30, size))
    bounds = [None if bound is None else jnp.asarray(bound) for bound in (lower, upper, cap)]

    @jax.jit
    def project(targets):
        return jax.vmap(Projection(metric, *bounds))(targets)

    for target, point in zip(targets, project(targets), strict=True):
        np.testing.assert_allclose(point, nearest(target, metric, lower, upper, cap), atol=1e-9)
    slope = jax.jvp(project, (targets,), (targets[::-1],))[1]
    change = project(targets + 1e-7 * targets[::-1]) - project(targets)
    np.testing.assert_allclose(slope, change / 1e-7, atol=1e-5)


@pytest.mark.parametrize("q", [(-1, -0.3, 0.02), (1, 0.1, 0.01), (0.5, 0.2, 0.02), (1, 0, 0), (0, -0.3, -0.2)])
def test_riccati_matches_an_ode_solver(q):
    exact = solve_ivp(lambda _, b: q[0] + q[1] * b + q[2] * b**2, (0, 4), [1.5], rtol=1e-11, atol=1e-12).y[0, -1]
    value, finite = jax.jit(riccati)(*map(float, q), 1.5, 4.0)
    assert finite
    assert value == pytest.approx(exact, rel=1e-8)


def test_riccati_knows_when_the_tangent_has_blown_up():
    assert riccati(1.0, 0.0, 1.0, 0.0, jnp.array([1.5, 1.6, 5.0, 7.0]))[1].tolist() == [True, False, False, False]


def test_roots_have_implicit_derivatives_and_admit_failure():
    def root(y):
        return secant_root(lambda x: jnp.tanh(x) - y, -jnp.asarray(y), True, 30.0)[::2]

    (value, found), slope = jax.value_and_grad(root, has_aux=True)(0.6)
    np.testing.assert_allclose([value, slope], [np.arctanh(0.6), 1 / 0.64], rtol=1e-9)
    assert found
    assert not root(2.0)[1]


@pytest.mark.parametrize(("power", "root"), [(-4, -0.7), (-7, -0.4), (-7, -0.5), (-9, -0.4), (-9, 0.8), (3, 1.5)])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_steep_overshoot_is_not_taken_for_a_root(power, root, dtype):
    def excess(x):
        return (math.exp(power * root) - jnp.exp(power * x)) * (-1 if power > 0 else 1)

    found = secant_root(excess, excess(jnp.zeros((), dtype)), False, 4.0)
    assert (found.x, found.found) == (pytest.approx(root, abs=2e-3), True)
