import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import pensionjax as pj

SINGLE_PREMIUM = {"plan.contribution_rate": 0, "plan.initial_wealth": 1}


@pytest.mark.parametrize(
    ("aversion", "premium", "bond_first", "bond_last", "stock"),
    [
        (2, 0.06, 0.96218, 1.31867, 1.32258),
        (2, 0.04, 0.90575, 1.26223, 1.04557),
        (6, 0.06, 0.34795, 0.94209, 1.04086),
        (6, 0.04, 0.32914, 0.92328, 0.94852),
    ],
)
def test_mas_single_premium_weights(aversion, premium, bond_first, bond_last, stock):
    model = pj.load_model(
        "ma", SINGLE_PREMIUM | {"preferences.risk_aversion": aversion, "market.stock_premium": premium}
    )
    weights = pj.accumulation.weights(model, pj.solve(model).rule, time=[0, 45], wealth=1)
    np.testing.assert_allclose(weights, [[bond_first, stock], [bond_last, stock]], atol=5e-6)


def test_funds_and_components_rebuild_the_portfolio(cairns):
    rule, state = pj.solve(cairns).rule, cairns.state(12.0, 1.5)
    weights, funds, shares, parts, future = jax.jit(
        lambda: (
            rule(state),
            rule.funds,
            rule.fund_shares(state),
            rule.components(state),
            rule.future_contributions(state),
        )
    )()
    np.testing.assert_allclose(funds, [[0.1, 0.1], [0.8, 0.1], [0.5, 1.5]], atol=1e-12)
    assert future == pytest.approx(0.1 * -np.expm1(-0.01 * 8) / 0.01, rel=1e-12)
    assert shares.annuity == pytest.approx(float((1 + future / 1.5) * 5 / 6 * np.exp(-0.25 * 8)), rel=1e-12)
    np.testing.assert_allclose(np.array(shares) @ np.array(funds), weights, rtol=1e-12)
    np.testing.assert_allclose(parts.speculative, (funds.growth - funds.annuity) / 6, rtol=1e-12)
    np.testing.assert_allclose(sum(parts) * (1.5 + future), 1.5 * weights + future * funds.salary, rtol=1e-12)


@jax.jit
def bellman(model, rule):
    """The Bellman equation's residual, its slope in the amounts, and the end condition, in fund, salary and factor."""
    market, salary, plan = model.market, model.salary, model.plan
    power, rate = model.preferences.power, market.rate

    def utility(point):
        time, fund, pay, factor = point
        value = rule.value(model.state(time, fund / pay, factor + market.shift(time)))
        return (value * pay if plan.target == "wealth" else value) ** power / power

    point = time, fund, pay, factor = jnp.array([7.3, 1.7, 1.3, 0.03])
    short = factor + market.shift(time)
    along = rate.volatility / jnp.linalg.norm(rate.volatility)
    scale = jnp.eye(2) + (rate.scale(factor) - 1) * jnp.outer(along, along)
    price, exposure = scale @ market.price_of_risk, scale @ salary.exposure
    premium = salary.growth_premium
    if salary.premium_times is not None:
        premium = jnp.interp(time, salary.premium_times, premium)
    slope, curvature = jax.jacfwd(utility)(point), jax.jacfwd(jax.jacfwd(utility))(point)

    def hamiltonian(amounts):
        at_risk = amounts @ market.volatility @ scale
        inflow = plan.contribution_rate * pay * (plan.budget == "flow")
        growth = short + premium + salary.priced * exposure @ price
        drift = jnp.array([1, fund * (short - plan.fee) + at_risk @ price + inflow, pay * growth, rate.drift(factor)])
        noise = jnp.stack([jnp.zeros(2), at_risk, pay * exposure, scale @ rate.volatility])
        covariance = (noise @ noise.T).at[2, 2].add((pay * salary.unhedgeable_volatility) ** 2)
        return (slope @ drift + jnp.sum(covariance * curvature) / 2) / utility(point)

    state = model.state(time, fund / pay, short)
    return *jax.value_and_grad(hamiltonian)(pay * rule.amounts(state)), rule.value(model.state(plan.horizon, 2.0, 0.05))


@pytest.mark.parametrize(
    ("rate", "changes", "final"),
    [
        ("vasicek", SINGLE_PREMIUM | {"salary.unhedgeable_volatility": 0.1}, 2 / np.exp(3 - 3.5 * 0.05)),
        ("vasicek", {"plan.target": "wealth", "plan.budget": "level", "salary.priced": True}, 2.1),
        pytest.param("hull_white", {"plan.target": "wealth"}, 2, marks=pytest.mark.slow),
        pytest.param(
            "hull_white",
            {"salary.growth_premium": [0.03, -0.01], "salary.premium_times": [0, 25]},
            2 / np.exp(2.825),
            marks=pytest.mark.slow,
        ),
        ("cir", {"plan.target": "wealth", "plan.budget": "level"}, 2.1),
        pytest.param("cir", {"plan.target": "wealth"}, 2, marks=pytest.mark.slow),
        ("cir", {}, 2 / np.exp(3 - 3.5 * 0.05)),
    ],
)
def test_the_closed_form_solves_the_bellman_equation(cairns, rates, rate, changes, final):
    model = pj.replace(cairns, {"market.rate": rates[rate], "plan.fee": 0.004, "salary.growth_premium": 0.01} | changes)
    residual, slope, at_retirement = bellman(model, pj.solve(model).rule)
    assert abs(residual) < 1e-8
    np.testing.assert_allclose(slope, 0, atol=1e-10)
    assert at_retirement == pytest.approx(final, rel=1e-12)


def test_battocchios_components_under_cir(rates):
    model = pj.load_model("battocchio")
    model = pj.replace(model, {"market.rate": rates["cir"]})
    rule, state = pj.solve(model).rule, model.state(5.0, 1.5)
    parts, amounts, volatility = jax.jit(
        lambda: (rule.components(state), rule.amounts(state), model.market.volatility)
    )()
    sigma, price, k = -0.025 / 0.06**0.5, 0.15 / 0.06**0.5, -3 / 4

    def riccati(_, b):
        return k * (1 + price**2 / 8) - (0.25 - k * price * sigma) * b + sigma**2 * b**2 / 2

    b = solve_ivp(riccati, (0, 15), [0.0], rtol=1e-11, atol=1e-12).y[0, -1]
    np.testing.assert_allclose(parts.rate_hedge @ volatility, [-0.025 * b, 0], atol=1e-10)
    np.testing.assert_allclose(parts.salary_hedge @ volatility, -0.1 / 1.6 * model.salary.exposure, rtol=1e-10)
    np.testing.assert_allclose(sum(parts) * 1.6, amounts, rtol=1e-10)


def test_a_riccati_solution_that_blows_up_is_refused(cairns, rates):
    changes = {
        "market.rate": rates["cir"],
        "plan.target": "wealth",
        "market.price_of_risk": [-0.2, 0.3],
        "preferences.risk_aversion": 0.2,
    }
    with pytest.raises(pj.InputError, match="Riccati"):
        pj.solve(pj.replace(cairns, changes))


def test_log_utility_and_zero_reversion_are_smooth(cairns):
    model = pj.replace(
        cairns, {"preferences.risk_aversion": 1, "market.rate.reversion": 0, "salary.growth_premium": 0.01}
    )
    slopes = eqx.filter_grad(lambda model: pj.solve(model).certainty_equivalent)(model)
    assert pj.solve(model).certainty_equivalent == pytest.approx(2 * np.exp(20 * (0.18**2 + 0.28**2) / 2 - 3 + 0.21))
    for key, slope in pj.parameters(slopes).items():
        if key in ("preferences.risk_aversion", "market.rate.reversion", "salary.growth_premium"):
            moved = pj.replace(model, {key: pj.parameters(model)[key] + 1e-7})
            change = pj.solve(moved).certainty_equivalent - pj.solve(model).certainty_equivalent
            assert slope == pytest.approx(float(change / 1e-7), rel=1e-4, abs=1e-8)


def test_vmap_picks_each_members_method_and_flags_the_bad_one(cairns):
    def solve(risk):
        model = pj.replace(cairns, {"salary.unhedgeable_volatility": risk})
        solution = pj.solve(model)
        return solution.certainty_equivalent, solution.status, pj.evaluate(model, solution.rule).certainty_equivalent

    values, status, revalued = jax.vmap(solve)(jnp.array([0.0, 0.05, -0.05]))
    np.testing.assert_allclose(values, [0.169842, 0.165, np.nan], rtol=2e-4)  # the closed form, and see conftest.py
    np.testing.assert_allclose(revalued, values, rtol=1e-4)
    assert status.tolist() == [pj.Status.OK, pj.Status.OK, pj.Status.INVALID_INPUT]


def test_funds_that_cannot_hedge_the_rate_give_no_shares(cairns, rates):
    model = pj.replace(cairns, {"market.rate": rates["cir"], "annuity.duration": 0})
    shares = jax.jit(lambda model: pj.solve(model, pj.ClosedForm()).rule.fund_shares(model.state(5.0, 1.0)))(model)
    assert np.isnan(shares.annuity)
