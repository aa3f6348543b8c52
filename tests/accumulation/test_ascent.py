import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pensionjax as pj

pytestmark = pytest.mark.optimised

SINGLE_PREMIUM = {"plan.contribution_rate": 0, "plan.initial_wealth": 1}


def assert_close_below(fit, best):
    assert 0.999 * best.certainty_equivalent < fit.certainty_equivalent
    assert fit.certainty_equivalent < best.certainty_equivalent + fit.error + best.error


@pytest.mark.slow
def test_gradient_ascent_reaches_the_grid(unhedgeable):
    model = unhedgeable[0]
    assert_close_below(pj.solve(model, pj.GradientAscent()), pj.solve(model))


@pytest.mark.slow
def test_gradient_ascent_reaches_the_closed_form(risky):
    model = pj.replace(risky, SINGLE_PREMIUM)
    fit = pj.solve(model, pj.GradientAscent())
    assert_close_below(fit, pj.solve(model))
    assert fit.trace[0] < fit.trace[-1] - 0.05


@pytest.mark.slow
def test_a_network_that_sees_the_rate_reaches_the_grid_in_wealth_and_rate(risky, rates):
    changes = {"annuity": pj.accumulation.LifeAnnuity(), "mortality": pj.PMA92(), "constraints.long_only": True}
    model = pj.replace(risky, changes | {"market.rate": rates["cir"]})
    fit = pj.solve(model, pj.GradientAscent(rule="neural", iterations=200, paths=64, steps=24))
    assert_close_below(fit, pj.solve(model))
    held = jax.vmap(lambda wealth: fit.rule(model.state(3.0, wealth)))(jnp.geomspace(1e-4, 100, 20))
    assert held.min() > -1e-12
    assert held.sum(axis=1).max() < 1 + 1e-12


@pytest.mark.slow
def test_ten_periods_find_battocchios_hedge():
    model = pj.load_model("battocchio", SINGLE_PREMIUM)
    assert_close_below(pj.solve(model, pj.GradientAscent(rule="periods", iterations=200)), pj.solve(model))


@pytest.mark.slow
def test_gradient_ascent_reaches_the_grid_with_battocchios_budget():
    model = pj.load_model("battocchio", {"salary.unhedgeable_volatility": 0.05})
    assert_close_below(pj.solve(model, pj.GradientAscent()), pj.solve(model))


@pytest.mark.slow
def test_a_users_module_and_optimiser_find_mertons_weight():
    class Mix(eqx.Module):
        logit: jax.Array

        def __call__(self, state):
            return jax.nn.sigmoid(self.logit)

    model = pj.load_model("cairns_simple", SINGLE_PREMIUM)
    fit = pj.optimise(model, Mix(jnp.zeros(())), pj.GradientAscent(iterations=10, steps=4), optimiser=optax.lbfgs())
    np.testing.assert_allclose(jax.nn.sigmoid(fit.rule.logit), 0.375, atol=1e-3)
