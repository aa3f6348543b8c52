import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pensionjax.numerics import quick
from pensionjax.numerics.kernels import in_one_kernel, once


def test_the_quick_logarithm_is_the_logarithm():
    x = np.concatenate([np.geomspace(1e-300, 1e300, 2001), 1 + np.linspace(-1e-6, 1e-6, 11)])
    np.testing.assert_allclose(jax.jit(quick.log)(x), np.log(x), rtol=2e-15)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(quick.log)))(x), 1 / x, rtol=1e-15)
    np.testing.assert_array_equal(quick.log(np.array([0, np.inf, -1, np.nan])), [-np.inf, np.inf, np.nan, np.nan])


def test_the_quick_exponential_is_the_exponential():
    x = np.linspace(-700, 700, 20_001)
    assert np.all(np.abs(jax.jit(quick.exp)(x) / np.exp(x) - 1) < 1e-15 * (2 + np.abs(x)))
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(quick.exp)))(x), np.exp(x), rtol=1e-12)
    edges = np.array([-np.inf, -1e30, 0, 1e30, np.inf, np.nan])
    np.testing.assert_array_equal(quick.exp(edges), [0, 0, 1, np.inf, np.inf, np.nan])


def recursion(run, rate):
    """As many dates as states and as members of the batches below, so that no shape gives a transposition away."""

    def step(state, date):
        state = jax.lax.cond(date < rate, lambda: once(jnp.exp(-rate * state) + date), lambda: rate * state)
        return state, (state, 2 * date)

    last, (states, dates) = run(lambda: jax.lax.scan(step, jnp.array([0.1, 0.5, 2.0]), jnp.arange(3.0)))
    return last + jnp.array([1.0, -2.0, 5.0]) @ states + dates


def batched(function):
    return lambda x: jnp.array([1.0, 3.0, -7.0]) @ jax.vmap(function)(x * jnp.array([1.0, 1.5, 2.5]))


def staged_batch(function):
    return jax.jit(batched(function))


TRANSFORMS = (jax.jit, batched, staged_batch, jax.jacrev, jax.jacfwd)


@pytest.mark.parametrize(("inner", "outer"), list(itertools.product(TRANSFORMS, repeat=2)), ids=lambda f: f.__name__)
def test_a_kernel_is_the_plain_function_under_any_two_transformations(inner, outer):
    found = jax.jit(outer(inner(lambda rate: recursion(in_one_kernel, rate))))(0.7)
    expected = jax.jit(outer(inner(lambda rate: recursion(lambda work: work(), rate))))(0.7)
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_work_that_no_kernel_can_hold_runs_as_usual():
    matrix = np.random.default_rng(0).normal(size=(4, 4))
    found = jax.jit(lambda x: in_one_kernel(lambda: jnp.sort(jnp.linalg.solve(x, x[0]))))(matrix)
    np.testing.assert_allclose(found, np.sort(np.linalg.solve(matrix, matrix[0])))


def test_a_users_rule_may_interpolate_and_call_back():
    seen, nodes = [], jnp.array([0.0, 1.0, 3.0])

    def calling_back(x):
        jax.debug.callback(seen.append, x)
        return x

    assert jax.jit(lambda x: in_one_kernel(lambda: jnp.interp(x, nodes, nodes**2)))(2.0) == 5
    assert jax.jit(lambda x: in_one_kernel(lambda: calling_back(x)))(2.0) == 2
    jax.effects_barrier()
    assert seen == [2]
