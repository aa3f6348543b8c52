import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pensionjax as pj
from pensionjax import projection as pr
from pensionjax.problem import standard_error

SAMPLES = np.random.default_rng(0).lognormal(0, 0.4, (400, 2_048))
CASES = {
    "utility": (pr.Utility(risk_aversion=3), lambda x: np.mean(x**-2.0) ** -0.5),
    "log utility": (pr.Utility(risk_aversion=1), lambda x: np.exp(np.log(x).mean())),
    "shortfall": (pr.Shortfall(target=1.2), lambda x: np.sqrt(np.mean(np.maximum(1.2 - x, 0) ** 2))),
    "mean_cvar": (pr.MeanCVaR(level=0.125, mean_weight=0.3), lambda x: np.sort(x)[:256].mean() + 0.3 * x.mean()),
    "loss_aversion": (pr.LossAversion(target=1), lambda x: np.mean(np.where(x > 1, 1, -2.25) * np.abs(x - 1) ** 0.88)),
    "mean_variance": (pr.MeanVariance(aversion=2), lambda x: x.mean() - 2 * x.var()),
    "custom": (pr.Custom(statistic=lambda x: x.mean() / x.std()), lambda x: x.mean() / x.std()),
}


@pytest.mark.parametrize("name", CASES)
def test_the_value_is_its_formula_and_the_error_is_its_spread(name):
    objective, formula = CASES[name]
    values, errors = jax.jit(jax.vmap(lambda x: (objective.value(x), standard_error(objective.influence(x)))))(SAMPLES)
    np.testing.assert_allclose(values, [formula(sample) for sample in SAMPLES], rtol=1e-9, atol=1e-12)
    assert float(errors.mean()) == pytest.approx(float(values.std()), rel=0.12)


def test_cvar_splits_an_atom_and_has_its_derivatives():
    outcomes = jnp.array([0.0, 1, 1, 1, 1, 5, 6, 7, 8, 9])
    value, slopes = jax.value_and_grad(pr.MeanCVaR(level=0.3).value)(outcomes)
    assert value == pytest.approx(2 / 3)
    np.testing.assert_allclose(slopes, np.array([1, 0.5, 0.5, 0.5, 0.5, 0, 0, 0, 0, 0]) / 3, atol=1e-9)
    assert jax.grad(lambda level: pr.MeanCVaR(level=level).value(outcomes))(0.3) == pytest.approx(0.1 / 0.09)


@pytest.mark.parametrize(
    "name", ["fund", "retirement_fund", "money_back", "lowest_income", "replacement_ratio", "surplus"]
)
def test_a_config_can_name_each_outcome_and_no_other(name):
    assert pj.load_model("drawdown", {"objective.outcome": name}).objective.outcome == name
    with pytest.raises(pj.InputError, match=r"objective\.outcome must be one of fund"):
        pj.load_model("drawdown", {"objective.outcome": name + "s"})
