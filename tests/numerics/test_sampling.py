import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import pensionjax as pj
from pensionjax.numerics.means import log_power_mean, power_mean
from pensionjax.numerics.paths import run_paths
from pensionjax.numerics.shocks import normal_from_bits, normals, threefry

KEY = jax.random.key(7)


def test_the_generator_is_jaxs_threefry():
    words, counters = jax.random.key_data(KEY), jnp.arange(20, dtype=jnp.uint32) * 987_654_321
    ours = jnp.concatenate(jax.jit(threefry)(words, counters[:10], counters[10:]))
    np.testing.assert_array_equal(ours, jax.extend.random.threefry_2x32(words, counters))


def test_the_quantile_function_is_accurate_into_both_tails():
    ranks = np.r_[0:500, 500 : 2**23 : 997, 2**23 - 500 : 2**23]
    found = jax.jit(normal_from_bits)(jnp.asarray(ranks << 9, jnp.uint32))
    np.testing.assert_allclose(found, special.ndtri((ranks + 0.5) / 2**23), atol=3e-6)


def test_shocks_are_normal_independent_and_antithetic():
    draws = jax.jit(jax.vmap(lambda step: normals(KEY, jnp.arange(50_000), step, 3)))(jnp.arange(2)).reshape(6, -1)
    first, mirror = np.split(np.asarray(draws), 2, axis=1)
    np.testing.assert_array_equal(first, -mirror)
    assert stats.kstest(first.ravel(), "norm").pvalue > 0.01
    np.testing.assert_allclose(np.corrcoef(np.vstack([first, np.roll(first, 1, axis=1)])), np.eye(12), atol=0.018)


@pytest.mark.parametrize("chunk_size", [None, 50])
def test_chunks_keep_the_order_and_the_statistics(chunk_size):
    def simulator(pairs):
        values = jnp.exp(normals(KEY, pairs, 0, 2))
        return values[0], {"x": values}

    found = jax.jit(lambda: run_paths(simulator, pj.MonteCarlo(paths=1001, chunk_size=chunk_size), keep=75))()
    whole = np.asarray(jax.jit(simulator)(jnp.arange(501))[1]["x"]).reshape(2, 2, 501).transpose(2, 1, 0)
    np.testing.assert_allclose(found.finals, whole[..., 0].ravel()[:1001], rtol=1e-6)
    np.testing.assert_allclose(found.history["x"], whole.reshape(-1, 2)[:75], rtol=1e-6)
    np.testing.assert_allclose(found.means["x"], whole[:500].mean(axis=(0, 1)), rtol=1e-6)
    np.testing.assert_allclose(found.mean_errors["x"], stats.sem(whole[:500].mean(axis=1)), rtol=1e-6)


def test_power_means_are_smooth_at_zero_and_do_not_overflow():
    logs = np.random.default_rng(0).normal(size=1000)
    mean = jax.jit(jax.value_and_grad(log_power_mean, 1))
    np.testing.assert_allclose(mean(logs, 0.0), [logs.mean(), logs.var() / 2], rtol=1e-10)
    for power in (1e-3, 0.2, -5.0, -500.0):
        assert mean(logs, power)[0] == pytest.approx((special.logsumexp(power * logs) - np.log(1000)) / power, rel=1e-9)


def test_the_standard_error_is_the_spread_of_repeats():
    logs = 0.3 * np.random.default_rng(0).normal(size=(400, 2000))
    found = jax.jit(jax.vmap(power_mean, (0, None)))(logs, -2.0)
    assert found.error.mean() == pytest.approx(float(found.value.std()), rel=0.1)
    assert found.effective_sample_size.mean() == pytest.approx(2000 * np.exp(-0.36), rel=0.02)
