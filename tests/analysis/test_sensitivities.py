import dataclasses

import numpy as np
import pytest

import pensionjax as pj


@pytest.fixture(scope="module")
def study():
    whole = pj.load_config("cairns_simple", {"plan.initial_wealth": 0.5})
    return dataclasses.replace(whole, strategies={"A-10": whole.strategies["A-10"]})


@pytest.mark.parametrize("aversion", [6, 1])
@pytest.mark.slow
def test_every_derivative_matches_differences_in_both_modes(study, aversion):
    study = dataclasses.replace(study, model=pj.replace(study.model, {"preferences.risk_aversion": aversion}))
    reverse, forward = pj.sensitivity(study), pj.sensitivity(study, mode="forward")
    assert list(reverse.derivatives) == ["certainty_equivalent", "cost_percent.A-10"]

    def results(model):
        best = pj.solve(model)
        return np.array([best.certainty_equivalent, pj.cost(model, study.strategies["A-10"], optimum=best).percent])

    for key, value in reverse.parameters.items():
        up, down = (results(pj.replace(study.model, {key: value + step})) for step in (1e-5, -1e-5))
        slopes = [[found.derivatives[name][key] for name in found.derivatives] for found in (reverse, forward)]
        np.testing.assert_allclose(slopes[0], (up - down) / 2e-5, rtol=1e-3, atol=1e-6, err_msg=key)
        np.testing.assert_allclose(slopes[1], slopes[0], rtol=1e-7, atol=1e-9, err_msg=key)


def test_elasticities_are_ranked_and_a_jump_is_named():
    model = pj.load_model("cairns_vasicek")
    found = pj.sensitivity(model)
    assert found.elasticities["certainty_equivalent"]["plan.contribution_rate"] == pytest.approx(1)
    assert found.to_frame().loc[0, ["parameter", "elasticity"]].tolist() == ["annuity.level", pytest.approx(-3)]
    assert list(found.omitted) == ["salary.unhedgeable_volatility"]
    with pytest.raises(pj.ParameterError, match="has no derivative here"):
        pj.sensitivity(model, ["salary.unhedgeable_volatility"])
    with pytest.raises(pj.ParameterError, match=r"nearest is plan\.horizon"):
        pj.sensitivity(model, ["plan.horizn"])


@pytest.mark.slow
@pytest.mark.optimised
def test_the_envelope_theorem_carries_derivatives_through_gradient_ascent(study):
    exact = pj.sensitivity(study.model, mode="forward").derivatives["certainty_equivalent"]
    fitted = pj.sensitivity(pj.Study(study.model, pj.GradientAscent()), mode="forward")
    value = float(fitted.results["certainty_equivalent"])
    for key, slope in fitted.derivatives["certainty_equivalent"].items():
        assert slope == pytest.approx(float(exact[key]), rel=0.01, abs=1e-3 * value if abs(exact[key]) < 1e-9 else 0), (
            key
        )


@pytest.mark.slow
@pytest.mark.optimised
def test_a_small_cost_has_the_derivatives_that_differences_give():
    study = pj.load_config("cocco_gomes_maenhout")
    name, strategy = next(iter(study.strategies.items()))
    found = pj.sensitivity(study, ["market.risk_free_rate", "preferences.eis"])

    def cost(key, change):
        model = pj.replace(study.model, {key: found.parameters[key] + change})
        return float(pj.cost(model, strategy).percent)

    for key, slope in found.derivatives[f"cost_percent.{name}"].items():
        assert float(slope) == pytest.approx((cost(key, 1e-6) - cost(key, -1e-6)) / 2e-6, rel=0.005)
