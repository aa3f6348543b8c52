import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pensionjax as pj
from pensionjax.analysis.study import solve_study
from pensionjax.core.registry import family_of
from pensionjax.life_cycle import Decision, Lifestyle

EIGHT_PERCENT = Lifestyle(contribution_rate=0.08, switch_years=10)


def test_lifestyling_pays_in_its_rate_and_switches_over_ten_years(baseline, decisions):
    chosen = decisions(EIGHT_PERCENT.rule(baseline), [20, 55, 56, 60, 64], 3.0, 2.0)
    np.testing.assert_allclose(chosen.consumption, 1.84)
    np.testing.assert_allclose(chosen.equity_share, [1, 1, 0.9, 0.5, 0.1])


def test_the_cost_of_lifestyling_is_the_rise_in_every_salary_that_makes_up_for_it(baseline):
    # Without a bequest, and at lower risk aversion, sampling is accurate enough to be a check.
    model = pj.replace(baseline, {"preferences.bequest": 0, "preferences.risk_aversion": 2, "preferences.eis": 0.5})
    rule = EIGHT_PERCENT.rule(model)
    percent = pj.cost(model, rule).percent
    richer = pj.evaluate(pj.replace(model, {"salary.initial": 1 + percent / 100}), rule, pj.MonteCarlo(paths=40_000))
    assert abs(richer.certainty_equivalent - pj.solve(model).value) < 3 * richer.error < percent / 1000


def test_a_study_has_the_optimum_of_its_model_whatever_its_strategies(baseline):
    alone, shared = pj.solve(baseline), solve_study(pj.Study(baseline, strategies={"usual": EIGHT_PERCENT}))
    assert jax.tree.structure(shared) == jax.tree.structure(alone)
    np.testing.assert_allclose(shared.value, alone.value, rtol=1e-10)
    for found, expected in zip(jax.tree.leaves(shared.rule), jax.tree.leaves(alone.rule), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-9)

    bound = EIGHT_PERCENT.restricted(baseline)
    kept = solve_study(pj.Study(bound, strategies={"usual": EIGHT_PERCENT}))
    assert kept.value == pj.solve(bound).value < 0.999 * alone.value


def _spend(cap, state):
    return Decision(jnp.minimum(state.income + state.wealth / 4, cap), 0.3)


def spender(cap=np.inf):
    """One plain function for every cap, so that it is compiled once."""
    return jax.tree_util.Partial(_spend, np.array(cap))


def test_a_plain_function_is_held_to_the_limits_and_is_refused_if_it_leaves_nothing(late_joiner):
    selfish = pj.replace(late_joiner, {"preferences.bequest": 0, "market.volatility": 1e-9, "salary.exposure": 0})
    selfish = pj.replace(selfish, {"salary.unhedgeable_volatility": 0})
    lives = pj.simulate(selfish, spender(), paths=64)
    np.testing.assert_allclose(lives.means["contribution_rate"][:3], 0.03)
    value = lives.means["consumption"][-1]
    for consumption, death in zip(lives.means["consumption"][-2::-1], selfish.death_probabilities[-2::-1], strict=True):
        future = (1 - death) ** (-1 / 3) * value
        value = ((1 - 0.96 * (1 - death)) * consumption**-1.5 + 0.96 * future**-1.5) ** (-1 / 1.5)
    assert lives.certainty_equivalent == pytest.approx(float(value), rel=1e-5)
    with pytest.raises(pj.SolverError, match="leaves nothing"):
        pj.simulate(late_joiner, spender(), paths=64)


def test_a_rule_that_does_not_scale_is_valued_by_sampling_or_refused(late_joiner):
    capped = spender(0.19)
    with pytest.raises(pj.SolverError, match="scales with wealth and income"):
        pj.simulate(late_joiner, capped, paths=64)
    lives = pj.simulate(pj.replace(late_joiner, {"preferences.eis": 0.25}), capped, paths=64)
    assert 0 < lives.error < 0.02 * lives.certainty_equivalent


def test_a_rule_must_return_a_decision(late_joiner):
    with pytest.raises(pj.InputError, match="must return Decision"):
        pj.evaluate(late_joiner, lambda state: 0.5)


@pytest.mark.slow
@pytest.mark.optimised
def test_gradient_ascent_on_an_age_profile_nears_the_optimum(late_joiner):
    best, fit = pj.solve(late_joiner), pj.solve(late_joiner, pj.GradientAscent(iterations=3_000))
    summary = family_of(late_joiner).summary(late_joiner, fit)
    assert np.exp(fit.trace[0]) < 0.95 * best.value
    assert 0.998 * best.value < summary["value"] < best.value + best.error
    assert summary["annuitisation_ratio"] == pytest.approx(float(best.annuitisation_ratio), abs=0.03)
