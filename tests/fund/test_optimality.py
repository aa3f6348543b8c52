"""Each solution against the Bellman equation in the fund's own variables, and against gradient ascent."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import pensionjax as pj
from pensionjax import fund
from pensionjax.fund import explicit
from pensionjax.fund.reserve import initial_surplus
from pensionjax.numerics.quadrature import integrate


def restarted(model, terms, age, wealth, rate):
    """The same contract, seen from another state before retirement."""
    changes = {"plan.entry_age": age, "plan.initial_wealth": wealth, "market.rate.initial": rate}
    if model.plan.horizon is not None:
        changes["plan.horizon"] = model.final_age - age
    return pj.replace(model, changes | {"plan.contribution": terms.contribution, "plan.pension": terms.pension})


def lifetime(model, age):
    """The weight of all utility still to come, over that of today's."""
    discount = model.preferences.time_preference
    return integrate(lambda s: model.mortality.survival(age, s) * jnp.exp(-discount * (s - age)), age, 120.0, 64)


def bellman(model, rule, x, value, gradient, hessian):
    """The equation's residual and its best amounts, from the derivatives of J(age, wealth, rate, price level)."""
    age, wealth, rate, level = x
    market, plan, prices = model.market, model.plan, model.inflation
    state = model.state(age=age, wealth=wealth, rate=rate, price_level=level)
    scale = np.array([market.rate.scale(rate), 1.0])
    kept = 1 / (1 + plan.profit_sharing * plan.share_before_retirement)
    flow = 0 if plan.contribution_volatility is None else plan.contribution_volatility * state.net_flow
    hazard = model.mortality.hazard(age)

    def hamiltonian(amounts):
        exposure = kept * amounts @ market.volatility * scale
        earned = wealth * rate * kept + exposure @ (market.price_of_risk * scale)
        inflow = state.net_flow - hazard * state.reserve
        drift = jnp.stack([1, earned + inflow, market.rate.drift(rate), level * (prices.level + prices.pass_through * rate)])
        loadings = jnp.stack(
            [0 * scale, exposure + flow * scale, market.rate.volatility * scale, level * prices.volatility * scale]
        )
        covariance = (loadings @ loadings.T).at[3, 3].add((level * prices.unhedgeable_volatility) ** 2)
        return gradient @ drift + jnp.sum(hessian * covariance) / 2

    power, amounts = model.preferences.power, rule.amounts(state)
    residual = jax.jit(hamiltonian)(amounts)
    if plan.horizon is None:
        utility = (state.disposable_wealth / level) ** power / power
        residual += utility - (hazard + model.preferences.time_preference) * value
    best = jax.jit(lambda zero: -jnp.linalg.solve(jax.hessian(hamiltonian)(zero), jax.grad(hamiltonian)(zero)))
    return residual / (power * value), amounts, best(jnp.zeros(2))


@pytest.mark.parametrize("case", ["example", "rich"])
def test_closed_forms_solve_the_bellman_equation(case, request):
    model = request.getfixturevalue(case)
    terms, power, running = model.contract(), model.preferences.power, model.plan.horizon is None
    solution = pj.solve(model)
    growth = explicit.frozen_value if running else explicit.horizon_value

    def value(x):
        later = restarted(model, terms, *x[:3])
        sure = initial_surplus(later) * jnp.exp(growth(later)) / x[3]
        return sure**power / power * (lifetime(model, x[0]) if running else 1)

    def slopes(x):
        gradient = jax.jacfwd(value)(x)
        return gradient, (value(x), gradient)

    derivatives = jax.jit(jax.jacfwd(slopes, has_aux=True))
    for x in jnp.array([[30, 40, 0.02, 1.1], [60, 300, 0.07, 3.0]]):
        hessian, (level, gradient) = derivatives(x)
        residual, amounts, best = bellman(model, solution.rule, x, level, gradient, hessian)
        assert abs(residual) < 1e-8
        np.testing.assert_allclose(amounts, best, rtol=1e-7)
    at_entry = derivatives(jnp.array([25, 20, 0.03, 1]))[1][0] / (lifetime(model, 25.0) if running else 1)
    assert solution.certainty_equivalent == pytest.approx((power * at_entry) ** (1 / power), rel=1e-10)
    assert solution.error == 0


def test_the_grid_solves_the_bellman_equation(rich):
    model = pj.replace(rich, {"plan.horizon": None})
    terms, power = model.contract(), model.preferences.power
    x, steps = np.array([45, 150, 0.06, 2.0]), np.diag([0.05, 0.1, 5e-4, 2e-3])
    solved = jax.jit(lambda x: pj.solve(restarted(model, terms, *x[:3]), pj.Grid()))
    weight = jax.jit(lambda age: lifetime(model, age))

    def value(x):
        return float((solved(x).certainty_equivalent / x[3]) ** power / power * weight(x[0]))

    def slopes(function, x):
        return np.array([(function(x + step) - function(x - step)) / (2 * step.sum()) for step in steps])

    rule = solved(np.array([25, 20, 0.03, 1])).rule
    residual, amounts, best = bellman(model, rule, x, value(x), slopes(value, x), slopes(lambda x: slopes(value, x), x))
    assert abs(residual) < 1e-5
    np.testing.assert_allclose(amounts, best, rtol=1e-3)


def test_the_grid_converges_to_the_closed_form_at_second_order(rich):
    exact = pj.solve(rich).certainty_equivalent
    found = [pj.solve(rich, pj.Grid(steps=steps, extrapolate=False)) for steps in (44, 88)]
    errors = [abs(solution.certainty_equivalent - exact) for solution in found]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)
    assert found[1].error == pytest.approx(errors[1], rel=0.1)


def test_the_three_parts_add_up_to_the_published_portfolio(example, rich):
    rule, state = pj.solve(example).rule, example.state(age=80, wealth=400, rate=0.05)
    stock = (0.06 + 0.016 * 0.19 * 9 - 0.06 * 0.46) / (10 * 0.19**2)
    assert stock == pytest.approx(0.16554, abs=5e-6)
    assert rule.amounts(state)[1] == pytest.approx(stock * (400 - 170.3337), rel=1e-6)
    state, rule = rich.state(age=70, wealth=400, rate=0.05), pj.solve(rich).rule
    parts = rule.components(state)
    np.testing.assert_allclose(sum(parts), rule.amounts(state), rtol=1e-12)
    real_risk = parts.minimum_variance @ rich.market.volatility / 1.3 - 20 * rich.plan.pension_volatility
    np.testing.assert_allclose(real_risk, 400 * rich.inflation.volatility, rtol=1e-12)


def test_unhedgeable_inflation_lowers_the_value_and_leaves_the_portfolio(example):
    calm, state = pj.solve(pj.replace(example, {"inflation.unhedgeable_volatility": 0})), example.state()
    assert pj.solve(example).certainty_equivalent < calm.certainty_equivalent - 0.01
    np.testing.assert_allclose(pj.solve(example).rule(state), calm.rule(state), rtol=1e-10)


@pytest.mark.parametrize("sharing", [0, 0.5])
def test_gradient_ascent_reaches_the_optimum_and_does_not_beat_it(example, sharing):
    model = pj.replace(example, {"plan.profit_sharing": sharing})
    best, fit = pj.solve(model), pj.solve(model, pj.GradientAscent(paths=64, steps=48, iterations=200))
    assert fit.trace[0] < np.log(best.certainty_equivalent) - 0.03
    assert best.certainty_equivalent * 0.999 < fit.certainty_equivalent < best.certainty_equivalent + 3 * fit.error


def test_a_rate_model_of_the_users_own_gives_the_same_answer(example, rates):
    model = pj.replace(example, {"inflation.pass_through": 0.5})
    own = pj.replace(model, {"market.rate": rates["own"]})
    found, expected = pj.solve(own), pj.solve(model)
    assert found.pension == pytest.approx(24.4682, abs=5e-6)
    assert found.certainty_equivalent == pytest.approx(expected.certainty_equivalent, rel=1e-5)
    np.testing.assert_allclose(found.rule(own.state()), expected.rule(model.state()), rtol=1e-6)


def test_mean_reverting_inflation_matches_its_gaussian_solution(reverting):
    aversion, prices, rate, inflation = 10, np.full(2, 0.016), np.array([-0.01, 0]), np.array([-0.004, 0.006])
    price = np.asarray(reverting.market.price_of_risk)

    def durations(term):
        return -np.expm1(-0.2 * term) / 0.2, np.expm1(-0.1 * term) / 0.1

    def optimum(term):
        hedge = durations(term)[0] * rate + durations(term)[1] * inflation
        return (price - prices + (1 - aversion) * hedge) / aversion, hedge

    def growth(term, _):
        (exposure, hedge), (first, second) = optimum(term), durations(term)
        risk = aversion * exposure @ exposure / 2 + (1 - aversion) * hedge @ hedge / 2
        return [prices @ price + risk + 0.2 * 0.05 * first + 0.1 * 0.04 * second + (1 - aversion / 2) * 0.013**2]

    level = solve_ivp(growth, (0, 20), [0], rtol=1e-10, atol=1e-12).y[0, -1]
    exact = 20 * np.exp(level + np.dot(durations(20), [0.03, 0.02]))
    solution = pj.solve(reverting, pj.MonteCarlo(paths=4096, steps=60))
    assert abs(solution.certainty_equivalent - exact) < 3 * solution.error < 2e-3 * exact
    for age in (25, 36.2):
        state = reverting.state(age=age, rate=0.045, factors=0.03)
        expected = reverting.market.weights(prices + optimum(45 - age)[0])
        np.testing.assert_allclose(solution.rule.surplus_weights(state), expected, atol=1e-3)
    score = pj.evaluate(reverting, solution.rule, pj.MonteCarlo(paths=512))
    assert score.certainty_equivalent == pytest.approx(exact, rel=2e-4)


class MovingPremium(fund.Dynamics):
    """Kim and Omberg's price of risk, which falls when the stock rises."""

    initial: jnp.ndarray = pj.parameter("The price of risk today.", default=0.3)

    def drift(self, time, rate, factors):
        return 0.3 * (0.25 - factors)

    def diffusion(self, time, rate, factors):
        return jnp.array([[-0.1]])

    def price_of_risk(self, time, rate, factors):
        return factors


def test_a_users_own_dynamics_match_kim_and_omberg(example):
    model = fund.Model(
        plan=pj.replace(example.plan, {"horizon": 10}),
        market=pj.Market(rate=pj.ConstantRate(initial=0.02), volatility=[[0.2]], price_of_risk=[0]),
        mortality=example.mortality,
        preferences=fund.Preferences(risk_aversion=4),
        dynamics=MovingPremium(),
    )

    def riccati(_, y):  # for a log certainty equivalent of a + b x + c x²/2
        (_, b, c), gain = y, 1 + 0.3 * y[2]
        return [
            0.02 + 0.075 * b + 0.005 * (c - 3 * b * b) + (0.3 * b) ** 2 / 8,
            0.075 * c - 0.3 * b - 0.03 * b * c + 0.3 * b * gain / 4,
            -0.6 * c - 0.03 * c * c + gain**2 / 4,
        ]

    exact = solve_ivp(riccati, (0, 10), [0, 0, 0], rtol=1e-10, atol=1e-12, dense_output=True).sol
    solution = pj.solve(model, pj.MonteCarlo(steps=50))
    assert abs(solution.certainty_equivalent - 20 * np.exp(exact(10) @ [1, 0.3, 0.045])) < 3 * solution.error
    for age, price in ((25, 0.3), (30, 0.05), (32, 0.45)):
        _, b, c = exact(35 - age)
        expected = (price + 0.3 * (b + c * price)) / 4 / 0.2
        assert solution.rule.surplus_weights(model.state(age=age, factors=price)) == pytest.approx(expected, abs=3e-3)
