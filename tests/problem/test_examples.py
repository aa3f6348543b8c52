"""The examples, against independent answers.

The certainty equivalents of `means_test` and `persistent_income` are the results of independent NumPy solvers. Their
code, their method and their accuracy are not on record.
"""

import jax
import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import norm

import pensionjax as pj

pytestmark = pytest.mark.optimised
slow = pytest.mark.slow
REFERENCES = {"means_test": 51.194, "persistent_income": 0.86468}


@pytest.mark.parametrize("name", ["means_test", pytest.param("persistent_income", marks=pytest.mark.slow)])
def test_the_grid_meets_the_references(example, name):
    best = pj.solve(example(name))
    assert best.certainty_equivalent == pytest.approx(REFERENCES[name], rel=2e-5)
    assert best.error < 2e-4 * best.certainty_equivalent


@pytest.mark.slow
def test_the_rule_is_the_global_maximum_where_consumption_jumps(example):
    model, wealth = example("means_test", {"taper": 0.5}), np.linspace(500, 900, 41)
    rule = pj.solve(model).rule
    chosen = jax.vmap(lambda w: rule(model.state(99, wealth=w)))(wealth)
    variance = np.log(1 + (0.17 / 1.05) ** 2)
    equity = 1.05 * np.exp(np.sqrt(variance) * norm.ppf((np.arange(400) + 0.5) / 400) - variance / 2)
    future = 0.97 * np.exp(np.e * (1 - np.exp(1 / 9)))

    def last_two_years(wealth, consumption, share):
        cash = lambda wealth: wealth + np.clip(28 - 0.5 * (wealth - 300), 0, 28)  # noqa: E731
        left = np.asarray(cash(wealth) - consumption)[..., None] * (
            1.01 + np.asarray(share)[..., None] * (equity - 1.01)
        )
        return (consumption**-4 + future * np.mean(cash(left) ** -4.0, axis=-1)) ** -0.25

    rates, shares = np.meshgrid(np.linspace(0.4, 0.65, 126), np.linspace(0, 0.5, 11))
    searched = [last_two_years(w, rates * w, shares).max() for w in wealth]
    assert np.diff(chosen.consumption).min() < 0
    assert np.min(last_two_years(wealth, *map(np.asarray, chosen.values())) / searched) > 1 - 1e-4


def best_retirement(wealth, disutility):
    """Tries every date. With no interest, consumption falls at the discount rate, but cannot run ahead of wages."""
    discounts, values = 0.98 ** np.arange(20), []
    for years in range(21):
        received, consumption = wealth + 20 * np.minimum(np.arange(20), years), []
        for now in range(20):
            consumption.append(np.min((received[now:] - sum(consumption)) / np.cumsum(discounts[: 20 - now])))
        values.append(discounts @ np.log(consumption) - disutility * discounts[:years].sum())
    return max(values), np.argmax(values)


@pytest.mark.parametrize(
    ("wealth", "disutility"), [(150, 1), (250, 1), (10, 1), (61, 0.4), (93, 2.5), (333, 0.9), (187, 1.13), (900, 1)]
)
def test_the_retirement_choice_is_the_best_of_all_dates(example, wealth, disutility):
    run = pj.run(example("retirement_choice", {"initial_wealth": wealth, "disutility": disutility}))
    value, years = best_retirement(wealth, disutility)
    assert run.summary["value"] == pytest.approx(value, abs=5e-4)
    assert run.simulation.value == pytest.approx(value, abs=5e-4)
    assert run.summary["years_worked"] == years


@slow
@pytest.mark.parametrize("name", [*REFERENCES, "retirement_choice"])
def test_derivatives_agree_with_finite_differences(example, name):
    model = example(name)
    found = pj.sensitivity(model)
    for key, slope in found.derivatives.get("value", found.derivatives.get("certainty_equivalent")).items():
        value = float(found.parameters[key])
        up, down = (pj.solve(pj.replace(model, {key: value * factor})).value for factor in (1.002, 0.998))
        assert slope == pytest.approx(float(up - down) / (0.004 * value), rel=0.01), key


@slow
@pytest.mark.parametrize("name", REFERENCES)
def test_gradient_ascent_comes_close_to_the_grid(example, name):
    model = example(name)
    fit = pj.solve(model, pj.GradientAscent())
    assert 0.995 * REFERENCES[name] < fit.value < REFERENCES[name] + 3 * fit.error
    sampled = pj.evaluate(model, fit.rule, pj.MonteCarlo(paths=65_536), key=1)
    assert abs(sampled.value - fit.value) < 3 * sampled.error < 0.006 * fit.value


@slow
def test_three_states_are_confirmed_by_simulating_their_rule(example):
    model = example("two_accounts")
    best = pj.solve(model)
    sampled = pj.evaluate(model, best.rule, pj.MonteCarlo(paths=16_384))
    assert abs(sampled.value - best.value) < 3 * sampled.error < 0.002 * best.value


@slow
def test_nine_states_meet_their_special_cases(example):
    shocks, chances = np.polynomial.hermite_e.hermegauss(21)
    equity, chances = np.exp(0.035 + 0.16 * shocks), chances / chances.sum()
    least = minimize_scalar(lambda share: chances @ (1.01 + share * (equity - 1.01)) ** -2, bounds=(0, 1)).fun
    years = np.arange(25)
    samuelson = (np.sum((0.97 * least) ** (years / 3)) ** 3 * 100.0**-2 / np.sum(0.97**years)) ** -0.5
    one_signal = pj.solve(example("return_signals", {"signals": 1, "persistence": 0.8})).value
    assert one_signal > 1.03 * samuelson  # so the signals matter far more than the tolerance
    for predictability, known in ((0.0, samuelson), (0.03, one_signal)):
        model = example("return_signals", {"predictability": predictability, "persistence": 0.8})
        fit = pj.solve(model)
        sampled = pj.evaluate(model, fit.rule, pj.MonteCarlo(paths=200_000), key=1)
        assert isinstance(fit, pj.Fit)
        assert 0.995 * known < sampled.value < known + 3 * sampled.error
