import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import trapezoid

import pensionjax as pj
from pensionjax import fund

PATHS = 1024


def follow_the_budget(model, amounts, ages, paths):
    """Wealth, the state and Z at the last age, by Euler's method on the budget as it is written."""
    market, plan, length = model.market, model.plan, ages[1] - ages[0]

    def step(carry, data):
        (wealth, rate), (age, shock) = carry, data
        state = model.state(age=age, wealth=wealth, rate=rate)
        earned = wealth * rate * length + amounts(state) @ market.volatility @ (market.price_of_risk * length + shock)
        credit = -model.mortality.hazard(age + length / 2) * state.reserve * plan.mortality_credit
        wealth += earned / (1 + plan.profit_sharing) + (state.net_flow + credit) * length
        return (wealth, rate + market.rate.drift(rate) * length + market.rate.volatility @ shock), rate

    def path(shocks):
        (wealth, rate), rates = jax.lax.scan(step, (plan.initial_wealth, market.rate.initial), (ages[:-1], shocks))
        return wealth, wealth + model.reserve(ages[-1], rate), jnp.sum(rates) * length, jnp.sum(shocks, axis=0)

    shocks = np.random.default_rng(0).normal(size=(paths // 2, len(ages) - 1, 2)) * np.sqrt(length)
    return jax.jit(jax.vmap(path))(np.concatenate([shocks, -shocks]))


def test_the_optimum_makes_disposable_wealth_lognormal_on_every_path(example):
    ages, rule = jnp.linspace(25, 85, 6001), pj.solve(example).rule
    _, surplus, interest, shocks = follow_the_budget(example, rule.amounts, ages, 8)
    price, prices = example.market.price_of_risk, example.inflation.volatility
    exposure = prices + (price - prices) / 10
    expected = 20 * jnp.exp(interest + (exposure @ price - exposure @ exposure / 2) * 60 + shocks @ exposure)
    np.testing.assert_allclose(surplus, expected, rtol=0.01)


@pytest.mark.slow
def test_a_plain_function_under_the_printed_budget_follows_that_budget(example):
    changes = {"plan.mortality_credit": False, "plan.entry_age": 55, "plan.horizon": 35, "plan.profit_sharing": 0.2}
    model, weights = pj.replace(example, changes | {"plan.initial_wealth": 3}), jnp.array([0.3, 0.3])
    found = pj.simulate(model, lambda state: weights, paths=PATHS)
    wealth, surplus, _, _ = follow_the_budget(
        model, lambda state: weights * state.wealth, jnp.linspace(55, 90, 1401), 1000
    )
    error = np.hypot(found.mean_errors["wealth"][-1], np.std(wealth[:500] + wealth[500:]) / 2 / np.sqrt(500))
    assert abs(found.means["wealth"][-1] - wealth.mean()) < 3 * error
    assert np.mean(found.history["disposable_wealth"][:, -1] < 0) == pytest.approx(
        float(np.mean(surplus < 0)), abs=0.03
    )
    assert found.means["insolvent"][-1] == np.mean(found.outcomes == 0) > 0.1
    assert found.certainty_equivalent == 0
    np.testing.assert_allclose(found.means["weight.cash"], 0.4)


def test_a_ruined_path_counts_as_nothing_however_near_risk_aversion_is_to_one(example):
    def unhedged(state):
        return jnp.array([0.0, 0.3])

    changes = {"plan.entry_age": 55, "plan.horizon": 20, "plan.initial_wealth": 3}
    for aversion in (0.5, 0.99, 0.998):
        model, power = pj.replace(example, changes | {"preferences.risk_aversion": aversion}), 1 - aversion
        found = pj.simulate(model, unhedged, paths=512, steps=20)
        outcomes = np.asarray(found.outcomes)
        assert 0.05 < np.mean(outcomes == 0) < 0.5
        np.testing.assert_allclose(found.certainty_equivalent, np.mean(outcomes**power) ** (1 / power), rtol=1e-9)


def test_simulation_valuation_and_solution_agree(example):
    solution = pj.solve(example)
    found, score = (
        pj.simulate(example, fund.Myopic(), paths=PATHS),
        pj.evaluate(example, solution.rule, pj.MonteCarlo(paths=16)),
    )
    assert abs(found.certainty_equivalent - solution.certainty_equivalent) < 3 * found.error
    assert score.certainty_equivalent == pytest.approx(float(solution.certainty_equivalent), rel=1e-5)
    series = found.history
    np.testing.assert_allclose(series["amount.stock"], 0.16554 * (series["wealth"] + series["reserve"]), rtol=1e-5)
    np.testing.assert_allclose(series["real_wealth"] * series["price_level"], series["wealth"])
    growth = 0.01 + 0.016 * example.market.price_of_risk.sum() + 0.013**2
    growth += jnp.sum((example.market.price_of_risk - 0.016) ** 2) / 10
    gap = found.means["real_disposable_wealth"] - 20 * jnp.exp(growth * (found.times - 25))
    assert np.all(abs(gap[20::40]) < 3 * found.mean_errors["real_disposable_wealth"][20::40])


@pytest.mark.parametrize("name", ["vasicek", "cir", "hull_white"])
def test_simulated_reserves_reproduce_their_prices(example, rates, name):
    """In a market with the same bond prices and no premium for rate risk, real-world paths are risk-neutral."""
    model = pj.replace(example, {"market.rate": rates.get(name, example.market.rate), "plan.profit_sharing": 0.2})
    model, speed = pj.replace(model, {"market.bond_sharpe_ratio": 0.2}), 0.2 - 0.015 * 0.2 / 0.05
    neutral = {
        "vasicek": {"mean": 0.06},
        "cir": {"reversion": speed, "mean": 0.01 / speed, "volatility": [-0.015 * np.sqrt(0.2 / speed), 0]},
        "hull_white": {},
    }
    changes = {f"market.rate.{key}": value for key, value in neutral[name].items()}
    twin = pj.replace(model, changes | {"market.bond_sharpe_ratio": 0})
    found, pension = pj.simulate(twin, fund.Myopic(), paths=PATHS), model.contract().pension
    ages, rate, reserve = (np.asarray(x) for x in (found.times, found.history["rate"], found.history["reserve"]))
    interest = np.cumsum(np.pad((rate[:, 1:] + rate[:, :-1]) / 2 * np.diff(ages), ((0, 0), (1, 0))), axis=1)
    discount = np.asarray(model.mortality.survival(25, ages)) * np.exp(-interest / 1.2)
    for last in (40, 80, 110, 190):
        paid = trapezoid(discount[:, : min(last, 80) + 1], ages[: min(last, 80) + 1])
        drawn = pension * trapezoid(discount[:, 80 : last + 1], ages[80 : last + 1]) if last > 80 else 0
        pairs = np.reshape(paid - drawn + discount[:, last] * reserve[:, last], (-1, 2)).mean(axis=1)
        assert abs(pairs.mean()) < 3 * pairs.std() / np.sqrt(len(pairs)) < 0.05 * paid.mean()


def test_tilted_paths_give_the_closed_form_with_every_feature(rich):
    solution = pj.solve(rich)
    score = pj.evaluate(rich, solution.rule, pj.MonteCarlo(paths=4096))
    assert abs(score.certainty_equivalent - solution.certainty_equivalent) < 3 * score.error
    assert score.error < 0.004 * score.certainty_equivalent


def test_the_cost_of_a_hedged_mix_is_the_lognormal_one(example):
    model, weights = pj.replace(example, {"plan.horizon": 30}), np.array([0.6, 0.4])
    gap = weights @ model.market.volatility - 0.016 - (model.market.price_of_risk - 0.016) / 10
    found = pj.cost(model, fund.ConstantMix(weights=weights), pj.MonteCarlo(paths=16))
    assert found.percent == pytest.approx(100 * np.expm1(10 * gap @ gap / 2 * 30), rel=1e-6)


def test_ignoring_the_reserve_has_no_certainty_equivalent(example):
    with pytest.raises(pj.SolverError, match="Hedge the reserve"):
        pj.evaluate(example, fund.ConstantMix(weights=[0.6, 0.4], hedge_reserve=False), pj.MonteCarlo(paths=64))
