import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pensionjax as pj
from pensionjax.fund.family import FundFamily


def summary(model):
    return FundFamily().summary(model, pj.solve(model))


@pytest.fixture(scope="module")
def results():
    return jax.jit(summary), jax.jit(jax.jacfwd(summary))


@pytest.mark.parametrize("changes", [{}, {"preferences.risk_aversion": 1, "plan.profit_sharing": 0.3}])
def test_every_derivative_matches_finite_differences(example, results, changes):
    model = pj.replace(example, changes)
    values, slopes = results[0](model), results[1](model)
    for key, start in pj.parameters(model).items():
        for index in np.ndindex(start.shape):
            if key == "market.rate.volatility" and index == (1,):
                continue  # this market holds it at zero
            once, twice = (results[0](pj.replace(model, {key: start.at[index].add(h)})) for h in (1e-5, 2e-5))
            for name, value in values.items():
                expected = (4 * once[name] - twice[name] - 3 * value) / 2e-5
                found = pj.parameters(slopes[name])[key][index]
                assert found == pytest.approx(expected, rel=1e-4, abs=1e-6), (name, key)


def test_reverse_mode_agrees_with_forward_mode(example, results):
    reverse = eqx.filter_grad(lambda model: pj.solve(model).certainty_equivalent)(example)
    for key, slope in pj.parameters(results[1](example)["certainty_equivalent"]).items():
        np.testing.assert_allclose(pj.parameters(reverse)[key], slope, rtol=1e-6, atol=1e-9, err_msg=key)


def test_simulated_reserves_have_a_derivative_in_the_retirement_age(example):
    @jax.jit
    @jax.value_and_grad
    def owed(age):
        model = pj.replace(example, {"plan.retirement_age": age})
        return jnp.mean(pj.simulate(model, pj.fund.Myopic(), paths=4, steps=19).means["amount.bond"][:10])

    assert owed(65.0)[1] == pytest.approx((owed(65.001)[0] - owed(64.999)[0]) / 0.002, rel=1e-5)


def test_vmap_gives_the_eager_answers_and_flags_a_bad_member(example):
    def solve(sharing):
        return pj.solve(pj.replace(example, {"plan.profit_sharing": sharing}))

    together = jax.vmap(solve)(jnp.array([0.0, 0.3, 1.5]))
    assert together.status.tolist() == [pj.Status.OK, pj.Status.OK, pj.Status.INVALID_INPUT]
    expected = [solve(0).certainty_equivalent, solve(0.3).certainty_equivalent, np.nan]
    np.testing.assert_allclose(together.certainty_equivalent, expected, rtol=1e-12)
    assert together.error[0] == 0 < together.error[1]


def test_single_precision_keeps_the_values(example, results):
    model = pj.replace(example, {"plan.profit_sharing": 0.3})
    double = results[0](model)
    with jax.enable_x64(False):
        model = jax.tree.map(lambda x: jnp.asarray(np.asarray(x), jnp.float32), model)
        single, score = jax.jit(summary)(model), pj.evaluate(model, pj.fund.Myopic(), pj.MonteCarlo(paths=256))
    for name, value in single.items():
        assert value.dtype == jnp.float32
        assert float(value) == pytest.approx(float(double[name]), rel=1e-3)
    assert float(score.certainty_equivalent) == pytest.approx(float(double["certainty_equivalent"]), rel=1e-3)
