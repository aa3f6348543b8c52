import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pensionjax as pj
from pensionjax.core.devices import double_precision
from pensionjax.fund.family import FundFamily


def summary(model):
    return FundFamily().summary(model, pj.solve(model))


@pytest.fixture(scope="module")
def results():
    """The summary, and its derivative along a change to the model."""
    return jax.jit(lambda model, change: jax.jvp(summary, (model,), (change,)))


@pytest.mark.parametrize("changes", [{}, {"preferences.risk_aversion": 1, "plan.profit_sharing": 0.3}])
def test_every_derivative_matches_finite_differences(example, results, changes):
    model = pj.replace(example, changes)
    leaves, structure = jax.tree.flatten(model)
    for position, (path, leaf) in enumerate(jax.tree.leaves_with_path(model)):
        for unit in np.eye(leaf.size):
            change = [np.zeros(other.shape) for other in leaves]
            change[position] = unit.reshape(leaf.shape)
            moved = ([np.asarray(x) + h * d for x, d in zip(leaves, change, strict=True)] for h in (0, 1e-5, 2e-5))
            (values, slopes), (once, _), (twice, _) = (
                jax.device_get(results(structure.unflatten(x), structure.unflatten(change))) for x in moved
            )
            for name, value in values.items():
                one_sided = (4 * once[name] - twice[name] - 3 * value) / 2e-5
                assert slopes[name] == pytest.approx(float(one_sided), rel=1e-4, abs=1e-6), (name, path)


def test_simulated_holdings_have_a_derivative_in_the_retirement_age(example):
    def held(age):
        model = pj.replace(example, {"plan.retirement_age": age})
        return jnp.mean(pj.simulate(model, pj.fund.Myopic(), paths=4, steps=19).means["amount.bond"][:10])

    owed = jax.jit(lambda age: jax.jvp(held, (age,), (1.0,)))
    assert owed(65.0)[1] == pytest.approx(float(owed(65.001)[0] - owed(64.999)[0]) / 0.002, rel=1e-5)


def test_vmap_gives_the_eager_answers_and_flags_a_bad_member(example):
    def solve(sharing):
        return pj.solve(pj.replace(example, {"plan.profit_sharing": sharing}))

    together = jax.vmap(solve)(jnp.array([0.0, 0.3, 1.5]))
    assert together.status.tolist() == [pj.Status.OK, pj.Status.OK, pj.Status.INVALID_INPUT]
    expected = [solve(0).certainty_equivalent, solve(0.3).certainty_equivalent, np.nan]
    np.testing.assert_allclose(together.certainty_equivalent, expected, rtol=1e-12)
    assert together.error[0] == 0 < together.error[1]


def test_single_precision_holds_at_extreme_risk_aversion(example):
    changes = {"preferences.risk_aversion": 60, "inflation.pass_through": 0.5, "inflation.level": 0.06}
    double = float(pj.solve(pj.replace(example, changes)).certainty_equivalent)
    with double_precision(False):
        single = pj.solve(pj.load_model("menoncin_scaillet", changes)).certainty_equivalent
    assert single.dtype == jnp.float32
    assert float(single) == pytest.approx(double, rel=1e-3)
