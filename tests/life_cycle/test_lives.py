import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtri

import pensionjax as pj
from pensionjax.life_cycle.lives import _bounded


@pytest.mark.parametrize(("aversion", "bequest"), [(5, 1), (5, 0), (2, 2.5)])
def test_the_utility_of_simulated_lives_equals_the_solved_value(baseline, aversion, bequest):
    """Under expected utility V^(1−R) is a sum over each life, which is added up here from the series alone."""
    tastes = {"risk_aversion": aversion, "eis": 1 / aversion, "bequest": bequest}
    model = pj.replace(baseline, {f"preferences.{name}": value for name, value in tastes.items()})
    solution = pj.solve(model)
    lives = {name: np.asarray(series) for name, series in pj.simulate(model, solution.rule).history.items()}
    power, deaths = 1 - aversion, np.asarray(model.death_probabilities)
    reach = np.cumprod(np.append(1, 0.96 * (1 - deaths[:-1])))
    utility = lives["consumption"] ** power @ (reach * (1 - 0.96 * (1 - deaths)))
    if bequest:
        estates = lives["wealth"][:, 1:].copy()
        estates[:, 44] /= 1 - float(solution.annuitisation_ratio)  # who dies at 64 leaves the whole fund
        utility += (
            estates**power @ (0.96 * reach * deaths * bequest**aversion)[:-1]
        )  # age 119 has no weight to speak of
    pairs = utility.reshape(-1, 2).mean(axis=1)
    error = pairs.std() / np.sqrt(len(pairs))
    assert abs(pairs.mean() - solution.value**power) < 3 * error < 0.015 * pairs.mean()


def test_the_series_follow_the_model(baseline):
    solution = pj.solve(baseline)
    lives = pj.simulate(baseline, solution.rule)
    income, wealth, capital = (np.asarray(lives.history[name]) for name in ("income", "wealth", "human_capital"))
    assert lives.times.tolist() == list(range(20, 120))
    assert lives.certainty_equivalent == pytest.approx(float(solution.value), rel=2e-5)
    ratio = solution.annuitisation_ratio
    np.testing.assert_allclose(income[:, 45], ratio * wealth[:, 45] / (1 - ratio) / 15.8688, rtol=1e-5)
    assert (income[:, 45:] == income[:, 45:46]).all()
    assert lives.history["contribution_rate"].min() >= 0
    np.testing.assert_allclose(lives.outcomes[:4096], lives.history["consumption"][:, 45] / income[:, 44])
    reach = np.cumprod(np.append(1, (1 - baseline.death_probabilities[:44]) / 1.02))
    assert capital[0, 0] == pytest.approx(float(lives.means["income"][:45] @ reach), rel=3e-3)
    np.testing.assert_allclose(capital[:, 44], income[:, 44])
    assert not capital[:, 45:].any()
    assert (np.diff(lives.quantiles("wealth")[:, 1:], axis=0) > 0).all()


def test_lognormal_lives_are_worth_the_solved_value(liquid):
    solution = pj.solve(liquid)
    sampled = pj.evaluate(liquid, solution.rule, pj.MonteCarlo(paths=40_000))
    assert abs(sampled.certainty_equivalent - solution.value) < 3 * sampled.error < 0.01


def test_sampling_is_refused_for_recursive_utility(late_joiner):
    with pytest.raises(pj.InputError, match="only under expected utility"):
        pj.evaluate(late_joiner, pj.solve(late_joiner).rule, pj.MonteCarlo())


def test_valuations_draw_the_nodes_with_their_own_probabilities():
    shocks = ndtri((np.arange(2_000_000) + 0.5) / 2_000_000)
    values, counts = np.unique(_bounded(jnp.asarray(shocks), on_nodes=True), return_counts=True)
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    np.testing.assert_allclose(values, nodes, atol=1e-12)
    np.testing.assert_allclose(counts / counts.sum(), weights / weights.sum(), atol=1e-6)


def test_a_simulation_gives_only_what_is_asked_for(late_joiner):
    rule = pj.solve(late_joiner).rule
    whole = pj.simulate(late_joiner, rule, paths=64)
    part = pj.simulate(late_joiner, rule, paths=64, series="wealth", value=False)
    assert (part.value, part.error, bool(part.ok)) == (None, None, True)
    for field in ("means", "mean_errors", "history"):
        assert list(getattr(part, field)) == ["wealth"]
        np.testing.assert_allclose(getattr(part, field)["wealth"], getattr(whole, field)["wealth"], atol=1e-12)
    np.testing.assert_allclose(part.outcomes, whole.outcomes, rtol=1e-12)
    assert "wealth" in repr(part)
    assert set(pj.io.to_frame(part, "series")["series"]) == {"wealth"}
    bare = dataclasses.replace(part, means={}, mean_errors={}, history={})  # as with series=()
    assert "outcomes" in repr(bare)
    assert "outcome" in pj.io.to_frame(bare)


def test_a_simulation_without_a_value_is_still_checked(late_joiner):
    with pytest.raises(pj.InputError, match=r"no series 'welth'.*wealth"):
        pj.simulate(late_joiner, pj.solve(late_joiner).rule, series=["welth"], value=False)

    def undefined(state):
        return pj.life_cycle.Decision(state.income, jnp.where(state.age == 66, jnp.nan, 0.5))

    with pytest.raises(pj.SolverError, match="not finite"):
        pj.simulate(late_joiner, undefined, paths=8, series=(), value=False)
