import jax.numpy as jnp
import numpy as np
import pytest

import pensionjax as pj
from pensionjax.accumulation import LifeAnnuity, Lifestyle


def assert_agree(sampled, exact):
    assert 0 < sampled.error < 1e-3 * exact.certainty_equivalent
    assert abs(sampled.certainty_equivalent - exact.certainty_equivalent) < 3 * sampled.error


@pytest.mark.parametrize(("aversion", "horizon"), [(1, 20), (6, 20), (12, 40)])
@pytest.mark.parametrize("years", [5, 10])
def test_sampled_and_grid_values_of_lifestyling_agree(risky, aversion, horizon, years):
    model = pj.replace(risky, {"preferences.risk_aversion": aversion, "plan.horizon": horizon})
    sampled = pj.evaluate(model, Lifestyle(switch_years=years), pj.MonteCarlo(paths=4096))
    assert_agree(sampled, pj.evaluate(model, Lifestyle(switch_years=years)))
    assert sampled.effective_sample_size > 3000


@pytest.mark.parametrize(("aversion", "horizon"), [(2, 45), (6, 20), (12, 40)])
def test_sampled_and_grid_values_of_the_optimum_agree(risky, aversion, horizon):
    model = pj.replace(risky, {"preferences.risk_aversion": aversion, "plan.horizon": horizon})
    solution = pj.solve(model)
    assert_agree(pj.evaluate(model, solution.rule, pj.MonteCarlo()), solution)


@pytest.mark.slow
def test_a_function_of_the_rate_under_cir_with_a_life_annuity(risky, rates):
    model = pj.replace(risky, {"market.rate": rates["cir"], "annuity": LifeAnnuity(), "mortality": pj.PMA92()})

    def rule(state):
        return jnp.array([0.8 * jnp.tanh(10 * state.rate), 0.3 + 0.5 / (1 + state.wealth)])

    assert_agree(pj.evaluate(model, rule, pj.MonteCarlo(paths=4096)), pj.evaluate(model, rule))


def test_the_closed_form_is_simulated_in_augmented_wealth(cairns):
    solution = pj.solve(cairns)
    paths = pj.simulate(cairns, solution.rule, paths=20_000)
    assert paths.certainty_equivalent == pytest.approx(float(solution.certainty_equivalent), rel=1e-5)
    utilities = (paths.outcomes**-5.0).reshape(-1, 2).mean(axis=1)
    assert abs(utilities.mean() - solution.certainty_equivalent**-5.0) < 3 * utilities.std() / 100
    assert paths.history["wealth"].min() < 0
    assert all(np.isfinite(series).all() for series in paths.history.values())


def test_simulated_means_have_their_closed_forms(risky, rates):
    model = pj.replace(risky, {"market.rate": rates["vasicek"]})
    paths = pj.simulate(model, pj.accumulation.ConstantMix(weights=[0.3, 0.5]), paths=10_001, history=True, steps=80)
    growth = (np.array([0.08, 0.1]) - 0.02) @ np.array([0.18, 0.28]) + 0.01 + 0.05**2
    assert abs(paths.means["wealth"][-1] - 0.1 * np.expm1(20 * growth) / growth) < 3 * paths.mean_errors["wealth"][-1]
    np.testing.assert_allclose(paths.means["rate"], 0.06 - 0.02 * np.exp(-0.25 * paths.times), rtol=1e-10)
    assert paths.history["outcome"].shape == (10_001, 81)
    np.testing.assert_array_equal(paths.history["outcome"][:, -1], paths.outcomes)
    np.testing.assert_allclose(paths.quantiles("weight.stock", [0.5]), 0.5)


def test_a_wildly_geared_rule_keeps_its_exact_value(cairns):
    """Its outcome is lognormal, so the log certainty equivalent is linear in risk aversion."""
    rule = pj.solve(pj.replace(cairns, {"preferences.risk_aversion": 0.2})).rule
    models = [pj.replace(cairns, {"preferences.risk_aversion": aversion}) for aversion in (0.2, 1, 1.8)]
    logs = np.log([pj.evaluate(model, rule, pj.MonteCarlo(paths=64)).certainty_equivalent for model in models])
    assert logs[0] == pytest.approx(np.log(pj.solve(models[0]).certainty_equivalent), abs=1e-3)
    assert logs[2] - logs[1] == pytest.approx(logs[1] - logs[0], abs=1e-3)
    assert logs[2] < -30


def test_an_unbounded_expectation_is_refused(cairns, rates):
    changes = {"plan.target": "wealth", "plan.horizon": 40, "preferences.risk_aversion": 12}
    model = pj.replace(cairns, changes | {"market.rate": rates["cir"]})
    with pytest.raises(pj.SolverError, match="A few paths decide"):
        pj.evaluate(model, pj.accumulation.ConstantMix(weights=[2, 1]), pj.MonteCarlo(paths=4096))
